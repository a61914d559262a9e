"""The player for a model that takes a batch: all seeds are played side by side, with one call to it a step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ucbros_bench.plan.adapters import seen_by
from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.play.protocol import Runs
from ucbros_bench.play.scorer import Scorer
from ucbros_bench.play.tally import Episode
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.old_imports import keep_old_names

# Every env of a batch holds feedback that is not yet tallied, so each holds less than a lone env would.
_HELD_ROUNDS = 1024


def _stacked(observations: Sequence[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {name: _stacked([each[name] for each in observations]) for name in observations[0]}
    return np.array(observations)


def _play_to_the_end(predictor: Predictor, envs: Sequence[Any], observations: list[Any]) -> None:
    """Episodes may differ in length. One that has ended keeps its row of the batch, and its action is ignored."""
    playing = list(range(len(envs)))
    while playing:
        actions = np.asarray(predictor.act(_stacked(observations)))
        if actions.shape[:1] != (len(envs),):
            raise UsageError(f"The policy gave shape {actions.shape} for {len(envs)} envs; give an action for each.")
        own_actions = actions.tolist() if actions.ndim == 1 else list(actions)
        playing_on = []
        for index in playing:
            observations[index], _, terminated, truncated, _ = envs[index].step(own_actions[index])
            if not (terminated or truncated):
                playing_on.append(index)
        playing = playing_on


def play_side_by_side(predictor: Predictor, runs: Runs) -> list[list[Episode]]:
    """The `Player` for a `Predictor` that takes batches."""
    scorers = [Scorer(runs.env, runs.watch, _HELD_ROUNDS) for _ in runs.seeds]
    envs = [seen_by(predictor, scorer, runs.wrappers) for scorer in scorers]
    played: list[list[Episode]] = [[] for _ in runs.seeds]
    for episode in runs.episodes:
        observations = []
        for env, seed in zip(envs, runs.seeds, strict=True):
            observation, _ = env.reset(seed=runs.seed_for(episode, seed), options={"episode": episode})
            observations.append(observation)
        predictor.forget(copies=len(envs))
        _play_to_the_end(predictor, envs, observations)
        for run, scorer in zip(played, scorers, strict=True):
            run.append(scorer.finish())
    return played


keep_old_names(__name__)
