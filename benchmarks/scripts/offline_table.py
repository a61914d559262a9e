"""Train each offline method on each named dataset, and write their table: `python benchmarks/scripts/offline_table.py`.

It takes about 90 minutes of one core. Each finished training is kept in `--out`, so the same command resumes.
"""

import itertools
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import click
import pandas as pd

from leaderboard_page import RANKED_SUITES
from pages import ROOT, estimate_in, publish
from ucbros_bench import cli, compare, evaluate, leaderboard, transitions
from ucbros_bench.core.files import write_atomically
from ucbros_bench.core.identity import RESULTS_REVISION, file_digest, fingerprint
from ucbros_bench.offline.periods import Explorer
from ucbros_bench.offline.recipes import RECIPES, recipe_id
from ucbros_bench.report.tables import Table, plus_minus

sys.path.append(str(ROOT / "examples"))

TRAINING_SEEDS = range(3)
LOGGER = "logger"
TITLES = {
    LOGGER: "the policy that logged it",
    "clone": "behaviour cloning",
    "iql": "IQL",
    "iql-no-oracle": "IQL with no oracle",
    "transformer": "Decision Transformer",
}


@cache
def _data(out: Path, recipe: str) -> dict[str, Any]:
    return transitions(out / recipe_id(recipe))


def _played(agent: Any, seeds: range = range(100)) -> pd.DataFrame:
    return evaluate({"it": agent}, seeds=seeds, suite=RANKED_SUITES, rivals=False, progress=False)


def _trained_and_played(out: Path, recipe: str, method: str, seed: int) -> pd.DataFrame:
    import decision_transformer
    import offline

    data = _data(out, recipe)
    if method == "transformer":
        return _played(decision_transformer.as_agent(decision_transformer.train(data, seed), data))
    policy = offline.train(data, method, seed)
    offline.save(policy, out, recipe_id(recipe), method, seed)
    return _played(offline.as_agent(policy, data))


def _logger_played(recipe: str) -> pd.DataFrame:
    """A dataset's own agents with their noise. They take turns at the seeds, as they did at its episodes."""
    parts = RECIPES[recipe].parts()
    return pd.concat(_played(Explorer(part), range(turn, 100, len(parts))) for turn, part in enumerate(parts))


def _rows(out: Path, job: tuple[str, str, int]) -> pd.DataFrame:
    """One training's runs, which are played only if the folder lacks them for today's code."""
    recipe, method, seed = job
    examples = file_digest(ROOT / "examples/offline.py", ROOT / "examples/decision_transformer.py")
    path = out / f"{recipe}-{method}-{seed}-{fingerprint(recipe_id(recipe), examples, RESULTS_REVISION)}.parquet"
    if not path.exists():
        rows = _logger_played(recipe) if method == LOGGER else _trained_and_played(out, recipe, method, seed)
        write_atomically(path, rows.to_parquet())
    return pd.read_parquet(path).assign(agent=method, training_seed=seed, dataset=recipe)


def _text(row: Any, column: str) -> str:
    return plus_minus(estimate_in(row, column), as_percent=True)


def table(rows: pd.DataFrame) -> Table:
    """Each method's scores on each dataset, and on `unseen` its paired gap to the clone."""
    lines = []
    for recipe, runs in rows.groupby("dataset", sort=False):
        board = leaderboard(runs).set_index(["agent", "suite"])
        on_unseen = runs.query("suite == 'unseen'")
        for method, title in TITLES.items():
            scores = [_text(board.loc[method, suite], "score") for suite in RANKED_SUITES]
            gap = "" if method in (LOGGER, "clone") else _text(compare(on_unseen, method, "clone").iloc[0], "gap")
            lines.append([str(recipe), title, *scores, gap])
    headers = ["dataset", "method", *RANKED_SUITES, "gap to cloning, on unseen"]
    return Table("Learning from logs", headers, lines, text_columns=2, name="offline")


@click.command(help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default="results/offline-table", help="The folder to work in.")
@click.option("--jobs", default=os.cpu_count(), help="Local processes.")
def main(out: Path, jobs: int) -> None:
    out = out.absolute()
    for recipe in RECIPES:
        command = ["collect", "--suite", "unseen", "--recipe", recipe, "--out", str(out)]
        if not (out / recipe_id(recipe)).exists() and cli.exit_status(command) != 0:
            raise click.ClickException("ucbros collect failed.")
    every_job = itertools.product(RECIPES, TITLES, TRAINING_SEEDS)
    wanted = [(recipe, method, seed) for recipe, method, seed in every_job if method != LOGGER or seed == 0]
    with ProcessPoolExecutor(jobs) as pool:
        publish(table(pd.concat(pool.map(partial(_rows, out), wanted), ignore_index=True)))


if __name__ == "__main__":
    main()
