"""The compiled auction loop, and what it hands to an agent's kernels.

A *kernel* is a function that numba compiles. Every compiled bidder has three:

- `act(state, account, uniform, signal)` returns the index of a bid, and the chance with which it was chosen.
- `learn(state, account, outcome, curves)` updates the state with a round's result.
- `play(state, account, chunk, played)` passes those two to `play_auctions`. Each bidder has its own `play`, because
  numba cannot cache a function that is called from Python with kernels as arguments.

`uniform` is a draw from [0, 1), and `signal` is scaled and may be empty. `curves` is in the user's units, of shape
(3, bids), and is all zeros if it was not shown. Any kernel may update the state.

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
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.envs.auction.campaign import Rounds
from ucbros_gym.envs.auction.pending import Timetable

# A kernel cannot assign to a field of a named tuple. So named numbers that change are kept in a structured array of
# one element, a `Records`. That element is a `Record`, and is read and written as in `account["spend"] += spend`.
Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def records(**fields: float) -> Records:
    """Make `Records` from each field's starting value. An int makes an integer field, and a float a float field."""
    layout = [(name, np.int64 if isinstance(start, int) else np.float64) for name, start in fields.items()]
    starting_values = tuple(fields.values())
    return np.array([starting_values], dtype=layout)


def open_account(problem: Problem) -> Records:
    """Make the *account*, which tells the kernels an episode's terms and its totals so far.

    Its `rate`, the budget per round, and its RoS `target` are scaled. The other fields are in the user's units.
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
    """A round's feedback, as a `learn` kernel receives it."""

    action: int  # the index of the bid really placed, which a hard budget may have lowered
    won: bool
    spend: float  # scaled
    # Scaled. Under a delay it is what has arrived, and may be more than 1, or come on a loss.
    value: float
    curves_seen: bool


class AuctionChunk(NamedTuple):
    """Consecutive auctions, with the rules that they are played under and the agent's random draws."""

    bids: Floats
    hard_budget: bool
    shown_on_win: bool
    shown_on_loss: bool
    charges_losers: bool
    table: Floats  # the curves that these auctions use, of shape (rows, 3, bids)
    hidden_curves: Floats  # zeros of shape (3, bids), which the agent gets in place of curves that are not shown
    rows: Ints  # each auction's row in `table`
    values: Floats  # in the user's units
    luck: Floats  # a uniform draw for each auction, which settles a fractional chance to win
    signals: Observation  # each auction's scaled signal, of shape (auctions, signal size)
    uniforms: Floats  # a uniform draw for each auction, with which the agent chooses its bid
    is_delayed: bool
    timetable: Timetable  # when values arrive, if they are delayed


@kernel
def book(account: Record, action: int, won: bool, spend: float, value: float, curves_seen: bool) -> RoundOutcome:
    """Add a round, in the user's units, to the account's totals. Return it scaled, ready for a `learn` kernel."""
    account["rounds"] += 1
    account["spend"] += spend
    account["value"] += value
    scaled_spend = spend / account["max_bid"]
    scaled_value = value / account["max_value"]
    return RoundOutcome(action, won, scaled_spend, scaled_value, curves_seen)


@kernel
def draw_index(chances: Floats, uniform: float) -> int:
    """The first index at which the running sum of chances passes `uniform`; or, after rounding, the last possible."""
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
    """Draw one of two bids, which may be the same. Return its index, and the chance that it had."""
    if low == high:
        return low, 1.0
    if uniform < share_of_high:
        return high, share_of_high
    return low, 1.0 - share_of_high


@kernel
def _value_if_won(timetable: Timetable, entry: int, played: Rounds) -> float:
    source = timetable.source[entry]
    return float(timetable.values[entry]) if source < 0 or played.won[source] else 0.0


@kernel
def ignore_arrival(state: Any, account: Record, round_won: int, value: float) -> None:
    """Do nothing. This is the `arrive` kernel of the bidders that do not ask which win a value came from."""


@inlined_kernel
def play_late_auctions(
    act: Callable[..., tuple[int, float]],
    learn: Callable[..., None],
    arrive: Callable[..., None],
    state: Any,
    account: Record,
    chunk: AuctionChunk,
    played: Rounds,
) -> None:
    """Play every auction of a chunk: the agent bids, the auction is settled, and the agent learns.

    `arrive` is told of each late value after `learn`. The state and the account are updated, and `played` is filled in.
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
        played.actions[index] = placed_action
        played.won[index] = won
        played.spend[index] = spend
        played.value[index] = value

        first_entry = next_entry
        if chunk.is_delayed:
            value = 0.0
            while next_entry < len(timetable.due) and timetable.due[next_entry] == index:
                value += _value_if_won(timetable, next_entry, played)
                next_entry += 1
        outcome = book(account, placed_action, won, spend, value, curves_shown)
        visible_curves = curves if curves_shown else chunk.hidden_curves
        learn(state, account, outcome, visible_curves)
        for entry in range(first_entry, next_entry):
            arrived = _value_if_won(timetable, entry, played)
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
    played: Rounds,
) -> None:
    """`play_late_auctions`, for a bidder with no `arrive` kernel. The arguments are the same."""
    play_late_auctions(act, learn, ignore_arrival, state, account, chunk, played)


keep_old_names(__name__)
