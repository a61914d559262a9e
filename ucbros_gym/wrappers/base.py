"""What the wrappers that keep count over an episode share."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym

from ucbros_gym.envs.base_vector import Info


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
