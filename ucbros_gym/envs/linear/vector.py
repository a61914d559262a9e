"""The native vector env for the linear bandit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from ucbros_gym.auction.rules import ordered_dot
from ucbros_gym.core.arrays import Bools, Observation
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.base_vector import BenchmarkVectorEnv, Info
from ucbros_gym.envs.linear.env import LinearBanditEnv, linear_history
from ucbros_gym.envs.linear.problem import COSTS, VALUE
from ucbros_gym.scoring.ledger import Ledger

# Each copy draws the noise of this many rounds at once, since a call to every copy's generator on each step is slow.
_NOISE_ROUNDS = 128


class LinearBanditVectorEnv(BenchmarkVectorEnv):
    """Many copies of one `LinearBanditEnv`, each with its own noise. `gym.make_vec` builds it.

    Args:
        num_envs: the number of copies.
        autoreset_mode: when a copy whose episode has ended starts another: "next_step", "same_step", "disabled", or
            an `AutoresetMode`.
        max_episode_steps: truncate each episode after this many rounds; by default, never.
        **arguments: those of `LinearBanditEnv`, for every copy: `dimension`, `constraints`, `slater`, `instance`,
            `weights`, `noise`, `horizon` and `render_mode`.

    Attributes:
        problems: each copy's `LinearProblem`. They are all the same.
        oracles: each copy's `LinearOracle`, for scoring only. They are all the same.
    """

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        single = LinearBanditEnv(**arguments)
        self._instance = single.instance
        response_count = len(single.instance.weights)
        super().__init__(
            single,
            num_envs,
            width=_NOISE_ROUNDS * response_count,
            autoreset_mode=autoreset_mode,
            max_episode_steps=max_episode_steps,
        )
        self.problems = [single.problem] * self.num_envs
        self.oracles = [single.oracle] * self.num_envs
        self._streams: dict[int, Streams] = {}
        self._rounds = np.zeros(self.num_envs, np.int64)
        self._totals = np.zeros((self.num_envs, response_count))
        self._noise = np.zeros((self.num_envs, _NOISE_ROUNDS, response_count))

    @property
    def ledgers(self) -> list[Ledger]:
        return [self._instance.ledger] * self.num_envs

    def _start(self, copy: int, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        instance = self._instance
        self._streams[copy] = streams
        self._rounds[copy] = 0
        self._totals[copy] = 0
        if self.render_mode is not None:
            self._histories[copy] = linear_history(instance.problem)
        zeros = np.zeros(len(instance.weights))
        observation = instance.observe(
            rounds=np.zeros(1), totals=zeros, responses=zeros, action=np.zeros(instance.problem.dimension)
        )
        return observation, dict.fromkeys(instance.ledger.summed, 0.0)

    def _play(self, actions: Any, idle: Bools | None) -> tuple[Observation, Bools, Info]:
        instance = self._instance
        actions = instance.checked_actions(actions, shape=(self.num_envs, instance.problem.dimension))

        noise_rows = self._rounds % _NOISE_ROUNDS
        (out_of_noise,) = (noise_rows == 0).nonzero()
        for copy in out_of_noise.tolist():
            self._noise[copy] = instance.draw_noise(self._streams[copy], _NOISE_ROUNDS)
        noise = self._noise[np.arange(self.num_envs), noise_rows]

        # `ordered_dot` sums over the first axis: (dimension, copies, 1) by (dimension, responses).
        actions_by_dimension = actions.T[:, :, np.newaxis]
        mean_responses = ordered_dot(actions_by_dimension, instance.weights.T)
        responses = mean_responses + noise

        self._rounds += 1
        self._totals += responses
        for copy, history in self._histories.items():
            worst_violation = self._totals[copy, COSTS].max()
            history.record(int(self._rounds[copy]), self._totals[copy, VALUE], worst_violation)

        rounds_column = self._rounds[:, np.newaxis].astype(np.float64)
        observations = instance.observe(rounds_column, self._totals, responses, actions)
        ended = self._rounds >= instance.problem.horizon
        responses_by_key = responses.T.copy()
        info = dict(zip(instance.ledger.summed, responses_by_key, strict=True))
        return observations, ended, info
