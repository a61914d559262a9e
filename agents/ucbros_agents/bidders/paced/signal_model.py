"""Estimates of value by signal.

Few wins fall in any one cell, so a curve is fitted through all the cells, and each cell's own mean is *shrunk* towards
that curve: the curve is counted as some imagined wins, beside the cell's real ones.
"""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import ripe_in
from ucbros_agents.bidders.paced.evidence import EARNED, LEAST_SIGNAL, WINS, Evidence, mean_signal
from ucbros_agents.bidders.paced.value_model import LEAST_SHARE_OF_MEAN
from ucbros_agents.bidders.value_bound import value_moments
from ucbros_gym.compiled import inlined_kernel, kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats, Ints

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


class CellTable(NamedTuple):
    """Room for the work. The first `count` entries of each array stand for the cells that were visited."""

    cell: Ints
    visits: Floats
    wins: Floats
    earned: Floats
    signals: Floats  # their means, of shape (features, cells)
    log_signal: Floats
    fitted: Floats  # the height of the curve
    height: Floats  # that of the one power law that is being weighed
    slopes: Floats  # of the plane, for each feature


def new_cell_table(evidence: Evidence) -> CellTable:
    cells = len(evidence.visits)
    visits, wins, earned, log_signal, fitted, height = np.zeros((6, cells))
    signals, slopes = np.zeros((evidence.features, cells)), np.zeros(evidence.features)
    return CellTable(np.zeros(cells, np.int64), visits, wins, earned, signals, log_signal, fitted, height, slopes)


@inlined_kernel
def _least_extreme_signal(table: CellTable, count: int) -> float:
    """The signal above which `_EXTREME_SHARE` of the auctions lie. A lone signal's cells are in rising order."""
    visits_left = 0.0
    for column in range(count):
        visits_left += _EXTREME_SHARE * table.visits[column]
    column = count - 1
    while column > 0 and visits_left >= table.visits[column]:
        visits_left -= table.visits[column]
        column -= 1
    return float(max(table.signals[0, column], LEAST_SIGNAL))


@inlined_kernel
def _blend_with_powers(table: CellTable, count: int, mean: float, variance: float) -> None:
    """Average the fitted line with the power laws, each weighted by how well it explains where value was earned.

    The line alone would be flattened by a few huge signals. A power law, being straight on a log scale, is not.
    """
    # In this unit, which for clicks is one click, values are like counts.
    dispersion = variance / mean
    log_ceiling = math.log(_least_extreme_signal(table, count))
    best_log_weight = -math.inf
    total_weight = 0.0
    # The line comes first, and then each power: as it is, and levelled off.
    for law in range(-1, 2 * len(_POWERS)):
        total_height = total_wins = total_count = log_likelihood = 0.0
        for column in range(count):
            if law < 0:
                table.log_signal[column] = math.log(max(table.signals[0, column], LEAST_SIGNAL))
                log_height = math.log(table.fitted[column])
            else:
                log_signal = table.log_signal[column]
                log_height = _POWERS[law // 2] * (min(log_signal, log_ceiling) if law % 2 else log_signal)
            table.height[column] = math.exp(log_height)
            total_height += (table.wins[column] + _TINY_WINS) * table.height[column]
            total_wins += table.wins[column] + _TINY_WINS
            total_count += table.earned[column] / dispersion
            log_likelihood += table.earned[column] / dispersion * log_height
        # The likelihood is Poisson's, for the curve scaled to a mean of 1 over the wins.
        scale = total_wins / total_height
        first_weight = _FIRST_WEIGHT_OF_LINE if law < 0 else _FIRST_WEIGHTS[law // 2] / 2
        log_weight = math.log(first_weight) + log_likelihood + total_count * math.log(scale)

        # Weights are kept relative to the best so far, so that none overflows.
        earlier_weight = total_weight * math.exp(min(best_log_weight - log_weight, 0.0))
        best_log_weight = max(best_log_weight, log_weight)
        weight = math.exp(log_weight - best_log_weight)
        total_weight = earlier_weight + weight
        for column in range(count):
            curve = mean * scale * table.height[column]
            table.fitted[column] = (earlier_weight * table.fitted[column] + weight * curve) / total_weight


@inlined_kernel
def _fit_plane(table: CellTable, count: int, features: int, mean: float, variance: float) -> None:
    """Fit a ridge regression on the signals, by moving each slope in turn to its best value."""
    slopes = table.slopes
    all_wins = _TINY_WINS
    for column in range(count):
        all_wins += table.wins[column]
        table.fitted[column] = mean

    for sweep in range(_SWEEPS if features > 1 else 1):
        for feature in range(features):
            signals = table.signals[feature]
            # The plane turns about the feature's mean over all wins, so that the mean value stays as it is.
            centre = 0.0
            for column in range(count):
                centre += table.wins[column] * signals[column] / all_wins

            # The ridge pulls the slope towards 0, but weakly enough to allow mean / centre, which is the slope if
            # value is proportional to the feature.
            ridge = variance * (centre / mean) ** 2 + _TINY_CURVATURE
            slope = slopes[feature] if sweep else 0.0
            gradient = -ridge * slope
            curvature = ridge
            for column in range(count):
                offset = signals[column] - centre
                residual = table.earned[column] - table.wins[column] * table.fitted[column]
                gradient += offset * residual
                curvature += table.wins[column] * offset**2

            slopes[feature] = slope + gradient / curvature
            for column in range(count):
                table.fitted[column] += (signals[column] - centre) * gradient / curvature
    for column in range(count):
        table.fitted[column] = max(table.fitted[column], LEAST_SHARE_OF_MEAN * mean)


@kernel
def wins_in(evidence: Evidence, cell: int) -> tuple[float, float]:
    """A cell's ripe wins, and their scaled value."""
    # They are counted in `late` under a delay, and otherwise in `sums`. The other of the two holds 0.
    wins, earned = ripe_in(evidence.late, cell)
    for bid in range(len(evidence.bids)):
        wins += evidence.sums[cell, WINS, bid]
        earned += evidence.sums[cell, EARNED, bid]
    return wins, earned


@kernel
def weight_of_curve(height: float, dispersion: float) -> float:
    """How many wins the curve counts as, in a cell where it has this height."""
    return dispersion / (CELL_SPREAD**2 * height)


@occasional_kernel
def write_cell_values(table: CellTable | None, evidence: Evidence, mean: float, variance: float, means: Floats) -> None:
    """Write each cell's mean scaled value of a win into `means`: its own, shrunk towards a curve through all the cells.

    `mean` and `variance` are those of all wins. With no `table`, there is one cell.
    """
    if table is None:
        means[0] = mean
        return
    count = 0
    all_earned = 0.0
    for cell in range(len(evidence.visits)):
        means[cell] = mean
        if evidence.features and evidence.visits[cell] > 0:
            wins, earned = wins_in(evidence, cell)
            table.cell[count] = cell
            table.visits[count] = evidence.visits[cell]
            table.wins[count] = wins
            table.earned[count] = earned
            for feature in range(evidence.features):
                table.signals[feature, count] = mean_signal(evidence, cell, feature)
            all_earned += earned
            count += 1
    is_told_of_sources = all_earned > 0 or evidence.values[0]["total"] == 0  # by `value_arrived`, under a delay
    if count == 0 or not is_told_of_sources:
        return

    _fit_plane(table, count, evidence.features, mean, variance)
    if evidence.features == 1:
        _blend_with_powers(table, count, mean, variance)
    for column in range(count):
        curve = min(table.fitted[column], 1.0)
        imagined_wins = weight_of_curve(curve, variance / mean)
        earned = table.earned[column] + imagined_wins * curve
        means[table.cell[column]] = earned / (table.wins[column] + imagined_wins)


def cell_values(evidence: Evidence) -> Floats:
    """What `write_cell_values` writes, as a new array. No agent calls it, but it is a released name."""
    means = np.zeros_like(evidence.visits)
    write_cell_values(new_cell_table(evidence), evidence, *value_moments(evidence.values[0]), means)
    return means
