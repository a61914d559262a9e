"""`UCBRoS/Suite-v0`: a suite's settings as one env to train on. It loads no torch, pandas or matplotlib."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from gymnasium.vector import AutoresetMode

from ucbros_agents.policy import STEERED_PERIODS
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.suite import Overrides, Suite
from ucbros_bench.plan.tuning import warn_if_held_out
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.rl.log_split import split_log, with_arguments
from ucbros_bench.rl.seeds import training_streams
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.base_env import BenchmarkEnv, EpisodeOverError, check_render_mode
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.scoring.ledger import Ledger
from ucbros_gym.wrappers.periods.episode import PeriodEpisode
from ucbros_gym.wrappers.periods.options import PeriodOptions
from ucbros_gym.wrappers.periods.vector import VectorPeriods
from ucbros_gym.wrappers.spaces import continuous_levels


def _named(settings: list[Setting], name: str) -> list[Setting]:
    """The settings with this label, which may lack the arguments at its end."""
    found = [each for each in settings if each.label == name]
    found = found or [each for each in settings if " ".join(w for w in each.label.split() if "=" not in w) == name]
    if not found:
        raise checks.unknown("setting", name, [each.label for each in settings])
    return found


def _for_training(settings: list[Setting]) -> list[Setting]:
    """The settings, with a log's last rows left out. It warns of those whose market is the one that is scored."""
    warn_if_held_out(settings)
    fixed = []
    for setting in settings:
        if not isinstance(setting.env, AuctionEnv):
            raise UsageError(f"{setting.label!r} is no auction env, so it cannot be steered; name another `setting`.")
        if not setting.env.scenario.draws_new_markets:
            fixed.append(setting.label)
    if fixed:
        warnings.warn(
            f"Training meets the very market or log that is scored in {'; '.join(fixed)}. A score there says nothing "
            "of other markets. The suite unseen has a new market for each seed.",
            stacklevel=2,
        )
    return [with_arguments(setting, split_log(setting).training) for setting in settings]


class SuiteEnv(BenchmarkEnv[Any]):
    """A suite's settings as one env to train on. Each reset draws a setting, and a market that is never scored.

    Build it with `gym.make("ucbros_bench:UCBRoS/Suite-v0")`, or with `gym.make_vec`. Its spaces and its info are those
    of `Periods(env, count=periods, steer=True, costs=True)`. Mark a policy that it has trained with `steered`.

    Args:
        suite: a built-in suite's name, or a TOML file. A setting with one fixed market, or a log, gets a warning,
            and so does "shifted", on which nobody may train.
        setting: the name of the one setting to play. By default all are equally likely.
        periods: the steps in an episode.
        reward: "steady", which adds up to minus the episode's score, and uses the oracle. Or "value", for a method that
            handles the constraints itself.
        render_mode: "ansi", "rgb_array" or None.
        **arguments: env arguments for every setting, such as `horizon`, in place of the suite's.

    Attributes:
        setting: the name of the current episode's setting.
    """

    plays_periods = True

    def __init__(
        self,
        suite: str | os.PathLike[str] | Suite = "unseen",
        setting: str | None = None,
        periods: int = STEERED_PERIODS,
        reward: str = "steady",
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        self.render_mode = check_render_mode(render_mode)
        self.options = PeriodOptions(count=periods, steer=True, reward=reward, costs=True)
        self.observation_names = self.options.observation_names
        self.action_space = self.options.action_space()
        self.observation_space = self.options.observation_space()
        if isinstance(suite, str | os.PathLike):
            suite = Suite.read(os.fspath(suite))
        if not isinstance(suite, Suite):
            raise UsageError(f"suite must be a suite's name or a TOML file, not {checks.brief(suite)}.")
        settings = [match.setting for match in suite.settings(Overrides(arguments=arguments))]
        self.settings = _for_training(settings if setting is None else _named(settings, setting))
        self._episode: PeriodEpisode | None = None
        self.setting, self.campaign, _ = self.draw(Streams(seed=0))  # it stands in until the first reset

    @property
    def problem(self) -> Problem:
        """What a bidder may know about the current episode, such as its `budget` and its `ros_target`."""
        return self.campaign.problem

    @property
    def ledger(self) -> Ledger:
        return self.campaign.ledger

    def draw(self, streams: Streams) -> tuple[str, Campaign, Streams]:
        """From an episode's own generators: its setting's name, its campaign, and the generators to play that with."""
        setting = self.settings[streams.scenario.integers(len(self.settings))]
        assert isinstance(setting.env, AuctionEnv)
        streams = training_streams(streams)
        with running(setting.codes):
            return setting.label, setting.env.scenario.campaign(streams, {}), streams

    def begin(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        self.setting, self.campaign, streams = self.draw(streams)
        self._episode = PeriodEpisode(self.campaign, streams, self.options)
        if self.render_mode is not None:
            self._history = self._episode.history = AuctionHistory(self.problem)
        return self._episode.opening()

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, Info]:
        """Play one period, as `Periods` does.

        Args:
            action: two numbers from -1 to 1: how far to move the bid level, and how steeply bids follow the signal.
        """
        episode = self._episode
        if episode is None or episode.has_ended:
            raise EpisodeOverError
        observation, info = episode.play(continuous_levels(action, 1, self.options.action_size).tolist())
        return observation, info["reward"], episode.has_ended, False, info


class SuiteVectorEnv(VectorPeriods):
    """Copies of `SuiteEnv`, as `gym.make_vec` builds them. Each plays just as a single env with its seed would."""

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        self._single = SuiteEnv(**arguments)
        self._set_up(self._single, self._single.options, num_envs, autoreset_mode, max_episode_steps)

    def _draw(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Campaign, Streams]:
        _, campaign, streams = self._single.draw(streams)
        return campaign, streams
