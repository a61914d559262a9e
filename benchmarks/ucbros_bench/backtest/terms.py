"""The terms that a log is replayed on: what the user asked for, our defaults for the rest, and what seems amiss."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ucbros_bench.core.options import describe
from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_gym import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.logs import Log
from ucbros_gym.logs.log import FIRST_PRICE, PRICE_UNITS, LogWithLosses

# The default budget for a log of wins alone, as a share of what they cost. It is small, so that bidders must choose.
_BUDGET_SHARE = 0.25
_BUDGETS = ("budget", "budget_rate", "daily_budget")
_MONEY_WORDS = re.compile(r"revenue|value|sales|amount|profit|income|gmv", re.IGNORECASE)
_COUNT_WORDS = re.compile(r"click|conver|install|lead|order|purchase|sign.?up", re.IGNORECASE)
# A budget or a target that is this many times off the log's own figure is probably in another unit.
_FAR_BUDGET = 300
_FAR_TARGET = 30
_NEARER_MICROS_FROM = 30_000
# The log cannot judge a bidder that wins more than this share of its value at prices beyond any that it tried.
MOST_UNTRIED_VALUE = 0.1
# Nor one that places most of its bids there: it would win whatever the guessed prices let it.
MOST_UNTRIED_BIDS = 0.5


class Target(NamedTuple):
    """The target as the user gave it. Each is None if not given."""

    cpa: float | None = None  # the most to pay for one unit of the value column
    roas: float | None = None  # the least value for each unit of money spent
    value_scale: float | None = None  # the money that one unit of the value column is worth


class Terms(NamedTuple):
    """A log, ready to be played."""

    log: Log
    setting: Setting  # its env, with every argument settled
    rounds: int  # the auctions in one run, over all its episodes
    budget: float  # of one run, likewise
    statements: list[str]  # what was read and chosen, in words
    warnings: list[str]  # what seems to be in the wrong unit

    @property
    def problem(self) -> Problem:
        """What a bidder is told of the first episode."""
        problem = self.setting.env.problem
        assert isinstance(problem, Problem)
        return problem

    @property
    def value_scale(self) -> float:
        """The money that one outcome is worth."""
        return float(self.setting.facts["value_scale"])


def if_filtered(terms: Terms) -> Terms | None:
    """The terms if no bid can win the rows that may never have reached an auction. None if there are no such rows."""
    log = terms.log.if_filtered() if isinstance(terms.log, LogWithLosses) else None
    if log is None:
        return None
    played = terms.setting
    setting = make_setting(played.env_id, {**played.arguments, "log": log}, played.episodes, played.label)
    return terms._replace(log=log, setting=setting)


def logged_spend(log: Log, rows: slice = slice(None)) -> float:
    """What was really paid. In a log that does not show its losses, every row counts as won."""
    if log.observed is None:
        return float(log.prices[rows].sum())
    return float(log.observed.spends()[rows][log.observed.won[rows]].sum())


def _logged_value(log: Log) -> float:
    return float((log.values if log.observed is None else log.observed.values).sum())


def _counts_outcomes(log: Log) -> bool:
    """Whether the value column holds clicks, conversions or their chances, and so is no money."""
    if log.values.max() <= 1:
        return log.names["value"].lower() != "revenue"
    name = log.names["value"]
    are_whole = bool((log.values % 1 == 0).all())
    is_usually_one = np.median(log.values[log.values > 0]) == 1
    return are_whole and not _MONEY_WORDS.search(name) and bool(_COUNT_WORDS.search(name) or is_usually_one)


def _target_arguments(log: Log, target: Target) -> tuple[dict[str, float], str]:
    """The env's `value_scale` and `ros_target`, and what they mean."""
    column = log.names["value"]
    if target == Target() and _counts_outcomes(log):
        meaning = (
            f"none given, and {column!r} looks like outcomes or rates, so a budget alone. Set one with --target-cpa"
        )
        return {"value_scale": 1.0, "ros_target": 0.0}, f"Target: {meaning}."
    if target.cpa is not None:
        if target.roas is not None or target.value_scale is not None:
            raise UsageError(
                "--target-cpa sets both the value's scale and the target; drop --target-roas and --value-scale."
            )
        # If each outcome is worth the CPA, value covers spend just when an outcome costs no more than that.
        cpa = checks.positive("--target-cpa", target.cpa)
        return {"value_scale": cpa, "ros_target": 1.0}, f"Target: a cost of at most {cpa:,.6g} per {column!r}."
    scale = 1.0 if target.value_scale is None else checks.positive("--value-scale", target.value_scale)
    roas = 1.0 if target.roas is None else checks.number("--target-roas", target.roas, low=0)
    meaning = f"value at least {roas:g} times spend, where 1 of {column!r} is worth {scale:,.6g}"
    if target.roas is None:
        meaning += " (none given; set one with --target-roas or --target-cpa)"
    return {"value_scale": scale, "ros_target": roas}, f"Target: {meaning}."


def _default_budget_rate(log: Log, arguments: Mapping[str, Any], episodes: int) -> tuple[float, str]:
    if log.observed is None:
        rate = _BUDGET_SHARE * float(log.prices.mean())
        meaning = "a quarter of what winning them all would cost"
    else:
        horizon = checks.integer("horizon", arguments["horizon"], low=1, high=MAX_HORIZON)
        played = slice(horizon * episodes if arguments["order"] == "logged" else None)
        rate = logged_spend(log, played) / len(log.prices[played])
        meaning = "what was really spent"
    # A budget must be above 0, even if every price is 0.
    return rate or 1.0, f" (none given: {meaning}; set one with --budget)"


def _unit_advice(times_too_dear: float) -> str:
    if times_too_dear < 1:
        return "Check --price-unit, and that the budget and the target are in plain money."
    unit, meaning = ("micros", "in millionths") if times_too_dear > _NEARER_MICROS_FROM else ("cpm", "per thousand")
    return f"If the prices are {meaning}, pass --price-unit {unit}."


def _far_figures(log: Log, budget_rate: float, scale: float, ros_target: float) -> Iterator[str]:
    """A warning if the budget or the target is far from what the log itself paid."""
    spend = logged_spend(log)
    if spend == 0:
        return
    whole_budget = budget_rate * len(log.prices)
    if not 1 / _FAR_BUDGET < spend / whole_budget < _FAR_BUDGET:
        comparison = f"Over the whole log the budget is {whole_budget:,.6g}, but its auctions cost {spend:,.6g}."
        yield f"{comparison} {_unit_advice(spend / whole_budget)}"
    outcomes = _logged_value(log)
    if ros_target > 0 and outcomes > 0:
        allowed, paid = scale / ros_target, spend / outcomes
        if not 1 / _FAR_BUDGET < paid / allowed < _FAR_TARGET:
            comparison = f"The target allows {allowed:,.6g} per {log.names['value']!r}, but the log paid {paid:,.6g}."
            yield f"{comparison} {_unit_advice(paid / allowed)}"


def _what_was_read(log: Log) -> str:
    """The columns in use, with figures by which their owner can spot a wrong one, or a wrong decimal mark."""
    costs = log.prices if log.observed is None else log.observed.spends()[log.observed.won]
    usual_cost = np.median(costs) * PRICE_UNITS[log.price_unit]
    columns = ", ".join(f"{role.replace('_', ' ')} {name!r}" for role, name in log.names.items())
    return (
        f"Read {len(log.prices):,} rows ({columns}). The {len(costs):,} wins typically cost "
        f"{usual_cost:,.6g}{log.in_its_unit}, and brought {_logged_value(log):,.6g} in {log.names['value']!r}."
    )


def _auction_statement(log: Log, problem: Problem) -> str:
    """The rules that are played, and where the prices come from."""
    played = f"Auction: {problem.auction.replace('_', ' ')}"
    observed = log.observed
    if problem.auction != log.auction:
        return f"{played}, as a what-if: each price is taken for the least bid that would have won."
    if observed is None or observed.paid is None:
        fee = "" if log.paid_share == 1 else f", which is {log.paid_share:.1%} of the least bid that wins"
        return f"{played}, so a win costs its price{fee}. If it cost the bid, pass --auction {FIRST_PRICE}."
    played += (
        ", so a win costs its bid" if log.paid_share == 1 else f", and a win costs {log.paid_share:.1%} of its bid"
    )
    if observed.is_blind:
        return (
            f"{played}. Prices are estimated from which bids won. That holds only if, at one signal and time, the bids "
            "varied by chance and not with anything else that moves prices."
        )
    unknown = np.count_nonzero(np.isnan(observed.prices))
    gaps = f", and is estimated in the {unknown:,} rows that lack it" if unknown else ""
    return f"{played}. {log.names['min_bid']!r} is taken for the least bid that would have won{gaps}."


def _label(log: Log, log_name: str, choices: Mapping[str, Any]) -> str:
    """The setting's name in the results: the log, its columns, and every choice that is not the usual one."""
    usual = {"value_scale": 1, "ros_target": 1, "episodes": 1, "order": "sample"}
    unusual = {name: choice for name, choice in choices.items() if name not in usual or choice != usual[name]}
    return " ".join([log_name, *describe({**log.names, **unusual})])


def settle(log: Log, log_name: str, target: Target, given: Mapping[str, Any], episodes: int = 1) -> Terms:
    """Fill in the terms that the user left open, and build the env.

    `log_name` should name any filter or unit that the log was read with. `given` has the user's other arguments of
    `Replay-v0`. With a daily budget, a run has an episode for each day.
    """
    if given.keys() & {"rows", "advance"}:
        raise UsageError("To replay a part of a log, use --where or --horizon, and not `rows` or `advance`.")
    target_arguments, target_statement = _target_arguments(log, target)
    follows_time = log.observed is not None or "time" in log.names or "daily_budget" in given
    order = given.get("order", "logged" if follows_time else "sample")
    arguments = {"log": log, "horizon": len(log.prices), **target_arguments, **given, "order": order}
    day_starts = log.day_starts if "daily_budget" in given else None
    is_daily = day_starts is not None
    if day_starts is not None:
        if episodes != 1 or "horizon" in given:
            raise UsageError("With --daily-budget each day is an episode; drop --horizon and --episodes.")
        episodes = len(day_starts)
    default_budget = ""
    if not any(name in given for name in _BUDGETS):
        arguments["budget_rate"], default_budget = _default_budget_rate(log, arguments, episodes)

    label = _label(log, log_name, {**target_arguments, **given, "order": order, "episodes": episodes})
    setting = make_setting("UCBRoS/Replay-v0", arguments, episodes, label)
    problem = setting.env.problem
    assert isinstance(problem, Problem)
    rounds = len(log.prices) if is_daily else problem.horizon * episodes
    if order == "logged":
        rounds = min(rounds, len(log.prices))
    budget = problem.budget * episodes if is_daily or "budget" in given else problem.budget_rate * rounds

    span = f"a day for {episodes:,} days" if is_daily else f"for {problem.horizon:,} auctions"
    statements = [
        _what_was_read(log),
        *([_auction_statement(log, problem)] if log.unfit is None else []),  # an unfit log's verdict says more
        f"Budget: {problem.budget:,.7g} {span}{default_budget}.",
        target_statement,
    ]
    warnings = list(_far_figures(log, budget / rounds, target_arguments["value_scale"], problem.ros_target))
    if target.cpa is not None and _MONEY_WORDS.search(log.names["value"]) and (log.values % 1).any():
        warnings.append(
            f"--target-cpa is a cost for each unit of {log.names['value']!r}, which looks like money. Name the column "
            "of conversions with --value, or use --target-roas."
        )
    return Terms(log, setting, rounds, budget, statements, warnings)
