"""Delimited text. pyarrow reads regular files; Python's csv reads the rest, and finds line numbers."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import Header, RawTable, Wanted, find_header, is_blank
from ucbros_gym.logs.files import TextFile, check_size
from ucbros_gym.logs.numbers import implies_point

_DELIMITERS = "\t;|, "
_HEAD_ROWS = 200


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    # Strict, or an unclosed quote would swallow the rows after it unnoticed.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _head_rows(text: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    reader = _reader(io.StringIO(text, newline=""), delimiter)
    while len(rows) < _HEAD_ROWS:
        try:
            rows.append(next(reader))
        except csv.Error:
            rows.append([])
        except StopIteration:
            break
    return rows


def _swallows_rows(row: Sequence[str], delimiter: str) -> bool:
    later_lines = (line for cell in row for line in cell.splitlines()[1:])
    return any(line.count(delimiter) >= len(row) - 1 and re.search(r"\d", line) for line in later_lines)


def _numbered_rows(file: TextFile, delimiter: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    """The data rows with their line numbers."""
    with file.open_text() as lines:
        reader = _reader(lines, delimiter)
        for _ in range(skip):
            with contextlib.suppress(csv.Error):
                next(reader)
        line = reader.line_num + 1
        try:
            for row in reader:
                if reader.line_num > line and _swallows_rows(row, delimiter):
                    raise csv.Error("a quoted cell runs on over what look like other rows")
                if not is_blank(row):
                    yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            raise UsageError(f"The row at line {line} cannot be split ({error}); mend its quotes.") from None


def table_of_rows(
    rows: Iterable[tuple[int, Sequence[str]]], header: Header, unit: str, delimiter: str | None
) -> RawTable:
    """Collect numbered rows of text cells."""
    cells: dict[int, list[str]] = {index: [] for index in [*header.indices.values(), *header.label_indices]}
    numbers: list[int] = []
    faults, width = {}, len(header.names)
    for number, row in rows:
        if delimiter and not is_blank(row[width:]):
            faults[len(numbers)] = f"it has {len(row)} cells under {width} headings, so a {delimiter!r} may lack quotes"
        for index, column in cells.items():
            column.append(row[index] if index < len(row) else "")
        numbers.append(number)
        if len(numbers) % 2**20 == 0:
            check_size(rows=len(numbers))
    arrays = {index: pa.chunked_array([pa.array(column, pa.string())]) for index, column in cells.items()}
    return RawTable(
        {role: arrays[index] for role, index in header.indices.items()},
        header.role_names,
        [arrays[index] for index in header.label_indices],
        lambda row: f"{unit} {numbers[row]}",
        delimiter,
        faults,
    )


def _read_regular(file: TextFile, delimiter: str, header: Header, as_numbers: bool) -> RawTable | None:
    """The table, unless its rows are uneven, blank in part, or quoted in ways that need a strict reading."""
    names = [str(index) for index in range(len(header.names))]
    kept = [str(index) for index in {*header.indices.values(), *header.label_indices}]
    quoted = '"' in file.head
    encoding, types = file.encoding.removesuffix("-sig"), dict.fromkeys(kept, pa.string())
    if as_numbers:
        types |= {str(index): pa.float64() for index in header.indices.values()}
    try:
        with file.open_bytes() if file.decompressor else pa.OSFile(str(file.path)) as stream:
            table = pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(column_names=names, skip_rows=header.skip, encoding=encoding),
                pyarrow.csv.ParseOptions(delimiter=delimiter, quote_char=quoted and '"'),
                pyarrow.csv.ConvertOptions(include_columns=kept, column_types=types, null_values=[]),
            )
    except (pa.ArrowInvalid, UnicodeError):
        return None
    columns = {role: table[str(index)] for role, index in header.indices.items()}
    # A stray quote can swallow whole rows and still leave the table even.
    if quoted and file.count_lines() != header.skip + table.num_rows:
        return None
    if not table.num_rows or not (as_numbers or all(map(_is_filled, columns.values()))):
        return None

    def place(row: int) -> str:
        return f"line {next(itertools.islice(_numbered_rows(file, delimiter, header.skip), row, None))[0]}"

    return RawTable(columns, header.role_names, [table[str(index)] for index in header.label_indices], place, delimiter)


def _is_filled(column: Any) -> bool:
    """Whether no cell is empty, padded in front, or still in quotes."""
    return bool(pc.min(column).as_py() >= "#")


def read_delimited(file: TextFile, wanted: Wanted, decimal: str | None) -> RawTable:
    readings = {delimiter: _head_rows(file.head, delimiter) for delimiter in _DELIMITERS}
    delimiter, header = find_header(readings, wanted)
    if header.names[-1] == "usertag" and len(header.names) == 27:  # iPinYou's test logs add two unnamed columns
        width = max(map(len, readings[delimiter]))
        header.names.extend([""] * (width - 27))
    cells = [
        row[index]
        for row in readings[delimiter][header.skip :]
        for index in header.indices.values()
        if index < len(row)
    ]
    regular = None
    if decimal == "." or (decimal is None and implies_point(delimiter, cells)):
        regular = _read_regular(file, delimiter, header, as_numbers=True)
    regular = regular or _read_regular(file, delimiter, header, as_numbers=False)
    return regular or table_of_rows(_numbered_rows(file, delimiter, header.skip), header, "line", delimiter)
