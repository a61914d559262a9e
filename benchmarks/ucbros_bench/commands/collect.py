"""`ucbros collect`."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ucbros_bench.commands import shared
from ucbros_bench.offline import recipes
from ucbros_bench.offline.datasets import Destination, dataset_id_from
from ucbros_bench.offline.periods import Part, collect_periods
from ucbros_bench.offline.rounds import collect_rounds
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.match import seed_list
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.report.tables import say
from ucbros_gym.core.checks import UsageError

_DEFAULT_EPISODES = 20


@click.command()
@click.option("--suite", "suites", multiple=True, metavar="NAME_OR_FILE", help="Record by the period, on its markets.")
@click.option("--recipe", type=click.Choice(list(recipes.RECIPES)), help="A named dataset of `--suite unseen`.")
@click.option("--env", metavar="ID", help="Record auction by auction, on this env.")
@click.option("--agent", "agents", multiple=True, metavar="SPEC", help=shared.AGENT_HELP)
@click.option("--noise", default=0.0, help="With `--suite`, the standard deviation of normal noise on each action.")
@click.option(
    "--episodes",
    "--seeds",
    "episodes",
    type=int,
    help=f"How many episodes, one for each seed.  [default: {_DEFAULT_EPISODES}, or a recipe's {recipes.EPISODES}]",
)
@click.option("--first-seed", default=0, help="The first seed.")
@click.option("--dataset", metavar="ID", help="The dataset's id.  [default: made from the other flags]")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="The datasets' root.  [default: Minari's]")
@shared.env_arguments
def collect(
    suites: tuple[str, ...], agents: tuple[str, ...], dataset: str | None, out: Path | None, **given: Any
) -> None:
    """Record episodes as a Minari dataset. Needs the extra `offline`."""
    # With --env the last --agent counts, as it did in 0.3.
    if len(suites) > 1 or (suites and len(agents) > 1):
        raise UsageError("Give one --suite and one --agent. To mix datasets, use minari.combine_datasets.")
    given |= {"suite": suites[0] if suites else None, "agent": agents[-1] if agents else None}
    if (given["env"] is None) == (given["suite"] is None):
        raise UsageError("Give either --suite, to record by the period, or --env, to record auction by auction.")
    if given["recipe"] is not None:
        destination = _collect_recipe(given, dataset, out)
    elif given["agent"] is None:
        raise UsageError("Give --agent, or a named dataset, as in --suite unseen --recipe medium.")
    else:
        destination = _collect_agent(given, dataset, out)
    root_hint = "" if out is None else f", with MINARI_DATASETS_PATH={out}"
    say(f"Wrote {destination.folder}. Open it with minari.load_dataset({destination.dataset_id!r}){root_hint}.")


def _seeds(given: dict[str, Any], default_count: int) -> list[int]:
    return seed_list(default_count if given["episodes"] is None else given["episodes"], first=given["first_seed"])


def _collect_recipe(given: dict[str, Any], dataset: str | None, out: Path | None) -> Destination:
    source_of = click.get_current_context().get_parameter_source
    fixed = ("agents", "noise", "first_seed", "horizon", "pairs")
    if given["suite"] != recipes.SUITE or any(source_of(name) is ParameterSource.COMMANDLINE for name in fixed):
        raise UsageError(
            f"A recipe fixes its agents, noise, seeds and markets. Give it just --suite {recipes.SUITE}, or drop "
            "--recipe and give an --agent, such as controller:periods=48."
        )
    name, seeds = given["recipe"], _seeds(given, recipes.EPISODES)
    recipe = recipes.RECIPES[name]
    destination = Destination(dataset or recipes.recipe_id(name, len(seeds)), out)
    collect_periods(recipes.SUITE, {}, recipe.parts(), seeds, destination, recipe=f"{name}-v{recipe.version}")
    return destination


def _collect_agent(given: dict[str, Any], dataset: str | None, out: Path | None) -> Destination:
    arguments = shared.arguments_of(given["horizon"], given["pairs"])
    seeds = _seeds(given, _DEFAULT_EPISODES)
    entrant = make_entrant(given["agent"])
    if given["suite"] is not None:
        # "by" keeps an agent's label from passing for a recipe's name.
        noise = f"noise {given['noise']:g}" if given["noise"] else ""
        default_id = dataset_id_from(Path(given["suite"]).stem, "by", entrant.label, noise)
        destination = Destination(dataset or default_id, out)
        collect_periods(given["suite"], arguments, [Part(entrant, given["noise"])], seeds, destination)
        return destination
    if given["noise"]:
        raise UsageError("--noise is added to steering actions, so it needs --suite; drop it.")
    setting = make_setting(given["env"], arguments)
    env_name = setting.label.split()[0]  # the rest of the label lists the env's arguments
    destination = Destination(dataset or dataset_id_from(env_name, entrant.label), out)
    collect_rounds(setting, entrant, seeds, destination)
    if setting.code is not None:
        say(
            "It holds your env's source, which recover_environment() runs, but no data file. Mind both if you share it."
        )
    return destination
