"""Filling in what a bidder's own log hides: the outcome of each auction that it lost, and the prices it never saw.

`docs/log-method.md` describes the method, and what it assumes.
"""

import numpy as np

from ucbros_gym.core.arrays import Ints
from ucbros_gym.logs.filling.blind import prices_from_wins
from ucbros_gym.logs.filling.observed import Filled as Filled
from ucbros_gym.logs.filling.observed import Observed as Observed
from ucbros_gym.logs.filling.outcomes import fill_values
from ucbros_gym.logs.filling.survival import prices_from_survival


def fill(observed: Observed, rng: np.random.Generator, known_value: bool, row_ids: Ints | None = None) -> Filled:
    """Give every row a price and an outcome.

    `known_value` says that the signal is the value itself, so that no outcome is hidden. For a resampled log, `row_ids`
    has each row's index in the real one, since cross-validation must keep a row's copies together.
    """
    groups = observed.signal_groups()
    if observed.is_blind:
        prices, reach, floor = prices_from_wins(observed, rng)
    else:
        prices, reach, floor = prices_from_survival(observed, groups, rng)
    if known_value and observed.signals is not None:
        return Filled(prices, observed.signals, reach, floor)
    values = fill_values(observed, prices, groups, np.arange(len(prices)) if row_ids is None else row_ids, rng)
    return Filled(prices, values, reach, floor)
