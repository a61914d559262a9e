"""What every market provides."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ucbros_gym.auction.observation import scale_signals
from ucbros_gym.auction.rules import context_of
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.seeding import Streams


class Law(NamedTuple):
    """Every kind of auction that a market can draw. The oracle takes exact expectations over these.

    Attributes:
        rivals: shape (kinds, slots): the competing bids, from the highest down.
        chance: each kind's share of the rounds.
        mean_value: each kind's mean value.
        group: each kind's context or phase, numbered from 0, where the market has any.
    """

    rivals: Floats
    chance: Floats
    mean_value: Floats
    group: Ints | None = None


class Contexts(NamedTuple):
    """Sorts scaled signals into the contexts that the oracle may tell apart."""

    weights: Floats
    edges: Floats

    def of(self, signals: Observation) -> Ints:
        return np.asarray(context_of(signals.T, *self))


class Market(ABC):
    """Draws auctions in blocks, whatever the bids. A subclass sets `law` and writes `draw`.

    Attributes:
        signals: shape (kinds, size): what the bidder is shown before it bids, from 0 to `signal_scale`.
        contexts: how signals map to `law.group`. Without it, groups are phases that the bidder is not shown.
    """

    law: Law
    signals: Floats | None = None
    signal_scale = 1.0
    contexts: Contexts | None = None

    @property
    def groups_tell_all(self) -> bool:
        """Whether a bidder can know no more of an auction than its group. Expected regret needs that."""
        return self.signals is None

    @abstractmethod
    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        """The kinds (rows of `law`) and the values of rounds `start` to `start + count`."""

    def scaled_signals(self, kinds: Ints) -> Observation:
        """The signals as the observation shows them."""
        if self.signals is None:
            return np.empty((len(kinds), 0), np.float32)
        return scale_signals(self.signals[kinds], self.signal_scale)


class Sampler:
    """Draws indices with given chances, by inverting their distribution function."""

    _CELLS = 4096

    def __init__(self, chance: Floats) -> None:
        self._cumulative = np.cumsum(chance)
        self._cumulative /= self._cumulative[-1]
        # Most cells of [0, 1) lie within one index, and a look-up is several times faster than a search.
        ends = self._cumulative.searchsorted(np.arange(self._CELLS + 1) / self._CELLS, side="right")
        self._guide = np.where(ends[:-1] == ends[1:], ends[:-1], -1)

    def draw(self, rng: np.random.Generator, count: int) -> Ints:
        uniform = rng.random(count)
        indices: Ints = self._guide.take((uniform * self._CELLS).astype(np.int64))
        (unsure,) = (indices < 0).nonzero()
        indices[unsure] = self._cumulative.searchsorted(uniform[unsure], side="right")
        return indices
