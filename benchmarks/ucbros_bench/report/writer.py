"""Writing `report.html`, and the same tables as Markdown and LaTeX."""

import base64
import shlex
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from ucbros_bench.core.files import write_atomically
from ucbros_bench.core.progress import progress
from ucbros_bench.plan.match import too_small_reason
from ucbros_bench.report.figures import setting_figures
from ucbros_bench.report.plotting import Style, rendered, styles
from ucbros_bench.report.ranking import leaderboard_table
from ucbros_bench.report.summaries import OUTDATED_NOTE, Summary
from ucbros_bench.report.tables import Table, number
from ucbros_bench.storage.store import Store

# The legend is drawn in the page itself, so each of matplotlib's line styles needs an SVG `stroke-dasharray`.
_DASHES = {"-": "none", "--": "6 3", "-.": "7 2 2 2", ":": "2 2"}
# The columns that hold an optimum, and what the report calls each.
_OPTIMA = {
    "optimum": "V, the optimum per round",
    "plan_value": "the best time-varying plan",
    "hindsight_value": "the optimum in hindsight for the very rows played",
}
# A report on fewer settings is written too quickly to need a progress bar.
_FEWEST_SETTINGS_FOR_PROGRESS = 3
LOG_CAVEAT = (
    "A log usually holds only auctions that were won, so dearer ones are missing. Rivals do not react to the "
    "bids replayed here."
)


class _Section(NamedTuple):
    """One setting's part of the page, as `report.html.jinja` reads it.

    Attributes:
        name: the setting's label.
        notes: the paragraphs under the heading.
        tables: its tables.
        legend: each agent's label, colour and dashes.
        figures: each figure's caption, and its SVG in base 64.
    """

    name: str
    notes: list[str]
    tables: list[Table]
    legend: list[tuple[str, str, str]]
    figures: list[tuple[str, str]]


def setting_notes(summary: Summary, setting: str) -> list[str]:
    """What a reader must know to read a setting's figures.

    Args:
        summary: the runs.
        setting: the setting's label.

    Returns:
        Short paragraphs: first the env, its horizon and its optima, and then any warnings.
    """
    entry = summary.results.settings[setting]
    facts = entry["facts"]
    most_runs = max(summary.groups[setting].values(), key=len)

    clauses = [f"{entry['env']}, {number(entry['horizon'])} rounds"]
    for column, meaning in _OPTIMA.items():
        if column in most_runs and most_runs[column].notna().any():
            clauses.append(f"{meaning}: {most_runs[column].mean():.6g}")
    notes = ["; ".join(clauses) + "."]

    unscored = most_runs[most_runs["shortfall"].isna()]
    if len(unscored) and not summary.has_percentages(setting):
        reason = too_small_reason(unscored["optimum"].max(), unscored["horizon"].max(), summary.max_values[setting])
        notes.append(f"No percentage and no rank: {reason}")
    elif len(unscored):
        notes.append(
            f"{len(unscored)} of its {len(most_runs)} episodes have too small an optimum for a percentage to mean "
            "anything. They are left out of every agent's shortfall."
        )
    if summary.has_uneven_seeds(setting):
        notes.append(
            "These agents were run on different seeds. Each mean is over an agent's own, so compare with care."
        )
    if any(setting == outdated_setting for outdated_setting, _ in summary.outdated):
        notes.append(OUTDATED_NOTE)
    if "signal_bins" in facts:
        notes.append(f"The oracle bids for each of {facts['signal_bins']} bins of the signal; an agent may beat it.")
    if facts.get("known_value"):
        notes.append("Known-value: the signal is the value column itself.")
    if "/Replay-" in entry["env"]:
        notes.append(LOG_CAVEAT)
    return notes


def _section(summary: Summary, setting: str, style_of: Mapping[str, Style]) -> _Section:
    notes = setting_notes(summary, setting)
    tables = [*summary.tables(setting), summary.comparisons(setting)]
    legend = []
    for agent in summary.groups[setting]:
        style = style_of[agent]
        legend.append((agent, style.color, _DASHES[style.linestyle]))
    figures = []
    for caption, figure in setting_figures(summary, setting, style_of):
        svg = rendered(figure, "svg")
        figures.append((caption, base64.b64encode(svg).decode()))
    return _Section(setting, notes, tables, legend, figures)


def _page(store: Store, overview: Sequence[Table], sections: Sequence[_Section]) -> str:
    """The text of `report.html`."""
    source = resources.files("ucbros_bench.report").joinpath("report.html.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    history = [entry | {"command": shlex.join(entry["command"])} for entry in store.history]
    return template.render(overview=overview, sections=sections, history=history)


def _write_tables(folder: Path, tables: Sequence[Table]) -> None:
    markdown = "\n".join(table.markdown() for table in tables)
    write_atomically(folder / "tables.md", markdown)
    latex = "\n".join(table.latex() for table in tables)
    write_atomically(folder / "tables.tex", "% Needs \\usepackage{booktabs}\n" + latex)


def write_report(store: Store) -> Path:
    """Write `report.html`, `tables.md` and `tables.tex` into a results folder, over any that are there.

    Args:
        store: the open folder. The report covers every run in it, whichever command played it.

    Returns:
        The path of `report.html`.
    """
    summary = Summary(store.results)
    style_of = styles(summary.agents)
    overview = [leaderboard_table(summary), summary.by_setting()]
    if store.results.failures():
        overview.append(summary.failures())

    sections = []
    setting_count = len(summary.groups)
    with progress("report", setting_count, shown=setting_count >= _FEWEST_SETTINGS_FOR_PROGRESS) as advance:
        for setting in summary.groups:
            sections.append(_section(summary, setting, style_of))
            advance(1)

    path = store.folder / "report.html"
    write_atomically(path, _page(store, overview, sections))
    tables = list(overview)
    for section in sections:
        tables += section.tables
    _write_tables(store.folder, tables)
    return path
