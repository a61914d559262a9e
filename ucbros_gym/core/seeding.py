"""Independent random streams from one seed."""

from functools import cached_property

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.limits import MAX_SEED

PRICES, VALUES, WINS, AGENT, SCENARIO = range(5)


def check_seed(seed: object) -> int:
    return checks.integer("A seed", seed, 0, MAX_SEED)


def stream(seed: int, purpose: int) -> np.random.Generator:
    """The generator on child number `purpose` of `SeedSequence(seed)`."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(purpose,))))


def next_seed(rng: np.random.Generator) -> int:
    """The seed of an episode that was reset without one."""
    return int(rng.integers(MAX_SEED))


class Streams:
    """One episode's generators, each made when first used."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    @cached_property
    def prices(self) -> np.random.Generator:
        return stream(self._seed, PRICES)

    @cached_property
    def values(self) -> np.random.Generator:
        return stream(self._seed, VALUES)

    @cached_property
    def wins(self) -> np.random.Generator:
        return stream(self._seed, WINS)

    @cached_property
    def scenario(self) -> np.random.Generator:
        return stream(self._seed, SCENARIO)
