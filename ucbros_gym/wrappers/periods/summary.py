"""The observation after a period: its totals, and how they compare with what the constraints allow."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.observation import LIMIT
from ucbros_gym.auction.pacing import allowance, mean_win_value, unripe_value
from ucbros_gym.auction.problem import Problem, terms_of
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.envs.auction.campaign import Totals

# The entries in order, with the least and the most that each can be. The first nine are those of a single auction's
# observation, with the last four of them as means over the period.
BOUNDS = {
    **dict(list(layout.HEAD_BOUNDS.items())[: layout.VALUE]),
    "value": (0.0, LIMIT),
    "last_action": (-1.0, 1.0),
    "mean_value": (0.0, 1.0),
    "value_due": (0.0, 1.0),
    "budget_excess": (-1.0, 1.0),
    "ros_excess": (-1.0, 1.0),
}
_LOW, _HIGH = np.array(list(BOUNDS.values()), np.float32).T
# Under a delay, wins are remembered by which of this many equal parts of the episode they fell in.
_AGE_GROUPS = 256
# Keeps a divisor above 0.
_TINY = 1e-300


def space() -> spaces.Box:
    """The space of the observation, which is the same for every env."""
    return spaces.Box(_LOW.copy(), _HIGH.copy())


def _excess(used: float, allowed: float) -> float:
    """A difference over a sum: from -1, where nothing was used, to 1, where nothing was allowed."""
    return (used - allowed) / (used + abs(allowed) + _TINY)


class Progress:
    """An episode's totals so far, as the bidder knows them."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._terms: Any = tuple(terms_of(problem))
        self.rounds = 0
        self.spend = 0.0
        self.value = 0.0  # what has arrived
        self.value_due = 0.0  # an estimate of what is won and has not arrived, which rests only on what has
        self._wins = 0
        self._mean_value = mean_win_value(0.0, 0.0, problem.max_value)
        # For each age group: its wins, and the sum of the rounds that they were won in.
        self._wins_by_age = np.zeros(_AGE_GROUPS)
        self._win_rounds_by_age = np.zeros(_AGE_GROUPS)

    def _unripe_wins(self, period: Totals) -> float:
        """Note a period's wins, and count all wins by the share of their value that should still be on its way.

        Only a period's count of wins is known, so they are all taken to have come in its middle round.
        """
        delay = self._problem.value_delay
        if delay is None:
            return 0.0
        middle_round = self.rounds - (period.rounds + 1) / 2
        newest_group = int(middle_round * _AGE_GROUPS / self._problem.horizon)
        self._wins_by_age[newest_group] += period.wins
        self._win_rounds_by_age[newest_group] += period.wins * middle_round
        wins = self._wins_by_age[: newest_group + 1]
        mean_rounds = self._win_rounds_by_age[: newest_group + 1] / (wins + _TINY)
        ages = np.maximum(self.rounds - 1 - mean_rounds, 0)
        return float(wins @ (1 - delay.share_within(ages)))

    def add(self, period: Totals) -> None:
        self.rounds += period.rounds
        self.spend += period.spend
        self.value += period.value
        self._wins += period.wins
        unripe_wins = self._unripe_wins(period)
        max_value = self._problem.max_value
        mean_value = mean_win_value(self.value, self._wins - unripe_wins, max_value)
        self._mean_value = min(mean_value, max_value)
        self.value_due = unripe_value(mean_value, unripe_wins, max_value)

    def observation(self, period: Totals, action: float) -> Observation:
        """A new array with the entries of `BOUNDS`, after the period that was last added, or an empty one at first."""
        problem = self._problem
        rounds = max(period.rounds, 1)
        spend = period.spend / rounds
        won = period.wins / rounds
        bid = period.bids / rounds
        *head, _ = layout.head(
            self._terms, self.rounds, self.spend, self.value, bid, spend, won, period.value / rounds, 0
        )

        # The period's spend is set against each constraint, with what is left of it spread over the rounds left.
        budget_left = max(problem.budget - self.spend, 0)
        rounds_left = problem.horizon - self.rounds
        budget_per_round, slack_per_round = allowance(
            budget_left, problem.ros_target, self.spend, self.value + self.value_due, rounds_left, settling_rounds=0
        )
        value_per_round = self._mean_value * won + slack_per_round
        entries = (
            *head,
            action,
            self._mean_value / problem.max_value,
            self.value_due / (problem.horizon * problem.max_value),
            _excess(spend, budget_per_round),
            _excess(problem.ros_target * spend, value_per_round),
        )
        observation: Observation = np.minimum(np.maximum(entries, _LOW), _HIGH).astype(np.float32)
        return observation


keep_old_names(__name__)
