"""Logs whose format names the columns: Parquet, JSON, and tables in memory."""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import Header, RawTable, Wanted, match_header
from ucbros_gym.logs.formats.delimited import HEAD_ROWS, table_of_rows
from ucbros_gym.logs.formats.files import TextFile, check_size

_ARRAY_COLUMNS = ("price", "value", "signal")  # the first columns of a two-dimensional array
_NUMERIC_KINDS = "biuf"  # numpy's codes for booleans, signed and unsigned integers, and floats
_MISSING_TYPES = ("NAType", "NaTType", "MaskedConstant")  # by name, since pandas is slow to import
_COMMENT_STARTS = ("#", "//")
_ARRAY_START = re.compile(r"\s*\[\s*\{")
_LARGEST_ARRAY_BYTES = 2**28  # unlike JSON Lines, an array is parsed whole


def _place_by_row(row: int) -> str:
    return f"row {row + 1}"


def _table_of_columns(
    header: Header, read_column: Callable[[int], Any], place: Callable[[int], str] = _place_by_row
) -> RawTable:
    """The table of a log that is stored by column. `read_column` gives the pyarrow array at an index."""
    columns = {role: read_column(index) for role, index in header.indices.items()}
    labels = [read_column(index) for index in header.label_indices]
    return RawTable(columns=columns, header=header, labels=labels, place=place)


def as_text(cell: object) -> str:
    """A cell of any type as text, so that a column of mixed types can be parsed in one way. A missing one is empty."""
    if cell is None or type(cell).__name__ in _MISSING_TYPES or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, float) and "e" not in repr(float(cell)):
        # With an exponent, 1.234 keeps its meaning even if the column's text cells use decimal commas.
        return f"{float(cell)!r}e0"
    return str(cell)


def read_parquet(path: Path, wanted: Wanted) -> RawTable:
    """Read only the wanted and label columns of a Parquet file, each in the type that the file gives it."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_size(size=path.stat().st_size, rows=file.metadata.num_rows)
        names = file.schema_arrow.names

        def read_column(index: int) -> Any:
            one_column_table = file.read([names[index]])
            column = one_column_table.column(0)
            # Few of pyarrow's functions take the type string_view.
            return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column

        return _table_of_columns(match_header(names, wanted), read_column)


def is_json(file: TextFile) -> bool:
    """Whether a text file holds JSON objects, a line each or in one array, perhaps below some comments."""
    lines = itertools.dropwhile(_is_comment, file.head.splitlines())
    return next(lines, "").lstrip().startswith("{") or _ARRAY_START.match(file.head) is not None


def _is_comment(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(_COMMENT_STARTS)


def _read_json_array(file: TextFile, wanted: Wanted) -> RawTable:
    with file.open_text() as stream:
        text = stream.read(_LARGEST_ARRAY_BYTES + 1)
    if len(text) > _LARGEST_ARRAY_BYTES:
        raise UsageError(f"{file.path} is too large for a JSON array; save it with one object on each line.")
    try:
        rows = json.loads(text)
        keys = dict.fromkeys(key for row in rows for key in row)
        columns = {key: np.array([as_text(row.get(key)) for row in rows], object) for key in keys}
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise UsageError(f"{file.path} is no whole JSON array of objects ({error}); export it again.") from None
    return read_memory(columns, wanted)


def read_json_lines(file: TextFile, wanted: Wanted) -> RawTable:
    """Read a file with a JSON object on each line, or one array of them. The objects' keys name the columns.

    A key that an object lacks is an empty cell, and a line that is no object is a fault.
    """
    if _ARRAY_START.match(file.head):
        return _read_json_array(file, wanted)
    try:
        header = _json_header(file, wanted, row_limit=HEAD_ROWS)
    except UsageError:  # a key such as `conversion` may first appear far down
        header = _json_header(file, wanted, row_limit=None)
    if file.encoding.startswith("utf-8"):  # pyarrow reads no other JSON
        try:
            return _read_json_with_pyarrow(file, header)
        except pa.ArrowInvalid:
            pass  # the slower reading copes with mixed types, and can name a broken line
    return _read_json_by_line(file, header)


def _json_rows(file: TextFile) -> Iterator[tuple[int, dict[str, Any]]]:
    """The number and the object of each line that is no comment. A line that is no object gives an empty one."""
    with file.open_text() as lines:
        for line_number, line in enumerate(lines, start=1):
            if _is_comment(line):
                continue
            try:
                parsed = json.loads(line)
            except (ValueError, RecursionError):
                parsed = None
            row = parsed if isinstance(parsed, dict) else {}
            yield line_number, row


def _json_header(file: TextFile, wanted: Wanted, row_limit: int | None) -> Header:
    """The header made of the keys of the first `row_limit` objects, or of all, in the order that they appear."""
    rows = itertools.islice(_json_rows(file), row_limit)
    keys = list(dict.fromkeys(key for _, row in rows for key in row))
    if not keys:
        raise UsageError(f"{file.path} is not JSON Lines; save it with one whole object on each line.")
    header = match_header(keys, wanted)
    # match_header strips padding from the names, but cells are looked up by their exact keys.
    return header._replace(names=keys)


def _read_json_with_pyarrow(file: TextFile, header: Header) -> RawTable:
    import pyarrow.json

    # Left to itself, pyarrow turns times into UTC and forgets their offsets.
    text_fields = []
    if "time" in header.indices:
        key = header.names[header.indices["time"]]
        first_time = next((row[key] for _, row in _json_rows(file) if row.get(key) is not None), None)
        if isinstance(first_time, str):
            text_fields.append(pa.field(key, pa.string()))
    options = pyarrow.json.ParseOptions(explicit_schema=pa.schema(text_fields))
    with file.open_bytes() as stream:
        table = pyarrow.json.read_json(stream, parse_options=options)

    def read_column(index: int) -> Any:
        return table[header.names[index]]

    def place(row: int) -> str:
        # pyarrow keeps no line numbers, so the file is read again when a message needs one.
        line_number, _ = next(itertools.islice(_json_rows(file), row, None))
        return f"line {line_number}"

    return _table_of_columns(header, read_column, place)


def _read_json_by_line(file: TextFile, header: Header) -> RawTable:
    keys = header.names
    faults = {}  # filled in as table_of_rows consumes the rows

    def text_rows() -> Iterator[tuple[int, list[str]]]:
        for index, (line_number, row) in enumerate(_json_rows(file)):
            if not row:
                faults[index] = "the text is not a whole JSON object"
            yield line_number, [as_text(row.get(key)) for key in keys]

    table = table_of_rows(text_rows(), header, unit="line", delimiter=None)
    return table._replace(faults=faults)


def read_memory(log: Any, wanted: Wanted) -> RawTable:
    """Read a table in memory, in any form that `read_log` takes. It is copied, so later changes do not reach it."""
    is_matrix = isinstance(log, np.ndarray) and log.ndim == 2
    source = _name_matrix_columns(log) if is_matrix else log
    keys = _column_keys(source)

    def read_column(index: int) -> Any:
        key = keys[index]
        cells = np.array(source[key])  # a copy, since pyarrow would share the user's memory
        if cells.ndim != 1 or len(cells) != len(source[keys[0]]):
            raise UsageError(f"The log's column {key!r} differs in shape; give flat columns of one length.")
        check_size(rows=len(cells))
        if (timestamps := _zoned_timestamps(source[key])) is not None:
            return timestamps
        is_numeric = cells.dtype.kind in _NUMERIC_KINDS
        is_masked = np.ma.getmaskarray(source[key]) if np.ma.isMaskedArray(source[key]) else None
        array = pa.array(cells if is_numeric else [as_text(cell) for cell in cells], mask=is_masked)
        return pa.chunked_array([array])

    header = match_header([str(key) for key in keys], wanted)
    return _table_of_columns(header, read_column)


def _zoned_timestamps(column: Any) -> Any:
    """A pyarrow or Polars column of times with a zone, which numpy would drop, as a chunked array. Otherwise None."""
    if getattr(getattr(column, "dtype", None), "time_zone", None):
        column = column.to_arrow()
    if not getattr(getattr(column, "type", None), "tz", None):
        return None
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _name_matrix_columns(matrix: Any) -> dict[str, Any]:
    """The columns by name. Those after the first three are named by their numbers, from "4"."""
    columns = {}
    for index, column in enumerate(matrix.T):
        name = _ARRAY_COLUMNS[index] if index < len(_ARRAY_COLUMNS) else str(index + 1)
        columns[name] = column
    return columns


def _column_keys(log: Any) -> list[Any]:
    """The keys by which a table in memory gives its columns."""
    keys: Any
    if isinstance(log, np.ndarray):
        keys = log.dtype.names  # None unless the array is structured
    elif isinstance(log, Mapping):
        keys = list(log)
    elif hasattr(log, "column_names"):  # a pyarrow table, whose `columns` are the data
        keys = log.column_names
    else:
        keys = getattr(log, "columns", None)
    if keys is None:
        raise UsageError(f"log must be a path, a DataFrame or a mapping of arrays, not {checks.brief(log)}.")
    return list(keys)
