"""The report's figures for one setting. None holds a user's text: the legend is in the HTML."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ucbros_bench.play.tally import Episode
from ucbros_bench.report.plotting import Style, band, new_figure, percent_axis, short_ticks
from ucbros_bench.report.stats import t_interval
from ucbros_bench.report.summaries import Summary, title_of
from ucbros_gym.scoring.ledger import scaled_excess

Played = list[tuple[Style, list[Episode]]]
_MAX_DOTS = 200


def _curve(played: Played, key: str) -> Figure:
    figure, ((axes,),) = new_figure()
    for style, episodes in played:
        rounds = episodes[0]["curves"]["round"]
        points = np.array([each["curves"][key] for each in episodes if each["curves"]["round"] == rounds])
        band(axes, rounds, [t_interval(column) for column in points.T], style, markers=len(rounds) == 1)
    axes.set(xlabel="round", ylabel=title_of(key))
    short_ticks(axes)
    if key == "shortfall":
        percent_axis(axes)
    else:
        axes.axhline(0, color="black", linewidth=0.6)
    return figure


def _value_and_violation(episode: Episode) -> tuple[float, float]:
    """Each as the shortfall scales it."""
    scores = episode["scores"]
    violation = sum(scaled_excess(scores[f"{name}_violation"], scale) for name, scale in episode["scales"].items())
    return scores["total_value"] / (scores["optimum"] or np.nan) / scores["horizon"], violation / scores["horizon"]


def _trade_off(played: Played) -> Figure:
    figure, ((axes,),) = new_figure()
    for style, episodes in played:
        value, violation = np.array([_value_and_violation(each) for each in episodes[:_MAX_DOTS]]).T
        axes.plot(violation, value, linestyle="", color=style.color, marker=style.marker, markersize=4, alpha=0.6)
    axes.axhline(1, color="black", linewidth=0.6)
    axes.set(xlabel="scaled violations, summed", ylabel="value, as a share of the optimum")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return figure


def _bids(played: Played) -> Figure:
    figure, ((axes,),) = new_figure()

    def mean_share(episodes: list[Episode], whose: str) -> Any:
        return np.mean([each["bids"][whose] for each in episodes], axis=0)

    longest = max((episodes for _, episodes in played), key=len)
    bids = longest[0]["bids"]["from"]
    axes.vlines(bids, 0, mean_share(longest, "oracle"), color="#CCCCCC", linewidth=7, label="optimal weights")
    for style, episodes in played:
        axes.plot(bids, mean_share(episodes, "played"), markersize=3, linewidth=1, **style._asdict())
    axes.set(xlabel="bid", ylabel="share of rounds")
    axes.legend(frameon=False, fontsize=8)
    return figure


def setting_figures(summary: Summary, setting: str, style_of: Mapping[str, Style]) -> Iterator[tuple[str, Figure]]:
    """Each figure with its caption."""
    played = [
        (style_of[agent], episodes)
        for agent in summary.groups[setting]
        if (episodes := summary.episodes[setting, agent])
    ]
    if not played:
        return
    for key in ["shortfall", "regret", *(f"{name}_violation" for name in summary.constraints(setting))]:
        yield f"Mean {title_of(key)} over time", _curve(played, key)
    yield "Value against violation, a mark for each run", _trade_off(played)
    if "bids" in played[0][1][0]:
        yield "Bids played, beside the oracle's", _bids(played)
