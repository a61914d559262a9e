"""From any supported log to checked columns of numbers."""

import hashlib
import itertools
import os
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, read_only
from ucbros_gym.core.checks import MissingFileError, UsageError
from ucbros_gym.logs.columns import RawTable, Wanted

SAMPLE_LOG = Path(__file__).with_name("sample.csv")
_END_ROWS = 6
_TOTAL = re.compile(
    r"\W*(\w+\W+|grand|sub)?(totals?|mean|all \w+s|totale|totaal|sum|summe|gesamt\w*"
    r"|ergebnis|average|合计|总计|合計|итого)"
    r"\s*([:(\-].*|général|general)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Log:
    """A parsed log. Pass it as `log` to use it without reading the file again.

    Attributes:
        names: the name in the file of each column that was read.
        skipped: how many bad rows were left out.
    """

    prices: Floats = field(repr=False)
    values: Floats = field(repr=False)
    signals: Floats | None = field(repr=False)
    names: dict[str, str]
    skipped: int

    @property
    def known_value(self) -> bool:
        """Whether the signal is the value column itself."""
        return self.names.get("signal") == self.names["value"]

    @cached_property
    def digest(self) -> str:
        """Identifies the numbers, however they were saved."""
        digest = hashlib.sha256()
        for column in (self.prices, self.values, self.signals):
            digest.update(b"-" if column is None else np.ascontiguousarray(column).data)
        return digest.hexdigest()

    def __deepcopy__(self, memo: object) -> "Log":
        return self  # it never changes, and Gymnasium deep-copies an env's arguments


def _totals_rows(table: RawTable, prices: Floats, values: Floats) -> list[int]:
    """Rows labelled as totals, or that sum the others. Only the ends and the largest prices are looked at."""
    count = len(prices)
    ends = np.r_[: min(20, count), max(count - 20, 0) : count]
    sample = np.sort(np.nan_to_num(prices[:: max(1, count // 100_000)]))
    (largest,) = (prices > sample[-min(len(sample), max(1, 2000 * len(sample) // count))]).nonzero()
    looked_at = np.union1d(ends, largest[:100_000] if count > 2000 else np.arange(count))
    found = set()
    for labels in table.labels:
        cells = labels.take(looked_at).to_pylist()
        hits = [row for row, cell in zip(looked_at, cells, strict=True) if _TOTAL.fullmatch(str(cell).strip())]
        if len(hits) <= max(1, len(cells) // 4):  # more often than that, it is somebody's name
            found.update(hits)
    return sorted(map(int, found | _summing_rows(prices, values)))


def _summing_rows(prices: Floats, values: Floats) -> set[int]:
    """Rows near either end whose price is the sum of the body between them, past any means or footers."""
    count, found = len(prices), set()
    whole = np.array([column.sum(where=np.isfinite(column)) for column in (prices, values)])
    for top, bottom in itertools.product(range(_END_ROWS), repeat=2):
        if (body := count - top - bottom) >= 3:
            rows = np.r_[:top, count - bottom : count]
            ends = np.nan_to_num([prices[rows], values[rows]], posinf=0, neginf=0)
            same = np.isclose(ends, (whole - ends.sum(axis=1))[:, None], rtol=1e-4, atol=0)
            # In a short log a price may equal such a sum by chance, so there the value must too.
            found.update(rows[same[0] & (ends[0] > 0) & (same[1] | (body >= 10)) & (body >= 10 or top + bottom == 1)])
    return found


def _checked(
    table: RawTable, decimal: str | None, skip_bad_rows: bool, empty_as_zero: bool, detect_totals: bool
) -> Log:
    from ucbros_gym.logs.files import check_size
    from ucbros_gym.logs.numbers import is_empty, to_numbers

    count = len(table.columns["price"])
    check_size(rows=count)
    if count == 0:
        raise UsageError("The log has no rows; give one for each auction.")
    numbers = to_numbers(table, decimal)
    if empty_as_zero:
        numbers["value"] = np.where(is_empty(table.columns["value"]), 0.0, numbers["value"])
    faults = dict(table.faults)
    if detect_totals:
        why = "it looks like a totals row (if it is an auction, pass detect_totals=False, or --no-detect-totals)"
        faults |= dict.fromkeys(_totals_rows(table, numbers["price"], numbers["value"]), why)
    good = np.ones(count, np.bool_)
    good[list(faults)] = False
    for column in numbers.values():
        good &= (column >= 0) & (column < np.inf)
    skipped = count - int(np.count_nonzero(good))
    if skipped and not (skip_bad_rows and skipped < count):
        row = int(good.argmin())
        fix = "" if skip_bad_rows else ", or leave such rows out with skip_bad_rows=True (--skip-bad-rows)"
        raise UsageError(
            f"{_fault(table, numbers, faults, row)}. {skipped:,} of {count:,} rows are bad: mend them{fix}."
        )
    kept = {role: read_only(column[good] if skipped else column) for role, column in numbers.items()}
    return Log(kept["price"], kept["value"], kept.get("signal"), table.names, skipped)


def _fault(table: RawTable, numbers: dict[str, Floats], faults: dict[int, str], row: int) -> str:
    if row in faults:
        return f"At {table.place(row)}, {faults[row]}"
    role = next(role for role, column in numbers.items() if not 0 <= column[row] < np.inf)
    cell = table.columns[role][row].as_py()
    text = "" if cell is None else str(cell).strip().removesuffix("e0")
    kind = "negative" if numbers[role][row] < 0 else "not a finite number"
    fault = f"{checks.brief(text)} is {kind}" if text else "the cell is empty"
    # Skipping these rows would bias the log.
    if role == "value" and not text:
        fault += " (if that means no value, pass empty_as_zero=True, or --empty-as-zero)"
    if role == "signal" and kind == "negative":
        fault += " (signals start at 0: shift a signed score, and keep its rows)"
    return f"At {table.place(row)}, column {table.names[role]!r}, {fault}"


def _read_table(path: Path, wanted: Wanted, encoding: str | None, sheet: str | None, decimal: str | None) -> RawTable:
    import pyarrow as pa

    from ucbros_gym.logs import delimited, files, structured

    try:
        with path.open("rb") as file:
            magic = file.read(8)
        if magic.startswith(b"PAR1"):
            return structured.read_parquet(path, wanted)
        if magic.startswith(b"PK\x03\x04"):
            return structured.read_xlsx(path, wanted, sheet)
        text = files.inspect_text(path, magic, encoding)
        if text.head.lstrip().startswith(("{", "[{", "[\n", "[\r")):
            return structured.read_json_lines(text, wanted)
        return delimited.read_delimited(text, wanted, decimal)
    except (*files.DAMAGED, pa.ArrowException) as error:
        raise UsageError(f"{path} cannot be read ({checks.brief(str(error))}); export it again.") from None


@lru_cache(maxsize=2)
def _read_file(path: Path, stamp: object, wanted: Any, encoding: Any, sheet: Any, decimal: Any, *options: Any) -> Log:
    """`stamp` changes with the file, so that an edited one is read again."""
    return _checked(_read_table(path, dict(wanted), encoding, sheet, decimal), decimal, *options)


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
    """Read a file, a DataFrame or arrays; None is the packaged sample. `docs/logs.md` describes the options."""
    if isinstance(log, Log):
        for role, name in (("price", price), ("value", value), ("signal", signal)):
            if name not in (None, log.names.get(role)):
                raise UsageError(f"This log is already parsed, so {role}={name!r} cannot apply; give it to read_log.")
        return log
    wanted = {"price": price, "value": value} | ({} if signal is None else {"signal": signal})
    for name, given in (wanted | {"encoding": encoding, "sheet": sheet}).items():
        if not isinstance(given, str | int | None):
            raise UsageError(f"{name} must be a name, not {checks.brief(given)}; put arrays in `log`, as a dict.")
    options = (
        None if decimal is None else checks.choice("decimal mark", decimal, ".,"),
        checks.flag("skip_bad_rows", skip_bad_rows),
        checks.flag("empty_as_zero", empty_as_zero),
        checks.flag("detect_totals", detect_totals),
    )
    if log is not None and not isinstance(log, str | os.PathLike):
        from ucbros_gym.logs.structured import read_memory

        return _checked(read_memory(log, wanted), *options)
    path = SAMPLE_LOG if log is None else Path(log).expanduser()
    if not path.is_file():
        raise MissingFileError(f"There is no log file at {path}; check the path.")
    status = path.stat()
    stamp = status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino
    return _read_file(path.absolute(), stamp, tuple(wanted.items()), encoding, sheet, *options)
