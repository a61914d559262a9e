"""Several results folders as one table."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import pandas as pd

from ucbros_bench.storage.results import Entry, Results, identities_of, members_of
from ucbros_bench.storage.rows import results_of
from ucbros_bench.storage.shipped import with_shipped
from ucbros_bench.storage.store import Store, read_store
from ucbros_gym.core.checks import UsageError


def _are_the_same(first: Entry, second: Entry) -> bool:
    one, other = ({*identities_of(entry), *entry.get("released_identities", [])} for entry in (first, second))
    return not one.isdisjoint(other)


def _check_labels_agree(first: Store, second: Store) -> None:
    """Refuse a label that stands for two things, where their runs would be taken together."""
    one, other = first.results, second.results
    common = [label for label in one.settings if label in other.settings]
    # Two suites may each have a setting of one name.
    common = [
        label for label in common if len({each.settings[label].get("suite") for each in (one, other)} - {None}) < 2
    ]
    places = f"in {first.folder} and {second.folder}"
    for label in common:
        if not _are_the_same(one.settings[label], other.settings[label]):
            raise UsageError(f"The setting {label!r} is not the same {places}. Play both on one suite.")
    for label in one.agents.keys() & other.agents.keys():
        # Nothing shows whether two live objects are one, so on different settings the user is trusted.
        is_trusted = not common and one.agents[label].get("is_live") and other.agents[label].get("is_live")
        if not is_trusted and not _are_the_same(one.agents[label], other.agents[label]):
            raise UsageError(
                f"The agent {label!r} is not the same {places}. Give each a label of its own; or, if they are training "
                "seeds, play them under one label in one command."
            )


def joined(folders: Sequence[Path]) -> Results:
    """The runs of all the folders, with no curves. An agent's shipped scores come from the last that has them."""
    stores = list(map(read_store, folders))
    for pair in combinations(stores, 2):
        _check_labels_agree(*pair)
    played = results_of(pd.concat([store.results.frame() for store in stores], ignore_index=True))
    for store in stores:  # rows say nothing of wrappers, or of what a label pools
        for label in played.agents.keys() & store.results.agents.keys():
            entry, stored = played.agents[label], store.results.agents[label]
            entry["wrappers"] = stored.get("wrappers")
            for member, stored_member in zip(members_of(entry), members_of(stored), strict=False):
                member["source"] = stored_member.get("source", "")

    kept = [store.shipped_rows for store in stores if store.shipped_rows is not None]
    if not kept:
        return played
    shipped = pd.concat([rows.assign(folder=number) for number, rows in enumerate(kept)], ignore_index=True)
    is_latest = shipped["folder"] == shipped.groupby(["setting_id", "agent"])["folder"].transform("max")
    return with_shipped(played, shipped[is_latest].drop(columns="folder"))
