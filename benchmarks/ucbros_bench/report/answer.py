"""What `ucbros replay` concludes, as it is stored, printed and drawn."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from matplotlib.axes import Axes

from ucbros_bench.core.stats import Estimate
from ucbros_bench.report.plotting import Chart, Style, clipped
from ucbros_bench.report.tables import Table, interval, number, percent

AS_LOGGED = "as-logged"
# In inches.
_ROW_HEIGHT = 0.25
_AXIS_HEIGHT = 0.7


class Line(NamedTuple):
    """What one bidder delivered on the log. A figure that does not apply is NaN."""

    bidder: str  # its name, or `AS_LOGGED`
    outcomes: float  # in units of the log's value column
    spend: float  # in the log's money
    penalty: float  # the outcomes that are taken off for breaking the budget or the target
    gain: Estimate  # its outcomes less that penalty, over those of the line that all are compared with
    filled_share: float = math.nan  # the share of its value that rests on filled-in rows
    untried_share: float = math.nan  # the share of its bids that are beyond any that the log tried
    is_vouched_for: bool = True  # whether little enough of its value rests on those for it to have a verdict

    @property
    def net(self) -> float:
        """What bidders are ranked by: the outcomes, less the penalty."""
        return self.outcomes - self.penalty


def amount(money: float) -> str:
    """A sum of money or of outcomes as text, with no exponent however small it is. NaN gives an empty string."""
    text = number(money)
    return f"{money:.{2 - math.floor(math.log10(abs(money)))}f}" if "e" in text else text


def signed(gain: float) -> str:
    """`amount`, with a plus sign if it is positive."""
    return f"+{amount(gain)}" if gain > 0 else amount(gain)


class Answer(NamedTuple):
    """Which bidder would have done better, by how much, and how sure that is."""

    verdict: str  # one sentence
    outcome: str  # the name of the log's value column
    baseline: str | None  # the line that gains are measured from, or None if there is no gain to state
    lines: list[Line]  # what really happened, if that is known, and then each bidder, best first
    notes: list[str]  # the terms that were played, and every caveat

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Answer":
        """Rebuild an answer from what `stored` gave, perhaps after a trip through JSON."""
        lines = [Line(**line | {"gain": Estimate(*line["gain"])}) for line in stored["lines"]]
        return cls(**{**stored, "lines": lines})

    def stored(self) -> dict[str, Any]:
        """The answer as JSON data."""
        return self._asdict() | {"lines": [line._asdict() for line in self.lines]}

    def table(self, setting: str) -> Table:
        """The lines as text. A column that no line has is left out."""
        headers = ["bidder", f"outcomes ({self.outcome})", "spend", "cost per outcome", "less for violations"]
        gain_name = "net gain" if any(line.penalty for line in self.lines) else "gain"
        headers += [f"{gain_name} over {self.baseline}, 95% interval", "value on filled rows", "untried bids"]
        rows = []
        for bidder, outcomes, spend, penalty, gain, filled_share, untried_share, _ in self.lines:
            cost = spend / outcomes if outcomes else math.nan
            amounts = [amount(outcomes), amount(spend), amount(cost), amount(penalty) if penalty else ""]
            rows.append([bidder, *amounts, interval(gain, signed), percent(filled_share), percent(untried_share)])
        kept = [index for index in range(len(headers)) if any(row[index] for row in rows)]
        rows = [[row[index] for index in kept] for row in rows]
        return Table("What each bidder delivers", [headers[index] for index in kept], rows, name=f"{setting} answer")

    def charts(self, setting: str, style_of: Mapping[str, Style]) -> list[Chart]:
        """A figure of the gains, if there are any."""
        lines = [line for line in self.lines if not math.isnan(line.gain.mean)]
        if not lines:
            return []
        caption = f"Gain over {self.baseline}, with 95% intervals"
        height = _AXIS_HEIGHT + _ROW_HEIGHT * len(lines)
        return [Chart(f"{setting} gain", caption, partial(self._draw_gains, lines, style_of), height)]

    def _draw_gains(self, lines: list[Line], style_of: Mapping[str, Style], axes: Axes) -> None:
        for row, line in enumerate(lines):
            style = style_of.get(line.bidder, Style("black", "o"))
            axes.plot([line.gain.low, line.gain.high], [row, row], color="black", linewidth=0.8, marker="|")
            axes.plot(line.gain.mean, row, color=style.color, marker=style.marker)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_yticks(range(len(lines)), [clipped(line.bidder) for line in lines])
        axes.set(ylim=(len(lines) - 0.5, -0.5), xlabel=f"gain in {clipped(self.outcome)}")
