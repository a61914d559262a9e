"""`ucbros replay`: which bidder would have served this log's campaign best?"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from ucbros_bench.commands import shared
from ucbros_bench.core.options import describe
from ucbros_bench.execution.runner import Resources
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.match import Match, seed_list
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.plan.suite import DEFAULT_SEEDS
from ucbros_bench.report.tables import Table, say
from ucbros_gym import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.replay import READER_ARGUMENTS
from ucbros_gym.logs import Log, read_log

_AGENTS = ["paced-ros", "dual-pacing", "ucb-ros", "oracle"]
_AGENTS_FOR_ANY_FEEDBACK = ["paced-ros", "oracle"]  # the others need feedback="full"
_DEFAULT_ORDER = "sample"
_DEFAULT_EPISODES = 1
# The default budget, as a share of what winning every auction would cost. It is small, so that bidders must choose.
_BUDGET_SHARE = 0.25


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@click.option("--price", metavar="COL", help="The column of winning prices, by name or number.")
@click.option("--value", metavar="COL", help="The column of values or outcomes.")
@click.option("--signal", metavar="COL", help="A column known before the bid, such as pCTR.")
@click.option("--budget", type=float, help="For each episode, in your money.  [default: a quarter of all prices]")
@click.option("--target-cpa", type=float, help="The most to pay for one unit of the value column.")
@click.option("--target-roas", type=float, help="The least value for each unit of money spent.")
@click.option("--value-scale", type=float, help="Money per unit of the value column.")
@click.option("--bids", type=int, help="That many evenly spaced bids.  [default: from the log's prices]")
@click.option("--max-bid", type=float, help="The highest bid.  [default: the highest price]")
@click.option(
    "--order", type=click.Choice(["sample", "logged"]), default=_DEFAULT_ORDER, help="Draw rows, or play them in order."
)
@click.option(
    "--agent", "agents", multiple=True, metavar="SPEC", help=f"{shared.AGENT_HELP}  [default: {', '.join(_AGENTS)}]"
)
@click.option("--seeds", default=DEFAULT_SEEDS, help="How many seeds.")
@click.option("--episodes", default=_DEFAULT_EPISODES, help="Episodes of --horizon rounds in each run.")
@click.option("--decimal", metavar=".|,", help="The decimal mark, where the file leaves it open.")
@click.option("--encoding", help="The text encoding, where it is not UTF or Windows-1252.")
@click.option("--sheet", help="The sheet of an xlsx workbook.")
@click.option("--skip-bad-rows", is_flag=True, help="Leave out and count bad rows, instead of stopping.")
@click.option("--empty-as-zero", is_flag=True, help="Read an empty value cell as 0.")
@click.option("--detect-totals/--no-detect-totals", default=True, help="Treat totals rows as bad.")
@shared.env_arguments
@shared.resources
@shared.out
def replay(file: Path | None, **given: Any) -> int:
    """Score bidders on your own auction log; without FILE, on a sample."""
    resources = Resources(jobs=given["jobs"], scheduler=given["scheduler"], timeout=given["timeout"])
    seeds = seed_list(given["seeds"])
    # --set can give any argument, and overrides a flag for the same one.
    overrides = shared.arguments_of(given["horizon"], given["pairs"])

    log = read_log(**_reader_arguments(file, given, overrides))
    log_name = "the sample log" if file is None else file.name
    _print_log_summary(log, log_name)

    target = _choose_target(
        log,
        cpa=given["target_cpa"],
        roas=overrides.get("ros_target", given["target_roas"]),
        value_scale=overrides.get("value_scale", given["value_scale"]),
    )
    user_arguments = _user_arguments(given, overrides)
    setting = make_setting(
        "UCBRoS/Replay-v0",
        _env_arguments(log, given["order"], target, user_arguments),
        episodes=given["episodes"],
        label=_setting_label(log, log_name, target, user_arguments, given),
    )
    problem = setting.env.problem
    assert isinstance(problem, Problem)
    _print_budget_and_bids(problem, user_arguments)

    specs = given["agents"] or _default_agents(log, problem)
    entrants = [make_entrant(spec) for spec in specs]
    return shared.run_and_report([Match(setting, entrants, seeds)], using=resources, folder=given["out"])


def _reader_arguments(file: Path | None, flags: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `read_log`."""
    from_flags = dict(flags, log=file)
    for role in ("price", "value", "signal"):
        from_flags[role] = _name_or_number(flags[role])
    return {name: overrides.get(name, from_flags[name]) for name in READER_ARGUMENTS}


def _name_or_number(column: str | None) -> str | int | None:
    if column is not None and column.isdecimal():
        return int(column)
    return column


def _print_log_summary(log: Log, log_name: str) -> None:
    """Show what was read, so that the user can spot a wrong column or a wrong decimal mark."""
    columns = {"price": log.prices, "value": log.values}
    if log.signals is not None:
        columns["signal"] = log.signals
    rows = []
    for role, column in columns.items():
        figures = [column.min(), np.median(column), column.mean(), column.max()]
        cells = [f"{figure:,.6g}" for figure in figures]
        rows.append([role, log.names[role], *cells, f"{column.sum():,.10g}"])

    title = f"Read {len(log.prices):,} rows of {log_name}"
    if log.skipped:
        title += f", and skipped {log.skipped:,} bad ones"
    Table(title, ["role", "column", "min", "median", "mean", "max", "sum"], rows, text_columns=2).print()

    # A constant column has no correlation.
    if np.ptp(log.prices) > 0 and np.ptp(log.values) > 0:
        correlation = np.corrcoef(log.prices, log.values)[0, 1]
        say(f"Price and value correlate at {correlation:.2f}.")


def _choose_target(log: Log, cpa: float | None, roas: float | None, value_scale: float | None) -> dict[str, float]:
    """Work out the env's `value_scale` and `ros_target`, and tell the user what they mean."""
    column = log.names["value"]
    nothing_given = cpa is None and roas is None and value_scale is None
    if nothing_given and log.values.max() <= 1:
        # Clicks and rates are not money, so a target that compared them with spend would mean nothing.
        say(f"Units: money is in the price column's; value counts {column!r}, which looks like outcomes or rates.")
        say("Target: none given, so a budget alone. Set one with --target-cpa.")
        return {"value_scale": 1.0, "ros_target": 0.0}

    if cpa is not None:
        if roas is not None or value_scale is not None:
            raise UsageError(
                "--target-cpa sets both the value's scale and the target; drop --target-roas and --value-scale."
            )
        # If each outcome is worth the CPA, value covers spend just when an outcome costs no more than that.
        scale = checks.positive("--target-cpa", cpa)
        ros_target = 1.0
        meaning = f"a cost of at most {cpa:,.6g} per {column!r}"
    else:
        scale = 1.0 if value_scale is None else checks.positive("--value-scale", value_scale)
        ros_target = 1.0 if roas is None else checks.number("--target-roas", roas, low=0)
        meaning = f"value at least {ros_target:g} times spend"
        if roas is None:
            meaning += " (none given; set one with --target-roas or --target-cpa)"
    say(f"Units: money is in the price column's, and 1 of {column!r} is worth {scale:,.6g} of it.")
    say(f"Target: {meaning}.")
    return {"value_scale": scale, "ros_target": ros_target}


def _user_arguments(flags: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that go to the env just as the user gave them: all but the reader's and the target's."""
    arguments = {name: flags[name] for name in ("budget", "bids", "max_bid") if flags[name] is not None}
    for name, value in overrides.items():
        if name not in READER_ARGUMENTS and name not in ("ros_target", "value_scale"):
            arguments[name] = value
    return arguments


def _has_budget(user_arguments: Mapping[str, Any]) -> bool:
    return "budget" in user_arguments or "budget_rate" in user_arguments


def _env_arguments(
    log: Log, order: str, target: Mapping[str, float], user_arguments: Mapping[str, Any]
) -> dict[str, Any]:
    """All the arguments of `Replay-v0`: the user's, and this command's defaults for the rest."""
    arguments = {"log": log, "order": order, "horizon": len(log.prices), **target, **user_arguments}
    if not _has_budget(user_arguments):
        budget_rate = _BUDGET_SHARE * float(log.prices.mean())
        # A budget must be above 0, even if every price is 0.
        arguments["budget_rate"] = budget_rate or 1.0
    return arguments


def _setting_label(
    log: Log, log_name: str, target: Mapping[str, float], user_arguments: Mapping[str, Any], flags: Mapping[str, Any]
) -> str:
    """The setting's name in the results: the log, its columns, and every choice that is not the usual one."""
    choices: dict[str, Any] = dict(log.names)
    for name, number in target.items():
        if number != 1:  # a scale or a target of 1 goes without saying
            choices[name] = number
    choices.update(user_arguments)
    if flags["order"] != _DEFAULT_ORDER:
        choices["order"] = flags["order"]
    if flags["episodes"] != _DEFAULT_EPISODES:
        choices["episodes"] = flags["episodes"]
    return " ".join([log_name, *describe(choices)])


def _print_budget_and_bids(problem: Problem, user_arguments: Mapping[str, Any]) -> None:
    budget = f"Budget: {problem.budget:,.8g} for {problem.horizon:,} auctions"
    if not _has_budget(user_arguments):
        budget += " (none given: a quarter of what winning them all would cost; set one with --budget)"
    say(f"{budget}.")

    bids = f"Bids: {len(problem.bids):,}, from 0 to {problem.max_bid:,.6g}"
    if "bids" not in user_arguments:
        bids += " (none given: taken from the log's prices; set a count with --bids)"
    say(f"{bids}.")


def _default_agents(log: Log, problem: Problem) -> list[str]:
    agents = _AGENTS if problem.feedback == "full" else _AGENTS_FOR_ANY_FEEDBACK
    if log.signals is None:
        return agents
    return ["contextual-ros", *agents]
