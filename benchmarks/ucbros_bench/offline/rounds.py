"""Recording an agent auction by auction, on the very episodes that the runner would play."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from ucbros_bench.offline.datasets import BY_ROUND, Destination, Recorded, Source
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.tuning import warn_of_scored_markets
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.play.play import play_agent
from ucbros_bench.play.protocol import Runs
from ucbros_bench.rl.recover import recoverable_spec
from ucbros_gym.core.checks import UsageError

# An episode is held in memory until it is written. This many float32 numbers take 1 GiB.
MAX_EPISODE_CELLS = 2**28


class _Recording(gym.Wrapper[Any, Any, Any, Any]):
    """Notes what the bare env is given and gives, and the chance of each action, before the agent learns."""

    def __init__(self, env: Any, agent: Any, episode: Recorded) -> None:
        super().__init__(env)
        self._chance = getattr(agent, "action_probability", lambda: None)
        self._episode = episode

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._episode.see(observation, info | {"action_probability": 1.0})  # 1 fills the row that has no action
        return observation, info

    def step(self, action: Any) -> Any:
        stepped = self.env.step(action)
        observation, reward, _, _, info = stepped
        space = self.action_space
        action = np.array(action, space.dtype).reshape(space.shape or ())
        self._episode.add(action, observation, reward, info | {"action_probability": self._chance()})
        return stepped


def _record(setting: Setting, entrant: Entrant, seed: int, number: int) -> Recorded:
    """Play one episode. It holds only what the bare env gives, so nothing that reveals the optimum."""
    agent = entrant.build()
    episode = Recorded()
    recording = partial(_Recording, agent=agent, episode=episode)
    play_agent(agent, Runs(setting.env, [seed], episodes=range(number, number + 1), wrappers=[recording]))
    return episode


def _check_request(setting: Setting, entrant: Entrant, episodes: int) -> None:
    """Refuse what cannot be collected, before anything is written."""
    env = setting.env
    observation_size = np.prod(env.observation_space.shape or ())
    if env.problem.horizon * observation_size > MAX_EPISODE_CELLS:
        raise UsageError(
            f"An episode's observations may hold {MAX_EPISODE_CELLS:,} numbers at most; lower the horizon."
        )
    # Starting the last episode raises an error if a log is too short to hold them all.
    env.reset(options={"episode": episodes - 1})
    entrant.check_plays_rounds(env)


def collect_rounds(setting: Setting, entrant: Entrant, seeds: Sequence[int], destination: Destination) -> None:
    """Write a dataset with an episode for each seed, and a step for each auction."""
    with running([*setting.codes, *entrant.codes]):
        _check_request(setting, entrant, len(seeds))
        warn_of_scored_markets(setting, seeds)
        record = partial(_record, setting, entrant)
        source = Source(recoverable_spec(setting), entrant.label, setting.label, {"ucbros_format": BY_ROUND}, record)
        destination.write(source, seeds)
