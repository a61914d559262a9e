"""Delimited text. pyarrow reads regular files quickly; Python's csv reads the rest, and finds line numbers."""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import AMOUNT_ROLES, FILTER, Header, RawTable, Rows, Wanted, find_header, is_blank
from ucbros_gym.logs.formats.files import TextFile, check_size
from ucbros_gym.logs.numbers import implies_point

_DELIMITERS = ("\t", ";", "|", ",", " ")  # tried in this order, so those that also occur inside cells come last
HEAD_ROWS = 200  # enough to find the header, and to see how numbers are written
_ROWS_BETWEEN_SIZE_CHECKS = 2**20
_IPINYOU_NAMED_COLUMNS = 27
_LONGEST_CELL = 2**26  # the csv module's own limit is too low for a cell that holds a whole bid request
# Text sorts by character code. The tab, the space and the double quote all come before "#", while digits, signs,
# decimal marks, currency signs and letters come after it.
_FIRST_CHARACTER_AFTER_QUOTE = "#"
_AMOUNT = re.compile(r"[^\w:]*(\d[\d.,]*(e[-+]?\d+)?( ?[a-z]{3})?|true|false|yes|no)[^\w:]*", re.IGNORECASE)


def read_delimited(file: TextFile, wanted: Wanted, decimal: str | None) -> RawTable:
    """Read a file such as a CSV, in the fastest way that is safe for it.

    The wanted columns hold numbers if every cell is a plain one, and otherwise text.
    """
    readings = {delimiter: _head_rows(file.head, delimiter) for delimiter in _DELIMITERS}
    delimiter, header = find_header(readings, wanted)
    head_rows = readings[delimiter]
    _add_unnamed_ipinyou_columns(header, head_rows)
    header = _from_first_auction(header, head_rows)

    if decimal is None:
        has_decimal_points = implies_point(delimiter, _wanted_cells(head_rows, header))
    else:
        has_decimal_points = decimal == "."

    # pyarrow takes every point for a decimal mark, so it may parse the numbers only where that is so.
    table = None
    if has_decimal_points:
        table = _read_regular(file, delimiter, header, as_numbers=True)
    if table is None:
        table = _read_regular(file, delimiter, header, as_numbers=False)
    if table is None:
        rows = _numbered_rows(file, delimiter, header.skip)
        has_no_header = all(is_blank(row) for row in head_rows[: header.skip])
        if has_no_header:
            rows = _without_trailing_fields(rows, header, delimiter)
        table = table_of_rows(rows, header, unit="line", delimiter=delimiter)
    return table


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    # Without `strict`, an unclosed quote would swallow the rows after it unnoticed.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _head_rows(text: str, delimiter: str) -> list[list[str]]:
    """The first rows as this delimiter splits them. A row that it cannot split is kept as a blank one."""
    rows: list[list[str]] = []
    reader = _csv_reader(io.StringIO(text, newline=""), delimiter)
    while len(rows) < HEAD_ROWS:
        try:
            rows.append(next(reader))
        except csv.Error:
            rows.append([])
        except StopIteration:
            break
    return rows


def _add_unnamed_ipinyou_columns(header: Header, head_rows: Rows) -> None:
    """iPinYou's test logs have two more cells than headings. Widen the header in place, so its rows are no faults."""
    if header.names[-1] == "usertag" and len(header.names) == _IPINYOU_NAMED_COLUMNS:
        width = max(len(row) for row in head_rows)
        header.names.extend([""] * (width - _IPINYOU_NAMED_COLUMNS))


def _from_first_auction(header: Header, head_rows: Rows) -> Header:
    """With no headings, a table is taken to start at a row of the usual width. Take in any auctions above that."""
    headings = [cell.strip() for cell in head_rows[header.skip - 1]] if header.skip else []
    if header.is_ipinyou or headings == header.names:
        return header
    amount_indices = [index for role, index in header.indices.items() if role in AMOUNT_ROLES]
    for rows_above, row in enumerate(head_rows[: header.skip]):
        is_amount = [_AMOUNT.fullmatch(cell) is not None for cell in row]
        has_wanted_amounts = all(index < len(row) and is_amount[index] for index in amount_indices)
        if has_wanted_amounts or any(is_amount[:1]):
            return header._replace(skip=rows_above)
    return header


def _without_trailing_fields(
    rows: Iterable[tuple[int, list[str]]], header: Header, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Cut numbered rows to the usual width, as in `0 70 3:1 17:1`, unless a wanted cell may have been pushed along.

    That is so if an amount follows the wanted cells, and a delimiter may belong inside a number or a text before it.
    """
    end = max(header.indices.values()) + 1
    for number, row in rows:
        amount_follows = len(row) > end and _AMOUNT.fullmatch(row[end])
        may_be_pushed = amount_follows and (delimiter == "," or not all(map(_AMOUNT.fullmatch, row[:end])))
        yield number, row if may_be_pushed else row[: len(header.names)]


def _wanted_cells(head_rows: Rows, header: Header) -> list[str]:
    cells = []
    for row in head_rows[header.skip :]:
        for role, index in header.indices.items():
            if role in AMOUNT_ROLES and index < len(row):
                cells.append(row[index])
    return cells


def _read_regular(file: TextFile, delimiter: str, header: Header, as_numbers: bool) -> RawTable | None:
    """The table as pyarrow reads it, or None if its rows are uneven, blank in part, or oddly quoted."""
    has_quotes = '"' in file.head
    try:
        table = _read_with_pyarrow(file, delimiter, header, as_numbers=as_numbers, has_quotes=has_quotes)
    except (pa.ArrowInvalid, UnicodeError):
        return None
    # A stray quote can swallow whole rows and still leave the table even, so every line must be accounted for.
    if has_quotes and file.count_lines() != header.skip + table.num_rows:
        return None
    if table.num_rows == 0:
        return None
    columns = {role: table[str(index)] for role, index in header.indices.items()}
    if not all(_is_plain(column) for role, column in columns.items() if role in AMOUNT_ROLES):
        return None
    if _may_have_blank_rows(columns):
        return None

    def place(row: int) -> str:
        # pyarrow keeps no line numbers, so the file is read again when a message needs one.
        rows = _numbered_rows(file, delimiter, header.skip)
        line_number, _ = next(itertools.islice(rows, row, None))
        return f"line {line_number}"

    labels = [table[str(index)] for index in header.label_indices]
    return RawTable(columns=columns, header=header, labels=labels, place=place, delimiter=delimiter)


def _read_with_pyarrow(file: TextFile, delimiter: str, header: Header, as_numbers: bool, has_quotes: bool) -> Any:
    """The wanted and label columns as a pyarrow table. They are named by index, since headings may repeat."""
    all_names = [str(index) for index in range(len(header.names))]
    kept_names = [str(index) for index in {*header.indices.values(), *header.label_indices}]
    types = dict.fromkeys(kept_names, pa.string())
    for role, index in header.indices.items():
        if role in ("won", "campaign") or role.startswith(FILTER):
            types[str(index)] = pa.dictionary(pa.int32(), pa.string())  # these have few different cells
    for role, index in header.indices.items():
        if role in AMOUNT_ROLES:
            types[str(index)] = pa.float64() if as_numbers else pa.string()
    # pyarrow skips a byte order mark itself, and is fastest when it is told that the text is plain UTF-8.
    encoding = file.encoding.removesuffix("-sig")

    stream = file.open_bytes() if file.decompressor else pa.OSFile(str(file.path))
    with stream:
        return pyarrow.csv.read_csv(
            stream,
            pyarrow.csv.ReadOptions(column_names=all_names, skip_rows=header.skip, encoding=encoding),
            pyarrow.csv.ParseOptions(delimiter=delimiter, quote_char='"' if has_quotes else False),
            pyarrow.csv.ConvertOptions(
                include_columns=kept_names, column_types=types, null_values=[""], strings_can_be_null=True
            ),
        )


def _may_have_blank_rows(columns: dict[str, Any]) -> bool:
    """Whether some row has every wanted cell empty. Only the slow reading can tell if it is blank, and skip it."""
    if any(column.null_count == 0 for column in columns.values()):
        return False
    return bool(pc.any(functools.reduce(pc.and_, map(pc.is_null, columns.values()))).as_py())


def _is_plain(column: Any) -> bool:
    """Whether no cell of a column is padded in front, or still in quotes.

    Any such cell sorts before every proper one, so it is enough to look at the cell that sorts first. That takes
    one quick pass over the column.
    """
    if not pa.types.is_string(column.type) or column.null_count == len(column):
        return True
    first_in_order: str = pc.min(column).as_py()
    return first_in_order >= _FIRST_CHARACTER_AFTER_QUOTE


def _numbered_rows(file: TextFile, delimiter: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    """Each data row that is not blank, with the number of the line on which it starts."""
    with file.open_text() as lines:
        reader = _csv_reader(lines, delimiter)
        for _ in range(skip):
            # A title above the header need not be well quoted.
            with contextlib.suppress(csv.Error):
                next(reader)
        first_line = reader.line_num + 1
        try:
            for row in reader:
                spans_lines = reader.line_num > first_line
                if spans_lines and _swallows_rows(row, delimiter):
                    raise csv.Error("a quoted cell runs on over what look like other rows")
                if not is_blank(row):
                    yield first_line, row
                first_line = reader.line_num + 1
        except csv.Error as error:
            raise UsageError(f"The row at line {first_line} cannot be split ({error}); mend its quotes.") from None


def _swallows_rows(row: Sequence[str], delimiter: str) -> bool:
    """Whether a cell runs on to a line that looks like a row of its own, with a digit and a row's delimiters."""
    delimiters_in_a_row = len(row) - 1
    for cell in row:
        for later_line in cell.splitlines()[1:]:
            if later_line.count(delimiter) >= delimiters_in_a_row and re.search(r"\d", later_line):
                return True
    return False


def table_of_rows(
    rows: Iterable[tuple[int, Sequence[str]]], header: Header, unit: str, delimiter: str | None
) -> RawTable:
    """Gather rows of text into columns. This is the slow way to read a log, and it copes with uneven rows.

    Each row comes with its number in the file, which messages call a `unit`: "line" or "row". A short row is padded.
    With a delimiter, a row with more cells than headings is a fault.
    """
    kept_indices = [*header.indices.values(), *header.label_indices]
    cells_by_index: dict[int, list[str]] = {index: [] for index in kept_indices}
    row_numbers: list[int] = []
    faults = {}
    width = len(header.names)
    for number, row in rows:
        if delimiter and not is_blank(row[width:]):
            row_index = len(row_numbers)
            faults[row_index] = f"it has {len(row)} cells under {width} headings, so a {delimiter!r} may lack quotes"
        for index, cells in cells_by_index.items():
            cells.append(row[index] if index < len(row) else "")
        row_numbers.append(number)
        if len(row_numbers) % _ROWS_BETWEEN_SIZE_CHECKS == 0:
            check_size(rows=len(row_numbers))

    arrays = {index: pa.chunked_array([pa.array(cells, pa.string())]) for index, cells in cells_by_index.items()}
    return RawTable(
        columns={role: arrays[index] for role, index in header.indices.items()},
        header=header,
        labels=[arrays[index] for index in header.label_indices],
        place=lambda row_index: f"{unit} {row_numbers[row_index]}",
        delimiter=delimiter,
        faults=faults,
    )
