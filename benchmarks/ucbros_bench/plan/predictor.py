"""Anything with SB3's `predict` as a policy. This module loads no torch."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ucbros_agents.policy import STEERED_PERIODS, Steered, steered
from ucbros_bench.plan.wrapping import ADVICE
from ucbros_gym.auction.observation import LIMIT
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError, brief
from ucbros_gym.wrappers import ContinuousAction, Periods, RunningEstimates
from ucbros_gym.wrappers.periods.options import PeriodOptions
from ucbros_gym.wrappers.spaces import action_is_multiplier, continuous_space

_STEERING = PeriodOptions(count=STEERED_PERIODS, steer=True)
_AUCTIONS_ONLY = "This policy acts once in a period of auctions; score it on an auction env."
_STACKED_AFTER_NORMALISING = (
    "This model was trained behind VecNormalize and then a wrapper that enlarges the observation, such as "
    "VecFrameStack, which cannot be repeated here. Score a function of your own that does both, or train with "
    "VecNormalize outermost."
)


class Normaliser(NamedTuple):
    """Scales observations as SB3's `VecNormalize` did in training. `clip` is in standard deviations."""

    mean: Floats
    deviation: Floats
    clip: float

    @classmethod
    def of(cls, vec_normalize: Any) -> "Normaliser":
        """As a `VecNormalize` scales them at this moment."""
        moments = vec_normalize.obs_rms
        return cls(moments.mean.copy(), np.sqrt(moments.var + vec_normalize.epsilon), vec_normalize.clip_obs)

    def __call__(self, seen: Observation) -> Observation:
        standardised = (seen - self.mean) / self.deviation
        return standardised.clip(-self.clip, self.clip).astype(np.float32)


def warn_if_one_period(horizon: int, period: int | None) -> None:
    """Warn if a policy would act just once in an episode, which usually means that `--horizon` was forgotten."""
    if period is not None and period >= horizon:
        warnings.warn(
            f"A period of {period:,} covers the whole horizon of {horizon:,}, so the policy acts once and cannot "
            "adapt. Give a longer --horizon.",
            stacklevel=2,
        )


def as_array(returned: Any) -> Any:
    """What an agent returned, as a numpy array. numpy lacks bfloat16, so that becomes float32."""
    if hasattr(returned, "detach"):  # a torch tensor
        tensor = returned.detach().cpu()
        returned = tensor.float() if "bfloat16" in str(getattr(tensor, "dtype", "")) else tensor
    array = np.asarray(returned)
    is_jax_bfloat16 = array.dtype.kind == "V" and array.dtype.name == "bfloat16"
    return array.astype(np.float32) if is_jax_bfloat16 else array


class FunctionModel:
    """A function of the observation, with SB3's `predict`."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def predict(self, observations: Any, deterministic: bool = True) -> tuple[Any, None]:
        """The action as an array, and no recurrent state."""
        action = self._function(observations)
        is_sb3s_pair = isinstance(action, tuple) and len(action) == 2 and action[1] is None
        return as_array(action[0] if is_sb3s_pair else action), None


class BatchedFunction(FunctionModel):
    """A function of a batch of observations. `batched` makes one."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        super().__init__(function)
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __call__(self, observations: Any) -> Any:
        return self._function(observations)

    def predict(self, observations: Any, deterministic: bool = True) -> tuple[Any, None]:
        """One flat observation is passed on as a batch of one."""
        is_single = np.ndim(observations) == 1
        actions, _ = super().predict(observations[np.newaxis] if is_single else observations)
        return actions[0] if is_single else actions, None


def batched(function: Callable[[Any], Any]) -> Any:
    """Mark a policy as one that takes many observations at once, so that `evaluate` plays many seeds side by side.

    Args:
        function: takes a float32 array with a row for each env, and returns an array or a torch tensor with an action
            for each. Each action must depend on its own row alone.

    Returns:
        An agent to pass to `evaluate`, or to name on the command line. It can still be called as the function was.
    """
    if not callable(function):
        raise UsageError(f"batched() takes a function of a batch of observations, not {brief(function)}.")
    if isinstance(function, Steered):
        return steered(batched(function.policy), function.steered_periods)
    return BatchedFunction(function)


class _Observed(gym.Wrapper[Any, Any, Any, Any]):
    """Tells a steered agent with a memory what each period brought."""

    def __init__(self, env: Any, observe: Callable[[float, Floats], None]) -> None:
        super().__init__(env)
        self._observe = observe

    def step(self, action: Any) -> Any:
        *_, info = stepped = self.env.step(action)
        self._observe(info["scaled_value"], info["costs"])
        return stepped


class Predictor:
    """A policy that takes a model's deterministic action. It plays on the env that `as_trained` gives.

    Args:
        estimates: whether the model was trained behind `RunningEstimates`.
        period: if it was trained behind `Periods`, their options or just their length.
        sets_multiplier: whether its action there was a multiplier on a signal, and not a bid level.
        takes_batches: whether it is known to act on a batch of observations.
        steered_periods: if it is marked as `steered`, how many times it acts in an episode.
        memory: for a steered agent, the object whose `reset` and `observe` are to be called, if it has them.
    """

    def __init__(
        self,
        model: Any,
        estimates: bool = False,
        normaliser: Normaliser | None = None,
        period: PeriodOptions | int | None = None,
        sets_multiplier: bool = False,
        takes_batches: bool = False,
        steered_periods: int | None = None,
        memory: Any = None,
    ) -> None:
        self._model = model
        self.steered_periods = steered_periods
        self._memory = memory
        self._wants_estimates = estimates
        self._normaliser = normaliser
        self.period = period if isinstance(period, PeriodOptions | None) else PeriodOptions(period)
        self._sets_multiplier = sets_multiplier
        self.takes_batches = takes_batches
        self._knows_its_wrappers = estimates or period is not None  # as a policy from `ucbros train` does
        self._lacks_wrappers = self._knows_its_wrappers
        self.forget(copies=1)

    @property
    def _has_steering_spaces(self) -> bool:
        """Whether its spaces show that a model was trained on `Suite-v0`, though nothing says so."""
        if self._knows_its_wrappers:
            return False
        own_spaces = [getattr(self._model, name, None) for name in ("observation_space", "action_space")]
        return own_spaces == [_STEERING.observation_space(), _STEERING.action_space()]

    @property
    def acts_by_period(self) -> bool:
        """Whether it is known to act once a period."""
        return self.period is not None or self.steered_periods is not None or self._has_steering_spaces

    @property
    def periods_on_suite_env(self) -> int | None:
        """How many times it acts in an episode of `Suite-v0`, or None if it cannot play that env."""
        if self.period is not None:
            return self.period.count if self.period.steer else None
        return self.steered_periods or (STEERED_PERIODS if self._has_steering_spaces else None)

    def steering(self, env: Any, has_wrappers: bool) -> Any:
        """A bare env as `Suite-v0` would show it, if the model steers. Any wrappers of the user's come after this.

        A model with no mark is left to its wrappers, since those may have a `Periods` of their own.
        """
        periods = self.steered_periods
        if periods is None and (has_wrappers or not self._has_steering_spaces):
            return env
        if not isinstance(env.unwrapped.problem, Problem):
            raise UsageError(_AUCTIONS_ONLY)
        env = Periods(env, count=periods or STEERED_PERIODS, steer=True, costs=True)
        return _Observed(env, self._memory.observe) if hasattr(self._memory, "observe") else env

    def as_trained(self, env: Any) -> Any:
        """The env behind the wrappers that the model is known to need. Raises `UsageError` if it does not fit."""
        problem = env.unwrapped.problem
        if self.period is not None:
            self._check_period_fits(problem)
            env = Periods(env, **self.period.given())
        if isinstance(problem, Problem):
            if self._wants_estimates:
                env = RunningEstimates(env)
            is_continuous = getattr(self._model, "action_space", None) == continuous_space()
            if is_continuous and env.action_space == problem.action_space:
                env = ContinuousAction(env)
        self._check_spaces(env)
        if not self._knows_its_wrappers:
            self._check_bounds(env)
        self._lacks_wrappers = False
        return env

    def _check_period_fits(self, problem: Any) -> None:
        if not isinstance(problem, Problem):
            raise UsageError(_AUCTIONS_ONLY)
        assert self.period is not None
        if not self.period.steer and self._sets_multiplier != action_is_multiplier(problem):
            trained = "a multiplier on one signal" if self._sets_multiplier else "a bid level, with no lone signal"
            raise UsageError(f"This policy learnt to set {trained}. Score it on an env of that kind, or train another.")

    def _check_spaces(self, env: Any) -> None:
        """Compare the model's spaces with the env's. A model that does not declare a space is trusted."""
        observation_space = getattr(self._model, "observation_space", None)
        action_space = getattr(self._model, "action_space", None)
        if self._normaliser is not None and is_stacked(self._normaliser, observation_space):
            raise UsageError(_STACKED_AFTER_NORMALISING)
        actions_fit = action_space is None or _actions_fit(action_space, env.action_space)
        observations_fit = observation_space is None or observation_space.shape == env.observation_space.shape
        if actions_fit and observations_fit:
            return
        advice = ADVICE
        if self._wants_estimates:  # `ucbros train` records its own wrappers, so those are not what is missing
            advice = "Score it on an env with as many bids and signals as it was trained on."
        raise UsageError(
            f"This policy takes observations of shape {getattr(observation_space, 'shape', None)} and acts in "
            f"{action_space}, but the env gives {env.observation_space.shape} and needs {env.action_space}. {advice}"
        )

    def _check_bounds(self, env: Any) -> None:
        """Spaces of one shape with other bounds show that a wrapper which rescales them is missing."""
        actions = getattr(self._model, "action_space", None)
        # `ClipAction` leaves a model unbounded, and our own continuous actions are clipped anyway.
        is_unbounded = isinstance(actions, spaces.Box) and not (actions.bounded_below | actions.bounded_above).any()
        if _bounds_differ(actions, env.action_space) and not is_unbounded:
            _refuse_or_warn(
                f"This policy acts in {actions}, but the env takes {env.action_space}.",
                "Name the wrapper that it was trained behind, such as RescaleAction, in evaluate(..., wrappers=[...]).",
                _hides_bounds(env, gym.ActionWrapper, "action_space"),
            )
        if _bounds_differ(getattr(self._model, "observation_space", None), env.observation_space):
            _refuse_or_warn(
                "This policy was trained on observations with other bounds than the env's.",
                "Name the wrapper that rescaled them in evaluate(..., wrappers=[...]). For NormalizeObservation, give "
                "a TransformObservation that applies the trained statistics.",
                _hides_bounds(env, gym.ObservationWrapper, "observation_space"),
            )

    def forget(self, copies: int) -> None:
        """Begin an episode in so many envs at once."""
        self._copies = copies
        self._recurrent_state = None

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        if self._lacks_wrappers:
            raise UsageError("This policy needs its wrappers; play it on the env that its as_trained(env) gives.")
        self.begin_episode(rng)

    def begin_episode(self, rng: np.random.Generator) -> None:
        """`reset`, on an env that is known to fit."""
        self.forget(copies=1)
        if hasattr(self._memory, "reset"):
            self._memory.reset(rng)

    def observe(self, value: float, costs: Floats) -> None:
        """Tell a steered agent with a memory what a period brought."""
        if hasattr(self._memory, "observe"):
            self._memory.observe(value, costs)

    def act(self, observation: Any) -> Any:
        """The model's action, or for a batch of observations its actions."""
        if self._normaliser is not None:
            observation = self._normaliser(observation)
        # Only a model that has returned a state is passed one, since a user's `predict` may not take these.
        recurrent_arguments: dict[str, Any] = {}
        if self._recurrent_state is not None:
            recurrent_arguments["state"] = self._recurrent_state
            recurrent_arguments["episode_start"] = np.zeros(self._copies, bool)
        action, self._recurrent_state = self._model.predict(observation, deterministic=True, **recurrent_arguments)
        return action

    def learn(self, feedback: Any) -> None:
        """Do nothing, since the model is already trained."""


def is_stacked(normaliser: Normaliser, space: Any) -> bool:
    """Whether a model's observation holds several of those that were normalised."""
    shape = getattr(space, "shape", None)
    if not shape:
        return False
    frames, rest = divmod(math.prod(shape), normaliser.mean.size)
    return frames > 1 and rest == 0


def _bounds_differ(model_space: Any, env_space: Any) -> bool:
    if isinstance(model_space, spaces.Dict) and isinstance(env_space, spaces.Dict):
        return any(_bounds_differ(part, env_space.spaces.get(name)) for name, part in model_space.items())
    if not isinstance(model_space, spaces.Box) or not isinstance(env_space, spaces.Box):
        return False

    def bounds(box: spaces.Box) -> Any:
        # A delay raises a bound from 1 to LIMIT, and rescales nothing. SB3 orders stacked frames' bounds its own way.
        return np.sort([box.low.ravel(), np.where(box.high == LIMIT, 1, box.high).ravel()])

    return model_space.shape != env_space.shape or not np.allclose(bounds(model_space), bounds(env_space))


def _hides_bounds(env: Any, kind: type, space_name: str) -> bool:
    """Whether some wrapper may give what the model needs, though the bounds that it declares say otherwise."""
    while isinstance(env, gym.Wrapper):
        keeps_space = isinstance(env, kind) and getattr(env, space_name) == getattr(env.env, space_name)
        is_users_own = not type(env).__module__.startswith(("gymnasium.", "ucbros_"))
        if keeps_space or is_users_own or isinstance(env, gym.wrappers.TimeAwareObservation):
            return True
        env = env.env
    return False


def _refuse_or_warn(fault: str, fix: str, may_be_mended: bool) -> None:
    if not may_be_mended:
        raise UsageError(f"{fault} {fix}")
    warnings.warn(
        f"{fault} Its score is right only if your wrappers do all that those of its training did.", stacklevel=2
    )


def _actions_fit(model_space: spaces.Space[Any], env_space: spaces.Space[Any]) -> bool:
    """Discrete actions must be the very same set. For any others, the same shape is enough."""
    if isinstance(env_space, spaces.Discrete):
        return model_space == env_space
    return model_space.shape == env_space.shape
