"""The wrapper `Periods`."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.base_env import EpisodeOverError
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.wrappers.periods import summary
from ucbros_gym.wrappers.periods.vector import VectorPeriods, checked_length
from ucbros_gym.wrappers.spaces import continuous_levels, continuous_space

if TYPE_CHECKING:
    from ucbros_gym.wrappers.periods.episode import PeriodEpisode


class Periods(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Makes one step play many auctions, as when a campaign's bids are adjusted by the hour.

    The action is one number from -1 to 1. It sets a bid level, spread evenly over the bids' indices; a level between
    two bids places each in turn. In an env with exactly one signal it sets a multiplier on that signal instead. The
    reward is the value that arrives in the period. `docs/wrappers.md` lists the observation's entries, and
    `observation_names` has their names. A seed gives the same auctions as it does without this wrapper.

    Args:
        env: an auction env straight from `gym.make`, or from `gym.make_vec`. Apply any other wrapper after this one.
        length: the auctions in a period. An episode's last period has whatever is left.
    """

    observation_names = tuple(summary.BOUNDS)
    plays_periods = True

    def __new__(cls, env: Any = None, length: Any = None) -> Any:
        return VectorPeriods(env, length) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any, length: int) -> None:
        self.length = checked_length(length)
        gym.utils.RecordConstructorArgs.__init__(self, length=self.length)
        # A wrapper inside this one would never be stepped. Only the runner's can follow whole periods.
        self._record = getattr(env, "record_rounds", None)
        bare_env = env if self._record is None else env.unwrapped
        if not isinstance(bare_env, AuctionEnv):
            raise UsageError(
                "Periods takes an auction env straight from gym.make, with no max_episode_steps. Apply any other "
                "wrapper after it, as in EpisodeInfo(Periods(env, 1000)). SB3's make_vec_env adds a Monitor first, so "
                "give it a function that makes the wrapped env."
            )
        super().__init__(env)
        self._bare_env = bare_env
        self._episode: PeriodEpisode | None = None
        self.action_space = continuous_space()
        self.observation_space = summary.space()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, Info]:
        """Start a new episode.

        Args:
            seed: as for the env.
            options: as for the env.
        """
        from ucbros_gym.wrappers.periods.episode import PeriodEpisode

        streams, history = self._bare_env.hand_over(seed, options)
        self._episode = PeriodEpisode(self._bare_env.campaign, streams, self.length, self._record)
        self._episode.history = history
        return self._episode.opening()

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, Info]:
        """Play one period.

        Args:
            action: one number, or an array that holds one. Beyond -1 or 1, it counts as that end.

        Returns:
            The usual five. The info has the period's "rounds", "wins", mean "bid", "spend", "value" and "cost", and
            "value_due", an estimate of what is won and has not arrived. The last step pays all that is still due.
        """
        episode = self._episode
        if episode is None or episode.has_ended:
            raise EpisodeOverError
        observation, info = episode.play(continuous_levels(action, count=1).item())
        return observation, info["value"], episode.has_ended, False, info
