"""Finished runs under their labels, as tables."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ucbros_bench.storage.outcome import RunKey, RunOutcome

if TYPE_CHECKING:
    import pandas as pd

_LEADING = [
    "env", "setting", "agent", "seed", "episode", "horizon", "total_value", "total_spend", "regret",
    "budget_violation", "ros_violation", "shortfall", "expected_regret", "optimum", "budget", "wins",
]  # fmt: skip
Entry = dict[str, Any]


@dataclass
class Results:
    """`settings` and `agents` map each label to its identity and description. Runs are held by identity."""

    settings: dict[str, Entry] = field(default_factory=dict)
    agents: dict[str, Entry] = field(default_factory=dict)
    runs: dict[RunKey, RunOutcome] = field(default_factory=dict)

    def labelled(self) -> Iterator[tuple[str, str, RunKey, RunOutcome]]:
        """Each current run with its setting's and agent's labels, in a fixed order."""
        seeds: dict[tuple[str, str], list[RunKey]] = {}
        for key in sorted(self.runs):
            seeds.setdefault(key[:2], []).append(key)
        for setting, setting_entry in self.settings.items():
            for agent, agent_entry in self.agents.items():
                for key in seeds.get((setting_entry["identity"], agent_entry["identity"]), []):
                    yield setting, agent, key, self.runs[key]

    def failures(self) -> list[tuple[str, str, RunKey, RunOutcome]]:
        return [run for run in self.labelled() if run[3].error is not None]

    def frame(self) -> "pd.DataFrame":
        """A row for each episode of each run. A failed run has one row, with its `error` and no figures."""
        import pandas as pd

        rows = []
        for setting, agent, key, outcome in self.labelled():
            entry = self.settings[setting]
            names = {"env": entry["env"], "setting": setting, "agent": agent, "seed": key.seed}
            for number, episode in enumerate(outcome.episodes or [{"scores": {"horizon": entry["horizon"]}}]):
                rows.append(names | {"episode": number} | episode["scores"] | entry["facts"] | {"error": outcome.error})
        others = {name: None for row in rows for name in row if name not in _LEADING and name != "error"}
        return pd.DataFrame(rows, columns=[*_LEADING, *others, "error"])

    def curves(self) -> "pd.DataFrame":
        """A row for each stored point of each episode."""
        import pandas as pd

        columns: dict[str, list[Any]] = {"setting": [], "agent": [], "seed": [], "episode": [], "round": []}
        for setting, agent, key, outcome in self.labelled():
            for number, episode in enumerate(outcome.episodes):
                points, before = len(episode["curves"]["round"]), len(columns["round"])
                names = {"setting": setting, "agent": agent, "seed": key.seed, "episode": number}
                new = {name: [each] * points for name, each in names.items()} | episode["curves"]
                for name in [*columns, *(name for name in new if name not in columns)]:
                    if name not in columns:
                        columns[name] = [float("nan")] * before
                    columns[name] += new.get(name, [float("nan")] * points)
        return pd.DataFrame(columns)
