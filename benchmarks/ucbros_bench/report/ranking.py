"""The leaderboard: which agents are ranked, on which settings and seeds, and in what order."""

import math
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from ucbros_bench.core.stats import Estimate
from ucbros_bench.plan.entrants import ORACLE
from ucbros_bench.report.scores import CAUSES, NO_ESTIMATE, Score
from ucbros_bench.report.summaries import OUTDATED_NOTE, Basis, Summary, title_of
from ucbros_bench.report.tables import Table, percent, span
from ucbros_gym.scoring.lp import TOLERANCE


class Standing(NamedTuple):
    """One agent's line of the leaderboard."""

    agent: str
    rank: int | None  # one plus the number of agents that surely beat it
    score: Estimate  # its mean over the ranked settings, or NaN if it lacks any of their seeds
    shortfall: float  # its plain shortfall on the same runs
    note: str  # why it has no rank, or what else a reader must know


class Ranking:
    """Ranks agents by their score on the seeds that all of them have, with each setting counting equally.

    Attributes:
        rivals: the agents that compete: all but the oracle, and any with a failed run. Leaving out an agent's failed
            seeds would flatter it.
        bases: each setting that counts, with its common seeds.
        left_out: why each other setting does not.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self.rivals = [agent for agent in summary.agents if not summary.is_oracle(agent) and not self._failures(agent)]
        self.bases: list[Basis] = []
        self.left_out: dict[str, str] = {}
        label_by_identity: dict[str, str] = {}
        for setting in summary.groups:
            first_label = label_by_identity.setdefault(summary.results.settings[setting]["identity"], setting)
            basis = summary.basis(setting, self.rivals or summary.agents)
            if first_label != setting:
                self.left_out[setting] = f"it is the same setting as {first_label}"
            elif "answer" in summary.results.settings[setting]:
                self.left_out[setting] = "`ucbros replay` judges it by the value delivered"
            elif basis.seeds:
                self.bases.append(basis)
            else:
                self.left_out[setting] = self._why_no_seeds(setting)
        scores = {agent: summary.score(agent, self.bases) for agent in summary.agents}
        self._scores: dict[str, Score] = {agent: score for agent, score in scores.items() if score is not None}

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

    def _note(self, agent: str) -> str:
        notes = []
        failures = self._failures(agent)
        unplayable = self._summary.unplayable.get(agent)
        if unplayable:
            where = unplayable[0] if len(unplayable) == 1 else f"{len(unplayable)} of the settings"
            notes.append(f"is not ranked, since it cannot play {where}")
        elif failures:
            notes.append(f"is not ranked, since {failures} of its runs failed")
        elif self._summary.results.agents[agent]["built_in"] == ORACLE:
            notes.append("is not ranked: it plays the optimal mixture without pacing, and shows what luck alone costs")
        elif self._summary.is_oracle(agent):
            notes.append("is not ranked: it is told the true market, and shows what luck costs a bidder that paces")
        if any(agent == outdated_agent for _, outdated_agent in self._summary.outdated):
            notes.append("has outdated runs")
        return ", and ".join(notes)

    @property
    def score_name(self) -> str:
        """What the agents are ranked by."""
        kinds = {basis.is_steady for basis in self.bases}
        if len(kinds) > 1:
            return "steady or plain shortfall"
        return "steady shortfall" if True in kinds else "shortfall"

    @cached_property
    def standings(self) -> list[Standing]:
        """Every agent's line: the ranked ones, best first, and then the rest."""
        estimates = {agent: score.estimate() for agent, score in self._scores.items()}
        ranked = sorted((agent for agent in self.rivals if agent in estimates), key=lambda agent: estimates[agent].mean)
        ranks = {}
        for place, agent in enumerate(ranked):
            gaps = [self._scores[agent].minus(self._scores[better]) for better in ranked[:place]]
            ranks[agent] = 1 + sum(gap.low > TOLERANCE for gap in gaps)
        ranked.sort(key=lambda agent: ranks[agent])
        standings = []
        for agent in [*ranked, *(agent for agent in self._summary.agents if agent not in ranks)]:
            mean, low, high = estimates.get(agent, NO_ESTIMATE)
            plain = self._scores[agent].plain() if agent in self._scores else math.nan
            # No shortfall is below 0, so neither is its interval.
            score = Estimate(mean, 0.0 if low < 0 else low, high)
            standings.append(Standing(agent, ranks.get(agent), score, plain, self._note(agent)))
        return standings

    def caveats(self) -> list[str]:
        """What the ranking leaves out, or cannot tell."""
        caveats = []
        if not self.bases:
            caveats.append(
                "No agent is ranked, since no setting has a percentage on seeds common to all. Runs are compared "
                "only on the same env with the same arguments and horizon, as when all play one suite."
            )
        if len(self.rivals) > 1 and any(len(basis.seeds) == 1 for basis in self.bases):
            caveats.append("One seed gives no interval, so no agent can be said to beat another. Use more seeds.")
        plain = [basis.setting for basis in self.bases if not basis.is_steady]
        if plain:
            caveats.append(
                f"All agents are scored by plain shortfall where some runs have no steady regret: {'; '.join(plain)}."
            )
        for setting, _, _ in self.bases:
            if self._summary.is_log(setting):
                caveats.append(
                    f"{setting} is a log: the intervals leave out its own luck, which `ucbros replay` counts."
                )
            if len({runs["episode"].nunique() for runs in self._summary.groups[setting].values() if len(runs)}) > 1:
                caveats.append(f"On {setting}, the agents' rows cover different episodes, so are not like for like.")
        caveats += [f"{setting} is left out: {reason}." for setting, reason in self.left_out.items()]
        return [*caveats, OUTDATED_NOTE] if self._summary.outdated else caveats

    def _notes(self) -> list[str]:
        notes = [f"{standing.agent} {standing.note}." for standing in self.standings if standing.note]
        if self.bases:
            counts = sorted({len(basis.seeds) for basis in self.bases})
            seed_count = f"{counts[0]}" if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
            method = "A rank is one plus the number of agents that are better beyond the paired 95% interval."
            notes.insert(0, f"Settings: {len(self.bases)}. Common seeds on each: {seed_count}. {method}")
        return notes + self.caveats()

    def table(self) -> Table:
        """The leaderboard, with its notes."""
        shows_plain = self.score_name != "shortfall"
        rows = []
        for agent, rank, score, shortfall, _ in self.standings:
            plain = [percent(shortfall)] if shows_plain else []
            rows.append(["" if rank is None else str(rank), agent, percent(score.mean), span(score), *plain])
        headers = ["rank", "agent", self.score_name, "95% interval", *(["plain shortfall"] if shows_plain else [])]
        title = f"Leaderboard: mean {self.score_name} over the settings"
        return Table(title, headers, rows, text_columns=2, notes=self._notes(), name="leaderboard", is_narrow=True)

    def frame(self) -> pd.DataFrame:
        """The leaderboard as numbers. `ucbros_bench.leaderboard` describes its columns."""
        is_steady = all(basis.is_steady for basis in self.bases)
        rows = []
        for agent, rank, score, shortfall, note in self.standings:
            rows.append([rank, agent, *score, score.mean if is_steady else math.nan, shortfall, note])
        columns = ["rank", "agent", "score", "low", "high", "steady_shortfall", "shortfall", "note"]
        return pd.DataFrame(rows, columns=columns).astype({"rank": "Int64"})

    @cached_property
    def _every_basis(self) -> list[Basis]:
        """A setting that is not ranked is compared on the seeds of the agents that did play it."""
        counted = {basis.setting: basis for basis in self.bases}
        return [counted.get(setting) or self._summary.basis(setting) for setting in self._summary.groups]

    def by_setting(self, plain: bool = False) -> pd.DataFrame:
        """Mean scores on each setting's common seeds, with a row for each setting and a column for each agent.

        `plain` gives the plain shortfall, even where there is a steady one.
        """
        agents = [standing.agent for standing in self.standings]
        rows = []
        for basis in self._every_basis:
            scores = [
                self._summary.score(agent, [basis._replace(is_steady=False) if plain else basis]) for agent in agents
            ]
            rows.append([math.nan if score is None else score.by_seed.mean() for score in scores])
        return pd.DataFrame(rows, index=list(self._summary.groups), columns=agents, dtype=float)

    def _setting_table(self, plain: bool) -> Table:
        means = self.by_setting(plain)
        rows = []
        for basis, (_, own_means) in zip(self._every_basis, means.iterrows(), strict=True):
            row = [basis.setting if plain or basis.is_steady else f"{basis.setting} (plain)", str(len(basis.seeds))]
            for agent, mean in own_means.items():
                is_outdated = (basis.setting, agent) in self._summary.outdated and not math.isnan(mean)
                row.append(f"{percent(mean)} (outdated)" if is_outdated else percent(mean))
            rows.append(row)
        title = "Mean shortfall by setting" if plain else "Steady shortfall by setting"
        return Table(title, ["setting", "seeds", *means.columns], rows)

    def setting_tables(self) -> list[Table]:
        """`by_setting` as text: the steady shortfall, if any setting has it, and the plain one."""
        has_steady = any(basis.is_steady and basis.seeds for basis in self._every_basis)
        steady = [self._setting_table(plain=False)] if has_steady else []
        return [*steady, self._setting_table(plain=True)]

    def causes(self) -> pd.DataFrame:
        """Each agent's score split by cause, with a row for each agent. Causes that no agent has are left out."""
        agents = [standing.agent for standing in self.standings if standing.agent in self._scores]
        causes = pd.DataFrame([self._scores[agent].causes() for agent in agents], index=agents, columns=list(CAUSES))
        return causes.loc[:, (causes > TOLERANCE).any()]

    def cause_name(self, cause: str) -> str:
        """What to call one of `CAUSES` on these settings."""
        are_auctions = all("ros" in self._summary.constraints(basis.setting) for basis in self.bases)
        return "RoS missed" if cause == "other_violations" and are_auctions else title_of(cause)

    def causes_table(self) -> Table:
        """`causes` as text."""
        causes = self.causes()
        rows = [[str(agent), *map(percent, parts)] for agent, parts in causes.iterrows()]
        note = "What an agent gains by breaking a constraint is taken off the other parts of its regret."
        return Table("Loss by cause", ["agent", *map(self.cause_name, causes.columns)], rows, notes=[note])
