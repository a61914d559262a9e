"""A real log as a market."""

import copy
import itertools
import warnings
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ucbros_gym.auction.bids import bid_grid
from ucbros_gym.auction.mechanisms import TIE_SHARES
from ucbros_gym.auction.problem import Problem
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
    auction_name,
    horizon_of,
    mechanism_of,
    problem_of,
    snap,
)
from ucbros_gym.logs import Log, read_log
from ucbros_gym.logs.filling import Observed
from ucbros_gym.logs.log import FIRST_PRICE, LogWithLosses, ScoredLog
from ucbros_gym.logs.reader import LogWarning
from ucbros_gym.markets.base import Law
from ucbros_gym.markets.logged import LoggedPlay, LogMarket, OwnScoring, bound_of
from ucbros_gym.scoring.oracle import Expectations, Oracle

# The env's arguments that are passed on to `read_log`, with their defaults.
READER_ARGUMENTS: Arguments = {
    "log": None,
    "price": None,
    "value": None,
    "signal": None,
    "won": None,
    "bid": None,
    "min_bid": None,
    "price_unit": None,
    "where": None,
    "time": None,
    "day_first": None,
    "timezone": None,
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
_FOLDS = 5


def default_bids(prices: Floats, max_bid: float | None) -> Floats:
    """The bids for a log: 0 and every price that occurs, or where there are many, their percentiles.

    Prices above `max_bid` are left out.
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


def _max_value(values: Floats, given: object) -> float:
    """The user's bound on value, which must cover every row; or by default the log's own."""
    if given is None:
        return bound_of(values)
    max_value = checks.positive("max_value", given)
    return checks.number("max_value", max_value, low=values.max())


def _log_of(arguments: Arguments) -> Log:
    """The log that the env's arguments name. A file is taken to be first price if it is played so."""
    reader_arguments = {name: arguments[name] for name in READER_ARGUMENTS}
    if auction_name(arguments["auction"]) == FIRST_PRICE and not isinstance(arguments["log"], Log):
        reader_arguments["auction"] = FIRST_PRICE
    log = read_log(**reader_arguments)
    tie_share = TIE_SHARES[checks.choice("tie rule", arguments["ties"], TIE_SHARES)]
    return log.with_tie_share(tie_share) if isinstance(log, LogWithLosses) else log


def logged_play_of(observed: Observed | None, reach: Floats | None, floor: Floats | None) -> LoggedPlay | None:
    """What the bidder that kept a log did, if the log shows its losses."""
    return None if observed is None or reach is None else LoggedPlay(observed.won, reach, floor, observed.paid)


class Replay(Scenario):
    """The auctions of a log. The optimal value V is that of the whole log, in whichever order it is played.

    Its arguments are those in `COMMON`, those of `read_log`, and those below. By default the bids, `max_value`,
    `auction` and `feedback` come from the log. `docs/log-formats.md` is its manual.

    - `value_scale`: the money that one unit of the value column is worth; default 1.
    - `order`: "sample" (default) draws rows independently, and "logged" plays them in order.
    - `signal_bins`: how many quantile bins of the signal the oracle may tell apart; default 10.
    - `advance`: in logged order, whether each reset moves on to the next `horizon` rows; default false.
    - `rows`: [first, end], to play only those rows in logged order; by default, all.
    - `daily_budget`: makes each day an episode with this budget. It needs `time`, and logged order.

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
        "daily_budget": None,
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

        self.log = _log_of(arguments)
        for name in {"auction", "feedback"} - {*preset, *given}:
            arguments[name] = getattr(self.log, name)
        prices = self.log.prices[np.isfinite(self.log.prices)]
        self._check_days()
        if self._in_order and self.log.disorder:
            warnings.warn(self.log.disorder, LogWarning, stacklevel=2)
        playable = len(self.playable_rows())  # refuses bad `rows` now, and not at the first reset
        has_one_default_episode = not (advances or self.days() or "horizon" in {*preset, *given})
        if self._in_order and has_one_default_episode and playable > horizon_of(arguments):
            warnings.warn(
                f"An episode plays only the first {horizon_of(arguments):,} of these {playable:,} rows, with the whole "
                f"budget. To play them all, pass horizon={playable}.",
                LogWarning,
                stacklevel=2,
            )
        values = self.log.values * value_scale
        if not values.any():
            warnings.warn("No row of this log has any value, so V = 0 and no bidder can gain.", stacklevel=2)

        wanted_bids: Any = arguments["bids"]
        if wanted_bids is None:
            wanted_bids = default_bids(prices, given_max_bid)
        bids, max_bid = bid_grid(wanted_bids, given_max_bid, default_max=bound_of(prices))
        max_value = _max_value(values, arguments["max_value"])
        self._bounds = (bids, max_bid, max_value)

        self._market = LogMarket(self._rival_bids(self.log.prices), values, self.log.signals, signal_bins)
        self._market.logged_play = logged_play_of(self.log.observed, self.log.reach, self.log.floor)
        if isinstance(self.log, ScoredLog):
            self._market.own_scoring = OwnScoring(self.log.amounts(), self.log.scores)
        mechanism = mechanism_of(arguments, bids)
        problem = problem_of(arguments, mechanism, bids, max_bid, max_value, self._market)
        self._auctioneer = Auctioneer(mechanism, problem, self._market.law.rivals)
        # The campaign of every episode, unless the log is played in order.
        self._sampled = Campaign(problem, self._market, self._auctioneer, self._solve)

    def facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"value_scale": float(self.arguments["value_scale"])}
        if self.log.signals is not None:
            facts["signal_bins"] = self.arguments["signal_bins"]
            facts["known_value"] = self.log.known_value
        if isinstance(self.log, ScoredLog):
            facts |= self.log.facts()
        return facts

    def about_log(self) -> dict[str, Any]:
        log = self.log
        partial_days = log.partial_days if self.days() else None
        return {
            "in_order": self._in_order,
            "has_losses": log.observed is not None,
            "outcomes": int(np.count_nonzero(log.values if log.observed is None else log.observed.values)),
            "notices": [*log.notices, *filter(None, [log.summary, self._in_order and log.disorder, partial_days])],
            "cross_fitted_value": self.cross_fitted_value(),
        }

    def _check_days(self) -> None:
        arguments = self.arguments
        if arguments["daily_budget"] is None:
            return
        checks.positive("daily_budget", arguments["daily_budget"])
        if self.log.day_starts is None:
            raise UsageError("A daily budget needs each row's date; name a column that has it with `time` (--time).")
        if not self._in_order or any(arguments[name] is not None for name in ("budget", "budget_rate", "rows")):
            raise UsageError("A daily budget needs order='logged', and no other budget or `rows`.")
        if self.log.partial_days:
            warnings.warn(self.log.partial_days, LogWarning, stacklevel=2)

    def _rival_bids(self, prices: Floats) -> Floats:
        """The prices as the mechanism needs them. An unwinnable row gets one that is above every bid."""
        bids, max_bid, _ = self._bounds
        return snap(np.nan_to_num(prices, posinf=2 * max_bid), bids)

    def days(self) -> list[range]:
        """The rows of each day, if each is an episode. Otherwise there are none."""
        if self.arguments.get("daily_budget") is None or self.log.day_starts is None:
            return []
        edges = [*self.log.day_starts.tolist(), len(self.log.prices)]
        return [range(start, end) for start, end in itertools.pairwise(edges)]

    def cross_fitted_value(self) -> float:
        """What the oracle's policy earns a round on rows that it was not fitted to. Unlike V, it memorises nothing."""
        law = self._market.law
        problem = self._sampled.problem
        days = self.days()
        if days:
            problem = self._problem_of_rows(range(len(law.chance)), self.arguments["daily_budget"] * len(days))
        if len(law.chance) < _FOLDS:
            return 0.0
        folds = np.random.default_rng(0).permutation(len(law.chance)) % _FOLDS
        values = []
        for fold in range(_FOLDS):
            policy = self._expectations(self._market.law_of(np.flatnonzero(folds != fold))).oracle(problem)
            held_out = self._market.law_of(np.flatnonzero(folds == fold))
            value_by_group = (
                policy.context_weights * self._expectations(held_out).oracle(problem).group_bid_value
            ).sum(1)
            values.append(value_by_group[0] if held_out.group is None else value_by_group[held_out.group].mean())
        return float(np.mean(values))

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
        days = self.days()
        if days:
            return self._campaign_of(self._day(days, streams, options), self.arguments["daily_budget"])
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

    def _day(self, days: list[range], streams: Streams, options: Arguments) -> range:
        if "start" in options:
            raise UsageError("With a daily budget an episode is a whole day; pick it with the reset option 'episode'.")
        if self.arguments["advance"]:
            return days[streams.position % len(days)]
        return days[
            checks.integer(f"With {len(days)} days, episode", options.get("episode", 0), low=0, high=len(days) - 1)
        ]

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
        end = min(first_row + horizon_of(self.arguments), self.playable_rows().stop)
        return self._campaign_of(range(first_row, end), self.arguments["budget"])

    def _problem_of_rows(self, rows: range, budget: float | None) -> Problem:
        arguments = {**self.arguments, "horizon": len(rows), "budget": budget}
        bids, max_bid, max_value = self._bounds
        return problem_of(arguments, self._auctioneer.mechanism, bids, max_bid, max_value, self._market)

    def _period_ends(self, rows: range) -> Ints | None:
        """If the log has periods, the first round after each, in an episode that plays these rows."""
        if not isinstance(self.log, ScoredLog):
            return None
        ends = self.log.period_ends - rows.start
        return np.append(ends[(ends > 0) & (ends < len(rows))], len(rows))

    def _campaign_of(self, rows: range, budget: float | None) -> Campaign:
        # A shallow copy has a first row of its own, and shares the log's arrays.
        market = copy.copy(self._market)
        market.first_row = rows.start
        problem = self._problem_of_rows(rows, budget)
        return Campaign(problem, market, self._auctioneer, self._solve, period_ends=self._period_ends(rows))
