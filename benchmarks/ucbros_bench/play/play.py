"""Playing one run: an agent's episodes for one seed, on the compiled path or the plain one."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ucbros_agents import agent_rng
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.rounds import play_rounds
from ucbros_bench.play.tally import AuctionTally, Episode, LinearTally
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import BLOCK_ROUNDS, AuctionStream, Campaign
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.linear.env import LinearBanditEnv

_BLOCKS_PER_CALL = 4


def _is_instance(agent: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing numba for an agent that is not built in."""
    return module in sys.modules and isinstance(agent, getattr(sys.modules[module], name))


def start_episode(agent: Any, problem: Any, oracle: Any, rng: np.random.Generator, episode: int) -> None:
    """Call the hooks that begin an episode. An agent without `next_episode` starts each one afresh."""
    if episode and hasattr(agent, "next_episode"):
        agent.next_episode(problem)
    else:
        agent.reset(problem, rng)
    if _is_instance(agent, "ucbros_agents.reference", "OraclePlayer"):
        agent.set_oracle(oracle)


def step_through(env: Any, agent: Any, seen: Observation, rounds: int) -> tuple[Observation, list[Any]]:
    """The plain loop. Returns the last observation, and the fields of each round's feedback in one flat list.

    Keeping the tuples instead would keep the garbage collector busy for a tenth of the time.
    """
    history: list[Any] = []
    for _, stepped, feedback in play_rounds(env, agent, seen, rounds):  # noqa: B007
        history += feedback
    return stepped[0], history


def compiled_chunks(agent: Any, campaign: Campaign, streams: Streams) -> Iterator[tuple[Any, Any]]:
    """Each chunk of an episode's auctions, with the trace of a compiled agent's play in it."""
    stream, played = AuctionStream(campaign, streams), 0
    while played < campaign.problem.horizon:
        auctions = stream.next_chunk(_BLOCKS_PER_CALL)
        played += len(auctions.kinds)
        yield auctions, agent.play_chunk(campaign, auctions)


def _play_auctions(
    env: AuctionEnv, agent: Any, streams: Streams, rng: np.random.Generator, episode: int, compiled: bool
) -> Episode:
    options = {"episode": episode}
    if compiled:
        campaign = env.scenario.campaign(streams, options)
    else:
        seen, campaign = env.begin(streams, options)[0], env.campaign
    start_episode(agent, campaign.problem, campaign.oracle, rng, episode)
    tally = AuctionTally(campaign)
    if compiled:
        for auctions, trace in compiled_chunks(agent, campaign, streams):
            tally.add(auctions.kinds, *trace)
    else:
        while tally.rounds < campaign.problem.horizon:
            kinds = env.upcoming_kinds()
            seen, history = step_through(env, agent, seen, len(kinds))
            tally.add_feedback(kinds, history)
    return tally.result()


def _play_linear(
    env: LinearBanditEnv, agent: Any, streams: Streams, rng: np.random.Generator, episode: int, compiled: bool
) -> Episode:
    seen, tally = env.begin(streams, {})[0], LinearTally(env.instance)
    start_episode(agent, env.problem, env.oracle, rng, episode)
    while rounds := min(BLOCK_ROUNDS, env.problem.horizon - tally.rounds):
        if compiled:
            chunk = agent.play_chunk(env.instance.weights, env.instance.draw_noise(streams, rounds))
            tally.add(chunk.actions, chunk.responses)
        else:
            seen, history = step_through(env, agent, seen, rounds)
            actions, value, costs = history[0::3], history[1::3], history[2::3]
            tally.add(np.array(actions), np.column_stack([value, costs]))
    return tally.result()


def play_run(env: ScoredEnv, agent: Any, seed: int, episodes: int = 1) -> list[Episode]:
    """As `env.reset(seed=seed)`, and then plain resets, with `agent_rng(seed)` for the agent."""
    compiled = _is_instance(agent, "ucbros_agents.engine.shell", "CompiledAgent") and agent.is_compiled
    play: Any = _play_auctions if isinstance(env, AuctionEnv) else _play_linear
    rng = agent_rng(seed)
    return [
        play(env, agent, env.episode_streams(None if episode else seed), rng, episode, compiled)
        for episode in range(episodes)
    ]
