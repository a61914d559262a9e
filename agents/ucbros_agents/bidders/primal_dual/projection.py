"""KL projection of a distribution onto two linear constraints, the budget's and RoS.

The nearest distribution that meets both is the original one, *tilted*: each arm's log-weight is lowered by its two
costs, each times a multiplier. The right multipliers are those, not below 0, that minimise the *dual*, which is the
logarithm of the tilted weights' sum. The dual's gradient is minus the mean costs under the tilted distribution, and its
Hessian is their covariance.
"""

from ucbros_agents.bidders.primal_dual.constrained_bandit import BUDGET, ROS, softmax
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats

# The search ends when both mean costs are this close to what the optimum needs, or else after this many steps.
_TOLERANCE = 1e-9
_MAX_STEPS = 200
# The ridge is added to the Hessian's diagonal, and a larger one gives shorter, safer steps. It shrinks after a step
# that succeeds, and grows after one that fails.
_FIRST_RIDGE = 1e-6
_LEAST_RIDGE = 1e-10
_RIDGE_SHRINKAGE = 4
_RIDGE_GROWTH = 16
# A step that raises the dual by no more than this share has not failed, since rounding alone can do that.
_ROUNDING = 1e-14


@kernel
def _tilt(
    logs: Floats, costs: Floats, budget_multiplier: float, ros_multiplier: float, tilted: Floats, chances: Floats
) -> float:
    """Write the log-weights and the chances that these multipliers give, and return the dual there."""
    for arm in range(len(logs)):
        tilted[arm] = logs[arm] - budget_multiplier * costs[BUDGET, arm] - ros_multiplier * costs[ROS, arm]
    return softmax(tilted, chances)


@kernel
def _newton_target(
    budget_multiplier: float,
    ros_multiplier: float,
    budget_mean: float,
    ros_mean: float,
    costs: Floats,
    chances: Floats,
    ridge: float,
) -> tuple[float, float]:
    """Find the multipliers, not below 0, that minimise a quadratic model of the dual around the present ones."""
    budget_variance = ridge
    ros_variance = ridge
    covariance = 0.0
    for arm in range(len(chances)):
        budget_deviation = costs[BUDGET, arm] - budget_mean
        ros_deviation = costs[ROS, arm] - ros_mean
        budget_variance += chances[arm] * budget_deviation**2
        ros_variance += chances[arm] * ros_deviation**2
        covariance += chances[arm] * budget_deviation * ros_deviation

    # A multiplier's pull is how fast the model falls as that multiplier rises, when both start from 0.
    budget_pull = budget_mean + budget_variance * budget_multiplier + covariance * ros_multiplier
    ros_pull = ros_mean + covariance * budget_multiplier + ros_variance * ros_multiplier

    # One multiplier is enough if, with it at its best, nothing pulls the other above 0.
    budget_alone = max(0.0, budget_pull / budget_variance)
    if ros_pull <= covariance * budget_alone:
        return budget_alone, 0.0
    ros_alone = max(0.0, ros_pull / ros_variance)
    if budget_pull <= covariance * ros_alone:
        return 0.0, ros_alone

    # Both are needed, so solve the two equations by Cramer's rule.
    determinant = budget_variance * ros_variance - covariance**2
    budget_jointly = (budget_pull * ros_variance - ros_pull * covariance) / determinant
    ros_jointly = (ros_pull * budget_variance - budget_pull * covariance) / determinant
    return max(0.0, budget_jointly), max(0.0, ros_jointly)


@kernel
def project(logs: Floats, costs: Floats, tilted: Floats, chances: Floats) -> None:
    """Move a distribution to the nearest one whose two mean costs are at most 0, by Newton's method on the dual.

    `costs` has the shape (2, arms), and some arm must have both below 0. `chances` receives the result, and the
    log-weights `logs` are overwritten with its logarithms. `tilted` is working space.
    """
    budget_multiplier = 0.0
    ros_multiplier = 0.0
    ridge = _FIRST_RIDGE
    dual = _tilt(logs, costs, budget_multiplier, ros_multiplier, tilted, chances)
    for _ in range(_MAX_STEPS):
        budget_mean = 0.0
        ros_mean = 0.0
        for arm in range(len(logs)):
            budget_mean += chances[arm] * costs[BUDGET, arm]
            ros_mean += chances[arm] * costs[ROS, arm]

        # At the optimum a mean cost is at most 0, and is exactly 0 if its multiplier is above 0.
        budget_error = abs(budget_mean) if budget_multiplier > 0 else budget_mean
        ros_error = abs(ros_mean) if ros_multiplier > 0 else ros_mean
        if max(budget_error, ros_error) <= _TOLERANCE:
            break

        trial_budget_multiplier, trial_ros_multiplier = _newton_target(
            budget_multiplier, ros_multiplier, budget_mean, ros_mean, costs, chances, ridge
        )
        trial_dual = _tilt(logs, costs, trial_budget_multiplier, trial_ros_multiplier, tilted, chances)
        if trial_dual <= dual + _ROUNDING * (1 + abs(dual)):
            budget_multiplier = trial_budget_multiplier
            ros_multiplier = trial_ros_multiplier
            dual = trial_dual
            ridge = max(ridge / _RIDGE_SHRINKAGE, _LEAST_RIDGE)
        else:
            # The failed trial overwrote `tilted` and `chances`, so they must be put back.
            dual = _tilt(logs, costs, budget_multiplier, ros_multiplier, tilted, chances)
            ridge *= _RIDGE_GROWTH

    for arm in range(len(logs)):
        logs[arm] = tilted[arm] - dual
