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
from ucbros_gym.markets.synthetic import MarketArguments

_BUILT_IN: dict[str, Callable[..., Market]] = {
    "stationary": lambda arguments: synthetic.SyntheticMarket(arguments),
    "contextual": synthetic.ContextualMarket,
    "drift": synthetic.drift,
    "shock": synthetic.shock,
}
_REGISTERED: dict[str, Callable[..., Market]] = {}


class UserMarket(Market):
    """A user's market, held to the bounds that the compiled kernels rely on."""

    def __init__(self, factory: Callable[..., Market], arguments: MarketArguments, **options: Any) -> None:
        self._market = market = checks.call("market", factory, options, arguments)
        self._max_value = arguments.max_value
        self.signals, self.signal_scale, self.contexts = market.signals, market.signal_scale, market.contexts
        chance = checks.weights("law.chance", market.law.chance)
        mean_value = checks.vector("law.mean_value", market.law.mean_value)
        rivals = checks.vector("law.rivals", np.ravel(market.law.rivals))
        if len(mean_value) != len(chance) or len(rivals) % len(chance) or min(rivals.min(), mean_value.min()) < 0:
            raise UsageError("A market's law needs rivals, a chance and a mean value, none negative, for each kind.")
        self.law = Law(
            -np.sort(-rivals.reshape(len(chance), -1)), chance, mean_value, self._groups(market.law.group, len(chance))
        )

    def _groups(self, given: Any, kinds: int) -> Ints | None:
        if self.signals is not None:
            self.signals = signals = np.asarray(self.signals, np.float64)
            if (
                signals.ndim != 2
                or len(signals) != kinds
                or not 0 <= signals.min() <= signals.max() <= self.signal_scale
            ):
                raise UsageError("A market's signals need a row for each kind, with entries from 0 to signal_scale.")
        if self.contexts is not None:
            if self.signals is None or len(self.contexts.weights) != self.signals.shape[1]:
                raise UsageError("A market's contexts need its signals, and a weight for each.")
            return self.contexts.of(self.scaled_signals(np.arange(kinds)))
        groups = None if given is None else np.asarray(given, np.int64)
        if groups is not None and (groups.shape != (kinds,) or groups.min() < 0):
            raise UsageError("law.group needs a number, from 0, for each kind.")
        return groups

    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        drawn = self._market.draw(streams, start, count)
        kinds, values = np.asarray(drawn[0], np.int64), np.asarray(drawn[1], np.float64)
        name = type(self._market).__name__
        if kinds.shape != (count,) or kinds.min() < 0 or kinds.max() >= len(self.law.chance):
            raise UsageError(f"{name}.draw must first return `count` indices into its law.")
        if values.shape != (count,) or not 0 <= values.min() <= values.max() <= self._max_value:
            raise UsageError(f"{name}.draw must return `count` values from 0 to max_value; raise max_value.")
        return kinds, values


def register_market(name: str, factory: Callable[..., Market]) -> None:
    """Make `market=name` build `factory(arguments, **options)`, where `arguments` is a `MarketArguments`."""
    if name in _BUILT_IN:
        raise UsageError(f"The market {name!r} is built in; register yours under another name.")
    _REGISTERED[name] = partial(UserMarket, factory)


def make_market(given: object, arguments: MarketArguments) -> Market:
    return checks.named("market", given, _BUILT_IN | _REGISTERED, arguments)
