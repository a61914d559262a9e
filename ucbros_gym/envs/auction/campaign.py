"""One episode's problem, market and mechanism, and the auctions drawn for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ucbros_gym.auction import observation
from ucbros_gym.auction.mechanisms import ALLOCATION, CHUNK_CELLS, Mechanism
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Floats, Ints, Observation, read_only
from ucbros_gym.core.seeding import Streams
from ucbros_gym.markets.base import Market
from ucbros_gym.scoring.ledger import Ledger, auction_ledger
from ucbros_gym.scoring.oracle import Expectations, Oracle

# Every path asks a market for blocks of this length, so all of them see the same draws from any market.
BLOCK_ROUNDS = 4096
_CACHED_CELLS = 2**21


class Auctioneer:
    """A mechanism's curves for each kind of auction: one table where it fits, else computed on demand."""

    def __init__(self, mechanism: Mechanism, problem: Problem, rivals: Floats) -> None:
        self.mechanism = mechanism
        self._problem, self._rivals = problem, rivals
        self._row_of_kind: Ints | None = None
        most_rows = _CACHED_CELLS // len(problem.bids)
        # Logs and grouped markets repeat few prices many times. A look at the start spares sorting a long log in vain.
        if rivals.shape[1] == 1 and len(rivals) > len(problem.bids) and len(np.unique(rivals[: 2**20])) <= most_rows:
            prices = np.unique(rivals)
            self._rivals, self._row_of_kind = prices[:, None], prices.searchsorted(rivals[:, 0])
        self.cached = len(self._rivals) <= most_rows
        self.chunk = max(1, CHUNK_CELLS // len(problem.bids))
        self.needs_luck = not self.cached or bool((self._table[:, ALLOCATION] % 1).any())

    def __getstate__(self) -> dict[str, object]:
        return {name: each for name, each in vars(self).items() if name not in ("_table", "_shown", "_views")}

    @cached_property
    def _table(self) -> Floats:
        return read_only(self.mechanism.table(self._problem.bids, self._rivals))

    @cached_property
    def _shown(self) -> Observation:
        return self._observations_of(self._table)

    @cached_property
    def _views(self) -> list[tuple[Floats, Observation]]:
        return list(zip(self._table, self._shown, strict=True))

    def _observations_of(self, table: Floats) -> Observation:
        return observation.with_curves(table, self._problem.max_bid, self._problem.signal_size)

    def curves(self, kinds: Ints) -> tuple[Ints, Floats]:
        """Each auction's row in a table of shape (rows, 3, bids), and the table. Mind `chunk` unless `cached`."""
        rows = kinds if self._row_of_kind is None else self._row_of_kind.take(kinds)
        if self.cached:
            return rows, self._table
        return np.arange(len(kinds)), read_only(self.mechanism.table(self._problem.bids, self._rivals[rows]))

    def observations(self, table: Floats) -> Observation:
        """An observation for each row of a table from `curves`, with only x(.) and p(.) filled in."""
        return self._shown if self.cached else self._observations_of(table)

    def row_views(self, table: Floats) -> list[tuple[Floats, Observation]]:
        """Each row of `table` beside its observation. Slicing once spares the single env doing so each step."""
        return self._views if self.cached else list(zip(table, self._observations_of(table), strict=True))


@dataclass(frozen=True, eq=False)
class Campaign:
    """Everything that an episode is played and scored by."""

    problem: Problem
    market: Market
    auctioneer: Auctioneer
    solve: Callable[["Campaign"], Oracle]

    @cached_property
    def oracle(self) -> Oracle:
        return self.solve(self)

    @cached_property
    def ledger(self) -> Ledger:
        problem = self.problem
        return auction_ledger(self.oracle.value, problem.budget_rate, problem.ros_target, problem.max_value)


def solve_exactly(campaign: Campaign) -> Oracle:
    market, problem = campaign.market, campaign.problem
    return Expectations(market.law, market.contexts, campaign.auctioneer.mechanism, problem.bids).oracle(problem)


class Auctions(NamedTuple):
    """Consecutive auctions: their kinds, their values, and the uniform draws that settle fractional wins."""

    kinds: Ints
    values: Floats
    luck: Floats


class AuctionStream:
    """An episode's auctions, in order. Its memory does not grow with the horizon."""

    def __init__(self, campaign: Campaign, streams: Streams) -> None:
        self._campaign, self._streams = campaign, streams
        self._drawn = 0
        self._unread: Auctions | None = None

    def next_block(self) -> Auctions:
        """The next `BLOCK_ROUNDS` auctions, or the fewer that are left."""
        campaign = self._campaign
        count = min(BLOCK_ROUNDS, campaign.problem.horizon - self._drawn)
        kinds, values = campaign.market.draw(self._streams, self._drawn, count)
        self._drawn += count
        luck = self._streams.wins.random(count) if campaign.auctioneer.needs_luck else np.zeros(count)
        return Auctions(kinds, values, luck)

    def next_chunk(self, blocks: int = 1) -> Auctions:
        """Up to `blocks` blocks of auctions, and few enough for the auctioneer to take at once."""
        auctioneer = self._campaign.auctioneer
        if auctioneer.cached:
            left = self._campaign.problem.horizon - self._drawn
            drawn = [self.next_block() for _ in range(min(blocks, -(-left // BLOCK_ROUNDS)))]
            return Auctions(*map(np.concatenate, zip(*drawn, strict=True)))
        (kinds, values, luck), cut = self._unread or self.next_block(), auctioneer.chunk
        self._unread = Auctions(kinds[cut:], values[cut:], luck[cut:]) if len(kinds) > cut else None
        return Auctions(kinds[:cut], values[:cut], luck[:cut])
