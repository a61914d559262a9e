"""Turning the shapes that a user's agent may have, such as a plain function, into a `Policy`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ucbros_bench.plan.normalisation import live_normaliser
from ucbros_bench.plan.predictor import BatchedFunction, Predictor
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError

_POLICY_METHODS = ("reset", "act", "learn")


class FunctionPolicy:
    """A function of the observation, as a policy that never learns.

    Args:
        function: takes an observation and returns an action. It serves as this policy's `act`.
    """

    def __init__(self, function: Callable[[Observation], Any]) -> None:
        self.act = function

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        """Do nothing, since there is nothing to forget.

        Args:
            problem: not used.
            rng: not used.
        """

    def learn(self, feedback: Any) -> None:
        """Do nothing, since a function sees only the observation.

        Args:
            feedback: not used.
        """


def _has_method(agent: Any, method: str) -> bool:
    """Whether an object has the method, or whether a class's instances will."""
    if inspect.isclass(agent):
        # `hasattr` would not do: it finds `__call__` on every class, since classes can be called.
        return any(method in vars(base) for base in agent.__mro__)
    return hasattr(agent, method)


def is_sb3_model(agent: Any) -> bool:
    """Whether this is a Stable-Baselines3 model.

    Args:
        agent: any object. One with an `act` of its own does not count, since it is played through that.
    """
    if _has_method(agent, "act"):
        return False
    return any(base.__module__.startswith("stable_baselines3") for base in type(agent).__mro__)


def takes_batches(agent: Any) -> bool:
    """Whether this is known to act on a batch of observations.

    Args:
        agent: any object.
    """
    return isinstance(agent, BatchedFunction) or is_sb3_model(agent)


def check_shape(agent: Any, options: Mapping[str, Any]) -> None:
    """Raise `UsageError` unless `as_policy` can take these. A class is checked without being instantiated.

    Args:
        agent: a class, an instance or a function.
        options: arguments for its constructor, which only a class may be given.
    """
    name = getattr(agent, "__name__", type(agent).__name__)
    if inspect.isclass(agent):
        checks.check_options(name, agent, options)
    elif options:
        raise UsageError(f"{name} is not a class, so it takes no options; remove them.")

    missing = [method for method in _POLICY_METHODS if not _has_method(agent, method)]
    is_policy = not missing
    if is_policy or _has_method(agent, "predict"):
        return
    # Something that has `act` was meant as a policy, so it must not be quietly called as a function.
    is_function = _has_method(agent, "__call__") and "act" in missing
    if not is_function:
        raise UsageError(
            f"{name} lacks {' and '.join(missing)}. Give it reset(problem, rng), act(observation) and "
            "learn(feedback); or use a function of the observation, or an object with predict()."
        )


def as_policy(agent: Any, options: Mapping[str, Any]) -> Any:
    """The agent as an object with `reset`, `act` and `learn`.

    Args:
        agent: a policy, anything with SB3's `predict`, a function of the observation, or a class of one of these.
            A policy comes back as it is, and a class is instantiated anew.
        options: arguments for the constructor, if it is a class.
    """
    instance: Any = agent(**options) if inspect.isclass(agent) else agent
    if all(hasattr(instance, method) for method in _POLICY_METHODS):
        return instance
    if is_sb3_model(instance):
        return Predictor(instance, normaliser=live_normaliser(instance))
    if hasattr(instance, "predict"):
        return Predictor(instance)
    return FunctionPolicy(instance)
