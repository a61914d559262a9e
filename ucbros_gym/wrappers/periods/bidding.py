"""What a period's action bids in each of its auctions, and the compiled loop that places those bids."""

from typing import NamedTuple

import numpy as np

from ucbros_gym.auction.rules import bid_at_most, relative_signal, resolve_bid
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.wrappers.spaces import action_is_multiplier

# With one signal, an action sets the bid for a typical auction, as a share of `max_bid`. That share rises
# geometrically from the least at -1 to the most at 1. It passes 1, since small signals still bid less.
_LEAST_TYPICAL_BID = 0.001
_MOST_TYPICAL_BID = 10.0
# The entries of `Bidding.carried`.
_SPEND, _OWED_INDEX = range(2)


class Bidding(NamedTuple):
    """An episode's rules, and what carries over from one auction to the next.

    Attributes:
        bids: the bid grid.
        hard_budget: whether a bid is lowered to what the budget left covers.
        shown_on_win: always false, since a period shows no curves.
        shown_on_loss: likewise.
        charges_losers: whether a bid that loses is paid too.
        budget: the whole episode's budget.
        signals: each kind of auction's signal, or nothing unless the market has exactly one.
        signal_scale: the largest that a signal can be.
        signals_seen: what `relative_signal` keeps.
        carried: the spend so far, and by how much the indices placed have fallen short of those asked for.
    """

    bids: Floats
    hard_budget: bool
    shown_on_win: bool
    shown_on_loss: bool
    charges_losers: bool
    budget: float
    signals: Floats
    signal_scale: float
    signals_seen: Floats
    carried: Floats


class Rounds(NamedTuple):
    """Consecutive auctions as they were played. Each array has an entry for each.

    Attributes:
        kinds: their rows in the market's law.
        actions: the index of the bid really placed.
        won: whether it won.
        spend: what it paid.
        value: what it won, whenever that arrives.
    """

    kinds: Ints
    actions: Ints
    won: Bools
    spend: Floats
    value: Floats


def start_bidding(campaign: Campaign) -> Bidding:
    """The state before an episode's first auction.

    Args:
        campaign: that episode.
    """
    problem = campaign.problem
    signals = campaign.market.signals
    return Bidding(
        bids=problem.bids,
        hard_budget=problem.hard_budget,
        shown_on_win=False,
        shown_on_loss=False,
        charges_losers=problem.charges_losers,
        budget=problem.budget,
        signals=signals[:, 0] if signals is not None and action_is_multiplier(problem) else np.empty(0),
        signal_scale=problem.signal_scale,
        signals_seen=np.zeros(2),
        carried=np.zeros(2),
    )


def typical_bid(share: float) -> float:
    """The bid for an auction with a typical signal, in units of `max_bid`.

    Args:
        share: how far up its range the action is, from 0 to 1.
    """
    return float(_LEAST_TYPICAL_BID * (_MOST_TYPICAL_BID / _LEAST_TYPICAL_BID) ** share)


@kernel
def place_bids(
    bidding: Bidding,
    level: float,
    start: int,
    stop: int,
    table: Floats,
    rows: Ints,
    values: Floats,
    luck: Floats,
    played: Rounds,
) -> tuple[int, float, int, float, float]:
    """Bid at one level in a stretch of a chunk's auctions.

    Args:
        bidding: the episode's state, which is updated.
        level: with a signal, the money to bid for a typical one. Otherwise an index into the bids, which may lie
            between two. Those two then take turns, in the proportion that gives this mean.
        start: the stretch's first auction.
        stop: the one after its last.
        table: the chunk's curves, of shape (rows, 3, bids).
        rows: each auction's row in `table`.
        values: what each is worth.
        luck: the draws that settle fractional chances to win.
        played: holds the auctions' kinds, and receives all the rest.

    Returns:
        The fields of the stretch's `PeriodTotals`, as if no value were late.
    """
    total_spend = bidding.carried[_SPEND]
    owed_index = bidding.carried[_OWED_INDEX]
    all_bids, all_wins, all_spend, all_value = 0.0, 0, 0.0, 0.0
    for index in range(start, stop):
        if len(bidding.signals):
            signal = bidding.signals[played.kinds[index]] / bidding.signal_scale
            money = level * relative_signal(bidding.signals_seen, signal)
            action = max(bid_at_most(bidding.bids, money), 0)
        else:
            action = min(int(owed_index + level), len(bidding.bids) - 1)
            owed_index += level - action
        curves = table[rows[index]]
        placed, won, spend, earned, _ = resolve_bid(
            bidding, action, total_spend, bidding.budget, curves, luck[index], values[index], bidding.charges_losers
        )
        total_spend += spend
        all_bids += bidding.bids[placed]
        all_wins += won
        all_spend += spend
        all_value += earned
        played.actions[index] = placed
        played.won[index] = won
        played.spend[index] = spend
        played.value[index] = earned
    bidding.carried[_SPEND] = total_spend
    bidding.carried[_OWED_INDEX] = owed_index
    return stop - start, all_bids, all_wins, all_spend, all_value
