"""Turning the shapes that a user's agent may have, such as a plain function, into a `Policy`."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ucbros_agents.policy import STEERED_PERIODS, Steered, Steers
from ucbros_bench.plan.normalisation import live_normaliser
from ucbros_bench.plan.predictor import BatchedFunction, FunctionModel, Predictor
from ucbros_bench.plan.settings import SUITE_ENV
from ucbros_bench.plan.wrapping import Wrap, wrapped
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError

_POLICY_METHODS = ("reset", "act", "learn")
_PERIOD_METHODS = ("reset", "bid_period", "learn_period")


class FunctionPolicy:
    """A function of the observation, as a policy that never learns."""

    def __init__(self, function: Callable[[Observation], Any]) -> None:
        self.act = function

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        """Do nothing, since there is nothing to forget."""

    def learn(self, feedback: Any) -> None:
        """Do nothing, since a function sees only the observation."""


def _has_method(agent: Any, method: str) -> bool:
    """Whether an object has the method, or whether a class's instances will."""
    if inspect.isclass(agent):
        # `hasattr` would not do: it finds `__call__` on every class, since classes can be called.
        return any(method in vars(base) for base in agent.__mro__)
    return hasattr(agent, method)


def bids_by_period(agent: Any) -> bool:
    """Whether this is a `PeriodPolicy`, or the class of one."""
    return all(_has_method(agent, method) for method in _PERIOD_METHODS)


def acts_by_round(agent: Any) -> bool:
    """Whether this is a `Policy`, or the class of one."""
    return all(_has_method(agent, method) for method in _POLICY_METHODS)


def steers(agent: Any) -> bool:
    """Whether this is marked as `steered`, or is a class that is."""
    return issubclass(agent if inspect.isclass(agent) else type(agent), Steers)


def unmarked(agent: Any) -> Any:
    """What was given to `steered` or `batched`."""
    agent = agent.policy if isinstance(agent, Steered) else agent
    return agent._function if isinstance(agent, BatchedFunction) else agent


def _has_memory(agent: Any) -> bool:
    return hasattr(agent, "reset") or hasattr(agent, "observe")


def looks_trained(agent: Any) -> bool:
    """Whether this has a form that is made for trained policies."""
    return steers(agent) or _has_method(agent, "predict")


def is_sb3_model(agent: Any) -> bool:
    """Whether this is a Stable-Baselines3 model. One with an `act` of its own is played through that, so is not."""
    if _has_method(agent, "act"):
        return False
    return any(base.__module__.startswith("stable_baselines3") for base in type(agent).__mro__)


def takes_batches(agent: Any) -> bool:
    """Whether this is known to act on a batch of observations."""
    if isinstance(agent, Steered):
        return takes_batches(agent.policy) and not _has_memory(agent)
    return isinstance(agent, BatchedFunction) or is_sb3_model(agent)


def warn_of_other_periods(agent: Any) -> None:
    """Warn if a live SB3 model still holds an env whose episodes have other steps than it is to be played with."""
    model = unmarked(agent)
    if not is_sb3_model(model):
        return
    played = getattr(agent, "steered_periods", STEERED_PERIODS)
    trained = played
    with contextlib.suppress(Exception):  # its env may be gone, closed, or of any kind
        spec = model.get_env().get_attr("spec")[0]
        if spec.id == SUITE_ENV:
            trained = spec.kwargs.get("periods", STEERED_PERIODS)
    if trained != played:
        warnings.warn(
            f"This model was trained with {trained} periods, and is played with {played}. Give steered(model, "
            f"periods={trained}).",
            stacklevel=2,
        )


def check_shape(agent: Any, options: Mapping[str, Any]) -> None:
    """Raise `UsageError` unless `as_policy` can take these. A class is checked without being instantiated."""
    name = getattr(agent, "__name__", type(agent).__name__)
    if inspect.isclass(agent):
        checks.check_options(name, agent, options)
    elif options:
        raise UsageError(f"{name} is not a class, so it takes no options; remove them.")

    if steers(agent):
        if not (_has_method(agent, "__call__") or _has_method(agent, "predict")):
            raise UsageError(f"{name} is steered, so give it __call__(observation), which returns the action.")
        if takes_batches(agent) and _has_memory(unmarked(agent)):
            raise UsageError(f"{name} has reset or observe, so it must play one episode at a time; drop batched().")
        return
    if acts_by_round(agent) or bids_by_period(agent) or _has_method(agent, "predict"):
        return
    if _has_method(agent, "bid_period") or _has_method(agent, "learn_period"):
        missing = [method for method in _PERIOD_METHODS if not _has_method(agent, method)]
        raise UsageError(
            f"{name} lacks {' and '.join(missing)}. To bid by the period, give it reset(problem, rng), "
            "bid_period(signals) and learn_period(results)."
        )
    missing = [method for method in _POLICY_METHODS if not _has_method(agent, method)]
    # Something that has `act` was meant as a policy, so it must not be quietly called as a function.
    is_function = _has_method(agent, "__call__") and "act" in missing
    if not is_function and _has_method(agent, "bidding"):
        raise UsageError(f"{name} has bidding(), as AuctionNet's strategies do; play it with `ucbros auctionnet`.")
    if not is_function:
        raise UsageError(
            f"{name} lacks {' and '.join(missing)}. Give it reset(problem, rng), act(observation) and "
            "learn(feedback); or use a function of the observation, or an object with predict()."
        )


def as_policy(agent: Any, options: Mapping[str, Any]) -> Any:
    """A policy, an object with `predict` or a function as a policy. A class of one is instantiated with `options`."""
    instance: Any = agent(**options) if inspect.isclass(agent) else agent
    if isinstance(instance, Steers):
        policy: Any = instance.policy if isinstance(instance, Steered) else instance
        return Predictor(
            policy if hasattr(policy, "predict") else FunctionModel(policy),
            normaliser=live_normaliser(policy) if is_sb3_model(policy) else None,
            takes_batches=takes_batches(instance),
            steered_periods=instance.steered_periods,
            memory=policy,
        )
    if acts_by_round(instance) or bids_by_period(instance):
        return instance
    if is_sb3_model(instance):
        return Predictor(instance, normaliser=live_normaliser(instance), takes_batches=True)
    if hasattr(instance, "predict"):
        return Predictor(instance, takes_batches=takes_batches(instance))
    return FunctionPolicy(instance)


def seen_by(
    agent: Any, env: Any, wrappers: Sequence[Wrap] = (), on_misfit: Callable[[], Any] = contextlib.nullcontext
) -> Any:
    """An env as a policy is to see it: behind any steering, the user's wrappers, and any that its model needs.

    `on_misfit` gives the context for the steps that may find that a model does not fit the env.
    """
    if not isinstance(agent, Predictor):
        return wrapped(env, wrappers)
    with on_misfit():
        env = agent.steering(env, has_wrappers=bool(wrappers))
    env = wrapped(env, wrappers)
    with on_misfit():
        return agent.as_trained(env)
