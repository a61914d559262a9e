"""Running estimates as observation features, made from past observations alone."""

import warnings
from functools import cache, cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.observation import HEAD
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Bools, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.wrappers.base import EpisodeWrapper, VectorEpisodeWrapper
from ucbros_gym.wrappers.spaces import auction_problem, auction_problems, refuse_periods

# How many features describe the episode as a whole, and how many describe each bid.
_OVERALL_FEATURES = 4
_FEATURES_PER_BID = 3


@cache
def _kernels() -> Any:
    """The compiled arithmetic. It is imported at first use, so that importing the package loads no numba."""
    from ucbros_gym.wrappers import estimates_kernel

    return estimates_kernel


class Estimator:
    """Extends a batch of observations, one for each copy of an env, with what each copy has learnt so far.

    The features all lie in [-1, 1]. In order, they are:

    - the mean value of the impressions won, and its uncertainty;
    - the budget's pace and the RoS pace: the violation so far, over what the rounds left may spend. Each is positive
      while its constraint is being broken;
    - each bid's chance to win;
    - by how much each bid's payment exceeds the budget left per round;
    - by how much each bid's payment, times the RoS target, exceeds the value that it brings plus the RoS slack left
      per round.

    All copies must share the problem's bids, kind of feedback and layout.
    """

    def __init__(self, problem: Problem, copies: int) -> None:
        # Like the observation, this class has money in units of `max_bid`, and value in units of `max_value`.
        self._bids = problem.bids / problem.max_bid
        self._sees_all = problem.feedback == "full"
        self._charges_losers = problem.charges_losers
        # For each copy and bid: the auctions in which its outcome is known, and what it won and paid in them.
        # These sums have double precision, since single precision stops counting at 16.8 million.
        self._trials = np.zeros((copies, len(self._bids)))
        self._won = np.zeros_like(self._trials)
        self._paid = np.zeros_like(self._trials)
        # For each copy: the auctions that it really won, and their total value.
        self._wins = np.zeros((copies, 1))
        self._earned = np.zeros_like(self._wins)

    @cached_property
    def _feature_count(self) -> int:
        return _OVERALL_FEATURES + _FEATURES_PER_BID * len(self._bids)

    def _checked(self, seen: Observation) -> Observation:
        """The observations as the kernels need them. They check no bounds themselves."""
        seen = np.ascontiguousarray(seen, np.float32)
        copies, bid_count = self._trials.shape
        if seen.ndim != 2 or len(seen) != copies or seen.shape[1] < HEAD + 2 * bid_count:
            raise UsageError("RunningEstimates needs the env's own observation; apply it before any that change that.")
        return seen

    def space(self, inner: spaces.Space[Any]) -> spaces.Box:
        """The space of one extended observation, given that of one before it is extended."""
        if not isinstance(inner, spaces.Box):
            raise UsageError("RunningEstimates needs the flat observation; apply it before DictObservation.")
        own = layout.space(len(self._bids), signals=0)
        if not np.array_equal(inner.low[:HEAD], own.low[:HEAD]):
            warnings.warn(
                "A wrapper has changed the observation that RunningEstimates reads, so its estimates will be wrong. "
                "Apply RunningEstimates first.",
                stacklevel=3,
            )
        ones = np.ones(self._feature_count, np.float32)
        return spaces.Box(low=np.append(inner.low, -ones), high=np.append(inner.high, ones))

    def fits(self, problem: Problem) -> bool:
        """Whether a problem has the rules of the one that it was made for."""
        rules = (problem.feedback == "full", problem.charges_losers)
        return rules == (self._sees_all, self._charges_losers) and np.allclose(
            problem.bids / problem.max_bid, self._bids
        )

    def restart(self, copies: Bools) -> None:
        """Forget all that some copies have learnt."""
        for sums in (self._trials, self._won, self._paid, self._wins, self._earned):
            sums[copies] = 0

    def update(self, seen: Observation) -> None:
        """Learn from a step's observations, of shape (copies, entries). Do not call it after a reset."""
        rules = (self._bids, self._sees_all, self._charges_losers)
        sums = (self._trials, self._won, self._paid, self._wins, self._earned)
        _kernels().add_round(self._checked(seen), *rules, *sums)

    def extend(self, seen: Observation) -> Observation:
        """A new batch of observations, with the features appended to each. It learns nothing from them."""
        seen = self._checked(seen)
        extended = np.empty((len(seen), seen.shape[1] + self._feature_count), np.float32)
        _kernels().write_features(seen, self._trials, self._won, self._paid, self._wins, self._earned, extended)
        return extended


class RunningEstimates(EpisodeWrapper, gym.utils.RecordConstructorArgs):
    """Appends estimates from the episode's past observations, so that a policy needs no memory of its own.

    With B bids there are 4 + 3 B features, each in [-1, 1]: the mean value, its uncertainty and each constraint's
    pace; then each bid's chance to win, and how far its payment is above the budget rate left, and above its value.
    `docs/wrappers.md` describes them further.

    Args:
        env: a single UCBRoS auction env whose observation is flat, so apply this before `DictObservation`.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        refuse_periods(env, wrapper=self)
        self._estimator = Estimator(auction_problem(env, wrapper=self), copies=1)
        super().__init__(env)
        self.observation_space = self._estimator.space(env.observation_space)

    def _begin(self, observation: Any, info: Info) -> tuple[Any, Info]:
        self._estimator = Estimator(auction_problem(self.env, wrapper=self), copies=1)
        batch_of_one = observation[np.newaxis]
        return self._estimator.extend(batch_of_one)[0], info

    def _add_round(self, observation: Any, reward: Any, info: Info) -> tuple[Any, Any, Info]:
        batch_of_one = observation[np.newaxis]
        self._estimator.update(batch_of_one)
        return self._estimator.extend(batch_of_one)[0], reward, info


class VectorRunningEstimates(VectorEpisodeWrapper):
    """`RunningEstimates` for the native vector envs.

    Args:
        env: an auction env from `gym.make_vec`, in any autoreset mode. It may be wrapped already, but not by a wrapper
            that changes the observation's own entries, such as `NormalizeObservation`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        refuse_periods(env, wrapper=self)
        self._estimator = Estimator(auction_problems(env, wrapper=self)[0], env.num_envs)
        self.single_observation_space = self._estimator.space(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def _restart(self, mask: Bools) -> None:
        problems = self._native.problems
        if not all(self._estimator.fits(problems[copy]) for copy in np.flatnonzero(mask)):
            raise UsageError(
                "VectorRunningEstimates needs the same bids, feedback and rule for losers in every episode. Take the "
                "range off those, or put RunningEstimates on each env of a SyncVectorEnv."
            )
        self._estimator.restart(mask)

    def _add_round(self, observations: Any, rewards: Any, info: Info) -> Any:
        self._estimator.update(observations)
        return rewards

    def _shown(self, observations: Any) -> Any:
        return self._estimator.extend(observations)
