"""A reward that charges for the constraints."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Elementwise, Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.scoring import ledger
from ucbros_gym.wrappers.base import EpisodeWrapper
from ucbros_gym.wrappers.spaces import auction_problem

# The defaults of `cap` and `sharpness`.
CAP = 10.0
SHARPNESS = 5.0
# How many numbers `Lagrangian.restart` keeps of each copy's problem.
_TERM_COUNT = 5
# Keeps a divisor above 0 where no round is left.
_TINY = 1e-12


class Lagrangian:
    """Turns raw outcomes into rewards, for a batch of episodes. Money and value are scaled by their bounds.

    With fixed multipliers, the reward is the value less each multiplier times the round's violation.

    An adaptive multiplier follows a logistic curve. It rises from its first value towards `cap` as the violation so
    far grows against what the rounds left may spend, and falls towards 0 with slack. The *penalty* is that curve's
    integral over the violation, and each round is charged the rise in it. So an episode's return is, up to a constant,
    its value less `cap` times each final violation's positive part, while the charge falls on the rounds that caused
    it. The optimal value V is never used.

    Call `restart` before anything else.

    Args:
        budget: the budget's multiplier, or its first value if it is adaptive.
        ros: the RoS constraint's multiplier, likewise.
        adaptive: whether the multipliers move with the violations. If so, both must start between 0 and `cap`.
        cap: the most that an adaptive multiplier can be.
        sharpness: how steeply an adaptive multiplier moves with the violation.
    """

    _due: Elementwise = 0.0

    def __init__(
        self,
        budget: float = 1.0,
        ros: float = 1.0,
        adaptive: bool = True,
        cap: float = CAP,
        sharpness: float = SHARPNESS,
    ) -> None:
        budget_multiplier = checks.number("budget_multiplier", budget, low=0)
        ros_multiplier = checks.number("ros_multiplier", ros, low=0)
        # Every two-dimensional array that describes the constraints has a row for the budget, and then one for RoS.
        self._first = np.array([[budget_multiplier], [ros_multiplier]])
        self._adaptive = checks.flag("adaptive", adaptive)
        self._cap = checks.positive("cap", cap)
        self._sharpness = checks.positive("sharpness", sharpness)
        if adaptive:
            if self._first.min() <= 0 or self._first.max() >= cap:
                raise UsageError(f"Adaptive multipliers must start above 0 and below the cap, {cap:g}.")
            # Where on the logistic curve each multiplier has its first value.
            self._first_logit = np.log(self._first / (cap - self._first))
        else:
            self._first_logit = self._first  # never read
        # Each copy's totals. `restart` widens them to the number of copies.
        self._rounds = np.zeros(1)
        self._spend = np.zeros(1)
        self._value = np.zeros(1)

    def restart(self, problems: Sequence[Problem], restarted: Elementwise = True) -> None:
        """Take the problems of the copies that have begun a new episode, and clear their totals.

        Args:
            problems: every copy's current problem.
            restarted: a boolean for each copy, or one for all. The first call must restart them all.
        """
        copies = len(problems)
        if np.all(restarted):
            self._terms = np.empty((_TERM_COUNT, copies))
        restarted_copies = np.flatnonzero(np.broadcast_to(restarted, copies))
        for copy in restarted_copies.tolist():
            problem = problems[copy]
            self._terms[:, copy] = (
                problem.horizon,
                problem.max_bid,
                problem.max_value,
                problem.scaled_budget_rate,
                problem.scaled_target,
            )
        self._horizon, self._max_bid, self._max_value, budget_rate, ros_target = self._terms
        # Only the ledger's constraints are used, so it needs no true optimum.
        self._ledger = ledger.auction_ledger(optimum=0.0, budget_rate=budget_rate, ros_target=ros_target, max_value=1.0)
        # What one round may spend, in each constraint's own unit, over the sharpness.
        self._allowance = np.array([budget_rate, budget_rate * ros_target]) / self._sharpness

        kept_share = np.where(restarted, 0.0, np.ones(copies))
        self._rounds = self._rounds * kept_share
        self._spend = self._spend * kept_share
        self._value = self._value * kept_share
        self._due = self._due * kept_share
        self._penalty = self._penalty_so_far()

    def _violations(self) -> Floats:
        """Each constraint's signed violation so far, of shape (2, copies)."""
        totals = {"value": self._value, "spend": self._spend}
        return np.array([constraint.violation(self._rounds, totals) for constraint in self._ledger.constraints])

    def _logits(self) -> tuple[Floats, Floats]:
        """Where each multiplier is on its logistic curve, and the violation that would move it along by 1."""
        rounds_left = self._horizon - self._rounds
        width = self._allowance * rounds_left + _TINY
        logits = self._violations() / width + self._first_logit
        return logits, width

    def _penalty_so_far(self) -> Floats:
        """What each copy has been charged in its episode, for both constraints together."""
        if not self._adaptive:
            penalties = self._first * self._violations()
            return np.asarray(penalties.sum(axis=0))
        logits, width = self._logits()
        # The logistic curve's integral is log(1 + exp(logit)). It is measured from the first logit, where there is no
        # violation, so that staying on pace costs nothing.
        integral = np.logaddexp(0, logits) - np.logaddexp(0, self._first_logit)
        return np.asarray(self._cap * (width * integral).sum(axis=0))

    @property
    def multipliers(self) -> Floats:
        """The budget's multiplier and the RoS constraint's as they stand, of shape (2, copies)."""
        if not self._adaptive:
            return np.asarray(self._first * np.ones_like(self._rounds))
        logits, _ = self._logits()
        # This equals cap / (1 + exp(-logits)), but cannot overflow.
        return np.asarray(self._cap * (1 + np.tanh(logits / 2)) / 2)

    def reward(self, value: Elementwise, spend: Elementwise, rounds: Elementwise = 1, due: Elementwise = 0.0) -> Floats:
        """Add one round to each copy's totals, and return each copy's reward for it, in units of `max_value`.

        Args:
            value: the value that each copy won in the round, in the user's units.
            spend: what each copy paid in it, in the user's units.
            rounds: how many auctions the step had, if it was a whole period.
            due: an estimate of the value that is won and has not arrived. It is credited in advance, so that late
                value does not look like a violation. It must be 0 at the end, which leaves the return as it is.
        """
        scaled_value = (value + due - self._due) / self._max_value
        self._due = due
        scaled_spend = spend / self._max_bid
        self._rounds = self._rounds + rounds
        self._spend = self._spend + scaled_spend
        self._value = self._value + scaled_value
        penalty_before = self._penalty
        self._penalty = self._penalty_so_far()
        charge = self._penalty - penalty_before
        return np.asarray(scaled_value - charge)


class LagrangianReward(EpisodeWrapper, gym.utils.RecordConstructorArgs):
    """Charges the reward for the budget and the RoS constraint, so that a learner has reason to keep them.

    The reward is the value less each multiplier times the round's violation, with money in units of `max_bid` and
    value in units of `max_value`. `Lagrangian` says how adaptive multipliers move. The info gains
    "budget_multiplier" and "ros_multiplier", and its "value" is still the value won.

    Args:
        env: a single UCBRoS auction env, which may be wrapped already.
        budget_multiplier: the charge for a unit of spend above the budget rate, or its first value in each episode.
        ros_multiplier: the same for a unit of RoS cost.
        adaptive: whether each multiplier rises with its violation so far, and falls with slack. If so, both must
            start between 0 and `cap`.
        cap: the most that an adaptive multiplier can be.
        sharpness: how steeply an adaptive multiplier moves with the violation.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        budget_multiplier: float = 1.0,
        ros_multiplier: float = 1.0,
        adaptive: bool = True,
        cap: float = CAP,
        sharpness: float = SHARPNESS,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            budget_multiplier=budget_multiplier,
            ros_multiplier=ros_multiplier,
            adaptive=adaptive,
            cap=cap,
            sharpness=sharpness,
        )
        super().__init__(env)
        self._lagrangian = Lagrangian(budget_multiplier, ros_multiplier, adaptive, cap, sharpness)
        self._lagrangian.restart([auction_problem(env, wrapper=self)])

    def _with_multipliers(self, info: dict[str, Any]) -> dict[str, Any]:
        budget_multiplier, ros_multiplier = self._lagrangian.multipliers.ravel().tolist()
        return info | {"budget_multiplier": budget_multiplier, "ros_multiplier": ros_multiplier}

    def _begin(self, observation: Any, info: Info) -> tuple[Any, Info]:
        self._lagrangian.restart([auction_problem(self.env, wrapper=self)])
        return observation, self._with_multipliers(info)

    def _add_round(self, observation: Any, reward: Any, info: Info) -> tuple[Any, Any, Info]:
        rounds, due = info.get("rounds", 1), info.get("value_due", 0.0)  # only `Periods` gives these
        charged_reward = self._lagrangian.reward(info["value"], info["spend"], rounds, due).item()
        return observation, charged_reward, self._with_multipliers(info)
