"""The layout and scaling of the observation."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Floats, Observation

# Entries with no natural bound are clipped here, so that all markets of one size share a space.
LIMIT = 100.0
_HEAD_BOUNDS = {
    "time_left": (0.0, 1.0),
    "budget_left": (-LIMIT, 1.0),
    "ros_slack": (-LIMIT, 1.0),
    "budget_rate": (0.0, LIMIT),
    "ros_target": (0.0, LIMIT),
    "last_bid": (0.0, 1.0),
    "last_spend": (0.0, 1.0),
    "won": (0.0, 1.0),
    "value": (0.0, 1.0),
    "curves_seen": (0.0, 1.0),
}
HEAD = len(_HEAD_BOUNDS)


class Field(NamedTuple):
    """Part of the observation: `observation[field.slice] * field.scale` is in the user's units."""

    slice: slice
    scale: float


class Terms(NamedTuple):
    """The numbers that scale an observation."""

    horizon: float
    budget: float
    ros_target: float
    max_bid: float
    max_value: float
    scaled_rate: float
    scaled_target: float


def head(
    terms: tuple[float, float, float, float, float, float, float],
    rounds: float,
    total_spend: float,
    total_value: float,
    bid: float,
    spend: float,
    won: float,
    value: float,
    seen: float,
) -> tuple[float, ...]:
    """The first `HEAD` entries. The caller clips them at -LIMIT."""
    horizon, budget, ros_target, max_bid, max_value, scaled_rate, scaled_target = terms
    return (
        1.0 - rounds / horizon,
        1.0 - total_spend / budget,
        ros_cost(ros_target, total_spend, total_value) / (-horizon * max_value),
        scaled_rate,
        scaled_target,
        bid / max_bid,
        spend / max_bid,
        won,
        value / max_value,
        seen,
    )


def blank(terms: Terms, bids: int, signals: int) -> Observation:
    """The observation before the first round, without its signal."""
    observation = np.zeros(HEAD + 2 * bids + signals, np.float32)
    observation[:HEAD] = head(terms, 0, 0.0, 0.0, 0.0, 0.0, False, 0.0, False)
    return observation


def with_curves(table: Floats, max_bid: float, signals: int) -> Observation:
    """An observation for each row of a mechanism's table, with only x(.) and p(.) filled in."""
    rows, _, bids = table.shape
    observations = np.zeros((rows, HEAD + 2 * bids + signals), np.float32)
    observations[:, HEAD : HEAD + bids] = table[:, 0]
    observations[:, HEAD + bids : HEAD + 2 * bids] = table[:, 1] / max_bid
    return observations


def scale_signals(signals: Floats, signal_scale: float) -> Observation:
    """Signals as an observation holds them: from 0 to 1, in single precision.

    Args:
        signals: in the user's units, of any shape.
        signal_scale: the largest that a signal can be.
    """
    return (signals / signal_scale).astype(np.float32)


def show_signals(signals: Floats, signal_scale: float, observations: Observation, info: dict[str, Any]) -> None:
    """Show the signal of the auction about to be bid on, to one env or to every copy of a vector env.

    Args:
        signals: in the user's units, of shape (size,) or (copies, size).
        signal_scale: the largest that a signal can be.
        observations: receives the scaled signals, as its last entries.
        info: receives the signal unscaled, if it is a single number.
    """
    size = signals.shape[-1]
    observations[..., -size:] = scale_signals(signals, signal_scale)
    if size == 1:
        info["signal"] = signals.item() if signals.ndim == 1 else signals[:, 0]


def layout(terms: Terms, bids: int, signals: int, signal_scale: float) -> dict[str, Field]:
    horizon, budget, _, money, value, _, _ = terms
    scales = (horizon, budget, horizon * value, money, value / money, money, money, 1, value, 1)
    fields = {
        name: Field(slice(index, index + 1), float(scale))
        for index, (name, scale) in enumerate(zip(_HEAD_BOUNDS, scales, strict=True))
    }
    fields["allocation"] = Field(slice(HEAD, HEAD + bids), 1.0)
    fields["price"] = Field(slice(HEAD + bids, HEAD + 2 * bids), money)
    if signals:
        fields["signal"] = Field(slice(HEAD + 2 * bids, HEAD + 2 * bids + signals), signal_scale)
    return fields


def space(bids: int, signals: int) -> spaces.Box:
    bounds = np.array([*_HEAD_BOUNDS.values()] + [(0.0, 1.0)] * (2 * bids + signals), np.float32)
    return spaces.Box(bounds[:, 0], bounds[:, 1])
