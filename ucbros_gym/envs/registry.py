"""The registered environments."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.old_imports import current_path

NAMESPACE = "UCBRoS"
_AUCTION = ("ucbros_gym.envs.auction.env:AuctionEnv", "ucbros_gym.envs.auction.vector:AuctionVectorEnv")
_LINEAR = ("ucbros_gym.envs.linear.env:LinearBanditEnv", "ucbros_gym.envs.linear.vector:LinearBanditVectorEnv")


def _register(env_id: str, entry_points: tuple[str, str], **kwargs: Any) -> None:
    # The envs check call order and actions themselves; Gymnasium's wrappers for that would slow each step.
    single, vector = entry_points
    gym.register(
        env_id,
        single,
        vector_entry_point=vector,
        kwargs=kwargs,
        order_enforce=False,
        disable_env_checker=True,
    )


def register_scenario(env_id: str, **arguments: Any) -> None:
    """Register a synthetic auction env, with its vector form. Arguments to `gym.make` override these."""
    if env_id in gym.registry and env_id.startswith(f"{NAMESPACE}/"):
        raise UsageError(f"{env_id} is taken; register your scenario under a namespace of your own.")
    gym.registry.pop(env_id, None)  # a user's file may be run again after an edit
    _register(env_id, _AUCTION, preset=arguments)


def _beta_binomial(a: float, b: float) -> Mapping[str, Any]:
    return {"name": "beta_binomial", "a": a, "b": b}


_MIDDLING = {"bids": 21, "competition": _beta_binomial(4, 4), "mean_value": 0.35, "budget_rate": 0.5}
_CHEAP = {"bids": 21, "competition": _beta_binomial(2, 4), "mean_value": 0.4, "budget_rate": 0.5}
_SCENARIOS: dict[str, dict[str, Any]] = {
    "Paper": {"bids": 4, "competition": [0.2, 0.5, 0.2, 0.1], "mean_value": 0.4, "budget_rate": 0.4},
    "NoSlater": {"bids": 4, "competition": [0, 0.6, 0.3, 0.1], "mean_value": 1 / 3, "budget_rate": 0.4},
    "SecondPrice": _MIDDLING,
    "FirstPrice": {**_CHEAP, "auction": "first_price"},
    "TightBudget": {**_CHEAP, "mean_value": 0.6, "budget_rate": 0.05},
    "FineGrid": {**_MIDDLING, "bids": 1001},
    "AllPay": {**_CHEAP, "auction": "all_pay", "mean_value": 0.6, "budget_rate": 0.25},
    "Position": {**_MIDDLING, "auction": "position"},
    "SparseValue": {**_MIDDLING, "value_distribution": "sparse", "max_value": 35},
    "Correlated": {**_MIDDLING, "mean_value": 0.4, "value_slope": 0.5},
    "Contextual": {**_MIDDLING, "market": "contextual", "budget_rate": 0.1},
    "Drift": {**_MIDDLING, "market": "drift", "mean_value": 0.4, "budget_rate": 0.2},
    "Shock": {**_CHEAP, "market": "shock", "auction": "first_price", "mean_value": 0.5, "budget_rate": 0.2},
}


def register_built_ins() -> None:
    for name, arguments in _SCENARIOS.items():
        register_scenario(f"{NAMESPACE}/{name}-v0", **arguments)
    _register(f"{NAMESPACE}/Random-v0", _AUCTION, scenario="ucbros_gym.envs.auction.scenario:Random")
    _register(f"{NAMESPACE}/Replay-v0", _AUCTION, scenario="ucbros_gym.envs.auction.replay:Replay")
    _register(f"{NAMESPACE}/LinearBandit-v0", _LINEAR)


def env_ids() -> list[str]:
    """Every registered id that the runner can score, users' scenarios included."""
    ours = (_AUCTION[0], _LINEAR[0])
    # A user may have registered one of our classes under the path that it was released with.
    return [env_id for env_id, spec in gym.registry.items() if current_path(str(spec.entry_point)) in ours]


def resolve_id(given: str) -> str:
    """The registered id for `given`, which may be a short name such as `Paper`."""
    name = given.removeprefix("ucbros_gym:")
    for candidate in (name, f"{NAMESPACE}/{name}", f"{NAMESPACE}/{name}-v0", f"{name}-v0"):
        if candidate in env_ids():
            return candidate
    raise checks.unknown("env", given if "/" in given else f"{NAMESPACE}/{given}", env_ids())
