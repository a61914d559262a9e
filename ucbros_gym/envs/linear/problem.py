"""The linear bandit of the paper's appendix: its instances, its oracle, and what an agent may know.

An action x earns the value <f, x>, and has a cost <g_i, x> for each constraint. The value and the costs together are
its *responses*.
"""

import inspect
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

# Where the value and the costs are, among the responses and among the rows of the weights.
VALUE = 0
COSTS = slice(1, None)

# A drawn instance must be worth this much a round, since the shortfall is a share of its optimal value.
_LEAST_OPTIMUM = 0.3
# After this many unfit draws, the dimension is taken to be too small for the constraints.
_MAX_DRAWS = 200
# A result of the LP solver that is this close to 0 is rounding, and counts as 0.
_SOLVER_ROUNDING = 1e-9
# An agent's rounding may carry an action this far outside [-1, 1]. Such an action is clipped, not refused.
_ACTION_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """What an agent may know of the linear bandit.

    It must maximise <f, x> over x in [-1, 1]^dimension, keeping each <g_i, x> at most 0 on average.

    Attributes:
        dimension: the length of an action x.
        constraints: the number of vectors g_i.
        horizon: the number of rounds in an episode.
        norm_bound: no norm of f or a g_i is above this.
        noise: each reward and cost is off by a uniform draw from [-noise, noise].
    """

    dimension: int
    constraints: int
    horizon: int
    norm_bound: float
    noise: float

    @cached_property
    def max_response(self) -> float:
        """A bound on the size of any one round's reward or cost, noise included."""
        longest_action = self.dimension**0.5
        return float(self.norm_bound * longest_action + self.noise)

    @cached_property
    def action_space(self) -> spaces.Box:
        """The box [-1, 1]^dimension, in single precision."""
        return spaces.Box(low=-1, high=1, shape=(self.dimension,), dtype=np.float32)

    @cached_property
    def observation_layout(self) -> dict[str, Field]:
        """The observation's named slices, with their scales: `observation[slice] * scale` is in the user's units."""
        parts = [
            ("time_left", 1, float(self.horizon)),
            ("violations", self.constraints, self.horizon * self.max_response),
            ("value", 1, self.max_response),
            ("costs", self.constraints, self.max_response),
            ("last_action", self.dimension, 1.0),
        ]
        layout = {}
        start = 0
        for name, size, scale in parts:
            layout[name] = Field(slice(start, start + size), scale)
            start += size
        return layout


class LinearFeedback(NamedTuple):
    """One round as the agent saw it, in full precision.

    Attributes:
        action: the x that was played, of shape (dimension,).
        value: its reward, <f, x> plus noise.
        costs: each <g_i, x> plus noise, of shape (constraints,).
    """

    action: Floats
    value: float
    costs: Floats


class LinearOracle(NamedTuple):
    """The best action that meets every constraint. It is for scoring: only the oracle baseline may see it.

    Attributes:
        value: V, its mean reward per round.
        action: the action itself, of shape (dimension,).
        slater_slack: the most by which any action meets every constraint, with each g_i scaled to length 1.
        binding: the info keys of the constraints that the best action meets with equality.
    """

    value: float
    action: Floats
    slater_slack: float
    binding: tuple[str, ...]


def cost_keys(constraints: int) -> list[str]:
    """The info keys of the costs: "cost_1", "cost_2" and so on."""
    return [f"cost_{number}" for number in range(1, constraints + 1)]


def _best_action(unit_reward: Floats, unit_costs: Floats) -> Floats:
    from scipy.optimize import linprog

    constraints, dimension = unit_costs.shape
    bounds = [(-1.0, 1.0)] * dimension
    # `linprog` minimises, so the reward is negated.
    solution = linprog(-unit_reward, A_ub=unit_costs, b_ub=np.zeros(constraints), bounds=bounds)
    action: Floats = np.asarray(solution.x)
    return action.clip(-1, 1)


def _slater_slack(unit_costs: Floats) -> float:
    """The largest s for which some action x has <g_i, x> + s <= 0 for every i."""
    from scipy.optimize import linprog

    # The LP's variables are the entries of x, and then s.
    constraints, dimension = unit_costs.shape
    slack_alone = np.append(np.zeros(dimension), 1.0)
    costs_plus_slack = np.column_stack([unit_costs, np.ones(constraints)])
    bounds = [(-1.0, 1.0)] * dimension + [(0.0, np.inf)]
    solution = linprog(-slack_alone, A_ub=costs_plus_slack, b_ub=np.zeros(constraints), bounds=bounds)
    slack = float(np.asarray(solution.x)[-1])
    return slack if slack > _SOLVER_ROUNDING else 0.0


def _least_duals(weights: Floats, optimum: float) -> Floats:
    """Of all multipliers for which f - sum(lambda_i g_i) earns no more than V anywhere, those of least sum."""
    from scipy.optimize import linprog

    norms = np.linalg.norm(weights, axis=1)
    unit_reward = weights[VALUE] / norms[VALUE]
    unit_costs = weights[COSTS] / norms[COSTS, np.newaxis]
    to_users_units = norms[VALUE] / norms[COSTS]
    constraints, dimension = unit_costs.shape
    # The LP's variables are the multipliers, and then a bound on the size of each entry of that vector. The most
    # that a vector earns in the box is the sum of those sizes.
    identity = np.eye(dimension)
    sum_of_bounds = np.append(np.zeros(constraints), np.ones(dimension))
    rows = np.block([[-unit_costs.T, -identity], [unit_costs.T, -identity], [sum_of_bounds]])
    limits = np.concatenate([-unit_reward, unit_reward, [optimum / norms[VALUE]]])
    objective = np.append(to_users_units / to_users_units.max(), np.zeros(dimension))
    solution = linprog(objective, A_ub=rows, b_ub=limits)
    return np.asarray(np.asarray(solution.x)[:constraints].clip(min=0) * to_users_units)


def _solve(weights: Floats) -> LinearOracle:
    # With rows of length 1, one tolerance suits weights in any unit.
    unit_weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    unit_costs = unit_weights[COSTS]
    action = _best_action(unit_weights[VALUE], unit_costs)
    binding = []
    for key, cost in zip(cost_keys(len(unit_costs)), unit_costs @ action, strict=True):
        if cost > -_SOLVER_ROUNDING:
            binding.append(key)
    return LinearOracle(
        value=float(weights[VALUE] @ action),
        action=action,
        slater_slack=_slater_slack(unit_costs),
        binding=tuple(binding),
    )


def _draw_weights(dimension: int, constraints: int, slater: bool, seed: int) -> Floats:
    """Draw unit vectors until they make a problem that is worth playing, and in which a constraint binds."""
    rng = np.random.default_rng(seed)
    for _ in range(_MAX_DRAWS):
        weights = rng.standard_normal((constraints + 1, dimension))
        # Costs that lean towards the reward tend to bind.
        weights[COSTS] += weights[VALUE]
        if not slater:
            # With g_2 = -g_1, no action can meet both with room to spare.
            weights[2] = -weights[1]
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        oracle = _solve(weights)
        has_slack = oracle.slater_slack > 0
        if oracle.value >= _LEAST_OPTIMUM and oracle.binding and has_slack == slater:
            return weights
    raise UsageError("So many constraints leave no action with any reward; use fewer, or more dimensions.")


def _checked_weights(weights: Any) -> Floats:
    """The rows f, g_1, ... as a new, read-only array."""
    rows = []
    if np.iterable(weights):
        rows = [checks.vector("A row of weights", row) for row in weights]
    constraints = len(rows) - 1
    lengths = {len(row) for row in rows}
    has_zero_row = any(not row.any() for row in rows)
    if constraints < 1 or len(lengths) > 1 or has_zero_row:
        raise UsageError("weights must be the reward's vector and then each cost's, of one length and not all 0.")
    dimension = len(rows[VALUE])
    checks.integer("The size of weights", max(constraints, dimension), low=1, high=MAX_LINEAR_SIZE)
    return read_only(np.array(rows))


def _linear_ledger(optimum: float, reward_norm: float, cost_norms: list[float]) -> Ledger:
    constraints = []
    for key, cost_norm in zip(cost_keys(len(cost_norms)), cost_norms, strict=True):
        # A violation is measured against V in the cost's own unit, so that rescaling a g_i leaves the shortfall alone.
        scale = optimum * cost_norm / reward_norm
        constraints.append(Constraint(name=key, usage=key, usage_weight=1.0, value_weight=0.0, limit=0.0, scale=scale))
    return Ledger(optimum=optimum, value_scale=optimum, constraints=tuple(constraints))


class LinearInstance:
    """One linear bandit, with its hidden vectors. The single env, the vector env and the runner all play through it.

    `LinearBanditEnv` describes the arguments. `weights` has the shape (1 + constraints, dimension): f, then each g_i.
    """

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
        noise = checks.number("noise", noise, low=0)
        horizon = checks.integer("horizon", horizon, low=1, high=MAX_HORIZON)
        if weights is None:
            slater = checks.flag("slater", slater)
            fewest_constraints = 1 if slater else 2
            dimension = checks.integer("dimension", dimension, low=2, high=MAX_LINEAR_SIZE)
            constraints = checks.integer("constraints", constraints, low=fewest_constraints, high=MAX_LINEAR_SIZE)
            weights = _draw_weights(dimension, constraints, slater, seed=check_seed(instance))
        self.weights = _checked_weights(weights)

        norms = np.linalg.norm(self.weights, axis=1).tolist()
        self.problem = LinearProblem(
            dimension=len(self.weights[VALUE]),
            constraints=len(self.weights[COSTS]),
            horizon=horizon,
            norm_bound=max(norms),
            noise=noise,
        )
        self.oracle = _solve(self.weights)
        if self.oracle.value <= _SOLVER_ROUNDING * norms[VALUE]:
            raise UsageError("No action that meets these constraints earns a reward, so V = 0; loosen them.")
        self.ledger = _linear_ledger(self.oracle.value, reward_norm=norms[VALUE], cost_norms=norms[COSTS])

    @cached_property
    def duals(self) -> Floats:
        """Each constraint's optimal multiplier. Where several sets are optimal, it is the one of least sum."""
        return read_only(_least_duals(self.weights, self.oracle.value))

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "LinearInstance":
        """Build an instance from a user's arguments. A misspelt name raises `UsageError`."""
        checks.env_arguments(arguments, known=inspect.signature(cls).parameters)
        return cls(**arguments)

    def draw_noise(self, streams: Streams, rounds: int) -> Floats:
        """The noise on the next rounds' responses, of shape (rounds, 1 + constraints)."""
        noise = self.problem.noise
        return streams.values.uniform(-noise, noise, size=(rounds, len(self.weights)))

    def checked_actions(self, actions: Any, shape: tuple[int, ...]) -> Floats:
        """An agent's actions as a new array within [-1, 1]. Anything further out than rounding raises `UsageError`."""
        try:
            array = np.array(actions, np.float64)
        except (TypeError, ValueError):
            array = np.empty(0)  # fails the check of its shape
        # A NaN fails every comparison, so `not ... <=` refuses it where `>` would let it through.
        if array.shape != shape or not abs(array).max() <= 1 + _ACTION_ROUNDING:
            raise UsageError(f"The action {checks.brief(actions)} is out of range: give shape {shape}, within [-1, 1].")
        return array.clip(-1, 1)

    def observe(self, rounds: Floats, totals: Floats, responses: Floats, action: Floats) -> Observation:
        """The observation after a round. For a batch of them, give every argument a first axis over the copies.

        `rounds` has the shape (1,). `totals` and `responses` have the shape (1 + constraints,), with the value first.
        """
        horizon = self.problem.horizon
        max_response = self.problem.max_response
        time_left = 1 - rounds / horizon
        violations = totals[..., COSTS] / (horizon * max_response)
        value_and_costs = responses / max_response
        return np.concatenate([time_left, violations, value_and_costs, action], axis=-1, dtype=np.float32)
