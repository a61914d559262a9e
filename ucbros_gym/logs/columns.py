"""Finding a log's header, and the columns that were asked for."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

# For each role (price, value, signal): a column's name, its number from 1, or None for a usual name.
Wanted = Mapping[str, str | int | None]
Rows = Sequence[Sequence[str]]

_USUAL_NAMES = {
    "price": ("price", "payprice", "market price", "clearing price", "winning price"),
    "value": ("value", "revenue", "click", "clicks", "conversion", "conversions"),
}
_IPINYOU_SHORT = ["click", "price", "pctr", "ignored"]
_IPINYOU_LONG = (  # noqa: SIM905
    "click weekday hour bidid timestamp logtype ipinyouid useragent IP region city adexchange domain url urlid "
    "slotid slotwidth slotheight slotvisibility slotformat slotprice creative bidprice payprice keypage "
    "advertiser usertag nclick nconversation"
).split()
_LABEL_COLUMNS = 6


class RawTable(NamedTuple):
    """The wanted columns as they were read, each a pyarrow array.

    Attributes:
        labels: the leftmost other columns, where a totals row would be named.
        place: names a row for messages, such as "line 7".
        delimiter: None where the format has none.
        faults: rows that could not be split into cells, and why.
    """

    columns: dict[str, Any]
    names: dict[str, str]
    labels: list[Any]
    place: Callable[[int], str]
    delimiter: str | None = None
    faults: Mapping[int, str] = {}


class Header(NamedTuple):
    """The columns' names, the index of each role's column, and how many rows come before the data."""

    names: list[str]
    indices: dict[str, int]
    skip: int

    @property
    def role_names(self) -> dict[str, str]:
        return {role: self.names[index] for role, index in self.indices.items()}

    @property
    def label_indices(self) -> list[int]:
        return [index for index in range(len(self.names)) if index not in self.indices.values()][:_LABEL_COLUMNS]


def _fold(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def _matches(names: Sequence[str], role: str, wanted: str | int | None) -> list[int]:
    if isinstance(wanted, int):
        return [wanted - 1] if 1 <= wanted <= len(names) else []
    folded = [_fold(name) for name in names]
    # In iPinYou's long form, "price" means the price paid.
    candidates = _USUAL_NAMES[role] if wanted is None else (wanted, "payprice") if wanted == "price" else (wanted,)
    for candidate in candidates:
        if found := [index for index, name in enumerate(folded) if name == _fold(candidate)]:
            return found
    return []


def match_header(names: Sequence[str], wanted: Wanted, skip: int = 0) -> Header:
    """The header for known column names, or an error that lists them."""
    names, indices = [name.strip() for name in names], {}
    for role, name in wanted.items():
        found = _matches(names, role, name)
        if len(found) > 1:
            numbers = " or ".join(str(index + 1) for index in found)
            raise UsageError(f"Several columns are named {names[found[0]]!r}; give {role} as a number, {numbers}.")
        if not found and name is None:
            raise UsageError(f"Name the {role} column with `{role}` (--{role}). The log has: {', '.join(names)}.")
        if not found:
            raise checks.unknown(f"{role} column", name, names)
        indices[role] = found[0]
    return Header(names, indices, skip)


def is_blank(row: Sequence[str]) -> bool:
    return not "".join(row).strip()


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*", cell) is not None


def _ipinyou_names(row: Sequence[str]) -> list[str] | None:
    cells = [cell.strip() for cell in row]
    if len(cells) in (27, 29) and cells[0] in ("0", "1") and _is_number(cells[23]):
        return _IPINYOU_LONG[: len(cells)]
    while cells and not cells[-1]:
        cells.pop()
    if len(cells) in (3, 4) and cells[0] in ("0", "1") and cells[1].isdigit():
        rate = cells[2].replace(",", ".")
        if re.fullmatch(r"\d*\.?\d+([eE][-+]?\d+)?", rate) and float(rate) < 1:
            return _IPINYOU_SHORT[: len(cells)]
    return None


def find_header(readings: Mapping[str, Rows], wanted: Wanted) -> tuple[str, Header]:
    """Among ways to split a file's first rows, the one whose header has the wanted columns."""
    by_name = {role: name for role, name in wanted.items() if not isinstance(name, int)}
    filled = {key: [(n, row) for n, row in enumerate(rows) if not is_blank(row)] for key, rows in readings.items()}
    if not any(filled.values()):
        raise UsageError("The log is empty; give a file with a row for each auction.")
    for key, rows in filled.items():
        for (n, row), (_, below) in zip(rows[:50], [*rows[1:], *rows[-1:]], strict=False):
            named = by_name and all(_matches(row, role, name) for role, name in by_name.items())
            # Split at spaces, a title that mentions the columns would pass for a header.
            if named and (key != " " or len([*filter(None, below)]) == len([*filter(None, row)])):
                return key, match_header(row, wanted, n + 1)
    for key, rows in filled.items():
        if rows and (names := _ipinyou_names(rows[0][1])):
            return key, match_header(names, wanted, rows[0][0])

    def regularity(key: str) -> tuple[bool, int]:
        widths = [len(row) for _, row in filled[key]] or [0]
        usual = max(set(widths), key=widths.count)
        return usual > 1, widths.count(usual) - (key in ", ")

    key = max(filled, key=regularity)
    widths = [len(row) for _, row in filled[key]]
    n, row = filled[key][widths.index(max(set(widths), key=widths.count))]
    # With columns by number, any digit in them marks data, or a first row of $5 would be lost as the header.
    numbered = [row[name - 1] for name in wanted.values() if isinstance(name, int) and 1 <= name <= len(row)]
    if not any(map(_is_number, row)) and not re.search(r"\d", "".join(numbered)):
        return key, match_header(row, wanted, n + 1)
    if by_name:
        raise UsageError("The log has no header. Add one, or give its columns as numbers: --price 2 --value 3.")
    return key, match_header([f"column {index + 1}" for index in range(len(row))], wanted, n)
