"""A reconstruction of Castiglioni et al. (2022): Exp3.P.1 against DS-OMD, in a play and a recovery phase."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.primal_dual.constrained_bandit import CONSTRAINTS, constraint_costs, softmax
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
    slack: float  # the source's rho tilde: a Slater slack, not the budget
    threshold: float
    failure_chance: float
    first_epoch: int
    now: Records
    log_weights: Floats
    chances: Floats
    dual_loss: Floats
    dual_logs: Floats
    dual_chances: Floats
    violation: Floats


@kernel
def start_epoch(state: State, epoch: int) -> None:
    """A fresh Exp3.P for 2**epoch rounds."""
    now, arms, length = state.now[0], len(state.chances), 2.0**epoch
    failure_chance = state.failure_chance / ((epoch + 1) * (epoch + 2))
    now["epoch"], now["epoch_left"] = epoch, length
    now["bonus"] = 2 * math.sqrt(math.log(arms * length / failure_chance) / (arms * length))
    now["exploration"] = min(0.6, 2 * math.sqrt(0.6 * arms * math.log(arms) / length))
    state.log_weights[:] = 0.0


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    now, arms = state.now[0], len(state.chances)
    allowed = (account["horizon"] - account["rounds"] - 1) * state.slack + state.threshold - 1
    if not now["recovering"] and max(state.violation[0], state.violation[1]) > allowed:
        now["recovering"], now["dual_rounds"] = 1, 0
        state.dual_loss[:] = 0.0
        start_epoch(state, state.first_epoch)
    if now["epoch_left"] == 0:
        start_epoch(state, now["epoch"] + 1)
    softmax(state.log_weights, state.chances)
    for arm in range(arms):
        state.chances[arm] = (1 - now["exploration"]) * state.chances[arm] + now["exploration"] / arms
    now["arm"] = draw_index(state.chances, uniform)
    return now["arm"], state.chances[now["arm"]]


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    now, arms, costs = state.now[0], len(state.chances), constraint_costs(account, outcome)
    # In the play phase an extra expert, with cost 0, lets the multipliers sum to less than their bound.
    experts = CONSTRAINTS if now["recovering"] else CONSTRAINTS + 1
    now["dual_rounds"] += 1
    step = 2 * math.sqrt(math.log(experts) / now["dual_rounds"])
    for expert in range(experts):
        state.dual_logs[expert] = -step * state.dual_loss[expert]
    softmax(state.dual_logs[:experts], state.dual_chances)
    penalty = 0.0
    for constraint in range(CONSTRAINTS):
        penalty += state.dual_chances[constraint] * costs[constraint]
        state.dual_loss[constraint] += (1 - costs[constraint]) / 2
        state.violation[constraint] += costs[constraint]
    state.dual_loss[CONSTRAINTS] += 0.5
    weight = 0.0 if now["recovering"] else state.slack
    reward = (weight * outcome.value + 1 - penalty) / (weight + 2)
    rate = now["exploration"] / (3 * arms)
    for arm in range(arms):
        state.log_weights[arm] += rate * (reward * (arm == now["arm"]) + now["bonus"]) / state.chances[arm]
    now["epoch_left"] -= 1


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    play_auctions(act, learn, state, account, chunk, trace)


def first_epoch(arms: int, failure_chance: float) -> int:
    """Exp3.P.1's r*."""
    epoch = 0
    while failure_chance / ((epoch + 1) * (epoch + 2)) < arms * 2**epoch * math.exp(-arms * 2**epoch):
        epoch += 1
    return epoch


class Castiglioni(CompiledBidder):
    """A Lagrangian game between a bandit learner over the bids and a learner of the multipliers.

    Args:
        delta: the overall failure probability.
        slater_bound: a known lower bound on the Slater slack.
        threshold: the source's M, the violation allowed before recovery. None takes it from its formula.
        union_constant: the constant in the logarithm of that formula's concentration term.
    """

    NAME = "castiglioni"
    KERNELS = Kernels(act, learn, play)

    def __init__(
        self,
        delta: float = 0.05,
        slater_bound: float = 0.0,
        threshold: float | None = None,
        union_constant: float = 18.0,
    ) -> None:
        self.delta = checks.positive("delta", delta, 1)
        self.slater_bound = checks.number("slater_bound", slater_bound, 0, 1)
        self.threshold = None if threshold is None else checks.number("threshold", threshold)
        self.union_constant = checks.number("union_constant", union_constant, 1)

    def _derived_threshold(self, arms: int, horizon: int, slack: float) -> float:
        failure_chance = self.delta / 3
        noise = math.sqrt(8 * horizon * math.log(self.union_constant * CONSTRAINTS * horizon**2 / failure_chance))
        log_term = math.log(arms * horizon / failure_chance)
        primal = (
            4 * math.sqrt(arms * horizon) * (math.sqrt(log_term) + math.sqrt(5 / 3 * math.log(arms))) + 8 * log_term
        )
        dual = math.sqrt(horizon * math.log(CONSTRAINTS + 1))
        return 2 * noise + primal + (2 * math.sqrt(horizon) + 3 * noise + 2 * primal + dual) / slack

    def _initial_state(self, problem: Problem) -> State:
        arms, slack = len(problem.bids), max(self.slater_bound / 2, problem.horizon**-0.25)
        first = first_epoch(arms, self.delta / 3)
        return State(
            slack=slack,
            threshold=self._derived_threshold(arms, problem.horizon, slack)
            if self.threshold is None
            else self.threshold,
            failure_chance=self.delta / 3,
            first_epoch=first,
            now=records(
                recovering=0,
                epoch=first - 1,
                epoch_left=0.0,
                bonus=0.0,
                exploration=0.0,
                arm=0,
                dual_rounds=0,
            ),
            log_weights=np.zeros(arms),
            chances=np.full(arms, 1 / arms),
            dual_loss=np.zeros(CONSTRAINTS + 1),
            dual_logs=np.zeros(CONSTRAINTS + 1),
            dual_chances=np.zeros(CONSTRAINTS + 1),
            violation=np.zeros(CONSTRAINTS),
        )

    def next_episode(self, problem: Problem) -> None:
        super().next_episode(problem)
        self._state.violation[:] = 0
