"""What the auction envs and the linear bandit share: seeding, the end of an episode, and rendering."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.error import ResetNeeded

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.seeding import Streams, check_seed, next_streams
from ucbros_gym.envs.render import History
from ucbros_gym.scoring.ledger import Ledger

Action = TypeVar("Action")
RENDER_MODES = ["ansi", "rgb_array"]


class EpisodeOverError(UsageError, ResetNeeded):
    """An env was used outside an episode: before its first reset, or after its last round."""

    def __init__(self, message: str = "The episode has ended or not begun; call reset() before step().") -> None:
        super().__init__(message)


def check_render_mode(mode: str | None) -> str | None:
    """Return a user's render mode, or raise `UsageError` if there is no such mode."""
    if mode is None:
        return None
    return checks.choice("render_mode", mode, RENDER_MODES)


class BenchmarkEnv(gym.Env[Observation, Action], ABC):
    """An env that is scored against an oracle. A subclass writes `ledger`, `begin` and `step`."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 30}  # noqa: RUF012
    # What `render` draws. It stays None without a render mode, so that a step records nothing.
    _history: History | None = None
    # The `position` of the last episode's streams.
    _position: int | None = None

    @property
    @abstractmethod
    def ledger(self) -> Ledger:
        """What scores the current episode. It reveals the optimal value V, so keep it from agents."""

    @property
    def known_reset_options(self) -> tuple[str, ...]:
        """The names of the options that `reset` takes."""
        return ("episode",)

    @abstractmethod
    def begin(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, dict[str, Any]]:
        """The part of `reset` that follows the seeding. It returns the first observation and info."""

    def episode_streams(self, seed: int | None) -> Streams:
        """Seed the env as `reset` does, and return the random generators of the episode that would begin."""
        if seed is not None:
            seed = check_seed(seed)
        super().reset(seed=seed)
        streams = next_streams(seed, self.np_random, self._position)
        self._position = streams.position
        return streams

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start a new episode.

        Args:
            seed: decides this episode, and every later one that is reset without a seed.
            options: only a log in its logged order uses these. "start" is the row to begin at, counted from 0.
                Without it, "episode" (default 0) begins at that many horizons into the log. Any other option
                is ignored, with a warning.

        Returns:
            The first observation, and an info with the same keys as that of a step.
        """
        checks.reset_options(options or {}, self.known_reset_options)
        streams = self.episode_streams(seed)
        return self.begin(streams, options or {})

    def render(self) -> Any:
        """Show the episode so far.

        Returns:
            A line of text in the mode "ansi", an array of shape (height, width, 3) in the mode "rgb_array", and
            None without a render mode.
        """
        if self.render_mode is None:
            return None
        if self._history is None:
            raise EpisodeOverError("There is nothing to draw yet; call reset() before render().")
        return self._history.render(self.render_mode)
