"""What `paced-ros` and `contextual-ros` keep between rounds."""

from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.paced.estimates import Estimates, new_estimates
from ucbros_agents.bidders.paced.evidence import Evidence
from ucbros_agents.bidders.paced.refinements import Refinements
from ucbros_agents.engine.loop import Records
from ucbros_gym.core.arrays import Floats, Ints


class Workspace(NamedTuple):
    """Room for planning. `plan.py` says what a hull and a step are."""

    estimates: Estimates
    hull_cost: Floats  # of one cell's hull at a time
    hull_value: Floats
    step_cost: Floats  # each step's extra spend per round, weighted by its cell's share of the auctions
    step_value: Floats
    cost_per_value: Floats
    owner: Ints  # each step's `cell * bids + vertex`
    order: Ints  # the steps from the least cost per value to the most


def new_workspace(evidence: Evidence, by_signal: bool) -> Workspace:
    cells, _, bid_count = evidence.sums.shape
    most_steps = cells * bid_count
    hull_cost, hull_value = np.zeros((2, bid_count))
    step_cost, step_value, cost_per_value = np.zeros((3, most_steps))
    owner, order = np.zeros((2, most_steps), np.int64)
    estimates = new_estimates(evidence, by_signal)
    return Workspace(estimates, hull_cost, hull_value, step_cost, step_value, cost_per_value, owner, order)


class Scratch(tuple[Floats, ...]):
    """What versions 0.2 and 0.3 pickled in place of a `Workspace`. Nothing in it is needed."""

    def __new__(cls, *_arrays: Floats) -> "Scratch":
        return super().__new__(cls)


class State(NamedTuple):
    """The agent's options, its evidence and its plan."""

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
    workspace: Workspace = None  # type: ignore[assignment]  # version 0.1 pickled none, and is given one on loading
    refinements: Refinements | None = None  # only `contextual-ros` has them, unless 0.1 or 0.2 pickled it
