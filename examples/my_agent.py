"""A complete agent. Score it with:

ucbros run --env SecondPrice --agent examples/my_agent.py:MyAgent --agent paced-ros --out results/mine
"""

import numpy as np

from ucbros_gym import Feedback, Problem


class MyAgent:
    """Bids a share of the top bid: a little more while both constraints have room, and less when not."""

    def __init__(self, step: float = 0.002) -> None:
        self.step = step

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem = problem
        self.share, self.rounds, self.spend, self.value = 0.5, 0, 0.0, 0.0

    def act(self, observation: np.ndarray) -> int:
        return round(self.share * (len(self.problem.bids) - 1))

    def learn(self, feedback: Feedback) -> None:
        self.rounds += 1
        self.spend += feedback.spend
        self.value += feedback.value  # 0 on a loss
        over_budget = self.spend > self.problem.budget_rate * self.rounds
        under_target = self.problem.ros_target * self.spend > self.value
        change = -self.step if over_budget or under_target else self.step
        self.share = min(max(self.share + change, 0.1), 1.0)
