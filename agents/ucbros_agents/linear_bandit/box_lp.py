"""A small LP over the box [-1, 1]^d, by the dual simplex method. `linprog` takes a thousand times as long."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Ints

_TOLERANCE = 1e-10


class BoxLP(NamedTuple):
    """Maximise <rows[0], x> subject to <rows[i], x> <= 0 for the other rows. Solving overwrites `rows`.

    `rows` is the tableau over the d non-basic variables. Variables 0 to d - 1 are x, and the rest are slacks.
    """

    rows: Floats
    point: Floats
    non_basic: Ints
    basic: Ints


def new_box_lp(dimension: int, constraints: int) -> BoxLP:
    rows = np.zeros((constraints + 1, dimension))
    return BoxLP(
        rows,
        np.zeros(dimension + constraints),
        np.zeros(dimension, np.int64),
        np.zeros(constraints + 1, np.int64),
    )


@kernel
def _most_violated(lp: BoxLP) -> tuple[int, float]:
    """Set the basic variables. Return the row of the one furthest past a bound, or 0, and that bound."""
    dimension = len(lp.non_basic)
    worst_row, worst, bound = 0, _TOLERANCE, 0.0
    for row in range(1, len(lp.rows)):
        level = 0.0
        for column in range(dimension):
            level -= lp.rows[row, column] * lp.point[lp.non_basic[column]]
        lp.point[lp.basic[row]] = level
        nearest = min(max(level, -1.0), 1.0) if lp.basic[row] < dimension else max(level, 0.0)
        if abs(level - nearest) > worst:
            worst_row, worst, bound = row, abs(level - nearest), nearest
    return worst_row, bound


@kernel
def _pivot(lp: BoxLP, pivot_row: int, pivot_column: int) -> None:
    inverse = 1 / lp.rows[pivot_row, pivot_column]
    lp.rows[pivot_row, pivot_column] = 1.0
    for column in range(len(lp.non_basic)):
        lp.rows[pivot_row, column] *= inverse
    for row in range(len(lp.rows)):
        if row != pivot_row:
            factor, lp.rows[row, pivot_column] = lp.rows[row, pivot_column], 0.0
            for column in range(len(lp.non_basic)):
                lp.rows[row, column] -= factor * lp.rows[pivot_row, column]
    lp.basic[pivot_row], lp.non_basic[pivot_column] = lp.non_basic[pivot_column], lp.basic[pivot_row]


@kernel
def solve(lp: BoxLP, to_beat: float) -> float:
    """The optimum, reached at `point[:d]`; or minus infinity as soon as it cannot exceed `to_beat`."""
    dimension = len(lp.non_basic)
    for column in range(dimension):
        lp.non_basic[column], lp.point[column] = column, 1.0 if lp.rows[0, column] >= 0 else -1.0
    for row in range(1, len(lp.rows)):
        lp.basic[row] = dimension + row - 1
    for _ in range(50 * len(lp.point)):
        objective = 0.0
        for column in range(dimension):
            objective += lp.rows[0, column] * lp.point[lp.non_basic[column]]
        if objective <= to_beat:
            break
        row, bound = _most_violated(lp)
        if row == 0:
            return objective
        needed = 1.0 if bound > lp.point[lp.basic[row]] else -1.0
        entering, least = -1, math.inf
        for column in range(dimension):
            free_to_move = -1.0 if lp.point[lp.non_basic[column]] > 0 else 1.0
            help_given = -needed * free_to_move * lp.rows[row, column]
            if help_given > _TOLERANCE and abs(lp.rows[0, column]) < least * help_given:
                entering, least = column, abs(lp.rows[0, column]) / help_given
        if entering < 0:
            break
        lp.point[lp.basic[row]] = bound
        _pivot(lp, row, entering)
    return -math.inf
