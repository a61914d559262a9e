"""Estimates of value by signal.

Few wins fall in any one cell, so a curve is fitted through all the cells, and each cell's own mean is *shrunk* towards
that curve: the curve is counted as some imagined wins, beside the cell's real ones.
"""

import math

import numpy as np

from ucbros_agents.bidders.late import is_late, ripe_in
from ucbros_agents.bidders.paced.evidence import EARNED, LEAST_SIGNAL, WINS, Evidence
from ucbros_agents.bidders.paced.value_model import LEAST_SHARE_OF_MEAN
from ucbros_agents.bidders.value_bound import value_moments, variance_at
from ucbros_gym.compiled import allocating_kernel, kernel
from ucbros_gym.core.arrays import Floats

# How far a cell's value is expected to stray from the curve, as a standard deviation in shares of the curve's height.
CELL_SPREAD = 0.3
# With a lone signal, value is taken to be in proportion to some power of it. Each power has a weight before any
# evidence. Most of it is on 1, where the signal is a true prediction such as pCTR, and on 0, where it is useless.
_POWERS = (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
_FIRST_WEIGHTS = (0.01, 0.01, 0.01, 0.2, 0.05, 0.1, 0.15, 0.4, 0.04, 0.02, 0.01)
# Predictions are least reliable at their extreme. So each power comes twice: once as it is, and once levelling off
# for this share of the auctions, which have the largest signals.
_EXTREME_SHARE = 0.005
# A straight line is weighed beside them, for a signal that is a score and not a rate. This is its first weight.
_FIRST_WEIGHT_OF_LINE = 0.02

# A line, or with several signals a plane, is fitted one signal at a time, and goes through all of them this many times.
_SWEEPS = 8
# These only keep a divisor from being 0.
_TINY_WINS = 1e-9
_TINY_CURVATURE = 1e-30


@kernel
def _mean_signal(evidence: Evidence, cell: int, feature: int) -> float:
    visits = evidence.visits[cell]
    return float(evidence.signal_sums[cell, feature] / visits) if visits > 0 else 0.0


@kernel
def _scale_and_score(shape: Floats, wins: Floats, earned: Floats, lump: float) -> float:
    """Scale a curve to a mean of 1 over the wins, and return the log of Poisson's likelihood for what each earned."""
    total_height = 0.0
    total_wins = 0.0
    for cell in range(len(shape)):
        if shape[cell] > 0:
            total_height += (wins[cell] + _TINY_WINS) * shape[cell]
            total_wins += wins[cell] + _TINY_WINS
    log_likelihood = 0.0
    for cell in range(len(shape)):
        shape[cell] *= total_wins / total_height
        if earned[cell] > 0 and shape[cell] > 0:
            log_likelihood += earned[cell] / lump * math.log(shape[cell])
    return log_likelihood


@kernel
def _least_extreme_signal(evidence: Evidence) -> float:
    """The signal above which `_EXTREME_SHARE` of the auctions lie. A lone signal's cells are in rising order."""
    visits_left = _EXTREME_SHARE * evidence.visits.sum()
    cell = len(evidence.visits) - 1
    while cell > 0 and visits_left >= evidence.visits[cell]:
        visits_left -= evidence.visits[cell]
        cell -= 1
    return max(_mean_signal(evidence, cell, 0), LEAST_SIGNAL)


@allocating_kernel
def _blend_with_powers(evidence: Evidence, wins: Floats, earned: Floats, fitted: Floats) -> None:
    """Average the line in `fitted` with the power laws, each weighted by how well it explains where value was earned.

    The line alone would be flattened by a few huge signals. A power law, being straight on a log scale, is not.
    """
    cells = len(wins)
    mean, variance = value_moments(evidence.values[0])
    # Values are counted as if they came in lumps of this size, which for clicks is one click.
    lump = variance / mean
    # The candidate curves are each power as it is and levelled off, in pairs, and last the line.
    line = 2 * len(_POWERS)
    ceiling = _least_extreme_signal(evidence)
    shapes = np.zeros((line + 1, cells))
    for cell in range(cells):
        if evidence.visits[cell] > 0:
            shapes[line, cell] = fitted[cell]
            signal = max(_mean_signal(evidence, cell, 0), LEAST_SIGNAL)
            for pair in range(len(_POWERS)):
                height = signal ** _POWERS[pair]
                shapes[2 * pair, cell] = height
                shapes[2 * pair + 1, cell] = height if signal <= ceiling else ceiling ** _POWERS[pair]
        fitted[cell] = 0.0

    log_weights = np.zeros(line + 1)
    best_log_weight = -math.inf
    for law in range(line + 1):
        first_weight = _FIRST_WEIGHT_OF_LINE if law == line else _FIRST_WEIGHTS[law // 2] / 2
        log_weights[law] = math.log(first_weight) + _scale_and_score(shapes[law], wins, earned, lump)
        best_log_weight = max(best_log_weight, log_weights[law])

    total_weight = 0.0
    for law in range(line + 1):
        weight = math.exp(log_weights[law] - best_log_weight)
        total_weight += weight
        for cell in range(cells):
            fitted[cell] += weight * shapes[law, cell]
    for cell in range(cells):
        fitted[cell] *= mean / total_weight


@allocating_kernel
def _fit_plane(evidence: Evidence, wins: Floats, earned: Floats, fitted: Floats) -> None:
    """Write into `fitted` a ridge regression on the signals, found by moving each slope in turn to its best value."""
    cells = len(wins)
    mean, variance = value_moments(evidence.values[0])
    all_wins = _TINY_WINS
    for cell in range(cells):
        all_wins += wins[cell]
        fitted[cell] = mean

    slopes = np.zeros(evidence.features)
    for _ in range(_SWEEPS):
        for feature in range(evidence.features):
            # The plane turns about the feature's mean over all wins, so that the mean value stays as it is.
            centre = 0.0
            for cell in range(cells):
                centre += wins[cell] * _mean_signal(evidence, cell, feature) / all_wins

            # The ridge pulls the slope towards 0, but weakly enough to allow mean / centre, which is the slope if
            # value is proportional to the feature.
            ridge = variance * (centre / mean) ** 2 + _TINY_CURVATURE
            gradient = -ridge * slopes[feature]
            curvature = ridge
            for cell in range(cells):
                offset = _mean_signal(evidence, cell, feature) - centre
                residual = earned[cell] - wins[cell] * fitted[cell]
                gradient += offset * residual
                curvature += wins[cell] * offset**2

            slopes[feature] += gradient / curvature
            for cell in range(cells):
                offset = _mean_signal(evidence, cell, feature) - centre
                fitted[cell] += offset * gradient / curvature
    for cell in range(cells):
        fitted[cell] = max(fitted[cell], LEAST_SHARE_OF_MEAN * mean)


@allocating_kernel
def cell_values(evidence: Evidence) -> Floats:
    """Estimate the mean scaled value of a win in each cell: its own, shrunk towards a curve through all the cells."""
    cells = len(evidence.visits)
    mean, _ = value_moments(evidence.values[0])
    if evidence.features == 0:
        return np.full(cells, mean)

    wins = np.zeros(cells)
    earned = np.zeros(cells)
    is_delayed = is_late(evidence.late)
    for cell in range(cells):
        if is_delayed:
            wins[cell], earned[cell] = ripe_in(evidence.late, cell)
        elif evidence.visits[cell] > 0:
            wins[cell] = evidence.sums[cell, WINS].sum()
            earned[cell] = evidence.sums[cell, EARNED].sum()
    if is_delayed and earned.sum() == 0 and evidence.values[0]["total"] > 0:
        return np.full(cells, mean)  # the agent is not told which wins its values come from

    estimates = np.zeros(cells)
    _fit_plane(evidence, wins, earned, estimates)
    if evidence.features == 1:
        _blend_with_powers(evidence, wins, earned, estimates)

    for cell in range(cells):
        if evidence.visits[cell] > 0:
            curve = min(estimates[cell], 1.0)
            imagined_wins = variance_at(evidence.values[0], curve) / (CELL_SPREAD * curve) ** 2
            estimates[cell] = (earned[cell] + imagined_wins * curve) / (wins[cell] + imagined_wins)
        else:
            estimates[cell] = mean
    return estimates
