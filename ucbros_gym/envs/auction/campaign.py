"""One episode's problem, market and mechanism, and the auctions drawn for it."""

import math
import operator
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.auction import observation
from ucbros_gym.auction.mechanisms import ALLOCATION, CHUNK_CELLS, Mechanism, is_built_in
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation, read_only
from ucbros_gym.core.seeding import Streams
from ucbros_gym.markets.base import Market
from ucbros_gym.scoring.frontier import Frontier
from ucbros_gym.scoring.ledger import Ledger, auction_ledger
from ucbros_gym.scoring.oracle import Expectations, Oracle

# A market's draws may depend on how many it is asked for at once. The single env, the vector env and the runner all
# ask for this many, so a seed gives the same auctions in each.
BLOCK_ROUNDS = 4096
# The most rows times bids for which a whole table of curves is kept. At 3 float64s a cell, that is 48 MiB.
_CACHED_CELLS = 2**21
_KEPT_AUCTIONEERS = 8
# How many of a market's first prices are looked at, to judge whether it has few distinct ones.
_SAMPLED_PRICES = 2**20
# Groups times bids. Plain Python takes about 10 ms for this many.
_MOST_UNCOMPILED_CELLS = 4096
# With more kinds of auction than this, it pays to bound V before solving for it.
_MOST_KINDS_SOLVED_AT_ONCE = 10_000
_DUALS_TRIED = 8
_BOUND_MARGIN = 1 + 1e-6  # so that rounding cannot put a bound below V


def _repeats_few_prices(rivals: Floats, bid_count: int, most_rows: int) -> bool:
    """Whether a table is worth keeping by price rather than by kind, as it often is for a log or a grouped market."""
    kind_count, slots = rivals.shape
    if slots != 1 or kind_count <= bid_count:
        return False
    # Finding the distinct prices needs a sort. If the start of a long log has too many, the rest is spared it.
    return len(np.unique(rivals[:_SAMPLED_PRICES])) <= most_rows


class Auctioneer:
    """Gives a mechanism's curves for each kind of auction: from one table where that fits, else computed on demand.

    `rivals` has the competing bids, of shape (kinds, slots). `cached` says whether one table holds every kind's curves;
    if not, give `curves` at most `chunk` auctions at once. `needs_luck` says whether a chance to win may lie between 0
    and 1, so that a draw must settle it.
    """

    def __init__(self, mechanism: Mechanism, problem: Problem, rivals: Floats) -> None:
        self.mechanism = mechanism
        self._problem = problem
        # The competing bids in each row of the table, and each kind's row. None means that kind k is in row k.
        self._rivals = rivals
        self._row_of_kind: Ints | None = None
        bid_count = len(problem.bids)
        most_rows = _CACHED_CELLS // bid_count
        if _repeats_few_prices(rivals, bid_count, most_rows):
            distinct_prices = np.unique(rivals)
            self._rivals = distinct_prices[:, np.newaxis]
            self._row_of_kind = distinct_prices.searchsorted(rivals[:, 0])
        self.cached = len(self._rivals) <= most_rows
        self.chunk = max(1, CHUNK_CELLS // bid_count)
        if self.cached:
            fractional_parts = self._table[:, ALLOCATION] % 1
            self.needs_luck = bool(fractional_parts.any())
        else:
            self.needs_luck = True  # without the whole table, a fractional chance cannot be ruled out

    def __getstate__(self) -> dict[str, object]:
        # These are large, and are computed again when first used.
        left_out = ("_table", "_shown", "_views", "_least_winning")
        return {name: value for name, value in vars(self).items() if name not in left_out}

    @cached_property
    def _table(self) -> Floats:
        return read_only(self.mechanism.table(self._problem.bids, self._rivals))

    @cached_property
    def _shown(self) -> Observation:
        return self._observations_of(self._table)

    @cached_property
    def _views(self) -> list[tuple[Floats, Observation]]:
        return list(zip(self._table, self._shown, strict=True))

    @cached_property
    def _least_winning(self) -> Floats:
        return self._least_winning_bids_of(self._table)

    def _least_winning_bids_of(self, table: Floats) -> Floats:
        may_win = table[:, ALLOCATION] > 0
        return np.where(may_win.any(axis=1), self._problem.bids[may_win.argmax(axis=1)], np.inf)

    def least_winning_bids(self, table: Floats, rows: Ints) -> Floats:
        """For some rows of a table from `curves`, the least bid with any chance to win, or else infinity."""
        return self._least_winning.take(rows) if self.cached else self._least_winning_bids_of(table[rows])

    def _observations_of(self, table: Floats) -> Observation:
        return observation.with_curves(table, self._problem.max_bid, self._problem.signal_size)

    def curves(self, kinds: Ints) -> tuple[Ints, Floats]:
        """Each auction's row in a read-only table of shape (rows, 3, bids), and that table."""
        rows = kinds if self._row_of_kind is None else self._row_of_kind.take(kinds)
        if self.cached:
            return rows, self._table
        table = self.mechanism.table(self._problem.bids, self._rivals[rows])
        return np.arange(len(kinds)), read_only(table)

    def observations(self, table: Floats) -> Observation:
        """An observation for each row of a table, with only allocation and price filled in. Do not write to them."""
        return self._shown if self.cached else self._observations_of(table)

    def row_views(self, table: Floats) -> list[tuple[Floats, Observation]]:
        """Each row of a table beside its observation. Slicing them once spares the single env doing so each step."""
        if self.cached:
            return self._views
        return list(zip(table, self._observations_of(table), strict=True))


def shared_auctioneer(
    rules: str, mechanism: Mechanism, problem: Problem, rivals: Floats, known: dict[Any, Auctioneer]
) -> Auctioneer:
    """Markets that differ only in their chances and values share a table of curves, and the vector env one call."""
    key = (rules, problem.bids.tobytes(), problem.max_bid, problem.signal_size, rivals.tobytes())
    if key not in known:
        if len(known) >= _KEPT_AUCTIONEERS:
            del known[next(iter(known))]
        known[key] = Auctioneer(mechanism, problem, rivals)
    return known[key]


@dataclass(frozen=True, eq=False)
class Campaign:
    """Everything that an episode is played and scored by."""

    problem: Problem  # what the bidder may know
    market: Market
    auctioneer: Auctioneer
    solve: Callable[["Campaign"], Oracle]  # not called until `oracle` or `ledger` is first needed
    drawn: Mapping[str, Any] | None = None  # what was drawn for this episode, by each argument's path
    period_ends: Ints | None = None  # for a log with periods of its own, the first round after each

    @cached_property
    def oracle(self) -> Oracle:
        """The best policy for this campaign, and its value V."""
        return self.solve(self)

    @cached_property
    def ledger(self) -> Ledger:
        """What scores an episode's totals against V, the budget and the RoS target."""
        problem = self.problem
        return auction_ledger(self.oracle.value, problem.budget_rate, problem.ros_target, problem.max_value)

    def optimum_or_bound_below(self, wanted: float) -> float:
        """V or, where it is quicker to show that V is below the positive `wanted`, an upper bound that shows it."""
        law, problem = self.market.law, self.problem
        if len(law.chance) <= _MOST_KINDS_SOLVED_AT_ONCE:
            return self.oracle.value
        # Under our own rules a win costs at least the lowest rival's bid, if there is a rival for each slot.
        has_least_price = is_built_in(problem.auction) and law.rivals.shape[1] >= self.auctioneer.mechanism.slots
        least_prices = law.rivals[:, -1] if has_least_price else 0.0
        # If `wanted` can be earned at all, it can be earned for this much.
        spend = problem.budget_rate
        if problem.ros_target * spend > wanted:
            spend = wanted / problem.ros_target
        # Any price on spend gives a bound, by weak duality. Those bounds fall, and then rise.
        least_bound = math.inf
        for dual in np.linspace(0, wanted / spend, _DUALS_TRIED, endpoint=False):
            surplus = law.chance @ np.maximum(law.mean_value - dual * least_prices, 0)
            bound = float(dual * spend + surplus) * _BOUND_MARGIN
            if bound >= least_bound:
                break
            least_bound = bound
        return least_bound if least_bound < wanted else self.oracle.value


def frontier_of(cost: Floats, value: Floats) -> Frontier:
    """A `Frontier`, built by compiled code if numba is loaded, or it is large enough to be worth loading that for."""
    is_small = cost.size <= _MOST_UNCOMPILED_CELLS and "ucbros_gym.compiled" not in sys.modules
    if is_small or len(cost) == 1:
        return Frontier(cost, value)
    from ucbros_gym.compiled import write_hulls

    return Frontier(cost, value, write_hulls)


def solve_exactly(campaign: Campaign, phase_ends: Ints | None = None) -> Oracle:
    """A campaign's oracle, from exact expectations over every kind of auction in its market.

    Given `phase_ends`, the first round after each phase, V is that of the best time-varying plan.
    """
    market = campaign.market
    problem = campaign.problem
    mechanism = campaign.auctioneer.mechanism
    expectations = Expectations(market.law, market.contexts, mechanism, problem.bids, phase_ends, frontier_of)
    return expectations.oracle(problem)


class Auctions(NamedTuple):
    """Consecutive auctions. Each array has one entry for each of them."""

    kinds: Ints  # their rows in the market's law
    values: Floats  # what each impression is worth if it is won, in the user's units
    # Uniform draws from [0, 1), which settle fractional chances to win; or zeros, if there are no such chances.
    luck: Floats


class Rounds(NamedTuple):
    """Consecutive auctions as they were played, in the user's units. Each array has an entry for each."""

    kinds: Ints  # their rows in the market's law
    actions: Ints  # the index of the bid really placed
    won: Bools
    spend: Floats
    value: Floats  # what was won, whenever that arrives

    @classmethod
    def unplayed(cls, kinds: Ints) -> "Rounds":
        """Room for the results of these auctions."""
        count = len(kinds)
        return cls(kinds, np.empty(count, np.int64), np.empty(count, np.bool_), np.empty(count), np.empty(count))


class Totals(NamedTuple):
    """What some consecutive auctions add up to, in the user's units."""

    rounds: int = 0
    bids: float = 0.0  # the sum of the bids placed
    wins: int = 0
    spend: float = 0.0
    value: float = 0.0  # what arrived during them

    def plus(self, more: "Totals") -> "Totals":
        return Totals(*map(operator.add, self, more))


class AuctionStream:
    """An episode's auctions, in order. Its memory does not grow with the horizon.

    Read it with `next_block` or with `next_chunk`, not both, and stop at the horizon.
    """

    def __init__(self, campaign: Campaign, streams: Streams) -> None:
        self._campaign = campaign
        self._streams = streams
        self._drawn = 0
        # The rest of a block that was too long for one chunk.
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
        """The next auctions: at most `blocks` blocks, and at most one if the auctioneer computes curves on demand."""
        if self._campaign.auctioneer.cached:
            return self._whole_blocks(blocks)
        return self._part_of_a_block()

    def _whole_blocks(self, most_blocks: int) -> Auctions:
        rounds_left = self._campaign.problem.horizon - self._drawn
        blocks_left = math.ceil(rounds_left / BLOCK_ROUNDS)
        blocks = [self.next_block() for _ in range(min(most_blocks, blocks_left))]
        return Auctions(*map(np.concatenate, zip(*blocks, strict=True)))

    def _part_of_a_block(self) -> Auctions:
        kinds, values, luck = self.next_block() if self._unread is None else self._unread
        cut = self._campaign.auctioneer.chunk
        if len(kinds) > cut:
            self._unread = Auctions(kinds[cut:], values[cut:], luck[cut:])
        else:
            self._unread = None
        return Auctions(kinds[:cut], values[:cut], luck[:cut])
