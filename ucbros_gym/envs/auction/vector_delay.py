"""Late values in the vector env. The compiled round plays as if there were no delay, and this corrects its results."""

from typing import Any

import numpy as np

from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Bools, Floats, Observation
from ucbros_gym.envs.auction.pending import NEVER, Pending
from ucbros_gym.envs.auction.vector_kernel import COST, ROUNDS, SPEND, TOTAL_SPEND, VALUE, Copies


class LateValues:
    """Every copy's values on their way. `arrived` has the value that has arrived so far in each copy's episode."""

    def __init__(self, copies: int) -> None:
        self._pending: dict[int, Pending] = {}
        self._next_due = np.full(copies, NEVER)
        self.arrived = np.zeros(copies)

    def start(self, copy: int, pending: Pending) -> None:
        """Begin an episode in one copy."""
        self._pending[copy] = pending
        self._next_due[copy] = NEVER
        self.arrived[copy] = 0

    def apply(self, state: Copies, ended: Bools, observations: Observation, amounts: Floats) -> None:
        """Put what arrives in place of what was won, in the results of the round just played.

        It overwrites the observations' value and RoS slack, and the value and cost in the `amounts` from `play_round`.
        """
        this_round = state.totals[:, ROUNDS].astype(np.int64) - 1
        value = amounts[VALUE]
        for copy in np.flatnonzero((value > 0) | (self._next_due == this_round)).tolist():
            pending = self._pending[copy]
            value[copy] = pending.pass_round(this_round.item(copy), value.item(copy))
            self._next_due[copy] = pending.next_due
        self.arrived += value

        # `head` works on arrays as it does on numbers.
        columns: Any = state.terms.T
        head: Any = layout.head
        terms = layout.ObservationTerms(*columns)
        entries = head(terms, 0, state.totals[:, TOTAL_SPEND], self.arrived, 0, 0, 0, value, 0)
        for index in (layout.ROS_SLACK, layout.VALUE):
            observations[:, index] = entries[index].clip(-layout.LIMIT, layout.LIMIT)
        amounts[COST] = ros_cost(terms.ros_target, amounts[SPEND], value)
        for copy in np.flatnonzero(ended).tolist():
            payout = self._pending[copy].still_due()
            value[copy] += payout
            amounts[COST, copy] -= payout
