"""Text and pictures of an episode so far, from what the agent itself saw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import ros_cost

# More points than the picture has pixels across would show nothing more.
_MAX_POINTS = 1024


class Panel(NamedTuple):
    """One plotted series."""

    title: str
    # The height at the horizon of a straight reference line from 0. With None there is no such line, and the series is
    # drawn as dots.
    pace: float | None = None
    pace_label: str = ""  # the reference line's name in the legend


class History:
    """A record of some series over an episode. Once full it drops every other point, so its memory is bounded."""

    def __init__(self, horizon: int, panels: Sequence[Panel]) -> None:
        self._horizon = horizon
        self._panels = panels
        # A point is the number of rounds played, and then an amount for each panel.
        self._points: list[tuple[float, ...]] = []
        self._latest: tuple[float, ...] = (0,) * (len(panels) + 1)
        # The number of rounds from one kept point to the next.
        self._stride = 1

    def record(self, rounds: int, *amounts: float) -> None:
        """Note where the series stand, with an amount for each panel. Call it after every round."""
        self._latest = (rounds, *amounts)
        if rounds % self._stride == 0:
            self._points.append(self._latest)
        if len(self._points) == _MAX_POINTS:
            # The second point, the fourth and so on are those at multiples of the doubled stride.
            self._points = self._points[1::2]
            self._stride *= 2

    def render(self, mode: str) -> Any:
        """The latest amounts as a line of text ("ansi"), or the whole record as bytes of shape (height, width, 3)."""
        return self._text() if mode == "ansi" else self._picture()

    def _text(self) -> str:
        rounds, *amounts = self._latest
        parts = [f"round {rounds} of {self._horizon}"]
        for panel, amount in zip(self._panels, amounts, strict=True):
            part = f"{panel.title} {amount:.6g}"
            if panel.pace:
                part += f" of {panel.pace:.6g}"
            parts.append(part)
        return " | ".join(parts)

    def _picture(self) -> Any:
        from ucbros_gym.envs.picture import draw  # this loads matplotlib

        rounds, *series = np.array([*self._points, self._latest]).T
        return draw(self._horizon, tuple(self._panels), rounds, series)


class AuctionHistory(History):
    """The record of an auction episode: its bids, its spend against the budget, and its RoS slack."""

    def __init__(self, problem: Problem) -> None:
        panels = [
            Panel("bid"),
            Panel("spend", pace=problem.budget, pace_label="budget, evenly paced"),
            Panel("RoS slack", pace=0, pace_label="target"),
        ]
        super().__init__(problem.horizon, panels)
        self._ros_target = problem.ros_target

    def record_auction(self, rounds: int, bid: float, total_spend: float, total_value: float) -> None:
        """Note one more auction, which the rounds and totals include. Money and value are in the user's units."""
        ros_slack = -ros_cost(self._ros_target, total_spend, total_value)
        self.record(rounds, bid, total_spend, ros_slack)
