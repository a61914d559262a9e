"""The measurements in docs/results.md that no single `ucbros` command gives: `python benchmarks/scripts/figures.py`."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import gymnasium as gym
import numpy as np

import ucbros_gym
from figures_judgement import judgement, memories
from figures_logs import episodic, logs, signal
from figures_policies import periods, rl
from figures_shared import Case, Folders, mean_percent, shortfalls
from ucbros_bench import evaluate
from ucbros_bench.core.stats import exponent, per_seed
from ucbros_bench.report.tables import Table, percent
from ucbros_bench.studies.sweep import fit_text
from ucbros_gym.scoring.ledger import is_broken

_RANDOM_MARKETS = 200
_WORST_MARKETS_SHOWN = 5
# A market with a smaller V is drawn again, since a shortfall relative to so little is mostly noise.
_SMALLEST_OPTIMUM = 0.02
_RANDOM_MARKET_AGENTS = ["paced-ros", "dual-pacing", "oracle"]


class _PlayedMarket(NamedTuple):
    """A random market's arguments, and each agent's shortfall in one run on it."""

    arguments: dict[str, Any]
    shortfalls: dict[str, float]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _draw_market(rng: np.random.Generator) -> dict[str, Any]:
    """Random arguments for the env `SecondPrice`, which replace even its auction."""
    return {
        "bids": int(_log_uniform(rng, low=3, high=302)),
        "competition": {"name": "beta_binomial", "a": rng.uniform(0.5, 6), "b": rng.uniform(0.5, 6)},
        "auction": str(rng.choice(["second_price", "first_price", "all_pay"])),
        "mean_value": rng.uniform(0.1, 0.9),
        "budget_rate": _log_uniform(rng, low=0.02, high=0.6),
        "ros_target": _log_uniform(rng, low=0.5, high=2),
        "horizon": 50_000,
    }


def _play_random_markets() -> list[_PlayedMarket]:
    rng = np.random.default_rng(0)
    markets: list[_PlayedMarket] = []
    while len(markets) < _RANDOM_MARKETS:
        arguments = _draw_market(rng)
        env: Any = gym.make("UCBRoS/SecondPrice-v0", **arguments).unwrapped
        if env.oracle.value >= _SMALLEST_OPTIMUM:
            seed = len(markets)
            runs = evaluate(_RANDOM_MARKET_AGENTS, "SecondPrice", seeds=[seed], progress=False, **arguments)
            shortfall_of = dict(zip(runs["agent"], runs["shortfall"], strict=True))
            markets.append(_PlayedMarket(arguments, shortfall_of))
    return markets


def _second_look(market: _PlayedMarket) -> list[str]:
    """A market's row, with `paced-ros` played on 100 new seeds to tell a fault of the agent from one unlucky run."""
    arguments = market.arguments
    new_seeds = range(_RANDOM_MARKETS, _RANDOM_MARKETS + 100)
    runs = evaluate("paced-ros", "SecondPrice", new_seeds, progress=False, **arguments)
    optimum = runs["optimum"].mean()
    regret_shares = runs["expected_regret"] / (optimum * arguments["horizon"])
    label = f"{arguments['auction']}, {arguments['bids']} bids, V = {optimum:.3f}"
    first_look = [percent(shortfall) for shortfall in market.shortfalls.values()]
    return [label, *first_look, percent(runs["shortfall"].mean()), mean_percent(regret_shares)]


def random_markets(folders: Folders) -> Iterator[Table]:
    """The mean shortfall over many random markets, and the markets on which `paced-ros` did worst."""
    markets = _play_random_markets()
    shortfalls_by_market = [list(market.shortfalls.values()) for market in markets]
    means = np.mean(shortfalls_by_market, axis=0)
    rows = [[f"mean of all {_RANDOM_MARKETS}", *map(percent, means), "", ""]]
    worst_first = sorted(markets, key=lambda market: market.shortfalls["paced-ros"], reverse=True)
    for market in worst_first[:_WORST_MARKETS_SHOWN]:
        rows.append(_second_look(market))
    headers = ["market", *_RANDOM_MARKET_AGENTS, "paced-ros, 100 more seeds", "its expected regret"]
    yield Table("Random markets, T = 50,000: the mean, and the worst five", headers, rows)


def margin(folders: Folders) -> Iterator[Table]:
    """How much value the `margin` of `paced-ros` gives up, and how much less often RoS is then broken."""
    rows = []
    for env in ("SecondPrice", "FirstPrice", "NoSlater"):
        for share in (0, 0.001, 0.005, 0.02):
            runs = evaluate(f"paced-ros:margin={share}", env, seeds=200, horizon=10_000)
            value_shares = runs["total_value"] / (runs["optimum"] * runs["horizon"])
            broken = is_broken(runs["ros_violation"], scale=runs["optimum"], rounds=runs["horizon"])
            rows.append([env, str(share), percent(value_shares.mean()), percent(broken.mean())])
    yield Table("The margin's trade, T = 10,000", ["market", "margin", "value / optimum", "runs that break RoS"], rows)


def steady(folders: Folders) -> Iterator[Table]:
    """How much noise steady regret takes out of the regret of `paced-ros`."""
    rows = []
    for env in ("Paper", "SecondPrice", "TightBudget", "AllPay", "SparseValue"):
        runs = evaluate("paced-ros", env, seeds=40, horizon=200_000)
        noise_ratio = runs["regret"].std() / runs["steady_regret"].std()
        rows.append([env, mean_percent(runs["shortfall"]), f"{noise_ratio:.0f}"])
    yield Table("paced-ros, T = 200,000", ["market", "plain shortfall", "noise, plain / steady"], rows)


def contextual(folders: Folders) -> Iterator[Table]:
    """The agent that reads the signal, against those that ignore it."""
    agents = ["contextual-ros", "paced-ros", "dual-pacing", "ucb-ros", "oracle"]
    case = Case("Contextual", seeds=40, arguments={"horizon": 200_000})
    yield shortfalls("Contexts, T = 200,000", agents, {"Contextual": case})


def _linear_row(agent: str, slater: bool) -> list[str]:
    horizons = [10_000, 25_000, 50_000, 100_000, 200_000]
    mean_shortfalls = []
    total_shortfalls = []
    for horizon in horizons:
        runs = evaluate(agent, "LinearBandit", seeds=20, horizon=horizon, slater=slater, jobs=2)
        by_seed = per_seed(runs, "shortfall")
        mean_shortfalls.append(by_seed.mean())
        # The shortfall is per round, while the theory bounds the total.
        total_shortfalls.append(by_seed * horizon)
    fit = exponent(horizons, total_shortfalls)
    has_slater_point = "yes" if slater else "no"
    return [has_slater_point, agent, percent(mean_shortfalls[0]), percent(mean_shortfalls[-1]), fit_text(fit)]


def linear(folders: Folders) -> Iterator[Table]:
    """The linear bandit's shortfalls and their growth with the horizon, with and without a Slater point."""
    rows = []
    for slater in (True, False):
        for agent in ("lin-ucb-ros", "lin-primal-dual", "oracle"):
            rows.append(_linear_row(agent, slater))
    headers = ["Slater point", "agent", "T = 10,000", "T = 200,000", "exponent of T x shortfall"]
    yield Table("The linear bandit", headers, rows, text_columns=2)


PARTS: dict[str, Callable[[Folders], Iterator[Table]]] = {
    part.__name__: part
    for part in (
        random_markets,
        margin,
        steady,
        contextual,
        judgement,
        memories,
        linear,
        logs,
        signal,
        episodic,
        rl,
        periods,
    )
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
