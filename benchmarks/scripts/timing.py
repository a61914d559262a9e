"""Measuring time and memory for `speed.py`, and setting each ratio against its target."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ucbros_bench.report.tables import number

# Something to be timed. Its result is ignored.
Job = Callable[[], object]

# What turns seconds, or bytes, into each unit.
_UNIT_FACTORS = {"ns": 1e9, "us": 1e6, "ms": 1e3, "s": 1, "MB": 1e-6}


class Ratio(NamedTuple):
    """One measurement, and its target if it has one."""

    what: str  # what is divided by what
    detail: str  # the two measurements, as text
    value: float
    at_least: float | None = None
    at_most: float | None = None

    def row(self) -> list[str]:
        """The cells of this ratio's row, ending in its target and whether that was met."""
        measured = [self.what, self.detail, number(self.value)]
        if self.at_least is None and self.at_most is None:
            return [*measured, "", ""]
        target = f">= {self.at_least:,g}" if self.at_most is None else f"<= {self.at_most:,g}"
        lowest = self.at_least or -np.inf
        highest = self.at_most or np.inf
        verdict = "met" if lowest <= self.value <= highest else "MISSED"
        return [*measured, target, verdict]


def fastest(*jobs: Job, repeats: int = 5) -> list[float]:
    """Each job's shortest time, in seconds. They take turns, so that a busy spell slows them all alike."""
    shortest = [np.inf] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            elapsed = time.perf_counter() - start
            shortest[index] = min(shortest[index], elapsed)
    return shortest


def against(first: float, second: float, unit: str = "s") -> str:
    """Two measurements in seconds or bytes, as in "247 and 198 ns". `unit` is "ns", "us", "s" or "MB"."""
    factor = _UNIT_FACTORS[unit]
    return f"{number(first * factor)} and {number(second * factor)} {unit}"


def ratio(
    what: str, first: float, second: float, unit: str, *, at_least: float | None = None, at_most: float | None = None
) -> Ratio:
    """One measurement over another, both in seconds or bytes. `unit` is as for `against`."""
    return Ratio(what, against(first, second, unit), first / second, at_least, at_most)


def peak_memory(code: str) -> float:
    """The most memory, in bytes, that a new Python process holds. It needs Linux, and `code` must print nothing."""
    # VmHWM is the "high-water mark" of resident memory, in KiB.
    print_peak = "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    kibibytes = float(subprocess.check_output([sys.executable, "-c", f"{code}\n{print_peak}"]))
    return 1024 * kibibytes
