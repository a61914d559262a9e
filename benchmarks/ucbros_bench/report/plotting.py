"""One look for all figures, and each agent's fixed, colour-blind safe style."""

import io
import zlib
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ucbros_bench.core.files import write_atomically
from ucbros_bench.report.stats import Estimate

_MATPLOTLIB_SETTINGS: Any = {
    "font.size": 9,
    "svg.hashsalt": "ucbros",  # Without a fixed salt, the ids inside an SVG differ each time.
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_DOTS_PER_INCH = 130
# A logarithmic axis cannot show 0, so an axis of shares is linear below this one.
_SMALLEST_LOG_SHARE = 1e-3
_TICK_UNITS = {"B": 1e9, "M": 1e6, "k": 1e3}


class Style(NamedTuple):
    """How one agent is drawn. The fields are named as the arguments of matplotlib's `plot` are.

    Attributes:
        color: a hex colour, such as "#0072B2".
        marker: matplotlib's code for the mark at each point.
        linestyle: matplotlib's code for the line: solid, dashed and so on.
    """

    color: str
    marker: str
    linestyle: str = "-"


# Okabe and Ito's palette, with the paper's yellow, green and blue for its three agents.
_BUILT_IN_STYLES = {
    "ucb-ros": Style("#E69F00", "o"),
    "castiglioni": Style("#009E73", "s"),
    "bernasconi": Style("#0072B2", "^"),
    "paced-ros": Style("#D55E00", "D"),
    "dual-pacing": Style("#CC79A7", "v"),
    "contextual-ros": Style("#56B4E9", "P"),
    "lin-ucb-ros": Style("#E69F00", "o"),
    "lin-primal-dual": Style("#0072B2", "^"),
    "oracle": Style("#000000", "x", ":"),
    "linear": Style("#009E73", "<", ":"),
    "constant": Style("#777777", "_"),
    "random": Style("#AAAAAA", "+", ":"),
}
# Every other agent gets a colour of Paul Tol's muted palette, and one of two broken lines.
_OTHER_COLOURS = ["#332288", "#882255", "#117733", "#AA4499", "#44AA99", "#999933", "#CC6677"]
_DASHED_STYLES = [Style(colour, marker="*", linestyle="--") for colour in _OTHER_COLOURS]
_DASH_DOT_STYLES = [Style(colour, marker="X", linestyle="-.") for colour in _OTHER_COLOURS]
_OTHER_STYLES = _DASHED_STYLES + _DASH_DOT_STYLES


def _other_style(agent: str, taken: Collection[Style]) -> Style:
    """The style that the label's checksum points to, or the next one that is free."""
    preferred = zlib.crc32(agent.encode(errors="replace")) % len(_OTHER_STYLES)
    for offset in range(len(_OTHER_STYLES)):
        style = _OTHER_STYLES[(preferred + offset) % len(_OTHER_STYLES)]
        if style not in taken:
            return style
    return _OTHER_STYLES[preferred]  # All are taken, so two agents must share one.


def styles(agents: Iterable[str]) -> dict[str, Style]:
    """Choose each agent's style from its label, so that it looks the same in every report.

    Where two labels point to one style, the label that sorts later gets another.

    Args:
        agents: the agents' labels.

    Returns:
        The styles by label, in sorted order.
    """
    chosen: dict[str, Style] = {}
    for agent in sorted(agents):
        if agent in _BUILT_IN_STYLES:
            chosen[agent] = _BUILT_IN_STYLES[agent]
        else:
            chosen[agent] = _other_style(agent, taken=chosen.values())
    return chosen


def new_figure(rows: int = 1, columns: int = 1, width: float = 3.7, height: float = 2.8) -> tuple[Figure, Any]:
    """Make a figure with a grid of panels, touching none of pyplot's global state.

    Args:
        rows: the number of rows of panels.
        columns: the number of panels in each row.
        width: each panel's width, in inches.
        height: each panel's height, in inches.

    Returns:
        The figure, and its axes in an array of shape (rows, columns), even where there is only one.
    """
    with mpl.rc_context(_MATPLOTLIB_SETTINGS):
        figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False)
        for axes in grid.flat:
            axes.grid(alpha=0.25)
            axes.tick_params(labelsize=8)
    return figure, grid


def _short_label(value: float, _position: object) -> str:
    for suffix, unit in _TICK_UNITS.items():
        one_decimal_is_exact = value % (unit / 10) == 0
        if abs(value) >= unit and one_decimal_is_exact:
            return f"{value / unit:g}{suffix}"
    return f"{value:,g}"


def _percent_label(share: float, _position: object) -> str:
    return f"{100 * share:,g}%"


def short_ticks(axes: Axes) -> None:
    """Label large, round ticks briefly, as in 50k or 1.5M.

    Args:
        axes: the panel, both of whose axes are changed.
    """
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(_short_label))


def percent_axis(axes: Axes) -> None:
    """Show the y axis in percent, on a scale that is logarithmic above 0.1% and still shows 0.

    Args:
        axes: a panel on which shares have already been drawn, since they decide the axis's top.
    """
    axes.set_yscale("symlog", linthresh=_SMALLEST_LOG_SHARE, linscale=0.3)
    highest = max(axes.dataLim.y1, _SMALLEST_LOG_SHARE)
    axes.set_ylim(0, 2 * highest)
    axes.yaxis.set_major_formatter(FuncFormatter(_percent_label))


def band(
    axes: Axes, x: Any, estimates: Sequence[Estimate], style: Style, label: str | None = None, markers: bool = True
) -> None:
    """Draw a line of means, and shade their intervals around it.

    Args:
        axes: the panel to draw on.
        x: each point's position along the x axis.
        estimates: each point's mean and interval.
        style: the look of the line.
        label: the line's name in a legend, if it is to have one.
        markers: whether to mark each point.
    """
    mean, low, high = np.array(estimates).T
    marker = style.marker if markers else None
    axes.plot(
        x, mean, color=style.color, linestyle=style.linestyle, marker=marker, markersize=4, linewidth=1.4, label=label
    )
    axes.fill_between(x, low, high, color=style.color, alpha=0.2, linewidth=0)


def shared_legend(figure: Figure) -> None:
    """Put one legend below all the panels, naming each label once.

    Args:
        figure: a figure whose lines have been drawn with labels.
    """
    handle_of = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        for handle, label in zip(handles, labels, strict=True):
            handle_of[label] = handle
    figure.legend(handle_of.values(), handle_of.keys(), loc="outside lower center", ncols=len(handle_of), frameon=False)


def rendered(figure: Figure, kind: str) -> bytes:
    """The content of an image file. The same figure always gives the same bytes.

    Args:
        figure: the figure to draw.
        kind: the file's format, "png" or "svg".
    """
    metadata = {"Date": None} if kind == "svg" else None  # An SVG would otherwise record when it was made.
    buffer = io.BytesIO()
    with mpl.rc_context(_MATPLOTLIB_SETTINGS):
        figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH, metadata=metadata)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Write a figure as a PNG file, whole or not at all.

    Args:
        figure: the figure to draw.
        path: the file, which is overwritten if it exists.
    """
    write_atomically(path, rendered(figure, "png"))
