"""What the native vector envs share: seeding, the three autoreset modes, and info masks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Bools, Floats, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_ENVS, MAX_VECTOR_CELLS
from ucbros_gym.core.seeding import Streams, check_seed, next_seed
from ucbros_gym.envs.base_env import BenchmarkEnv, EpisodeOverError
from ucbros_gym.envs.render import History
from ucbros_gym.scoring.ledger import Ledger

Info = dict[str, Any]


def masked(info: Info, mask: Bools) -> Info:
    """Gymnasium's form of an info that only the copies in `mask` reported."""
    return {key: np.where(mask, each, each.dtype.type()) for key, each in info.items()} | {
        f"_{key}": mask.copy() for key in info
    }


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    modes = {name: mode for mode in AutoresetMode for name in (mode.name.lower(), mode.value)}
    return given if isinstance(given, AutoresetMode) else modes[checks.choice("autoreset_mode", given, modes)]


class BenchmarkVectorEnv(VectorEnv[Any, Any, Any], ABC):
    """Steps all copies with array operations, and gives the same trajectories as `SyncVectorEnv`."""

    def __init__(
        self, single: BenchmarkEnv[Any], num_envs: int, width: int, autoreset_mode: AutoresetMode | str
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        if self.num_envs * width > MAX_VECTOR_CELLS:
            raise UsageError(f"num_envs may be {MAX_VECTOR_CELLS // width:,} at most for an env this wide; use fewer.")
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**single.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = single.render_mode
        self.single_action_space, self.single_observation_space = (
            single.action_space,
            single.observation_space,
        )
        self.action_space = batch_space(single.action_space, self.num_envs)
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self._everyone = np.ones(self.num_envs, np.bool_)
        self._ended = self._everyone.copy()
        self._latest: Observation | None = None
        self._seeders: dict[int, np.random.Generator] = {}
        self._histories: dict[int, History] = {}

    @property
    @abstractmethod
    def ledgers(self) -> list[Ledger]:
        """Each copy's ledger for its current episode."""

    @abstractmethod
    def _start(self, copy: int, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        """Begin an episode in one copy."""

    @abstractmethod
    def _play(self, actions: Any, idle: Bools | None) -> tuple[Observation, Bools, Info]:
        """One round in every copy. The `idle` ones have ended: their actions and results are ignored."""

    def _restart(
        self,
        mask: Bools,
        seeds: Sequence[int | None],
        options: Mapping[str, Any],
        seen: Observation,
        info: Info,
    ) -> None:
        for copy in np.flatnonzero(mask).tolist():
            seed = seeds[copy]
            if seed is not None or copy not in self._seeders:
                self._seeders[copy] = np_random(seed)[0]
            streams = Streams(next_seed(self._seeders[copy]) if seed is None else seed)
            seen[copy], first = self._start(copy, streams, options)
            for key, entry in first.items():
                if key not in info:
                    info[key] = np.zeros(self.num_envs, type(entry))
                info[key][copy] = entry
        self._ended = self._ended & ~mask

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, Info]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_:
            raise UsageError(f"reset_mask must be a boolean array of length {self.num_envs}.")
        if seed is None or isinstance(seed, Sequence):
            seeds = [each if each is None else check_seed(each) for each in seed or [None] * self.num_envs]
        else:
            seeds = [check_seed(seed) + copy for copy in range(self.num_envs)]
        if len(seeds) != self.num_envs:
            raise UsageError(
                f"{len(seeds)} seeds were given for {self.num_envs} copies; give one each, or one integer."
            )
        if self._latest is None and not mask.all():
            raise UsageError("The first reset must cover every copy; leave out reset_mask.")
        assert self.observation_space.shape is not None
        seen = np.empty(self.observation_space.shape, np.float32) if self._latest is None else self._latest.copy()
        info: Info = {}
        self._restart(mask, seeds, options, seen, info)
        self._latest = seen.copy()
        return seen, masked(info, mask)

    def step(self, actions: Any) -> tuple[Observation, Floats, Bools, Bools, Info]:
        idle = self._ended if np.count_nonzero(self._ended) else None
        if self._latest is None or (idle is not None and self.autoreset_mode is AutoresetMode.DISABLED):
            raise EpisodeOverError
        seen, ended, info = self._play(actions, idle)
        self._ended = ended if idle is None else ended & ~idle
        terminated, final = self._ended.copy(), {}
        if idle is not None:
            self._restart(idle, [None] * self.num_envs, {}, seen, info)
        rewards = info["value"].copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and terminated.any():
            final_obs = np.full(self.num_envs, None, dtype=object)
            for copy in np.flatnonzero(terminated):
                final_obs[copy] = seen[copy].copy()
            final = {"final_obs": final_obs, "_final_obs": terminated.copy()}
            final |= {"final_info": masked(info, terminated), "_final_info": terminated.copy()}  # type: ignore[dict-item]
            self._restart(terminated, [None] * self.num_envs, {}, seen, info)
        np.copyto(self._latest, seen)
        masks = {f"_{key}": self._everyone.copy() for key in info}
        return seen, rewards, terminated, np.zeros(self.num_envs, np.bool_), {**info, **masks, **final}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(history.render(self.render_mode) for history in self._histories.values())
