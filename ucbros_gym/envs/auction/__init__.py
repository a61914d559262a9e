"""The auction envs, single and vector, and how their arguments become the campaign of each episode."""
