"""The scores of the built-in agents on the published suites, which ship with the package."""

import gzip
import io
from importlib import resources
from typing import TYPE_CHECKING, Any

from ucbros_bench.core import identity
from ucbros_gym.core import checks

if TYPE_CHECKING:
    import pandas as pd

SUITES = ("standard", "hard")
# An agent that needs more than a setting shows has one row there, with an error that starts so.
CANNOT_PLAY = "Cannot play this setting"


def is_refusal(error: object) -> bool:
    """Whether a run's error only says that a built-in agent cannot play its setting."""
    return str(error).startswith(CANNOT_PLAY)


def reference_file(suite: str) -> Any:
    """Where a suite's reference results are."""
    return resources.files("ucbros_bench.suites") / f"{suite}.csv.gz"


def encode(rows: "pd.DataFrame") -> bytes:
    """A reference file of `evaluate`'s rows, with the revision in place of `outdated`. Equal rows give equal bytes."""
    stored = rows.assign(outdated=identity.RESULTS_REVISION).rename(columns={"outdated": "revision"})
    return gzip.compress(stored.to_csv(index=False).encode(), mtime=0)


def reference(suite: str) -> "pd.DataFrame":
    """The scores of every built-in agent on a published suite, seed by seed, without playing them.

    Args:
        suite: "standard" or "hard".

    Returns:
        Rows as `evaluate` returns them. Join them to your own with `pandas.concat`, and pass that to `leaderboard`.
        Where an agent cannot play a setting it has one row, whose `error` says why.
    """
    import pandas as pd

    content = reference_file(checks.choice("suite with reference results", suite, SUITES)).read_bytes()
    # pyarrow reads each number back to its last bit, so a run that is played again is recognised as the same.
    rows = pd.read_csv(io.BytesIO(content), compression="gzip", engine="pyarrow")
    rows["revision"] = rows["revision"] != identity.RESULTS_REVISION
    return rows.rename(columns={"revision": "outdated"})
