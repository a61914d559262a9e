"""The parts of `speed.py` that write large logs, and measure reading them and filling them in."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

import ucbros_gym
from timing import Ratio, fastest, peak_memory, ratio
from ucbros_gym.logs.filling import fill


class _ReadingCost(NamedTuple):
    """The seconds and the peak bytes that `read_log` takes for a log, and the seconds that pyarrow alone takes."""

    seconds: float
    memory: float
    pyarrow_seconds: float


def _reading_cost(folder: Path, rows: int, rng: np.random.Generator) -> _ReadingCost:
    """Write a random log into `folder`, and measure reading it."""
    path = folder / f"{rows}.csv"
    columns = {
        "click": rng.integers(2, size=rows),
        "price": rng.integers(300, size=rows),
        "value": rng.random(rows).round(6),
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))

    def read() -> None:
        os.utime(path)  # `read_log` reuses what it has parsed, unless the file seems to have changed.
        ucbros_gym.read_log(path)

    seconds, pyarrow_seconds = fastest(read, lambda: pyarrow.csv.read_csv(path), repeats=3)
    memory = peak_memory(f"import ucbros_gym; ucbros_gym.read_log({str(path)!r})")
    return _ReadingCost(seconds, memory, pyarrow_seconds)


def logs() -> Iterator[Ratio]:
    """The time of `read_log` against pyarrow's own, and how its time and memory grow with the rows."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        short = _reading_cost(Path(folder), rows=1_000_000, rng=rng)
        long = _reading_cost(Path(folder), rows=10_000_000, rng=rng)
    yield ratio("read_log / pyarrow's read_csv, 10,000,000 rows", long.seconds, long.pyarrow_seconds, "s", at_most=2)
    yield ratio("read_log time, 10,000,000 rows / 1,000,000", long.seconds, short.seconds, "s", at_most=12)
    yield ratio("read_log peak memory, 10,000,000 rows / 1,000,000", long.memory, short.memory, "MB", at_most=12)


def _clock_and_user_seconds(work: Callable[[], object]) -> tuple[float, float]:
    before = os.times()
    work()
    after = os.times()
    return after.elapsed - before.elapsed, after.user - before.user


def _export_cost(folder: Path, rows: int, rng: np.random.Generator) -> list[float]:
    """Seconds to read a log with lost auctions, CPM, campaigns and times; for pyarrow alone; and two for filling."""
    path = folder / f"export-{rows}.csv"
    pctr = rng.beta(1, 50, rows).round(5)
    bids, prices = rng.lognormal(1, 0.5, (2, rows)).round(2)
    lost = bids < prices
    columns = {
        "timestamp": pa.array(1_735_689_600 + np.arange(rows) // 10, pa.timestamp("s")),
        "campaign": pa.array(["shoes", "bags"]).take(rng.binomial(1, 0.1, rows)),
        "pctr": pctr,
        "bid": bids,
        "won": ~lost,
        "price": pa.array(prices, mask=lost),
        "click": pa.array(rng.binomial(1, pctr), mask=lost),
    }
    pyarrow.csv.write_csv(
        pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
    )
    options: dict[str, Any] = {"won": "won", "bid": "bid", "time": "timestamp", "where": {"campaign": "shoes"}}

    def read() -> Any:
        os.utime(path)
        return ucbros_gym.read_log(path, signal="pctr", price_unit="cpm", **options)

    observed = read().observed
    reading = fastest(read, lambda: pyarrow.csv.read_csv(path), repeats=2)
    fillings = [_clock_and_user_seconds(lambda: fill(observed, rng, known_value=False)) for _ in range(3)]
    return [*reading, *min(fillings)]


def exports() -> Iterator[Ratio]:
    """The time to read a platform's export against pyarrow's own, and how the time to fill it in grows."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        _, _, short_filling, short_computing = _export_cost(Path(folder), rows=1_000_000, rng=rng)
        reading, pyarrow_reading, filling, computing = _export_cost(Path(folder), rows=10_000_000, rng=rng)
    yield ratio("an export: read_log / pyarrow, 10,000,000 rows", reading, pyarrow_reading, "s", at_most=3)
    # Growth as n log n gives 10 * 7 / 6. The clock also counts the system's time to map large arrays, which small ones
    # are spared.
    yield ratio("filling in 10,000,000 rows / 1,000,000, user time", computing, short_computing, "s", at_most=11.7)
    yield ratio("filling in 10,000,000 rows / 1,000,000, by the clock", filling, short_filling, "s")
