"""Fingerprints of everything that decides a run's result."""

import hashlib
import json
import uuid
from pathlib import Path
from typing import Any

import numpy as np

# Raise this when a correction changes any number, or when the rule for an identity changes. Stored runs then stay in
# the tables, marked as outdated, but are not reused.
RESULTS_REVISION = 4
# Version 0.1 began every fingerprint with this. Keeping it lets a stored setting be recognised.
_FINGERPRINT_START = 1
# 64 bits: short enough for a file name, and long enough that two runs will not clash.
_FINGERPRINT_DIGITS = 16


def _canonical(item: Any) -> Any:
    """The item as plain JSON data, in which 1 and 1.0, or a list and a tuple, come out the same."""
    if isinstance(item, dict):
        return {str(key): _canonical(value) for key, value in item.items()}
    if isinstance(item, list | tuple | range | np.ndarray):
        return [_canonical(element) for element in item]
    if item is None or isinstance(item, str | bool):
        return item
    if isinstance(item, int | np.integer):
        return int(item)
    if isinstance(item, float | np.floating):
        return int(item) if float(item).is_integer() else float(item)
    if isinstance(item, Path):
        return str(item)
    return unrepeatable()


def fingerprint(*parts: Any) -> str:
    """A short hash in hexadecimal, which is the same for equal parts in any process.

    That holds for numbers, text, paths, and lists, arrays or dicts of them. Any other object gives a new fingerprint
    every time; see `unrepeatable`.
    """
    plain_parts = _canonical([_FINGERPRINT_START, *parts])
    text = json.dumps(plain_parts, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_FINGERPRINT_DIGITS]


def file_digest(*paths: Path) -> str:
    """The SHA-256 of some files' contents, in hexadecimal. Their order counts, and their names do not."""
    content = b"".join(path.read_bytes() for path in paths)
    return hashlib.sha256(content).hexdigest()


def unrepeatable() -> str:
    """Random text to put in a fingerprint in place of a live object.

    Nothing on disk shows what code a live object runs, so its stored runs must never be reused.
    """
    return uuid.uuid4().hex
