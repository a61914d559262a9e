"""The report's figures for one setting. None holds a user's text: the legend is in the HTML."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ucbros_bench.play.tally import Episode
from ucbros_bench.report.plotting import Style, band, new_figure, percent_axis, short_ticks
from ucbros_bench.report.stats import Estimate, mean_interval
from ucbros_bench.report.summaries import Summary, title_of
from ucbros_gym.scoring.ledger import scaled_excess

# For each agent, its style, its rows, and the finished episode of each row.
Played = list[tuple[Style, pd.DataFrame, list[Episode]]]
# More marks than this for one agent would only hide each other, and swell the page.
_MAX_MARKS = 200


def curve_estimates(runs: pd.DataFrame, episodes: Sequence[Episode], metric: str) -> tuple[list[int], list[Estimate]]:
    """One agent's mean of a metric after each stored round, with its interval over seeds.

    Args:
        runs: the agent's rows on one setting, one for each episode.
        episodes: those episodes, in the same order.
        metric: the curve to average.

    Returns:
        The rounds, and an estimate at each.
    """
    rounds = episodes[0]["curves"]["round"]
    # An episode of another length was recorded at other rounds, so it cannot be averaged with these.
    is_kept = np.array([episode["curves"]["round"] == rounds for episode in episodes]) & runs[metric].notna().to_numpy()
    curves = pd.DataFrame([episode["curves"][metric] for episode in itertools.compress(episodes, is_kept)])
    # A run's episodes follow from one seed, and an agent learns across them, so only whole runs are independent.
    by_seed = curves.groupby(runs["seed"].to_numpy()[is_kept]).mean()
    return rounds, [mean_interval(values_at_round) for values_at_round in by_seed.to_numpy().T]


def _curve(played: Played, metric: str) -> Figure:
    """Each agent's mean of one metric, against the round."""
    figure, grid = new_figure()
    axes = grid[0, 0]
    for style, runs, episodes in played:
        rounds, estimates = curve_estimates(runs, episodes, metric)
        is_single_point = len(rounds) == 1  # A line alone would not show it.
        if estimates:
            band(axes, rounds, estimates, style, markers=is_single_point)
    axes.set(xlabel="round", ylabel=title_of(metric))
    short_ticks(axes)
    if metric == "shortfall":
        percent_axis(axes)
    else:
        axes.axhline(0, color="black", linewidth=0.6)
    return figure


def _value_share(episode: Episode) -> float:
    """The value won, as a share of the optimum. It is NaN, and so not drawn, where the optimum is 0."""
    scores = episode["scores"]
    optimum = scores["optimum"] or np.nan
    share: float = scores["total_value"] / optimum / scores["horizon"]
    return share


def _violation_share(episode: Episode) -> float:
    """The part of the shortfall that comes from violations."""
    scores = episode["scores"]
    excesses = [scaled_excess(scores[f"{name}_violation"], scale) for name, scale in episode["scales"].items()]
    share: float = sum(excesses) / scores["horizon"]
    return share


def _trade_off(played: Played) -> Figure:
    """A mark for each episode: the value that it won, against the violations that it ran up."""
    figure, grid = new_figure()
    axes = grid[0, 0]
    for style, runs, episodes in played:
        marked = list(itertools.compress(episodes, runs["shortfall"].notna()))[:_MAX_MARKS]
        values = [_value_share(episode) for episode in marked]
        violations = [_violation_share(episode) for episode in marked]
        axes.plot(violations, values, linestyle="", color=style.color, marker=style.marker, markersize=4, alpha=0.6)
    axes.axhline(1, color="black", linewidth=0.6)
    axes.set(xlabel="scaled violations, summed", ylabel="value, as a share of the optimum")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(xmax=1))
    return figure


def _mean_bid_shares(episodes: Sequence[Episode], whose: str) -> Any:
    """The mean share of rounds at each bid: the agent's if `whose` is "played", or the optimum's if "oracle"."""
    return np.mean([episode["bids"][whose] for episode in episodes], axis=0)


def _bids(played: Played) -> Figure:
    """How often each agent played each bid, drawn over how often the optimal policy does."""
    figure, grid = new_figure()
    axes = grid[0, 0]
    # The optimum may differ from seed to seed, so it is averaged over the agent that played the most.
    most_episodes = max((episodes for _, _, episodes in played), key=len)
    bids = most_episodes[0]["bids"]["from"]
    optimal_shares = _mean_bid_shares(most_episodes, "oracle")
    axes.vlines(bids, ymin=0, ymax=optimal_shares, color="#CCCCCC", linewidth=7, label="optimal weights")
    for style, _, episodes in played:
        axes.plot(bids, _mean_bid_shares(episodes, "played"), markersize=3, linewidth=1, **style._asdict())
    axes.set(xlabel="bid", ylabel="share of rounds")
    axes.legend(frameon=False, fontsize=8)
    return figure


def setting_figures(summary: Summary, setting: str, style_of: Mapping[str, Style]) -> Iterator[tuple[str, Figure]]:
    """Draw a setting's figures, one at a time. There are none if no run finished.

    Args:
        summary: the runs.
        setting: the setting's label.
        style_of: each agent's style, by label.

    Yields:
        A caption and its figure.
    """
    played: Played = []
    for agent in summary.groups[setting]:
        episodes = summary.episodes[setting, agent]
        if episodes:
            played.append((style_of[agent], summary.groups[setting][agent], episodes))
    if not played:
        return

    violations = [f"{name}_violation" for name in summary.constraints(setting)]
    shares = ["shortfall"] if summary.has_percentages(setting) else []
    for metric in [*shares, "regret", *violations]:
        yield f"Mean {title_of(metric)} over time", _curve(played, metric)
    if shares:
        yield "Value against violation, a mark for each run", _trade_off(played)
    _, _, first_agents_episodes = played[0]
    if "bids" in first_agents_episodes[0]:  # The linear bandit has none.
        yield "Bids played, beside the oracle's", _bids(played)
