"""Dual pacing: multipliers for budget and RoS by mirror descent, with a learnt value."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import Late, add_late_value, is_late, no_wins_yet, value_due
from ucbros_agents.bidders.value_bound import add_value, value_sums, value_upper_bound
from ucbros_agents.engine.loop import AuctionChunk, Record, Records, RoundOutcome, play_auctions, records
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable, bid_at_most, ros_cost
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.envs.auction.campaign import Rounds

# A multiplier's logarithm stays within this distance of 0, so that the multiplier neither overflows nor vanishes.
_MAX_LOG = 30.0
# The sums of squared gradients start here, so that a first gradient of 0 is not divided by 0.
_TINY_SQUARE = 1e-30
# Under a delay, a RoS gradient is at most this many times sqrt(T) times the largest that a round can give without one.
# Its square is then a fixed share of what a whole episode's squares can sum to.
_LARGEST_PART = 0.04


class State(NamedTuple):
    """What `dual-pacing` keeps between rounds."""

    bids: Floats  # in the user's units
    # Whether it is best to bid what an impression is worth, as in second price. Then no curves are needed.
    truthful: bool
    ros_step: float  # in units of 1 / sqrt(T), like the next
    budget_step: float
    # `log_ros` and `log_budget` are the multipliers' logarithms. `ros_squares` and `budget_squares` sum their squared
    # gradients over the `rounds` of all episodes so far.
    now: Records
    values: Records
    # Each bid's chance to win, summed over the rounds. It stays 0 if `truthful`.
    allocation_sum: Floats
    payment_sum: Floats  # the same for each bid's expected payment, in the user's units
    late: Late | None = None
    # Under a delay, one number: the RoS cost that the multiplier has not yet been moved by.
    ros_backlog: Floats = np.zeros(1)


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Choose the bid with the best expected gain, once the multipliers have put a price on both constraints."""
    now = state.now[0]
    value = value_upper_bound(state.values[0])
    ros_multiplier = math.exp(now["log_ros"])
    # The budget's multiplier is kept in units of the value, so that small and large mean values pace alike.
    budget_multiplier = math.exp(now["log_budget"]) * value
    # In the Lagrangian a win earns (1 + ros_multiplier) * value, and a unit of scaled spend is charged this much.
    # Their ratio is the most that a win is worth paying, which `max_bid` turns into the user's units.
    charge_on_spend = ros_multiplier * account["target"] + budget_multiplier
    worth = account["max_bid"] * (1 + ros_multiplier) * value / charge_on_spend

    # Before the first round there are no curves by which to shade the bid.
    if state.truthful or now["rounds"] == 0:
        action = bid_at_most(state.bids, worth)
    else:
        action = 0
        best_gain = -math.inf
        for bid in range(len(state.bids)):
            gain = worth * state.allocation_sum[bid] - state.payment_sum[bid]
            if gain > best_gain:
                action = bid
                best_gain = gain
    return affordable(state.bids, action, account["spend"], account["budget"]), 1.0


@kernel
def _late_ros_gradient(state: State, account: Record, outcome: RoundOutcome) -> float:
    """Add a round to the estimates, and return the RoS cost to act on, counting the value that is still expected."""
    sums = state.values[0]
    due_before = value_due(state.late, sums)
    add_late_value(state.late, sums, account, 0, outcome)
    value = outcome.value + value_due(state.late, sums) - due_before
    state.ros_backlog[0] += ros_cost(account["target"], outcome.spend, value)
    if sums["wins"] == 0:  # with no ripe win, what is expected is only a guess
        return 0.0
    # A new estimate revalues every unripe win at once. So large a gradient would shrink all later steps, so it is
    # passed on in parts of a limited size.
    limit = max(_LARGEST_PART * math.sqrt(account["horizon"]), 1.0)
    gradient = min(max(state.ros_backlog[0], -limit), limit * account["target"])
    state.ros_backlog[0] -= gradient
    return float(gradient)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Update the estimates, and raise the multiplier of each constraint that the round broke, or else lower it."""
    now = state.now[0]
    if is_late(state.late):
        ros_gradient = _late_ros_gradient(state, account, outcome)
    else:
        add_value(state.values[0], outcome)
        ros_gradient = ros_cost(account["target"], outcome.spend, outcome.value)
    budget_gradient = outcome.spend - account["rate"]
    now["rounds"] += 1
    now["ros_squares"] += ros_gradient**2
    now["budget_squares"] += budget_gradient**2

    # Each gradient is divided by its root mean square so far, so that one step size suits any budget and value.
    ros_gradient_size = math.sqrt(now["ros_squares"] / now["rounds"])
    budget_gradient_size = math.sqrt(now["budget_squares"] / now["rounds"])
    per_root_horizon = 1 / math.sqrt(account["horizon"])
    ros_move = state.ros_step * ros_gradient / ros_gradient_size * per_root_horizon
    budget_move = state.budget_step * budget_gradient / budget_gradient_size * per_root_horizon
    now["log_ros"] = min(max(now["log_ros"] + ros_move, -_MAX_LOG), _MAX_LOG)
    now["log_budget"] = min(max(now["log_budget"] + budget_move, -_MAX_LOG), _MAX_LOG)

    if not state.truthful:
        for bid in range(len(state.bids)):
            state.allocation_sum[bid] += curves[ALLOCATION, bid]
            state.payment_sum[bid] += curves[PAYMENT, bid]


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(act, learn, state, account, chunk, played)


class DualPacing(CompiledBidder):
    """The agent `dual-pacing`: the joint pacing rule of Balseiro et al.'s field guide (arXiv 2302.08530).

    It keeps a multiplier for the budget and one for RoS, which set what a win is worth paying. The rule assumes that
    the value is known, so an upper confidence bound stands in for it. The agent never overspends. It needs full
    feedback, except in second price.

    Args:
        ros_step: the RoS multiplier's step size, in units of 1 / sqrt(T).
        budget_step: the same for the budget's multiplier.
    """

    NAME = "dual-pacing"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, ros_step: float = 4.0, budget_step: float = 4.0) -> None:
        self.ros_step = checks.positive("ros_step", ros_step)
        self.budget_step = checks.positive("budget_step", budget_step)

    @property
    def _reads_curves(self) -> bool:  # type: ignore[override]
        return not self._state.truthful

    def _initial_state(self, problem: Problem) -> State:
        truthful = problem.reveals.rival_bid
        if not truthful:
            self._require_full_feedback(problem)
        bid_count = len(problem.bids)
        return State(
            bids=problem.bids,
            truthful=truthful,
            ros_step=self.ros_step,
            budget_step=self.budget_step,
            now=records(log_ros=0.0, log_budget=0.0, rounds=0.0, ros_squares=_TINY_SQUARE, budget_squares=_TINY_SQUARE),
            values=value_sums(),
            allocation_sum=np.zeros(bid_count),
            payment_sum=np.zeros(bid_count),
            late=no_wins_yet(problem, cells=1),
            ros_backlog=np.zeros(1),
        )

    def _carry_over(self, problem: Problem) -> None:
        self._state = self._state._replace(late=no_wins_yet(problem, cells=1))
