"""A reward that charges for the constraints."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Elementwise, Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.scoring import ledger
from ucbros_gym.wrappers.spaces import auction_problem

CAP, SHARPNESS = 10.0, 5.0


class Lagrangian:
    """Turns raw outcomes into rewards, for a batch of episodes. Money and value are scaled by their bounds.

    With fixed multipliers, the reward is the value less each multiplier times the round's violation.

    An adaptive multiplier rises from its first value towards `cap` as the violation so far grows against what
    the rounds left may spend, and falls towards 0 with slack. The round is charged the rise in that multiplier's
    integral. So an episode's return is, up to a constant, its value less `cap` times each final violation's
    positive part, while the charge falls on the rounds that caused it. V is never used.
    """

    def __init__(
        self,
        budget: float = 1.0,
        ros: float = 1.0,
        adaptive: bool = True,
        cap: float = CAP,
        sharpness: float = SHARPNESS,
    ) -> None:
        self._first = np.array(
            [[checks.number("budget_multiplier", budget, 0)], [checks.number("ros_multiplier", ros, 0)]]
        )
        self._adaptive, self._cap = checks.flag("adaptive", adaptive), checks.positive("cap", cap)
        self._sharpness = checks.positive("sharpness", sharpness)
        if adaptive and not 0 < self._first.min() <= self._first.max() < cap:
            raise UsageError(f"Adaptive multipliers must start above 0 and below the cap, {cap:g}.")
        self._first_logit = np.log(self._first / (cap - self._first)) if adaptive else self._first
        self._rounds = self._spend = self._value = np.zeros(1)

    def restart(self, problems: Sequence[Problem], restarted: Elementwise = True) -> None:
        """Take each copy's current problem, and clear the totals of those that began a new episode."""
        if np.all(restarted):
            self._terms = np.empty((5, len(problems)))
        for copy in np.flatnonzero(np.broadcast_to(restarted, len(problems))).tolist():
            own = problems[copy]
            self._terms[:, copy] = own.horizon, own.max_bid, own.max_value, own.scaled_budget_rate, own.scaled_target
        self._horizon, self._max_bid, self._max_value, rate, target = self._terms
        self._ledger = ledger.auction_ledger(0.0, rate, target, 1.0)
        self._allowance = np.array([rate, rate * target]) / self._sharpness
        kept = np.where(restarted, 0.0, np.ones(len(problems)))
        self._rounds, self._spend, self._value = self._rounds * kept, self._spend * kept, self._value * kept
        self._penalty = self._penalty_so_far()

    def _logits(self) -> tuple[Floats, Floats]:
        width = self._allowance * (self._horizon - self._rounds) + 1e-12
        return self._violations() / width + self._first_logit, width

    def _violations(self) -> Floats:
        totals = {"value": self._value, "spend": self._spend}
        return np.array([constraint.violation(self._rounds, totals) for constraint in self._ledger.constraints])

    def _penalty_so_far(self) -> Floats:
        if not self._adaptive:
            return np.asarray((self._first * self._violations()).sum(axis=0))
        logits, width = self._logits()
        # Less its value at no violation, so that staying on pace costs nothing.
        softplus = np.logaddexp(0, logits) - np.logaddexp(0, self._first_logit)
        return np.asarray(self._cap * (width * softplus).sum(axis=0))

    @property
    def multipliers(self) -> Floats:
        """The budget's and the RoS constraint's, of shape (2, copies)."""
        if not self._adaptive:
            return np.asarray(self._first * np.ones_like(self._rounds))
        return np.asarray(self._cap * (1 + np.tanh(self._logits()[0] / 2)) / 2)

    def reward(self, value: Elementwise, spend: Elementwise) -> Floats:
        value = value / self._max_value
        self._rounds, self._spend, self._value = (
            self._rounds + 1,
            self._spend + spend / self._max_bid,
            self._value + value,
        )
        before, self._penalty = self._penalty, self._penalty_so_far()
        return np.asarray(value - (self._penalty - before))


class LagrangianReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replaces the reward as `Lagrangian` describes, and adds both multipliers to `info`."""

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
        self._lagrangian.restart([auction_problem(env, self)])

    def _with_multipliers(self, info: dict[str, Any]) -> dict[str, Any]:
        budget, ros = self._lagrangian.multipliers[:, 0].tolist()
        return info | {"budget_multiplier": budget, "ros_multiplier": ros}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        seen, info = self.env.reset(seed=seed, options=options)
        self._lagrangian.restart([auction_problem(self.env, self)])
        return seen, self._with_multipliers(info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seen, _, terminated, truncated, info = self.env.step(action)
        reward = self._lagrangian.reward(info["value"], info["spend"]).item()
        return seen, reward, terminated, truncated, self._with_multipliers(info)
