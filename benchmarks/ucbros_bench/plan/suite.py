"""Suites: named, versioned lists of envs and agents, in TOML."""

import codecs
import sys
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from ucbros_bench.core.options import describe
from ucbros_bench.plan.entrants import Entrant, make_entrant
from ucbros_bench.plan.match import Match, seed_list
from ucbros_bench.plan.settings import make_setting
from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError
from ucbros_gym.envs.auction.scenario import overridden

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT = 1
DEFAULT_SEEDS = 20
_SHARED_KEYS = {"seeds": (int, list), "horizon": (int, float), "episodes": int, "agents": list, "set": dict}
_SUITE_KEYS = {"format": int, "name": str, "version": (int, str), "description": str, "envs": list, **_SHARED_KEYS}
_ENV_KEYS = {"id": str, "name": str, **_SHARED_KEYS}
_AGENT_KEYS = {"spec": str, "name": str, "options": dict}
_PATH_ARGUMENTS = ("log", "histogram")


class Overrides(NamedTuple):
    """What the command line adds to a suite, or replaces in it."""

    agents: Sequence[str] = ()
    arguments: Mapping[str, Any] = {}
    seeds: int | None = None
    first_seed: int = 0
    episodes: int | None = None


def built_in_suites() -> dict[str, Any]:
    files = resources.files("ucbros_bench.suites").iterdir()
    return {file.name.removesuffix(".toml"): file for file in sorted(files, key=str) if file.name.endswith(".toml")}


def _table(what: str, given: Any, keys: Mapping[str, Any], required: str) -> dict[str, Any]:
    """A checked table. Plain text stands for one with only the required key."""
    table = {required: given} if isinstance(given, str) else given
    if not isinstance(table, dict):
        raise UsageError(f"Each {what} must be text or a table, not {checks.brief(given)}.")
    for key, value in table.items():
        if not isinstance(value, keys[checks.choice(f"{what} key", key, keys)]):
            raise UsageError(f"The {what} key {key!r} cannot be {checks.brief(value)}; see docs/benchmarking.md.")
    if not table.get(required):
        raise UsageError(f"A {what} lacks {required!r}; add it.")
    return table


class Suite:
    """Paths in a suite are relative to `folder`."""

    def __init__(self, table: dict[str, Any], folder: Path = Path()) -> None:
        if isinstance(table.get("format"), int) and table["format"] > FORMAT:
            raise UsageError(
                f"This suite has format {table['format']}, newer than this release reads; upgrade ucbros-gym."
            )
        self._table, self._folder = _table("suite", table, _SUITE_KEYS, "envs"), folder
        self.about: dict[str, Any] = {key: table[key] for key in ("name", "version", "description") if key in table}

    @classmethod
    def read(cls, name: str) -> "Suite":
        shipped, path = built_in_suites(), Path(name)
        if name not in shipped and not path.is_file():
            if path.suffix:
                raise MissingFileError(f"There is no suite file {name}; check the path.")
            raise checks.unknown("suite", name, [*shipped, "FILE.toml"])
        content = shipped.get(name, path).read_bytes()
        encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        try:
            table = tomllib.loads("\n".join(content.decode(encoding).replace("\r\n", "\n").split("\r")))
        except ValueError as error:
            raise UsageError(f"{name} is not TOML in UTF-8 ({error}); mend it there.") from None
        return cls({"name": path.stem} | table, path.parent)

    def _beside(self, spec: str) -> str:
        """An agent's or env's spec, with its file or folder looked for beside the suite."""
        if spec.startswith("sb3:"):
            return f"sb3:{self._folder / spec[4:]}"
        where, found, rest = spec.partition(".py:")
        return f"{self._folder / where}.py:{rest}" if found else spec

    def _entrant(self, given: Any) -> Entrant:
        table = _table("agent", given, _AGENT_KEYS, "spec")
        label = table.get("name") or (None if table.get("options") else table["spec"])
        return make_entrant(self._beside(table["spec"]), table.get("options"), label)

    def matches(self, overrides: Overrides) -> list[Match]:
        added, matches = [make_entrant(spec) for spec in overrides.agents], []
        for given in self._table["envs"]:
            env = _table("env", given, _ENV_KEYS, "id")
            layers = (
                each.get("set", {}) | {key: each[key] for key in {"horizon"} & set(each)} for each in (self._table, env)
            )
            arguments = overridden(*layers)
            for name in _PATH_ARGUMENTS:
                if isinstance(arguments.get(name), str):
                    arguments[name] = str(self._folder / arguments[name])
            own: dict[str, Any] = {"seeds": DEFAULT_SEEDS, "episodes": 1, "agents": []} | self._table | env
            entrants = [*map(self._entrant, own["agents"]), *added]
            if not entrants:
                raise UsageError("There is no agent to run; add --agent, or `agents` to the suite.")
            episodes = own["episodes"] if overrides.episodes is None else overrides.episodes
            changed = dict(overrides.arguments) | ({} if episodes == own["episodes"] else {"episodes": episodes})
            label = env.get("name") and " ".join([env["name"], *describe(changed)])
            setting = make_setting(self._beside(env["id"]), overridden(arguments, overrides.arguments), episodes, label)
            seeds = own["seeds"] if overrides.seeds is None else overrides.seeds
            if overrides.first_seed and isinstance(seeds, list):
                seeds = len(seeds)
            matches.append(Match(setting, entrants, seed_list(seeds, overrides.first_seed)))
        return matches
