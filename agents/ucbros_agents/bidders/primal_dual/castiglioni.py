"""A reconstruction of Castiglioni et al. (2022): Exp3.P.1 against DS-OMD, in a play and a recovery phase.

Two learners play a game. The *primal* learner, Exp3.P.1, chooses bids; it is Exp3.P, started afresh in *epochs* that
double in length. The *dual* learner, DS-OMD, chooses the multipliers that charge for each constraint's cost, as a
mixture of *experts*, one for each constraint. If a violation grows too large, both start afresh in the recovery phase,
where value counts for nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.primal_dual.constrained_bandit import BUDGET, CONSTRAINTS, ROS, constraint_costs, softmax
from ucbros_agents.engine.loop import (
    AuctionChunk,
    Record,
    Records,
    RoundOutcome,
    draw_index,
    play_auctions,
    records,
)
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.envs.auction.campaign import Rounds

# The 3/5 in Exp3.P's formula for the share of rounds that explore, which is also the most that the share can be.
_MAX_EXPLORATION = 0.6
# The primal learner, and the other bounds that the threshold rests on, may each fail with `delta` over this number.
_DELTA_SHARES = 3
# In the play phase the dual learner has one more expert, whose cost is always 0. The weight that it takes lets the
# multipliers sum to less than their bound.
_IDLE_EXPERT = CONSTRAINTS
_ALL_EXPERTS = CONSTRAINTS + 1
# An expert's loss is (1 - cost) / 2, which maps a cost in [-1, 1] to [0, 1]. This is the loss for a cost of 0.
_IDLE_LOSS = 0.5


class State(NamedTuple):
    """What `castiglioni` keeps between rounds. An arm is a bid."""

    # The Slater slack that the agent assumes, which is the source's rho tilde. The multipliers sum to at most its
    # inverse.
    slack: float
    threshold: float  # the source's M, the violation that may be left at the end without starting the recovery phase
    failure_chance: float  # the primal learner's share of the failure probability
    first_epoch: int  # the epoch at which the primal learner starts
    # `recovering` is 1 in the recovery phase, `arm` is the one that `act` drew last, and `dual_rounds` is the dual
    # learner's age. The present `epoch` has `epoch_left` rounds to go, and its own confidence `bonus` and share of
    # `exploration`.
    now: Records
    log_weights: Floats  # the primal learner's log-weight for each arm
    chances: Floats  # each arm's chance in the last draw
    dual_loss: Floats  # each expert's total loss
    dual_logs: Floats  # each expert's log-weight, which `learn` works out from that loss
    # The experts' weights, summing to 1. Divided by `slack`, they are the multipliers.
    dual_chances: Floats
    violation: Floats  # each constraint's total cost in this episode


@kernel
def start_epoch(state: State, epoch: int) -> None:
    """Start the primal learner afresh, with the constants that Exp3.P sets for an epoch of 2**epoch rounds."""
    now = state.now[0]
    arms = len(state.chances)
    length = 2.0**epoch
    # Over all epochs, these shares sum to at most the whole failure chance.
    epoch_failure_chance = state.failure_chance / ((epoch + 1) * (epoch + 2))
    uncapped_exploration = 2 * math.sqrt(_MAX_EXPLORATION * arms * math.log(arms) / length)
    now["epoch"] = epoch
    now["epoch_left"] = length
    now["bonus"] = 2 * math.sqrt(math.log(arms * length / epoch_failure_chance) / (arms * length))
    now["exploration"] = min(_MAX_EXPLORATION, uncapped_exploration)
    state.log_weights[:] = 0.0


@kernel
def act(state: State, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Begin the recovery phase or a new epoch if either is due, and draw a bid. It may overspend."""
    now = state.now[0]
    arms = len(state.chances)
    # Each later round can pay back `slack` of a violation, and this round can add up to 1 to it.
    later_rounds = account["horizon"] - account["rounds"] - 1
    allowed_violation = later_rounds * state.slack + state.threshold - 1
    worst_violation = max(state.violation[BUDGET], state.violation[ROS])
    if not now["recovering"] and worst_violation > allowed_violation:
        now["recovering"] = 1
        now["dual_rounds"] = 0
        state.dual_loss[:] = 0.0
        start_epoch(state, state.first_epoch)
    if now["epoch_left"] == 0:
        start_epoch(state, now["epoch"] + 1)

    softmax(state.log_weights, state.chances)
    exploration = now["exploration"]
    for arm in range(arms):
        state.chances[arm] = (1 - exploration) * state.chances[arm] + exploration / arms
    drawn_arm = draw_index(state.chances, uniform)
    now["arm"] = drawn_arm
    return drawn_arm, state.chances[drawn_arm]


@kernel
def learn(state: State, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Let the dual learner charge for the round's costs, and reward the primal one with the value less the charge."""
    now = state.now[0]
    arms = len(state.chances)
    costs = constraint_costs(account, outcome)

    # The dual learner sets its weights from the earlier rounds alone.
    experts = CONSTRAINTS if now["recovering"] else _ALL_EXPERTS
    now["dual_rounds"] += 1
    dual_step = 2 * math.sqrt(math.log(experts) / now["dual_rounds"])
    for expert in range(experts):
        state.dual_logs[expert] = -dual_step * state.dual_loss[expert]
    softmax(state.dual_logs[:experts], state.dual_chances)

    # A high cost is a low loss for its expert, so the multiplier of a broken constraint grows.
    charge = 0.0
    for constraint in range(CONSTRAINTS):
        charge += state.dual_chances[constraint] * costs[constraint]
        state.dual_loss[constraint] += (1 - costs[constraint]) / 2
        state.violation[constraint] += costs[constraint]
    state.dual_loss[_IDLE_EXPERT] += _IDLE_LOSS

    # The reward is value_weight * value - charge, shifted and scaled to lie in [0, 1].
    value_weight = 0.0 if now["recovering"] else state.slack
    reward = (value_weight * outcome.value + 1 - charge) / (value_weight + 2)

    # Exp3.P's update: every arm gets the bonus, and the arm that was drawn gets the reward as well.
    primal_step = now["exploration"] / (3 * arms)
    for arm in range(arms):
        arm_reward = reward if arm == now["arm"] else 0.0
        state.log_weights[arm] += primal_step * (arm_reward + now["bonus"]) / state.chances[arm]
    now["epoch_left"] -= 1


@kernel
def play(state: State, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(act, learn, state, account, chunk, played)


def first_epoch(arms: int, failure_chance: float) -> int:
    """Find Exp3.P.1's r*, the first epoch that is long enough for Exp3.P's bound to hold."""
    epoch = 0
    while True:
        length = 2**epoch
        epoch_failure_chance = failure_chance / ((epoch + 1) * (epoch + 2))
        least_failure_chance = arms * length * math.exp(-arms * length)
        too_short = epoch_failure_chance < least_failure_chance
        if not too_short:
            return epoch
        epoch += 1


class Castiglioni(CompiledBidder):
    """The agent `castiglioni`, one of the paper's baselines. It is a reconstruction, so its constants are options.

    A bandit learner chooses the bids, while a second learner charges it for breaking the constraints. If a violation
    grows too large, both start afresh and only reduce the violations. The agent learns from its own outcomes alone, so
    any feedback will do.

    Args:
        delta: the overall failure probability.
        slater_bound: a known lower bound on the Slater slack, from 0 to 1.
        threshold: the source's M, the violation allowed before recovery. None takes it from the source's formula.
        union_constant: the constant in the logarithm of that formula's concentration term.
    """

    NAME = "castiglioni"
    KERNELS = Kernels(act, learn, play)

    def __init__(
        self,
        delta: float = 0.05,
        slater_bound: float = 0.0,
        threshold: float | None = None,
        union_constant: float = 18.0,
    ) -> None:
        self.delta = checks.positive("delta", delta, high=1)
        self.slater_bound = checks.number("slater_bound", slater_bound, low=0, high=1)
        self.threshold = None if threshold is None else checks.number("threshold", threshold)
        self.union_constant = checks.number("union_constant", union_constant, low=1)

    def _derived_threshold(self, arms: int, horizon: int, slack: float) -> float:
        """Work out the source's M from bounds on the sampling noise and on the two learners' regrets."""
        failure_chance = self.delta / _DELTA_SHARES
        noise_log = math.log(self.union_constant * CONSTRAINTS * horizon**2 / failure_chance)
        noise = math.sqrt(8 * horizon * noise_log)

        primal_log = math.log(arms * horizon / failure_chance)
        primal_roots = math.sqrt(primal_log) + math.sqrt(5 / 3 * math.log(arms))
        primal_regret = 4 * math.sqrt(arms * horizon) * primal_roots + 8 * primal_log
        dual_regret = math.sqrt(horizon * math.log(_ALL_EXPERTS))

        terms_over_slack = 2 * math.sqrt(horizon) + 3 * noise + 2 * primal_regret + dual_regret
        return 2 * noise + primal_regret + terms_over_slack / slack

    def _initial_state(self, problem: Problem) -> State:
        arms = len(problem.bids)
        # Where no larger slack is known, the algorithm assumes T ** (-1/4).
        slack = max(self.slater_bound / 2, problem.horizon**-0.25)
        failure_chance = self.delta / _DELTA_SHARES
        opening_epoch = first_epoch(arms, failure_chance)
        threshold = self.threshold
        if threshold is None:
            threshold = self._derived_threshold(arms, problem.horizon, slack)
        return State(
            slack=slack,
            threshold=threshold,
            failure_chance=failure_chance,
            first_epoch=opening_epoch,
            now=records(
                recovering=0,
                # An earlier epoch with no rounds left makes the first `act` start the opening one.
                epoch=opening_epoch - 1,
                epoch_left=0.0,
                bonus=0.0,
                exploration=0.0,
                arm=0,
                dual_rounds=0,
            ),
            log_weights=np.zeros(arms),
            chances=np.full(arms, 1 / arms),
            dual_loss=np.zeros(_ALL_EXPERTS),
            dual_logs=np.zeros(_ALL_EXPERTS),
            dual_chances=np.zeros(_ALL_EXPERTS),
            violation=np.zeros(CONSTRAINTS),
        )

    def _carry_over(self, problem: Problem) -> None:
        """Start a new budget with no violation so far, and keep both learners and the phase that they are in."""
        self._state.violation[:] = 0
