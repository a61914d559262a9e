"""Running estimates as observation features, made from past observations alone."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Bools, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.wrappers.base import EpisodeWrapper
from ucbros_gym.wrappers.spaces import auction_problem, refuse_periods

# How many features describe the episode as a whole, and how many describe each bid.
_OVERALL_FEATURES = 4
_FEATURES_PER_BID = 3
# The mean value starts as if one impression of this scaled value had been won, so that it exists before any win.
_PRIOR_VALUE = 0.5
# A pace is multiplied by this before tanh squashes it, so that being a few per cent off already shows.
_PACE_GAIN = 5
# Keeps a divisor above 0 where no time or budget is left.
_TINY = 1e-9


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

    Args:
        problem: gives the bids, the kind of feedback and the observation's layout, which all copies must share.
        copies: the number of observations in a batch.
    """

    def __init__(self, problem: Problem, copies: int) -> None:
        # Where each named part of an observation is.
        self._at = {name: field.slice for name, field in problem.observation_layout.items()}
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

    def space(self, inner: spaces.Space[Any]) -> spaces.Box:
        """The space of one extended observation.

        Args:
            inner: the space of one observation before it is extended. It must be a flat `Box`.
        """
        if not isinstance(inner, spaces.Box):
            raise UsageError("RunningEstimates needs the flat observation; apply it before DictObservation.")
        feature_count = _OVERALL_FEATURES + _FEATURES_PER_BID * len(self._bids)
        ones = np.ones(feature_count, np.float32)
        return spaces.Box(low=np.append(inner.low, -ones), high=np.append(inner.high, ones))

    def restart(self, copies: Bools) -> None:
        """Forget all that some copies have learnt.

        Args:
            copies: true for each copy that has begun a new episode.
        """
        for sums in (self._trials, self._won, self._paid, self._wins, self._earned):
            sums[copies] = 0

    def update(self, seen: Observation) -> None:
        """Learn from one round. Call it after each step, and not after a reset.

        Args:
            seen: the observations that the step returned, of shape (copies, entries).
        """
        at = self._at
        won = seen[:, at["won"]]
        self._wins += won
        self._earned += seen[:, at["value"]]
        if self._sees_all:
            # The curves say what every bid would have won and paid.
            allocation = seen[:, at["allocation"]]
            price = seen[:, at["price"]]
            self._trials += 1
            self._won += allocation
            self._paid += price if self._charges_losers else allocation * price
        else:
            # Curves that are shown only on a win would be a biased sample, so a bid learns only when it is placed.
            is_placed = self._bids.astype(np.float32) == seen[:, at["last_bid"]]
            self._trials += is_placed
            self._won += is_placed * won
            self._paid += is_placed * seen[:, at["last_spend"]]

    def extend(self, seen: Observation) -> Observation:
        """A new batch of observations, with the features appended to each. It learns nothing from them.

        Args:
            seen: the latest observations, of shape (copies, entries).
        """
        at = self._at
        time_left = seen[:, at["time_left"]] + _TINY
        budget_left = seen[:, at["budget_left"]]
        ros_slack = seen[:, at["ros_slack"]]
        budget_rate = seen[:, at["budget_rate"]]
        ros_target = seen[:, at["ros_target"]]

        wins_with_prior = self._wins + 1
        mean_value = (self._earned + _PRIOR_VALUE) / wins_with_prior
        uncertainty = wins_with_prior**-0.5

        budget_pace = np.tanh(_PACE_GAIN * (1 - budget_left / time_left))
        ros_allowance = ros_target * budget_rate * time_left + _TINY
        ros_pace = np.tanh(-_PACE_GAIN * ros_slack / ros_allowance)

        per_trial = 1 / np.maximum(self._trials, 1)
        # Single precision is enough for a mean, and makes the rest faster.
        chance = (self._won * per_trial).astype(np.float32)
        payment = (self._paid * per_trial).astype(np.float32)

        # Each excess is a difference over a sum, which keeps it within [-1, 1].
        rate_left = np.maximum(budget_rate * budget_left / time_left, _TINY)
        budget_excess = (payment - rate_left) / (payment + rate_left)
        cost = ros_target * payment
        gain = mean_value.astype(np.float32) * chance + ros_slack / time_left
        ros_excess = (cost - gain) / (cost + abs(gain) + _TINY)

        parts = [seen, mean_value, uncertainty, budget_pace, ros_pace, chance, budget_excess, ros_excess]
        return np.concatenate(parts, axis=1, dtype=np.float32)


class RunningEstimates(EpisodeWrapper, gym.utils.RecordConstructorArgs):
    """Appends estimates from the episode's past observations, so that a policy needs no memory of its own.

    With B bids there are 4 + 3 B features, each in [-1, 1]: the mean value, its uncertainty and each constraint's
    pace; then each bid's chance to win, and how far its payment is above the budget rate left, and above its value.
    `Estimator` describes them further.

    Args:
        env: a single UCBRoS auction env whose observation is flat, so apply this before `DictObservation`.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        refuse_periods(env, wrapper=self)
        self._estimator = Estimator(auction_problem(env, wrapper=self), copies=1)
        self.observation_space = self._estimator.space(env.observation_space)

    def _begin(self, observation: Any, info: Info) -> tuple[Any, Info]:
        self._estimator = Estimator(auction_problem(self.env, wrapper=self), copies=1)
        batch_of_one = observation[np.newaxis]
        return self._estimator.extend(batch_of_one)[0], info

    def _add_round(self, observation: Any, reward: Any, info: Info) -> tuple[Any, Any, Info]:
        batch_of_one = observation[np.newaxis]
        self._estimator.update(batch_of_one)
        return self._estimator.extend(batch_of_one)[0], reward, info
