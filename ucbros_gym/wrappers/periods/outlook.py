"""The observation of a bidder that steers: ratios and estimates that mean the same in every market.

It rests on the problem and on the bidder's own signals, bids, wins, payments and arrived values. An auction's *signal*
is here the logarithm of its signal over the typical one, and is 0 in an env that has no lone signal.
"""

import math
from typing import NamedTuple

import numpy as np

from ucbros_gym.auction.pacing import PRIOR_VALUE, allowance
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.envs.auction.campaign import Totals

# Every entry is clipped here.
LIMIT = 4.0
# Before any value arrives, it is taken to rise as this power of the signal, give or take as much again.
_PRIOR_POWER = 0.5
# What is left of a period's weight after one more period, in the entries that look back a short and a long way.
_SHORT_MEMORY, _LONG_MEMORY = 0.5, 0.85
# Recent value is compared with its forecast after so many conversions are added to both, which damps luck.
_DAMPING_CONVERSIONS = 5
# Spend is compared with an allowance after this share of the budget rate is added to both, so that neither is 0.
_SPEND_FLOOR = 0.02
# Keeps a divisor above 0.
_TINY = 1e-12


class Entries(NamedTuple):
    """The observation. `docs/wrappers.md` says what each entry means."""

    time_left: float
    urgency: float
    novelty: float
    period_size: float
    budget_rate: float
    level: float
    steepness: float
    won: float
    paid_share: float
    budget_room: float
    budget_excess: float
    usual_budget_excess: float
    ros_room: float
    ros_margin: float
    usual_ros_margin: float
    ros_excess: float
    bid_over_value: float
    value_doubt: float
    value_due: float
    value_news: float
    value_trend: float
    value_power: float
    power_doubt: float
    signal_spread: float
    win_tilt: float


class Sums(NamedTuple):
    """What some auctions add up to besides their `Totals`. Each "signals" is a sum of signals over those auctions."""

    squared_signals: float
    won_signals: float
    won_squared_signals: float
    won_bids: float
    arrived_signals: float  # each weighted by the value that arrived
    arrived_squares: float  # the sum of the squares of those values


class _ValueModel(NamedTuple):
    """The mean value of a win, as a power of its signal."""

    mean: float  # at the signal `centre`
    centre: float
    power: float
    power_doubt: float  # its variance, as a share of that before any value arrived
    lump: float  # the size of a typical conversion

    def worth(self, wins: float, signals: float) -> float:
        """The value expected of some wins, given the sum of their signals."""
        if wins < _TINY:
            return 0.0
        distance = min(max(signals / wins - self.centre, -LIMIT), LIMIT)
        return wins * self.mean * math.exp(self.power * distance)


def _log_ratio(top: float, bottom: float, floor: float) -> float:
    return math.log((max(top, 0.0) + floor) / (max(bottom, 0.0) + floor))


class _Ripening:
    """Counts wins by the share of their value that should have arrived. A period's are spread evenly over it.

    `Progress` puts them all in its middle round instead. A saved policy depends on the count that it was trained with,
    so neither can replace the other.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.value_delay is not None
        shares = problem.value_delay.share_within(np.arange(problem.horizon))
        self._shares_below = np.append(0.0, shares.cumsum())  # for each age, the sum of the shares at younger ones
        self._edges = np.zeros(1, np.int64)
        self._wins = np.empty((0, 3))

    def ripe_after(self, rounds: int, wins: Floats) -> Floats:
        """Note the moments of a period's wins, and return the ripe part of all so far."""
        self._edges = edges = np.concatenate((self._edges, [rounds]))
        self._wins = np.concatenate((self._wins, [wins]))
        below = self._shares_below[rounds - edges]
        mean_shares = (below[:-1] - below[1:]) / (edges[1:] - edges[:-1])
        return np.asarray(mean_shares @ self._wins)


class Outlook:
    """What one episode has shown so far. The *moments* of some wins are their count, signals and squared signals."""

    def __init__(self, problem: Problem, periods: int, first_bid: float) -> None:
        self._problem = problem
        self._period_length = problem.horizon / periods
        # Until value arrives, a win is taken to be worth just what the first bid needs in order to meet the target.
        self._prior_value = problem.ros_target * first_bid or PRIOR_VALUE * problem.max_value
        self._ripening = None if problem.value_delay is None else _Ripening(problem)
        self._last = self._totals = Totals()
        self._last_sums = self._sums = Sums._make([0.0] * len(Sums._fields))
        self._ripe = [0.0, 0.0, 0.0]  # the moments of the ripe wins
        # Sums that fade, with a row for each memory: rounds, spend, wins, their signals, arrived value, its forecast.
        self._recent = np.zeros((2, 6))
        self._fading = np.array([[_SHORT_MEMORY], [_LONG_MEMORY]])
        self._model = self._fitted()

    def _fitted(self) -> _ValueModel:
        """Fit by moments. For normal signals, weighting them by value moves their mean by power * variance."""
        wins, signals, squared_signals = self._ripe
        value = self._totals.value
        prior_lump = PRIOR_VALUE * self._problem.max_value
        lump = (self._sums.arrived_squares + prior_lump**2) / (value + prior_lump)
        centre = signals / (wins + _TINY)
        variance = max(squared_signals / (wins + _TINY) - centre**2, 0.0)

        # Both estimates count value in lumps, as if those were independent conversions, and start from a prior.
        mean = (value + lump) / (wins + lump / self._prior_value)
        prior_weight = _PRIOR_POWER**-2
        weight = prior_weight + variance * value / lump
        shift = (self._sums.arrived_signals - centre * value) / lump
        power = min(max((prior_weight * _PRIOR_POWER + shift) / weight, -LIMIT), LIMIT)
        return _ValueModel(mean, centre, power, prior_weight / weight, lump)

    def add(self, period: Totals, sums: Sums) -> None:
        """Count a period."""
        self._last, self._last_sums = period, sums
        self._totals = self._totals.plus(period)
        self._sums = Sums._make(so_far + more for so_far, more in zip(self._sums, sums, strict=True))
        wins_before, signals_before, _ = self._ripe
        if self._ripening is None:
            self._ripe = [self._totals.wins, self._sums.won_signals, self._sums.won_squared_signals]
        else:
            moments = np.array([period.wins, sums.won_signals, sums.won_squared_signals])
            self._ripe = self._ripening.ripe_after(self._totals.rounds, moments).tolist()
        self._model = self._fitted()
        forecast = self._model.worth(self._ripe[0] - wins_before, self._ripe[1] - signals_before)
        self._recent *= self._fading
        self._recent += (period.rounds, period.spend, period.wins, sums.won_signals, period.value, forecast)

    def observation(self, level: float, steepness: float) -> Observation:
        """A new array of `Entries`. `level` is the bid for a typical signal, in money."""
        problem, model, totals, last = self._problem, self._model, self._totals, self._last
        target = problem.ros_target
        rounds_left = problem.horizon - totals.rounds
        periods_left = rounds_left / self._period_length
        due = model.worth(totals.wins - self._ripe[0], self._sums.won_signals - self._ripe[1])
        budget_left = problem.budget - totals.spend
        allowed, slack = allowance(budget_left, target, totals.spend, totals.value + due, rounds_left, 0)

        # From here on, spend and value are per round.
        short, long = self._recent.tolist()
        *_, short_value, short_forecast = short
        recent_rounds, recent_spend, recent_wins, recent_signals, long_value, long_forecast = long
        spend = last.spend / max(last.rounds, 1)
        worth = model.worth(last.wins, self._last_sums.won_signals) / max(last.rounds, 1)
        usual_spend = recent_spend / max(recent_rounds, 1)
        usual_worth = model.worth(recent_wins, recent_signals) / max(recent_rounds, 1)
        spend_floor = _SPEND_FLOOR * min(problem.budget_rate, problem.max_bid)
        value_floor = _SPEND_FLOOR * self._prior_value * min(problem.scaled_budget_rate, 1)
        damping = _DAMPING_CONVERSIONS * model.lump
        spread = math.sqrt(self._sums.squared_signals / max(totals.rounds, 1))

        entries = Entries(
            time_left=rounds_left / problem.horizon,
            urgency=1 / math.sqrt(max(periods_left, 1)),
            novelty=1 / (1 + totals.rounds / self._period_length),
            period_size=math.log10(self._period_length) / 2,
            budget_rate=math.log10(problem.scaled_budget_rate),
            level=math.log10(level / problem.max_bid),
            steepness=steepness,
            won=last.wins / max(last.rounds, 1),
            paid_share=(last.spend + spend_floor) / (self._last_sums.won_bids + spend_floor),
            budget_room=math.tanh(_log_ratio(allowed, problem.budget_rate, spend_floor)),
            budget_excess=math.tanh(_log_ratio(spend, allowed, spend_floor)),
            usual_budget_excess=math.tanh(_log_ratio(usual_spend, allowed, spend_floor)),
            ros_room=math.tanh(slack / (usual_worth + value_floor)),
            ros_margin=math.tanh(_log_ratio(worth, target * spend, value_floor)),
            usual_ros_margin=math.tanh(_log_ratio(usual_worth, target * usual_spend, value_floor)),
            ros_excess=math.tanh(_log_ratio(target * spend, worth + slack, value_floor)),
            bid_over_value=math.tanh(_log_ratio(target * level, model.worth(1, 0), value_floor) / 2),
            value_doubt=1 / math.sqrt(1 + totals.value / model.lump),
            value_due=due / (totals.value + due + model.lump),
            value_news=math.tanh(_log_ratio(short_value, short_forecast, damping)),
            value_trend=math.tanh(_log_ratio(long_value, long_forecast, damping)),
            value_power=model.power,
            power_doubt=math.sqrt(model.power_doubt),
            signal_spread=spread,
            win_tilt=recent_signals / (recent_wins * spread + 1),
        )
        observation: Observation = np.minimum(np.maximum(np.array(entries, np.float32), -LIMIT), LIMIT)
        return observation
