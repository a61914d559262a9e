"""Units of work, and what comes back from them."""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ucbros_bench.entrants import Entrant
from ucbros_bench.play import play_run
from ucbros_bench.settings import ScoredEnv, Setting
from ucbros_bench.tally import Episode


class Task(NamedTuple):
    """One run; or several, for an agent that predicts for many seeds at once."""

    setting: Setting
    entrant: Entrant
    seeds: Sequence[int]


class RunKey(NamedTuple):
    setting: str
    agent: str
    seed: int


@dataclass(frozen=True)
class Outcome:
    """A finished run's episodes, or why it failed."""

    episodes: list[Episode] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None


def failed(seeds: Sequence[int], error: str, details: str | None = None) -> list[Outcome]:
    return [Outcome([], error, details or error + "\n")] * len(seeds)


def failed_by(seeds: Sequence[int], error: BaseException) -> list[Outcome]:
    message = " ".join(f"{type(error).__name__}: {error}".split())
    return failed(seeds, message[:1000], "".join(traceback.format_exception(error)))


def execute(env: ScoredEnv, episodes: int, entrant: Entrant, seeds: Sequence[int]) -> list[Outcome]:
    """Play the seeds. Whatever the agent raises fails one run alone."""
    try:
        if entrant.predicts_in_batches:
            predictor: Any = entrant.build()
            return [Outcome(run) for run in predictor.play_runs(env, seeds, episodes)]
        return [Outcome(play_run(env, entrant.build(), seed, episodes)) for seed in seeds]
    except (Exception, SystemExit) as error:
        if len(seeds) == 1:
            return failed_by(seeds, error)
    return [outcome for seed in seeds for outcome in execute(env, episodes, entrant, [seed])]
