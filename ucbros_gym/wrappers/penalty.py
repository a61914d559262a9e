"""The arithmetic of `Lagrangian`, for one episode.

These functions stay within what numba compiles. The single wrapper calls them as they are, on a list, and a batch has
them compiled, on the rows of an array. Money and value are scaled by their bounds.
"""

import math
from typing import Any, NamedTuple

from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import ros_cost

# An episode's *account* is a row of numbers, and these are their places. Pickles hold such rows, so the order is fixed.
# First come the `Options`.
FIRST_BUDGET = 0
FIRST_ROS = 1
ADAPTIVE = 2
CAP = 3
SHARPNESS = 4
# Then the episode's terms.
HORIZON = 5
MAX_BID = 6
MAX_VALUE = 7
RATE = 8  # the budget per round
TARGET = 9  # the RoS target
# The rest change as it is played.
ROUNDS = 10
SPEND = 11
VALUE = 12  # what has arrived, and what is due
DUE = 13  # the last step's estimate of the value that is due, in the user's units
PENALTY = 14  # all that has been charged so far
BUDGET_MULTIPLIER = 15
ROS_MULTIPLIER = 16
ENTRIES = 17

# Keeps a divisor above 0 where no round is left.
_TINY = 1e-12


class Options(NamedTuple):
    """The arguments of `Lagrangian`, as an account holds them."""

    first_budget: float
    first_ros: float
    adaptive: float  # 1 or 0
    cap: float
    sharpness: float


def new_account(options: Options, problem: Problem) -> list[float]:
    """An episode's account before its first round."""
    terms = [problem.horizon, problem.max_bid, problem.max_value, problem.scaled_budget_rate, problem.scaled_target]
    return account_with(options, terms)


def account_with(options: Options, terms: list[float]) -> list[float]:
    """`new_account`, given the entries from HORIZON to TARGET."""
    account = [0.0] * ENTRIES
    account[FIRST_BUDGET : SHARPNESS + 1] = options
    account[HORIZON : TARGET + 1] = terms
    account[BUDGET_MULTIPLIER] = account[FIRST_BUDGET]
    account[ROS_MULTIPLIER] = account[FIRST_ROS]
    return account


def penalty_of(account: Any, violation: float, allowance: float, first: float) -> tuple[float, float]:
    """All that one constraint has been charged so far, and its multiplier.

    `violation` is signed, `allowance` is what one round may spend in the same unit, and `first` is the first
    multiplier.
    """
    if not account[ADAPTIVE]:
        return first * violation, first
    cap = account[CAP]
    # The multiplier is cap / (1 + exp(-logit)), and a violation of `width` moves the logit by 1.
    width = allowance / account[SHARPNESS] * (account[HORIZON] - account[ROUNDS]) + _TINY
    first_odds = first / (cap - first)
    logit = violation / width + math.log(first_odds)
    small = math.exp(-abs(logit))  # this form cannot overflow
    multiplier = cap * (1.0 if logit > 0 else small) / (1 + small)
    # That curve's integral is log(1 + exp(logit)). It is measured from the first logit, where there is no violation,
    # so that staying on pace costs nothing.
    integral = max(logit, 0.0) + math.log((1 + small) / (1 + first_odds))
    return cap * width * integral, multiplier


def charge(account: Any, value: float, spend: float, rounds: float, due: float) -> float:
    """Add a step to an account, and return its reward in units of `max_value`.

    The amounts are in the user's units. `due` estimates the value that is won and has not arrived. It is credited in
    advance, so that late value does not look like a violation. It must be 0 at the end, which leaves the return as it
    is.
    """
    scaled_value = (value + due - account[DUE]) / account[MAX_VALUE]
    account[DUE] = due
    account[ROUNDS] += rounds
    account[SPEND] += spend / account[MAX_BID]
    account[VALUE] += scaled_value

    rate = account[RATE]
    over_budget = account[SPEND] - rate * account[ROUNDS]
    short_of_ros = ros_cost(account[TARGET], account[SPEND], account[VALUE])
    for_budget, account[BUDGET_MULTIPLIER] = penalty_of(account, over_budget, rate, account[FIRST_BUDGET])
    for_ros, account[ROS_MULTIPLIER] = penalty_of(account, short_of_ros, rate * account[TARGET], account[FIRST_ROS])
    rise = for_budget + for_ros - account[PENALTY]
    account[PENALTY] = for_budget + for_ros
    return float(scaled_value - rise)
