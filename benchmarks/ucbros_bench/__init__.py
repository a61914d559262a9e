"""The benchmark: score any agent against the exact optimum, and read the results. It registers `UCBRoS/Suite-v0`."""

from ucbros_agents import steered
from ucbros_bench.api import RunsFailedError, compare, evaluate, leaderboard, load, load_curves, show_report
from ucbros_bench.offline.transitions import transitions
from ucbros_bench.plan.predictor import batched
from ucbros_bench.plan.settings import SUITE_ENV
from ucbros_bench.storage.reference import reference
from ucbros_gym import __version__ as __version__
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.envs.registry import register

__all__ = [
    "RunsFailedError",
    "batched",
    "compare",
    "evaluate",
    "leaderboard",
    "load",
    "load_curves",
    "reference",
    "show_report",
    "steered",
    "transitions",
]

register(SUITE_ENV, "ucbros_bench.rl.suite_env:SuiteEnv", "ucbros_bench.rl.suite_env:SuiteVectorEnv")
keep_old_names(__name__)
