"""KL projection of a distribution onto two linear constraints."""

from ucbros_agents.bidders.primal_dual.constrained_bandit import softmax
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats

_TOLERANCE = 1e-9
_MAX_STEPS = 200


@kernel
def _tilt(logs: Floats, costs: Floats, first: float, second: float, tilted: Floats, chances: Floats) -> float:
    """The dual objective at these two multipliers; also writes the distribution that they give."""
    for arm in range(len(logs)):
        tilted[arm] = logs[arm] - first * costs[0, arm] - second * costs[1, arm]
    return softmax(tilted, chances)


@kernel
def _newton_target(
    first: float, second: float, mean: tuple[float, float], costs: Floats, chances: Floats, ridge: float
) -> tuple[float, float]:
    """The minimum, over non-negative multipliers, of the dual's quadratic model."""
    var_first, var_second, covariance = ridge, ridge, 0.0
    for arm in range(len(chances)):
        off_first, off_second = costs[0, arm] - mean[0], costs[1, arm] - mean[1]
        var_first += chances[arm] * off_first**2
        var_second += chances[arm] * off_second**2
        covariance += chances[arm] * off_first * off_second
    pull_first = mean[0] + var_first * first + covariance * second
    pull_second = mean[1] + covariance * first + var_second * second
    alone_first, alone_second = max(0.0, pull_first / var_first), max(0.0, pull_second / var_second)
    if pull_second <= covariance * alone_first:
        return alone_first, 0.0
    if pull_first <= covariance * alone_second:
        return 0.0, alone_second
    determinant = var_first * var_second - covariance**2
    return (
        max(0.0, (pull_first * var_second - pull_second * covariance) / determinant),
        max(0.0, (pull_second * var_first - pull_first * covariance) / determinant),
    )


@kernel
def project(logs: Floats, costs: Floats, tilted: Floats, chances: Floats) -> None:
    """Move exp(logs) to the nearest distribution whose two mean costs are at most 0.

    `logs` and `chances` then hold it. Some arm must have both costs below 0. The method is Newton's on the dual,
    with a ridge that grows when a step fails.
    """
    first = second = 0.0
    ridge = 1e-6
    objective = _tilt(logs, costs, first, second, tilted, chances)
    for _ in range(_MAX_STEPS):
        mean_first = mean_second = 0.0
        for arm in range(len(logs)):
            mean_first += chances[arm] * costs[0, arm]
            mean_second += chances[arm] * costs[1, arm]
        error = max(abs(mean_first) if first > 0 else mean_first, abs(mean_second) if second > 0 else mean_second)
        if error <= _TOLERANCE:
            break
        target = _newton_target(first, second, (mean_first, mean_second), costs, chances, ridge)
        trial = _tilt(logs, costs, target[0], target[1], tilted, chances)
        if trial <= objective + 1e-14 * (1 + abs(objective)):
            (first, second), objective, ridge = target, trial, max(ridge / 4, 1e-10)
        else:
            objective, ridge = _tilt(logs, costs, first, second, tilted, chances), ridge * 16
    for arm in range(len(logs)):
        logs[arm] = tilted[arm] - objective
