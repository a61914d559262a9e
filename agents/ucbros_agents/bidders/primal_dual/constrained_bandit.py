"""Bidding as a constrained bandit: what the two primal-dual baselines share."""

import math

from ucbros_agents.engine.loop import Record, RoundOutcome
from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats

CONSTRAINTS = 2


@kernel
def constraint_costs(account: Record, outcome: RoundOutcome) -> tuple[float, float]:
    """A round's budget and RoS costs, each in [-1, 1]. Positive means violated."""
    target = account["target"]
    return outcome.spend - min(account["rate"], 1.0), ros_cost(target, outcome.spend, outcome.value) / max(target, 1.0)


@kernel
def softmax(logs: Floats, chances: Floats) -> float:
    """Write the distribution proportional to exp(logs), and return the log of its normaliser."""
    top, total = -math.inf, 0.0
    for index in range(len(logs)):
        top = max(top, logs[index])
    for index in range(len(logs)):
        chances[index] = math.exp(logs[index] - top)
        total += chances[index]
    for index in range(len(logs)):
        chances[index] /= total
    return top + math.log(total)
