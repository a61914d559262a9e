"""The parts of `figures.py` that play the iPinYou logs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import ucbros_agents
import ucbros_gym
from figures_shared import Case, Folders, shortfalls
from ucbros_bench import evaluate
from ucbros_bench.backtest.terms import Target, settle
from ucbros_bench.report.tables import Table, percent
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream

# Campaign 2997's cost per click in its training days. The Mcpc bidder bids this times the chance of a click.
MCPC = 19_689_072 / 1386

# The episodes of Cai et al. (2017).
_EPISODE_ROUNDS = 1000
_EPISODE_BUDGET = 1969
# iPinYou's prices are whole numbers up to 300, so this grid has a bid for each.
_IPINYOU_GRID = {"bids": 301, "max_bid": 300}


def logs(folders: Folders) -> Iterator[Table]:
    """Shortfalls on two iPinYou campaigns, each with a loose and a tight budget."""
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
            cases[f"{campaign}, {value_column}, rho {budget_rate}"] = Case("Replay", seeds=40, arguments=arguments)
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
    """The mean clicks of `contextual-ros`, of the best of several `pid`, of the best multiple, and of `paced-ros`."""
    terms = settle(ucbros_gym.read_log(log, value="click", signal="pctr"), log.name, Target(), given={})
    linear_bidders = ["pid", "pid:integral=0.05", "pid:integral=0.4", "pid:period=50"]
    runs = evaluate(["contextual-ros", "paced-ros", *linear_bidders], "Replay", 20, **terms.setting.arguments)
    clicks = runs.groupby("agent")["total_value"].mean()
    best_linear = clicks[linear_bidders].max()
    hindsight = np.mean([_clicks_of_best_multiple(terms.setting.env, seed) for seed in range(20)])
    counts = [f"{count:.1f}" for count in (clicks["contextual-ros"], best_linear, hindsight, clicks["paced-ros"])]
    return [log.name, *counts, percent(clicks["contextual-ros"] / best_linear)]


def signal(folders: Folders) -> Iterator[Table]:
    """Whether `contextual-ros` gets as much from a real pCTR as a bidder that simply trusts it."""
    rows = [clicks_by_agent(folders.data / f"ipinyou_{campaign}.txt") for campaign in (1458, 2997)]
    headers = ["log", "contextual-ros", "best pid", "best multiple in hindsight", "paced-ros", "first / second"]
    yield Table("Clicks won", headers, rows)


def episodic_totals(log: Path, agent: Any) -> dict[str, float]:
    """Play the protocol of Cai et al. (2017): the log in order, in episodes of 1,000 with a hard budget of 1,969.

    The agent sees and earns `pctr`, and never sees the clicks.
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
        for row in range(first_row, first_row + env.problem.horizon):
            observation, *_ = env.step(agent.act(observation))
            feedback = env.last_feedback
            agent.learn(feedback)
            totals["wins"] += feedback.won
            totals["clicks"] += feedback.won * clicks[row]
            totals["spend"] += feedback.spend
            totals["pctr"] += feedback.value
    return totals


def episodic(folders: Folders) -> Iterator[Table]:
    """Our agents beside the Mcpc bidder, whose totals Cai et al. (2017) published."""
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
