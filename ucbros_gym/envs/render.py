"""Text and pictures of an episode so far, from what the agent itself saw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import ros_cost

_MAX_POINTS = 1024


class Panel(NamedTuple):
    """One plotted series. `pace` is where a reference line from 0 ends at the horizon."""

    title: str
    pace: float | None = None
    pace_label: str = ""


class History:
    """A bounded record of some series: once full, it keeps every other point."""

    def __init__(self, horizon: int, panels: Sequence[Panel]) -> None:
        self._horizon, self._panels = horizon, panels
        self._points: list[tuple[float, ...]] = []
        self._latest: tuple[float, ...] = (0,) * (len(panels) + 1)
        self._stride = 1

    def record(self, rounds: int, *amounts: float) -> None:
        self._latest = (rounds, *amounts)
        if rounds % self._stride == 0:
            self._points.append(self._latest)
        if len(self._points) == _MAX_POINTS:
            self._points, self._stride = self._points[1::2], 2 * self._stride

    def render(self, mode: str) -> Any:
        return self._text() if mode == "ansi" else self._picture()

    def _text(self) -> str:
        rounds, *amounts = self._latest
        parts = [
            f"{panel.title} {amount:.6g}" + (f" of {panel.pace:.6g}" if panel.pace else "")
            for panel, amount in zip(self._panels, amounts, strict=True)
        ]
        return " | ".join([f"round {rounds} of {self._horizon}", *parts])

    def _picture(self) -> Any:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        figure.subplots_adjust(left=0.14, right=0.96, top=0.96)
        rounds, *series = np.array([*self._points, self._latest]).T
        rows = figure.subplots(len(series), sharex=True, squeeze=False)[:, 0]
        for axes, panel, amounts in zip(rows, self._panels, series, strict=True):
            axes.plot(rounds, amounts, "." if panel.pace is None else "-", color="#0072B2", markersize=2)
            if panel.pace is not None:
                axes.plot([0, self._horizon], [0, panel.pace], "--", color="#D55E00", label=panel.pace_label)
                axes.legend(loc="upper left", fontsize=8)
            axes.set(ylabel=panel.title, xlim=(0, self._horizon))
        rows[-1].set_xlabel("round")
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()


class AuctionHistory(History):
    def __init__(self, problem: Problem) -> None:
        panels = [
            Panel("bid"),
            Panel("spend", problem.budget, "budget, evenly paced"),
            Panel("RoS slack", 0, "target"),
        ]
        super().__init__(problem.horizon, panels)
        self._ros_target = problem.ros_target

    def record_auction(self, rounds: int, bid: float, total_spend: float, total_value: float) -> None:
        self.record(rounds, bid, total_spend, -ros_cost(self._ros_target, total_spend, total_value))
