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

_MAX_EPISODES = 100_000
# `gym.make` or the registry would take these for themselves, so they cannot be given as an env's arguments.
_RESERVED_ARGUMENTS = {"id", "max_episode_steps", "disable_env_checker", "preset", "scenario"}
# A label must fit in a table. So a `name=value` pair that is too long is cut to its start, and a short hash.
_MAX_PAIR_LENGTH = 60
_CUT_PAIR_LENGTH = 40
_LABEL_HASH_DIGITS = 6


@dataclass(frozen=True)
class Setting:
    """An env with its arguments, ready to be played. `make_setting` builds one.

    Attributes:
        label: its name in the tables.
        identity: a fingerprint of everything that decides its results. Stored runs are found by it.
        env_id: the env's full id, such as `UCBRoS/Paper-v0`.
        arguments: the arguments that the user gave, without the env's defaults.
        env: the env itself, unwrapped. Runs in one process share it.
        episodes: how many episodes each run has.
        facts: columns that every result of this setting carries, such as a log's `value_scale`.
        code: the user's code that registers the env, which must be loaded wherever it is played.
    """

    label: str
    identity: str
    env_id: str
    arguments: dict[str, Any]
    env: ScoredEnv
    episodes: int
    facts: dict[str, Any]
    code: UserCode | None


def _shortened(pair: str) -> str:
    """A `name=value` pair for a label. A log's path stays whole, since it is how users tell their logs apart."""
    if len(pair) <= _MAX_PAIR_LENGTH or pair.startswith("log="):
        return pair
    short_hash = fingerprint(pair)[:_LABEL_HASH_DIGITS]
    return f"{pair[:_CUT_PAIR_LENGTH]}...{short_hash}"


def _default_label(env_id: str, arguments: Mapping[str, Any], episodes: int, log_digest: str) -> str:
    """The env's short name and then its arguments, as in `Paper budget_rate=0.2 horizon=1000`."""
    shown = dict(sorted(arguments.items()))
    if episodes > 1:
        shown["episodes"] = episodes
    if "log" in shown:
        is_file = isinstance(shown["log"], str | os.PathLike)
        shown["log"] = str(shown["log"]) if is_file else f"memory-{log_digest[:_LABEL_HASH_DIGITS]}"
    short_name = env_id.removeprefix(f"{NAMESPACE}/").removesuffix("-v0")
    pairs = [_shortened(pair) for pair in describe(shown)]
    return " ".join([short_name, *pairs])


def _deciding_arguments(env: ScoredEnv, has_user_code: bool) -> dict[str, Any]:
    """The arguments that decide an env's results, to be fingerprinted. A file counts by its contents, not its path."""
    if not isinstance(env, AuctionEnv):
        return {"weights": env.instance.weights, "noise": env.problem.noise, "horizon": env.problem.horizon}

    scenario = env.scenario
    arguments = dict(scenario.arguments)
    if isinstance(scenario, Replay):
        # The digest is of the log as it was read, so it already covers the arguments that say how to read it.
        arguments = {name: value for name, value in arguments.items() if name not in READER_ARGUMENTS}
        arguments["log"] = scenario.log.digest
    if isinstance(arguments.get("histogram"), str | Path):
        arguments["histogram"] = file_digest(Path(arguments["histogram"]))

    campaign = scenario.campaign(Streams(0), {})
    if not has_user_code:
        # With no file to fingerprint, an edit to the user's own market or mechanism would go unnoticed.
        if isinstance(campaign.market, UserMarket):
            arguments["market"] = [arguments["market"], unrepeatable()]
        if not is_built_in(campaign.auctioneer.mechanism):
            arguments["auction"] = [arguments["auction"], unrepeatable()]
    return arguments


def _facts(env: ScoredEnv) -> dict[str, Any]:
    """What a reader needs to know to interpret the results. Only a replayed log has any such facts."""
    if not isinstance(env, AuctionEnv) or not isinstance(env.scenario, Replay):
        return {}
    replay = env.scenario
    facts: dict[str, Any] = {"value_scale": float(replay.arguments["value_scale"])}
    if replay.log.signals is not None:
        facts["signal_bins"] = replay.arguments["signal_bins"]
        facts["known_value"] = replay.log.known_value
    return facts


def find_env(name: str) -> tuple[str, UserCode | None]:
    """Look up an env by name, after running any code of the user's that registers it.

    Args:
        name: such as `Paper`, `UCBRoS/Paper-v0` or `my_file.py:Mine/Market-v0`.

    Returns:
        The env's full id, and the user's file or module if the name has one.
    """
    if not isinstance(name, str):
        raise checks.UsageError(f"Name one env by its id, such as 'UCBRoS/Paper-v0', not by {checks.brief(name)}.")
    where, _, env_id = name.rpartition(":")
    code = None
    if where not in ("", "ucbros_gym"):
        code = UserCode.find(where)
        code.load(again=True)
    return resolve_id(env_id), code


def _make_env(env_id: str, arguments: Mapping[str, Any]) -> ScoredEnv:
    for name in arguments:
        if name in _RESERVED_ARGUMENTS:
            raise checks.UsageError(f"Unknown env argument {name!r}; remove it. The episode's length is `horizon`.")
    env = gym.make(env_id, **arguments).unwrapped
    assert isinstance(env, ScoredEnv)
    # The spec holds a copy of the arguments, perhaps a whole log, which would be sent to every worker.
    env.spec = None
    return env


def make_setting(name: str, arguments: Mapping[str, Any], episodes: int = 1, label: str | None = None) -> Setting:
    """Build an env, and work out its identity and label.

    Args:
        name: the env's name, as for `find_env`.
        arguments: the env's arguments, such as `horizon`.
        episodes: how many episodes each run has.
        label: its name in the tables. By default that is the env's short name, followed by the arguments.

    Returns:
        The setting. Bad arguments raise `UsageError` here, before any run.
    """
    env_id, code = find_env(name)
    episodes = checks.integer("episodes", episodes, low=1, high=_MAX_EPISODES)
    env = _make_env(env_id, arguments)
    deciding = _deciding_arguments(env, has_user_code=code is not None)
    if isinstance(env, AuctionEnv):
        # Building the last episode raises if a log is too short to hold that many.
        env.scenario.campaign(Streams(0), {"episode": episodes - 1})
    # Released folders know a user's env by its contents alone.
    code_identity = None if code is None else code.digest
    return Setting(
        label=label or _default_label(env_id, arguments, episodes, log_digest=str(deciding.get("log"))),
        identity=fingerprint(env_id, deciding, episodes, code_identity),
        env_id=env_id,
        arguments=dict(arguments),
        env=env,
        episodes=episodes,
        facts=_facts(env),
        code=code,
    )
