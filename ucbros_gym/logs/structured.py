"""Logs whose format names the columns: Parquet, JSON Lines, xlsx, and tables in memory."""

import itertools
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import Header, RawTable, Wanted, find_header, is_blank, match_header
from ucbros_gym.logs.delimited import table_of_rows
from ucbros_gym.logs.files import TextFile, check_size

_HEAD_ROWS = 200  # searched for the columns' names
_ARRAY_COLUMNS = ("price", "value", "signal")  # the first columns of a two-dimensional array
_NUMERIC_KINDS = "biuf"  # numpy's codes for booleans, signed and unsigned integers, and floats


def _place_by_row(row: int) -> str:
    return f"row {row + 1}"


def _table_of_columns(
    header: Header, read_column: Callable[[int], Any], place: Callable[[int], str] = _place_by_row
) -> RawTable:
    """The table of a log that is stored by column. `read_column` gives the pyarrow array at an index."""
    columns = {role: read_column(index) for role, index in header.indices.items()}
    labels = [read_column(index) for index in header.label_indices]
    return RawTable(columns=columns, names=header.role_names, labels=labels, place=place)


def _as_text(cell: object) -> str:
    """A cell of any type as text, so that a column of mixed types can be parsed in one way."""
    if cell is None:
        return ""
    if isinstance(cell, float) and "e" not in repr(cell):
        # With an exponent, 1.234 keeps its meaning even if the column's text cells use decimal commas.
        return f"{cell!r}e0"
    return str(cell)


def read_parquet(path: Path, wanted: Wanted) -> RawTable:
    """Read only the wanted and label columns of a Parquet file.

    Args:
        path: where the file is.
        wanted: the column asked for in each role.

    Returns:
        The table, with each column in the type that the file gives it.
    """
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_size(size=path.stat().st_size, rows=file.metadata.num_rows)
        names = file.schema_arrow.names

        def read_column(index: int) -> Any:
            one_column_table = file.read([names[index]])
            return one_column_table.column(0)

        return _table_of_columns(match_header(names, wanted), read_column)


def read_json_lines(file: TextFile, wanted: Wanted) -> RawTable:
    """Read a file with a JSON object on each line. The objects' keys name the columns.

    Args:
        file: the log.
        wanted: the column asked for in each role.

    Returns:
        The table. A key that an object lacks is an empty cell, and a line that is no object is a fault.
    """
    try:
        header = _json_header(file, wanted, row_limit=_HEAD_ROWS)
    except UsageError:  # a key such as `conversion` may first appear far down
        header = _json_header(file, wanted, row_limit=None)
    if file.encoding.startswith("utf-8"):  # pyarrow reads no other JSON
        try:
            return _read_json_with_pyarrow(file, header)
        except pa.ArrowInvalid:
            pass  # the slower reading copes with mixed types, and can name a broken line
    return _read_json_by_line(file, header)


def _json_rows(file: TextFile) -> Iterator[tuple[int, dict[str, Any]]]:
    """The number and the object of each line that is not blank. A line that is no object gives an empty one."""
    with file.open_text() as lines:
        for line_number, line in enumerate(lines, start=1):
            if not line.strip():
                continue
            try:
                parsed = json.loads(line)
            except ValueError:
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

    with file.open_bytes() as stream:
        table = pyarrow.json.read_json(stream)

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
            yield line_number, [_as_text(row.get(key)) for key in keys]

    table = table_of_rows(text_rows(), header, unit="line", delimiter=None)
    return table._replace(faults=faults)


def read_xlsx(path: Path, wanted: Wanted, sheet: str | None) -> RawTable:
    """Read one sheet of an Excel workbook. A formula gives the value that was saved with it.

    Args:
        path: where the workbook is.
        wanted: the column asked for in each role.
        sheet: the sheet's name, or None for the only sheet that holds the wanted columns.

    Returns:
        The table, with every column as text.
    """
    with path.open("rb") as file:
        book = _open_workbook(file, path)
        titles = book.sheetnames if sheet is None else [checks.choice("sheet", sheet, book.sheetnames)]
        header, rows = _find_sheet(book, titles, wanted)
        numbered_rows = enumerate(rows, start=1)
        data_rows = ((number, row) for number, row in numbered_rows if number > header.skip and not is_blank(row))
        return table_of_rows(data_rows, header, unit="row", delimiter=None)


def _open_workbook(file: BinaryIO, path: Path) -> Any:
    import openpyxl

    try:
        members = zipfile.ZipFile(file).infolist()
        check_size(size=sum(member.file_size for member in members))
        return openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError):
        raise UsageError(f"{path} is a zip file but no xlsx workbook; unpack it, or save it again.") from None


def _find_sheet(book: Any, titles: list[str], wanted: Wanted) -> tuple[Header, Iterator[list[str]]]:
    """The header and all the rows of the one sheet, among these, that holds the wanted columns."""
    found = {}
    errors = []
    for title in titles:
        rows = _sheet_rows(book[title])
        head_rows = list(itertools.islice(rows, _HEAD_ROWS))
        try:
            _, header = find_header({"": head_rows}, wanted)  # a sheet has no delimiter
        except UsageError as error:
            errors.append(error)
        else:
            all_rows = itertools.chain(head_rows, rows)
            found[title] = (header, all_rows)
    if not found:
        raise errors[0]
    if len(found) > 1:
        raise UsageError(f"The sheets {', '.join(found)} all hold such columns; pick one with `sheet` (--sheet).")
    (only_title,) = found
    return found[only_title]


def _sheet_rows(worksheet: Any) -> Iterator[list[str]]:
    # Some programs record too small a size for a sheet, and openpyxl would stop reading there.
    worksheet.reset_dimensions()
    for row in worksheet.iter_rows(values_only=True):
        yield [_as_text(cell) for cell in row]


def read_memory(log: Any, wanted: Wanted) -> RawTable:
    """Read a table that is already in memory.

    Args:
        log: a DataFrame, a pyarrow table, a mapping of arrays, a structured array, or a two-dimensional array
            whose columns are price, value and signal.
        wanted: the column asked for in each role.

    Returns:
        The table. Its columns are copies, so later changes to `log` do not reach it.
    """
    is_matrix = isinstance(log, np.ndarray) and log.ndim == 2
    source = _name_matrix_columns(log) if is_matrix else log
    keys = _column_keys(source)

    def read_column(index: int) -> Any:
        key = keys[index]
        cells = np.array(source[key])  # a copy, since pyarrow would share the user's memory
        if cells.ndim != 1 or len(cells) != len(source[keys[0]]):
            raise UsageError(f"The log's column {key!r} differs in shape; give flat columns of one length.")
        check_size(rows=len(cells))
        is_numeric = cells.dtype.kind in _NUMERIC_KINDS
        array = pa.array(cells if is_numeric else map(_as_text, cells))
        return pa.chunked_array([array])

    header = match_header([str(key) for key in keys], wanted)
    return _table_of_columns(header, read_column)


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
