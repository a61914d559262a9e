"""A sweep: agents on a row of settings that differ in one quantity."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ucbros_bench.api import RunsFailedError
from ucbros_bench.core.files import write_atomically
from ucbros_bench.execution.runner import Resources, check_matches, run_matches
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.match import Match
from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_bench.report.stats import Estimate, exponent, per_seed, t_interval
from ucbros_bench.report.summaries import Summary
from ucbros_bench.report.tables import Table, interval
from ucbros_bench.storage.store import Store

PAPER_AGENTS = ("ucb-ros", "castiglioni", "bernasconi")
BASELINES = PAPER_AGENTS[1:]
METRICS = ("regret", "budget_violation", "ros_violation")


class Claim(NamedTuple):
    """`holds` is None for a claim that the measurement cannot decide."""

    claim: str
    measured: str
    holds: bool | None


class Sweep:
    def __init__(self, env: str, arguments: Sequence[Mapping[str, Any]], seeds: Mapping[str, Sequence[int]]) -> None:
        """`seeds` gives each agent's."""
        self.settings: list[Setting] = [make_setting(env, each) for each in arguments]
        self.seeds = seeds
        self._rows: list[dict[str, pd.DataFrame]] = []

    def matches(self) -> list[Match]:
        return [
            Match(each, [make_entrant(agent)], seeds) for each in self.settings for agent, seeds in self.seeds.items()
        ]

    def take(self, summary: Summary) -> None:
        self._rows = [summary.groups[setting.label] for setting in self.settings]

    def samples(self, agent: str, metric: str) -> list["pd.Series[float]"]:
        """For each setting, the metric by seed."""
        return [per_seed(rows[agent][rows[agent]["seed"].isin(self.seeds[agent])], metric) for rows in self._rows]

    def positive_parts(self, agent: str, *metrics: str) -> list["pd.Series[float]"]:
        """For each setting, the sum of the metrics' positive parts by seed."""
        parts = zip(*(self.samples(agent, metric) for metric in metrics), strict=True)
        return [pd.concat(list(each), axis=1).clip(lower=0).sum(axis=1) for each in parts]

    def means(self, agent: str, metric: str) -> list[Estimate]:
        return [t_interval(each) for each in self.samples(agent, metric)]

    def growth(self, sizes: Sequence[float], agent: str, *metrics: str) -> Estimate | str:
        return exponent(sizes, self.positive_parts(agent, *metrics))


def play(sweeps: Sequence[Sweep], resources: Resources, store: Store) -> Summary:
    matches = [match for sweep in sweeps for match in sweep.matches()]
    results = run_matches(matches, check_matches(matches), resources, store)
    if failures := results.failures():
        raise RunsFailedError(
            f"{len(failures)} runs failed ({failures[0][3].error}); the same command tries them again."
        )
    summary = Summary(results)
    for sweep in sweeps:
        sweep.take(summary)
    return summary


def fit_text(fit: Estimate | str) -> str:
    return fit if isinstance(fit, str) else interval(fit, "{:.2f}".format)


def claims_table(title: str, claims: Sequence[Claim]) -> Table:
    verdicts = {True: "holds", False: "DOES NOT HOLD", None: "undecided"}
    rows = [[claim, measured, verdicts[holds if holds is None else bool(holds)]] for claim, measured, holds in claims]
    return Table(title, ["claim", "measured", "verdict"], rows, 3)


def publish(tables: Sequence[Table], path: Path) -> None:
    for table in tables:
        table.print()
    write_atomically(path, "\n".join(table.markdown() for table in tables))
