"""Dual pacing: multipliers for budget and RoS by mirror descent, with a learnt value."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.value_bound import add_value, value_sums, value_upper_bound
from ucbros_agents.engine.loop import AuctionChunk, Record, Records, RoundOutcome, Trace, play_auctions, records
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable, bid_at_most, ros_cost
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation

_MAX_LOG = 30.0


class State(NamedTuple):
    bids: Floats
    truthful: bool
    ros_step: float
    budget_step: float
    now: Records
    values: Records
    allocation_sum: Floats
    payment_sum: Floats


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    now, value = state.now[0], value_upper_bound(state.values[0])
    ros = math.exp(now["log_ros"])
    # The budget's multiplier is in units of the mean value, so that rare and frequent values pace alike.
    worth = account["max_bid"] * (1 + ros) * value / (ros * account["target"] + math.exp(now["log_budget"]) * value)
    if state.truthful or now["rounds"] == 0:
        action = bid_at_most(state.bids, worth)
    else:
        action, best = 0, -math.inf
        for bid in range(len(state.bids)):
            gain = worth * state.allocation_sum[bid] - state.payment_sum[bid]
            if gain > best:
                action, best = bid, gain
    return affordable(state.bids, action, account["spend"], account["budget"]), 1.0


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    now, per_root_horizon = state.now[0], 1 / math.sqrt(account["horizon"])
    add_value(state.values[0], outcome)
    # Each gradient is divided by its own running size, so that one step suits any budget and value.
    ros = ros_cost(account["target"], outcome.spend, outcome.value)
    budget = outcome.spend - account["rate"]
    now["rounds"] += 1
    now["ros_squares"] += ros**2
    now["budget_squares"] += budget**2
    ros_move = state.ros_step * ros / math.sqrt(now["ros_squares"] / now["rounds"])
    budget_move = state.budget_step * budget / math.sqrt(now["budget_squares"] / now["rounds"])
    now["log_ros"] = min(max(now["log_ros"] + ros_move * per_root_horizon, -_MAX_LOG), _MAX_LOG)
    now["log_budget"] = min(max(now["log_budget"] + budget_move * per_root_horizon, -_MAX_LOG), _MAX_LOG)
    if not state.truthful:
        for bid in range(len(state.bids)):
            state.allocation_sum[bid] += curves[ALLOCATION, bid]
            state.payment_sum[bid] += curves[PAYMENT, bid]


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    play_auctions(act, learn, state, account, chunk, trace)


class DualPacing(CompiledBidder):
    """The joint pacing rule of Balseiro et al.'s field guide, with the value's upper bound for the value.

    Args:
        ros_step, budget_step: the two step sizes, in units of 1 / sqrt(T).
    """

    NAME = "dual-pacing"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, ros_step: float = 4.0, budget_step: float = 4.0) -> None:
        self.ros_step = checks.positive("ros_step", ros_step)
        self.budget_step = checks.positive("budget_step", budget_step)

    def _initial_state(self, problem: Problem) -> State:
        truthful = problem.reveals.rival_bid
        if not truthful:
            self._require_full_feedback(problem)
        now = records(log_ros=0.0, log_budget=0.0, rounds=0.0, ros_squares=1e-30, budget_squares=1e-30)
        bids = len(problem.bids)
        return State(
            problem.bids,
            truthful,
            self.ros_step,
            self.budget_step,
            now,
            value_sums(),
            np.zeros(bids),
            np.zeros(bids),
        )
