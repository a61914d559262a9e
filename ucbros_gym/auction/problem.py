"""What a bidder may know: the problem before the first round, and the feedback after each."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gymnasium import spaces

from ucbros_gym.auction import observation
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT, PRICE, Reveals, reveals_of
from ucbros_gym.core.arrays import Floats

# Whether each kind of feedback shows the curves on a win, and on a loss.
CURVES_SHOWN = {"full": (True, True), "censored": (True, False), "bandit": (False, False)}


@dataclass(frozen=True, eq=False)
class Problem:
    """An episode's public terms, in the user's units."""

    bids: Floats
    horizon: int
    budget: float
    budget_rate: float
    ros_target: float
    max_bid: float
    max_value: float
    auction: str
    charges_losers: bool
    ties: str
    feedback: str
    hard_budget: bool
    signal_size: int = 0
    signal_scale: float = 1.0

    @property
    def scaled_budget_rate(self) -> float:
        """rho, with money in units of `max_bid`."""
        return self.budget_rate / self.max_bid

    @property
    def scaled_target(self) -> float:
        """tau: the RoS target, with money in units of `max_bid` and value in units of `max_value`."""
        return self.ros_target * self.max_bid / self.max_value

    @cached_property
    def reveals(self) -> Reveals:
        """What a bidder can deduce from the rules of this auction."""
        return reveals_of(self.auction)

    def __getstate__(self) -> dict[str, object]:
        # The process that unpickles this may not have registered the auction, so `reveals` is looked up first.
        return vars(self) | {"reveals": self.reveals}

    @cached_property
    def action_space(self) -> spaces.Space[object]:
        return spaces.Discrete(len(self.bids))

    @cached_property
    def observation_layout(self) -> dict[str, observation.Field]:
        """The observation's named slices, with their scales."""
        return observation.layout(terms_of(self), len(self.bids), self.signal_size, self.signal_scale)


def terms_of(problem: Problem) -> observation.Terms:
    return observation.Terms(
        float(problem.horizon),
        problem.budget,
        problem.ros_target,
        problem.max_bid,
        problem.max_value,
        min(problem.scaled_budget_rate, observation.LIMIT),
        min(problem.scaled_target, observation.LIMIT),
    )


class Feedback(NamedTuple):
    """One round as the bidder saw it, in the user's units and full precision.

    Attributes:
        action: the index of the bid really placed, which a hard budget may have lowered.
        bid: that bid.
        value: the impression's value if won, else 0.
        curves: x_t, p_t and q_t as three rows, or None where the feedback kind hides them.
    """

    action: int
    bid: float
    won: bool
    spend: float
    value: float
    curves: Floats | None

    @property
    def allocation(self) -> Floats | None:
        """x_t(.): each bid's chance to win."""
        return None if self.curves is None else self.curves[ALLOCATION]

    @property
    def price(self) -> Floats | None:
        """p_t(.): what each bid would pay on a win."""
        return None if self.curves is None else self.curves[PRICE]

    @property
    def payment(self) -> Floats | None:
        """q_t(.): each bid's expected payment."""
        return None if self.curves is None else self.curves[PAYMENT]
