"""What the rules share: a `MarketModel` that is kept up to date."""

from abc import ABC, abstractmethod

import numpy as np

from ucbros_agents.model.market_model import MarketModel
from ucbros_agents.policy import PeriodResults
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.limits import MAX_HORIZON


class Rule(ABC):
    """A `PeriodPolicy` that leaves all estimating to its `model`. A subclass writes `bids`."""

    def __init__(self, periods: int) -> None:
        self.periods = checks.integer("periods", periods, low=1, high=MAX_HORIZON)

    def _require_reset(self, method: str) -> None:
        if not hasattr(self, "model"):
            raise checks.UsageError(f"Call the agent's reset(problem, rng) before {method}().")

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything, and get ready for the first period of an episode."""
        self.model = MarketModel(problem)
        self.rng = rng
        self.start()

    def next_episode(self, problem: Problem) -> None:
        """Start a new budget, and keep the model."""
        self._require_reset("next_episode")
        self.model.next_episode(problem)
        self.start()

    def bid_period(self, signals: Floats) -> Floats:
        """Choose the money to bid in each of the next period's auctions."""
        self._require_reset("bid_period")
        self._signals = signals
        return self.bids(self.model.cells(signals))

    def learn_period(self, results: PeriodResults) -> None:
        """Take in the results of the period that was just played."""
        self.model.update(self._signals, results)

    def start(self) -> None:  # noqa: B027  (most rules keep nothing of their own)
        """Set up what the rule itself keeps during an episode."""

    @abstractmethod
    def bids(self, cells: Ints) -> Floats:
        """The money to bid in auctions of these cells."""
