"""Tables of text, for the terminal and Markdown. `latex` typesets them."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ucbros_bench.core.escaping import markdown_text, one_line

if TYPE_CHECKING:
    from ucbros_bench.core.stats import Estimate

# An interval narrower than this share of its mean comes from floating-point rounding, and is shown as 0.
_ROUNDING_SHARE = 1e-6
# So does a whole interval that is this close to 0.
_ROUNDING_AMOUNT = 1e-10
# A log or a pipe has no width of its own. This one is wide enough that few cells are folded.
_WIDTH_WITHOUT_TERMINAL = 160
# The decimals of a percentage, for shares from each size up.
_DECIMALS_FROM = {0.1: 1, 1e-3: 2, 1e-4: 3, 5e-7: 4}


def number(value: float) -> str:
    """A number as text: whole from 100 up, and to three significant digits below. NaN gives an empty string."""
    if math.isnan(value):
        return ""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value + 0.0:.3g}"  # Adding 0.0 turns -0.0 into 0.0.


def percent(share: float) -> str:
    """A share as a percentage: with one decimal from 10% up, two below that, and up to four for a tiny one.

    NaN or an infinity gives an empty string.
    """
    if not math.isfinite(share):
        return ""
    for least_share, decimals in _DECIMALS_FROM.items():
        if abs(share) >= least_share:
            return f"{100 * share:,.{decimals}f}%"
    return "0.00%"


def plus_minus(estimate: "Estimate", as_percent: bool = False) -> str:
    """An estimate as in "12.5 ± 0.3", by its interval's longer side; or its mean alone if it has no interval."""
    show = percent if as_percent else number
    half_width = max(estimate.high - estimate.mean, estimate.mean - estimate.low)
    if abs(estimate.mean) + half_width < _ROUNDING_AMOUNT:
        return f"{show(0)} ± {show(0)}"
    if math.isnan(half_width):
        return show(estimate.mean)
    if half_width < _ROUNDING_SHARE * abs(estimate.mean):
        half_width = 0.0
    return f"{show(estimate.mean)} ± {show(half_width)}"


def span(estimate: "Estimate", show: Callable[[float], str] = percent) -> str:
    """An interval's ends as in "1.20% to 1.50%", or an empty string if there is no interval."""
    if math.isnan(estimate.low):
        return ""
    return f"{show(estimate.low)} to {show(estimate.high)}"


def interval(estimate: "Estimate", show: Callable[[float], str] = percent) -> str:
    """An estimate as in "1.30% (1.20% to 1.50%)", or its mean alone if it has no interval."""
    mean = show(estimate.mean)
    ends = span(estimate, show)
    return f"{mean} ({ends})" if ends else mean


def _markdown_row(cells: list[str]) -> str:
    escaped = [markdown_text(cell) for cell in cells]
    return f"| {' | '.join(escaped)} |"


class Table(NamedTuple):
    """A titled table of plain text. Each form of output escapes it, so a cell may hold a user's text."""

    title: str
    headers: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # how many of the first columns are aligned left; the rest are aligned right, as numbers are
    notes: Sequence[str] = ()  # sentences to show under the table
    name: str = ""  # what its LaTeX file and label are named after; by default, the title
    is_narrow: bool = False  # whether it must fit one column of a two-column page

    def print(self) -> None:
        """Print the title and the table to standard output, folding any cell that is too wide."""
        console = Console(force_jupyter=False, width=None if sys.stdout.isatty() else _WIDTH_WITHOUT_TERMINAL)
        table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        # Rich would read square brackets in a plain string as markup, so each is wrapped in `Text`.
        for index, header in enumerate(self.headers):
            is_text = index < self.text_columns
            table.add_column(Text(one_line(header)), justify="left" if is_text else "right", overflow="fold")
        for row in self.rows:
            cells = [Text(one_line(cell)) for cell in row]
            table.add_row(*cells)
        title = Text(one_line(self.title), style="bold")
        console.print(title, table, sep="\n")
        for note in self.notes:
            say(note)

    def markdown(self) -> str:
        """The table as Markdown, under its title as a third-level heading."""
        alignments = ["---" if index < self.text_columns else "---:" for index in range(len(self.headers))]
        lines = [
            f"### {markdown_text(self.title)}",
            "",
            _markdown_row(self.headers),
            f"| {' | '.join(alignments)} |",
        ]
        lines += [_markdown_row(row) for row in self.rows]
        for note in self.notes:
            lines += ["", markdown_text(note)]
        return "\n".join(lines) + "\n"


def say(text: str) -> None:
    """Print one line at once. It may hold a user's text, since control characters do not reach the terminal."""
    print(one_line(text), flush=True)
