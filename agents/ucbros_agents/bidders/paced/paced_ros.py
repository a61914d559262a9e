"""`paced-ros` and `contextual-ros`: the bidding LP on plain estimates, with what is really left."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.paced.evidence import ALL_CURVES, OWN_OUTCOME, Evidence, fade, no_evidence, record, visit
from ucbros_agents.bidders.paced.price_model import curves_from_outcomes, curves_from_rises
from ucbros_agents.bidders.paced.value_model import bid_values, cell_values
from ucbros_agents.bidders.value_bound import rounds_per_value, value_moments, value_upper_bound
from ucbros_agents.engine.loop import AuctionChunk, Record, Records, RoundOutcome, Trace, mix, play_auctions, records
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable, ros_cost
from ucbros_gym.compiled import allocating_kernel, kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.scoring.lp import furthest_allowed, join_steps, upper_hull, write_steps

# The hulls are rebuilt when the evidence has grown by this share. The LP on them is solved every round.
REPLAN_GROWTH = 0.02
# Where the bid decides what is learnt, a stale plan would repeat a bad trial; it lasts this long at most.
TRIAL_ROUNDS = 32
TRUSTED_SHARE = 0.5
# RoS slack is spread over the rounds left plus the time that this many typical values take to come. Otherwise,
# near the end, one rare conversion would swing the bid from one extreme to the other.
SETTLING_VALUES = 20.0


class State(NamedTuple):
    """`frontier_*` merge all cells' hulls; `hull_stop` is the frontier vertex at which a cell takes up a bid."""

    bids: Floats
    margin: float
    memory: float
    evidence: Evidence
    now: Records
    hull_size: Ints
    hull_bid: Ints
    hull_stop: Ints
    frontier_cost: Floats
    frontier_value: Floats


@allocating_kernel
def build_hulls(state: State, runs: Floats, rises: Floats, dearness: Floats, owners: Ints) -> int:
    """Build each visited cell's hull and the frontier's first vertex. Write all their steps; return how many."""
    evidence, bids = state.evidence, len(state.bids)
    pooled, visits = np.zeros(evidence.sums.shape[1:]), evidence.visits.sum()
    for cell in range(len(evidence.visits)):
        if evidence.visits[cell] > 0:
            for row in range(len(pooled)):
                for bid in range(bids):
                    pooled[row, bid] += evidence.sums[cell, row, bid]
    means, work = cell_values(evidence), np.empty((5, bids))
    chance, payment, value, hull_cost, hull_value = work[0], work[1], work[2], work[3], work[4]
    state.frontier_cost[0] = state.frontier_value[0] = 0.0
    steps = 0
    for cell in range(len(evidence.visits)):
        own, share = evidence.sums[cell], evidence.visits[cell] / visits
        if share == 0:
            continue
        if evidence.revealed == OWN_OUTCOME:
            curves_from_outcomes(evidence, own, chance, payment)
        else:
            curves_from_rises(evidence, own, pooled, chance, payment)
        bid_values(evidence, own, means[cell], chance, value)
        size = state.hull_size[cell] = upper_hull(payment, value, state.hull_bid[cell], hull_cost, hull_value)
        state.frontier_cost[0] += share * hull_cost[0]
        state.frontier_value[0] += share * hull_value[0]
        write_steps(hull_cost[:size], hull_value[:size], share, runs[steps:], rises[steps:], dearness[steps:])
        for vertex in range(1, size):
            owners[steps] = cell * bids + vertex
            steps += 1
    return steps


@allocating_kernel
def replan(state: State, target: float) -> None:
    evidence, now, bids = state.evidence, state.now[0], len(state.bids)
    if state.memory < math.inf:
        fade(evidence, math.exp(-now["plan_age"] / state.memory))
    room = np.count_nonzero(evidence.visits) * bids
    runs, rises, dearness, owners = np.empty(room), np.empty(room), np.empty(room), np.empty(room, np.int64)
    steps = build_hulls(state, runs, rises, dearness, owners)
    # A step that would pay for itself at the value's upper bound is never refused for RoS. Otherwise a little
    # early debt could stop all winning, and with it all learning, for good.
    optimism = value_upper_bound(evidence.values[0]) / value_moments(evidence.values[0])[0]
    now["trusted"], now["settling"] = 0, SETTLING_VALUES * rounds_per_value(evidence.values[0])
    order = np.argsort(dearness[:steps])
    join_steps(order, runs, rises, state.frontier_cost, state.frontier_value)
    for before, step in enumerate(order):
        state.hull_stop[owners[step] // bids, owners[step] % bids] = before + 1
        if target * dearness[step] <= optimism:
            now["trusted"] = before + 1
    # Learning goes on at a part of those steps' wins, and with rare values the rest would run up a large debt.
    enough = TRUSTED_SHARE * state.frontier_value[now["trusted"]]
    while now["trusted"] > 0 and state.frontier_value[now["trusted"] - 1] >= enough:
        now["trusted"] -= 1
    now["size"], now["plan_age"], now["plan_life"] = steps + 1, 0.0, REPLAN_GROWTH * evidence.visits.sum()
    if evidence.revealed != ALL_CURVES:
        now["plan_life"] = min(now["plan_life"], max(TRIAL_ROUNDS, room / 8))


@kernel
def bid_at(state: State, account: Record, cell: int, stop: int) -> int:
    vertex = np.searchsorted(state.hull_stop[cell, : state.hull_size[cell]], stop, side="right") - 1
    return affordable(state.bids, state.hull_bid[cell, vertex], account["spend"], account["budget"])


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    now, target = state.now[0], account["target"] * (1 + state.margin)
    cell = now["cell"] = visit(state.evidence, signal)
    now["plan_age"] += 1
    if now["plan_age"] > now["plan_life"] or state.hull_size[cell] == 0 or account["rounds"] == 0:
        replan(state, target)
    rounds_left = max(account["horizon"] - account["rounds"], 1.0)
    budget = (account["budget"] - account["spend"]) / account["max_bid"] / rounds_left
    debt = ros_cost(target, account["spend"] / account["max_bid"], account["value"] / account["max_value"])
    surplus = debt / (rounds_left + now["settling"])
    cost = state.frontier_cost[: now["size"]]
    value = state.frontier_value[: now["size"]]
    stop, share = furthest_allowed(cost, value, budget, target, surplus, now["trusted"])
    return mix(bid_at(state, account, cell, stop), bid_at(state, account, cell, stop + 1), share, uniform)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    record(state.evidence, state.now[0]["cell"], account, outcome, curves)


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    play_auctions(act, learn, state, account, chunk, trace)


class PacedRoS(CompiledBidder):
    """Spreads the budget left and the RoS slack so far over the rounds left. It never overspends.

    Args:
        margin: aim at a RoS target higher by this share, to give up a little value for fewer violations.
        memory: forget at this time scale, in rounds. None remembers everything.
    """

    NAME = "paced-ros"
    KERNELS = Kernels(act, learn, play)
    _USES_SIGNAL = False

    def __init__(self, margin: float = 0.0, memory: float | None = None) -> None:
        self.margin = checks.number("margin", margin, 0)
        self.memory = None if memory is None else checks.number("memory", memory, 10)

    def _initial_state(self, problem: Problem) -> State:
        evidence = no_evidence(problem, self._USES_SIGNAL)
        shape = len(evidence.visits), len(problem.bids)
        return State(
            bids=problem.bids,
            margin=self.margin,
            memory=self.memory or math.inf,
            evidence=evidence,
            now=records(cell=0, size=0, trusted=0, plan_age=0.0, plan_life=0.0, settling=0.0),
            hull_size=np.zeros(shape[0], np.int64),
            hull_bid=np.zeros(shape, np.int64),
            hull_stop=np.zeros(shape, np.int64),
            frontier_cost=np.zeros(shape[0] * shape[1]),
            frontier_value=np.zeros(shape[0] * shape[1]),
        )


class ContextualRoS(PacedRoS):
    """`paced-ros` with its own prices and values for each cell of the signal, under the shared constraints."""

    NAME = "contextual-ros"
    _USES_SIGNAL = True
