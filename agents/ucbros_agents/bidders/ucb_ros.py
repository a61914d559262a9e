"""UCB-RoS: Algorithm 1 of Vijayan et al. (WWW 2025)."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.engine.loop import AuctionChunk, Record, Records, RoundOutcome, mix, play_auctions, records
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Elementwise, Floats, Ints, Observation
from ucbros_gym.envs.auction.campaign import Rounds
from ucbros_gym.scoring.lp import furthest_allowed, upper_hull


class State(NamedTuple):
    """What `ucb-ros` keeps between rounds. `act` overwrites the last five arrays each round."""

    curve_log: float
    value_log: float
    counts: Records  # one record, with the number of `rounds` and of `wins`, and the total scaled `value` of those wins
    allocation_sum: Floats  # each bid's chance to win, summed over the rounds
    payment_sum: Floats  # each bid's expected payment, summed over the rounds, in the user's units
    cost: Floats  # a lower bound on each bid's scaled payment per round
    value: Floats  # an upper bound on each bid's scaled value per round
    hull_bid: Ints  # the bid at each vertex of the upper concave hull of the points (cost, value)
    hull_cost: Floats
    hull_value: Floats


def confidence_logs(bids: int, horizon: int) -> tuple[float, float]:
    """The logarithms in the paper's confidence radii: the `log_term` of `radius` for the curves, and for the value."""
    curve_log = math.log(2 * bids * horizon)
    value_log = math.log(2 * horizon)
    return curve_log, value_log


@kernel
def radius(log_term: float, samples: Elementwise) -> Elementwise:
    """Give Hoeffding's confidence radius for the mean of numbers in [0, 1]. Uncompiled, it takes an array of counts."""
    return np.sqrt(log_term / (2 * samples))


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Solve the bidding LP on optimistic estimates, and draw a bid from its solution. It may overspend."""
    counts = state.counts[0]
    bid_count = len(state.cost)
    # The algorithm opens with the top bid, which is the likeliest to win and so to show a value.
    if counts["rounds"] == 0:
        return bid_count - 1, 1.0

    value_bound = 1.0
    if counts["wins"] > 0:
        mean_value = counts["value"] / counts["wins"]
        value_bound = min(1.0, mean_value + radius(state.value_log, counts["wins"]))

    curve_radius = radius(state.curve_log, counts["rounds"])
    per_round = 1 / counts["rounds"]
    per_round_and_money = per_round / account["max_bid"]
    for bid in range(bid_count):
        mean_payment = state.payment_sum[bid] * per_round_and_money
        mean_allocation = state.allocation_sum[bid] * per_round
        state.cost[bid] = max(0.0, mean_payment - curve_radius)
        state.value[bid] = value_bound * min(1.0, mean_allocation + curve_radius)

    # The LP's optimum mixes the bids at two neighbouring vertices of the hull.
    hull_size = upper_hull(state.cost, state.value, state.hull_bid, state.hull_cost, state.hull_value)
    hull_cost = state.hull_cost[:hull_size]
    hull_value = state.hull_value[:hull_size]
    vertex, share_of_next = furthest_allowed(hull_cost, hull_value, account["rate"], account["target"])
    next_vertex = min(vertex + 1, hull_size - 1)
    return mix(state.hull_bid[vertex], state.hull_bid[next_vertex], share_of_next, uniform)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Add a round's value and curves to the sums."""
    counts = state.counts[0]
    counts["rounds"] += 1
    counts["wins"] += outcome.won
    counts["value"] += outcome.value
    for bid in range(len(state.cost)):
        state.allocation_sum[bid] += curves[ALLOCATION, bid]
        state.payment_sum[bid] += curves[PAYMENT, bid]


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(act, learn, state, account, chunk, played)


class UCBRoS(CompiledBidder):
    """The agent `ucb-ros`: Algorithm 1 of the paper. It has no options, and needs full feedback.

    Each round it takes upper bounds on the value and on each bid's chance to win, and lower bounds on each bid's
    payment. It draws its bid from the mixture that would be best if those bounds were the truth. Its regret and
    violations have proved bounds, but at practical horizons the violations can be large.
    """

    NAME = "ucb-ros"
    KERNELS = Kernels(act, learn, play)
    _reads_curves = True

    def _initial_state(self, problem: Problem) -> State:
        self._require_full_feedback(problem)
        bid_count = len(problem.bids)
        curve_log, value_log = confidence_logs(bid_count, problem.horizon)
        return State(
            curve_log=curve_log,
            value_log=value_log,
            counts=records(rounds=0.0, wins=0.0, value=0.0),
            allocation_sum=np.zeros(bid_count),
            payment_sum=np.zeros(bid_count),
            cost=np.zeros(bid_count),
            value=np.zeros(bid_count),
            hull_bid=np.zeros(bid_count, np.int64),
            hull_cost=np.zeros(bid_count),
            hull_value=np.zeros(bid_count),
        )
