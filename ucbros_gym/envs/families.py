"""The two built-in families of markets: `Random-v0`, and `Unseen-v0`, on which the suite `unseen` is played."""

from typing import Any, ClassVar

import numpy as np

from ucbros_gym.core.seeding import Streams, next_seed
from ucbros_gym.envs.auction.scenario import Arguments, Synthetic, grid_of
from ucbros_gym.markets.values import value_bounds


def _uniform(rng: np.random.Generator, low: float, width: float) -> float:
    return low + width * rng.random()


def _log_uniform(rng: np.random.Generator, low: float, ratio: float) -> float:
    """A draw from `low` to `low * ratio`, whose logarithm is uniform."""
    return float(low * ratio ** rng.random())


class Random(Synthetic):
    """A new competition, mean value, auction, budget and RoS target in every episode, except those that are given.

    It draws these in its own way, and not from ranges, since each seed of a released env must keep its episode.
    """

    DEFAULTS: ClassVar[Arguments] = {
        **Synthetic.DEFAULTS,
        # None asks for a draw. It is already the default of "budget_rate".
        "competition": None,
        "mean_value": None,
        "auction": None,
        "ros_target": None,
        "horizon": 1_000,
    }

    @property
    def draws_campaigns(self) -> bool:
        return True

    @property
    def draws_new_markets(self) -> bool:
        return super().draws_new_markets or not {"competition", "mean_value", "auction"}.isdisjoint(self.left_open())

    def left_open(self) -> list[str]:
        given = self.arguments
        stand_ins = {"competition": given["histogram"], "budget_rate": given["budget"]}
        names = ["competition", "mean_value", "auction", "budget_rate", "ros_target"]
        return [name for name in names if given[name] is None and stand_ins.get(name) is None]

    def _draw(self, arguments: Arguments, streams: Streams) -> tuple[dict[str, Any], dict[str, Any]]:
        """`docs/markets.md` gives the ranges."""
        arguments, drawn = super()._draw(arguments, streams)
        max_bid = grid_of(arguments).max_bid
        _, max_value = value_bounds(0, arguments["max_value"])
        # All of these are always drawn, so that fixing one argument does not change the others.
        rng = streams.scenario
        if self._stream:
            rng = np.random.default_rng([next_seed(rng), self._stream])
        mean_price = _uniform(rng, low=0.2, width=0.4)
        concentration = _uniform(rng, low=4, width=8)
        shapes = {"a": mean_price * concentration, "b": (1 - mean_price) * concentration}
        draws = {
            "competition": {"name": "beta_binomial", **shapes},
            "mean_value": _uniform(rng, low=0.3, width=0.4) * max_value,
            "auction": "second_price" if rng.random() < 0.5 else "first_price",
            "budget_rate": _log_uniform(rng, low=0.03, ratio=10) * max_bid,
            "ros_target": _log_uniform(rng, low=0.6, ratio=2.5) * max_value / max_bid,
        }
        for name in self.left_open():
            arguments[name] = draws[name]
            drawn |= {f"{name}.{key}": shapes[key] for key in shapes} if name == "competition" else {name: draws[name]}
        return arguments, drawn


class Unseen(Synthetic):
    """Markets with one signal, drawn from wide ranges, so that no one answer serves."""

    # So one policy can play it with and without a delay.
    makes_room_for_delay = True

    DEFAULTS: ClassVar[Arguments] = {
        **Synthetic.DEFAULTS,
        "competition": {"name": "beta_binomial", "mean": {"uniform": [0.25, 0.6]}, "size": {"uniform": [4, 12]}},
        "market": {
            "name": "heavy_tail",
            "levels": 16,
            "spread": {"uniform": [0.2, 1]},
            "value_power": {"uniform": [0, 1.2]},
            "price_power": {"uniform": [0, 0.6]},
            "error": {"uniform": [0, 0.3]},
            "instance": {"integer": [0, 999_999_999]},
        },
        "mean_value": {"log_uniform": [0.15, 0.45]},
        "max_value": 4,
        "budget_rate": {"log_uniform": [0.08, 0.48]},
        "ros_target": {"log_uniform": [1, 2]},
        "min_optimum": 0.06,
    }
