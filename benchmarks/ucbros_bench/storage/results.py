"""Finished runs under their labels, as tables."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym

from ucbros_bench.core.options import parse_pairs
from ucbros_bench.play.bid_counts import SIDES
from ucbros_bench.storage.outcome import RunKey, RunOutcome
from ucbros_bench.storage.reference import REFUSAL_SCORE, is_refusal
from ucbros_gym.scoring.ledger import auction_ledger

if TYPE_CHECKING:
    import pandas as pd

# Every table of results starts with these columns, even where some of them stay empty.
_LEADING_COLUMNS = [
    "env", "setting", "agent", "seed", "episode", "horizon", "total_value", "total_spend", "regret",
    "budget_violation", "ros_violation", "shortfall", "expected_regret", "optimum", "budget", "wins",
]  # fmt: skip
STEADY_COLUMNS = ["steady_regret", "wrong_bids", "unspent_budget", "unused_slack"]
# What a setting's entry, and each of its rows, says of its suite.
SUITE_KEYS = ("suite", "suite_version")
_LAST_COLUMNS = [
    *STEADY_COLUMNS, *SIDES, "budget_dual", "ros_dual", "steady_shortfall", *SUITE_KEYS, "trained_on", "max_value",
    "setting_id", "built_in", "training_seed", "shipped", "outdated", "error",
]  # fmt: skip
# What an episode drew has a column for each argument, named by this and the argument's path.
DRAWN_PREFIX = "drawn."
# What 0.2 stored of an auction run with a steady regret, from which its steady shortfall follows.
_RELEASED_SCORES = {*STEADY_COLUMNS, "budget_violation", "ros_violation", "budget"}

# What a label stands for, as the manifest stores it: an "identity", and a description of the setting or the agent.
Entry = dict[str, Any]


class LabelledRun(NamedTuple):
    """A run, with the names that it has in the tables."""

    setting: str
    agent: str
    key: RunKey
    outcome: RunOutcome


def _append_rows(columns: dict[str, list[Any]], new_columns: dict[str, list[Any]]) -> None:
    """Add rows of curves to the end of `columns`. A column that only one side has is filled out with NaN."""
    old_row_count = len(columns["round"])
    new_row_count = len(new_columns["round"])
    for name in new_columns:
        if name not in columns:
            columns[name] = [math.nan] * old_row_count
    for name, column in columns.items():
        column.extend(new_columns.get(name, [math.nan] * new_row_count))


def _released_max_value(entry: Entry) -> float | None:
    """Version 0.1 did not store a setting's `max_value`, so this works it out from what it did store."""
    given = parse_pairs(entry["arguments"]).get("max_value")
    spec = gym.registry.get(entry["env"])
    preset = None if spec is None else spec.kwargs.get("preset")
    if given or preset is None:
        return given
    return float(preset.get("max_value") or 1)


def drawn_columns(drawn: Mapping[str, Any]) -> dict[str, Any]:
    """What an episode drew, by the name of each column."""
    return {f"{DRAWN_PREFIX}{path}": value for path, value in drawn.items()}


def _released_steady_shortfall(row: Mapping[str, Any]) -> float:
    """The score of a run that was stored without one, or NaN if it does not follow from what was stored."""
    if not _RELEASED_SCORES.issubset(row):
        return math.nan
    duals = {}
    for constraint, part in (("budget", "unspent_budget"), ("ros", "unused_slack")):
        # The part is minus the dual times the violation. With no violation, the dual makes no difference.
        violation = row[f"{constraint}_violation"]
        duals[f"{constraint}_dual"] = -row[part] / violation if violation else 0.0
    budget_rate = row["budget"] / row["horizon"]
    ledger = auction_ledger(row["optimum"], budget_rate, ros_target=math.nan, max_value=row["max_value"] or math.nan)
    return ledger.steady_shortfall(row["horizon"], {**row, **duals})


def identities_of(entry: Entry) -> list[str]:
    """What a label stands for now, and then what earlier revisions called the same thing."""
    return [entry["identity"], *entry.get("earlier", [])]


def members_of(entry: Entry) -> list[Entry]:
    """The agents that a label stands for, each with an "identity" and perhaps a "training_seed"."""
    members: list[Entry] = entry.get("pooled", [entry])
    return members


def _newest(keys: list[RunKey]) -> list[RunKey]:
    """The runs of the current revision, or if there are none, those of the latest that has any."""
    if not keys:
        return []
    newest = max(keys, key=lambda key: (not key.is_outdated, key.revision))
    source = (newest.setting, newest.agent, newest.revision)
    return [key for key in keys if (key.setting, key.agent, key.revision) == source]


@dataclass
class Results:
    """Finished runs, and the labels by which the tables name their settings and agents.

    Settings and agents are keyed by label. A run whose setting or agent has no label is left out of the tables.
    `shipped` has the keys of the runs that came from reference results, and were not played here.
    """

    settings: dict[str, Entry] = field(default_factory=dict)
    agents: dict[str, Entry] = field(default_factory=dict)
    runs: dict[RunKey, RunOutcome] = field(default_factory=dict)
    shipped: set[RunKey] = field(default_factory=set)

    def labelled(self) -> Iterator[LabelledRun]:
        """Each run that has labels: in the order of `settings`, then of `agents` and their members, then by seed.

        An agent's runs on a setting all come from one revision. Outdated ones are given until there are newer.
        """
        keys_by_identities: dict[tuple[str, str], list[RunKey]] = {}
        for key in sorted(self.runs):
            keys_by_identities.setdefault((key.setting, key.agent), []).append(key)

        for setting_label, setting_entry in self.settings.items():
            for agent_label, agent_entry in self.agents.items():
                for member in members_of(agent_entry):
                    pairs = itertools.product(identities_of(setting_entry), identities_of(member))
                    keys = [key for identities in pairs for key in keys_by_identities.get(identities, [])]
                    for key in _newest(keys):
                        yield LabelledRun(setting_label, agent_label, key, self.runs[key])

    def by_suite(self) -> list["Results"]:
        """The results of each suite, in the order first met. Settings of no suite are together."""
        settings_by_suite: dict[str | None, dict[str, Entry]] = {}
        for label, entry in self.settings.items():
            settings_by_suite.setdefault(entry.get("suite"), {})[label] = entry
        if len(settings_by_suite) <= 1:
            return [self]
        return [replace(self, settings=settings)._with_present_members() for settings in settings_by_suite.values()]

    def _with_present_members(self) -> "Results":
        """A label pools only the trainings that have runs here. One suite may ship more of a policy's than another."""
        present = {run.key.agent for run in self.labelled()}
        agents = {}
        for label, entry in self.agents.items():
            members = [member for member in entry.get("pooled", []) if not present.isdisjoint(identities_of(member))]
            agents[label] = entry | {"pooled": members} if members else entry
        return replace(self, agents=agents)

    def failures(self) -> list[LabelledRun]:
        """The runs of `labelled` that ended in an error other than a refusal, in the same order."""
        return [run for run in self.labelled() if run.outcome.error is not None and not is_refusal(run.outcome.error)]

    def _training_seed(self, run: LabelledRun) -> int | None:
        members = members_of(self.agents[run.agent])
        return next(member.get("training_seed") for member in members if run.key.agent in identities_of(member))

    def _rows(self, run: LabelledRun) -> Iterator[dict[str, Any]]:
        """One run's rows in `frame`."""
        setting_entry = self.settings[run.setting]
        own_columns = [episode["scores"] | drawn_columns(episode.get("drawn", {})) for episode in run.outcome.episodes]
        if not own_columns:
            # A run with no episodes needs a row to show its error in.
            score = REFUSAL_SCORE if is_refusal(run.outcome.error) else math.nan
            own_columns = [{"horizon": setting_entry["horizon"], **run.outcome.terms, "steady_shortfall": score}]
        for number, columns in enumerate(own_columns):
            row = {
                "env": setting_entry["env"],
                "setting": run.setting,
                "agent": run.agent,
                "seed": run.key.seed,
                "episode": number,
                "max_value": setting_entry.get("max_value") or _released_max_value(setting_entry),
                **columns,
                **setting_entry["facts"],
                **{key: setting_entry.get(key) for key in SUITE_KEYS},
                "trained_on": self.agents[run.agent].get("trained_on"),
                "setting_id": setting_entry["identity"],
                "built_in": self.agents[run.agent]["built_in"],
                "training_seed": self._training_seed(run),
                "shipped": run.key in self.shipped,
                "outdated": run.key.is_outdated,
                "error": run.outcome.error,
            }
            if "steady_shortfall" not in row:
                row["steady_shortfall"] = _released_steady_shortfall(row)
            yield row

    def frame(self) -> "pd.DataFrame":
        """A row for each episode of each run. A failed or refused run has one row, with its `error`."""
        import pandas as pd

        rows = [row for run in self.labelled() for row in self._rows(run)]
        # Columns that only some settings have follow the leading ones, in the order first met.
        names_met = dict.fromkeys(itertools.chain(_LEADING_COLUMNS, *rows))
        columns = [name for name in names_met if name not in _LAST_COLUMNS]
        columns.sort(key=lambda name: name.startswith(DRAWN_PREFIX))
        columns += _LAST_COLUMNS
        return pd.DataFrame(rows, columns=columns).astype({"max_value": float, "training_seed": float})

    def curves(self) -> "pd.DataFrame":
        """A row for each stored point of each episode, with the totals and scores up to its `round`."""
        import pandas as pd

        columns: dict[str, list[Any]] = {"setting": [], "agent": [], "seed": [], "episode": [], "round": []}
        for run in self.labelled():
            for number, episode in enumerate(run.outcome.episodes):
                if "curves" not in episode:  # it was rebuilt from its row
                    continue
                point_count = len(episode["curves"]["round"])
                episode_columns = {
                    "setting": [run.setting] * point_count,
                    "agent": [run.agent] * point_count,
                    "seed": [run.key.seed] * point_count,
                    "episode": [number] * point_count,
                    **episode["curves"],
                }
                if "pooled" in self.agents[run.agent]:
                    episode_columns["training_seed"] = [self._training_seed(run)] * point_count
                _append_rows(columns, episode_columns)
        return pd.DataFrame(columns)
