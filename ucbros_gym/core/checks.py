"""Checks of users' input. Every message names the cause and the fix."""

import difflib
import importlib
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from ucbros_gym.core.arrays import Floats

Built = TypeVar("Built")


class UsageError(ValueError):
    """Bad input. The `ucbros` command prints its message as one line and exits with status 2."""


class MissingFileError(UsageError, FileNotFoundError):
    """A file that the user named is not there."""


def brief(given: object) -> str:
    """A short, one-line repr for error messages."""
    text = " ".join(repr(given).split())
    return text if len(text) <= 80 else text[:77] + "..."


def unknown(kind: str, given: object, known: Iterable[str]) -> UsageError:
    """The error for a name that is not among `known`, with the closest one suggested."""
    names = list(known)
    by_folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(str(given).casefold(), by_folded, n=1)
    hint = f" Did you mean {by_folded[close[0]]!r}?" if close else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There are none to give; remove it."
    return UsageError(f"Unknown {kind} {brief(given)}.{hint} {choices}")


def choice(name: str, given: object, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(given, str) or given not in names:
        raise unknown(name, given, names)
    return given


def number(name: str, given: Any, low: float = -math.inf, high: float = math.inf) -> float:
    is_real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not is_real or not -sys.float_info.max <= given <= sys.float_info.max:
        raise UsageError(f"{name} must be a finite number, not {brief(given)}.")
    if not low <= float(given) <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise UsageError(f"{name} must be {span}, not {given}.")
    return float(given)


def positive(name: str, given: object, high: float = math.inf) -> float:
    if number(name, given) <= 0:
        raise UsageError(f"{name} must be above 0, not {given}.")
    return number(name, given, 0, high)


def integer(name: str, given: object, low: int, high: int) -> int:
    """A whole number in [low, high]. A float such as 2e5 counts, since JSON may give one."""
    if isinstance(given, float) and given.is_integer():
        given = int(given)
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or not low <= given <= high:
        raise UsageError(f"{name} must be a whole number from {low:,} to {high:,}, not {brief(given)}.")
    return int(given)


def flag(name: str, given: object) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise UsageError(f"{name} must be true or false, not {brief(given)}.")
    return bool(given)


def vector(name: str, given: Any) -> Floats:
    try:
        array = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size:
        raise UsageError(f"{name} must be a list of numbers, not {brief(given)}.")
    if not np.isfinite(array).all():
        raise UsageError(f"{name} holds a NaN or an infinity; give finite numbers only.")
    return array


def weights(name: str, given: object) -> Floats:
    """Non-negative weights, normalised to sum to 1."""
    array = vector(name, given)
    if array.min() < 0:
        raise UsageError(f"{name} has a negative weight, {array.min():g}; weights must be 0 or more.")
    if array.max() == 0:
        raise UsageError(f"The weights of {name} sum to 0; make at least one positive.")
    array /= array.max()
    array /= array.sum()
    return array


def check_options(kind: str, factory: Callable[..., Any], options: Mapping[str, Any], leading: int = 0) -> None:
    """Name a misspelt or missing option in plain words. The first `leading` parameters are not options."""
    parameters = list(inspect.signature(factory).parameters.values())[leading:]
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for name in options:
            choice(f"{kind} option", name, named)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in options:
            raise UsageError(f"{kind} needs the option {name!r}; give it a value.")


def call(kind: str, factory: Callable[..., Built], options: Mapping[str, Any], *leading: Any) -> Built:
    check_options(kind, factory, options, len(leading))
    return factory(*leading, **options)


def named(kind: str, given: object, factories: Mapping[str, Callable[..., Built]], *leading: Any) -> Built:
    """Build from `"name"` or from `{"name": ..., option: ...}`."""
    options = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = choice(kind, options.pop("name", None), factories)
    return call(name, factories[name], options, *leading)


def require_extra(module: str, extra: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError:
        raise UsageError(f"This needs {module}. In the ucbros-gym checkout, run: pip install '.[{extra}]'") from None
