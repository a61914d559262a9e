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
from ucbros_bench.core.stats import Estimate, mean_interval, ratio
from ucbros_bench.execution.runner import Resources
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.report.plotting import band, save, short_ticks, styles
from ucbros_bench.report.summaries import title_of
from ucbros_bench.report.tables import Table, number, say
from ucbros_bench.studies import coverage
from ucbros_bench.studies.sweep import (
    BASELINES,
    METRICS,
    PAPER_AGENTS,
    Axis,
    Claim,
    Sweep,
    at_horizon,
    claims_table,
    exponents_table,
    field,
    fit_text,
    lies_within,
    playing,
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
# These limits were chosen for long runs. On shorter ones the confidence sets are still so wide that all growth is
# nearly linear, which says nothing for or against the theory.
_SHORTEST_FOR_VERDICT = 100_000

# The line that each axis's figure draws for comparison: its label, and its power.
_GUIDES = {"T": (" slope of √T", 0.5), "|B|": (" slope of √|B|", 0.5), "V": (" slope of 1/√V", -0.5)}
_GUIDE_OFFSET = 0.5

# The constant that we put in front of the high-probability theorem's bound.
_MAX_TAIL_OVER_BOUND = 4
# A count of misses refutes the promised coverage if so many would come about with no more than this chance.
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
    # The paper's four prices stay as they are while the grid grows, so V is the same and only |B| changes.
    shared = {"horizon": horizon, "histogram": [0.2, 0.5, 0.2, 0.1], "histogram_step": 1 / 3}
    # At the lower value RoS holds the bid back, and an agent's optimism shows as violation. At the higher one the top
    # bid is best, and the cost of learning that shows as regret.
    mean_values = {"RoS binds": 0.25, "the top bid is best": 0.4}
    fewer_seeds = math.ceil(seeds / 2)  # Runs with many bids are slow.
    sweeps = {}
    for market, mean_value in mean_values.items():
        arguments = [shared | {"bids": count, "mean_value": mean_value} for count in _BID_COUNTS]
        sweeps[market] = _sweep("Paper", arguments, entrants, fewer_seeds)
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


def _mean_losses(sweep: Sweep, agent: str) -> list[Estimate]:
    """For each setting, the mean of the sum that the claims rest on. Its interval is cut off at 0."""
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
    """Each agent's regret+ and violations+ together, on one market, beside the growth that the paper speaks of."""
    sweep = axis.sweeps[market]
    style_of = styles(sweep.seeds)
    losses = []
    for agent in sweep.seeds:
        estimates = _mean_losses(sweep, agent)
        band(axes, axis.sizes, estimates, style_of[agent], label=agent)
        losses += [estimate.mean for estimate in estimates]
    if axis.quantity in _GUIDES:
        label, power = _GUIDES[axis.quantity]
        # The guide shows only a slope. It ends just below UCB-RoS, so that the two can be compared.
        end = _GUIDE_OFFSET * max(_mean_losses(sweep, "ucb-ros")[-1].mean, 1)
        guide = end * (np.array(axis.sizes) / axis.sizes[-1]) ** power
        axes.plot(axis.sizes, guide, color="#BBBBBB", linewidth=2.5, zorder=1, label=label)
        losses += guide.tolist()
    _use_log_scales(axes, axis.sizes, losses)
    axes.set(xlabel=f"{axis.quantity} ({market})", ylabel="regret+ and\nviolations+")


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
    return Table(f"UCB-RoS: 99th percentiles over {seed_count} seeds", headers, rows, name="percentiles"), claims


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


def measure(folder: Path, seeds: int, longest: int, resources: Resources, agents: Sequence[str] = ()) -> None:
    """Play every sweep, draw a figure for each axis, and print the exponents and each of the theory's claims.

    A mean is over `seeds` seeds. The sweeps over bids take half as many, the percentiles ten times as many, and the
    check of the confidence sets a hundred times. Sweeps that do not vary the horizon use a quarter of `longest`.
    """
    axes = _all_axes(field([*_AGENTS, *agents]), seeds, longest)
    sweeps: list[Sweep] = []
    for axis in axes.values():
        sweeps += axis.sweeps.values()
    with playing(sweeps, resources, folder):
        for name, axis in axes.items():
            panels = [partial(_panel, axis, market) for market in axis.sweeps]
            save(panels, folder / f"scaling_{name}.png", f"Growth with {axis.quantity}")
        tail_table, tail_claims = _tails(axes["horizon"])
        claims_on_runs = [
            *_horizon_claims(axes["horizon"]),
            *_bids_claims(axes["bids"]),
            *_value_claims(axes["value"]),
            *_slack_claims(axes["slack"]),
            *tail_claims,
        ]
        claims = at_horizon(claims_on_runs, longest, needed=_SHORTEST_FOR_VERDICT)
        claims += _coverage_claims(_COVERAGE_RUNS_PER_SEED * seeds, resources)
        tables = [exponents_table(axis, name=f"exponents {name}") for name, axis in axes.items()]
        title = "The theory's claims. Growth is that of regret+ and both violations+ together"
        publish([*tables, tail_table, claims_table(title, claims, name="scaling claims")], folder / "claims.md")
    say(f"Figures as PNG and PDF, claims.md, LaTeX tables and results.csv are in {folder}")
