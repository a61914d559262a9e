"""What `ucbros replay` concludes, as it is stored, printed and drawn."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ucbros_bench.core.stats import Estimate
from ucbros_bench.report.plotting import Chart, Style, clipped
from ucbros_bench.report.tables import TERMINAL_WIDTH, Table, interval, number, percent, say_wrapped

AS_LOGGED = "as-logged"
# In inches.
_ROW_HEIGHT = 0.25
_AXIS_HEIGHT = 0.7
# An axis whose ends differ by more than this factor has a tick only at each power of ten.
_WIDE_AXIS = 100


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


class RulePicture(NamedTuple):
    """The fitted rule beside what was logged, in the log's own unit. Each list has an entry for each signal."""

    formula: str
    signal_name: str
    bid_name: str
    logged_name: str
    signals: list[float]
    rule: list[float]
    low: list[float]  # a tenth of the logged amounts lie below this, and a tenth above `high`
    middle: list[float]
    high: list[float]

    def draw(self, axes: Axes) -> None:
        """Draw both on logarithmic axes, where the rule is a straight line."""
        axes.fill_between(self.signals, self.low, self.high, color="0.85", label=f"80% of {self.logged_name}")
        axes.plot(self.signals, self.middle, color="0.4", linestyle="--", label="their median")
        axes.plot(self.signals, self.rule, color="black", label="rule")
        axes.set(xscale="log", yscale="log", xlabel=clipped(self.signal_name), ylabel=self.bid_name)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < _WIDE_AXIS * low else (1,)))
            axis.set_major_formatter(lambda tick, _: amount(tick).rstrip("0") if tick < 1 else amount(tick))
            axis.set_minor_formatter(NullFormatter())


class Answer(NamedTuple):
    """Which bidder would have done better, by how much, and how sure that is."""

    verdict: str  # one sentence
    outcome: str  # the name of the log's value column
    baseline: str | None  # the line that gains are measured from, or None if there is no gain to state
    lines: list[Line]  # what really happened, if that is known, and then each bidder, best first
    notes: list[str]  # the terms that were played, and the caveats that could change a decision
    steps: Sequence[str] = ()  # the rule to bid by, or what would let a log tell
    method: Sequence[str] = ()  # how the figures were made
    picture: RulePicture | None = None

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Answer":
        """Rebuild an answer from what `stored` gave, perhaps after a trip through JSON."""
        lines = [Line(**line | {"gain": Estimate(*line["gain"])}) for line in stored["lines"]]
        picture = stored.get("picture") and RulePicture(*stored["picture"])
        return cls(**{**stored, "lines": lines, "picture": picture})

    def stored(self) -> dict[str, Any]:
        """The answer as JSON data."""
        return self._asdict() | {"lines": [line._asdict() for line in self.lines]}

    def table(self, setting: str, is_short: bool = False) -> Table:
        """The lines as text. A column that no line has is left out, and if `is_short`, so are those on filling."""
        headers = ["bidder", f"outcomes ({self.outcome})", "spend", "cost per outcome", "less for violations"]
        gain_name = "net gain" if any(line.penalty for line in self.lines) else "gain"
        headers += [
            f"{gain_name} over {self.baseline or 'another'}, 95% interval",
            "value on filled rows",
            "untried bids",
        ]
        rows = []
        for bidder, outcomes, spend, penalty, gain, filled_share, untried_share, is_vouched_for in self.lines:
            cost = spend / outcomes if outcomes else math.nan
            amounts = [amount(outcomes), amount(spend), amount(cost), amount(penalty) if penalty else ""]
            shares = ["", ""] if is_short else [percent(filled_share), percent(untried_share)]
            rows.append([bidder, *amounts, interval(gain, signed) if is_vouched_for else "cannot tell", *shares])
        kept = [index for index in range(len(headers)) if any(row[index] for row in rows)]
        rows = [[row[index] for index in kept] for row in rows]
        return Table("What each bidder delivers", [headers[index] for index in kept], rows, name=f"{setting} answer")

    def print(self, known: Collection[str] = ()) -> None:
        """Print the verdict, what to do, the table, and the notes that are not `known` to the reader already."""
        for sentence in [self.verdict, *self.steps]:
            say_wrapped(sentence)
        print()
        if self.lines:
            self.table("", is_short=True).print(TERMINAL_WIDTH)
        for note in self.notes:
            if note not in known:
                say_wrapped(note)

    def charts(self, setting: str, style_of: Mapping[str, Style]) -> list[Chart]:
        """A figure of the gains, if there are any, and one of the rule."""
        charts = []
        lines = [line for line in self.lines if line.is_vouched_for and not math.isnan(line.gain.mean)]
        if lines:
            caption = f"Gain over {self.baseline}, with 95% intervals"
            height = _AXIS_HEIGHT + _ROW_HEIGHT * len(lines)
            charts.append(Chart(f"{setting} gain", caption, partial(self._draw_gains, lines, style_of), height))
        if self.picture is not None:
            charts.append(Chart(f"{setting} rule", f"The rule: {self.picture.formula}", self.picture.draw))
        return charts

    def _draw_gains(self, lines: list[Line], style_of: Mapping[str, Style], axes: Axes) -> None:
        for row, line in enumerate(lines):
            style = style_of.get(line.bidder, Style("black", "o"))
            axes.plot([line.gain.low, line.gain.high], [row, row], color="black", linewidth=0.8, marker="|")
            axes.plot(line.gain.mean, row, color=style.color, marker=style.marker)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_yticks(range(len(lines)), [clipped(line.bidder) for line in lines])
        axes.set(ylim=(len(lines) - 0.5, -0.5), xlabel=f"gain in {clipped(self.outcome)}")
