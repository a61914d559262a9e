"""numba compilation. `import ucbros_gym` does not load this module; the vector env and the agents do.

A kernel is a function that one of the decorators here has compiled. In numba's options, `_nrt` turns on the runtime
that allocates arrays and counts references to them, and `error_model="numpy"` makes a division by zero give an
infinity or a NaN, which spares a test before every division.
"""

import gc
from collections.abc import Callable
from functools import cached_property, update_wrapper
from operator import attrgetter
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic, register_jitable

from ucbros_gym.auction import observation, pacing, rules
from ucbros_gym.kernel_cache import KernelCache
from ucbros_gym.kernel_digest import Source, note_source
from ucbros_gym.scoring import lp

Function = TypeVar("Function", bound=Callable[..., Any])


def allow_in_kernels(*functions: Callable[..., Any]) -> None:
    """Let kernels call some plain functions, which Python goes on calling uncompiled. They may not allocate."""
    options = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    for function in functions:
        register_jitable(**options)(function)
        note_source(function, Source(function, options))


# The single env and the oracle run these uncompiled.
allow_in_kernels(
    rules.affordable,
    rules.bid_at_most,
    rules.relative_signal,
    rules.ordered_dot,
    rules.context_of,
    rules.decide_auction,
    rules.curves_shown,
    rules.resolve_bid,
    rules.ros_cost,
    pacing.mean_win_value,
    pacing.unripe_value,
    pacing.allowance,
    observation.head,
    lp.upper_hull,
    lp.write_steps,
    lp.join_steps,
    lp.furthest_allowed,
)


def _copy(function: Any, names: dict[str, Any] | None = None) -> Any:
    """A copy of a function, with other globals if they are given."""
    twin = FunctionType(
        function.__code__, names or function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    twin.__qualname__ = function.__qualname__
    return twin


# The options of every kernel, unless it says otherwise.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _dispatcher(source: Source, **more_options: Any) -> Any:
    """Hand a function to numba, which compiles it at its first call, unless the cache has it."""
    function = _copy(source.function)  # the cache renames it
    options = source.options | more_options
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = KernelCache(function, source, options)
    note_source(dispatcher, source)
    return dispatcher


class _Kernel:
    """A compiled function, in one form for Python to call and in another for kernels to call.

    Only the first has the glue that unpacks Python's objects. Most kernels are never called from Python, and for those
    that take an agent's whole state, that glue is slow to compile. The second is usually merged into its caller, which
    spares passing that state: a round of `ucb-ros` takes 30% less time for it.
    """

    def __init__(self, function: Any, is_merged: bool = True, **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self._source = Source(function, _OPTIONS | options | {"forceinline": is_merged})
        note_source(self, self._source)
        self._call: Any = self._first_call

    @cached_property
    def _for_python(self) -> Any:
        return _dispatcher(self._source, forceinline=False)

    @cached_property
    def _for_kernels(self) -> Any:
        return _dispatcher(self._source, no_cpython_wrapper=True)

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
    """The plain Python that a kernel was made from. A plain function comes back as it is."""
    return cast(Function, getattr(function, "py_func", function))


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. It then counts no references, so passing arrays is free."""
    return cast(Function, _Kernel(function, _nrt=False))


def occasional_kernel(function: Function) -> Function:
    """A `kernel` that is not merged into its callers. For a long one that is seldom called, that compiles sooner."""
    return cast(Function, _Kernel(function, is_merged=False, _nrt=False))


def inlined_kernel(function: Function) -> Function:
    """Compile a function into its callers, so that it can take kernels as arguments and still be cached.

    Like a `kernel`, it may not allocate.
    """
    return cast(Function, _dispatcher(Source(_copy(function), _OPTIONS | {"_nrt": False, "inline": "always"})))


def intrinsic_kernel(definition: Callable[..., Any]) -> Any:
    """numba's `intrinsic`, in a form that lets the kernels which call it be cached."""
    callee = intrinsic(definition)
    note_source(callee, Source(definition, {}))
    return callee


def specialised(template: Callable[..., Any], replacements: dict[str, Any]) -> Any:
    """Compile a copy of a function for Python to call, with some of its globals replaced. It may not allocate.

    Such a copy can be cached, which a function that is passed kernels cannot.
    """
    function = _copy(template, template.__globals__ | replacements)
    # Such a call is too short to be worth releasing the GIL for.
    return _dispatcher(Source(function, _OPTIONS | {"_nrt": False, "nogil": False}))


# For a market with too many groups to solve in plain Python at every reset.
write_hulls = occasional_kernel(lp.write_hulls)
