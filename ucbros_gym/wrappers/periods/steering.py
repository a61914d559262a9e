"""What `Periods(..., steer=True)` bids: a level that each action moves, times a power of the signal."""

import math

import numpy as np

from ucbros_gym.auction.rules import bid_at_most, relative_signal
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_REMEMBERED_ROUNDS
from ucbros_gym.envs.auction.campaign import Campaign, Rounds, Totals
from ucbros_gym.envs.auction.stretches import Stretches
from ucbros_gym.wrappers.periods.bidding import lone_signals
from ucbros_gym.wrappers.periods.options import STEEPEST
from ucbros_gym.wrappers.periods.outlook import Outlook
from ucbros_gym.wrappers.periods.win_value import Sums

# An action of 1 raises the logarithm of the level by this.
_LARGEST_MOVE = 0.5
# The level's bounds, in units of `max_bid`. It may pass 1, since small signals still bid less.
_LEAST_LEVEL, _MOST_LEVEL = 1e-4, 10.0
# A signal counts as at least this share of the typical one, so that it has a logarithm.
_LEAST_RELATIVE_SIGNAL = 1e-3
# More than any rounding that `bid_at_most` allows for.
_CLEARLY_MORE = 1 + 1e-9


@kernel
def _log_signals(signals: Floats, signal_scale: float, seen: Floats, kinds: Ints, logs: Floats) -> None:
    """Fill `logs` with the logarithm of each auction's signal over the typical one. They are counted in `seen`."""
    for index in range(len(kinds)):
        relative = relative_signal(seen, signals[kinds[index]] / signal_scale)
        logs[index] = math.log(max(relative, _LEAST_RELATIVE_SIGNAL))


@kernel
def _bid(level: float, steepness: float, bids: Floats, logs: Floats, owed: float, actions: Ints) -> float:
    """Fill in `actions`. An amount between two bids places them in turn. Return the share of a step that is owed."""
    top = len(bids) - 1
    steps_per_money = top / bids[top]
    for index in range(len(logs)):
        money = level * math.exp(steepness * logs[index])
        # On an even grid this guess is nearly always right, and far quicker than a search.
        action = int(min(money * steps_per_money, top))
        if not (bids[action] <= money and (action == top or money * _CLEARLY_MORE < bids[action + 1])):
            action = max(bid_at_most(bids, money), 0)
        if action + 1 < len(bids):
            owed += (money - bids[action]) / (bids[action + 1] - bids[action])
            if owed >= 1:
                owed -= 1
                action += 1
        actions[index] = action
    return owed


@kernel
def _add_up(
    logs: Floats, won: Bools, actions: Ints, bids: Floats, arrived_logs: Floats, arrived: Floats, sums: Floats
) -> None:
    """Add some auctions, and the values that arrived during them, to `sums`, which has the fields of `Sums`."""
    for index in range(len(logs)):
        signal = logs[index]
        sums[0] += signal * signal
        sums[1] += won[index] * signal
        sums[2] += won[index] * signal * signal
        sums[3] += won[index] * bids[actions[index]]
    for index in range(len(arrived)):
        sums[4] += arrived[index] * arrived_logs[index]
        sums[5] += arrived[index] * arrived[index]


class Steering:
    """One episode's bids and observations. A period is `turn`, then `choose` and `note` for each stretch, and `end`."""

    def __init__(self, campaign: Campaign, periods: int) -> None:
        self._problem = problem = campaign.problem
        if problem.value_delay is not None and problem.horizon > MAX_REMEMBERED_ROUNDS:
            raise UsageError(
                f"Steering under a delay remembers each auction; keep horizon to {MAX_REMEMBERED_ROUNDS:,}."
            )
        self._signals = lone_signals(campaign)
        self._signals_seen = np.zeros(2)  # what `relative_signal` keeps
        # Against uniform prices, this would spend a quarter of the budget at first price.
        self._level = problem.max_bid * max(math.sqrt(min(problem.scaled_budget_rate, 1)) / 2, _LEAST_LEVEL)
        self._steepness = STEEPEST / 2
        self._owed = 0.0
        self._outlook = Outlook(problem, periods, first_bid=self._level)
        self._sums = np.zeros(len(Sums._fields))
        self._logs = np.empty(0)  # of the last stretch's signals
        # Under a delay every auction's is kept, since a late value is credited to the signal that it was won on.
        self._all_logs = None if problem.value_delay is None else np.zeros(problem.horizon)

    def turn(self, move: float, tilt: float) -> None:
        """Begin a period with the two numbers of an action."""
        max_bid = self._problem.max_bid
        level = self._level * math.exp(_LARGEST_MOVE * move)
        self._level = min(max(level, _LEAST_LEVEL * max_bid), _MOST_LEVEL * max_bid)
        self._steepness = STEEPEST * (tilt + 1) / 2

    def choose(self, kinds: Ints) -> Ints:
        """The index of the bid in each of the episode's next auctions."""
        self._logs = np.zeros(len(kinds))
        if self._signals is not None:
            _log_signals(self._signals, self._problem.signal_scale, self._signals_seen, kinds, self._logs)
        actions = np.empty(len(kinds), np.int64)
        self._owed = _bid(self._level, self._steepness, self._problem.bids, self._logs, self._owed, actions)
        return actions

    def note(self, stretches: Stretches, played: Rounds) -> None:
        """Count what came of the auctions last chosen for. Under a delay it reads only the values that have arrived."""
        arrived_logs, arrived = self._logs, played.value
        if self._all_logs is not None:
            rounds = self._problem.horizon - stretches.rounds_left
            self._all_logs[rounds - len(played.won) : rounds] = self._logs
            _, sources, arrived = stretches.last_arrivals()
            arrived_logs = self._all_logs[sources]
        _add_up(self._logs, played.won, played.actions, self._problem.bids, arrived_logs, arrived, self._sums)

    def end(self, period: Totals) -> None:
        self._outlook.add(period, Sums(*self._sums.tolist()))
        self._sums.fill(0)

    def observation(self) -> Observation:
        """What the bidder knows now."""
        return self._outlook.observation(self._level, self._steepness)
