"""The exact solver of the bidding LP, in O(|B|).

    maximise  sum w(b) value(b)   subject to   sum w(b) cost(b) <= budget
                                               sum w(b) (value(b) - target cost(b)) >= surplus

An optimum mixes at most two neighbours on the upper concave hull of the points (cost, value). These functions
stay within what numba compiles: the oracle calls them as they are, and the agents call them compiled.
"""

from ucbros_gym.core.arrays import Floats, Ints

# Relative, so that a market exactly on a constraint's boundary stays feasible at any money scale.
TOLERANCE = 1e-9


def upper_hull(cost: Floats, value: Floats, bid: Ints, hull_cost: Floats, hull_value: Floats) -> int:
    """Write the rising part of the hull to the last three arrays, and return its length.

    `cost` must not decrease. Of points with equal value the first, which is the cheapest and the lowest bid,
    is kept.
    """
    bid[0], hull_cost[0], hull_value[0] = 0, cost[0], value[0]
    # The last vertex, and the step that led to it, stay in locals: this loop is most of an agent's round.
    top, top_cost, top_value, run, rise = 0, cost[0], value[0], 0.0, 0.0
    for index in range(1, len(cost)):
        next_cost, next_value = cost[index], value[index]
        if next_value <= top_value:
            continue
        while top > 0 and rise * (next_cost - top_cost) < (next_value - top_value) * run:
            top -= 1
            top_cost, top_value = hull_cost[top], hull_value[top]
            if top > 0:
                run, rise = top_cost - hull_cost[top - 1], top_value - hull_value[top - 1]
        run, rise = next_cost - top_cost, next_value - top_value
        if run > 0:
            top += 1
        top_cost, top_value = next_cost, next_value
        bid[top], hull_cost[top], hull_value[top] = index, next_cost, next_value
    return top + 1


def reach(
    cost: Floats, value: Floats, size: int, budget: float, target: float, surplus: float, trusted: int
) -> tuple[int, float]:
    """How far up a hull the constraints allow: a vertex, and the share of the step after it.

    Steps that pay for themselves, and all up to the vertex `trusted`, are never refused for RoS.
    """
    low, high = 0, size
    share = 0.0
    while high - low > 1:
        end = (low + high) // 2
        run = cost[end] - cost[end - 1]
        loss = target * run - (value[end] - value[end - 1])
        over_budget = cost[end] - budget
        over_ros = target * cost[end] - value[end] + surplus
        rounding = TOLERANCE * value[end]
        refused = 0.0
        if over_budget > TOLERANCE * cost[end]:
            refused = over_budget / run if over_budget < run else 1.0
        if end > trusted and loss > 0 and over_ros > rounding:
            refused = max(refused, over_ros / loss if over_ros < loss - rounding else 1.0)
        if refused > 0:
            high, share = end, 1.0 - refused
        else:
            low = end
    return low, share
