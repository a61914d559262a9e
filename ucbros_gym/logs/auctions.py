"""What a log's columns show of its auctions: which were won, under which rules, and at what prices."""

import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import IF_PRESENT, RawTable
from ucbros_gym.logs.filling import Observed
from ucbros_gym.logs.fitness import about_bids, why_unfit
from ucbros_gym.logs.log import FIRST_PRICE, RowOptions
from ucbros_gym.logs.payments import FEE_ROUNDING, LARGEST_FEE, STRAY_SHARE, follow, sampled_shares

_SMALLEST_FEE = 0.005  # any less is rounding
# A filter or a deal may beat a few bids that met the minimum. With more than this share, it is no minimum to win.
_MOST_CONTRARY_SHARE = 0.1
_SURE_MINIMUM = re.compile("win|other", re.IGNORECASE)

Amounts = Mapping[str, Floats]


class _Sign(Enum):
    """What shows that a log is first price."""

    PAYMENTS = auto()  # its column of prices has what was paid, which is no rival's bid
    MINIMUM_ALONE = auto()  # it has bids and minimum bids, and nothing else that was paid


class LoggedAuctions(NamedTuple):
    """A log's auctions, and what its owner should know of how they were read."""

    observed: Observed
    used_roles: set[str]  # which of the roles "won", "bid" and "min_bid" were not set aside
    paid_share: float  # at first price, the share of its bid that a win cost; bids and prices are multiplied by it
    unfit: str | None  # why they cannot show what other bids would have won, if so
    warnings: list[str]


def _money_columns(amounts: Amounts) -> tuple[Floats, Floats, Floats]:
    """The prices, the bids and the minimum bids. A column that the log lacks is all NaN."""
    prices = amounts["price"]
    bids, min_bids = (amounts[role] if role in amounts else np.full(len(prices), np.nan) for role in ("bid", "min_bid"))
    return prices, bids, min_bids


def has_own_prices(table: RawTable) -> bool:
    """Whether the log has a column of prices, so that its minimum bids do not stand in for one."""
    return table.header.indices["price"] != table.header.indices.get("min_bid")


def _may_be_a_floor(table: RawTable, options: RowOptions) -> bool:
    """Whether the minimum bids were only found by a name, such as "min bid", that floors have too."""
    name = table.names.get("min_bid")
    return name is not None and "min_bid" in options.guessed and not _SURE_MINIMUM.search(name)


def wins_by_amounts(table: RawTable, amounts: Amounts, options: RowOptions) -> Bools | None:
    """Which auctions were won, in a log with no column that says so. None if its amounts do not show it either."""
    if _may_be_a_floor(table, options):
        amounts = {role: column for role, column in amounts.items() if role != "min_bid"}
    prices, bids, min_bids = _money_columns(amounts)
    if not has_own_prices(table) and "min_bid" not in amounts:
        raise UsageError(f"Name the price column with --price, or if {table.names['price']!r} is no floor, --min-bid.")
    if not has_own_prices(table):
        return ~(min_bids > bids) if "bid" in amounts else None
    has_paid = prices > 0
    if "bid" not in amounts:
        return has_paid if "min_bid" in amounts else None
    if follow(prices, bids, has_paid, is_expected=options.auction == FIRST_PRICE):
        # Some exports repeat the bid as the price on every row.
        return has_paid & ~(min_bids > bids) if has_paid.all() else has_paid
    won = ~((prices > bids) | (np.isnan(prices) & (bids >= 0)))
    # A column that was only guessed at is of no use unless it shows losses.
    is_of_use = "bid" not in options.guessed or options.auction == FIRST_PRICE or (~won).mean() > STRAY_SHARE
    return won if is_of_use else None


def _why_no_minimum(min_bids: Floats, bids: Floats, won: Bools, may_be_floor: bool) -> str | None:
    """Why a column cannot be taken for the least bids that would have won, if so."""
    _, on_losses = sampled_shares(min_bids, bids, ~won & (min_bids > 0))
    _, on_wins = sampled_shares(min_bids, bids, won)
    if may_be_floor and len(on_losses) == 0:
        return "with no lost bid to check it by, it may be a floor"
    if np.count_nonzero(on_losses < 1 - FEE_ROUNDING) > _MOST_CONTRARY_SHARE * len(on_losses):
        return "many bids above it lost, so it may be a floor or in another unit, or those bids were filtered out"
    if np.count_nonzero(on_wins > 1 + FEE_ROUNDING) > _MOST_CONTRARY_SHARE * len(on_wins):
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
    """The log as a first-price one, and `LoggedAuctions.paid_share`. `observed.prices` is its column of prices."""
    won, bids, prices = observed.won, observed.bids, observed.prices
    paid = np.where(won, prices if prices_were_paid else np.where(np.isnan(bids), prices, bids), 0.0)
    _, shares = sampled_shares(paid, bids, won)
    share = float(np.median(shares)) if len(shares) else 1.0
    if abs(share - 1) < _SMALLEST_FEE or not 1 / LARGEST_FEE <= share <= LARGEST_FEE:
        share = 1.0
    bids = np.where(won & np.isnan(bids), paid, share * bids)
    min_bids = share * min_bids
    # On a win, too, exports put 0 or the bid itself where they do not know the minimum.
    is_hidden_win = won & (~(min_bids > 0) | ~(bids > 0) | follow(min_bids, bids, won))
    min_bids = np.where(is_hidden_win, np.nan, np.where(won, np.minimum(min_bids, bids), min_bids))
    return observed._replace(bids=bids, prices=_least_winning_bids(min_bids, bids, won), paid=paid), share


def _doubted_minimum(table: RawTable, observed: Observed, min_bids: Floats, options: RowOptions) -> str | None:
    """A warning if the column of minimum bids must be left out. That is an error if it was named, or is needed."""
    if "min_bid" not in table.names:
        return None
    doubt = _why_no_minimum(min_bids, observed.bids, observed.won, _may_be_a_floor(table, options))
    if doubt is None:
        return None
    fault = f"{table.names['min_bid']!r} is not taken for the least bid that would have won: {doubt}."
    if "min_bid" not in options.guessed or not has_own_prices(table):
        raise UsageError(f"{fault} Name another column, or do without: --min-bid '' --auction {FIRST_PRICE}.")
    return fault


def _first_price_sign(table: RawTable, observed: Observed, min_bids: Floats, options: RowOptions) -> _Sign | None:
    """What makes a log first price, if anything does. `observed.prices` is its column of prices."""
    won, bids, prices = observed.won, observed.bids, observed.prices
    is_said_to_be_first = options.auction == FIRST_PRICE
    has_bids = "bid" in table.names
    if not is_said_to_be_first and options.auction is not IF_PRESENT:
        return None
    if not has_own_prices(table):
        return _Sign.MINIMUM_ALONE if has_bids else None
    if follow(prices, bids, won, is_expected=is_said_to_be_first):
        return _Sign.PAYMENTS
    paid_over_minimum = (min_bids[won] > 0).any() and not follow(prices, min_bids, won)
    return _Sign.PAYMENTS if paid_over_minimum and (is_said_to_be_first or not has_bids) else None


def read_auctions(
    table: RawTable, rows: Ints | slice, amounts: Amounts, won: Bools, clock: Floats | None, options: RowOptions
) -> LoggedAuctions:
    """Decide a log's kind of auction, and which of its amounts show the prices. The arrays hold only `rows`."""
    if not won.any():
        raise UsageError("No auction of this log was won, so it shows no outcome; check `won` (--won).")
    prices, bids, min_bids = _money_columns(amounts)
    if not bids.all():
        bids = np.where(won | (bids > 0), bids, np.nan)  # a lost bid of 0 says nothing of the price
    observed = Observed(won, bids, prices, np.where(won, amounts["value"], 0.0), amounts.get("signal"), clock=clock)
    used_roles = {"won", "bid", "min_bid"}
    warnings = []
    if doubt := _doubted_minimum(table, observed, min_bids, options):
        warnings.append(doubt)
        used_roles.remove("min_bid")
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
    unfit = why_unfit(observed, table, rows)
    return LoggedAuctions(observed, used_roles, paid_share, unfit, [*warnings, *about_bids(observed, unfit)])
