"""A digest of everything that numba compiles into a kernel.

numba takes a kernel's bytecode, and freezes into it the constants and the other kernels that it names, whichever module
they come from. The digest is made from those same objects, in memory. Source files would not do: they may have been
edited since they were imported, and they do not show a constant that was patched or read from a data file.

A kernel that uses anything that is not understood here has no digest, and so is never cached.
"""

import builtins
import dis
import hashlib
import math
import typing
from functools import cache
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import types

# Their functions are told apart by name alone, since the cache also goes by their versions.
_LIBRARIES = (builtins, math, typing, np, numba)
# Values and numba types whose `repr` says all about them.
_PLAIN_VALUES = (type(None), type(...), bool, int, float, complex, str, bytes)
_PLAIN_TYPES = (types.Number, types.Boolean, types.NoneType, types.Array, types.Record)


class Source:
    """A function that numba compiles, and the options that it compiles it with.

    Code that was compiled from it stays in use, even if a constant is then patched. So once the function is seen to
    have changed, neither it nor its callers have a digest for the rest of the process.
    """

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.function = function
        self.options = options
        self._first_seen: tuple[str, list[Source]] | None = None
        self._has_changed = False

    def describe(self) -> "_Description":
        """The function as it stands now, with every global and enclosed variable that it reads."""
        function = self.function
        global_names, all_names = _names_in(function.__code__)
        description = _Description(attribute_names=all_names)
        description.add((function.__module__, function.__code__, function.__defaults__))
        description.add(tuple(sorted(self.options.items())))
        for cell in function.__closure__ or ():
            description.add(cell.cell_contents)
        for name in global_names:
            if name in function.__globals__:
                description.add((name, function.__globals__[name]))

        seen = (description.text, description.callees)
        self._first_seen = self._first_seen or seen
        self._has_changed |= seen != self._first_seen
        description.is_complete &= not self._has_changed
        return description


# What kernels may call, by `id`. Each entry holds the object itself too, so that its id is never reused.
_SOURCES: dict[int, tuple[object, Source]] = {}


def note_source(callee: object, source: Source) -> None:
    """Note what is compiled into a kernel that calls `callee`."""
    _SOURCES[id(callee)] = (callee, source)


@cache
def _names_in(code: CodeType) -> tuple[list[str], list[str]]:
    """The globals that some code reads; and those together with the attributes. Inner functions count too."""
    global_names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    all_names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_globals, inner_names = _names_in(constant)
            global_names += inner_globals
            all_names += inner_names
    return sorted(set(global_names)), sorted(set(all_names))


def _is_named_tuple_class(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields")


def _library_name(value: Any) -> str | None:
    """The full name of one of `_LIBRARIES`, or of a module, function or class in one. For all else it is None."""
    name = str(getattr(value, "__name__", ""))
    for library in _LIBRARIES:
        if isinstance(value, ModuleType) and name.partition(".")[0] == library.__name__:
            return name
        if name in vars(library) and vars(library)[name] is value:
            return f"{library.__name__}.{name}"
    return None


class _Description:
    """Some values as text that is the same in every process. The kernels among them are only listed, in `callees`."""

    def __init__(self, attribute_names: list[str]) -> None:
        self.text = ""
        self.callees: list[Source] = []
        self.is_complete = True
        self._attribute_names = attribute_names
        self._modules: list[ModuleType] = []

    def add(self, value: Any) -> None:
        if id(value) in _SOURCES:
            self.callees.append(_SOURCES[id(value)][1])
            self.text += "kernel,"
        elif type(value) in _PLAIN_VALUES or isinstance(value, _PLAIN_TYPES):
            self.text += f"{value!r},"
        else:
            kind, *parts = self._taken_apart(value)
            self.text += f"{kind}("
            for part in parts:
                self.add(part)
            self.text += "),"

    def _taken_apart(self, value: Any) -> tuple[Any, ...]:
        """The kind of a value, and then the simpler values that make it up."""
        if type(value) is tuple:
            return "tuple", *value
        if _is_named_tuple_class(type(value)):
            return "named tuple", type(value), *value
        if _is_named_tuple_class(value):
            return "class", value.__module__, value.__qualname__, value._fields, value.__new__.__defaults__
        if isinstance(value, np.ndarray | np.generic):
            return "array", repr(value.dtype), np.isscalar(value), value.shape, value.strides, value.tobytes()
        if isinstance(value, CodeType):
            arguments = (value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames)
            handlers = getattr(value, "co_exceptiontable", b"")  # new in Python 3.11
            return "code", value.co_code, value.co_consts, value.co_names, value.co_freevars, arguments, handlers
        if isinstance(value, types.BaseTuple):
            return "tuple type", getattr(value, "instance_class", None), *value.types
        if isinstance(value, types.Omitted):
            return "default", value.value
        if name := _library_name(value):
            return "library", name
        if isinstance(value, ModuleType):
            return "module", value.__name__, *self._attributes_of(value)
        self.is_complete = False
        return ("unknown",)

    def _attributes_of(self, module: ModuleType) -> list[tuple[str, Any]]:
        if module in self._modules:  # modules may name each other
            return []
        self._modules.append(module)
        return [(name, getattr(module, name)) for name in self._attribute_names if hasattr(module, name)]


def digest_of(source: Source, *context: Any) -> str | None:
    """The digest of a function, of all that it calls, and of some other values. It is None if any is not understood."""
    of_context = _Description(attribute_names=[])
    of_context.add(context)
    digest = hashlib.sha256(of_context.text.encode())
    is_complete = of_context.is_complete
    sources = [source]
    for each in sources:  # the list grows as callees are found
        description = each.describe()
        is_complete &= description.is_complete
        sources += [callee for callee in dict.fromkeys(description.callees) if callee not in sources]
        places = [sources.index(callee) for callee in description.callees]
        digest.update(f"{description.text}{places}".encode())
    return digest.hexdigest() if is_complete else None
