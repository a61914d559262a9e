"""The measurements in docs/results.md that no single `ucbros` command gives: `python benchmarks/scripts/figures.py`."""

import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click
import gymnasium as gym
import numpy as np
import pandas as pd

import ucbros_agents
import ucbros_gym
from ucbros_bench import evaluate, leaderboard
from ucbros_bench.backtest.terms import Target, settle
from ucbros_bench.core.stats import Estimate, exponent, mean_interval, per_seed
from ucbros_bench.play.rounds import play_rounds
from ucbros_bench.report.tables import Table, percent, plus_minus
from ucbros_bench.rl.seeds import validation_seeds
from ucbros_bench.studies.sweep import fit_text
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream
from ucbros_gym.scoring.ledger import is_broken

# Campaign 2997's cost per click in its training days. The Mcpc bidder bids this times the chance of a click.
MCPC = 19_689_072 / 1386

_RANDOM_MARKETS = 200
_WORST_MARKETS_SHOWN = 5
# A market with a smaller V is drawn again, since a shortfall relative to so little is mostly noise.
_SMALLEST_OPTIMUM = 0.02
_RANDOM_MARKET_AGENTS = ["paced-ros", "dual-pacing", "oracle"]

# The episodes of Cai et al. (2017).
_EPISODE_ROUNDS = 1000
_EPISODE_BUDGET = 1969
# iPinYou's prices are whole numbers up to 300, so this grid has a bid for each.
_IPINYOU_GRID = {"bids": 301, "max_bid": 300}

_BIDS_IN_RANDOM_ENV = 21


class Folders(NamedTuple):
    """Where to find the inputs that are not in the repository. Every part takes these, whether or not it needs them.

    Attributes:
        data: the folder of the iPinYou logs.
        policies: the folder whose subfolders were written by `ucbros train`.
    """

    data: Path
    policies: Path


class _Case(NamedTuple):
    """An env, the number of seeds to play on it, and its arguments."""

    env: str
    seeds: int
    arguments: dict[str, Any]


class _PlayedMarket(NamedTuple):
    """A random market's arguments, and each agent's shortfall in one run on it."""

    arguments: dict[str, Any]
    shortfalls: dict[str, float]


def _mean_percent(shares: "pd.Series[float]") -> str:
    return plus_minus(mean_interval(shares), as_percent=True)


def shortfalls(title: str, agents: list[str], cases: Mapping[str, tuple[str, int, dict[str, Any]]]) -> Table:
    """Play some agents on some markets, and tabulate their mean shortfalls with 95% intervals.

    Args:
        title: the table's title.
        agents: a spec for each column.
        cases: by the label of each row, its env, its number of seeds and the env's arguments.
    """
    rows = []
    for label, (env, seeds, arguments) in cases.items():
        runs = evaluate(agents, env, seeds, **arguments)
        by_agent = runs.groupby("agent")["shortfall"]
        cells = [_mean_percent(by_agent.get_group(agent)) for agent in agents]
        rows.append([label, *cells])
    return Table(title, ["market", *agents], rows)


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
    return [label, *first_look, percent(runs["shortfall"].mean()), _mean_percent(regret_shares)]


def random_markets(folders: Folders) -> Iterator[Table]:
    """The mean shortfall over many random markets, and the markets on which `paced-ros` did worst.

    Args:
        folders: not used.
    """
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
    """How much value the `margin` of `paced-ros` gives up, and how much less often RoS is then broken.

    Args:
        folders: not used.
    """
    rows = []
    for env in ("SecondPrice", "FirstPrice", "NoSlater"):
        for share in (0, 0.001, 0.005, 0.02):
            runs = evaluate(f"paced-ros:margin={share}", env, seeds=200, horizon=10_000)
            value_shares = runs["total_value"] / (runs["optimum"] * runs["horizon"])
            broken = is_broken(runs["ros_violation"], scale=runs["optimum"], rounds=runs["horizon"])
            rows.append([env, str(share), percent(value_shares.mean()), percent(broken.mean())])
    yield Table("The margin's trade, T = 10,000", ["market", "margin", "value / optimum", "runs that break RoS"], rows)


def steady(folders: Folders) -> Iterator[Table]:
    """How much noise steady regret takes out of the regret of `paced-ros`.

    Args:
        folders: not used.
    """
    rows = []
    for env in ("Paper", "SecondPrice", "TightBudget", "AllPay", "SparseValue"):
        runs = evaluate(["paced-ros", "dual-pacing"], env, seeds=40, horizon=200_000)
        board = leaderboard(runs).set_index("agent")
        scores = [
            plus_minus(Estimate(*board.loc[agent, ["score", "low", "high"]]), as_percent=True)
            for agent in runs["agent"].unique()
        ]
        paced = runs[runs["agent"] == "paced-ros"]
        noise_ratio = paced["regret"].std() / paced["steady_regret"].std()
        rows.append([env, _mean_percent(paced["shortfall"]), *scores, f"{noise_ratio:.0f}"])
    headers = ["market", "paced-ros, plain", "paced-ros, steady", "dual-pacing, steady", "noise, plain / steady"]
    yield Table("Steady and plain shortfall, T = 200,000", headers, rows)


def delay(folders: Folders) -> Iterator[Table]:
    """What late conversions cost the agents that allow for them.

    Args:
        folders: not used.
    """
    agents = ["paced-ros", "dual-pacing"]
    rows = []
    for max_value, value_delay in itertools.product((3.5, 35), (None, "criteo")):
        runs = evaluate(agents, "Delayed", 200, horizon=200_000, max_value=max_value, value_delay=value_delay)
        board = leaderboard(runs).set_index("agent")
        scores = [Estimate(*board.loc[agent, ["score", "low", "high"]]) for agent in agents]
        cells = [plus_minus(score, as_percent=True) for score in scores]
        rows.append([f"1 in {runs['max_value'][0] / 0.35:.0f}", value_delay or "none", *cells])
    yield Table("Steady shortfall, T = 200,000", ["a win converts", "delay", *agents], rows, text_columns=2)


def contextual(folders: Folders) -> Iterator[Table]:
    """The agent that reads the signal, against those that ignore it.

    Args:
        folders: not used.
    """
    agents = ["contextual-ros", "paced-ros", "dual-pacing", "ucb-ros", "oracle"]
    case = _Case("Contextual", seeds=40, arguments={"horizon": 200_000})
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
    """The linear bandit's shortfalls and their growth with the horizon, with and without a Slater point.

    Args:
        folders: not used.
    """
    rows = []
    for slater in (True, False):
        for agent in ("lin-ucb-ros", "lin-primal-dual", "oracle"):
            rows.append(_linear_row(agent, slater))
    headers = ["Slater point", "agent", "T = 10,000", "T = 200,000", "exponent of T x shortfall"]
    yield Table("The linear bandit", headers, rows, text_columns=2)


def logs(folders: Folders) -> Iterator[Table]:
    """Shortfalls on two iPinYou campaigns, each with a loose and a tight budget.

    Args:
        folders: its `data` must hold `ipinyou_2997.txt` and `ipinyou_1458.txt`.
    """
    worth_of_click = {2997: 10_000, 1458: 100_000}
    cases = {}
    for campaign, value_column in ((2997, "pctr"), (2997, "click"), (1458, "pctr")):
        for budget_rate in (40, 10):
            arguments = {
                **_IPINYOU_GRID,
                "horizon": 100_000,
                "log": folders.data / f"ipinyou_{campaign}.txt",
                "value": value_column,
                "value_scale": worth_of_click[campaign],
                "budget_rate": budget_rate,
            }
            cases[f"{campaign}, {value_column}, rho {budget_rate}"] = _Case("Replay", seeds=40, arguments=arguments)
    noisiest = "2997, click, rho 40"
    cases[f"{noisiest}, 200 seeds"] = cases[noisiest]._replace(seeds=200)
    yield shortfalls("iPinYou logs, T = 100,000", ["paced-ros", "dual-pacing", "ucb-ros", "oracle"], cases)


def _clicks_of_best_multiple(env: Any, seed: int) -> float:
    """The clicks won on one seed by the fixed multiple of the signal that, in hindsight, spends the budget."""
    streams = Streams(seed)
    campaign = env.scenario.campaign(streams, {})
    kinds, clicks, _ = AuctionStream(campaign, streams).next_chunk(blocks=campaign.problem.horizon)
    prices = campaign.market.law.rivals[kinds, 0]
    best_first = np.argsort(-campaign.market.signals[kinds, 0] / np.maximum(prices, 1e-9))
    return float(clicks[best_first][prices[best_first].cumsum() <= campaign.problem.budget].sum())


def clicks_by_agent(log: Path) -> list[str]:
    """The mean clicks of `contextual-ros`, of the best of several `pid`, of the best multiple, and of `paced-ros`.

    Args:
        log: one with the columns `click` and `pctr`. It is played on the default terms of `ucbros replay`.
    """
    terms = settle(ucbros_gym.read_log(log, value="click", signal="pctr"), log.name, Target(), given={})
    linear_bidders = ["pid", "pid:integral=0.05", "pid:integral=0.4", "pid:period=50"]
    runs = evaluate(["contextual-ros", "paced-ros", *linear_bidders], "Replay", 20, **terms.setting.arguments)
    clicks = runs.groupby("agent")["total_value"].mean()
    best_linear = clicks[linear_bidders].max()
    hindsight = np.mean([_clicks_of_best_multiple(terms.setting.env, seed) for seed in range(20)])
    counts = [f"{count:.1f}" for count in (clicks["contextual-ros"], best_linear, hindsight, clicks["paced-ros"])]
    return [log.name, *counts, percent(clicks["contextual-ros"] / best_linear)]


def signal(folders: Folders) -> Iterator[Table]:
    """Whether `contextual-ros` gets as much from a real pCTR as a bidder that simply trusts it.

    Args:
        folders: its `data` must hold `ipinyou_2997.txt` and `ipinyou_1458.txt`.
    """
    rows = [clicks_by_agent(folders.data / f"ipinyou_{campaign}.txt") for campaign in (1458, 2997)]
    headers = ["log", "contextual-ros", "best pid", "best multiple in hindsight", "paced-ros", "first / second"]
    yield Table("Clicks won", headers, rows)


def episodic_totals(log: Path, agent: Any) -> dict[str, float]:
    """Play the protocol of Cai et al. (2017): the log in order, in episodes of 1,000 with a hard budget of 1,969.

    Args:
        log: an iPinYou log, with the columns `click` and `pctr`.
        agent: an agent with `next_episode`. It sees and earns `pctr`, and never sees the clicks.

    Returns:
        Its "wins", "clicks", "spend" and "pctr", each summed over the whole log.
    """
    clicks = ucbros_gym.read_log(log, value="click").values
    terms: dict[str, Any] = {
        **_IPINYOU_GRID,
        "budget": _EPISODE_BUDGET,
        "horizon": _EPISODE_ROUNDS,
        "hard_budget": True,
        "ros_target": 0,
    }
    env: Any = gym.make("UCBRoS/Replay-v0", log=log, value="pctr", signal="pctr", order="logged", **terms).unwrapped
    totals = dict.fromkeys(["wins", "clicks", "spend", "pctr"], 0.0)
    agent.reset(env.problem, ucbros_agents.agent_rng(0))
    for first_row in range(0, len(clicks), _EPISODE_ROUNDS):
        observation, _ = env.reset(seed=0, options={"start": first_row})
        agent.next_episode(env.problem)
        rounds = play_rounds(env, agent, observation, env.problem.horizon)
        for row, (_, _, feedback) in enumerate(rounds, start=first_row):
            totals["wins"] += feedback.won
            totals["clicks"] += feedback.won * clicks[row]
            totals["spend"] += feedback.spend
            totals["pctr"] += feedback.value
    return totals


def episodic(folders: Folders) -> Iterator[Table]:
    """Our agents beside the Mcpc bidder, whose totals Cai et al. (2017) published.

    Args:
        folders: its `data` must hold `ipinyou_2997.txt`.
    """
    agents = {
        "Mcpc": ucbros_agents.make("linear", multiple=MCPC),
        "contextual-ros": ucbros_agents.make("contextual-ros"),
        "paced-ros": ucbros_agents.make("paced-ros"),
    }
    rows = []
    for name, agent in agents.items():
        totals = episodic_totals(folders.data / "ipinyou_2997.txt", agent)
        counts = [f"{totals[key]:,.0f}" for key in ("wins", "clicks", "spend")]
        rows.append([name, *counts, f"{totals['pctr']:.1f}"])
    yield Table("Campaign 2997 in episodes", ["agent", "wins", "clicks", "spend", "pctr won"], rows)


def _best_constant_bidder(**arguments: Any) -> str:
    """The spec of the single bid that does best on `Random`. Like a checkpoint, it is chosen on validation seeds."""
    specs = [f"constant:index={index}" for index in range(_BIDS_IN_RANDOM_ENV)]
    runs = evaluate(specs, "Random", validation_seeds(100), **arguments)
    mean_shortfalls = runs.groupby("agent")["shortfall"].mean()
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
        rows.append([str(agent), _mean_percent(own_runs["shortfall"]), _mean_percent(budget_used)])
    return Table(f"{env}, T = 1,000", ["agent", "shortfall", "spend / budget"], rows)


def rl(folders: Folders) -> Iterator[Table]:
    """Trained policies beside the built-in agents, on `Random` and then on `TightBudget`.

    Args:
        folders: its `policies` holds folders named `random-*` and `tight-*`, after the env that each was trained on.
    """
    rivals = ["ucb-ros", _best_constant_bidder(), "dual-pacing", "pid", "paced-ros", "oracle"]
    random_policies = _trained_policies(folders.policies, prefix="random-")
    tight_policies = _trained_policies(folders.policies, prefix="tight-")
    yield _policy_table("Random", random_policies, rivals)
    yield _policy_table("TightBudget", tight_policies, rivals=["paced-ros", "oracle"])


def periods(folders: Folders) -> Iterator[Table]:
    """Policies that act once in 1,000 auctions, beside the built-in agents, on random markets with late values.

    Args:
        folders: its `policies` holds folders named `period-*`.
    """
    arguments: dict[str, Any] = {"horizon": 48_000, "value_delay": "criteo"}
    rivals = ["paced-ros", "pid", "pid:period=1000,integral=0.3", _best_constant_bidder(**arguments)]
    agents = _trained_policies(folders.policies, prefix="period-") | {spec: spec for spec in rivals}
    rows = []
    for line in leaderboard(evaluate(agents, "Random", seeds=200, **arguments)).to_dict("records"):
        score = Estimate(line["score"], line["low"], line["high"])
        rows.append([line["agent"], plus_minus(score, as_percent=True), percent(line["shortfall"])])
    yield Table("Random, T = 48,000, with Criteo's delay", ["agent", "steady shortfall", "plain"], rows)


PARTS: dict[str, Callable[[Folders], Iterator[Table]]] = {
    part.__name__: part
    for part in (random_markets, margin, steady, delay, contextual, linear, logs, signal, episodic, rl, periods)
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
