"""numba compilation. `import ucbros_gym` does not load this module; the vector env and the agents do.

A kernel is a function that one of the decorators here has compiled. In numba's options, `_nrt` turns on the runtime
that allocates arrays and counts references to them, and `error_model="numpy"` makes a division by zero give an
infinity or a NaN, which spares a test before every division.
"""

import gc
import hashlib
import inspect
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from operator import attrgetter
from pathlib import Path
from types import FunctionType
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
        register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function)


# The single env and the oracle run these uncompiled.
allow_in_kernels(
    rules.affordable,
    rules.bid_at_most,
    rules.relative_signal,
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


def _dispatcher(function: Any, suffix: str = "", names: dict[str, Any] | None = None, **options: Any) -> Any:
    """Hand a copy of a function to numba, which compiles it at its first call, and caches it on disk if it can."""
    twin = FunctionType(
        function.__code__, names or function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    # numba notices edits to a kernel's own file only, yet a kernel may take code or constants from other files.
    # The cache entry is named after the function, so a digest of those files in its name keeps a stale one unused.
    folder = Path(inspect.getfile(function)).parent
    twin.__qualname__ = f"{function.__qualname__}{suffix}_{_digest(folder)}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "cache": True} | options
    try:
        return numba.njit(**options)(twin)
    except RuntimeError:  # No cache folder can be written.
        return numba.njit(**options | {"cache": False})(twin)


class _Kernel:
    """A compiled function, in one form for Python to call and in another for kernels to call.

    Only the first has the glue that unpacks Python's objects. Most kernels are never called from Python, and for those
    that take an agent's whole state, that glue is slow to compile. The second is usually merged into its caller, which
    spares passing that state: a round of `ucb-ros` takes 30% less time for it.
    """

    def __init__(self, function: Any, is_merged: bool = True, **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self._options = options
        self._is_merged = is_merged
        self._call: Any = self._first_call

    @cached_property
    def _for_python(self) -> Any:
        return _dispatcher(self.py_func, **self._options)

    @cached_property
    def _for_kernels(self) -> Any:
        return _dispatcher(
            self.py_func, "_inner", no_cpython_wrapper=True, forceinline=self._is_merged, **self._options
        )

    @property
    def _numba_type_(self) -> Any:
        """This is how numba asks an object what it is."""
        return self._for_kernels._numba_type_

    def _first_call(self, *arguments: Any, **keywords: Any) -> Any:
        self._call = self._for_python
        if not gc.isenabled():
            return self._call(*arguments, **keywords)
        # Compiling makes millions of small objects. Without the collector it takes a tenth less time.
        gc.disable()
        try:
            return self._call(*arguments, **keywords)
        finally:
            gc.enable()

    # A call goes straight to `_call`, with no Python in between. That spares the vector env 3% of a step.
    __call__ = property(attrgetter("_call"))

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)  # pickled by name, as a function is


def uncompiled(function: Function) -> Function:
    """The plain Python that a kernel was made from.

    Args:
        function: the kernel. A plain function comes back as it is.
    """
    return cast(Function, getattr(function, "py_func", function))


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. It then counts no references, so passing arrays is free.

    Args:
        function: the function to decorate. It may write to the arrays that it is given, but may not make any.
    """
    return cast(Function, _Kernel(function, _nrt=False))


def occasional_kernel(function: Function) -> Function:
    """A `kernel` that is not merged into its callers. For a long one that is seldom called, that compiles sooner.

    Args:
        function: the function to decorate.
    """
    return cast(Function, _Kernel(function, is_merged=False, _nrt=False))


def allocating_kernel(function: Function) -> Function:
    """Compile a function that makes temporary arrays. It is slower to call than a `kernel`.

    Args:
        function: the function to decorate.
    """
    return cast(Function, _Kernel(function, is_merged=False, _nrt=True))


def inlined_kernel(function: Function) -> Function:
    """Compile a function into its callers, so that it can take kernels as arguments and still be cached.

    Args:
        function: the function to decorate. Like a `kernel`, it may not allocate.
    """
    return cast(Function, _dispatcher(function, _nrt=False, inline="always"))


def specialised(template: Callable[..., Any], kernels: dict[str, Any], others: dict[str, Any], name: str) -> Any:
    """Compile a copy of a function for Python to call, with some of the global names that it uses replaced.

    numba can cache such a copy, which it cannot do for a function that is passed kernels.

    Args:
        template: the function. Like a `kernel`, it may not allocate.
        kernels: the kernel that each of some names is to stand for.
        others: what any other replaced name is to stand for.
        name: describes `others`, so that the cache can tell this copy from the rest.
    """
    functions = [uncompiled(each) for each in kernels.values()]
    name += repr([(function.__module__, function.__qualname__) for function in functions])
    suffix = "_" + hashlib.sha256(name.encode()).hexdigest()[:_DIGEST_LENGTH]
    # The cache notices edits to the template's own package alone. So a copy that calls a user's kernel is not kept.
    package = template.__module__.partition(".")[0]
    is_kept = all(function.__module__.startswith(f"{package}.") for function in functions)
    names = template.__globals__ | kernels | others
    # Such a call is too short to be worth releasing the GIL for.
    return _dispatcher(template, suffix, names, _nrt=False, nogil=False, cache=is_kept)
