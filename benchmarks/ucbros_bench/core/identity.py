"""Fingerprints of everything that decides a run's result."""

import hashlib
import json
import uuid
from pathlib import Path
from typing import Any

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
    return str(item) if isinstance(item, Path) else unrepeatable()


def fingerprint(*parts: Any) -> str:
    text = json.dumps(_canonical([RESULTS_REVISION, *parts]), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def unrepeatable() -> str:
    """Stands for a live object. Nothing on disk shows what code it runs, so its stored runs are never reused."""
    return uuid.uuid4().hex
