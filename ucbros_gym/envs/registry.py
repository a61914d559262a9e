"""The registered environments."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.old_imports import current_path

NAMESPACE = "UCBRoS"


# The classes that `gym.make` and `gym.make_vec` build, each as "module:name".
_AUCTION = "ucbros_gym.envs.auction.env:AuctionEnv", "ucbros_gym.envs.auction.vector:AuctionVectorEnv"
_LINEAR = "ucbros_gym.envs.linear.env:LinearBanditEnv", "ucbros_gym.envs.linear.vector:LinearBanditVectorEnv"


def register(env_id: str, single: str, vector: str, /, **kwargs: Any) -> None:
    """Give an id to one of our envs and its native vector form. Code may be run again, so it replaces any other."""
    gym.registry.pop(env_id, None)
    gym.register(
        env_id,
        entry_point=single,
        vector_entry_point=vector,
        kwargs=kwargs,
        # The envs check call order and actions themselves; Gymnasium's wrappers for that would slow each step.
        order_enforce=False,
        disable_env_checker=True,
    )


def register_scenario(env_id: str, **arguments: Any) -> None:
    """Give an id to a synthetic auction env, for `gym.make`, `gym.make_vec` and the runner.

    Args:
        env_id: an id in a namespace of your own, such as "Mine/Duopoly-v0". Registering it again replaces it.
        **arguments: any that `AuctionEnv` lists. They are the id's defaults, which arguments to `gym.make` override.

    Raises:
        UsageError: if the id is that of a built-in env.
    """
    if env_id in gym.registry and env_id.startswith(f"{NAMESPACE}/"):
        raise UsageError(f"{env_id} is taken; register your scenario under a namespace of your own.")
    register(env_id, *_AUCTION, preset=arguments)


def _beta_binomial(a: float, b: float) -> Mapping[str, Any]:
    return {"name": "beta_binomial", "a": a, "b": b}


# Most scenarios vary one of two markets. The highest competing bid averages half of the top bid in the first, and a
# third of it in the second. `docs/envs.md` says what each scenario is for.
_MIDDLING = {"bids": 21, "competition": _beta_binomial(a=4, b=4), "mean_value": 0.35, "budget_rate": 0.5}
_CHEAP = {"bids": 21, "competition": _beta_binomial(a=2, b=4), "mean_value": 0.4, "budget_rate": 0.5}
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
    "Delayed": {**_MIDDLING, "value_distribution": "sparse", "max_value": 3.5, "value_delay": "criteo"},
    "Correlated": {**_MIDDLING, "mean_value": 0.4, "value_slope": 0.5},
    "Contextual": {**_MIDDLING, "market": "contextual", "budget_rate": 0.1},
    "HeavyTail": {
        **_MIDDLING,
        "market": "heavy_tail",
        "value_distribution": "sparse",
        "max_value": 20,
        "budget_rate": 0.1,
    },
    "Drift": {**_MIDDLING, "market": "drift", "mean_value": 0.4, "budget_rate": 0.2},
    "Shock": {**_CHEAP, "market": "shock", "auction": "first_price", "mean_value": 0.5, "budget_rate": 0.2},
}


def register_built_ins() -> None:
    """Register every id in the namespace "UCBRoS". Importing `ucbros_gym` calls this, and so does reloading it."""
    for name, arguments in _SCENARIOS.items():
        register(f"{NAMESPACE}/{name}-v0", *_AUCTION, preset=arguments)
    register(f"{NAMESPACE}/Random-v0", *_AUCTION, scenario="ucbros_gym.envs.families:Random")
    register(f"{NAMESPACE}/Unseen-v0", *_AUCTION, scenario="ucbros_gym.envs.families:Unseen")
    register(f"{NAMESPACE}/Replay-v0", *_AUCTION, scenario="ucbros_gym.envs.auction.replay:Replay")
    register(f"{NAMESPACE}/LinearBandit-v0", *_LINEAR)


def env_ids() -> list[str]:
    """Every registered id that the runner can score, such as "UCBRoS/Paper-v0". Users' scenarios are included."""
    ids = []
    for env_id, spec in gym.registry.items():
        # A user may have registered one of our classes under a path that has since moved.
        entry_point = current_path(str(spec.entry_point))
        if entry_point in (_AUCTION[0], _LINEAR[0]):
            ids.append(env_id)
    return ids


def resolve_id(given: str) -> str:
    """The registered id that a user means: "Paper" is "UCBRoS/Paper-v0". An unknown one raises `UsageError`."""
    known_ids = env_ids()
    name = given.removeprefix("ucbros_gym:")
    for candidate in (name, f"{NAMESPACE}/{name}", f"{NAMESPACE}/{name}-v0", f"{name}-v0"):
        if candidate in known_ids:
            return candidate
    if name.rpartition("/")[2] in ("Suite", "Suite-v0"):
        raise checks.UsageError("Suite-v0 is an env to train on, and is not scored. Name a suite, such as unseen.")
    with_namespace = given if "/" in given else f"{NAMESPACE}/{given}"
    raise checks.unknown("env", with_namespace, known_ids)
