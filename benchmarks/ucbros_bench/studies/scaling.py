"""The paper's theory against measurement: growth in T, in |B|, as V falls, and as the Slater slack vanishes."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import bdtrc

from ucbros_bench.core.progress import progress
from ucbros_bench.execution.runner import Resources
from ucbros_bench.report.plotting import band, new_figure, save, shared_legend, short_ticks, styles
from ucbros_bench.report.stats import Estimate, mean_interval, ratio
from ucbros_bench.report.summaries import title_of
from ucbros_bench.report.tables import Table, number, say
from ucbros_bench.storage.store import open_store
from ucbros_bench.studies import coverage
from ucbros_bench.studies.sweep import (
    BASELINES,
    METRICS,
    PAPER_AGENTS,
    Claim,
    Sweep,
    claims_table,
    fit_text,
    lies_within,
    play,
    publish,
)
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

# The paper's bounds have no constants, so we chose these limits on the fitted exponents.
_MAX_ROOT_T = 0.6  # sqrt(T log(|B| T)) has a local exponent near 0.55 at these horizons.
_MAX_LOG_BIDS = 0.2
_MIN_ROOT_BIDS = 0.35
_MAX_ROOT_BIDS = 0.65
_MIN_INVERSE_ROOT_V = -0.5
# And these on the loss at slack 0 over that at the largest slack. They are what exponents of 0.1 and 0.25 would give
# over the other slacks, which span a factor of 64.
_MAX_FLAT_FACTOR = 1.5
_MIN_BLOW_UP_FACTOR = 2.8

# The constant that we put in front of the high-probability theorem's bound.
_MAX_TAIL_OVER_BOUND = 4
# A count of misses refutes the promised coverage if so many would come about with no more than this chance.
_IMPLAUSIBLE_CHANCE = 0.025


class Axis(NamedTuple):
    """One quantity that is varied, and the sweeps that vary it.

    Attributes:
        quantity: its name in figures and tables, such as "T".
        sizes: its value at each setting, which is the same in all the sweeps.
        sweeps: the sweeps, by the names that their markets are shown under.
    """

    quantity: str
    sizes: Sequence[float]
    sweeps: Mapping[str, Sweep]


def _seeds_for_all(count: int) -> dict[str, range]:
    return dict.fromkeys(_AGENTS, range(count))


def _horizon_axis(seeds: int, longest: int) -> Axis:
    horizons = [round(longest * share) for share in _HORIZON_SHARES]
    arguments = [{"horizon": horizon} for horizon in horizons]
    seeds_by_agent = _seeds_for_all(seeds)
    seeds_by_agent["ucb-ros"] = range(_TAIL_RUNS_PER_SEED * seeds)
    markets = ("Paper", "NoSlater", "SecondPrice", "TightBudget")
    sweeps = {market: Sweep(market, arguments, seeds_by_agent) for market in markets}
    return Axis("T", horizons, sweeps)


def _bids_axis(seeds: int, horizon: int) -> Axis:
    # The paper's four prices stay as they are while the grid grows, so V is the same and only |B| changes.
    shared = {"horizon": horizon, "histogram": [0.2, 0.5, 0.2, 0.1], "histogram_step": 1 / 3}
    # At the lower value RoS holds the bid back, and an agent's optimism shows as violation. At the higher one the top
    # bid is best, and the cost of learning that shows as regret.
    mean_values = {"RoS binds": 0.25, "the top bid is best": 0.4}
    seeds_by_agent = _seeds_for_all(math.ceil(seeds / 2))  # Runs with many bids are slow.
    sweeps = {}
    for market, mean_value in mean_values.items():
        arguments = [shared | {"bids": count, "mean_value": mean_value} for count in _BID_COUNTS]
        sweeps[market] = Sweep("Paper", arguments, seeds_by_agent)
    return Axis("|B|", _BID_COUNTS, sweeps)


def _value_axis(seeds: int, horizon: int) -> Axis:
    # Only the auctions at the lowest price are worth what they cost, so V falls with their share.
    arguments = [{"horizon": horizon, "competition": [0, share, 0, 1 - share]} for share in _CHEAP_AUCTION_SHARES]
    sweep = Sweep("NoSlater", arguments, _seeds_for_all(seeds))
    optima = [setting.env.oracle.value for setting in sweep.settings]
    return Axis("V", optima, {"few cheap auctions": sweep})


def _slack_axis(seeds: int, horizon: int) -> Axis:
    # The first setting has no slack. The others gain some as the mean value rises above the lowest price.
    arguments: list[dict[str, float]] = [{"horizon": horizon}]
    for gap in _VALUE_GAPS:
        arguments.append({"horizon": horizon, "mean_value": round(_NO_SLATER_VALUE + gap, ndigits=12)})
    sweep = Sweep("NoSlater", arguments, _seeds_for_all(seeds))
    slacks = [setting.env.oracle.slater_slack for setting in sweep.settings]
    return Axis("Slater slack", slacks, {"value near the price": sweep})


def _all_axes(seeds: int, longest: int) -> dict[str, Axis]:
    """Every axis, by the name of its figure's file."""
    fixed_horizon = longest // 4  # The axes that do not vary T use a shorter one, to save time.
    return {
        "horizon": _horizon_axis(seeds, longest),
        "bids": _bids_axis(seeds, fixed_horizon),
        "value": _value_axis(seeds, fixed_horizon),
        "slack": _slack_axis(seeds, fixed_horizon),
    }


def _mean_positive_parts(sweep: Sweep, agent: str, metric: str) -> list[Estimate]:
    """For each setting, the mean positive part. Its interval is cut off at 0, below which it cannot lie."""
    estimates = []
    for scores in sweep.positive_parts(agent, metric):
        mean, low, high = mean_interval(scores)
        estimates.append(Estimate(mean, max(low, 0), high))
    return estimates


def _use_log_scales(panel: Axes, sizes: Sequence[float]) -> None:
    """Make both scales logarithmic, so that a power shows as a straight line. "symlog" is linear near 0, to show 0."""
    if sizes[0] > 0:
        panel.set_xscale("log")
    else:
        panel.set_xscale("symlog", linthresh=sizes[1], linscale=0.5)
    # A fraction is rounded to two digits, to keep its label short.
    ticks = [float(f"{size:.2g}") if size < 1 else size for size in sizes]
    panel.set_xticks(ticks)
    panel.minorticks_off()
    panel.set_yscale("symlog", linthresh=1, linscale=0.5)


def _figure(axis: Axis) -> Figure:
    """A row of panels for each market, and a column for each metric."""
    market_count = len(axis.sweeps)
    figure, grid = new_figure(rows=market_count, columns=len(METRICS), height=2.6 if market_count > 1 else 3.2)
    for panels, (market, sweep) in zip(grid, axis.sweeps.items(), strict=True):
        for panel, metric in zip(panels, METRICS, strict=True):
            for agent, style in styles(_AGENTS).items():
                band(panel, axis.sizes, _mean_positive_parts(sweep, agent, metric), style, label=agent)
            _use_log_scales(panel, axis.sizes)
            top = max(10, 2 * panel.dataLim.y1)
            panel.set(xlabel=axis.quantity, title=f"{market}: {title_of(metric)}+", ylim=(-0.2, top))
            short_ticks(panel)
    shared_legend(figure)
    return figure


def _exponent_cell(sizes: Sequence[float], sweep: Sweep, agent: str, *metrics: str) -> str:
    """A fitted exponent, and how many points the fit left out for being 0."""
    fit = sweep.growth(sizes, agent, *metrics)
    points_at_zero = sum(not scores.any() for scores in sweep.positive_parts(agent, *metrics))
    if points_at_zero and not isinstance(fit, str):
        return f"{fit_text(fit)}, without {points_at_zero} at 0"
    return fit_text(fit)


def _exponents(axis: Axis) -> Table:
    rows = []
    for market, sweep in axis.sweeps.items():
        for agent in _AGENTS:
            of_each_metric = [_exponent_cell(axis.sizes, sweep, agent, metric) for metric in METRICS]
            of_their_sum = _exponent_cell(axis.sizes, sweep, agent, *METRICS)
            rows.append([market, agent, *of_each_metric, of_their_sum])
    metric_headers = [f"{title_of(metric)}+" for metric in METRICS]
    headers = ["market", "agent", *metric_headers, "their sum"]
    left_out = "" if axis.sizes[0] > 0 else " above 0"
    return Table(f"Exponents in {axis.quantity}{left_out}, with 95% intervals", headers, rows, text_columns=2)


def _growth_claim(
    claim: str, axis: Axis, market: str, agent: str, *, at_least: float = -np.inf, at_most: float = np.inf
) -> Claim:
    """Test the exponent with which the positive parts of regret and both violations, summed, grow along an axis.

    The claim holds if the exponent's whole interval is within the limits, and fails if none of it is.
    """
    fit = axis.sweeps[market].growth(axis.sizes, agent, *METRICS)
    measured = fit if isinstance(fit, str) else f"exponent {fit_text(fit)}"
    return Claim(claim, measured, holds=lies_within(fit, at_least=at_least, at_most=at_most))


def _horizon_claims(axis: Axis) -> Iterator[Claim]:
    for market in axis.sweeps:
        claim = f"UCB-RoS grows like sqrt(T log T) on {market} (here, an exponent of at most {_MAX_ROOT_T})"
        yield _growth_claim(claim, axis, market, "ucb-ros", at_most=_MAX_ROOT_T)


def _bids_claims(axis: Axis) -> Iterator[Claim]:
    for market in axis.sweeps:
        claim = f"UCB-RoS grows like log |B| where {market} (at most {_MAX_LOG_BIDS})"
        yield _growth_claim(claim, axis, market, "ucb-ros", at_most=_MAX_LOG_BIDS)
        for baseline in BASELINES:
            claim = f"{baseline} grows like sqrt |B| where {market} ({_MIN_ROOT_BIDS} to {_MAX_ROOT_BIDS})"
            yield _growth_claim(claim, axis, market, baseline, at_least=_MIN_ROOT_BIDS, at_most=_MAX_ROOT_BIDS)


def _value_claims(axis: Axis) -> Iterator[Claim]:
    for market in axis.sweeps:
        claim = f"UCB-RoS grows no faster than 1 / sqrt V (at least {_MIN_INVERSE_ROOT_V})"
        yield _growth_claim(claim, axis, market, "ucb-ros", at_least=_MIN_INVERSE_ROOT_V)


def _slack_claim(
    claim: str, axis: Axis, sweep: Sweep, agent: str, *, at_least: float = -np.inf, at_most: float = np.inf
) -> Claim:
    """Compare the loss with no slack to that with the most. An exponent would leave out the point at 0 itself."""
    losses = sweep.positive_parts(agent, *METRICS)
    factor = ratio(losses[0], losses[-1])
    measured = f"at slack 0 over at slack {axis.sizes[-1]:.2g}: {fit_text(factor)}"
    return Claim(claim, measured, holds=lies_within(factor, at_least=at_least, at_most=at_most))


def _slack_claims(axis: Axis) -> Iterator[Claim]:
    for sweep in axis.sweeps.values():
        claim = f"UCB-RoS does not depend on the slack (within a factor of {_MAX_FLAT_FACTOR})"
        yield _slack_claim(claim, axis, sweep, "ucb-ros", at_least=1 / _MAX_FLAT_FACTOR, at_most=_MAX_FLAT_FACTOR)
        for baseline in BASELINES:
            claim = f"{baseline} blows up as the slack vanishes (by a factor of at least {_MIN_BLOW_UP_FACTOR})"
            yield _slack_claim(claim, axis, sweep, baseline, at_least=_MIN_BLOW_UP_FACTOR)


def _theorem_bounds(env: AuctionEnv) -> dict[str, float]:
    """What the paper's high-probability theorem allows of each metric, without its constant."""
    law = env.campaign.market.law
    horizon = env.problem.horizon
    mean_value = law.chance @ law.mean_value
    budget_bound = np.sqrt(horizon * np.log(len(env.problem.bids) * horizon))
    value_bound = budget_bound * np.sqrt(mean_value / env.oracle.value)
    return {"regret": value_bound, "budget_violation": budget_bound, "ros_violation": value_bound}


def _tail_claim(market: str, ratios: Sequence[float]) -> Claim:
    """`ratios` has, for each horizon, the largest of the metrics' percentiles over their bounds."""
    limit = _MAX_TAIL_OVER_BOUND
    return Claim(
        claim=f"With high probability UCB-RoS stays within a constant (we take {limit}) of its bound on {market}",
        measured=f"99th percentile over the bound: {ratios[0]:.2f} at first, {ratios[-1]:.2f} at the longest T",
        holds=max(ratios) <= limit,
    )


def _tails(axis: Axis) -> tuple[Table, list[Claim]]:
    """A table of UCB-RoS's 99th percentiles beside the theorem's bounds, and a claim for each market."""
    rows = []
    claims = []
    for market, sweep in axis.sweeps.items():
        samples = {metric: sweep.samples("ucb-ros", metric) for metric in METRICS}
        worst_ratios = []
        for index, setting in enumerate(sweep.settings):
            env = setting.env
            assert isinstance(env, AuctionEnv)
            bounds = _theorem_bounds(env)
            tails = {metric: np.percentile(samples[metric][index], _TAIL_PERCENTILE) for metric in METRICS}
            worst_ratio = float(np.max([tails[metric] / bounds[metric] for metric in METRICS]))
            worst_ratios.append(worst_ratio)
            rows.append([market, number(env.problem.horizon), *map(number, tails.values()), f"{worst_ratio:.2f}"])
        claims.append(_tail_claim(market, worst_ratios))
    any_sweep = next(iter(axis.sweeps.values()))  # They all have the same seeds.
    seed_count = len(any_sweep.seeds["ucb-ros"])
    headers = ["market", "T", *map(title_of, METRICS), "worst, over its bound"]
    return Table(f"UCB-RoS: 99th percentiles over {seed_count} seeds", headers, rows), claims


def _coverage_claim(market: str, horizon: int, runs: int, missed: int) -> Claim:
    """Test whether `missed` is plausible if each run misses with the chance 1 / T that the paper allows."""
    # `bdtrc(k, n, p)` is the chance of more than k successes in n trials, so here of `missed` or more.
    is_plausible = missed == 0 or bdtrc(missed - 1, runs, 1 / horizon) > _IMPLAUSIBLE_CHANCE
    return Claim(
        claim=f"The confidence sets hold throughout with chance 1 - 1/T or more, on {market} at T = {horizon:,}",
        measured=f"held in {runs - missed:,} of {runs:,} runs",
        holds=bool(is_plausible),
    )


def _coverage_claims(runs: int, resources: Resources) -> Iterator[Claim]:
    cases = list(itertools.product(("Paper", "SecondPrice"), (100, 1000, 10_000)))
    # Threads are enough, since the compiled agent and numpy both let go of the GIL.
    with ThreadPoolExecutor(resources.local_jobs()) as threads, progress("coverage", len(cases)) as advance:
        counts = [threads.submit(coverage.misses, market, horizon, range(runs)) for market, horizon in cases]
        for (market, horizon), count in zip(cases, counts, strict=True):
            yield _coverage_claim(market, horizon, runs, missed=count.result())
            advance(1)


def measure(folder: Path, seeds: int, longest: int, resources: Resources) -> None:
    """Play every sweep, draw a figure for each axis, and print the exponents and each of the theory's claims.

    Args:
        folder: the results folder to save in and resume from. It also gets the figures and `claims.md`.
        seeds: how many seeds a mean is over. The sweeps over bids take half as many, the percentiles ten times as
            many, and the check of the confidence sets a hundred times.
        longest: the longest horizon. The sweeps that do not vary the horizon use a quarter of it.
        resources: where to play.
    """
    axes = _all_axes(seeds, longest)
    sweeps: list[Sweep] = []
    for axis in axes.values():
        sweeps += axis.sweeps.values()
    with open_store(folder) as store:
        play(sweeps, resources, store)
        for name, axis in axes.items():
            save(_figure(axis), folder / f"scaling_{name}.png")
        tail_table, tail_claims = _tails(axes["horizon"])
        claims = [
            *_horizon_claims(axes["horizon"]),
            *_bids_claims(axes["bids"]),
            *_value_claims(axes["value"]),
            *_slack_claims(axes["slack"]),
            *tail_claims,
            *_coverage_claims(_COVERAGE_RUNS_PER_SEED * seeds, resources),
        ]
        exponent_tables = [_exponents(axis) for axis in axes.values()]
        title = "The theory's claims. Growth is that of regret+ and both violations+ together"
        publish([*exponent_tables, tail_table, claims_table(title, claims)], folder / "claims.md")
    say(f"Figures, claims.md and results.csv are in {folder}")
