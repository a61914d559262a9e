"""What every market provides."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ucbros_gym.auction.observation import scale_signals
from ucbros_gym.auction.rules import context_of
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.seeding import Streams

# In a sampler's guide, this marks a cell that more than one index shares.
_SHARED_CELL = -1


class Law(NamedTuple):
    """Every kind of auction that a market can draw. The oracle takes exact expectations over these.

    Each array has a row for each kind, and a kind is known by the index of its row.

    Attributes:
        rivals: the competing bids, from the highest down, in the user's money. The shape is (kinds, slots).
        chance: each kind's share of the rounds.
        mean_value: the mean value of each kind's impressions, in the user's units.
        group: each kind's context or phase, numbered from 0, or None if the market has neither.
    """

    rivals: Floats
    chance: Floats
    mean_value: Floats
    group: Ints | None = None


class Contexts(NamedTuple):
    """Sorts scaled signals into the contexts that the oracle may tell apart.

    Attributes:
        weights: a weight for each entry of a signal. The weighted sum is the signal's score.
        edges: the rising scores at which each context after the first begins.
    """

    weights: Floats
    edges: Floats

    def of(self, signals: Observation) -> Ints:
        """The number of each auction's context, from 0.

        Args:
            signals: scaled as in the observation, of shape (auctions, size).
        """
        return np.asarray(context_of(signals.T, weights=self.weights, edges=self.edges))


class Market(ABC):
    """Draws auctions in blocks, whatever the bids. A subclass sets `law` and writes `draw`.

    Give the subclass a name with `register_market`. `examples/my_market.py` has a whole one.

    Attributes:
        law: every kind of auction that `draw` can give. The oracle is right only if the draws follow it.
        signals: what the bidder is shown of each kind before it bids, of shape (kinds, size), or None for nothing.
        signal_scale: the largest that a signal can be. The least is 0.
        contexts: how signals map to `law.group`. Without it, groups are phases that the bidder is not shown.
    """

    law: Law
    signals: Floats | None = None
    signal_scale = 1.0
    contexts: Contexts | None = None

    @property
    def groups_tell_all(self) -> bool:
        """Whether a bidder can know no more of an auction than its group.

        Only then does a bid have one mean value in each group, which the expected regret is worked out from.
        """
        return self.signals is None

    @abstractmethod
    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        """Draw the next block of an episode's auctions.

        Args:
            streams: the episode's generators. Use no other randomness, or a seed will not repeat its episode.
            start: the number of the block's first round, counted from 0.
            count: how many auctions to draw.

        Returns:
            Each auction's kind, as an index into `law`, and its impression's value, from 0 to the env's `max_value`.
            Both have shape (count,).
        """

    def scaled_signals(self, kinds: Ints) -> Observation:
        """The signals of some auctions, as the observation shows them.

        Args:
            kinds: each auction's index into `law`.

        Returns:
            An array of shape (auctions, size), from 0 to 1. The size is 0 in a market without signals.
        """
        if self.signals is None:
            return np.empty((len(kinds), 0), np.float32)
        return scale_signals(self.signals[kinds], self.signal_scale)


class Sampler:
    """Draws indices with given chances, which need not sum to 1.

    Each index owns a stretch of [0, 1) as long as its chance, and a uniform draw picks the stretch that it lands in. A
    look-up is several times faster than a search, so [0, 1) is also cut into equal cells, and a guide holds the index
    that owns each. Only a draw in a cell that several indices share needs the search.
    """

    _CELLS = 4096  # A power of 2, so that finding a draw's cell involves no rounding.

    def __init__(self, chance: Floats) -> None:
        self._cumulative = np.cumsum(chance)
        self._cumulative /= self._cumulative[-1]
        # The index at a cell's edge is the number of stretches that have ended by then.
        next_edges = np.ceil(self._cumulative * self._CELLS).astype(np.int64)
        index_at_edge = np.bincount(next_edges).cumsum()
        index_at_start = index_at_edge[:-1]
        index_at_end = index_at_edge[1:]
        self._guide = np.where(index_at_start == index_at_end, index_at_start, _SHARED_CELL)

    def draw(self, rng: np.random.Generator, count: int) -> Ints:
        """Draw independent indices, with one uniform number for each."""
        uniform = rng.random(count)
        cells = (uniform * self._CELLS).astype(np.int64)
        indices: Ints = self._guide.take(cells)
        (undecided,) = (indices == _SHARED_CELL).nonzero()
        indices[undecided] = self._cumulative.searchsorted(uniform[undecided], side="right")
        return indices
