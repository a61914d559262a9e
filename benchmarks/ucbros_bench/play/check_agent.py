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
    """The result of one check.

    Attributes:
        check: what a sound agent does, such as "forgets everything at reset".
        fix: what went wrong and how to mend it, or None if the check passed.
    """

    check: str
    fix: str | None


class _BadActionError(Exception):
    """The env refused the agent's action."""


class _WatchedEnv:
    """Wraps an env to record the actions played. A refused action raises `_BadActionError`, which no agent does."""

    def __init__(self, env: ScoredEnv) -> None:
        self._env = env
        self.actions: list[Any] = []

    def step(self, action: Any) -> tuple[Any, ...]:
        """Step the env, and record the action as plain numbers, which can be compared with `==`."""
        try:
            stepped = self._env.step(action)
        except UsageError as error:
            raise _BadActionError(f"In round {len(self.actions) + 1}: {error}") from None
        self.actions.append(np.asarray(action).tolist())
        return stepped

    def __getattr__(self, name: str) -> Any:
        """All else, such as `last_feedback`, is the wrapped env's."""
        return getattr(self._env, name)


def _play_for_actions(env: ScoredEnv, agent: Any, seed: int) -> list[Any]:
    """Play one episode round by round, and return the agent's actions."""
    observation, _ = env.reset(seed=seed)
    start_episode(agent, env.problem, env.oracle, agent_rng(seed), carries_on=False)
    watched = _WatchedEnv(env)
    for _ in play_rounds(watched, agent, observation, env.problem.horizon):
        pass
    return watched.actions


def _first_differing_round(expected: list[Any], actual: list[Any]) -> int | None:
    """The first round, counting from 1, in which two lists of actions differ. None if they never do."""
    for round_number, (expected_action, actual_action) in enumerate(zip(expected, actual, strict=True), start=1):
        if expected_action != actual_action:
            return round_number
    return None


def _fix_for_repeating(entrant: Entrant, env: ScoredEnv, first_actions: list[Any]) -> str | None:
    """What to mend if a second new agent plays seed 0 differently from the first. None if it plays the same."""
    actions = _play_for_actions(env, entrant.build(), seed=0)
    round_number = _first_differing_round(first_actions, actions)
    if round_number is None:
        return None
    return (
        f"Two new agents differ from round {round_number}. Draw all randomness from the rng given to reset(), "
        "and keep no state in the class or the module."
    )


def _fix_for_forgetting(agent: Any, env: ScoredEnv, first_actions: list[Any]) -> str | None:
    """What to mend if the agent plays seed 0 differently once it has met another seed. None if it plays the same."""
    _play_for_actions(env, agent, seed=1)
    actions = _play_for_actions(env, agent, seed=0)
    round_number = _first_differing_round(first_actions, actions)
    if round_number is None:
        return None
    return f"A used agent differs from a new one from round {round_number}. Set all learnt state in reset()."


def _describe_error(error: BaseException) -> str:
    """What the agent raised, and where."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    # An error such as a wrong number of arguments arises in our own call. Naming that place would not help the user.
    our_files = (__file__, play_rounds.__code__.co_filename)
    place = "" if frame.filename in our_files else f" in {frame.name}(), at line {frame.lineno} of {frame.filename}"
    return f"It raised {type(error).__name__}{place}: {error}"


def check_agent(entrant: Entrant, env: ScoredEnv) -> Iterator[Finding]:
    """Check that an agent plays valid actions, repeats itself on one seed, and forgets everything at `reset`.

    Args:
        entrant: the agent. Whatever it raises fails the check under way.
        env: an unwrapped env, on which up to four whole episodes are played.

    Yields:
        Each check's finding. They stop at the first failure, since the later checks would fail for the same reason.
    """
    # This always names the check under way, so that an error is put down to the right one.
    check = "plays a whole episode with valid actions"
    try:
        agent = entrant.build()
        first_actions = _play_for_actions(env, agent, seed=0)
        yield Finding(check, fix=None)

        check = "repeats itself on the same seed"
        fix = _fix_for_repeating(entrant, env, first_actions)
        yield Finding(check, fix)
        if fix is not None:
            return

        check = "forgets everything at reset"
        yield Finding(check, fix=_fix_for_forgetting(agent, env, first_actions))
    except _BadActionError as error:
        yield Finding(check, fix=str(error))
    except (Exception, SystemExit) as error:
        yield Finding(check, fix=_describe_error(error))
