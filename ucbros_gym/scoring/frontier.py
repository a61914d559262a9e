"""The best value for each level of spend, over one or many groups of auctions that share the constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.scoring import lp


class Plan(NamedTuple):
    """An optimal policy."""

    value: float  # per round
    spend: float  # per round
    weights: Floats  # how often it plays each bid in each group, of shape (groups, bids); each row sums to 1
    marginal_value: float  # what each further unit of spend would buy, or 0 if there is no more to buy


class Frontier:
    """The most value that each level of spend can buy, for a bidder that may bid differently in each group.

    It starts with every group at its cheapest bid. Each step then moves one group to the next vertex of its own
    hull, and the steps that cost least per unit of value come first.

    It takes each bid's cost and value per round, of shape (groups, bids), already weighted by each group's probability.
    Its own `cost` and `value` are those per round at each vertex of the frontier. `write_hulls` may be a compiled
    form of its default.
    """

    def __init__(self, cost: Floats, value: Floats, write_hulls: Callable[..., None] = lp.write_hulls) -> None:
        group_count, bid_count = self._shape = cost.shape
        bids_by_cost = np.argsort(cost, kind="stable")
        cost = np.take_along_axis(cost, bids_by_cost, axis=1)
        value = np.take_along_axis(value, bids_by_cost, axis=1)
        vertices = np.zeros(self._shape, np.int64)
        sizes = np.zeros(group_count, np.int64)
        padded_steps = np.empty((3, group_count, bid_count))
        write_hulls(cost, value, vertices, sizes, np.empty((2, bid_count)), padded_steps)

        is_step = np.arange(bid_count) < sizes[:, np.newaxis] - 1
        step_costs, step_values, cost_per_value = [each[is_step] for each in padded_steps]
        cheapest_first = np.argsort(cost_per_value, kind="stable")
        # The bid at each vertex of each group's hull, padded at the end of each row.
        self._hulls = np.take_along_axis(bids_by_cost, vertices, axis=1)
        self._step_group = np.repeat(np.arange(group_count), sizes - 1)[cheapest_first]

        groups = np.arange(group_count)
        first_vertices = vertices[:, 0]
        self.cost = np.append(cost[groups, first_vertices].sum(), step_costs[cheapest_first]).cumsum()
        self.value = np.append(value[groups, first_vertices].sum(), step_values[cheapest_first]).cumsum()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Versions 0.1 and 0.2 pickled the hulls as a list, with no padding.
        _, bid_count = state["_shape"]
        padded = [np.pad(hull, (0, bid_count - len(hull))) for hull in state["_hulls"]]
        vars(self).update(state, _hulls=np.array(padded))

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
                weights[np.arange(len(weights)), self._bids_at(vertex)] += share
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
        step_counts = np.bincount(self._step_group, minlength=len(self._hulls))
        is_vertex = np.arange(self._shape[1]) <= step_counts[:, np.newaxis]
        stops = np.full(self._shape, np.iinfo(np.int64).max)
        stops[:, 0] = 0
        # A mask is filled row by row, and sorting lists the steps in just that order.
        stops[:, 1:][is_vertex[:, 1:]] = np.argsort(self._step_group, kind="stable") + 1
        return np.where(is_vertex, self._hulls, 0), stops

    def _bids_at(self, vertex: int) -> Ints:
        """The index of the bid that each group plays at a vertex of the frontier."""
        steps_taken = np.bincount(self._step_group[:vertex], minlength=len(self._hulls))
        return np.asarray(self._hulls[np.arange(len(self._hulls)), steps_taken])
