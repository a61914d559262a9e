"""Agents as users name them: what to call each, how to tell it from any other, and how to build it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Literal

import numpy as np

import ucbros_agents
from ucbros_bench.core.identity import file_digest, fingerprint, unrepeatable
from ucbros_bench.core.options import describe, parse_list
from ucbros_bench.plan.adapters import as_policy, check_shape, is_sb3_model
from ucbros_bench.plan.user_code import UserCode
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

ENTRY_POINT_GROUP = "ucbros.agents"


@dataclass(frozen=True)
class Entrant:
    """`target` is a built-in's name, a name in `code`, a saved policy's files, or a live object."""

    label: str
    identity: str
    kind: Literal["built-in", "code", "sb3", "object"]
    target: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    code: UserCode | None = None

    @property
    def predicts_in_batches(self) -> bool:
        return self.kind == "sb3" or (self.kind == "object" and is_sb3_model(self.target))

    def build(self) -> Any:
        if self.kind == "built-in":
            return ucbros_agents.make(self.target, **self.options)
        if self.kind == "sb3":
            from ucbros_bench.plan.saved_policy import load_policy

            return load_policy(self.target)
        return as_policy(self.target if self.code is None else self.code.attribute(self.target), self.options)

    def check_fits(self, problem: Any, rng: np.random.Generator) -> None:
        """Raise for a bad option, a missing method, or one of our own agents on a problem that it cannot play."""
        if self.kind in ("built-in", "sb3") or self.predicts_in_batches:
            self.build().reset(problem, rng)
            return
        # A user's class is not instantiated here: its faults belong to its runs.
        target = self.target if self.code is None else self.code.attribute(self.target)
        check_shape(target, self.options)


def _from_text(text: str, given: Mapping[str, Any], label: str | None) -> Entrant:
    if text.startswith("sb3:"):
        from ucbros_bench.plan.saved_policy import policy_files

        for name in given:
            checks.choice("sb3 option", name, [])
        paths = policy_files(Path(text[4:]).expanduser())
        files = {role: path.read_bytes() for role, path in paths.items()}
        return Entrant(label or text, fingerprint("sb3", file_digest(*paths.values())), "sb3", files)
    split = re.fullmatch(r"(.*?):(\w+=.*)", text, re.DOTALL)
    name, options = (split[1], parse_list(split[2]) | dict(given)) if split else (text, dict(given))
    label = label or ":".join([name, ",".join(describe(options))]).rstrip(":")
    if name in ucbros_agents.names():
        return Entrant(label, fingerprint(name, options), "built-in", name, options)
    plugins = {plugin.name: plugin.value for plugin in entry_points(group=ENTRY_POINT_GROUP)}
    where, _, attribute = plugins.get(name, name).rpartition(":")
    if name.endswith(".py"):
        raise UsageError(f"Name the class in {name} too, as in {name}:MyAgent.")
    if not where:
        raise checks.unknown("agent", name, [*ucbros_agents.names(), *plugins, "FILE.py:CLASS", "sb3:DIR"])
    if where in ucbros_agents.names():
        raise UsageError(f"The options of {where} must be name=value, as in paced-ros:margin=0.02.")
    code = UserCode.find(where)
    code.attribute(attribute)
    # The folder counts too: equal code in two folders may read different files beside it.
    return Entrant(label, fingerprint(code.root, code.digest, attribute, options), "code", attribute, options, code)


def make_entrant(agent: Any, options: Mapping[str, Any] | None = None, label: str | None = None) -> Entrant:
    """From a spec such as `paced-ros:margin=0.02` or `my_file.py:MyAgent`, or from a live object."""
    if isinstance(agent, str):
        return _from_text(agent, options or {}, label)
    name = getattr(agent, "__name__", None) or type(agent).__name__
    return Entrant(label or str(name), fingerprint(unrepeatable()), "object", agent, options or {})
