"""Checks that an agent can be scored: valid actions, repeatability, and a `reset` that forgets. It also times one."""

import contextlib
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ucbros_bench.plan.entrants import Entrant, RefusalError
from ucbros_bench.plan.match import own_campaign
from ucbros_bench.plan.settings import ScoredEnv, Setting
from ucbros_bench.play.play import play_agent
from ucbros_bench.play.protocol import Runs
from ucbros_bench.play.scorer import BadActionError

# A run is timed in stretches of so many rounds, until this many seconds have passed.
_TIMED_STRETCH = 250
_TIMED_SECONDS = 0.15


class Finding(NamedTuple):
    """What a sound agent does, and how to mend this one. `fix` is None if the check passed."""

    check: str
    fix: str | None


def _actions(env: ScoredEnv, agent: Any, seed: int) -> list[Any]:
    """Play one episode as the runner would, and return the actions as plain numbers."""
    actions: list[Any] = []
    play_agent(agent, Runs(env, [seed], watch=lambda played: actions.extend(played.tolist())))
    return actions


def _first_differing_round(expected: list[Any], actual: list[Any]) -> int | None:
    """The first round, counting from 1, in which two lists of actions differ. None if they never do."""
    for round_number, (expected_action, actual_action) in enumerate(zip(expected, actual, strict=True), start=1):
        if expected_action != actual_action:
            return round_number
    return None


def _fix_for_repeating(entrant: Entrant, env: ScoredEnv, first_actions: list[Any]) -> str | None:
    """What to mend if a second new agent plays seed 0 differently from the first."""
    round_number = _first_differing_round(first_actions, _actions(env, entrant.build(), seed=0))
    if round_number is None:
        return None
    return (
        f"Two new agents differ from round {round_number}. Draw all randomness from the rng given to reset(), "
        "and keep no state in the class or the module."
    )


def _fix_for_forgetting(agent: Any, env: ScoredEnv, first_actions: list[Any]) -> str | None:
    """What to mend if the agent plays seed 0 differently once it has met another seed."""
    _actions(env, agent, seed=1)
    round_number = _first_differing_round(first_actions, _actions(env, agent, seed=0))
    if round_number is None:
        return None
    return f"A used agent differs from a new one from round {round_number}. Set all learnt state in reset()."


def describe_error(error: BaseException) -> str:
    """What the agent raised, and where."""
    if isinstance(error, BadActionError):
        return str(error)
    if isinstance(error, RefusalError):
        error = error.__cause__ or error
    frame = traceback.extract_tb(error.__traceback__)[-1]
    # An error such as a wrong number of arguments arises in our own call. Naming that place would not help the user.
    is_in_our_call = Path(frame.filename).parent == Path(__file__).parent
    place = "" if is_in_our_call else f" in {frame.name}(), at line {frame.lineno} of {frame.filename}"
    return f"It raised {type(error).__name__}{place}: {error}"


def check_agent(entrant: Entrant, env: ScoredEnv, may_refuse: bool = False) -> Iterator[Finding]:
    """Yield each check's finding, up to the first failure: the later checks would fail for the same reason.

    If the agent `may_refuse`, a `RefusalError` is raised, and is no finding.
    """
    # This always names the check under way, so that an error is put down to the right one.
    check = "plays a whole episode with valid actions"
    try:
        agent = entrant.build()
        first_actions = _actions(env, agent, seed=0)
        yield Finding(check, fix=None)

        check = "repeats itself on the same seed"
        fix = _fix_for_repeating(entrant, env, first_actions)
        yield Finding(check, fix)
        if fix is not None:
            return

        check = "forgets everything at reset"
        yield Finding(check, fix=_fix_for_forgetting(agent, env, first_actions))
    except (Exception, SystemExit) as error:
        if may_refuse and isinstance(error, RefusalError):
            raise
        yield Finding(check, fix=describe_error(error))


class _SeenEnough(BaseException):
    """Ends a timed run early."""


def _timed_start(
    entrant: Entrant, env: ScoredEnv, seed: int, seconds: float, clock: Callable[[], float]
) -> list[tuple[int, float]]:
    """Play an episode for two stretches at least. Returns the rounds played and the time taken after each."""
    marks: list[tuple[int, float]] = []
    start = clock()

    def watch(actions: Any) -> None:
        rounds_before = marks[-1][0] if marks else 0
        marks.append((rounds_before + len(actions), clock() - start))
        if len(marks) > 1 and marks[-1][1] >= seconds:
            raise _SeenEnough

    with contextlib.suppress(_SeenEnough):
        play_agent(entrant.build(), Runs(env, [seed], watch=watch, stretch=_TIMED_STRETCH))
    return marks


def seconds_for_run(
    entrant: Entrant, setting: Setting, seed: int, clock: Callable[[], float] = time.perf_counter
) -> float:
    """About how long one run takes, judged from its start. Raises whatever the agent does."""
    # The first play is not timed, since it may compile or import.
    _timed_start(entrant, setting.env, seed, 0, clock)
    marks = _timed_start(entrant, setting.env, seed, _TIMED_SECONDS, clock)
    (first_rounds, first_seconds), (rounds, seconds) = marks[0], marks[-1]
    horizon = (own_campaign(setting.env, seed) or setting.env).problem.horizon
    if rounds < horizon:
        # The first stretch includes the reset, which an episode pays only once.
        seconds += (horizon - rounds) * (seconds - first_seconds) / (rounds - first_rounds)
    return seconds * setting.episodes
