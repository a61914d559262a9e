"""The leaderboard: which agents are ranked, on which settings and seeds, and in what order."""

import math
from typing import NamedTuple

from ucbros_bench.report.stats import Estimate, mean_interval
from ucbros_bench.report.summaries import OUTDATED_NOTE, Summary
from ucbros_bench.report.tables import Table, percent, span

_NO_SHORTFALL = Estimate(math.nan, math.nan, math.nan)


class Standing(NamedTuple):
    """One agent's line of the leaderboard.

    Attributes:
        agent: its label.
        rank: its place, from 1, or None if it has none.
        shortfall: its mean over the ranked settings, or NaN if it lacks any of their seeds.
        note: why it has no rank, or what else a reader must know.
    """

    agent: str
    rank: int | None
    shortfall: Estimate
    note: str


class Ranking:
    """Ranks agents by their mean shortfall on the seeds that all of them have, with each setting counting equally.

    Args:
        summary: the runs.

    Attributes:
        rivals: the agents that compete: all but the oracle, and any with a failed run. Leaving out an agent's failed
            seeds would flatter it.
        seeds: the common seeds of each setting that counts.
        left_out: why each other setting does not.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self.rivals = [agent for agent in summary.agents if not summary.is_oracle(agent) and not self._failures(agent)]
        self.seeds: dict[str, list[int]] = {}
        self.left_out: dict[str, str] = {}
        label_by_identity: dict[str, str] = {}
        for setting in summary.groups:
            first_label = label_by_identity.setdefault(summary.results.settings[setting]["identity"], setting)
            seeds = summary.common_seeds(setting, self.rivals or summary.agents)
            if first_label != setting:
                self.left_out[setting] = f"it is the same setting as {first_label}"
            elif seeds:
                self.seeds[setting] = seeds
            else:
                self.left_out[setting] = self._why_no_seeds(setting)

    def _failures(self, agent: str) -> int:
        return sum(self._summary.failed.get((setting, agent), 0) for setting in self._summary.groups)

    def _why_no_seeds(self, setting: str) -> str:
        runs_by_agent = self._summary.groups[setting]
        if not any(len(runs) for runs in runs_by_agent.values()):
            return "no run on it has finished"
        if not self._summary.has_percentages(setting):
            return "its optimum is too small for a percentage of it to mean anything"
        absent = [agent for agent in self.rivals if agent not in runs_by_agent]
        if absent:
            return f"it was not played by {', '.join(absent)}"
        return "its agents have no seed in common; run them on the same seeds"

    def _shortfall(self, agent: str) -> Estimate:
        samples = [self._summary.shortfalls(setting, agent).reindex(seeds) for setting, seeds in self.seeds.items()]
        if not samples or any(sample.isna().any() for sample in samples):
            return _NO_SHORTFALL
        return mean_interval(*samples)

    def _note(self, agent: str) -> str:
        notes = []
        failures = self._failures(agent)
        if failures:
            notes.append(f"not ranked: {failures} of its runs failed")
        elif self._summary.is_oracle(agent):
            notes.append("reference: the optimal policy's own noise")
        elif not self.seeds:
            notes.append("not ranked")
        if any(agent == outdated_agent for _, outdated_agent in self._summary.outdated):
            notes.append("has outdated runs")
        return "; ".join(notes)

    def standings(self) -> list[Standing]:
        """Every agent's line: the ranked ones, best first, and then the rest."""
        shortfalls = {agent: self._shortfall(agent) for agent in self._summary.agents}
        ranked = sorted(self.rivals, key=lambda agent: shortfalls[agent].mean) if self.seeds else []
        standings = []
        for agent in ranked:
            rank = 1 + sum(shortfalls[other].mean < shortfalls[agent].mean for other in ranked)
            standings.append(Standing(agent, rank, shortfalls[agent], self._note(agent)))
        unranked = [agent for agent in self._summary.agents if agent not in ranked]
        return standings + [Standing(agent, None, shortfalls[agent], self._note(agent)) for agent in unranked]

    def notes(self) -> list[str]:
        """What the ranking rests on, and what it leaves out."""
        if self.seeds:
            counts = sorted({len(seeds) for seeds in self.seeds.values()})
            seed_count = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
            notes = [f"Settings ranked: {len(self.seeds)}. Seeds that all ranked agents have on each: {seed_count}."]
        else:
            notes = ["No agent is ranked, since no setting has a percentage on seeds common to all."]
        notes += [f"{setting} is left out: {reason}." for setting, reason in self.left_out.items()]
        return [*notes, OUTDATED_NOTE] if self._summary.outdated else notes


def leaderboard_table(summary: Summary) -> Table:
    """The leaderboard, with its notes.

    Args:
        summary: the runs.
    """
    ranking = Ranking(summary)
    rows = []
    for agent, rank, shortfall, note in ranking.standings():
        rows.append(["" if rank is None else str(rank), agent, percent(shortfall.mean), span(shortfall), note])
    headers = ["rank", "agent", "shortfall", "95% interval", "note"]
    return Table("Leaderboard: mean shortfall over the settings", headers, rows, text_columns=2, notes=ranking.notes())
