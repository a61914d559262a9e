"""Ridge estimates of the linear bandit's vectors, with their self-normalised confidence radius."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem

# A round's responses, and the rows of `Ridge.estimates`, hold the reward first and then each constraint's cost.
REWARD = 0
FIRST_COST = 1


class Ridge(NamedTuple):
    """Ridge regressions of the reward and of each cost on the action. They share their actions, and so one `gram`.

    Responses are in units of the problem's norm bound, so that no hidden vector is longer than 1.
    """

    per_norm: float  # 1 / the norm bound, which converts a response to those units
    sub_gaussian: float  # the noise's sub-Gaussian constant, in those units
    ridge: float  # the regulariser, lambda
    log_odds: float  # log(vectors / delta), where delta is the chance that any confidence set ever misses
    gram: Floats  # lambda times the identity, plus the sum of each action's outer product with itself
    moments: Floats  # the sum of response times action, with a row for each hidden vector
    root: Floats  # the lower triangular L for which gram = L L'
    # The inverse of L. The length of `inverse_root @ x` is x's norm under the inverse of `gram`.
    inverse_root: Floats
    estimates: Floats  # a row for each hidden vector: the reward's f, and then each cost's g_i


def new_ridge(problem: LinearProblem, ridge: float, delta: float | None) -> Ridge:
    """Make the regressions as they stand before the first round. A `delta` of None means 1 / T."""
    dimension = problem.dimension
    vectors = problem.constraints + 1
    failure_chance = delta or 1 / problem.horizon
    # Uniform noise on [-a, a] is sub-Gaussian with its own standard deviation, which is a / sqrt(3).
    noise_deviation = problem.noise / problem.norm_bound / math.sqrt(3)
    return Ridge(
        per_norm=1 / problem.norm_bound,
        sub_gaussian=noise_deviation,
        ridge=ridge,
        log_odds=math.log(vectors / failure_chance),
        gram=ridge * np.eye(dimension),
        moments=np.zeros((vectors, dimension)),
        root=np.zeros((dimension, dimension)),
        inverse_root=np.zeros((dimension, dimension)),
        estimates=np.zeros((vectors, dimension)),
    )


def checked_options(ridge: float, delta: float | None) -> tuple[float, float | None]:
    """Check a user's options for `new_ridge`, and return them in the same order."""
    checked_ridge = checks.positive("ridge", ridge)
    checked_delta = None if delta is None else checks.positive("delta", delta, high=1)
    return checked_ridge, checked_delta


@kernel
def add_round(fit: Ridge, action: Floats, responses: Floats) -> None:
    """Add a round, in the user's units, to the regressions' sums. The estimates do not change until `refit`."""
    for column in range(len(action)):
        for row in range(len(action)):
            fit.gram[row, column] += action[row] * action[column]
        for vector in range(len(responses)):
            fit.moments[vector, column] += responses[vector] * fit.per_norm * action[column]


@kernel
def refit(fit: Ridge) -> float:
    """Bring the estimates up to date with the sums.

    The linear algebra is written out, since at this size calling LAPACK would take longer than the arithmetic.

    It returns the radius of the confidence ellipsoids, in the norm of `gram`, which holds for all vectors in all
    rounds.
    """
    dimension = len(fit.gram)
    root = fit.root
    inverse_root = fit.inverse_root
    # The log of the factor by which the determinant of `gram` has grown since the start.
    log_growth = 0.0
    for row in range(dimension):
        # This row of the Cholesky factor.
        for column in range(row + 1):
            gram_left = fit.gram[row, column]
            for inner in range(column):
                gram_left -= root[row, inner] * root[column, inner]
            if row == column:
                root[row, column] = math.sqrt(gram_left)
            else:
                root[row, column] = gram_left / root[column, column]
        log_growth += math.log(root[row, row] ** 2 / fit.ridge)

        # The same row of its inverse, by forward substitution.
        for column in range(row + 1):
            identity_left = 1.0 if row == column else 0.0
            for inner in range(column, row):
                identity_left -= root[row, inner] * inverse_root[inner, column]
            inverse_root[row, column] = identity_left / root[row, row]

    # An estimate is the inverse of `gram` times its moments, and that inverse is inverse_root' inverse_root.
    for vector in range(len(fit.estimates)):
        fit.estimates[vector] = 0.0
        for row in range(dimension):
            row_times_moments = 0.0
            for column in range(row + 1):
                row_times_moments += inverse_root[row, column] * fit.moments[vector, column]
            for column in range(row + 1):
                fit.estimates[vector, column] += inverse_root[row, column] * row_times_moments

    noise_error = fit.sub_gaussian * math.sqrt(2 * fit.log_odds + log_growth)
    shrinkage_error = math.sqrt(fit.ridge)
    return noise_error + shrinkage_error


@kernel
def corner_offset(fit: Ridge, radius: float, corner: int, column: int) -> float:
    """Give one coordinate of the step from an estimate to a corner of its confidence set.

    The set is the L1 ball around the confidence ellipsoid. It is sqrt(d) times as wide, but has only 2d corners, so
    an agent can try them all.

    Corners 2k and 2k + 1 are the two ends of its axis k. `radius` is what `refit` returned.
    """
    dimension = len(fit.gram)
    axis = corner // 2
    sign = 1.0 if corner % 2 == 0 else -1.0
    return float(sign * math.sqrt(dimension) * radius * fit.inverse_root[axis, column])
