"""What the native vector envs share: seeding, the three autoreset modes, and info masks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_ENVS, MAX_HORIZON, MAX_VECTOR_CELLS
from ucbros_gym.core.seeding import Streams, check_seed, next_streams
from ucbros_gym.envs.base_env import BenchmarkEnv, EpisodeOverError
from ucbros_gym.envs.render import History
from ucbros_gym.scoring.ledger import Ledger

Info = dict[str, Any]
Seeds = int | Sequence[int | None] | Ints | None


def masked(info: Info, mask: Bools) -> Info:
    """Put an info that only some copies reported into the form that Gymnasium expects.

    The other copies' entries are zero, and each "key" has the mask beside it as "_key".
    """
    reported = {}
    masks = {}
    for key, entries in info.items():
        zero = entries.dtype.type()  # of the entries' own type, so that booleans stay booleans
        reported[key] = np.where(mask, entries.T, zero).T  # an entry may itself be an array
        masks[f"_{key}"] = mask.copy()
    return reported | masks


def as_played(info: Info, key: str, default: Any = None) -> Any:
    """Each copy's entry for the step just played, even where a new episode has taken its place in the info."""
    if key not in info:
        return default
    if "final_info" not in info:
        return info[key]
    return np.where(info["_final_info"], info["final_info"][key].T, info[key].T).T


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    """Accept the mode itself, our spelling of it ("next_step") or Gymnasium's ("NextStep")."""
    if isinstance(given, AutoresetMode):
        return given
    modes = {}
    for mode in AutoresetMode:
        modes[mode.name.lower()] = mode
        modes[mode.value] = mode
    return modes[checks.choice("autoreset_mode", given, modes)]


def _checked_time_limit(given: int | None) -> int | None:
    if given is None or given == -1:  # Gymnasium takes both to mean no limit
        return None
    return checks.integer("max_episode_steps", given, low=1, high=MAX_HORIZON)


class BenchmarkVectorEnv(VectorEnv[Any, Any, Any], ABC):
    """Steps all copies with array operations, and gives the same trajectories as `SyncVectorEnv`.

    A subclass writes `ledgers`, `_start` and `_play`.

    `single` gives the spaces, the metadata and the render mode. `width` is about how many numbers one copy needs: it
    limits `num_envs`, so that memory does not run out.
    """

    def __init__(
        self,
        single: BenchmarkEnv[Any],
        num_envs: int,
        width: int,
        autoreset_mode: AutoresetMode | str,
        max_episode_steps: int | None = None,
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, low=1, high=MAX_ENVS)
        if self.num_envs * width > MAX_VECTOR_CELLS:
            raise UsageError(f"num_envs may be {MAX_VECTOR_CELLS // width:,} at most for an env this wide; use fewer.")
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**single.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = single.render_mode
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, self.num_envs)
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        # The mask that picks every copy.
        self._everyone = np.ones(self.num_envs, np.bool_)
        # Which copies are waiting for a new episode.
        self._ended = self._everyone.copy()
        # The last observations, which a reset of only some copies repeats for the rest. None before the first reset.
        self._latest: Observation | None = None
        # Each copy's source of seeds, for the episodes that are given none.
        self._seeders: dict[int, np.random.Generator] = {}
        # What `render` draws for each copy. It stays empty without a render mode.
        self._histories: dict[int, History] = {}
        self._known_reset_options = single.known_reset_options
        # The seed of each copy's seeder, and the `position` of its last episode's streams.
        self._seeds: dict[int, int] = {}
        self._positions: dict[int, int] = {}
        self._time_limit = _checked_time_limit(max_episode_steps)
        # The rounds of each copy's episode so far. They are counted only under a time limit.
        self._elapsed = np.zeros(self.num_envs, np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An env that 0.1 pickled lacks these.
        added: dict[str, Any] = {
            "_known_reset_options": ("episode", "start"),
            "_seeds": {},
            "_positions": {},
            "_time_limit": None,
        }
        vars(self).update(added | state)

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make_vec` built this env."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        # An `AutoresetMode` is not JSON, but its name is, and builds the same env.
        if spec is not None and isinstance(spec.kwargs.get("autoreset_mode"), AutoresetMode):
            spec.kwargs["autoreset_mode"] = self.autoreset_mode.name.lower()
        vars(self)["spec"] = spec

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """The seed of each copy's generator, as `SyncVectorEnv` gives them. It is -1 where that is not known."""
        for copy in range(self.num_envs):
            self._seeder(copy)
        return tuple(self._seeds.get(copy, -1) for copy in range(self.num_envs))

    @property
    @abstractmethod
    def ledgers(self) -> list[Ledger]:
        """What scores each copy's current episode. They reveal the optimal value V, so keep them from agents."""

    @abstractmethod
    def _start(self, copy: int, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        """Begin an episode in one copy, and return that copy's first observation and info."""

    @abstractmethod
    def _play(self, actions: Any, idle: Bools | None) -> tuple[Observation, Bools, Info]:
        """Play one round in every copy.

        The actions are not yet checked. `idle` picks any copies whose episodes have already ended, and whose results
        are ignored. It returns the observations, which copies have reached their horizon, and the info without its
        masks.
        """

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Observation, Info]:
        """Start a new episode in every copy, or in some of them.

        Args:
            seed: a list or array with a seed or None for each copy, or one integer, which gives copy i
                the seed + i.
            options: "reset_mask" is a boolean array that picks the copies to reset; by default, all. Any other
                option goes to each of those copies, as in the single env's `reset`.

        Returns:
            Every copy's observation, and the info of the copies that were reset.
        """
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_:
            raise UsageError(f"reset_mask must be a boolean array of length {self.num_envs}.")
        checks.reset_options(options, self._known_reset_options)
        seeds = self._seed_for_each_copy(seed)
        if self._latest is None:
            if not mask.all():
                raise UsageError("The first reset must cover every copy; leave out reset_mask.")
            assert self.observation_space.shape is not None
            observations = np.empty(self.observation_space.shape, np.float32)
        else:
            observations = self._latest.copy()
        info: Info = {}
        self._restart(mask, observations, info, seeds=seeds, options=options)
        self._latest = observations.copy()
        return observations, masked(info, mask)

    def _seed_for_each_copy(self, seed: Seeds) -> Sequence[int | None]:
        if isinstance(seed, np.ndarray):
            seed = seed.tolist()
        if seed is not None and not isinstance(seed, Sequence):
            first_seed = check_seed(seed)
            return [first_seed + copy for copy in range(self.num_envs)]
        if not seed:
            return [None] * self.num_envs
        seeds = [None if given is None else check_seed(given) for given in seed]
        if len(seeds) != self.num_envs:
            raise UsageError(
                f"{len(seeds)} seeds were given for {self.num_envs} copies; give one each, or one integer."
            )
        return seeds

    def _restart(
        self,
        mask: Bools,
        observations: Observation,
        info: Info,
        *,
        seeds: Sequence[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Begin an episode in the copies that `mask` picks, and overwrite their parts of `observations` and `info`."""
        for copy in np.flatnonzero(mask).tolist():
            seed = None if seeds is None else seeds[copy]
            streams = self._episode_streams(copy, seed)
            first_observation, first_info = self._start(copy, streams, options or {})
            observations[copy] = first_observation
            for key, entry in first_info.items():
                if key not in info:
                    info[key] = np.zeros((self.num_envs, *np.shape(entry)), np.asarray(entry).dtype)
                info[key][copy] = entry
        self._ended = self._ended & ~mask
        if self._time_limit is not None:
            self._elapsed[mask] = 0

    def _seeder(self, copy: int, seed: int | None = None) -> np.random.Generator:
        """One copy's source of seeds. A seed starts it afresh."""
        if seed is not None or copy not in self._seeders:
            self._seeders[copy], self._seeds[copy] = np_random(seed)
        return self._seeders[copy]

    def _episode_streams(self, copy: int, seed: int | None) -> Streams:
        """Seed one copy just as `BenchmarkEnv.episode_streams` seeds a single env, so that the two play alike."""
        streams = next_streams(seed, self._seeder(copy, seed), self._positions.get(copy))
        self._positions[copy] = streams.position
        return streams

    def step(self, actions: Any) -> tuple[Observation, Floats, Bools, Bools, Info]:
        """Play one round in every copy, and start new episodes as the autoreset mode says.

        In the mode "next_step", a copy that has ended spends its next step on a reset, for a reward of 0. In
        "same_step", the step that ends an episode returns the next one's first observation and info, and keeps the
        last ones in the info as "final_obs" and "final_info". In "disabled", the caller must reset such a copy.

        Args:
            actions: an array with one action for each copy.

        Returns:
            The observations, the rewards, `terminated`, `truncated` (only under `max_episode_steps`) and the info,
            each with an entry for every copy.
        """
        idle = self._ended if np.count_nonzero(self._ended) else None
        if self._latest is None:
            raise EpisodeOverError
        if idle is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise EpisodeOverError

        observations, at_horizon, info = self._play(actions, idle)
        terminated = at_horizon.copy() if idle is None else at_horizon & ~idle
        truncated = self._count_round(idle)
        ended = terminated | truncated
        self._ended = ended
        if idle is not None:
            self._restart(idle, observations, info)
        # The rewards are taken here: the restart above must zero its copies' values, and the one below must not.
        rewards = self._rewards(info)
        final: Info = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            final = self._final_entries(ended, observations, info)
            self._restart(ended, observations, info)

        np.copyto(self._latest, observations)
        for key in list(info):
            info["_" + key] = self._everyone.copy()
        info.update(final)
        return observations, rewards, terminated, truncated, info

    def _rewards(self, info: Info) -> Floats:
        """Each copy's reward for the step that `info` is of, in a new array."""
        return np.array(info["value"])

    def _count_round(self, idle: Bools | None) -> Bools:
        """Count a round against any time limit, and return which copies have just reached it."""
        if self._time_limit is None:
            return np.zeros(self.num_envs, np.bool_)
        self._elapsed += 1
        at_limit = self._elapsed >= self._time_limit
        return at_limit if idle is None else at_limit & ~idle

    def _final_entries(self, ended: Bools, observations: Observation, info: Info) -> Info:
        """The info entries that keep the last observation and info of each copy that is about to be restarted."""
        final_observations = np.full(self.num_envs, None, dtype=object)
        for copy in np.flatnonzero(ended):
            final_observations[copy] = observations[copy].copy()
        return {
            "final_obs": final_observations,
            "_final_obs": ended.copy(),
            "final_info": masked(info, ended),
            "_final_info": ended.copy(),
        }

    def render(self) -> Any:
        """A tuple of what the single env's `render` gives, one for each copy; or None without a render mode."""
        if self.render_mode is None:
            return None
        return tuple(history.render(self.render_mode) for history in self._histories.values())
