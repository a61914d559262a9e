"""The picture of an episode so far.

matplotlib takes about 100 ms to lay out and draw axes, and 2 ms to draw lines on them. So the axes' limits move only in
large steps, and the empty axes for each set of limits are drawn once and kept.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ucbros_gym.core.arrays import Floats

# Blue and vermilion, which colour-blind readers can tell apart.
_SERIES_COLOUR = "#0072B2"
_PACE_COLOUR = "#D55E00"
_RGB_CHANNELS = 3
# An axis ends at a power of this number, or at its reference line's height times one.
_LIMIT_STEP = 3
# The room beyond an axis's limits, as a share of its length.
_MARGIN = 0.05
# Each takes about 4 MB.
_KEPT_BACKGROUNDS = 24
# Envs share the kept figures, so only one may draw at a time.
_DRAWING = Lock()


def _rounded_up(size: float, unit: float) -> float:
    """The least `unit` times a power of `_LIMIT_STEP` that covers `size`, but for what the margin can show."""
    if size <= 0:
        return 0.0
    return float(unit * _LIMIT_STEP ** math.ceil(math.log(size / (1 + _MARGIN / 2) / unit, _LIMIT_STEP)))


def _limits(amounts: Floats, pace: float | None) -> tuple[float, float]:
    """The lowest and highest that a panel shows. A series that has been below 0 gets as much room there as above."""
    size = _rounded_up(max(abs(amounts).max(), pace or 0), unit=pace or 1) or 1.0
    return -size if amounts.min() < 0 or pace == 0 else 0.0, size


class _Background:
    """A figure with its empty axes drawn, and a line on each that is not."""

    def __init__(self, horizon: int, panels: Sequence[Any], limits: Sequence[tuple[float, float]]) -> None:
        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        figure.subplots_adjust(left=0.14, right=0.96, top=0.96)
        stacked_axes = figure.subplots(nrows=len(panels), sharex=True, squeeze=False).ravel()
        self._lines = []
        for axes, panel, (low, high) in zip(stacked_axes, panels, limits, strict=True):
            style = "." if panel.pace is None else "-"
            self._lines += axes.plot([], [], style, color=_SERIES_COLOUR, markersize=2, animated=True)
            if panel.pace is not None:
                axes.plot([0, horizon], [0, panel.pace], "--", color=_PACE_COLOUR, label=panel.pace_label)
                axes.legend(loc="upper left", fontsize=8)
            margin = _MARGIN * (high - low)
            axes.set(ylabel=panel.title, xlim=(0, horizon), ylim=(low - margin, high + margin))
        stacked_axes[-1].set_xlabel("round")
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        self._canvas = canvas
        self._empty = canvas.copy_from_bbox(figure.bbox)

    def with_series(self, rounds: Floats, series: Sequence[Floats]) -> Any:
        """A new picture, with the series drawn on the axes."""
        self._canvas.restore_region(self._empty)
        for line, amounts in zip(self._lines, series, strict=True):
            line.set_data(rounds, amounts)
            line.draw(self._canvas.get_renderer())
        rgba = np.asarray(self._canvas.buffer_rgba())
        # Copying one channel at a time is several times faster than copying the slice of all three.
        return np.stack([rgba[..., channel] for channel in range(_RGB_CHANNELS)], axis=-1)


_background = lru_cache(maxsize=_KEPT_BACKGROUNDS)(_Background)


def draw(horizon: int, panels: tuple[Any, ...], rounds: Floats, series: Sequence[Floats]) -> Any:
    """Draw some series, one above another, as an array of bytes of shape (height, width, 3)."""
    limits = tuple(_limits(amounts, panel.pace) for amounts, panel in zip(series, panels, strict=True))
    with _DRAWING:
        return _background(horizon, panels, limits).with_series(rounds, series)
