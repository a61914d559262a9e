"""A match: agents that meet the same auctions, on one setting and one list of seeds."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_gym.core import checks
from ucbros_gym.core.seeding import check_seed

MAX_SEEDS = 100_000


class Match(NamedTuple):
    """Agents that meet the same auctions."""

    setting: Setting
    entrants: Sequence[Entrant]
    seeds: Sequence[int]


def seed_list(seeds: int | Iterable[int], first: int = 0) -> list[int]:
    """From a count, or from the seeds themselves."""
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        seeds = range(check_seed(first), first + checks.integer("seeds", seeds, 1, MAX_SEEDS))
    unique = list({check_seed(seed): None for _, seed in zip(range(MAX_SEEDS + 1), seeds, strict=False)})
    checks.integer("The number of seeds", len(unique), 1, MAX_SEEDS)
    return unique
