"""From any supported log to checked columns of numbers.

The modules that need pyarrow are imported only when a log is read, since it is slow to load.
"""

import hashlib
import itertools
import os
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Bools, Floats, Ints, read_only
from ucbros_gym.core.checks import MissingFileError, UsageError
from ucbros_gym.logs.columns import RawTable, Wanted

SAMPLE_LOG = Path(__file__).with_name("sample.csv")

# A file's first bytes tell its format, whatever its name.
_MAGIC_BYTES = 8
_PARQUET_MAGIC = b"PAR1"
_ZIP_MAGIC = b"PK\x03\x04"  # an xlsx workbook is a zip file
# A JSON array counts too, so that its owner is told to save it as JSON Lines.
_JSON_OPENINGS = ("{", "[{", "[\n", "[\r")

_CACHED_LOGS = 2  # few, since one log may take gigabytes

_TOTALS_FAULT = "it looks like a totals row (if it is an auction, pass detect_totals=False, or --no-detect-totals)"
_TOTALS_LABEL = re.compile(
    r"\W*(\w+\W+|grand|sub)?"  # what may come first, as in "Campaign total" and "Subtotal"
    r"(totals?|mean|all \w+s|totale|totaal|sum|summe|gesamt\w*|ergebnis|average|合计|总计|合計|итого)"
    r"\s*([:(\-].*|général|general)?",  # what may follow, as in "Total: week 1"
    re.IGNORECASE,
)

# Matching every label of a long log would be slow. Totals stand at its ends or have large prices, so look there.
_LABELLED_END_ROWS = 20
_DEAREST_ROWS = 2000  # about this many of the largest prices; a log with no more rows is searched whole
_MOST_DEAREST_ROWS = 100_000  # a cap, in case the sample gives too low a threshold
_PRICE_SAMPLE_SIZE = 100_000
# A label on more than one row in this many is a name, such as that of an advertiser called Total.
_ROWS_PER_TOTAL = 4

# The body is the log without the summary rows (totals, means, footers) above and below it.
_MOST_SUMMARY_ROWS = 5  # at each end
_SHORTEST_BODY = 3
_LONG_BODY = 10  # from this many rows on, a price is unlikely to equal their sum by chance
_SUM_TOLERANCE = 1e-4  # relative, since a report rounds its totals


@dataclass(frozen=True, eq=False)
class Log:
    """A parsed log, as `read_log` returns it. Pass it as `log` to use it without reading the file again.

    The arrays are read-only. They have an entry for each auction, in the log's order, and every entry is finite
    and not negative.

    Attributes:
        prices: the price that won each auction, in the log's own money.
        values: each auction's value or outcome, in the log's own unit.
        signals: what was known of each auction before the bid, or None if no signal column was asked for.
        names: for "price", "value" and any "signal", the name of its column in the log.
        skipped: how many bad rows were left out.
    """

    prices: Floats = field(repr=False)
    values: Floats = field(repr=False)
    signals: Floats | None = field(repr=False)
    names: dict[str, str]
    skipped: int

    @property
    def known_value(self) -> bool:
        """Whether the signal is the value column itself, so that a bidder sees each value before it bids."""
        return self.names.get("signal") == self.names["value"]

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the numbers, in hexadecimal. It is the same in whatever format they were saved."""
        digest = hashlib.sha256()
        for column in (self.prices, self.values, self.signals):
            digest.update(b"-" if column is None else np.ascontiguousarray(column).data)
        return digest.hexdigest()

    def __deepcopy__(self, memo: object) -> "Log":
        # Gymnasium deep-copies an env's arguments. A log is large and never changes, so the copies share it.
        return self


class _CellOptions(NamedTuple):
    """The options of `read_log` that apply to every format."""

    decimal: str | None
    skip_bad_rows: bool
    empty_as_zero: bool
    detect_totals: bool


def read_log(
    log: Any = None,
    price: str | int | None = None,
    value: str | int | None = None,
    signal: str | int | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
    empty_as_zero: bool = False,
    detect_totals: bool = True,
) -> Log:
    """Read a log that has a row for each auction, and check its numbers.

    A file may be delimited text or JSON Lines (plain, or with gzip, bz2 or xz), Parquet or xlsx. Its content
    decides, not its name. The last two results are kept, so reading an unchanged file again costs nothing.
    `docs/logs.md` says more of the formats.

    Args:
        log: a file's path; a DataFrame, a pyarrow table, a mapping of arrays or a structured array; a
            two-dimensional array whose columns are price, value and signal; or None for the packaged sample.
            A `Log` is returned as it is.
        price: the column of winning prices, by name or by number from 1. A name's case, spaces, dashes and
            underscores are ignored. None tries "price", "payprice" and the like.
        value: the column of values or outcomes, given in the same way. None tries "value", "revenue", "click",
            "conversion" and the like.
        signal: a column that is known before the bid, such as a predicted click rate. None reads no signal.
        decimal: the decimal mark, "." or ",". It is needed only if every number reads both ways, like 1.234.
        encoding: a text file's encoding. None recognises the UTF encodings and Windows-1252.
        sheet: the name of the xlsx sheet to read. It is needed only if several hold the columns.
        skip_bad_rows: whether to leave out and count bad rows, instead of raising an error. A row is bad if a
            wanted cell is empty, negative or no finite number, if it has too many cells, or if it holds totals.
        empty_as_zero: whether an empty value cell means 0, as in a log that gives a value only on a conversion.
        detect_totals: whether a row that is labelled as a total, or that sums the others, counts as bad.

    Returns:
        The parsed log, which `Replay-v0` accepts as its `log`.

    Raises:
        UsageError: if the log is missing, too large or unreadable, lacks a column, or has a bad row. The message
            names the place and the fix.
    """
    if isinstance(log, Log):
        _check_same_columns(log, {"price": price, "value": value, "signal": signal})
        return log

    wanted = {"price": price, "value": value}
    if signal is not None:
        wanted["signal"] = signal
    for argument, given in (wanted | {"encoding": encoding, "sheet": sheet}).items():
        if not isinstance(given, str | int | None):
            raise UsageError(f"{argument} must be a name, not {checks.brief(given)}; put arrays in `log`, as a dict.")
    options = _CellOptions(
        decimal=None if decimal is None else checks.choice("decimal mark", decimal, [".", ","]),
        skip_bad_rows=checks.flag("skip_bad_rows", skip_bad_rows),
        empty_as_zero=checks.flag("empty_as_zero", empty_as_zero),
        detect_totals=checks.flag("detect_totals", detect_totals),
    )

    is_in_memory = log is not None and not isinstance(log, str | os.PathLike)
    if is_in_memory:
        from ucbros_gym.logs.structured import read_memory

        return _checked_log(read_memory(log, wanted), options)

    path = SAMPLE_LOG if log is None else Path(log).expanduser()
    if not path.is_file():
        raise MissingFileError(f"There is no log file at {path}; check the path.")
    status = path.stat()
    stamp = (status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino)
    return _read_file(path.absolute(), stamp, tuple(wanted.items()), encoding, sheet, options)


def _check_same_columns(log: Log, wanted: Wanted) -> None:
    for role, name in wanted.items():
        if name not in (None, log.names.get(role)):
            raise UsageError(f"This log is already parsed, so {role}={name!r} cannot apply; give it to read_log.")


@lru_cache(maxsize=_CACHED_LOGS)
def _read_file(
    path: Path,
    stamp: object,
    wanted_pairs: tuple[tuple[str, str | int | None], ...],
    encoding: str | None,
    sheet: str | None,
    options: _CellOptions,
) -> Log:
    """Read a file, or return the log that the same arguments gave before.

    The arguments are the cache's key, so the wanted columns come as pairs, which can be hashed. `stamp` serves
    only that key: it changes with the file, so that an edited one is read again.
    """
    table = _read_table(path, dict(wanted_pairs), encoding, sheet, options.decimal)
    return _checked_log(table, options)


def _read_table(path: Path, wanted: Wanted, encoding: str | None, sheet: str | None, decimal: str | None) -> RawTable:
    """Hand the file to the reader for its format."""
    import pyarrow as pa

    from ucbros_gym.logs import delimited, files, structured

    try:
        with path.open("rb") as file:
            magic = file.read(_MAGIC_BYTES)
        if magic.startswith(_PARQUET_MAGIC):
            return structured.read_parquet(path, wanted)
        if magic.startswith(_ZIP_MAGIC):
            return structured.read_xlsx(path, wanted, sheet)
        text_file = files.inspect_text(path, magic, encoding)
        if text_file.head.lstrip().startswith(_JSON_OPENINGS):
            return structured.read_json_lines(text_file, wanted)
        return delimited.read_delimited(text_file, wanted, decimal)
    except (*files.DAMAGED, pa.ArrowException) as error:
        raise UsageError(f"{path} cannot be read ({checks.brief(str(error))}); export it again.") from None


def _checked_log(table: RawTable, options: _CellOptions) -> Log:
    """Turn a table's cells into numbers, and either refuse its bad rows or leave them out."""
    from ucbros_gym.logs.files import check_size
    from ucbros_gym.logs.numbers import is_empty, to_numbers

    count = len(table.columns["price"])
    check_size(rows=count)
    if count == 0:
        raise UsageError("The log has no rows; give one for each auction.")

    numbers = to_numbers(table, options.decimal)
    if options.empty_as_zero:
        numbers["value"] = np.where(is_empty(table.columns["value"]), 0.0, numbers["value"])

    row_faults = dict(table.faults)
    if options.detect_totals:
        for row in _totals_rows(table, numbers["price"], numbers["value"]):
            row_faults[row] = _TOTALS_FAULT

    is_good = _good_rows(numbers, row_faults)
    bad_count = count - int(np.count_nonzero(is_good))
    can_skip = options.skip_bad_rows and bad_count < count
    if bad_count and not can_skip:
        first_bad_row = int(is_good.argmin())
        fault = _describe_bad_row(table, numbers, row_faults, first_bad_row)
        hint = "" if options.skip_bad_rows else ", or leave such rows out with skip_bad_rows=True (--skip-bad-rows)"
        raise UsageError(f"{fault}. {bad_count:,} of {count:,} rows are bad: mend them{hint}.")

    kept = {role: read_only(column[is_good] if bad_count else column) for role, column in numbers.items()}
    return Log(
        prices=kept["price"], values=kept["value"], signals=kept.get("signal"), names=table.names, skipped=bad_count
    )


def _good_rows(numbers: dict[str, Floats], row_faults: dict[int, str]) -> Bools:
    """For each row, whether it has no fault and all its numbers are finite and not negative."""
    is_good = np.ones(len(numbers["price"]), np.bool_)
    is_good[list(row_faults)] = False
    for column in numbers.values():
        is_good &= (column >= 0) & (column < np.inf)  # NaN fails both comparisons
    return is_good


def _describe_bad_row(table: RawTable, numbers: dict[str, Floats], row_faults: dict[int, str], row: int) -> str:
    """Where a bad row is, and what is wrong with it or with its first bad cell."""
    if row in row_faults:
        return f"At {table.place(row)}, {row_faults[row]}"

    role = next(role for role, column in numbers.items() if not 0 <= column[row] < np.inf)
    cell = table.columns[role][row].as_py()
    # The readers add "e0" to a float when they turn it into text, so the user never wrote that.
    text = "" if cell is None else str(cell).strip().removesuffix("e0")
    is_negative = numbers[role][row] < 0
    if not text:
        fault = "the cell is empty"
    elif is_negative:
        fault = f"{checks.brief(text)} is negative"
    else:
        fault = f"{checks.brief(text)} is not a finite number"

    # These two kinds of row are probably real auctions. Skipping them would bias the log, so offer a better fix.
    if role == "value" and not text:
        fault += " (if that means no value, pass empty_as_zero=True, or --empty-as-zero)"
    if role == "signal" and is_negative:
        fault += " (signals start at 0: shift a signed score, and keep its rows)"
    return f"At {table.place(row)}, column {table.names[role]!r}, {fault}"


def _totals_rows(table: RawTable, prices: Floats, values: Floats) -> list[int]:
    """The rows of totals that a report may add to a table. Read as auctions, they would distort every figure."""
    return sorted(_labelled_rows(table, prices) | _summing_rows(prices, values))


def _labelled_rows(table: RawTable, prices: Floats) -> set[int]:
    """The rows with a cell such as "Grand total" in a label column."""
    candidates = _rows_to_search(prices)
    most_totals = max(1, len(candidates) // _ROWS_PER_TOTAL)
    found = set()
    for label_column in table.labels:
        labels = label_column.take(candidates).to_pylist()
        matching_rows = []
        for row, label in zip(candidates, labels, strict=True):
            if _TOTALS_LABEL.fullmatch(str(label).strip()):
                matching_rows.append(int(row))
        if len(matching_rows) <= most_totals:
            found.update(matching_rows)
    return found


def _rows_to_search(prices: Floats) -> Ints:
    """The rows whose labels are worth reading: all of a short log, or the ends and dearest rows of a long one."""
    count = len(prices)
    if count <= _DEAREST_ROWS:
        return np.arange(count)
    ends = _end_rows(count, top=_LABELLED_END_ROWS, bottom=_LABELLED_END_ROWS)
    return np.union1d(ends, _dearest_rows(prices))


def _dearest_rows(prices: Floats) -> Ints:
    """Roughly the rows with the largest prices. The threshold comes from a sample, to avoid sorting a long log."""
    count = len(prices)
    stride = max(1, count // _PRICE_SAMPLE_SIZE)
    sample = np.sort(np.nan_to_num(prices[::stride]))
    # The dearest rows are the same share of the sample as of the log.
    dearest_in_sample = max(1, _DEAREST_ROWS * len(sample) // count)
    threshold = sample[-dearest_in_sample]
    return np.flatnonzero(prices > threshold)[:_MOST_DEAREST_ROWS]


def _end_rows(count: int, top: int, bottom: int) -> Ints:
    """The indices of the first `top` and the last `bottom` of `count` rows."""
    return np.concatenate([np.arange(top), np.arange(count - bottom, count)])


def _summing_rows(prices: Floats, values: Floats) -> set[int]:
    """The rows near either end whose price is the sum of the body's prices.

    A total may stand among other summary rows, so it is not known where the body starts and stops. Every way to
    set a few rows aside at the top and at the bottom is tried.
    """
    count = len(prices)
    price_sum = prices.sum(where=np.isfinite(prices))
    value_sum = values.sum(where=np.isfinite(values))
    found = set()
    for top, bottom in itertools.product(range(_MOST_SUMMARY_ROWS + 1), repeat=2):
        body_length = count - top - bottom
        if body_length < _SHORTEST_BODY:
            continue
        set_aside = _end_rows(count, top, bottom)
        end_prices = _finite_or_zero(prices[set_aside])
        end_values = _finite_or_zero(values[set_aside])
        is_total = (end_prices > 0) & _equals_body_sum(end_prices, price_sum)
        if body_length < _LONG_BODY:
            # A price may equal the sum of a few others by chance. So in a short log the total must be the only
            # summary row, and its value must be the sum of the values too.
            if len(set_aside) != 1:
                continue
            is_total &= _equals_body_sum(end_values, value_sum)
        found.update(set_aside[is_total].tolist())
    return found


def _equals_body_sum(set_aside: Floats, column_sum: float) -> Bools:
    """For each number set aside from a column, whether it equals the sum of those that were left in."""
    body_sum = column_sum - set_aside.sum()
    return np.asarray(np.isclose(set_aside, body_sum, rtol=_SUM_TOLERANCE, atol=0))


def _finite_or_zero(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)
