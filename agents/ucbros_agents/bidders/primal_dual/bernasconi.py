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
    draw_index,
    play_auctions,
    records,
)
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.envs.auction.campaign import Rounds


class State(NamedTuple):
    """What `bernasconi` keeps between rounds. An arm is a bid."""

    step: float  # the learning rate of EXP-IX
    bonus_scale: float  # an arm's confidence bonus is this over the square root of its plays
    allowance_scale: float  # the violation that is tolerated is this times the square root of the rounds played
    now: Records  # one record, whose `arm` is the one that `act` drew last
    logs: Floats  # each arm's log-weight
    tilted: Floats  # working space for the projection
    chances: Floats  # each arm's chance in the last draw
    plays: Floats  # how often each arm has been drawn
    mean_costs: Floats  # a weighted mean of each arm's costs, of shape (constraints, arms)
    optimistic_costs: Floats  # those means less each arm's confidence bonus
    violation: Floats  # each constraint's total cost in this episode


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Project the weights onto the mixtures that may meet both constraints, and draw a bid. It may overspend."""
    # The projection needs an arm with both costs below 0. Bid 0 never pays, so its optimistic costs always are.
    project(state.logs, state.optimistic_costs, state.tilted, state.chances)
    arm = draw_index(state.chances, uniform)
    now = state.now[0]
    now["arm"] = arm
    return arm, state.chances[arm]


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Update the weight and the estimated costs of the arm that was drawn."""
    now = state.now[0]
    arm = now["arm"]
    # EXP-IX divides the loss by a little more than the arm's chance, so that an unlikely arm's loss cannot be huge.
    loss = 1 - outcome.value
    padded_chance = state.chances[arm] + state.step / 2
    state.logs[arm] -= state.step * loss / padded_chance
    state.plays[arm] += 1

    costs = constraint_costs(account, outcome)
    allowance = state.allowance_scale * math.sqrt(account["rounds"])
    bonus = state.bonus_scale / math.sqrt(state.plays[arm])
    for constraint in range(CONSTRAINTS):
        # The mean is a plain one while the violation is within the allowance. Past it, recent rounds weigh more.
        excess = max(state.violation[constraint] - allowance, 0.0)
        extra_weight = min(excess, allowance)
        weight = min(1.0, (1 + extra_weight) / state.plays[arm])
        surprise = costs[constraint] - state.mean_costs[constraint, arm]
        state.mean_costs[constraint, arm] += weight * surprise
        state.optimistic_costs[constraint, arm] = state.mean_costs[constraint, arm] - bonus
        state.violation[constraint] += costs[constraint]


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(act, learn, state, account, chunk, played)


class Bernasconi(CompiledBidder):
    """The agent `bernasconi`, one of the paper's baselines. It is a reconstruction, so its constants are options.

    It keeps exponential weights over the bids. Each round it projects them onto the mixtures that meet both
    constraints under optimistic estimates of the costs. It learns from its own outcomes alone, so any feedback will do.

    Args:
        delta: the overall failure probability.
        allowance: the constant in the violation that is tolerated. Past it, recent costs weigh more than old ones.
        union_constant: the constant in the confidence bonus's union bound.
    """

    NAME = "bernasconi"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, delta: float = 0.05, allowance: float = 21.0, union_constant: float = 14.0) -> None:
        self.delta = checks.positive("delta", delta, high=1)
        self.allowance = checks.number("allowance", allowance, low=0)
        self.union_constant = checks.number("union_constant", union_constant, low=1)

    def _initial_state(self, problem: Problem) -> State:
        arms = len(problem.bids)
        horizon = problem.horizon
        # The union bound shares `delta` among the estimates of every constraint, arm and round.
        failure_per_estimate = self.delta / (self.union_constant * CONSTRAINTS * arms * horizon**2)
        bonus_scale = math.sqrt(2 * math.log(2 / failure_per_estimate))
        return State(
            step=math.sqrt(math.log(2 * arms / self.delta) / (arms * horizon)),
            bonus_scale=bonus_scale,
            allowance_scale=self.allowance * math.sqrt(-arms * math.log(failure_per_estimate)),
            now=records(arm=0),
            logs=np.zeros(arms),
            tilted=np.zeros(arms),
            chances=np.full(arms, 1 / arms),
            plays=np.zeros(arms),
            mean_costs=np.zeros((CONSTRAINTS, arms)),
            optimistic_costs=np.full((CONSTRAINTS, arms), -bonus_scale),
            violation=np.zeros(CONSTRAINTS),
        )

    def _carry_over(self, problem: Problem) -> None:
        """Start a new budget with no violation so far, and keep the weights and the estimated costs."""
        self._state.violation[:] = 0
