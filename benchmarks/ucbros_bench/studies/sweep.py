"""A sweep: agents on a row of settings that differ in one quantity."""

import math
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
from ucbros_bench.report.stats import Estimate, exponent, mean_interval, per_seed
from ucbros_bench.report.summaries import Summary
from ucbros_bench.report.tables import Table, interval
from ucbros_bench.storage.store import Store

# The paper compares UCB-RoS with these two, by these three metrics.
BASELINES = ("castiglioni", "bernasconi")
PAPER_AGENTS = ("ucb-ros", *BASELINES)
METRICS = ("regret", "budget_violation", "ros_violation")


class Claim(NamedTuple):
    """One of the paper's claims, beside what was measured.

    Attributes:
        claim: what the paper says, with any threshold that we chose for it.
        measured: the evidence, as text.
        holds: the verdict, or None if the measurement cannot decide it.
    """

    claim: str
    measured: str
    holds: bool | None


class Sweep:
    """Agents on several settings of one env. Its scores can be read once `play` has played it.

    Args:
        env: the env's id, or its short name.
        arguments: the env's arguments for each setting.
        seeds: each agent's seeds, by its spec.

    Attributes:
        settings: the settings, in the order of `arguments`.
        seeds: as given.
    """

    def __init__(self, env: str, arguments: Sequence[Mapping[str, Any]], seeds: Mapping[str, Sequence[int]]) -> None:
        self.settings: list[Setting] = [make_setting(env, setting_arguments) for setting_arguments in arguments]
        self.seeds = seeds
        # For each setting, each agent's rows of results.
        self._runs: list[dict[str, pd.DataFrame]] = []

    def matches(self) -> list[Match]:
        """What the runner must play. Each agent has a match of its own on each setting, since seeds may differ."""
        matches = []
        for setting in self.settings:
            for agent, seeds in self.seeds.items():
                matches.append(Match(setting, [make_entrant(agent)], seeds))
        return matches

    def take(self, summary: Summary) -> None:
        """Keep this sweep's results, for the other methods to read.

        Args:
            summary: runs that include all those of `matches`.
        """
        self._runs = [summary.groups[setting.label] for setting in self.settings]

    def samples(self, agent: str, metric: str) -> list["pd.Series[float]"]:
        """For each setting, an agent's signed scores, indexed by seed.

        Args:
            agent: a key of `seeds`.
            metric: a column of the results, such as "regret".
        """
        samples = []
        for runs_by_agent in self._runs:
            runs = runs_by_agent[agent]
            # Another sweep may have played the same setting on more seeds.
            own_runs = runs[runs["seed"].isin(self.seeds[agent])]
            samples.append(per_seed(own_runs, metric))
        return samples

    def positive_parts(self, agent: str, *metrics: str) -> list["pd.Series[float]"]:
        """For each setting, the sum of some metrics' positive parts, indexed by seed.

        Args:
            agent: a key of `seeds`.
            *metrics: columns of the results. A negative score counts as 0, so that it cannot hide another.
        """
        samples_by_metric = [self.samples(agent, metric) for metric in metrics]
        sums = []
        for index in range(len(self._runs)):
            columns = [samples[index] for samples in samples_by_metric]
            table = pd.concat(columns, axis=1)
            sums.append(table.clip(lower=0).sum(axis=1))
        return sums

    def means(self, agent: str, metric: str) -> list[Estimate]:
        """For each setting, an agent's mean signed score and its 95% interval.

        Args:
            agent: a key of `seeds`.
            metric: a column of the results.
        """
        return [mean_interval(scores) for scores in self.samples(agent, metric)]

    def growth(self, sizes: Sequence[float], agent: str, *metrics: str) -> Estimate | str:
        """The power of the size with which `positive_parts` grows, or a phrase saying why none can be fitted.

        Args:
            sizes: for each setting, the quantity that the sweep varies.
            agent: a key of `seeds`.
            *metrics: the columns whose positive parts are summed.
        """
        return exponent(sizes, self.positive_parts(agent, *metrics))


def play(sweeps: Sequence[Sweep], resources: Resources, store: Store) -> Summary:
    """Play the runs of some sweeps, and give each sweep its results.

    Args:
        sweeps: the sweeps. They are played together, so that a run which two of them share is played once.
        resources: where to play.
        store: the results folder. Runs that it already holds are not played again.

    Returns:
        The runs of all the sweeps.

    Raises:
        RunsFailedError: if any run failed.
    """
    matches = []
    for sweep in sweeps:
        matches += sweep.matches()
    check_matches(matches)
    results, _ = run_matches(matches, resources, store)
    failures = results.failures()
    if failures:
        _, _, _, outcome = failures[0]
        raise RunsFailedError(f"{len(failures)} runs failed ({outcome.error}); the same command tries them again.")
    summary = Summary(results)
    for sweep in sweeps:
        sweep.take(summary)
    return summary


def fit_text(fit: Estimate | str) -> str:
    """A fitted exponent as in "0.57 (0.55 to 0.58)".

    Args:
        fit: what `exponent` gave. A phrase saying why there is no fit comes back as it is.
    """
    if isinstance(fit, str):
        return fit
    return interval(fit, show="{:.2f}".format)


def lies_within(estimate: Estimate | str, *, at_least: float = -math.inf, at_most: float = math.inf) -> bool | None:
    """True if a whole interval is within some limits, False if none of it is, and otherwise None.

    Args:
        estimate: the interval, or a phrase that says why there is none.
        at_least: the lower limit.
        at_most: the upper limit.
    """
    if isinstance(estimate, str):
        return None
    if at_least < estimate.low and estimate.high < at_most:
        return True
    if estimate.high < at_least or estimate.low > at_most:
        return False
    return None


def _verdict(holds: bool | None) -> str:
    if holds is None:
        return "undecided"
    return "holds" if holds else "DOES NOT HOLD"


def claims_table(title: str, claims: Sequence[Claim]) -> Table:
    """A row for each claim, with what was measured and the verdict in words.

    Args:
        title: the table's title.
        claims: the claims, in the order to show them.
    """
    headers = ["claim", "measured", "verdict"]
    rows = [[claim, measured, _verdict(holds)] for claim, measured, holds in claims]
    return Table(title, headers, rows, text_columns=len(headers))


def publish(tables: Sequence[Table], path: Path) -> None:
    """Print some tables, and write them to a Markdown file too.

    Args:
        tables: the tables, in order.
        path: the file, which is overwritten if it exists.
    """
    write_atomically(path, "\n".join(table.markdown() for table in tables))
    for table in tables:
        table.print()
