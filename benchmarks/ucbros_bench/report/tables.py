"""Tables of text, for the terminal, Markdown and LaTeX."""

import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ucbros_bench.core.escaping import latex_text, markdown_text, one_line

if TYPE_CHECKING:
    from ucbros_bench.report.stats import Estimate


def number(value: float) -> str:
    """Whole from 100 up, and to three digits below."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}"


def percent(share: float) -> str:
    return "" if not math.isfinite(share) else f"{100 * share:,.{2 if abs(share) < 0.1 else 1}f}%"


def plus_minus(estimate: "Estimate", as_percent: bool = False) -> str:
    """A symmetric interval."""
    show, half = percent if as_percent else number, estimate.high - estimate.mean
    half = 0.0 if half < 1e-6 * abs(estimate.mean) else half  # mere rounding
    return show(estimate.mean) + ("" if math.isnan(half) else f" ± {show(half)}")


def span(estimate: "Estimate", show: Callable[[float], str] = percent) -> str:
    return "" if math.isnan(estimate.low) else f"{show(estimate.low)} to {show(estimate.high)}"


def interval(estimate: "Estimate", show: Callable[[float], str] = percent) -> str:
    ends = span(estimate, show)
    return show(estimate.mean) + (f" ({ends})" if ends else "")


class Table(NamedTuple):
    """The first `text_columns` are aligned left, and the rest right."""

    title: str
    headers: list[str]
    rows: list[list[str]]
    text_columns: int = 1

    def print(self) -> None:
        # A log or a pipe has no width, so nothing there is folded that need not be.
        console = Console(width=None if sys.stdout.isatty() else 160)
        table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for index, header in enumerate(self.headers):
            table.add_column(
                Text(one_line(header)), justify="left" if index < self.text_columns else "right", overflow="fold"
            )
        for row in self.rows:
            table.add_row(*(Text(one_line(cell)) for cell in row))
        console.print(Text(one_line(self.title), style="bold"), table, sep="\n")

    def markdown(self) -> str:
        rule = ["---" if index < self.text_columns else "---:" for index in range(len(self.headers))]
        lines = [[*map(markdown_text, self.headers)], rule, *([*map(markdown_text, row)] for row in self.rows)]
        return f"### {markdown_text(self.title)}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def latex(self) -> str:
        """It needs the booktabs package."""
        header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in [self.headers, *self.rows])
        columns = "l" * self.text_columns + "r" * (len(self.headers) - self.text_columns)
        body = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(
            [r"\begin{table}", r"\centering", rf"\caption{{{latex_text(self.title)}}}", *body, r"\end{table}", ""]
        )


def say(text: str) -> None:
    """Print a line that may hold a user's text."""
    print(one_line(text), flush=True)
