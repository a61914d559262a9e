"""Synthetic markets: stationary, with contexts, or changing over time."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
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

HOURS_IN_A_DAY = 24

# The oracle builds a hull for each context or phase, so their number is bounded.
_MAX_LEVELS = 100
_MAX_CONTEXTS = 4096
MAX_DAYS = 365
_MAX_PHASES = 10_000

# Weights and effects end up in an exponent. These bounds keep the result far from overflow.
_MAX_TOTAL_WEIGHT = 50
_MAX_EFFECT = 5


@dataclass(frozen=True, eq=False)
class MarketArguments:
    """The env's arguments that a market is built from, already checked. A user's market may ignore any of them.

    Attributes:
        prices: the prices that rivals bid, from the lowest up. They are the bid grid, unless a histogram was given.
        competition: the chance of each price being the highest competing bid.
        slots: how many competing bids the mechanism needs for each auction.
        mean_value: the mean value of an impression, in the user's units.
        max_value: the most that an impression may be worth.
        value_slope: how value follows price. As a share of `max_value`, the mean value rises by this times
            (price - mean price) / top price.
        noise: draws values around a mean, through `noise.draw(rng, mean, count)`. Both the mean and the values are
            shares of `max_value`.
        horizon: the number of rounds in an episode.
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
    """The state of a market in one context or phase."""

    share: float  # of the rounds
    dearness: float  # the power that the competition's CDF is raised to; above 1, rivals bid more
    worth: float  # the factor on the mean value


_ONE_PLAIN_REGIME = (Regime(share=1.0, dearness=1.0, worth=1.0),)


def _scaled_mean_values(arguments: MarketArguments, highest_rival: Floats) -> Floats:
    """The mean value at each highest competing bid, as a share of `max_value`. It is not yet clipped to [0, 1]."""
    mean_price = arguments.competition @ arguments.prices
    top_price = arguments.prices[-1]
    premium = (highest_rival - mean_price) / top_price
    return np.asarray(arguments.mean_value / arguments.max_value + arguments.value_slope * premium)


class SyntheticMarket(Market):
    """Independent auctions, each from one of the regimes, whose shares must sum to 1.

    A kind of auction is a regime and a line-up of rivals. The law lists every line-up of the first regime, then every
    line-up of the second, and so on. With more than one regime, each is a group of the law.
    """

    def __init__(self, arguments: MarketArguments, regimes: Sequence[Regime] | Floats = _ONE_PLAIN_REGIME) -> None:
        competition.check_kinds(len(arguments.prices), arguments.slots, groups=len(regimes))
        line_ups = competition.line_ups(levels=len(arguments.prices), slots=arguments.slots)
        rivals = arguments.prices[line_ups]
        plain_means = _scaled_mean_values(arguments, highest_rival=rivals[:, 0])

        self.regimes = np.asarray(regimes, np.float64)
        # These are columns, so each array that follows has a row for each regime.
        shares, dearness, worth = self.regimes.T[..., np.newaxis]
        highest_bid_chances = competition.tilt(arguments.competition, power=dearness)
        self._chances = competition.line_up_chances(highest_bid_chances, line_ups)
        self._setting = arguments  # users' pickled envs hold it under this name
        self._means = (plain_means * worth).ravel().clip(0, 1)
        # Values are quicker to draw around one mean than around an array of equal ones.
        all_means_are_equal = np.ptp(self._means) == 0
        self._one_mean = float(self._means[0]) if all_means_are_equal else None

        regime_of_kind = None
        if len(regimes) > 1:
            regime_of_kind = np.repeat(np.arange(len(regimes)), len(line_ups))
        self.law = Law(
            rivals=np.tile(rivals, (len(regimes), 1)),
            chance=(self._chances * shares).ravel(),
            mean_value=self._means * arguments.max_value,
            group=regime_of_kind,
        )

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.law.chance)

    @property
    def groups_tell_all(self) -> bool:
        """True, since any signal has a context of its own."""
        return True

    def draw_kinds(self, rng: np.random.Generator, start: int, count: int) -> Ints:
        """Draw the kinds of the auctions from round `start` on, as indices into `law`."""
        return self._sampler.draw(rng, count)

    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        kinds = self.draw_kinds(streams.prices, start, count)
        scaled_mean = self._means[kinds] if self._one_mean is None else self._one_mean
        scaled_values = self._setting.noise.draw(streams.values, scaled_mean, count)
        return kinds, scaled_values * self._setting.max_value


def _contexts_of_grid(levels: int, feature_count: int) -> Contexts:
    """Contexts that number the points of a grid of features, in the order of `itertools.product`."""
    # Times levels - 1, a feature is a digit from 0 to levels - 1. The weights read those digits as one number in
    # base `levels`, with the first feature as its leading digit.
    place_values = levels ** np.flip(np.arange(feature_count))
    weights = (levels - 1.0) * place_values
    # The edges lie halfway between those numbers, so that rounding cannot move a signal into the next context.
    edges = np.arange(1, levels**feature_count) - 0.5
    return Contexts(weights=weights, edges=edges)


class ContextualMarket(SyntheticMarket):
    """Each auction has features f, uniform on a grid in [0, 1], which the bidder is shown before it bids.

    Args:
        arguments: the competition and the values where every feature is 1/2.
        value_weights: a weight for each feature. The mean value is multiplied by exp(value_weights . (f - 1/2)).
        price_weights: a weight for each feature. The competition's CDF is raised to the power
            exp(price_weights . (f - 1/2)).
        levels: how many evenly spaced values each feature can take.
    """

    def __init__(
        self,
        arguments: MarketArguments,
        value_weights: Sequence[float] = (1.6, -0.8, 0.0),
        price_weights: Sequence[float] = (0.0, 0.8, 1.6),
        levels: int = 3,
    ) -> None:
        on_value = checks.vector("value_weights", value_weights)
        on_price = checks.vector("price_weights", price_weights)
        levels = checks.integer("levels", levels, low=2, high=_MAX_LEVELS)
        feature_count = len(on_value)
        total_weight = max(abs(on_value).sum(), abs(on_price).sum())
        if len(on_price) != feature_count or total_weight > _MAX_TOTAL_WEIGHT:
            raise UsageError(
                "value_weights and price_weights need the same length, "
                f"and sizes summing to {_MAX_TOTAL_WEIGHT} at most."
            )
        context_count = levels**feature_count
        checks.integer(
            "The number of contexts (levels to the power of the features)", context_count, low=2, high=_MAX_CONTEXTS
        )

        grid_points = itertools.product(np.linspace(0, 1, levels), repeat=feature_count)
        features_by_context = np.array(list(grid_points))
        regimes = []
        for centred_features in features_by_context - 0.5:
            dearness = np.exp(centred_features @ on_price)
            worth = np.exp(centred_features @ on_value)
            regimes.append(Regime(share=1 / context_count, dearness=dearness, worth=worth))
        super().__init__(arguments, regimes)
        self.signals = features_by_context[self.law.group]
        self.contexts = _contexts_of_grid(levels, feature_count)


class PhasedMarket(SyntheticMarket):
    """The regimes follow each other in time, `repeats` times over. Their shares are lengths in any unit.

    Each context of the market `within` goes through them all. The law then has a group for each phase and context,
    and lists every context of the first phase first.
    """

    def __init__(
        self,
        arguments: MarketArguments,
        regimes: Sequence[Regime],
        repeats: int = 1,
        within: SyntheticMarket | None = None,
    ) -> None:
        self.phases = regimes
        self.repeats = repeats
        as_played = np.array(regimes, np.float64)
        elapsed = np.cumsum(np.tile(as_played[:, 0], repeats))
        unrounded_ends = elapsed / elapsed[-1] * arguments.horizon
        self._ends: Ints = np.rint(unrounded_ends).astype(np.int64)
        # A phase lasts a whole number of rounds. The law takes its shares from those, so that the oracle is exact.
        lengths = np.diff(self._ends, prepend=0).reshape(repeats, -1).sum(axis=0)
        as_played[:, 0] = lengths / arguments.horizon

        self._contexts = np.array(_ONE_PLAIN_REGIME) if within is None else within.regimes
        competition.check_kinds(len(arguments.prices), arguments.slots, groups=len(regimes) * len(self._contexts))
        # Shares, dearness and worth all multiply.
        combined = as_played[:, np.newaxis] * self._contexts
        super().__init__(arguments, combined.reshape(-1, len(Regime._fields)))
        if within is not None and within.signals is not None:
            self.signals = np.tile(within.signals, (len(regimes), 1))
            self.contexts = within.contexts

    @cached_property
    def _samplers(self) -> list[Sampler]:
        """One for each phase."""
        context_shares = self._contexts[:, :1]
        chances = self._chances.reshape(len(self.phases), len(context_shares), -1) * context_shares
        return [Sampler(own_chances.ravel()) for own_chances in chances]

    @property
    def phase_ends(self) -> Ints:
        """For each phase in each repeat, the number of the first round after it."""
        return self._ends

    def draw_kinds(self, rng: np.random.Generator, start: int, count: int) -> Ints:
        end = start + count
        first_turn, last_turn = self._ends.searchsorted([start, end - 1], side="right")
        kinds_per_phase = len(self.law.chance) // len(self._samplers)
        kinds_by_phase = []
        next_round = start
        for turn in range(first_turn, last_turn + 1):
            phase = turn % len(self._samplers)
            phase_end = min(self._ends[turn], end)
            line_ups = self._samplers[phase].draw(rng, count=phase_end - next_round)
            kinds_by_phase.append(phase * kinds_per_phase + line_ups)
            next_round = phase_end
        return np.concatenate(kinds_by_phase)


def checked_effect(name: str, given: object) -> float:
    """A change in the logarithm of dearness or worth, once it is checked."""
    return checks.number(name, given, low=-_MAX_EFFECT, high=_MAX_EFFECT)


def drift(
    arguments: MarketArguments,
    days: int = 4,
    price_cycle: float = 0.7,
    price_trend: float = 1.0,
    value_cycle: float = 0.25,
    value_trend: float = -0.4,
) -> Market:
    """Build a market with daily cycles on a trend, in hourly phases.

    Args:
        arguments: the competition and the values that the market drifts around.
        days: how many days the episode spans.
        price_cycle: the amplitude of a daily sine wave in the logarithm of `Regime.dearness`.
        price_trend: how much that logarithm rises over the episode.
        value_cycle: the amplitude of a daily cosine wave in the logarithm of `Regime.worth`.
        value_trend: how much that logarithm rises over the episode.
    """
    days = checks.integer("days", days, low=1, high=MAX_DAYS)
    price_cycle = checked_effect("price_cycle", price_cycle)
    price_trend = checked_effect("price_trend", price_trend)
    value_cycle = checked_effect("value_cycle", value_cycle)
    value_trend = checked_effect("value_trend", value_trend)

    hours = HOURS_IN_A_DAY * days
    # The middle of each hour, as a share of the episode.
    time = (np.arange(hours) + 0.5) / hours
    time_from_halfway = time - 0.5
    angle = 2 * np.pi * days * time
    log_dearness = price_cycle * np.sin(angle) + price_trend * time_from_halfway
    log_worth = value_cycle * np.cos(angle) + value_trend * time_from_halfway
    regimes = []
    for hour in range(hours):
        dearness, worth = np.exp([log_dearness[hour], log_worth[hour]])
        regimes.append(Regime(share=1, dearness=dearness, worth=worth))
    return PhasedMarket(arguments, regimes)


_SHOCKS = {
    "cheap_then_dear": [Regime(share=1, dearness=0.4, worth=1), Regime(share=1, dearness=4, worth=1)],
    "dear_then_cheap": [Regime(share=1, dearness=4, worth=1), Regime(share=1, dearness=0.4, worth=1)],
    "value_drop": [Regime(share=1, dearness=1, worth=1.4), Regime(share=1, dearness=1, worth=0.6)],
    "value_jump": [Regime(share=1, dearness=1, worth=0.6), Regime(share=1, dearness=1, worth=1.4)],
    "spike": [
        Regime(share=2, dearness=1, worth=1),
        Regime(share=1, dearness=8, worth=1),
        Regime(share=2, dearness=1, worth=1),
    ],
}


def shock(arguments: MarketArguments, phases: Any = "cheap_then_dear") -> Market:
    """Build a market that changes abruptly.

    Args:
        arguments: the competition and the values, before any phase changes them.
        phases: a list of [length, dearness, worth], with lengths in any unit and the other two as in `Regime`. Or
            the name of such a list: "cheap_then_dear", "dear_then_cheap", "value_drop", "value_jump" or "spike".
    """
    if isinstance(phases, list | tuple):
        listed_phases = phases
    else:
        name = checks.choice("shock", phases, _SHOCKS)
        listed_phases = _SHOCKS[name]
    checks.integer("The number of phases", len(listed_phases), low=1, high=_MAX_PHASES)
    rows = [checks.vector("A phase", phase) for phase in listed_phases]
    regimes = []
    for row in rows:
        if len(row) != len(Regime._fields) or row.min() <= 0:
            raise UsageError("Each phase must be three numbers above 0: [length, dearness, worth].")
        length, dearness, worth = row
        regimes.append(Regime(share=length, dearness=dearness, worth=worth))
    return PhasedMarket(arguments, regimes)


keep_old_names(__name__)
