"""A sweep: agents on a row of settings that differ in one quantity."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ucbros_bench.api import RunsFailedError
from ucbros_bench.core.files import write_atomically
from ucbros_bench.core.stats import Estimate, exponent, mean_interval, per_seed
from ucbros_bench.execution.runner import Resources, check_matches, run_matches
from ucbros_bench.plan.entrants import Entrant, make_entrant
from ucbros_bench.plan.match import Match
from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_bench.report.latex import write_latex
from ucbros_bench.report.summaries import Summary, title_of
from ucbros_bench.report.tables import Table, interval
from ucbros_bench.storage.labels import short_names, shortened
from ucbros_bench.storage.store import open_store, traceback_file
from ucbros_gym.core.checks import UsageError

# The paper compares UCB-RoS with these two, by these three metrics.
BASELINES = ("castiglioni", "bernasconi")
PAPER_AGENTS = ("ucb-ros", *BASELINES)
METRICS = ("regret", "budget_violation", "ros_violation")


class Claim(NamedTuple):
    """One of the paper's claims, beside what was measured."""

    source: str  # the section, theorem or lemma that makes it
    claim: str  # what the paper says, with any threshold that we chose for it
    measured: str
    holds: bool | None  # None if the measurement cannot decide it
    is_too_early: bool = False  # whether that is because the horizon is too short

    @property
    def verdict(self) -> str:
        if self.holds is None:
            return "undecided: T is too short" if self.is_too_early else "undecided"
        return "holds" if self.holds else "DOES NOT HOLD"


def at_horizon(claims: Iterable[Claim], longest: int, needed: int) -> list[Claim]:
    """The claims, with no verdict if the runs were too short for one."""
    if longest >= needed:
        return list(claims)
    return [claim._replace(holds=None, is_too_early=True) for claim in claims]


def field(specs: Sequence[str]) -> dict[str, Entrant]:
    """The agents of a study, by the names that its tables and figures give them."""
    entrants: dict[str, Entrant] = {}
    for entrant in map(make_entrant, specs):
        if entrants.setdefault(entrant.label, entrant).identity != entrant.identity:
            raise UsageError(f"Two different agents are both called {entrant.label!r}; give yours another name.")
    return {name: entrants[label] for label, name in short_names(entrants).items()}


class Sweep:
    """Agents on several settings of one env. Its scores can be read once `playing` has played it.

    `arguments` has the env's for each setting. `entrants` and `seeds` are keyed by the names that `field` gives.
    """

    def __init__(
        self,
        env: str,
        arguments: Sequence[Mapping[str, Any]],
        entrants: Mapping[str, Entrant],
        seeds: Mapping[str, Sequence[int]],
    ) -> None:
        self._entrants = entrants
        self.settings: list[Setting] = [make_setting(env, setting_arguments) for setting_arguments in arguments]
        self.seeds = seeds
        # For each setting, each agent's rows of results.
        self._runs: list[dict[str, pd.DataFrame]] = []

    def matches(self) -> list[Match]:
        """What the runner must play. Each agent has a match of its own on each setting, since seeds may differ."""
        matches = []
        for setting in self.settings:
            for agent, seeds in self.seeds.items():
                matches.append(Match(setting, [self._entrants[agent]], seeds))
        return matches

    def take(self, summary: Summary) -> None:
        """Keep this sweep's results, out of runs that include all those of `matches`, for the other methods to read."""
        self._runs = [summary.groups[setting.label] for setting in self.settings]

    def samples(self, agent: str, metric: str) -> list["pd.Series[float]"]:
        """For each setting, an agent's signed scores, indexed by seed."""
        samples = []
        for runs_by_agent in self._runs:
            runs = runs_by_agent[agent]
            # Another sweep may have played the same setting on more seeds.
            own_runs = runs[runs["seed"].isin(self.seeds[agent])]
            samples.append(per_seed(own_runs, metric))
        return samples

    def positive_parts(self, agent: str, *metrics: str) -> list["pd.Series[float]"]:
        """For each setting, the sum by seed of some metrics' positive parts, so that a negative one hides no other."""
        samples_by_metric = [self.samples(agent, metric) for metric in metrics]
        tables = [pd.concat(columns, axis=1) for columns in zip(*samples_by_metric, strict=True)]
        return [table.clip(lower=0).sum(axis=1) for table in tables]

    def means(self, agent: str, metric: str) -> list[Estimate]:
        """For each setting, an agent's mean signed score and its 95% interval."""
        return [mean_interval(scores) for scores in self.samples(agent, metric)]

    def growth(self, sizes: Sequence[float], agent: str, *metrics: str) -> Estimate | str:
        """The power of the size with which `positive_parts` grows, or a phrase saying why none can be fitted."""
        return exponent(sizes, self.positive_parts(agent, *metrics))


class Axis(NamedTuple):
    """One quantity that is varied, and the sweeps that vary it."""

    quantity: str  # its name in figures and tables, such as "T"
    sizes: Sequence[float]  # its value at each setting, which is the same in all the sweeps
    sweeps: Mapping[str, Sweep]  # by the names that their markets are shown under


@contextlib.contextmanager
def playing(sweeps: Sequence[Sweep], resources: Resources, folder: Path) -> Iterator[Summary]:
    """Play the runs of some sweeps, give each its results, and keep the folder locked for a `with` block.

    They are played together, so that a run which two of them share is played once.
    """
    matches = [match for sweep in sweeps for match in sweep.matches()]
    check_matches(matches)
    with open_store(folder) as store:
        results, _ = run_matches(matches, resources, store)
        if failures := results.failures():
            setting, agent, key, outcome = failures[0]
            raise RunsFailedError(
                f"{len(failures)} of {len(results.runs)} runs failed, first {agent} on {setting}: {outcome.error} "
                f"See {folder / traceback_file(key)}. The same command tries them again."
            )
        summary = Summary(shortened(results))
        for sweep in sweeps:
            sweep.take(summary)
        yield summary


def fit_text(fit: Estimate | str) -> str:
    """A fitted exponent as in "0.57 (0.55 to 0.58)". A phrase saying why there is no fit comes back as it is."""
    if isinstance(fit, str):
        return fit
    return interval(fit, show="{:.2f}".format)


def _exponent_cell(sizes: Sequence[float], sweep: Sweep, agent: str, *metrics: str) -> str:
    """A fitted exponent, and how many points the fit left out for being 0."""
    fit = sweep.growth(sizes, agent, *metrics)
    points_at_zero = sum(not scores.any() for scores in sweep.positive_parts(agent, *metrics))
    if points_at_zero and not isinstance(fit, str):
        return f"{fit_text(fit)}, without {points_at_zero} at 0"
    return fit_text(fit)


def exponents_table(axis: Axis, name: str) -> Table:
    """Each agent's fitted exponents on each market."""
    rows = []
    for market, sweep in axis.sweeps.items():
        for agent in sweep.seeds:
            of_each_metric = [_exponent_cell(axis.sizes, sweep, agent, metric) for metric in METRICS]
            of_their_sum = _exponent_cell(axis.sizes, sweep, agent, *METRICS)
            rows.append([market, agent, *of_each_metric, of_their_sum])
    metric_headers = [f"{title_of(metric)}+" for metric in METRICS]
    headers = ["market", "agent", *metric_headers, "their sum"]
    left_out = "" if axis.sizes[0] > 0 else " above 0"
    return Table(
        f"Exponents in {axis.quantity}{left_out}, with 95% intervals", headers, rows, text_columns=2, name=name
    )


def lies_within(estimate: Estimate | str, *, at_least: float = -math.inf, at_most: float = math.inf) -> bool | None:
    """True if a whole interval is within some limits, False if none of it is, and otherwise None."""
    if isinstance(estimate, str):
        return None
    if at_least < estimate.low and estimate.high < at_most:
        return True
    if estimate.high < at_least or estimate.low > at_most:
        return False
    return None


def claims_table(title: str, claims: Sequence[Claim], name: str) -> Table:
    headers = ["source", "claim", "measured", "verdict"]
    rows = [[claim.source, claim.claim, claim.measured, claim.verdict] for claim in claims]
    return Table(title, headers, rows, text_columns=len(headers), name=name)


def publish(tables: Sequence[Table], path: Path) -> None:
    """Print some tables, and write them as Markdown to `path`, and as LaTeX to `tables` beside it."""
    write_atomically(path, "\n".join(table.markdown() for table in tables))
    write_latex(path.parent, tables)
    for table in tables:
        table.print()
