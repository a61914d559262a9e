"""What a bidder that steers takes a win to be worth, from the values that have arrived.

An auction's *signal* is here the logarithm of its signal over the typical one, and is 0 in an env that has no lone
signal. Under a delay, a win is *ripe* by the share of its value that should have arrived.
"""

import math
from typing import NamedTuple

import numpy as np

from ucbros_gym.auction.pacing import PRIOR_VALUE
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats
from ucbros_gym.wrappers.periods.options import LIMIT

Moments = tuple[float, float, float]  # of some wins: their count, and the sums of their signals and squared signals

# Before any value arrives, it is taken to rise as this power of the signal, give or take as much again.
_PRIOR_POWER = 0.5
# Keeps a divisor above 0.
_TINY = 1e-12


class Sums(NamedTuple):
    """What some auctions add up to besides their `Totals`. Each "signals" is a sum of signals over those auctions."""

    squared_signals: float
    won_signals: float
    won_squared_signals: float
    won_bids: float
    arrived_signals: float  # each weighted by the value that arrived
    arrived_squares: float  # the sum of the squares of those values


class ValueModel(NamedTuple):
    """The mean value of a win, as a power of its signal."""

    mean: float  # at the signal `centre`
    centre: float
    power: float
    power_doubt: float  # its variance, as a share of that before any value arrived
    conversion: float  # the size of a typical conversion


@kernel
def fit_values(value: float, sums: Sums, ripe: Moments, prior_value: float, max_value: float) -> ValueModel:
    """Fit by moments. For normal signals, weighting them by value moves their mean by power * variance."""
    wins, signals, squared_signals = ripe
    prior_conversion = PRIOR_VALUE * max_value
    conversion = (sums.arrived_squares + prior_conversion**2) / (value + prior_conversion)
    centre = signals / (wins + _TINY)
    variance = max(squared_signals / (wins + _TINY) - centre**2, 0.0)

    # Both estimates count value in typical conversions, as if those were independent, and start from a prior.
    mean = (value + conversion) / (wins + conversion / prior_value)
    prior_weight = 1 / _PRIOR_POWER**2
    weight = prior_weight + variance * value / conversion
    shift = (sums.arrived_signals - centre * value) / conversion
    power = min(max((prior_weight * _PRIOR_POWER + shift) / weight, -LIMIT), LIMIT)
    return ValueModel(mean, centre, power, prior_weight / weight, conversion)


@kernel
def expected_value(model: ValueModel, wins: float, signals: float) -> float:
    """The value expected of some wins, given the sum of their signals."""
    if wins < _TINY:
        return 0.0
    distance = min(max(signals / wins - model.centre, -LIMIT), LIMIT)
    return wins * model.mean * math.exp(model.power * distance)


class Ripening:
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
