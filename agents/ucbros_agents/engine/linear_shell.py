"""The compiled loop of the linear bandit, and the Python shell around its agents' kernels."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ucbros_agents.engine.shell import CompiledAgent
from ucbros_gym.auction.rules import ordered_dot
from ucbros_gym.compiled import inlined_kernel
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.linear.problem import LinearFeedback, LinearProblem


class LinearChunk(NamedTuple):
    """Consecutive rounds. `responses` comes in as their noise, and leaves as their values and costs."""

    weights: Floats
    uniforms: Floats
    actions: Floats
    responses: Floats


@inlined_kernel
def play_linear_rounds(act: Callable[..., None], learn: Callable[..., None], state: Any, chunk: LinearChunk) -> None:
    for index in range(len(chunk.actions)):
        action, responses = chunk.actions[index], chunk.responses[index]
        act(state, chunk.uniforms[index], action)
        for row in range(len(responses)):
            responses[row] += ordered_dot(action, chunk.weights[row])
        learn(state, action, responses)


class CompiledLinearAgent(CompiledAgent):
    """A compiled agent for the linear bandit. It uses one uniform draw a dimension a round on either path."""

    @abstractmethod
    def _initial_state(self, problem: LinearProblem) -> Any:
        """A named tuple of the arrays that the kernels work on."""

    def reset(self, problem: LinearProblem, rng: np.random.Generator) -> None:
        if not isinstance(problem, LinearProblem):
            raise UsageError(f"{self.NAME} plays the linear bandit; for auctions use ucb-ros or paced-ros.")
        self._dimension, self._rng, self._state = problem.dimension, rng, self._initial_state(problem)

    def next_episode(self, problem: LinearProblem) -> None:
        """Keep what was learnt."""

    def act(self, observation: Observation) -> Floats:
        action = np.zeros(self._dimension)
        self.KERNELS.act(self._state, self._rng.random(self._dimension), action)
        return action

    def learn(self, feedback: LinearFeedback) -> None:
        self.KERNELS.learn(self._state, feedback.action, np.append(feedback.value, feedback.costs))

    def play_chunk(self, weights: Floats, noise: Floats) -> LinearChunk:
        """Play a round for each row of `noise` in one compiled call, exactly as `act` and `learn` would."""
        shape = len(noise), self._dimension
        chunk = LinearChunk(weights, self._rng.random(shape), np.zeros(shape), noise.copy())
        self.KERNELS.play(self._state, chunk)
        return chunk
