"""The estimates that pacing rests on, for the agents and the wrappers alike. They stay within what numba compiles.

Under a delay a recent win has shown only part of its value. So it counts only as the share that should have arrived by
now: it *ripens*. The mean value is estimated on the ripe wins, and the unripe ones should bring that much each.
Callers count those wins in their own ways: the agents by the round and by cell, and `Periods` by the period.
"""

from ucbros_gym.auction.rules import ros_cost

# Every estimate counts one imagined win, worth this share of `max_value`. So a mean exists before any win, and stays
# above 0 until the first rare conversion.
PRIOR_VALUE = 0.5


def mean_win_value(arrived_value: float, ripe_wins: float, max_value: float) -> float:
    """Estimate the mean value of a win. Under a delay, luck can carry it past `max_value`."""
    return (arrived_value + PRIOR_VALUE * max_value) / (ripe_wins + 1)


def unripe_value(mean_value: float, unripe_wins: float, max_value: float) -> float:
    """Estimate the value that has been won and has not yet arrived."""
    return min(mean_value, max_value) * unripe_wins


def allowance(
    budget_left: float, ros_target: float, spend: float, value: float, rounds_left: float, settling_rounds: float
) -> tuple[float, float]:
    """What each round left may use: its share of the budget left, and of the RoS slack. A negative slack is a debt.

    `spend` and `value` are the totals so far. The slack is spread over `settling_rounds` more than are left.
    """
    rounds_left = max(rounds_left, 1.0)
    slack = -ros_cost(ros_target, spend, value)
    return budget_left / rounds_left, slack / (rounds_left + settling_rounds)
