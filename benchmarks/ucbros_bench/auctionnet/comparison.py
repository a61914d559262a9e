"""The table and the figure that compare strategies over advertisers."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from ucbros_bench.core.stats import Estimate, mean_interval
from ucbros_bench.report.plotting import Chart, Style, clipped, styles
from ucbros_bench.report.scores import KEPT_WITHIN
from ucbros_bench.report.tables import TERMINAL_WIDTH, Table, number, say_wrapped
from ucbros_bench.report.writer import Opening
from ucbros_bench.storage.labels import shortened
from ucbros_bench.storage.results import Results

_BEST = "best_auctionnet_score"
_SCORE = "auctionnet_score"
_NO_ESTIMATE = Estimate(math.nan, math.nan, math.nan)
# In inches.
_ROW_HEIGHT = 0.25
_AXIS_HEIGHT = 0.7
_HEADERS = [
    "strategy",
    "budget",
    "score, drawn",
    "score, expected",
    "share of the best",
    "gap to the first",
    "CPA kept",
]
_LEGEND = (
    "Scores are means over advertisers. The share, the gap and the CPA are on expected conversions, and the CPA counts "
    f"as kept to within {KEPT_WITHIN:.0%}. Intervals are 95%, over advertisers; the gap's is paired."
)
_CAVEATS = [
    "pValue is a known value: it is the true chance of a conversion, so nobody has to learn values.",
    "The best possible knows the future: every price and pValue of the day.",
    "Rivals do not react: the prices are those in the log, whatever is bid.",
    "This score pays for missing the target: its best often breaks the CPA to buy more conversions.",
]


class _Line(NamedTuple):
    """One agent at one scale of the budgets."""

    agent: str
    scale: float
    runs: pd.DataFrame  # those that finished, indexed by setting
    share: Estimate
    gap: Estimate = _NO_ESTIMATE  # its share less that of the scale's first line


def _share_of_best(scores: "pd.Series[float]", runs: pd.DataFrame) -> Estimate:
    """The sum of some scores over that of the best possible. An advertiser's days count as one draw."""
    own = scores.groupby(runs["advertiser"]).sum()
    best = runs[_BEST].groupby(runs["advertiser"]).sum()
    if not best.sum():
        return _NO_ESTIMATE
    share = own.sum() / best.sum()
    return mean_interval(share + (own - share * best) / best.mean())  # a ratio's error, to first order


def _lines_at(scale: float, rows: pd.DataFrame) -> list[_Line]:
    """The best first, except that one with runs missing comes after those with more."""
    lines = []
    for agent, runs in rows.set_index("setting").groupby("agent", sort=False):
        lines.append(_Line(str(agent), scale, runs, _share_of_best(runs[_SCORE], runs)))
    first, *others = sorted(lines, key=lambda line: (-len(line.runs), -line.share.mean))
    lines = [first]
    for line in others:
        gaps = (line.runs[_SCORE] - first.runs[_SCORE]).dropna()
        lines.append(line._replace(gap=_share_of_best(gaps, line.runs.loc[gaps.index])))
    return lines


def _share_text(estimate: Estimate) -> str:
    if math.isnan(estimate.low):
        return "" if math.isnan(estimate.mean) else f"{estimate.mean:.3f}"
    return f"{estimate.mean:.3f} ± {estimate.high - estimate.mean:.3f}"


def _table(lines: Sequence[_Line]) -> Table:
    """A column is left out if it is empty, or says only that the budgets are the real ones."""
    rows = []
    for agent, scale, runs, share, gap in lines:
        allowed_spend = runs["cpa_target"] * runs["expected_conversions"] * (1 + KEPT_WITHIN)
        kept = f"{(runs['total_spend'] <= allowed_spend).sum()} of {len(runs)}"
        scores = [number(runs[column].mean()) for column in ("drawn_auctionnet_score", _SCORE)]
        rows.append([agent, f"x{scale:g}", *scores, _share_text(share), _share_text(gap), kept])
    shown = [0] + [column for column in range(1, len(_HEADERS)) if any(row[column] not in ("", "x1") for row in rows)]
    rows = [[row[column] for column in shown] for row in rows]
    return Table("AuctionNet's score", [_HEADERS[column] for column in shown], rows, name="auctionnet")


def _draw_shares(lines: Sequence[_Line], style_of: Mapping[str, Style], axes: Axes) -> None:
    for row, (agent, _, _, share, _) in enumerate(lines):
        axes.plot([share.low, share.high], [row, row], color="black", linewidth=0.8, marker="|")
        axes.plot(share.mean, row, color=style_of[agent].color, marker=style_of[agent].marker, clip_on=False)
    axes.set_yticks(range(len(lines)), [clipped(line.agent) for line in lines])
    axes.set(xlim=(0, 1), ylim=(len(lines) - 0.5, -0.5), xlabel="share of the best possible")


def _draw_sweep(lines: Sequence[_Line], style_of: Mapping[str, Style], axes: Axes) -> None:
    for agent in dict.fromkeys(line.agent for line in lines):
        scales, shares = zip(*((line.scale, line.share.mean) for line in lines if line.agent == agent), strict=True)
        axes.plot(scales, shares, label=agent, clip_on=False, **style_of[agent]._asdict())
    axes.set_xticks(sorted({line.scale for line in lines}))
    axes.set(ylim=(0, 1), xlabel="scale of the budgets", ylabel="share of the best possible")


def _chart(lines: Sequence[_Line], results: Results) -> Chart:
    style_of = styles(results.agents, {agent: entry["built_in"] for agent, entry in results.agents.items()})
    caption = "AuctionNet's score on expected conversions"
    if len({line.scale for line in lines}) > 1:
        return Chart("auctionnet", caption, partial(_draw_sweep, lines, style_of))
    height = _AXIS_HEIGHT + _ROW_HEIGHT * len(lines)
    return Chart("auctionnet", f"{caption}, with 95% intervals", partial(_draw_shares, lines, style_of), height)


def _verdict(lines: Sequence[_Line]) -> str:
    """On the scale nearest to the real budgets."""
    scale = min((line.scale for line in lines), key=lambda scale: abs(scale - 1))
    first, *others = [line for line in lines if line.scale == scale]
    if math.isnan(first.share.mean):
        return "No auction has a pValue above 0, so nothing can score."
    where = "" if scale == 1 else f" with budgets x{scale:g}"
    verdict = f"{first.agent} gets {first.share.mean:.1%} of the best possible score{where}"
    beaten = sum(line.gap.high < 0 for line in others)
    return f"{verdict}, and surely beats {beaten} of the other {len(others)}." if others else f"{verdict}."


def comparisons(results: Results) -> list[Opening]:
    """What a report opens with: one comparison, if any of these settings are AuctionNet's."""
    results = shortened(results)
    rows = results.frame()
    if _BEST not in rows:
        return []
    rows = rows[rows[_BEST].notna()]
    settings = set(rows["setting"])
    days = ", ".join("a made-up day" if pd.isna(day) else f"day {day:.0f}" for day in rows["day"].unique())
    count = rows["advertiser"].nunique()
    name = f"{count} {'advertiser' if count == 1 else 'advertisers'} on {days}"
    finished = rows[rows["error"].isna()]
    lines = []
    notes = [_LEGEND, *_CAVEATS]
    for scale in sorted(finished["budget_scale"].unique()):
        lines += _lines_at(scale, finished[finished["budget_scale"] == scale])
    settings_at = rows.groupby("budget_scale")["setting"].nunique()
    if partial_agents := dict.fromkeys(line.agent for line in lines if len(line.runs) < settings_at[line.scale]):
        notes.insert(0, f"Runs are missing for {', '.join(partial_agents)}; only the gap compares like with like.")
    table = _table(lines)
    if not lines:
        return [Opening(name, "No run has finished.", table, [], [], settings)]
    return [Opening(name, _verdict(lines), table, [_chart(lines, results)], notes, settings)]


def print_comparisons(results: Results) -> None:
    """Print the table of `comparisons`, and its notes."""
    for opening in comparisons(results):
        if opening.table.rows:
            opening.table._replace(title=f"{opening.table.title}: {opening.name}").print(TERMINAL_WIDTH)
        for note in opening.notes:
            say_wrapped(note)
