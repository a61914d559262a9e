"""A primal-dual baseline for the linear bandit: LinUCB on the Lagrangian, and gradient ascent on its multipliers."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.engine.linear_shell import CompiledLinearAgent, LinearChunk, play_linear_rounds
from ucbros_agents.engine.shell import Kernels
from ucbros_agents.linear_bandit.ridge import (
    FIRST_COST,
    REWARD,
    Ridge,
    add_round,
    checked_options,
    corner_offset,
    new_ridge,
    refit,
)
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem


class State(NamedTuple):
    """What `lin-primal-dual` keeps between rounds."""

    fit: Ridge
    step: float  # the multipliers' step size, already divided by sqrt(T)
    multipliers: Floats  # the charge for a unit of each constraint's cost, which is never negative
    # The estimated reward vector less the charged cost vectors. `act` overwrites it.
    net_reward: Floats


@kernel
def act(state: State, uniforms: Floats, action: Floats) -> None:
    """Choose the corner of the box with the best optimistic reward, net of the multipliers' charges."""
    fit = state.fit
    dimension = len(action)
    radius = refit(fit)
    for column in range(dimension):
        state.net_reward[column] = fit.estimates[REWARD, column]
        for constraint in range(len(state.multipliers)):
            estimated_cost = fit.estimates[FIRST_COST + constraint, column]
            state.net_reward[column] -= state.multipliers[constraint] * estimated_cost

    # Try each corner of the confidence set as the reward vector. The best action for a vector copies the signs of
    # its entries, and so earns the sum of their sizes.
    best_reward = -math.inf
    for corner in range(2 * dimension):
        reward = 0.0
        for column in range(dimension):
            entry = state.net_reward[column] + corner_offset(fit, radius, corner, column)
            reward += abs(entry)
        if reward > best_reward:
            best_reward = reward
            for column in range(dimension):
                entry = state.net_reward[column] + corner_offset(fit, radius, corner, column)
                action[column] = math.copysign(1.0, entry)


@kernel
def learn(state: State, action: Floats, responses: Floats) -> None:
    """Add a round to the regressions, and move each multiplier in proportion to its constraint's cost."""
    add_round(state.fit, action, responses)
    for constraint in range(len(state.multipliers)):
        move = state.step * responses[FIRST_COST + constraint] * state.fit.per_norm
        state.multipliers[constraint] = max(0.0, state.multipliers[constraint] + move)


@kernel
def play(state: State, chunk: LinearChunk) -> None:
    play_linear_rounds(act, learn, state, chunk)


class LinPrimalDual(CompiledLinearAgent):
    """The agent `lin-primal-dual`, a baseline for the linear bandit with no proved bound.

    It keeps a multiplier for each constraint, which rises while the constraint is broken. Each round it plays the
    corner of the box with the best optimistic reward, net of the multipliers' charges.

    Args:
        step: the multipliers' step size, in units of 1 / sqrt(T).
        ridge: the regressions' regulariser, lambda.
        delta: the chance that any confidence set ever misses. None means 1 / T.
    """

    NAME = "lin-primal-dual"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, step: float = 4.0, ridge: float = 1.0, delta: float | None = None) -> None:
        self.step = checks.positive("step", step)
        self.ridge, self.delta = checked_options(ridge, delta)

    def _initial_state(self, problem: LinearProblem) -> State:
        return State(
            fit=new_ridge(problem, self.ridge, self.delta),
            step=self.step / math.sqrt(problem.horizon),
            multipliers=np.zeros(problem.constraints),
            net_reward=np.zeros(problem.dimension),
        )
