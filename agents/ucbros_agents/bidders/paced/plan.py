"""How `paced-ros` plans.

The agent bids by a *plan*, which it makes afresh from time to time:

- Each cell of the signal has a *hull*: its bids that are worth placing, as points (payment, value) per round.
- A *step* goes from one vertex of a hull to the next. Its *dearness* is its extra payment per unit of extra value.
- The *frontier* lays the steps of all cells end to end, from the cheapest to the dearest. Each of its vertices stands
  for one bid in every cell.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import set_worth
from ucbros_agents.bidders.paced.evidence import ALL_CURVES, OWN_OUTCOME, SUM_ROWS, Evidence, fade
from ucbros_agents.bidders.paced.judgement import (
    Judgement,
    arm_chances,
    drop_prior,
    expect,
    prepare,
    rounds_set_aside,
    tempered,
)
from ucbros_agents.bidders.paced.price_model import curves_from_chances, curves_from_rises
from ucbros_agents.bidders.paced.signal_model import ROOM_ROWS
from ucbros_agents.bidders.paced.value_model import BANDS, WORK_ROWS, bid_values
from ucbros_agents.bidders.value_bound import settling_rounds, value_moments, value_upper_bound
from ucbros_agents.engine.loop import Records
from ucbros_gym.compiled import inlined_kernel, kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.scoring.lp import join_steps, upper_hull, write_steps

# A plan lasts until the evidence has grown by this share.
REPLAN_GROWTH = 0.02
# Where the bid decides what is learnt, an old plan would go on repeating a bad trial. So it lasts only this many
# rounds, unless it is costly to make: see `_PLAN_POINTS_PER_ROUND`.
TRIAL_ROUNDS = 32
# Of the value that might meet the RoS target, this share is bid for even when the agent is behind on RoS.
# `_join_hulls` explains why.
TRUSTED_SHARE = 0.5

# Planning takes time in proportion to the points, one for each bid in each visited cell. A plan that is cut short for
# the sake of trials still lasts a round for every this many points, which bounds the time per round.
_PLAN_POINTS_PER_ROUND = 8

# The rows of `Scratch.by_bid`, of `Scratch.steps` and of `Scratch.indices`.
_CHANCE, _PAYMENT, _VALUE, _HULL_COST, _HULL_VALUE, _FIRST_POOLED = range(6)
_STEP_COST, _STEP_VALUE, _DEARNESS, _CELL_VALUE = range(4)
_OWNER, _ORDER = range(2)


class Scratch(NamedTuple):
    """Room for planning. Kernels that make no arrays of their own compile in about half the time."""

    by_bid: Floats  # one cell's curves and hull at a time, and then the sums of all cells together
    work: Floats  # room for the models of price and value
    # Each step's extra spend and extra value per round, weighted by its cell's share of the auctions, and its dearness.
    # A last row has each cell's mean scaled value.
    steps: Floats
    indices: Ints  # each step's owner, as `cell * bids + vertex`; and the steps from the cheapest to the dearest
    by_cell: Floats = np.zeros((0, 0))  # room for the model of value by signal; an earlier release pickled none


def new_scratch(cells: int, bid_count: int) -> Scratch:
    """Make room for planning."""
    points = cells * bid_count  # there cannot be more steps than this
    return Scratch(
        by_bid=np.zeros((_FIRST_POOLED + SUM_ROWS, bid_count)),
        work=np.zeros((WORK_ROWS, max(bid_count, BANDS))),
        steps=np.zeros((_CELL_VALUE + 1, points)),
        indices=np.zeros((2, points), np.int64),
        by_cell=np.zeros((ROOM_ROWS, cells)),
    )


class State(NamedTuple):
    """What `paced-ros` keeps between rounds: its options, its evidence and its plan."""

    bids: Floats  # in the user's units
    margin: float  # the share by which the agent raises the RoS target
    # The time scale of forgetting, in rounds. It is infinite if nothing is forgotten.
    memory: float
    evidence: Evidence
    # `cell` is the cell of the auction being bid on. `size` is the number of vertices on the frontier. `trusted` is the
    # frontier's vertex up to which no step is refused for RoS. `plan_age` is the rounds since the plan was made, and
    # `plan_life` is how many it may last. `settling` is the rounds that are added to those left when RoS slack is
    # spread over them.
    now: Records
    # The number of vertices on each cell's hull. It is 0 until the cell is first planned for.
    hull_size: Ints
    hull_bid: Ints  # the bid at each vertex of each cell's hull, of shape (cells, bids)
    hull_stop: Ints  # for each of those vertices, the vertex of the frontier at which the cell moves up to it
    frontier_cost: Floats  # the scaled spend per round at each vertex of the frontier
    frontier_value: Floats  # the scaled value per round at each vertex of the frontier
    scratch: Scratch = new_scratch(cells=0, bid_count=0)  # the first release pickled none
    judgement: Judgement | None = None  # only `contextual-ros` has one, unless an earlier release pickled it


@occasional_kernel
def _pool(visits: Floats, sums: Floats, pooled_sums: Floats) -> tuple[float, int]:
    """Add up the sums of all cells. Return the rounds in them, and how many cells have any."""
    rows, bid_count = pooled_sums.shape
    for row in range(rows):
        for bid in range(bid_count):
            pooled_sums[row, bid] = 0.0
    all_visits = 0.0
    visited_cells = 0
    for cell in range(len(visits)):
        if visits[cell] > 0:
            all_visits += visits[cell]
            visited_cells += 1
            for row in range(rows):
                for bid in range(bid_count):
                    pooled_sums[row, bid] += sums[cell, row, bid]
    return all_visits, visited_cells


@inlined_kernel
def build_hulls(state: State, all_visits: float) -> int:
    """Build the hull of each cell that has been visited, and list the steps of all those hulls in the scratch.

    It writes the state's `hull_size`, `hull_bid` and first vertex of the frontier, and returns the number of steps.
    """
    evidence = state.evidence
    curves, work, steps, indices, _ = state.scratch
    chance, payment, value = curves[_CHANCE], curves[_PAYMENT], curves[_VALUE]
    hull_cost, hull_value = curves[_HULL_COST], curves[_HULL_VALUE]

    state.frontier_cost[0] = 0.0
    state.frontier_value[0] = 0.0
    count = 0
    for cell in range(len(evidence.visits)):
        cell_share = evidence.visits[cell] / all_visits
        if cell_share == 0:
            continue
        own_sums = evidence.sums[cell]
        if evidence.revealed == OWN_OUTCOME:
            arm_chances(state.judgement, evidence, cell, curves[_FIRST_POOLED:], chance)
            curves_from_chances(evidence, own_sums, chance, payment)
        else:
            curves_from_rises(evidence, own_sums, curves[_FIRST_POOLED:], chance, payment, work)
        bid_values(
            evidence.bids,
            evidence.values[0],
            evidence.revealed,
            own_sums,
            steps[_CELL_VALUE, cell],
            chance,
            value,
            work,
        )
        expect(state.judgement, cell, steps[_CELL_VALUE, cell], chance, value)
        size = upper_hull(payment, value, state.hull_bid[cell], hull_cost, hull_value)
        state.hull_size[cell] = size

        # The frontier starts with every cell at the first vertex of its hull.
        state.frontier_cost[0] += cell_share * hull_cost[0]
        state.frontier_value[0] += cell_share * hull_value[0]
        # This cell's steps go after those that are already written.
        step_costs, step_values, dearness = (
            steps[_STEP_COST, count:],
            steps[_STEP_VALUE, count:],
            steps[_DEARNESS, count:],
        )
        write_steps(hull_cost[:size], hull_value[:size], cell_share, step_costs, step_values, dearness)
        for vertex in range(1, size):
            indices[_OWNER, count] = cell * len(state.bids) + vertex
            count += 1
    return count


@occasional_kernel
def _join_hulls(state: State, target: float, order: Ints) -> None:
    """Join the steps into the frontier, note where each cell moves up its own hull, and find the trusted vertex."""
    now = state.now[0]
    value_sums = state.evidence.values[0]
    steps = state.scratch.steps
    bid_count = len(state.bids)
    join_steps(order, steps[_STEP_COST], steps[_STEP_VALUE], state.frontier_cost, state.frontier_value)
    now["size"] = len(order) + 1
    mean_value, _ = value_moments(value_sums)
    optimism = tempered(state.judgement, value_upper_bound(value_sums) / mean_value)
    last_hopeful_vertex = 0
    for position in range(len(order)):
        step = order[position]
        frontier_vertex = position + 1
        owner = state.scratch.indices[_OWNER, step]
        state.hull_stop[owner // bid_count, owner % bid_count] = frontier_vertex
        # A step is *hopeful* if it would meet the RoS target were the value as high as its upper bound.
        if target * steps[_DEARNESS, step] <= optimism:
            last_hopeful_vertex = frontier_vertex

    # Only a win shows a value. An agent that stopped winning to pay back some early bad luck would never find out
    # that its estimate was too low. So some hopeful steps are *trusted*, and are taken however far behind RoS is.
    #
    # Trusting them all would cost too much. When values are rare the upper bound stays high for a long time, and many
    # hopeful steps really lose. Some wins are enough to learn from, so trust only the cheapest steps: those up to the
    # first vertex that earns TRUSTED_SHARE of what the last hopeful vertex earns.
    enough_value = TRUSTED_SHARE * state.frontier_value[last_hopeful_vertex]
    trusted_vertex = last_hopeful_vertex
    while trusted_vertex > 0 and state.frontier_value[trusted_vertex - 1] >= enough_value:
        trusted_vertex -= 1
    now["trusted"] = trusted_vertex
    now["settling"] = settling_rounds(value_sums)


@kernel
def value_of_one_cell(evidence: Evidence, means: Floats, room: Floats) -> None:
    """The `estimate_values` of an agent with one cell."""
    means[0], _ = value_moments(evidence.values[0])


@kernel
def keep_order(dearness: Floats, order: Ints) -> None:
    """The `sort_steps` of an agent with one cell, whose steps are in order already."""
    for step in range(len(dearness)):
        order[step] = step


@occasional_kernel
def sort_by_dearness(dearness: Floats, order: Ints) -> None:
    """The `sort_steps` of an agent with many cells. It is Shell's sort, since `np.argsort` takes seconds to compile."""
    for step in range(len(order)):
        order[step] = step
    gap = len(order)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for start in range(gap, len(order)):
            step = order[start]
            position = start
            while position >= gap:
                before = order[position - gap]
                # Equally dear steps keep their order, so that no cell takes its own out of turn.
                if dearness[before] < dearness[step] or (dearness[before] == dearness[step] and before < step):
                    break
                order[position] = before
                position -= gap
            order[position] = step


@inlined_kernel
def replan(
    estimate_values: Callable[[Evidence, Floats, Floats], None],
    sort_steps: Callable[[Floats, Ints], None],
    state: State,
    target: float,
) -> None:
    """Make a new plan from the evidence: the hulls, their frontier, and how much of it is exempt from RoS.

    The two parts that many cells need are passed in, so that an agent with one cell is spared compiling them.
    `estimate_values` writes each cell's mean scaled value, and `sort_steps` the steps' indices from the cheapest to the
    dearest. `target` is scaled, with the margin included.
    """
    evidence = state.evidence
    scratch = state.scratch
    now = state.now[0]
    drop_prior(state.judgement, evidence)
    if state.memory < math.inf:
        kept = math.exp(-now["plan_age"] / state.memory)
        fade(evidence, kept)

    pooled = scratch.by_bid[_FIRST_POOLED:]
    all_visits, visited_cells = _pool(evidence.visits, evidence.sums, pooled)
    prepare(state.judgement, evidence, all_visits, pooled, target)
    estimate_values(evidence, scratch.steps[_CELL_VALUE], scratch.by_cell)
    set_worth(evidence.late, evidence.values[0], scratch.steps[_CELL_VALUE])
    step_count = build_hulls(state, all_visits)
    order = scratch.indices[_ORDER, :step_count]
    sort_steps(scratch.steps[_DEARNESS, :step_count], order)
    _join_hulls(state, target, order)

    # Decide how long this plan lasts.
    now["plan_age"] = 0.0
    now["plan_life"] = REPLAN_GROWTH * (all_visits - rounds_set_aside(state.judgement))
    if evidence.revealed != ALL_CURVES:
        longest_trial = max(TRIAL_ROUNDS, visited_cells * len(state.bids) / _PLAN_POINTS_PER_ROUND)
        now["plan_life"] = min(now["plan_life"], longest_trial)
