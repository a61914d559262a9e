"""`ucbros paper`, `ucbros scaling` and `ucbros tournament`."""

from pathlib import Path

import click

from ucbros_bench.commands import shared
from ucbros_bench.execution.runner import Resources
from ucbros_bench.plan.match import seed_list
from ucbros_gym.core import checks
from ucbros_gym.core.limits import MAX_HORIZON

_MIN_HORIZON = 1000  # the studies also play small shares of the longest horizon
_TOURNAMENT_AGENTS = ("paced-ros", "dual-pacing", "ucb-ros")

_longest_horizon = click.option("--horizon", default=200_000, help="The longest horizon.")
_added_agents = click.option(
    "--agent", "agents", multiple=True, metavar="SPEC", help=f"An agent to add. {shared.AGENT_HELP} May repeat."
)


def _checked_horizon(horizon: int) -> int:
    return checks.integer("--horizon", horizon, low=_MIN_HORIZON, high=MAX_HORIZON)


@click.command()
@click.option("--seeds", default=20, help="How many seeds.")
@_added_agents
@_longest_horizon
@shared.jobs
@shared.out
def paper(seeds: int, agents: tuple[str, ...], horizon: int, jobs: int | None, out: Path) -> None:
    """Reproduce the paper's experiments, and test its claims."""
    from ucbros_bench.studies.paper import reproduce

    reproduce(
        out, seeds=seed_list(seeds), longest=_checked_horizon(horizon), resources=Resources(jobs=jobs), agents=agents
    )


@click.command()
@click.option("--seeds", default=20, help="How many seeds; ten times as many for percentiles.")
@_added_agents
@_longest_horizon
@shared.jobs
@shared.out
def scaling(seeds: int, agents: tuple[str, ...], horizon: int, jobs: int | None, out: Path) -> None:
    """Test the theory: growth in T, bids, V and the Slater slack."""
    from ucbros_bench.studies.scaling import measure

    seed_count = len(seed_list(seeds))  # seed_list refuses a count that is out of range
    measure(out, seeds=seed_count, longest=_checked_horizon(horizon), resources=Resources(jobs=jobs), agents=agents)


@click.command()
@click.option(
    "--agent",
    "agents",
    multiple=True,
    metavar="SPEC",
    help=f"A seat's agent; give two or more. {shared.AGENT_HELP}  [default: {', '.join(_TOURNAMENT_AGENTS)}]",
)
@click.option("--seeds", default=5, help="How many seeds.")
@shared.env_arguments
@shared.resources
@shared.out
def tournament(
    agents: tuple[str, ...],
    seeds: int,
    horizon: int | None,
    pairs: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    timeout: float | None,
    out: Path,
) -> None:
    """Let agents bid against each other. The same command resumes. Needs the extra `multiagent`."""
    from ucbros_bench.studies.tournament import hold

    hold(
        out,
        specs=agents or _TOURNAMENT_AGENTS,
        seeds=seed_list(seeds),
        arguments=shared.arguments_of(horizon, pairs),
        resources=Resources(jobs=jobs, scheduler=scheduler, timeout=timeout),
    )
