"""The best value for each level of spend, over one or many groups of auctions that share the constraints."""

from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Floats
from ucbros_gym.scoring import lp


class Plan(NamedTuple):
    """An optimal policy: per-round value and spend, and each group's weights on the bids."""

    value: float
    spend: float
    weights: Floats


class Frontier:
    """Each group's hull, with all their steps merged from the steepest down.

    `cost` and `value` have shape (groups, bids), and are already weighted by each group's probability.
    """

    def __init__(self, cost: Floats, value: Floats) -> None:
        self._shape = cost.shape
        self._hulls = []
        runs, rises = [], []
        start = np.zeros(2)
        for group_cost, group_value in zip(cost, value, strict=True):
            order = np.argsort(group_cost, kind="stable")
            bid, (hull_cost, hull_value) = np.empty(len(order), np.int64), np.empty((2, len(order)))
            size = lp.upper_hull(group_cost[order], group_value[order], bid, hull_cost, hull_value)
            self._hulls.append(order[bid[:size]])
            runs.append(np.diff(hull_cost[:size]))
            rises.append(np.diff(hull_value[:size]))
            start += hull_cost[0], hull_value[0]
        # The running maximum keeps a group's collinear steps in order despite rounding.
        dearness = [np.maximum.accumulate(run / rise) for run, rise in zip(runs, rises, strict=True)]
        steps = np.argsort(np.concatenate(dearness), kind="stable")
        self._step_group = np.repeat(np.arange(len(runs)), [len(run) for run in runs])[steps]
        self.cost = np.cumsum(np.append(start[0], np.concatenate(runs)[steps]))
        self.value = np.cumsum(np.append(start[1], np.concatenate(rises)[steps]))

    def solve(self, budget: float, target: float) -> Plan:
        vertex, share = lp.reach(self.cost, self.value, len(self.cost), budget, target, 0.0, 0)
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
