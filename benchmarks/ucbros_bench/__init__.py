"""The benchmark: score any agent against the exact optimum, and read the results."""

from ucbros_bench.api import RunsFailedError, evaluate, leaderboard, load, load_curves, show_report
from ucbros_bench.plan.predictor import batched
from ucbros_bench.storage.reference import reference
from ucbros_gym import __version__ as __version__
from ucbros_gym.core.old_imports import keep_old_names

__all__ = ["RunsFailedError", "batched", "evaluate", "leaderboard", "load", "load_curves", "reference", "show_report"]

keep_old_names(__name__)
