"""The player for a tournament: several agents bid against each other, each from a seat of its own."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ucbros_agents import agent_rng
from ucbros_bench.plan.adapters import seen_by
from ucbros_bench.play.protocol import Runs
from ucbros_bench.play.tally import Episode
from ucbros_gym.envs.auction.env import bid_index
from ucbros_gym.scoring.ledger import auction_ledger

# The columns of `results.csv` that describe one bidder, and those that describe the market and repeat in every seat.
BIDDER_COLUMNS = ("total_value", "total_spend", "budget_violation", "ros_violation")
MARKET_COLUMNS = ("revenue", "liquid_welfare", "optimal_liquid_welfare")


class BidderError(Exception):
    """One seat's agent raised an error, exited or gave a bad action. The message names the seat."""


class Seat(gym.Env[Any, Any]):
    """One bidder's side of the many-bidder env, as a single env that a model's wrappers can be put on.

    No seat can be settled until all have bid. So `reset` and `step` only hand on `observation`, once that is known.
    """

    def __init__(self, market: Any, bidder: str) -> None:
        self.bidder = bidder
        self.problem = market.problems[bidder]
        self.observation_space = market.observation_space(bidder)
        self.action_space = market.action_space(bidder)
        self.observation: Any = None
        self.totals = {"value": 0.0, "spend": 0.0}

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.observation, {}

    def step(self, action: Any) -> Any:
        return self.observation, 0.0, False, False, {}

    def scores(self) -> dict[str, float]:
        """Its totals and violations. Against rivals who react there is no V, and so no regret or shortfall."""
        problem = self.problem
        ledger = auction_ledger(
            optimum=0.0, budget_rate=problem.budget_rate, ros_target=problem.ros_target, max_value=problem.max_value
        )
        scores = ledger.score(problem.horizon, self.totals)
        return {column: scores[column] for column in BIDDER_COLUMNS}


def _bid(env: Any, seat: Seat, action: Any) -> int:
    """The index that an action stands for. It is checked here, so that a bad one is blamed on the right bidder."""
    if isinstance(env, gym.ActionWrapper):
        action = env.action(action)
    return bid_index(action, len(seat.problem.bids))


def _play_episode(agents: Sequence[Any], runs: Runs, seed: int) -> list[Seat]:
    market = runs.env.inner
    seats = [Seat(market, bidder) for bidder in market.possible_agents]
    table = [(agent, seat, seen_by(agent, seat)) for agent, seat in zip(agents, seats, strict=True)]
    observations, _ = market.reset(seed=seed)
    seen, actions, bids = {}, {}, {}
    try:
        for (agent, seat, env), rng in zip(table, agent_rng(seed).spawn(len(table)), strict=True):
            seat.observation = observations[seat.bidder]
            seen[seat], _ = env.reset()
            agent.reset(seat.problem, rng)
        for _ in range(runs.env.problem.horizon):
            for agent, seat, env in table:
                actions[seat] = agent.act(seen[seat])
                bids[seat.bidder] = _bid(env, seat, actions[seat])
            observations, *_ = market.step(bids)
            for agent, seat, env in table:
                seat.observation = observations[seat.bidder]
                seen[seat], *_ = env.step(actions[seat])
                feedback = market.last_feedback(seat.bidder)
                agent.learn(feedback)
                seat.totals["value"] += feedback.value
                seat.totals["spend"] += feedback.spend
            if runs.watch is not None:
                runs.watch(np.array([list(bids.values())]))
    except (Exception, SystemExit) as error:
        raise BidderError(f"{seat.bidder} failed with {type(error).__name__}: {error}") from error
    return seats


def play_from_seats(agents: Sequence[Any], runs: Runs) -> list[list[Episode]]:
    """The `Player` for a list of agents on a `Marketplace`. A run is one episode, given once for each seat."""
    market = runs.env.inner
    played = []
    for seed in runs.seeds:
        seats = _play_episode(agents, runs, seed)
        of_market = (market.revenue, market.liquid_welfare(), market.optimal_liquid_welfare())
        market_scores = dict(zip(MARKET_COLUMNS, of_market, strict=True))
        played.append([{"scores": seat.scores() | market_scores} for seat in seats])
    return played
