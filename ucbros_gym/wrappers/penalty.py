"""The arithmetic of `Lagrangian`, for one episode.

These functions stay within what numba compiles. The single wrapper calls them as they are, on a list, and a batch has
them compiled, on the rows of an array. Money and value are scaled by their bounds.
"""

import math
from typing import Any

from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import ros_cost

# The entries of an episode's *account*: the wrapper's options, the episode's terms, and what changes as it is played.
ENTRIES = 17
FIRST_BUDGET, FIRST_ROS, ADAPTIVE, CAP, SHARPNESS = range(5)
HORIZON, MAX_BID, MAX_VALUE, RATE, TARGET = range(5, 10)
ROUNDS, SPEND, VALUE, DUE, PENALTY, BUDGET_MULTIPLIER, ROS_MULTIPLIER = range(10, ENTRIES)
# Keeps a divisor above 0 where no round is left.
_TINY = 1e-12

# The first five entries of an account.
Options = tuple[float, float, float, float, float]


def new_account(options: Options, problem: Problem) -> list[float]:
    """An episode's account before its first round.

    Args:
        options: the two first multipliers, whether they adapt, the cap and the sharpness.
        problem: the episode's terms.
    """
    terms = [problem.horizon, problem.max_bid, problem.max_value, problem.scaled_budget_rate, problem.scaled_target]
    totals = [0.0] * (BUDGET_MULTIPLIER - ROUNDS)
    return [*options, *terms, *totals, options[FIRST_BUDGET], options[FIRST_ROS]]


def penalty_of(account: Any, violation: float, allowance: float, first: float) -> tuple[float, float]:
    """All that one constraint has been charged so far, and its multiplier.

    Args:
        account: the episode's account.
        violation: the constraint's signed violation so far.
        allowance: what one round may spend, in the constraint's own unit.
        first: its first multiplier.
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

    Args:
        account: the episode's account, which is updated.
        value: the value that the step brought, in the user's units.
        spend: what it paid, in the user's units.
        rounds: how many auctions it had: 1, unless it was a period.
        due: an estimate of the value that is won and has not arrived. It is credited in advance, so that late value
            does not look like a violation. It must be 0 at the end, which leaves the return as it is.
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
