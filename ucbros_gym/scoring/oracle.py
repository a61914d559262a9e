"""The benchmark: the paper's LP, solved from exact expectations."""

from dataclasses import dataclass

import numpy as np

from ucbros_gym.auction.mechanisms import Mechanism
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Floats, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_GROUP_CELLS
from ucbros_gym.markets.base import Contexts, Law
from ucbros_gym.scoring.frontier import Frontier
from ucbros_gym.scoring.lp import TOLERANCE


@dataclass(frozen=True, eq=False)
class Oracle:
    """The best policy for an episode. It is for scoring: only the oracle baseline may see it.

    Attributes:
        value: V, the optimal value per round.
        weights: how often that policy plays each bid.
        spend: its spend per round.
        slater_slack: the most by which a policy can meet both constraints, in units of the problem's bounds.
        binding: the constraints that the optimum meets with equality.
        allocation, payment, bid_value: E[x(b)], E[q(b)] and E[v x(b)] for each bid.
        context_weights: the policy itself, a row for each context (one row where there is no signal).
        contexts: maps scaled signals to those rows.
        group_bid_value: E[v x(b)] given each context or phase.
        plan_value: in a market that changes over time, V of the best time-varying plan.
        hindsight_value: for a log in its own order, V of the very rows that the episode plays.
    """

    value: float
    weights: Floats
    spend: float
    slater_slack: float
    binding: tuple[str, ...]
    allocation: Floats
    payment: Floats
    bid_value: Floats
    context_weights: Floats
    contexts: Contexts | None
    group_bid_value: Floats
    plan_value: float | None
    hindsight_value: float | None


class Expectations:
    """A market's expected curves under a mechanism. One serves any budget and target."""

    def __init__(self, law: Law, contexts: Contexts | None, mechanism: Mechanism, bids: Floats) -> None:
        groups = [law[:3]]
        if law.group is not None:
            count = int(law.group.max()) + 1 if contexts is None else len(contexts.edges) + 1
            if count * len(bids) > MAX_GROUP_CELLS:
                raise UsageError(f"Contexts or phases times bids may be {MAX_GROUP_CELLS:,} at most; use fewer.")
            order = np.argsort(law.group, kind="stable")
            members = np.split(order, np.searchsorted(law.group[order], np.arange(1, count)))
            groups = [(law.rivals[rows], law.chance[rows], law.mean_value[rows]) for rows in members]
        self._contexts = contexts
        self._shares = np.array([chance.sum() for _, chance, _ in groups])
        by_group = np.stack([mechanism.expected(bids, *group) for group in groups], axis=1)
        self._curves = read_only(by_group.sum(axis=1))
        self._group_bid_value = read_only(by_group[2] / np.maximum(self._shares, 1e-300)[:, None])
        self._frontier = Frontier(by_group[1], by_group[2])
        self._plan_frontier = None
        if len(groups) > 1 and contexts is None:
            self._plan_frontier, self._frontier = (
                self._frontier,
                Frontier(self._curves[1:2], self._curves[2:]),
            )

    def oracle(self, problem: Problem, hindsight_value: float | None = None) -> Oracle:
        rate, target = problem.budget_rate, problem.ros_target
        plan = self._frontier.solve(rate, target)
        tight = {
            "budget": plan.spend >= rate * (1 - TOLERANCE),
            "ros": target > 0 and target * plan.spend >= plan.value * (1 - TOLERANCE),
        }
        return Oracle(
            value=plan.value,
            weights=plan.weights[0] if self._contexts is None else self._shares @ plan.weights,
            spend=plan.spend,
            slater_slack=_slater_slack(self._frontier, problem),
            binding=tuple(name for name, binds in tight.items() if binds),
            allocation=self._curves[0],
            payment=self._curves[1],
            bid_value=self._curves[2],
            context_weights=plan.weights,
            contexts=self._contexts,
            group_bid_value=self._group_bid_value,
            plan_value=None if self._plan_frontier is None else self._plan_frontier.solve(rate, target).value,
            hindsight_value=hindsight_value,
        )


def _slater_slack(frontier: Frontier, problem: Problem) -> float:
    budget = (problem.budget_rate - frontier.cost) / problem.max_bid
    if problem.ros_target == 0:
        return float(budget[0])
    ros = -ros_cost(problem.ros_target, frontier.cost, frontier.value) / problem.max_value
    # The smaller of two piecewise linear slacks peaks at a vertex, or where they cross.
    gap = budget - ros
    (crossed,) = (np.sign(gap[:-1]) * np.sign(gap[1:]) < 0).nonzero()
    crossings = budget[crossed] + np.diff(budget)[crossed] * gap[crossed] / -np.diff(gap)[crossed]
    slack = float(np.append(np.minimum(budget, ros), crossings).max())
    return slack if slack > TOLERANCE * frontier.value[-1] / problem.max_value else 0.0
