"""Cells as people write them, turned into numbers. What is no number becomes NaN."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucbros_gym.core.arrays import Bools, Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.columns import RawTable

_CODES = "usd|eur|gbp|jpy|cny|rmb|inr|chf|cad|aud|brl|sek|nok|dkk|pln"
_SIGNS = {"usd": "$", "eur": "€", "gbp": "£"}
_CURRENCY = rf"(?:[a-z]{{0,2}}\p{{Sc}}|{_CODES}|kr\.?|zł|元|円)"
_TRUE, _FALSE = "true|yes|y|t|wahr|ja|vrai|oui|verdadero", "false|no|n|f|falsch|nein|faux|non|falso"
_GAPS = r"\p{Zs}'\x{2019}"
# Numbers that read either way: 1.234 and 1,234.
_EITHER_WAY = r"^[1-9]\d{0,2}[.,]\d{3}%?$"
_SAMPLE = 1000


def _number_pattern(decimal: str) -> str:
    group = "," if decimal == "." else "."
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{2,3}})*[{group}{_GAPS}]\d{{3}})"
    return rf"^[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?%?$"


def implies_point(delimiter: str | None, cells: Iterable[str] = ()) -> bool:
    """Whether 1.234 surely holds a decimal point, going by the delimiter or by some cells of the same file."""
    pointed = (cell for cell in cells if re.fullmatch(r"\d*\.\d+", cell))
    return delimiter in (",", " ") or any(not re.match(_EITHER_WAY, cell) for cell in pointed)


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def is_empty(column: Any) -> Bools:
    blank = pc.equal(pc.utf8_trim_whitespace(column), "") if _is_text(column) else pc.is_null(column, nan_is_null=True)
    return np.asarray(pc.fill_null(blank, True))


def _cast(column: Any) -> Floats | None:
    try:
        return np.asarray(pc.cast(column, pa.float64(), safe=False).to_numpy())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _undress(column: Any, name: str) -> Any:
    """Without padding, currency signs and spreadsheet quoting, and with true and false as 1 and 0."""
    column = pc.utf8_trim(pc.utf8_lower(column), " \t\r\n\u00a0\u202f\u200b\ufeff\"'=")
    if not pc.any(pc.match_substring_regex(column, r"[^-+\d.,e]")).as_py():
        return column
    signs = (
        pc.unique(pc.struct_field(pc.extract_regex(column, rf"(?P<sign>\p{{Sc}}|{_CODES})"), 0)).drop_null().to_pylist()
    )
    signs = sorted({_SIGNS.get(sign, sign) for sign in signs})
    if len(signs) > 1:
        raise UsageError(f"The column {name!r} mixes the currencies {' and '.join(signs)}; convert it to one.")
    for pattern, replacement in (
        (rf"^(-?){_CURRENCY}\p{{Zs}}*", r"\1"),
        (rf"\p{{Zs}}*{_CURRENCY}$", ""),
        (r"\p{Zs}+%$", "%"),
        (rf"^(?:{_TRUE})$", "1"),
        (rf"^(?:{_FALSE})$", "0"),
    ):
        column = pc.replace_substring_regex(column, pattern, replacement)
    return column


def _first(mask: Any) -> int:
    return int(pc.index(mask, True).as_py())


def _votes(column: Any) -> dict[str, int]:
    """For each decimal mark, how many cells are numbers with that mark alone."""
    fits = {mark: pc.match_substring_regex(column, _number_pattern(mark)) for mark in ".,"}
    typed = pc.ends_with(column, "e0")
    return {
        mark: pc.sum(pc.and_not(pc.and_not(fits[mark], fits[other]), typed)).as_py() or 0
        for mark, other in (".,", ",.")
    }


def _decimal_mark(table: RawTable, columns: Mapping[str, Any]) -> str:
    """The mark that the cells show, or else the one that the format implies."""
    for rows in (_SAMPLE, None):
        votes = [_votes(column.slice(0, rows)) for column in columns.values()]
        points, commas = (sum(vote[mark] for vote in votes) for mark in ".,")
        if points or commas:
            return "." if points >= commas else ","
    for role, column in columns.items():
        row = _first(pc.match_substring_regex(column, _EITHER_WAY))
        cell = "" if row < 0 else column[row].as_py()
        if cell and not implies_point(table.delimiter) and (table.delimiter or "," in cell):
            raise UsageError(
                f"At {table.place(row)}, column {table.names[role]!r}, {cell!r} may hold a decimal mark or a "
                "thousands separator. Say which mark is the decimal one with `decimal` (--decimal . or --decimal ,)."
            )
    return "."


def _parse(column: Any, decimal: str) -> Floats:
    typed = pc.match_substring_regex(column, r"^-?\d+(?:\.\d+)?e[-+]?\d+$")
    valid = pc.or_(typed, pc.match_substring_regex(column, _number_pattern(decimal)))
    digits = pc.replace_substring_regex(column, rf"[{',' if decimal == '.' else '.'}{_GAPS}%]", "")
    digits = pc.if_else(typed, column, pc.replace_substring(digits, ",", "."))
    # Shifting the exponent gives the very number that the same figure without % would.
    percent = pc.and_(pc.ends_with(column, "%"), pc.invert(pc.match_substring(column, "e")))
    digits = pc.if_else(percent, pc.binary_join_element_wise(digits, "e-2", ""), digits)
    return np.asarray(pc.cast(pc.if_else(valid, digits, None), pa.float64()).to_numpy())


def to_numbers(table: RawTable, decimal: str | None) -> dict[str, Floats]:
    numbers, text = {}, {}
    for role, column in table.columns.items():
        if pa.types.is_dictionary(column.type):
            column = pc.cast(column, column.type.value_type)
        plain = None if _is_text(column) and decimal == "," else _cast(column)
        if plain is not None:
            numbers[role] = plain
        if _is_text(column):
            text[role] = column if plain is not None else _undress(pc.cast(column, pa.string()), table.names[role])
        elif plain is None:
            raise UsageError(f"The column {table.names[role]!r} holds {column.type}; name a column of numbers.")
    if len(numbers) == len(table.columns) and implies_point(table.delimiter):
        return numbers
    decimal = decimal or _decimal_mark(table, text)
    for role, column in text.items():
        if decimal == "," or role not in numbers:
            numbers[role] = _parse(pc.cast(column, pa.string()), decimal)
    return numbers
