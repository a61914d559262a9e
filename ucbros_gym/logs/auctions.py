"""What a log's columns show of its auctions: which were won, under which rules, and at what prices."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Bools, Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import IF_PRESENT, RawTable, spread_rows
from ucbros_gym.logs.filling import Observed
from ucbros_gym.logs.filling.blind import bid_effects
from ucbros_gym.logs.log import FIRST_PRICE, RowOptions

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

Amounts = Mapping[str, Floats]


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


def wins_by_amounts(table: RawTable, amounts: Amounts, options: RowOptions) -> Bools | None:
    """Which auctions were won, in a log with no column that says so. None if its amounts do not show it either."""
    prices, bids, min_bids = (_column(amounts, role) for role in ("price", "bid", "min_bid"))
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


def _why_no_minimum(min_bids: Floats, bids: Floats, won: Bools) -> str | None:
    """Why a column cannot hold the least bids that would have won, if so."""
    _, on_losses = _sampled_shares(min_bids, bids, ~won & (min_bids > 0))
    _, on_wins = _sampled_shares(min_bids, bids, won)
    if np.count_nonzero(on_losses < 1 - _FEE_ROUNDING) > _MOST_CONTRARY_SHARE * len(on_losses):
        return "many bids above it lost, so it may be a floor, or in another unit than the bids"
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
    if not prices_were_paid and np.isnan(min_bids).all():
        min_bids = prices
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


def _why_blind_log_is_unfit(observed: Observed) -> str | None:
    remedy = "Export the least bid that would have won (--min-bid), or "
    if not (observed.bids[~observed.won] > 0).any():
        return f"it is first price, and has no bid that lost. {remedy}the lost auctions with their bids."
    effects = bid_effects(observed.take(np.flatnonzero(observed.bids > 0)))
    if effects.spread < _LEAST_JITTER:
        return (
            f"it is first price, and at any one signal and time its bids vary by only {effects.spread:.0%}, so it does "
            f"not show what others would win. {remedy}for the next log {_ADVISED_JITTER}."
        )
    if effects.slope <= 0:
        return (
            "it is first price, and its higher bids won no more often, so they follow what prices follow. "
            f"{remedy}give that as --signal or --time, or for the next log {_ADVISED_JITTER}."
        )
    return None


def _why_unfit(observed: Observed) -> str | None:
    spends = observed.spends()
    is_first_price = observed.paid is not None
    if not is_first_price and _follow(spends, observed.bids, observed.won):
        return (
            "it is first price, since the won prices follow the bids, but is read as second price. "
            "Pass --auction first_price (auction='first_price')."
        )
    _, shares = _sampled_shares(spends, observed.bids, observed.won)
    least, most = (1 / _LARGEST_FEE, _LARGEST_FEE) if is_first_price else (1 / _OTHER_UNIT_FROM, 1 + _ROUNDING)
    needs_bids = is_first_price or np.isnan(observed.prices).any()
    if len(shares) and needs_bids and not least < np.median(shares) <= most:
        return f"a won auction usually paid {np.median(shares):.3g} times its bid. Give bids and prices in one unit."
    signals = observed.signals
    if signals is not None and not observed.won.all() and not signals[~observed.won].any() and signals.any():
        return "its signal is 0 on every lost row, and so was not known before the bid. Leave the signal out."
    return _why_blind_log_is_unfit(observed) if observed.is_blind else None


def _about_bids(observed: Observed, unfit: str | None) -> Iterator[str]:
    """Warnings about what the won and the lost rows can show."""
    unwinnable = np.count_nonzero(np.isnan(observed.prices) & np.isnan(observed.bids))
    if unwinnable:
        yield f"{unwinnable:,} lost rows have neither a price nor a bid (--bid), so they are played as unwinnable."
    if unfit is not None:
        yield f"This log cannot tell: {unfit}"
        return
    bids, shares = _sampled_shares(observed.spends(), observed.bids, observed.won)
    if observed.paid is not None:
        if np.count_nonzero(abs(shares - 1) > _FEE_ROUNDING) > _MOST_TIED_SHARE * len(shares):
            yield "Many wins did not cost their bid. If those were second price, leave them out with --where."
        return
    paid_more = np.count_nonzero(observed.won & (observed.prices > observed.bids * (1 + _ROUNDING)))
    if paid_more > STRAY_SHARE * np.count_nonzero(observed.won):
        yield f"{paid_more:,} won rows paid more than their bid. Check that both columns are in one unit."
    elif _vary(bids) and np.mean(abs(shares - 1) <= _ROUNDING) > _MOST_TIED_SHARE:
        yield "Many wins cost their whole bid. If those were first price, replay each kind apart, with --where."


def read_auctions(table: RawTable, amounts: Amounts, won: Bools, clock: Floats | None, options: RowOptions) -> Auctions:
    """Decide a log's kind of auction, and which of its amounts show the prices. `amounts` has the rows to be played."""
    if not won.any():
        raise UsageError("No auction of this log was won, so it shows no outcome; check `won` (--won).")
    prices, bids, min_bids = (_column(amounts, role) for role in ("price", "bid", "min_bid"))
    if not bids.all():
        bids = np.where(won | (bids > 0), bids, np.nan)  # a lost bid of 0 says nothing of the price
    roles = {"won", "bid", "min_bid"}
    warnings = []
    doubt = _why_no_minimum(min_bids, bids, won) if "min_bid" in amounts else None
    if doubt is not None:
        fault = f"{table.names['min_bid']!r} is not the least bid that would have won: {doubt}."
        if "min_bid" not in options.guessed or not has_own_prices(table):
            raise UsageError(f"{fault} Name another column, or do without: --min-bid '' --auction {FIRST_PRICE}.")
        warnings.append(f"{fault} It is left out.")
        roles.remove("min_bid")
        min_bids = np.full(len(won), np.nan)

    has_minimum = "min_bid" in roles and bool((min_bids > 0).any())
    is_said_to_be_first = options.auction == FIRST_PRICE
    paid_the_bid = has_own_prices(table) and _follow(prices, bids, won, is_said_to_be_first)
    paid_over_minimum = has_minimum and bool((min_bids[won] > 0).any()) and not _follow(prices, min_bids, won)
    seems_first = paid_the_bid or not has_own_prices(table) or (paid_over_minimum and "bid" not in amounts)
    is_first = is_said_to_be_first or (options.auction is IF_PRESENT and seems_first)

    observed = Observed(won, bids, prices, np.where(won, amounts["value"], 0.0), amounts.get("signal"), clock=clock)
    paid_share = 1.0
    # Without the bids or what was paid, the prices can only be played under first price, as a what-if.
    if is_first and ("bid" in amounts or paid_over_minimum):
        observed, paid_share = _first_price(observed, min_bids, prices_were_paid=paid_the_bid or paid_over_minimum)
    else:
        rivals = np.where(won | ~(min_bids > 0), prices, min_bids) if has_minimum else prices
        observed = observed._replace(prices=_least_winning_bids(rivals, bids, won))
    unfit = _why_unfit(observed)
    return Auctions(observed, roles, paid_share, unfit, [*warnings, *_about_bids(observed, unfit)])
