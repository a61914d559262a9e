"""The best value for each level of spend, over one or many groups of auctions that share the constraints."""

from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.scoring import lp


class Plan(NamedTuple):
    """An optimal policy."""

    value: float  # per round
    spend: float  # per round
    weights: Floats  # how often it plays each bid in each group, of shape (groups, bids); each row sums to 1
    marginal_value: float  # what each further unit of spend would buy, or 0 if there is no more to buy


class _Hull(NamedTuple):
    """The bid's index, the cost and the value at each vertex of one group's hull."""

    bids: Ints
    cost: Floats
    value: Floats


class _Steps(NamedTuple):
    """Each step's extra cost, its extra value, and its cost per unit of value."""

    cost: Floats
    value: Floats
    dearness: Floats


def _hull_of(cost: Floats, value: Floats) -> _Hull:
    """One group's hull, from its cost and value for each bid. The costs may be in any order."""
    bids_by_cost = np.argsort(cost, kind="stable")
    vertices = np.empty(len(cost), np.int64)
    hull_cost = np.empty(len(cost))
    hull_value = np.empty(len(cost))
    size = lp.upper_hull(cost[bids_by_cost], value[bids_by_cost], vertices, hull_cost, hull_value)
    return _Hull(bids=bids_by_cost[vertices[:size]], cost=hull_cost[:size], value=hull_value[:size])


def _steps_of(hulls: list[_Hull]) -> _Steps:
    """The steps of every hull, one hull after another."""
    step_count = sum(len(hull.bids) - 1 for hull in hulls)
    steps = _Steps(cost=np.empty(step_count), value=np.empty(step_count), dearness=np.empty(step_count))
    start = 0
    for hull in hulls:
        end = start + len(hull.bids) - 1
        lp.write_steps(
            hull.cost,
            hull.value,
            weight=1.0,  # The hull is already weighted by its group's share.
            step_costs=steps.cost[start:end],
            step_values=steps.value[start:end],
            dearness=steps.dearness[start:end],
        )
        start = end
    return steps


class Frontier:
    """The most value that each level of spend can buy, for a bidder that may bid differently in each group.

    It starts with every group at its cheapest bid. Each step then moves one group to the next vertex of its own
    hull, and the steps that cost least per unit of value come first.

    It takes each bid's cost and value per round, of shape (groups, bids), already weighted by each group's probability.
    Its own `cost` and `value` are those per round at each vertex of the frontier.
    """

    def __init__(self, cost: Floats, value: Floats) -> None:
        hulls = [_hull_of(group_cost, group_value) for group_cost, group_value in zip(cost, value, strict=True)]
        steps = _steps_of(hulls)
        cheapest_first = np.argsort(steps.dearness, kind="stable")
        step_counts = [len(hull.bids) - 1 for hull in hulls]
        group_of_step = np.repeat(np.arange(len(hulls)), step_counts)

        self._shape = cost.shape
        self._hulls = [hull.bids for hull in hulls]
        self._step_group = group_of_step[cheapest_first]

        vertex_count = len(cheapest_first) + 1
        self.cost = np.zeros(vertex_count)
        self.value = np.zeros(vertex_count)
        for hull in hulls:
            self.cost[0] += hull.cost[0]
            self.value[0] += hull.value[0]
        lp.join_steps(cheapest_first, step_costs=steps.cost, step_values=steps.value, cost=self.cost, value=self.value)

    def solve(self, budget: float, target: float) -> Plan:
        """Find the policy with the most value that meets a budget per round and a RoS target."""
        last_allowed, share_of_next = lp.furthest_allowed(self.cost, self.value, budget, target)
        # The optimum lies between two vertices of the frontier, so it mixes their policies.
        share_by_vertex = {last_allowed: 1 - share_of_next, last_allowed + 1: share_of_next}
        weights = np.zeros(self._shape)
        value = 0.0
        spend = 0.0
        for vertex, share in share_by_vertex.items():
            if share > 0:
                for group, bid in enumerate(self._bids_at(vertex)):
                    weights[group, bid] += share
                value += share * self.value[vertex]
                spend += share * self.cost[vertex]
        return Plan(float(value), float(spend), weights, marginal_value=self._slope_after(last_allowed))

    def _slope_after(self, vertex: int) -> float:
        """The value per unit of spend on the step that leaves a vertex, or 0 at the last."""
        if vertex + 1 == len(self.cost):
            return 0.0
        return float((self.value[vertex + 1] - self.value[vertex]) / (self.cost[vertex + 1] - self.cost[vertex]))

    def stops(self) -> tuple[Ints, Ints]:
        """Each group's hull, as two arrays of shape (groups, bids), padded at the end of each row.

        The first has the bid at each vertex of the hull. The second has the vertex of the frontier at which the group
        moves up to it, and its padding is never reached.
        """
        bids = np.zeros(self._shape, np.int64)
        stops = np.full(self._shape, np.iinfo(np.int64).max)
        steps_by_group = np.argsort(self._step_group, kind="stable")
        start = 0
        for group, hull_bids in enumerate(self._hulls):
            end = start + len(hull_bids) - 1
            bids[group, : len(hull_bids)] = hull_bids
            stops[group, : len(hull_bids)] = [0, *(steps_by_group[start:end] + 1)]
            start = end
        return bids, stops

    def _bids_at(self, vertex: int) -> list[int]:
        """The index of the bid that each group plays at a vertex of the frontier."""
        steps_taken = np.bincount(self._step_group[:vertex], minlength=len(self._hulls))
        return [hull_bids[steps_taken[group]] for group, hull_bids in enumerate(self._hulls)]
