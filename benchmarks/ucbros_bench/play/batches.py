"""Playing many seeds at once with a predictor, so that its model is called once a round for all of them."""

import copy
import itertools
from collections.abc import Sequence

import numpy as np

from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.play import play_run, step_through
from ucbros_bench.play.tally import AuctionTally, Episode
from ucbros_gym.auction.problem import Feedback
from ucbros_gym.core.arrays import Ints, Observation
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


class _SideBySide:
    """Several envs that step as one."""

    def __init__(self, envs: Sequence[AuctionEnv]) -> None:
        self._envs = envs

    def step(self, actions: Ints) -> tuple[Observation]:
        observations = [env.step(action)[0] for env, action in zip(self._envs, actions.tolist(), strict=True)]
        return (np.array(observations),)

    @property
    def last_feedback(self) -> list[Feedback | None]:
        return [env.last_feedback for env in self._envs]


def _play_episode(
    envs: Sequence[AuctionEnv], predictor: Predictor, seeds: Sequence[int | None], episode: int
) -> list[Episode]:
    options = {"episode": episode}
    observations = np.array([env.reset(seed=seed, options=options)[0] for env, seed in zip(envs, seeds, strict=True)])
    tallies = [AuctionTally(env.campaign) for env in envs]
    problem = envs[0].problem
    predictor.reset_batch(problem, len(envs))
    while tallies[0].rounds < problem.horizon:
        kinds = [env.upcoming_kinds() for env in envs]
        count = min(_FLUSH_ROUNDS, *map(len, kinds))
        # This history goes round by round, and within a round it has each env's feedback in turn.
        observations, history = step_through(_SideBySide(envs), predictor, observations, count)
        for index, tally in enumerate(tallies):
            own_fields = list(itertools.chain.from_iterable(history[index :: len(envs)]))
            tally.add_feedback(kinds[index][:count], own_fields)
    return [tally.result() for tally in tallies]
