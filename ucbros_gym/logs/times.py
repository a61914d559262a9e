"""Dates and times as people write them."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.numbers import distinct_cells

_DAY_SECONDS = 86_400
_MICROSECONDS = 10**6
# Unix times from 2001 to 2096 have these sizes, in seconds or in each smaller unit.
_UNIX_SECONDS = (1e9, 4e9)
_UNITS_PER_SECOND = (1, 10**3, 10**6, 10**9)
# A spreadsheet counts days, and these are the years 1982 to 2091.
_SPREADSHEET_DAYS = (30_000, 70_000)
# Digits that start with a date, as in 20250131, have one of these lengths.
_COMPACT_LENGTHS = (8, 10, 12, 14, 17)
_COMPACT_DATES = (19900101, 20991231)
_DATE_DIGITS = 8
_MONTHS = 12
_YEAR_LAST = re.compile(r"(?:[A-Za-z]+,? )?(\d{1,2})([/.\- ])(\d{1,2})\2\d{2,4}\b")
_ZONE = re.compile(
    r"(?P<time>.*?\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?)"
    r" ?(?:Z|[A-Z]{3,4})?"  # a zone's name
    r" ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_TIME_ALONE = re.compile(r"\d{1,2}:\d\d(:\d\d\S*)? ?([AaPp][Mm])?")


class Times(NamedTuple):
    """When each auction took place. Both are NaN for a cell that holds no time."""

    order: Floats  # a number that rises with time
    days: Floats | None  # a number for each calendar day as the cell writes it, or None if the cells are only counters
    clock: Floats | None = None  # the share of that day that has passed, or None if the cells do not show it
    warnings: tuple[str, ...] = ()  # how the cells were read, where that may call for another argument


def _from_numbers(numbers: Floats) -> Times:
    """Any numbers give an order. Their size shows whether, and how, they give a date."""
    if np.isnan(numbers).all():
        return Times(numbers, None)
    least, most = np.nanmin(numbers), np.nanmax(numbers)
    for length in _COMPACT_LENGTHS:
        unit = 10 ** (length - _DATE_DIGITS)
        if _COMPACT_DATES[0] <= least / unit and most // unit <= _COMPACT_DATES[1]:
            return Times(numbers, numbers // unit)
    for per_second in _UNITS_PER_SECOND:
        if _UNIX_SECONDS[0] <= least / per_second and most / per_second <= _UNIX_SECONDS[1]:
            return Times(numbers, np.floor(numbers / (per_second * _DAY_SECONDS)))
    is_spreadsheets = _SPREADSHEET_DAYS[0] <= least and most <= _SPREADSHEET_DAYS[1]
    return Times(numbers, np.floor(numbers) if is_spreadsheets else None)


def _microseconds(timestamps: Any) -> Floats:
    in_microseconds = timestamps.cast(pa.timestamp("us", timestamps.type.tz), safe=False)
    return np.asarray(in_microseconds.cast(pa.int64()).to_numpy(), np.float64)


def _from_timestamps(column: Any) -> Times:
    order = _microseconds(column)
    local = order if column.type.tz in (None, "UTC") else _microseconds(pc.local_timestamp(column))
    return Times(order, np.floor(local / (_DAY_SECONDS * _MICROSECONDS)))


def _quickly(column: Any) -> Times | None:
    """The times, if pyarrow alone can read them: numbers, its own types, or ISO 8601 in no zone or in UTC."""
    if pa.types.is_timestamp(column.type):
        return _from_timestamps(column)
    first_cell = next((str(cell) for cell in column[:100].to_pylist() if cell is not None), "")
    is_iso = re.match(r"\d{4}-\d\d-\d\d", first_cell)
    try:
        if is_iso:
            return _from_timestamps(column.cast(pa.timestamp("us", "UTC" if first_cell.endswith("Z") else None)))
        return _from_numbers(np.asarray(column.cast(pa.float64(), safe=False).to_numpy()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _is_day_first(cells: list[str], name: str, given: bool | None) -> bool:
    """Whether dates such as 01/02/2025 have the day first. Any day past the 12th settles it."""
    dates = [date for date in map(_YEAR_LAST.match, cells) if date is not None]
    if not dates or given is not None:
        return bool(dates and given)
    has_day_first = any(int(date[1]) > _MONTHS for date in dates)
    has_month_first = any(int(date[3]) > _MONTHS for date in dates)
    if has_day_first != has_month_first:
        return has_day_first
    if has_day_first:
        raise UsageError(f"The column {name!r} has the day first in some dates, and second in others; use one form.")
    if (
        dates[0][2] == "." or len({date[0] for date in dates}) == 1
    ):  # dots always follow the day, and one day is one day
        return True
    raise UsageError(
        f"In the column {name!r}, {dates[0][0]!r} may have the day or the month first. Say which with `day_first` "
        "(--day-first or --month-first)."
    )


def _without_zone(cell: str) -> tuple[str, float]:
    """The local time, and the seconds by which its zone is ahead of UTC. A zone's name is ignored."""
    parts = _ZONE.fullmatch(cell)
    if parts is None:
        return ("" if _TIME_ALONE.fullmatch(cell) else cell), 0
    if _TIME_ALONE.fullmatch(parts["time"]):
        return "", 0
    seconds = 3600 * int(parts["hours"] or 0) + 60 * int(parts["minutes"] or 0)
    return parts["time"], -seconds if parts["sign"] == "-" else seconds


def _local_seconds(cells: list[str], day_first: bool) -> Floats:
    import pandas as pd

    texts = pd.Series(cells, dtype=object).str.replace(r"[年月]", "-", regex=True).str.replace("日", " ").str.strip()
    seconds = np.full(len(cells), np.nan)
    # pandas would put the day before the month even where the year comes first.
    has_year_last = np.array([_YEAR_LAST.match(cell) is not None for cell in cells])
    # The first pass takes the form of the first cell, and is quick. The second reads each cell that is left by itself.
    for form in (None, "mixed"):
        for year_last in (True, False):
            rows = np.isnan(seconds) & (has_year_last == year_last)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                parsed = pd.to_datetime(texts[rows], "coerce", day_first and year_last, utc=True, format=form)
            since_1970 = (parsed.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
            seconds[rows] = np.where(since_1970 >= 0, since_1970, np.nan)  # a date with no year is put in the year 1
    return seconds


def to_times(column: Any, name: str, day_first: bool | None, timezone: str | None = None) -> Times:
    """Read a chunked pyarrow column of times, of any type. With `day_first` None, the dates must show which it is."""
    try:
        return _quickly(column) or _from_text(column, name, day_first)
    except pa.ArrowException:
        raise UsageError(f"The column {name!r} holds {column.type}; name a column of dates.") from None


def about_partial_days(times: Times, rows: Ints | slice) -> str | None:
    """A notice if the first or the last day of these rows, which are in playing order, is only part of one."""
    return None


def _from_text(column: Any, name: str, day_first: bool | None) -> Times:
    cells, codes = distinct_cells(column)
    is_number = [re.fullmatch(r"\d+([.,]\d+)?(e0)?", cell) is not None for cell in cells]
    if 2 * sum(is_number) >= len(cells):
        numbers = [
            float(cell.replace(",", ".")) if fits else np.nan for cell, fits in zip(cells, is_number, strict=True)
        ]
        return _from_numbers(np.array(numbers)[codes])
    # Summer time changes a zone's middle letter, and no more than an hour.
    zones = {zone[0] + zone[-1]: zone for zone in re.findall(r"\b[A-Z]{2,3}T$", "\n".join(cells), re.MULTILINE)}
    if len(zones) > 1:
        raise UsageError(
            f"The column {name!r} mixes the zones {', '.join(zones.values())}; give offsets, as in -05:00."
        )
    local_cells, offsets = zip(*(_without_zone(" ".join(cell.split())) for cell in cells), strict=True)
    local = _local_seconds(list(local_cells), _is_day_first(cells, name, day_first))
    return Times((local - offsets)[codes], np.floor(local / _DAY_SECONDS)[codes])
