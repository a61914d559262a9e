"""What names a run, and what a run leaves behind."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ucbros_bench.play.tally import Episode


class RunKey(NamedTuple):
    setting: str
    agent: str
    seed: int


@dataclass(frozen=True)
class RunOutcome:
    """A finished run's episodes, or why it failed."""

    episodes: list[Episode] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None
