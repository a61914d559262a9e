"""A primal-dual baseline for the linear bandit: LinUCB on the Lagrangian, and gradient ascent on its multipliers."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.engine.linear_shell import CompiledLinearAgent, LinearChunk, play_linear_rounds
from ucbros_agents.engine.shell import Kernels
from ucbros_agents.linear_bandit.ridge import Ridge, add_round, checked_options, corner_offset, new_ridge, refit
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem


class State(NamedTuple):
    fit: Ridge
    step: float
    multipliers: Floats
    net_reward: Floats


@kernel
def act(state: State, uniforms: Floats, action: Floats) -> None:
    fit, radius, best = state.fit, refit(state.fit), -1.0
    for column in range(len(action)):
        state.net_reward[column] = fit.estimates[0, column]
        for row in range(len(state.multipliers)):
            state.net_reward[column] -= state.multipliers[row] * fit.estimates[row + 1, column]
    for corner in range(2 * len(action)):
        optimum = 0.0
        for column in range(len(action)):
            optimum += abs(state.net_reward[column] + corner_offset(fit, radius, corner, column))
        if optimum > best:
            best = optimum
            for column in range(len(action)):
                action[column] = math.copysign(
                    1.0, state.net_reward[column] + corner_offset(fit, radius, corner, column)
                )


@kernel
def learn(state: State, action: Floats, responses: Floats) -> None:
    add_round(state.fit, action, responses)
    for row in range(len(state.multipliers)):
        state.multipliers[row] = max(0.0, state.multipliers[row] + state.step * responses[row + 1] * state.fit.per_norm)


@kernel
def play(state: State, chunk: LinearChunk) -> None:
    play_linear_rounds(act, learn, state, chunk)


class LinPrimalDual(CompiledLinearAgent):
    """Plays the corner of the box with the best optimistic reward, net of the multipliers' charges.

    Args:
        step: the multipliers' step size, in units of 1 / sqrt(T).
        ridge, delta: as for `lin-ucb-ros`.
    """

    NAME = "lin-primal-dual"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, step: float = 4.0, ridge: float = 1.0, delta: float | None = None) -> None:
        self.step = checks.positive("step", step)
        self.ridge, self.delta = checked_options(ridge, delta)

    def _initial_state(self, problem: LinearProblem) -> State:
        fit, step = new_ridge(problem, self.ridge, self.delta), self.step / math.sqrt(problem.horizon)
        return State(fit, step, np.zeros(problem.constraints), np.zeros(problem.dimension))
