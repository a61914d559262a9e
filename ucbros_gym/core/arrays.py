"""Names for the array types used throughout."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Observation: TypeAlias = NDArray[Any]  # float32
# One number, or an array of them.
Elementwise: TypeAlias = Any

_Array = TypeVar("_Array", bound=NDArray[Any])


def read_only(array: _Array) -> _Array:
    """Lock an array in place and return it, so that no agent that sees it can change the env by accident."""
    array.flags.writeable = False
    return array
