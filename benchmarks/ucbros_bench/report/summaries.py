"""The tables that results are read through."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ucbros_bench.play.tally import Episode
from ucbros_bench.report.stats import Estimate, bootstrap, paired_gaps, per_seed, t_interval
from ucbros_bench.report.tables import Table, interval, number, percent, plus_minus, span
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.store import traceback_file
from ucbros_gym.scoring.ledger import is_broken

_SPELLINGS = {"ros": "RoS"}
# Shortfalls against another optimum than V, which only some settings have.
_OTHER_SHORTFALLS = ("plan_shortfall", "hindsight_shortfall")
# For an agent with no finished run. An infinite mean sorts last, and is shown as an empty cell.
_NO_SHORTFALL = Estimate(mean=math.inf, low=math.nan, high=math.nan)


def title_of(column: str) -> str:
    """A column's name as a heading, such as "RoS violation".

    Args:
        column: its name in `results.csv`, such as "ros_violation".
    """
    return " ".join(_SPELLINGS.get(word, word) for word in column.split("_"))


class _Standing(NamedTuple):
    """One agent's line of the leaderboard.

    Attributes:
        agent: its label.
        shortfall: its mean shortfall over the settings.
        note: why it gets no rank. It is empty for an agent that gets one.
    """

    agent: str
    shortfall: Estimate
    note: str

    @property
    def is_ranked(self) -> bool:
        """Whether the agent can fairly be compared with the others."""
        return not self.note


def _paired_cells(runs: pd.DataFrame, best_runs: pd.DataFrame) -> list[str]:
    """Two cells: an agent's shortfall minus the best agent's, and on how many of their shared seeds it was ahead."""
    gaps = paired_gaps(per_seed(runs, "shortfall"), per_seed(best_runs, "shortfall"))
    if gaps.empty:
        return ["", ""]
    seeds_ahead = (gaps < 0).sum()
    return [interval(bootstrap([gaps])), f"{seeds_ahead} of {len(gaps)}"]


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
        episodes: `episodes[setting, agent]` holds that pair's finished episodes, with their curves.
        agents: the agents that have a run on any setting.
    """

    def __init__(self, results: Results) -> None:
        self.results = results

        self.groups: dict[str, dict[str, pd.DataFrame]] = {}
        self._failed: dict[tuple[str, str], int] = {}
        for (setting, agent), rows in results.frame().groupby(["setting", "agent"], sort=False):
            has_failed = rows["error"].notna()
            self._failed[str(setting), str(agent)] = int(has_failed.sum())
            runs_by_agent = self.groups.setdefault(str(setting), {})
            runs_by_agent[str(agent)] = rows[~has_failed]

        self.episodes: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for setting, agent, _, outcome in results.labelled():
            self.episodes.setdefault((setting, agent), []).extend(outcome.episodes)

        agents_with_runs = {agent for _, agent in self.episodes}
        self.agents = [agent for agent in results.agents if agent in agents_with_runs]

    def is_oracle(self, agent: str) -> bool:
        """Whether an agent is the built-in oracle, which is shown for reference and does not compete.

        Args:
            agent: its label, which need not be "oracle".
        """
        return bool(self.results.agents[agent]["built_in"] == "oracle")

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

    def _best_first(self, setting: str) -> list[str]:
        """A setting's agents by mean shortfall. The oracle follows the rest, and agents with failed runs come last."""

        def order(agent: str) -> tuple[bool, bool, float]:
            runs = self.groups[setting][agent]
            has_failures = self._failed[setting, agent] > 0
            mean_shortfall = runs["shortfall"].mean() if len(runs) else 0
            return has_failures, self.is_oracle(agent), mean_shortfall

        return sorted(self.groups[setting], key=order)

    def _score_columns(self, setting: str) -> list[str]:
        """The columns whose means are shown for a setting."""
        most_runs = max(self.groups[setting].values(), key=len)
        other_shortfalls = [name for name in _OTHER_SHORTFALLS if name in most_runs and most_runs[name].notna().any()]
        violations = [f"{name}_violation" for name in self.constraints(setting)]
        return ["shortfall", *other_shortfalls, "total_value", "regret", *violations]

    def means(self, setting: str) -> Table:
        """A row for each agent, best first, with its mean scores and their 95% intervals.

        Args:
            setting: the label of the setting to show.
        """
        columns = self._score_columns(setting)
        rows = []
        for agent in self._best_first(setting):
            runs = self.groups[setting][agent]
            finished = runs["seed"].nunique()
            failed = self._failed[setting, agent]
            row = [agent, f"{finished}, {failed} failed" if failed else f"{finished}"]
            for column in columns:
                estimate = t_interval(per_seed(runs, column))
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
        best = agents[0] if agents else "the best"
        constraints = self.constraints(setting)

        rows = []
        for agent in agents:
            runs = runs_by_agent[agent]
            episodes = self.episodes[setting, agent]
            against_best = ["", ""] if agent == best else _paired_cells(runs, runs_by_agent[best])
            shares_broken = [percent(_share_broken(episodes, name)) for name in constraints]
            expected_regret = plus_minus(t_interval(per_seed(runs, "expected_regret")))
            rows.append([agent, *against_best, *shares_broken, expected_regret])

        broken_headers = [f"{title_of(name)} broken" for name in constraints]
        headers = ["agent", f"shortfall minus {best}'s", "seeds ahead of it", *broken_headers, "expected regret"]
        return Table(f"{setting}: paired differences and broken constraints", headers, rows)

    def _ranking_seeds(self, setting: str) -> set[int]:
        """The seeds on which the leaderboard compares a setting's agents.

        Agents may have been run on different seeds. Taking only those that all share would let one short trial
        shrink the comparison for everybody. So each agent's set of seeds is a candidate, and the one that lets the
        most runs be compared is chosen.
        """
        seed_sets = [set(runs["seed"]) for runs in self.groups[setting].values()]

        def runs_compared(candidate: set[int]) -> int:
            agents_with_all = sum(candidate.issubset(seeds) for seeds in seed_sets)
            return len(candidate) * agents_with_all

        return max(seed_sets, key=runs_compared)

    def _why_unranked(self, agent: str, incomplete_settings: int) -> str:
        """The leaderboard's note on an agent, which is empty if the agent gets a rank."""
        failed = sum(self._failed.get((setting, agent), 0) for setting in self.groups)
        if failed:
            return f"not ranked: {failed} runs failed"
        if incomplete_settings:
            where = f" in {incomplete_settings} of the {len(self.groups)} settings," if len(self.groups) > 1 else ""
            return f"not ranked:{where} it was not run on all the seeds that the ranking uses"
        if self.is_oracle(agent):
            return "reference: the optimal policy's own noise"
        return ""

    def _standing(self, agent: str, ranking_seeds: Mapping[str, set[int]]) -> _Standing:
        """An agent's line of the leaderboard, given the seeds that each setting is ranked on."""
        samples = []
        incomplete_settings = 0
        for setting, runs_by_agent in self.groups.items():
            if agent not in runs_by_agent:
                incomplete_settings += 1
                continue
            shortfalls = per_seed(runs_by_agent[agent], "shortfall")
            if ranking_seeds[setting].issubset(shortfalls.index):
                shortfalls = shortfalls.loc[sorted(ranking_seeds[setting])]
            else:
                # The agent gets no rank, but its mean over the seeds that it does have is still shown.
                incomplete_settings += 1
            if not shortfalls.empty:
                samples.append(shortfalls)
        mean_shortfall = bootstrap(samples) if samples else _NO_SHORTFALL
        return _Standing(agent, mean_shortfall, self._why_unranked(agent, incomplete_settings))

    def leaderboard(self) -> Table:
        """Rank the agents by their mean shortfall, with every setting counting equally.

        So that luck favours nobody, all are ranked on the same seeds. An agent that lacks any of those, or that has
        a failed run, gets no rank, and nor does the oracle. They are listed below the rest, with a note saying why.
        """
        ranking_seeds = {setting: self._ranking_seeds(setting) for setting in self.groups}
        standings = [self._standing(agent, ranking_seeds) for agent in self.agents]
        standings.sort(key=lambda standing: (not standing.is_ranked, standing.shortfall.mean))

        rows = []
        for place, standing in enumerate(standings, start=1):
            rank = str(place) if standing.is_ranked else ""
            shortfall = standing.shortfall
            rows.append([rank, standing.agent, percent(shortfall.mean), span(shortfall), standing.note])
        headers = ["rank", "agent", "shortfall", "95% bootstrap interval", "note"]
        return Table("Leaderboard: mean shortfall over the settings", headers, rows, text_columns=2)

    def by_setting(self) -> Table:
        """Mean shortfalls over all of each agent's seeds, with a row for each setting and a column for each agent."""
        rows = []
        for setting, runs_by_agent in self.groups.items():
            row = [setting]
            for agent in self.agents:
                if agent in runs_by_agent:
                    shortfalls = per_seed(runs_by_agent[agent], "shortfall")
                    row.append(percent(shortfalls.mean()))
                else:
                    row.append("")
            rows.append(row)
        return Table("Mean shortfall by setting", ["setting", *self.agents], rows)

    def failures(self) -> Table:
        """A row for each failed run, with its error and the file that holds its traceback."""
        rows = [
            [setting, agent, str(key.seed), str(outcome.error), traceback_file(key)]
            for setting, agent, key, outcome in self.results.failures()
        ]
        headers = ["setting", "agent", "seed", "error", "traceback"]
        return Table("Failed runs", headers, rows, text_columns=len(headers))
