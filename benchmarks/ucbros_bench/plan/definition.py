"""A setting written out in full, so that a paper's set-up can be taken from it."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from ucbros_gym.auction.mechanisms import MECHANISMS
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.auction.scenario import Synthetic
from ucbros_gym.envs.linear.env import LinearBanditEnv
from ucbros_gym.envs.ranges import in_words, is_range
from ucbros_gym.markets.catalogue import MARKETS
from ucbros_gym.markets.changes import CHANGES
from ucbros_gym.markets.competition import COMPETITIONS
from ucbros_gym.markets.values import NOISES

# The arguments that name something which has options of its own.
_FACTORIES: dict[str, Mapping[str, Any]] = {
    "auction": MECHANISMS,
    "change": CHANGES,
    "competition": COMPETITIONS,
    "market": MARKETS,
    "value_distribution": NOISES,
}
# A mechanism takes these from the env's own arguments.
_NOT_OPTIONS = ("reserve", "ties")
_LONGEST_TEXT = 200


def _with_options(name: str, given: Any) -> Iterator[tuple[str, Any]]:
    """An argument and, if it names something, each of that thing's options, given or not."""
    is_named = isinstance(given, dict) and not is_range(given)
    options = dict(given) if is_named else {"name": given}
    chosen = options.pop("name", None)
    yield name, chosen
    factory = _FACTORIES.get(name, {}).get(chosen) if isinstance(chosen, str) else None
    parameters = [] if factory is None else inspect.signature(factory).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    for option, value in (defaults | options).items():
        if option not in _NOT_OPTIONS:
            yield f"{name}.{option}", value


def _arguments_in_force(env: AuctionEnv) -> dict[str, Any]:
    scenario = env.scenario
    arguments = dict(scenario.arguments)
    for bound in ("max_bid", "max_value"):
        arguments[bound] = arguments.get(bound) or getattr(env.problem, bound)
    idle = []
    if arguments.get("histogram") is None:
        idle += ["histogram_key", "histogram_step"]
    if arguments.get("change") is not None or arguments.get("score_against") == "mixture":
        idle += ["score_against"]
    if not scenario.draws_campaigns:
        idle += ["stream", "min_optimum"]
    if not isinstance(arguments.get("log"), str):
        idle += ["log"]  # it may be a whole table in memory
    if isinstance(scenario, Synthetic):
        arguments |= dict.fromkeys(scenario.left_open(), "drawn at each reset")
    return {name: value for name, value in arguments.items() if name not in idle}


def in_full(env: AuctionEnv | LinearBanditEnv, given: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each argument that is in force, defaults included, with its value or its range in words."""
    if isinstance(env, AuctionEnv):
        arguments = _arguments_in_force(env)
    else:
        arguments = {name: getattr(env.problem, name) for name in ("dimension", "constraints", "noise", "horizon")}
        arguments |= given
    pairs = [pair for name, value in arguments.items() for pair in _with_options(name, value)]
    texts = [(name, in_words(value)) for name, value in pairs if value is not None]
    return [(name, text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}...") for name, text in texts]
