"""Finding a log's header, and the columns that were asked for."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs import ipinyou

# A column is asked for by its name, its number from 1, None to try its role's usual names, or `IF_PRESENT` to try
# them and do without if need be.
Asked = str | int | EllipsisType | None
# Or it is asked for by its role's usual names and, failing those, as the columns of other roles: (role, asked) pairs.
StandIns = tuple[tuple[str, Asked], ...]
# A column's role is a key of `_USUAL_NAMES`, or `FILTER` and a column's name.
Wanted = Mapping[str, Asked | StandIns]
Rows = Sequence[Sequence[str]]
IF_PRESENT = ...
FILTER = "where "
# The roles whose cells are amounts. Those of any other role are kept as they were written.
AMOUNT_ROLES = ("price", "value", "signal", "bid", "min_bid")

_USUAL_NAMES = {
    "price": (
        "price", "payprice", "market price", "clearing price", "winning price", "win price", "paid price",
        "price cpm", "price micros",
    ),
    "value": ("value", "revenue", "click", "clicks", "conversion", "conversions"),
    "won": ("won", "win", "is won", "is win", "has won", "did win", "is winner", "auction won", "win flag"),
    "bid": ("bid", "bid price", "bid amount", "our bid", "my bid", "bid cpm", "bid micros", "bid price micros"),
    "min_bid": (
        "minimum bid to win", "min bid to win", "min to win", "min winning bid", "minimum winning bid",
        "highest other bid", "min bid", "minimum bid",
    ),
    "signal": ("pctr", "pcvr", "predicted ctr", "predicted cvr", "signal", "score"),
    "time": ("timestamp", "datetime", "event time", "time", "ts", "date", "day"),
    "site": ("site", "site id", "domain", "publisher", "publisher id", "placement", "app", "exchange", "ssp"),
    "campaign": ("campaign", "campaign id", "campaign name", "line item", "line item id"),
    # One auction has one impression at most, and seldom a second click.
    "count": (
        "impressions", "impression count", "imps", "imp count", "impr", "displays", "auctions", "auction count",
        "bid requests", "requests", "clicks", "click", "conversions", "installs",
    ),
}  # fmt: skip
_LESS_SURE_NAMES = {"price": ("price paid", "charged price", "paid", "media cost", "cost", "spend")}
# What may stand around a role's usual name, once that is folded.
_UNIT = r"(?:\W*(?:in)?(?:cpm|micros?|usd|eur|gbp|[$€£])\W*)*"
_AROUND_NAME = {
    **dict.fromkeys(("price", "bid"), ("", _UNIT)),
    "min_bid": ("(?:auction)?", _UNIT),
    "count": (r"(?:total|sum|number|num|no|n|#|served|delivered)?\.?(?:of)?", r"\W*(?:count|total|served|won)?\W*"),
}

_LABEL_COLUMNS = 6  # a label such as "Total" stands near the left, so only this many other columns are read
_SPREAD_ROWS = 2000
_HEADER_SEARCH_ROWS = 50  # room for a report's title and notes above the header
_DELIMITERS_COMMON_IN_CELLS = (",", " ")


class RawTable(NamedTuple):
    """The wanted columns as they were read, before their cells are turned into numbers and checked."""

    columns: dict[str, Any]  # for each role, its cells as a pyarrow array
    header: "Header"
    labels: list[Any]  # the leftmost other columns, where a totals row would be named
    place: Callable[[int], str]  # turns a row's index into its place in the log, such as "line 7"
    delimiter: str | None = None
    faults: Mapping[int, str] = {}  # the index of each row that could not be split into cells, and why

    @property
    def names(self) -> dict[str, str]:
        """For each role, its column's name in the log."""
        return {role: self.header.names[index] for role, index in self.header.indices.items()}


class Header(NamedTuple):
    """Where a log keeps the wanted columns."""

    names: list[str]  # of every column, from left to right
    indices: dict[str, int]  # for each role, its column, from 0
    skip: int  # the rows before the data, counting titles, blank rows and the header itself
    is_ipinyou: bool = False

    def likely(self, role: str) -> str | None:
        """The name of a column that has one of a role's usual names, if there is one."""
        found = _matching_indices(self.names, role, IF_PRESENT)
        return self.names[found[0]] if found else None

    @property
    def label_indices(self) -> list[int]:
        """The indices of the leftmost columns that hold no wanted amounts, where a totals row would be named."""
        amounts = [index for role, index in self.indices.items() if role in AMOUNT_ROLES]
        others = [index for index in range(len(self.names)) if index not in amounts]
        return others[:_LABEL_COLUMNS]


class _FilledRow(NamedTuple):
    """A row that is not blank, and how many rows of any kind lie above it."""

    rows_above: int
    cells: Sequence[str]


def spread_rows(count: int) -> Ints:
    """The indices of rows that are spread evenly over a log of `count` rows, for a quick look at it."""
    return np.arange(0, count, max(1, count // _SPREAD_ROWS))


def cells_at(column: Any, rows: Ints) -> list[Any]:
    """A chunked column's cells at some rising rows, as Python objects. pyarrow's `take` would copy the whole column."""
    cells = []
    start = 0
    for chunk in column.chunks:
        first, end = rows.searchsorted([start, start + len(chunk)])
        cells += chunk.take(rows[first:end] - start).to_pylist()
        start += len(chunk)
    return cells


def _fold(name: str) -> str:
    """The name without case, spaces, dashes, underscores or a byte order mark, so "Pay_Price" equals "payprice"."""
    normalised = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\-\ufeff]+", "", normalised)


def _patterns_to_try(role: str, asked_for: str | EllipsisType | None) -> list[str]:
    """The patterns of the folded names that could fill a role, likeliest first."""
    if isinstance(asked_for, str):
        # iPinYou's long form has no "price", and calls the price that was paid "payprice".
        names = ["price", "payprice", "price cpm"] if asked_for == "price" else [asked_for]
        return [re.escape(_fold(name)) for name in names]
    usual = [re.escape(_fold(name)) for name in _USUAL_NAMES[role]]
    before, after = _AROUND_NAME.get(role, ("", ""))
    dressed = [f"{before}{name}{after}" for name in [*usual, *map(_fold, _LESS_SURE_NAMES.get(role, ()))]]
    # A bare name is surer than one with a unit. But any column of impressions is surer than one of clicks.
    return dressed if role == "count" else usual + dressed


def _matching_indices(names: Sequence[str], role: str, asked_for: Asked | StandIns) -> list[int]:
    """The indices of the columns that could fill a role. There are several if a name is repeated."""
    if isinstance(asked_for, tuple):
        choices = (_matching_indices(names, *choice) for choice in [(role, None), *asked_for])
        return next(filter(None, choices), [])
    if isinstance(asked_for, int):
        return [asked_for - 1] if 1 <= asked_for <= len(names) else []
    folded_names = [_fold(name) for name in names]
    for pattern in _patterns_to_try(role, asked_for):
        found = [index for index, name in enumerate(folded_names) if re.fullmatch(pattern, name)]
        if found:
            # Of "price_cpm" and "price_micros", the first will do.
            return [index for index in found if folded_names[index] == folded_names[found[0]]]
    return []


def match_header(names: Sequence[str], wanted: Wanted, skip: int = 0) -> Header:
    """Find each role's column among names that are already known, and strip them. `skip` is as in `Header`.

    Raises:
        UsageError: if a role matches no column, or several.
    """
    stripped_names = [name.strip() for name in names]
    indices = {}
    for role, asked_for in wanted.items():
        found = _matching_indices(stripped_names, role, asked_for)
        if asked_for is IF_PRESENT and len(found) != 1:
            continue
        if len(found) > 1:
            repeated_name = stripped_names[found[0]]
            numbers = " or ".join(str(index + 1) for index in found)
            raise UsageError(f"Several columns are named {repeated_name!r}; give {role} as a number, {numbers}.")
        if not found and isinstance(asked_for, tuple | None):
            advice = f"Name the {role} column with `{role}` (--{role})"
            if role == "price" and _matching_indices(stripped_names, "bid", IF_PRESENT):
                advice += ", or if each win cost its bid, pass --auction first_price"
            raise UsageError(f"{advice}. The log has: {', '.join(stripped_names)}.")
        if not found:
            raise checks.unknown(f"{role.split()[0]} column", asked_for, stripped_names)
        indices[role] = found[0]
    return Header(stripped_names, indices, skip, ipinyou.is_long_header(stripped_names))


def is_blank(row: Sequence[str]) -> bool:
    """Whether a row holds nothing but white space."""
    return not "".join(row).strip()


def find_header(readings: Mapping[str, Rows], wanted: Wanted) -> tuple[str, Header]:
    """Work out a file's delimiter and its header from its first rows.

    The surest sign is tried first: a row that names the wanted columns. Next comes the shape of an iPinYou log.
    Failing both, the delimiter is the one that splits the rows most evenly.

    `readings` has the first rows as each possible delimiter splits them. A worksheet has one reading, under any key.

    Raises:
        UsageError: if the log is empty, or a wanted column cannot be found.
    """
    filled_readings = {delimiter: _filled_rows(rows) for delimiter, rows in readings.items()}
    filled_readings = {delimiter: rows for delimiter, rows in filled_readings.items() if rows}
    if not filled_readings:
        raise UsageError("The log is empty; give a file with a row for each auction.")

    for delimiter, rows in filled_readings.items():
        header = _named_header(rows, delimiter, wanted)
        if header is not None:
            return delimiter, header

    for delimiter, rows in filled_readings.items():
        header = _ipinyou_header(rows, wanted)
        if header is not None:
            return delimiter, header

    most_even = max(filled_readings, key=lambda delimiter: _evenness(filled_readings[delimiter], delimiter))
    return most_even, _guessed_header(filled_readings[most_even], wanted)


def _filled_rows(rows: Rows) -> list[_FilledRow]:
    return [_FilledRow(rows_above, cells) for rows_above, cells in enumerate(rows) if not is_blank(cells)]


def _wanted_by_name(wanted: Wanted) -> Wanted:
    """The roles that only a header can place, since they were not given as numbers."""
    return {role: asked_for for role, asked_for in wanted.items() if _needs_header(asked_for)}


def _needs_header(asked_for: Asked | StandIns) -> bool:
    if isinstance(asked_for, tuple):
        return not any(isinstance(stand_in, int) for _, stand_in in asked_for)
    return isinstance(asked_for, str | None)


def _named_header(rows: Sequence[_FilledRow], delimiter: str, wanted: Wanted) -> Header | None:
    """The header from the first row that holds every wanted name, if there is such a row."""
    by_name = _wanted_by_name(wanted)
    if not by_name:
        return None
    for position, row in enumerate(rows[:_HEADER_SEARCH_ROWS]):
        if not all(_matching_indices(row.cells, role, name) for role, name in by_name.items()):
            continue
        # Split at spaces, a title such as "Report of price and value" holds the names too. Unlike a title, a
        # header has as many cells as the row below it.
        if delimiter == " " and position + 1 < len(rows):
            below = rows[position + 1]
            if _count_filled(row.cells) != _count_filled(below.cells):
                continue
        return match_header(row.cells, wanted, skip=row.rows_above + 1)
    return None


def _count_filled(cells: Sequence[str]) -> int:
    return sum(cell != "" for cell in cells)


def _ipinyou_header(rows: Sequence[_FilledRow], wanted: Wanted) -> Header | None:
    """The header that an iPinYou log leaves out, if the first row is an auction in one of its forms."""
    first_row = rows[0]
    if ipinyou.is_raw_row(first_row.cells) and (_wanted_by_name(wanted) or wanted["value"] == ipinyou.RAW_EVENT_COLUMN):
        raise UsageError(ipinyou.RAW_ADVICE)
    names = ipinyou.names_for(first_row.cells)
    if names is None:
        return None
    return match_header(names, wanted, skip=first_row.rows_above)._replace(is_ipinyou=True)


def _is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return re.fullmatch(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*", cell) is not None


def _most_common(widths: list[int]) -> int:
    return max(set(widths), key=widths.count)


def _evenness(rows: Sequence[_FilledRow], delimiter: str) -> tuple[bool, int]:
    """A delimiter's rank: first whether it splits the rows at all, then how many rows it gives the same width."""
    widths = [len(row.cells) for row in rows]
    usual_width = _most_common(widths)
    splits_rows = usual_width > 1
    score = widths.count(usual_width)
    if delimiter in _DELIMITERS_COMMON_IN_CELLS:
        # "1,5;2,5" splits evenly at commas too, so these must lose a tie.
        score -= 1
    return splits_rows, score


def _guessed_header(rows: Sequence[_FilledRow], wanted: Wanted) -> Header:
    """The header when no row names the wanted columns. The table starts at the first row of the usual width."""
    widths = [len(row.cells) for row in rows]
    usual_width = _most_common(widths)
    first_row = rows[widths.index(usual_width)]
    if not _looks_like_data(first_row.cells, wanted):
        # If a wanted name is missing, this raises an error that lists the names that the log has.
        return match_header(first_row.cells, wanted, skip=first_row.rows_above + 1)
    if _wanted_by_name(wanted):
        example = f"--price 1 --value {min(usual_width, 2)}"
        raise UsageError(f"The log has no header. Add one, or give its columns as numbers from 1, as in {example}.")
    names = [f"column {index + 1}" for index in range(usual_width)]
    return match_header(names, wanted, skip=first_row.rows_above)


def _looks_like_data(cells: Sequence[str], wanted: Wanted) -> bool:
    if any(_is_number(cell) for cell in cells):
        return True
    # "$5" is no plain number, and its row would be lost as a header. So in a column that was given by number,
    # any digit counts as data.
    column_numbers = [asked_for for asked_for in wanted.values() if isinstance(asked_for, int)]
    wanted_cells = [cells[number - 1] for number in column_numbers if 1 <= number <= len(cells)]
    return any(re.search(r"\d", cell) for cell in wanted_cells)
