"""The report's figures for one setting."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ucbros_bench.core.stats import Estimate, column_intervals
from ucbros_bench.play.tally import Episode
from ucbros_bench.report.plotting import Chart, Style, band, legend_label, percent_scale, short_ticks
from ucbros_bench.report.scores import plain_parts
from ucbros_bench.report.summaries import Summary, title_of

# More marks than this for one agent would only hide each other, and swell the page.
_MAX_MARKS = 200


class _Played(NamedTuple):
    """An agent, its style, its rows on one setting, and the finished episode of each row."""

    agent: str
    style: Style
    runs: pd.DataFrame
    episodes: list[Episode]


def curve_estimates(runs: pd.DataFrame, episodes: Sequence[Episode], metric: str) -> tuple[list[int], list[Estimate]]:
    """The first episode's stored rounds, and one agent's mean of a metric at each point, with its interval over seeds.

    `runs` has a row for each of the episodes, in the same order. Episodes of different lengths are averaged at equal
    shares of their lengths.
    """
    rounds = episodes[0]["curves"]["round"]
    # A very short episode has fewer points, so it cannot be averaged with the others.
    has_as_many = np.array([len(episode["curves"]["round"]) == len(rounds) for episode in episodes])
    is_kept = has_as_many & runs[metric].notna().to_numpy()
    curves = pd.DataFrame(np.array([episode["curves"][metric] for episode in itertools.compress(episodes, is_kept)]))
    # A run's episodes follow from one seed, and an agent learns across them, so only whole runs are independent.
    by_seed = curves.groupby(runs["seed"].to_numpy()[is_kept]).mean()
    return rounds, column_intervals(by_seed.to_numpy()) if len(by_seed) else []


def _curve(played: Sequence[_Played], metric: str, axes: Axes) -> None:
    """Each agent's mean of one metric, against the round or, where horizons differ, the share of the campaign."""
    has_one_horizon = pd.concat([own.runs["horizon"] for own in played]).nunique() == 1
    for agent, style, runs, episodes in played:
        rounds, estimates = curve_estimates(runs, episodes, metric)
        if estimates:
            band(axes, rounds if has_one_horizon else np.divide(rounds, rounds[-1]), estimates, style, label=agent)
    axes.set(xlabel="round" if has_one_horizon else "share of the campaign", ylabel=title_of(metric))
    short_ticks(axes)
    if metric == "shortfall":
        percent_scale(axes)
    else:
        axes.axhline(0, color="black", linewidth=0.6)


def _trade_off(played: Sequence[_Played], axes: Axes) -> None:
    """A mark for each episode: the value that it won, against the violations that it ran up."""
    for agent, style, runs, _ in played:
        marked = runs.dropna(subset="shortfall").head(_MAX_MARKS)
        best_totals = marked["optimum"] * marked["horizon"]
        marks = style._replace(linestyle="")._asdict()
        _, violations = plain_parts(marked)
        axes.plot(violations, marked["total_value"] / best_totals, alpha=0.6, label=legend_label(agent), **marks)
    axes.axhline(1, color="black", linewidth=0.6)
    axes.set(xlabel="scaled violations, summed", ylabel="value, as a share of the optimum")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(xmax=1))


def _mean_bid_shares(episodes: Sequence[Episode], whose: str) -> Any:
    """The mean share of rounds at each bid: the agent's if `whose` is "played", or the optimum's if "oracle"."""
    return np.mean([episode["bids"][whose] for episode in episodes], axis=0)


def _bids(played: Sequence[_Played], axes: Axes) -> None:
    """How often each agent played each bid, drawn over how often the optimal policy does."""
    # The optimum may differ from seed to seed, so it is averaged over the agent that played the most.
    most_episodes = max((own.episodes for own in played), key=len)
    bids = most_episodes[0]["bids"]["from"]
    optimal_shares = _mean_bid_shares(most_episodes, "oracle")
    axes.vlines(bids, ymin=0, ymax=optimal_shares, color="#CCCCCC", linewidth=7, label=" optimal weights")
    for agent, style, _, episodes in played:
        shares = _mean_bid_shares(episodes, "played")
        axes.plot(bids, shares, markersize=3, linewidth=1, label=legend_label(agent), **style._asdict())
    axes.set(xlabel="bid", ylabel="share of rounds")


def _with_curves(own: _Played) -> _Played | None:
    """Those of an agent's episodes that have curves, if any do."""
    has_curves = ["curves" in episode for episode in own.episodes]
    if not any(has_curves):
        return None
    return own._replace(runs=own.runs[has_curves], episodes=list(itertools.compress(own.episodes, has_curves)))


def setting_charts(summary: Summary, setting: str, style_of: Mapping[str, Style]) -> Iterator[Chart]:
    """A setting's figures. There are none if no run finished."""
    played = []
    for agent, runs in summary.groups[setting].items():
        episodes = summary.episodes[setting, agent]
        if episodes:
            played.append(_Played(agent, style_of[agent], runs, episodes))
    if not played:
        return

    # Runs that were rebuilt from their rows have no curves or bids, and the linear bandit has no bids.
    recorded = list(filter(None, map(_with_curves, played)))
    shares = ["shortfall"] if summary.has_percentages(setting) else []
    amounts = ["regret", *(f"{name}_violation" for name in summary.constraints(setting))]
    # A mean of money or of bids over markets that were drawn from ranges describes none of them.
    is_one_market = not (shares and played[0].episodes[0].get("drawn"))
    metrics = [*shares, *amounts] if is_one_market else shares
    for metric in metrics if recorded else []:
        yield Chart(f"{setting} {metric}", f"Mean {title_of(metric)} over time", partial(_curve, recorded, metric))
    if shares:
        yield Chart(f"{setting} trade-off", "Value against violation, a mark for each run", partial(_trade_off, played))
    if recorded and is_one_market and "bids" in recorded[0].episodes[0]:
        yield Chart(f"{setting} bids", "Bids played, over the optimal weights in grey", partial(_bids, recorded))
