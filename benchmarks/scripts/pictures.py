"""Draw the pictures that explain the problem, each from the real env: `python benchmarks/scripts/pictures.py`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import ucbros_agents
from pages import ROOT
from ucbros_bench.report.plotting import Panel, figure_of, rendered, styles
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.stretches import Stretches
from ucbros_gym.wrappers.periods.steering import Steering

_BLUE, _GREY, _RED = "#0072B2", "#666666", "#D55E00"


def one_round() -> list[Panel]:
    """What every bid would have won and paid in one auction, and what the bid that was placed did."""
    env: Any = gym.make("UCBRoS/SecondPrice-v0").unwrapped
    env.reset(seed=0)
    env.step(16)
    feedback, bids = env.last_feedback, env.problem.bids
    assert feedback.won

    def draw(curve: Any, name: str, outcome: str, axes: Axes) -> None:
        axes.plot(bids, curve, "o", color=_BLUE, label="each bid that you may place")
        axes.axvline(feedback.spend, color=_GREY, linestyle="--", label="the best rival's bid")
        axes.plot(feedback.bid, curve[feedback.action], "*", color=_RED, markersize=13, label="your bid")
        axes.set(xlabel="bid", ylabel=name, title=outcome, ylim=(-0.05, 1.1))

    return [
        partial(draw, feedback.allocation, "chance to win", f"You bid {feedback.bid:g}, and win,"),
        partial(draw, feedback.payment, "payment", f"pay {feedback.spend:g}, and see a value of {feedback.value:.2f}"),
    ]


def _played(env: Any, agent: Any) -> pd.DataFrame:
    """Each round's bid, and the totals so far."""
    observation, _ = env.reset(seed=0)
    agent.reset(env.problem, ucbros_agents.agent_rng(0))
    infos = []
    for _ in range(env.problem.horizon):
        observation, *_, info = env.step(agent.act(observation))
        agent.learn(env.last_feedback)
        infos.append(info)
    rounds = pd.DataFrame(infos)
    return rounds.assign(spend=rounds["spend"].cumsum(), slack=-rounds["cost"].cumsum())


def one_episode() -> list[Panel]:
    """A fixed bid and a pacing agent, on the same auctions."""
    env: Any = gym.make("UCBRoS/SecondPrice-v0", horizon=1000, budget=300).unwrapped
    agents = {"constant": ucbros_agents.make("constant", share=0.7), "paced-ros": ucbros_agents.make("paced-ros")}
    played = {name: _played(env, agent) for name, agent in agents.items()}
    limits = {"spend": env.problem.budget, "slack": 0}

    def draw(column: str, name: str, axes: Axes) -> None:
        for agent, style in styles(agents).items():
            axes.plot(played[agent][column], color=style.color, linewidth=0.9, label=agent)
        if column in limits:
            axes.axhline(limits[column], color=_RED, linestyle="--", label="the constraint")
        axes.set(xlabel="round", ylabel=name)

    names = {"bid": "bid", "spend": "spend so far", "slack": "value - target * spend, so far"}
    return [partial(draw, column, name) for column, name in names.items()]


def _steered_bids(action: Sequence[float]) -> "pd.Series[float]":
    """The mean bid at each signal, after an episode's first action."""
    env: Any = gym.make("UCBRoS/HeavyTail-v0", market={"name": "heavy_tail", "spread": 0.6}, bids=101).unwrapped
    streams = Streams(seed=0)
    campaign = env.scenario.campaign(streams, {})
    kinds = Stretches(campaign, streams).upcoming_kinds(campaign.problem.horizon)
    steering = Steering(campaign, periods=1)
    steering.turn(*action)
    signals = campaign.market.signals[kinds, 0]
    bids = pd.Series(campaign.problem.bids[steering.choose(kinds)])
    return bids.groupby(signals / np.exp(np.log(signals).mean())).mean()


def steering() -> list[Panel]:
    """What each number of the action does to the bids."""

    def draw(index: int, title: str, axes: Axes) -> None:
        for number, colour in ((1, _RED), (0, _GREY), (-1, _BLUE)):
            bids = _steered_bids([number if place == index else 0 for place in range(2)]).loc[:3]
            axes.plot(bids, color=colour)
            axes.annotate(f" {'ab'[index]} = {number}", (bids.index[-1], bids.iloc[-1]), color=colour, va="center")
        axes.set(xlabel="signal / typical signal", ylabel="bid", title=title, xlim=(0, 3.5), ylim=(0, 0.85))

    return [partial(draw, 0, "a moves the level"), partial(draw, 1, "b sets the steepness")]


if __name__ == "__main__":
    for name, panels in {"round": one_round(), "episode": one_episode(), "steering": steering()}.items():
        (ROOT / f"docs/{name}.png").write_bytes(rendered(figure_of(panels, across=len(panels)), "png"))
