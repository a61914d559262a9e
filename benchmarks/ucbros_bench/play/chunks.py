"""The player for compiled agents, which bid in a whole chunk of auctions in one call. The env is never stepped."""

from collections.abc import Iterator
from typing import Any

from ucbros_agents import agent_rng
from ucbros_bench.play.protocol import Runs
from ucbros_bench.play.tally import AuctionTally, Episode, LinearTally
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import BLOCK_ROUNDS, AuctionStream, Campaign
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.auction.pending import PendingChunks

# Each compiled call has a fixed cost in Python, which a chunk of several blocks spreads over more rounds.
_BLOCKS_PER_CHUNK = 4


def compiled_chunks(agent: Any, campaign: Campaign, streams: Streams) -> Iterator[tuple[Any, Any]]:
    """Play an episode that the agent has begun, and yield each chunk's auctions with the rounds played in them."""
    stream = AuctionStream(campaign, streams)
    delay = campaign.problem.value_delay
    pending = None if delay is None else PendingChunks(delay, streams)
    rounds_played = 0
    while rounds_played < campaign.problem.horizon:
        auctions = stream.next_chunk(_BLOCKS_PER_CHUNK)
        rounds_played += len(auctions.kinds)
        if pending is None:
            played = agent.play_chunk(campaign, auctions)
        else:
            played = agent.play_chunk(campaign, auctions, pending.timetable(auctions.values))
            pending.finish(played.won)
        yield auctions, played


def _auction_episodes(agent: Any, runs: Runs, seed: int) -> Iterator[Episode]:
    for campaign, streams in runs.campaigns(agent, seed):
        tally = AuctionTally(campaign, runs.watch)
        for _, played in compiled_chunks(agent, campaign, streams):
            tally.add(*played)
        yield tally.result()


def _linear_episodes(agent: Any, runs: Runs, seed: int) -> Iterator[Episode]:
    env = runs.env
    rng = agent_rng(seed)
    for episode in runs.episodes:
        streams = env.episode_streams(runs.seed_for(episode, seed))
        env.begin(streams, {})
        runs.start(episode, agent, env.problem, env.oracle, rng)
        tally = LinearTally(env.instance, runs.watch)
        while tally.rounds < env.problem.horizon:
            rounds = min(BLOCK_ROUNDS, env.problem.horizon - tally.rounds)
            played = agent.play_chunk(env.instance.weights, env.instance.draw_noise(streams, rounds))
            tally.add(played.actions, played.responses)
        yield tally.result()


def play_in_chunks(agent: Any, runs: Runs) -> list[list[Episode]]:
    """The `Player` for an agent with `play_chunk`."""
    episodes_of = _auction_episodes if isinstance(runs.env, AuctionEnv) else _linear_episodes
    return [list(episodes_of(agent, runs, seed)) for seed in runs.seeds]
