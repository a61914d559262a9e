"""One look for all figures, and each agent's fixed style."""

import contextlib
import io
import logging
import math
import warnings
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from matplotlib.transforms import Bbox

from ucbros_bench.core.escaping import one_line
from ucbros_bench.core.files import write_atomically
from ucbros_bench.core.stats import Estimate

# Embedding a font logs hundreds of lines, which would fill any log that a user's agent has set up.
logging.getLogger("fontTools").setLevel(logging.WARNING)

Panel = Callable[[Axes], None]

# Lengths are in inches. This is the width of a column in ACM's proceedings.
COLUMN_WIDTH = 3.33
PANEL_HEIGHT = 2.3
_TITLE_HEIGHT = 0.3
_INTERVAL_ROW_HEIGHT = 0.25
_INTERVAL_AXIS_HEIGHT = 0.7
_TALLEST_PDF = 6.0
_LEGEND_KEY_WIDTH = 0.48
_LEGEND_LETTER_WIDTH = 0.052
_LEGEND_ROW_HEIGHT = 0.15
_MATPLOTLIB_SETTINGS: Any = {
    # This font comes with matplotlib and matches a paper's Times. It is also far quicker to embed than the default.
    "font.family": "STIXGeneral",
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.borderaxespad": 0,
    "legend.columnspacing": 1,
    "legend.handlelength": 3,
    "legend.handletextpad": 0.2,
    "legend.labelspacing": 0.3,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # a user's label may hold dollar signs
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "ucbros",  # without a fixed salt, the ids inside an SVG differ each time
}
_WITHOUT_DATE: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_DOTS_PER_INCH = 150
_MOST_MARKS = 8
_LONGEST_LABEL = 26
_LONGEST_LEGEND_LABEL = 44
# A logarithmic axis cannot show 0, so an axis of shares is linear below this one.
_SMALLEST_LOG_SHARE = 1e-3
_LOG_MARGIN = 1.6
_TICK_UNITS = {"B": 1e9, "M": 1e6, "k": 1e3}


class Chart(NamedTuple):
    """A figure of one panel, not yet drawn."""

    name: str  # what its file is named after
    caption: str
    panel: Panel
    height: float = PANEL_HEIGHT  # in inches


class Style(NamedTuple):
    """How one agent is drawn. The fields are named as the arguments of matplotlib's `plot` are."""

    color: str
    marker: Any
    linestyle: Any = "-"


_DASHED = (0, (4, 1.5))
_DOTTED = (0, (1, 1.2))
_DASH_DOT = (0, (5, 1.2, 1, 1.2))
_LONG_DASHED = (0, (9, 2))
_DASH_DOT_DOT = (0, (4, 1.2, 1, 1.2, 1, 1.2))
_SHORT_DASHED = (0, (2, 2))
_SIX_POINTED_STAR = (6, 1, 0)
_ASTERISK = (8, 2, 0)
# The paper's three agents have its yellow, green and blue. Agents that meet never share a mark, so grey print works.
_BUILT_IN_STYLES = {
    "ucb-ros": Style("#E69F00", "o", _DASH_DOT),
    "castiglioni": Style("#009E73", "s", _LONG_DASHED),
    "bernasconi": Style("#0072B2", "^", _DASH_DOT_DOT),
    "paced-ros": Style("#332288", "D"),
    "dual-pacing": Style("#6EC6F0", "v", _DASHED),
    "contextual-ros": Style("#9467BD", "P", _LONG_DASHED),
    "pid": Style("#CC79A7", _SIX_POINTED_STAR, _DASH_DOT),
    # A mark is (sides, kind, angle).
    "contextual-ucb-ros": Style("#D55E00", (5, 0, 180), _DASHED),
    "contextual-dual": Style("#1E90FF", (3, 1, 0), _DASH_DOT),
    "contextual-queues": Style("#117733", (4, 1, 45), _DASH_DOT_DOT),
    "contextual-thompson": Style("#882255", (4, 1, 0), _SHORT_DASHED),
    "ppo": Style("#008B8B", (6, 0, 30), _DASH_DOT),
    "iql": Style("#B8860B", (5, 1, 180), _DASH_DOT_DOT),
    "controller": Style("#999933", (3, 2, 0), _DASHED),
    "lin-ucb-ros": Style("#E69F00", "o", _DASH_DOT),
    "lin-primal-dual": Style("#0072B2", "^", _DASHED),
    "oracle": Style("#000000", "x", _DOTTED),
    "paced-oracle": Style("#3D3D3D", _ASTERISK, _SHORT_DASHED),
    "linear": Style("#44AA99", "<", _DOTTED),
    "constant": Style("#666666", "|"),
    "random": Style("#AAAAAA", "+", _DOTTED),
}
# Every other agent gets a colour and a mark that no built-in one has. Past five, the colours come round again.
_OTHER_COLOURS = ["#D7191C", "#7F4A12", "#8DB600", "#F032E6", "#1F4F4F"]
_OTHER_LINES = [_SHORT_DASHED, "-", (0, (7, 1, 1, 1)), (0, (1, 0.6)), (0, (3, 1, 3, 3))]
_OTHER_MARKERS = ["*Xp>d", "h1234", "8_H.*"]


def _other_style(agent: str, taken: Collection[Style]) -> Style:
    """The style that the label's checksum points to, or the next one that is free."""
    preferred = zlib.crc32(agent.encode(errors="replace"))
    choices = []
    for turn, markers in enumerate(_OTHER_MARKERS):
        for offset in range(len(_OTHER_COLOURS)):
            index = (preferred + offset) % len(_OTHER_COLOURS)
            line = _OTHER_LINES[(index + turn) % len(_OTHER_LINES)]
            choices.append(Style(_OTHER_COLOURS[index], markers[index], line))
    return next((style for style in choices if style not in taken), choices[0])


def styles(agents: Iterable[str], built_in_names: Mapping[str, str] | None = None) -> dict[str, Style]:
    """Choose each agent's style from its label, so that it looks the same in every report.

    Where two labels point to one style, the label that sorts later gets another. A built-in agent under another label,
    which `built_in_names` maps to its own name, keeps its style if that is free.
    """
    chosen: dict[str, Style] = {}
    labels = sorted(agents)
    for agent in labels:
        own_name = (built_in_names or {}).get(agent, "")
        if agent in _BUILT_IN_STYLES:
            chosen[agent] = _BUILT_IN_STYLES[agent]
        elif (
            own_name in _BUILT_IN_STYLES
            and own_name not in labels
            and _BUILT_IN_STYLES[own_name] not in chosen.values()
        ):
            chosen[agent] = _BUILT_IN_STYLES[own_name]
        else:
            chosen[agent] = _other_style(agent, taken=chosen.values())
    return chosen


@contextlib.contextmanager
def _our_look() -> Iterator[None]:
    with mpl.rc_context(_MATPLOTLIB_SETTINGS), warnings.catch_warnings():
        # The font lacks some scripts. A label in one of them shows as boxes here, and whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def figure_of(panels: Sequence[Panel], across: int = 1, height: float = PANEL_HEIGHT) -> Figure:
    """Draw a figure whose panels are each one column of a paper wide. None of pyplot's global state is touched.

    `across` panels stand side by side, and it must divide their number. `height` is each one's, in inches.
    """
    down = len(panels) // across
    with _our_look():
        figure = Figure(figsize=(COLUMN_WIDTH * across, height * down), layout="constrained")
        for panel, axes in zip(panels, figure.subplots(down, across, squeeze=False).flat, strict=True):
            axes.grid(alpha=0.25)
            panel(axes)
    return figure


def clipped(label: str, length: int = _LONGEST_LABEL) -> str:
    """A user's label on one line, with its middle left out if it is too long for a figure."""
    text = one_line(label)
    if len(text) <= length:
        return text
    return f"{text[: length // 2 - 1]}…{text[-(length // 2) :]}"


def _short_label(value: float, _position: object) -> str:
    for suffix, unit in _TICK_UNITS.items():
        one_decimal_is_exact = value % (unit / 10) == 0
        if abs(value) >= unit and one_decimal_is_exact:
            return f"{value / unit:g}{suffix}"
    return f"{value:,g}"


def percent_label(share: float, _position: object = None) -> str:
    """A tick's label for a share, such as "0.1%"."""
    return f"{100 * share:,g}%"


def short_ticks(axes: Axes) -> None:
    """Label large, round ticks briefly, as in 50k or 1.5M."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(_short_label))


def percent_scale(axes: Axes) -> None:
    """Show the y axis in percent, on a scale that is logarithmic but still shows 0.

    Call it once the shares are drawn, since they decide where the axis ends.
    """
    axes.set_yscale("symlog", linthresh=_SMALLEST_LOG_SHARE, linscale=0.5)
    axes.set_ylim(0, 2 * max(axes.dataLim.y1, _SMALLEST_LOG_SHARE))
    axes.yaxis.set_major_formatter(FuncFormatter(percent_label))
    axes.yaxis.set_minor_locator(NullLocator())


def log_percent_axis(axes: Axes, name: str, shares: Sequence[float]) -> None:
    """Make the axis "x" or "y" hold all these shares, in percent. It is logarithmic, but linear near 0."""
    least, most = min(shares, default=0), max(_SMALLEST_LOG_SHARE, *shares)
    low = least / _LOG_MARGIN if least > _SMALLEST_LOG_SHARE else min(_LOG_MARGIN * least, 0)
    getattr(axes, f"set_{name}scale")("symlog", linthresh=_SMALLEST_LOG_SHARE, linscale=0.5)
    getattr(axes, f"set_{name}lim")(low, _LOG_MARGIN * most)
    axis = getattr(axes, f"{name}axis")
    if low > most / 30:  # powers of ten alone would be too few
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(percent_label))
    axis.set_minor_locator(NullLocator())


def band(axes: Axes, x: Any, estimates: Sequence[Estimate], style: Style, label: str) -> None:
    """Draw a line of means, and shade their intervals around it."""
    mean, low, high = np.array(estimates).T
    # A long line gets only a few marks. Each starts at another point, so that lines which coincide can both be seen.
    spacing = math.ceil(len(mean) / _MOST_MARKS)
    first_mark = 2 * len(axes.lines) % spacing
    axes.plot(x, mean, markevery=(first_mark, spacing), label=legend_label(label), **style._asdict())
    axes.fill_between(x, low, high, color=style.color, alpha=0.15, linewidth=0)


def interval_rows(axes: Axes, rows: Sequence[tuple[str, Estimate, Style]]) -> None:
    """Draw each label's mean and interval on a row of its own, from the top down."""
    for row, (_, estimate, style) in enumerate(rows):
        axes.plot([estimate.low, estimate.high], [row, row], color="black", linewidth=0.8, marker="|")
        axes.plot(estimate.mean, row, color=style.color, marker=style.marker, clip_on=False)
    axes.set_yticks(range(len(rows)), [clipped(label) for label, _, _ in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)


def interval_rows_height(count: int) -> float:
    """The height in inches of a figure of so many `interval_rows`."""
    return _INTERVAL_AXIS_HEIGHT + _INTERVAL_ROW_HEIGHT * count


def legend_label(label: str) -> str:
    """A label as the legend should get it. The leading space keeps matplotlib from hiding one that starts with "_"."""
    return f" {clipped(label, _LONGEST_LEGEND_LABEL)}"


def _area_with_legend(figure: Figure) -> Bbox | None:
    """Hang one legend below a figure, and return the area that both cover. It is None if nothing has a label."""
    handle_of: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        handle_of.update(zip(labels, handles, strict=True))
    if not handle_of:
        return None
    width, height = figure.get_size_inches()
    entry_width = _LEGEND_KEY_WIDTH + _LEGEND_LETTER_WIDTH * max(map(len, handle_of))
    columns = max(1, min(len(handle_of), int(width / entry_width)))
    figure.legend(handle_of.values(), handle_of.keys(), loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns)
    rows = math.ceil(len(handle_of) / columns)
    return Bbox([[0, -_LEGEND_ROW_HEIGHT * (rows + 0.6)], [width, height]])


def rendered(figure: Figure, kind: str, with_legend: bool = True) -> bytes:
    """The content of a "png", "svg" or "pdf" file. The same figure always gives the same bytes."""
    buffer = io.BytesIO()
    with _our_look():
        area = _area_with_legend(figure) if with_legend else None
        figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH, metadata=_WITHOUT_DATE.get(kind), bbox_inches=area)
        figure.legends.clear()
        figure.set_layout_engine(None)  # laying it out takes as long as drawing it, and once is enough
    return buffer.getvalue()


def save(panels: Sequence[Panel], path: Path, title: str, height: float = PANEL_HEIGHT) -> None:
    """Write a figure twice: as a PNG to look at, and as a PDF for a paper, one column wide and with no title.

    `path` is the PNG's. The PDF goes beside it, with its panels stacked.
    """
    wide = figure_of(panels, across=len(panels) if len(panels) % 2 else 2, height=height + _TITLE_HEIGHT)
    with _our_look():
        wide.suptitle(title, wrap=True)
    write_atomically(path, rendered(wide, "png"))
    tall = figure_of(panels, height=min(height, max(_TALLEST_PDF / len(panels), height / 2)))
    write_atomically(path.with_suffix(".pdf"), rendered(tall, "pdf"))
