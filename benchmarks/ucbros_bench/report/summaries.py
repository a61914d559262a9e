"""The tables that results are read through."""

import math
from typing import Any

import pandas as pd

from ucbros_bench.report.stats import Estimate, bootstrap, paired_gaps, per_seed, t_interval
from ucbros_bench.report.tables import Table, interval, number, percent, plus_minus, span
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.store import traceback_file
from ucbros_gym.scoring.ledger import is_broken

_TITLES = {"ros": "RoS"}


def title_of(column: str) -> str:
    return " ".join(_TITLES.get(word, word) for word in column.split("_"))


class Summary:
    """`groups[setting][agent]` holds the rows of that pair's finished runs."""

    def __init__(self, results: Results) -> None:
        self.results, frame = results, results.frame()
        self.groups: dict[str, dict[str, pd.DataFrame]] = {}
        self._failed: dict[tuple[str, str], int] = {}
        for (setting, agent), rows in frame.groupby(["setting", "agent"], sort=False):
            self._failed[str(setting), str(agent)] = int(rows["error"].notna().sum())
            self.groups.setdefault(str(setting), {})[str(agent)] = rows[rows["error"].isna()]
        self.episodes: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for setting, agent, _, outcome in results.labelled():
            self.episodes.setdefault((setting, agent), []).extend(outcome.episodes)
        self.agents = [agent for agent in results.agents if any(agent in each for each in self.groups.values())]

    def is_oracle(self, agent: str) -> bool:
        return bool(self.results.agents[agent]["built_in"] == "oracle")

    def constraints(self, setting: str) -> list[str]:
        played = (episode for agent in self.groups[setting] for episode in self.episodes[setting, agent])
        return list(next(played, {"scales": {}})["scales"])

    def _by_shortfall(self, setting: str) -> list[tuple[str, pd.DataFrame]]:
        def order(agent: str, rows: pd.DataFrame) -> tuple[bool, bool, float]:
            return self._failed[setting, agent] > 0, self.is_oracle(agent), rows["shortfall"].mean() if len(rows) else 0

        return sorted(self.groups[setting].items(), key=lambda item: order(*item))

    def means(self, setting: str) -> Table:
        most = max(self.groups[setting].values(), key=len)
        columns = [
            name for name in ("plan_shortfall", "hindsight_shortfall") if name in most and most[name].notna().any()
        ]
        columns += ["total_value", "regret", *(f"{name}_violation" for name in self.constraints(setting))]
        rows = []
        for agent, runs in self._by_shortfall(setting):
            failed = self._failed[setting, agent]
            count = f"{runs['seed'].nunique()}" + (f", {failed} failed" if failed else "")
            figures = [
                plus_minus(t_interval(per_seed(runs, column)), "shortfall" in column)
                for column in ["shortfall", *columns]
            ]
            rows.append([agent, count, *figures])
        return Table(
            f"{setting}: means and 95% intervals", ["agent", "runs", "shortfall", *map(title_of, columns)], rows
        )

    def _delivery(self, setting: str, value_scale: float) -> Table:
        """A log's results as a campaign manager reads them. An outcome is one unit of the value column."""
        rows = []
        for agent, runs in self._by_shortfall(setting):
            wins, spend, value = (float(runs[column].mean()) for column in ("wins", "total_spend", "total_value"))
            outcomes = value / value_scale
            ratios = (spend / outcomes if outcomes else math.nan, value / spend if spend else math.nan)
            rows.append([agent, *map(number, (wins, spend, outcomes, *ratios))])
        headers = ["agent", "wins", "spend", "outcomes", "cost per outcome", "value / spend"]
        return Table(f"{setting}: mean delivery", headers, rows)

    def tables(self, setting: str) -> list[Table]:
        value_scale = self.results.settings[setting]["facts"].get("value_scale")
        return [self.means(setting), *([self._delivery(setting, value_scale)] if value_scale else [])]

    def comparisons(self, setting: str) -> Table:
        """Each agent against the best on the same seeds, and how often it broke each constraint."""
        ranked = [(agent, runs) for agent, runs in self._by_shortfall(setting) if len(runs)]
        names, rows = self.constraints(setting), []
        for agent, runs in ranked:
            gaps = paired_gaps(per_seed(runs, "shortfall"), per_seed(ranked[0][1], "shortfall"))
            paired = (
                ["", ""]
                if agent == ranked[0][0] or gaps.empty
                else [interval(bootstrap([gaps])), f"{(gaps < 0).sum()} of {len(gaps)}"]
            )
            episodes = self.episodes[setting, agent]
            broken = [
                sum(
                    is_broken(each["scores"][f"{name}_violation"], each["scales"][name], each["scores"]["horizon"])
                    for each in episodes
                )
                for name in names
            ]
            expected = plus_minus(t_interval(per_seed(runs, "expected_regret")))
            rows.append([agent, *paired, *(percent(count / len(episodes)) for count in broken), expected])
        best = ranked[0][0] if ranked else "the best"
        headers = [
            "agent",
            f"shortfall minus {best}'s",
            "seeds ahead of it",
            *(f"{title_of(name)} broken" for name in names),
            "expected regret",
        ]
        return Table(f"{setting}: paired differences and broken constraints", headers, rows)

    def _common_seeds(self, setting: str) -> set[int]:
        """The agents' seed set that keeps the most runs in a like-for-like comparison."""
        played = [set(runs["seed"]) for runs in self.groups[setting].values()]
        return max(played, key=lambda seeds: len(seeds) * sum(seeds <= other for other in played))

    def leaderboard(self) -> Table:
        """By mean shortfall over the settings, on the same seeds. An agent that lacks any of those is not ranked."""
        entries, common = [], {setting: self._common_seeds(setting) for setting in self.groups}
        for agent in self.agents:
            own = {
                setting: per_seed(each[agent], "shortfall") for setting, each in self.groups.items() if agent in each
            }
            whole = {setting: each for setting, each in own.items() if common[setting] <= set(each.index)}
            samples = [each[sorted(common[name])] if name in whole else each for name, each in own.items() if len(each)]
            failed = sum(self._failed.get((setting, agent), 0) for setting in self.groups)
            note = "reference: the optimal policy's own noise" if self.is_oracle(agent) else ""
            if len(whole) < len(self.groups):
                note = f"not ranked: has all the others' seeds in {len(whole)} of {len(self.groups)} settings"
            if failed:
                note = f"not ranked: {failed} runs failed"
            entries.append((note, bootstrap(samples) if samples else Estimate(math.inf, math.nan, math.nan), agent))
        entries.sort(key=lambda entry: (bool(entry[0]), entry[1].mean))
        rows = [
            ["" if note else str(rank), agent, percent(estimate.mean), span(estimate), note]
            for rank, (note, estimate, agent) in enumerate(entries, 1)
        ]
        headers = ["rank", "agent", "shortfall", "95% bootstrap interval", "note"]
        return Table("Leaderboard: mean shortfall over the settings", headers, rows, 2)

    def by_setting(self) -> Table:
        rows = [
            [
                setting,
                *(percent(per_seed(each[agent], "shortfall").mean()) if agent in each else "" for agent in self.agents),
            ]
            for setting, each in self.groups.items()
        ]
        return Table("Mean shortfall by setting", ["setting", *self.agents], rows)

    def failures(self) -> Table:
        rows = [
            [setting, agent, str(key.seed), str(outcome.error), traceback_file(key)]
            for setting, agent, key, outcome in self.results.failures()
        ]
        return Table("Failed runs", ["setting", "agent", "seed", "error", "traceback"], rows, 5)
