"""Telling apart the folders that users' code is in, in a way that survives a move.

Equal code in two folders may read different data beside it, so the folder is part of its identity. But a path changes
when a project is moved. So a results folder gives each such folder a lasting name, and finds it again by its path from
the results, or failing that by its absolute path.
"""

import os
from collections.abc import Iterable
from pathlib import Path

from ucbros_bench.core.identity import fingerprint

# For each lasting name, where that folder was last seen: its "relative" and its "absolute" path.
Places = dict[str, dict[str, str]]


def _paths(code_folder: str, results_folder: Path) -> dict[str, str]:
    absolute = os.path.realpath(code_folder)
    try:
        relative = os.path.relpath(absolute, results_folder.resolve())
    except ValueError:  # on Windows, between two drives
        relative = absolute
    return {"relative": relative, "absolute": absolute}


def name_places(places: Places, code_folders: Iterable[str], results_folder: Path) -> dict[str, str]:
    """The lasting name of each folder that one command's code is in. It brings `places` up to date."""
    paths_by_folder = {folder: _paths(folder, results_folder) for folder in code_folders}
    name_by_path: dict[str, str] = {}
    for kind in ("relative", "absolute"):
        for paths in paths_by_folder.values():
            for name, stored in places.items():
                if stored[kind] == paths[kind] and name not in name_by_path.values():
                    name_by_path.setdefault(paths["absolute"], name)
    names = {}
    for folder, paths in paths_by_folder.items():
        names[folder] = name_by_path.setdefault(paths["absolute"], fingerprint(paths, len(places)))
        places[names[folder]] = paths
    return names
