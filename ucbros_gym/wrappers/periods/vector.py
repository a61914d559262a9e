"""`Periods` for the native vector env."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ucbros_gym.core.arrays import Bools, Floats, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.auction.vector_base import CampaignVectorEnv
from ucbros_gym.envs.base_vector import BenchmarkVectorEnv, Info
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.wrappers.periods.options import HasPeriodOptions, PeriodOptions
from ucbros_gym.wrappers.spaces import continuous_levels

if TYPE_CHECKING:
    from ucbros_gym.wrappers.periods.episode import PeriodEpisode


class VectorPeriods(HasPeriodOptions, CampaignVectorEnv):
    """`Periods` for every copy of a native vector env. `Periods(vector_env, length)` builds it.

    It takes over the env's scenario, copies and autoreset mode, and is its own `unwrapped`.

    Args:
        env: an auction env straight from `gym.make_vec`, with no wrapper. Its `max_episode_steps` count periods.
        length: as for `Periods`.
        **options: `count`, `steer`, `reward` and `costs`, as for `Periods`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], length: int | None = None, **options: Any) -> None:
        single = getattr(env, "single", None)
        if not isinstance(env, BenchmarkVectorEnv) or not isinstance(single, AuctionEnv):
            raise UsageError(
                "Periods takes a native auction env straight from gym.make_vec, with no vectorization_mode. Apply "
                "any other wrapper after it."
            )
        self._scenario = single.scenario
        self._set_up(single, PeriodOptions(length, **options), env.num_envs, env.autoreset_mode, env._time_limit)

    def _set_up(
        self, single: Any, options: PeriodOptions, num_envs: int, mode: AutoresetMode | str, time_limit: int | None
    ) -> None:
        self.options = options
        self.observation_names = options.observation_names
        super().__init__(single, num_envs, len(self.observation_names), mode, time_limit)
        self.single_action_space = self.options.action_space()
        self.single_observation_space = self.options.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._campaigns = [single.campaign] * self.num_envs
        self._episodes: dict[int, PeriodEpisode] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "options" not in state:  # 0.2 had only a length
            self.options = PeriodOptions(state["length"])

    def _rewards(self, info: Info) -> Floats:
        return np.array(info.get("reward", info["value"]))

    def _draw(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Campaign, Streams]:
        """An episode's campaign, and the generators to play it with."""
        return self._scenario.campaign(streams, options), streams

    def _start(self, copy: int, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        from ucbros_gym.wrappers.periods.episode import PeriodEpisode

        campaign, streams = self._draw(streams, options)
        episode = PeriodEpisode(campaign, streams, self.options)
        if self.render_mode is not None:
            episode.history = self._histories[copy] = AuctionHistory(campaign.problem)
        self._campaigns[copy] = campaign
        self._episodes[copy] = episode
        return episode.opening()

    def _play(self, actions: Any, idle: Bools | None) -> tuple[Observation, Bools, Info]:
        size = self.options.action_size
        # A period is long enough that a plain loop over the copies adds little to it.
        levels = continuous_levels(actions, self.num_envs, size).reshape(-1, size).tolist()
        episodes = [self._episodes[copy] for copy in range(self.num_envs)]
        results = []
        for episode, level in zip(episodes, levels, strict=True):
            results.append(episode.opening() if episode.has_ended else episode.play(level))
        observations, infos = zip(*results, strict=True)
        info = {key: np.array([own[key] for own in infos]) for key in infos[0]}
        return np.array(observations), np.array([episode.has_ended for episode in episodes]), info
