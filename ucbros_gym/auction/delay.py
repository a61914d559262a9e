"""How long after a win its value arrives. A *lag* is that time in rounds, and is 0 for the round of the win itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON

# The share of conversions that have arrived after so many days, in Criteo's attribution data. The counts are from
# github.com/tusharshrivastav554/criteo-attribution-analytics.
_CRITEO_SHARE_BY_DAY = {1 / 24: 0.39, 1: 0.52, 3: 0.63, 7: 0.74, 14: 0.85, 30: 1.0}
_CRITEO_DAYS = 30
_MAX_TABLE_POINTS = 10_000
_ROUNDING = 1e-9
_JUST_BELOW_ONE = np.nextafter(1, 0)


class Delay(ABC):
    """The distribution of the lag, which is the same for every win. A problem holds it as `value_delay`."""

    @abstractmethod
    def share_within(self, lags: Any) -> Floats:
        """The chance that a win's value has arrived after each of some lags.

        Args:
            lags: whole numbers of rounds, 0 or more.
        """

    @abstractmethod
    def lag_at(self, shares: Any) -> Ints:
        """The least lag within which each of some shares of the values arrive. Uniform draws give random lags.

        Args:
            shares: numbers from 0 to 1.
        """


@dataclass(frozen=True)
class _Exponential(Delay):
    mean: float

    def share_within(self, lags: Any) -> Floats:
        return np.asarray(-np.expm1(-np.asarray(lags) / self.mean))

    def lag_at(self, shares: Any) -> Ints:
        return np.asarray(np.ceil(-self.mean * np.log1p(-np.minimum(shares, _JUST_BELOW_ONE))), np.int64)


@dataclass(frozen=True)
class _Table(Delay):
    """Straight lines between points. The first point's share is 0, and the last one's is 1."""

    rounds: tuple[float, ...]
    shares: tuple[float, ...]

    def share_within(self, lags: Any) -> Floats:
        return np.asarray(np.interp(lags, self.rounds, self.shares))

    def lag_at(self, shares: Any) -> Ints:
        return np.asarray(np.ceil(np.interp(shares, self.shares, self.rounds)), np.int64)


def _exponential(horizon: int, mean: float) -> Delay:
    return _Exponential(checks.positive("The mean of value_delay", mean, high=MAX_HORIZON))


def _table(horizon: int, rounds: Any, shares: Any) -> Delay:
    lags = checks.vector("The rounds of value_delay", rounds)
    arrived = checks.vector("The shares of value_delay", shares)
    checks.integer("The number of points of value_delay", len(lags), low=1, high=_MAX_TABLE_POINTS)
    if len(lags) != len(arrived) or lags[0] < 0 or lags[-1] > MAX_HORIZON or (np.diff(lags) <= 0).any():
        raise UsageError("The rounds of value_delay must rise from 0 or more, with a share for each.")
    if arrived[0] < 0 or (np.diff(arrived) < 0).any() or abs(arrived[-1] - 1) > _ROUNDING:
        raise UsageError(
            "The shares of value_delay are how much has arrived by then: they must never fall, and end at 1."
        )
    return _Table(rounds=(0.0, *lags.tolist()), shares=(0.0, *(arrived / arrived[-1]).tolist()))


def _criteo(horizon: int) -> Delay:
    rounds = [horizon * day / _CRITEO_DAYS for day in _CRITEO_SHARE_BY_DAY]
    return _table(horizon, rounds, list(_CRITEO_SHARE_BY_DAY.values()))


_NAMED_DELAYS: dict[str, Callable[..., Delay]] = {"criteo": _criteo, "exponential": _exponential, "table": _table}


def make_delay(given: object, horizon: int) -> Delay | None:
    """The delay that an env's `value_delay` describes, or None if every value arrives at once.

    `horizon` is what "criteo" takes for 30 days.
    """
    if given is None or isinstance(given, Delay):
        return given
    if isinstance(given, str | dict):
        return checks.named("value_delay", given, _NAMED_DELAYS, horizon)
    lag = checks.integer("value_delay, unless it is a name or a dict,", given, low=0, high=MAX_HORIZON)
    return None if lag == 0 else _Table(rounds=(lag, lag), shares=(0.0, 1.0))
