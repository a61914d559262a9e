"""Distributions of an impression's value, on [0, 1] and with a given mean."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Elementwise, Floats

# A mean of 0 or 1 gives a beta shape of 0, which numpy refuses. Adding this makes such a draw exactly 0 or 1, and is
# too small to change any other shape.
_LEAST_SHAPE = 1e-300


class ValueNoise(Protocol):
    """How impressions' values scatter around their mean. Values and means are shares of `max_value`."""

    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats:
        """Draw independent values in [0, 1].

        Args:
            rng: the generator to draw from.
            mean: one mean in [0, 1] for all the values, or an array with one for each.
            count: how many to draw.
        """


class Beta:
    """Values that follow Beta(c m, c (1 - m)), for the mean m and the concentration c. The paper uses c = 10."""

    def __init__(self, concentration: float = 10.0) -> None:
        self._concentration = checks.positive("concentration", concentration)

    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats:
        shape_a = self._concentration * mean + _LEAST_SHAPE
        shape_b = self._concentration * (1 - mean) + _LEAST_SHAPE
        return rng.beta(shape_a, shape_b, size=count)


class Constant:
    """No noise: every impression is worth exactly its mean."""

    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats:
        return np.full(count, mean, np.float64)


class Sparse:
    """Conversions: an impression is worth either the largest value or nothing."""

    def draw(self, rng: np.random.Generator, mean: Elementwise, count: int) -> Floats:
        converts = rng.random(count) < mean
        return np.asarray(converts, np.float64)


NOISES: dict[str, Callable[..., ValueNoise]] = {"beta": Beta, "constant": Constant, "sparse": Sparse}


def make_noise(given: object) -> ValueNoise:
    """Build the distribution that an env's `value_distribution` argument asks for."""
    return checks.named("value distribution", given, NOISES)


def value_bounds(mean_value: object, max_value: object) -> tuple[float, float]:
    """Check an env's two arguments about value, and return them as floats. A `max_value` of None means 1."""
    mean = checks.number("mean_value", mean_value, low=0)
    largest = 1.0 if max_value is None else checks.positive("max_value", max_value)
    if mean > largest:
        raise checks.UsageError(f"mean_value ({mean:g}) is above max_value ({largest:g}); raise max_value.")
    return mean, largest
