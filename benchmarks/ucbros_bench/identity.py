"""Fingerprints of everything that decides a run's result."""

import hashlib
import inspect
import json
import uuid
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

# Raise this when a correction changes any built-in's numbers: stored runs then still open, but are not reused.
RESULTS_REVISION = 1


def _canonical(item: Any) -> Any:
    """So that 1 and 1.0, or a list and a tuple, count as the same."""
    if isinstance(item, dict):
        return {str(key): _canonical(each) for key, each in item.items()}
    if isinstance(item, list | tuple | range | np.ndarray):
        return [_canonical(each) for each in item]
    if item is None or isinstance(item, str | bool):
        return item
    if isinstance(item, int | np.integer):
        return int(item)
    if isinstance(item, float | np.floating):
        return int(item) if float(item).is_integer() else float(item)
    return str(item) if isinstance(item, Path) else object_digest(item)


def fingerprint(*parts: Any) -> str:
    text = json.dumps(_canonical([RESULTS_REVISION, *parts]), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def object_digest(item: Any) -> str:
    """Of a live object's state and its source file. Where either is out of reach, one that never repeats."""
    try:
        source = inspect.getfile(item if inspect.isroutine(item) or inspect.isclass(item) else type(item))
        return hashlib.sha256(cloudpickle.dumps(item)).hexdigest() + file_digest(Path(source))
    except Exception:  # pickling can raise anything
        return uuid.uuid4().hex
