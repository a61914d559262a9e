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

# Every env's feedback is held in memory until it is tallied, so no more rounds than this are played at a time.
_MAX_CHUNK_ROUNDS = 1024
# The observation's place among the five results of `env.step`.
_OBSERVATION = 0


def play_runs(env: ScoredEnv, predictor: Predictor, seeds: Sequence[int], episodes: int) -> list[list[Episode]]:
    """Play a run on each seed, with one call to the model a round for all of them.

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
    envs = [copy.copy(env) for _ in seeds]
    runs: list[list[Episode]] = [[] for _ in seeds]
    for episode in range(episodes):
        # Only the first reset is seeded. Later episodes follow on from it, as they do in `play_run`.
        reset_seeds: Sequence[int | None] = seeds if episode == 0 else [None] * len(seeds)
        results = _play_episode(envs, predictor, reset_seeds, episode)
        for run, result in zip(runs, results, strict=True):
            run.append(result)
    return runs


class _SideBySide:
    """Several envs that step as one, with as much of an env's interface as `play_rounds` needs."""

    def __init__(self, envs: Sequence[AuctionEnv]) -> None:
        self._envs = envs

    def step(self, actions: Ints) -> tuple[Observation]:
        """Step each env with its own action. Of a step's usual five results, this gives only the observations."""
        envs_and_actions = zip(self._envs, actions.tolist(), strict=True)
        observations = [env.step(action)[_OBSERVATION] for env, action in envs_and_actions]
        return (np.array(observations),)

    @property
    def last_feedback(self) -> list[Feedback | None]:
        """Each env's feedback from the last round."""
        return [env.last_feedback for env in self._envs]


def _reset_all(envs: Sequence[AuctionEnv], seeds: Sequence[int | None], episode: int) -> Observation:
    """Begin an episode in every env, and return their first observations as the rows of one array."""
    observations = []
    for env, seed in zip(envs, seeds, strict=True):
        observation, _ = env.reset(seed=seed, options={"episode": episode})
        observations.append(observation)
    return np.array(observations)


def _play_episode(
    envs: Sequence[AuctionEnv], predictor: Predictor, seeds: Sequence[int | None], episode: int
) -> list[Episode]:
    """Play one episode in every env, in step with each other, and return each env's result."""
    observations = _reset_all(envs, seeds, episode)
    tallies = [AuctionTally(env.campaign) for env in envs]
    problem = envs[0].problem
    predictor.reset_batch(problem, copies=len(envs))
    side_by_side = _SideBySide(envs)
    rounds_played = 0
    while rounds_played < problem.horizon:
        # The tallies need each auction's kind, and an env knows those only to the end of the chunk that it has drawn.
        kinds_by_env = [env.upcoming_kinds() for env in envs]
        values_by_env = [env.upcoming_values() for env in envs]
        rounds_known = min(len(kinds) for kinds in kinds_by_env)
        rounds = min(rounds_known, _MAX_CHUNK_ROUNDS)
        observations, history = step_through(side_by_side, predictor, observations, rounds)
        rounds_played += rounds

        # The history goes round by round, and within a round it has each env's `Feedback` in turn.
        for index, tally in enumerate(tallies):
            own_feedback = history[index :: len(envs)]
            own_fields = list(itertools.chain.from_iterable(own_feedback))
            values = values_by_env[index]
            tally.add_feedback(kinds_by_env[index][:rounds], None if values is None else values[:rounds], own_fields)
    return [tally.result() for tally in tallies]
