"""Distributions of an impression's value, on [0, 1] and with a given mean."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Elementwise, Floats


class ValueNoise(Protocol):
    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats: ...


class Beta:
    """Beta(c m, c (1 - m)), with the paper's c = 10."""

    def __init__(self, concentration: float = 10.0) -> None:
        self._concentration = checks.positive("concentration", concentration)

    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats:
        # numpy refuses a shape of 0; this offset changes no other shape, and gives exactly 0 or 1.
        tiny = 1e-300
        return rng.beta(self._concentration * mean + tiny, self._concentration * (1 - mean) + tiny, count)


class Constant:
    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats:
        return np.full(count, mean, np.float64)


class Sparse:
    """Conversions: the largest value with probability m, and otherwise nothing."""

    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats:
        return np.asarray(rng.random(count) < mean, np.float64)


_NAMED: dict[str, Callable[..., ValueNoise]] = {"beta": Beta, "constant": Constant, "sparse": Sparse}


def make_noise(given: object) -> ValueNoise:
    return checks.named("value distribution", given, _NAMED)


def value_bounds(mean_value: object, max_value: object) -> tuple[float, float]:
    """The checked mean, and the largest value, which defaults to 1."""
    mean, top = (
        checks.number("mean_value", mean_value, 0),
        1.0 if max_value is None else checks.positive("max_value", max_value),
    )
    if mean > top:
        raise checks.UsageError(f"mean_value ({mean:g}) is above max_value ({top:g}); raise max_value.")
    return mean, top
