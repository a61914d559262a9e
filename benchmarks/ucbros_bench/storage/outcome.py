"""What names a run, and what a run leaves behind."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ucbros_bench.core import identity
from ucbros_bench.plan.user_code.inputs import Inputs
from ucbros_bench.play.tally import Episode


class RunKey(NamedTuple):
    """What tells one run from every other. It holds identities and no labels, so a run is found again under a new name.

    `revision` is the `RESULTS_REVISION` that it was played under. Version 0.1 stored none.
    """

    setting: str
    agent: str
    seed: int
    revision: int = 1

    @property
    def is_outdated(self) -> bool:
        """Whether this release might play the run differently, and so will not reuse it."""
        return self.revision != identity.RESULTS_REVISION


@dataclass(frozen=True)
class RunOutcome:
    """A finished run's episodes, or why it failed.

    Attributes:
        episodes: each episode's scores and curves, in the order played. It is empty if the run failed.
        error: why the run failed or was refused, in one line. It is None if the run finished.
        inputs: the files and packages that it depended on. Under "setting" and "agent", where those have code
            of the user's, there is an entry for each such code.
        terms: for a run with no episodes, the columns that depend on its seed, such as a horizon that was drawn.
    """

    episodes: list[Episode] = field(default_factory=list)
    error: str | None = None
    traceback: str | None = None
    inputs: dict[str, list[Inputs]] = field(default_factory=dict)
    terms: dict[str, Any] = field(default_factory=dict)
