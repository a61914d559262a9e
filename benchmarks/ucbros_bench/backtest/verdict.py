"""From the runs on a log and on its resamples, to an answer."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ucbros_bench.backtest import next_steps, readings
from ucbros_bench.backtest.lines import (
    bidder_lines,
    duals_of,
    logged_line,
    resampled_nets,
    true_either_way,
    with_gains,
)
from ucbros_bench.backtest.readings import Reading
from ucbros_bench.backtest.rule_runs import RuleRuns
from ucbros_bench.backtest.terms import Terms, logged_spend
from ucbros_bench.report.answer import AS_LOGGED, Answer, Line, amount, signed
from ucbros_bench.report.setting_tables import market_caveat
from ucbros_bench.report.tables import interval
from ucbros_bench.storage.results import Results
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.auction.replay import Replay
from ucbros_gym.logs import Log
from ucbros_gym.scoring.ledger import FEWEST_VALUES_IN_OPTIMUM, is_worth_a_share

# A budget that buys this share of the auctions leaves the bidders nothing to choose.
_NEARLY_ALL = 0.9
# A budget within this share of the logged spend counts as the same.
_SAME_SPEND = 0.01
# From this share of the logged outcomes, the verdict itself speaks of penalties.
_NOTABLE_PENALTY = 0.01
_EITHER_WAY = (
    "The rule and the table take it that no bid can win the rows that may never have reached an auction. Each interval "
    "also holds if those were only outbid, which is what results.csv takes."
)


def _too_few_outcomes(terms: Terms) -> str | None:
    optimum, largest = terms.setting.env.oracle.value, terms.setting.max_value
    rounds = min(terms.rounds, len(terms.log.prices))  # drawing rows again adds no evidence
    outcome = terms.log.names["value"]
    if is_worth_a_share(optimum, rounds, largest):
        return None
    if optimum == 0:
        return f"no bid wins any {outcome!r} within this target. Check the target, the value's column and the units."
    at_best = optimum * rounds / terms.value_scale
    length = next_steps.longer_log(terms, FEWEST_VALUES_IN_OPTIMUM * largest / (optimum * rounds))
    return (
        f"the best bidder would win only {amount(at_best)} in {outcome!r}, so one lucky auction could decide it. "
        f"It takes at least {length}, or {next_steps.COMMONER_OUTCOME}."
    )


def _cost_of_all(log: Log) -> float:
    """For each row, about what it costs to win every auction whose price the log can know."""
    is_known = np.isfinite(log.prices) & (True if log.reach is None else log.prices <= log.reach)
    least_cost = float(log.prices[is_known].sum()) / len(log.prices)
    # At first price a bidder pays more than the prices, perhaps by as much as the logged one did.
    prices_of_wins = float(log.prices[slice(None) if log.observed is None else log.observed.won].sum())
    return least_cost * (logged_spend(log) / prices_of_wins if prices_of_wins else 1.0)


def obstacle(terms: Terms) -> str | None:
    """Why no bidder can be ranked on these terms, and what would help, if so. This needs no runs."""
    log = terms.log
    oracle: Any = terms.setting.env.oracle
    if log.unfit is not None:
        return log.unfit
    reason = _too_few_outcomes(terms)
    if reason is not None:
        return f"This log cannot tell: {reason}"
    cost_of_all = _cost_of_all(log)
    is_held_back = "ros" in oracle.binding and oracle.spend < _NEARLY_ALL * cost_of_all
    if terms.budget / terms.rounds >= _NEARLY_ALL * cost_of_all and not is_held_back:
        spend_rate = logged_spend(log) / len(log.prices)
        smaller = float(f"{spend_rate * terms.rounds / terms.setting.episodes / 2:.2g}")
        flag = "--daily-budget" if "daily_budget" in terms.setting.arguments else "--budget"
        return (
            "This log cannot rank bidders at this budget, which would buy nearly every auction whose price it shows; "
            f"it can at {flag} {np.format_float_positional(smaller, trim='-')}."
        )
    return None


def _against_the_log(lines: Sequence[Line], logged: Line, outcome: str) -> str:
    sure = [line for line in lines if line.gain.low > 0]
    best = (sure or lines)[0]
    gain = f"{interval(best.gain, signed)} in {outcome!r}"
    if best.penalty + logged.penalty > _NOTABLE_PENALTY * logged.outcomes:
        # It may then gain while it delivers less, so the sentence must give what each really delivers.
        missed = ", which missed the target" if logged.penalty else ""
        gain += (
            f" once violations are charged: it delivers {amount(best.outcomes)} for {amount(best.spend)}, against the "
            f"logged {amount(logged.outcomes)} for {amount(logged.spend)}{missed}"
        )
    elif sure and logged.outcomes:
        gain += f", or {best.gain.mean / logged.outcomes:+.0%}"
    if sure:
        return f"{best.bidder} would have done better than the logged bids on the same budget, by {gain}"
    if all(line.gain.high < 0 for line in lines):
        return f"No bidder would have done as well as the logged bids: the best, {best.bidder}, gets {gain}"
    return f"This log cannot tell whether any bidder beats the logged bids: the best, {best.bidder}, gets {gain}"


def _against_each_other(lines: Sequence[Line], outcome: str) -> str:
    best, *others = lines
    delivered = f"{amount(best.outcomes)} in {outcome!r} for {amount(best.spend)}"
    close = [line.bidder for line in others if not line.gain.high < 0]
    if not others:
        return f"{best.bidder} would have delivered {delivered}, and there is nothing to compare it with"
    if close:
        return f"This log cannot tell {best.bidder}, which does best, from {' or '.join(close)}"
    return f"{best.bidder} would have done best, with {delivered}"


def _verdict(lines: Sequence[Line], logged: Line | None, log: Log) -> str:
    """`logged` is what the gains are measured from, or None if that is the first line that the log can judge."""
    outcome = log.names["value"]
    judged = [line for line in lines if line.is_vouched_for]
    untried = " or ".join(line.bidder for line in lines if line not in judged)
    caveat = f"how {untried} would do, since that rests on bids beyond any that it tried"
    if not judged:
        return f"This log cannot tell {caveat}." if lines else "No bidder finished its runs, so there is no verdict."
    sentence = _against_each_other(judged, outcome) if logged is None else _against_the_log(judged, logged, outcome)
    if log.is_auction_assumed:
        sentence += f", assuming that the auctions were {log.auction.replace('_', ' ')}, which the log does not show"
    return f"{sentence}; the log cannot tell {caveat}." if untried else f"{sentence}."


def _steps(terms: Terms, lines: Sequence[Line], baseline: Line | None, sure_one_way: Collection[str]) -> list[str]:
    """A next step for whatever the verdict leaves open. `sure_one_way` names those whose gain one reading settles."""
    steps = []
    others = [line for line in lines if line.is_vouched_for and (baseline is None or line.bidder != baseline.bidder)]
    is_decided = baseline is not None and baseline.is_logged and any(line.gain.low > 0 for line in others)
    in_doubt = [line for line in others if line.gain.low <= 0 <= line.gain.high]
    if not is_decided and any(line.bidder in sure_one_way for line in in_doubt):
        steps.append(next_steps.AFTER_FILTERED_BIDS)
    elif in_doubt and baseline is not None and not is_decided:
        steps.append(next_steps.after_a_close_call(terms, in_doubt, baseline))
    untried = [line for line in lines if not line.is_vouched_for]
    if untried:
        steps.append(next_steps.after_untried_bids(untried))
    return steps


def _with_rule(answer: Answer, log: Log, rule: RuleRuns, baseline: Line | None) -> Answer:
    """The answer with the rule as its first step, and drawn; unless the verdict says that the log cannot judge it."""
    line = next(line for line in answer.lines if line.bidder == rule.label)
    if not line.is_vouched_for:
        return answer
    steps = [*next_steps.about_rule(log, rule.fit, line, baseline), *answer.steps]
    return answer._replace(steps=steps, picture=next_steps.picture_of(log, rule.fit.rule))


def _why_no_gain(terms: Terms, logged: Line) -> str | None:
    """Why the bidders cannot be compared with what really happened, if so."""
    if terms.problem.auction != terms.log.auction:
        return "The log does not show what its bids would have cost under these rules"
    if not math.isclose(terms.budget, logged.spend, rel_tol=_SAME_SPEND):
        return "The budget is not the logged spend"
    return None


def _days_over_budget(terms: Terms) -> int:
    """On how many days the logged bids spent more than the daily budget."""
    assert isinstance(terms.setting.env, AuctionEnv)
    scenario = terms.setting.env.scenario
    assert isinstance(scenario, Replay)
    spends = [logged_spend(terms.log, slice(day.start, day.stop)) for day in scenario.days()]
    return sum(spend > (1 + _SAME_SPEND) * scenario.arguments["daily_budget"] for spend in spends)


def _notes(terms: Terms, logged: Line | None) -> list[str]:
    notes = [*terms.statements, *(terms.setting.about_log or {})["notices"], *terms.warnings]
    if terms.log.unfit is not None:
        return [note for note in notes if note != terms.log.unfit]  # that one is the verdict
    if logged is not None and (why_no_gain := _why_no_gain(terms, logged)):
        notes.append(f"{why_no_gain}, so there is no gain over {AS_LOGGED} to state.")
    elif logged is not None and (days := _days_over_budget(terms)):
        notes.append(f"The logged bids broke the daily budget on {days} of the days, and are not charged for that.")
    return [*notes, market_caveat(has_losses=terms.log.observed is not None)]


def _method(terms: Terms) -> list[str]:
    log, problem = terms.log, terms.problem
    method = [
        f"The intervals come from {readings.RESAMPLES} resamples of the log's rows, and allow for picking the best "
        "bidder. The oracle knows the outcomes, so it is left out. "
        "Bidders are compared by their outcomes, less what breaking the budget or the target gained, and a fine.",
        f"Bids: {len(problem.bids):,}, from 0 to {log.as_bid(problem.max_bid):,.6g}{log.in_its_unit}.",
    ]
    if log.observed is not None:
        hidden = np.count_nonzero(~log.observed.won)
        method.append(
            f"{hidden:,} of the {len(log.prices):,} auctions were lost. Any with a bid or price is filled in."
        )
    return method


def _answer(terms: Terms, verdict: str, logged: Line | None, lines: list[Line]) -> Answer:
    shown = lines if logged is None else [logged, *lines]
    return Answer(verdict, terms.log.names["value"], None, shown, _notes(terms, logged), method=_method(terms))


def without_ranking(terms: Terms, real: Results, reason: str) -> Answer:
    """The answer on terms that have an `obstacle`, which is the `reason`: what each bidder delivered, and no gains."""
    duals = duals_of(real, terms)
    # In an unfit log, the bidders' figures would rest on prices that no rival bid.
    lines = bidder_lines(terms, real, None, duals) if terms.log.unfit is None else []
    return _answer(terms, reason, logged_line(terms, duals["ros"]), lines)


def _compared(reading: Reading, baseline_name: str | None = None) -> tuple[Line | None, Line | None, list[Line]]:
    """One reading's line for what really happened, the line that gains are measured from, and the bidders' lines."""
    terms, real, resampled, rule = reading
    duals = duals_of(real, terms)
    logged = logged_line(terms, duals["ros"])
    baseline = None if logged is None or _why_no_gain(terms, logged) else logged
    nets = resampled_nets(terms, resampled, rule, duals, over_logged=baseline is not None)
    lines = [line for line in bidder_lines(terms, real, rule, duals) if line.bidder in nets]
    if baseline is None:
        suitable = (line for line in lines if (line.bidder == baseline_name if baseline_name else line.is_vouched_for))
        baseline = next(suitable, None)
    return logged, baseline, lines if baseline is None else with_gains(lines, baseline, nets, rule)


def conclude(reading: Reading, if_filtered: Reading | None = None) -> Answer:
    """Compare the bidders with what really happened or, where that is not known or not comparable, with each other.

    Given the log's reading `if_filtered`, the figures are that one's, and the intervals hold for both.
    """
    terms = reading.terms
    shown = if_filtered or reading
    logged, baseline, lines = _compared(shown)
    baseline_name = None if baseline is None else baseline.bidder
    sure_one_way = set()
    if if_filtered is not None:
        _, _, other_lines = _compared(reading, baseline_name)
        sure_one_way = {line.bidder for line in [*lines, *other_lines] if line.gain.low > 0 or line.gain.high < 0}
        lines = true_either_way(lines, other_lines)
    answer = _answer(terms, _verdict(lines, logged if baseline is logged else None, terms.log), logged, lines)
    answer = answer._replace(baseline=baseline_name, steps=_steps(terms, lines, baseline, sure_one_way))
    if if_filtered is not None:
        answer.notes.append(_EITHER_WAY)
    for played in filter(None, [reading, if_filtered]):
        for _, agent, _, outcome in played.resampled.failures()[:1]:
            answer.notes.append(f"{agent} is left out, since it failed on a resampled log: {outcome.error}")
    return answer if shown.rule is None else _with_rule(answer, terms.log, shown.rule, baseline)
