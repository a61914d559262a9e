"""The compiled auction loop, and what it hands to an agent's kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import resolve_bid
from ucbros_gym.compiled import inlined_kernel, kernel
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation

# An element of a structured array. It is how a kernel keeps named numbers that change.
Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def records(**fields: float) -> Records:
    """A structured array of one element. Python ints make integer fields; floats make float fields."""
    layout = [(name, np.int64 if isinstance(start, int) else np.float64) for name, start in fields.items()]
    return np.array([tuple(fields.values())], layout)


def open_account(problem: Problem) -> Records:
    """An episode's terms and totals. `rate` and `target` are scaled; the rest are in the user's units."""
    return records(
        horizon=float(problem.horizon),
        budget=problem.budget,
        rate=problem.scaled_budget_rate,
        target=problem.scaled_target,
        max_bid=problem.max_bid,
        max_value=problem.max_value,
        rounds=0.0,
        spend=0.0,
        value=0.0,
    )


class RoundOutcome(NamedTuple):
    """A round's feedback, with spend and value scaled to [0, 1]."""

    action: int
    won: bool
    spend: float
    value: float
    curves_seen: bool


class AuctionChunk(NamedTuple):
    """Consecutive auctions, with the rules that they are played under and the agent's random draws."""

    bids: Floats
    hard_budget: bool
    shown_on_win: bool
    shown_on_loss: bool
    charges_losers: bool
    table: Floats
    hidden_curves: Floats
    rows: Ints
    values: Floats
    luck: Floats
    signals: Observation
    uniforms: Floats


class Trace(NamedTuple):
    """What happened in each round of a chunk."""

    actions: Ints
    won: Bools
    spend: Floats
    value: Floats


@kernel
def book(account: Record, action: int, won: bool, spend: float, value: float, curves_seen: bool) -> RoundOutcome:
    account["rounds"] += 1
    account["spend"] += spend
    account["value"] += value
    return RoundOutcome(action, won, spend / account["max_bid"], value / account["max_value"], curves_seen)


@kernel
def draw_index(chances: Floats, uniform: float) -> int:
    last_possible = 0
    for index in range(len(chances)):
        if chances[index] > 0:
            last_possible = index
            uniform -= chances[index]
            if uniform < 0:
                break
    return last_possible


@kernel
def mix(low: int, high: int, share_of_high: float, uniform: float) -> tuple[int, float]:
    """One of two bids, and the chance that it had."""
    if low == high:
        return low, 1.0
    return (high, share_of_high) if uniform < share_of_high else (low, 1.0 - share_of_high)


@inlined_kernel
def play_auctions(
    act: Callable[..., tuple[int, float]],
    learn: Callable[..., None],
    state: Any,
    account: Record,
    chunk: AuctionChunk,
    trace: Trace,
) -> None:
    for index in range(len(chunk.rows)):
        action, _ = act(state, account, chunk.uniforms[index], chunk.signals[index])
        curves = chunk.table[chunk.rows[index]]
        action, won, spend, value, seen = resolve_bid(
            chunk,
            action,
            account["spend"],
            account["budget"],
            curves,
            chunk.luck[index],
            chunk.values[index],
            chunk.charges_losers,
        )
        learn(
            state,
            account,
            book(account, action, won, spend, value, seen),
            curves if seen else chunk.hidden_curves,
        )
        trace.actions[index], trace.won[index], trace.spend[index], trace.value[index] = (
            action,
            won,
            spend,
            value,
        )
