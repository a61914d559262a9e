"""An env with its arguments: what to call it, and how to tell it from any other."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym

from ucbros_bench.core.identity import file_digest, fingerprint, unrepeatable
from ucbros_bench.core.options import describe
from ucbros_bench.plan.user_code import UserCode
from ucbros_gym.auction.mechanisms import is_built_in
from ucbros_gym.core import checks
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.auction.replay import READER_ARGUMENTS, Replay
from ucbros_gym.envs.linear.env import LinearBanditEnv
from ucbros_gym.envs.registry import NAMESPACE, resolve_id
from ucbros_gym.markets.catalogue import UserMarket

ScoredEnv = AuctionEnv | LinearBanditEnv
_MAX_LABEL_PAIR = 60


@dataclass(frozen=True)
class Setting:
    """`facts` are columns that every result of this setting carries."""

    label: str
    identity: str
    env_id: str
    arguments: dict[str, Any]
    env: ScoredEnv
    episodes: int
    facts: dict[str, Any]
    code: UserCode | None


def _label(env_id: str, arguments: Mapping[str, Any], episodes: int, log_digest: str) -> str:
    shown = dict(sorted(arguments.items())) | ({"episodes": episodes} if episodes > 1 else {})
    if "log" in shown:
        shown["log"] = str(shown["log"]) if isinstance(shown["log"], str | os.PathLike) else f"memory-{log_digest[:6]}"
    pairs = [
        pair if len(pair) <= _MAX_LABEL_PAIR or pair.startswith("log=") else f"{pair[:40]}...{fingerprint(pair)[:6]}"
        for pair in describe(shown)
    ]
    return " ".join([env_id.removeprefix(f"{NAMESPACE}/").removesuffix("-v0"), *pairs])


def _deciding(env: AuctionEnv, from_file: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments, with each file's contents in place of its path; and the facts to record."""
    scenario, arguments, facts = env.scenario, dict(env.scenario.arguments), {}
    if isinstance(scenario, Replay):
        arguments = {name: each for name, each in arguments.items() if name not in READER_ARGUMENTS}
        arguments["log"] = scenario.log.digest
        facts = {"value_scale": float(arguments["value_scale"])}
        if scenario.log.signals is not None:
            facts |= {"signal_bins": arguments["signal_bins"], "known_value": scenario.log.known_value}
    if isinstance(arguments.get("histogram"), str | Path):
        arguments["histogram"] = file_digest(Path(arguments["histogram"]))
    campaign = scenario.campaign(Streams(0), {})
    if isinstance(campaign.market, UserMarket) and not from_file:
        arguments["market"] = [arguments["market"], unrepeatable()]
    if not is_built_in(campaign.auctioneer.mechanism) and not from_file:
        arguments["auction"] = [arguments["auction"], unrepeatable()]
    return arguments, facts


def find_env(name: str) -> tuple[str, UserCode | None]:
    """The id in `Paper`, `UCBRoS/Paper-v0` or `my_file.py:Mine/Market-v0`, after running the code that registers it."""
    if not isinstance(name, str):
        raise checks.UsageError(f"Name one env by its id, such as 'UCBRoS/Paper-v0', not by {checks.brief(name)}.")
    where, _, env_id = name.rpartition(":")
    code = UserCode.find(where) if where not in ("", "ucbros_gym") else None
    if code is not None:
        code.load(again=True)
    return resolve_id(env_id), code


def make_setting(name: str, arguments: Mapping[str, Any], episodes: int = 1, label: str | None = None) -> Setting:
    env_id, code = find_env(name)
    episodes = checks.integer("episodes", episodes, 1, 100_000)
    for reserved in {"id", "max_episode_steps", "disable_env_checker", "preset", "scenario"} & set(arguments):
        raise checks.UsageError(f"Unknown env argument {reserved!r}; remove it. The episode's length is `horizon`.")
    env = gym.make(env_id, **arguments).unwrapped
    assert isinstance(env, ScoredEnv)
    env.spec = None  # it would carry a copy of the arguments, a whole log perhaps, to every worker
    if isinstance(env, AuctionEnv):
        deciding, facts = _deciding(env, code is not None)
        env.scenario.campaign(Streams(0), {"episode": episodes - 1})  # refuses more episodes than a log holds
    else:
        deciding, facts = (
            {"weights": env.instance.weights, "noise": env.problem.noise, "horizon": env.problem.horizon},
            {},
        )
    identity = fingerprint(env_id, deciding, episodes, code and code.identity)
    label = label or _label(env_id, arguments, episodes, str(deciding.get("log")))
    return Setting(label, identity, env_id, dict(arguments), env, episodes, facts, code)
