"""Values that have been won and have not yet arrived.

Every round draws a lag, won or not, so that a seed gives every agent the same lags. Values that arrive together are
added up in the order in which they were won, so that every path gives the same sums.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.auction.delay import Delay
from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.core.seeding import Streams

_LAGS_AT_A_TIME = 4096
NEVER = np.iinfo(np.int64).max


class Arrival(NamedTuple):
    """One win's value, as it arrives.

    Attributes:
        round_won: the round of that win, counted from 0.
        value: in the user's units.
    """

    round_won: int
    value: float


class Pending:
    """One episode's values on their way, for an env that plays round by round."""

    def __init__(self, delay: Delay, streams: Streams) -> None:
        self._delay = delay
        self._rng = streams.delays
        self._lags: Ints = np.empty(0, np.int64)
        self._lags_end = 0
        # A heap of (round due, round won, value).
        self._waiting: list[tuple[int, int, float]] = []
        self.arrivals: list[Arrival] = []  # those of the last `pass_round`

    def _lag_of(self, round_won: int) -> int:
        while round_won >= self._lags_end:
            self._lags = self._delay.lag_at(self._rng.random(_LAGS_AT_A_TIME))
            self._lags_end += _LAGS_AT_A_TIME
        return int(self._lags.item(round_won % _LAGS_AT_A_TIME))

    @property
    def next_due(self) -> int:
        """The next round in which something arrives, or `NEVER`."""
        return self._waiting[0][0] if self._waiting else NEVER

    def pass_round(self, this_round: int, earned: float) -> float:
        """Send a round's value on its way, and return the value that arrives in that round.

        Rounds are counted from 0. One in which nothing is earned or due may be skipped.
        """
        waiting = self._waiting
        if earned > 0:
            heapq.heappush(waiting, (this_round + self._lag_of(this_round), this_round, earned))
        self.arrivals = []
        arrived = 0.0
        while waiting and waiting[0][0] == this_round:
            _, round_won, value = heapq.heappop(waiting)
            self.arrivals.append(Arrival(round_won, value))
            arrived += value
        return arrived

    settle = pass_round  # its released name

    def still_due(self) -> float:
        """The value that has not arrived, which the last step pays."""
        return float(sum(value for _, _, value in self._waiting))


class Timetable(NamedTuple):
    """Every value that may arrive during a chunk of rounds, in order. Rounds are counted from the chunk's first."""

    due: Ints  # the round in which each arrives
    # The round of its auction. If that is negative the auction was won, and otherwise it may yet be lost.
    source: Ints
    values: Floats  # in the user's units

    @classmethod
    def at_once(cls, values: Floats) -> "Timetable":
        """The timetable of a chunk with no delay, given what each of its auctions is worth."""
        sources = np.flatnonzero(values)
        return cls(due=sources, source=sources, values=values[sources])

    def take(self, chosen: Ints) -> "Timetable":
        return Timetable(self.due[chosen], self.source[chosen], self.values[chosen])

    def arrived(self, start: int, stop: int, won: Bools) -> float:
        """The value that really arrives from round `start` to before `stop`. `won` must be filled in that far."""
        first, end = self.due.searchsorted((start, stop))
        return float(self.values[first:end] @ _were_won(self.source[first:end], won))

    def arrivals(self, start: int, stop: int, won: Bools) -> "Timetable":
        """The entries that `arrived` adds up."""
        first, end = self.due.searchsorted((start, stop))
        return self.take(first + np.flatnonzero(_were_won(self.source[first:end], won)))


def _were_won(sources: Ints, won: Bools) -> Bools:
    return np.asarray((sources < 0) | won[np.maximum(sources, 0)])


EMPTY_TIMETABLE = Timetable(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class PendingChunks:
    """One episode's values on their way, for compiled code that plays a chunk of rounds at a time."""

    def __init__(self, delay: Delay, streams: Streams) -> None:
        self._delay = delay
        self._rng = streams.delays
        self._later = EMPTY_TIMETABLE

    def timetable(self, values: Floats) -> Timetable:
        """Begin a chunk, given what each of its auctions is worth if it is won."""
        lags = self._delay.lag_at(self._rng.random(len(values)))
        sources = np.flatnonzero(values)
        own = Timetable(due=sources + lags[sources], source=sources, values=values[sources])
        columns: list[Any] = [np.concatenate(pair) for pair in zip(self._later, own, strict=True)]
        everything = Timetable(*columns)
        is_in_chunk = everything.due < len(values)
        self._later = everything.take(np.flatnonzero(~is_in_chunk))
        now = everything.take(np.flatnonzero(is_in_chunk))
        return now.take(np.argsort(now.due, kind="stable"))

    def finish(self, won: Bools) -> None:
        """End that chunk, and keep only what was won."""
        later = self._later
        due, source, values = later.take(np.flatnonzero(_were_won(later.source, won)))
        self._later = Timetable(due - len(won), source - len(won), values)

    def still_due(self) -> float:
        """The value that has not arrived by the end of the chunk that was last finished."""
        return float(self._later.values.sum())
