"""What a log's owner should be told about it, since the numbers would otherwise mislead."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import RawTable, cells_at
from ucbros_gym.logs.times import to_times

_UNIT_WORDS = {"cpm": r"cpm|per.?(mille|thousand|1,?000)", "micros": r"micros?(?![a-z])"}
_UNIT_MEANINGS = {"each": "per auction", "cpm": "per thousand", "micros": "in millionths"}
_CAMPAIGNS_NAMED = 4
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


def about_unnamed_causes(table: RawTable, sorts: bool) -> Iterator[str]:
    """For a log whose prices are estimated from its wins: a warning for each unused column that bids may follow."""
    for role, is_used in (("signal", "signal" in table.names), ("time", sorts)):
        name = table.header.likely(role)
        if name is not None and not is_used:
            yield f"If the bids followed {name!r}, the estimated prices are wrong without it. Pass --{role} {name!r}."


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
        f"This is a summary, not a log: {table.names['count']!r} is about {usual_count:,.0f} in a row, so each stands "
        "for many auctions. Export a row for each auction, with its price."
    )


def about_order(table: RawTable, rows: Ints) -> str | None:
    """Why an unsorted log's order seems, from a sample of its rows, not to be that of time, if it does."""
    if "time" not in table.columns:
        return None
    name = table.names["time"]
    column = table.columns["time"]
    sample = pa.chunked_array([pa.array(cells_at(column, rows), getattr(column.type, "value_type", column.type))])
    is_disordered = False
    for day_first in (None, True, False):
        try:
            order = to_times(sample, name, day_first).order
        except UsageError:
            continue
        if not (np.diff(order[~np.isnan(order)]) < 0).any():
            return None
        is_disordered = True
    if not is_disordered:
        return None
    return f"The rows are played as they stand, which is not the order of {name!r}. To sort them, pass --time {name!r}."
