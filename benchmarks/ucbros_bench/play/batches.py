"""Playing behind wrappers, and many seeds at once with a model that is called once a step for all of them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ucbros_agents import agent_rng
from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.plan.wrapping import Wrap, wrapped
from ucbros_bench.play.play import carries_on, start_episode
from ucbros_bench.play.rounds import play_rounds
from ucbros_bench.play.scorer import Scorer
from ucbros_bench.play.tally import Episode
from ucbros_gym.core.checks import UsageError


def scored_copy(env: ScoredEnv, wrappers: Sequence[Wrap]) -> tuple[Scorer, Any]:
    """A copy of an env behind a `Scorer`, and that behind some wrappers.

    Args:
        env: an unwrapped env.
        wrappers: the innermost first.
    """
    # A shallow copy is enough, since a reset replaces all that an episode changes. It shares the market's tables.
    scorer = Scorer(copy.copy(env))
    return scorer, wrapped(scorer, wrappers)


def _reset(env: Any, seed: int, episode: int) -> Any:
    """Begin an episode. Only the first is seeded, and later ones follow on from it, as they do in `play_run`."""
    observation, _ = env.reset(seed=seed if episode == 0 else None, options={"episode": episode})
    return observation


def _stacked(observations: Sequence[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {name: _stacked([each[name] for each in observations]) for name in observations[0]}
    return np.array(observations)


def play_runs(
    env: ScoredEnv, predictor: Predictor, seeds: Sequence[int], episodes: int, wrappers: Sequence[Wrap] = ()
) -> list[list[Episode]]:
    """Play a run on each seed, with one call to the model a step for all of them.

    Args:
        env: an unwrapped env.
        predictor: the policy, whose model must accept a batch of observations.
        seeds: a seed for each run.
        episodes: how many episodes each run has.
        wrappers: any that the user gave for it.

    Returns:
        What `play_run` gives for each seed, in the order of `seeds`.
    """
    wrappers = wrappers or predictor.wrappers
    scorers, envs = zip(*[scored_copy(env, wrappers) for _ in seeds], strict=True)
    steps = [each.step for each in envs]
    runs: list[list[Episode]] = [[] for _ in seeds]
    for episode in range(episodes):
        observations: Any = [_reset(each, seed, episode) for each, seed in zip(envs, seeds, strict=True)]
        predictor.reset_batch(scorers[0].env.problem, len(envs), wrapped_env=envs[0] if wrappers else None)
        has_ended = False
        while not has_ended:
            actions = predictor.act_in_batch(_stacked(observations))
            if actions.shape[:1] != (len(envs),):
                raise UsageError(
                    f"The policy gave shape {actions.shape} for {len(envs)} envs; give an action for each."
                )
            own_actions = actions.tolist() if actions.ndim == 1 else list(actions)
            results = [step(action) for step, action in zip(steps, own_actions, strict=True)]
            observations, _, terminated, truncated, _ = zip(*results, strict=True)
            has_ended = any(terminated) or any(truncated)
        for run, scorer in zip(runs, scorers, strict=True):
            run.append(scorer.finish())
    return runs


class _AsIfBare:
    """A wrapped env, with the attributes of the bare one that `play_rounds` reads."""

    def __init__(self, env: Any) -> None:
        self.step = env.step
        self._bare_env = env.unwrapped

    def __getattr__(self, name: str) -> Any:
        return getattr(self._bare_env, name)


def play_wrapped_run(env: ScoredEnv, agent: Any, seed: int, episodes: int, wrappers: Sequence[Wrap]) -> list[Episode]:
    """`play_run`, for an agent that sees its env through wrappers. Its `learn` gets the bare env's `last_feedback`.

    Args:
        env: an unwrapped env.
        agent: a policy.
        seed: the seed of both the env and the agent.
        episodes: how many episodes to play.
        wrappers: the innermost first.
    """
    scorer, wrapped_env = scored_copy(env, wrappers)
    bare_env = scorer.env
    rng = agent_rng(seed)
    results = []
    for episode in range(episodes):
        observation = _reset(wrapped_env, seed, episode)
        if isinstance(agent, Predictor):
            agent.reset_batch(bare_env.problem, copies=1, wrapped_env=wrapped_env)
        else:
            start_episode(agent, bare_env.problem, bare_env.oracle, rng, carries_on(bare_env, episode))
        for _, stepped, _ in play_rounds(_AsIfBare(wrapped_env), agent, observation, bare_env.problem.horizon):
            _, _, terminated, truncated, _ = stepped
            if terminated or truncated:
                break
        results.append(scorer.finish())
    return results
