"""One episode, played a period at a time. Importing this module loads numba."""

from collections.abc import Callable, Sequence
from typing import Any

from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Campaign, Rounds, Totals
from ucbros_gym.envs.auction.stretches import Chunk, Stretches
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.wrappers.periods.bidding import BidChooser
from ucbros_gym.wrappers.periods.costs import Costs
from ucbros_gym.wrappers.periods.options import PeriodOptions
from ucbros_gym.wrappers.periods.steady import SteadyLoss
from ucbros_gym.wrappers.periods.steering import Steering
from ucbros_gym.wrappers.periods.summary import Progress


class PeriodEpisode:
    """Chooses each period's bids, has them played, and reports. `record` is as for `Stretches`."""

    # If set, it is told of each period, for rendering.
    history: AuctionHistory | None = None
    # Each is set only under its option.
    _steering: Steering | None = None
    _loss: SteadyLoss | None = None
    _costs: Costs | None = None

    def __init__(
        self,
        campaign: Campaign,
        streams: Streams,
        options: PeriodOptions,
        record: Callable[[Rounds], None] | None = None,
    ) -> None:
        self._campaign = campaign
        self._options = options
        self._chooser = BidChooser(campaign)
        self._stretches = Stretches(campaign, streams, record)
        self._progress = Progress(campaign.problem)
        if options.steer:
            self._steering = Steering(campaign, options.periods_in(campaign.problem.horizon))
        # A policy that is being scored may be shown its reward, so then that must not come from the oracle.
        if options.reward == "steady" and record is None:
            self._loss = SteadyLoss(campaign)
        if options.costs:
            self._costs = Costs(campaign.problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_stretches" in state:
            vars(self).update(state)
        else:
            self._restore_from_0_2(state)

    def _restore_from_0_2(self, old: dict[str, Any]) -> None:
        """Version 0.2 kept here all that `BidChooser` and `Stretches` now keep."""
        *_, signals_seen, (total_spend, owed_index) = old["_bidding"]
        self._campaign = old["_campaign"]
        self._options = PeriodOptions(old["_length"])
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
        return self._stretches.rounds_left == 0

    def opening(self) -> tuple[Observation, Info]:
        """The observation and the info before the first period."""
        return self._observation(Totals(), action=[0.0]), self._info(Totals())

    def _observation(self, period: Totals, action: Sequence[float]) -> Observation:
        return self._progress.observation(period, *action) if self._steering is None else self._steering.observation()

    def _info(self, period: Totals, payout: float = 0.0) -> Info:
        value = period.value + payout
        info = {
            "rounds": period.rounds,
            "wins": period.wins,
            "bid": period.bids / max(period.rounds, 1),
            "spend": period.spend,
            "value": value,
            "cost": ros_cost(self._campaign.problem.ros_target, period.spend, value),
            "value_due": 0.0 if self.has_ended else self._progress.value_due,
        }
        if self._costs is not None:
            info |= self._costs.of(info)
        if self._loss is not None:
            info["reward"] = self._loss.reward() if period.rounds else 0.0
        elif self._costs is not None or self._options.reward == "steady":
            info["reward"] = info.get("scaled_value", value)
        return info

    def _play_stretch(self, action: Sequence[float], most_rounds: int) -> Totals:
        """A stretch stops at the end of a chunk, so that memory does not grow with the period."""
        kinds = self._stretches.kinds_in_chunk()[:most_rounds]
        steering, loss = self._steering, self._loss
        bids = self._chooser.choose(action[0], kinds) if steering is None else steering.choose(kinds)
        totals = self._stretches.play(bids)
        if steering is not None or loss is not None:
            played = self._stretches.last_part()
            if steering is not None:
                steering.note(self._stretches, played)
            if loss is not None:
                loss.add(played)
        return totals

    def play(self, action: Sequence[float]) -> tuple[Observation, Info]:
        """Play the next period with an action whose numbers are from -1 to 1."""
        rounds = self._options.next_length(self._campaign.problem.horizon, self._progress.rounds)
        if self._steering is not None:
            self._steering.turn(*action)
        period = self._play_stretch(action, rounds)
        while period.rounds < rounds:
            period = period.plus(self._play_stretch(action, rounds - period.rounds))
        progress = self._progress
        progress.add(period)
        if self._steering is not None:
            self._steering.end(period)

        info = self._info(period, self._stretches.final_payout())
        if self.history is not None:
            self.history.record_auction(progress.rounds, info["bid"], progress.spend, progress.value)
        return self._observation(period, action), info
