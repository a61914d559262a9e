"""The one place that picks how an agent is played. The runner, `check-agent`, `collect` and training all come here."""

from collections.abc import Sequence
from typing import Any

from ucbros_bench.plan.adapters import acts_by_round, bids_by_period
from ucbros_bench.plan.entrants import fitted
from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.play.batches import play_side_by_side
from ucbros_bench.play.chunks import play_in_chunks
from ucbros_bench.play.periods import play_by_periods
from ucbros_bench.play.protocol import Player, Runs, is_instance
from ucbros_bench.play.rounds import play_by_rounds
from ucbros_bench.play.seats import play_from_seats
from ucbros_bench.play.tally import Episode
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.envs.auction.env import AuctionEnv


def _player_for(agent: Any, runs: Runs) -> Player:
    if isinstance(agent, list):
        return play_from_seats
    if isinstance(agent, Predictor) and agent.takes_batches:
        return play_side_by_side
    if bids_by_period(agent):
        needs_rounds = runs.wrappers or not isinstance(runs.env, AuctionEnv)
        if not (needs_rounds and acts_by_round(agent)):
            return play_by_periods
    is_compiled = is_instance(agent, "ucbros_agents.engine.shell", "CompiledAgent") and agent.is_compiled
    if is_compiled and not runs.wrappers:
        return play_in_chunks
    return play_by_rounds


def play_agent(agent: Any, runs: Runs) -> list[list[Episode]]:
    """Play some runs with an agent that an `Entrant` has built, and return each seed's scored episodes."""
    if isinstance(agent, Predictor):
        fitted(agent, runs.env, tuple(runs.wrappers))  # so that a misfit is raised as a refusal
    return _player_for(agent, runs)(agent, runs)


def play_runs(env: Any, agent: Any, seeds: Sequence[int], episodes: int = 1) -> list[list[Episode]]:
    """`play_agent`, for runs on the bare env that begin at their first episode."""
    return play_agent(agent, Runs(env, seeds, range(episodes)))


def play_run(env: Any, agent: Any, seed: int, episodes: int = 1) -> list[Episode]:
    """`play_runs`, for one seed."""
    return play_runs(env, agent, [seed], episodes)[0]


keep_old_names(__name__)
