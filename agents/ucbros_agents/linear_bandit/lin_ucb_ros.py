"""The linear-bandit algorithm of the paper's appendix."""

from typing import NamedTuple

from ucbros_agents.engine.linear_shell import CompiledLinearAgent, LinearChunk, play_linear_rounds
from ucbros_agents.engine.shell import Kernels
from ucbros_agents.linear_bandit.box_lp import OBJECTIVE, BoxLP, new_box_lp, solve
from ucbros_agents.linear_bandit.ridge import (
    FIRST_COST,
    REWARD,
    Ridge,
    add_round,
    checked_options,
    corner_offset,
    new_ridge,
    refit,
)
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem


class State(NamedTuple):
    """What `lin-ucb-ros` keeps between rounds."""

    fit: Ridge
    # The arrays in which `act` solves its LPs. Their rows are in the same order as the estimates.
    lp: BoxLP


@kernel
def act(state: State, uniforms: Floats, action: Floats) -> None:
    """Solve an optimistic LP for each corner of the confidence sets, and choose the best of their solutions."""
    fit = state.fit
    lp = state.lp
    dimension = len(action)
    radius = refit(fit)
    # The action 0 meets every constraint and earns nothing, so it is the one to beat.
    action[:] = 0.0
    best_reward = 0.0
    for corner in range(2 * dimension):
        # All the confidence sets have one shape. So the offset that raises an action's reward most also, when it is
        # subtracted, lowers each of its costs most, and mixtures of different corners need not be tried.
        for column in range(dimension):
            offset = corner_offset(fit, radius, corner, column)
            lp.rows[OBJECTIVE, column] = fit.estimates[REWARD, column] + offset
            for cost_row in range(FIRST_COST, len(lp.rows)):
                lp.rows[cost_row, column] = fit.estimates[cost_row, column] - offset
        reward = solve(lp, to_beat=best_reward)
        if reward > best_reward:
            best_reward = reward
            for column in range(dimension):
                # Rounding can leave the solution just outside the box.
                action[column] = min(max(lp.point[column], -1.0), 1.0)


@kernel
def learn(state: State, action: Floats, responses: Floats) -> None:
    """Add a round to the regressions."""
    add_round(state.fit, action, responses)


@kernel
def play(state: State, chunk: LinearChunk) -> None:
    play_linear_rounds(act, learn, state, chunk)


class LinUCBRoS(CompiledLinearAgent):
    """The agent `lin-ucb-ros`, which carries UCB-RoS over to the linear bandit.

    Each round it plays the best action under the most optimistic reward and costs that its confidence sets allow.

    Args:
        ridge: the regressions' regulariser, lambda.
        delta: the chance that any confidence set ever misses. None means 1 / T.
    """

    NAME = "lin-ucb-ros"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, ridge: float = 1.0, delta: float | None = None) -> None:
        self.ridge, self.delta = checked_options(ridge, delta)

    def _initial_state(self, problem: LinearProblem) -> State:
        return State(
            fit=new_ridge(problem, self.ridge, self.delta),
            lp=new_box_lp(problem.dimension, problem.constraints),
        )
