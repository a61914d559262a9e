"""`ucbros train` and `ucbros collect`."""

import re
from pathlib import Path
from typing import Any

import click

from ucbros_bench.commands import shared
from ucbros_bench.core.options import parse_pairs
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.match import seed_list
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.report.tables import Table, number, percent, say
from ucbros_bench.rl.recipes import RECIPES
from ucbros_gym.core import checks


@click.command()
@click.option("--algo", type=click.Choice(list(RECIPES), case_sensitive=False), default="ppo", help="The algorithm.")
@click.option("--env", default="UCBRoS/Random-v0", metavar="ID", help="The env to train on.")
@click.option("--steps", default=1_000_000, help="Env steps in all. Raise it to train a folder further.")
@click.option("--seed", default=0, help="The training seed.")
@click.option("--reward", type=click.Choice(["lagrangian", "raw"]), default="lagrangian", help="What to train on.")
@click.option("--hyper", multiple=True, metavar="NAME=VALUE", help="An argument of the SB3 algorithm.")
@click.option("--checkpoints", default=10, help="How many times to validate and save.")
@click.option("--validation-seeds", default=100, help="Runs that pick the best checkpoint.")
@shared.env_arguments
@shared.out
def train(algo: str, env: str, steps: int, seed: int, reward: str, out: Path, **given: Any) -> None:
    """Train an SB3 policy. The same command resumes. Needs the extra `rl`."""
    checks.require_extra("stable_baselines3", "rl")
    from ucbros_bench.report.summaries import title_of
    from ucbros_bench.rl import train as trainer

    arguments = shared.arguments_of(given["horizon"], given["pairs"])
    job = trainer.Job(algo, env, arguments, seed, reward, parse_pairs(given["hyper"]), given["validation_seeds"])
    training = trainer.train(job, steps, given["checkpoints"], out)["training"]
    rows = [
        [f"{point['steps']:,}", *((percent if key == "shortfall" else number)(point[key]) for key in trainer.CURVES)]
        for point in training["history"]
    ]
    Table("Means over the validation seeds", ["steps", *map(title_of, trainer.CURVES)], rows, 0).print()
    if len(rows) > 1 and min(training["history"], key=lambda point: point["shortfall"])["steps"] == 0:
        say("No checkpoint beat the untrained policy.")
    say(f"Kept the policy of step {training['best_steps']:,}. Score it with: ucbros run --agent sb3:{out} ...")


@click.command()
@click.option("--env", required=True, metavar="ID", help="The env to play.")
@click.option("--agent", required=True, metavar="SPEC", help=shared.AGENT_HELP)
@click.option("--seeds", "--episodes", "seeds", default=20, help="How many episodes, one for each seed.")
@click.option("--first-seed", default=0, help="The first of them.")
@click.option("--dataset", metavar="ID", help="The dataset's id.  [default: ucbros/ENV-AGENT-v0]")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="The datasets' root.  [default: Minari's]")
@shared.env_arguments
def collect(
    env: str, agent: str, seeds: int, first_seed: int, dataset: str | None, out: Path | None, **given: Any
) -> None:
    """Record episodes as a Minari dataset. Needs the extra `offline`."""
    from ucbros_bench.rl.collect import collect as record

    setting, entrant = make_setting(env, shared.arguments_of(given["horizon"], given["pairs"])), make_entrant(agent)
    name = re.sub(r"\W+", "-", f"{setting.label.split()[0]} {entrant.label}".lower()).strip("-")
    dataset = dataset or f"ucbros/{name}-v0"
    path = record(setting, entrant, seed_list(seeds, first_seed), dataset, out)
    where = "" if out is None else f", with MINARI_DATASETS_PATH={out}"
    say(f"Wrote {path}. Open it with minari.load_dataset({dataset!r}){where}.")
