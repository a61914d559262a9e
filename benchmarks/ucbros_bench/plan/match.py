"""A match: agents that meet the same auctions, on one setting and one list of seeds."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_gym.core import checks
from ucbros_gym.core.seeding import check_seed

MAX_SEEDS = 100_000


class Match(NamedTuple):
    """Agents that meet the same auctions. Each of them plays one run on each seed.

    Attributes:
        setting: the env that they play, with its arguments.
        entrants: the agents.
        seeds: the seeds, with none repeated.
    """

    setting: Setting
    entrants: Sequence[Entrant]
    seeds: Sequence[int]


def seed_list(seeds: int | Iterable[int], first: int = 0) -> list[int]:
    """The seeds as a checked list, in their given order and with none repeated.

    Args:
        seeds: the seeds themselves, or a count of consecutive seeds.
        first: the seed that a count starts from. It is ignored if the seeds themselves are given.
    """
    given: Iterable[int]
    if isinstance(seeds, Iterable) and not isinstance(seeds, str):
        # Reading one more than the limit is enough to refuse too many, even from an endless iterator.
        given = itertools.islice(seeds, MAX_SEEDS + 1)
    else:
        check_seed(first)
        count = checks.integer("seeds", seeds, low=1, high=MAX_SEEDS)
        given = range(first, first + count)
    unique = list(dict.fromkeys(check_seed(seed) for seed in given))
    checks.integer("The number of seeds", len(unique), low=1, high=MAX_SEEDS)
    return unique
