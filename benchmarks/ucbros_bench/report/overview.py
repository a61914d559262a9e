"""The three figures that open a report: who is ahead, where, and why."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Rectangle
from matplotlib.ticker import PercentFormatter

from ucbros_bench.report.plotting import Chart, Style, clipped, log_percent_axis, percent_label
from ucbros_bench.report.ranking import Ranking, Standing
from ucbros_bench.report.summaries import without_shared_arguments
from ucbros_bench.report.tables import percent

# In inches.
_ROW_HEIGHT = 0.2
_LEAST_HEIGHT = 1.5
_AXIS_HEIGHT = 0.55
_HEIGHT_PER_LETTER = 0.05  # of a slanted label
# The heat map's colours span these shares, whatever the results, so that two reports can be compared.
_HEAT_RANGE = (1e-3, 3.0)
_DARK_FROM = 0.6
# With more columns than this, a cell is too narrow for its number.
_MOST_NUMBERED_COLUMNS = 10
# Each cause's colour and hatching. Bidding too little is in blues, and too much in oranges and reds.
CAUSE_LOOKS = {
    "bids_too_high": ("#E08214", ""),
    "bids_too_low": ("#2166AC", ""),
    "wrong_bids": ("#8073AC", ""),
    "unspent_budget": ("#92C5DE", ""),
    "unused_slack": ("#D1E5F0", "...."),
    "plain_regret": ("#999999", ""),
    "over_budget": ("#B2182B", "xxxx"),
    "other_violations": ("#F4A582", "////"),
    "refused": ("#DDDDDD", "xx"),
}


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label the rows from the top down."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def _write_totals(axes: Axes, totals: Sequence[float]) -> None:
    for row, total in enumerate(totals):
        axes.text(1.02, row, percent(total), transform=axes.get_yaxis_transform(), va="center", fontsize=8)


def _leaderboard(ranking: Ranking, standings: Sequence[Standing], style_of: Mapping[str, Style], axes: Axes) -> None:
    names = []
    for row, (agent, rank, score, *_) in enumerate(standings):
        names.append(("" if rank is None else f"{rank}. ") + clipped(agent) + ranking.mark(agent))
        style = style_of[agent]
        axes.plot([score.low, score.high], [row, row], color="black", linewidth=0.8, marker="|", markersize=9)
        axes.plot(score.mean, row, color=style.color, marker=style.marker, markersize=5, clip_on=False)
    log_percent_axis(axes, "x", [standing.score.mean for standing in standings])
    refusals = "\n* refused some runs" * any(ranking.mark(standing.agent) for standing in standings)
    axes.set_xlabel(ranking.score_name + ranking.summary.on_suite + refusals)
    _name_rows(axes, names)
    _write_totals(axes, [standing.score.mean for standing in standings])


def _cell_text(share: float) -> str:
    """A percentage in at most four characters and any minus, without the % sign."""
    if share < 0:
        return f"-{_cell_text(-share)}"
    in_percent = 100 * share
    if round(in_percent, 1) >= 10:
        return f"{in_percent:.0f}"
    if in_percent >= 1:
        return f"{in_percent:.1f}"
    return f"{in_percent:.{2 if in_percent >= 0.01 else 3}f}".lstrip("0") if share > 0 else "0"


def _heat_map(scores: pd.DataFrame, refusals: pd.DataFrame, score_name: str, axes: Axes) -> None:
    shade = LogNorm(*_HEAT_RANGE, clip=True)
    shades = np.ma.masked_invalid(scores.clip(*_HEAT_RANGE).to_numpy())
    rows, columns = scores.shape
    edges = np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5
    mesh = axes.pcolormesh(*edges, shades, norm=shade, cmap="YlGnBu", edgecolor="white", linewidth=0.5)
    for row, column in np.argwhere(refusals.to_numpy()):
        axes.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, hatch="////", fill=False, color="#D7191C", lw=0))
    if columns <= _MOST_NUMBERED_COLUMNS:
        for (row, column), share in np.ndenumerate(scores.to_numpy()):
            if not math.isnan(share):
                colour = "white" if shade(shades[row, column]) > _DARK_FROM else "black"
                label = axes.text(column, row, _cell_text(share), color=colour, ha="center", va="center", fontsize=7)
                if refusals.iloc[row, column]:  # the hatching would hide it
                    label.set_bbox({"facecolor": mesh.cmap(shade(shades[row, column])), "linewidth": 0, "pad": 0.5})
    else:
        axes.figure.colorbar(mesh, format=PercentFormatter(xmax=1, decimals=2)).minorticks_off()
    axes.set_xticks(range(columns), map(clipped, scores.columns), rotation=45, ha="right", rotation_mode="anchor")
    _name_rows(axes, [clipped(name) for name in scores.index])
    axes.set(xlabel=f"{score_name}, in %" + ("\nhatched: the agent refused runs" if refusals.any(axis=None) else ""))
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def cause_bars(ranking: Ranking, parts: pd.DataFrame, totals: Sequence[float], axes: Axes) -> None:
    """A bar for each row, with a part for each cause, and that row's total beside it."""
    starts = parts.cumsum(axis=1) - parts
    for cause in parts.columns:
        colour, hatch = CAUSE_LOOKS[cause]
        look: dict[str, Any] = {
            "color": colour,
            "hatch": hatch,
            "edgecolor": "white" if cause == "over_budget" else "#444444",
        }
        label = f" {ranking.cause_name(cause)}"
        axes.barh(range(len(parts)), parts[cause], 0.7, starts[cause], linewidth=0, label=label, **look)
    axes.xaxis.set_major_formatter(percent_label)
    _name_rows(axes, [clipped(name) for name in parts.index])
    _write_totals(axes, totals)


def _causes(ranking: Ranking, causes: pd.DataFrame, axes: Axes) -> None:
    """Agents' losses can differ a hundredfold, so each bar is its own agent's whole loss."""
    losses = causes.clip(lower=0)
    cause_bars(ranking, losses.div(losses.sum(axis=1), axis=0).fillna(0), causes.sum(axis=1).tolist(), axes)
    axes.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="share of its own loss")


def chart_height(rows: int, below: float = _AXIS_HEIGHT) -> float:
    """The height in inches of a figure with so many rows, and this much under them."""
    return max(_LEAST_HEIGHT, _ROW_HEIGHT * rows + below)


def overview_charts(ranking: Ranking, style_of: Mapping[str, Style]) -> list[Chart]:
    """The leaderboard, the heat map and the causes. Any that would be empty is left out."""
    charts = []
    standings = [standing for standing in ranking.standings if not math.isnan(standing.score.mean)]
    if standings:
        panel = partial(_leaderboard, ranking, standings, style_of)
        charts.append(Chart("leaderboard", "Who is ahead, with 95% intervals", panel, chart_height(len(standings))))

    scores = ranking.by_setting().dropna(how="all").T.dropna(how="all")
    is_refused = [[(setting, agent) in ranking.summary.refusals for setting in scores] for agent in scores.index]
    refusals = pd.DataFrame(is_refused)
    scores.columns = pd.Index(without_shared_arguments(list(scores.columns)))
    if not scores.empty:
        if len(scores.columns) > max(len(scores), _MOST_NUMBERED_COLUMNS):  # a figure can grow only downwards
            scores, refusals = scores.T, refusals.T
        labels_height = _HEIGHT_PER_LETTER * max(len(clipped(name)) for name in scores.columns)
        height = chart_height(len(scores), below=labels_height + 2 * _ROW_HEIGHT)
        panel = partial(_heat_map, scores, refusals, ranking.score_name)
        charts.append(Chart("heat map", "Where: the score on each setting", panel, height))

    causes = ranking.causes()
    if not causes.empty:
        panel = partial(_causes, ranking, causes)
        charts.append(Chart("causes", "Why: each agent's loss by cause", panel, chart_height(len(causes))))
    return charts
