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
from ucbros_gym.scoring.ledger import Ledger

_NOISE_ROUNDS = 128


class LinearBanditVectorEnv(BenchmarkVectorEnv):
    """Many copies of one `LinearBanditEnv`, each with its own noise."""

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        single = LinearBanditEnv(**arguments)
        self._instance, responses = single.instance, len(single.instance.weights)
        super().__init__(single, num_envs, _NOISE_ROUNDS * responses, autoreset_mode)
        self.problems, self.oracles = [single.problem] * self.num_envs, [single.oracle] * self.num_envs
        self._streams: dict[int, Streams] = {}
        self._rounds = np.zeros(self.num_envs, np.int64)
        self._totals = np.zeros((self.num_envs, responses))
        self._noise = np.zeros((self.num_envs, _NOISE_ROUNDS, responses))

    @property
    def ledgers(self) -> list[Ledger]:
        return [self._instance.ledger] * self.num_envs

    def _start(self, copy: int, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        instance, zeros = self._instance, np.zeros(self._totals.shape[1])
        self._streams[copy], self._rounds[copy], self._totals[copy] = streams, 0, 0
        if self.render_mode is not None:
            self._histories[copy] = linear_history(instance.problem)
        first = instance.observe(np.zeros(1), zeros, zeros, np.zeros(instance.problem.dimension))
        return first, dict.fromkeys(instance.ledger.summed, 0.0)

    def _play(self, actions: Any, idle: Bools | None) -> tuple[Observation, Bools, Info]:
        instance, place = self._instance, self._rounds % _NOISE_ROUNDS
        actions = instance.checked_actions(actions, (self.num_envs, instance.problem.dimension))
        for copy in (place == 0).nonzero()[0].tolist():
            self._noise[copy] = instance.draw_noise(self._streams[copy], _NOISE_ROUNDS)
        responses = (
            ordered_dot(actions.T[:, :, None], instance.weights.T) + self._noise[np.arange(self.num_envs), place]
        )
        self._rounds += 1
        self._totals += responses
        for copy, history in self._histories.items():
            history.record(int(self._rounds[copy]), self._totals[copy, 0], self._totals[copy, 1:].max())
        seen = instance.observe(1.0 * self._rounds[:, None], self._totals, responses, actions)
        info = dict(zip(instance.ledger.summed, responses.T.copy(), strict=True))
        return seen, self._rounds >= instance.problem.horizon, info
