"""What a folder's labels stand for, and how a new command changes that."""

import warnings

from ucbros_bench.storage.results import Entry


def _is_same_under_earlier_rule(stored: Entry, planned: Entry) -> bool:
    """Whether an identity differs only because an earlier revision worked it out, as far as can be told."""
    if stored.get("revision", 1) == planned["revision"]:
        return False
    is_setting = "env" in stored
    if is_setting:
        return bool(stored["identity"] == planned["released_identity"])
    return bool(stored["built_in"] == planned["built_in"] and stored["options"] == planned["options"])


def _with_history(planned: Entry, stored: Entry) -> Entry:
    """A new entry that remembers the stored one's identities, so that their runs stay in the tables."""
    known = [*planned.get("earlier", []), stored["identity"], *stored.get("earlier", [])]
    earlier = [identity for identity in dict.fromkeys(known) if identity != planned["identity"]]
    return planned | {"earlier": earlier}


def relabelled(stored: dict[str, Entry], planned: dict[str, Entry]) -> dict[str, Entry]:
    """Merge a new command's labels into a folder's. This serves for agents and for settings alike.

    Each label names one thing. What becomes of a stored label depends on the new command:

    - If the command uses the label for the same thing, its runs stay, even those of an earlier revision.
    - If it uses the label for something else, as after an edit to an agent's file, the user is warned that the
      earlier runs leave the tables.
    - If it gives that thing another label, it was renamed. The old label is dropped, since the same runs would
      otherwise be counted under both.
    - Otherwise it stays as it is.

    Args:
        stored: the folder's entries, by label.
        planned: the new command's entries, by label.

    Returns:
        The stored labels that remain, in their order, and then the new ones.
    """
    kept: dict[str, Entry] = {}
    updated = dict(planned)
    for label, stored_entry in stored.items():
        heirs = [new_label for new_label, entry in planned.items() if entry["identity"] == stored_entry["identity"]]
        if label in planned and label not in heirs:
            if _is_same_under_earlier_rule(stored_entry, planned[label]):
                heirs.append(label)
            else:
                message = f"{label!r} has changed; its earlier runs stay on disk, but leave the tables."
                if planned[label].get("is_live"):
                    message += " A live object always counts as changed. To keep them, put it in a file."
                warnings.warn(message, stacklevel=2)
        for heir in heirs:
            updated[heir] = _with_history(updated[heir], stored_entry)
        if label in planned or not heirs:
            kept[label] = stored_entry
    return kept | updated
