"""The rules of one round.

They stay within what numba compiles, so that the single env, the vector env and the compiled runner all run
these same lines.
"""

import math
from typing import Protocol

import numpy as np

from ucbros_gym.auction.mechanisms import ALLOCATION, PRICE
from ucbros_gym.core.arrays import Elementwise, Floats, Ints
from ucbros_gym.core.old_imports import keep_old_names

# An amount that should equal a bid can fall just short of it by rounding. This factor lifts it back over the bid.
_ROUNDING_ALLOWANCE = 1 + 1e-12
# A scaled signal below this is taken for a stand-in for "unknown", and has no say in what is typical.
_LEAST_TYPICAL_SIGNAL = 1e-9


def affordable(bids: Floats, action: int, total_spend: float, budget: float) -> int:
    """`action`, lowered if need be to the highest bid that the budget left covers. Bid 0 is always covered."""
    if total_spend + bids[action] <= budget:
        return action
    budget_left = budget - total_spend
    first_too_high = int(np.searchsorted(bids, budget_left, side="right"))
    action = min(action, first_too_high)
    # `budget_left` is rounded, so the search only gets close. Testing the new total itself makes sure that it
    # never passes the budget.
    while action > 0 and total_spend + bids[action] > budget:
        action -= 1
    return action


def bid_at_most(bids: Floats, money: float) -> int:
    """The index of the highest bid that is at most `money`, or above it only by rounding."""
    first_too_high = int(np.searchsorted(bids, money * _ROUNDING_ALLOWANCE, side="right"))
    return first_too_high - 1


def bids_at_most(bids: Floats, money: Floats) -> Ints:
    """`bid_at_most` for each of many amounts."""
    return bids.searchsorted(money * _ROUNDING_ALLOWANCE, side="right") - 1


def relative_signal(seen: Floats, signal: float) -> float:
    """Count a signal, and return it over the *typical* one: the geometric mean of all so far, this one included.

    The signal is scaled. `seen` is updated: it holds the count and the sum of the logarithms, which start at 0.
    """
    if signal > _LEAST_TYPICAL_SIGNAL:
        seen[0] += 1
        seen[1] += math.log(signal)
    return signal * math.exp(-seen[1] / max(seen[0], 1.0))


def ordered_dot(left: Elementwise, right: Elementwise) -> Elementwise:
    """The sum of `left[i] * right[i]`, added up in the order of i.

    numpy's own dot product may add in any order. This one rounds alike in the single env, the vector env and
    compiled code.
    """
    total = 0.0
    for index in range(len(left)):
        total = total + left[index] * right[index]
    return total


def context_of(signal: Elementwise, weights: Floats, edges: Floats) -> Elementwise:
    """The number of the context that a signal falls in, or an array of them for many auctions.

    `signal` is scaled, of shape (features,) or (features, auctions). Its weighted sum is its score, and `edges` are the
    rising scores at which each context after the first begins.
    """
    score = ordered_dot(weights, signal)
    return np.searchsorted(edges, score, side="right")


def decide_auction(
    allocation: float, price: float, luck: float, value: float, charges_losers: bool
) -> tuple[bool, float, float]:
    """Whether a bid wins, what it pays and the value that it earns. `luck` is a uniform draw from [0, 1)."""
    if luck < allocation:
        return True, price, value
    spend = price if charges_losers else 0.0
    return False, spend, 0.0


def curves_shown(won: bool, on_win: bool, on_loss: bool) -> bool:
    """Whether the bidder is shown the curves of the auction that it has just bid in."""
    return on_win if won else on_loss


class RoundRules(Protocol):
    """What `resolve_bid` needs to know of an env. The compiled loops keep these in their own named tuples."""

    @property
    def bids(self) -> Floats:
        """The bid grid."""

    @property
    def hard_budget(self) -> bool:
        """Whether a bid is lowered to what the budget left covers."""

    @property
    def shown_on_win(self) -> bool:
        """Whether a winner sees the auction's curves."""

    @property
    def shown_on_loss(self) -> bool:
        """Whether a loser sees them."""


def resolve_bid(
    rules: RoundRules,
    action: int,
    total_spend: float,
    budget: float,
    curves: Floats,
    luck: float,
    value: float,
    charges_losers: bool,
) -> tuple[int, bool, float, float, bool]:
    """One round, in order: the hard budget may lower the bid, the auction is settled, and its curves may be shown.

    `total_spend` is that before the round, and `curves` has the shape (3, bids). It returns the index of the bid really
    placed, whether it won, its spend, the value that it earned, and whether the bidder sees the curves.
    """
    if rules.hard_budget:
        action = affordable(rules.bids, action, total_spend, budget)
    won, spend, earned = decide_auction(curves[ALLOCATION, action], curves[PRICE, action], luck, value, charges_losers)
    shown = curves_shown(won, rules.shown_on_win, rules.shown_on_loss)
    return action, won, spend, earned, shown


def ros_cost(ros_target: Elementwise, spend: Elementwise, value: Elementwise) -> Elementwise:
    """What a round, or a sum of rounds, adds to the RoS violation. It is negative if the target was beaten."""
    return ros_target * spend - value


keep_old_names(__name__)
