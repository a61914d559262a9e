"""Ridge estimates of the linear bandit's vectors, with their self-normalised confidence radius."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem


class Ridge(NamedTuple):
    """Responses are in units of the problem's norm bound. Row 0 of `estimates` is f, and the rest are the g_i.

    With gram = L L', `inverse_root` is the inverse of L, so |inverse_root x| is x's norm under gram's inverse.
    """

    per_norm: float
    sub_gaussian: float
    ridge: float
    log_odds: float
    gram: Floats
    moments: Floats
    root: Floats
    inverse_root: Floats
    estimates: Floats


def new_ridge(problem: LinearProblem, ridge: float, delta: float | None) -> Ridge:
    dimension, vectors = problem.dimension, problem.constraints + 1
    return Ridge(
        per_norm=1 / problem.norm_bound,
        # A uniform draw is sub-Gaussian with its own variance.
        sub_gaussian=problem.noise / problem.norm_bound / math.sqrt(3),
        ridge=ridge,
        log_odds=math.log(vectors / (delta or 1 / problem.horizon)),
        gram=ridge * np.eye(dimension),
        moments=np.zeros((vectors, dimension)),
        root=np.zeros((dimension, dimension)),
        inverse_root=np.zeros((dimension, dimension)),
        estimates=np.zeros((vectors, dimension)),
    )


def checked_options(ridge: float, delta: float | None) -> tuple[float, float | None]:
    return checks.positive("ridge", ridge), None if delta is None else checks.positive("delta", delta, 1)


@kernel
def add_round(fit: Ridge, action: Floats, responses: Floats) -> None:
    for column in range(len(action)):
        for row in range(len(action)):
            fit.gram[row, column] += action[row] * action[column]
        for row in range(len(responses)):
            fit.moments[row, column] += responses[row] * fit.per_norm * action[column]


@kernel
def refit(fit: Ridge) -> float:
    """Update the estimates, and return the radius that holds for all of them at all times.

    LAPACK would cost more in calls than these few lines take at this size.
    """
    dimension, root, inverse = len(fit.gram), fit.root, fit.inverse_root
    log_growth = 0.0
    for row in range(dimension):
        for column in range(row + 1):
            rest = fit.gram[row, column]
            for inner in range(column):
                rest -= root[row, inner] * root[column, inner]
            root[row, column] = math.sqrt(rest) if row == column else rest / root[column, column]
        log_growth += math.log(root[row, row] ** 2 / fit.ridge)
        for column in range(row + 1):
            rest = 1.0 if row == column else 0.0
            for inner in range(column, row):
                rest -= root[row, inner] * inverse[inner, column]
            inverse[row, column] = rest / root[row, row]
    for vector in range(len(fit.estimates)):
        fit.estimates[vector] = 0.0
        for row in range(dimension):
            along = 0.0
            for column in range(row + 1):
                along += inverse[row, column] * fit.moments[vector, column]
            for column in range(row + 1):
                fit.estimates[vector, column] += inverse[row, column] * along
    return fit.sub_gaussian * math.sqrt(2 * fit.log_odds + log_growth) + math.sqrt(fit.ridge)


@kernel
def corner_offset(fit: Ridge, radius: float, corner: int, column: int) -> float:
    """An entry of one of the 2d corners of the L1 ball that holds the confidence ellipsoid, from its centre."""
    sign = 1.0 if corner % 2 == 0 else -1.0
    return float(sign * math.sqrt(len(fit.gram)) * radius * fit.inverse_root[corner // 2, column])
