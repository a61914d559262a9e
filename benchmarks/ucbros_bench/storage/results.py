"""Finished runs under their labels, as tables."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym

from ucbros_bench.core.options import parse_pairs
from ucbros_bench.storage.outcome import RunKey, RunOutcome

if TYPE_CHECKING:
    import pandas as pd

# Every table of results starts with these columns, even where some of them stay empty.
_LEADING_COLUMNS = [
    "env", "setting", "agent", "seed", "episode", "horizon", "total_value", "total_spend", "regret",
    "budget_violation", "ros_violation", "shortfall", "expected_regret", "optimum", "budget", "wins",
]  # fmt: skip
STEADY_COLUMNS = ["steady_regret", "wrong_bids", "unspent_budget", "unused_slack"]
_LAST_COLUMNS = [*STEADY_COLUMNS, "max_value", "setting_id", "built_in", "outdated", "error"]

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
    """The first release did not store a setting's `max_value`, so this works it out from what it did store."""
    given = parse_pairs(entry["arguments"]).get("max_value")
    spec = gym.registry.get(entry["env"])
    preset = None if spec is None else spec.kwargs.get("preset")
    if given or preset is None:
        return given
    return float(preset.get("max_value") or 1)


def _identities(entry: Entry) -> list[str]:
    """What a label stands for now, and then what earlier revisions called the same thing."""
    return [entry["identity"], *entry.get("earlier", [])]


def _newest(keys: list[RunKey]) -> list[RunKey]:
    """The runs of the current revision, or if there are none, those of the latest that has any."""
    if not keys:
        return []
    newest = max(keys, key=lambda key: (not key.is_outdated, key.revision))
    return [key for key in keys if key._replace(seed=newest.seed) == newest]


@dataclass
class Results:
    """Finished runs, and the labels by which the tables name their settings and agents.

    Settings and agents are keyed by label. A run whose setting or agent has no label is left out of the tables.
    """

    settings: dict[str, Entry] = field(default_factory=dict)
    agents: dict[str, Entry] = field(default_factory=dict)
    runs: dict[RunKey, RunOutcome] = field(default_factory=dict)

    def labelled(self) -> Iterator[LabelledRun]:
        """Each run that has labels: in the order of `settings`, then of `agents`, then by rising seed.

        An agent's runs on a setting all come from one revision. Outdated ones are given until there are newer.
        """
        keys_by_identities: dict[tuple[str, str], list[RunKey]] = {}
        for key in sorted(self.runs):
            keys_by_identities.setdefault((key.setting, key.agent), []).append(key)

        for setting_label, setting_entry in self.settings.items():
            for agent_label, agent_entry in self.agents.items():
                keys: list[RunKey] = []
                for identities in itertools.product(_identities(setting_entry), _identities(agent_entry)):
                    keys += keys_by_identities.get(identities, [])
                for key in _newest(keys):
                    yield LabelledRun(setting_label, agent_label, key, self.runs[key])

    def failures(self) -> list[LabelledRun]:
        """The runs of `labelled` that ended in an error, in the same order."""
        return [run for run in self.labelled() if run.outcome.error is not None]

    def _rows(self, run: LabelledRun) -> Iterator[dict[str, Any]]:
        """One run's rows in `frame`."""
        setting_entry = self.settings[run.setting]
        if run.outcome.episodes:
            scores_by_episode = [episode["scores"] for episode in run.outcome.episodes]
        else:
            # A failed run has no episodes, but needs a row to show its error in.
            scores_by_episode = [{"horizon": setting_entry["horizon"]}]
        for number, scores in enumerate(scores_by_episode):
            yield {
                "env": setting_entry["env"],
                "setting": run.setting,
                "agent": run.agent,
                "seed": run.key.seed,
                "episode": number,
                **scores,
                **setting_entry["facts"],
                "max_value": setting_entry.get("max_value") or _released_max_value(setting_entry),
                "setting_id": setting_entry["identity"],
                "built_in": self.agents[run.agent]["built_in"],
                "outdated": run.key.is_outdated,
                "error": run.outcome.error,
            }

    def frame(self) -> "pd.DataFrame":
        """A row for each episode of each run. A failed run has one row, with its `error` and no figures."""
        import pandas as pd

        rows: list[dict[str, Any]] = []
        for run in self.labelled():
            rows.extend(self._rows(run))

        # Columns that only some settings have follow the leading ones, in the order first met.
        columns = list(_LEADING_COLUMNS)
        names_met = dict.fromkeys(name for row in rows for name in row)
        for name in names_met:
            if name not in columns and name not in _LAST_COLUMNS:
                columns.append(name)
        columns += _LAST_COLUMNS
        return pd.DataFrame(rows, columns=columns).astype({"max_value": float})

    def curves(self) -> "pd.DataFrame":
        """A row for each stored point of each episode, with the totals and scores up to its `round`."""
        import pandas as pd

        columns: dict[str, list[Any]] = {"setting": [], "agent": [], "seed": [], "episode": [], "round": []}
        for run in self.labelled():
            for number, episode in enumerate(run.outcome.episodes):
                point_count = len(episode["curves"]["round"])
                episode_columns = {
                    "setting": [run.setting] * point_count,
                    "agent": [run.agent] * point_count,
                    "seed": [run.key.seed] * point_count,
                    "episode": [number] * point_count,
                    **episode["curves"],
                }
                _append_rows(columns, episode_columns)
        return pd.DataFrame(columns)
