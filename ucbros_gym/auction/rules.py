"""The rules of one round.

They stay within what numba compiles, so that the single env, the vector env and the compiled runner all run
these same lines.
"""

from typing import Protocol

import numpy as np

from ucbros_gym.auction.mechanisms import ALLOCATION, PRICE
from ucbros_gym.core.arrays import Elementwise, Floats


def affordable(bids: Floats, action: int, total_spend: float, budget: float) -> int:
    """`action`, lowered to the highest bid that the remaining budget covers. Bid 0 is always covered."""
    if total_spend + bids[action] <= budget:
        return action
    action = min(action, int(np.searchsorted(bids, budget - total_spend, side="right")))
    # The sum decides, not the difference, so that rounding can never carry the total past the budget.
    while action > 0 and total_spend + bids[action] > budget:
        action -= 1
    return action


def bid_at_most(bids: Floats, money: float) -> int:
    """Index of the highest bid that is at most `money`, which is not negative. Rounding is forgiven."""
    return int(np.searchsorted(bids, money * (1 + 1e-12), side="right")) - 1


def ordered_dot(left: Elementwise, right: Elementwise) -> Elementwise:
    """The sum of products over the first axis, in a fixed order, so that every path rounds alike."""
    total = 0.0
    for index in range(len(left)):
        total = total + left[index] * right[index]
    return total


def context_of(signal: Elementwise, weights: Floats, edges: Floats) -> Elementwise:
    """The context of a scaled signal. With a row for each feature, `signal` may hold many auctions."""
    return np.searchsorted(edges, ordered_dot(weights, signal), side="right")


def settle(
    allocation: float, price: float, luck: float, value: float, charges_losers: bool
) -> tuple[bool, float, float]:
    """Whether a bid wins, what it pays and what it earns. `luck` is uniform on [0, 1)."""
    if luck < allocation:
        return True, price, value
    return False, price if charges_losers else 0.0, 0.0


def curves_shown(won: bool, on_win: bool, on_loss: bool) -> bool:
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

    Args:
        rules: the env's rules.
        action: the index of the bid that the agent chose.
        total_spend: what the bidder has spent before this round.
        budget: the whole episode's budget.
        curves: this auction's curves, of shape (3, bids).
        luck: a uniform draw from [0, 1), which settles a fractional chance to win.
        value: what the impression is worth, if it is won.
        charges_losers: whether a bid that loses is paid too.

    Returns:
        The index of the bid really placed, whether it won, its spend, the value that it earned, and whether the
        bidder sees the curves.
    """
    if rules.hard_budget:
        action = affordable(rules.bids, action, total_spend, budget)
    won, spend, earned = settle(curves[ALLOCATION, action], curves[PRICE, action], luck, value, charges_losers)
    return action, won, spend, earned, curves_shown(won, rules.shown_on_win, rules.shown_on_loss)


def ros_cost(ros_target: Elementwise, spend: Elementwise, value: Elementwise) -> Elementwise:
    """What a round, or a sum of rounds, adds to the RoS violation."""
    return ros_target * spend - value
