"""What to do about a verdict: the rule to bid by, or what would let a log tell."""

import math
from collections.abc import Sequence

import numpy as np

from ucbros_bench.backtest.rule import DIGITS, Fit, Rule
from ucbros_bench.backtest.terms import Terms
from ucbros_bench.core.stats import Estimate
from ucbros_bench.report.answer import Line, RulePicture, amount, signed
from ucbros_bench.report.tables import interval
from ucbros_gym.logs import Log

# A gain below this share of the outcomes is not worth more logging.
_LEAST_USEFUL_GAIN = 0.02
# A gain is shown four times in five once it is this many times its interval's half width.
_MARGIN_TO_SHOW = 1.4
# Few would wait for a log that is longer than this many times the one in hand.
_LONGEST_WAIT = 10
_PICTURE_BINS = 20
COMMONER_OUTCOME = "a commoner outcome as --value, such as a predicted rate"
AFTER_FILTERED_BIDS = (
    "Next: the answer turns on the lost rows that lack the least bid that would have won. Export that for them, or "
    "leave out those that never reached an auction."
)


def longer_log(terms: Terms, times: float) -> str:
    """In words, a log of so many times the rows played, rounded up to two significant digits."""
    step = 10 ** max(math.floor(math.log10(times)) - 1, 0)
    whole_times = max(math.ceil(times / step) * step, 2)
    auctions = min(terms.rounds, len(terms.log.prices))
    return f"{whole_times:,} times this log ({whole_times * auctions:,} auctions)"


def times_to_show(gain: Estimate, outcomes: float) -> tuple[float, float]:
    """A gain that the log leaves open, and how many times the log it takes to show one of that size."""
    # An estimate near 0 would ask for an endless log, though the gain may well be larger.
    supposed = max(gain.mean, gain.high / 4, _LEAST_USEFUL_GAIN * outcomes)
    # An interval narrows with the root of the log's length.
    return supposed, (_MARGIN_TO_SHOW * (gain.mean - gain.low) / supposed) ** 2


def after_a_close_call(terms: Terms, lines: Sequence[Line], baseline: Line) -> str:
    """The next step where luck leaves the verdict open. `lines` are the bidders in doubt, best first."""
    is_logged = baseline.is_logged
    # The best bidder's lead over another is the reverse of that one's gain.
    leads = [line.gain if is_logged else Estimate(-line.gain.mean, -line.gain.high, -line.gain.low) for line in lines]
    open_leads = [index for index, lead in enumerate(leads) if lead.high > _LEAST_USEFUL_GAIN * baseline.outcomes]
    if not open_leads and is_logged:
        return f"Next: keep the logged bids. None of the bidders that it can judge gains over {_LEAST_USEFUL_GAIN:.0%}."
    if not open_leads:
        return f"Next: take any of them. They differ by less than {_LEAST_USEFUL_GAIN:.0%}."
    other = lines[open_leads[0]].bidder
    supposed, times = times_to_show(leads[open_leads[0]], baseline.outcomes)
    claim = f"{other} gains" if is_logged else f"{baseline.bidder} leads {other} by"
    step = f"Next: it may be that {claim} {amount(supposed)}. Showing that takes about {longer_log(terms, times)}"
    is_rare = np.median(terms.log.values) == 0
    return f"{step}. Or use {COMMONER_OUTCOME}." if times > _LONGEST_WAIT and is_rare else f"{step}."


def after_untried_bids(lines: Sequence[Line]) -> str:
    """The next step for bidders that the log cannot judge."""
    names = " or ".join(line.bidder for line in lines)
    return (
        f"To judge {names}, log bids that range more widely, or export the least bid that would have won (--min-bid)."
    )


def _is_capped(log: Log, rule: Rule) -> bool:
    assert log.signals is not None
    return bool(rule.bids(log.signals).max() == rule.highest)


def _formula(log: Log, rule: Rule) -> str:
    """The rule in the log's own unit."""
    multiple, highest = (
        np.format_float_positional(log.as_bid(money), DIGITS, fractional=False, trim="-")
        for money in (rule.multiple, rule.highest)
    )
    cap = f", at most {highest}" if _is_capped(log, rule) else ""
    return f"bid = {multiple} * {log.names['signal']}^{rule.power:g}{cap}{log.in_its_unit}"


def _against(line: Line, logged: Line) -> str:
    """What a line delivers beside the logged bids. If those missed the target, a net gain counts no outcomes."""
    if logged.penalty:
        missed_too = ", which falls short of the target too" if line.penalty else ""
        return (
            f"delivers {amount(line.outcomes)} for {amount(line.spend)}{missed_too}, where the logged bids missed the "
            f"target with {amount(logged.outcomes)} for {amount(logged.spend)}"
        )
    charged = ", once violations are charged" if line.penalty else ""
    return f"gets {interval(line.gain, signed)} over the logged bids{charged}"


def about_rule(log: Log, fit: Fit, line: Line, baseline: Line | None) -> list[str]:
    """A rule that the log can judge, how far it supports that, and how to replay it."""
    rule = fit.rule
    formula = _formula(log, rule)
    if baseline is None or not baseline.is_logged:
        sentences = [f"The best rule for this budget and target: {formula}."]
    else:
        opening = "Rule to act on" if line.gain.low > 0 else "The best rule is not shown to help"
        sentences = [f"{opening}: {formula}. On rows that it was not fitted to, it {_against(line, baseline)}."]
    if rule.power == 0:
        sentences.append("That is a flat bid, which makes no use of the signal.")
    if fit.is_held_back:
        sentences.append("A rule further from the logged bids may do better, but the log has not tried such bids.")
    cap = f" --max-bid {rule.highest:g}" if _is_capped(log, rule) else ""
    agent = f"linear:multiple={rule.multiple:g},power={rule.power:g}"
    return [*sentences, f"To replay it on a later log (in plain money, as paid): --agent {agent}{cap}"]


def picture_of(log: Log, rule: Rule) -> RulePicture | None:
    """The rule beside the logged bids or, where there are none, the prices. None if no signal is positive."""
    assert log.signals is not None
    if log.observed is not None and (log.observed.bids > 0).any():
        amounts, logged_name = log.observed.bids, "logged bids"
    else:
        amounts, logged_name = log.prices, "prices"
    (rows,) = np.nonzero((log.signals > 0) & (amounts > 0) & (amounts < np.inf))
    if len(rows) == 0:
        return None
    parts = np.array_split(rows[np.argsort(log.signals[rows], kind="stable")], min(_PICTURE_BINS, len(rows)))
    signals = np.array([np.median(log.signals[part]) for part in parts])
    low, middle, high = np.transpose([log.as_bid(np.quantile(amounts[part], [0.1, 0.5, 0.9])) for part in parts])
    return RulePicture(
        formula=_formula(log, rule),
        signal_name=log.names["signal"],
        bid_name=f"bid{log.in_its_unit}",
        logged_name=logged_name,
        signals=signals.tolist(),
        rule=log.as_bid(rule.bids(signals)).tolist(),
        low=low.tolist(),
        middle=middle.tolist(),
        high=high.tolist(),
    )
