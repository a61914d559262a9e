"""The best value for each level of spend, over one or many groups of auctions that share the constraints."""

from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.scoring import lp


class Plan(NamedTuple):
    """An optimal policy: per-round value and spend, and each group's weights on the bids."""

    value: float
    spend: float
    weights: Floats


def _hull(cost: Floats, value: Floats) -> tuple[Ints, Floats, Floats]:
    """The bid, the cost and the value at each vertex of one group's hull."""
    by_cost = np.argsort(cost, kind="stable")
    vertices = np.empty(len(cost), np.int64)
    hull_cost, hull_value = np.empty((2, len(cost)))
    size = lp.upper_hull(cost[by_cost], value[by_cost], vertices, hull_cost, hull_value)
    return by_cost[vertices[:size]], hull_cost[:size], hull_value[:size]


class Frontier:
    """Each group's hull, with all their steps merged from the steepest down.

    `cost` and `value` have shape (groups, bids), and are already weighted by each group's probability.
    """

    def __init__(self, cost: Floats, value: Floats) -> None:
        self._shape = cost.shape
        self._hulls = []
        start = np.zeros(2)
        steps_by_group = []
        for group_cost, group_value in zip(cost, value, strict=True):
            bids, hull_cost, hull_value = _hull(group_cost, group_value)
            self._hulls.append(bids)
            start += hull_cost[0], hull_value[0]
            runs, rises, dearness = np.empty((3, len(bids) - 1))
            lp.write_steps(hull_cost, hull_value, 1.0, runs, rises, dearness)
            steps_by_group.append([runs, rises, dearness])
        runs, rises, dearness = np.concatenate(steps_by_group, axis=1)
        order = np.argsort(dearness, kind="stable")
        step_counts = [len(bids) - 1 for bids in self._hulls]
        self._step_group = np.repeat(np.arange(len(self._hulls)), step_counts)[order]
        self.cost = np.full(len(order) + 1, start[0])
        self.value = np.full(len(order) + 1, start[1])
        lp.join_steps(order, runs, rises, self.cost, self.value)

    def solve(self, budget: float, target: float) -> Plan:
        vertex, share = lp.furthest_allowed(self.cost, self.value, budget, target)
        weights = np.zeros(self._shape)
        value = spend = 0.0
        for stop, weight in ((vertex, 1 - share), (vertex + 1, share)):
            if weight > 0:
                taken = np.bincount(self._step_group[:stop], minlength=len(self._hulls))
                for group, hull in enumerate(self._hulls):
                    weights[group, hull[taken[group]]] += weight
                value += weight * self.value[stop]
                spend += weight * self.cost[stop]
        return Plan(float(value), float(spend), weights)
