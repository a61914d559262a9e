"""The bidder behind `paced-oracle`: it paces as `paced-ros` does, but is told the true market and learns nothing.

In a market scored against its time-varying plan, the rounds left are not like the whole episode. So the bidder spreads
over them only its *departure* from that plan: what it has spent and earned, less what the plan had by now.
"""

from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.fixed import MixtureBidder, Mixtures, row_of
from ucbros_agents.bidders.late import WORTH, Late, add_late_value, no_wins_yet, unripe_worth
from ucbros_agents.bidders.paced.paced_ros import bid_at
from ucbros_agents.bidders.paced.plan import TRUSTED_SHARE
from ucbros_agents.bidders.value_bound import settling_rounds, value_sums
from ucbros_agents.engine.loop import AuctionChunk, Record, Records, RoundOutcome, mix, play_auctions, records
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.mechanisms import EXPECTED_ALLOCATION, EXPECTED_PAYMENT, EXPECTED_VALUE
from ucbros_gym.auction.pacing import allowance
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.envs.auction.campaign import Rounds, frontier_of
from ucbros_gym.scoring.lp import furthest_allowed
from ucbros_gym.scoring.oracle import Oracle

# Keeps a divisor above 0.
_TINY = 1e-300


class State(NamedTuple):
    """What the told bidder keeps. Money and value are scaled. A *row* is a context, a phase, or a pair of them."""

    bids: Floats  # in the user's units
    mixtures: Mixtures  # the optimal policy, for how it tells rows apart
    hull_bid: Ints  # the bid at each vertex of each row's hull, from `Frontier.stops`
    hull_stop: Ints  # the vertex of the frontier at which the row moves up to each
    frontier_cost: Floats  # the spend per round at each vertex of the frontier
    frontier_value: Floats  # the value per round at each
    trusted: int  # the frontier's vertex up to which no step is refused for RoS
    # By how much the plan's spend per round in each phase is above its mean. For contexts it is 0.
    extra_spend: Floats
    extra_value: Floats  # the same for value
    now: Records  # one record: the `row` being bid in, and the sums so far of `extra_spend` and `extra_value`
    values: Records  # sums of the values won, which tell how rare they are
    # Under a delay, the wins whose value is on its way. Its row WORTH has the true value of a win.
    late: Late | None


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Go as far up the true frontier as the budget left and the RoS slack allow."""
    now = state.now[0]
    row = row_of(state.mixtures, account, signal)
    now["row"] = row
    spend = account["spend"] / account["max_bid"] - now["extra_spend"]
    value = account["value"] / account["max_value"] + unripe_worth(state.late) - now["extra_value"]
    budget_left = account["budget"] / account["max_bid"] - spend
    rounds_left = account["horizon"] - account["rounds"]
    settling = settling_rounds(state.values[0])
    budget_per_round, slack_per_round = allowance(budget_left, account["target"], spend, value, rounds_left, settling)
    stop, share_of_next = furthest_allowed(
        state.frontier_cost, state.frontier_value, budget_per_round, account["target"], -slack_per_round, state.trusted
    )
    low_bid = bid_at(state.bids, state.hull_bid[row], state.hull_stop[row], stop, account)
    high_bid = bid_at(state.bids, state.hull_bid[row], state.hull_stop[row], stop + 1, account)
    return mix(low_bid, high_bid, share_of_next, uniform)


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Count a round."""
    now = state.now[0]
    now["extra_spend"] += state.extra_spend[now["row"]]
    now["extra_value"] += state.extra_value[now["row"]]
    add_late_value(state.late, state.values[0], account, now["row"], outcome)


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(act, learn, state, account, chunk, played)


def _above_mean(amounts: Floats, oracle: Oracle) -> Floats:
    """From each row's part of an amount per round of the episode, how far a round of its phase is above that mean."""
    if oracle.phase_ends is None:
        return np.zeros(len(amounts))
    context_count = 1 if oracle.contexts is None else len(oracle.contexts.edges) + 1
    by_phase = amounts.reshape(-1, context_count).sum(axis=1)
    lengths = np.diff(oracle.phase_ends, prepend=0).reshape(-1, len(by_phase)).sum(axis=0)
    shares = lengths / oracle.phase_ends[-1]
    return np.repeat(by_phase / (shares + _TINY) - amounts.sum(), context_count)


class ToldBidder(CompiledBidder):
    """Paces on the true curves of each context or phase."""

    NAME = "paced-oracle"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def _initial_state(self, problem: Problem) -> State:
        oracle = self._oracle
        curves = oracle.context_curves
        assert curves is not None
        cost = curves[EXPECTED_PAYMENT] / problem.max_bid
        value = curves[EXPECTED_VALUE] / problem.max_value
        frontier = frontier_of(cost, value)
        hull_bid, hull_stop = frontier.stops()

        planned_wins, planned_spend, planned_value = [
            (curve * oracle.context_weights).sum(axis=1) for curve in (curves[EXPECTED_ALLOCATION], cost, value)
        ]
        late = no_wins_yet(problem, cells=len(cost))
        if late is not None:
            # In a row where the plan wins nothing, a win is taken to be worth what the top bid's wins are.
            worth_at_top = value[:, -1] / (curves[EXPECTED_ALLOCATION, :, -1] + _TINY)
            late.by_cell[WORTH] = np.where(planned_wins > 0, planned_value / (planned_wins + _TINY), worth_at_top)
        # Where RoS does not bind, a step may lose only a little on it, and refusing that would give up much value.
        enough_value = TRUSTED_SHARE * planned_value.sum()
        trusted = 0 if oracle.ros_dual > 0 else int(frontier.value.searchsorted(enough_value))
        return State(
            bids=problem.bids,
            mixtures=MixtureBidder(oracle.context_weights, oracle.contexts, oracle.phase_ends).mixtures,
            hull_bid=hull_bid,
            hull_stop=hull_stop,
            frontier_cost=frontier.cost,
            frontier_value=frontier.value,
            trusted=trusted,
            extra_spend=_above_mean(planned_spend, oracle),
            extra_value=_above_mean(planned_value, oracle),
            now=records(row=0, extra_spend=0.0, extra_value=0.0),
            values=value_sums(),
            late=late,
        )
