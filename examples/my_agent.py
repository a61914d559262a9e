"""A complete agent. Score it with:

ucbros run --env SecondPrice --agent examples/my_agent.py:MyAgent --agent paced-ros --out results/mine
"""

import numpy as np

from ucbros_gym import Feedback, Problem

FIRST_SHARE = 0.5
LOWEST_SHARE = 0.1  # above 0, so that the agent can still win auctions and learn from them


class MyAgent:
    """Bids a share of the top bid: a little more while both constraints have room, and less when not.

    Args:
        step: how far the share moves after each auction. Set it with `my_agent.py:MyAgent:step=0.01`.
    """

    def __init__(self, step: float = 0.002) -> None:
        self.step = step

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything, and start a new campaign.

        Args:
            problem: what the bidder is told, such as the bids, the budget and the RoS target.
            rng: the source for any random choices. This agent makes none.
        """
        self.problem = problem
        self.share = FIRST_SHARE
        self.rounds = 0
        self.spend = 0.0
        self.value = 0.0

    def act(self, observation: np.ndarray) -> int:
        """Choose the bid for the next auction.

        Args:
            observation: the env's observation. This agent keeps its own totals instead.

        Returns:
            An index into `problem.bids`.
        """
        top_index = len(self.problem.bids) - 1
        return round(self.share * top_index)

    def learn(self, feedback: Feedback) -> None:
        """Add an auction to the totals, and move the share up or down.

        Args:
            feedback: what came of the last bid.
        """
        self.rounds += 1
        self.spend += feedback.spend
        self.value += feedback.value  # 0 on a loss
        over_budget = self.spend > self.problem.budget_rate * self.rounds
        under_target = self.problem.ros_target * self.spend > self.value
        change = -self.step if over_budget or under_target else self.step
        self.share = min(max(self.share + change, LOWEST_SHARE), 1.0)
