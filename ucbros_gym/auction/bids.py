"""The grid of bids that an action indexes."""

import warnings
from collections.abc import Sized
from typing import Any

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_BIDS


def bid_grid(bids: Any, max_bid: object, default_max: float = 1.0, needs_zero: bool = True) -> tuple[Floats, float]:
    """The bids as a read-only array, and the bound that money is scaled by.

    `bids` is a count or a list. `max_bid` is the top of evenly spaced bids, or else `default_max` is; for a list it is
    at least the top. Without `needs_zero`, a list that does not start at 0 is only warned of.
    """
    if isinstance(bids, Sized) and not isinstance(bids, str):
        return _listed_bids(bids, max_bid, needs_zero)
    count = checks.integer("bids, unless it is a list,", bids, low=2, high=MAX_BIDS)
    top = default_max if max_bid is None else checks.positive("max_bid", max_bid)
    # The top bid is appended rather than computed, so that rounding cannot move it off the bound.
    below_top = np.arange(count - 1) * top / (count - 1)
    return read_only(np.append(below_top, top)), top


def _listed_bids(bids: Any, max_bid: object, needs_zero: bool) -> tuple[Floats, float]:
    checks.integer("The number of bids", len(bids), low=2, high=MAX_BIDS)
    grid = checks.vector("bids", bids)
    if grid[0] != 0:
        advice = f"bids must start at 0, not {grid[0]:g}; put 0 first, so that the bidder can abstain."
        if needs_zero or grid[0] < 0:
            raise UsageError(advice)
        warnings.warn(f"{advice} Without it, no agent can keep its budget.", stacklevel=4)
    if (np.diff(grid) <= 0).any():
        raise UsageError("bids must increase; sort them and remove repeats.")
    bound = float(grid[-1]) if max_bid is None else checks.number("max_bid", max_bid, low=grid[-1])
    return read_only(grid), bound
