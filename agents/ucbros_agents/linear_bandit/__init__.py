"""The agents that play the linear bandit, with their regression and their small LP solver."""
