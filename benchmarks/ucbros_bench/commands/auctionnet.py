"""`ucbros auctionnet`."""

from pathlib import Path

import click

from ucbros_bench.commands import shared
from ucbros_bench.execution.runner import Resources
from ucbros_bench.storage.store import open_store
from ucbros_gym.core import checks

_DEFAULT_AGENTS = ("contextual-ros", "pid", "ucbros_bench.auctionnet.strategy:CpaTimesPValue")
_AGENT_HELP = (
    "A strategy as `FILE.py:CLASS`, or any agent of `ucbros run`. May repeat.  "
    "[default: contextual-ros, pid, and a strategy that bids the CPA times pValue]"
)


@click.command()
@click.argument("files", nargs=-1, type=click.Path(path_type=Path), metavar="[FILE]...")
@click.option("--agent", "agents", multiple=True, metavar="SPEC", help=_AGENT_HELP)
@click.option("--advertiser", "advertisers", multiple=True, type=int, help="Play only this one. May repeat.")
@click.option("--budget-scale", "scales", multiple=True, default=[1.0], help="Multiply each budget. May repeat.")
@shared.resources
@shared.out
def auctionnet(
    files: tuple[Path, ...],
    agents: tuple[str, ...],
    advertisers: tuple[int, ...],
    scales: tuple[float, ...],
    jobs: int | None,
    scheduler: str | None,
    timeout: float | None,
    out: Path,
) -> int:
    """Score AuctionNet's strategies on its period files, or without FILE on a made-up day."""
    from ucbros_bench.auctionnet.comparison import print_comparisons
    from ucbros_bench.auctionnet.playing import batches_of, play
    from ucbros_bench.auctionnet.strategy import entrant_of

    resources = Resources(jobs=jobs, scheduler=scheduler, timeout=timeout)
    checked_scales = sorted({checks.positive("--budget-scale", scale) for scale in scales})
    entrants = [entrant_of(spec) for spec in agents or _DEFAULT_AGENTS]
    batches = batches_of(files, advertisers, checked_scales)
    with open_store(out) as store:
        played = play(batches, entrants, resources, store)
        return shared.report_and_conclude(played, store, print_comparisons)
