"""Running totals and scores in `info`, for single and vector envs."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ucbros_gym.core.arrays import Bools
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_env import BenchmarkEnv
from ucbros_gym.envs.base_vector import BenchmarkVectorEnv, Info, masked
from ucbros_gym.scoring import ledger


class EpisodeInfo(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds the ledger's running figures to `info`, at reset and on every step.

    For auctions: `total_value`, `total_spend`, `regret`, `budget_violation`, `ros_violation` and `shortfall`.
    Regret and shortfall reveal V, so they are for scoring alone.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        if not isinstance(getattr(env, "unwrapped", None), BenchmarkEnv):
            raise UsageError("EpisodeInfo wraps a single UCBRoS env; for a vector env use VectorEpisodeInfo.")
        super().__init__(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        assert isinstance(self.unwrapped, BenchmarkEnv)
        self._ledger = self.unwrapped.ledger
        self._rounds, self._totals = 0, dict.fromkeys(self._ledger.summed, 0.0)
        return observation, info | self._ledger.score(0, self._totals)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._rounds += 1
        for key in self._totals:
            self._totals[key] += info[key]
        return (
            observation,
            reward,
            terminated,
            truncated,
            info | self._ledger.score(self._rounds, self._totals),
        )


class VectorEpisodeInfo(VectorWrapper):
    """`EpisodeInfo` for the native vector envs, in any autoreset mode."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env.unwrapped, BenchmarkVectorEnv):
            raise UsageError("VectorEpisodeInfo wraps a native vector env; else pass wrappers=[EpisodeInfo].")
        super().__init__(env)
        self._native = env.unwrapped
        self._rounds = np.zeros(env.num_envs)
        self._totals: Info = {}
        self._ended = np.zeros(env.num_envs, np.bool_)

    def _restart(self, mask: Bools) -> None:
        self._ledger = ledger.stack(self._native.ledgers)
        self._rounds = np.where(mask, 0, self._rounds)
        self._totals = {key: np.where(mask, 0.0, self._totals.get(key, 0.0)) for key in self._ledger.summed}
        self._ended = self._ended & ~mask

    def _scores(self, mask: Bools) -> Info:
        return masked(self._ledger.score(self._rounds, self._totals), mask)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        observations, info = self.env.reset(seed=seed, options=options)
        self._restart(info["_value"])
        return observations, info | self._scores(info["_value"])

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        final = info.get("final_info")
        self._rounds += 1
        for key in self._totals:
            self._totals[key] += info[key] if final is None else np.where(terminated, final[key], info[key])
        if final is not None:
            final |= self._scores(terminated)
        restarted = terminated if self._native.autoreset_mode is AutoresetMode.SAME_STEP else self._ended
        if restarted.any():
            self._restart(restarted)
        self._ended = terminated.copy()
        return observations, rewards, terminated, truncated, info | self._scores(info["_value"])
