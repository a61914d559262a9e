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


def write_steps(
    hull_cost: Floats, hull_value: Floats, weight: float, runs: Floats, rises: Floats, dearness: Floats
) -> None:
    """Describe each step from one vertex of a hull to the next, so that several hulls can be merged.

    Sorting the steps of all hulls by dearness, and passing that order to `join_steps`, gives their joint frontier.

    Args:
        hull_cost: the cost at each vertex.
        hull_value: the value at each vertex.
        weight: the share of all auctions that this hull stands for.
        runs: receives each step's extra cost, times `weight`.
        rises: receives each step's extra value, times `weight`.
        dearness: receives each step's cost per unit of value.
    """
    dearest = 0.0
    for step in range(len(hull_cost) - 1):
        run = hull_cost[step + 1] - hull_cost[step]
        rise = hull_value[step + 1] - hull_value[step]
        # Steps that lie on one line differ only by rounding. Making each dearer than the last keeps them in order.
        dearest = max(dearest * (1 + 1e-12), run / rise)
        runs[step] = weight * run
        rises[step] = weight * rise
        dearness[step] = dearest


def join_steps(order: Ints, runs: Floats, rises: Floats, cost: Floats, value: Floats) -> None:
    """Lay steps end to end, to make a frontier.

    Args:
        order: the steps' indices, from the cheapest per unit of value to the dearest.
        runs: each step's extra cost.
        rises: each step's extra value.
        cost: holds the cost of the frontier's first vertex, and receives that of the others.
        value: the same for value.
    """
    for vertex in range(len(order)):
        cost[vertex + 1] = cost[vertex] + runs[order[vertex]]
        value[vertex + 1] = value[vertex] + rises[order[vertex]]


def furthest_allowed(
    cost: Floats, value: Floats, budget: float, target: float, surplus: float = 0.0, trusted_vertex: int = 0
) -> tuple[int, float]:
    """Find how far up a hull both constraints allow a bidder to go, by bisection over its steps.

    Args:
        cost: the spend per round at each vertex.
        value: the value per round at each vertex.
        budget: the most that may be spent per round.
        target: the RoS target.
        surplus: by how much the value per round must exceed `target` times the spend. A bidder that is behind on
            RoS asks for a surplus to catch up.
        trusted_vertex: steps up to this vertex are never refused for RoS. Neither is a step that pays for itself.

    Returns:
        The last vertex that is allowed, and the share of the step after it that is allowed too.
    """
    allowed_vertex = 0
    refused_vertex = len(cost)
    allowed_share = 0.0
    while refused_vertex - allowed_vertex > 1:
        vertex = (allowed_vertex + refused_vertex) // 2
        step_cost = cost[vertex] - cost[vertex - 1]
        step_loss = target * step_cost - (value[vertex] - value[vertex - 1])
        over_budget = cost[vertex] - budget
        short_of_ros = target * cost[vertex] - value[vertex] + surplus
        rounding = TOLERANCE * value[vertex]
        # The share of the step up to this vertex that must be given up to meet both constraints.
        refused_share = 0.0
        if over_budget > TOLERANCE * cost[vertex]:
            refused_share = over_budget / step_cost if over_budget < step_cost else 1.0
        if vertex > trusted_vertex and step_loss > 0 and short_of_ros > rounding:
            refused_for_ros = short_of_ros / step_loss if short_of_ros < step_loss - rounding else 1.0
            refused_share = max(refused_share, refused_for_ros)
        if refused_share > 0:
            refused_vertex = vertex
            allowed_share = 1.0 - refused_share
        else:
            allowed_vertex = vertex
    return allowed_vertex, allowed_share
