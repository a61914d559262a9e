"""A real log as a market."""

import copy
import warnings
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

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
    bid_grid,
    horizon_of,
    mechanism_of,
    problem_of,
    snap,
)
from ucbros_gym.logs import Log, read_log
from ucbros_gym.markets.base import Contexts, Law, Market
from ucbros_gym.scoring.oracle import Expectations, Oracle

READER_ARGUMENTS: Arguments = {
    **dict.fromkeys(["log", "price", "value", "signal", "decimal", "encoding", "sheet"]),
    "skip_bad_rows": False,
    "empty_as_zero": False,
    "detect_totals": True,
}
_MAX_EXACT_BIDS = 301
_QUANTILE_BIDS = 100


def default_bids(prices: Floats, max_bid: float | None) -> Floats:
    """0 and every price that occurs, or where there are many, their percentiles."""
    if max_bid is not None:
        prices = np.append(prices[prices <= max_bid], max_bid)
    bids = np.union1d(prices, 0.0)
    if len(bids) > _MAX_EXACT_BIDS:
        bids = np.union1d(np.quantile(prices, np.linspace(0, 1, _QUANTILE_BIDS + 1), method="higher"), 0.0)
    return bids if len(bids) > 1 else np.array([0.0, 1.0])


class LogMarket(Market):
    """Each row is a kind of auction. Rows are drawn independently, or in order from `first_row`."""

    first_row: int | None = None

    def __init__(self, prices: Floats, values: Floats, signals: Floats | None, signal_bins: int) -> None:
        groups = None
        if signals is not None:
            self.signals, self.signal_scale = signals[:, None], float(signals.max()) or 1.0
            scaled = self.scaled_signals(np.arange(len(prices)))
            tops = np.quantile(scaled, np.arange(1, signal_bins) / signal_bins, method="lower")
            self.contexts = Contexts(np.ones(1), np.nextafter(np.unique(tops).astype(np.float64), 2))
            groups = self.contexts.of(scaled)
        self.law = Law(prices[:, None], np.full(len(prices), 1 / len(prices)), values, groups)

    @property
    def groups_tell_all(self) -> bool:
        return self.signals is None and self.first_row is None

    def draw(self, streams: Streams, start: int, count: int) -> tuple[Ints, Floats]:
        if self.first_row is None:
            rows = streams.prices.integers(len(self.law.chance), size=count)
        else:
            rows = self.first_row + start + np.arange(count)
        return rows, self.law.mean_value[rows]

    def law_of(self, rows: slice) -> Law:
        rivals, _, values, groups = self.law
        count = len(values[rows])
        return Law(rivals[rows], np.full(count, 1 / count), values[rows], None if groups is None else groups[rows])


class Replay(Scenario):
    """The auctions of a log. V is that of the whole log, in either order."""

    DEFAULTS: ClassVar[Arguments] = {
        **COMMON,
        **READER_ARGUMENTS,
        "bids": None,
        "value_scale": 1.0,
        "order": "sample",
        "signal_bins": 10,
    }

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        super().__init__(preset, given)
        arguments = self.arguments
        self._in_order = checks.choice("order", arguments["order"], ["sample", "logged"]) == "logged"
        signal_bins = checks.integer("signal_bins", arguments["signal_bins"], 1, 1000)
        value_scale = checks.positive("value_scale", arguments["value_scale"])
        max_bid = None if arguments["max_bid"] is None else checks.positive("max_bid", arguments["max_bid"])
        self.log: Log = read_log(**{name: arguments[name] for name in READER_ARGUMENTS})
        prices, values = self.log.prices, self.log.values * value_scale
        if not values.any():
            warnings.warn("No row of this log has any value, so V = 0 and no bidder can gain.", stacklevel=2)
        bids: Any = default_bids(prices, max_bid) if arguments["bids"] is None else arguments["bids"]
        bids, max_bid = bid_grid(bids, max_bid, float(prices.max()) or 1.0)
        max_value = float(values.max()) or 1.0
        if arguments["max_value"] is not None:
            max_value = checks.number("max_value", checks.positive("max_value", arguments["max_value"]), values.max())
        self._bounds = bids, max_bid, max_value
        self._market = LogMarket(snap(prices, bids), values, self.log.signals, signal_bins)
        mechanism = mechanism_of(arguments, bids)
        problem = problem_of(arguments, mechanism, *self._bounds, self._market)
        self._auctioneer = Auctioneer(mechanism, problem, self._market.law.rivals)
        self._sampled = Campaign(problem, self._market, self._auctioneer, self._solve)

    def _expectations(self, law: Law) -> Expectations:
        return Expectations(law, self._market.contexts, self._auctioneer.mechanism, self._bounds[0])

    @cached_property
    def _whole_log(self) -> Expectations:
        return self._expectations(self._market.law)

    def _solve(self, campaign: Campaign) -> Oracle:
        market, problem, hindsight = campaign.market, campaign.problem, None
        if isinstance(market, LogMarket) and market.first_row is not None:
            played = market.law_of(slice(market.first_row, market.first_row + problem.horizon))
            hindsight = self._expectations(played).oracle(problem).value
        return self._whole_log.oracle(problem, hindsight)

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        if not self._in_order:
            if "start" in options:
                raise UsageError("The reset option 'start' picks a row to begin at, so it needs order='logged'.")
            return self._sampled
        rows, horizon = len(self.log.prices), horizon_of(self.arguments)
        episode = checks.integer("episode", options.get("episode", 0), 0, MAX_HORIZON)
        if episode * horizon >= rows:
            raise UsageError(
                f"{episode + 1:,} episodes of {horizon:,} rounds need more than the log's {rows:,} rows; "
                "lower the horizon, or play fewer episodes."
            )
        market = copy.copy(self._market)
        market.first_row = checks.integer("start", options.get("start", episode * horizon), 0, rows - 1)
        arguments = {**self.arguments, "horizon": min(horizon, rows - market.first_row)}
        return Campaign(
            problem_of(arguments, self._auctioneer.mechanism, *self._bounds, market),
            market,
            self._auctioneer,
            self._solve,
        )
