"""Units of work, and what comes back from them."""

import contextlib
import dataclasses
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ucbros_bench.plan.entrants import Entrant, RefusalError
from ucbros_bench.plan.settings import Setting, Stage
from ucbros_bench.plan.user_code.inputs import Inputs, inputs_of
from ucbros_bench.plan.user_code.snapshot import UserCode
from ucbros_bench.plan.wrapping import ADVICE
from ucbros_bench.play.play import play_agent
from ucbros_bench.play.protocol import Runs
from ucbros_bench.play.tally import Episode, Watch
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_bench.storage.reference import CANNOT_PLAY
from ucbros_gym.core.checks import UsageError

# A run's `error` goes in a cell of a table. Its traceback keeps the whole message.
_MAX_ERROR_LENGTH = 1000
# How numpy, torch and our envs word an observation or an action that has the wrong form.
_MISFIT = re.compile(r"shapes|size mismatch|must match the size|core dimension|Dimension out|The action \D*\d+\.")


class Task(NamedTuple):
    """The work that is handed to a process at one time. Only an agent that takes batches gets several seeds."""

    setting: Setting
    entrant: Entrant
    seeds: Sequence[int]

    @property
    def code_key(self) -> tuple[str, ...]:
        """The identities of those of the two that have code of the user's."""
        return tuple(item.identity for item in (self.setting, self.entrant) if item.codes)


def failed(seeds: Sequence[int], error: str, details: str | None = None) -> list[RunOutcome]:
    """The same failed outcome for every run of a task. `details` go in the traceback's file."""
    outcome = RunOutcome(error=error, traceback=details or f"{error}\n")
    return [outcome] * len(seeds)


def _for_a_cell(message: str) -> str:
    return " ".join(message.split())[:_MAX_ERROR_LENGTH]


def failed_by(seeds: Sequence[int], error: BaseException, advice: str = "") -> list[RunOutcome]:
    """The same failed outcome for every run of a task, from an exception."""
    details = "".join(traceback.format_exception(error)) + (advice and f"{advice}\n")
    return failed(seeds, _for_a_cell(f"{type(error).__name__}: {error} {advice}"), details)


def _play(
    stage: Stage, entrant: Entrant, seeds: Sequence[int], when_built: Callable[[Any], None], watch: Watch | None = None
) -> list[list[Episode]]:
    agent = entrant.build()
    when_built(agent)
    return play_agent(agent, Runs(stage.env, seeds, range(stage.episodes), entrant.wrappers, watch))


def _stopped_by(error: BaseException, stage: Stage, entrant: Entrant) -> RunOutcome:
    """The outcome of a run that raised. Outside a suite, a refusal is a failure like any other."""
    if isinstance(error, RefusalError):
        if stage.is_in_suite:
            return RunOutcome(error=_for_a_cell(f"{CANNOT_PLAY}: {error}"))
        error = error.__cause__ or error
    may_lack_wrappers = _MISFIT.search(str(error)) and entrant.takes_wrappers
    (outcome,) = failed_by([0], error, ADVICE if may_lack_wrappers else "")
    return outcome


def execute(
    stage: Stage, entrant: Entrant, seeds: Sequence[int], when_built: Callable[[Any], None] = lambda agent: None
) -> list[RunOutcome]:
    """Play a task's runs in this process, and return each seed's outcome. What the agent raises fails one run alone.

    `when_built` is given the agent between its building and its play.
    """
    try:
        return [RunOutcome(episodes=run) for run in _play(stage, entrant, seeds, when_built)]
    except (Exception, SystemExit) as error:
        if len(seeds) == 1:
            return [_stopped_by(error, stage, entrant)]

    # One bad run stops a whole batch, so play each seed alone to find which failed.
    outcomes = []
    for seed in seeds:
        outcomes += execute(stage, entrant, [seed], when_built)
    return outcomes


def rehearse(
    stage: Stage, entrant: Entrant, seeds: Sequence[int], when_built: Callable[[Any], None]
) -> list[RunOutcome]:
    """Play only the first stretch of a task, to see which files its code reads. There are no scores, and no errors."""
    with contextlib.suppress(Exception, SystemExit):
        _play(stage, entrant, seeds[:1], when_built, watch=lambda actions: sys.exit())
    return [RunOutcome()]


def with_inputs(
    outcomes: Sequence[RunOutcome],
    setting_codes: Sequence[UserCode],
    agent_codes: Sequence[UserCode],
    copy_folder: str = "",
) -> list[RunOutcome]:
    """The outcomes, with a record of what users' code has read so far in this process. Edited code fails them all.

    A file in `copy_folder` is recorded as its original.
    """
    inputs: dict[str, list[Inputs]] = {}
    for role, codes in (("setting", setting_codes), ("agent", agent_codes)):
        for code in codes:
            digests = {name.removeprefix(copy_folder): digest for name, digest in inputs_of(code).items()}
            inputs.setdefault(role, []).append(digests)
            try:
                code.check_ran_as_found()
            except UsageError as error:
                outcomes = failed(range(len(outcomes)), str(error))
    return [dataclasses.replace(outcome, inputs=inputs) for outcome in outcomes]
