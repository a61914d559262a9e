"""`name=value` options, as typed on a command line."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ucbros_gym.core.checks import UsageError


def parse_pairs(pairs: Iterable[str]) -> dict[str, Any]:
    """Each value is read as JSON, or else as text."""
    options: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or not name.strip():
            raise UsageError(f"{pair!r} is not of the form name=value; write, say, budget_rate=0.2.")
        try:
            options[name.strip()] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            options[name.strip()] = text
    return options


def parse_list(text: str) -> dict[str, Any]:
    """Pairs joined by commas. A comma inside a value stays there."""
    return parse_pairs(re.split(r",\s*(?=\w+=)", text))


def describe(options: Mapping[str, Any]) -> list[str]:
    """The pairs as they would be typed."""

    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.12g}"
        return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=_plain)

    return [f"{name}={text(value)}" for name, value in options.items()]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
