"""The single env for the linear bandit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.rules import ordered_dot
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.base_env import BenchmarkEnv, EpisodeOverError, check_render_mode
from ucbros_gym.envs.linear.problem import COSTS, VALUE, LinearFeedback, LinearInstance, LinearProblem
from ucbros_gym.envs.render import History, Panel
from ucbros_gym.scoring.ledger import Ledger


def linear_history(problem: LinearProblem) -> History:
    """An empty record of an episode's total value and worst violation, for `render` to draw."""
    panels = [Panel("total value"), Panel("worst violation", pace=0, pace_label="limit")]
    return History(problem.horizon, panels)


class LinearBanditEnv(BenchmarkEnv[Any]):
    """A linear reward under linear long-term constraints: maximise <f, x> while each <g_i, x> averages at most 0.

    The vectors f and g_i are hidden, and the same in every episode. `docs/other-envs.md` is the env's manual.

    Args:
        render_mode: "ansi", "rgb_array" or None.
        **arguments: any of those below.

    Keyword Args:
        dimension: the length of an action; default 4.
        constraints: the number of vectors g_i; default 2.
        slater: whether some action meets every constraint with room to spare; default true. If false, g_2 = -g_1.
        instance: the seed from which the vectors are drawn; default 0.
        weights: the rows f, g_1, ... themselves, in place of the four arguments above.
        noise: each reward and cost is off by a uniform draw from [-noise, noise]; default 0.5.
        horizon: the number of rounds in an episode; default 10,000.

    Attributes:
        problem: what an agent may know.
        last_feedback: the last round in full precision, or None before the first.
        oracle: the best action and its value, for scoring only.
        instance: the hidden vectors, for scoring only.
    """

    def __init__(self, *, render_mode: str | None = None, **arguments: Any) -> None:
        self.render_mode = check_render_mode(render_mode)
        self.instance = LinearInstance.from_arguments(arguments)
        self.problem = self.instance.problem
        self.oracle = self.instance.oracle
        self.last_feedback: LinearFeedback | None = None
        self.action_space = spaces.Box(low=-1, high=1, shape=(self.problem.dimension,), dtype=np.float32)
        last_field = self.problem.observation_layout["last_action"]
        self.observation_space = spaces.Box(low=-1, high=1, shape=(last_field.slice.stop,), dtype=np.float32)
        # The env starts as if an episode had just ended, so that a step before the first reset is refused.
        self._rounds = self.problem.horizon
        # The info key of each response: "value", "cost_1", "cost_2" and so on.
        self._keys = self.ledger.summed

    @property
    def ledger(self) -> Ledger:
        return self.instance.ledger

    def _report(self, responses: Floats, action: Floats) -> tuple[Observation, dict[str, Any]]:
        """The observation and the info that follow a round with these responses and this action."""
        observation = self.instance.observe(np.array([self._rounds]), self._totals, responses, action)
        info = dict(zip(self._keys, responses.tolist(), strict=True))
        return observation, info

    def begin(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, dict[str, Any]]:
        self._streams = streams
        self._rounds = 0
        self._totals = np.zeros(len(self._keys))
        self.last_feedback = None
        self._history = None if self.render_mode is None else linear_history(self.problem)
        return self._report(responses=np.zeros(len(self._keys)), action=np.zeros(self.problem.dimension))

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play one round.

        Args:
            action: x, as `dimension` numbers from -1 to 1.

        Returns:
            The observation; the reward, which is <f, x> plus noise; `terminated`, true at the horizon; `truncated`,
            never true; and an info with the reward as "value", and the noisy costs as "cost_1", "cost_2" and so on.
        """
        if self._rounds == self.problem.horizon:
            raise EpisodeOverError
        action = self.instance.checked_actions(action, shape=(self.problem.dimension,))
        mean_responses = ordered_dot(action, self.instance.weights.T)
        noise = self.instance.draw_noise(self._streams, rounds=1)[0]
        responses = mean_responses + noise

        self._rounds += 1
        self._totals = self._totals + responses
        self.last_feedback = LinearFeedback(action, responses.item(VALUE), responses[COSTS])
        if self._history is not None:
            worst_violation = self._totals[COSTS].max()
            self._history.record(self._rounds, self._totals[VALUE], worst_violation)

        observation, info = self._report(responses, action)
        terminated = self._rounds == self.problem.horizon
        truncated = False
        return observation, info["value"], terminated, truncated, info
