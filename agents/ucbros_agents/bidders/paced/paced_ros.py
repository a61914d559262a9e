"""`paced-ros` and `contextual-ros`: the bidding LP on plain estimates, with the budget and RoS slack that are left.

The agent bids by a *plan*, which it makes afresh from time to time:

- Each cell of the signal has a *hull*: its bids that are worth placing, as points (payment, value) per round.
- A *step* goes from one vertex of a hull to the next. Its *dearness* is its extra payment per unit of extra value.
- The *frontier* lays the steps of all cells end to end, from the cheapest to the dearest. Each of its vertices stands
  for one bid in every cell.

Each round the agent goes as far up the frontier as the budget and RoS allow, and places its cell's bid at that point.
"""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import credit, no_wins_yet, set_worth, value_due
from ucbros_agents.bidders.paced.evidence import ALL_CURVES, OWN_OUTCOME, Evidence, fade, no_evidence, record, visit
from ucbros_agents.bidders.paced.price_model import curves_from_outcomes, curves_from_rises
from ucbros_agents.bidders.paced.signal_model import cell_values
from ucbros_agents.bidders.paced.value_model import bid_values
from ucbros_agents.bidders.value_bound import settling_rounds, value_moments, value_upper_bound
from ucbros_agents.engine.loop import (
    AuctionChunk,
    Record,
    Records,
    RoundOutcome,
    Trace,
    mix,
    play_late_auctions,
    records,
)
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable, ros_cost
from ucbros_gym.compiled import allocating_kernel, kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.scoring.lp import furthest_allowed, join_steps, upper_hull, write_steps

# A plan lasts until the evidence has grown by this share.
REPLAN_GROWTH = 0.02
# Where the bid decides what is learnt, an old plan would go on repeating a bad trial. So it lasts only this many
# rounds, unless it is costly to make: see `_PLAN_POINTS_PER_ROUND`.
TRIAL_ROUNDS = 32
# Of the value that might meet the RoS target, this share is bid for even when the agent is behind on RoS. `replan`
# explains why.
TRUSTED_SHARE = 0.5

# Planning takes time in proportion to the points, one for each bid in each visited cell. A plan that is cut short for
# the sake of trials still lasts a round for every this many points, which bounds the time per round.
_PLAN_POINTS_PER_ROUND = 8
# The shortest `memory`, in rounds. With less, too little evidence would be left to estimate anything.
_LEAST_MEMORY = 10


class State(NamedTuple):
    """What `paced-ros` keeps between rounds: its options, its evidence and its plan.

    Attributes:
        bids: the bid grid, in the user's units.
        margin: the share by which the agent raises the RoS target.
        memory: the time scale of forgetting, in rounds. It is infinite if nothing is forgotten.
        evidence: the sums over past rounds.
        now: one record, with these fields.
            `cell` is the cell of the auction being bid on.
            `size` is the number of vertices on the frontier.
            `trusted` is the frontier's vertex up to which no step is refused for RoS.
            `plan_age` is the rounds since the plan was made, and `plan_life` is how many it may last.
            `settling` is the rounds that are added to those left when RoS slack is spread over them.
        hull_size: the number of vertices on each cell's hull. It is 0 until the cell is first planned for.
        hull_bid: the bid at each vertex of each cell's hull, of shape (cells, bids).
        hull_stop: for each of those vertices, the vertex of the frontier at which the cell moves up to it.
        frontier_cost: the scaled spend per round at each vertex of the frontier.
        frontier_value: the scaled value per round at each vertex of the frontier.
    """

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
def build_hulls(state: State, step_costs: Floats, step_values: Floats, dearness: Floats, owners: Ints) -> int:
    """Build the hull of each cell that has been visited, and list the steps of all those hulls.

    Args:
        state: the agent's state. It receives `hull_size`, `hull_bid` and the frontier's first vertex.
        step_costs: receives each step's extra spend per round, weighted by its cell's share of the auctions.
        step_values: receives each step's extra value per round, weighted likewise.
        dearness: receives each step's spend per unit of value.
        owners: receives the cell of each step and the vertex that it leads to, as `cell * len(state.bids) + vertex`.

    Returns:
        The number of steps written.
    """
    evidence = state.evidence
    bid_count = len(state.bids)
    cells = len(evidence.visits)
    all_visits = evidence.visits.sum()
    mean_values = cell_values(evidence)
    set_worth(evidence.late, evidence.values[0], mean_values)

    pooled_sums = np.zeros(evidence.sums.shape[1:])
    for cell in range(cells):
        if evidence.visits[cell] > 0:
            for row in range(len(pooled_sums)):
                for bid in range(bid_count):
                    pooled_sums[row, bid] += evidence.sums[cell, row, bid]

    # These hold one cell's curves and hull at a time.
    chance = np.empty(bid_count)
    payment = np.empty(bid_count)
    value = np.empty(bid_count)
    hull_cost = np.empty(bid_count)
    hull_value = np.empty(bid_count)

    state.frontier_cost[0] = 0.0
    state.frontier_value[0] = 0.0
    steps = 0
    for cell in range(cells):
        cell_share = evidence.visits[cell] / all_visits
        if cell_share == 0:
            continue
        own_sums = evidence.sums[cell]
        if evidence.revealed == OWN_OUTCOME:
            curves_from_outcomes(evidence, own_sums, chance, payment)
        else:
            curves_from_rises(evidence, own_sums, pooled_sums, chance, payment)
        bid_values(evidence, own_sums, mean_values[cell], chance, value)
        size = upper_hull(payment, value, state.hull_bid[cell], hull_cost, hull_value)
        state.hull_size[cell] = size

        # The frontier starts with every cell at the first vertex of its hull.
        state.frontier_cost[0] += cell_share * hull_cost[0]
        state.frontier_value[0] += cell_share * hull_value[0]
        # This cell's steps go after those that are already written.
        write_steps(
            hull_cost[:size], hull_value[:size], cell_share, step_costs[steps:], step_values[steps:], dearness[steps:]
        )
        for vertex in range(1, size):
            owners[steps] = cell * bid_count + vertex
            steps += 1
    return steps


@allocating_kernel
def replan(state: State, target: float) -> None:
    """Make a new plan from the evidence: the hulls, their frontier, and how much of it is exempt from RoS.

    Args:
        state: the agent's state, whose plan is overwritten. If the agent forgets, its evidence is faded first.
        target: the scaled RoS target, with the margin included.
    """
    evidence = state.evidence
    value_sums = evidence.values[0]
    now = state.now[0]
    bid_count = len(state.bids)
    if state.memory < math.inf:
        kept = math.exp(-now["plan_age"] / state.memory)
        fade(evidence, kept)

    # List the steps of every hull. There cannot be more of them than there are points.
    points = np.count_nonzero(evidence.visits) * bid_count
    step_costs = np.empty(points)
    step_values = np.empty(points)
    dearness = np.empty(points)
    owners = np.empty(points, np.int64)
    steps = build_hulls(state, step_costs, step_values, dearness, owners)

    # Join them into the frontier, cheapest first, and note where each cell moves up its own hull.
    order = np.argsort(dearness[:steps])
    join_steps(order, step_costs, step_values, state.frontier_cost, state.frontier_value)
    now["size"] = steps + 1
    mean_value, _ = value_moments(value_sums)
    optimism = value_upper_bound(value_sums) / mean_value
    last_hopeful_vertex = 0
    for position, step in enumerate(order):
        frontier_vertex = position + 1
        cell = owners[step] // bid_count
        hull_vertex = owners[step] % bid_count
        state.hull_stop[cell, hull_vertex] = frontier_vertex
        # A step is *hopeful* if it would meet the RoS target were the value as high as its upper bound.
        if target * dearness[step] <= optimism:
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

    # Decide how long this plan lasts.
    now["plan_age"] = 0.0
    now["plan_life"] = REPLAN_GROWTH * evidence.visits.sum()
    if evidence.revealed != ALL_CURVES:
        longest_trial = max(TRIAL_ROUNDS, points / _PLAN_POINTS_PER_ROUND)
        now["plan_life"] = min(now["plan_life"], longest_trial)


@kernel
def bid_at(state: State, account: Record, cell: int, stop: int) -> int:
    """Look up the bid that a cell places at one vertex of the frontier.

    Args:
        state: the agent's state, with a plan that covers this cell.
        account: the episode's terms and totals.
        cell: the auction's cell.
        stop: the frontier's vertex. One past the end counts as the last.

    Returns:
        The index of that bid, lowered if need be to what the budget left covers.
    """
    cell_stops = state.hull_stop[cell, : state.hull_size[cell]]
    vertices_reached = np.searchsorted(cell_stops, stop, side="right")
    planned_bid = state.hull_bid[cell, vertices_reached - 1]
    return affordable(state.bids, planned_bid, account["spend"], account["budget"])


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Go as far up the frontier as the budget left and the RoS slack allow, and draw this cell's bid there.

    Args:
        state: the agent's state. The round is counted in its cell, and the plan is remade if that is due.
        account: the episode's terms and totals.
        uniform: a uniform draw from [0, 1).
        signal: the auction's scaled signal, which may be empty.

    Returns:
        The index of a bid that the budget left covers, and the chance that it had.
    """
    now = state.now[0]
    target = account["target"] * (1 + state.margin)
    cell = visit(state.evidence, signal)
    now["cell"] = cell

    now["plan_age"] += 1
    plan_expired = now["plan_age"] > now["plan_life"]
    cell_is_new = state.hull_size[cell] == 0
    episode_is_new = account["rounds"] == 0
    if plan_expired or cell_is_new or episode_is_new:
        replan(state, target)

    # Spread the budget left, and the debt on RoS, over the rounds left. A negative debt is slack that may be spent.
    rounds_left = max(account["horizon"] - account["rounds"], 1.0)
    scaled_budget_left = (account["budget"] - account["spend"]) / account["max_bid"]
    budget_per_round = scaled_budget_left / rounds_left
    scaled_spend = account["spend"] / account["max_bid"]
    scaled_value = account["value"] / account["max_value"]
    if len(state.evidence.late.lags):
        scaled_value += value_due(state.evidence.late, state.evidence.values[0])
    ros_debt = ros_cost(target, scaled_spend, scaled_value)
    repayment_per_round = ros_debt / (rounds_left + now["settling"])

    frontier_cost = state.frontier_cost[: now["size"]]
    frontier_value = state.frontier_value[: now["size"]]
    stop, share_of_next = furthest_allowed(
        frontier_cost, frontier_value, budget_per_round, target, repayment_per_round, now["trusted"]
    )
    low_bid = bid_at(state, account, cell, stop)
    high_bid = bid_at(state, account, cell, stop + 1)
    return mix(low_bid, high_bid, share_of_next, uniform)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Add a round to the evidence of the cell that `act` found for it.

    Args:
        state: the agent's state, whose evidence is updated.
        account: the episode's terms.
        outcome: the round's scaled result.
        curves: the auction's curves, of shape (3, bids), or zeros if they were not shown.
    """
    now = state.now[0]
    record(state.evidence, now["cell"], account, outcome, curves)


@kernel
def arrive(state: State, account: Record, round_won: int, value: float) -> None:
    """Credit a late value to the cell that won it.

    Args:
        state: the agent's state, whose evidence is updated.
        account: the episode's totals.
        round_won: the round of that win, counted from 0.
        value: the scaled value.
    """
    credit(state.evidence.late, account, round_won, value)


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    """Run `act` and `learn` over a chunk of auctions.

    Args:
        state: the agent's state, which is updated.
        account: the episode's terms and totals, which are updated.
        chunk: the auctions to play.
        trace: receives what happened in each round.
    """
    play_late_auctions(act, learn, arrive, state, account, chunk, trace)


class PacedRoS(CompiledBidder):
    """The agent `paced-ros`, which is the one to pick for running a campaign.

    Each round it spreads the budget left and the RoS slack so far over the rounds left, and bids as well as its
    estimates allow within those. So past errors are paid back. It works with any feedback and never overspends, but
    nothing is proved about its regret or RoS.

    Args:
        margin: aim at a RoS target that is higher by this share, to give up a little value for fewer violations.
        memory: for a market that changes, the rounds over which old evidence fades by a factor of e. It must be at
            least 10. With None, nothing is forgotten.
    """

    NAME = "paced-ros"
    KERNELS = Kernels(act, learn, play)
    _reads_curves = True
    _USES_SIGNAL = False

    def __init__(self, margin: float = 0.0, memory: float | None = None) -> None:
        self.margin = checks.number("margin", margin, low=0)
        self.memory = None if memory is None else checks.number("memory", memory, low=_LEAST_MEMORY)

    def _initial_state(self, problem: Problem) -> State:
        evidence = no_evidence(problem, use_signal=self._USES_SIGNAL)
        cells = len(evidence.visits)
        bid_count = len(problem.bids)
        return State(
            bids=problem.bids,
            margin=self.margin,
            memory=self.memory or math.inf,
            evidence=evidence,
            now=records(cell=0, size=0, trusted=0, plan_age=0.0, plan_life=0.0, settling=0.0),
            hull_size=np.zeros(cells, np.int64),
            hull_bid=np.zeros((cells, bid_count), np.int64),
            hull_stop=np.zeros((cells, bid_count), np.int64),
            frontier_cost=np.zeros(cells * bid_count),
            frontier_value=np.zeros(cells * bid_count),
        )

    def _carry_over(self, problem: Problem) -> None:
        evidence = self._state.evidence
        late = no_wins_yet(problem, len(evidence.visits), earlier=evidence.late)
        self._state = self._state._replace(evidence=evidence._replace(late=late))


class ContextualRoS(PacedRoS):
    """The agent `contextual-ros`: `paced-ros` with its own prices and values for each cell of the signal.

    All cells share the one budget and RoS target. With no signal it plays exactly as `paced-ros` does.

    Args:
        margin: aim at a RoS target that is higher by this share, to give up a little value for fewer violations.
        memory: for a market that changes, the rounds over which old evidence fades by a factor of e. It must be at
            least 10. With None, nothing is forgotten.
    """

    NAME = "contextual-ros"
    _USES_SIGNAL = True

    def value_arrived(self, round_won: int, value: float) -> None:
        """Learn which win a late value came from. Without these calls, the agent takes all cells to be worth the same.

        Args:
            round_won: the round of that win, counted from 0.
            value: its value, in the user's units. It must also be part of the last `Feedback.value`.
        """
        round_won = checks.integer("round_won", round_won, low=0, high=MAX_HORIZON)
        scaled_value = checks.number("value", value, low=0) / self._problem.max_value
        credit(self._state.evidence.late, self._account[0], round_won, scaled_value)
