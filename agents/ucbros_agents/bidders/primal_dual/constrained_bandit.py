"""Bidding as a constrained bandit: what the two primal-dual baselines share.

Each bid is an *arm*. Playing it gives a reward, which is the value won, and a cost for each constraint. A constraint
is met if its costs sum to at most 0.
"""

import math

from ucbros_agents.engine.loop import Record, RoundOutcome
from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats

CONSTRAINTS = 2
# Each constraint's place in anything that has an entry or a row for both.
BUDGET = 0
ROS = 1


@kernel
def constraint_costs(account: Record, outcome: RoundOutcome) -> tuple[float, float]:
    """A round's cost under the budget, and then under RoS. Both are brought into [-1, 1], as the baselines assume."""
    target = account["target"]
    budget_cost = outcome.spend - min(account["rate"], 1.0)
    bounded_ros_cost = ros_cost(target, outcome.spend, outcome.value) / max(target, 1.0)
    return budget_cost, bounded_ros_cost


@kernel
def softmax(logs: Floats, chances: Floats) -> float:
    """Write the weights' shares into the first `len(logs)` entries of `chances`, and return the log of their sum."""
    # Subtracting the largest logarithm stops the exponentials from overflowing.
    largest_log = -math.inf
    for index in range(len(logs)):
        largest_log = max(largest_log, logs[index])
    total = 0.0
    for index in range(len(logs)):
        weight = math.exp(logs[index] - largest_log)
        chances[index] = weight
        total += weight
    for index in range(len(logs)):
        chances[index] /= total
    return largest_log + math.log(total)
