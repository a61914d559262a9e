"""numba compilation. `import ucbros_gym` does not load this module; the vector env and the agents do."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from ucbros_gym.auction import observation, rules
from ucbros_gym.scoring import lp

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels may call these plain functions, which the single env and the oracle run uncompiled.
_SHARED_RULES: tuple[Any, ...] = (
    rules.affordable,
    rules.bid_at_most,
    rules.ordered_dot,
    rules.context_of,
    rules.settle,
    rules.curves_shown,
    rules.resolve_bid,
    rules.ros_cost,
    observation.head,
    lp.upper_hull,
    lp.write_steps,
    lp.join_steps,
    lp.furthest_allowed,
)
for _rule in _SHARED_RULES:
    register_jitable(error_model="numpy", _nrt=False)(_rule)


def _source_files(folder: Path) -> list[Path]:
    """Every module of the package that `folder` is part of, or the folder's own files if it is in no package."""
    if not (folder / "__init__.py").is_file():
        return list(folder.glob("*.py"))
    while (folder.parent / "__init__.py").is_file():
        folder = folder.parent
    return list(folder.rglob("*.py"))


@cache
def _digest(folder: Path) -> str:
    """A digest of all the code that a kernel in `folder` may use: its own package, and this one."""
    files = sorted({*_source_files(folder), *_source_files(Path(__file__).parent)})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def _compile(function: Function, **options: Any) -> Function:
    # numba notices edits to a kernel's own file only. A digest of every file that it may take code or constants
    # from, put in the name of its cache entry, stops a stale entry from being used.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder can be written
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. Without reference counts, passing arrays is free."""
    return _compile(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    """Compile a function that makes temporary arrays."""
    return _compile(function, _nrt=True)


def inlined_kernel(function: Function) -> Function:
    """Compile a function into its callers, so that it can take kernels as arguments and still be cached."""
    return _compile(function, _nrt=False, inline="always")
