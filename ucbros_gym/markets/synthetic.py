"""Synthetic markets: stationary, with contexts, or changing over time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.core.seeding import Streams
from ucbros_gym.markets import competition
from ucbros_gym.markets.base import Contexts, Law, Market, Sampler
from ucbros_gym.markets.values import ValueNoise


@dataclass(frozen=True, eq=False)
class MarketArguments:
    """The env's arguments that a market is built from.

    Attributes:
        prices: the prices that rivals bid; the bid grid, unless a histogram was given.
        competition: the chance of each being the highest competing bid.
        slots: how many competing bids the mechanism needs.
    """

    prices: Floats
    competition: Floats
    slots: int
    mean_value: float
    max_value: float
    value_slope: float
    noise: ValueNoise
    horizon: int


class Regime(NamedTuple):
    """A context or phase: its share of the rounds, the power on the competition's CDF, and a factor on value."""

    share: float
    dearness: float
    worth: float


class SyntheticMarket(Market):
    """Independent auctions, each from one of the regimes."""

    def __init__(self, arguments: MarketArguments, regimes: Sequence[Regime] = (Regime(1.0, 1.0, 1.0),)) -> None:
        line_ups = competition.line_ups(len(arguments.prices), arguments.slots)
        competition.check_kinds(len(line_ups) * len(regimes))
        rivals = arguments.prices[line_ups]
        premium = (rivals[:, 0] - arguments.competition @ arguments.prices) / arguments.prices[-1]
        mean = arguments.mean_value / arguments.max_value + arguments.value_slope * premium
        self._chances = [
            competition.line_up_chances(competition.tilt(arguments.competition, regime.dearness), line_ups)
            for regime in regimes
        ]
        self._means = np.concatenate([mean * regime.worth for regime in regimes]).clip(0, 1)
        self._one_mean = float(self._means[0]) if np.ptp(self._means) == 0 else None
        self._setting = arguments
        self.law = Law(
            np.tile(rivals, (len(regimes), 1)),
            np.concatenate([each * regime.share for each, regime in zip(self._chances, regimes, strict=True)]),
            self._means * arguments.max_value,
            np.repeat(np.arange(len(regimes)), len(rivals)) if len(regimes) > 1 else None,
        )
        self._sampler = Sampler(self.law.chance)

    def draw_kinds(self, rng: np.random.Generator, start: int, count: int) -> Ints:
        return self._sampler.draw(rng, count)

    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        kinds = self.draw_kinds(streams.prices, start, count)
        mean = self._means[kinds] if self._one_mean is None else self._one_mean
        return kinds, self._setting.noise.draw(streams.values, mean, count) * self._setting.max_value


class ContextualMarket(SyntheticMarket):
    """Features f, uniform on a grid in [0, 1], multiply value by exp(value_weights . (f - 1/2)).

    `price_weights` set the power on the competition's CDF in the same way.
    """

    def __init__(
        self,
        arguments: MarketArguments,
        value_weights: Sequence[float] = (1.6, -0.8, 0.0),
        price_weights: Sequence[float] = (0.0, 0.8, 1.6),
        levels: int = 3,
    ) -> None:
        on_value, on_price = (
            checks.vector("value_weights", value_weights),
            checks.vector("price_weights", price_weights),
        )
        size, levels = len(on_value), checks.integer("levels", levels, 2, 100)
        if len(on_price) != size or max(abs(on_value).sum(), abs(on_price).sum()) > 50:
            raise UsageError("value_weights and price_weights need the same length, and sizes summing to 50 at most.")
        checks.integer("The number of contexts (levels to the power of the features)", levels**size, 2, 4096)
        features = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=size)))
        regimes = [
            Regime(1 / len(features), np.exp(centred @ on_price), np.exp(centred @ on_value))
            for centred in features - 0.5
        ]
        super().__init__(arguments, regimes)
        self.signals = features[self.law.group]
        place_values = (levels - 1.0) * levels ** np.arange(size)[::-1]
        self.contexts = Contexts(place_values, np.arange(1, len(features)) - 0.5)

    @property
    def groups_tell_all(self) -> bool:
        return True


class PhasedMarket(SyntheticMarket):
    """The regimes follow each other in time."""

    def __init__(self, arguments: MarketArguments, regimes: Sequence[Regime]) -> None:
        shares = np.cumsum([regime.share for regime in regimes])
        self._ends = np.rint(shares / shares[-1] * arguments.horizon).astype(np.int64)
        lengths = np.diff(self._ends, prepend=0)
        played = [regime._replace(share=n / arguments.horizon) for regime, n in zip(regimes, lengths, strict=True)]
        super().__init__(arguments, played)
        self._samplers = [Sampler(chance) for chance in self._chances]

    def draw_kinds(self, rng: np.random.Generator, start: int, count: int) -> Ints:
        first, last = self._ends.searchsorted([start, start + count - 1], side="right")
        lengths = np.diff(self._ends[first : last + 1].clip(max=start + count), prepend=start)
        return np.concatenate(
            [
                self._samplers[phase].draw(rng, length) + phase * len(self._chances[0])
                for phase, length in enumerate(lengths, first)
            ]
        )


def drift(
    arguments: MarketArguments,
    days: int = 4,
    price_cycle: float = 0.7,
    price_trend: float = 1.0,
    value_cycle: float = 0.25,
    value_trend: float = -0.4,
) -> Market:
    """Daily cycles on a trend, in hourly phases. Each effect is the log of a regime's dearness or worth."""
    hours = 24 * checks.integer("days", days, 1, 365)
    time = (np.arange(hours) + 0.5) / hours
    angle = 2 * np.pi * days * time
    dearness = checks.number("price_cycle", price_cycle, -5, 5) * np.sin(angle)
    dearness += checks.number("price_trend", price_trend, -5, 5) * (time - 0.5)
    worth = checks.number("value_cycle", value_cycle, -5, 5) * np.cos(angle)
    worth += checks.number("value_trend", value_trend, -5, 5) * (time - 0.5)
    return PhasedMarket(arguments, [Regime(1, *np.exp(pair)) for pair in zip(dearness, worth, strict=True)])


_SHOCKS = {
    "cheap_then_dear": [(1, 0.4, 1), (1, 4, 1)],
    "dear_then_cheap": [(1, 4, 1), (1, 0.4, 1)],
    "value_drop": [(1, 1, 1.4), (1, 1, 0.6)],
    "value_jump": [(1, 1, 0.6), (1, 1, 1.4)],
    "spike": [(2, 1, 1), (1, 8, 1), (2, 1, 1)],
}


def shock(arguments: MarketArguments, phases: Any = "cheap_then_dear") -> Market:
    """Abrupt changes: a named pattern, or a list of [length, dearness, worth]."""
    if not isinstance(phases, list | tuple):
        phases = _SHOCKS[checks.choice("shock", phases, _SHOCKS)]
    checks.integer("The number of phases", len(phases), 1, 10_000)
    rows = [checks.vector("A phase", phase) for phase in phases]
    if any(len(row) != 3 or row.min() <= 0 for row in rows):
        raise UsageError("Each phase must be three numbers above 0: [length, dearness, worth].")
    return PhasedMarket(arguments, [Regime(*row) for row in rows])


keep_old_names(__name__)
