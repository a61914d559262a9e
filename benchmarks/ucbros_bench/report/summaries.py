"""Runs grouped by setting and agent, and the basis on which agents can be compared."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from ucbros_bench.plan.entrants import ORACLES
from ucbros_bench.report.scores import Sample, Score, episode_shares
from ucbros_bench.storage.reference import is_refusal
from ucbros_bench.storage.results import Results, members_of
from ucbros_gym.scoring.ledger import is_worth_a_share

_SPELLINGS = {"ros": "RoS"}
_OPTIMUM_OF_SHARE = {
    "steady_shortfall": "optimum",
    "shortfall": "optimum",
    "plan_shortfall": "plan_value",
    "hindsight_shortfall": "hindsight_value",
}
OUTDATED_NOTE = (
    "Runs marked as outdated were played by an earlier revision of ucbros-gym, which may have given other numbers. "
    "Run that agent again to replace them."
)


def title_of(column: str) -> str:
    """A column's name as a heading, such as "RoS violation" for "ros_violation"."""
    return " ".join(_SPELLINGS.get(word, word) for word in column.split("_"))


def _max_values(rows: pd.DataFrame) -> "pd.Series[float]":
    """Version 0.1 did not store a log's `max_value`, but it is no less than the mean value of any run's wins."""
    return rows["max_value"].fillna((rows["total_value"].astype(float) / rows["wins"].astype(float)).fillna(0).max())


def without_shared_arguments(settings: Sequence[str]) -> list[str]:
    """The labels without any `name=value` that all of them have, since that tells none of them apart."""
    words_by_setting = [setting.split(" ") for setting in settings]
    labels = []
    for first_word, *others in words_by_setting:
        kept = [word for word in others if "=" not in word or not all(word in words for words in words_by_setting)]
        labels.append(" ".join([first_word, *kept]))
    return labels


def _without_meaningless_shares(rows: pd.DataFrame) -> pd.DataFrame:
    """One setting's rows, with no shortfall where the optimum that it is a share of is too small."""
    rows = rows.assign(max_value=_max_values(rows))
    for share, optimum in _OPTIMUM_OF_SHARE.items():
        if share in rows:
            is_meaningful = is_worth_a_share(rows[optimum].astype(float), rows["horizon"], rows["max_value"])
            rows[share] = rows[share].astype(float).where(is_meaningful & (rows[optimum] > 0))
    return rows


class Basis(NamedTuple):
    """What some agents are compared on, in one setting."""

    setting: str
    seeds: list[int]  # those on which all of them have a shortfall, so that luck favours none
    is_steady: bool  # whether all their runs have a steady shortfall


class Summary:
    """Runs grouped by setting and agent, which are named by their labels throughout.

    Attributes:
        groups: `groups[setting][agent]` holds that pair's rows of `Results.frame`, without failed or refused
            runs. Their shortfall is NaN where the optimum is too small for a share of it to mean anything.
        shares: `shares[setting, agent]` holds the mean of `episode_shares` on each seed that has a score.
        failed: `failed[setting, agent]` counts that pair's failed runs.
        refusals: `refusals[setting, agent]` has the error of each run that was refused, if any was.
        shipped: the agents with runs from reference results.
        outdated: the (setting, agent) pairs whose runs are from an earlier revision.
        episodes: `episodes[setting, agent]` holds that pair's finished episodes, with their curves.
        agents: the agents that have a run on any setting.
        suite: the name of the suite that holds every setting, if one does.
    """

    def __init__(self, results: Results) -> None:
        self.results = results
        suites = {entry.get("suite") for entry in results.settings.values()}
        self.suite: str | None = suites.pop() if len(suites) == 1 else None

        self.groups: dict[str, dict[str, pd.DataFrame]] = {}
        self.failed: dict[tuple[str, str], int] = {}
        self.shares: dict[tuple[str, str], pd.DataFrame] = {}
        self._by_training_seed: dict[tuple[str, str], pd.DataFrame] = {}
        self.refusals: dict[tuple[str, str], list[str]] = {}
        self.shipped: set[str] = set()
        self.outdated: set[tuple[str, str]] = set()
        for label, setting_rows in results.frame().groupby("setting", sort=False):
            self._add_setting(str(label), setting_rows)

        self.episodes: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for setting, agent, _, outcome in results.labelled():
            self.episodes.setdefault((setting, agent), []).extend(outcome.episodes)

        agents_with_runs = {agent for _, agent in self.episodes}
        self.agents = [agent for agent in results.agents if agent in agents_with_runs]

    def _add_setting(self, setting: str, rows: pd.DataFrame) -> None:
        self.groups[setting] = {}
        rows = _without_meaningless_shares(rows)
        shares = episode_shares(rows)
        for label, runs in rows.groupby("agent", sort=False):
            agent = str(label)
            errors = runs["error"].dropna().tolist()
            refusals = list(filter(is_refusal, errors))
            self.failed[setting, agent] = len(errors) - len(refusals)
            if refusals:
                self.refusals[setting, agent] = refusals
            self.groups[setting][agent] = runs[runs["error"].isna()]
            scored = shares.loc[runs.index].dropna(subset="shortfall")
            self.shares[setting, agent] = scored.groupby(runs["seed"]).mean()
            if self.training_seeds(agent) > 1:
                self._pool(setting, agent, scored.groupby([runs["seed"], runs["training_seed"]]).mean())
            if runs["shipped"].any():
                self.shipped.add(agent)
            if runs["outdated"].any():
                self.outdated.add((setting, agent))

    def _pool(self, setting: str, agent: str, by_run: pd.DataFrame) -> None:
        """Keep only the seeds that every training seed of a label has, so that all count alike."""
        is_complete = by_run.groupby(level="seed")["shortfall"].transform("size") == self.training_seeds(agent)
        by_run = by_run[is_complete]
        self.shares[setting, agent] = by_run.groupby(level="seed").mean()
        self._by_training_seed[setting, agent] = pd.DataFrame(by_run[["steady_shortfall", "shortfall"]].unstack())

    @property
    def on_suite(self) -> str:
        """The end of a title, such as " on unseen, version 1". It is empty where there is no suite."""
        if self.suite is None:
            return ""
        versions = {entry.get("suite_version") for entry in self.results.settings.values()}
        version = versions.pop() if len(versions) == 1 else None
        return f" on {self.suite}" if version is None else f" on {self.suite}, version {version}"

    def is_control(self, agent: str) -> bool:
        """Whether an agent was trained on a held-out suite, and so is shown and does not compete."""
        return bool(self.results.agents[agent].get("trained_on"))

    def training_seeds(self, agent: str) -> int:
        """How many trainings a label stands for. It is 0 for an agent that is not known to be trained."""
        return sum(member.get("training_seed") is not None for member in members_of(self.results.agents[agent]))

    def refuses_all(self, agent: str) -> bool:
        """Whether an agent refused every run that it was given. One of ours that plays elsewhere does not count."""
        if agent in self.shipped or (self.results.agents[agent]["built_in"] and len(self.groups) == 1):
            return False
        settings = [setting for setting in self.groups if agent in self.groups[setting]]
        return all((setting, agent) in self.refusals and self.groups[setting][agent].empty for setting in settings)

    def most_runs(self, setting: str) -> pd.DataFrame:
        """The rows of the agent that has the most on a setting, and so shows the most of it."""
        return max(self.groups[setting].values(), key=len)

    def has_percentages(self, setting: str) -> bool:
        """Whether any run on a setting has an optimum large enough to be scored as a percentage of it."""
        return any(runs["shortfall"].notna().any() for runs in self.groups[setting].values())

    def is_log(self, setting: str) -> bool:
        """Whether a setting replays a log. Only such a scenario gives this fact, and every release has stored it."""
        return "value_scale" in self.results.settings[setting]["facts"]

    def is_one_sample(self, setting: str) -> bool:
        """Whether a setting is a log in its own order, where every seed meets the very same auctions."""
        return any(
            "hindsight_value" in runs and runs["hindsight_value"].notna().any()
            for runs in self.groups[setting].values()
        )

    def is_oracle(self, agent: str) -> bool:
        """Whether an agent is a built-in oracle, which is shown for reference and does not compete."""
        return bool(self.results.agents[agent]["built_in"] in ORACLES)

    def own_agents(self) -> list[str]:
        """The agents that the user is working on: their own code, any played beside shipped scores, or a lone one."""
        played = [agent for agent in self.agents if agent not in self.shipped and not self.is_oracle(agent)]
        if self.shipped or len(played) == 1:
            return played
        return [agent for agent in played if self.results.agents[agent]["built_in"] is None]

    def constraints(self, setting: str) -> list[str]:
        """The names of a setting's constraints, such as "budget" and "ros". There are none if no run finished."""
        for agent in self.groups[setting]:
            episodes = self.episodes[setting, agent]
            if episodes:
                return list(episodes[0]["scales"])
        return []

    def rivals(self, setting: str) -> list[str]:
        """The agents that compete on a setting: no oracle or control, nor any with a failed run there."""
        contenders = [agent for agent in self.groups[setting] if not (self.is_oracle(agent) or self.is_control(agent))]
        return [agent for agent in contenders if not self.failed[setting, agent]]

    def basis(self, setting: str, agents: Sequence[str] | None = None) -> Basis:
        """How to compare agents fairly on a setting: by default its `rivals`, or if it has none, all its agents."""
        agents = agents or self.rivals(setting) or list(self.groups[setting])
        shares = [self.shares[setting, agent] for agent in agents if (setting, agent) in self.shares]
        seeds = set.intersection(*(set(own.index) for own in shares)) if len(shares) == len(agents) else set()
        is_steady = bool(shares) and all(own["steady_shortfall"].notna().all() for own in shares)
        return Basis(setting, sorted(seeds), is_steady)

    def score(self, agent: str, bases: Sequence[Basis]) -> Score | None:
        """An agent's score over some settings, or None if it lacks any of the runs that this takes."""
        samples = []
        for setting, seeds, is_steady in bases:
            if not seeds or (setting, agent) not in self.shares:
                return None
            shares = self.shares[setting, agent].reindex(seeds)
            samples.append(Sample(shares, is_steady, self._by_training_seed.get((setting, agent))))
        if not samples or any(sample.scores.isna().any() for sample in samples):
            return None
        return Score(samples)
