"""Estimates of value by signal and by price.

Few wins fall in any one cell or price band, so each estimate is *shrunk* towards a coarser one: the coarser estimate is
counted as some imagined wins, beside the real ones. The closer the two are expected to be, the more wins it counts as.
"""

import numpy as np

from ucbros_agents.bidders.late import ARRIVED, RIPE
from ucbros_agents.bidders.paced.evidence import EARNED, OWN_OUTCOME, WINS, Evidence
from ucbros_agents.bidders.value_bound import value_moments
from ucbros_gym.compiled import allocating_kernel
from ucbros_gym.core.arrays import Floats

# The number of price bands. Each holds an equal share of the auctions, from the cheapest to the dearest.
BANDS = 16
# How far each estimate is expected to stray, as a standard deviation in shares of the mean value.
CELL_SPREAD = 0.3  # A cell's value, from the regression on the signal.
TREND_SPREAD = 0.7  # The change in value from the cheapest auctions to the dearest, from 0.
BAND_SPREAD = 0.1  # A price band's value, from that trend.

# The regression is fitted one feature at a time, and goes through all of them this many times.
_SWEEPS = 8
# A fitted line can fall below 0. It is held at this share of the mean, so that no auction looks worthless.
_LEAST_SHARE_OF_MEAN = 0.05
# These only keep a divisor from being 0.
_TINY_WINS = 1e-9
_TINY_VISITS = 1e-300
_TINY_CURVATURE = 1e-30


@allocating_kernel
def cell_values(evidence: Evidence) -> Floats:
    """Estimate each cell's mean value from its own wins, shrunk towards a ridge regression on the signal.

    Args:
        evidence: the rounds so far.

    Returns:
        A new array, with the mean scaled value of a win in each cell.
    """
    cells = len(evidence.visits)
    mean, variance = value_moments(evidence.values[0])
    # The regression's value for each cell. It starts flat, and with no signal it stays so.
    fitted = np.full(cells, mean)
    if evidence.features == 0:
        return fitted

    wins = np.zeros(cells)
    earned = np.zeros(cells)
    is_delayed = len(evidence.late.lags) > 0
    for cell in range(cells):
        if is_delayed:
            wins[cell] = evidence.late.by_cell[RIPE, cell]
            earned[cell] = evidence.late.by_cell[ARRIVED, cell]
        elif evidence.visits[cell] > 0:
            wins[cell] = evidence.sums[cell, WINS].sum()
            earned[cell] = evidence.sums[cell, EARNED].sum()
    if is_delayed and earned.sum() == 0:  # nothing has arrived, or the agent is not told where values come from
        return fitted
    all_wins = wins.sum() + _TINY_WINS

    # Fit the regression by coordinate descent: move each slope in turn to its best value, given the others.
    slopes = np.zeros(evidence.features)
    feature_means = np.zeros(cells)  # Each cell's mean of the feature whose turn it is.
    for _ in range(_SWEEPS):
        for feature in range(evidence.features):
            # The line turns about the feature's mean over all wins, so that the mean value stays as it is.
            centre = 0.0
            for cell in range(cells):
                feature_means[cell] = evidence.signal_sums[cell, feature] / max(evidence.visits[cell], _TINY_VISITS)
                centre += wins[cell] * feature_means[cell] / all_wins

            # The ridge pulls the slope towards 0, but weakly enough to allow mean / centre, which is the slope if
            # value is proportional to the feature.
            ridge = variance * (centre / mean) ** 2 + _TINY_CURVATURE
            gradient = -ridge * slopes[feature]
            curvature = ridge
            for cell in range(cells):
                offset = feature_means[cell] - centre
                residual = earned[cell] - wins[cell] * fitted[cell]
                gradient += offset * residual
                curvature += wins[cell] * offset**2

            slopes[feature] += gradient / curvature
            for cell in range(cells):
                offset = feature_means[cell] - centre
                fitted[cell] += offset * gradient / curvature

    # Shrink each cell's own mean towards the regression.
    prior_wins = variance / (CELL_SPREAD * mean) ** 2
    estimates = np.zeros(cells)
    for cell in range(cells):
        prior_value = min(max(fitted[cell], _LEAST_SHARE_OF_MEAN * mean), 1.0)
        estimates[cell] = (earned[cell] + prior_wins * prior_value) / (wins[cell] + prior_wins)
    return estimates


@allocating_kernel
def bid_values(evidence: Evidence, own: Floats, mean: float, chance: Floats, value: Floats) -> None:
    """Estimate the value that each bid earns per round in a cell, E[v x(b)], when value may depend on price.

    Args:
        evidence: the evidence, for the variance of value and for what a round shows.
        own: the cell's sums, of shape (5, bids).
        mean: the cell's mean scaled value, from `cell_values`.
        chance: each bid's chance to win in this cell.
        value: receives each bid's scaled value per round.
    """
    bid_count = len(chance)
    _, variance = value_moments(evidence.values[0])

    # Sort the wins into price bands. With the auctions ranked by price from 0 to 1, a bid wins those up to its
    # chance. Its band is the one at the middle of the stretch that it wins and lower bids do not.
    band_of = np.zeros(bid_count, np.int64)
    wins = np.zeros(BANDS)
    earned = np.zeros(BANDS)
    best_chance_below = 0.0
    sum_of_win_bands = 0.0
    for bid in range(bid_count):
        middle_rank = (best_chance_below + chance[bid]) / 2
        band = min(int(BANDS * middle_rank), BANDS - 1)
        band_of[bid] = band
        wins[band] += own[WINS, bid]
        earned[band] += own[EARNED, bid]
        sum_of_win_bands += own[WINS, bid] * band
        best_chance_below = max(best_chance_below, chance[bid])
    centre_band = sum_of_win_bands / (wins.sum() + _TINY_WINS)

    # Fit a trend: a line across the bands, which passes through the mean value at the centre band. Its slope is
    # gradient / curvature, and the curvature's starting value pulls that towards 0.
    gradient = 0.0
    curvature = variance * (BANDS / (TREND_SPREAD * mean)) ** 2
    for band in range(BANDS):
        offset = band - centre_band
        residual = earned[band] - wins[band] * mean
        gradient += offset * residual
        curvature += wins[band] * offset**2

    # Shrink each band's own mean towards the trend.
    prior_wins = variance / (BAND_SPREAD * mean) ** 2
    band_values = np.zeros(BANDS)
    for band in range(BANDS):
        trend_value = mean + (band - centre_band) * gradient / curvature
        prior_value = max(trend_value, _LEAST_SHARE_OF_MEAN * mean)
        band_values[band] = (earned[band] + prior_wins * prior_value) / (wins[band] + prior_wins)

    if evidence.revealed == OWN_OUTCOME:
        # Each win was credited to the bid placed, so a bid's band already stands for all that the bid wins.
        for bid in range(bid_count):
            value[bid] = chance[bid] * band_values[band_of[bid]]
    else:
        # A bid earns what the bid below it earns, plus the value of the extra auctions that it wins.
        total_value = 0.0
        chance_below = 0.0
        for bid in range(bid_count):
            chance_rise = chance[bid] - chance_below
            total_value += chance_rise * band_values[band_of[bid]]
            value[bid] = total_value
            chance_below = chance[bid]
