"""What a log's columns show of its auctions: which were won, under which rules, and at what prices."""

import re
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import IF_PRESENT, RawTable, spread_rows
from ucbros_gym.logs.filling import Observed
from ucbros_gym.logs.filling.blind import bid_effects, group_means
from ucbros_gym.logs.log import FIRST_PRICE, RowOptions
from ucbros_gym.logs.numbers import distinct_cells

# Rounding and fees may put a few rows on the wrong side of their bid. A pattern needs more than this share.
STRAY_SHARE = 0.02
_ROUNDING = 1e-6
# A fixed share of the bid shows only among enough different bids, and is blurred by rounding to whole cents.
_FEWEST_BIDS_FOR_FEE = 10
_LEAST_BID_SPREAD = 0.1
_FEE_ROUNDING = 0.02
_FEE_STRAY_SHARE = 0.1
# No fee changes a bid by more than this factor, and none by less than this share.
_LARGEST_FEE = 2
_SMALLEST_FEE = 0.005
# Bids that are this many times the prices are in another unit.
_OTHER_UNIT_FROM = 200
# A filter or a deal may beat a few bids that met the minimum. With more than this share, it is no minimum to win.
_MOST_CONTRARY_SHARE = 0.1
# At second price a few varied bids tie with a rival's. With more than this share, some auctions are first price.
_MOST_TIED_SHARE = 0.25
# With less jitter, a log shows too narrow a part of the prices. The advised one is what `check_replay.py` tests.
_LEAST_JITTER = 0.06
_ADVISED_JITTER = "multiply each bid by a random factor, exp(0.3 * a standard normal draw), which varies it by 30%"
# Where a column explains more than this share of the jitter, that is no chance variation.
_MOST_EXPLAINED = 0.05
_FEWEST_ROWS_TO_EXPLAIN = 1500
_SURE_MINIMUM = re.compile("win|other", re.IGNORECASE)

Amounts = Mapping[str, Floats]
OtherColumns = Callable[[], Iterator[tuple[str, Ints]]]  # a function, since few logs need them


class _Sign(Enum):
    """What shows that a log is first price."""

    PAYMENTS = auto()  # its column of prices has what was paid, which is no rival's bid
    MINIMUM_ALONE = auto()  # it has bids and minimum bids, and nothing else that was paid


class Auctions(NamedTuple):
    """A log's auctions, and what its owner should know of how they were read."""

    observed: Observed
    roles: set[str]  # those of the columns that were of use
    paid_share: float  # at first price, the share of its bid that a win cost; bids and prices are multiplied by it
    unfit: str | None  # why they cannot show what other bids would have won, if so; it continues a sentence
    warnings: list[str]


def _sampled_shares(amounts: Floats, bases: Floats, rows: Bools) -> tuple[Floats, Floats]:
    """For a sample of the rows that have both: the base, and the amount as a share of it."""
    (usable,) = np.nonzero(rows & (bases > 0) & (amounts >= 0))
    sample = usable[spread_rows(len(usable))]
    return bases[sample], amounts[sample] / bases[sample]


def _vary(bids: Floats) -> bool:
    return bool(len(np.unique(bids)) >= _FEWEST_BIDS_FOR_FEE and bids.std() > _LEAST_BID_SPREAD * bids.mean())


def _follow(amounts: Floats, bases: Floats, rows: Bools, is_expected: bool = False) -> bool:
    """Whether in these rows the amounts equal the bases, or are one fixed share of them, as after a fee.

    Unless that `is_expected`, a fixed share counts only if the bases vary.
    """
    sampled_bases, shares = _sampled_shares(amounts, bases, rows)
    if len(shares) == 0:
        return False
    if np.mean(abs(shares - 1) > _ROUNDING) < STRAY_SHARE:
        return True
    usual_share = np.median(shares)
    is_fixed = np.mean(abs(shares - usual_share) < _FEE_ROUNDING * usual_share) > 1 - _FEE_STRAY_SHARE
    return bool(is_fixed and (is_expected or _vary(sampled_bases)))


def _column(amounts: Amounts, role: str) -> Floats:
    return amounts[role] if role in amounts else np.full(len(amounts["price"]), np.nan)


def has_own_prices(table: RawTable) -> bool:
    """Whether the log has a column of prices, so that its minimum bids do not stand in for one."""
    return table.header.indices["price"] != table.header.indices.get("min_bid")


def _may_be_a_floor(table: RawTable, options: RowOptions) -> bool:
    """Whether the minimum bids were only found by a name, such as "min bid", that floors have too."""
    return "min_bid" in options.guessed and not _SURE_MINIMUM.search(table.names.get("min_bid", "win"))


def wins_by_amounts(table: RawTable, amounts: Amounts, options: RowOptions) -> Bools | None:
    """Which auctions were won, in a log with no column that says so. None if its amounts do not show it either."""
    if _may_be_a_floor(table, options):
        amounts = {role: column for role, column in amounts.items() if role != "min_bid"}
    prices, bids, min_bids = (_column(amounts, role) for role in ("price", "bid", "min_bid"))
    if not has_own_prices(table) and "min_bid" not in amounts:
        raise UsageError(f"Name the price column with --price, or if {table.names['price']!r} is no floor, --min-bid.")
    if not has_own_prices(table):
        return ~(min_bids > bids) if "bid" in amounts else None
    has_paid = prices > 0
    if "bid" not in amounts:
        return has_paid if "min_bid" in amounts else None
    if _follow(prices, bids, has_paid, is_expected=options.auction == FIRST_PRICE):
        # Some exports repeat the bid as the price on every row.
        return has_paid & ~(min_bids > bids) if has_paid.all() else has_paid
    won = ~((prices > bids) | (np.isnan(prices) & (bids >= 0)))
    # A column that was only guessed at is of no use unless it shows losses.
    is_of_use = "bid" not in options.guessed or options.auction == FIRST_PRICE or (~won).mean() > STRAY_SHARE
    return won if is_of_use else None


def _why_no_minimum(min_bids: Floats, bids: Floats, won: Bools, may_be_floor: bool) -> str | None:
    """Why a column cannot be taken for the least bids that would have won, if so."""
    _, on_losses = _sampled_shares(min_bids, bids, ~won & (min_bids > 0))
    _, on_wins = _sampled_shares(min_bids, bids, won)
    if may_be_floor and len(on_losses) == 0:
        return "with no lost bid to check it by, it may be a floor"
    if np.count_nonzero(on_losses < 1 - _FEE_ROUNDING) > _MOST_CONTRARY_SHARE * len(on_losses):
        return "many bids above it lost, so it may be a floor or in another unit, or those bids were filtered out"
    if np.count_nonzero(on_wins > 1 + _FEE_ROUNDING) > _MOST_CONTRARY_SHARE * len(on_wins):
        return "many bids below it won, so it may be in another unit than the bids"
    return None


def _least_winning_bids(prices: Floats, bids: Floats, won: Bools) -> Floats:
    """The prices, with NaN on the lost rows that do not really have one."""
    # On a lost row, exports put 0, the floor, the bid itself or nothing at all where they do not know the price.
    is_real = won | ((prices > 0) & (prices < np.inf) & ~(prices < bids))
    is_lost_tie = ~won & (prices == bids)
    if 2 * np.count_nonzero(is_lost_tie) > np.count_nonzero(~won):
        is_real &= ~is_lost_tie
    return np.where(is_real, prices, np.nan)


def _first_price(observed: Observed, min_bids: Floats, prices_were_paid: bool) -> tuple[Observed, float]:
    """The log as a first-price one, and `Auctions.paid_share`. `observed.prices` is its column of prices."""
    won, bids, prices = observed.won, observed.bids, observed.prices
    paid = np.where(won, prices if prices_were_paid else np.where(np.isnan(bids), prices, bids), 0.0)
    _, shares = _sampled_shares(paid, bids, won)
    share = float(np.median(shares)) if len(shares) else 1.0
    if abs(share - 1) < _SMALLEST_FEE or not 1 / _LARGEST_FEE <= share <= _LARGEST_FEE:
        share = 1.0
    bids = np.where(won & np.isnan(bids), paid, share * bids)
    min_bids = share * min_bids
    # On a win, too, exports put 0 or the bid itself where they do not know the minimum.
    is_hidden_win = won & (~(min_bids > 0) | ~(bids > 0) | _follow(min_bids, bids, won))
    min_bids = np.where(is_hidden_win, np.nan, np.where(won, np.minimum(min_bids, bids), min_bids))
    return observed._replace(bids=bids, prices=_least_winning_bids(min_bids, bids, won), paid=paid), share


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


def _why_blind_log_is_unfit(observed: Observed, other_columns: OtherColumns) -> str | None:
    where = " on the won rows too" if observed.shows_prices_of(~observed.won) and not observed.won.all() else ""
    remedy = f"Export the least bid that would have won (--min-bid){where}, or"
    if not (observed.bids[~observed.won] > 0).any():
        return f"it is first price, and has no bid that lost. {remedy} the lost auctions with their bids."
    rows = np.flatnonzero(observed.bids > 0)
    effects = bid_effects(observed.take(rows))
    if effects.spread < _LEAST_JITTER:
        return (
            f"it is first price, and at any one signal and time its bids vary by only {effects.spread:.0%}, so it does "
            f"not show what others would win. {remedy} for the next log {_ADVISED_JITTER}."
        )
    for name, cells in other_columns():
        if _explains_bids(cells[rows], effects.jitter, observed.won[rows]):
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


def _why_unfit(observed: Observed, other_columns: OtherColumns) -> str | None:
    spends = observed.spends()
    is_first_price = observed.paid is not None
    if not is_first_price and _follow(spends, observed.bids, observed.won):
        return (
            "it is first price, since the won prices follow the bids, but is read as second price. "
            "Pass --auction first_price (auction='first_price')."
        )
    bids, shares = _sampled_shares(spends, observed.bids, observed.won)
    if not is_first_price and _vary(bids) and np.mean(abs(shares - 1) <= _ROUNDING) > _MOST_TIED_SHARE:
        return "many wins cost their whole bid, so it mixes first price with second. Replay each apart, with --where."
    least, most = (1 / _LARGEST_FEE, _LARGEST_FEE) if is_first_price else (1 / _OTHER_UNIT_FROM, 1 + _ROUNDING)
    needs_bids = is_first_price or np.isnan(observed.prices).any()
    if len(shares) and needs_bids and not least < np.median(shares) <= most:
        return f"a won auction usually paid {np.median(shares):.3g} times its bid. Give bids and prices in one unit."
    signals = observed.signals
    if signals is not None and not observed.won.all() and not signals[~observed.won].any() and signals.any():
        return "its signal is 0 on every lost row, and so was not known before the bid. Leave the signal out."
    return _why_blind_log_is_unfit(observed, other_columns) if observed.is_blind else None


def _about_bids(observed: Observed, unfit: str | None) -> Iterator[str]:
    """Warnings about what the won and the lost rows can show."""
    if observed.is_grouped_by_outcome:
        yield "The wins stand apart from the losses, as no bidder met them. Pass an exact --time, or --order sample."
    unwinnable = np.count_nonzero(np.isnan(observed.prices) & np.isnan(observed.bids))
    if unwinnable:
        yield f"{unwinnable:,} lost rows have neither a price nor a bid (--bid), so they are played as unwinnable."
    if unfit is not None:
        yield f"This log cannot tell: {unfit}"
        return
    _, shares = _sampled_shares(observed.spends(), observed.bids, observed.won)
    if observed.paid is not None:
        if np.count_nonzero(abs(shares - 1) > _FEE_ROUNDING) > _MOST_TIED_SHARE * len(shares):
            yield "Many wins did not cost their bid. If those were second price, leave them out with --where."
        return
    paid_more = np.count_nonzero(observed.won & (observed.prices > observed.bids * (1 + _ROUNDING)))
    if paid_more > STRAY_SHARE * np.count_nonzero(observed.won):
        yield f"{paid_more:,} won rows paid more than their bid. Check that both columns are in one unit."


def _doubted_minimum(table: RawTable, observed: Observed, min_bids: Floats, options: RowOptions) -> str | None:
    """A warning if the column of minimum bids must be left out. That is an error if it was named, or is needed."""
    doubt = _why_no_minimum(min_bids, observed.bids, observed.won, _may_be_a_floor(table, options))
    if "min_bid" not in table.names or doubt is None:
        return None
    fault = f"{table.names['min_bid']!r} is not taken for the least bid that would have won: {doubt}."
    if "min_bid" not in options.guessed or not has_own_prices(table):
        raise UsageError(f"{fault} Name another column, or do without: --min-bid '' --auction {FIRST_PRICE}.")
    return fault


def _first_price_sign(table: RawTable, observed: Observed, min_bids: Floats, options: RowOptions) -> _Sign | None:
    """What makes a log first price, if anything does. `observed.prices` is its column of prices."""
    won, bids, prices = observed.won, observed.bids, observed.prices
    is_said = options.auction == FIRST_PRICE
    has_bids = "bid" in table.names
    if not is_said and options.auction is not IF_PRESENT:
        return None
    if not has_own_prices(table):
        return _Sign.MINIMUM_ALONE if has_bids else None
    if _follow(prices, bids, won, is_expected=is_said):
        return _Sign.PAYMENTS
    paid_over_minimum = (min_bids[won] > 0).any() and not _follow(prices, min_bids, won)
    return _Sign.PAYMENTS if paid_over_minimum and (is_said or not has_bids) else None


def _other_columns(table: RawTable, rows: Ints | slice) -> Iterator[tuple[str, Ints]]:
    """The columns that were read but say nothing of the auction: each one's name, and a code for each row's cell."""
    header = table.header
    columns = dict(zip(header.label_indices, table.labels, strict=True))
    columns |= {header.indices[role]: table.columns[role] for role in ("site", "campaign") if role in table.columns}
    for index, column in columns.items():
        if index not in (header.indices.get("won"), header.indices.get("time")) and not pa.types.is_nested(column.type):
            yield header.names[index], distinct_cells(column)[1][rows].astype(np.int64)


def read_auctions(
    table: RawTable, rows: Ints | slice, amounts: Amounts, won: Bools, clock: Floats | None, options: RowOptions
) -> Auctions:
    """Decide a log's kind of auction, and which of its amounts show the prices. The arrays hold only `rows`."""
    if not won.any():
        raise UsageError("No auction of this log was won, so it shows no outcome; check `won` (--won).")
    prices, bids, min_bids = (_column(amounts, role) for role in ("price", "bid", "min_bid"))
    if not bids.all():
        bids = np.where(won | (bids > 0), bids, np.nan)  # a lost bid of 0 says nothing of the price
    observed = Observed(won, bids, prices, np.where(won, amounts["value"], 0.0), amounts.get("signal"), clock=clock)
    roles = {"won", "bid", "min_bid"}
    warnings = []
    if doubt := _doubted_minimum(table, observed, min_bids, options):
        warnings.append(doubt)
        roles.remove("min_bid")
        min_bids = np.full(len(won), np.nan)

    sign = _first_price_sign(table, observed, min_bids, options)
    paid_share = 1.0
    if sign is None:
        rivals = np.where(~won & (min_bids > 0), min_bids, prices)
        observed = observed._replace(prices=_least_winning_bids(rivals, bids, won))
    else:
        observed, paid_share = _first_price(observed, min_bids, prices_were_paid=sign is _Sign.PAYMENTS)
    if sign is None and options.auction == FIRST_PRICE:
        warnings.append("The log does not show that its wins cost their bids, so its prices are taken for the rivals'.")
    if sign is _Sign.MINIMUM_ALONE and options.auction != FIRST_PRICE:
        warnings.append("Each win is taken to have cost its bid. If a column says what was paid, name it with --price.")
    unfit = _why_unfit(observed, lambda: _other_columns(table, rows))
    return Auctions(observed, roles, paid_share, unfit, [*warnings, *_about_bids(observed, unfit)])
