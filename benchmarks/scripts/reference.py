"""Play every built-in agent on the published suites. Rebuild the shipped results and what the docs show of them.

python benchmarks/scripts/reference.py
"""

import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import ucbros_agents
from ucbros_bench import evaluate, leaderboard, reference
from ucbros_bench.core.stats import Estimate
from ucbros_bench.report.plotting import figure_of, rendered, styles
from ucbros_bench.report.ranking import kept_text
from ucbros_bench.report.summaries import Summary
from ucbros_bench.report.tables import Table, percent, plus_minus
from ucbros_bench.storage.reference import SUITES, encode, reference_file
from ucbros_bench.storage.rows import results_of

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "docs/results.md"]
# In a page, a table stands between two comments. The first names its suite and its agents, and may ask for intervals.
_TABLE = re.compile(r"(<!-- reference (\w+)( with intervals)?: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
PICTURE = ROOT / "docs/suites.png"
_PICTURED = ["paced-ros", "contextual-ros", "pid", "dual-pacing", "ucb-ros", "paced-oracle"]
# A log axis cannot show 0, so smaller scores are drawn here.
_LEAST_PICTURED = 1e-4
# The linear bandit's agents play no auctions.
_BIDDERS = [name for name in ucbros_agents.names() if not name.startswith("lin-")] + ["paced-ros:memory=500"]


def play(suite: str, only: Sequence[str]) -> pd.DataFrame:
    """Play a suite's built-in agents, or `only` some, as for `--agent`. Trained policies keep their shipped rows."""
    shipped = reference(suite)
    if only:
        if any(spec.startswith("sb3:") or ".py:" in spec.partition("=")[0] for spec in only):
            raise click.UsageError("Label an agent from a file, as in ppo=sb3:DIR, so that its path is not shipped.")
        played = evaluate(list(only), suite=suite, rivals=False)
    else:
        # `unseen` is ranked with its shipped agents in every user's terminal, so it has only its own.
        played = evaluate([] if suite == "unseen" else _BIDDERS, suite=suite)
        shipped = shipped[shipped["built_in"].fillna("") == ""]
        for label in shipped["agent"].unique():
            click.echo(f"{label} keeps its rows on {suite}. To play it again, give --agent {label}=sb3:DIR.")
    return pd.concat([shipped[~shipped["agent"].isin(played["agent"])], played])


def _short_name(setting: str) -> str:
    return setting.partition(" horizon=")[0]


def _steady_shortfalls(suite: str, agents: list[str]) -> dict[str, dict[str, Estimate]]:
    """The shipped scores, by setting and then by agent. An agent is left out where it refuses to play."""
    summary = Summary(results_of(reference(suite).query("agent in @agents")))
    by_setting = {}
    for setting in summary.groups:
        scores = {agent: summary.score(agent, [summary.basis(setting, [agent])]) for agent in agents}
        by_setting[setting] = {
            agent: score.estimate()
            for agent, score in scores.items()
            if score is not None and (setting, agent) not in summary.refusals
        }
    return by_setting


def table(suite: str, agents: list[str], with_intervals: bool) -> str:
    """Some agents' steady shortfall on each setting of a suite, from the shipped results, in Markdown."""
    by_setting = _steady_shortfalls(suite, agents)
    board = leaderboard(reference(suite).query("agent in @agents")).set_index("agent")
    by_setting["Overall"] = {agent: Estimate(*board.loc[agent, ["score", "low", "high"]]) for agent in agents}
    rows = []
    for setting, estimates in by_setting.items():
        row = [_short_name(setting)]
        for agent in agents:
            estimate = estimates.get(agent)
            if estimate is None:
                row.append("refuses")
            else:
                row.append(plus_minus(estimate, as_percent=True) if with_intervals else percent(estimate.mean))
        rows.append(row)
    rows.append(["Runs that kept the constraints", *(kept_text(board["kept"][agent]) for agent in agents)])
    lines = Table(suite, ["setting", *agents], rows).markdown().splitlines(keepends=True)
    return "".join(line for line in lines if line.startswith("|"))


def _draw_suite(suite: str, axes: Axes) -> None:
    """A row for each setting, with a mark at each agent's steady shortfall."""
    by_setting = _steady_shortfalls(suite, _PICTURED)
    settings = list(by_setting)
    style_of = styles(_PICTURED)
    # Each agent is a little off the row's middle, so that equal scores do not hide each other.
    for agent, offset in zip(_PICTURED, np.linspace(-0.25, 0.25, len(_PICTURED)), strict=True):
        style = style_of[agent]
        estimates = [by_setting[setting].get(agent) for setting in settings]
        shares = [math.nan if estimate is None else max(estimate.mean, _LEAST_PICTURED) for estimate in estimates]
        axes.plot(
            shares,
            np.arange(len(settings)) + offset,
            color=style.color,
            marker=style.marker,
            markersize=4.5,
            linestyle="",
            label=agent,
        )
    axes.set(xscale="log", xlim=(_LEAST_PICTURED / 2, 10), title=f"The suite {suite}", ylim=(len(settings) - 0.5, -0.5))
    axes.set_xlabel("steady shortfall (lower is better)")
    axes.set_yticks(range(len(settings)), [_short_name(setting) for setting in settings])
    axes.set_xticks([1e-4, 1e-3, 1e-2, 0.1, 1], ["≤0.01%", "0.1%", "1%", "10%", "100%"])
    axes.minorticks_off()
    axes.grid(visible=False, axis="y")
    for row in range(0, len(settings), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", linewidth=0, zorder=0)


def with_current_tables(page: str) -> str:
    """A page's text, with each of its reference tables made afresh."""

    def rebuilt(found: Any) -> str:
        opening, suite, with_intervals, agents, closing = found.groups()
        return f"{opening}{table(suite, agents.split(), bool(with_intervals))}{closing}"

    return _TABLE.sub(rebuilt, page)


@click.command(help=__doc__)
@click.argument("suites", nargs=-1, type=click.Choice(SUITES))
@click.option("--agent", "agents", multiple=True, help="Play only this agent, such as ppo=sb3:DIR. May repeat.")
@click.option("--tables-only", is_flag=True, help="Rebuild the tables and the picture from the results as they are.")
def main(suites: tuple[str, ...], agents: tuple[str, ...], tables_only: bool) -> None:
    for suite in () if tables_only else suites or SUITES:
        reference_file(suite).write_bytes(encode(play(suite, only=agents)))
    for path in PAGES:
        path.write_text(with_current_tables(path.read_text()))
    panels = [partial(_draw_suite, suite) for suite in ("unseen", "standard")]
    PICTURE.write_bytes(rendered(figure_of(panels, across=2, height=3.0), "png"))


if __name__ == "__main__":
    main()
