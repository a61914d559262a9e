"""Whose a run is: the identities that a command's runs are stored under, and which stored runs still hold."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeVar

from ucbros_bench.core import identity
from ucbros_bench.core.options import describe
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.match import Match
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code.inputs import changed_inputs
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.storage.outcome import RunKey
from ucbros_bench.storage.results import Entry, Results
from ucbros_bench.storage.store import Store

Item = TypeVar("Item", Setting, Entrant)


def run_key(setting: Setting, entrant: Entrant, seed: int) -> RunKey:
    """What a run that is played now is stored under, given a setting and an entrant from `with_places`."""
    return RunKey(setting.identity, entrant.identity, seed, identity.RESULTS_REVISION)


def _code_folders(item: Setting | Entrant) -> list[str]:
    return [code.folder for code in item.codes if code.folder is not None]


def _with_place(item: Item, names: Mapping[str, str]) -> Item:
    places = [names[folder] for folder in _code_folders(item)]
    if not places:
        return item
    return dataclasses.replace(item, identity=identity.fingerprint(item.identity, places))


def with_places(matches: Sequence[Match], store: Store | None) -> list[Match]:
    """The matches, with the folder that any user's code is in made part of its identity. `storage.places` says why."""
    folders = []
    for setting, entrants, _ in matches:
        folders += _code_folders(setting)
        for entrant in entrants:
            folders += _code_folders(entrant)
    names = {folder: folder for folder in folders} if store is None else store.name_places(folders)
    placed = []
    for setting, entrants, seeds in matches:
        placed.append(Match(_with_place(setting, names), [_with_place(entrant, names) for entrant in entrants], seeds))
    return placed


def _setting_entry(setting: Setting) -> Entry:
    arguments = dict(setting.arguments)
    if "log" in arguments and not isinstance(arguments["log"], str | os.PathLike):
        # It may be a whole table in memory, which is far too long to write out.
        del arguments["log"]
    return {
        "identity": setting.identity,
        "released_identities": list(setting.released_identities),
        "revision": identity.RESULTS_REVISION,
        "env": setting.env_id,
        "horizon": setting.env.problem.horizon,
        "episodes": setting.episodes,
        "max_value": setting.max_value,
        "arguments": describe(arguments),
        "definition": setting.definition,
        "description": setting.description,
        "facts": setting.facts,
        "log": setting.about_log,
        "suite": setting.suite,
        "suite_version": setting.suite_version,
    }


def _agent_entry(members: Sequence[Entrant], setting: Setting) -> Entry:
    """What a label stands for: one entrant, or the several that it pools."""
    first = members[0]
    with running([*setting.codes, *first.codes]):
        entry = {
            "identity": first.identity,
            "revision": identity.RESULTS_REVISION,
            "built_in": first.built_in_name if len({each.built_in_name for each in members}) == 1 else None,
            "options": describe(first.options),
            "is_live": any(each.is_live for each in members),
            "wrappers": first.wrapper_names(setting.env),
            "training_seed": 0 if first.is_trained else None,
            "trained_on": next(filter(None, (each.trained_on for each in members)), None),
        }
    if len(members) > 1:
        entry["identity"] = identity.fingerprint([each.identity for each in members])
        entry["pooled"] = [
            {"identity": each.identity, "training_seed": each.training_seed, "source": each.source} for each in members
        ]
    return entry


def labels_of(matches: Sequence[Match]) -> Results:
    """What the manifest records of a command's settings and agents, with no runs yet."""
    planned = Results()
    for setting, entrants, _ in matches:
        planned.settings.setdefault(setting.label, _setting_entry(setting))
        for label in dict.fromkeys(entrant.label for entrant in entrants):
            if label not in planned.agents:
                members = {entrant.identity: entrant for entrant in entrants if entrant.label == label}
                planned.agents[label] = _agent_entry(list(members.values()), setting)
    return planned


def _retire_runs_of(item: Setting | Entrant, role: str, store: Store) -> None:
    runs = store.results.runs
    for index, code in enumerate(item.codes):
        own_keys = [key for key in runs if getattr(key, role) == item.identity and role in runs[key].inputs]
        inputs_by_key = {key: runs[key].inputs[role][index] for key in own_keys}
        changed = changed_inputs(code, inputs_by_key.values())
        if not changed:
            continue
        name = min(name for name, _ in changed)
        warnings.warn(
            f"{item.label!r} has changed, since {name} has; the runs that used it stay on disk, but leave the tables.",
            stacklevel=2,
        )
        for key, inputs in inputs_by_key.items():
            if not changed.isdisjoint(inputs.items()):
                store.retire(key)


def retire_stale_runs(matches: Sequence[Match], store: Store) -> None:
    """Take out of the tables every run of these agents and settings that read a file which has changed since.

    An identity covers what code reads as it is imported. What it reads in mid-run is known only afterwards.
    """
    settings = {match.setting.identity: match.setting for match in matches}
    entrants = {entrant.identity: entrant for match in matches for entrant in match.entrants}
    for setting in settings.values():
        _retire_runs_of(setting, "setting", store)
    for entrant in entrants.values():
        _retire_runs_of(entrant, "agent", store)
