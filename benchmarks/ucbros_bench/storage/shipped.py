"""Putting a suite's reference results beside the runs that were played here."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ucbros_bench.plan.match import Match
from ucbros_bench.storage import reference
from ucbros_bench.storage.results import Entry, Results
from ucbros_gym.core.checks import UsageError

if TYPE_CHECKING:
    import pandas as pd


def shipped_rows(suite: str | None, matches: Sequence[Match]) -> "pd.DataFrame":
    """A suite's reference results on the seeds of these matches. Raises `UsageError` unless they cover them all."""
    if suite not in reference.SUITES:
        raise UsageError(
            f"Reference results ship only for the suites {', '.join(reference.SUITES)}. Name one of those as the "
            "suite, or drop `reference` and play the rivals here."
        )
    rows = reference.reference(str(suite))
    wanted = set()
    for setting, _, seeds in matches:
        shipped_seeds = set(rows["seed"][rows["setting_id"] == setting.identity])
        if not shipped_seeds:
            raise UsageError(
                f"{setting.label!r} is not the setting that the shipped scores of {suite} were played on. Drop what "
                "changes it (a horizon, episodes or an env argument), or drop `reference` and play the rivals here."
            )
        if not shipped_seeds.issuperset(seeds):
            raise UsageError(
                f"The shipped scores of {suite} cover the seeds {min(shipped_seeds)} to {max(shipped_seeds)}, and not "
                f"{min(set(seeds) - shipped_seeds)}. Use some of those, or drop `reference` and play the rivals here."
            )
        wanted |= {(setting.identity, seed) for seed in seeds}
    return rows[[run in wanted for run in zip(rows["setting_id"], rows["seed"], strict=True)]]


def _is_the_built_in(label: str, entry: Entry) -> bool:
    """Whether an agent is the built-in one that its label spells out, such as `paced-ros:memory=500`."""
    options = ",".join(entry.get("options", []))
    return bool(label == (f"{entry['built_in']}:{options}" if options else entry["built_in"]))


def with_shipped(played: Results, rows: "pd.DataFrame | None") -> Results:
    """The results with some reference rows added.

    A shipped agent that was also played here keeps its label, and its shipped runs only fill the gaps. If another agent
    has taken its label, the shipped one gets a suffix.
    """
    if rows is None:
        return played
    from ucbros_bench.storage.rows import results_of

    shipped = results_of(rows)
    joined = Results(played.settings, dict(played.agents), dict(played.runs))
    identities = {}
    for label, entry in shipped.agents.items():
        if label in played.agents and _is_the_built_in(label, played.agents[label]):
            identities[label] = played.agents[label]["identity"]
            continue
        free_label = label
        while free_label in joined.agents:
            free_label += " (shipped)"
        identities[label] = f"shipped {label}"
        joined.agents[free_label] = entry | {"identity": identities[label]}
    for key, outcome in shipped.runs.items():
        key = key._replace(agent=identities[key.agent])
        if key not in joined.runs:
            joined.runs[key] = outcome
            joined.shipped.add(key)
    return joined
