"""The linear bandit of the paper's appendix: its problem, and its single and vector envs."""
