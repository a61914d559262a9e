"""A synthetic market whose signal is like a real pCTR: mostly tiny, now and then huge, and not quite true."""

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.seeding import check_seed
from ucbros_gym.markets.base import Contexts
from ucbros_gym.markets.synthetic import MarketArguments, SyntheticMarket

_MAX_LEVELS = 256
# The levels run from this many standard deviations below the median signal, to this many above.
_LOWEST, _HIGHEST = -2.5, 4.5
# Larger options would overflow, or put the smallest signals below single precision.
_MAX_SPREAD = 3
_MAX_POWER = 2


class HeavyTailMarket(SyntheticMarket):
    """Each auction shows one signal, a predicted value, which is log-normal on a grid. Each level is a context.

    Args:
        arguments: the competition at the median signal, and the mean value over all auctions.
        levels: how many values the signal can take.
        spread: the standard deviation of its logarithm.
        value_power: the mean value is in proportion to this power of the signal. At 1 the prediction is calibrated.
        price_power: the competition's CDF is raised to this power of the signal over its median.
        error: the standard deviation of each level's own error in the logarithm of its mean value.
        instance: the seed of those errors. They are the same in every episode.
    """

    def __init__(
        self,
        arguments: MarketArguments,
        levels: int = 32,
        spread: float = 1.2,
        value_power: float = 0.7,
        price_power: float = 0.3,
        error: float = 0.3,
        instance: int = 0,
    ) -> None:
        levels = checks.integer("levels", levels, low=2, high=_MAX_LEVELS)
        spread = checks.number("spread", spread, low=0.01, high=_MAX_SPREAD)
        value_power = checks.number("value_power", value_power, low=-_MAX_POWER, high=_MAX_POWER)
        price_power = checks.number("price_power", price_power, low=-_MAX_POWER, high=_MAX_POWER)
        error = checks.number("error", error, low=0, high=_MAX_SPREAD)
        rng = np.random.default_rng(check_seed(instance))

        deviations = np.linspace(_LOWEST, _HIGHEST, levels)
        shares = np.exp(-(deviations**2) / 2)
        shares /= shares.sum()
        signals = np.exp(spread * deviations)
        worths = signals**value_power * np.exp(rng.normal(0, error, levels))
        worths /= shares @ worths
        dearness = signals**price_power  # as in `Regime`
        super().__init__(arguments, regimes=np.column_stack([shares, dearness, worths]))

        scaled_signals = signals / signals[-1]
        self.signals = scaled_signals[self.law.group, np.newaxis]
        # The edges lie halfway between the levels, so that rounding cannot move a signal into the next context.
        self.contexts = Contexts(weights=np.ones(1), edges=(scaled_signals[:-1] + scaled_signals[1:]) / 2)
