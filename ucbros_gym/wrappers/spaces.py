"""Other shapes for the action and the observation."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Ints, Observation
from ucbros_gym.core.checks import UsageError, brief


def auction_problem(env: gym.Env[Any, Any], wrapper: object) -> Problem:
    problem = getattr(env.unwrapped, "problem", None)
    if not isinstance(problem, Problem):
        raise UsageError(f"{type(wrapper).__name__} wraps a single UCBRoS auction env; make one with gym.make.")
    return problem


def continuous_space() -> spaces.Box:
    return spaces.Box(-1, 1, (1,), np.float32)


def nearest_index(actions: Any, bids: int) -> Ints:
    """From [-1, 1] to the bids' indices, evenly. Actions beyond the ends count as the ends."""
    levels = np.asarray(actions, np.float64).ravel()
    if np.isnan(levels).any():
        raise UsageError(f"The action {brief(actions)} holds a NaN; give a number from -1 to 1.")
    shares = (levels.clip(-1, 1) + 1) / 2
    return np.asarray(np.rint(shares * (bids - 1)), np.int64)


class ContinuousAction(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """One action in [-1, 1], from the lowest bid to the highest."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._bids = len(auction_problem(env, self).bids)
        self.action_space = continuous_space()

    def action(self, action: Any) -> Any:
        return nearest_index(action, self._bids)


class DictObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """The observation by its layout's names. Anything that a wrapper appended goes under `features`."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        flat, problem = env.observation_space, getattr(env.unwrapped, "problem", None)
        if problem is None or not isinstance(flat, spaces.Box):
            raise UsageError("DictObservation wraps a UCBRoS env with a flat observation; apply it last.")
        self._slices = {name: field.slice for name, field in problem.observation_layout.items()}
        if (end := max(part.stop for part in self._slices.values())) < len(flat.low):
            self._slices["features"] = slice(end, None)
        boxes = {name: spaces.Box(flat.low[part], flat.high[part]) for name, part in self._slices.items()}
        self.observation_space = spaces.Dict(dict(boxes))

    def observation(self, observation: Observation) -> dict[str, Observation]:
        return {name: observation[part] for name, part in self._slices.items()}
