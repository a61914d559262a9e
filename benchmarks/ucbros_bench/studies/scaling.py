"""The paper's theory against measurement: growth in T, in |B|, as V falls, and as the Slater slack vanishes."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.special import bdtrc

from ucbros_bench.core.progress import progress
from ucbros_bench.execution.runner import Resources
from ucbros_bench.report.plotting import band, new_figure, save, shared_legend, short_ticks, styles
from ucbros_bench.report.stats import Estimate, t_interval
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
    play,
    publish,
)
from ucbros_gym.envs.auction.env import AuctionEnv

_AGENTS = (*PAPER_AGENTS, "paced-ros")
_BID_COUNTS = (4, 11, 31, 101, 301, 1001)
# sqrt(T log(|B| T)) has a local exponent near 0.55 at these horizons.
_ROOT_T = 0.6


class Axis(NamedTuple):
    """Sweeps by name, over the same sizes of one quantity."""

    quantity: str
    sizes: Sequence[float]
    sweeps: Mapping[str, Sweep]


def _axes(seeds: int, longest: int) -> dict[str, Axis]:
    usual, fewer = (dict.fromkeys(_AGENTS, range(count)) for count in (seeds, -(-seeds // 2)))
    horizons, fixed = [round(longest * share) for share in (0.03, 0.1, 0.3, 1)], {"horizon": longest // 4}
    by_horizon = {
        name: Sweep(name, [{"horizon": each} for each in horizons], usual | {"ucb-ros": range(10 * seeds)})
        for name in ("Paper", "NoSlater", "SecondPrice", "TightBudget")
    }
    # The paper's four prices stay as they are while the grid grows, so V is the same and only |B| changes.
    prices = {"histogram": [0.2, 0.5, 0.2, 0.1], "histogram_step": 1 / 3}
    # Where RoS holds the bid back, optimism shows as violation. Where the top bid is best, learning shows as regret.
    by_bids = {
        name: Sweep("Paper", [fixed | prices | {"bids": count, "mean_value": mean} for count in _BID_COUNTS], fewer)
        for name, mean in (("RoS binds", 0.25), ("the top bid is best", 0.4))
    }
    by_value = Sweep(
        "NoSlater", [fixed | {"competition": [0, share, 0, 1 - share]} for share in (0.05, 0.1, 0.2, 0.4, 0.8)], usual
    )
    by_slack = Sweep(
        "NoSlater",
        [fixed | {"mean_value": round(1 / 3 + gap, 12)} if gap else fixed for gap in (0, 0.001, 0.004, 0.016, 0.064)],
        usual,
    )
    return {
        "horizon": Axis("T", horizons, by_horizon),
        "bids": Axis("|B|", _BID_COUNTS, by_bids),
        "value": Axis("V", [each.env.oracle.value for each in by_value.settings], {"few cheap auctions": by_value}),
        "slack": Axis(
            "Slater slack",
            [each.env.oracle.slater_slack for each in by_slack.settings],
            {"value near the price": by_slack},
        ),
    }


def _figure(axis: Axis) -> Figure:
    figure, grid = new_figure(len(axis.sweeps), 3, height=2.6 if len(axis.sweeps) > 1 else 3.2)
    for row, (name, sweep) in zip(grid, axis.sweeps.items(), strict=True):
        for axes, metric in zip(row, METRICS, strict=True):
            for agent, style in styles(_AGENTS).items():
                means = [t_interval(each) for each in sweep.positive_parts(agent, metric)]
                band(axes, axis.sizes, [each._replace(low=max(each.low, 0)) for each in means], style, agent)
            if axis.sizes[0] > 0:
                axes.set_xscale("log")
            else:
                axes.set_xscale("symlog", linthresh=axis.sizes[1], linscale=0.5)
            axes.set_xticks([float(f"{size:.2g}") if size < 1 else size for size in axis.sizes])
            axes.minorticks_off()
            axes.set_yscale("symlog", linthresh=1, linscale=0.5)
            axes.set(
                xlabel=axis.quantity, title=f"{name}: {title_of(metric)}+", ylim=(-0.2, max(10, 2 * axes.dataLim.y1))
            )
            short_ticks(axes)
    shared_legend(figure)
    return figure


def _exponents(axis: Axis) -> Table:
    def cell(sweep: Sweep, agent: str, metrics: Sequence[str]) -> str:
        fit, zeros = (
            sweep.growth(axis.sizes, agent, *metrics),
            [not each.any() for each in sweep.positive_parts(agent, *metrics)],
        )
        return fit_text(fit) + (f", without {sum(zeros)} at 0" if any(zeros) and not isinstance(fit, str) else "")

    rows = [
        [name, agent, *(cell(sweep, agent, metrics) for metrics in [*zip(METRICS), METRICS])]
        for name, sweep in axis.sweeps.items()
        for agent in _AGENTS
    ]
    headers = ["market", "agent", *(f"{title_of(metric)}+" for metric in METRICS), "their sum"]
    return Table(f"Exponents in {axis.quantity}, with 95% bootstrap intervals", headers, rows, 2)


def _within(claim: str, fit: Estimate | str, low: float, high: float) -> Claim:
    """Holds if the exponent's interval lies in [low, high], and fails if it lies outside."""
    if isinstance(fit, str):
        return Claim(claim, fit, None)
    inside, outside = low <= fit.low and fit.high <= high, fit.high < low or fit.low > high
    return Claim(claim, f"exponent {fit_text(fit)}", True if inside else False if outside else None)


def _claims(axes: Mapping[str, Axis]) -> Iterator[Claim]:
    """Each is about the sum of the three positive parts."""
    axis = axes["horizon"]
    for name, sweep in axis.sweeps.items():
        claim = f"UCB-RoS grows like sqrt(T log T) on {name} (here, an exponent of at most {_ROOT_T})"
        yield _within(claim, sweep.growth(axis.sizes, "ucb-ros", *METRICS), -np.inf, _ROOT_T)
    axis = axes["bids"]
    for name, sweep in axis.sweeps.items():
        yield _within(
            f"UCB-RoS grows like log |B| where {name} (at most 0.2)",
            sweep.growth(axis.sizes, "ucb-ros", *METRICS),
            -np.inf,
            0.2,
        )
        for agent in BASELINES:
            yield _within(
                f"{agent} grows like sqrt |B| where {name} (0.35 to 0.65)",
                sweep.growth(axis.sizes, agent, *METRICS),
                0.35,
                0.65,
            )
    (sweep,) = axes["value"].sweeps.values()
    yield _within(
        "UCB-RoS grows no faster than 1 / sqrt V (at least -0.5)",
        sweep.growth(axes["value"].sizes, "ucb-ros", *METRICS),
        -0.5,
        np.inf,
    )
    (sweep,) = axes["slack"].sweeps.values()
    yield _within(
        "UCB-RoS does not depend on the slack (-0.1 to 0.1)",
        sweep.growth(axes["slack"].sizes, "ucb-ros", *METRICS),
        -0.1,
        0.1,
    )
    for agent in BASELINES:
        yield _within(
            f"{agent} blows up as the slack vanishes (at most -0.25)",
            sweep.growth(axes["slack"].sizes, agent, *METRICS),
            -np.inf,
            -0.25,
        )


def _tails(axis: Axis) -> tuple[Table, list[Claim]]:
    """UCB-RoS's 99th percentiles, in units of the high-probability theorem's bound without its constant."""
    rows, claims = [], []
    for name, sweep in axis.sweeps.items():
        ratios = []
        for index, setting in enumerate(sweep.settings):
            env = setting.env
            assert isinstance(env, AuctionEnv)
            law, horizon = env.campaign.market.law, env.problem.horizon
            budget_bound = np.sqrt(horizon * np.log(len(env.problem.bids) * horizon))
            value_bound = budget_bound * np.sqrt(law.chance @ law.mean_value / env.oracle.value)
            tails = np.array([np.percentile(sweep.samples("ucb-ros", metric)[index], 99) for metric in METRICS])
            ratios.append(float((tails / [value_bound, budget_bound, value_bound]).max()))
            rows.append([name, number(horizon), *map(number, tails), f"{ratios[-1]:.2f}"])
        claim = f"With high probability UCB-RoS stays within a constant (we take 4) of its bound on {name}"
        claims.append(
            Claim(
                claim,
                f"99th percentile over the bound: {ratios[0]:.2f} at first, {ratios[-1]:.2f} at the longest T",
                max(ratios) <= 4,
            )
        )
    headers = ["market", "T", *map(title_of, METRICS), "worst, over its bound"]
    return Table(f"UCB-RoS: 99th percentiles over {len(sweep.seeds['ucb-ros'])} seeds", headers, rows), claims


def _coverage_claims(runs: int, resources: Resources) -> Iterator[Claim]:
    cases = [(name, horizon) for name in ("Paper", "SecondPrice") for horizon in (100, 1000, 10_000)]
    counted = Parallel(resources.local_jobs(), return_as="generator")(
        delayed(coverage.misses)(*case, range(runs)) for case in cases
    )
    with progress("coverage", len(cases)) as advance:
        for (name, horizon), missed in zip(cases, counted, strict=True):
            advance(1)
            plausible = missed == 0 or bdtrc(missed - 1, runs, 1 / horizon) > 0.025
            claim = f"The confidence sets hold throughout with chance 1 - 1/T or more, on {name} at T = {horizon:,}"
            yield Claim(claim, f"held in {runs - missed:,} of {runs:,} runs", bool(plausible))


def measure(folder: Path, seeds: int, longest: int, resources: Resources) -> None:
    axes = _axes(seeds, longest)
    with open_store(folder) as store:
        play([sweep for axis in axes.values() for sweep in axis.sweeps.values()], resources, store)
        for name, axis in axes.items():
            save(_figure(axis), folder / f"scaling_{name}.png")
        tails, tail_claims = _tails(axes["horizon"])
        claims = [*_claims(axes), *tail_claims, *_coverage_claims(100 * seeds, resources)]
        title = "The theory's claims. Growth is that of regret+ and both violations+ together"
        publish([*map(_exponents, axes.values()), tails, claims_table(title, claims)], folder / "claims.md")
    say(f"Figures, claims.md and results.csv are in {folder}")
