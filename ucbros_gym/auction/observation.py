"""The layout and scaling of the observation.

An observation is a flat float32 array. In order, it holds:

- the head: `HEAD` numbers on the state of the episode and on the last round;
- the last auction's allocation x(b), for each bid;
- its price p(b), for each bid;
- the signal of the auction about to be bid on, if the market has one.
"""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.mechanisms import ALLOCATION, PRICE
from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.old_imports import keep_old_names

# Entries with no natural bound are clipped here, so that all markets of one size share a space.
LIMIT = 100.0
# The head's entries, in order, with the least and the most that each can be.
HEAD_BOUNDS = {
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
HEAD = len(HEAD_BOUNDS)
# Gives the index of an entry of the head, by its name.
head_index = list(HEAD_BOUNDS).index
# The entries that depend on the value that has arrived.
ROS_SLACK = head_index("ros_slack")
VALUE = head_index("value")


class Field(NamedTuple):
    """A named part of the observation: `observation[field.slice] * field.scale` is in the user's units.

    Attributes:
        slice: where the part lies.
        scale: what its entries were divided by.
    """

    slice: slice
    scale: float


class ObservationTerms(NamedTuple):
    """The numbers of a `Problem` that scale an observation. All are floats, so that one array row can hold them."""

    horizon: float
    budget: float
    ros_target: float
    max_bid: float
    max_value: float
    scaled_rate: float  # `Problem.scaled_budget_rate`, clipped at `LIMIT`
    scaled_target: float  # `Problem.scaled_target`, clipped at `LIMIT`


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
    """The first `HEAD` entries of the observation after a round. The caller clips them at -LIMIT.

    `terms` has the fields of `ObservationTerms`. The rounds and totals include this round, amounts are in the user's
    units, and `won` and `seen` (whether the curves were shown) are 1 or 0.
    """
    horizon, budget, ros_target, max_bid, max_value, scaled_rate, scaled_target = terms
    time_left = 1.0 - rounds / horizon
    budget_left = 1.0 - total_spend / budget
    # Slack is the opposite of cost, hence the minus sign.
    ros_slack = ros_cost(ros_target, total_spend, total_value) / (-horizon * max_value)
    return (
        time_left,
        budget_left,
        ros_slack,
        scaled_rate,
        scaled_target,
        bid / max_bid,
        spend / max_bid,
        won,
        value / max_value,
        seen,
    )


def _size(bids: int, signals: int) -> int:
    """The length of an observation: the head, two curves and the signal."""
    return HEAD + 2 * bids + signals


def blank(terms: ObservationTerms, bids: int, signals: int) -> Observation:
    """The observation before the first round, with its signal of `signals` entries left at 0."""
    observation = np.zeros(_size(bids, signals), np.float32)
    observation[:HEAD] = head(
        terms, rounds=0, total_spend=0.0, total_value=0.0, bid=0.0, spend=0.0, won=False, value=0.0, seen=False
    )
    return observation


def with_curves(table: Floats, max_bid: float, signals: int) -> Observation:
    """An observation for each auction of a table of curves, with only the allocation and the price filled in."""
    auctions, _, bids = table.shape
    price_start = HEAD + bids
    signal_start = price_start + bids
    observations = np.zeros((auctions, signal_start + signals), np.float32)
    observations[:, HEAD:price_start] = table[:, ALLOCATION]
    observations[:, price_start:signal_start] = table[:, PRICE] / max_bid
    return observations


def scale_signals(signals: Floats, signal_scale: float | Floats) -> Observation:
    """Signals as an observation holds them: from 0 to 1, in single precision."""
    return (signals / signal_scale).astype(np.float32)


def show_signals(
    signals: Floats, signal_scale: float | Floats, observations: Observation, info: dict[str, Any]
) -> None:
    """Show the signal of the auction about to be bid on, to one env or to every copy of a vector env.

    `signals` has the shape (size,) or (copies, size), and then `signal_scale` has a row for each copy. They go scaled
    into the last entries of `observations`, and a lone signal goes unscaled into `info`.
    """
    size = signals.shape[-1]
    observations[..., -size:] = scale_signals(signals, signal_scale)
    if size == 1:
        is_single_env = signals.ndim == 1
        info["signal"] = signals.item() if is_single_env else signals[:, 0]


def layout(terms: ObservationTerms, bids: int, signals: int, signal_scale: float) -> dict[str, Field]:
    """Each named part of the observation, in order, with its place and its scale."""
    head_scales = {
        "time_left": terms.horizon,
        "budget_left": terms.budget,
        "ros_slack": terms.horizon * terms.max_value,
        "budget_rate": terms.max_bid,
        "ros_target": terms.max_value / terms.max_bid,
        "last_bid": terms.max_bid,
        "last_spend": terms.max_bid,
        "won": 1.0,
        "value": terms.max_value,
        "curves_seen": 1.0,
    }
    fields = {}
    for index, name in enumerate(HEAD_BOUNDS):
        fields[name] = Field(slice(index, index + 1), scale=float(head_scales[name]))
    price_start = HEAD + bids
    signal_start = price_start + bids
    fields["allocation"] = Field(slice(HEAD, price_start), scale=1.0)
    fields["price"] = Field(slice(price_start, signal_start), scale=terms.max_bid)
    if signals:
        fields["signal"] = Field(slice(signal_start, signal_start + signals), scale=signal_scale)
    return fields


def space(bids: int, signals: int, is_delayed: bool = False) -> spaces.Box:
    """The observation space. Every entry after the head lies in [0, 1].

    Under a delay, the values of several wins may come in one round.
    """
    size = _size(bids, signals)
    low = np.zeros(size, np.float32)
    high = np.ones(size, np.float32)
    for index, (least, most) in enumerate(HEAD_BOUNDS.values()):
        low[index] = least
        high[index] = most
    if is_delayed:
        high[VALUE] = LIMIT
    return spaces.Box(low, high)


keep_old_names(__name__)
