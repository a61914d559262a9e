"""What a log's owner should be told about it, since the numbers would otherwise mislead."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import RawTable, cells_at, spread_rows
from ucbros_gym.logs.filling import Observed
from ucbros_gym.logs.times import to_times

_UNIT_WORDS = {"cpm": r"cpm|per.?(mille|thousand|1,?000)", "micros": r"micros?(?![a-z])"}
_UNIT_MEANINGS = {"each": "per auction", "cpm": "per thousand", "micros": "in millionths"}
_CAMPAIGNS_NAMED = 4
# Rounding and fees may put a few rows on the wrong side of their bid. A pattern needs more than this share.
STRAY_SHARE = 0.02
_ROUNDING = 1e-6
# A fixed share of the bid shows only among enough different bids, and is blurred by rounding to whole cents.
_FEWEST_BIDS_FOR_FEE = 10
_LEAST_BID_SPREAD = 0.1
_FEE_ROUNDING = 0.02
_FEE_STRAY_SHARE = 0.1
# Bids that are this many times the prices are in another unit.
_OTHER_UNIT_FROM = 200
# With more free rows than this share, some of them are probably losses.
_MOST_FREE_SHARE = 0.1


def _suggested_unit(text: str) -> str | None:
    return next((unit for unit, words in _UNIT_WORDS.items() if re.search(words, text, re.IGNORECASE)), None)


def about_units(table: RawTable, price_unit: str | None, units_row: str) -> Iterator[str]:
    """A warning for each column whose name or format suggests another unit than the one that it is read in.

    `units_row` is what a row of units under the header says of the price, if there is one.
    """
    name = table.names["price"]
    unit = "cpm" if table.header.is_ipinyou else _suggested_unit(f"{name} {units_row}")
    if unit is not None and price_unit is None:
        evidence = "iPinYou's prices are" if table.header.is_ipinyou else f"The prices in {name!r} seem to be"
        yield (
            f"{evidence} {_UNIT_MEANINGS[unit]}, but are read as the price of one auction. To give a budget and a "
            f"target in plain money, pass --price-unit {unit} (price_unit={unit!r}); to keep them as they are, each."
        )
    elif unit is not None and price_unit not in (unit, "each"):
        yield f"The prices in {name!r} seem to be {_UNIT_MEANINGS[unit]}, but --price-unit is {price_unit}."
    if _suggested_unit(table.names["value"]) == "micros":
        yield f"The values in {table.names['value']!r} seem to be in millionths. If so, pass --value-scale 1e-6."


def about_unnamed_losses(table: RawTable, prices: Floats) -> Iterator[str]:
    """A warning if a log that is read as all wins seems to hold lost auctions."""
    won, bid = table.header.likely("won"), table.header.likely("bid")
    if won is not None and "won" not in table.names:
        named_bid = "" if bid is None else f" and bid={bid!r}"
        yield f"Every row is played as a won auction, but there is a column {won!r}. Pass won={won!r}{named_bid}."
    elif bid is not None and "bid" not in table.names and not table.header.is_ipinyou:
        yield f"Every row is played at its price, but there is a column {bid!r}. If some were lost, pass bid={bid!r}."
    else:
        yield from about_free_rows(prices)


def about_free_rows(prices: Floats) -> Iterator[str]:
    """A warning if so many rows cost nothing that they are probably losses, in a log with no column of wins."""
    if np.count_nonzero(prices == 0) > _MOST_FREE_SHARE * len(prices):
        yield "Many rows have a price of 0, and are played as free wins. If they were lost, mark them with --won."


def _paid_shares(observed: Observed) -> tuple[Floats, Floats]:
    """For a sample of the won rows that have a bid: that bid, and the share of it that was paid."""
    rows = np.flatnonzero(observed.won & (observed.bids > 0))
    sample = rows[spread_rows(len(rows))]
    return observed.bids[sample], observed.prices[sample] / observed.bids[sample]


def is_first_price(observed: Observed) -> bool:
    """Whether the won rows paid their own bids, or one fixed share of them, as after a fee."""
    bids, shares = _paid_shares(observed)
    if len(bids) == 0:
        return False
    if np.mean(abs(shares - 1) > _ROUNDING) < STRAY_SHARE:
        return True
    bids_vary = len(np.unique(bids)) >= _FEWEST_BIDS_FOR_FEE and bids.std() > _LEAST_BID_SPREAD * bids.mean()
    usual_share = np.median(shares)
    return bool(bids_vary and np.mean(abs(shares - usual_share) < _FEE_ROUNDING * usual_share) > 1 - _FEE_STRAY_SHARE)


def why_unfit_to_replay(observed: Observed) -> str | None:
    """Why a log's prices cannot show what other bids would have won, if so. The text continues a sentence."""
    if is_first_price(observed):
        return "it is first price, since the won prices follow the bids, and so it shows no rival's price."
    _, shares = _paid_shares(observed)
    has_hidden_prices = bool(np.isnan(observed.prices).any())
    if len(shares) and has_hidden_prices and not 1 / _OTHER_UNIT_FROM < np.median(shares) <= 1 + _ROUNDING:
        return f"a won auction usually paid {np.median(shares):.3g} times its bid. Give bids and prices in one unit."
    signals = observed.signals
    if signals is not None and not observed.won.all() and not signals[~observed.won].any() and signals.any():
        return "its signal is 0 on every lost row, and so was not known before the bid. Leave the signal out."
    return None


def about_bids(observed: Observed) -> Iterator[str]:
    """Warnings about what the won and the lost rows can show."""
    unwinnable = np.count_nonzero(np.isnan(observed.prices) & np.isnan(observed.bids))
    if unwinnable:
        yield f"{unwinnable:,} lost rows have neither a price nor a bid (--bid), so they are played as unwinnable."
    reason = why_unfit_to_replay(observed)
    paid_more = np.count_nonzero(observed.won & (observed.prices > observed.bids * (1 + _ROUNDING)))
    if reason is not None:
        yield f"This log cannot tell: {reason}"
    elif paid_more > STRAY_SHARE * np.count_nonzero(observed.won):
        yield f"{paid_more:,} won rows paid more than their bid. Check that both columns are in one unit."


def about_campaigns(table: RawTable, rows: Ints) -> Iterator[str]:
    """A warning if several campaigns would be played as one, judged from a sample of the rows that are kept."""
    if "campaign" not in table.columns:
        return
    counts = Counter(str(cell).strip() for cell in cells_at(table.columns["campaign"], rows) if cell is not None)
    campaigns = [campaign for campaign, _ in counts.most_common()]
    if len(campaigns) > 1:
        name = table.names["campaign"]
        listed = ", ".join(campaigns[:_CAMPAIGNS_NAMED]) + (" and more" if len(campaigns) > _CAMPAIGNS_NAMED else "")
        yield (
            f"Several campaigns ({listed}) share one budget and one target here. To play one, pass "
            f"--where '{name}={campaigns[0]}' (where={ {name: campaigns[0]}!r})."
        )


def about_summaries(table: RawTable, rows: Ints) -> str | None:
    """Why the log seems, from a sample of its rows, to be a report whose rows each sum many auctions, if it does."""
    if "count" not in table.columns:
        return None
    # Separators are dropped, whichever they are, since only the size matters.
    digits = [
        re.sub(r"\.0*(e0)?$|[,.' \u00a0\u202f]", "", str(cell)) for cell in cells_at(table.columns["count"], rows)
    ]
    usual_count = np.median([float(text) if text.isdecimal() else 0 for text in digits])
    if usual_count <= 1:
        return None
    return (
        f"This is a summary, not a log: by {table.names['count']!r}, a row stands for about {usual_count:,.0f} "
        "auctions. Export a row for each auction, with its price."
    )


def about_order(table: RawTable, rows: Ints) -> str | None:
    """Why an unsorted log's order seems, from a sample of its rows, not to be that of time, if it does."""
    if "time" not in table.columns:
        return None
    name = table.names["time"]
    column = table.columns["time"]
    sample = pa.chunked_array([pa.array(cells_at(column, rows), getattr(column.type, "value_type", column.type))])
    for day_first in (None, True, False):
        try:
            order = to_times(sample, name, day_first).order
        except UsageError:
            continue
        if not (np.diff(order[~np.isnan(order)]) < 0).any():
            return None
    return f"The rows are played as they stand, which is not the order of {name!r}. To sort them, pass --time {name!r}."
