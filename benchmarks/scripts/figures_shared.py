"""What the parts of `figures.py` share: their inputs, and the cells of their tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ucbros_bench import evaluate
from ucbros_bench.core.stats import Estimate, mean_interval
from ucbros_bench.report.tables import Table, plus_minus


class Folders(NamedTuple):
    """Where to find the inputs that are not in the repository. Every part takes these, whether or not it needs them."""

    data: Path  # holds the iPinYou logs
    policies: Path  # its subfolders were written by `ucbros train`


class Case(NamedTuple):
    """An env, the number of seeds to play on it, and its arguments."""

    env: str
    seeds: int
    arguments: dict[str, Any]


def mean_percent(shares: "pd.Series[float]") -> str:
    """The mean of the runs' shares with its 95% interval, in per cent."""
    return plus_minus(mean_interval(shares), as_percent=True)


def steady_cells(board: pd.DataFrame) -> "pd.Series[str]":
    """By agent, its steady shortfall in a `leaderboard` with its 95% interval, in per cent."""
    estimates = map(Estimate, board["score"], board["low"], board["high"])
    return pd.Series([plus_minus(estimate, as_percent=True) for estimate in estimates], index=board["agent"])


def shortfalls(title: str, agents: list[str], cases: Mapping[str, tuple[str, int, dict[str, Any]]]) -> Table:
    """Play some agents on some markets, and tabulate their mean shortfalls with 95% intervals.

    `cases` has, by the label of each row, its env, its number of seeds and the env's arguments.
    """
    rows = []
    for label, (env, seeds, arguments) in cases.items():
        runs = evaluate(agents, env, seeds, **arguments)
        by_agent = runs.groupby("agent")["shortfall"]
        cells = [mean_percent(by_agent.get_group(agent)) for agent in agents]
        rows.append([label, *cells])
    return Table(title, ["market", *agents], rows)
