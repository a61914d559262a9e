"""The compiled loop of the linear bandit, and the Python shell around its agents' kernels.

Every agent for the linear bandit has three kernels:

- `act(state, uniforms, action)` writes its choice into `action`. It gets a draw from [0, 1) for each coordinate.
- `learn(state, action, responses)` updates the state. A round's *responses* are its reward and then each of its costs.
- `play(state, chunk)` passes those two to `play_linear_rounds`.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ucbros_agents.engine.input_checks import checked_linear_round
from ucbros_agents.engine.shell import CompiledAgent
from ucbros_gym.auction.rules import ordered_dot
from ucbros_gym.compiled import inlined_kernel
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.linear.problem import LinearFeedback, LinearProblem


class LinearChunk(NamedTuple):
    """Consecutive rounds of the linear bandit. Playing them fills in `actions` and `responses`."""

    weights: Floats  # the hidden vectors, of shape (1 + constraints, dimension): the reward's, and then each cost's
    uniforms: Floats  # the agent's uniform draws, of shape (rounds, dimension)
    actions: Floats  # of shape (rounds, dimension)
    # Each round's reward and costs, of shape (rounds, 1 + constraints). It starts as their noise alone, and playing a
    # round adds the part that depends on the action.
    responses: Floats


@inlined_kernel
def play_linear_rounds(act: Callable[..., None], learn: Callable[..., None], state: Any, chunk: LinearChunk) -> None:
    """Play every round of a chunk: the agent acts, the bandit responds, and the agent learns."""
    for index in range(len(chunk.actions)):
        action = chunk.actions[index]
        responses = chunk.responses[index]
        act(state, chunk.uniforms[index], action)
        for row in range(len(responses)):
            responses[row] += ordered_dot(action, chunk.weights[row])
        learn(state, action, responses)


class CompiledLinearAgent(CompiledAgent):
    """A compiled agent for the linear bandit. A subclass sets `NAME` and `KERNELS`, and writes `_initial_state`.

    `act` and `play_chunk` both take one uniform draw for each coordinate of each action, needed or not, so that they
    play the same actions.
    """

    _constraints: int | None = None  # an agent that 0.1 pickled does not know this

    @abstractmethod
    def _initial_state(self, problem: LinearProblem) -> Any:
        """Build the named tuple of constants and arrays that the kernels work on."""

    def reset(self, problem: LinearProblem, rng: np.random.Generator) -> None:
        """Forget everything, and get ready for the first round of an episode.

        Args:
            problem: the bandit's dimension, number of constraints, horizon and bounds: `env.unwrapped.problem`.
            rng: the generator for the agent's draws. `agent_rng(seed)` makes the one that the runner would give.

        Raises:
            UsageError: if the problem is not a linear bandit.
        """
        if not isinstance(problem, LinearProblem):
            raise UsageError(f"{self.NAME} plays the linear bandit; for auctions use ucb-ros or paced-ros.")
        self._state = self._initial_state(problem)
        self._dimension = problem.dimension
        self._constraints = problem.constraints
        self._rng = rng

    def next_episode(self, problem: LinearProblem) -> None:
        """Start another episode, and keep what was learnt. There is no budget to renew, so nothing changes.

        Args:
            problem: the new episode's public terms. If its sizes differ from the last one's, the agent is reset.
        """
        self._require_reset("next_episode")
        if (problem.dimension, problem.constraints) != (self._dimension, self._constraints):
            self.reset(problem, self._rng)

    def act(self, observation: Observation) -> Floats:
        """Choose this round's action.

        Args:
            observation: the env's latest observation. It is not read: the agent gets all that it needs from `learn`.

        Returns:
            A new vector of `problem.dimension` numbers from -1 to 1, to pass to `env.step`.
        """
        self._require_reset("act")
        action = np.zeros(self._dimension)
        uniforms = self._rng.random(self._dimension)
        self.KERNELS.act(self._state, uniforms, action)
        return action

    def learn(self, feedback: LinearFeedback) -> None:
        """Take in the result of the last round. Call this once after each `act`.

        Args:
            feedback: `env.unwrapped.last_feedback`: the action played, its noisy reward and its noisy costs.

        Raises:
            UsageError: if the feedback is not finite, or has the wrong sizes. The agent is then as it was.
        """
        self._require_reset("learn")
        constraints = self._constraints or len(feedback.costs)
        action, responses = checked_linear_round(feedback, self._dimension, constraints)
        self.KERNELS.learn(self._state, action, responses)

    def play_chunk(self, weights: Floats, noise: Floats) -> LinearChunk:
        """Play many rounds in one compiled call, exactly as `act` and `learn` would.

        The arguments are the `weights` and the first `responses` of a `LinearChunk`. `noise` is not changed.
        """
        actions_shape = (len(noise), self._dimension)
        chunk = LinearChunk(
            weights=weights,
            uniforms=self._rng.random(actions_shape),
            actions=np.zeros(actions_shape),
            responses=noise.copy(),
        )
        self.KERNELS.play(self._state, chunk)
        return chunk
