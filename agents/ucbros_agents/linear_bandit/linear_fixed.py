"""The linear bandit's agents that do not learn."""

from typing import Any, NamedTuple

import numpy as np

from ucbros_agents.engine.linear_shell import CompiledLinearAgent, LinearChunk, play_linear_rounds
from ucbros_agents.engine.shell import Kernels
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem


class State(NamedTuple):
    centre: Floats
    spread: float


@kernel
def act(state: State, uniforms: Floats, action: Floats) -> None:
    for column in range(len(action)):
        action[column] = state.centre[column] + state.spread * (2 * uniforms[column] - 1)


@kernel
def learn(state: State, action: Floats, responses: Floats) -> None:
    pass


@kernel
def play(state: State, chunk: LinearChunk) -> None:
    play_linear_rounds(act, learn, state, chunk)


class FixedAction(CompiledLinearAgent):
    """Uniform within `spread` of `centre`, which is a vector or one number for every coordinate."""

    NAME = "a fixed action"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, centre: Any, spread: float = 0.0) -> None:
        self._centre, self._spread = centre, spread

    def _initial_state(self, problem: LinearProblem) -> State:
        return State(self._centre + np.zeros(problem.dimension), self._spread)
