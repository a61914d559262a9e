"""The options of `Periods`, and the spaces that follow from them. It loads no numba."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.wrappers.periods import summary
from ucbros_gym.wrappers.spaces import continuous_space

# Under `steer`, every entry of the observation is clipped here.
LIMIT = 4.0
# The power of the signal where the second number of such an action is 1. At -1 it is 0, which is a flat bid.
STEEPEST = 1.5


class Entries(NamedTuple):
    """The observation of a bidder that steers. `docs/steering.md` says what each entry means."""

    time_left: float
    urgency: float
    novelty: float
    period_size: float
    budget_rate: float
    level: float
    steepness: float
    won: float
    paid_share: float
    budget_room: float
    budget_excess: float
    usual_budget_excess: float
    ros_room: float
    ros_margin: float
    usual_ros_margin: float
    ros_excess: float
    bid_over_value: float
    value_doubt: float
    value_due: float
    value_news: float
    value_trend: float
    value_power: float
    power_doubt: float
    signal_spread: float
    win_tilt: float


@dataclass(frozen=True)
class PeriodOptions:
    """The arguments of `Periods`, checked."""

    length: int | None = None
    count: int | None = None
    steer: bool = False
    reward: str = "value"
    costs: bool = False

    def __post_init__(self) -> None:
        if (self.length is None) == (self.count is None):
            raise UsageError(
                "Periods takes a length or a count, as in Periods(env, 1000) or Periods(env, count=48). In a list of "
                "wrappers, write lambda env: Periods(env, 1000)."
            )
        # The class is frozen, so its fields cannot be assigned in the usual way.
        fields = vars(self)
        if self.count is None:
            fields["length"] = checks.integer("The length of a period", self.length, low=1, high=MAX_HORIZON)
        else:
            fields["count"] = checks.integer("The count of periods", self.count, low=1, high=MAX_HORIZON)
        fields["steer"] = checks.flag("steer", self.steer)
        fields["costs"] = checks.flag("costs", self.costs)
        checks.choice("reward", self.reward, ("value", "steady"))

    def given(self) -> dict[str, Any]:
        """Those that are not at their defaults, as keyword arguments of `Periods`."""
        return {name: value for name, value in asdict(self).items() if value != getattr(PeriodOptions, name)}

    def next_length(self, horizon: int, rounds_played: int) -> int:
        """The auctions in the period that comes next. With a count, no two periods differ by more than one."""
        if self.length is not None:
            return min(self.length, horizon - rounds_played)
        count = self.periods_in(horizon)
        periods_played = -(-rounds_played * count // horizon)  # rounded up
        return (periods_played + 1) * horizon // count - rounds_played

    def periods_in(self, horizon: int) -> int:
        """The steps in an episode of so many auctions."""
        if self.length is not None:
            return -(-horizon // self.length)  # rounded up
        assert self.count is not None
        return min(self.count, horizon)

    @property
    def action_size(self) -> int:
        return 2 if self.steer else 1

    @property
    def observation_names(self) -> tuple[str, ...]:
        return Entries._fields if self.steer else tuple(summary.BOUNDS)

    def action_space(self) -> spaces.Box:
        return continuous_space(self.action_size)

    def observation_space(self) -> spaces.Box:
        """One env's observation space, which is the same for every env."""
        if self.steer:
            return spaces.Box(-LIMIT, LIMIT, (len(self.observation_names),), np.float32)
        return summary.space()


class HasPeriodOptions:
    """What the single and the vector form of `Periods` share."""

    options: PeriodOptions
    # These are the names without `steer`. Each instance has its own.
    observation_names = tuple(summary.BOUNDS)
    plays_periods = True

    @property
    def length(self) -> int | None:
        """The auctions in a period, or None under a count. A new length applies from the next reset."""
        return self.options.length

    @length.setter
    def length(self, length: int) -> None:
        self.options = replace(self.options, length=length, count=None)
