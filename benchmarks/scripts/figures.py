"""The measurements in docs/results.md that no single `ucbros` command gives: `python benchmarks/scripts/figures.py`."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import gymnasium as gym
import numpy as np

import ucbros_agents
import ucbros_gym
from ucbros_bench import evaluate
from ucbros_bench.play.rounds import play_rounds
from ucbros_bench.report.stats import exponent, per_seed, t_interval
from ucbros_bench.report.tables import Table, percent, plus_minus
from ucbros_bench.rl.seeds import validation_seeds
from ucbros_bench.studies.sweep import fit_text
from ucbros_gym.scoring.ledger import is_broken

MCPC = 19_689_072 / 1386  # campaign 2997's cost per click in its training days


class Folders(NamedTuple):
    data: Path
    policies: Path


def shortfalls(title: str, agents: list[str], cases: dict[str, tuple[str, int, dict[str, Any]]]) -> Table:
    rows = []
    for label, (env, seeds, arguments) in cases.items():
        runs = evaluate(agents, env, seeds, **arguments).groupby("agent")["shortfall"]
        rows.append([label, *(plus_minus(t_interval(runs.get_group(agent)), as_percent=True) for agent in agents)])
    return Table(title, ["market", *agents], rows)


def random_markets(folders: Folders) -> Iterator[Table]:
    rng = np.random.default_rng(0)
    rows: list[tuple[list[float], dict[str, Any]]] = []
    while len(rows) < 200:
        arguments: dict[str, Any] = {
            "bids": int(np.exp(rng.uniform(np.log(3), np.log(302)))),
            "competition": {"name": "beta_binomial", "a": rng.uniform(0.5, 6), "b": rng.uniform(0.5, 6)},
            "auction": str(rng.choice(["second_price", "first_price", "all_pay"])),
            "mean_value": rng.uniform(0.1, 0.9),
            "budget_rate": np.exp(rng.uniform(np.log(0.02), np.log(0.6))),
            "ros_target": np.exp(rng.uniform(np.log(0.5), np.log(2))),
            "horizon": 50_000,
        }
        env: Any = gym.make("UCBRoS/SecondPrice-v0", **arguments).unwrapped
        if env.oracle.value >= 0.02:
            runs = evaluate(
                ["paced-ros", "dual-pacing", "oracle"], "SecondPrice", [len(rows)], progress=False, **arguments
            )
            rows.append((runs["shortfall"].tolist(), arguments))
    table = [["mean of all 200", *map(percent, np.mean([row[0] for row in rows], axis=0)), "", ""]]
    for scores, arguments in sorted(rows, key=lambda row: -row[0][0])[:5]:
        # More seeds tell a fault of the agent from one unlucky run.
        again = evaluate("paced-ros", "SecondPrice", range(200, 300), progress=False, **arguments)
        optimum = again["optimum"].mean()
        lost = t_interval(again["expected_regret"] / (optimum * arguments["horizon"]))
        about = f"{arguments['auction']}, {arguments['bids']} bids, V = {optimum:.3f}"
        table.append(
            [about, *map(percent, scores), percent(again["shortfall"].mean()), plus_minus(lost, as_percent=True)]
        )
    headers = ["market", "paced-ros", "dual-pacing", "oracle", "paced-ros, 100 more seeds", "its expected regret"]
    yield Table("Random markets, T = 50,000: the mean, and the worst five", headers, table)


def margin(folders: Folders) -> Iterator[Table]:
    rows = []
    for env in ("SecondPrice", "FirstPrice", "NoSlater"):
        for share in (0, 0.001, 0.005, 0.02):
            runs = evaluate(f"paced-ros:margin={share}", env, 200, horizon=10_000)
            kept = (runs["total_value"] / (runs["optimum"] * runs["horizon"])).mean()
            broken = is_broken(runs["ros_violation"], runs["optimum"], runs["horizon"])
            rows.append([env, str(share), percent(kept), percent(broken.mean())])
    yield Table("The margin's trade, T = 10,000", ["market", "margin", "value / optimum", "runs that break RoS"], rows)


def contextual(folders: Folders) -> Iterator[Table]:
    agents = ["contextual-ros", "paced-ros", "dual-pacing", "ucb-ros", "oracle"]
    yield shortfalls("Contexts, T = 200,000", agents, {"Contextual": ("Contextual", 40, {"horizon": 200_000})})


def linear(folders: Folders) -> Iterator[Table]:
    horizons, rows = [10_000, 25_000, 50_000, 100_000, 200_000], []
    for slater in (True, False):
        for agent in ("lin-ucb-ros", "lin-primal-dual", "oracle"):
            samples = [
                per_seed(evaluate(agent, "LinearBandit", 20, horizon=each, slater=slater, jobs=2), "shortfall")
                for each in horizons
            ]
            fit = exponent(horizons, [each * horizon for each, horizon in zip(samples, horizons, strict=True)])
            rows.append(
                [
                    "yes" if slater else "no",
                    agent,
                    percent(samples[0].mean()),
                    percent(samples[-1].mean()),
                    fit_text(fit),
                ]
            )
    yield Table(
        "The linear bandit",
        ["Slater point", "agent", "T = 10,000", "T = 200,000", "exponent of T x shortfall"],
        rows,
        2,
    )


def logs(folders: Folders) -> Iterator[Table]:
    common = {"bids": 301, "max_bid": 300, "horizon": 100_000}
    cases: dict[str, tuple[str, int, dict[str, Any]]] = {
        f"{campaign}, {value}, rho {rate}": (
            "Replay",
            40,
            common
            | {
                "log": folders.data / f"ipinyou_{campaign}.txt",
                "value": value,
                "value_scale": scale,
                "budget_rate": rate,
            },
        )
        for campaign, scale, values in ((2997, 10_000, ["pctr", "click"]), (1458, 100_000, ["pctr"]))
        for value in values
        for rate in (40, 10)
    }
    noisiest = "2997, click, rho 40"
    cases[f"{noisiest}, 200 seeds"] = ("Replay", 200, cases[noisiest][2])
    yield shortfalls("iPinYou logs, T = 100,000", ["paced-ros", "dual-pacing", "ucb-ros", "oracle"], cases)


def episodic_totals(log: Path, agent: Any) -> dict[str, float]:
    """The protocol of Cai et al. (2017): the log in order, in episodes of 1,000 with a hard budget of 1,969."""
    clicks = ucbros_gym.read_log(log, value="click").values
    terms: dict[str, Any] = {
        "bids": 301,
        "max_bid": 300,
        "budget": 1969,
        "horizon": 1000,
        "hard_budget": True,
        "ros_target": 0,
    }
    env: Any = gym.make("UCBRoS/Replay-v0", log=log, value="pctr", signal="pctr", order="logged", **terms).unwrapped
    totals = dict.fromkeys(["wins", "clicks", "spend", "pctr"], 0.0)
    agent.reset(env.problem, ucbros_agents.agent_rng(0))
    for start in range(0, len(clicks), 1000):
        seen, _ = env.reset(seed=0, options={"start": start})
        agent.next_episode(env.problem)
        for row, (_, _, feedback) in enumerate(play_rounds(env, agent, seen, env.problem.horizon), start):
            totals["wins"] += feedback.won
            totals["clicks"] += feedback.won * clicks[row]
            totals["spend"] += feedback.spend
            totals["pctr"] += feedback.value
    return totals


def episodic(folders: Folders) -> Iterator[Table]:
    agents = {"Mcpc": ucbros_agents.make("linear", multiple=MCPC)} | {
        name: ucbros_agents.make(name) for name in ("contextual-ros", "paced-ros")
    }
    rows = []
    for name, agent in agents.items():
        *counts, pctr = episodic_totals(folders.data / "ipinyou_2997.txt", agent).values()
        rows.append([name, *(f"{count:,.0f}" for count in counts), f"{pctr:.1f}"])
    yield Table("Campaign 2997 in episodes", ["agent", "wins", "clicks", "spend", "pctr won"], rows)


def rl(folders: Folders) -> Iterator[Table]:
    bids = [f"constant:index={index}" for index in range(21)]
    best = evaluate(bids, "Random", validation_seeds(100)).groupby("agent")["shortfall"].mean().idxmin()
    trained = {path.parent.name: f"sb3:{path.parent}" for path in sorted(folders.policies.glob("*/policy.json"))}
    for env, prefix, others in (
        ("Random", "random-", ["ucb-ros", str(best), "dual-pacing"]),
        ("TightBudget", "tight-", []),
    ):
        agents = {name: spec for name, spec in trained.items() if name.startswith(prefix)}
        runs = evaluate(agents | {name: name for name in [*others, "paced-ros", "oracle"]}, env, 200, horizon=1000)
        rows = [
            [
                str(agent),
                *(
                    plus_minus(t_interval(each), as_percent=True)
                    for each in (own["shortfall"], own["total_spend"] / own["budget"])
                ),
            ]
            for agent, own in runs.groupby("agent", sort=False)
        ]
        yield Table(f"{env}, T = 1,000", ["agent", "shortfall", "spend / budget"], rows)


PARTS: dict[str, Callable[[Folders], Iterator[Table]]] = {
    part.__name__: part for part in (random_markets, margin, contextual, linear, logs, episodic, rl)
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--data", type=click.Path(path_type=Path), default="data", help="The folder of the iPinYou logs.")
@click.option("--policies", type=click.Path(path_type=Path), default="results/policies", help="The trained policies.")
def main(parts: tuple[str, ...], data: Path, policies: Path) -> None:
    for name in parts or PARTS:
        try:
            for table in PARTS[name](Folders(data, policies)):
                print(table.markdown())
        except ucbros_gym.UsageError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
