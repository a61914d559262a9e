"""`ucbros replay`: which bidder would have served this log's campaign best?"""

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
_BUDGET_SHARE = 0.25


def _column(given: str | None) -> str | int | None:
    return int(given) if given is not None and given.isdecimal() else given


def _describe(log: Log, name: str) -> None:
    columns = {"price": log.prices, "value": log.values} | ({} if log.signals is None else {"signal": log.signals})
    rows = [
        [
            role,
            log.names[role],
            *(f"{figure:,.6g}" for figure in (each.min(), np.median(each), each.mean(), each.max())),
            f"{each.sum():,.10g}",
        ]
        for role, each in columns.items()
    ]
    title = f"Read {len(log.prices):,} rows of {name}" + (
        f", and skipped {log.skipped:,} bad ones" if log.skipped else ""
    )
    Table(title, ["role", "column", "min", "median", "mean", "max", "sum"], rows, 2).print()
    if np.ptp(log.prices) and np.ptp(log.values):
        say(f"Price and value correlate at {np.corrcoef(log.prices, log.values)[0, 1]:.2f}.")


def _target(log: Log, cpa: float | None, roas: float | None, value_scale: float | None) -> dict[str, float]:
    """The env's `value_scale` and `ros_target`. Says what they mean."""
    column = log.names["value"]
    if cpa is not None:
        if roas is not None or value_scale is not None:
            raise UsageError(
                "--target-cpa sets both the value's scale and the target; drop --target-roas and --value-scale."
            )
        value_scale, roas = checks.positive("--target-cpa", cpa), 1.0
    if roas is None and value_scale is None and log.values.max() <= 1:
        say(f"Units: money is in the price column's; value counts {column!r}, which looks like outcomes or rates.")
        say("Target: none given, so a budget alone. Set one with --target-cpa.")
        return {"value_scale": 1.0, "ros_target": 0.0}
    scale = 1.0 if value_scale is None else checks.positive("--value-scale", value_scale)
    target = 1.0 if roas is None else checks.number("--target-roas", roas, 0)
    say(f"Units: money is in the price column's, and 1 of {column!r} is worth {scale:,.6g} of it.")
    chosen = " (none given; set one with --target-roas or --target-cpa)" if roas is None else ""
    say(
        f"Target: a cost of at most {cpa:,.6g} per {column!r}."
        if cpa
        else f"Target: value at least {target:g} times spend{chosen}."
    )
    return {"value_scale": scale, "ros_target": target}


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
    "--order", type=click.Choice(["sample", "logged"]), default="sample", help="Draw rows, or play them in order."
)
@click.option(
    "--agent", "agents", multiple=True, metavar="SPEC", help=f"{shared.AGENT_HELP}  [default: {', '.join(_AGENTS)}]"
)
@click.option("--seeds", default=DEFAULT_SEEDS, help="How many seeds.")
@click.option("--episodes", default=1, help="Episodes of --horizon rounds in each run.")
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
    using, seeds = Resources(given["jobs"], given["scheduler"], given["timeout"]), seed_list(given["seeds"])
    set_here = shared.arguments_of(given["horizon"], given["pairs"])
    given |= {"log": file} | {role: _column(given[role]) for role in ("price", "value", "signal")}
    log = read_log(**{key: set_here.pop(key, given[key]) for key in READER_ARGUMENTS})
    name = "the sample log" if file is None else file.name
    _describe(log, name)
    typed = {key: given[key] for key in ("budget", "bids", "max_bid") if given[key] is not None}
    typed |= set_here
    target = _target(
        log,
        given["target_cpa"],
        typed.pop("ros_target", given["target_roas"]),
        typed.pop("value_scale", given["value_scale"]),
    )
    arguments = {"log": log, "order": given["order"], "horizon": len(log.prices), **target, **typed}
    budget_given = "budget" in typed or "budget_rate" in typed
    if not budget_given:
        arguments["budget_rate"] = _BUDGET_SHARE * float(log.prices.mean()) or 1.0
    shown = log.names | {key: each for key, each in target.items() if each != 1} | typed
    shown |= {key: given[key] for key, usual in (("order", "sample"), ("episodes", 1)) if given[key] != usual}
    setting = make_setting("UCBRoS/Replay-v0", arguments, given["episodes"], " ".join([name, *describe(shown)]))
    problem = setting.env.problem
    assert isinstance(problem, Problem)
    chosen = (
        "" if budget_given else " (none given: a quarter of what winning them all would cost; set one with --budget)"
    )
    say(f"Budget: {problem.budget:,.8g} for {problem.horizon:,} auctions{chosen}.")
    chosen = "" if "bids" in typed else " (none given: taken from the log's prices; set a count with --bids)"
    say(f"Bids: {len(problem.bids):,}, from 0 to {problem.max_bid:,.6g}{chosen}.")
    usual = [agent for agent in _AGENTS if problem.feedback == "full" or agent in ("paced-ros", "oracle")]
    agents = given["agents"] or (usual if log.signals is None else ["contextual-ros", *usual])
    return shared.run_and_report([Match(setting, [make_entrant(spec) for spec in agents], seeds)], using, given["out"])
