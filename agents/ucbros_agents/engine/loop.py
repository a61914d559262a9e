"""The compiled auction loop, and what it hands to an agent's kernels.

A *kernel* is a function that numba compiles. Every compiled bidder has three:

- `act(state, account, uniform, signal)` returns the index of a bid, and the chance with which it was chosen.
- `learn(state, account, outcome, curves)` updates the state with a round's result.
- `play(state, account, chunk, trace)` passes those two to `play_auctions`. Each bidder has its own `play`, because
  numba cannot cache a function that is called from Python with kernels as arguments.

Under a delay, an outcome's value is what arrives in that round. A bidder that needs to know which win each value came
from has a fourth kernel, `arrive(state, account, round_won, scaled_value)`, and calls `play_late_auctions`.

*Scaled* money is in units of `max_bid`, and *scaled* value in units of `max_value`. A round's spend and value then
lie in [0, 1], whatever the user's units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import resolve_bid
from ucbros_gym.compiled import inlined_kernel, kernel
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation
from ucbros_gym.envs.auction.pending import Timetable

# A kernel cannot assign to a field of a named tuple. So named numbers that change are kept in a structured array of
# one element, a `Records`. That element is a `Record`, and is read and written as in `account["spend"] += spend`.
Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def records(**fields: float) -> Records:
    """Make a structured array of one element, for numbers that a kernel changes.

    Args:
        **fields: each field's name and starting value. An int makes an integer field, and a float a float field.
    """
    layout = [(name, np.int64 if isinstance(start, int) else np.float64) for name, start in fields.items()]
    starting_values = tuple(fields.values())
    return np.array([starting_values], dtype=layout)


def open_account(problem: Problem) -> Records:
    """Make the *account*, which tells the kernels an episode's terms and its totals so far.

    Args:
        problem: the episode's public terms.

    Returns:
        One record. Its `rate`, the budget per round, and its RoS `target` are scaled. The other fields are in the
        user's units. The totals `rounds`, `spend` and `value` start at 0.
    """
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
    """A round's feedback, as a `learn` kernel receives it.

    Attributes:
        action: the index of the bid really placed, which a hard budget may have lowered.
        won: whether that bid won.
        spend: what was paid, scaled to [0, 1].
        value: what was earned, scaled to [0, 1]. It is 0 on a loss. Under a delay it is what has arrived, and
            may be more than 1, or come on a loss.
        curves_seen: whether the auction's curves were shown.
    """

    action: int
    won: bool
    spend: float
    value: float
    curves_seen: bool


class AuctionChunk(NamedTuple):
    """Consecutive auctions, with the rules that they are played under and the agent's random draws.

    Attributes:
        bids: the bid grid, in the user's units.
        hard_budget: whether a bid is lowered to what the budget left covers.
        shown_on_win: whether a winner is shown the auction's curves.
        shown_on_loss: whether a loser is shown them.
        charges_losers: whether a bid that loses is paid too.
        table: the curves that these auctions use, of shape (rows, 3, bids).
        hidden_curves: zeros of shape (3, bids), which the agent gets in place of curves that are not shown.
        rows: each auction's row in `table`.
        values: what each auction's impression is worth, in the user's units.
        luck: a uniform draw for each auction, which settles a fractional chance to win.
        signals: each auction's scaled signal, of shape (auctions, signal size).
        uniforms: a uniform draw for each auction, with which the agent chooses its bid.
        is_delayed: whether values arrive late.
        timetable: if so, when they do.
    """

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
    is_delayed: bool
    timetable: Timetable


class Trace(NamedTuple):
    """What happened in a chunk. Each array has an entry for each round.

    Attributes:
        actions: the index of the bid really placed.
        won: whether it won.
        spend: what was paid, in the user's units.
        value: what was earned, in the user's units.
    """

    actions: Ints
    won: Bools
    spend: Floats
    value: Floats


@kernel
def book(account: Record, action: int, won: bool, spend: float, value: float, curves_seen: bool) -> RoundOutcome:
    """Add a round to the account's totals.

    Args:
        account: the episode's account, which is updated.
        action: the index of the bid really placed.
        won: whether it won.
        spend: what was paid, in the user's units.
        value: what was earned, in the user's units.
        curves_seen: whether the auction's curves were shown.

    Returns:
        The same round with its spend and value scaled, ready for a `learn` kernel.
    """
    account["rounds"] += 1
    account["spend"] += spend
    account["value"] += value
    scaled_spend = spend / account["max_bid"]
    scaled_value = value / account["max_value"]
    return RoundOutcome(action, won, scaled_spend, scaled_value, curves_seen)


@kernel
def draw_index(chances: Floats, uniform: float) -> int:
    """Draw an index at random.

    Args:
        chances: each index's chance. They sum to 1.
        uniform: a uniform draw from [0, 1).

    Returns:
        The first index at which the running sum of chances passes `uniform`. If rounding keeps the sum from passing
        it, the last index whose chance is above 0.
    """
    last_possible = 0
    remaining = uniform
    for index in range(len(chances)):
        if chances[index] > 0:
            last_possible = index
            remaining -= chances[index]
            if remaining < 0:
                break
    return last_possible


@kernel
def mix(low: int, high: int, share_of_high: float, uniform: float) -> tuple[int, float]:
    """Draw one of two bids.

    Args:
        low: the index of the lower bid.
        high: the index of the higher bid, which may be the same.
        share_of_high: the chance to draw `high`.
        uniform: a uniform draw from [0, 1).

    Returns:
        The index drawn, and the chance that it had.
    """
    if low == high:
        return low, 1.0
    if uniform < share_of_high:
        return high, share_of_high
    return low, 1.0 - share_of_high


@kernel
def _value_if_won(timetable: Timetable, entry: int, trace: Trace) -> float:
    source = timetable.source[entry]
    return float(timetable.values[entry]) if source < 0 or trace.won[source] else 0.0


@kernel
def ignore_arrival(state: Any, account: Record, round_won: int, value: float) -> None:
    """Do nothing. This is the `arrive` kernel of the bidders that do not ask which win a value came from.

    Args:
        state: not used.
        account: not used.
        round_won: not used.
        value: not used.
    """


@inlined_kernel
def play_late_auctions(
    act: Callable[..., tuple[int, float]],
    learn: Callable[..., None],
    arrive: Callable[..., None],
    state: Any,
    account: Record,
    chunk: AuctionChunk,
    trace: Trace,
) -> None:
    """Play every auction of a chunk: the agent bids, the auction is settled, and the agent learns.

    Args:
        act: the agent's kernel that chooses a bid.
        learn: the agent's kernel that takes in a round's result.
        arrive: the agent's kernel that is told of each late value, after `learn`.
        state: the agent's state, which those kernels update.
        account: the episode's account, which is updated.
        chunk: the auctions to play.
        trace: receives what happened in each round.
    """
    timetable = chunk.timetable
    next_entry = 0
    for index in range(len(chunk.rows)):
        chosen_action, _ = act(state, account, chunk.uniforms[index], chunk.signals[index])
        curves = chunk.table[chunk.rows[index]]
        placed_action, won, spend, value, curves_shown = resolve_bid(
            chunk,
            chosen_action,
            account["spend"],
            account["budget"],
            curves,
            chunk.luck[index],
            chunk.values[index],
            chunk.charges_losers,
        )
        trace.actions[index] = placed_action
        trace.won[index] = won
        trace.spend[index] = spend
        trace.value[index] = value

        first_entry = next_entry
        if chunk.is_delayed:
            value = 0.0
            while next_entry < len(timetable.due) and timetable.due[next_entry] == index:
                value += _value_if_won(timetable, next_entry, trace)
                next_entry += 1
        outcome = book(account, placed_action, won, spend, value, curves_shown)
        visible_curves = curves if curves_shown else chunk.hidden_curves
        learn(state, account, outcome, visible_curves)
        for entry in range(first_entry, next_entry):
            arrived = _value_if_won(timetable, entry, trace)
            if arrived > 0:
                round_won = int(account["rounds"]) - 1 - (index - timetable.source[entry])
                arrive(state, account, round_won, arrived / account["max_value"])


@inlined_kernel
def play_auctions(
    act: Callable[..., tuple[int, float]],
    learn: Callable[..., None],
    state: Any,
    account: Record,
    chunk: AuctionChunk,
    trace: Trace,
) -> None:
    """`play_late_auctions`, for a bidder with no `arrive` kernel. The arguments are the same."""
    play_late_auctions(act, learn, ignore_arrival, state, account, chunk, trace)
