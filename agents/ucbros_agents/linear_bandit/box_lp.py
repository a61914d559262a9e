"""A small LP over the box [-1, 1]^d, by the dual simplex method. `linprog` takes a thousand times as long."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Ints

# The row of `BoxLP.rows` that holds the objective. The constraints follow it.
OBJECTIVE = 0

# Anything smaller than this is taken for rounding error.
_TOLERANCE = 1e-10
# Rounding can make the method cycle, so it gives up after this many pivots for each variable.
_PIVOTS_PER_VARIABLE = 50
# What a search returns when it finds no row, or no column.
_NOT_FOUND = -1


class BoxLP(NamedTuple):
    """The problem: maximise <rows[0], x> over the box, subject to <rows[i], x> <= 0 for every other row.

    Variables 0 to d - 1 are the coordinates of x. The rest are the constraints' slacks, which must not be negative.
    At any time d variables are *non-basic*, and sit at one of their bounds. They determine the others, the *basic*
    variables.
    """

    # Of shape (1 + constraints, d). The caller writes the problem here. `solve` overwrites it with the simplex tableau,
    # which has a column for each non-basic variable.
    rows: Floats
    point: Floats  # the value of every variable
    non_basic: Ints  # the variable that each column stands for
    # The variable that each constraint's row stands for. The objective's entry is ignored.
    basic: Ints


def new_box_lp(dimension: int, constraints: int) -> BoxLP:
    """Allocate the arrays for an LP, filled with zeros. They can be used for any number of solves."""
    return BoxLP(
        rows=np.zeros((constraints + 1, dimension)),
        point=np.zeros(dimension + constraints),
        non_basic=np.zeros(dimension, np.int64),
        basic=np.zeros(constraints + 1, np.int64),
    )


@kernel
def _most_violated(lp: BoxLP) -> tuple[int, float]:
    """Compute the basic variables into `lp.point`, and find the one that is furthest outside its bounds.

    It returns that variable's row, or `_NOT_FOUND` if there is none, and the bound that it breaks.
    """
    dimension = len(lp.non_basic)
    worst_row = _NOT_FOUND
    worst_violation = _TOLERANCE
    broken_bound = 0.0
    for row in range(OBJECTIVE + 1, len(lp.rows)):
        level = 0.0
        for column in range(dimension):
            level -= lp.rows[row, column] * lp.point[lp.non_basic[column]]
        variable = lp.basic[row]
        lp.point[variable] = level

        is_slack = variable >= dimension
        nearest_allowed = max(level, 0.0) if is_slack else min(max(level, -1.0), 1.0)
        violation = abs(level - nearest_allowed)
        if violation > worst_violation:
            worst_row = row
            worst_violation = violation
            broken_bound = nearest_allowed
    return worst_row, broken_bound


@kernel
def _pivot(lp: BoxLP, pivot_row: int, pivot_column: int) -> None:
    """Swap a row's basic variable with a column's non-basic one, and rewrite the tableau to match."""
    dimension = len(lp.non_basic)
    inverse = 1 / lp.rows[pivot_row, pivot_column]
    # The pivot column is handed to the variable that leaves. Its coefficient is 1 in its own row, and 0 in the others.
    lp.rows[pivot_row, pivot_column] = 1.0
    for column in range(dimension):
        lp.rows[pivot_row, column] *= inverse
    for row in range(len(lp.rows)):
        if row != pivot_row:
            factor = lp.rows[row, pivot_column]
            lp.rows[row, pivot_column] = 0.0
            for column in range(dimension):
                lp.rows[row, column] -= factor * lp.rows[pivot_row, column]
    lp.basic[pivot_row], lp.non_basic[pivot_column] = lp.non_basic[pivot_column], lp.basic[pivot_row]


@kernel
def solve(lp: BoxLP, to_beat: float) -> float:
    """Solve the LP, unless it turns out that its optimum cannot exceed `to_beat`.

    The method starts at the best corner of the box, and mends one broken bound at a time. The objective never rises
    on the way, so the search can stop as soon as it has fallen to `to_beat`.

    It returns the optimum, or minus infinity if it stopped. The first d entries of `lp.point` receive the best x.
    """
    dimension = len(lp.non_basic)
    for column in range(dimension):
        lp.non_basic[column] = column
        lp.point[column] = 1.0 if lp.rows[OBJECTIVE, column] >= 0 else -1.0
    for row in range(OBJECTIVE + 1, len(lp.rows)):
        slack_variable = dimension + row - 1
        lp.basic[row] = slack_variable

    for _ in range(_PIVOTS_PER_VARIABLE * len(lp.point)):
        objective = 0.0
        for column in range(dimension):
            objective += lp.rows[OBJECTIVE, column] * lp.point[lp.non_basic[column]]
        if objective <= to_beat:
            break
        leaving_row, broken_bound = _most_violated(lp)
        if leaving_row == _NOT_FOUND:
            return objective

        # Find the non-basic variable that mends the broken bound at the least loss of objective.
        leaving_variable = lp.basic[leaving_row]
        needed_direction = 1.0 if broken_bound > lp.point[leaving_variable] else -1.0
        entering_column = _NOT_FOUND
        least_ratio = math.inf
        for column in range(dimension):
            # A variable at its upper bound of 1 can only fall. One at its lower bound, -1 or 0, can only rise.
            free_direction = -1.0 if lp.point[lp.non_basic[column]] > 0 else 1.0
            mending_rate = -needed_direction * free_direction * lp.rows[leaving_row, column]
            loss_rate = abs(lp.rows[OBJECTIVE, column])
            if mending_rate > _TOLERANCE and loss_rate < least_ratio * mending_rate:
                entering_column = column
                least_ratio = loss_rate / mending_rate
        if entering_column == _NOT_FOUND:
            break

        lp.point[leaving_variable] = broken_bound
        _pivot(lp, leaving_row, entering_column)
    return -math.inf
