"""What the wrappers that keep count over an episode share."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ucbros_gym.core.arrays import Bools
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_vector import BenchmarkVectorEnv, Info, masked

# The mask beside "value" in a vector env's info. Every copy that reports has a value, so this tells which ones did.
_REPORTED = "_value"


class EpisodeWrapper(gym.Wrapper[Any, Any, Any, Any], ABC):
    """A wrapper whose state lasts for one episode. A subclass writes `_begin` and `_add_round`.

    An episode may also begin within `step`, if Gymnasium's `Autoreset` is among the wrappers inside this one.
    """

    _has_ended = False

    @abstractmethod
    def _begin(self, observation: Any, info: Info) -> tuple[Any, Info]:
        """Clear the state, and return the first observation and info as this wrapper shows them."""

    @abstractmethod
    def _add_round(self, observation: Any, reward: Any, info: Info) -> tuple[Any, Any, Info]:
        """Count a round, and return its observation, reward and info as this wrapper shows them."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        """Start a new episode, and forget the last.

        Args:
            seed: passed to the env.
            options: passed to the env.

        Returns:
            The env's first observation and info, with whatever this wrapper adds.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        self._has_ended = False
        return self._begin(observation, info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        """Play one round, and return the env's results with whatever this wrapper adds or changes.

        Args:
            action: passed to the env.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        was_reset = self._has_ended and self.unwrapped.last_feedback is None  # type: ignore[attr-defined]
        if was_reset:
            observation, info = self._begin(observation, info)
        else:
            observation, reward, info = self._add_round(observation, reward, info)
        self._has_ended = terminated or truncated
        return observation, reward, terminated, truncated, info


def native_env(env: Any, wrapper: object) -> Any:
    """The native vector env beneath any wrappers. Any other env raises a `UsageError` that names `wrapper`."""
    native = getattr(env, "unwrapped", None)
    if not isinstance(native, BenchmarkVectorEnv):
        name = type(wrapper).__name__
        raise UsageError(
            f"{name} wraps a native vector env, from gym.make_vec. For a single env, or each env of a SyncVectorEnv, "
            f"use {name.removeprefix('Vector')}."
        )
    return native


class VectorEpisodeWrapper(VectorWrapper, ABC):
    """`EpisodeWrapper` for the native vector envs. It knows where each autoreset mode starts an episode.

    A subclass writes `_restart` and `_add_round`, and shows its state through `_shown` or `_added_info`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        self._native = native_env(env, wrapper=self)
        super().__init__(env)
        # The copies whose episodes ended on the last step, and have not begun another.
        self._ended = np.zeros(env.num_envs, np.bool_)

    @abstractmethod
    def _restart(self, mask: Bools) -> None:
        """Clear the state of the copies that `mask` picks, which have begun new episodes."""

    @abstractmethod
    def _add_round(self, observations: Any, rewards: Any, info: Info) -> Any:
        """Count a step in every copy, and return the rewards. Read the info with `as_played`."""

    def _shown(self, observations: Any) -> Any:
        """The observations as this wrapper shows them now."""
        return observations

    def _added_info(self) -> Info:
        """What this wrapper adds to the info now: for each key, a new array over the copies."""
        return {}

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        """Start new episodes.

        Args:
            seed: passed to the env.
            options: passed to the env. With a "reset_mask", the other copies play on.

        Returns:
            The env's observations and info, with whatever this wrapper adds.
        """
        observations, info = self.env.reset(seed=seed, options=options)
        restarted = info.get(_REPORTED, np.zeros(self.num_envs, np.bool_))  # a mask that picks none gives no info
        self._restart(restarted)
        self._ended = self._ended & ~restarted
        return self._shown(observations), info | masked(self._added_info() if restarted.any() else {}, restarted)

    def _add_last_round(self, observations: Any, rewards: Any, info: Info) -> tuple[Any, Info]:
        """Count a step in which some copies ended and at once restarted. Their round is in the "final" entries."""
        ended = info["_final_obs"]
        played = observations
        if isinstance(observations, np.ndarray):
            played = observations.copy()
            played[ended] = np.stack(info["final_obs"][ended])
        rewards = self._add_round(played, rewards, info)
        final_observations = info["final_obs"]
        shown = self._shown(played)
        if shown is not played:
            final_observations = final_observations.copy()
            for copy in np.flatnonzero(ended):
                final_observations[copy] = shown[copy]
        final_info = info["final_info"] | masked(self._added_info(), ended)
        self._restart(ended)
        return rewards, info | {"final_obs": final_observations, "final_info": final_info}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        """Play one step, and return the env's results with whatever this wrapper adds or changes.

        Args:
            actions: passed to the env.
        """
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            rewards, info = self._add_last_round(observations, rewards, info)
        else:
            rewards = self._add_round(observations, rewards, info)
        if self._native.autoreset_mode is AutoresetMode.NEXT_STEP:
            # A copy that had ended has spent this step on its reset, so what was just counted for it is dropped.
            if np.count_nonzero(self._ended):
                self._restart(self._ended)
                rewards = np.where(self._ended, 0.0, rewards)
            self._ended = terminated | truncated
        added = self._added_info()
        masks = {f"_{key}": info[_REPORTED].copy() for key in added}
        return self._shown(observations), rewards, terminated, truncated, {**info, **added, **masks}
