"""One episode, played a period at a time. Importing this module loads numba."""

from collections.abc import Callable

import numpy as np

from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream, Campaign
from ucbros_gym.envs.auction.pending import PendingChunks
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.wrappers.periods.bidding import Rounds, place_bids, start_bidding, typical_bid
from ucbros_gym.wrappers.periods.summary import PeriodTotals, Summary
from ucbros_gym.wrappers.spaces import action_is_multiplier


class PeriodEpisode:
    """Meets the very auctions that the env would, draws them in the same chunks, and plays any stretch of them at once.

    Args:
        campaign: the episode to play.
        streams: its random generators.
        length: the auctions in a period. The last period may have fewer.
        record: if given, it is shown each chunk once that has been played. It is for scoring.

    Attributes:
        history: if set, it is told of each period, for rendering.
    """

    history: AuctionHistory | None = None

    def __init__(
        self, campaign: Campaign, streams: Streams, length: int, record: Callable[[Rounds], None] | None = None
    ) -> None:
        problem = campaign.problem
        self._campaign = campaign
        self._length = length
        self._record = record
        self._stream = AuctionStream(campaign, streams)
        self._pending = None if problem.value_delay is None else PendingChunks(problem.value_delay, streams)
        self._bidding = start_bidding(campaign)
        self._summary = Summary(problem)
        # The current chunk's length, and how many of its auctions have been played.
        self._chunk_length = 0
        self._cursor = 0

    @property
    def has_ended(self) -> bool:
        """Whether every auction has been played."""
        return self._summary.rounds == self._campaign.problem.horizon

    def opening(self) -> tuple[Observation, Info]:
        """The observation and the info before the first period."""
        return self._summary.observation(PeriodTotals(), action=0.0), self._info(PeriodTotals())

    def _info(self, period: PeriodTotals, payout: float = 0.0) -> Info:
        value = period.value + payout
        return {
            "rounds": period.rounds,
            "wins": period.wins,
            "bid": period.bids / max(period.rounds, 1),
            "spend": period.spend,
            "value": value,
            "cost": ros_cost(self._campaign.problem.ros_target, period.spend, value),
            "value_due": 0.0 if self.has_ended else self._summary.value_due,
        }

    def _level(self, action: float) -> float:
        """The `level` of `place_bids` that an action stands for."""
        problem = self._campaign.problem
        share = (action + 1) / 2
        if not action_is_multiplier(problem):
            return share * (len(problem.bids) - 1)
        return typical_bid(share) * problem.max_bid

    def _load_chunk(self) -> None:
        kinds, self._values, self._luck = self._stream.next_chunk()
        self._rows, self._table = self._campaign.auctioneer.curves(kinds)
        count = len(kinds)
        self._played = Rounds(kinds, np.empty(count, np.int64), np.empty(count, np.bool_), *np.empty((2, count)))
        self._chunk_length = count
        self._cursor = 0
        if self._pending is not None:
            self._timetable = self._pending.timetable(self._values)

    def _play_stretch(self, level: float, most_rounds: int) -> PeriodTotals:
        """Play on within the current chunk, or if that is used up, the next."""
        if self._cursor == self._chunk_length:
            self._load_chunk()
        start = self._cursor
        self._cursor = min(start + most_rounds, self._chunk_length)
        chunk = (self._table, self._rows, self._values, self._luck, self._played)
        totals = PeriodTotals(*place_bids(self._bidding, level, start, self._cursor, *chunk))
        if self._pending is not None:
            totals = totals._replace(value=self._timetable.arrived(start, self._cursor, self._played.won))
        if self._cursor == self._chunk_length:
            if self._pending is not None:
                self._pending.finish(self._played.won)
            if self._record is not None:
                self._record(self._played)
        return totals

    def play(self, action: float) -> tuple[Observation, Info]:
        """Play the next period, and return the observation and the info.

        Args:
            action: from -1 to 1.
        """
        summary = self._summary
        level = self._level(action)
        rounds = min(self._length, self._campaign.problem.horizon - summary.rounds)
        period = self._play_stretch(level, rounds)
        while period.rounds < rounds:
            stretch = self._play_stretch(level, rounds - period.rounds)
            period = PeriodTotals._make(so_far + more for so_far, more in zip(period, stretch, strict=True))
        summary.add(period)

        payout = self._pending.still_due() if self._pending is not None and self.has_ended else 0.0
        info = self._info(period, payout)
        if self.history is not None:
            self.history.record_auction(summary.rounds, info["bid"], summary.spend, summary.value)
        return summary.observation(period, action), info
