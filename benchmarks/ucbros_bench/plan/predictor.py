"""Anything with SB3's `predict` as a policy. This module loads no torch."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.wrappers.estimates import Estimator
from ucbros_gym.wrappers.spaces import continuous_space, nearest_index


class Normaliser(NamedTuple):
    """Frozen observation statistics, applied as SB3's `VecNormalize` does."""

    mean: Floats
    deviation: Floats
    clip: float

    def __call__(self, seen: Observation) -> Observation:
        return ((seen - self.mean) / self.deviation).clip(-self.clip, self.clip).astype(np.float32)


class Predictor:
    """Applies the wrappers that the model was trained behind, and takes its deterministic action."""

    def __init__(self, model: Any, estimates: bool = False, normaliser: Normaliser | None = None) -> None:
        self._model, self._estimates, self._normaliser = model, estimates, normaliser

    def reset_batch(self, problem: Any, copies: int) -> None:
        self._estimator = Estimator(problem, copies) if self._estimates and isinstance(problem, Problem) else None
        width = max(field.slice.stop for field in problem.observation_layout.values())
        if self._estimator is not None:
            width = len(self._estimator.space(layout.space(len(problem.bids), problem.signal_size)).low)
        takes, gives = (getattr(self._model, name, None) for name in ("observation_space", "action_space"))
        self._bids = len(problem.bids) if isinstance(problem, Problem) and gives == continuous_space() else None
        fits = gives is None or self._bids or _same_kind(gives, problem.action_space)
        if not fits or (takes is not None and takes.shape != (width,)):
            raise UsageError(
                f"This policy takes observations of shape {getattr(takes, 'shape', None)} and acts in {gives}, but "
                f"the env gives ({width},) and needs {problem.action_space}. Score it on an env with as many bids "
                "and signals as it was trained on."
            )
        self._begun, self._memory = False, None

    def _actions(self, seen: Observation, batch: bool) -> Any:
        if self._estimator is not None:
            if self._begun:
                self._estimator.update(seen)
            seen = self._estimator.extend(seen)
        if self._normaliser is not None:
            seen = self._normaliser(seen)
        recurrent: dict[str, Any] = (
            {} if self._memory is None else {"state": self._memory, "episode_start": np.zeros(len(seen), bool)}
        )
        actions, self._memory = self._model.predict(seen if batch else seen[0], deterministic=True, **recurrent)
        self._begun = True
        return actions if self._bids is None else nearest_index(actions, self._bids)

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        self.reset_batch(problem, 1)

    def act(self, observation: Observation) -> Any:
        is_batch = observation.ndim == 2
        return self._actions(observation if is_batch else observation[None], is_batch)

    def learn(self, feedback: Any) -> None:
        pass


def _same_kind(first: spaces.Space[Any], second: spaces.Space[Any]) -> bool:
    return first == second if isinstance(second, spaces.Discrete) else first.shape == second.shape
