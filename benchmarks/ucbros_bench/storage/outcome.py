"""What names a run, and what a run leaves behind."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ucbros_bench.play.tally import Episode


class RunKey(NamedTuple):
    """What tells one run from every other. It holds no labels, so a run is found again under a new name.

    Attributes:
        setting: the setting's identity.
        agent: the entrant's identity.
        seed: the seed that it was played on.
    """

    setting: str
    agent: str
    seed: int


@dataclass(frozen=True)
class RunOutcome:
    """A finished run's episodes, or why it failed.

    Attributes:
        episodes: each episode's scores and curves, in the order played. It is empty if the run failed.
        error: why the run failed, in one line. It is None if the run did not.
        traceback: the full details of that failure.
    """

    episodes: list[Episode] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None
