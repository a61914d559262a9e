"""The linear bandit of the paper's appendix: its instances, its oracle, and what an agent may know."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.observation import Field
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON, MAX_LINEAR_SIZE
from ucbros_gym.core.seeding import Streams, check_seed
from ucbros_gym.scoring.ledger import Constraint, Ledger

_LEAST_OPTIMUM = 0.3


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """Maximise <f, x> over x in [-1, 1]^dimension, keeping each <g_i, x> at most 0 on average.

    Attributes:
        norm_bound: no norm of f or a g_i is above this.
        noise: each observation is off by a uniform draw from [-noise, noise].
    """

    dimension: int
    constraints: int
    horizon: int
    norm_bound: float
    noise: float

    @cached_property
    def max_response(self) -> float:
        """No reward or cost is larger in size."""
        return float(self.norm_bound * self.dimension**0.5 + self.noise)

    @cached_property
    def action_space(self) -> spaces.Box:
        return spaces.Box(-1, 1, (self.dimension,), np.float32)

    @cached_property
    def observation_layout(self) -> dict[str, Field]:
        """The observation's named slices, with their scales."""
        count, top = self.constraints, self.max_response
        return {
            "time_left": Field(slice(0, 1), float(self.horizon)),
            "violations": Field(slice(1, 1 + count), self.horizon * top),
            "value": Field(slice(1 + count, 2 + count), top),
            "costs": Field(slice(2 + count, 2 + 2 * count), top),
            "last_action": Field(slice(2 + 2 * count, 2 + 2 * count + self.dimension), 1.0),
        }


class LinearFeedback(NamedTuple):
    """One round: the action played, its noisy reward, and each constraint's noisy cost."""

    action: Floats
    value: float
    costs: Floats


class LinearOracle(NamedTuple):
    """V per round, the action that earns it, and the most by which an action meets every constraint."""

    value: float
    action: Floats
    slater_slack: float
    binding: tuple[str, ...]


def cost_keys(constraints: int) -> list[str]:
    return [f"cost_{number}" for number in range(1, constraints + 1)]


def _solve(weights: Floats) -> LinearOracle:
    from scipy.optimize import linprog

    norms = np.linalg.norm(weights, axis=1)
    reward, costs = (weights / norms[:, None])[0], (weights / norms[:, None])[1:]
    zeros, box = np.zeros(len(costs)), [(-1.0, 1.0)] * len(reward)
    action = np.clip(np.asarray(linprog(-reward, costs, zeros, bounds=box).x), -1, 1)
    with_slack = np.column_stack([costs, np.ones(len(costs))])
    slack = np.asarray(linprog(-np.eye(len(reward) + 1)[-1], with_slack, zeros, bounds=[*box, (0.0, np.inf)]).x)[-1]
    binding = tuple(key for key, cost in zip(cost_keys(len(costs)), costs @ action, strict=True) if cost > -1e-9)
    return LinearOracle(float(weights[0] @ action), action, float(slack) if slack > 1e-9 else 0.0, binding)


def _draw_weights(dimension: int, constraints: int, slater: bool, instance: int) -> Floats:
    """Unit vectors, with the costs leaning towards the reward so that they tend to bind."""
    rng = np.random.default_rng(instance)
    for _ in range(200):
        weights = rng.standard_normal((constraints + 1, dimension))
        weights[1:] += weights[0]
        if not slater:
            weights[2] = -weights[1]
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        oracle = _solve(weights)
        if oracle.value >= _LEAST_OPTIMUM and oracle.binding and (oracle.slater_slack > 0) == slater:
            return weights
    raise UsageError("So many constraints leave no action with any reward; use fewer, or more dimensions.")


class LinearInstance:
    """The hidden vectors: row 0 of `weights` is f, and the rest are the g_i."""

    def __init__(
        self,
        dimension: int = 4,
        constraints: int = 2,
        slater: bool = True,
        instance: int = 0,
        weights: Any = None,
        noise: float = 0.5,
        horizon: int = 10_000,
    ) -> None:
        noise, horizon = checks.number("noise", noise, 0), checks.integer("horizon", horizon, 1, MAX_HORIZON)
        if weights is None:
            least = 1 if checks.flag("slater", slater) else 2
            dimension = checks.integer("dimension", dimension, 2, MAX_LINEAR_SIZE)
            constraints = checks.integer("constraints", constraints, least, MAX_LINEAR_SIZE)
            weights = _draw_weights(dimension, constraints, slater, check_seed(instance))
        rows = [checks.vector("A row of weights", row) for row in weights] if np.iterable(weights) else []
        if len(rows) < 2 or any(len(row) != len(rows[0]) or not row.any() for row in rows):
            raise UsageError("weights must be the reward's vector and then each cost's, of one length and not all 0.")
        checks.integer("The size of weights", max(len(rows) - 1, len(rows[0])), 1, MAX_LINEAR_SIZE)
        self.weights = read_only(np.array(rows))
        norms = np.linalg.norm(self.weights, axis=1).tolist()
        self.problem = LinearProblem(len(rows[0]), len(rows) - 1, horizon, max(norms), noise)
        self.oracle = _solve(self.weights)
        if self.oracle.value <= 1e-9 * norms[0]:
            raise UsageError("No action that meets these constraints earns a reward, so V = 0; loosen them.")
        value = self.oracle.value
        scaled = zip(cost_keys(len(rows) - 1), norms[1:], strict=True)
        self.ledger = Ledger(
            value,
            value,
            tuple(Constraint(key, key, 1.0, 0.0, 0.0, value * norm / norms[0]) for key, norm in scaled),
        )

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "LinearInstance":
        return checks.call("env", cls, arguments)

    def draw_noise(self, streams: Streams, rounds: int) -> Floats:
        return streams.values.uniform(-self.problem.noise, self.problem.noise, (rounds, len(self.weights)))

    def checked_actions(self, actions: Any, shape: tuple[int, ...]) -> Floats:
        try:
            array = np.array(actions, np.float64)
        except (TypeError, ValueError):
            array = np.empty(0)
        if array.shape != shape or not abs(array).max() <= 1 + 1e-6:
            raise UsageError(f"The action {checks.brief(actions)} is out of range: give shape {shape}, within [-1, 1].")
        return array.clip(-1, 1)

    def observe(self, rounds: Floats, totals: Floats, responses: Floats, action: Floats) -> Observation:
        """The observation, or a batch of them. `totals` and `responses` hold the value and then the costs."""
        horizon, top = self.problem.horizon, self.problem.max_response
        parts = [1 - rounds / horizon, totals[..., 1:] / (horizon * top), responses / top, action]
        return np.concatenate(parts, axis=-1, dtype=np.float32)
