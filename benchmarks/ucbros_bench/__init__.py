"""The benchmark: score any agent against the exact optimum, and read the results."""

from ucbros_bench.api import RunsFailedError, evaluate, load, load_curves
from ucbros_gym.core.old_imports import keep_old_names

__all__ = ["RunsFailedError", "evaluate", "load", "load_curves"]

keep_old_names(__name__)
