"""Units of work, and what comes back from them."""

import dataclasses
import re
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting, Stage
from ucbros_bench.plan.user_code.snapshot import UserCode
from ucbros_bench.plan.wrapping import ADVICE
from ucbros_bench.play.play import play_runs
from ucbros_bench.play.tally import Episode
from ucbros_bench.storage.outcome import RunOutcome

# A run's `error` goes in a cell of a table. Its traceback keeps the whole message.
_MAX_ERROR_LENGTH = 1000
# How numpy, torch and our envs word an observation or an action that has the wrong form.
_MISFIT = re.compile(r"shapes|size mismatch|must match the size|core dimension|Dimension out|The action \D*\d+\.\d")


class Task(NamedTuple):
    """The work that is handed to a process at one time.

    Attributes:
        setting: the env to play, with its arguments.
        entrant: the agent to play it.
        seeds: one seed, or several for an agent that predicts for many seeds at once. Each is a run.
    """

    setting: Setting
    entrant: Entrant
    seeds: Sequence[int]


def failed(seeds: Sequence[int], error: str, details: str | None = None) -> list[RunOutcome]:
    """The same failed outcome for every run of a task.

    Args:
        seeds: the task's seeds.
        error: what went wrong, in one line.
        details: the text for the traceback file. If there is none, `error` is used.
    """
    outcome = RunOutcome(episodes=[], error=error, traceback=details or f"{error}\n")
    return [outcome] * len(seeds)


def failed_by(seeds: Sequence[int], error: BaseException, advice: str = "") -> list[RunOutcome]:
    """The same failed outcome for every run of a task, from an exception.

    Args:
        seeds: the task's seeds.
        error: the exception, whose message and traceback are kept as text.
        advice: a sentence to add to both.
    """
    message = f"{type(error).__name__}: {error} {advice}"
    on_one_line = " ".join(message.split())
    details = "".join(traceback.format_exception(error)) + (advice and f"{advice}\n")
    return failed(seeds, on_one_line[:_MAX_ERROR_LENGTH], details)


def _play(
    stage: Stage, entrant: Entrant, seeds: Sequence[int], when_built: Callable[[Any], None]
) -> list[list[Episode]]:
    agent = entrant.build()
    when_built(agent)
    return play_runs(stage.env, agent, seeds, stage.episodes, entrant.wrappers)


def execute(
    stage: Stage, entrant: Entrant, seeds: Sequence[int], when_built: Callable[[Any], None] = lambda agent: None
) -> list[RunOutcome]:
    """Play a task's runs in this process. Whatever the agent raises fails one run alone.

    Any code of the user's must be `running`.

    Args:
        stage: the setting's env, and how to play it.
        entrant: the agent, which is built here.
        seeds: a seed for each run.
        when_built: is given the agent between its building and its play.

    Returns:
        An outcome for each seed, in their order.
    """
    try:
        return [RunOutcome(episodes=run) for run in _play(stage, entrant, seeds, when_built)]
    except (Exception, SystemExit) as error:
        if len(seeds) == 1:
            may_lack_wrappers = entrant.built_in_name is None and _MISFIT.search(str(error))
            return failed_by(seeds, error, ADVICE if may_lack_wrappers else "")

    # One bad run stops a whole batch, so play each seed alone to find which failed.
    outcomes = []
    for seed in seeds:
        outcomes += execute(stage, entrant, [seed], when_built)
    return outcomes


def with_inputs(
    outcomes: Sequence[RunOutcome], setting_codes: Sequence[UserCode], agent_codes: Sequence[UserCode]
) -> list[RunOutcome]:
    """The outcomes, with a record of what users' code has read so far in this process.

    Args:
        outcomes: those of a task that has just been played here.
        setting_codes: the code of its setting.
        agent_codes: the code of its entrant.
    """
    codes_by_role = {"setting": setting_codes, "agent": agent_codes}
    inputs = {role: [code.inputs() for code in codes] for role, codes in codes_by_role.items() if codes}
    return [dataclasses.replace(outcome, inputs=inputs) for outcome in outcomes]
