"""The scores of the built-in agents on three of the suites, which ship with the package."""

import gzip
import io
from importlib import resources
from typing import TYPE_CHECKING, Any

from ucbros_bench.core import identity
from ucbros_gym.core import checks

if TYPE_CHECKING:
    import pandas as pd

SUITES = ("unseen", "standard", "hard")
# A run that an agent refuses in a suite has an error that starts so, and scores what never bidding would.
CANNOT_PLAY = "Cannot play this setting"
REFUSAL_SCORE = 1.0


def is_refusal(error: object) -> bool:
    """Whether a run's error only says that its agent refused a setting of a suite."""
    return str(error).startswith(CANNOT_PLAY)


def reference_file(suite: str) -> Any:
    """Where a suite's reference results are."""
    return resources.files("ucbros_bench.suites") / f"{suite}.csv.gz"


def encode(rows: "pd.DataFrame") -> bytes:
    """A reference file of `evaluate`'s rows, with the revision in place of `outdated`. Equal rows give equal bytes."""
    revisions = rows["outdated"].map({False: identity.RESULTS_REVISION, True: 0})
    stored = rows.drop(columns="shipped", errors="ignore").assign(outdated=revisions)
    stored = stored.rename(columns={"outdated": "revision"})
    return gzip.compress(stored.to_csv(index=False).encode(), mtime=0)


def decode(content: bytes) -> "pd.DataFrame":
    """The rows of a reference file, marked as shipped."""
    import pandas as pd

    # pyarrow reads each number back to its last bit, so a run that is played again is recognised as the same.
    rows = pd.read_csv(io.BytesIO(content), compression="gzip", engine="pyarrow")
    rows["revision"] = rows["revision"] != identity.RESULTS_REVISION
    rows.insert(list(rows).index("revision"), "shipped", True)
    return rows.rename(columns={"revision": "outdated"})


def reference(suite: str) -> "pd.DataFrame":
    """The scores of the built-in agents on a suite, seed by seed, as they ship with the package.

    "unseen" also has `ppo`, a trained policy, whose `built_in` is empty.

    Args:
        suite: "unseen", "standard" or "hard".

    Returns:
        Rows as `evaluate` returns them, with `shipped` true. Join them to your own with `pandas.concat`, and pass that
        to `leaderboard`. A run that an agent refused scores 100%, and its `error` says why.

    Raises:
        UsageError: no scores ship for that suite.
    """
    return decode(reference_file(checks.choice("suite with reference results", suite, SUITES)).read_bytes())
