"""Anything with SB3's `predict` as a policy. This module loads no torch."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ucbros_bench.plan.wrapping import ADVICE
from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError, brief
from ucbros_gym.wrappers import Periods
from ucbros_gym.wrappers.estimates import Estimator
from ucbros_gym.wrappers.spaces import action_is_multiplier, continuous_space, nearest_index


class Normaliser(NamedTuple):
    """Observation statistics from training. Calling it scales observations as SB3's `VecNormalize` does.

    Attributes:
        mean: each feature's mean.
        deviation: each feature's standard deviation.
        clip: the most deviations from its mean that a scaled feature may show.
    """

    mean: Floats
    deviation: Floats
    clip: float

    def __call__(self, seen: Observation) -> Observation:
        standardised = (seen - self.mean) / self.deviation
        return standardised.clip(-self.clip, self.clip).astype(np.float32)


def warn_if_one_period(horizon: int, period: int) -> None:
    """Warn if a policy would act just once in an episode, which usually means that `--horizon` was forgotten.

    Args:
        horizon: the auctions in an episode.
        period: the auctions in a period.
    """
    if period >= horizon:
        warnings.warn(
            f"A period of {period:,} covers the whole horizon of {horizon:,}, so the policy acts once and cannot "
            "adapt. Give a longer --horizon.",
            stacklevel=2,
        )


class BatchedFunction:
    """A function of a batch of observations, with SB3's `predict`. `batched` makes one.

    Args:
        function: as for `batched`.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __call__(self, observations: Any) -> Any:
        return self._function(observations)

    def predict(self, observations: Any, deterministic: bool = True) -> tuple[Any, None]:
        """The function's actions as an array, and no recurrent state.

        Args:
            observations: a batch, or one flat observation, which is passed on as a batch of one.
            deterministic: not used.
        """
        is_single = np.ndim(observations) == 1
        actions = self._function(observations[np.newaxis] if is_single else observations)
        if hasattr(actions, "detach"):  # a torch tensor
            actions = actions.detach().cpu()
        actions = np.asarray(actions)
        return actions[0] if is_single else actions, None


def batched(function: Callable[[Any], Any]) -> BatchedFunction:
    """Mark a policy as one that takes many observations at once, so that `evaluate` plays many seeds side by side.

    Args:
        function: takes a float32 array with a row for each env, and returns an array or a torch tensor with an action
            for each. Each action must depend on its own row alone.
    """
    if not callable(function):
        raise UsageError(f"batched() takes a function of a batch of observations, not {brief(function)}.")
    return BatchedFunction(function)


class Predictor:
    """A policy that takes a model's deterministic action, for one env or for several copies of it at once.

    It does the work of the wrappers that the model was trained behind, so it plays on the bare env.

    Args:
        model: anything with SB3's `predict`.
        estimates: whether the model was trained behind `RunningEstimates`, and so expects its features.
        normaliser: the statistics that scaled its observations in training, if any did.
        period: if it was trained behind `Periods`, their length.
        sets_multiplier: whether its action there was a multiplier on a signal, and not a bid level.

    Attributes:
        wrappers: those whose work it cannot do itself, so that its env must have them.
    """

    def __init__(
        self,
        model: Any,
        estimates: bool = False,
        normaliser: Normaliser | None = None,
        period: int | None = None,
        sets_multiplier: bool = False,
    ) -> None:
        self._period = period
        self._sets_multiplier = sets_multiplier
        self.wrappers = [] if period is None else [partial(Periods, length=period)]
        self._model = model
        self._wants_estimates = estimates
        self._normaliser = normaliser

    def reset_batch(self, problem: Any, copies: int, wrapped_env: Any = None) -> None:
        """Begin an episode in several envs at once. Raises `UsageError` if the model does not fit them.

        Args:
            problem: the problem that they share.
            copies: how many envs there are, and so how many rows each observation given to `act` has.
            wrapped_env: one of them, if they have wrappers.
        """
        is_auction = isinstance(problem, Problem)
        self._estimator = Estimator(problem, copies) if self._wants_estimates and is_auction else None
        self._copies = copies
        self._has_acted = False
        self._recurrent_state = None
        if wrapped_env is None:
            shape, action_space = (self._observation_width(problem),), problem.action_space
        else:
            shape, action_space = wrapped_env.observation_space.shape, wrapped_env.action_space

        # A model trained behind `ContinuousAction` gives a number, which must be mapped to one of this many bids.
        self._bid_count: int | None = None
        is_continuous = getattr(self._model, "action_space", None) == continuous_space()
        if is_auction and is_continuous and action_space == problem.action_space:
            self._bid_count = len(problem.bids)
        self._check_fits(shape, action_space)

    def check_period_fits(self, problem: Any) -> None:
        """For a policy that acts by the period, raise `UsageError` if its action would mean something else here.

        Args:
            problem: the problem that it is to play.
        """
        if not isinstance(problem, Problem):
            raise UsageError("This policy acts once in a period of auctions; score it on an auction env.")
        if self._sets_multiplier != action_is_multiplier(problem):
            trained = "a multiplier on one signal" if self._sets_multiplier else "a bid level, with no lone signal"
            raise UsageError(f"This policy learnt to set {trained}. Score it on an env of that kind, or train another.")
        warn_if_one_period(problem.horizon, self._period or 1)

    def _observation_width(self, problem: Any) -> int:
        """How many features the model will be given on the bare env."""
        if self._estimator is None:
            return int(max(field.slice.stop for field in problem.observation_layout.values()))
        bare_space = layout.space(len(problem.bids), problem.signal_size)
        extended_space = self._estimator.space(bare_space)
        return len(extended_space.low)

    def _check_fits(self, env_shape: Any, env_actions: spaces.Space[Any]) -> None:
        """Compare the model's spaces with the env's. A model that does not declare a space is trusted."""
        observation_space = getattr(self._model, "observation_space", None)
        action_space = getattr(self._model, "action_space", None)
        is_mapped_to_bids = self._bid_count is not None
        actions_fit = action_space is None or is_mapped_to_bids or _actions_fit(action_space, env_actions)
        observations_fit = observation_space is None or observation_space.shape == env_shape
        if not (actions_fit and observations_fit):
            shape = getattr(observation_space, "shape", None)
            # `ucbros train` records its own wrappers.
            advice = (
                "Score it on an env with as many bids and signals as it was trained on."
                if self._wants_estimates
                else ADVICE
            )
            raise UsageError(
                f"This policy takes observations of shape {shape} and acts in {action_space}, but the env gives "
                f"{env_shape} and needs {env_actions}. {advice}"
            )

    def _actions(self, observations: Any, is_batch: bool) -> Any:
        """Unless `is_batch`, `observations` is one env's, and so is the result."""
        features = observations
        if self._estimator is not None:
            rows = np.atleast_2d(observations)
            # An episode's first observation reports no round, so there is nothing in it to count.
            if self._has_acted:
                self._estimator.update(rows)
            extended = self._estimator.extend(rows)
            features = extended if is_batch else extended[0]
        if self._normaliser is not None:
            features = self._normaliser(features)

        # Only a model that has returned a state is passed one, since a user's `predict` may not take these.
        recurrent_arguments: dict[str, Any] = {}
        if self._recurrent_state is not None:
            recurrent_arguments["state"] = self._recurrent_state
            recurrent_arguments["episode_start"] = np.zeros(self._copies, bool)
        actions, self._recurrent_state = self._model.predict(features, deterministic=True, **recurrent_arguments)
        self._has_acted = True

        if self._bid_count is None:
            return actions
        return nearest_index(actions, self._bid_count)

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        """Begin an episode in one env.

        Args:
            problem: that env's problem.
            rng: not used, since the actions are deterministic.
        """
        if self.wrappers:
            raise UsageError("This policy acts once a period, not auction by auction; score it with `ucbros run`.")
        self.reset_batch(problem, copies=1)

    def act(self, observation: Observation) -> Any:
        """The model's action, or an array of actions for a batch. Call it once a round.

        Args:
            observation: one env's observation, or after `reset_batch` an array with a row for each env.
        """
        return self._actions(observation, is_batch=np.ndim(observation) == 2)

    def act_in_batch(self, observations: Any) -> Any:
        """An array with the model's action for each env. Call it once a step, after `reset_batch`.

        Args:
            observations: an array with a row for each env, or a dict of such arrays.
        """
        return np.asarray(self._actions(observations, is_batch=True))

    def learn(self, feedback: Any) -> None:
        """Do nothing, since the model is already trained and the estimates come from the observations.

        Args:
            feedback: not used.
        """


def _actions_fit(model_space: spaces.Space[Any], env_space: spaces.Space[Any]) -> bool:
    """Discrete actions must be the very same set. For any others, the same shape is enough."""
    if isinstance(env_space, spaces.Discrete):
        return model_space == env_space
    return model_space.shape == env_space.shape
