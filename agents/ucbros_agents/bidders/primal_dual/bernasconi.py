"""A reconstruction of Bernasconi et al. (2024): EXP-IX on a moving, optimistic feasible set."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.primal_dual.constrained_bandit import CONSTRAINTS, constraint_costs
from ucbros_agents.bidders.primal_dual.projection import project
from ucbros_agents.engine.loop import (
    AuctionChunk,
    Record,
    Records,
    RoundOutcome,
    Trace,
    draw_index,
    play_auctions,
    records,
)
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation


class State(NamedTuple):
    step: float
    bonus_scale: float
    allowance_scale: float
    now: Records
    logs: Floats
    tilted: Floats
    chances: Floats
    plays: Floats
    mean_costs: Floats
    optimistic_costs: Floats
    violation: Floats


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    # Bid 0 never pays, so its optimistic costs are negative and the set is never empty.
    project(state.logs, state.optimistic_costs, state.tilted, state.chances)
    arm = state.now[0]["arm"] = draw_index(state.chances, uniform)
    return arm, state.chances[arm]


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    arm, costs = state.now[0]["arm"], constraint_costs(account, outcome)
    state.logs[arm] -= state.step * (1 - outcome.value) / (state.chances[arm] + state.step / 2)
    state.plays[arm] += 1
    allowance = state.allowance_scale * math.sqrt(account["rounds"])
    bonus = state.bonus_scale / math.sqrt(state.plays[arm])
    for constraint in range(CONSTRAINTS):
        excess = min(max(state.violation[constraint] - allowance, 0.0), allowance)
        weight = min(1.0, (1 + excess) / state.plays[arm])
        state.mean_costs[constraint, arm] += weight * (costs[constraint] - state.mean_costs[constraint, arm])
        state.optimistic_costs[constraint, arm] = state.mean_costs[constraint, arm] - bonus
        state.violation[constraint] += costs[constraint]


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    play_auctions(act, learn, state, account, chunk, trace)


class Bernasconi(CompiledBidder):
    """Exponential weights over the bids, projected each round onto the optimistically feasible mixtures.

    Args:
        delta: the overall failure probability.
        allowance: the constant in the violation past which recent rounds weigh more.
        union_constant: the constant in the confidence bonus's union bound.
    """

    NAME = "bernasconi"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, delta: float = 0.05, allowance: float = 21.0, union_constant: float = 14.0) -> None:
        self.delta = checks.positive("delta", delta, 1)
        self.allowance = checks.number("allowance", allowance, 0)
        self.union_constant = checks.number("union_constant", union_constant, 1)

    def _initial_state(self, problem: Problem) -> State:
        arms, horizon = len(problem.bids), problem.horizon
        bonus_failure = self.delta / (self.union_constant * CONSTRAINTS * arms * horizon**2)
        bonus_scale = math.sqrt(2 * math.log(2 / bonus_failure))
        return State(
            step=math.sqrt(math.log(2 * arms / self.delta) / (arms * horizon)),
            bonus_scale=bonus_scale,
            allowance_scale=self.allowance * math.sqrt(-arms * math.log(bonus_failure)),
            now=records(arm=0),
            logs=np.zeros(arms),
            tilted=np.zeros(arms),
            chances=np.full(arms, 1 / arms),
            plays=np.zeros(arms),
            mean_costs=np.zeros((CONSTRAINTS, arms)),
            optimistic_costs=np.full((CONSTRAINTS, arms), -bonus_scale),
            violation=np.zeros(CONSTRAINTS),
        )

    def next_episode(self, problem: Problem) -> None:
        super().next_episode(problem)
        self._state.violation[:] = 0
