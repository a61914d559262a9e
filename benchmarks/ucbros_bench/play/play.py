"""Playing one run: an agent's episodes for one seed, on the compiled path or the plain one.

A compiled agent plays a whole chunk of auctions in one call. Any other goes round by round through `env.step`.
"""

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
from ucbros_gym.envs.auction.pending import PendingChunks
from ucbros_gym.envs.linear.env import LinearBanditEnv

# Each compiled call has a fixed cost in Python, which a chunk of several blocks spreads over more rounds.
_BLOCKS_PER_CHUNK = 4


def _is_instance(agent: Any, module: str, class_name: str) -> bool:
    """`isinstance`, without importing the class's module, which would load numba for an agent that has no use for it.

    If the module has not been imported, nothing can be an instance of its class.
    """
    if module not in sys.modules:
        return False
    return isinstance(agent, getattr(sys.modules[module], class_name))


def start_episode(agent: Any, problem: Any, oracle: Any, rng: np.random.Generator, carries_on: bool) -> None:
    """Call the agent's hooks that begin an episode.

    Args:
        agent: a policy.
        problem: what the agent may know of the episode.
        oracle: the episode's optimum. Only the built-in oracle agent is shown it.
        rng: the agent's generator, for `reset`.
        carries_on: whether it has played this market before, and may keep what it learnt. If so its `next_episode`
            is called, if it has one. Otherwise `reset` is.
    """
    if carries_on and hasattr(agent, "next_episode"):
        agent.next_episode(problem)
    else:
        agent.reset(problem, rng)
    if _is_instance(agent, "ucbros_agents.reference", "OraclePlayer"):
        agent.set_oracle(oracle)


def step_through(env: Any, agent: Any, seen: Observation, rounds: int) -> tuple[Observation, list[Any]]:
    """Play some rounds through `env.step`, and collect their feedback.

    Args:
        env: as for `play_rounds`.
        agent: as for `play_rounds`.
        seen: the observation that the env last gave.
        rounds: how many rounds to play, at least 1.

    Returns:
        The last observation, and one flat list with the fields of each round's feedback, one round after another.
        Keeping a tuple for each round instead would keep the garbage collector busy for a tenth of the time.
    """
    history: list[Any] = []
    for _action, stepped, feedback in play_rounds(env, agent, seen, rounds):  # noqa: B007
        history += feedback
    last_observation, *_ = stepped
    return last_observation, history


def compiled_chunks(agent: Any, campaign: Campaign, streams: Streams) -> Iterator[tuple[Any, Any]]:
    """Play an episode with a compiled agent, a chunk at a time. No env is involved.

    Args:
        agent: a compiled bidder, on which `start_episode` has been called.
        campaign: the episode to play.
        streams: the random streams that its auctions are drawn from.

    Yields:
        Each chunk's `Auctions`, and the `Trace` of the agent's play in them.
    """
    stream = AuctionStream(campaign, streams)
    delay = campaign.problem.value_delay
    pending = None if delay is None else PendingChunks(delay, streams)
    rounds_played = 0
    while rounds_played < campaign.problem.horizon:
        auctions = stream.next_chunk(_BLOCKS_PER_CHUNK)
        rounds_played += len(auctions.kinds)
        if pending is None:
            trace = agent.play_chunk(campaign, auctions)
        else:
            trace = agent.play_chunk(campaign, auctions, pending.timetable(auctions.values))
            pending.finish(trace.won)
        yield auctions, trace


def carries_on(env: ScoredEnv, episode: int) -> bool:
    """Whether an agent may keep what it has learnt. Evidence from one market would mislead it in another.

    Args:
        env: an unwrapped env.
        episode: the number of the episode that is about to begin, from 0.
    """
    return episode > 0 and not (isinstance(env, AuctionEnv) and env.scenario.draws_new_markets)


def _play_auctions_compiled(
    env: AuctionEnv, agent: Any, streams: Streams, rng: np.random.Generator, episode: int
) -> Episode:
    campaign = env.scenario.campaign(streams, {"episode": episode})
    start_episode(agent, campaign.problem, campaign.oracle, rng, carries_on(env, episode))
    tally = AuctionTally(campaign)
    for auctions, trace in compiled_chunks(agent, campaign, streams):
        tally.add(auctions.kinds, trace.actions, trace.won, trace.spend, trace.value)
    return tally.result()


def _play_auctions_by_steps(
    env: AuctionEnv, agent: Any, streams: Streams, rng: np.random.Generator, episode: int
) -> Episode:
    observation, _ = env.begin(streams, {"episode": episode})
    campaign = env.campaign
    start_episode(agent, campaign.problem, campaign.oracle, rng, carries_on(env, episode))
    tally = AuctionTally(campaign)
    while tally.rounds < campaign.problem.horizon:
        kinds = env.upcoming_kinds()
        values = env.upcoming_values()
        observation, history = step_through(env, agent, observation, rounds=len(kinds))
        tally.add_feedback(kinds, values, history)
    return tally.result()


def _play_linear(
    env: LinearBanditEnv, agent: Any, streams: Streams, rng: np.random.Generator, episode: int, is_compiled: bool
) -> Episode:
    observation, _ = env.begin(streams, {})
    tally = LinearTally(env.instance)
    start_episode(agent, env.problem, env.oracle, rng, carries_on(env, episode))
    while tally.rounds < env.problem.horizon:
        rounds = min(BLOCK_ROUNDS, env.problem.horizon - tally.rounds)
        if is_compiled:
            noise = env.instance.draw_noise(streams, rounds)
            chunk = agent.play_chunk(env.instance.weights, noise)
            tally.add(chunk.actions, chunk.responses)
        else:
            observation, history = step_through(env, agent, observation, rounds)
            tally.add_feedback(history)
    return tally.result()


def play_run(env: ScoredEnv, agent: Any, seed: int, episodes: int = 1) -> list[Episode]:
    """Play one run, and score it.

    The result is that of a plain Gymnasium loop with `env.reset(seed=seed)` for the first episode, unseeded resets
    for the others, and `agent_rng(seed)` for the agent.

    Args:
        env: an unwrapped env. Any episode under way in it is lost.
        agent: a policy.
        seed: the seed of both the env and the agent.
        episodes: how many episodes to play, one after another.

    Returns:
        Each episode's scores and curves, as `Tally.result` gives them.
    """
    is_compiled = _is_instance(agent, "ucbros_agents.engine.shell", "CompiledAgent") and agent.is_compiled
    rng = agent_rng(seed)
    results = []
    for episode in range(episodes):
        streams = env.episode_streams(seed if episode == 0 else None)
        if not isinstance(env, AuctionEnv):
            result = _play_linear(env, agent, streams, rng, episode, is_compiled)
        elif is_compiled:
            result = _play_auctions_compiled(env, agent, streams, rng, episode)
        else:
            result = _play_auctions_by_steps(env, agent, streams, rng, episode)
        results.append(result)
    return results
