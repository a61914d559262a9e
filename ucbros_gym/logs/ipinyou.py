"""iPinYou's public logs, which often have no header, and so are recognised by their shape."""

import re
from collections.abc import Sequence

_SHORT = ["click", "price", "pctr", "ignored"]
_LONG = (  # noqa: SIM905
    "click weekday hour bidid timestamp logtype ipinyouid useragent IP region city adexchange domain url urlid "
    "slotid slotwidth slotheight slotvisibility slotformat slotprice creative bidprice payprice keypage "
    "advertiser usertag nclick nconversation"
).split()
_SHORT_WIDTHS = (3, 4)  # without and with the last column
_LONG_WIDTHS = (27, 29)  # only the test logs have the last two columns
_RAW_WIDTH = 24
_RAW_TIMESTAMP_DIGITS = 17
# In the raw form, the number of the column that says what kind of event a row is. It looks like a click, but is none.
RAW_EVENT_COLUMN = 3
RAW_ADVICE = (
    "This is iPinYou's raw log of impressions. Its clicks are in a second file, clk.DATE.txt, with the same columns. "
    "Add a column `click` that is 1 where a row's first cell, its bid id, occurs in that file, as the scripts of "
    "make-ipinyou-data do. The price is column 21."
)


def is_raw_row(cells: Sequence[str]) -> bool:
    """Whether a row is in the form in which iPinYou published its impressions."""
    if len(cells) != _RAW_WIDTH:
        return False
    _, timestamp, event, *_ = cells
    return timestamp.isdigit() and len(timestamp) == _RAW_TIMESTAMP_DIGITS and event in ("1", "2", "3")


def is_long_header(names: Sequence[str]) -> bool:
    """Whether these are the headings that make-ipinyou-data writes."""
    return {"bidid", "payprice", "usertag"} <= set(names)


def names_for(row: Sequence[str]) -> list[str] | None:
    """The headings that a log leaves out, if its first row is an auction in one of the two usual forms."""
    cells = [cell.strip() for cell in row]
    if _is_long_row(cells):
        return _LONG[: len(cells)]
    # A delimiter at the end of the line leaves an empty cell.
    while cells and not cells[-1]:
        cells.pop()
    if _is_short_row(cells):
        return _SHORT[: len(cells)]
    return None


def _is_long_row(cells: Sequence[str]) -> bool:
    if len(cells) not in _LONG_WIDTHS:
        return False
    click = cells[_LONG.index("click")]
    price = cells[_LONG.index("payprice")]
    return click in ("0", "1") and price.replace(".", "", 1).isdigit()


def _is_short_row(cells: Sequence[str]) -> bool:
    """Whether the cells are a click of 0 or 1, a whole price, and a predicted click rate below 1."""
    if len(cells) not in _SHORT_WIDTHS:
        return False
    click, price, rate = cells[:3]
    if click not in ("0", "1") or not price.isdigit():
        return False
    rate_with_point = rate.replace(",", ".")
    is_decimal = re.fullmatch(r"\d*\.?\d+([eE][-+]?\d+)?", rate_with_point) is not None
    return is_decimal and float(rate_with_point) < 1
