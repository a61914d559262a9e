"""An env with its arguments: what to call it, and how to tell it from any other."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from ucbros_bench.core.identity import file_digest, fingerprint, unrepeatable
from ucbros_bench.core.options import describe
from ucbros_bench.plan.definition import in_full
from ucbros_bench.plan.user_code.inputs import identity_of, released_identities_of
from ucbros_bench.plan.user_code.origins import is_ours
from ucbros_bench.plan.user_code.snapshot import UserCode, running
from ucbros_gym.auction.mechanisms import registered_mechanisms
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.auction.replay import READER_ARGUMENTS, Replay
from ucbros_gym.envs.linear.env import LinearBanditEnv
from ucbros_gym.envs.registry import NAMESPACE, resolve_id
from ucbros_gym.markets.catalogue import registered_markets

ScoredEnv = AuctionEnv | LinearBanditEnv

SUITE_ENV = f"{NAMESPACE}/Suite-v0"
_MAX_EPISODES = 100_000
# `gym.make` or the registry would take these for themselves, so they cannot be given as an env's arguments.
_RESERVED_ARGUMENTS = {"id", "max_episode_steps", "disable_env_checker", "preset", "scenario"}
# A label must fit in a table. So a `name=value` pair that is too long is cut to its start, and a short hash.
_MAX_PAIR_LENGTH = 60
_CUT_PAIR_LENGTH = 40
_LABEL_HASH_DIGITS = 6
# Env arguments that 0.1 lacked. One at its default is left out of the identity, which so stays the same.
_LATER_ARGUMENTS = (
    "advance",
    "rows",
    "daily_budget",
    "value_delay",
    "score_against",
    "change",
    "stream",
    "min_optimum",
)


class Stage(NamedTuple):
    """All that a process needs of a setting in order to play it."""

    env: Any
    episodes: int
    is_in_suite: bool = False


@dataclass(frozen=True)
class Setting:
    """An env with its arguments, ready to be played. `make_setting` builds one.

    Attributes:
        label: its name in the tables.
        identity: a fingerprint of everything that decides its results. Stored runs are found by it.
        env_id: the env's full id, such as `UCBRoS/Paper-v0`.
        arguments: the arguments that the user gave, without the env's defaults.
        env: the env itself, unwrapped. Runs in one process share it.
        facts: columns that every result of this setting carries, such as a log's `value_scale`.
        code: the user's code that registers the env, which must be loaded wherever it is played.
        released_identities: those that 0.1 and 0.2 gave it, where they may differ.
        about_log: for a replayed log, what a report must say of it.
        definition: the (name, text) pairs that define it in full, defaults included.
        description: what its suite says of it, if anything.
        suite: the name of the suite that holds it, if one does. There an agent may refuse it and still be ranked.
        suite_version: that suite's version, unless it has none or the command changed its settings.
    """

    label: str
    identity: str
    env_id: str
    arguments: dict[str, Any]
    env: ScoredEnv
    episodes: int
    facts: dict[str, Any]
    code: UserCode | None
    released_identities: tuple[str, ...] = ()
    about_log: dict[str, Any] | None = None
    definition: list[tuple[str, str]] = field(default_factory=list)
    description: str | None = None
    suite: str | None = None
    suite_version: str | None = None

    @property
    def codes(self) -> tuple[UserCode, ...]:
        return () if self.code is None else (self.code,)

    @property
    def max_value(self) -> float:
        """The most that one round can earn."""
        problem = self.env.problem
        return problem.max_value if isinstance(problem, Problem) else problem.max_response

    @property
    def stage(self) -> Stage:
        return Stage(self.env, self.episodes, is_in_suite=self.suite is not None)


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


def free_label(label: str, suite: str | None, owners: dict[str, str]) -> str:
    """A setting's label, with its suite's name added if another suite has it. `owners` notes who had each first."""
    if suite is None or owners.setdefault(label, suite) == suite:
        return label
    return f"{label} ({suite})"


def _deciding_arguments(env: ScoredEnv) -> dict[str, Any]:
    """The arguments that decide an env's results, to be fingerprinted. A file counts by its contents, not its path."""
    if not isinstance(env, AuctionEnv):
        return {"weights": env.instance.weights, "noise": env.problem.noise, "horizon": env.problem.horizon}

    scenario = env.scenario
    arguments = dict(scenario.arguments)
    for name in _LATER_ARGUMENTS:
        if name in arguments and arguments[name] == scenario.DEFAULTS[name]:
            del arguments[name]
    if isinstance(scenario, Replay):
        # The digest is of the log as it was read, so it already covers the arguments that say how to read it.
        arguments = {name: value for name, value in arguments.items() if name not in READER_ARGUMENTS}
        arguments["log"] = scenario.log.digest
    if "histogram" in arguments:
        arguments["histogram"] = _by_content(arguments["histogram"])
    return arguments


def _by_content(histogram: Any) -> Any:
    if isinstance(histogram, Mapping):  # a choice among several
        return {kind: [_by_content(member) for member in members] for kind, members in histogram.items()}
    return file_digest(Path(histogram)) if isinstance(histogram, str | Path) else histogram


def _names_in(given: Any) -> list[str]:
    """Each name that a market or an auction may have: its one, or any of a choice."""
    if not isinstance(given, Mapping):
        return [str(given)]
    return [name for member in given.get("choice", [given.get("name")]) for name in _names_in(member)]


def _runs_unknown_code(env: ScoredEnv, registered_before: Mapping[tuple[str, str], Any]) -> bool:
    """Whether the env has a part of the user's that the file or module named with it did not register.

    Such a part is a live object, and nothing on disk shows what code it runs.
    """
    if not isinstance(env, AuctionEnv):
        return False
    if not is_ours(type(env.scenario).__module__):
        return True
    registered = _registered_parts()
    for kind in ("market", "auction"):
        given = env.scenario.arguments.get(kind)
        for name in _names_in(given):
            if (kind, name) in registered and registered[kind, name] is registered_before.get((kind, name)):
                return True
    return False


def _registered_parts() -> dict[tuple[str, str], Any]:
    """The markets and mechanisms that users have registered, by the env's argument that picks each, and its name."""
    markets = {("market", name): factory for name, factory in registered_markets().items()}
    mechanisms = {("auction", name): factory for name, factory in registered_mechanisms().items()}
    return markets | mechanisms


def find_env(name: str) -> tuple[str, UserCode | None]:
    """The full id of `Paper` or `my_file.py:Mine/Market-v0`, and the code of the user's that registered it."""
    if not isinstance(name, str):
        raise checks.UsageError(f"Name one env by its id, such as 'UCBRoS/Paper-v0', not by {checks.brief(name)}.")
    where, _, env_id = name.rpartition(":")
    code = None if where in ("", "ucbros_gym") else UserCode.find(where)
    return resolve_id(env_id), code


def _make_env(env_id: str, arguments: Mapping[str, Any]) -> ScoredEnv:
    for name in arguments:
        if name in _RESERVED_ARGUMENTS:
            raise checks.UsageError(f"Unknown env argument {name!r}; remove it. The episode's length is `horizon`.")
    try:
        with checks.nesting("An argument of the env", arguments):
            env = gym.make(env_id, **arguments).unwrapped
    except checks.UnknownArgumentError as error:
        # Gymnasium raises it again with every argument appended, and one of those may be a whole log.
        raise (error.__cause__ or error) from None
    assert isinstance(env, ScoredEnv)
    # The spec holds a copy of the arguments, perhaps a whole log, which would be sent to every worker.
    env.spec = None
    return env


def make_setting(
    name: str,
    arguments: Mapping[str, Any],
    episodes: int = 1,
    label: str | None = None,
    description: str | None = None,
    studies_log: bool = True,
) -> Setting:
    """Build an env, and work out its identity and label. Bad arguments raise `UsageError` here, before any run.

    Without `studies_log` there is no `about_log`, which is slow to work out.
    """
    registered_before = _registered_parts()
    env_id, code = find_env(name)
    episodes = checks.integer("episodes", episodes, low=1, high=_MAX_EPISODES)
    with running([] if code is None else [code]):
        env = _make_env(env_id, arguments)
        if isinstance(env, AuctionEnv):
            # Building the last episode raises if a log is too short to hold that many.
            env.scenario.campaign(Streams(0), {"episode": episodes - 1})
    deciding = _deciding_arguments(env)
    code_identity = None if code is None else identity_of(code)
    released_codes = [] if code is None else released_identities_of(code)
    if _runs_unknown_code(env, registered_before):
        code_identity = unrepeatable()
    return Setting(
        label=label or _default_label(env_id, arguments, episodes, log_digest=str(deciding.get("log"))),
        identity=fingerprint(env_id, deciding, episodes, code_identity),
        released_identities=tuple(fingerprint(env_id, deciding, episodes, each) for each in released_codes),
        env_id=env_id,
        arguments=dict(arguments),
        env=env,
        episodes=episodes,
        facts=env.scenario.facts() if isinstance(env, AuctionEnv) else {},
        about_log=env.scenario.about_log() if studies_log and isinstance(env, AuctionEnv) else None,
        code=code,
        definition=in_full(env, arguments),
        description=description,
    )
