"""The grid searches behind the agents' defaults: `python benchmarks/scripts/tune.py`.

They use seeds from 1,000,000 up, and no published figure does.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ucbros_bench import evaluate
from ucbros_bench.report.tables import Table, percent

FIRST_SEED = 1_000_000
_BEST_SHOWN = 6


class Trial(NamedTuple):
    """A setting on which options are tried."""

    env: str
    seeds: int
    arguments: dict[str, Any]  # the env's, which must include the horizon


def _specs(name: str, grid: dict[str, Sequence[float]]) -> list[str]:
    """An agent's spec for each combination of the options' values."""
    specs = []
    for values in itertools.product(*grid.values()):
        options = [f"{option}={value}" for option, value in zip(grid, values, strict=True)]
        specs.append(f"{name}:{','.join(options)}")
    return specs


def search(
    name: str, grid: dict[str, Sequence[float]], trials: Sequence[Trial], score: str = "steady_shortfall"
) -> None:
    """Try every combination of an agent's options, and print the few with the lowest mean score over the trials."""
    specs = _specs(name, grid)
    headers = ["options", "overall"]
    means_by_trial = []
    for env, seeds, arguments in trials:
        runs = evaluate(specs, env, range(FIRST_SEED, FIRST_SEED + seeds), **arguments)
        mean_by_spec = runs.groupby("agent")[score].mean()
        means_by_trial.append(mean_by_spec[specs])
        headers.append(f"{env} {arguments['horizon']:,}")

    means = np.array(means_by_trial)  # Its shape is (trials, specs).
    overall = means.mean(axis=0)
    best_first = overall.argsort()
    rows = []
    for index in best_first[:_BEST_SHOWN]:
        rows.append([specs[index], percent(overall[index]), *map(percent, means[:, index])])
    Table(name, headers, rows).print()


def _tune_dual_pacing() -> None:
    steps: list[float] = [2, 4, 8, 16, 32]
    trials = [
        Trial("Random", seeds=200, arguments={"horizon": 10_000}),
        Trial("Random", seeds=60, arguments={"horizon": 200_000}),
        Trial("Random", seeds=200, arguments={"horizon": 1000}),
    ]
    search("dual-pacing", {"ros_step": steps, "budget_step": steps}, trials)


def _tune_pid() -> None:
    # The budget binds in most random markets. Without one, RoS does.
    no_budget = {"budget_rate": 1}
    rare_values = {"value_distribution": "sparse", "mean_value": 0.1}
    trials = [
        Trial("Random", seeds=100, arguments={"horizon": 1000}),
        Trial("Random", seeds=100, arguments={"horizon": 1000, **no_budget, "ros_target": 1.5}),
        Trial("Random", seeds=30, arguments={"horizon": 48_000, "value_delay": "criteo"}),
        Trial("Random", seeds=30, arguments={"horizon": 48_000, **no_budget, **rare_values, "ros_target": 0.3}),
        Trial("Random", seeds=10, arguments={"horizon": 200_000}),
        Trial("Random", seeds=20, arguments={"horizon": 200_000, **no_budget, "ros_target": 1.5}),
    ]
    gains: dict[str, Sequence[float]] = {
        "proportional": [0, 0.1],
        "integral": [0.05, 0.1, 0.15, 0.25],
        "derivative": [0, 0.05],
        "ros_weight": [1, 2, 4, 8],
    }
    search("pid", gains, trials)


def _tune_lin_primal_dual() -> None:
    trials = []
    for index, slater in enumerate([True, False, True, False]):
        arguments = {"horizon": 50_000, "instance": FIRST_SEED + index, "slater": slater}
        trials.append(Trial("LinearBandit", seeds=10, arguments=arguments))
    search("lin-primal-dual", {"step": [0.25, 0.5, 1, 2, 4, 8, 16]}, trials)


def _tune_paced_ros() -> None:
    trials = [Trial(env, seeds=10, arguments={"horizon": 200_000}) for env in ("Drift", "Shock")]
    # The plain shortfall is 0 for all that beat the best fixed mixture, so only the time-varying plan tells them apart.
    search("paced-ros", {"memory": [125, 500, 2000, 8000, 32_000]}, trials, score="plan_shortfall")


if __name__ == "__main__":
    _tune_dual_pacing()
    _tune_pid()
    _tune_lin_primal_dual()
    _tune_paced_ros()
