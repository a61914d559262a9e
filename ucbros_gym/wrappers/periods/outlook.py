"""The observation of a bidder that steers: ratios and estimates that mean the same in every market.

It rests on the problem and on the bidder's own signals, bids, wins, payments and arrived values. `win_value.py`
estimates what the wins are worth, and says what a signal and a ripe win are here.
"""

import math
import operator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.auction.pacing import PRIOR_VALUE, allowance
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.envs.auction.campaign import Totals
from ucbros_gym.wrappers.periods.options import LIMIT, Entries
from ucbros_gym.wrappers.periods.win_value import Moments, Ripening, Sums, expected_value, fit_values

# What is left of a period's weight after one more period, in the entries that look back a short and a long way.
_SHORT_MEMORY, _LONG_MEMORY = 0.5, 0.85
# Recent value is compared with its forecast after so many conversions are added to both, which damps luck.
_DAMPING_CONVERSIONS = 5
# Spend is compared with an allowance after this share of the budget rate is added to both, so that neither is 0.
_SPEND_FLOOR = 0.02


class _Terms(NamedTuple):
    """What stays the same through an episode."""

    horizon: float
    budget: float
    budget_rate: float
    scaled_budget_rate: float
    ros_target: float
    max_bid: float
    max_value: float
    period_length: float
    prior_value: float


@kernel
def _log_ratio(top: float, bottom: float, floor: float) -> float:
    return math.log((max(top, 0.0) + floor) / (max(bottom, 0.0) + floor))


@kernel
def _remember(state: Any, ripe_before: Moments, recent: Floats) -> None:
    """Fade the `recent` sums, and add the last period to them. `state` is as `Outlook._state` gives it."""
    terms, totals, sums, last, last_sums, ripe = _named(state)
    model = fit_values(totals.value, sums, ripe, terms.prior_value, terms.max_value)
    forecast = expected_value(model, ripe[0] - ripe_before[0], ripe[1] - ripe_before[1])
    news = (float(last.rounds), last.spend, float(last.wins), last_sums.won_signals, last.value, forecast)
    for row, memory in enumerate((_SHORT_MEMORY, _LONG_MEMORY)):
        for column, amount in enumerate(news):
            recent[row, column] = recent[row, column] * memory + amount


@kernel
def _named(state: Any) -> tuple[_Terms, Totals, Sums, Totals, Sums, Moments]:
    terms, totals, sums, last, last_sums, ripe = state
    return _Terms(*terms), Totals(*totals), Sums(*sums), Totals(*last), Sums(*last_sums), ripe


@kernel
def _observe(state: Any, recent: Floats, level: float, steepness: float, observation: Observation) -> None:
    terms, totals, sums, last, last_sums, ripe = _named(state)
    model = fit_values(totals.value, sums, ripe, terms.prior_value, terms.max_value)
    target = terms.ros_target
    rounds_left = terms.horizon - totals.rounds
    periods_left = rounds_left / terms.period_length
    due = expected_value(model, totals.wins - ripe[0], sums.won_signals - ripe[1])
    budget_left = terms.budget - totals.spend
    allowed, slack = allowance(budget_left, target, totals.spend, totals.value + due, rounds_left, 0)

    # From here on, spend and value are per round.
    short_value, short_forecast = recent[0, 4], recent[0, 5]
    recent_rounds, recent_spend, recent_wins, recent_signals, long_value, long_forecast = recent[1]
    spend = last.spend / max(last.rounds, 1)
    worth = expected_value(model, last.wins, last_sums.won_signals) / max(last.rounds, 1)
    usual_spend = recent_spend / max(recent_rounds, 1)
    usual_worth = expected_value(model, recent_wins, recent_signals) / max(recent_rounds, 1)
    spend_floor = _SPEND_FLOOR * min(terms.budget_rate, terms.max_bid)
    value_floor = _SPEND_FLOOR * terms.prior_value * min(terms.scaled_budget_rate, 1)
    damping = _DAMPING_CONVERSIONS * model.conversion
    spread = math.sqrt(sums.squared_signals / max(totals.rounds, 1))

    entries = Entries(
        time_left=rounds_left / terms.horizon,
        urgency=1 / math.sqrt(max(periods_left, 1)),
        novelty=1 / (1 + totals.rounds / terms.period_length),
        period_size=math.log10(terms.period_length) / 2,
        budget_rate=math.log10(terms.scaled_budget_rate),
        level=math.log10(level / terms.max_bid),
        steepness=steepness,
        won=last.wins / max(last.rounds, 1),
        paid_share=(last.spend + spend_floor) / (last_sums.won_bids + spend_floor),
        budget_room=math.tanh(_log_ratio(allowed, terms.budget_rate, spend_floor)),
        budget_excess=math.tanh(_log_ratio(spend, allowed, spend_floor)),
        usual_budget_excess=math.tanh(_log_ratio(usual_spend, allowed, spend_floor)),
        ros_room=math.tanh(slack / (usual_worth + value_floor)),
        ros_margin=math.tanh(_log_ratio(worth, target * spend, value_floor)),
        usual_ros_margin=math.tanh(_log_ratio(usual_worth, target * usual_spend, value_floor)),
        ros_excess=math.tanh(_log_ratio(target * spend, worth + slack, value_floor)),
        bid_over_value=math.tanh(_log_ratio(target * level, expected_value(model, 1.0, 0.0), value_floor) / 2),
        value_doubt=1 / math.sqrt(1 + totals.value / model.conversion),
        value_due=due / (totals.value + due + model.conversion),
        value_news=math.tanh(_log_ratio(short_value, short_forecast, damping)),
        value_trend=math.tanh(_log_ratio(long_value, long_forecast, damping)),
        value_power=model.power,
        power_doubt=math.sqrt(model.power_doubt),
        signal_spread=spread,
        win_tilt=recent_signals / (recent_wins * spread + 1),
    )
    for index, entry in enumerate(entries):
        observation[index] = min(max(entry, -LIMIT), LIMIT)


class Outlook:
    """What one episode has shown so far."""

    def __init__(self, problem: Problem, periods: int, first_bid: float) -> None:
        self._problem = problem
        self._period_length = problem.horizon / periods
        # Until value arrives, a win is taken to be worth just what the first bid needs in order to meet the target.
        self._prior_value = problem.ros_target * first_bid or PRIOR_VALUE * problem.max_value
        self._ripening = None if problem.value_delay is None else Ripening(problem)
        self._last = self._totals = Totals()
        self._last_sums = self._sums = Sums._make([0.0] * len(Sums._fields))
        self._ripe = [0.0, 0.0, 0.0]  # the moments of the ripe wins
        # Sums that fade, with a row for each memory: rounds, spend, wins, their signals, arrived value, its forecast.
        self._recent = np.zeros((2, 6))

    @cached_property
    def _terms(self) -> tuple[float, ...]:
        of_problem = [getattr(self._problem, name) for name in _Terms._fields[:-2]]
        return tuple(map(float, [*of_problem, self._period_length, self._prior_value]))

    def _state(self) -> Any:
        """All that the kernels need, in plain tuples, which reach them many times sooner than named ones."""
        wins, signals, squared_signals = self._ripe
        sums = tuple(self._totals), tuple(self._sums), tuple(self._last), tuple(self._last_sums)
        return self._terms, *sums, (float(wins), signals, squared_signals)

    def add(self, period: Totals, sums: Sums) -> None:
        self._last, self._last_sums = period, sums
        self._totals = self._totals.plus(period)
        self._sums = Sums(*map(operator.add, self._sums, sums))
        wins, signals, squared_signals = self._ripe
        if self._ripening is None:
            self._ripe = [self._totals.wins, self._sums.won_signals, self._sums.won_squared_signals]
        else:
            moments = np.array([period.wins, sums.won_signals, sums.won_squared_signals])
            self._ripe = self._ripening.ripe_after(self._totals.rounds, moments).tolist()
        _remember(self._state(), (float(wins), signals, squared_signals), self._recent)

    def observation(self, level: float, steepness: float) -> Observation:
        """A new array of `Entries`. `level` is the bid for a typical signal, in money."""
        observation = np.empty(len(Entries._fields), np.float32)
        _observe(self._state(), self._recent, level, steepness, observation)
        return observation


keep_old_names(__name__)
