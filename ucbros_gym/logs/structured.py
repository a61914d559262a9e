"""Logs whose format names the columns: Parquet, JSON Lines, xlsx, and tables in memory."""

import itertools
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import Header, RawTable, Wanted, find_header, is_blank, match_header
from ucbros_gym.logs.delimited import table_of_rows
from ucbros_gym.logs.files import TextFile, check_size


def _table(
    header: Header, column: Callable[[int], Any], place: Callable[[int], str] = lambda row: f"row {row + 1}"
) -> RawTable:
    columns = {role: column(index) for role, index in header.indices.items()}
    return RawTable(columns, header.role_names, [column(index) for index in header.label_indices], place)


def _text(cell: object) -> str:
    if isinstance(cell, float) and "e" not in repr(cell):
        return f"{cell!r}e0"  # the exponent marks a typed number, whatever decimal mark text cells use
    return "" if cell is None else str(cell)


def read_parquet(path: Path, wanted: Wanted) -> RawTable:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_size(path.stat().st_size, file.metadata.num_rows)
        names = file.schema_arrow.names
        return _table(match_header(names, wanted), lambda index: file.read([names[index]]).column(0))


def _json_rows(file: TextFile) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each line's number and object. A line that is no object gives an empty one."""
    with file.open_text() as lines:
        for number, line in enumerate(lines, 1):
            if line.strip():
                try:
                    row = json.loads(line)
                except ValueError:
                    row = None
                yield number, row if isinstance(row, dict) else {}


def _json_header(file: TextFile, wanted: Wanted, rows: int | None) -> Header:
    names = list({name: None for _, row in itertools.islice(_json_rows(file), rows) for name in row})
    if not names:
        raise UsageError(f"{file.path} is not JSON Lines; save it with one whole object on each line.")
    return match_header(names, wanted)._replace(names=names)


def read_json_lines(file: TextFile, wanted: Wanted) -> RawTable:
    import pyarrow.json

    try:
        header = _json_header(file, wanted, 200)
    except UsageError:  # a key such as `conversion` may first appear far down
        header = _json_header(file, wanted, None)
    names = header.names
    if file.encoding.startswith("utf-8"):
        try:
            with file.open_bytes() as stream:
                table = pyarrow.json.read_json(stream)
            return _table(
                header,
                lambda index: table[names[index]],
                lambda row: f"line {next(itertools.islice(_json_rows(file), row, None))[0]}",
            )
        except pa.ArrowInvalid:
            pass  # mixed types, or a fault whose line the reading below names
    broken = {}

    def cells() -> Iterator[tuple[int, list[str]]]:
        for index, (number, row) in enumerate(_json_rows(file)):
            if not row:
                broken[index] = "the text is not a whole JSON object"
            yield number, [_text(row.get(name)) for name in names]

    return table_of_rows(cells(), header, "line", None)._replace(faults=broken)


def read_xlsx(path: Path, wanted: Wanted, sheet: str | None) -> RawTable:
    import openpyxl

    with path.open("rb") as file:
        try:
            check_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError):
            raise UsageError(f"{path} is a zip file but no xlsx workbook; unpack it, or save it again.") from None
        titles = book.sheetnames if sheet is None else [checks.choice("sheet", sheet, book.sheetnames)]
        found, errors = {}, []
        for title in titles:
            book[title].reset_dimensions()  # some writers record wrong ones
            rows = ([_text(cell) for cell in row] for row in book[title].iter_rows(values_only=True))
            head = list(itertools.islice(rows, 200))
            try:
                found[title] = find_header({"": head}, wanted)[1], itertools.chain(head, rows)
            except UsageError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        if len(found) > 1:
            raise UsageError(f"The sheets {', '.join(found)} all hold such columns; pick one with `sheet` (--sheet).")
        ((header, all_rows),) = found.values()
        numbered = ((n, row) for n, row in enumerate(all_rows, 1) if n > header.skip and not is_blank(row))
        return table_of_rows(numbered, header, "row", None)


def read_memory(log: Any, wanted: Wanted) -> RawTable:
    """A DataFrame, a pyarrow table, a mapping of arrays, or a structured or two-dimensional array."""
    if isinstance(log, np.ndarray) and log.ndim == 2:
        names = ["price", "value", "signal", *map(str, range(4, log.shape[1] + 1))]
        log = dict(zip(names, log.T, strict=False))
    if isinstance(log, np.ndarray):
        keys = log.dtype.names
    else:
        keys = list(log) if isinstance(log, Mapping) else getattr(log, "column_names", getattr(log, "columns", None))
    if keys is None:
        raise UsageError(f"log must be a path, a DataFrame or a mapping of arrays, not {checks.brief(log)}.")
    keys = list(keys)

    def column(index: int) -> Any:
        cells = np.array(log[keys[index]])  # a copy, since pyarrow would share the user's memory
        if cells.ndim != 1 or len(cells) != len(log[keys[0]]):
            raise UsageError(f"The log's column {keys[index]!r} differs in shape; give flat columns of one length.")
        check_size(rows=len(cells))
        return pa.chunked_array([pa.array(cells if cells.dtype.kind in "biuf" else map(_text, cells), None)])

    return _table(match_header([str(key) for key in keys], wanted), column)
