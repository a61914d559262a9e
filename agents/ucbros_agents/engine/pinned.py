"""Fast calls of an agent's kernels from Python, one round at a time.

On each call numba would work out the type of the agent's state and unpack every array in it, which takes several
times as long as the round itself. So the state is unpacked once, and *pinned*: its native form is kept in a buffer.
Each round then passes only that buffer's address. The arrays are not copied, so they must be kept alive meanwhile.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import boolean, float64, int64

from ucbros_agents.engine.input_checks import SOUND, fault_in
from ucbros_agents.engine.loop import book
from ucbros_gym.compiled import intrinsic_kernel, specialised
from ucbros_gym.core.arrays import Floats

_CURVES_TYPE = numba.types.Array(float64, ndim=2, layout="C", readonly=True)
_ACT_TYPES = (int64, float64)
_LEARN_TYPES = (int64, int64, float64, boolean, float64, float64, _CURVES_TYPE, boolean)

# The templates below call these. `specialised` puts one agent's own in their place.
_act: Any = None
_learn: Any = None
_store: Any = None
_load: Any = None


def _pin_template(pinned: Any, address: int) -> None:
    _store(address, pinned)


def _act_template(address: int, uniform: float) -> Any:
    state, accounts, _, signal = _load(address)
    return _act(state, accounts[0], uniform, signal)


def _learn_template(
    address: int, action: int, bid: float, won: bool, spend: float, value: float, curves: Floats, has_curves: bool
) -> int:
    state, accounts, rules, _ = _load(address)
    fault = fault_in(rules, action, bid, won, spend, value, curves, has_curves)
    if fault == SOUND:
        _learn(state, accounts[0], book(accounts[0], action, won, spend, value, has_curves), curves)
    return fault


def _memory_access(pinned_type: Any) -> dict[str, Any]:
    """A `_store` and a `_load` for values of one type."""

    def store(typing_context: Any, address: Any, pinned: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = builder.inttoptr(arguments[0], context.get_value_type(pinned_type).as_pointer())
            builder.store(arguments[1], pointer)
            return context.get_dummy_value()

        return numba.types.none(address, pinned), generate

    def load(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = builder.inttoptr(arguments[0], context.get_value_type(pinned_type).as_pointer())
            return builder.load(pointer)

        return pinned_type(address), generate

    return {"_store": intrinsic_kernel(store), "_load": intrinsic_kernel(load)}


@cache
def _compiled(act: Any, learn: Any, pinned_type: Any) -> tuple[int, list[Any]]:
    """The bytes that a pinned value takes, and the three templates for it."""
    replacements = {"_act": act, "_learn": learn, **_memory_access(pinned_type)}
    templates = (_pin_template, _act_template, _learn_template)
    pin, act, learn = [specialised(each, replacements) for each in templates]
    size = pin.targetctx.get_abi_sizeof(pin.targetctx.get_value_type(pinned_type))
    # `compile` gives a function for just those types, which does not look at what it is passed.
    # The last two are returned only so that their code is kept alive.
    return size, [pin, act.compile(_ACT_TYPES), learn.compile(_LEARN_TYPES), act, learn]


class Pinned:
    """An agent's state, ready for fast calls. A deep copy or a pickle of it is None, so the agent's copy pins anew.

    `pinned` has the state, the account, the `FeedbackRules`, and the array that holds each round's signal.
    """

    # Both take `address` first. `act` also takes a uniform draw, and returns what the agent's kernel does.
    act: Callable[..., tuple[int, float]]
    # This also takes the arguments of `fault_in` after the rules. It returns that fault, and learns only if none.
    # Nothing checks their types, so they must be those that `has_kernel_types` accepts.
    learn: Callable[..., int]

    def __init__(self, act: Any, learn: Any, pinned: tuple[Any, ...]) -> None:
        self._kept_alive = pinned
        self.state = pinned[0]
        self.address = 0
        if numba.config.DISABLE_JIT:
            replacements = {"_act": act, "_learn": learn, "_load": lambda address: pinned}
            self.act, self.learn = [specialised(each, replacements) for each in (_act_template, _learn_template)]
            return
        size, (pin, self.act, self.learn, *_) = _compiled(act, learn, numba.typeof(pinned))
        self._buffer = np.empty(size, np.uint8)
        self.address = self._buffer.ctypes.data
        pin(pinned, self.address)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
