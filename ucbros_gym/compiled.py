"""numba compilation. `import ucbros_gym` does not load this module; the vector env and the agents do.

A kernel is a function that one of the decorators here has compiled. In numba's options, `_nrt` turns on the runtime
that allocates arrays and counts references to them, and `error_model="numpy"` makes a division by zero give an
infinity or a NaN, which spares a test before every division.
"""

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

# Enough hexadecimal digits to tell versions of the code apart, and few enough for a file name.
_DIGEST_LENGTH = 12


def allow_in_kernels(*functions: Callable[..., Any]) -> None:
    """Let kernels call some plain functions, which Python goes on calling uncompiled.

    Args:
        *functions: ones that stay within what numba compiles, and allocate nothing.
    """
    for function in functions:
        register_jitable(error_model="numpy", _nrt=False)(function)


# The single env and the oracle run these uncompiled.
allow_in_kernels(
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


def _is_package(folder: Path) -> bool:
    return (folder / "__init__.py").is_file()


def _source_files(folder: Path) -> list[Path]:
    """Every module of the package that `folder` is part of, or the folder's own files if it is in no package."""
    if not _is_package(folder):
        return list(folder.glob("*.py"))
    top_package = folder
    while _is_package(top_package.parent):
        top_package = top_package.parent
    return list(top_package.rglob("*.py"))


@cache
def _digest(folder: Path) -> str:
    """A digest of all the code that a kernel in `folder` may use: its own package, and this one."""
    own_files = set(_source_files(folder))
    gym_files = set(_source_files(Path(__file__).parent))
    digest = hashlib.sha256()
    for file in sorted(own_files | gym_files):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _compile(function: Function, **options: Any) -> Function:
    """Hand a function to numba, which compiles it at its first call and keeps the result on disk if it can."""
    # numba notices edits to a kernel's own file only, yet a kernel may take code or constants from other files.
    # The cache entry is named after the function, so a digest of those files in its name keeps a stale one unused.
    folder = Path(inspect.getfile(function)).parent
    function.__qualname__ += "_" + _digest(folder)
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No cache folder can be written.
        compiled = numba.njit(**options)(function)
    return cast(Function, compiled)


def uncompiled(function: Function) -> Function:
    """The plain Python that a kernel was made from.

    Args:
        function: the kernel. Under NUMBA_DISABLE_JIT=1 it is plain Python already.
    """
    return cast(Function, getattr(function, "py_func", function))


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. It then counts no references, so passing arrays is free.

    Args:
        function: the function to decorate. It may write to the arrays that it is given, but may not make any.
    """
    return _compile(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    """Compile a function that makes temporary arrays. It is slower to call than a `kernel`.

    Args:
        function: the function to decorate.
    """
    return _compile(function, _nrt=True)


def inlined_kernel(function: Function) -> Function:
    """Compile a function into its callers, so that it can take kernels as arguments and still be cached.

    Args:
        function: the function to decorate. Like a `kernel`, it may not allocate.
    """
    return _compile(function, _nrt=False, inline="always")
