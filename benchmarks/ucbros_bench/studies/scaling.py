"""The paper's theory against measurement: growth in T, in |B|, as V falls, and as the Slater slack vanishes."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import bdtrc

from ucbros_bench.core.progress import progress
from ucbros_bench.core.stats import Estimate, column_intervals, mean_interval
from ucbros_bench.execution.runner import Resources
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.report.plotting import band, save, short_ticks, styles
from ucbros_bench.report.summaries import title_of
from ucbros_bench.report.tables import Table, number, say
from ucbros_bench.studies import coverage
from ucbros_bench.studies.sweep import (
    METRICS,
    PAPER_AGENTS,
    Axis,
    Claim,
    Sweep,
    at_horizon,
    claims_table,
    exponents_table,
    field,
    lies_within,
    playing,
    publish,
)
from ucbros_gym.core.arrays import Floats
from ucbros_gym.envs.auction.env import AuctionEnv

_AGENTS = (*PAPER_AGENTS, "paced-ros")

# The points along each axis.
_HORIZON_SHARES = (0.03, 0.1, 0.3, 1)
_BID_COUNTS = (4, 11, 31, 101, 301, 1001)
_CHEAP_AUCTION_SHARES = (0.05, 0.1, 0.2, 0.4, 0.8)
_VALUE_GAPS = (0.001, 0.004, 0.016, 0.064)
# In `NoSlater` this is both the mean value and the lowest price, which is why it has no slack.
_NO_SLATER_VALUE = 1 / 3

# Percentiles and rare misses need more runs than means do: this many for each seed that was asked for.
_TAIL_RUNS_PER_SEED = 10
_COVERAGE_RUNS_PER_SEED = 100
_TAIL_PERCENTILE = 99

# The theorems give rates, and hide the constant in front of them. This one is ours.
_BOUND_OVER_RATE = 4
# In much shorter runs, even always placing the top bid keeps within some of the bounds, so those checks cannot fail.
_SHORTEST_FOR_VERDICT = 150_000

# A count of misses refutes a promised chance if so many would come about with no more than this chance.
_IMPLAUSIBLE_CHANCE = 0.025


def _sweep(env: str, arguments: Sequence[Mapping[str, Any]], entrants: Mapping[str, Entrant], seeds: int) -> Sweep:
    return Sweep(env, arguments, entrants, dict.fromkeys(entrants, range(seeds)))


def _horizon_axis(entrants: Mapping[str, Entrant], seeds: int, longest: int) -> Axis:
    horizons = [round(longest * share) for share in _HORIZON_SHARES]
    arguments = [{"horizon": horizon} for horizon in horizons]
    seeds_by_agent = dict.fromkeys(entrants, range(seeds))
    seeds_by_agent["ucb-ros"] = range(_TAIL_RUNS_PER_SEED * seeds)
    markets = ("Paper", "NoSlater", "SecondPrice", "TightBudget")
    sweeps = {market: Sweep(market, arguments, entrants, seeds_by_agent) for market in markets}
    return Axis("T", horizons, sweeps)


def _bids_axis(entrants: Mapping[str, Entrant], seeds: int, horizon: int) -> Axis:
    # Rivals bid on the same grid, so each bid that is added has an outcome of its own.
    # At the lower value RoS holds the bid back, and an agent's optimism shows as violation. At the higher one the top
    # bid is best, and the cost of learning that shows as regret.
    mean_values = {"RoS binds": 0.35, "the top bid is best": 0.6}
    fewer_seeds = math.ceil(seeds / 2)  # Runs with many bids are slow.
    sweeps = {}
    for market, mean_value in mean_values.items():
        arguments = [{"horizon": horizon, "bids": count, "mean_value": mean_value} for count in _BID_COUNTS]
        sweeps[market] = _sweep("SecondPrice", arguments, entrants, fewer_seeds)
    return Axis("|B|", _BID_COUNTS, sweeps)


def _value_axis(entrants: Mapping[str, Entrant], seeds: int, horizon: int) -> Axis:
    # Only the auctions at the lowest price are worth what they cost, so V falls with their share.
    arguments = [{"horizon": horizon, "competition": [0, share, 0, 1 - share]} for share in _CHEAP_AUCTION_SHARES]
    sweep = _sweep("NoSlater", arguments, entrants, seeds)
    optima = [setting.env.oracle.value for setting in sweep.settings]
    return Axis("V", optima, {"few cheap auctions": sweep})


def _slack_axis(entrants: Mapping[str, Entrant], seeds: int, horizon: int) -> Axis:
    # The first setting has no slack. The others gain some as the mean value rises above the lowest price.
    arguments: list[dict[str, float]] = [{"horizon": horizon}]
    for gap in _VALUE_GAPS:
        arguments.append({"horizon": horizon, "mean_value": round(_NO_SLATER_VALUE + gap, ndigits=12)})
    sweep = _sweep("NoSlater", arguments, entrants, seeds)
    slacks = [setting.env.oracle.slater_slack for setting in sweep.settings]
    return Axis("Slater slack", slacks, {"value near the price": sweep})


def _all_axes(entrants: Mapping[str, Entrant], seeds: int, longest: int) -> dict[str, Axis]:
    """Every axis, by the name of its figure's file."""
    fixed_horizon = longest // 4  # The axes that do not vary T use a shorter one, to save time.
    return {
        "horizon": _horizon_axis(entrants, seeds, longest),
        "bids": _bids_axis(entrants, seeds, fixed_horizon),
        "value": _value_axis(entrants, seeds, fixed_horizon),
        "slack": _slack_axis(entrants, seeds, fixed_horizon),
    }


def _rates(setting: Setting) -> dict[str, float]:
    """The rate that Theorems 3.3 and 3.4 give for each of UCB-RoS's metrics.

    The first has a second term for the regret. Where that is the larger, no regret can reach either.
    """
    env = setting.env
    assert isinstance(env, AuctionEnv)
    law = env.campaign.market.law
    horizon = env.problem.horizon
    mean_value = law.chance @ law.mean_value
    for_budget = np.sqrt(horizon * np.log(len(env.problem.bids) * horizon))
    for_value = for_budget * np.sqrt(mean_value / env.oracle.value)
    return {"regret": for_value, "budget_violation": for_budget, "ros_violation": for_value}


def _losses_over_rates(sweep: Sweep) -> list[Floats]:
    """For each setting, UCB-RoS's signed scores over their rates, with a row for each seed and a column by metric."""
    samples = {metric: sweep.samples("ucb-ros", metric) for metric in METRICS}
    tables = []
    for index, setting in enumerate(sweep.settings):
        tables.append(np.column_stack([samples[metric][index] / rate for metric, rate in _rates(setting).items()]))
    return tables


def _mean_losses(sweep: Sweep, agent: str) -> list[Estimate]:
    """For each setting, the mean of regret+ and violations+ together. Its interval is cut off at 0."""
    estimates = []
    for losses in sweep.positive_parts(agent, *METRICS):
        mean, low, high = mean_interval(losses)
        estimates.append(Estimate(mean, max(low, 0), high))
    return estimates


def _use_log_scales(axes: Axes, sizes: Sequence[float], losses: Sequence[float]) -> None:
    """Make both scales logarithmic, so that a power shows as a straight line. "symlog" is linear near 0, to show 0."""
    if sizes[0] > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=sizes[1], linscale=0.5)
    # A fraction is rounded to two digits, to keep its label short.
    axes.set_xticks([float(f"{size:.2g}") if size < 1 else size for size in sizes])
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    # The axis always spans a power of ten, so that it has a tick.
    bottom = 10 ** math.floor(math.log10(min(losses))) if min(losses) >= 1 else 0
    axes.set_ylim(bottom, 2 * max(*losses, 5 * bottom, 1))
    axes.minorticks_off()
    short_ticks(axes)


def _panel(axis: Axis, market: str, axes: Axes) -> None:
    """Each agent's regret+ and violations+ together, on one market, beside the sum of UCB-RoS's three bounds."""
    sweep = axis.sweeps[market]
    style_of = styles(sweep.seeds)
    losses = []
    for agent in sweep.seeds:
        estimates = _mean_losses(sweep, agent)
        band(axes, axis.sizes, estimates, style_of[agent], label=agent)
        losses += [estimate.mean for estimate in estimates]
    bounds = [_BOUND_OVER_RATE * sum(_rates(setting).values()) for setting in sweep.settings]
    axes.plot(axis.sizes, bounds, color="#BBBBBB", linewidth=2.5, zorder=1, label=" bound on ucb-ros")
    _use_log_scales(axes, axis.sizes, losses + bounds)
    axes.set(xlabel=f"{axis.quantity} ({market})", ylabel="regret+ and\nviolations+")


def _mean_claim(axis: Axis, market: str) -> Claim:
    """Test that none of UCB-RoS's mean metrics exceeds its bound, at any point of an axis."""
    intervals = np.array([column_intervals(table) for table in _losses_over_rates(axis.sweeps[market])])
    # The bound is broken if any interval lies above it, and kept if all lie below, so the highest ends decide.
    worst_by_point = intervals.max(axis=1)
    worst = Estimate(*worst_by_point.max(axis=0))
    means_text = ", ".join(f"{mean:.2f}" for mean, _, _ in worst_by_point)
    return Claim(
        source="Theorem 3.3",
        claim=f"UCB-RoS's means keep within their bounds at each {axis.quantity} ({market})",
        measured=f"worst over its rate: {means_text}",
        holds=lies_within(worst, at_most=_BOUND_OVER_RATE),
    )


def _chance_claim(source: str, claim: str, runs: int, missed: int, allowed_chance: float) -> Claim:
    """Test whether it is plausible that `missed` of the runs miss, if each does so with `allowed_chance`."""
    # `bdtrc(k, n, p)` is the chance of more than k successes in n trials, so here of `missed` or more.
    is_plausible = missed == 0 or bdtrc(missed - 1, runs, allowed_chance) > _IMPLAUSIBLE_CHANCE
    return Claim(source, claim, measured=f"held in {runs - missed:,} of {runs:,} runs", holds=bool(is_plausible))


def _tail_claim(axis: Axis, market: str) -> Claim:
    """Count the runs at the longest horizon in which any of UCB-RoS's metrics exceeds its bound."""
    horizon = axis.sizes[-1]
    worst_by_run = _losses_over_rates(axis.sweeps[market])[-1].max(axis=1)
    missed = int((worst_by_run > _BOUND_OVER_RATE).sum())
    claim = f"A run of UCB-RoS keeps within its bounds with chance 1 - 5/T, on {market} at T = {horizon:,}"
    return _chance_claim("Theorem 3.4", claim, len(worst_by_run), missed, allowed_chance=5 / horizon)


def _bound_claims(axes: Mapping[str, Axis]) -> list[Claim]:
    """The paper proves bounds only for UCB-RoS. Those that it quotes for the baselines are not its own."""
    horizon_axis = axes["horizon"]
    claims = [_mean_claim(axis, market) for axis in axes.values() for market in axis.sweeps]
    claims += [_tail_claim(horizon_axis, market) for market in horizon_axis.sweeps]
    return at_horizon(claims, longest=round(horizon_axis.sizes[-1]), needed=_SHORTEST_FOR_VERDICT)


def _tails_table(axis: Axis) -> Table:
    """UCB-RoS's 99th percentiles, and the largest of them over its rate."""
    rows = []
    for market, sweep in axis.sweeps.items():
        samples = {metric: sweep.samples("ucb-ros", metric) for metric in METRICS}
        for index, setting in enumerate(sweep.settings):
            tails = {metric: np.percentile(samples[metric][index], _TAIL_PERCENTILE) for metric in METRICS}
            worst_ratio = np.max([tails[metric] / rate for metric, rate in _rates(setting).items()])
            rows.append([market, number(axis.sizes[index]), *map(number, tails.values()), f"{worst_ratio:.2f}"])
    any_sweep = next(iter(axis.sweeps.values()))  # They all have the same seeds.
    seed_count = len(any_sweep.seeds["ucb-ros"])
    headers = ["market", "T", *map(title_of, METRICS), "worst over its rate"]
    return Table(f"UCB-RoS: 99th percentiles over {seed_count} seeds", headers, rows, name="percentiles")


def _coverage_claims(runs: int, resources: Resources) -> Iterator[Claim]:
    cases = list(itertools.product(("Paper", "SecondPrice"), (100, 1000, 10_000)))
    # Threads are enough, since the compiled agent and numpy both let go of the GIL.
    with ThreadPoolExecutor(resources.local_jobs()) as threads, progress("coverage", len(cases)) as advance:
        counts = [threads.submit(coverage.misses, market, horizon, range(runs)) for market, horizon in cases]
        for (market, horizon), count in zip(cases, counts, strict=True):
            claim = f"The confidence sets hold throughout with chance 1 - 1/T, on {market} at T = {horizon:,}"
            yield _chance_claim("Lemma 3.1", claim, runs, missed=count.result(), allowed_chance=1 / horizon)
            advance(1)


def measure(folder: Path, seeds: int, longest: int, resources: Resources, agents: Sequence[str] = ()) -> None:
    """Play every sweep, draw a figure for each axis, and print the exponents and each of the theory's claims.

    A mean is over `seeds` seeds. The sweeps over bids take half as many, the percentiles ten times as many, and the
    check of the confidence sets a hundred times. Sweeps that do not vary the horizon use a quarter of `longest`.
    """
    axes = _all_axes(field([*_AGENTS, *agents]), seeds, longest)
    sweeps = [sweep for axis in axes.values() for sweep in axis.sweeps.values()]
    with playing(sweeps, resources, folder):
        for name, axis in axes.items():
            panels = [partial(_panel, axis, market) for market in axis.sweeps]
            save(panels, folder / f"scaling_{name}.png", f"Growth with {axis.quantity}")
        claims = [*_bound_claims(axes), *_coverage_claims(_COVERAGE_RUNS_PER_SEED * seeds, resources)]
        tables = [exponents_table(axis, name=f"exponents {name}") for name, axis in axes.items()]
        tables.append(_tails_table(axes["horizon"]))
        title = f"The theory's claims. For the bound on regret or a violation we take {_BOUND_OVER_RATE} times its rate"
        tables.append(claims_table(title, claims, name="scaling claims"))
        publish(tables, folder / "claims.md")
    say(f"Figures as PNG and PDF, claims.md, LaTeX tables and results.csv are in {folder}")
