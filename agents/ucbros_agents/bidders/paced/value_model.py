"""Estimates of value by signal and by price. Each level of detail is shrunk towards the one above it."""

import numpy as np

from ucbros_agents.bidders.paced.evidence import EARNED, OWN_OUTCOME, WINS, Evidence
from ucbros_agents.bidders.value_bound import value_moments
from ucbros_gym.compiled import allocating_kernel
from ucbros_gym.core.arrays import Floats

BANDS = 16
# Prior standard deviations, as shares of the mean value: of a cell about the regression on the signal, of the
# change from the cheapest auctions to the dearest, and of a price band about that trend.
CELL_SPREAD = 0.3
TREND_SPREAD = 0.7
BAND_SPREAD = 0.1
_SWEEPS = 8


@allocating_kernel
def cell_values(evidence: Evidence) -> Floats:
    """Each cell's mean value: its own wins, shrunk to a ridge regression on the signal."""
    cells = len(evidence.visits)
    mean, variance = value_moments(evidence.values[0])
    fitted, wins, earned, offset = np.full(cells, mean), np.zeros(cells), np.zeros(cells), np.zeros(cells)
    if evidence.features == 0:
        return fitted
    for cell in range(cells):
        if evidence.visits[cell] > 0:
            wins[cell], earned[cell] = evidence.sums[cell, WINS].sum(), evidence.sums[cell, EARNED].sum()
    all_wins = wins.sum() + 1e-9
    slopes = np.zeros(evidence.features)
    for step in range(_SWEEPS * evidence.features):
        feature, centre = step % evidence.features, 0.0
        for cell in range(cells):
            offset[cell] = evidence.signal_sums[cell, feature] / max(evidence.visits[cell], 1e-300)
            centre += wins[cell] * offset[cell] / all_wins
        # The prior: value may well be proportional to a feature.
        curvature = variance * (centre / mean) ** 2 + 1e-30
        gradient = -curvature * slopes[feature]
        for cell in range(cells):
            offset[cell] -= centre
            gradient += offset[cell] * (earned[cell] - wins[cell] * fitted[cell])
            curvature += wins[cell] * offset[cell] ** 2
        slopes[feature] += gradient / curvature
        for cell in range(cells):
            fitted[cell] += offset[cell] * gradient / curvature
    prior_wins = variance / (CELL_SPREAD * mean) ** 2
    for cell in range(cells):
        prior = min(max(fitted[cell], 0.05 * mean), 1.0)
        fitted[cell] = (earned[cell] + prior_wins * prior) / (wins[cell] + prior_wins)
    return fitted


@allocating_kernel
def bid_values(evidence: Evidence, own: Floats, mean: float, chance: Floats, value: Floats) -> None:
    """Write E[v x(b)], with value estimated in price bands that each hold an equal share of the auctions."""
    variance = value_moments(evidence.values[0])[1]
    band_of = np.zeros(len(chance), np.int64)
    wins, earned, estimate = np.zeros(BANDS), np.zeros(BANDS), np.zeros(BANDS)
    below, centre = 0.0, 0.0
    for bid in range(len(chance)):
        band = band_of[bid] = min(int(BANDS * (below + chance[bid]) / 2), BANDS - 1)
        below = max(below, chance[bid])
        wins[band] += own[WINS, bid]
        earned[band] += own[EARNED, bid]
        centre += own[WINS, bid] * band
    centre /= wins.sum() + 1e-9
    gradient, curvature = 0.0, variance * (BANDS / (TREND_SPREAD * mean)) ** 2
    for band in range(BANDS):
        gradient += (band - centre) * (earned[band] - wins[band] * mean)
        curvature += wins[band] * (band - centre) ** 2
    prior_wins = variance / (BAND_SPREAD * mean) ** 2
    for band in range(BANDS):
        prior = max(mean + (band - centre) * gradient / curvature, 0.05 * mean)
        estimate[band] = (earned[band] + prior_wins * prior) / (wins[band] + prior_wins)
    below = total = 0.0
    for bid in range(len(chance)):
        if evidence.revealed == OWN_OUTCOME:
            value[bid] = chance[bid] * estimate[band_of[bid]]
        else:
            total += (chance[bid] - below) * estimate[band_of[bid]]
            value[bid], below = total, chance[bid]
