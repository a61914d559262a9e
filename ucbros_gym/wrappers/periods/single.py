"""The wrapper `Periods`."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.base_env import EpisodeOverError
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.wrappers.periods.options import HasPeriodOptions, PeriodOptions
from ucbros_gym.wrappers.periods.vector import VectorPeriods
from ucbros_gym.wrappers.spaces import continuous_levels

if TYPE_CHECKING:
    from ucbros_gym.wrappers.periods.episode import PeriodEpisode

# `gym.make` adds these to an env from a plain `gym.register`. They only check, so nothing is lost by passing them by.
_CHECKERS = (OrderEnforcing, PassiveEnvChecker)


def _without_checkers(env: Any) -> Any:
    if isinstance(env, TimeLimit):
        return TimeLimit(_without_checkers(env.env), env._max_episode_steps)
    return _without_checkers(env.env) if isinstance(env, _CHECKERS) else env


class Periods(HasPeriodOptions, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Makes one step play many auctions, as when a campaign's bids are adjusted by the hour.

    The action is one number from -1 to 1. It sets a bid level, spread evenly over the bids' indices; a level between
    two bids places each in turn. In an env with exactly one signal it sets a multiplier on that signal instead. The
    reward is the value that arrives in the period. `docs/steering.md` lists the observation's entries, and
    `observation_names` has their names. A seed gives the same auctions as it does without this wrapper.

    Args:
        env: an auction env straight from `gym.make`, or from `gym.make_vec`. Apply any other wrapper after this one.
            If it has `max_episode_steps`, those count periods.
        length: the auctions in a period. An episode's last period has whatever is left.
        count: in place of a length, the periods in an episode, whatever its horizon.
        steer: whether to use the spaces that suit a policy for many markets. The action is then two numbers: how far
            to move the bid level, and how steeply the bid follows the signal. The observation has ratios and
            estimates that mean the same in every market.
        reward: "value", or "steady" for rewards that add up to minus the episode's steady shortfall. Those use the
            oracle, so they are for training: while a policy is being scored, it is paid the value instead.
        costs: whether to measure in units that suit every market. The info then has "costs", an array of the budget's
            and RoS's; "cost", which adds up to the larger of their sums; and "scaled_value", which is then the
            reward "value". `docs/steering.md` gives the units.
    """

    _time_limit: int | None = None
    _steps = 0

    def __new__(
        cls,
        env: Any = None,
        length: Any = None,
        *,
        count: Any = None,
        steer: bool = False,
        reward: str = "value",
        costs: bool = False,
    ) -> Any:
        if isinstance(env, VectorEnv):
            return VectorPeriods(env, length, count=count, steer=steer, reward=reward, costs=costs)
        return super().__new__(cls)

    def __init__(
        self,
        env: Any,
        length: int | None = None,
        *,
        count: int | None = None,
        steer: bool = False,
        reward: str = "value",
        costs: bool = False,
    ) -> None:
        self.options = PeriodOptions(length, count, steer, reward, costs)
        self.observation_names = self.options.observation_names
        gym.utils.RecordConstructorArgs.__init__(self, **self.options.given())
        env = _without_checkers(env)
        inner = env
        if isinstance(env, TimeLimit):  # a spec puts it here, even if it was applied after this wrapper
            self._time_limit = env._max_episode_steps
            inner = env.env
        # A wrapper inside this one would never be stepped. Only the runner's can follow whole periods.
        self._record = getattr(inner, "record_rounds", None)
        bare_env = inner if self._record is None else env.unwrapped
        if not isinstance(bare_env, AuctionEnv):
            raise UsageError(
                "Periods takes an auction env straight from gym.make. Apply any other wrapper after it, as in "
                "EpisodeInfo(Periods(env, 1000)). SB3's make_vec_env adds a Monitor first, so give it a function that "
                "makes the wrapped env. A steered agent needs no Periods of yours."
            )
        super().__init__(env)
        self._bare_env = bare_env
        self._episode: PeriodEpisode | None = None
        self.action_space = self.options.action_space()
        self.observation_space = self.options.observation_space()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "options" not in state:  # 0.2 had only a length
            self.options = PeriodOptions(state["length"])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, Info]:
        """Start a new episode.

        Args:
            seed: as for the env.
            options: as for the env.

        Returns:
            The first observation, and an info with the same keys as that of a step.
        """
        from ucbros_gym.wrappers.periods.episode import PeriodEpisode

        streams, history = self._bare_env.hand_over(seed, options)
        self._episode = PeriodEpisode(self._bare_env.campaign, streams, self.options, self._record)
        self._episode.history = history
        self._steps = 0
        return self._episode.opening()

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, Info]:
        """Play one period.

        Args:
            action: one number, or an array that holds one; with `steer`, two. Beyond -1 or 1, each counts as that end.

        Returns:
            The observation, the reward, `terminated`, `truncated` and an info. The info has the period's "rounds",
            "wins", mean "bid", "spend", "value" and "cost", and "value_due", an estimate of what is won and has not
            arrived. With `reward="steady"` it has that "reward" too. The last step pays all that is still due.
        """
        episode = self._episode
        if episode is None or episode.has_ended:
            raise EpisodeOverError
        observation, info = episode.play(continuous_levels(action, 1, self.options.action_size).tolist())
        self._steps += 1
        truncated = self._time_limit is not None and self._steps >= self._time_limit
        reward: Any = info.get("reward", info["value"])
        return observation, reward, episode.has_ended, truncated, info
