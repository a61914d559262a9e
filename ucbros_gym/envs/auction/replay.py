"""A real log as a market."""

import copy
import warnings
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ucbros_gym.auction.bids import bid_grid
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Auctioneer, Campaign
from ucbros_gym.envs.auction.scenario import (
    COMMON,
    Arguments,
    Scenario,
    horizon_of,
    mechanism_of,
    problem_of,
    snap,
)
from ucbros_gym.logs import Log, read_log
from ucbros_gym.markets.base import Contexts, Law, Market
from ucbros_gym.scoring.oracle import Expectations, Oracle

# The env's arguments that are passed on to `read_log`, with their defaults.
READER_ARGUMENTS: Arguments = {
    "log": None,
    "price": None,
    "value": None,
    "signal": None,
    "decimal": None,
    "encoding": None,
    "sheet": None,
    "skip_bad_rows": False,
    "empty_as_zero": False,
    "detect_totals": True,
}
# Enough for a bid at every whole price from 0 to 300, which is the range of iPinYou's logs.
_MAX_EXACT_BIDS = 301
# With more prices than that, the bids cut them into this many equal shares.
_QUANTILE_BIDS = 100
# The oracle has a policy for each bin, so very fine bins only overfit the log.
_MAX_SIGNAL_BINS = 1000


def default_bids(prices: Floats, max_bid: float | None) -> Floats:
    """The bids for a log: 0 and every price that occurs, or where there are many, their percentiles.

    Args:
        prices: the price in each row of the log.
        max_bid: the top bid, above which prices are left out; or None for the highest price.
    """
    if max_bid is not None:
        prices = np.append(prices[prices <= max_bid], max_bid)
    bids = np.union1d(prices, 0.0)
    if len(bids) > _MAX_EXACT_BIDS:
        shares = np.linspace(0, 1, _QUANTILE_BIDS + 1)
        percentiles = np.quantile(prices, shares, method="higher")
        bids = np.union1d(percentiles, 0.0)
    if len(bids) > 1:
        return bids
    return np.array([0.0, 1.0])  # every price is 0, but an env needs two bids


def _bound_of(column: Floats) -> float:
    """A column's largest entry, or 1 if they are all 0, since a bound is something to divide by."""
    return float(column.max()) or 1.0


def _quantile_contexts(scaled_signals: Floats, bins: int) -> Contexts:
    """Contexts that hold about equal shares of the rows. Repeated signals may make them fewer than `bins`."""
    shares = np.arange(1, bins) / bins
    quantiles = np.quantile(scaled_signals, shares, method="lower")
    bin_tops = np.unique(quantiles).astype(np.float64)
    # A signal on an edge falls in the bin above it. So each edge is put just past the top signal of its own bin.
    edges = np.nextafter(bin_tops, np.inf)
    return Contexts(weights=np.ones(1), edges=edges)


def _law_of_rows(rivals: Floats, values: Floats, groups: Ints | None) -> Law:
    """The law under which each of these rows is equally likely."""
    chance = np.full(len(values), 1 / len(values))
    return Law(rivals=rivals, chance=chance, mean_value=values, group=groups)


class LogMarket(Market):
    """A market in which each row of a log is a kind of auction.

    Args:
        prices: each row's highest competing bid.
        values: each row's value.
        signals: the number that each row shows the bidder before it bids, or None.
        signal_bins: how many quantile bins of the signal the oracle may tell apart.

    Attributes:
        first_row: the row from which the log is played in order. With None, rows are drawn independently.
    """

    first_row: int | None = None

    def __init__(self, prices: Floats, values: Floats, signals: Floats | None, signal_bins: int) -> None:
        groups = None
        if signals is not None:
            self.signals = signals[:, np.newaxis]
            self.signal_scale = _bound_of(signals)
            every_row = np.arange(len(prices))
            scaled_signals = self.scaled_signals(every_row)
            self.contexts = _quantile_contexts(scaled_signals, signal_bins)
            groups = self.contexts.of(scaled_signals)
        self.law = _law_of_rows(prices[:, np.newaxis], values, groups)

    @property
    def groups_tell_all(self) -> bool:
        """False if a bidder can know more of a row than its group: from its exact signal, or its place in the log."""
        return self.signals is None and self.first_row is None

    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        if self.first_row is None:
            row_count = len(self.law.chance)
            rows = streams.prices.integers(row_count, size=count)
        else:
            rows = self.first_row + start + np.arange(count)
        return rows, self.law.mean_value[rows]

    def law_of(self, rows: slice) -> Law:
        """The law of a part of the log, with each of its rows equally likely.

        Args:
            rows: that part.
        """
        law = self.law
        groups = None if law.group is None else law.group[rows]
        return _law_of_rows(law.rivals[rows], law.mean_value[rows], groups)


def _max_value(values: Floats, given: object) -> float:
    """The user's bound on value, which must cover every row; or by default the log's own."""
    if given is None:
        return _bound_of(values)
    max_value = checks.positive("max_value", given)
    return checks.number("max_value", max_value, low=values.max())


class Replay(Scenario):
    """The auctions of a log. The optimal value V is that of the whole log, in whichever order it is played.

    Its arguments are those in `COMMON`, those of `read_log`, and those below. By default the bids and `max_value`
    come from the log. `docs/logs.md` is its manual.

    - `value_scale`: the money that one unit of the value column is worth; default 1.
    - `order`: "sample" (default) draws rows independently, and "logged" plays them in order.
    - `signal_bins`: how many quantile bins of the signal the oracle may tell apart; default 10.
    - `advance`: in logged order, whether each reset moves on to the next `horizon` rows; default false.
    - `rows`: [first, end], to play only those rows in logged order; by default, all.

    Args:
        preset: the arguments of the env's id.
        given: the user's arguments, which override those.

    Attributes:
        log: the log as it was read, before `value_scale` is applied.
    """

    DEFAULTS: ClassVar[Arguments] = {
        **COMMON,
        **READER_ARGUMENTS,
        "bids": None,
        "value_scale": 1.0,
        "order": "sample",
        "signal_bins": 10,
        "advance": False,
        "rows": None,
    }
    RESET_OPTIONS = ("episode", "start")

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        super().__init__(preset, given)
        arguments = self.arguments
        # These are checked before the log is read, which can be slow.
        order = checks.choice("order", arguments["order"], ["sample", "logged"])
        self._in_order = order == "logged"
        advances = checks.flag("advance", arguments["advance"])
        if (advances or arguments["rows"] is not None) and not self._in_order:
            raise UsageError("`advance` and `rows` say where in the log to play, so they need order='logged'.")
        signal_bins = checks.integer("signal_bins", arguments["signal_bins"], low=1, high=_MAX_SIGNAL_BINS)
        value_scale = checks.positive("value_scale", arguments["value_scale"])
        given_max_bid = None if arguments["max_bid"] is None else checks.positive("max_bid", arguments["max_bid"])

        reader_arguments = {name: arguments[name] for name in READER_ARGUMENTS}
        self.log: Log = read_log(**reader_arguments)
        prices = self.log.prices
        self.playable_rows()  # refuses bad `rows` now, and not at the first reset
        values = self.log.values * value_scale
        if not values.any():
            warnings.warn("No row of this log has any value, so V = 0 and no bidder can gain.", stacklevel=2)

        wanted_bids: Any = arguments["bids"]
        if wanted_bids is None:
            wanted_bids = default_bids(prices, given_max_bid)
        bids, max_bid = bid_grid(wanted_bids, given_max_bid, default_max=_bound_of(prices))
        max_value = _max_value(values, arguments["max_value"])
        self._bounds = (bids, max_bid, max_value)

        self._market = LogMarket(snap(prices, bids), values, self.log.signals, signal_bins)
        mechanism = mechanism_of(arguments, bids)
        problem = problem_of(arguments, mechanism, bids, max_bid, max_value, self._market)
        self._auctioneer = Auctioneer(mechanism, problem, self._market.law.rivals)
        # The campaign of every episode, unless the log is played in order.
        self._sampled = Campaign(problem, self._market, self._auctioneer, self._solve)

    def _expectations(self, law: Law) -> Expectations:
        bids, _, _ = self._bounds
        return Expectations(law, self._market.contexts, self._auctioneer.mechanism, bids)

    @cached_property
    def _whole_log(self) -> Expectations:
        return self._expectations(self._market.law)

    def _solve(self, campaign: Campaign) -> Oracle:
        """The oracle of the whole log. In logged order, it also holds the optimum of the very rows that are played."""
        market = campaign.market
        problem = campaign.problem
        hindsight_value = None
        if isinstance(market, LogMarket) and market.first_row is not None:
            played_rows = slice(market.first_row, market.first_row + problem.horizon)
            played = self._expectations(market.law_of(played_rows))
            hindsight_value = played.oracle(problem).value
        return self._whole_log.oracle(problem, hindsight_value)

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        """The campaign of an episode. In logged order it ends at the horizon or with the log, whichever comes first.

        Args:
            streams: with `advance`, their `position` picks the rows.
            options: for logged order. "start" is the row to begin at, counted from 0. Without it, "episode"
                (default 0) begins at that many horizons into the log, unless the env advances by itself.
        """
        if self._in_order:
            return self._campaign_from(self._first_row(streams, options))
        if "start" in options:
            raise UsageError("The reset option 'start' picks a row to begin at, so it needs order='logged'.")
        return self._sampled

    def playable_rows(self) -> range:
        """The rows that an episode in logged order may play."""
        row_count = len(self.log.prices)
        given = self.arguments.get("rows")
        if given is None:
            return range(row_count)
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise UsageError(f"rows must be [first, end], such as [0, 5000], not {checks.brief(given)}.")
        first = checks.integer("The first of rows", given[0], low=0, high=row_count - 1)
        end = checks.integer("The end of rows", given[1], low=first + 1, high=row_count)
        return range(first, end)

    def whole_episodes(self) -> int:
        """How many episodes of the full horizon the playable rows hold, in logged order."""
        return len(self.playable_rows()) // horizon_of(self.arguments)

    def _first_row(self, streams: Streams, options: Arguments) -> int:
        rows = self.playable_rows()
        horizon = horizon_of(self.arguments)
        if "start" in options:
            return checks.integer("start", options["start"], low=rows.start, high=rows.stop - 1)
        if self.arguments.get("advance"):
            # Rows left over at the end are skipped, so that all episodes have one length.
            episode = streams.position % max(self.whole_episodes(), 1)
        else:
            episode = checks.integer("episode", options.get("episode", 0), low=0, high=MAX_HORIZON)
        if episode * horizon >= len(rows):
            raise UsageError(
                f"{episode + 1:,} episodes of {horizon:,} rounds need more than the log's {len(rows):,} rows; "
                "lower the horizon, or play fewer episodes."
            )
        return rows.start + episode * horizon

    def _campaign_from(self, first_row: int) -> Campaign:
        # A shallow copy has a first row of its own, and shares the log's arrays.
        market = copy.copy(self._market)
        market.first_row = first_row
        rows_left = self.playable_rows().stop - first_row
        horizon = min(horizon_of(self.arguments), rows_left)
        arguments = {**self.arguments, "horizon": horizon}
        bids, max_bid, max_value = self._bounds
        problem = problem_of(arguments, self._auctioneer.mechanism, bids, max_bid, max_value, market)
        return Campaign(problem, market, self._auctioneer, self._solve)
