"""The benchmark: score any agent against the exact optimum, and read the results."""

from ucbros_bench.api import RunsFailedError, evaluate, load, load_curves

__all__ = ["RunsFailedError", "evaluate", "load", "load_curves"]
