"""The paper's experiments: its section 4 on `Paper`, and its appendix on V and kappa on `NoSlater`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ucbros_bench.execution.runner import Resources
from ucbros_bench.report.plotting import band, new_figure, save, shared_legend, short_ticks, styles
from ucbros_bench.report.stats import paired_gaps, t_interval
from ucbros_bench.report.summaries import title_of
from ucbros_bench.report.tables import plus_minus, say
from ucbros_bench.storage.store import open_store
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

_HORIZON_SHARES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1)
_NEAR_LINEAR = 0.85


def _env(sweep: Sweep) -> AuctionEnv:
    env = sweep.settings[-1].env
    assert isinstance(env, AuctionEnv)
    return env


def _market_figure(name: str, env: AuctionEnv) -> Figure:
    figure, ((cdf, pmf, curves),) = new_figure(1, 3)
    bids, chance = env.problem.bids, env.campaign.market.law.chance
    cdf.step(bids, chance.cumsum(), where="post", color="#0072B2", marker="o")
    cdf.set(title="Competing bid: CDF", ylim=(0, 1.05))
    pmf.bar(bids, chance, width=0.12, color="#0072B2")
    pmf.set(title="Competing bid: PMF")
    curves.plot(bids, env.oracle.payment, color="#D55E00", marker="s", label="expected price")
    curves.plot(bids, env.oracle.bid_value, color="#009E73", marker="o", markersize=4, label="expected value")
    curves.axhline(env.problem.budget_rate, color="black", linestyle="--", linewidth=1, label="budget per round")
    curves.set(title="Price, value and budget")
    curves.legend(frameon=False, fontsize=8, loc="lower right")
    for axes in (cdf, pmf, curves):
        axes.set(xlabel="bid", xticks=bids.round(2))
    figure.suptitle(f"{name}: the market")
    return figure


def _results_figure(name: str, sweep: Sweep, horizons: Sequence[int]) -> Figure:
    figure, (row,) = new_figure(1, 3, height=3.3)
    for axes, metric in zip(row, METRICS, strict=True):
        for agent, style in styles(PAPER_AGENTS).items():
            band(axes, horizons, sweep.means(agent, metric), style, agent)
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set(xlabel="horizon T", title=title_of(metric))
        short_ticks(axes)
    figure.suptitle(f"{name}: means and 95% intervals over {len(sweep.seeds['ucb-ros'])} seeds")
    shared_legend(figure)
    return figure


def _below(sweep: Sweep, claim: str, metric: str, lower: str, higher: str) -> Claim:
    """Holds if, at the longest horizon, the paired difference is below 0 with 95% confidence."""
    first, second = (sweep.samples(agent, metric)[-1] for agent in (lower, higher))
    figures = (plus_minus(t_interval(each), metric == "shortfall") for each in (first, second))
    gap = t_interval(paired_gaps(first, second))
    verdict = True if gap.high < 0 else False if gap.low > 0 else None
    return Claim(claim, f"{title_of(metric)}: {lower} {next(figures)} against {higher} {next(figures)}", verdict)


def _paper_claims(sweep: Sweep, horizons: Sequence[int]) -> Iterator[Claim]:
    env = _env(sweep)
    oracle, problem = env.oracle, env.problem
    exact = bool(np.allclose([oracle.value, *oracle.weights], [0.4, 0, 0, 0, 1]))
    yield Claim(
        "V = 0.4, with all weight on the top bid",
        f"V = {oracle.value:.6g}, weights {oracle.weights.round(6).tolist()}",
        exact,
    )
    mode = problem.bids[env.campaign.market.law.chance.argmax()]
    yield Claim(
        "The competing bid's mode is 0.333", f"{mode:.3f} (our distribution, chosen to fit)", abs(mode - 1 / 3) < 1e-3
    )
    feasible = int((oracle.payment <= np.minimum(oracle.bid_value, problem.budget_rate) + 1e-9).sum())
    measured = f"{feasible} of {len(problem.bids)} feasible; tight: {', '.join(oracle.binding)}"
    yield Claim(
        "Every bid is feasible, and both constraints are tight",
        measured,
        feasible == len(problem.bids) and len(oracle.binding) == 2,
    )
    for agent in BASELINES:
        yield _below(sweep, f"UCB-RoS has much less regret than {agent}", "regret", "ucb-ros", agent)
        for metric in METRICS[1:]:
            yield _below(sweep, f"{agent} has a smaller {title_of(metric)} (signed)", metric, agent, "ucb-ros")
        fit = sweep.growth(horizons, agent, "regret")
        linear = not isinstance(fit, str) and fit.mean >= _NEAR_LINEAR
        yield Claim(
            f"{agent}'s regret is near-linear (exponent {_NEAR_LINEAR} or more)", f"exponent {fit_text(fit)}", linear
        )
        yield _below(
            sweep, f"UCB-RoS trades regret against violation better than {agent}", "shortfall", "ucb-ros", agent
        )
    yield Claim("The gap comes from the dependence on |B|", "4 bids cannot show this; see `ucbros scaling`", None)


def _no_slater_claims(sweep: Sweep) -> Iterator[Claim]:
    oracle = _env(sweep).oracle
    measured = f"slack {oracle.slater_slack:g}, V = {oracle.value:.6g}"
    yield Claim(
        "The Slater slack is 0 while V is well above 0", measured, oracle.slater_slack == 0 and oracle.value > 0.1
    )
    for agent in BASELINES:
        for metric in ("regret", "ros_violation", "shortfall"):
            yield _below(sweep, f"{agent} does worse than UCB-RoS, by {title_of(metric)}", metric, "ucb-ros", agent)


def reproduce(folder: Path, seeds: Sequence[int], longest: int, resources: Resources) -> None:
    # UCB-RoS's radii depend on T, so each horizon is a run of its own.
    horizons = [round(share * longest) for share in _HORIZON_SHARES]
    arguments = [{"horizon": horizon} for horizon in horizons]
    sweeps = {name: Sweep(name, arguments, dict.fromkeys(PAPER_AGENTS, seeds)) for name in ("Paper", "NoSlater")}
    with open_store(folder) as store:
        summary = play(list(sweeps.values()), resources, store)
        for name, sweep in sweeps.items():
            save(_market_figure(name, _env(sweep)), folder / f"{name.lower()}_market.png")
            save(_results_figure(name, sweep, horizons), folder / f"{name.lower()}_results.png")
        tables = [
            *(summary.means(sweep.settings[-1].label) for sweep in sweeps.values()),
            claims_table("The claims of section 4, on Paper", list(_paper_claims(sweeps["Paper"], horizons))),
            claims_table(
                "The claims of the appendix on V and kappa, on NoSlater", list(_no_slater_claims(sweeps["NoSlater"]))
            ),
        ]
        publish(tables, folder / "claims.md")
    say(f"Figures, claims.md and results.csv are in {folder}")
