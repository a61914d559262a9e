"""One look for all figures, and each agent's fixed, colour-blind safe style."""

import io
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ucbros_bench.core.files import write_atomically
from ucbros_bench.report.stats import Estimate

_SETTINGS: Any = {"font.size": 9, "svg.hashsalt": "ucbros", "axes.spines.top": False, "axes.spines.right": False}


class Style(NamedTuple):
    color: str
    marker: str
    linestyle: str = "-"


# Okabe and Ito's palette, with the paper's yellow, green and blue for its three agents.
_BUILT_IN = {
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
# Paul Tol's muted palette, dashed, for everybody else.
_OTHER_COLOURS = ["#332288", "#882255", "#117733", "#AA4499", "#44AA99", "#999933", "#CC6677"]
_OTHERS = [Style(colour, marker, line) for marker, line in (("*", "--"), ("X", "-.")) for colour in _OTHER_COLOURS]


def styles(agents: Iterable[str]) -> dict[str, Style]:
    """A label decides its style. Only where two labels collide does the later one move."""
    chosen: dict[str, Style] = {}
    for agent in sorted(agents):
        start = zlib.crc32(agent.encode(errors="replace")) % len(_OTHERS)
        free = (style for style in _OTHERS[start:] + _OTHERS[:start] if style not in chosen.values())
        chosen[agent] = _BUILT_IN.get(agent) or next(free, _OTHERS[start])
    return chosen


def new_figure(rows: int = 1, columns: int = 1, width: float = 3.7, height: float = 2.8) -> tuple[Figure, Any]:
    """A figure and its grid of axes. It touches none of pyplot's global state."""
    with mpl.rc_context(_SETTINGS):
        figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False)
        for axes in grid.flat:
            axes.grid(alpha=0.25)
            axes.tick_params(labelsize=8)
    return figure, grid


def _short(value: float, _: object) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size and value % (size / 10) == 0:
            return f"{value / size:g}{suffix}"
    return f"{value:,g}"


def short_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(_short))


def percent_axis(axes: Axes) -> None:
    """A y axis of shares that is logarithmic above 0.1% and still shows 0."""
    axes.set_yscale("symlog", linthresh=1e-3, linscale=0.3)
    axes.set_ylim(0, 2 * max(axes.dataLim.y1, 1e-3))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:,g}%"))


def band(
    axes: Axes, x: Any, estimates: Sequence[Estimate], style: Style, label: str | None = None, markers: bool = True
) -> None:
    """A line of means within its interval."""
    mean, low, high = np.array(estimates).T
    marker = style.marker if markers else None
    axes.plot(
        x, mean, color=style.color, linestyle=style.linestyle, marker=marker, markersize=4, linewidth=1.4, label=label
    )
    axes.fill_between(x, low, high, color=style.color, alpha=0.2, linewidth=0)


def shared_legend(figure: Figure) -> None:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=len(entries), frameon=False)


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with mpl.rc_context(_SETTINGS):
        figure.savefig(buffer, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_atomically(path, rendered(figure, "png"))
