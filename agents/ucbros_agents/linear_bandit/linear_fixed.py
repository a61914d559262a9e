"""The linear bandit's agents that do not learn."""

from typing import Any, NamedTuple

import numpy as np

from ucbros_agents.engine.linear_shell import CompiledLinearAgent, LinearChunk, play_linear_rounds
from ucbros_agents.engine.shell import Kernels
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem


class State(NamedTuple):
    """The box from which a `FixedAction` draws."""

    centre: Floats  # the middle of the box, with an entry for each coordinate
    spread: float  # how far the box reaches on either side of its middle


@kernel
def act(state: State, uniforms: Floats, action: Floats) -> None:
    """Draw an action uniformly from the agent's box."""
    for column in range(len(action)):
        signed_uniform = 2 * uniforms[column] - 1
        action[column] = state.centre[column] + state.spread * signed_uniform


@kernel
def learn(state: State, action: Floats, responses: Floats) -> None:
    """Do nothing. The loop needs a `learn` kernel even from an agent that does not learn."""


@kernel
def play(state: State, chunk: LinearChunk) -> None:
    play_linear_rounds(act, learn, state, chunk)


class FixedAction(CompiledLinearAgent):
    """Plays one action, or draws uniformly from within `spread` of it. `centre` is a vector, or one number for all."""

    NAME = "a fixed action"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, centre: Any, spread: float = 0.0) -> None:
        self._centre = centre
        self._spread = spread

    def _initial_state(self, problem: LinearProblem) -> State:
        # Adding zeros turns a single number into a vector.
        centre = self._centre + np.zeros(problem.dimension)
        return State(centre=centre, spread=self._spread)
