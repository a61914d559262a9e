"""Checks that an agent can be scored: valid actions, repeatability, and a `reset` that forgets."""

import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ucbros_agents import agent_rng
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.play import start_episode
from ucbros_bench.play.rounds import play_rounds
from ucbros_gym.core.checks import UsageError


class Finding(NamedTuple):
    """`fix` is None for a check that passed."""

    check: str
    fix: str | None


class _BadActionError(Exception):
    pass


class _WatchedEnv:
    """An env that tells its refusal of an action from any error that the agent itself raises."""

    def __init__(self, env: ScoredEnv) -> None:
        self._env = env
        self.actions: list[Any] = []

    def step(self, action: Any) -> tuple[Any, ...]:
        try:
            stepped = self._env.step(action)
        except UsageError as error:
            raise _BadActionError(f"In round {len(self.actions) + 1}: {error}") from None
        self.actions.append(np.asarray(action).tolist())
        return stepped

    @property
    def last_feedback(self) -> Any:
        return self._env.last_feedback


def _actions(env: ScoredEnv, agent: Any, seed: int) -> list[Any]:
    observation, _ = env.reset(seed=seed)
    start_episode(agent, env.problem, env.oracle, agent_rng(seed), episode=0)
    watched = _WatchedEnv(env)
    for _ in play_rounds(watched, agent, observation, env.problem.horizon):
        pass
    return watched.actions


def _first_difference(first: list[Any], second: list[Any]) -> int | None:
    return next((number for number, pair in enumerate(zip(first, second, strict=True), 1) if pair[0] != pair[1]), None)


def check_agent(entrant: Entrant, env: ScoredEnv) -> Iterator[Finding]:
    """Stops at the first failure, on which the later checks would only repeat it."""
    check = "plays a whole episode with valid actions"
    try:
        agent = entrant.build()
        first = _actions(env, agent, 0)
        yield Finding(check, None)
        check = "repeats itself on the same seed"
        if number := _first_difference(first, _actions(env, entrant.build(), 0)):
            yield Finding(
                check,
                f"Two new agents differ from round {number}. Draw all randomness from the rng given to reset(), "
                "and keep no state in the class or the module.",
            )
            return
        yield Finding(check, None)
        check = "forgets everything at reset"
        _actions(env, agent, 1)
        number = _first_difference(first, _actions(env, agent, 0))
        fix = f"A used agent differs from a new one from round {number}. Set all learnt state in reset()."
        yield Finding(check, fix if number else None)
    except _BadActionError as error:
        yield Finding(check, str(error))
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        in_our_loop = frame.filename in (__file__, play_rounds.__code__.co_filename)
        place = "" if in_our_loop else f" in {frame.name}(), at line {frame.lineno} of {frame.filename}"
        yield Finding(check, f"It raised {type(error).__name__}{place}: {error}")
