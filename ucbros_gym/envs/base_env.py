"""What the auction envs and the linear bandit share: seeding, the end of an episode, and rendering."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.error import ResetNeeded

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.seeding import Streams, check_seed, next_seed
from ucbros_gym.envs.render import History
from ucbros_gym.scoring.ledger import Ledger

Action = TypeVar("Action")
RENDER_MODES = ["ansi", "rgb_array"]


class EpisodeOverError(UsageError, ResetNeeded):
    """A step outside an episode."""

    def __init__(self, message: str = "The episode has ended or not begun; call reset() before step().") -> None:
        super().__init__(message)


def check_render_mode(mode: str | None) -> str | None:
    return None if mode is None else checks.choice("render_mode", mode, RENDER_MODES)


def load_class(entry_point: str) -> Any:
    """The class at `module:name`. Specs name classes this way, since they must survive JSON."""
    return load_env_creator(entry_point)


class BenchmarkEnv(gym.Env[Observation, Action], ABC):
    """An env that is scored against an oracle."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 30}  # noqa: RUF012
    _history: History | None = None

    @property
    @abstractmethod
    def ledger(self) -> Ledger:
        """Scores the current episode. It reveals V, so keep it from agents."""

    @abstractmethod
    def begin(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, dict[str, Any]]:
        """The rest of `reset`, once the streams are known."""

    def episode_streams(self, seed: int | None) -> Streams:
        """Seed the env as `reset` does, and return the streams of the episode that would begin."""
        seed = None if seed is None else check_seed(seed)
        super().reset(seed=seed)
        return Streams(next_seed(self.np_random) if seed is None else seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        return self.begin(self.episode_streams(seed), options or {})

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._history is None:
            raise EpisodeOverError("There is nothing to draw yet; call reset() before render().")
        return self._history.render(self.render_mode)
