"""A market whose auctions are the rows of a log."""

import copy
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.core.seeding import Streams
from ucbros_gym.markets.base import Contexts, Law, Market


class LoggedPlay(NamedTuple):
    """What the bidder that kept a log did in each row."""

    won: Bools  # the other rows are filled in
    reach: Floats  # the bid above which the log shows nothing, for rows like this one
    floor: Floats | None = None  # the bid below which it shows nothing, if there is one
    paid: Floats | None = None  # what the row cost, unless a win cost its price

    def untried(self, rows: Ints | slice, bids: Floats, prices: Floats) -> tuple[Bools, Bools]:
        """For each row, whether its bid is beyond those that the log tried, and whether a win there is a guess."""
        too_low = np.False_ if self.floor is None else (bids > 0) & (bids < self.floor[rows])
        reach = self.reach[rows]
        return too_low | (bids > reach), too_low | (prices > reach)

    def compared(
        self, rows: Ints | slice, bids: Floats, prices: Floats, values: Floats, earned: Floats
    ) -> dict[str, Floats]:
        """For each of these rows: what was really won, and how much of a bidder's play is only guessed at.

        `values` has what each row is worth, and `earned` what the bidder got of that.
        """
        was_won = self.won[rows]
        is_untried, is_guessed = self.untried(rows, bids, prices)
        return {
            "logged_value": values * was_won,
            "logged_spend": prices * was_won if self.paid is None else self.paid[rows],
            "filled_value": earned * ~was_won,
            "untried_value": earned * is_guessed,
            "untried_bids": 1.0 * is_untried,
        }


class OwnScoring(NamedTuple):
    """The scores that a log brings with it."""

    amounts: Mapping[str, Floats]  # what a win in each row adds to each total
    scores: Callable[[Mapping[str, float]], dict[str, float]]  # from those totals, and the usual scores


def bound_of(column: Floats) -> float:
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

    The oracle may tell apart `signal_bins` quantile bins of the signal. The log is played in order from `first_row`;
    with None, rows are drawn independently. `logged_play` has what was really won, if the log shows that.
    """

    first_row: int | None = None
    logged_play: LoggedPlay | None = None
    own_scoring: OwnScoring | None = None
    source_rows: Ints | None = None  # in a market of some of a log's rows, each one's index in that log

    def __init__(self, prices: Floats, values: Floats, signals: Floats | None, signal_bins: int) -> None:
        groups = None
        if signals is not None:
            self.signals = signals[:, np.newaxis]
            self.signal_scale = bound_of(signals)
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

    def with_rows(self, rows: Ints, prices: Floats, values: Floats) -> "LogMarket":
        """A market of some of these rows, which may repeat, with new prices and values but the same contexts."""
        market = copy.copy(self)
        market.source_rows = rows
        market.signals = None if self.signals is None else self.signals[rows]
        market.law = self.law_of(rows)._replace(rivals=prices[:, np.newaxis], mean_value=values)
        return market

    def law_of(self, rows: slice | Ints) -> Law:
        """The law of a part of the log, with each of its rows equally likely."""
        law = self.law
        groups = None if law.group is None else law.group[rows]
        return _law_of_rows(law.rivals[rows], law.mean_value[rows], groups)
