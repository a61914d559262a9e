"""The native vector env as a Stable-Baselines3 `VecEnv`. It needs the extra `rl`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.envs.registry import resolve_id
from ucbros_gym.wrappers import VectorEpisodeInfo

checks.require_extra("stable_baselines3", "rl")

from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn  # noqa: E402

__all__ = ["SB3VecEnv"]


def _per_copy(info: Info) -> list[dict[str, Any]]:
    keys = [key for key in info if not key.startswith(("_", "final_"))]
    return [dict(zip(keys, row, strict=False)) for row in zip(*(info[key].tolist() for key in keys), strict=True)]


class SB3VecEnv(VecEnv):
    """`num_envs` copies of an env, stepped natively. `episode_info` adds the ledger's figures to each info."""

    def __init__(self, env_id: str, num_envs: int = 1, *, episode_info: bool = False, **arguments: Any) -> None:
        # SB3 expects the step that ends an episode to return the next one's first observation.
        self.native: Any = gym.make_vec(
            resolve_id(env_id), num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **arguments
        )
        self._env: Any = VectorEpisodeInfo(self.native) if episode_info else self.native
        super().__init__(num_envs, self.native.single_observation_space, self.native.single_action_space)
        self.metadata = dict(self.native.metadata)

    def reset(self) -> Any:
        shared = all(options == self._options[0] for options in self._options)
        seen, info = self._env.reset(seed=self._seeds, options=self._options[0] if shared else None)
        self.reset_infos = _per_copy(info)
        for copy in [] if shared else range(self.num_envs):
            options = {**self._options[copy], "reset_mask": np.arange(self.num_envs) == copy}
            seen, info = self._env.reset(seed=self._seeds, options=options)
            self.reset_infos[copy] = _per_copy(info)[copy]
        self._reset_seeds()
        self._reset_options()
        return seen

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        seen, rewards, ended, _, info = self._env.step(self._actions)
        infos = _per_copy(info)
        if "final_info" in info:
            finals = _per_copy(info["final_info"])
            for copy in np.flatnonzero(ended):
                self.reset_infos[copy] = infos[copy]
                infos[copy] = finals[copy] | {
                    "terminal_observation": info["final_obs"][copy],
                    "TimeLimit.truncated": False,
                }
        return seen, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> Any:
        return self.native.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """`problem` and `oracle` are each copy's own; any other attribute is the vector env's."""
        own = attr_name in ("problem", "oracle")
        values = getattr(self.native, f"{attr_name}s") if own else [getattr(self.native, attr_name)] * self.num_envs
        return [values[copy] for copy in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise UsageError(f"Setting {attr_name!r} would not change the copies; make a new env with that argument.")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], indices)
        if method_name == "render":
            frames = self.get_images()
            return [frames and frames[copy] for copy in self._get_indices(indices)]
        raise UsageError(f"The copies are not separate objects, so have no {method_name!r}; use DummyVecEnv for that.")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
