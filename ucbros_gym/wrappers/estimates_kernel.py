"""The arithmetic of `Estimator`, compiled. Money is in units of `max_bid`, and value in units of `max_value`."""

import math

import numpy as np
from numpy import float32

from ucbros_gym.auction.observation import HEAD, head_index
from ucbros_gym.auction.pacing import mean_win_value
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Observation

_TIME_LEFT = head_index("time_left")
_BUDGET_LEFT = head_index("budget_left")
_ROS_SLACK = head_index("ros_slack")
_BUDGET_RATE = head_index("budget_rate")
_ROS_TARGET = head_index("ros_target")
_LAST_BID = head_index("last_bid")
_LAST_SPEND = head_index("last_spend")
_WON = head_index("won")
_VALUE = head_index("value")

# A pace is multiplied by this before tanh squashes it, so that being a few per cent off already shows.
_PACE_GAIN = float32(5)
# Keeps a divisor above 0 where no time or budget is left.
_TINY = float32(1e-9)


@kernel
def add_round(
    seen: Observation,
    bids: Floats,
    sees_all: bool,
    charges_losers: bool,
    trials: Floats,
    won: Floats,
    paid: Floats,
    wins: Floats,
    earned: Floats,
) -> None:
    """Add the round that `seen` shows to the last five arguments, which are the sums that `Estimator` keeps."""
    bid_count = len(bids)
    for copy in range(len(seen)):
        own = seen[copy]
        wins[copy, 0] += own[_WON]
        earned[copy, 0] += own[_VALUE]
        if sees_all:
            # The curves say what every bid would have won and paid.
            allocation = own[HEAD:]
            price = own[HEAD + bid_count :]
            for bid in range(bid_count):
                trials[copy, bid] += 1
                won[copy, bid] += allocation[bid]
                paid[copy, bid] += price[bid] if charges_losers else allocation[bid] * price[bid]
        else:
            # Curves that are shown only on a win would be a biased sample, so a bid learns only when it is placed.
            for bid in range(bid_count):
                if float32(bids[bid]) == own[_LAST_BID]:
                    trials[copy, bid] += 1
                    won[copy, bid] += own[_WON]
                    paid[copy, bid] += own[_LAST_SPEND]


@kernel
def write_features(
    seen: Observation, trials: Floats, won: Floats, paid: Floats, wins: Floats, earned: Floats, extended: Observation
) -> None:
    """Write each observation, and then its features, into a row of `extended`. They are in single precision."""
    width = seen.shape[1]
    bid_count = trials.shape[1]
    for copy in range(len(seen)):
        own = seen[copy]
        for entry in range(width):
            extended[copy, entry] = own[entry]
        time_left = own[_TIME_LEFT] + _TINY
        budget_left = own[_BUDGET_LEFT]
        ros_slack = own[_ROS_SLACK]
        budget_rate = own[_BUDGET_RATE]
        ros_target = own[_ROS_TARGET]

        wins_with_prior = wins[copy, 0] + 1
        mean_value = float32(mean_win_value(earned[copy, 0], wins[copy, 0], 1.0))
        ros_allowance = ros_target * budget_rate * time_left + _TINY
        overall = extended[copy, width:]
        overall[0] = mean_value
        overall[1] = 1 / math.sqrt(wins_with_prior)
        overall[2] = np.tanh(_PACE_GAIN * (float32(1) - budget_left / time_left))
        overall[3] = np.tanh(-_PACE_GAIN * ros_slack / ros_allowance)

        chances = extended[copy, -3 * bid_count :]
        budget_excesses = extended[copy, -2 * bid_count :]
        ros_excesses = extended[copy, -bid_count:]
        rate_left = max(budget_rate * budget_left / time_left, _TINY)
        slack_per_round = ros_slack / time_left
        for bid in range(bid_count):
            per_trial = 1 / max(trials[copy, bid], 1.0)
            chance = float32(won[copy, bid] * per_trial)
            payment = float32(paid[copy, bid] * per_trial)
            cost = ros_target * payment
            gain = mean_value * chance + slack_per_round
            chances[bid] = chance
            # Each excess is a difference over a sum, which keeps it within [-1, 1].
            budget_excesses[bid] = (payment - rate_left) / (payment + rate_left)
            ros_excesses[bid] = (cost - gain) / (cost + abs(gain) + _TINY)
