"""The report: one page of HTML, with its figures also as PDFs and its tables as Markdown and LaTeX."""

import base64
import dataclasses
import html
import os
import shlex
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.axes import Axes

from ucbros_bench.core.escaping import file_stems
from ucbros_bench.core.files import check_ours, write_atomically
from ucbros_bench.core.progress import progress
from ucbros_bench.report.answer import Answer
from ucbros_bench.report.comparing.side_by_side import charts_against, side_by_side, suite_name
from ucbros_bench.report.explain.advice import advice
from ucbros_bench.report.explain.definitions import SCORE_NOTES, played_definitions
from ucbros_bench.report.explain.losses import Losses
from ucbros_bench.report.figures import setting_charts
from ucbros_bench.report.latex import PREAMBLE, write_latex
from ucbros_bench.report.overview import overview_charts
from ucbros_bench.report.plotting import Chart, Style, figure_of, rendered, styles
from ucbros_bench.report.ranking import Ranking
from ucbros_bench.report.setting_tables import comparisons, log_caveats, main_tables, regret_parts, setting_notes
from ucbros_bench.report.summaries import Summary
from ucbros_bench.report.tables import Table
from ucbros_bench.storage.labels import short_names, shortened
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.store import MANIFEST, Store, traceback_file
from ucbros_gym.core.checks import UsageError

# A report with fewer figures is drawn too quickly to need a progress bar.
_FEWEST_FIGURES_FOR_PROGRESS = 18
# The size of an agent's entry in the page's legend, in inches.
_KEY_SIZE = (0.45, 0.14)
# This file names the figures and tables that the last report wrote in a folder.
_FILE_LIST = ".report-files"
_OTHER_FILE_KINDS = (".pdf", ".png", ".tex", ".md", ".csv")


class _Section(NamedTuple):
    """One setting's part of the page, as `report.html.jinja` reads it."""

    name: str
    notes: list[str]
    tables: list[Table]
    agents: list[str]
    charts: list[Chart]


class Opening(NamedTuple):
    """A conclusion with which the page opens, such as that of `ucbros replay` on one log."""

    name: str
    verdict: str
    table: Table
    charts: list[Chart]
    notes: list[str]
    replaces: Collection[str] = ()  # the settings that need no ranking or section besides
    steps: Sequence[str] = ()  # what to do about the verdict


def results_besides(openings: Sequence[Opening], results: Results) -> Results:
    """The results without the settings that these openings replace."""
    replaced = {setting for opening in openings for setting in opening.replaces}
    kept = {label: entry for label, entry in results.settings.items() if label not in replaced}
    return dataclasses.replace(results, settings=kept)


class _Diagnosis(NamedTuple):
    """Where one of the user's agents loses."""

    heading: str
    advice: list[str]
    charts: list[Chart]


def _charts_of(parts: Sequence[_Diagnosis | Opening | _Section]) -> list[Chart]:
    return [chart for part in parts for chart in part.charts]


def _data_address(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


@cache
def _legend_key(style: Style) -> str:
    def draw(axes: Axes) -> None:
        axes.plot([0, 1, 2], [0, 0, 0], markevery=[1], clip_on=False, **style._asdict())
        axes.set_axis_off()
        axes.set_position((0, 0, 1, 1))

    figure = figure_of([draw])
    figure.set_layout_engine("none")
    figure.set_size_inches(_KEY_SIZE)
    return _data_address(rendered(figure, "svg"))


def _failures(results: Results) -> list[Table]:
    """A table of the failed runs, if there are any, with each one's error and the file that holds its traceback."""
    rows = [
        [setting, agent, str(key.seed), str(outcome.error), traceback_file(key) if outcome.traceback else ""]
        for setting, agent, key, outcome in results.failures()
    ]
    headers = ["setting", "agent", "seed", "error", "traceback"]
    return [Table("Failed runs", headers, rows, text_columns=len(headers))] if rows else []


def _replace_listed_files(folder: Path, written: Sequence[str]) -> None:
    """Delete what only an earlier report wrote, lest a paper include stale numbers."""
    listing = folder / _FILE_LIST
    earlier = listing.read_text("utf-8").split() if listing.exists() else []
    for path in [*folder.glob("figures/*.pdf"), *folder.glob("tables/*.tex")]:
        name = path.relative_to(folder).as_posix()
        if name in earlier and name not in written:
            path.unlink()
    write_atomically(listing, "\n".join(written) + "\n")


class Report:
    """A report on some runs, as `show_report` makes it. A notebook shows it inline.

    Args:
        results: the runs, under their stored labels.
        history: the commands that made them, as a results folder records them.
        folder: that folder, if there is one.
        openings: conclusions to put first.
    """

    def __init__(
        self,
        results: Results,
        history: Sequence[dict[str, Any]] = (),
        folder: Path | None = None,
        openings: Sequence[Opening] = (),
    ) -> None:
        self._folder = folder
        ranked = shortened(results_besides(openings, results))
        summaries = [Summary(own) for own in ranked.by_suite()]
        self._history = [entry | {"command": shlex.join(entry["command"])} for entry in history]
        self._full_labels = {name: label for label, name in short_names(results.agents).items() if name != label}
        agents = dict.fromkeys(agent for summary in summaries for agent in summary.agents)
        self._style_of = styles(agents, {agent: entry["built_in"] for agent, entry in ranked.agents.items()})
        self._openings = list(openings)
        answers = {}
        for setting, entry in ranked.settings.items():
            if "answer" in entry:
                answers[setting] = Answer.from_stored(entry["answer"])
                self._openings.append(self._opening_of(setting, answers[setting], entry.get("log") or {}))
        self._charts: list[Chart] = []
        self._leading_tables: list[Table] = []
        self._folded_tables: list[Table] = []
        self._diagnoses: list[_Diagnosis] = []
        self._definitions: list[Table] = []
        rankings = [Ranking(summary) for summary in summaries if summary.groups.keys() - answers.keys()]
        if len(rankings) > 1:
            self._charts += charts_against(rankings, self._style_of)
            self._leading_tables.append(side_by_side(rankings))
        for ranking in rankings:
            self._add_ranking(ranking, is_alone=len(rankings) == 1)
        self._leading_tables += _failures(shortened(results))
        self._sections = [
            self._section(summary, setting, answers.get(setting)) for summary in summaries for setting in summary.groups
        ]
        self._pictures: dict[int, str] = {}

    def _opening_of(self, setting: str, answer: Answer, about_log: Mapping[str, Any]) -> Opening:
        table = answer.table(setting)._replace(notes=[answer.verdict, *answer.steps])
        # An answer from 0.2 does not repeat its log's caveats.
        notes = answer.notes if answer.method else [*answer.notes, *log_caveats(about_log)]
        charts = answer.charts(setting, self._style_of)
        return Opening(setting, answer.verdict, table, charts, notes, steps=answer.steps)

    def _add_ranking(self, ranking: Ranking, is_alone: bool) -> None:
        """Add one suite's figures and tables. Beside other suites', each has the suite in its name."""
        summary = ranking.summary
        suffix = "" if is_alone else f", {suite_name(ranking)}"

        def named_charts(charts: list[Chart]) -> list[Chart]:
            return [chart._replace(name=chart.name + suffix, caption=chart.caption + suffix) for chart in charts]

        def named_tables(tables: list[Table]) -> list[Table]:
            return [table._replace(name=(table.name or table.title) + suffix) for table in tables]

        self._charts += named_charts(overview_charts(ranking, self._style_of))
        board = ranking.table()._replace(for_paper=side_by_side([ranking]))
        (self._leading_tables if is_alone else self._folded_tables).extend(named_tables([board]))
        self._folded_tables += named_tables(ranking.setting_tables())
        if not ranking.causes().empty:
            self._folded_tables += named_tables([ranking.causes_table()])
        definitions = named_tables(played_definitions(summary))
        self._definitions += [table._replace(title=table.title + suffix) for table in definitions]
        for agent in summary.own_agents():
            losses = Losses(summary, ranking, agent)
            heading = f"Where {agent} loses{suffix}"
            diagnosis = _Diagnosis(heading, advice(losses, ranking), named_charts(losses.charts()))
            if diagnosis.advice or diagnosis.charts:
                self._diagnoses.append(diagnosis)

    def _section(self, summary: Summary, setting: str, answer: Answer | None) -> _Section:
        tables = [*main_tables(summary, setting), comparisons(summary, setting), *regret_parts(summary, setting)]
        charts = list(setting_charts(summary, setting, self._style_of))
        said = [note for opening in self._openings if opening.name == setting for note in opening.notes]
        notes = [
            note for note in [*(answer.method if answer else []), *setting_notes(summary, setting)] if note not in said
        ]
        return _Section(setting, notes, tables, list(summary.groups[setting]), charts)

    def _draw(self, folder: Path | None) -> list[str]:
        """Draw every figure for the page and, given a folder, as a PDF. Returns the PDFs' paths in it."""
        charts = [*self._charts, *_charts_of([*self._diagnoses, *self._openings])]
        count_with_own_legend = len(charts)  # on the page, a setting's figures share one
        charts += _charts_of(self._sections)
        paths = [f"figures/{stem}.pdf" for stem in file_stems(chart.name for chart in charts)]
        with progress("figures", len(charts), shown=len(charts) >= _FEWEST_FIGURES_FOR_PROGRESS) as advance:
            for index, (chart, path) in enumerate(zip(charts, paths, strict=True)):
                figure = figure_of([chart.panel], height=chart.height)
                has_legend = index < count_with_own_legend
                self._pictures[id(chart)] = _data_address(rendered(figure, "svg", with_legend=has_legend))
                if folder is not None:
                    write_atomically(folder / path, rendered(figure, "pdf"))
                advance(1)
        return paths

    @property
    def html(self) -> str:
        """The whole page, which needs no other file."""
        if not self._pictures:
            self._draw(folder=None)
        source = resources.files("ucbros_bench.report").joinpath("report.html.jinja").read_text("utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        return template.render(
            openings=self._openings,
            charts=self._charts,
            leading_tables=self._leading_tables,
            folded_tables=self._folded_tables,
            diagnoses=self._diagnoses,
            definitions=self._definitions,
            score_notes=SCORE_NOTES,
            sections=self._sections,
            history=self._history,
            full_labels=self._full_labels,
            picture=lambda chart: self._pictures[id(chart)],
            legend_key=lambda agent: _legend_key(self._style_of[agent]),
        )

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        style = "width: 100%; height: 46rem; border: 0; resize: vertical"
        return f'<iframe title="ucbros-gym report" sandbox style="{style}" srcdoc="{html.escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        count = len(self._sections) + sum(len(opening.replaces) for opening in self._openings)
        return f"<report on {count} settings; write it with .save('report.html')>"

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, over any earlier one.

        Args:
            path: a file that ends in `.html`, for the page alone. Or else a folder, which gets `report.html`,
                `tables.md`, `tables.tex`, a PDF of each figure in `figures`, and each table's LaTeX in `tables`.
                It must be new or empty, hold only an earlier report, or be the one that the runs came from.

        Returns:
            The page's path.

        Raises:
            UsageError: the folder holds other files, or cannot be written.
        """
        target = Path(path)
        is_page_alone = target.suffix.lower() in (".html", ".htm") and not target.is_dir()
        if not is_page_alone:
            self._check_folder(target)
        needed_folder = target.parent if is_page_alone else target / "figures"
        try:
            needed_folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"Cannot make {needed_folder} ({error.strerror}); choose another path.") from None
        if not is_page_alone:
            (target / _FILE_LIST).touch()  # first, so that an interrupted save can be repeated
            _replace_listed_files(target, [*self._draw(target), *self._write_tables(target)])
            target = target / "report.html"
        write_atomically(target, self.html)
        return target

    def _check_folder(self, folder: Path) -> None:
        if self._folder is not None and folder.resolve() == self._folder.resolve():
            return
        if folder.suffix.lower() in _OTHER_FILE_KINDS and not folder.is_dir():
            raise UsageError("A report is saved as a .html file, or to a folder, which gets its PDFs and LaTeX too.")
        if (folder / MANIFEST).exists():
            raise UsageError(f"{folder} is a results folder, and has a report of its own; save this one elsewhere.")
        check_ours(folder, _FILE_LIST)

    def _write_tables(self, folder: Path) -> list[str]:
        tables = [opening.table for opening in self._openings]
        tables += [*self._leading_tables, *self._folded_tables, *self._definitions]
        for section in self._sections:
            tables += section.tables
        write_atomically(folder / "tables.md", "\n".join(table.markdown() for table in tables))
        sources = write_latex(folder, tables)
        write_atomically(folder / "tables.tex", PREAMBLE + "\n".join(sources.values()))
        return list(sources)


def write_report(store: Store, *openings: Opening) -> Path:
    """Write the report on every run in a results folder into that folder, and return the path of its page."""
    return Report(store.all_results(), store.history, store.folder, openings).save(store.folder)
