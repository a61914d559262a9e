"""`pid`: a multiplier on the signal, or a flat bid, steered once a period by feedback on spend and RoS."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import Late, add_late_value, no_wins_yet, value_due
from ucbros_agents.bidders.value_bound import settling_rounds, value_moments, value_sums
from ucbros_agents.engine.loop import AuctionChunk, Record, Records, RoundOutcome, mix, play_auctions, records
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.pacing import allowance
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable, bid_at_most, relative_signal
from ucbros_gym.compiled import inlined_kernel, kernel, uncompiled
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.envs.auction.campaign import Rounds

# By default an episode has this many periods, unless they would be shorter than this many rounds.
PERIODS = 500
SHORTEST_PERIOD = 10
# The bid level is a share of `max_bid`. It starts at the budget rate, which cannot overspend, or at this if lower.
_HIGHEST_FIRST_LEVEL = 0.25
_LEAST_LEVEL = 1e-6
_MOST_LEVEL = 1e3  # with a signal it may pass the top bid, since small signals bid less
# The right level may be far from the first. So the integral gain starts at this, which doubles the bid in a period,
# and is halved each time that the error changes sign, until it is the one that was asked for.
_SEARCH_GAIN = 0.7
# The level is raised only if that might have won more. Otherwise it would wind up while the budget cannot be spent, and
# take long to come back. Some signal is always too small to win, so with signals it must be over this share more.
_LEAST_SHARE_TO_GAIN = 0.02
# This only keeps a divisor from being 0.
_TINY = 1e-300


class State(NamedTuple):
    """What `pid` keeps between rounds. Money and value are scaled."""

    bids: Floats  # in the user's units
    period: int  # the rounds between two changes of the level
    gains: tuple[float, float, float]  # the proportional, integral and derivative gains
    ros_weight: float
    # `level` is the bid for a typical auction, and `search_gain` is what is left of `_SEARCH_GAIN`. `rounds`, `wins`,
    # `spend` and `missed` are this period's, where the last counts the auctions that were lost though a higher level
    # would have bid more. `can_rise` says that of the current auction. `last_error` and `earlier_error` are those of
    # the two periods before.
    now: Records
    signals_seen: Floats  # what `relative_signal` keeps
    values: Records
    late: Late | None


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Bid the level, times the signal over a typical one if there is just one signal.

    An amount between two bids is placed as one or the other, at random, as far as the budget left covers it.
    """
    now = state.now[0]
    money = now["level"] * account["max_bid"]
    if len(signal) == 1:
        money *= relative_signal(state.signals_seen, np.float64(signal[0]))
    bids = state.bids
    below = max(bid_at_most(bids, money), 0)
    above = min(below + 1, len(bids) - 1)
    now["can_rise"] = 0 < money < bids[-1]
    share_of_above = max(money - bids[below], 0.0) / (bids[above] - bids[below] + _TINY)
    low = affordable(bids, below, account["spend"], account["budget"])
    high = affordable(bids, above, account["spend"], account["budget"])
    return mix(low, high, share_of_above, uniform)


@kernel
def _gap(allowed: float, used: float) -> float:
    """How much more might have been used, from -1 (nothing was allowed) to 1 (nothing was used)."""
    allowed = max(allowed, 0.0)
    return (allowed - used) / (max(allowed, used) + _TINY)


@kernel
def _error(state: State, account: Record) -> float:
    """By how much the period just ended should have spent more, going by the tighter of the two constraints."""
    now = state.now[0]
    sums = state.values[0]
    spend = account["spend"] / account["max_bid"]
    value = account["value"] / account["max_value"] + value_due(state.late, sums)
    # The period was allowed its share of the budget that was left when it began, and of the slack as that stands now.
    rounds_left = account["horizon"] - account["rounds"] + now["rounds"]
    budget_left = account["budget"] / account["max_bid"] - spend + now["spend"]
    settling = settling_rounds(sums)
    budget_per_round, slack_per_round = allowance(budget_left, account["target"], spend, value, rounds_left, settling)
    budget_gap = _gap(min(budget_per_round, 1.0) * now["rounds"], now["spend"])
    if account["target"] == 0 or now["spend"] == 0:
        return budget_gap

    # For RoS it is also allowed what its wins are worth. A period may hold no conversion at all, so its wins are valued
    # at the mean so far.
    mean_value, _ = value_moments(sums)
    ros_gap = _gap(now["wins"] * mean_value + slack_per_round * now["rounds"], account["target"] * now["spend"])
    return max(min(budget_gap, state.ros_weight * ros_gap), -1.0)


@inlined_kernel
def _clear_period(now: Record) -> None:
    now["rounds"] = 0.0
    now["wins"] = 0.0
    now["spend"] = 0.0
    now["missed"] = 0.0


@kernel
def _steer(state: State, account: Record) -> None:
    """End a period. This is the velocity form of PID, on the logarithm of the level."""
    now = state.now[0]
    proportional, integral, derivative = state.gains
    error = _error(state, account)
    change = error - now["last_error"]
    last_change = now["last_error"] - now["earlier_error"]
    if error * now["last_error"] < 0:
        now["search_gain"] /= 2
    move = proportional * change + max(integral, now["search_gain"]) * error + derivative * (change - last_change)
    least_to_gain = _LEAST_SHARE_TO_GAIN * now["rounds"] if state.signals_seen[0] else 0.0
    if move < 0 or now["missed"] > least_to_gain:
        now["level"] = min(max(now["level"] * math.exp(move), _LEAST_LEVEL), _MOST_LEVEL)
    now["earlier_error"] = now["last_error"]
    now["last_error"] = error
    _clear_period(now)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Add a round to the period, and steer if the period is over."""
    now = state.now[0]
    add_late_value(state.late, state.values[0], account, 0, outcome)
    now["rounds"] += 1
    now["wins"] += outcome.won
    now["spend"] += outcome.spend
    if not outcome.won:
        now["missed"] += now["can_rise"]
    if now["rounds"] >= state.period:
        _steer(state, account)


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(act, learn, state, account, chunk, played)


class PID(CompiledBidder):
    """The agent `pid`: the feedback controller that most campaigns are run by.

    It bids a multiple of the signal if there is exactly one, and otherwise a flat amount. After each period it compares
    that period's spend with what the budget and the RoS target allowed, and moves the bid by the tighter of the two.
    It needs only its own outcomes, and never overspends.

    Args:
        period: the rounds between two changes of the bid. By default a 500th of the horizon, and at least 10.
        proportional: the gain on the error.
        integral: the gain on the sum of the errors.
        derivative: the gain on the change in the error.
        ros_weight: the factor on the RoS error. A change of bid moves RoS far less than it moves spend.
    """

    NAME = "pid"
    KERNELS = Kernels(act, learn, play)

    def __init__(
        self,
        period: int | None = None,
        proportional: float = 0.0,
        integral: float = 0.1,
        derivative: float = 0.0,
        ros_weight: float = 2.0,
    ) -> None:
        self.period = None if period is None else checks.integer("period", period, low=1, high=MAX_HORIZON)
        self.proportional = checks.number("proportional", proportional, low=0, high=10)
        self.integral = checks.number("integral", integral, low=0, high=10)
        self.derivative = checks.number("derivative", derivative, low=0, high=10)
        self.ros_weight = checks.positive("ros_weight", ros_weight)

    def _period_for(self, problem: Problem) -> int:
        return self.period or max(problem.horizon // PERIODS, SHORTEST_PERIOD)

    def _initial_state(self, problem: Problem) -> State:
        now = records(
            level=max(min(problem.scaled_budget_rate, _HIGHEST_FIRST_LEVEL), _LEAST_LEVEL),
            search_gain=_SEARCH_GAIN if self.integral else 0.0,
            can_rise=0,
            missed=0.0,
            rounds=0.0,
            wins=0.0,
            spend=0.0,
            last_error=0.0,
            earlier_error=0.0,
        )
        return State(
            bids=problem.bids,
            period=self._period_for(problem),
            gains=(self.proportional, self.integral, self.derivative),
            ros_weight=self.ros_weight,
            now=now,
            signals_seen=np.zeros(2),
            values=value_sums(),
            late=no_wins_yet(problem, cells=1),
        )

    def _carry_over(self, problem: Problem) -> None:
        uncompiled(_clear_period)(self._state.now[0])
        self._state.now["search_gain"] = _SEARCH_GAIN if self.integral else 0.0  # the new budget may be unlike the last
        self._state = self._state._replace(period=self._period_for(problem), late=no_wins_yet(problem, cells=1))
