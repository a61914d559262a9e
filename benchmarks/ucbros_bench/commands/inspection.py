"""`ucbros list` and `ucbros check-agent`."""

import click

import ucbros_agents
import ucbros_gym
from ucbros_bench.commands import shared
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.plan.suite import Suite, built_in_suites
from ucbros_bench.play import check_agent as checker
from ucbros_bench.report.tables import Table, say

_CHECK_HORIZON = 500
_NOTES = {"UCBRoS/Random-v0": " (seed 0)", "UCBRoS/Replay-v0": " (sample log)"}


@click.command("list")
def list_all() -> None:
    """Show the envs with their optima, the agents and the suites."""
    rows = []
    for env_id in ucbros_gym.env_ids():
        env = make_setting(env_id, {}).env
        oracle, problem = env.oracle, env.problem
        shape = [problem.auction, str(len(problem.bids))] if isinstance(problem, ucbros_gym.Problem) else ["", ""]
        binds = ", ".join(oracle.binding) or "nothing"
        rows.append(
            [env_id + _NOTES.get(env_id, ""), binds, *shape, f"{oracle.value:.6f}", f"{oracle.slater_slack:.4f}"]
        )
    Table("Environments", ["id", "what binds", "auction", "bids", "V", "Slater slack"], rows, 3).print()
    suites = [[name, Suite.read(name).about["description"]] for name in built_in_suites()]
    Table("Suites", ["name", "description"], suites, 2).print()
    say(f"Agents: {', '.join(ucbros_agents.names())}")


@click.command("check-agent")
@click.argument("spec")
@click.option("--env", default="UCBRoS/SecondPrice-v0", metavar="ID", help="The env to try it on.")
@shared.env_arguments
def check_agent(spec: str, env: str, horizon: int | None, pairs: tuple[str, ...]) -> int:
    """Test an agent for valid actions, repeatability and a clean reset."""
    entrant = make_entrant(spec)
    setting = make_setting(env, {"horizon": _CHECK_HORIZON} | shared.arguments_of(horizon, pairs))
    entrant.check_fits(setting.env.problem, ucbros_agents.agent_rng(0))
    for check, fix in checker.check_agent(entrant, setting.env):
        say(f"ok      {check}" if fix is None else f"FAILED  {check}. {fix}")
        if fix is not None:
            return 1
    return 0
