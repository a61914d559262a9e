"""Markets by name, users' own among them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.seeding import Streams
from ucbros_gym.markets import synthetic
from ucbros_gym.markets.base import Law, Market
from ucbros_gym.markets.heavy_tail import HeavyTailMarket
from ucbros_gym.markets.synthetic import MarketArguments


def _stationary(arguments: MarketArguments) -> Market:
    """A factory's other parameters are options for users, so this one hides the class's `regimes`."""
    return synthetic.SyntheticMarket(arguments)


MARKETS: dict[str, Callable[..., Market]] = {
    "stationary": _stationary,
    "contextual": synthetic.ContextualMarket,
    "heavy_tail": HeavyTailMarket,
    "drift": synthetic.drift,
    "shock": synthetic.shock,
}
_REGISTERED: dict[str, Callable[..., Market]] = {}


def _checked_law(given: Law) -> Law:
    """A user's law without its groups, with chances that sum to 1 and each kind's rivals from the highest down."""
    chance = checks.weights("law.chance", given.chance)
    mean_value = checks.vector("law.mean_value", given.mean_value)
    all_rivals = checks.vector("law.rivals", np.ravel(given.rivals))
    kind_count = len(chance)
    sizes_agree = len(mean_value) == kind_count and len(all_rivals) % kind_count == 0
    if not sizes_agree or all_rivals.min() < 0 or mean_value.min() < 0:
        raise UsageError("A market's law needs rivals, a chance and a mean value, none negative, for each kind.")
    rivals = all_rivals.reshape(kind_count, -1)
    highest_first = -np.sort(-rivals)  # numpy sorts only upwards.
    return Law(rivals=highest_first, chance=chance, mean_value=mean_value)


def _checked_signals(given: Any, signal_scale: float, kind_count: int) -> Floats | None:
    """A user's signals as an array of shape (kinds, size), or None if the market has none."""
    if given is None:
        return None
    signals = np.asarray(given, np.float64)
    has_row_for_each_kind = signals.ndim == 2 and len(signals) == kind_count
    if not has_row_for_each_kind or not _all_from_zero_to(signal_scale, signals):
        raise UsageError("A market's signals need a row for each kind, with entries from 0 to signal_scale.")
    return signals


def _all_from_zero_to(most: float, numbers: Floats) -> bool:
    """Whether every number lies in [0, most]. A NaN does not."""
    return bool(numbers.min() >= 0 and numbers.max() <= most)


class UserMarket(Market):
    """A user's market, with its law and every draw checked. Compiled code tests no bounds, so it relies on this."""

    def __init__(self, factory: Callable[..., Market], arguments: MarketArguments, **options: Any) -> None:
        market = checks.call("market", factory, options, arguments)
        self._market = market
        self._max_value = arguments.max_value
        law = _checked_law(market.law)
        kind_count = len(law.chance)
        self.signals = _checked_signals(market.signals, market.signal_scale, kind_count)
        self.signal_scale = market.signal_scale
        self.contexts = market.contexts
        self.law = law._replace(group=self._groups(market.law.group, kind_count))

    def _groups(self, given: Any, kind_count: int) -> Ints | None:
        """Each kind's group: its context if the market has contexts, and otherwise what the user's law gives."""
        if self.contexts is not None:
            if self.signals is None or len(self.contexts.weights) != self.signals.shape[1]:
                raise UsageError("A market's contexts need its signals, and a weight for each.")
            every_kind = np.arange(kind_count)
            return self.contexts.of(self.scaled_signals(every_kind))
        if given is None:
            return None
        groups = np.asarray(given, np.int64)
        if groups.shape != (kind_count,) or groups.min() < 0:
            raise UsageError("law.group needs a number, from 0, for each kind.")
        return groups

    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        drawn = self._market.draw(streams, start, count)
        kinds = np.asarray(drawn[0], np.int64)
        values = np.asarray(drawn[1], np.float64)
        name = type(self._market).__name__
        if kinds.shape != (count,) or kinds.min() < 0 or kinds.max() >= len(self.law.chance):
            raise UsageError(f"{name}.draw must first return `count` indices into its law.")
        if values.shape != (count,) or not _all_from_zero_to(self._max_value, values):
            raise UsageError(f"{name}.draw must return `count` values from 0 to max_value; raise max_value.")
        return kinds, values


def register_market(name: str, factory: Callable[..., Market]) -> None:
    """Let envs use a market of your own, as `market=name` or `market={"name": name, option: ...}`.

    Args:
        name: any name but that of a built-in market. Registering a name again replaces the earlier market.
        factory: a subclass of `Market`, or a function that returns an instance of one. It is called as
            `factory(arguments, **options)`, where `arguments` is a `MarketArguments`.

    Raises:
        UsageError: if the name is built in.
    """
    if name in MARKETS:
        raise UsageError(f"The market {name!r} is built in; register yours under another name.")
    _REGISTERED[name] = partial(UserMarket, factory)


def registered_markets() -> dict[str, Callable[..., Market]]:
    """The factories that users have registered so far, by name."""
    return dict(_REGISTERED)


def make_market(given: object, arguments: MarketArguments) -> Market:
    """Build the market that an env's `market` argument asks for."""
    return checks.named("market", given, MARKETS | _REGISTERED, arguments)
