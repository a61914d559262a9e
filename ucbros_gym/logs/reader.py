"""From any supported log to checked columns of numbers.

The modules that need pyarrow are imported only when a log is read, since it is slow to load.
"""

import os
import warnings
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from types import EllipsisType
from typing import Any

from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError
from ucbros_gym.logs.columns import FILTER, IF_PRESENT, RawTable, Wanted
from ucbros_gym.logs.log import FIRST_PRICE, PRICE_UNITS, SECOND_PRICE, RowOptions
from ucbros_gym.logs.log import Log as Log

SAMPLE_LOG = Path(__file__).with_name("sample.csv")
# Unlike that one, this is as a platform exports it: with lost auctions, CPM, campaigns and times.
SAMPLE_EXPORT = Path(__file__).with_name("export.csv.gz")

_CACHED_LOGS = 2  # few, since one log may take gigabytes


class LogWarning(UserWarning):
    """A log may not mean what it is being read as."""


def read_log(
    log: Any = None,
    price: str | int | None = None,
    value: str | int | None = None,
    signal: str | int | None = None,
    *,
    won: str | int | None = None,
    bid: str | int | None = None,
    min_bid: str | int | None = None,
    auction: str | None = None,
    price_unit: str | None = None,
    where: Mapping[str, Any] | None = None,
    time: str | int | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
    empty_as_zero: bool = False,
    detect_totals: bool = True,
) -> Log:
    """Read a log that has a row for each auction, and check its numbers.

    A file may be delimited text or JSON (plain, or with gzip, bz2 or xz), Parquet or xlsx. Its content
    decides, not its name. The last two results are kept, so reading an unchanged file again costs nothing.
    `docs/log-formats.md` says more of the formats.

    Args:
        log: a file's path; a DataFrame, a pyarrow table, a mapping of arrays or a structured array; a
            two-dimensional array whose columns are price, value and signal; or None for the packaged sample.
            A `Log` is returned as it is.
        price: the column of what each win cost, by name or by number from 1. A name's case, spaces, dashes and
            underscores are ignored. None tries "price", "payprice" and the like. A first-price log needs none.
        value: the column of values or outcomes, given in the same way. None tries "value", "revenue", "click",
            "conversion" and the like.
        signal: a column that is known before the bid, such as a predicted click rate. None reads no signal.
        won: the column that says whether each auction was won. A lost row's price and outcome are filled in.
        bid: the column of the bids that were placed. Without `won`, a row is lost if its price is empty or higher.
        min_bid: the column of the least bids that would have won. It may be empty in any row.
        auction: "first_price" if a win cost its bid, or "second_price". With None it is second price, unless
            `min_bid` is given and the log shows otherwise. At first price with no `min_bid`, the prices are estimated
            from which bids won. A log whose payments belie its kind gets a warning.
        price_unit: what prices and bids are in: "each" auction, "cpm" (per thousand) or "micros" (millionths).
        where: keeps only the rows with these cells, as in `{"campaign": "shoes"}`. A list allows several.
        time: a column of dates and times to sort the rows by.
        day_first: whether a date such as 01/02/2025 has the day first. It is needed only if no date shows it.
        timezone: the zone whose midnight ends a day, such as "America/New_York" or "-05:00". None takes each day as
            its cells write it.
        decimal: the decimal mark, "." or ",". It is needed only if every number reads both ways, like 1.234.
        encoding: a text file's encoding. None recognises the UTF encodings and Windows-1252.
        sheet: the name of the xlsx sheet to read. It is needed only if several hold the columns.
        skip_bad_rows: whether to leave out and count bad rows, instead of raising an error. A row is bad if a
            wanted cell is empty, negative or no finite number, if it has too many cells, or if it holds totals.
        empty_as_zero: whether an empty value cell means 0, as in a log that gives a value only on a conversion.
        detect_totals: whether a row that is labelled as a total, or that sums the others, counts as bad.

    Returns:
        The parsed log, which `Replay-v0` accepts as its `log`. A column that seems to call for one of these
        arguments gets a warning, and is never used unless it is named.

    Raises:
        UsageError: if the log is missing, too large or unreadable, lacks a column, or has a bad row. The message
            names the place and the fix.
    """
    columns: dict[str, Any] = {"price": price, "value": value, "signal": signal, "time": time}
    columns |= {"won": won, "bid": bid, "min_bid": min_bid}
    if isinstance(log, Log):
        _check_nothing_to_apply(log, columns | {"price_unit": price_unit, "where": where, "timezone": timezone})
        if auction not in (None, log.auction):
            raise UsageError(f"This log is already parsed as {log.auction}; give auction={auction!r} to read_log.")
        return log

    for argument, given in (columns | {"encoding": encoding, "sheet": sheet, "timezone": timezone}).items():
        if not isinstance(given, str | int | None) and given is not IF_PRESENT:
            raise UsageError(f"{argument} must be a name, not {checks.brief(given)}; put arrays in `log`, as a dict.")
    if timezone is not None and time is None:
        raise UsageError("A timezone applies to a column of times; name that with `time` (--time).")
    options = RowOptions(
        decimal=None if decimal is None else checks.choice("decimal mark", decimal, [".", ","]),
        skip_bad_rows=checks.flag("skip_bad_rows", skip_bad_rows),
        empty_as_zero=checks.flag("empty_as_zero", empty_as_zero),
        detect_totals=checks.flag("detect_totals", detect_totals),
        price_unit=None if price_unit is None else checks.choice("price unit", price_unit, PRICE_UNITS),
        day_first=None if day_first is None else checks.flag("day_first", day_first),
        timezone=timezone,
        auction=_auction(auction, min_bid),
        where=_conditions(where),
        sorts=time is not None,
        guessed=tuple(role for role, given in columns.items() if given is IF_PRESENT),
    )
    # Some columns are read only so that their owner can be warned of what they show.
    stand_ins = [("min_bid", min_bid), ("bid", bid if auction == FIRST_PRICE else None)]
    wanted: dict[str, Any] = {
        "price": tuple((role, given) for role, given in stand_ins if given is not None) or None,
        "value": value,
        "time": IF_PRESENT,
        "campaign": IF_PRESENT,
        "count": IF_PRESENT,
    }
    if options.auction in (FIRST_PRICE, IF_PRESENT):
        wanted["site"] = IF_PRESENT
    wanted |= {role: given for role, given in columns.items() if given is not None}
    wanted |= {FILTER + name: int(name) if name.isdecimal() else name for name, _ in options.where}
    parsed = _parse(log, wanted, encoding, sheet, options)
    for message in [*parsed.warnings, *filter(None, [parsed.summary])]:
        warnings.warn(message, LogWarning, stacklevel=2)
    return parsed


def _auction(auction: object, min_bid: object) -> str | EllipsisType | None:
    if auction is IF_PRESENT or (auction is None and min_bid is not None):
        return IF_PRESENT
    return None if auction is None else checks.choice("auction of a log", auction, [FIRST_PRICE, SECOND_PRICE])


def _conditions(where: object) -> tuple[tuple[str, tuple[str, ...]], ...]:
    if where is None:
        return ()
    if not isinstance(where, Mapping):
        raise UsageError(f"where must be a dict such as {{'campaign': 'shoes'}}, not {checks.brief(where)}.")
    conditions = []
    for name, wanted in where.items():
        cells = wanted if isinstance(wanted, list | tuple) else [wanted]
        conditions.append((str(name), tuple(str(cell).strip() for cell in cells)))
    return tuple(conditions)


def _parse(log: Any, wanted: Wanted, encoding: str | None, sheet: str | None, options: RowOptions) -> Log:
    from ucbros_gym.logs.formats.structured import read_memory
    from ucbros_gym.logs.rows import checked_log

    if log is not None and not isinstance(log, str | os.PathLike):
        return checked_log(read_memory(log, wanted), options)

    path = SAMPLE_LOG if log is None else Path(log).expanduser()
    if not path.is_file():
        raise MissingFileError(f"There is no log file at {path}; check the path.")
    status = path.stat()
    stamp = (status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino)
    return _read_file(path.absolute(), stamp, tuple(wanted.items()), encoding, sheet, options)


def _check_nothing_to_apply(log: Log, wanted: Mapping[str, Any]) -> None:
    for role, name in wanted.items():
        if name not in (None, log.names.get(role)):
            raise UsageError(f"This log is already parsed, so {role}={name!r} cannot apply; give it to read_log.")


@lru_cache(maxsize=_CACHED_LOGS)
def _read_file(
    path: Path,
    stamp: object,
    wanted_pairs: tuple[tuple[str, Any], ...],
    encoding: str | None,
    sheet: str | None,
    options: RowOptions,
) -> Log:
    """Read a file, or return the log that the same arguments gave before.

    The arguments are the cache's key, so the wanted columns come as pairs, which can be hashed. `stamp` serves
    only that key: it changes with the file, so that an edited one is read again.
    """
    from ucbros_gym.logs.rows import checked_log

    table = _read_table(path, dict(wanted_pairs), encoding, sheet, options.decimal)
    return checked_log(table, options)


def _read_table(path: Path, wanted: Wanted, encoding: str | None, sheet: str | None, decimal: str | None) -> RawTable:
    import pyarrow as pa

    from ucbros_gym.logs.formats import delimited, files, structured, workbook

    try:
        with path.open("rb") as file:
            magic = file.read(files.MAGIC_BYTES)
        if magic.startswith(files.PARQUET_MAGIC):
            return structured.read_parquet(path, wanted)
        if magic.startswith(files.ZIP_MAGIC):
            return workbook.read_xlsx(path, wanted, sheet)
        text_file = files.inspect_text(path, magic, encoding)
        if structured.is_json(text_file):
            return structured.read_json_lines(text_file, wanted)
        return delimited.read_delimited(text_file, wanted, decimal)
    except (*files.DAMAGED, pa.ArrowException) as error:
        raise UsageError(f"{path} cannot be read ({checks.brief(str(error))}); export it again.") from None
