"""`ucbros train`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ucbros_bench.commands import shared
from ucbros_bench.core.options import parse_pairs
from ucbros_bench.report.tables import Table, number, percent, say, say_wrapped
from ucbros_bench.rl.log_split import note_on_scoring
from ucbros_bench.rl.recipes import RECIPES, REWARDS
from ucbros_gym.core import checks


@click.command()
@click.option("--algo", type=click.Choice(list(RECIPES), case_sensitive=False), default="ppo", help="The algorithm.")
@click.option("--env", "envs", multiple=True, metavar="ID", help="An env to train on. May repeat.  [default: Random]")
@click.option(
    "--suite", metavar="NAME_OR_FILE", help="Train on all the settings of a built-in suite, or of a TOML file."
)
@click.option("--steps", default=1_000_000, help="Env steps in all. Raise it to train a folder further.")
@click.option("--period", type=int, metavar="N", help="Act once in N auctions. A step is then a period.")
@click.option("--period-count", type=int, metavar="N", help="Act N times in an episode, whatever its horizon.")
@click.option(
    "--steer/--no-steer",
    default=None,
    help="Use the spaces that suit many markets.  [default: on with `--period-count`]",
)
@click.option("--seed", default=0, help="The training seed.")
@click.option(
    "--reward",
    type=click.Choice(REWARDS),
    help="What to train on.  [default: steady if it steers, else lagrangian]",
)
@click.option("--hyper", multiple=True, metavar="NAME=VALUE", help="An argument of the SB3 algorithm. May repeat.")
@click.option("--checkpoints", default=10, help="How many times to validate and save.")
@click.option("--validation-seeds", default=100, help="Runs on each setting that pick the best checkpoint.")
@shared.env_arguments
@shared.out
def train(algo: str, envs: tuple[str, ...], suite: str | None, steps: int, seed: int, out: Path, **given: Any) -> None:
    """Train an SB3 policy. The same command resumes. Needs the extra `rl`."""
    checks.require_extra("stable_baselines3", "rl")
    from ucbros_bench.rl import train as trainer

    steer = given["period_count"] is not None if given["steer"] is None else given["steer"]
    job = trainer.Job(
        algo=algo,
        env=envs or (None if suite else "UCBRoS/Random-v0"),
        arguments=shared.arguments_of(given["horizon"], given["pairs"]),
        seed=seed,
        reward=given["reward"] or ("steady" if steer else "lagrangian"),
        hyper=parse_pairs(given["hyper"]),
        validation_runs=given["validation_seeds"],
        period=given["period"],
        period_count=given["period_count"],
        steer=steer,
        suite=suite,
    )
    settings = job.settings()
    saved_policy = trainer.train(job, steps, stages=given["checkpoints"], folder=out, settings=settings)
    training = saved_policy["training"]
    _print_history(training["history"])
    say(f"Kept the policy of step {training['best_steps']:,}. Score it with: ucbros run --agent sb3:{out} ...")
    for setting in settings:
        if note := note_on_scoring(setting, has_own_table=suite is not None):
            say_wrapped(note)


def _print_history(checkpoints: Sequence[dict[str, Any]]) -> None:
    """Show how each checkpoint did on the validation seeds, and say so if training did not help."""
    from ucbros_bench.report.summaries import title_of
    from ucbros_bench.rl.validation import CURVES

    rows = []
    for checkpoint in checkpoints:
        row = [f"{checkpoint['steps']:,}"]
        for metric in CURVES:
            as_text = percent if metric == "steady_shortfall" else number
            row.append(as_text(checkpoint.get(metric, math.nan)))
        rows.append(row)
    headers = ["steps"] + [title_of(metric) for metric in CURVES]
    Table("Means over the validation seeds", headers, rows, text_columns=0).print()

    # The checkpoints of 0.1 and 0.2 have no steady shortfall to compare.
    if len(checkpoints) > 1 and all("steady_shortfall" in checkpoint for checkpoint in checkpoints):
        best = min(checkpoints, key=lambda checkpoint: checkpoint["steady_shortfall"])
        if best["steps"] == 0:
            say("No checkpoint beat the untrained policy.")
