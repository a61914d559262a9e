"""Writing `report.html`, and the same tables as Markdown and LaTeX."""

import base64
import shlex
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from ucbros_bench.core.files import write_atomically
from ucbros_bench.core.progress import progress
from ucbros_bench.report.figures import setting_figures
from ucbros_bench.report.plotting import rendered, styles
from ucbros_bench.report.summaries import Summary
from ucbros_bench.report.tables import number
from ucbros_bench.storage.store import Store

_DASHES = {"-": "none", "--": "6 3", "-.": "7 2 2 2", ":": "2 2"}
_OPTIMA = {
    "optimum": "V, the optimum per round",
    "plan_value": "the best time-varying plan",
    "hindsight_value": "the optimum in hindsight for the very rows played",
}
LOG_CAVEAT = (
    "A log usually holds only auctions that were won, so dearer ones are missing. Rivals do not react to the "
    "bids replayed here."
)


def setting_notes(summary: Summary, setting: str) -> list[str]:
    """What a reader must know to read a setting's figures."""
    entry, notes = summary.results.settings[setting], []
    runs = max(summary.groups[setting].values(), key=len)
    optima = [
        f"{text}: {runs[name].mean():.6g}"
        for name, text in _OPTIMA.items()
        if name in runs and runs[name].notna().any()
    ]
    notes.append("; ".join([f"{entry['env']}, {number(entry['horizon'])} rounds", *optima]) + ".")
    if (runs["optimum"] == 0).any():
        notes.append(
            "Warning: V = 0, since no bid wins any value within this target. Shortfall is then in units of the "
            "largest value and may look small, so read the violations. Check the target and the value's units."
        )
    if "signal_bins" in entry["facts"]:
        notes.append(
            f"The oracle bids for each of {entry['facts']['signal_bins']} bins of the signal; an agent may beat it."
        )
    if entry["facts"].get("known_value"):
        notes.append("Known-value: the signal is the value column itself.")
    return [*notes, LOG_CAVEAT] if "/Replay-" in entry["env"] else notes


def write_report(store: Store) -> Path:
    summary = Summary(store.results)
    style_of, overview = styles(summary.agents), [summary.leaderboard(), summary.by_setting()]
    overview += [summary.failures()] if store.results.failures() else []
    sections: list[dict[str, Any]] = []
    with progress("report", len(summary.groups), shown=len(summary.groups) > 2) as advance:
        for setting, agents in summary.groups.items():
            figures = setting_figures(summary, setting, style_of)
            sections.append(
                {
                    "name": setting,
                    "notes": setting_notes(summary, setting),
                    "tables": [*summary.tables(setting), summary.comparisons(setting)],
                    "legend": [(agent, style_of[agent].color, _DASHES[style_of[agent].linestyle]) for agent in agents],
                    "figures": [
                        (caption, base64.b64encode(rendered(figure, "svg")).decode()) for caption, figure in figures
                    ],
                }
            )
            advance(1)
    template = resources.files("ucbros_bench.report").joinpath("report.html.jinja").read_text("utf-8")
    history = [entry | {"command": shlex.join(entry["command"])} for entry in store.history]
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(template)
    path = store.folder / "report.html"
    write_atomically(path, page.render(overview=overview, sections=sections, history=history))
    tables = [*overview, *(table for section in sections for table in section["tables"])]
    write_atomically(store.folder / "tables.md", "\n".join(table.markdown() for table in tables))
    write_atomically(
        store.folder / "tables.tex", "% Needs \\usepackage{booktabs}\n" + "\n".join(table.latex() for table in tables)
    )
    return path
