"""The single env for the linear bandit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.rules import ordered_dot
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.base_env import BenchmarkEnv, EpisodeOverError, check_render_mode
from ucbros_gym.envs.linear.problem import LinearFeedback, LinearInstance, LinearProblem
from ucbros_gym.envs.render import History, Panel
from ucbros_gym.scoring.ledger import Ledger


def linear_history(problem: LinearProblem) -> History:
    return History(problem.horizon, [Panel("total value"), Panel("worst violation", 0, "limit")])


class LinearBanditEnv(BenchmarkEnv[Any]):
    """A linear reward under linear long-term constraints. `docs/envs.md` is its manual."""

    def __init__(self, *, render_mode: str | None = None, **arguments: Any) -> None:
        self.render_mode = check_render_mode(render_mode)
        self.instance = LinearInstance.from_arguments(arguments)
        self.problem, self.oracle = self.instance.problem, self.instance.oracle
        self.last_feedback: LinearFeedback | None = None
        self.action_space = spaces.Box(-1, 1, (self.problem.dimension,), np.float32)
        self.observation_space = spaces.Box(
            -1, 1, (self.problem.observation_layout["last_action"].slice.stop,), np.float32
        )
        self._rounds, self._keys = self.problem.horizon, self.ledger.summed

    @property
    def ledger(self) -> Ledger:
        return self.instance.ledger

    def _report(self, responses: Floats, action: Floats) -> tuple[Observation, dict[str, Any]]:
        seen = self.instance.observe(np.array([self._rounds]), self._totals, responses, action)
        return seen, dict(zip(self._keys, responses.tolist(), strict=True))

    def begin(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, dict[str, Any]]:
        self._streams, self._rounds, self._totals = streams, 0, np.zeros(len(self._keys))
        self.last_feedback = None
        self._history = None if self.render_mode is None else linear_history(self.problem)
        return self._report(self._totals, np.zeros(self.problem.dimension))

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self._rounds == self.problem.horizon:
            raise EpisodeOverError
        action = self.instance.checked_actions(action, (self.problem.dimension,))
        responses = ordered_dot(action, self.instance.weights.T) + self.instance.draw_noise(self._streams, 1)[0]
        self._rounds, self._totals = self._rounds + 1, self._totals + responses
        self.last_feedback = LinearFeedback(action, responses.item(0), responses[1:])
        if self._history is not None:
            self._history.record(self._rounds, self._totals[0], self._totals[1:].max())
        seen, info = self._report(responses, action)
        return seen, info["value"], self._rounds == self.problem.horizon, False, info
