"""What a period's action bids in each of its auctions."""

from typing import Any

import numpy as np

from ucbros_gym.auction.rules import bid_at_most, relative_signal
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.auction.campaign import Rounds as Rounds  # released under this module
from ucbros_gym.wrappers.spaces import action_is_multiplier

# With one signal, an action sets the bid for a typical auction, as a share of `max_bid`. That share rises
# geometrically from the least at -1 to the most at 1. It passes 1, since small signals still bid less.
_LEAST_TYPICAL_BID = 0.001
_MOST_TYPICAL_BID = 10.0


def typical_bid(share: float) -> float:
    """The bid for a typical signal, in units of `max_bid`, when the action is this share of the way up its range."""
    return float(_LEAST_TYPICAL_BID * (_MOST_TYPICAL_BID / _LEAST_TYPICAL_BID) ** share)


def lone_signals(campaign: Campaign) -> Floats | None:
    """The signal of each kind of auction, if the bids follow one. Otherwise None."""
    signals = campaign.market.signals
    return signals[:, 0] if signals is not None and action_is_multiplier(campaign.problem) else None


@kernel
def _take_turns(level: float, top_index: int, owed_index: float, actions: Ints) -> float:
    """Fill `actions` with the two indices around `level`, so that their mean is that level. Return what is owed."""
    for index in range(len(actions)):
        action = min(int(owed_index + level), top_index)
        owed_index += level - action
        actions[index] = action
    return owed_index


@kernel
def _follow_signals(
    typical_money: float, bids: Floats, signals: Floats, signal_scale: float, seen: Floats, kinds: Ints, actions: Ints
) -> None:
    """Fill `actions` with bids in proportion to the signals, which are counted in `seen`."""
    for index in range(len(kinds)):
        money = typical_money * relative_signal(seen, signals[kinds[index]] / signal_scale)
        actions[index] = max(bid_at_most(bids, money), 0)


class BidChooser:
    """Turns one episode's actions into indices of bids."""

    def __init__(self, campaign: Campaign) -> None:
        self._problem = campaign.problem
        self._signals = lone_signals(campaign)
        self.signals_seen = np.zeros(2)  # what `relative_signal` keeps
        self.owed_index = 0.0  # by how much the indices chosen have fallen short of the levels asked for

    def choose(self, action: float, kinds: Ints) -> Ints:
        """The bid in each of the episode's next auctions, for an action from -1 to 1."""
        problem = self._problem
        share = (action + 1) / 2
        actions = np.empty(len(kinds), np.int64)
        if self._signals is None:
            top_index = len(problem.bids) - 1
            self.owed_index = _take_turns(share * top_index, top_index, self.owed_index, actions)
        else:
            money = typical_bid(share) * problem.max_bid
            _follow_signals(money, problem.bids, self._signals, problem.signal_scale, self.signals_seen, kinds, actions)
        return actions


class Bidding(tuple[Any, ...]):
    """Only in pickles of version 0.2, where it was a named tuple. `PeriodEpisode` takes it apart."""

    def __new__(cls, *fields: Any) -> "Bidding":
        return super().__new__(cls, fields)
