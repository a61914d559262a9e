"""UCB-RoS: Algorithm 1 of Vijayan et al. (WWW 2025)."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.engine.loop import AuctionChunk, Record, Records, RoundOutcome, Trace, mix, play_auctions, records
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Elementwise, Floats, Ints, Observation
from ucbros_gym.scoring.lp import furthest_allowed, upper_hull


class State(NamedTuple):
    curve_log: float
    value_log: float
    counts: Records
    allocation_sum: Floats
    payment_sum: Floats
    cost: Floats
    value: Floats
    hull_bid: Ints
    hull_cost: Floats
    hull_value: Floats


def confidence_logs(bids: int, horizon: int) -> tuple[float, float]:
    """The numerators of the curves' radius and of the value's."""
    return math.log(2 * bids * horizon), math.log(2 * horizon)


@kernel
def radius(log_term: float, samples: Elementwise) -> Elementwise:
    return np.sqrt(log_term / (2 * samples))


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    counts, bids = state.counts[0], len(state.cost)
    if counts["rounds"] == 0:
        return bids - 1, 1.0
    width, value_bound = radius(state.curve_log, counts["rounds"]), 1.0
    if counts["wins"] > 0:
        value_bound = min(1.0, counts["value"] / counts["wins"] + radius(state.value_log, counts["wins"]))
    per_round = 1 / counts["rounds"]
    per_round_and_money = per_round / account["max_bid"]
    for bid in range(bids):
        state.cost[bid] = max(0.0, state.payment_sum[bid] * per_round_and_money - width)
        state.value[bid] = value_bound * min(1.0, state.allocation_sum[bid] * per_round + width)
    size = upper_hull(state.cost, state.value, state.hull_bid, state.hull_cost, state.hull_value)
    vertex, share = furthest_allowed(
        state.hull_cost[:size], state.hull_value[:size], account["rate"], account["target"]
    )
    return mix(state.hull_bid[vertex], state.hull_bid[min(vertex + 1, size - 1)], share, uniform)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    counts = state.counts[0]
    counts["rounds"] += 1
    counts["wins"] += outcome.won
    counts["value"] += outcome.value
    for bid in range(len(state.cost)):
        state.allocation_sum[bid] += curves[ALLOCATION, bid]
        state.payment_sum[bid] += curves[PAYMENT, bid]


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    play_auctions(act, learn, state, account, chunk, trace)


class UCBRoS(CompiledBidder):
    """Each round, the best mixture of bids under optimistic estimates of the curves and the value."""

    NAME = "ucb-ros"
    KERNELS = Kernels(act, learn, play)

    def _initial_state(self, problem: Problem) -> State:
        self._require_full_feedback(problem)
        bids = len(problem.bids)
        return State(
            *confidence_logs(bids, problem.horizon),
            counts=records(rounds=0.0, wins=0.0, value=0.0),
            allocation_sum=np.zeros(bids),
            payment_sum=np.zeros(bids),
            cost=np.zeros(bids),
            value=np.zeros(bids),
            hull_bid=np.zeros(bids, np.int64),
            hull_cost=np.zeros(bids),
            hull_value=np.zeros(bids),
        )
