"""The table and the figure that compare strategies over advertisers."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from ucbros_bench.core.stats import NO_ESTIMATE, Estimate, mean_interval
from ucbros_bench.report.plotting import Chart, Style, interval_rows, interval_rows_height, styles
from ucbros_bench.report.scores import KEPT_WITHIN, is_kept
from ucbros_bench.report.tables import TERMINAL_WIDTH, Table, number, say_wrapped
from ucbros_bench.report.writer import Opening
from ucbros_bench.storage.labels import shortened
from ucbros_bench.storage.results import Results

_BEST = "best_auctionnet_score"
_SCORE = "auctionnet_score"
_LEGEND = (
    "Scores are means over advertisers. The share, the gap and the CPA are on expected conversions, and the CPA counts "
    f"as kept to within {KEPT_WITHIN:.0%}. Intervals are 95%, over advertisers; the gap's is paired."
)
_CAVEATS = [
    "pValue is a known value: it is the true chance of a conversion, so nobody has to learn values.",
    "The best possible knows the future: every price and pValue of the day.",
    "Rivals do not react: the prices are those in the log, whatever is bid.",
    "This score pays for missing the target: its best often breaks the CPA to buy more conversions.",
    (
        "Our own agents are told the number of auctions, the day's price percentiles (as their bids) and its largest "
        "pValue, and those that act by the round learn after every auction. AuctionNet's strategies get none of this."
    ),
]


class _Line(NamedTuple):
    """One agent at one scale of the budgets."""

    agent: str
    scale: float
    runs: pd.DataFrame  # those that finished, indexed by setting
    share: Estimate
    gap: Estimate = NO_ESTIMATE  # its share less that of the scale's first line


def _share_of_best(scores: "pd.Series[float]", runs: pd.DataFrame) -> Estimate:
    """The sum of some scores over that of the best possible. An advertiser's days count as one draw."""
    own = scores.groupby(runs["advertiser"]).sum()
    best = runs[_BEST].groupby(runs["advertiser"]).sum()
    if not best.sum():
        return NO_ESTIMATE
    share = own.sum() / best.sum()
    return mean_interval(share + (own - share * best) / best.mean())  # a ratio's error, to first order


def _on_shared_runs(lines: Sequence[_Line]) -> list[_Line]:
    """These lines with only the runs that all of them have, which may be none."""
    shared = sorted(set.intersection(*(set(line.runs.index) for line in lines)))
    return [_line_of(line.agent, line.scale, line.runs.loc[shared]) for line in lines]


def _line_of(agent: str, scale: float, runs: pd.DataFrame) -> _Line:
    return _Line(agent, scale, runs, _share_of_best(runs[_SCORE], runs))


def _lines_at(scale: float, rows: pd.DataFrame) -> list[_Line]:
    """The best first: on the runs that all agents have, or if there are none, on each one's own."""
    by_agent = rows.set_index("setting").groupby("agent", sort=False)
    lines = [_line_of(str(agent), scale, runs) for agent, runs in by_agent]
    shared_share = {line.agent: line.share.mean for line in _on_shared_runs(lines) if len(line.runs)}
    first, *others = sorted(lines, key=lambda line: -shared_share.get(line.agent, line.share.mean))
    lines = [first]
    for line in others:
        gaps = (line.runs[_SCORE] - first.runs[_SCORE]).dropna()
        lines.append(line._replace(gap=_share_of_best(gaps, line.runs.loc[gaps.index])))
    return lines


def _share_text(estimate: Estimate) -> str:
    if math.isnan(estimate.low):
        return "" if math.isnan(estimate.mean) else f"{estimate.mean:.3f}"
    return f"{estimate.mean:.3f} ± {estimate.high - estimate.mean:.3f}"


def _kept_text(runs: pd.DataFrame) -> str:
    allowed_spend = runs["cpa_target"] * runs["expected_conversions"]
    excess = (runs["total_spend"] / allowed_spend - 1).fillna(0)  # one that bought nothing exceeds nothing
    return f"{is_kept(excess).sum()} of {len(runs)}"


def _table(lines: Sequence[_Line], title: str, name: str) -> Table:
    columns = {
        "strategy": [line.agent for line in lines],
        "budget": [f"x{line.scale:g}" for line in lines],
        "score, drawn": [number(line.runs["drawn_auctionnet_score"].mean()) for line in lines],
        "score, expected": [number(line.runs[_SCORE].mean()) for line in lines],
        "share of the best": [_share_text(line.share) for line in lines],
        "gap to the first": [_share_text(line.gap) for line in lines],
        "CPA kept": [_kept_text(line.runs) for line in lines],
    }
    if all(line.scale == 1 for line in lines):
        del columns["budget"]
    if all(math.isnan(line.gap.mean) for line in lines):
        del columns["gap to the first"]
    return Table.of_columns(title, columns, name)


def _draw_shares(lines: Sequence[_Line], style_of: Mapping[str, Style], axes: Axes) -> None:
    interval_rows(axes, [(line.agent, line.share, style_of[line.agent]) for line in lines])
    axes.set(xlim=(0, 1), xlabel="share of the best possible")


def _draw_sweep(lines: Sequence[_Line], style_of: Mapping[str, Style], axes: Axes) -> None:
    for agent in dict.fromkeys(line.agent for line in lines):
        scales, shares = zip(*((line.scale, line.share.mean) for line in lines if line.agent == agent), strict=True)
        axes.plot(scales, shares, label=agent, clip_on=False, **style_of[agent]._asdict())
    axes.set_xticks(sorted({line.scale for line in lines}))
    axes.set(ylim=(0, 1), xlabel="scale of the budgets", ylabel="share of the best possible")


def _chart(lines: Sequence[_Line], results: Results, name: str) -> Chart:
    style_of = styles(results.agents, {agent: entry["built_in"] for agent, entry in results.agents.items()})
    caption = "AuctionNet's score on expected conversions"
    if len({line.scale for line in lines}) > 1:
        return Chart(name, caption, partial(_draw_sweep, lines, style_of))
    height = interval_rows_height(len(lines))
    return Chart(name, f"{caption}, with 95% intervals", partial(_draw_shares, lines, style_of), height)


def _verdict(lines: Sequence[_Line]) -> str:
    """At the scale where the most agents played, and of those the nearest to the real budgets."""
    agents_at = Counter(line.scale for line in lines)
    scale = min(agents_at, key=lambda scale: (-agents_at[scale], abs(scale - 1)))
    rivals = [line for line in lines if line.scale == scale]
    first, *others = _on_shared_runs(rivals)
    if first.runs.empty:
        return "No run is common to all the strategies, so none is named the best."
    if math.isnan(first.share.mean):
        return "No auction has a pValue above 0, so nothing can score."
    verdict = f"{first.agent} gets {first.share.mean:.1%} of the best possible score"
    if scale != 1:
        verdict += f" with budgets x{scale:g}"
    if any(len(line.runs) > len(first.runs) for line in rivals):
        verdict += f", on the runs that all the strategies have ({len(first.runs)} each)"
    if not others:
        return f"{verdict}."
    led = sum(line.gap.high < 0 for line in rivals)
    return (
        f"{verdict}. It leads {led} of the other {len(others)} by more than the gap's interval, which does not allow "
        "for picking the leader afterwards."
    )


def _comparison(rows: pd.DataFrame, results: Results, file_name: str) -> Opening:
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
    table = _table(lines, f"AuctionNet's score: {name}", file_name)
    if not lines:
        return Opening(name, "No run has finished.", table, [], [], settings)
    return Opening(name, _verdict(lines), table, [_chart(lines, results, file_name)], notes, settings)


def comparisons(results: Results) -> list[Opening]:
    """What a report opens with: a comparison on AuctionNet's days and one on the made-up day, where there are such."""
    results = shortened(results)
    rows = results.frame()
    if _BEST not in rows:
        return []
    rows = rows[rows[_BEST].notna()]
    rows = rows.assign(day=rows.get("day"))  # a report from rows has no column that is empty throughout
    parts = {"auctionnet": rows[rows["day"].notna()], "auctionnet-made-up": rows[rows["day"].isna()]}
    return [_comparison(part, results, file_name) for file_name, part in parts.items() if len(part)]


def print_comparisons(results: Results) -> None:
    """Print the tables of `comparisons`, and then each of their notes once."""
    openings = comparisons(results)
    for opening in openings:
        if opening.table.rows:
            opening.table.print(TERMINAL_WIDTH)
    for note in dict.fromkeys(note for opening in openings for note in opening.notes):
        say_wrapped(note)
