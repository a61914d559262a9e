"""The linear-bandit algorithm of the paper's appendix."""

from typing import NamedTuple

from ucbros_agents.engine.linear_shell import CompiledLinearAgent, LinearChunk, play_linear_rounds
from ucbros_agents.engine.shell import Kernels
from ucbros_agents.linear_bandit.box_lp import BoxLP, new_box_lp, solve
from ucbros_agents.linear_bandit.ridge import Ridge, add_round, checked_options, corner_offset, new_ridge, refit
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.linear.problem import LinearProblem


class State(NamedTuple):
    fit: Ridge
    lp: BoxLP


@kernel
def act(state: State, uniforms: Floats, action: Floats) -> None:
    # All confidence sets share one shape, so one corner is the most optimistic for the reward and every cost.
    fit, lp = state.fit, state.lp
    radius, best = refit(fit), 0.0
    action[:] = 0.0
    for corner in range(2 * len(action)):
        for column in range(len(action)):
            offset = corner_offset(fit, radius, corner, column)
            for row in range(len(lp.rows)):
                lp.rows[row, column] = fit.estimates[row, column] + (offset if row == 0 else -offset)
        optimum = solve(lp, best)
        if optimum > best:
            best = optimum
            for column in range(len(action)):
                action[column] = min(max(lp.point[column], -1.0), 1.0)


@kernel
def learn(state: State, action: Floats, responses: Floats) -> None:
    add_round(state.fit, action, responses)


@kernel
def play(state: State, chunk: LinearChunk) -> None:
    play_linear_rounds(act, learn, state, chunk)


class LinUCBRoS(CompiledLinearAgent):
    """The best action under the most optimistic reward and constraints in the confidence sets.

    Args:
        ridge: the regulariser, lambda.
        delta: the chance that any confidence set ever misses. None means 1 / T.
    """

    NAME = "lin-ucb-ros"
    KERNELS = Kernels(act, learn, play)

    def __init__(self, ridge: float = 1.0, delta: float | None = None) -> None:
        self.ridge, self.delta = checked_options(ridge, delta)

    def _initial_state(self, problem: LinearProblem) -> State:
        return State(new_ridge(problem, self.ridge, self.delta), new_box_lp(problem.dimension, problem.constraints))
