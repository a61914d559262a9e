"""Whether a log's auctions can show what other bids would have won."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.logs.columns import RawTable
from ucbros_gym.logs.filling.blind import bid_effects
from ucbros_gym.logs.filling.observed import Observed, group_means
from ucbros_gym.logs.numbers import distinct_cells
from ucbros_gym.logs.payments import (
    FEE_ROUNDING,
    LARGEST_FEE,
    ROUNDING,
    STRAY_SHARE,
    are_varied,
    follow,
    sampled_shares,
)

# Bids that are this many times the prices are in another unit.
_OTHER_UNIT_FROM = 200
# A few wins may seem to be of the other kind of auction, as ties do at second price. More than this share really are.
_MOST_MIXED_SHARE = 0.25
# With less jitter, a log shows too narrow a part of the prices. The advised one is what `check_replay.py` tests.
_LEAST_JITTER = 0.06
_ADVISED_JITTER = "multiply each bid by a random factor, exp(0.3 * a standard normal draw), which varies it by 30%"
# Where a column explains more than this share of the jitter, that is no chance variation.
_MOST_EXPLAINED = 0.05
_FEWEST_ROWS_TO_EXPLAIN = 1500


def _share_explained(amounts: Floats, cells: Ints) -> float:
    """The share of the amounts' variance that their rows' cells explain, beyond chance."""
    groups = np.unique(cells, return_inverse=True)[1]
    spare_rows = len(groups) - groups.max() - 1
    if spare_rows < _FEWEST_ROWS_TO_EXPLAIN:  # as where nearly every row has a cell of its own
        return 0.0
    return float(1 - np.sum((amounts - group_means(amounts, groups)) ** 2) / spare_rows / amounts.var())


def _explains_bids(cells: Ints, jitter: Floats, won: Bools) -> bool:
    """Whether the jitter follows a column. One that only records the outcome seems to, until that is allowed for."""
    beyond_outcome = jitter - group_means(jitter, won.astype(np.int64))
    return min(_share_explained(jitter, cells), _share_explained(beyond_outcome, 2 * cells + won)) > _MOST_EXPLAINED


def _why_blind_log_is_unfit(observed: Observed, table: RawTable, rows: Ints | slice) -> str | None:
    where = " on the won rows too" if observed.shows_prices_of(~observed.won) and not observed.won.all() else ""
    remedy = f"Export the least bid that would have won (--min-bid){where}, or"
    if not (observed.bids[~observed.won] > 0).any():
        return f"it is first price, and has no bid that lost. {remedy} the lost auctions with their bids."
    with_bids = np.flatnonzero(observed.bids > 0)
    effects = bid_effects(observed.take(with_bids))
    if effects.spread < _LEAST_JITTER:
        return (
            f"it is first price, and at any one signal and time its bids vary by only {effects.spread:.0%}, so it does "
            f"not show what others would win. {remedy} for the next log {_ADVISED_JITTER}."
        )
    for name, cells in _other_columns(table, rows):
        if _explains_bids(cells[with_bids], effects.jitter, observed.won[with_bids]):
            return (
                f"it is first price, and its bids follow {name!r}, as prices may. {remedy} replay one part at a time, "
                f"with --where '{name}=...'. If {name!r} was drawn at random, remove that column."
            )
    if effects.slope <= 0:
        return (
            "it is first price, and its higher bids won no more often, so they follow something that prices follow. "
            f"{remedy} replay one kind of traffic at a time, with --where."
        )
    return None


def _fault(observed: Observed, table: RawTable, rows: Ints | slice) -> str | None:
    spends = observed.spends()
    is_first_price = observed.is_first_price
    if not is_first_price and follow(spends, observed.bids, observed.won):
        return (
            "it is first price, since the won prices follow the bids, but is read as second price. "
            "Pass --auction first_price (auction='first_price')."
        )
    bids, shares = sampled_shares(spends, observed.bids, observed.won)
    if not is_first_price and are_varied(bids) and np.mean(abs(shares - 1) <= ROUNDING) > _MOST_MIXED_SHARE:
        return "many wins cost their whole bid, so it mixes first price with second. Replay each apart, with --where."
    least, most = (1 / LARGEST_FEE, LARGEST_FEE) if is_first_price else (1 / _OTHER_UNIT_FROM, 1 + ROUNDING)
    needs_bids = is_first_price or np.isnan(observed.prices).any()
    if len(shares) and needs_bids and not least < np.median(shares) <= most:
        return f"a won auction usually paid {np.median(shares):.3g} times its bid. Give bids and prices in one unit."
    signals = observed.signals
    if signals is not None and not observed.won.all() and not signals[~observed.won].any() and signals.any():
        return "its signal is 0 on every lost row, and so was not known before the bid. Leave the signal out."
    return _why_blind_log_is_unfit(observed, table, rows) if observed.is_blind else None


def why_unfit(observed: Observed, table: RawTable, rows: Ints | slice) -> str | None:
    """A sentence on why these rows of a table cannot show what other bids would have won, if so."""
    fault = _fault(observed, table, rows)
    return None if fault is None else f"This log cannot tell: {fault}"


def about_bids(observed: Observed, unfit: str | None) -> Iterator[str]:
    """Warnings about what the won and the lost rows can show."""
    if observed.is_grouped_by_outcome:
        yield "The wins stand apart from the losses, as no bidder met them. Pass an exact --time, or --order sample."
    unwinnable = np.count_nonzero(np.isnan(observed.prices) & np.isnan(observed.bids))
    if unwinnable:
        yield f"{unwinnable:,} lost rows have neither a price nor a bid (--bid), so they are played as unwinnable."
    if unfit is not None:
        yield unfit
        return
    _, shares = sampled_shares(observed.spends(), observed.bids, observed.won)
    if observed.is_first_price:
        if np.count_nonzero(abs(shares - 1) > FEE_ROUNDING) > _MOST_MIXED_SHARE * len(shares):
            yield "Many wins did not cost their bid. If those were second price, leave them out with --where."
        return
    paid_more = np.count_nonzero(observed.won & (observed.prices > observed.bids * (1 + ROUNDING)))
    if paid_more > STRAY_SHARE * np.count_nonzero(observed.won):
        yield f"{paid_more:,} won rows paid more than their bid. Check that both columns are in one unit."


def _other_columns(table: RawTable, rows: Ints | slice) -> Iterator[tuple[str, Ints]]:
    """The columns that were read but say nothing of the auction: each one's name, and a code for each row's cell."""
    header = table.header
    columns = dict(zip(header.label_indices, table.labels, strict=True))
    columns |= {header.indices[role]: table.columns[role] for role in ("site", "campaign") if role in table.columns}
    for index, column in columns.items():
        if index not in (header.indices.get("won"), header.indices.get("time")) and not pa.types.is_nested(column.type):
            yield header.names[index], distinct_cells(column)[1][rows].astype(np.int64)
