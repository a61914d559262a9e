"""The grid searches behind the agents' defaults: `python benchmarks/scripts/tune.py`.

They use seeds from 1,000,000 up, and no published figure does.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ucbros_bench import evaluate
from ucbros_bench.report.tables import Table, percent

FIRST_SEED = 1_000_000
Trial = tuple[str, int, dict[str, Any]]


def search(name: str, grid: dict[str, Sequence[float]], trials: Sequence[Trial], score: str = "shortfall") -> None:
    """Rank option sets by their mean shortfall over the trials."""
    specs = [
        f"{name}:" + ",".join(f"{option}={value}" for option, value in zip(grid, values, strict=True))
        for values in itertools.product(*grid.values())
    ]
    means = np.array(
        [
            evaluate(specs, env, range(FIRST_SEED, FIRST_SEED + seeds), **arguments)
            .groupby("agent")[score]
            .mean()[specs]
            for env, seeds, arguments in trials
        ]
    )
    overall = means.mean(axis=0)
    rows = [[specs[index], percent(overall[index]), *map(percent, means[:, index])] for index in overall.argsort()[:6]]
    Table(
        name, ["options", "overall", *(f"{env} {arguments['horizon']:,}" for env, _, arguments in trials)], rows
    ).print()


if __name__ == "__main__":
    steps: list[float] = [2, 4, 8, 16, 32]
    search(
        "dual-pacing",
        {"ros_step": steps, "budget_step": steps},
        [
            ("Random", 200, {"horizon": 10_000}),
            ("Random", 60, {"horizon": 200_000}),
            ("Random", 200, {"horizon": 1000}),
        ],
    )
    search(
        "lin-primal-dual",
        {"step": [0.25, 0.5, 1, 2, 4, 8, 16]},
        [("LinearBandit", 10, {"horizon": 50_000, "instance": FIRST_SEED + n, "slater": n % 2 == 0}) for n in range(4)],
    )
    # Against the time-varying plan, since beating the best fixed mixture leaves a shortfall of 0.
    changing: list[Trial] = [(env, 10, {"horizon": 200_000}) for env in ("Drift", "Shock")]
    search("paced-ros", {"memory": [125, 500, 2000, 8000, 32_000]}, changing, "plan_shortfall")
