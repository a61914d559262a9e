"""Putting a suite's reference results beside the runs that were played here."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ucbros_bench.plan.match import Match, with_free_labels
from ucbros_bench.plan.suite import Overrides, Suite
from ucbros_bench.plan.tuning import on_tuning_seeds, refuse_if_held_out
from ucbros_bench.storage import reference
from ucbros_bench.storage.results import Entry, Results, members_of
from ucbros_gym.core.checks import UsageError

if TYPE_CHECKING:
    import pandas as pd


def shipped_rows(suite: str | None, matches: Sequence[Match], tuning: bool = False) -> "pd.DataFrame":
    """A suite's reference results on the seeds of these matches. Raises `UsageError` unless they cover them all."""
    if suite not in reference.SUITES:
        raise UsageError(
            f"Reference results ship only for the suites {', '.join(reference.SUITES)}. Name one of those as the "
            "suite, or drop `reference` and play the rivals here."
        )
    way_out = "give the tuning seeds yourself" if tuning else "drop `reference`"
    rows = reference.reference(str(suite), all_training_seeds=True, tuning=tuning)
    wanted = set()
    for setting, _, seeds in matches:
        shipped_seeds = set(rows["seed"][rows["setting_id"] == setting.identity])
        if not shipped_seeds:
            raise UsageError(
                f"{setting.label!r} is not the setting that the shipped scores of {suite} were played on. Drop what "
                f"changes it (a horizon, episodes or an env argument), or {way_out} and play the rivals here."
            )
        if not shipped_seeds.issuperset(seeds):
            raise UsageError(
                f"The shipped scores of {suite} cover the seeds {min(shipped_seeds)} to {max(shipped_seeds)}, and not "
                f"{min(set(seeds) - shipped_seeds)}. Use some of those, or {way_out} and play the rivals here."
            )
        wanted |= {(setting.identity, seed) for seed in seeds}
    return rows[[run in wanted for run in zip(rows["setting_id"], rows["seed"], strict=True)]]


class Planned(NamedTuple):
    """What a command plays, what its suites say of themselves, and any shipped scores that stand in for rivals."""

    matches: list[Match]
    suites: list[dict[str, Any]]
    shipped: "pd.DataFrame | None"


def _check_shared_settings(matches: Sequence[Match]) -> None:
    """Runs belong to a setting, so an agent of one suite's would count in any other that has the same."""
    first_of: dict[str, Match] = {}
    for match in matches:
        first = first_of.setdefault(match.setting.identity, match)
        labels, first_labels = ({entrant.label for entrant in each.entrants} for each in (match, first))
        if match.setting.suite != first.setting.suite and (labels, match.seeds) != (first_labels, first.seeds):
            raise UsageError(
                f"The suites {first.setting.suite} and {match.setting.suite} both have the setting "
                f"{first.setting.label!r}, with other agents or seeds. Play them apart, each into a folder of its own."
            )


def planned_with_rivals(
    suites: Mapping[str | None, Suite], overrides: Overrides, reference_wanted: bool, tuning: bool
) -> Planned:
    """Plan a command on some suites, given by what the user called each. That is None for a plain list of envs.

    Tuning uses shipped scores wherever there are any, unless the rivals are left out.
    """
    about = [suite.about for suite in suites.values() if suite.about]
    if len({each["name"] for each in about}) < len(about):
        raise UsageError("Two of these suites have the same name; give one of them another `name`.")
    matches: list[Match] = []
    frames = []
    for name, suite in suites.items():
        own_overrides = on_tuning_seeds(overrides, name) if tuning else overrides
        uses_shipped = reference_wanted or (tuning and overrides.rivals and name in reference.SUITES)
        own_matches = suite.matches(own_overrides._replace(rivals=overrides.rivals and not uses_shipped))
        if tuning:
            refuse_if_held_out(own_matches)
        if uses_shipped:
            frames.append(shipped_rows(name, own_matches, tuning))
        matches += own_matches
    _check_shared_settings(matches)
    matches = with_free_labels(matches, suite_of_label={})  # so that they can be checked before any folder is opened
    if not frames:
        return Planned(matches, about, None)
    import pandas as pd

    return Planned(matches, about, pd.concat(frames, ignore_index=True))


def _is_the_built_in(label: str, entry: Entry) -> bool:
    """Whether an agent is the built-in one that its label spells out, such as `paced-ros:memory=500`."""
    options = ",".join(entry.get("options", []))
    return "pooled" not in entry and bool(label == (f"{entry['built_in']}:{options}" if options else entry["built_in"]))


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
        own = played.agents.get(label)
        if own and _is_the_built_in(label, own) and entry["built_in"] == own["built_in"] and "pooled" not in entry:
            identities[label] = own["identity"]
            continue
        free_label = label
        while free_label in joined.agents:
            free_label += " (shipped)"
        joined.agents[free_label] = entry
        for member in members_of(entry):
            own_identity = member["identity"]
            identities[own_identity] = member["identity"] = f"shipped {own_identity}"
    for key, outcome in shipped.runs.items():
        key = key._replace(agent=identities[key.agent])
        if key not in joined.runs:
            joined.runs[key] = outcome
            joined.shipped.add(key)
    return joined
