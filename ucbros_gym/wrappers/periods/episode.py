"""One episode, played a period at a time. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any

from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Campaign, Rounds, Totals
from ucbros_gym.envs.auction.stretches import Chunk, Stretches
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.wrappers.periods.bidding import BidChooser
from ucbros_gym.wrappers.periods.summary import Progress


class PeriodEpisode:
    """Chooses each period's bids, has them played, and reports. `record` is as for `Stretches`."""

    # If set, it is told of each period, for rendering.
    history: AuctionHistory | None = None

    def __init__(
        self, campaign: Campaign, streams: Streams, length: int, record: Callable[[Rounds], None] | None = None
    ) -> None:
        self._campaign = campaign
        self._length = length
        self._chooser = BidChooser(campaign)
        self._stretches = Stretches(campaign, streams, record)
        self._progress = Progress(campaign.problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_stretches" in state:
            vars(self).update(state)
        else:
            self._restore_second_release(state)

    def _restore_second_release(self, old: dict[str, Any]) -> None:
        """That release kept here all that `BidChooser` and `Stretches` now keep."""
        *_, signals_seen, (total_spend, owed_index) = old["_bidding"]
        self._campaign = old["_campaign"]
        self._length = old["_length"]
        self._progress = old["_summary"]
        self.history = old.get("history")
        self._chooser = BidChooser(self._campaign)
        self._chooser.signals_seen = signals_seen
        self._chooser.owed_index = float(owed_index)

        # These streams are never drawn from: the old `_stream` and `_pending` bring their own.
        self._stretches = stretches = Stretches(self._campaign, Streams(seed=0), old["_record"])
        stretches._stream = old["_stream"]
        stretches._pending = old["_pending"]
        stretches._cursor = old["_cursor"]
        stretches._total_spend = float(total_spend)
        stretches.rounds_left -= self._progress.rounds
        if "_played" in old:
            arrays = [old[name] for name in ("_table", "_rows", "_values", "_luck", "_played")]
            stretches._chunk = Chunk._make([*arrays, old.get("_timetable")])

    @property
    def has_ended(self) -> bool:
        """Whether every auction has been played."""
        return self._stretches.rounds_left == 0

    def opening(self) -> tuple[Observation, Info]:
        """The observation and the info before the first period."""
        return self._progress.observation(Totals(), action=0.0), self._info(Totals())

    def _info(self, period: Totals, payout: float = 0.0) -> Info:
        value = period.value + payout
        return {
            "rounds": period.rounds,
            "wins": period.wins,
            "bid": period.bids / max(period.rounds, 1),
            "spend": period.spend,
            "value": value,
            "cost": ros_cost(self._campaign.problem.ros_target, period.spend, value),
            "value_due": 0.0 if self.has_ended else self._progress.value_due,
        }

    def _play_stretch(self, action: float, most_rounds: int) -> Totals:
        """A stretch stops at the end of a chunk, so that memory does not grow with the period."""
        kinds = self._stretches.kinds_in_chunk()[:most_rounds]
        return self._stretches.play(self._chooser.choose(action, kinds))

    def play(self, action: float) -> tuple[Observation, Info]:
        """Play the next period with an action from -1 to 1."""
        rounds = min(self._length, self._stretches.rounds_left)
        period = self._play_stretch(action, rounds)
        while period.rounds < rounds:
            period = period.plus(self._play_stretch(action, rounds - period.rounds))
        progress = self._progress
        progress.add(period)

        info = self._info(period, self._stretches.final_payout())
        if self.history is not None:
            self.history.record_auction(progress.rounds, info["bid"], progress.spend, progress.value)
        return progress.observation(period, action), info
