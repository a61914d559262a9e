"""`ucbros list` and `ucbros check-agent`."""

import click

import ucbros_agents
import ucbros_gym
from ucbros_bench.commands import shared
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.plan.suite import Suite, built_in_suites
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.play import check_agent as checker
from ucbros_bench.report.tables import Table, say
from ucbros_gym.envs.auction.env import AuctionEnv

_CHECK_HORIZON = 500  # short, since the check plays several episodes


def _env_row(env_id: str) -> list[str]:
    """An env's row in the table of `ucbros list`."""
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


@click.command("list")
def list_all() -> None:
    """Show the envs with their optima, the agents and the suites."""
    env_headers = ["id", "what binds", "auction", "bids", "V", "Slater slack"]
    env_rows = [_env_row(env_id) for env_id in ucbros_gym.env_ids()]
    Table("Environments", env_headers, env_rows, text_columns=3).print()
    suite_rows = [[name, Suite.read(name).about["description"]] for name in built_in_suites()]
    Table("Suites", ["name", "description"], suite_rows, text_columns=2).print()
    say(f"Agents: {', '.join(ucbros_agents.names())}")


@click.command("check-agent")
@click.argument("spec")
@click.option("--env", default="UCBRoS/SecondPrice-v0", metavar="ID", help="The env to try it on.")
@shared.env_arguments
def check_agent(spec: str, env: str, horizon: int | None, pairs: tuple[str, ...]) -> int:
    """Test an agent for valid actions, repeatability and a clean reset."""
    entrant = make_entrant(spec)
    arguments = {"horizon": _CHECK_HORIZON} | shared.arguments_of(horizon, pairs)
    setting = make_setting(env, arguments)
    with running([*setting.codes, *entrant.codes]):
        entrant.check_plays_rounds(setting.env)
        for check, fix in checker.check_agent(entrant, setting.env):
            if fix is not None:
                say(f"FAILED  {check}. {fix}")
                return shared.EXIT_FAILED
            say(f"ok      {check}")
    return shared.EXIT_SUCCESS
