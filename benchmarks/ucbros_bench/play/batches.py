"""Playing many seeds at once with a predictor, so that its model is called once a round for all of them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.play import play_run
from ucbros_bench.play.tally import AuctionTally, Episode
from ucbros_gym.envs.auction.env import AuctionEnv

_FLUSH_ROUNDS = 1024


def play_runs(env: ScoredEnv, predictor: Predictor, seeds: Sequence[int], episodes: int) -> list[list[Episode]]:
    """What `play_run` gives for each seed, with one call to `predict` a round for all of them."""
    if not isinstance(env, AuctionEnv):
        return [play_run(env, predictor, seed, episodes) for seed in seeds]
    # Shallow copies share the market and its tables; a reset replaces all that an episode changes.
    envs = [copy.copy(env) for _ in seeds]
    played = [
        _play_episode(envs, predictor, [None if episode else seed for seed in seeds], episode)
        for episode in range(episodes)
    ]
    return [list(run) for run in zip(*played, strict=True)]


def _play_episode(
    envs: Sequence[AuctionEnv], predictor: Predictor, seeds: Sequence[int | None], episode: int
) -> list[Episode]:
    seen = [env.reset(seed=seed, options={"episode": episode})[0] for env, seed in zip(envs, seeds, strict=True)]
    tallies = [AuctionTally(env.campaign) for env in envs]
    predictor.start(envs[0].problem, len(envs))
    while tallies[0].rounds < envs[0].problem.horizon:
        kinds = [env.upcoming_kinds() for env in envs]
        count = min(_FLUSH_ROUNDS, *map(len, kinds))
        histories: list[list[Any]] = [[] for _ in envs]
        for _ in range(count):
            for index, action in enumerate(predictor.actions(np.array(seen), batch=True).tolist()):
                seen[index] = envs[index].step(action)[0]
                histories[index].extend(envs[index].last_feedback or ())
        for tally, own_kinds, history in zip(tallies, kinds, histories, strict=True):
            tally.add_feedback(own_kinds[:count], history)
    return [tally.result() for tally in tallies]
