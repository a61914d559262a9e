"""The benchmark: the paper's LP, solved from exact expectations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ucbros_gym.auction.mechanisms import EXPECTED_ALLOCATION, EXPECTED_PAYMENT, EXPECTED_VALUE, Mechanism
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Floats, Ints, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_GROUP_CELLS
from ucbros_gym.markets.base import Contexts, Law
from ucbros_gym.scoring.frontier import Frontier, Plan
from ucbros_gym.scoring.lp import TOLERANCE

# A group that never occurs has a share of 0. Dividing by this instead gives it means of 0, and not NaN.
_LEAST_SHARE = 1e-300


@dataclass(frozen=True, eq=False)
class Oracle:
    """The best policy for an episode. It is for scoring: only the two oracle baselines may see it.

    An env holds it as `env.unwrapped.oracle`. Money and value are in the user's units, and each expectation is exact.

    Attributes:
        value: V, the optimal value per round.
        weights: how often that policy plays each bid, over all contexts.
        spend: its spend per round.
        slater_slack: the most by which a policy can meet both constraints, with money in units of `max_bid` and
            value in units of `max_value`. It is 0 where no policy has room to spare on both.
        binding: which of "budget" and "ros" the optimum meets with equality.
        allocation: each bid's chance to win, E[x(b)].
        payment: each bid's spend per round, E[q(b)].
        bid_value: each bid's value per round, E[v x(b)].
        context_weights: the policy itself, of shape (contexts, bids). A market without contexts has one row, unless
            it has `phase_ends`.
        contexts: maps scaled signals to those rows, or is None in a market without contexts.
        group_bid_value: E[v x(b)] given each context or phase, of shape (groups, bids).
        plan_value: in a market that changes over time, V of the best time-varying plan; otherwise None.
        hindsight_value: for a log in its own order, V of the very rows that the episode plays; otherwise None.
        budget_dual: mu, the value that one more unit of budget would add.
        ros_dual: lambda, the value that one unit of allowed RoS violation would add. Where several pairs of duals are
            optimal, these are the pair with the least lambda, and then the least mu.
        group_bid_loss: what placing each bid loses in each context or phase, with spend and RoS priced by the duals,
            of shape (groups, bids). It is 0 for an optimal bid. It can be negative only in a phase that is scored
            against a fixed mixture.
        context_curves: the three expected curves of each row of `context_weights`, times that row's share of the
            rounds, of shape (3, contexts, bids).
        phase_ends: where V is that of the best time-varying plan, the rows of `context_weights` are phases, and this
            has the first round after each. Otherwise it is None. With contexts too, there is a row for each context of
            each phase. If there are more ends than phases, the phases repeat.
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
    # The defaults serve an oracle that 0.1 pickled.
    budget_dual: float = math.nan
    ros_dual: float = math.nan
    group_bid_loss: Floats | None = None
    context_curves: Floats | None = None
    phase_ends: Ints | None = None


class Expectations:
    """A market's expected curves under a mechanism. One serves any budget and target.

    With no `contexts`, any groups of the law are phases that are not shown. `phase_ends` has the first round after
    each, if V is to be that of the best time-varying plan.
    """

    # Version 0.1 pickled none of these.
    _group_payment: Floats | None = None
    _context_curves: Floats | None = None
    _phase_ends: Ints | None = None

    def __init__(
        self,
        law: Law,
        contexts: Contexts | None,
        mechanism: Mechanism,
        bids: Floats,
        phase_ends: Ints | None = None,
        frontier_of: Callable[[Floats, Floats], Frontier] = Frontier,
    ) -> None:
        group_count = _group_count(law, contexts, bid_count=len(bids))
        group = np.zeros(len(law.chance), np.int64) if law.group is None else law.group
        # This has shape (3, groups, bids). A group's curves are weighted by its share, so they sum to the market's.
        curves_by_group = mechanism._expected_by_group(bids, law.rivals, law.chance, law.mean_value, group, group_count)
        payment_by_group = curves_by_group[EXPECTED_PAYMENT]
        value_by_group = curves_by_group[EXPECTED_VALUE]

        self._contexts = contexts
        self._phase_ends = phase_ends
        self._shares = np.bincount(group, weights=law.chance, minlength=group_count)
        self._curves = read_only(curves_by_group.sum(axis=1))
        nonzero_shares = np.maximum(self._shares, _LEAST_SHARE)
        self._group_bid_value = read_only(value_by_group / nonzero_shares[:, np.newaxis])
        self._group_payment = payment_by_group / nonzero_shares[:, np.newaxis]

        frontier_by_group = frontier_of(payment_by_group, value_by_group)
        self._plan_frontier: Frontier | None
        groups_are_phases = group_count > 1 and contexts is None
        if groups_are_phases and phase_ends is None:
            # The bidder is not shown the phase, so V is that of one mixture for the whole episode, as if there were
            # one group. The best plan for each phase is reported beside it.
            payment = self._curves[EXPECTED_PAYMENT]
            value = self._curves[EXPECTED_VALUE]
            self._frontier = Frontier(payment[np.newaxis], value[np.newaxis])
            self._plan_frontier = frontier_by_group
            self._context_curves = self._curves[:, np.newaxis]
        else:
            self._frontier = frontier_by_group
            self._plan_frontier = None
            self._context_curves = read_only(curves_by_group)

    def oracle(self, problem: Problem, hindsight_value: float | None = None) -> Oracle:
        """Solve for the best policy in this market."""
        best = self._frontier.solve(problem.budget_rate, problem.ros_target)
        # Where the policy has several rows, each counts as often as its context or phase occurs.
        overall_weights = best.weights[0] if len(best.weights) == 1 else self._shares @ best.weights
        plan_value = None if self._phase_ends is None else best.value
        if self._plan_frontier is not None:
            plan_value = self._plan_frontier.solve(problem.budget_rate, problem.ros_target).value
        budget_dual, ros_dual = _duals(best, problem)
        return Oracle(
            value=best.value,
            weights=overall_weights,
            spend=best.spend,
            slater_slack=_slater_slack(self._frontier, problem),
            binding=_binding_constraints(best, problem),
            allocation=self._curves[EXPECTED_ALLOCATION],
            payment=self._curves[EXPECTED_PAYMENT],
            bid_value=self._curves[EXPECTED_VALUE],
            context_weights=best.weights,
            contexts=self._contexts,
            group_bid_value=self._group_bid_value,
            plan_value=plan_value,
            hindsight_value=hindsight_value,
            budget_dual=budget_dual,
            ros_dual=ros_dual,
            group_bid_loss=self._bid_losses(problem, best.value, budget_dual, ros_dual),
            context_curves=self._context_curves,
            phase_ends=self._phase_ends,
        )

    def _bid_losses(self, problem: Problem, optimum: float, budget_dual: float, ros_dual: float) -> Floats | None:
        """How far each bid's Lagrangian falls short of the best, in each group."""
        if self._group_payment is None:
            return None
        earned = (1 + ros_dual) * self._group_bid_value
        charged = (budget_dual + ros_dual * problem.ros_target) * self._group_payment
        lagrangian = earned - charged
        if self._plan_frontier is None:
            losses = lagrangian.max(axis=1, keepdims=True) - lagrangian
        else:
            # V is that of one mixture for all phases, so each phase is held to that mixture's mean.
            losses = optimum - budget_dual * problem.budget_rate - lagrangian
        losses[abs(losses) < TOLERANCE * earned.max(axis=1, keepdims=True)] = 0
        return read_only(np.asarray(losses))


def _duals(plan: Plan, problem: Problem) -> tuple[float, float]:
    """The duals of the budget and of RoS, at which the next step up the frontier would just break even."""
    slope = plan.marginal_value
    if slope == 0:
        return 0.0, 0.0
    if "budget" in _binding_constraints(plan, problem) or slope >= problem.ros_target:
        return slope, 0.0
    # RoS alone has stopped the plan. This solves (1 + lambda) * slope = lambda * target.
    return 0.0, slope / (problem.ros_target - slope)


def _group_count(law: Law, contexts: Contexts | None, bid_count: int) -> int:
    """How many contexts or phases there are, or pairs of them. A context may have no auctions."""
    if law.group is None:
        return 1
    group_count = max(int(law.group.max()) + 1, 1 if contexts is None else len(contexts.edges) + 1)
    if group_count * bid_count > MAX_GROUP_CELLS:
        raise UsageError(f"Contexts or phases times bids may be {MAX_GROUP_CELLS:,} at most; use fewer.")
    return group_count


def _binding_constraints(plan: Plan, problem: Problem) -> tuple[str, ...]:
    """The names of the constraints on which a plan has no room to spare, beyond rounding."""
    binding = []
    if plan.spend >= problem.budget_rate * (1 - TOLERANCE):
        binding.append("budget")
    if problem.ros_target > 0 and problem.ros_target * plan.spend >= plan.value * (1 - TOLERANCE):
        binding.append("ros")
    return tuple(binding)


def _slater_slack(frontier: Frontier, problem: Problem) -> float:
    """The largest, anywhere along the frontier, of the smaller of the two constraints' slacks."""
    budget_slack = (problem.budget_rate - frontier.cost) / problem.max_bid
    if problem.ros_target == 0:
        # There is only a budget, and the first vertex spends least.
        return float(budget_slack[0])
    ros_slack = -ros_cost(problem.ros_target, frontier.cost, frontier.value) / problem.max_value

    # Both slacks are straight lines between vertices, so the smaller one peaks at a vertex or where they cross.
    at_vertices = np.minimum(budget_slack, ros_slack)
    at_crossings = _heights_where_lines_cross(budget_slack, ros_slack)
    slack = float(np.append(at_vertices, at_crossings).max())
    rounding = TOLERANCE * frontier.value[-1] / problem.max_value
    return slack if slack > rounding else 0.0


def _heights_where_lines_cross(first: Floats, second: Floats) -> Floats:
    """Where two lines cross between vertices, the height of each crossing. Each line is given by its vertices."""
    gap = first - second
    changes_sign = np.sign(gap[:-1]) * np.sign(gap[1:]) < 0
    steps = np.flatnonzero(changes_sign)
    change_in_first = np.diff(first)[steps]
    fall_in_gap = -np.diff(gap)[steps]
    # The gap closes after the share gap / fall_in_gap of the step.
    return np.asarray(first[steps] + change_in_first * gap[steps] / fall_in_gap)
