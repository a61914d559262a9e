"""`paced-ros` and `contextual-ros`: the bidding LP on plain estimates, with the budget and RoS slack that are left.

`plan.py` makes a frontier from the evidence. Each round the agent goes as far up it as the budget and RoS allow, and
places its cell's bid at that point.
"""

import math
from typing import Any

import numpy as np

from ucbros_agents.bidders.late import credit, no_wins_yet, unripe_worth, value_due
from ucbros_agents.bidders.paced.evidence import count_at_most, no_evidence, record, visit
from ucbros_agents.bidders.paced.plan import keep_order, replan, sort_by_cost
from ucbros_agents.bidders.paced.refinements import first_refinements, notice_change, prior_wins, upgraded
from ucbros_agents.bidders.paced.state import State, new_workspace
from ucbros_agents.engine.loop import (
    AuctionChunk,
    Record,
    RoundOutcome,
    mix,
    play_auctions,
    play_late_auctions,
    records,
)
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.pacing import allowance
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable
from ucbros_gym.compiled import inlined_kernel, kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.envs.auction.campaign import Rounds
from ucbros_gym.scoring.lp import furthest_allowed

# The shortest `memory`, in rounds. With less, too little evidence would be left to estimate anything.
_LEAST_MEMORY = 10


@kernel
def bid_at(bids: Floats, hull_bids: Ints, hull_stops: Ints, stop: int, account: Record) -> int:
    """The bid that a cell places at the frontier's vertex `stop`, lowered to what the budget left covers.

    The hull's arrays are that cell's rows of `State`. A vertex past the end counts as the last.
    """
    planned_bid = hull_bids[count_at_most(hull_stops, stop) - 1]
    return affordable(bids, planned_bid, account["spend"], account["budget"])


@kernel
def _enter_cell(state: State, account: Record, signal: Observation) -> bool:
    """Count a round in its signal's cell, and say whether a new plan is due."""
    now = state.now[0]
    cell = visit(state.evidence, signal)
    now["cell"] = cell

    now["plan_age"] += 1
    plan_expired = now["plan_age"] > now["plan_life"]
    cell_is_new = state.hull_size[cell] == 0
    episode_is_new = account["rounds"] == 0
    return bool(plan_expired or cell_is_new or episode_is_new)


@kernel
def _draw_bid(state: State, account: Record, target: float, uniform: float) -> tuple[int, float]:
    """Go as far up the frontier as the budget left and the RoS slack allow, and draw this cell's bid there."""
    now = state.now[0]
    cell = now["cell"]
    budget_left = (account["budget"] - account["spend"]) / account["max_bid"]
    spend = account["spend"] / account["max_bid"]
    due = value_due(state.evidence.late, state.evidence.values[0], prior_wins(state.refinements))
    value = account["value"] / account["max_value"] + due
    rounds_left = account["horizon"] - account["rounds"]
    budget_per_round, slack_per_round = allowance(budget_left, target, spend, value, rounds_left, now["settling"])

    frontier_cost = state.frontier_cost[: now["size"]]
    frontier_value = state.frontier_value[: now["size"]]
    stop, share_of_next = furthest_allowed(
        frontier_cost, frontier_value, budget_per_round, target, -slack_per_round, now["trusted"]
    )
    cell_stops = state.hull_stop[cell, : state.hull_size[cell]]
    low_bid = bid_at(state.bids, state.hull_bid[cell], cell_stops, stop, account)
    high_bid = bid_at(state.bids, state.hull_bid[cell], cell_stops, stop + 1, account)
    return mix(low_bid, high_bid, share_of_next, uniform)


@inlined_kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Choose a bid for `paced-ros`. The round is counted, and the plan is remade if that is due."""
    target = account["target"] * (1 + state.margin)
    if _enter_cell(state, account, signal):
        replan(keep_order, state, target)
    return _draw_bid(state, account, target, uniform)


@inlined_kernel
def act_by_signal(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Choose a bid for `contextual-ros`."""
    target = account["target"] * (1 + state.margin)
    if _enter_cell(state, account, signal):
        replan(sort_by_cost, state, target)
    return _draw_bid(state, account, target, uniform)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Add a round to the evidence of the cell that `act` found for it."""
    now = state.now[0]
    unripe_before = unripe_worth(state.evidence.late)
    record(state.evidence, now["cell"], account, outcome, curves)
    if notice_change(state.refinements, state.evidence, now["cell"], outcome, unripe_before, account["horizon"]):
        now["plan_life"] = 0.0


@kernel
def arrive(state: State, account: Record, round_won: int, value: float) -> None:
    """Credit a late value to the cell that won it."""
    credit(state.evidence.late, account, round_won, value)


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(act, learn, state, account, chunk, played)


@kernel
def play_by_signal(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_late_auctions(act_by_signal, learn, arrive, state, account, chunk, played)


class PacedRoS(CompiledBidder):
    """The agent `paced-ros`, which paces on plain estimates and uses no signal.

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
            workspace=new_workspace(evidence, self._USES_SIGNAL),
            refinements=first_refinements(evidence, watches=self.memory is None) if self._USES_SIGNAL else None,
        )

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        state = self._state
        if state is not None:  # these two had other forms up to 0.3
            workspace = new_workspace(state.evidence, self._USES_SIGNAL)
            self._state = state._replace(workspace=workspace, refinements=upgraded(state.refinements, state.evidence))

    def _carry_over(self, problem: Problem) -> None:
        evidence = self._state.evidence
        late = no_wins_yet(problem, len(evidence.visits), earlier=evidence.late)
        self._state = self._state._replace(evidence=evidence._replace(late=late))


class ContextualRoS(PacedRoS):
    """The agent `contextual-ros`: `paced-ros` with its own prices and values for each cell of the signal.

    It is the bidder to try first. All cells share the one budget and RoS target. Unlike `paced-ros`, it starts
    from a sensible guess at the value, learns prices quickly from little feedback, and notices when the market changes.

    Args:
        margin: aim at a RoS target that is higher by this share, to give up a little value for fewer violations.
        memory: the rounds over which old evidence fades by a factor of e. It must be at least 10. With None, the agent
            finds out for itself what to forget.
    """

    NAME = "contextual-ros"
    KERNELS = Kernels(act_by_signal, learn, play_by_signal)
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
