"""Playing many seeds at once with a predictor, so that its model is called once a step for all of them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.play import play_run
from ucbros_bench.play.scorer import Scorer, wrapped
from ucbros_bench.play.tally import Episode
from ucbros_gym.envs.auction.env import AuctionEnv


def play_runs(env: ScoredEnv, predictor: Predictor, seeds: Sequence[int], episodes: int) -> list[list[Episode]]:
    """Play a run on each seed, with one call to the model a step for all of them.

    Args:
        env: an unwrapped env. Only an auction env is played in a batch; any other is played seed by seed.
        predictor: the policy, whose model must accept a batch of observations.
        seeds: a seed for each run.
        episodes: how many episodes each run has.

    Returns:
        What `play_run` gives for each seed, in the order of `seeds`.
    """
    if not isinstance(env, AuctionEnv):
        return [play_run(env, predictor, seed, episodes) for seed in seeds]
    # Shallow copies are enough, since a reset replaces all that an episode changes. They share the market's tables.
    scorers = [Scorer(copy.copy(env)) for _ in seeds]
    envs = [wrapped(scorer, predictor.wrappers) for scorer in scorers]
    runs: list[list[Episode]] = [[] for _ in seeds]
    for episode in range(episodes):
        # Only the first reset is seeded. Later episodes follow on from it, as they do in `play_run`.
        reset_seeds: Sequence[int | None] = seeds if episode == 0 else [None] * len(seeds)
        _play_episode(envs, predictor, reset_seeds, episode)
        for run, scorer in zip(runs, scorers, strict=True):
            run.append(scorer.finish())
    return runs


def _play_episode(envs: Sequence[Any], predictor: Predictor, seeds: Sequence[int | None], episode: int) -> None:
    """Play one episode in every env, in step with each other."""
    results = [env.reset(seed=seed, options={"episode": episode}) for env, seed in zip(envs, seeds, strict=True)]
    observations, _ = zip(*results, strict=True)
    predictor.reset_batch(envs[0].unwrapped.problem, copies=len(envs))
    steps = [env.step for env in envs]
    has_ended = False
    while not has_ended:
        actions = predictor.act(np.array(observations)).tolist()
        results = [step(action) for step, action in zip(steps, actions, strict=True)]
        observations, _, terminated, truncated, _ = zip(*results, strict=True)
        has_ended = any(terminated) or any(truncated)
