"""Entrants: agents as users name them. An entrant knows its label and its identity, and builds a new agent for a run.

Each kind is a subclass of `Entrant`, and `make_entrant` picks the kind.
"""

import contextlib
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, ClassVar

import ucbros_agents
from ucbros_agents.catalogue import OUTRANK_PLUGINS, default_options
from ucbros_agents.policy import Steered
from ucbros_bench.core.identity import file_digest, fingerprint, unrepeatable
from ucbros_bench.core.options import describe, parse_list
from ucbros_bench.plan.adapters import (
    acts_by_round,
    as_policy,
    bids_by_period,
    check_shape,
    looks_trained,
    seen_by,
    steers,
    takes_batches,
    unmarked,
    warn_of_other_periods,
)
from ucbros_bench.plan.predictor import BatchedFunction, warn_if_one_period
from ucbros_bench.plan.saved_policy import load_policy, policy_codes, policy_files, read_description
from ucbros_bench.plan.user_code.inputs import identity_of
from ucbros_bench.plan.user_code.snapshot import UserCode
from ucbros_bench.plan.wrapping import Wrap, wrapper_names
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.core.old_imports import current_path

ENTRY_POINT_GROUP = "ucbros.agents"
# The built-in agents that are told the market. They are shown for reference, and do not compete.
ORACLE = "oracle"
ORACLES = (ORACLE, "paced-oracle")
_SAVED_POLICY_PREFIX = "sb3:"


class RefusalError(UsageError):
    """An agent declines a problem: its `reset` raised `UsageError`, or its model's spaces do not fit the env."""


@contextlib.contextmanager
def may_refuse() -> Iterator[None]:
    """Within this, a `UsageError` is an agent's refusal. It becomes the cause of a `RefusalError`."""
    try:
        yield
    except UsageError as error:
        raise RefusalError(str(error)) from error


def fitted(agent: Any, env: Any, wrappers: tuple[Wrap, ...]) -> Any:
    """`seen_by`, but a model that does not fit the env raises `RefusalError`. A faulty wrapper is no refusal."""
    return seen_by(agent, env, wrappers, on_misfit=may_refuse)


def _is_built_in(agent: Any) -> bool:
    """Whether an object is one of our own agents, or its class. A user's subclass is not."""
    if isinstance(agent, Steered):
        return False
    agent_class = agent if isinstance(agent, type) else type(agent)
    return agent_class.__module__.startswith("ucbros_agents.")


@dataclass(frozen=True, kw_only=True)
class Entrant(ABC):
    """An agent that has been entered in a benchmark.

    Attributes:
        label: its name in the tables.
        identity: a fingerprint of everything that decides how it plays. Stored runs are found by it.
        options: the arguments of its constructor.
        code: the user's code that defines it, which must be loaded wherever it plays.
        wrappers: those that the user gave for it, the innermost first.
        source: its spec or its own name, if the user gave it another label.
        training_seed: its place among several that share its label, which are trainings of one method.
    """

    label: str
    identity: str
    options: Mapping[str, Any] = field(default_factory=dict)
    code: UserCode | None = None
    wrappers: tuple[Wrap, ...] = ()
    source: str | None = None
    training_seed: int | None = None

    # Whether it lives in the caller's process, and so plays there unless the caller asks for workers.
    is_live: ClassVar[bool] = False

    @property
    def codes(self) -> tuple[UserCode, ...]:
        return () if self.code is None else (self.code,)

    @property
    def needs_own_process(self) -> bool:
        """Whether it always plays in a worker, as code from a user's file does: that may crash or hang."""
        return bool(self.codes)

    @property
    def built_in_name(self) -> str | None:
        """Its name in the catalogue, if it is a built-in agent."""
        return None

    @property
    def predicts_in_batches(self) -> bool:
        """Whether `build` gives a `Predictor` that can act for many seeds in one call."""
        return False

    @property
    def is_trained(self) -> bool:
        """Whether it seems to be the result of one training, which another seed would not repeat."""
        return looks_trained(self._given) and not _is_built_in(self._given)

    @property
    def trained_on(self) -> str | None:
        """The held-out suite that it is known to have learnt from, if any."""
        return None

    def wrapper_names(self, env: Any) -> list[str]:
        """What it is played behind on this unwrapped env, if the user gave any wrappers and it fits."""
        if self.wrappers:
            with contextlib.suppress(RefusalError):
                return wrapper_names(fitted(self._build_for_checks(), env, self.wrappers))
        return []

    def behind(self, wrappers: tuple[Wrap, ...]) -> "Entrant":
        """This agent, to be played behind a user's wrappers. One that knows what it needs comes back as it is."""
        if not wrappers or not self.takes_wrappers:
            return self
        # Wrappers are live objects, so nothing shows whether a stored run was played behind the same.
        return replace(self, wrappers=wrappers, identity=fingerprint(unrepeatable()))

    @property
    def _given(self) -> Any:
        """The class, function or object that the user named, if that is what it is made from."""
        return None

    @property
    def _bids_only_by_period(self) -> bool:
        return bids_by_period(self._given) and not acts_by_round(self._given)

    @property
    def takes_wrappers(self) -> bool:
        return self.built_in_name is None and not _is_built_in(self._given) and not self._bids_only_by_period

    @abstractmethod
    def build(self) -> Any:
        """A `Policy` to play one run with."""

    def check_fits(self, env: Any) -> None:
        """Raise `UsageError` for what can be seen to be wrong before any run on this unwrapped env."""
        agent = self._build_for_checks()
        seen = fitted(agent, env, self.wrappers)
        if seen.has_wrapper_attr("plays_periods"):
            warn_if_one_period(env.problem.horizon, seen.get_wrapper_attr("length"))
        if agent is not None:
            with may_refuse():
                agent.reset(env.problem, ucbros_agents.agent_rng(seed=0))

    def check_shape(self) -> None:
        """Raise `UsageError` if what the user named is no form of agent. None of its code is run."""
        if self._given is not None:
            check_shape(self._given, self.options)

    def _build_for_checks(self) -> Any:
        """The agent, or else None or a stand-in. A user's own code is not run, since its faults belong to its runs."""
        given = self._given
        if given is None:
            return self.build()
        self.check_shape()
        warn_of_other_periods(given)
        if takes_batches(given):
            return self.build()
        return as_policy(Steered(lambda _: (0, 0), given.steered_periods), {}) if steers(given) else None

    def check_plays_rounds(self, env: Any) -> None:
        """`check_fits`, for a command that needs the agent to act in each round."""
        acts_by_period = self._bids_only_by_period or steers(self._given)
        if acts_by_period or (self.predicts_in_batches and self.build().acts_by_period):
            raise UsageError(
                "This agent acts once a period, not auction by auction. Score it with `ucbros run` or, if it steers, "
                "record it with `ucbros collect --suite`."
            )
        self.check_fits(env)


@dataclass(frozen=True, kw_only=True)
class BuiltInEntrant(Entrant):
    """One of the agents that come with the package."""

    name: str

    @property
    def built_in_name(self) -> str:
        return self.name

    @property
    def _bids_only_by_period(self) -> bool:
        return self.name not in ucbros_agents.names()

    @property
    def is_trained(self) -> bool:
        return "training_seed" in default_options(self.name)

    def build(self) -> Any:
        return as_policy(ucbros_agents.make(self.name, **self.options), {})


@dataclass(frozen=True, kw_only=True)
class SavedPolicyEntrant(Entrant):
    """A trained model from disk. It holds the content of its `policy_files`, so that it can travel to any worker."""

    files: Mapping[str, bytes]
    model_codes: tuple[UserCode, ...] = ()

    @property
    def codes(self) -> tuple[UserCode, ...]:
        return self.model_codes

    @property
    def predicts_in_batches(self) -> bool:
        return True

    @property
    def is_trained(self) -> bool:
        return True

    @property
    def trained_on(self) -> str | None:
        return read_description(self.files["description"]).get("trained_on") if "description" in self.files else None

    def build(self) -> Any:
        return load_policy(self.files, self.codes, **self.options)

    @property
    def takes_wrappers(self) -> bool:
        return "description" not in self.files  # a folder from `ucbros train` records its own


@dataclass(frozen=True, kw_only=True)
class CodeEntrant(Entrant):
    """A class, function or object, named `attribute`, in a user's file or module."""

    code: UserCode
    attribute: str
    is_batched: bool = False

    @property
    def predicts_in_batches(self) -> bool:
        return self.is_batched

    @property
    def _given(self) -> Any:
        return self.code.attribute(self.attribute)

    def build(self) -> Any:
        return as_policy(self._given, self._options_here())

    def _options_here(self) -> dict[str, Any]:
        return {name: self._as_here(value) for name, value in self.options.items()}

    def _as_here(self, option: Any) -> Any:
        """On a cluster, an option that is an absolute path must name the copy."""
        if isinstance(option, str | Path) and os.path.isabs(option):
            return type(option)(self.code.named_paths.get(str(option), option))
        return option


@dataclass(frozen=True, kw_only=True)
class LiveEntrant(Entrant):
    """A class, function or object that was passed to `evaluate`. It is not copied, so runs here share one object."""

    agent: Any

    is_live = True

    @property
    def _given(self) -> Any:
        return self.agent

    @property
    def predicts_in_batches(self) -> bool:
        return takes_batches(self.agent)

    def build(self) -> Any:
        return as_policy(self.agent, self.options)


def _saved_policy_entrant(spec: str, options: Mapping[str, Any], label: str) -> Entrant:
    if parts := re.fullmatch(r"(.+):periods=(\d+)", spec):
        spec, options = parts[1], {"periods": int(parts[2]), **options}
    for name, periods in options.items():
        checks.choice("sb3 option", name, ["periods"])
        checks.integer(name, periods, low=1, high=MAX_HORIZON)
    location = Path(spec.removeprefix(_SAVED_POLICY_PREFIX)).expanduser()
    paths = policy_files(location)
    files = {role: path.read_bytes() for role, path in paths.items()}
    codes = policy_codes(files)
    if options and "description" in files:
        raise UsageError(f"{location} records its own periods; drop that option.")
    identity = fingerprint("sb3", file_digest(*paths.values()), *map(identity_of, codes), *options.values())
    return SavedPolicyEntrant(label=label, identity=identity, options=options, files=files, model_codes=codes)


def _plugins() -> dict[str, str]:
    return {plugin.name: plugin.value for plugin in entry_points(group=ENTRY_POINT_GROUP)}


def _names_built_in(name: str) -> bool:
    """Whether a name means one of our agents. A user's plug-in keeps its name over any that we add later."""
    return name in OUTRANK_PLUGINS or (name in ucbros_agents.names(all=True) and name not in _plugins())


def _code_entrant(name: str, options: Mapping[str, Any], label: str) -> Entrant:
    """From `FILE.py:CLASS`, `MODULE:CLASS`, or the name of an installed plug-in."""
    plugins = _plugins()
    where, _, attribute = plugins.get(name, name).rpartition(":")
    if name.endswith(".py"):
        raise UsageError(f"Name the class in {name} too, as in {name}:MyAgent.")
    if name.endswith(".zip"):
        raise UsageError(f"Name a saved SB3 model as sb3:{name}.")
    if not where:
        raise checks.unknown("agent", name, [*ucbros_agents.names(all=True), *plugins, "FILE.py:CLASS", "sb3:DIR"])
    if where in ucbros_agents.names(all=True) and name not in plugins:
        raise UsageError(f"The options of {where} must be name=value, as in paced-ros:margin=0.02.")
    # A stored suite may name one of our own classes by the path that it was released with.
    where, _, attribute = current_path(f"{where}:{attribute}").rpartition(":")
    code = UserCode.find(where, options.values())
    agent = code.attribute(attribute)  # raises if the code does not import, or lacks this name
    identity = fingerprint(identity_of(code), attribute, options)
    return CodeEntrant(
        label=label,
        identity=identity,
        options=options,
        code=code,
        attribute=attribute,
        is_batched=isinstance(agent, BatchedFunction | Steered) and takes_batches(agent),
    )


def _split_options(spec: str) -> tuple[str, dict[str, Any]]:
    """`paced-ros:margin=0.02` as the agent's name and its options."""
    parts = re.fullmatch(r"(?P<name>.*?):(?P<options>\w+=.*)", spec, re.DOTALL)
    if parts is None:
        return spec, {}
    return parts["name"], parse_list(parts["options"])


def split_label(spec: str, folder: Path = Path()) -> tuple[str | None, str]:
    """`NAME=SPEC` as its two parts. A spec with no name comes back after None. Paths are relative to `folder`."""
    parts = re.fullmatch(r"(?P<label>[^:/]+)=(?P<spec>.+)", spec, re.DOTALL)
    # A path may have an equals sign too, as in lr=0.1/agent.py.
    if parts is None or os.path.isfile(folder / spec.partition(":")[0]):
        return None, spec
    return parts["label"].strip(), parts["spec"].strip()


def _entrant_of_spec(spec: str, options: Mapping[str, Any], is_ours: bool) -> Entrant:
    if spec.startswith(_SAVED_POLICY_PREFIX):
        return _saved_policy_entrant(spec, options, label=spec)
    name, spec_options = _split_options(spec)
    options = {**spec_options, **options}
    label = f"{name}:{','.join(describe(options))}" if options else name
    if is_ours or _names_built_in(name):
        # Defaults count too, or changing one would reuse the runs played with the old.
        identity = fingerprint(name, default_options(name) | options)
        return BuiltInEntrant(label=label, identity=identity, options=options, name=name)
    return _code_entrant(name, options, label)


def make_entrant(
    agent: Any, options: Mapping[str, Any] | None = None, label: str | None = None, is_ours: bool = False
) -> Entrant:
    """The entrant for a spec or a live object. `options` and `label` override those in the spec.

    A spec that `is_ours` names a built-in agent, whatever plug-ins there are.
    """
    options = dict(options or {})
    if isinstance(agent, str):
        label_in_spec, spec = split_label(agent)
        label = label or label_in_spec
        entrant = _entrant_of_spec(spec, options, is_ours)
    else:
        own_name = getattr(agent, "__name__", None) or type(agent).__name__
        entrant = LiveEntrant(label=str(own_name), identity=fingerprint(unrepeatable()), options=options, agent=agent)
    return replace(entrant, label=label, source=entrant.label) if label else entrant


def pooled(entrants: Sequence[Entrant]) -> list[Entrant]:
    """The entrants, with those that the user gave one label numbered as its training seeds.

    One that is entered twice counts once, or it would pass for two trainings that agree.
    """
    by_label: dict[str, dict[object, Entrant]] = {}
    for entrant in entrants:
        folders = [code.folder for code in entrant.codes]
        sameness = id(unmarked(entrant.agent)) if isinstance(entrant, LiveEntrant) else (entrant.identity, *folders)
        by_label.setdefault(entrant.label, {}).setdefault(sameness, entrant)
    numbered: list[Entrant] = []
    for members in by_label.values():
        is_pool = len(members) > 1 and all(member.source for member in members.values())
        for number, member in enumerate(members.values()):
            numbered.append(replace(member, training_seed=number) if is_pool else member)
    return numbered
