"""The tables that results are read through."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from ucbros_bench.core.options import parse_pairs
from ucbros_bench.plan.entrants import ORACLE
from ucbros_bench.play.tally import Episode
from ucbros_bench.report.stats import mean_interval, paired_difference, per_seed
from ucbros_bench.report.tables import Table, interval, number, percent, plus_minus
from ucbros_bench.storage.results import Entry, Results
from ucbros_bench.storage.store import traceback_file
from ucbros_gym.scoring.ledger import is_broken, is_worth_a_share

_SPELLINGS = {"ros": "RoS"}
# Shortfalls against another optimum than V, which only some settings have.
_OTHER_SHORTFALLS = ("plan_shortfall", "hindsight_shortfall")
_OPTIMUM_OF_SHARE = {"shortfall": "optimum", "plan_shortfall": "plan_value", "hindsight_shortfall": "hindsight_value"}
OUTDATED_NOTE = (
    "Runs marked as outdated were played by an earlier revision of ucbros-gym, which may have given other numbers. "
    "Run that agent again to replace them."
)


def title_of(column: str) -> str:
    """A column's name as a heading, such as "RoS violation".

    Args:
        column: its name in `results.csv`, such as "ros_violation".
    """
    return " ".join(_SPELLINGS.get(word, word) for word in column.split("_"))


def _released_max_value(entry: Entry, rows: pd.DataFrame) -> float:
    """The first release did not store a setting's `max_value`, so this works it out from what it did store."""
    given = parse_pairs(entry["arguments"]).get("max_value")
    spec = gym.registry.get(entry["env"])
    preset = {} if spec is None else spec.kwargs.get("preset")
    if given or preset is not None:
        return float(given or (preset or {}).get("max_value") or 1)
    # A log's own is not known, but it is no less than the mean value of any run's wins.
    return float((rows["total_value"] / rows["wins"].astype(float)).fillna(0).max())


def _without_meaningless_shares(rows: pd.DataFrame, max_value: float) -> pd.DataFrame:
    """One setting's rows, with no shortfall where the optimum that it is a share of is too small."""
    rows = rows.copy()
    for share, optimum in _OPTIMUM_OF_SHARE.items():
        if share in rows:
            is_meaningful = is_worth_a_share(rows[optimum].astype(float), rows["horizon"], max_value)
            rows[share] = rows[share].astype(float).where(is_meaningful & (rows[optimum] > 0))
    return rows


def _paired_cells(runs: pd.DataFrame, best_runs: pd.DataFrame) -> list[str]:
    """Two cells: an agent's shortfall minus the best agent's, and on how many of their shared seeds it was ahead."""
    own, best = per_seed(runs, "shortfall").align(per_seed(best_runs, "shortfall"), join="inner")
    if own.empty:
        return ["", ""]
    return [interval(paired_difference([own], [best])), f"{(own < best).sum()} of {len(own)}"]


def _share_broken(episodes: Sequence[Episode], constraint: str) -> float:
    """The share of the episodes that ended with a constraint violated."""
    broken = 0
    for episode in episodes:
        scores = episode["scores"]
        if is_broken(scores[f"{constraint}_violation"], episode["scales"][constraint], scores["horizon"]):
            broken += 1
    return broken / len(episodes)


class Summary:
    """Runs grouped by setting and agent, and the tables that are made from them.

    Settings and agents are named by their labels throughout.

    Args:
        results: the runs, the failed ones too.

    Attributes:
        results: as given.
        groups: `groups[setting][agent]` holds that pair's rows of `Results.frame`, without those of failed runs.
            Their shortfall is NaN where the optimum is too small for a share of it to mean anything.
        max_values: the most that one round can earn, for each setting.
        failed: `failed[setting, agent]` counts that pair's failed runs.
        outdated: the (setting, agent) pairs whose runs are from an earlier revision.
        episodes: `episodes[setting, agent]` holds that pair's finished episodes, with their curves.
        agents: the agents that have a run on any setting.
    """

    def __init__(self, results: Results) -> None:
        self.results = results

        self.groups: dict[str, dict[str, pd.DataFrame]] = {}
        self.failed: dict[tuple[str, str], int] = {}
        self.max_values: dict[str, float] = {}
        self.outdated: set[tuple[str, str]] = set()
        for label, setting_rows in results.frame().groupby("setting", sort=False):
            self._add_setting(str(label), setting_rows)

        self.episodes: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for setting, agent, _, outcome in results.labelled():
            self.episodes.setdefault((setting, agent), []).extend(outcome.episodes)

        agents_with_runs = {agent for _, agent in self.episodes}
        self.agents = [agent for agent in results.agents if agent in agents_with_runs]

    def _add_setting(self, setting: str, rows: pd.DataFrame) -> None:
        entry = self.results.settings[setting]
        self.max_values[setting] = entry.get("max_value") or _released_max_value(entry, rows)
        self.groups[setting] = {}
        for label, runs in _without_meaningless_shares(rows, self.max_values[setting]).groupby("agent", sort=False):
            agent = str(label)
            has_failed = runs["error"].notna()
            self.failed[setting, agent] = int(has_failed.sum())
            self.groups[setting][agent] = runs[~has_failed]
            if runs["outdated"].any():
                self.outdated.add((setting, agent))

    def shortfalls(self, setting: str, agent: str) -> "pd.Series[float]":
        """An agent's shortfall on a setting, indexed by seed. It is empty if the agent has none there.

        Args:
            setting: the setting's label.
            agent: the agent's label.
        """
        if agent not in self.groups[setting]:
            return pd.Series(np.empty(0))
        return per_seed(self.groups[setting][agent], "shortfall")

    def common_seeds(self, setting: str, agents: Sequence[str]) -> list[int]:
        """The seeds on which all of some agents have a shortfall. Luck favours none of them there.

        Args:
            setting: the setting's label.
            agents: the agents' labels.
        """
        seed_sets = [set(self.shortfalls(setting, agent).index) for agent in agents]
        return sorted(set.intersection(*seed_sets)) if seed_sets else []

    def has_percentages(self, setting: str) -> bool:
        """Whether any run on a setting has an optimum large enough to be scored as a percentage of it.

        Args:
            setting: its label.
        """
        return any(runs["shortfall"].notna().any() for runs in self.groups[setting].values())

    def is_oracle(self, agent: str) -> bool:
        """Whether an agent is the built-in oracle, which is shown for reference and does not compete.

        Args:
            agent: its label, which need not be "oracle".
        """
        return bool(self.results.agents[agent]["built_in"] == ORACLE)

    def constraints(self, setting: str) -> list[str]:
        """The names of a setting's constraints, such as "budget" and "ros". There are none if no run finished.

        Args:
            setting: its label.
        """
        for agent in self.groups[setting]:
            episodes = self.episodes[setting, agent]
            if episodes:
                return list(episodes[0]["scales"])
        return []

    def _rivals(self, setting: str) -> list[str]:
        """The agents that compete on a setting: all but the oracle, and any with a failed run there."""
        return [
            agent for agent in self.groups[setting] if not self.failed[setting, agent] and not self.is_oracle(agent)
        ]

    def _best_first(self, setting: str) -> list[str]:
        """A setting's agents, by mean shortfall on their common seeds if they have any.

        The oracle follows the rest, and agents with failed runs come last.
        """
        rivals = self._rivals(setting)
        seeds = self.common_seeds(setting, rivals)
        if seeds:
            rivals.sort(key=lambda agent: self.shortfalls(setting, agent).loc[seeds].mean())
        others = [agent for agent in self.groups[setting] if agent not in rivals]
        return rivals + sorted(others, key=lambda agent: self.failed[setting, agent] > 0)

    def has_uneven_seeds(self, setting: str) -> bool:
        """Whether a setting's agents were run on different seeds, so that their own means are not like for like.

        Args:
            setting: its label.
        """
        return len({frozenset(self.groups[setting][agent]["seed"]) for agent in self._rivals(setting)}) > 1

    def _run_count(self, setting: str, agent: str) -> str:
        parts = [str(self.groups[setting][agent]["seed"].nunique())]
        if self.failed[setting, agent]:
            parts.append(f"{self.failed[setting, agent]} failed")
        if (setting, agent) in self.outdated:
            parts.append("outdated")
        return ", ".join(parts)

    def _score_columns(self, setting: str) -> list[str]:
        """The columns whose means are shown for a setting."""
        most_runs = max(self.groups[setting].values(), key=len)
        other_shortfalls = [name for name in _OTHER_SHORTFALLS if name in most_runs and most_runs[name].notna().any()]
        violations = [f"{name}_violation" for name in self.constraints(setting)]
        shortfall = ["shortfall"] if self.has_percentages(setting) else []
        return [*shortfall, *other_shortfalls, "total_value", "regret", *violations]

    def means(self, setting: str) -> Table:
        """A row for each agent, best first, with its mean scores and their 95% intervals.

        Args:
            setting: the label of the setting to show.
        """
        columns = self._score_columns(setting)
        rows = []
        for agent in self._best_first(setting):
            runs = self.groups[setting][agent]
            row = [agent, self._run_count(setting, agent)]
            for column in columns:
                estimate = mean_interval(per_seed(runs, column))
                row.append(plus_minus(estimate, as_percent="shortfall" in column))
            rows.append(row)
        headers = ["agent", "runs", *map(title_of, columns)]
        return Table(f"{setting}: means and 95% intervals", headers, rows)

    def _delivery(self, setting: str, value_scale: float) -> Table:
        """A log's results as an advertiser reads them.

        An outcome is one unit of the log's value column, such as a click, and is worth `value_scale` in money.
        """
        rows = []
        for agent in self._best_first(setting):
            runs = self.groups[setting][agent]
            wins = float(runs["wins"].mean())
            spend = float(runs["total_spend"].mean())
            value = float(runs["total_value"].mean())
            outcomes = value / value_scale
            cost_per_outcome = spend / outcomes if outcomes else math.nan
            value_per_spend = value / spend if spend else math.nan
            amounts = [wins, spend, outcomes, cost_per_outcome, value_per_spend]
            rows.append([agent, *map(number, amounts)])
        headers = ["agent", "wins", "spend", "outcomes", "cost per outcome", "value / spend"]
        return Table(f"{setting}: mean delivery", headers, rows)

    def tables(self, setting: str) -> list[Table]:
        """A setting's table of means and, if it replays a log, a table of what each agent bought.

        Args:
            setting: its label.
        """
        tables = [self.means(setting)]
        value_scale = self.results.settings[setting]["facts"].get("value_scale")
        if value_scale:
            tables.append(self._delivery(setting, value_scale))
        return tables

    def comparisons(self, setting: str) -> Table:
        """Each agent against the best on the same seeds, and how often it broke each constraint.

        Args:
            setting: the label of the setting to show. Agents with no finished run on it are left out.
        """
        runs_by_agent = self.groups[setting]
        agents = [agent for agent in self._best_first(setting) if len(runs_by_agent[agent])]
        has_best = bool(self.common_seeds(setting, self._rivals(setting)))
        constraints = self.constraints(setting)

        rows = []
        for agent in agents:
            runs = runs_by_agent[agent]
            row = [agent]
            if has_best:
                row += ["", ""] if agent == agents[0] else _paired_cells(runs, runs_by_agent[agents[0]])
            row += [percent(_share_broken(self.episodes[setting, agent], name)) for name in constraints]
            row.append(plus_minus(mean_interval(per_seed(runs, "expected_regret"))))
            rows.append(row)

        paired_headers = [f"shortfall minus {agents[0]}'s", "seeds ahead of it"] if has_best else []
        broken_headers = [f"{title_of(name)} broken" for name in constraints]
        headers = ["agent", *paired_headers, *broken_headers, "expected regret"]
        return Table(f"{setting}: paired differences and broken constraints", headers, rows)

    def by_setting(self) -> Table:
        """Mean shortfalls on each setting's common seeds, with a row for each setting and a column for each agent."""
        rows = []
        for setting in self.groups:
            seeds = self.common_seeds(setting, self._rivals(setting) or list(self.groups[setting]))
            row = [setting, str(len(seeds))]
            for agent in self.agents:
                cell = percent(self.shortfalls(setting, agent).reindex(seeds).mean(skipna=False))
                row.append(f"{cell} (outdated)" if cell and (setting, agent) in self.outdated else cell)
            rows.append(row)
        return Table("Mean shortfall by setting", ["setting", "common seeds", *self.agents], rows)

    def failures(self) -> Table:
        """A row for each failed run, with its error and the file that holds its traceback."""
        rows = [
            [setting, agent, str(key.seed), str(outcome.error), traceback_file(key)]
            for setting, agent, key, outcome in self.results.failures()
        ]
        headers = ["setting", "agent", "seed", "error", "traceback"]
        return Table("Failed runs", headers, rows, text_columns=len(headers))
