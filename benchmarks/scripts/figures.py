"""Measure the manual's smaller tables, and write them into it: `python benchmarks/scripts/figures.py [PART ...]`."""

import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

import ucbros_agents
from leaderboard_page import RANKED_SUITES
from pages import ROOT, estimate_in, publish
from ucbros_bench import cli, evaluate, leaderboard, reference
from ucbros_bench.core.stats import Estimate, mean_interval
from ucbros_bench.report.plotting import figure_of, rendered, styles
from ucbros_bench.report.ranking import kept_text
from ucbros_bench.report.tables import Table, percent, plus_minus
from ucbros_gym.core.arrays import Floats
from ucbros_gym.scoring.ledger import is_broken


def _score(runs: pd.DataFrame) -> str:
    return plus_minus(mean_interval(runs["steady_shortfall"]), as_percent=True)


def programs() -> Table:
    """Run the three programs of rl.md that train on `Suite-v0`, and set their policies beside the shipped ones."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/rl.md").read_text("utf-8"), re.DOTALL)
    trainings = [code for code in blocks if re.search(r"learn[(]\d+_000[)]", code)]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(_run_program, ("plain SB3", "with fines", "three short trainings"), trainings))
    shipped = leaderboard(reference("unseen", all_training_seeds=True)).set_index("agent")
    rows += [[agent, *_score_and_kept(shipped.loc[agent])] for agent in ("ppo", "controller", "pid")]
    return Table("Trained on Suite-v0", ["policy", "unseen", "kept"], rows, name="programs")


def _score_and_kept(line: Any) -> list[str]:
    return [plus_minus(estimate_in(line), as_percent=True), kept_text(line["kept"])]


def _run_program(label: str, code: str) -> list[str]:
    import torch

    torch.set_num_threads(1)
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # a program may save its model
        exec(code.replace("tuning=True", "reference=True"), names)
    own = leaderboard(names["rows"].query("not shipped")).iloc[0]
    return [label, *_score_and_kept(own)]


def control() -> Table:
    """The recipe of `ppo`, trained on `shifted`. It shows what the steering spaces allow there, and is never ranked."""
    recipe = ["--period-count", "48", "--steps", "500000", "--validation-seeds", "20"]
    with tempfile.TemporaryDirectory() as folder:
        if cli.exit_status(["train", "--suite", "shifted", *recipe, "--out", folder]) != 0:
            raise click.ClickException("ucbros train failed.")
        runs = evaluate({"the control": f"sb3:{folder}"}, suite=RANKED_SUITES, rivals=False)
    shipped = [reference(suite, all_training_seeds=True).query("agent == 'ppo'") for suite in RANKED_SUITES]
    runs = pd.concat([runs, *shipped])
    settings = runs.query("suite == 'shifted'").pivot_table("steady_shortfall", "setting", "agent", sort=False)
    suites = runs.pivot_table("steady_shortfall", "suite", "agent").rename("all of {}".format)
    means = pd.concat([settings, suites])
    rows = [[str(name), *map(percent, scores)] for name, scores in means.iterrows()]
    return Table("Trained on shifted, as a control", ["setting", *means.columns], rows, name="control")


class _WithoutSignal:
    """A period agent that is shown the same signal in every auction."""

    def __init__(self, agent: Any) -> None:
        self.periods, self.reset, self.learn_period = agent.periods, agent.reset, agent.learn_period
        self._agent = agent

    def bid_period(self, signals: Floats) -> Any:
        return self._agent.bid_period(np.ones_like(signals))


def _on_unseen(agents: dict[str, Any]) -> dict[str, Estimate]:
    """The scores of some agents, and of all the shipped ones."""
    board = leaderboard(evaluate(agents, suite="unseen", reference=True, jobs=os.cpu_count()))
    return {row["agent"]: estimate_in(row) for _, row in board.iterrows()}


def _tutorials_agent() -> Any:
    (code,) = re.findall(r"# tutorial_agent.py\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL)
    names: dict[str, Any] = {}
    exec(code, names)
    return names["Planner"]()


def gaps() -> Table:
    """Each rule on estimates of its own, on the model without the signal, and on the model."""
    tutorials = "the tutorial's"
    own_estimates = {tutorials: "paced-ros", "contextual-dual": "dual-pacing", "contextual-ucb-ros": "ucb-ros"}
    rules = [*own_estimates, "contextual-queues", "contextual-thompson"]
    blind = {rule: _tutorials_agent() if rule == tutorials else ucbros_agents.make(rule) for rule in rules}
    agents = {f"{rule}, blind": _WithoutSignal(agent) for rule, agent in blind.items()}
    scores = _on_unseen(agents | {tutorials: _tutorials_agent()})
    texts = {agent: plus_minus(score, as_percent=True) for agent, score in scores.items()}
    without = {rule: f"{texts[agent]} ({agent})" for rule, agent in own_estimates.items()}
    rows = [[rule, without.get(rule, ""), texts[f"{rule}, blind"], texts[rule]] for rule in rules]
    headers = ["rule", "without the model", "on the model, with the signal hidden", "on the model"]
    return Table("Where the gaps come from", headers, rows, name="gaps")


def width() -> None:
    """Draw the score of `contextual-ucb-ros` against its width."""
    widths = (0, 0.1, 0.25, 0.5, 1, 2)
    scores = _on_unseen({str(each): f"contextual-ucb-ros:width={each}" for each in widths})
    means, lows, highs = np.transpose([scores[str(each)] for each in widths])
    style_of = styles(["contextual-ucb-ros", "contextual-ros", "pid"])

    def draw(axes: Axes) -> None:
        style = style_of.pop("contextual-ucb-ros")
        axes.fill_between(widths, lows, highs, color=style.color, alpha=0.25, linewidth=0)
        axes.plot(widths, means, label="contextual-ucb-ros", **style._asdict())
        for agent, style in style_of.items():
            axes.axhline(scores[agent].mean, color=style.color, linestyle=style.linestyle, label=agent)
        axes.set(xlabel="width, in standard errors", ylabel="steady shortfall on unseen", ylim=(0, None))
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    print(dict(zip(widths, map(percent, means), strict=True)))
    (ROOT / "docs/width.png").write_bytes(rendered(figure_of([draw]), "png"))


def margin() -> Table:
    """What the `margin` of `paced-ros` costs, and how much less often RoS is then broken."""
    margins = (0, 0.001, 0.005, 0.02)
    rows = []
    for env in ("SecondPrice", "FirstPrice", "NoSlater"):
        cells = []
        for share in margins:
            runs = evaluate(f"paced-ros:margin={share}", env, seeds=200, horizon=10_000)
            broken = is_broken(runs["ros_violation"], scale=runs["optimum"], rounds=runs["horizon"])
            cells.append(f"{percent(runs['steady_shortfall'].mean())} ({broken.mean():.0%})")
        rows.append([env, *cells])
    return Table("The margin's trade", ["market", *(f"margin {share}" for share in margins)], rows, name="margin")


def linear() -> Table:
    """The linear bandit's agents, with and without a Slater point."""
    agents = ["lin-ucb-ros", "lin-primal-dual"]
    rows = []
    for slater in (True, False):
        for horizon in (10_000, 200_000):
            runs = evaluate(agents, "LinearBandit", seeds=20, horizon=horizon, slater=slater)
            scores = [_score(runs[runs["agent"] == agent]) for agent in agents]
            rows.append(["yes" if slater else "no", f"{horizon:,}", *scores])
    return Table("The linear bandit", ["Slater point", "T", *agents], rows, name="linear")


def paper() -> Table:
    """The claims that `ucbros paper` and `ucbros scaling` do not confirm. It also redraws the paper's figure."""
    claims: list[list[str]] = []
    with tempfile.TemporaryDirectory() as folder:
        for command in ("paper", "scaling"):
            if cli.exit_status([command, "--out", f"{folder}/{command}"]) != 0:
                raise click.ClickException(f"ucbros {command} failed.")
            # The cells become plain text again, without their escapes and marks of code.
            lines = re.sub(r"[\\`]", "", Path(folder, command, "claims.md").read_text("utf-8")).splitlines()
            rows = [line.strip("| ").split(" | ") for line in lines]
            claims += [row for row in rows if row[-1].lower().startswith(("holds", "does not hold", "undecided"))]
        shutil.copy(Path(folder, "paper/paper_results.png"), ROOT / "docs")
    rows = [[*cells, verdict.lower()] for *cells, verdict in claims if verdict != "holds"]
    confirmed = Counter(source for source, *_, verdict in claims if verdict == "holds")
    rows += [[source, f"{count} of its checks", "", "passed"] for source, count in confirmed.items()]
    return Table("The paper's claims", ["source", "claim", "measured", "verdict"], rows, text_columns=4, name="paper")


PARTS: dict[str, Callable[[], Table | None]] = {
    part.__name__: part for part in (programs, control, gaps, width, margin, linear, paper)
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    for name in parts or PARTS:
        if (table := PARTS[name]()) is not None:
            publish(table)


if __name__ == "__main__":
    main()
