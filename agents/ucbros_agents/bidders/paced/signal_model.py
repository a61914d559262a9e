"""Estimates of value by signal.

Few wins fall in any one cell, so a curve is fitted through all the cells, and each cell's own mean is *shrunk* towards
that curve: the curve is counted as some imagined wins, beside the cell's real ones.
"""

import math

import numpy as np

from ucbros_agents.bidders.late import ripe_in
from ucbros_agents.bidders.paced.evidence import EARNED, LEAST_SIGNAL, MAX_FEATURES, WINS, Evidence, mean_signal
from ucbros_agents.bidders.paced.value_model import LEAST_SHARE_OF_MEAN
from ucbros_agents.bidders.value_bound import value_moments, variance_at
from ucbros_gym.compiled import inlined_kernel, occasional_kernel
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

# A line, or with several signals a plane, is fitted one signal at a time, and goes through several this many times.
_SWEEPS = 8
# These only keep a divisor from being 0.
_TINY_WINS = 1e-9
_TINY_CURVATURE = 1e-30

# The work is done in a `room`, whose first `count` columns stand for the cells that were visited. Its rows are:
_CELL, _VISITS, _WINS, _EARNED, _FITTED, _SHAPE, _LOG_SIGNAL, _FIRST_SIGNAL = range(8)
ROOM_ROWS = _FIRST_SIGNAL + MAX_FEATURES


@inlined_kernel
def _least_extreme_signal(room: Floats, count: int) -> float:
    """The signal above which `_EXTREME_SHARE` of the auctions lie. A lone signal's cells are in rising order."""
    visits_left = 0.0
    for column in range(count):
        visits_left += _EXTREME_SHARE * room[_VISITS, column]
    column = count - 1
    while column > 0 and visits_left >= room[_VISITS, column]:
        visits_left -= room[_VISITS, column]
        column -= 1
    return float(max(room[_FIRST_SIGNAL, column], LEAST_SIGNAL))


@inlined_kernel
def _blend_with_powers(room: Floats, count: int, mean: float, variance: float) -> None:
    """Average the fitted line with the power laws, each weighted by how well it explains where value was earned.

    The line alone would be flattened by a few huge signals. A power law, being straight on a log scale, is not.
    """
    # Values are counted as if they came in lumps of this size, which for clicks is one click.
    lump = variance / mean
    log_ceiling = math.log(_least_extreme_signal(room, count))
    best_log_weight = -math.inf
    total_weight = 0.0
    # The line comes first, and then each power: as it is, and levelled off.
    for law in range(-1, 2 * len(_POWERS)):
        total_height = total_wins = total_lumps = log_likelihood = 0.0
        for column in range(count):
            if law < 0:
                room[_LOG_SIGNAL, column] = math.log(max(room[_FIRST_SIGNAL, column], LEAST_SIGNAL))
                log_height = math.log(room[_FITTED, column])
            else:
                log_signal = room[_LOG_SIGNAL, column]
                log_height = _POWERS[law // 2] * (min(log_signal, log_ceiling) if law % 2 else log_signal)
            room[_SHAPE, column] = math.exp(log_height)
            total_height += (room[_WINS, column] + _TINY_WINS) * room[_SHAPE, column]
            total_wins += room[_WINS, column] + _TINY_WINS
            total_lumps += room[_EARNED, column] / lump
            log_likelihood += room[_EARNED, column] / lump * log_height
        # The likelihood is Poisson's, for the curve scaled to a mean of 1 over the wins.
        scale = total_wins / total_height
        first_weight = _FIRST_WEIGHT_OF_LINE if law < 0 else _FIRST_WEIGHTS[law // 2] / 2
        log_weight = math.log(first_weight) + log_likelihood + total_lumps * math.log(scale)

        # Weights are kept relative to the best so far, so that none overflows.
        earlier_weight = total_weight * math.exp(min(best_log_weight - log_weight, 0.0))
        best_log_weight = max(best_log_weight, log_weight)
        weight = math.exp(log_weight - best_log_weight)
        total_weight = earlier_weight + weight
        for column in range(count):
            curve = mean * scale * room[_SHAPE, column]
            room[_FITTED, column] = (earlier_weight * room[_FITTED, column] + weight * curve) / total_weight


@inlined_kernel
def _fit_plane(room: Floats, count: int, features: int, mean: float, variance: float) -> None:
    """Fit a ridge regression on the signals, by moving each slope in turn to its best value."""
    slopes = room[_SHAPE]  # there are never more features than cells
    all_wins = _TINY_WINS
    for column in range(count):
        all_wins += room[_WINS, column]
        room[_FITTED, column] = mean

    for sweep in range(_SWEEPS if features > 1 else 1):
        for feature in range(features):
            row = _FIRST_SIGNAL + feature
            # The plane turns about the feature's mean over all wins, so that the mean value stays as it is.
            centre = 0.0
            for column in range(count):
                centre += room[_WINS, column] * room[row, column] / all_wins

            # The ridge pulls the slope towards 0, but weakly enough to allow mean / centre, which is the slope if
            # value is proportional to the feature.
            ridge = variance * (centre / mean) ** 2 + _TINY_CURVATURE
            slope = slopes[feature] if sweep else 0.0
            gradient = -ridge * slope
            curvature = ridge
            for column in range(count):
                offset = room[row, column] - centre
                residual = room[_EARNED, column] - room[_WINS, column] * room[_FITTED, column]
                gradient += offset * residual
                curvature += room[_WINS, column] * offset**2

            slopes[feature] = slope + gradient / curvature
            for column in range(count):
                room[_FITTED, column] += (room[row, column] - centre) * gradient / curvature
    for column in range(count):
        room[_FITTED, column] = max(room[_FITTED, column], LEAST_SHARE_OF_MEAN * mean)


@occasional_kernel
def write_cell_values(evidence: Evidence, means: Floats, room: Floats) -> None:
    """Write each cell's mean scaled value of a win into `means`: its own, shrunk towards a curve through all the cells.

    `room` has the shape (ROOM_ROWS, cells).
    """
    mean, variance = value_moments(evidence.values[0])
    count = 0
    all_earned = 0.0
    for cell in range(len(evidence.visits)):
        means[cell] = mean
        if evidence.features and evidence.visits[cell] > 0:
            # Wins are counted in `late` under a delay, and otherwise in `sums`. The other of the two holds 0.
            wins, earned = ripe_in(evidence.late, cell)
            for bid in range(len(evidence.bids)):
                wins += evidence.sums[cell, WINS, bid]
                earned += evidence.sums[cell, EARNED, bid]
            room[_CELL, count] = cell
            room[_VISITS, count] = evidence.visits[cell]
            room[_WINS, count] = wins
            room[_EARNED, count] = earned
            for feature in range(evidence.features):
                room[_FIRST_SIGNAL + feature, count] = mean_signal(evidence, cell, feature)
            all_earned += earned
            count += 1
    is_told_of_sources = all_earned > 0 or evidence.values[0]["total"] == 0  # by `value_arrived`, under a delay
    if count == 0 or not is_told_of_sources:
        return

    _fit_plane(room, count, evidence.features, mean, variance)
    if evidence.features == 1:
        _blend_with_powers(room, count, mean, variance)
    for column in range(count):
        curve = min(room[_FITTED, column], 1.0)
        imagined_wins = variance_at(evidence.values[0], curve) / (CELL_SPREAD * curve) ** 2
        earned = room[_EARNED, column] + imagined_wins * curve
        means[int(room[_CELL, column])] = earned / (room[_WINS, column] + imagined_wins)


def cell_values(evidence: Evidence) -> Floats:
    """What `write_cell_values` writes, as a new array. No agent calls it, but it is a released name."""
    means = np.zeros_like(evidence.visits)
    write_cell_values(evidence, means, np.zeros((ROOM_ROWS, len(means))))
    return means
