"""The searches behind the agents' options: `python benchmarks/scripts/tune.py [AGENT]...`.

They use the tuning seeds, from 1,000,000 up, and no other published figure does.
"""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from typing import Any

import click
import pandas as pd

from pages import publish, published_rows
from ucbros_bench import evaluate
from ucbros_bench.core.progress import progress
from ucbros_bench.core.stats import mean_interval
from ucbros_bench.plan.tuning import TUNING_SEEDS
from ucbros_bench.report.tables import Table, percent, plus_minus

FIRST_SEED = TUNING_SEEDS.start
SEARCH_SEEDS = range(FIRST_SEED, FIRST_SEED + 20)
OTHER_SEEDS = range(SEARCH_SEEDS.stop, TUNING_SEEDS.stop)
SUITES = ("unseen", "standard", "hard")
CONFIGURATIONS = 40
CONFIRMED = 3

Grid = Mapping[str, Sequence[Any]]
Point = tuple[int, ...]  # an index into each option's values

# More periods would help some rules a little, but make `unseen` too slow to play.
_PERIODS = [24, 48, 72, 96, 128]
GRIDS: dict[str, Grid] = {
    # A width of 0 would be no UCB, and a spread of 0 no sampling.
    "contextual-ucb-ros": {"width": [0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1, 2], "periods": _PERIODS},
    "contextual-thompson": {"spread": [0.25, 0.5, 0.75, 1], "margin": [0, 0.005, 0.02], "periods": _PERIODS},
    "contextual-dual": {
        "ros_step": [0.5, 1, 2, 3, 4, 6],
        "budget_step": [0.25, 0.5, 1, 2, 4],
        "first_ros": [0.5, 1, 2, 4, 8],
        "first_budget": [0.1, 0.25, 0.5, 1, 2],
        "periods": _PERIODS,
    },
    "contextual-queues": {
        "ros_weight": [0.2, 0.35, 0.5, 0.7, 1, 1.5],
        "budget_weight": [0.5, 1, 2, 3, 5, 8],
        "tightness": [0.1, 0.25, 0.5, 0.75, 1, 1.5],
        "first_length": [0.5, 1, 2, 4, 8],
        "periods": _PERIODS,
    },
    "controller": {
        "gain": [0.125, 0.25, 0.5, 0.75, 1],
        "early_gain": [1, 2, 3, 4, 6],
        "steepness": [-0.1, 0, 0.1, 0.2, 0.3],
        "power_gain": [0.4, 0.6, 0.8, 1, 1.2],
        "periods": [24, 36, 48, 72, 96],
    },
    "pid": {
        "proportional": [0, 0.1, 0.3],
        "integral": [0.025, 0.05, 0.1, 0.2, 0.4],
        "derivative": [0, 0.05],
        "ros_weight": [0.5, 1, 2, 4, 8],
        "period": [10, 25, "null", 100, 250],  # null is its default, a 500th of the horizon
    },
    "dual-pacing": {"ros_step": [0.5, 1, 2, 4, 8, 16, 32], "budget_step": [0.5, 1, 2, 4, 8, 16, 32]},
}
# These were released with other defaults, which must stay.
_KEEP_DEFAULTS = ("pid", "dual-pacing")


def _spec(name: str, grid: Grid, point: Point) -> str:
    options = [f"{option}={values[index]}" for (option, values), index in zip(grid.items(), point, strict=True)]
    return f"{name}:{','.join(options)}"


def _neighbours(grid: Grid, point: Point) -> list[Point]:
    """The points that differ from one by a step in one option."""
    return [
        (*point[:axis], index, *point[axis + 1 :])
        for axis, values in enumerate(grid.values())
        for index in (point[axis] - 1, point[axis] + 1)
        if 0 <= index < len(values)
    ]


def _play(seeds: range, spec: str, suite: str) -> pd.DataFrame:
    warnings.simplefilter("ignore")
    runs = evaluate({spec: spec}, suite=suite, seeds=seeds, rivals=False, jobs=1, progress=False)
    return runs[["agent", "seed", "steady_shortfall"]].assign(suite=suite)


def _scores(pool: Executor, specs: Sequence[str], seeds: range) -> pd.DataFrame:
    """The score on each suite, with a row for each spec and seed. A refusal counts 100%, as on the leaderboard."""
    tasks = [(spec, suite) for spec in specs for suite in SUITES]
    runs = pd.concat(pool.map(partial(_play, seeds), *zip(*tasks, strict=True)))
    return runs.pivot_table("steady_shortfall", index=["agent", "seed"], columns="suite")


def _overall(scores: pd.DataFrame) -> "pd.Series[float]":
    """Each spec's mean over the suites, from the best."""
    return scores.mean(axis=1).groupby("agent").mean().sort_values()


def search(pool: Executor, name: str, grid: Grid) -> pd.DataFrame:
    """Start in the middle of a grid, and keep trying the neighbours of the best point that has untried ones."""
    tried: dict[str, Point] = {}
    found = []
    batch = [tuple((len(values) - 1) // 2 for values in grid.values())]
    with progress(name, CONFIGURATIONS) as advance:
        while batch and len(tried) < CONFIGURATIONS:
            specs = {_spec(name, grid, point): point for point in batch[: CONFIGURATIONS - len(tried)]}
            found.append(_scores(pool, list(specs), SEARCH_SEEDS))
            tried |= specs
            advance(len(specs))
            around = (_neighbours(grid, tried[spec]) for spec in _overall(pd.concat(found)).index)
            untried = ([point for point in points if point not in tried.values()] for points in around)
            batch = next(filter(None, untried), [])
    return pd.concat(found)


def tune(pool: Executor, name: str) -> list[list[str]]:
    """Search an agent's grid, confirm the best few on all the tuning seeds, and give the table's rows for it."""
    searched = search(pool, name, GRIDS[name])
    print(searched.groupby("agent").mean().loc[_overall(searched).index].to_string(), flush=True)
    best_few = list(_overall(searched).index[:CONFIRMED])
    scores = pd.concat([searched.loc[best_few], _scores(pool, best_few, OTHER_SEEDS)])
    best = _overall(scores).index[0]
    rows = [[best, *(percent(scores.loc[best][suite].mean()) for suite in SUITES), ""]]
    if name in _KEEP_DEFAULTS:
        defaults = _scores(pool, [name], range(FIRST_SEED, OTHER_SEEDS.stop)).loc[name]
        gains = (defaults - scores.loc[best]).mean(axis=1)
        rows[0][-1] = plus_minus(mean_interval(gains), as_percent=True)
        rows.append([name, *(percent(defaults[suite].mean()) for suite in SUITES), ""])
    return rows


def _print_best(specs: Sequence[str], score: str, trials: Sequence[tuple[str, dict[str, Any]]]) -> None:
    """For an option that the suites do not exercise: each spec's mean score over some envs and their arguments."""
    runs = pd.concat(evaluate(list(specs), env, SEARCH_SEEDS[:10], **arguments) for env, arguments in trials)
    means = runs.groupby("agent")[score].mean().sort_values()
    Table(score, ["options", "mean"], [[str(spec), percent(mean)] for spec, mean in means.items()]).print()


def _tune_the_rest() -> None:
    instances = [{"instance": FIRST_SEED + index, "slater": index % 2 == 0, "horizon": 50_000} for index in range(4)]
    steps = [f"lin-primal-dual:step={step}" for step in (0.25, 0.5, 1, 2, 4, 8, 16)]
    _print_best(steps, "steady_shortfall", [("LinearBandit", arguments) for arguments in instances])
    # The plain shortfall is 0 for all that beat the best fixed mixture, so only the time-varying plan tells them apart.
    memories = [f"paced-ros:memory={memory}" for memory in (125, 500, 2000, 8000, 32_000)]
    _print_best(memories, "plan_shortfall", [(env, {"horizon": 200_000}) for env in ("Drift", "Shock")])


@click.command(help=__doc__)
@click.argument("agents", nargs=-1, type=click.Choice(list(GRIDS)))
def main(agents: tuple[str, ...]) -> None:
    headers = ["options", *SUITES, "mean gain over the defaults"]
    with ProcessPoolExecutor() as pool:
        for name in agents or GRIDS:
            found = tune(pool, name)
            others = [row for row in published_rows("tuning") if row[0].partition(":")[0] != name]
            publish(Table("The best options", headers, others + found, name="tuning"))
    if not agents:
        _tune_the_rest()


if __name__ == "__main__":
    main()
