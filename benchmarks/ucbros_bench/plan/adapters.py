"""Functions and predictors as policies."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ucbros_bench.plan.predictor import Predictor
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError

_METHODS = ("reset", "act", "learn")


class FunctionPolicy:
    def __init__(self, function: Callable[[Observation], Any]) -> None:
        self.act = function

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        pass

    def learn(self, feedback: Any) -> None:
        pass


def _has(agent: Any, method: str) -> bool:
    """For a class, whether its instances will."""
    if inspect.isclass(agent):
        return any(method in vars(base) for base in agent.__mro__)
    return hasattr(agent, method)


def is_sb3_model(agent: Any) -> bool:
    """Only these are known to predict for a batch."""
    bases = () if _has(agent, "act") else type(agent).__mro__
    return any(base.__module__.startswith("stable_baselines3") for base in bases)


def check_shape(agent: Any, options: Mapping[str, Any]) -> None:
    """Raise unless `as_policy` can take these."""
    name = getattr(agent, "__name__", type(agent).__name__)
    if inspect.isclass(agent):
        checks.check_options(name, agent, options)
    elif options:
        raise UsageError(f"{name} is not a class, so it takes no options; remove them.")
    missing = [method for method in _METHODS if not _has(agent, method)]
    if missing and not _has(agent, "predict") and not (_has(agent, "__call__") and "act" in missing):
        raise UsageError(
            f"{name} lacks {' and '.join(missing)}. Give it reset(problem, rng), act(observation) and "
            "learn(feedback); or use a function of the observation, or an object with predict()."
        )


def as_policy(agent: Any, options: Mapping[str, Any]) -> Any:
    """From a class, an instance, a function of the observation, or anything with SB3's `predict`."""
    if inspect.isclass(agent):
        agent = agent(**options)
    if all(hasattr(agent, method) for method in _METHODS):
        return agent
    return Predictor(agent) if hasattr(agent, "predict") else FunctionPolicy(agent)
