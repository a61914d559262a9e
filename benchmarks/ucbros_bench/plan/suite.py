"""Suites: named, versioned lists of envs and agents, in TOML."""

import codecs
import dataclasses
import sys
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from ucbros_bench.core.options import describe
from ucbros_bench.plan.entrants import Entrant, make_entrant, pooled, split_label
from ucbros_bench.plan.match import Match, seed_list
from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError
from ucbros_gym.envs.auction.scenario import overridden
from ucbros_gym.envs.ranges import is_range
from ucbros_gym.envs.registry import resolve_id

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT = 1
DEFAULT_SEEDS = 20

# The keys that each kind of table may have, with the types of their values.
# A shared key may stand at the top of a suite or in one env's table.
_SHARED_KEYS = {"seeds": (int, list), "horizon": (int, float), "episodes": int, "agents": list, "set": dict}
_SUITE_KEYS = {"format": int, "name": str, "version": (int, str), "description": str, "envs": list, **_SHARED_KEYS}
_ENV_KEYS = {"id": str, "name": str, "description": str, **_SHARED_KEYS}
_AGENT_KEYS = {"spec": str, "name": str, "options": dict}
_ABOUT_KEYS = ("name", "version", "description")
# The env arguments that name a file.
_PATH_ARGUMENTS = ("log", "histogram")


class Overrides(NamedTuple):
    """What the command line adds to a suite, or replaces in it. Each applies to every env of the suite.

    Attributes:
        agents: entrants, or specs of agents, to play besides the suite's own.
        seeds: a count or a list of seeds to use in place of the suite's, or None to keep those.
        first_seed: the seed to count from. If it is not 0, a suite's list of seeds gives only their number.
        rivals: whether the suite's own agents play too.
    """

    agents: Sequence[str | Entrant] = ()
    arguments: Mapping[str, Any] = {}
    seeds: int | list[int] | None = None
    first_seed: int = 0
    episodes: int | None = None
    rivals: bool = True


class ListedEnv(NamedTuple):
    """One env of a suite, as its file gives it."""

    env_id: str
    arguments: dict[str, Any]
    seeds: list[int]


def built_in_suites() -> dict[str, Any]:
    """The TOML file of each suite that comes with the package, by the suite's name, in alphabetical order."""
    package_files = sorted(resources.files("ucbros_bench.suites").iterdir(), key=str)
    return {file.name.removesuffix(".toml"): file for file in package_files if file.name.endswith(".toml")}


def _checked_table(what: str, given: Any, key_types: Mapping[str, Any], required: str) -> dict[str, Any]:
    """Check the keys of a suite's, an env's or an agent's table. Plain text is short for `{required: text}`."""
    table = {required: given} if isinstance(given, str) else given
    if not isinstance(table, dict):
        raise UsageError(f"Each {what} must be text or a table, not {checks.brief(given)}.")
    for key, value in table.items():
        checks.choice(f"{what} key", key, key_types)
        if not isinstance(value, key_types[key]):
            fix = "a range goes under `set`" if key == "horizon" and is_range(value) else "see docs/suites.md"
            raise UsageError(f"The {what} key {key!r} cannot be {checks.brief(value)}; {fix}.")
    if not table.get(required):
        raise UsageError(f"A {what} lacks {required!r}; add it.")
    return table


def _decode(content: bytes) -> str:
    """A file's text, whichever line endings and byte order mark the user's editor wrote."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _arguments_in(table: Mapping[str, Any]) -> dict[str, Any]:
    """The env arguments that one table gives: those under `set`, and `horizon`, which has a key of its own."""
    arguments = dict(table.get("set", {}))
    if "horizon" in table:
        arguments["horizon"] = table["horizon"]
    return arguments


def _beside(own: list[Entrant], added: list[Entrant]) -> list[Entrant]:
    """A suite's agents and then the user's, which keep their labels over any built-in that a suite gains."""
    entered = {(each.label, each.identity, each.training_seed) for each in added}
    taken = {each.label for each in added}
    entrants = []
    for each in own:
        is_another = (each.label, each.identity, each.training_seed) not in entered
        if each.built_in_name and each.label in taken and is_another:
            each = dataclasses.replace(each, label=f"{each.label} (the suite's)")
        entrants.append(each)
    return entrants + added


class Suite:
    """Envs, and the agents to play on each, from a parsed TOML file in `folder`. `docs/suites.md` lists its keys.

    Where the same thing is given twice, the command line wins over an env's table, which wins over the suite's top.
    """

    def __init__(self, table: dict[str, Any], folder: Path = Path(), is_built_in: bool = False) -> None:
        # The format is checked first, since a newer one may have keys that would be refused as unknown.
        if isinstance(table.get("format"), int) and table["format"] > FORMAT:
            raise UsageError(
                f"This suite has format {table['format']}, newer than this release reads; upgrade ucbros-gym."
            )
        with checks.nesting("The suite", table):
            self.table = _checked_table("suite", table, _SUITE_KEYS, required="envs")
        self._folder = folder
        self._is_built_in = is_built_in
        # Making an entrant runs the user's code, so one that plays several envs is made once.
        self._made_entrants: dict[str, Entrant] = {}
        self.about: dict[str, Any] = {key: table[key] for key in _ABOUT_KEYS if key in table}

    @classmethod
    def read(cls, name: str) -> "Suite":
        """Read a built-in suite by name, or else a TOML file. One that has no `name` is named after the file."""
        built_in = built_in_suites()
        path = Path(name)
        if name in built_in:
            content = built_in[name].read_bytes()
        elif path.is_file():
            content = path.read_bytes()
        elif path.suffix:
            raise MissingFileError(f"There is no suite file {name}; check the path.")
        else:
            raise checks.unknown("suite", name, [*built_in, "FILE.toml"])
        try:
            table = tomllib.loads(_decode(content))
        except ValueError as error:
            raise UsageError(f"{name} is not TOML in UTF-8 ({error}); mend it there.") from None
        except RecursionError:
            raise checks.too_deep(name) from None
        return cls({"name": path.stem} | table, folder=path.parent, is_built_in=name in built_in)

    def matches(self, overrides: Overrides) -> list[Match]:
        """Build a match for each of the suite's envs, in their order."""
        added_entrants = [make_entrant(agent) if isinstance(agent, str) else agent for agent in overrides.agents]
        with checks.nesting("The suite", self.table):
            own_entrants = [self._entrants(env_table) if overrides.rivals else [] for env_table in self._env_tables()]
        entrants_by_env = [_beside(pooled(entrants), pooled(added_entrants)) for entrants in own_entrants]
        if not all(entrants_by_env):
            raise UsageError("There is no agent to run; add --agent, or `agents` to the suite.")
        pairs = zip(self.settings(overrides), entrants_by_env, strict=True)
        return [match._replace(entrants=entrants) for match, entrants in pairs]

    def settings(self, overrides: Overrides) -> list[Match]:
        """`matches` with no agents in them, so that no agent's code is run."""
        with checks.nesting("The suite", self.table):
            return [Match(self._setting(env, overrides), [], self._seeds(env, overrides)) for env in self._env_tables()]

    def listed_envs(self) -> list[ListedEnv]:
        """What the suite says of each env, which must be registered already. None is built."""
        return [
            ListedEnv(resolve_id(env_table["id"]), self._arguments(env_table), self._seeds(env_table, Overrides()))
            for env_table in self._env_tables()
        ]

    def _env_tables(self) -> list[dict[str, Any]]:
        return [_checked_table("env", given, _ENV_KEYS, required="id") for given in self.table["envs"]]

    def _shared_value(self, env_table: Mapping[str, Any], key: str, default: Any) -> Any:
        """The value in the env's own table, or else the one at the top of the suite, or else the default."""
        return env_table.get(key, self.table.get(key, default))

    def _resolve_path_in(self, spec: str) -> str:
        """An agent's or env's spec, with any path in it taken as relative to the suite's folder."""
        if spec.startswith("sb3:"):
            policy_path = self._folder / spec.removeprefix("sb3:")
            return f"sb3:{policy_path}"
        if ".py:" in spec:
            file_stem, _, name_in_file = spec.partition(".py:")
            return f"{self._folder / file_stem}.py:{name_in_file}"
        return spec

    def _arguments(self, env_table: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that the suite gives one env, before the command line has its say."""
        arguments = overridden(_arguments_in(self.table), _arguments_in(env_table))
        for name in _PATH_ARGUMENTS:
            if isinstance(arguments.get(name), str):
                arguments[name] = str(self._folder / arguments[name])
        return arguments

    def _entrants(self, env_table: Mapping[str, Any]) -> list[Entrant]:
        """The agents that the suite itself enters on one env."""
        entrants = []
        for given in self._shared_value(env_table, "agents", default=[]):
            agent_table = _checked_table("agent", given, _AGENT_KEYS, required="spec")
            label_in_spec, spec = split_label(agent_table["spec"], self._folder)
            options = agent_table.get("options")
            label = agent_table.get("name") or label_in_spec
            if not label and not options:
                # The spec as it was written, since the default label would have the suite's folder in it.
                label = spec
            key = repr(agent_table)
            if key not in self._made_entrants:
                self._made_entrants[key] = make_entrant(self._resolve_path_in(spec), options, label, self._is_built_in)
            entrants.append(self._made_entrants[key])
        return entrants

    def _setting(self, env_table: Mapping[str, Any], overrides: Overrides) -> Setting:
        """One env, with the command line's arguments and episodes laid over the suite's."""
        suite_episodes = self._shared_value(env_table, "episodes", default=1)
        episodes = suite_episodes if overrides.episodes is None else overrides.episodes

        label = None
        if env_table.get("name"):
            # What the command line changed follows the name, so that this is not mistaken for the suite's own env.
            changes = dict(overrides.arguments)
            if episodes != suite_episodes:
                changes["episodes"] = episodes
            label = " ".join([env_table["name"], *describe(changes)])

        arguments = overridden(self._arguments(env_table), overrides.arguments)
        env_id = self._resolve_path_in(env_table["id"])
        setting = make_setting(env_id, arguments, episodes, label, description=env_table.get("description"))
        # Envs that were merely listed in a command are played as a suite with no name.
        is_as_published = not overrides.arguments and episodes == suite_episodes
        version = str(self.about["version"]) if "version" in self.about and is_as_published else None
        return dataclasses.replace(setting, suite=self.about.get("name"), suite_version=version)

    def _seeds(self, env_table: Mapping[str, Any], overrides: Overrides) -> list[int]:
        suite_seeds = self._shared_value(env_table, "seeds", default=DEFAULT_SEEDS)
        count_or_list = suite_seeds if overrides.seeds is None else overrides.seeds
        if overrides.first_seed and isinstance(count_or_list, list):
            # The user wants other seeds than those listed, so play as many, counting from the first seed given.
            return seed_list(len(count_or_list), first=overrides.first_seed)
        return seed_list(count_or_list, first=overrides.first_seed)
