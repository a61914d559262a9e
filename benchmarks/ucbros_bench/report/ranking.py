"""The leaderboard: which agents are ranked, on which settings and seeds, and in what order."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from ucbros_bench.core.stats import NO_ESTIMATE, Estimate
from ucbros_bench.plan.entrants import ORACLE
from ucbros_bench.plan.tuning import TUNING_SEEDS
from ucbros_bench.report.scores import CAUSES, KEPT_WITHIN, Score
from ucbros_bench.report.summaries import OUTDATED_NOTE, Basis, Summary, title_of, without_shared_arguments
from ucbros_bench.report.tables import TERMINAL_WIDTH, Table, extent, percent, plus_minus, span
from ucbros_bench.storage.reference import CANNOT_PLAY
from ucbros_gym.scoring.lp import TOLERANCE

REFUSAL_MARK = "*"
_MOST_PAPER_COLUMNS = 7  # with an interval in each
_BEST_IN_BOLD = "The lowest among the ranked agents is in bold."


def kept_text(share: float) -> str:
    """A share of runs as a percentage. It is rounded down, so that 100% means every run."""
    return "" if math.isnan(share) else f"{math.floor(100 * share + TOLERANCE)}%"


class _SettingRow(NamedTuple):
    """Each agent's score on one setting or, where `setting` is empty, on all."""

    name: str
    seeds: str
    setting: str
    estimates: dict[str, Estimate]


class Standing(NamedTuple):
    """One agent's line of the leaderboard."""

    agent: str
    rank: int | None  # one plus the number of agents that surely beat it
    score: Estimate  # its mean over the ranked settings, or NaN if it lacks any of their seeds
    shortfall: float  # its plain shortfall on the same runs
    note: str  # why it has no rank, or what else a reader must know
    kept: float = math.nan  # the share of those runs that kept their constraints


class Ranking:
    """Ranks agents by their score on the seeds that all of them have, with each setting counting equally.

    Attributes:
        rivals: the agents that compete: no oracle or control, nor any that refused every run or failed any. Leaving
            out an agent's failed seeds would flatter it.
        bases: each setting that counts, with its common seeds.
        left_out: why each other setting does not.
    """

    def __init__(self, summary: Summary) -> None:
        self.summary = summary
        self.rivals = [agent for agent in summary.agents if not self._why_unranked(agent)]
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
        return sum(self.summary.failed.get((setting, agent), 0) for setting in self.summary.groups)

    def _why_no_seeds(self, setting: str) -> str:
        runs_by_agent = self.summary.groups[setting]
        if not any(len(runs) for runs in runs_by_agent.values()):
            return "no run on it has finished"
        if not self.summary.has_percentages(setting):
            return "its optimum is too small for a percentage of it to mean anything"
        absent = [agent for agent in self.rivals if agent not in runs_by_agent]
        if absent:
            return f"it was not played by {', '.join(absent)}"
        return "its agents have no seed in common"

    def _why_unranked(self, agent: str) -> str:
        if self._failures(agent):
            return f"is not ranked, since {self._failures(agent)} of its runs failed"
        if self.summary.refuses_all(agent):
            return "is not ranked, since it refused every run"
        if self.summary.is_control(agent):
            return f"is not ranked, since it was trained on {self.summary.results.agents[agent]['trained_on']}"
        if self.summary.results.agents[agent]["built_in"] == ORACLE:
            return "is not ranked: it plays the optimal mixture without pacing, and shows what luck alone costs"
        if self.summary.is_oracle(agent):
            return "is not ranked: it is told the true market, and shows what luck costs a bidder that paces"
        return ""

    def _refusal(self, agent: str) -> str:
        """What an agent refused, or an empty string."""
        if self.summary.refuses_all(agent):
            return ""
        places = []
        for setting, runs_by_agent in self.summary.groups.items():
            count = len(self.summary.refusals.get((setting, agent), []))
            if count:
                places.append(f"{count} of the seeds of {setting}" if len(runs_by_agent[agent]) else setting)
        return f"cannot play {'; '.join(places)}: it refused, and scores 100% there" if places else ""

    @cached_property
    def _are_tuning_seeds(self) -> set[bool]:
        """Whether the runs' seeds are tuning ones. It has both answers if only some are."""
        return {run.key.seed in TUNING_SEEDS for run in self.summary.results.labelled()}

    @property
    def on_seeds(self) -> str:
        """What a title must add, so that scores from tuning are not taken for a suite's own."""
        return ", on tuning seeds" if self._are_tuning_seeds == {True} else ""

    def _trainings(self, agent: str) -> str:
        count = self.summary.training_seeds(agent)
        if count > 1:
            return f"pools {count} training seeds"
        return "has one training seed" if count else ""

    def _note(self, agent: str) -> str:
        notes = [self._why_unranked(agent), self._refusal(agent), self._trainings(agent)]
        if agent in self.summary.shipped:
            notes.append("has shipped scores")
        if agent in self._outdated_agents():
            notes.append("has outdated runs")
        if self.on_seeds:
            notes.append("was scored on tuning seeds")
        return ", and ".join(filter(None, notes))

    def _outdated_agents(self) -> list[str]:
        outdated = {agent for _, agent in self.summary.outdated}
        return [agent for agent in self.summary.agents if agent in outdated]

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
        ranks: dict[str, int] = {}
        for place, agent in enumerate(ranked):
            gaps = [self._scores[agent].minus(self._scores[better]) for better in ranked[:place]]
            # An agent whose runs are so noisy that nobody surely beats it must not pass those with better scores.
            ranks[agent] = max(1 + sum(gap.low > TOLERANCE for gap in gaps), *ranks.values(), 1)
        standings = []
        for agent in [*ranked, *(agent for agent in self.summary.agents if agent not in ranks)]:
            score = self._scores.get(agent)
            plain, kept = (math.nan, math.nan) if score is None else (score.plain(), score.kept())
            estimate = estimates.get(agent, NO_ESTIMATE)
            standings.append(Standing(agent, ranks.get(agent), estimate, plain, self._note(agent), kept))
        return standings

    def _caveats(self) -> Iterator[tuple[str, str]]:
        """What the ranking leaves out, or cannot tell: each fact, and what to do about it."""
        summary = self.summary
        if not self.bases:
            yield (
                "No agent is ranked, since no setting has a percentage on seeds common to all.",
                "Runs are compared only on the same env with the same arguments and horizon, as when all play one "
                "suite.",
            )
        if len(self.rivals) > 1 and any(len(basis.seeds) == 1 for basis in self.bases):
            yield "One seed gives no interval, so no agent can be said to beat another.", "Use more seeds."
        if plain := "; ".join(basis.setting for basis in self.bases if not basis.is_steady):
            yield f"All agents are scored by plain shortfall where older runs lack the steady one: {plain}.", ""
        for setting, _, _ in self.bases:
            if unscored := max(runs["shortfall"].isna().sum() for runs in summary.groups[setting].values()):
                yield (
                    f"On {setting}, episodes whose optimum is too small for a percentage count for no agent: "
                    f"{unscored} of them.",
                    "Raise the env's `min_optimum`, or its horizon.",
                )
            if summary.is_log(setting):
                yield f"{setting} is a log: the intervals leave out its own luck.", "`ucbros replay` counts that."
            if len({runs["episode"].nunique() for runs in summary.groups[setting].values() if len(runs)}) > 1:
                yield f"On {setting}, the agents' rows cover different episodes, so are not like for like.", ""
        if self._are_tuning_seeds == {True, False}:
            yield "Tuning seeds are mixed with others here.", "Keep tuning runs in a folder of their own."
        for agent in filter(summary.refuses_all, summary.agents):
            yield "", f"{agent} needs mending, or other settings. It said{self._said(agent)}"
        for setting, reason in self.left_out.items():
            yield f"{setting} is left out: {reason}.", ""
        if summary.outdated:
            yield "", OUTDATED_NOTE

    def caveats(self) -> list[str]:
        """What the ranking leaves out, or cannot tell, with any remedy."""
        return [" ".join(filter(None, caveat)) for caveat in self._caveats()]

    def notes_for_paper(self) -> list[str]:
        """What a paper's reader must know of the standings. None gives advice, or names a file."""
        notes = []
        for agent, *_ in self.standings:
            facts = [self._why_unranked(agent), self._trainings(agent)]
            facts.append("was played by an earlier release" if agent in self._outdated_agents() else "")
            if any(facts):
                notes.append(f"{agent} {', and '.join(filter(None, facts))}.")
        if any(self.mark(standing.agent) for standing in self.standings):
            notes.append(f"{REFUSAL_MARK} The agent refused to play some runs, and each of those scores 100.")
        return notes + [fact for fact, _ in self._caveats() if fact]

    def mark(self, agent: str) -> str:
        """What stands before the score of an agent that refused some runs."""
        return REFUSAL_MARK if self._refusal(agent) else ""

    @property
    def seed_count(self) -> str:
        """How many seeds the ranked settings have, as in "100" or "20 to 100"."""
        return extent([len(basis.seeds) for basis in self.bases])

    def _said(self, agent: str) -> str:
        """Why an agent refused its first run, from the colon on."""
        error = next(errors[0] for (_, own), errors in self.summary.refusals.items() if own == agent)
        return error.removeprefix(CANNOT_PLAY)

    def training_notes(self) -> list[str]:
        """What each label pools, and which trained policies have one training seed."""
        summary = self.summary
        notes = []
        for agent, score in self._scores.items():
            if len(score.by_training_seed):
                members = zip(summary.results.agents[agent]["pooled"], score.by_training_seed, strict=True)
                parts = [f"{member.get('source', '')} {percent(mean)}".strip() for member, mean in members]
                notes.append(f"{agent} pools {len(parts)} training seeds: {', '.join(parts)}.")
        if lone := [agent for agent in self._scores if summary.training_seeds(agent) == 1]:
            notes.append(f"One training seed, so any luck of training is not in the interval: {', '.join(lone)}.")
        return notes

    def _agent_notes(self, in_full: bool) -> list[str]:
        """Which agents are shipped, outdated, unranked or refusing. Unless `in_full`, only the user's say why."""
        summary = self.summary
        agents = [standing.agent for standing in self.standings]
        notes = []
        if summary.shipped:
            shipped = ", ".join(agent for agent in agents if agent in summary.shipped)
            notes.append(f"Shipped scores, not played here: {shipped}.")
        if summary.outdated:
            notes.append(f"With outdated runs: {', '.join(self._outdated_agents())}.")
        notes += [f"{agent} {self._why_unranked(agent)}." for agent in agents if self._why_unranked(agent)]
        notes += self.training_notes()
        for agent in agents:
            if wrappers := summary.results.agents[agent].get("wrappers"):
                notes.append(f"{agent} was played behind {', '.join(wrappers)}.")
        agents_by_refusal: dict[str, list[str]] = {}
        for agent in filter(self._refusal, agents):
            refusal = f"{self._refusal(agent)}."
            if in_full or agent in summary.own_agents():
                refusal += f" It said{self._said(agent)}"
            agents_by_refusal.setdefault(refusal, []).append(agent)
        for refusal, (first, *others) in agents_by_refusal.items():
            likewise = f" So too {', '.join(others)}." if others else ""
            notes.append(f"{REFUSAL_MARK} {first} {refusal}{likewise}")
        return notes

    def notes(self, in_full: bool) -> list[str]:
        """What a user must know of the standings. `in_full` adds what can be done without."""
        notes = []
        if self.bases and in_full:
            notes.append(
                "A rank is one plus the number of agents that are better beyond the paired 95% interval, and never "
                "above that of an agent with a better score."
            )
        if any((score.by_seed < -TOLERANCE).any() for score in self._scores.values()):
            notes.append(
                "Some runs score below 0, and count so: they beat the best fixed mixture of a changing market."
            )
        return notes + self._agent_notes(in_full) + self.caveats()

    def table(self, in_full: bool = True) -> Table:
        """The leaderboard. Unless `in_full`, it has only the notes that a reader cannot do without."""
        shows_plain = in_full and self.score_name != "shortfall"
        rows = []
        for agent, rank, score, shortfall, _, kept in self.standings:
            score_text = self.mark(agent) + percent(score.mean)
            row = ["" if rank is None else str(rank), agent, score_text, span(score), kept_text(kept)]
            rows.append([*row, percent(shortfall)] if shows_plain else row)
        headers = ["rank", "agent", self.score_name, "95% interval", "kept"] + ["plain shortfall"] * shows_plain
        title = f"Leaderboard{self.summary.on_suite}{self.on_seeds}: mean {self.score_name} over the settings"
        reading = (
            f"Settings: {len(self.bases)}. Common seeds on each: {self.seed_count}. Lower is better. "
            f"Kept: runs within {KEPT_WITHIN:.0%} of the constraints."
        )
        return Table(title, headers, rows, 2, [reading] * bool(self.bases) + self.notes(in_full), name="leaderboard")

    def frame(self) -> pd.DataFrame:
        """The leaderboard as numbers. `ucbros_bench.leaderboard` describes its columns."""
        is_steady = all(basis.is_steady for basis in self.bases)
        rows = []
        for agent, rank, score, shortfall, note, kept in self.standings:
            rows.append([rank, agent, *score, kept, score.mean if is_steady else math.nan, shortfall, note])
        columns = ["rank", "agent", "score", "low", "high", "kept", "steady_shortfall", "shortfall", "note"]
        return pd.DataFrame(rows, columns=columns).astype({"rank": "Int64"})

    @cached_property
    def _every_basis(self) -> list[Basis]:
        """A setting that is not ranked is compared on the seeds of the agents that did play it."""
        counted = {basis.setting: basis for basis in self.bases}
        return [counted.get(setting) or self.summary.basis(setting) for setting in self.summary.groups]

    def _estimates(self, bases: Sequence[Basis], plain: bool = False) -> dict[str, Estimate]:
        """Each agent's score over some settings, in the leaderboard's order. `plain` ignores any steady shortfall."""
        bases = [basis._replace(is_steady=False) if plain else basis for basis in bases]
        scores = {standing.agent: self.summary.score(standing.agent, bases) for standing in self.standings}
        return {agent: NO_ESTIMATE if score is None else score.estimate() for agent, score in scores.items()}

    def by_setting(self) -> pd.DataFrame:
        """Mean scores on each setting's common seeds, with a row for each setting and a column for each agent."""
        rows = [[estimate.mean for estimate in self._estimates([basis]).values()] for basis in self._every_basis]
        agents = [standing.agent for standing in self.standings]
        return pd.DataFrame(rows, index=list(self.summary.groups), columns=agents, dtype=float)

    def _marked(self, cell: str, setting: str, agent: str) -> str:
        return REFUSAL_MARK + cell if (setting, agent) in self.summary.refusals else cell

    def brief_setting_table(self) -> Table:
        """`by_setting` for a terminal: a row for each agent, unless only the other way round fits."""
        means = self.by_setting()
        agents = list(means.columns)
        labels = without_shared_arguments(list(means.index))
        cells = [
            [self._marked(percent(mean), setting, agent) for agent, mean in zip(agents, row, strict=True)]
            for setting, row in zip(means.index, means.to_numpy().tolist(), strict=True)
        ]
        title = f"By setting{self.summary.on_suite}: mean {self.score_name}"
        upright = Table(title, ["agent", *labels], [list(row) for row in zip(agents, *cells, strict=True)])
        sideways = Table(title, ["setting", *agents], [[label, *row] for label, row in zip(labels, cells, strict=True)])
        return sideways if sideways.least_width <= TERMINAL_WIDTH < upright.least_width else upright

    def _cell(self, text: str, setting: str, agent: str) -> str:
        cell = self._marked(text, setting, agent)
        return f"{cell} (outdated)" if cell and (setting, agent) in self.summary.outdated else cell

    def _setting_rows(self, plain: bool) -> Iterator[_SettingRow]:
        for basis in self._every_basis:
            name = basis.setting if plain or basis.is_steady else f"{basis.setting} (plain)"
            yield _SettingRow(name, str(len(basis.seeds)), basis.setting, self._estimates([basis], plain))
        if len(self._every_basis) > 1 and self.bases:
            name = "mean of the ranked settings" if self.left_out else "mean"
            yield _SettingRow(name, "", "", self._estimates(self.bases, plain))

    def _setting_table(self, plain: bool) -> Table:
        """A row for each setting and one for their mean, with intervals. The best rival in each is in bold."""
        lines = list(self._setting_rows(plain))
        agents = [standing.agent for standing in self.standings]
        rows = []
        best_places = []  # by line and agent
        for index, (name, seeds, setting, estimates) in enumerate(lines):
            cells = [self._cell(plus_minus(estimates[agent], as_percent=True), setting, agent) for agent in agents]
            rows.append([name, seeds, *cells])
            best = pd.Series([estimates[agent].mean for agent in self.rivals], dtype=float).min()
            best_places += [(index, agents.index(agent)) for agent in self.rivals if estimates[agent].mean == best]
        notes = [f"{REFUSAL_MARK} The agent refused runs there, and each scores 100%."] if self.summary.refusals else []
        title = "Mean shortfall by setting" if plain else "Steady shortfall by setting"
        table = Table(
            title + self.summary.on_suite,
            headers=["setting", "seeds", *agents],
            rows=rows,
            notes=[f"Means with 95% intervals. {_BEST_IN_BOLD}", *notes],
            name=title,
            bold=[(line, 2 + agent) for line, agent in best_places],
        )
        if len(table.headers) <= _MOST_PAPER_COLUMNS:
            return table
        # To fit a page, it is turned on its side and has only the means.
        sideways = table._replace(
            headers=["agent", *(line.name for line in lines)],
            rows=[[agent, *(self._mean_cell(line, agent) for line in lines)] for agent in agents],
            notes=[f"Means, in %. {_BEST_IN_BOLD}", *notes],
            bold=[(agent, 1 + line) for line, agent in best_places],
        )
        return table._replace(for_paper=sideways)

    def _mean_cell(self, line: _SettingRow, agent: str) -> str:
        return self._cell(percent(line.estimates[agent].mean).removesuffix("%"), line.setting, agent)

    def setting_tables(self) -> list[Table]:
        """`by_setting` as text: the steady shortfall, if any setting has it, and the plain one."""
        has_steady = any(basis.is_steady and basis.seeds for basis in self._every_basis)
        steady = [self._setting_table(plain=False)] if has_steady else []
        return [*steady, self._setting_table(plain=True)]

    def causes(self) -> pd.DataFrame:
        """Each agent's score split by cause, with a row for each agent. Causes that no agent has are left out."""
        agents = [standing.agent for standing in self.standings if standing.agent in self._scores]
        causes = pd.DataFrame([self._scores[agent].causes() for agent in agents], index=agents, columns=list(CAUSES))
        return causes.loc[:, (causes.abs() > TOLERANCE).any()]

    def cause_name(self, cause: str) -> str:
        """What to call one of `CAUSES` on these settings."""
        are_auctions = all(set(self.summary.constraints(basis.setting)) <= {"budget", "ros"} for basis in self.bases)
        if cause == "other_violations" and are_auctions:
            return "RoS missed"
        return "value missed" if cause == "plain_regret" else title_of(cause)

    def causes_table(self) -> Table:
        """`causes` as text."""
        causes = self.causes()
        rows = [[str(agent), *map(percent, parts)] for agent, parts in causes.iterrows()]
        note = "The parts add up to the score. A broken constraint's part is its fine."
        headers = ["agent", *map(self.cause_name, causes.columns)]
        return Table(f"Loss by cause{self.summary.on_suite}", headers, rows, notes=[note], name="Loss by cause")
