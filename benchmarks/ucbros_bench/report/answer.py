"""What `ucbros replay` concludes, as it is stored, printed and drawn."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ucbros_bench.core.stats import Estimate
from ucbros_bench.report.plotting import Chart, Style, clipped, interval_rows, interval_rows_height
from ucbros_bench.report.tables import TERMINAL_WIDTH, Table, interval, number, percent, say_wrapped

AS_LOGGED = "as-logged"
_RULE_STYLE = Style("black", "o")  # the fitted rule is no agent, so has no style among theirs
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
    is_vouched_for: bool = True  # whether it stays near enough to the logged bids for the log to judge it

    @property
    def is_logged(self) -> bool:
        """Whether it is what really happened, and no replayed bidder."""
        return self.bidder == AS_LOGGED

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
        """The lines as text. Empty columns are left out, and if `is_short`, those on what the log did not show."""
        lines = self.lines
        gain_name = "net gain" if any(line.penalty for line in lines) else "gain"
        columns = {
            "bidder": [line.bidder for line in lines],
            f"outcomes ({self.outcome})": [amount(line.outcomes) for line in lines],
            "spend": [amount(line.spend) for line in lines],
            "cost per outcome": [amount(line.spend / line.outcomes) if line.outcomes else "" for line in lines],
            "less for violations": [amount(line.penalty) if line.penalty else "" for line in lines],
            f"{gain_name} over {self.baseline or 'another'}, 95% interval": [
                interval(line.gain, signed) if line.is_vouched_for else "cannot tell" for line in lines
            ],
        }
        if not is_short:
            columns["value on filled rows"] = [percent(line.filled_share) for line in lines]
            columns["untried bids"] = [percent(line.untried_share) for line in lines]
        filled_columns = {header: cells for header, cells in columns.items() if any(cells)}
        return Table.of_columns("What each bidder delivers", filled_columns, name=f"{setting} answer")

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
            height = interval_rows_height(len(lines))
            charts.append(Chart(f"{setting} gain", caption, partial(self._draw_gains, lines, style_of), height))
        if self.picture is not None:
            charts.append(Chart(f"{setting} rule", f"The rule: {self.picture.formula}", self.picture.draw))
        return charts

    def _draw_gains(self, lines: list[Line], style_of: Mapping[str, Style], axes: Axes) -> None:
        interval_rows(axes, [(line.bidder, line.gain, style_of.get(line.bidder, _RULE_STYLE)) for line in lines])
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set(xlabel=f"gain in {clipped(self.outcome)}")
