"""Reading a column of any type as times. Numbers, timestamps and plain ISO 8601 take a quick way."""

import re
from datetime import tzinfo
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.logs.times.dates import start_of_date
from ucbros_gym.logs.times.days import DAY, Times, about_unused_zone, in_days
from ucbros_gym.logs.times.text import from_text, tidied
from ucbros_gym.logs.times.zones import HOUR, find_zone

# Unix times from 2001 to 2096 have these sizes, in seconds or in each smaller unit.
_UNIX_SECONDS = (1e9, 4e9)
_UNITS_PER_SECOND = (1, 10**3, 10**6, 10**9)
# Beside real dates, a number below this, such as 0 or -1, stands for a missing one.
_PLACEHOLDERS_BELOW = 10**6
# A spreadsheet counts days, and these are the years 1982 to 2091. As seconds since midnight, they are office hours.
_SPREADSHEET_DAYS = (30_000, 70_000)
_SPREADSHEET_1970 = 25_569
_LONGEST_USUAL_LOG = 100  # days
_LONGEST_LOG = 3 * 366
# Digits that start with a date, as in 20250131, have one of these lengths.
_COMPACT_LENGTHS = (8, 10, 12, 14, 17)
_COMPACT_DATES = (19900101, 20991231)
_DATE_DIGITS = 8
_NUMBER = r"^-?\d+([.,]\d+)?([eE]\+?\d+)?$"
# With fewer times than this share of its filled cells, the column's form is at fault, and not its rows.
_LEAST_READ_SHARE = 0.1


def to_times(column: Any, name: str, day_first: bool | None, timezone: str | None = None) -> Times:
    """Read a chunked pyarrow column of times, of any type. `day_first` and `timezone` are as in `read_log`."""
    zone = None if timezone is None else find_zone(str(timezone).strip())
    if timezone is not None and zone is None:
        raise UsageError(
            f"Unknown timezone {checks.brief(timezone)}; give a name such as America/New_York, or an offset such "
            "as -05:00."
        )
    try:
        return _quickly(column, name, zone) or _slowly(column, name, day_first, zone)
    except pa.ArrowException:
        raise UsageError(f"The column {name!r} holds {column.type}; name a column of dates.") from None


def _quickly(column: Any, name: str, zone: tzinfo | None) -> Times | None:
    """The times, if pyarrow alone can read them: numbers, its own types, or ISO 8601 in no zone or in UTC."""
    if column.null_count == len(column):
        return None
    if pa.types.is_timestamp(column.type):
        return _from_timestamps(column, zone)
    first_cell = next((str(cell) for cell in column[:100].to_pylist() if cell is not None), "")
    try:
        if not re.match(r"\d{4}-\d\d-\d\d", first_cell):
            return _from_numbers(np.asarray(column.cast(pa.float64(), safe=False).to_numpy()), name, zone)
        if not first_cell.endswith("Z"):
            return _from_timestamps(column.cast(pa.timestamp("us")), zone)
        if pc.all(pc.ends_with(column, "Z")).as_py():  # the cast would forget any other cell's offset
            return _from_timestamps(column.cast(pa.timestamp("us", "UTC")), zone)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        pass
    return None


def _slowly(column: Any, name: str, day_first: bool | None, zone: tzinfo | None) -> Times:
    cells = tidied(column)
    filled = cells.filter(pc.not_equal(cells, ""))
    if len(filled) == 0:
        raise UsageError(f"The column {name!r} is empty; name a column of dates with `time` (--time).")
    is_number = pc.match_substring_regex(cells, _NUMBER)
    if 2 * is_number.true_count >= len(filled):
        numbers = pc.if_else(is_number, pc.replace_substring(cells, ",", "."), None).cast(pa.float64())
        times = _from_numbers(numbers.to_numpy(zero_copy_only=False), name, zone)
    else:
        times = from_text(cells, name, day_first, zone)
    if times is None or np.count_nonzero(~np.isnan(times.order)) < _LEAST_READ_SHARE * len(filled):
        unread = filled if times is None else cells.filter(pc.and_(np.isnan(times.order), pc.not_equal(cells, "")))
        raise UsageError(
            f"The column {name!r} has cells such as {checks.brief(unread[0].as_py())}, which show no year, month and "
            "day in a known form. Write times as 2025-01-31 09:30:00, or name another column with `time` (--time)."
        )
    return times


def _from_timestamps(column: Any, zone: tzinfo | None) -> Times:
    microseconds = column.cast(pa.timestamp("us", column.type.tz), safe=False).cast(pa.int64())
    seconds = np.asarray(microseconds.to_numpy(), np.float64) / 10**6
    if np.nanmax(seconds) >= _UNIX_SECONDS[0]:
        seconds[seconds < _PLACEHOLDERS_BELOW] = np.nan  # a Unix time of 0, written as a date
    if column.type.tz is None:
        return in_days(seconds, None, zone)
    own_zone = find_zone(column.type.tz)
    if own_zone is None and zone is None:
        raise UsageError(f"The times are in an unknown zone, {column.type.tz!r}; name it with `timezone` (--timezone).")
    return in_days(seconds, 0, zone or own_zone)


def _from_numbers(numbers: Floats, name: str, zone: tzinfo | None) -> Times | None:
    """Any numbers give an order. Their size shows whether, and how, they give a date."""
    is_finite = np.isfinite(numbers)
    if not is_finite.any():
        return None
    numbers = np.where(is_finite, numbers, np.nan)
    if np.nanmax(numbers) < _PLACEHOLDERS_BELOW:
        return _from_small_numbers(numbers, name, zone)
    large = np.where(numbers >= _PLACEHOLDERS_BELOW, numbers, np.nan)
    if (written := _compact_seconds(large)) is not None:
        return in_days(written, None, zone)._replace(order=np.where(np.isnan(written), np.nan, large))
    if (instants := _unix_seconds(large)) is not None:
        return in_days(instants, 0, zone)
    return _as_counters(numbers, zone)


def _as_counters(numbers: Floats, zone: tzinfo | None) -> Times:
    """Numbers that give an order, and no date."""
    return Times(numbers, days=None, warnings=about_unused_zone(zone))


def _compact_seconds(numbers: Floats) -> Floats | None:
    """Digits such as 20250131093000 as seconds since 1970, if most of them are dates."""
    least, most = np.nanmin(numbers), np.nanmax(numbers)
    for length in _COMPACT_LENGTHS:
        unit = 10 ** (length - _DATE_DIGITS)
        if _COMPACT_DATES[0] <= least // unit and most // unit <= _COMPACT_DATES[1]:
            dates, rest = np.divmod(np.nan_to_num(numbers).astype(np.int64), unit)
            distinct, codes = np.unique(dates, return_inverse=True)
            midnights = [start_of_date(date // 10**4, date // 100 % 100, date % 100) for date in distinct.tolist()]
            hhmmss = rest * 10**6 // unit
            hours, minutes, seconds = hhmmss // 10**4, hhmmss // 100 % 100, hhmmss % 100
            # As a float, the last millisecond of a day rounds up to the next.
            clock = np.minimum(hours * HOUR + minutes * 60 + seconds, DAY - 1)
            written = np.where(hours <= 24, np.array(midnights)[codes] + clock, np.nan)
            return written if 2 * np.isfinite(written).sum() > np.isfinite(numbers).sum() else None
    return None


def _unix_seconds(numbers: Floats) -> Floats | None:
    """Unix times as seconds, if all the numbers are such. The units' sizes are far apart, so they may be mixed."""
    seconds = np.full(len(numbers), np.nan)
    for per_second in _UNITS_PER_SECOND:
        is_in_unit = (numbers >= _UNIX_SECONDS[0] * per_second) & (numbers <= _UNIX_SECONDS[1] * per_second)
        np.divide(numbers, per_second, out=seconds, where=is_in_unit)
    return seconds if (np.isnan(seconds) == np.isnan(numbers)).all() else None


def _from_small_numbers(numbers: Floats, name: str, zone: tzinfo | None) -> Times:
    """A spreadsheet's days, or else counters. Only the length of the log tells days from seconds since midnight."""
    positive = numbers[numbers > 0]
    if len(positive) == 0 or positive.min() < _SPREADSHEET_DAYS[0] or positive.max() > _SPREADSHEET_DAYS[1]:
        return _as_counters(numbers, zone)
    span = np.ptp(positive)
    doubt = f"The numbers in {name!r} may be seconds since midnight, or a spreadsheet's dates over {span:,.0f} days"
    if span > _LONGEST_LOG:
        return Times(numbers, None, warnings=(f"{doubt}. They give only the order; for days, write them as dates.",))
    days = np.where(numbers > 0, numbers - _SPREADSHEET_1970, np.nan)
    times = in_days(np.round(days * DAY, 3), None, zone)  # a spreadsheet keeps milliseconds
    if span > _LONGEST_USUAL_LOG:
        return times._replace(warnings=(*times.warnings, f"{doubt}. They are read as dates."))
    return times
