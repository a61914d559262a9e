"""Logs in Excel workbooks."""

import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import Header, RawTable, Wanted, find_header, is_blank
from ucbros_gym.logs.formats.delimited import HEAD_ROWS, table_of_rows
from ucbros_gym.logs.formats.files import check_size
from ucbros_gym.logs.formats.structured import as_text
from ucbros_gym.logs.numbers import is_empty


def read_xlsx(path: Path, wanted: Wanted, sheet: str | None) -> RawTable:
    """Read one sheet of an Excel workbook. A formula gives the value that was saved with it.

    With no `sheet`, it is the only one that holds the wanted columns. Every column is read as text.
    """
    try:
        with path.open("rb") as file:
            book = _open_workbook(file, path, with_formulas=False)
            # A sheet may hold only a chart.
            all_titles = [worksheet.title for worksheet in book.worksheets]
            titles = all_titles if sheet is None else [checks.choice("sheet", sheet, all_titles)]
            title, header, rows = _find_sheet(book, titles, wanted)
            numbered_rows = enumerate(rows, start=1)
            data_rows = ((number, row) for number, row in numbered_rows if number > header.skip and not is_blank(row))
            table = table_of_rows(data_rows, header, unit="row", delimiter=None)
            if any(len(column) == 0 or is_empty(column).any() for column in table.columns.values()):
                _refuse_unsaved_formulas(book[title], _open_workbook(file, path, with_formulas=True)[title], header)
            return table
    except (SyntaxError, zipfile.BadZipFile) as error:  # every XML parser's error is a SyntaxError
        raise UsageError(f"{path} is damaged ({error}); save it again.") from None


def _refuse_unsaved_formulas(values: Any, formulas: Any, header: Header) -> None:
    """A program that writes a formula does not work it out, so the cell would pass for an empty one."""
    formulas.reset_dimensions()
    for value_row, formula_row in zip(values.iter_rows(), formulas.iter_rows(), strict=False):
        for index in header.indices.values():
            if index >= len(formula_row) or formula_row[index].data_type != "f":
                continue
            # A formula that came to an empty text was saved with that type.
            if value_row[index].value is None and value_row[index].data_type == "n":
                raise UsageError(
                    f"Cell {formula_row[index].coordinate} holds a formula with no saved value. Open the workbook in "
                    "a spreadsheet program, and save it."
                )


def _open_workbook(file: BinaryIO, path: Path, with_formulas: bool) -> Any:
    import openpyxl

    try:
        members = zipfile.ZipFile(file).infolist()
        check_size(size=sum(member.file_size for member in members))
        return openpyxl.load_workbook(file, read_only=True, data_only=not with_formulas)
    except (zipfile.BadZipFile, KeyError):
        raise UsageError(f"{path} is a zip file but no xlsx workbook; unpack it, or save it again.") from None


def _find_sheet(book: Any, titles: list[str], wanted: Wanted) -> tuple[str, Header, Iterator[list[str]]]:
    """The title, the header and all the rows of the one sheet, among these, that holds the wanted columns."""
    found = {}
    errors = []
    for title in titles:
        rows = _sheet_rows(book[title])
        head_rows = list(itertools.islice(rows, HEAD_ROWS))
        try:
            _, header = find_header({"": head_rows}, wanted)  # a sheet has no delimiter
        except UsageError as error:
            errors.append(error)
        else:
            all_rows = itertools.chain(head_rows, rows)
            found[title] = (title, header, all_rows)
    if not found:
        raise errors[0] if errors else UsageError("The workbook has no sheet of cells; give one that holds the log.")
    if len(found) > 1:
        raise UsageError(f"The sheets {', '.join(found)} all hold such columns; pick one with `sheet` (--sheet).")
    (only_title,) = found
    return found[only_title]


def _sheet_rows(worksheet: Any) -> Iterator[list[str]]:
    # Some programs record too small a size for a sheet, and openpyxl would stop reading there.
    worksheet.reset_dimensions()
    for row in worksheet.iter_rows(values_only=True):
        yield [as_text(cell) for cell in row]
