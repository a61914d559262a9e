"""The parts of `figures.py` that score trained policies."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from figures_shared import Folders, mean_percent, steady_cells
from ucbros_bench import evaluate, leaderboard, reference
from ucbros_bench.report.tables import Table, percent
from ucbros_bench.rl.seeds import validation_seeds

_BIDS_IN_RANDOM_ENV = 21


def _best_constant_bidder() -> str:
    """The spec of the single bid that does best on `Random`. Like a checkpoint, it is chosen on validation seeds."""
    specs = [f"constant:index={index}" for index in range(_BIDS_IN_RANDOM_ENV)]
    runs = evaluate(specs, "Random", validation_seeds(100))
    mean_shortfalls = runs.groupby("agent")["steady_shortfall"].mean()
    return str(mean_shortfalls.idxmin())


def _trained_policies(folder: Path, prefix: str) -> dict[str, str]:
    """By its subfolder's name, the spec of each policy whose name starts with `prefix`."""
    specs = {}
    for description in sorted(folder.glob("*/policy.json")):
        policy = description.parent
        if policy.name.startswith(prefix):
            specs[policy.name] = f"sb3:{policy}"
    return specs


def _policy_table(env: str, policies: dict[str, str], rivals: list[str]) -> Table:
    agents = policies | {spec: spec for spec in rivals}
    runs = evaluate(agents, env, seeds=200, horizon=1000)
    rows = []
    for agent, own_runs in runs.groupby("agent", sort=False):
        budget_used = own_runs["total_spend"] / own_runs["budget"]
        rows.append([str(agent), mean_percent(own_runs["shortfall"]), mean_percent(budget_used)])
    return Table(f"{env}, T = 1,000", ["agent", "shortfall", "spend / budget"], rows)


def rl(folders: Folders) -> Iterator[Table]:
    """Trained policies beside the built-in agents, on `Random` and then on `TightBudget`.

    The policies' folders are named `random-*` and `tight-*`, after the env that each was trained on.
    """
    rivals = ["ucb-ros", _best_constant_bidder(), "dual-pacing", "pid", "paced-ros", "oracle"]
    random_policies = _trained_policies(folders.policies, prefix="random-")
    tight_policies = _trained_policies(folders.policies, prefix="tight-")
    yield _policy_table("Random", random_policies, rivals)
    yield _policy_table("TightBudget", tight_policies, rivals=["paced-ros", "oracle"])


def periods(folders: Folders) -> Iterator[Table]:
    """Policies that were trained on the suite `unseen`, on each of its settings, beside the shipped `pid`.

    The policies' folders are named `unseen-*`.
    """
    policies = _trained_policies(folders.policies, prefix="unseen-")
    runs = reference("unseen").query("agent == 'pid'")
    if policies:
        runs = pd.concat([evaluate(policies, suite="unseen", rivals=False), runs])
    agents = [*policies, "pid"]
    means = runs.pivot_table("steady_shortfall", index="setting", columns="agent", sort=False)
    rows = [[str(setting), *(percent(own[agent]) for agent in agents)] for setting, own in means.iterrows()]
    overall = steady_cells(leaderboard(runs))
    rows.append(["Overall", *(overall[agent] for agent in agents)])
    yield Table("Steady shortfall on unseen", ["setting", *agents], rows)
