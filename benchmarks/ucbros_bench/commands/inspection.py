"""`ucbros list` and `ucbros check-agent`."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import click

import ucbros_agents
import ucbros_gym
from ucbros_bench.commands import shared
from ucbros_bench.execution.attribution import labels_of
from ucbros_bench.execution.runner import Resources
from ucbros_bench.plan.entrants import Entrant, RefusalError, make_entrant
from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_bench.plan.suite import Overrides, Suite, built_in_suites
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.play import check_agent as checker
from ucbros_bench.report.explain.definitions import SCORE_NOTES, definition_of, definition_tables
from ucbros_bench.report.tables import TERMINAL_WIDTH, Table, say, say_wrapped
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv

_CHECK_HORIZON = 500  # short, since the check plays several episodes
_CHECK_ENV = "UCBRoS/SecondPrice-v0"
_SEEDS_TRIED = 3
_TIME_UNITS = {"hours": 3600, "minutes": 60}


def _env_row(env_id: str) -> list[str]:
    setting = make_setting(env_id, arguments={})
    env = setting.env
    oracle = env.oracle
    problem = env.problem
    if isinstance(problem, ucbros_gym.Problem):
        auction = problem.auction
        bid_count = str(len(problem.bids))
    else:  # the linear bandit has no auction
        auction = ""
        bid_count = ""
    # Some envs have no single optimum, so the list says which one it shows.
    label = env_id
    if setting.about_log is not None:
        label += " (sample log)"
    elif isinstance(env, AuctionEnv) and env.scenario.draws_campaigns:
        label += " (seed 0)"
    what_binds = ", ".join(oracle.binding) or "nothing"
    return [label, what_binds, auction, bid_count, f"{oracle.value:.6f}", f"{oracle.slater_slack:.4f}"]


def _print_suite(name: str) -> None:
    suite = Suite.read(name)
    matches = suite.settings(Overrides())
    entries = labels_of(matches).settings
    definitions = {setting.label: definition_of(entries[setting.label], seeds) for setting, _, seeds in matches}
    version = f", version {suite.about['version']}" if "version" in suite.about else ""
    say_wrapped(f"The suite {suite.about['name']}{version}. {suite.about.get('description', '')}")
    for table in definition_tables(entries, definitions):
        table.print(TERMINAL_WIDTH)
    say_wrapped(f"This is ucbros-gym {ucbros_gym.__version__}.")
    for note in SCORE_NOTES:
        say_wrapped(note)


@click.command("list")
@click.argument("suite", required=False)
def list_all(suite: str | None) -> None:
    """Show the envs with their optima, the agents and the suites; or define each setting of SUITE."""
    if suite is not None:
        _print_suite(suite)
        return
    env_headers = ["id", "what binds", "auction", "bids", "V", "Slater slack"]
    env_rows = [_env_row(env_id) for env_id in ucbros_gym.env_ids()]
    Table("Environments", env_headers, env_rows, text_columns=3).print()
    suite_rows = [[name, Suite.read(name).about["description"]] for name in built_in_suites()]
    Table("Suites", ["name", "description"], suite_rows, text_columns=2).print()
    say(f"Agents: {', '.join(ucbros_agents.names(all=True))}")


def _duration(seconds: float) -> str:
    for unit, length in _TIME_UNITS.items():
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _shortened(setting: Setting) -> Setting:
    """The setting with a short horizon, since some faults show only at an episode's end; or itself if it cannot."""
    if setting.env.problem.horizon > _CHECK_HORIZON:
        with contextlib.suppress(UsageError):
            return make_setting(setting.env_id, {**setting.arguments, "horizon": _CHECK_HORIZON})
    return setting


def _check_setting(entrant: Entrant, setting: Setting, seeds: Sequence[int]) -> float | None:
    """Print how an agent fares on one setting of a suite. Returns the seconds that it will take, or None on a fault."""
    with contextlib.suppress(RefusalError):
        entrant.check_fits(setting.env)
    tried = seeds[:_SEEDS_TRIED]
    times = []
    refusals = []
    for seed in tried:
        try:
            times.append(checker.seconds_for_run(entrant, setting, seed))
        except RefusalError as refusal:
            refusals.append(refusal)
        except (Exception, SystemExit) as error:
            say(f"FAILED  {setting.label}, seed {seed}. {checker.describe_error(error)}")
            return None
    if refusals:
        count = f"{len(refusals)} of {len(tried)} seeds tried"
        say_wrapped(f"refuses {setting.label} ({count}), which scores 100%: {refusals[0]}")
    if not times:
        return 0.0
    seconds = sum(times) / len(tried) * len(seeds)
    try:
        for check, fix in checker.check_agent(entrant, _shortened(setting).env, may_refuse=True):
            if fix is not None:
                say(f"FAILED  {setting.label}: {check}. {fix}")
                return None
    except RefusalError:
        say_wrapped(
            f"plays   {setting.label}: about {_duration(seconds)}. It refused the short episodes of the checks."
        )
    else:
        say(f"ok      {setting.label}: about {_duration(seconds)}")
    return seconds


def _check_suite(entrant: Entrant, suite: str, arguments: Mapping[str, Any]) -> int:
    total = 0.0
    has_failed = False
    for setting, _, seeds in Suite.read(suite).settings(Overrides(arguments=arguments)):
        with running([*setting.codes, *entrant.codes]):
            seconds = _check_setting(entrant, setting, seeds)
        has_failed |= seconds is None
        total += seconds or 0.0
    if has_failed:
        return shared.EXIT_FAILED
    cores = Resources().local_jobs()
    estimate = f"The suite will take this agent about {_duration(total)} on one core"
    if cores > 1:
        estimate += f", or {_duration(total / cores)} on {cores}"
    batches = " A real run plays its seeds in batches, so will be quicker." if entrant.predicts_in_batches else ""
    say_wrapped(f"{estimate}. Compiling, any rivals and the report come on top.{batches}")
    return shared.EXIT_SUCCESS


@click.command("check-agent")
@click.argument("spec")
@click.option("--env", metavar="ID", help=f"The env to try it on.  [default: {_CHECK_ENV}]")
@click.option("--suite", metavar="NAME_OR_FILE", help="Try each setting of a suite instead, and estimate its time.")
@shared.env_arguments
def check_agent(spec: str, env: str | None, suite: str | None, horizon: int | None, pairs: tuple[str, ...]) -> int:
    """Test an agent for valid actions, repeatability and a clean reset.

    SPEC names the agent, as `--agent` does for `ucbros run`.
    """
    if env is not None and suite is not None:
        raise UsageError("Give either --env or --suite, since a suite names its own envs.")
    entrant = make_entrant(spec)
    arguments = shared.arguments_of(horizon, pairs)
    if suite is not None:
        return _check_suite(entrant, suite, arguments)
    setting = make_setting(env or _CHECK_ENV, {"horizon": _CHECK_HORIZON} | arguments)
    with running([*setting.codes, *entrant.codes]):
        entrant.check_fits(setting.env)
        for check, fix in checker.check_agent(entrant, setting.env):
            if fix is not None:
                say(f"FAILED  {check}. {fix}")
                return shared.EXIT_FAILED
            say(f"ok      {check}")
    return shared.EXIT_SUCCESS
