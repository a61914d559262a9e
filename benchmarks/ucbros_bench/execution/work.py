"""Units of work, and what comes back from them."""

import traceback
from collections.abc import Sequence
from typing import NamedTuple

from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import ScoredEnv, Setting
from ucbros_bench.play.batches import play_runs
from ucbros_bench.play.play import play_run
from ucbros_bench.storage.outcome import RunOutcome

# A run's `error` goes in a cell of a table. Its traceback keeps the whole message.
_MAX_ERROR_LENGTH = 1000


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


def failed_by(seeds: Sequence[int], error: BaseException) -> list[RunOutcome]:
    """The same failed outcome for every run of a task, from an exception.

    Args:
        seeds: the task's seeds.
        error: the exception, whose message and traceback are kept as text.
    """
    message = f"{type(error).__name__}: {error}"
    on_one_line = " ".join(message.split())
    details = "".join(traceback.format_exception(error))
    return failed(seeds, on_one_line[:_MAX_ERROR_LENGTH], details)


def execute(env: ScoredEnv, episodes: int, entrant: Entrant, seeds: Sequence[int]) -> list[RunOutcome]:
    """Play a task's runs in this process. Whatever the agent raises fails one run alone.

    Args:
        env: the setting's env.
        episodes: how many episodes each run has.
        entrant: the agent, which is built here.
        seeds: a seed for each run.

    Returns:
        An outcome for each seed, in their order.
    """
    try:
        if entrant.predicts_in_batches:
            runs = play_runs(env, entrant.build(), seeds, episodes)
        else:
            runs = [play_run(env, entrant.build(), seed, episodes) for seed in seeds]
        return [RunOutcome(episodes=run) for run in runs]
    except (Exception, SystemExit) as error:
        if len(seeds) == 1:
            return failed_by(seeds, error)

    # One bad run stops a whole batch, so play each seed alone to find which failed.
    outcomes = []
    for seed in seeds:
        outcomes += execute(env, episodes, entrant, [seed])
    return outcomes
