"""One compiled round over the copies of the vector env."""

from typing import NamedTuple

from numpy import uintp  # unsigned indices spare numba its check for negative ones

from ucbros_gym.auction.observation import HEAD, LIMIT, head
from ucbros_gym.auction.rules import resolve_bid, ros_cost
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation

# Each copy's block is stored in tiles of this many rounds, with all copies' tiles side by side. One round of
# all copies, and one copy's whole block, then each touch few memory pages.
TILE = uintp(16)


class Copies(NamedTuple):
    """All copies' state.

    `kinds`, `values` and `luck` hold each copy's block of auctions, and `cursor` its place in the block. `terms`
    has a row of `observation.Terms` for each copy, and `totals` one of rounds, spend and value.
    """

    bids: Floats
    hard_budget: bool
    shown_on_win: bool
    shown_on_loss: bool
    terms: Floats
    totals: Floats
    cursor: Ints
    kinds: Ints
    values: Floats
    luck: Floats


@kernel
def store_block(tiles: Floats | Ints, copy: int, block: Floats | Ints) -> None:
    for index in range(uintp(len(block))):
        tiles[index // TILE, uintp(copy), index % TILE] = block[index]


@kernel
def upcoming_kinds(state: Copies, members: Ints, kinds: Ints) -> None:
    for member in range(len(members)):
        copy = uintp(members[member])
        cursor = uintp(state.cursor[copy])
        kinds[member] = state.kinds[cursor // TILE, copy, cursor % TILE]


@kernel
def all_within(indices: Ints, count: int) -> bool:
    outside = 0
    for index in range(len(indices)):
        outside += uintp(indices[index]) >= uintp(count)  # type: ignore[assignment]
    return outside == 0


@kernel
def play_round(
    state: Copies,
    members: Ints,
    actions: Ints,
    rows: Ints,
    table: Floats,
    charges_losers: bool,
    needs_luck: bool,
    seen: Observation,
    flags: Bools,
    amounts: Floats,
) -> None:
    """Play the copies in `members`, whose curves `seen` already holds.

    Fills the rest of `seen`, `flags` (won, ended) and `amounts` (bid, spend, value, cost).
    """
    for member in range(len(members)):
        copy, row = uintp(members[member]), uintp(rows[member])
        own, totals, cursor = state.terms[copy], state.totals[copy], uintp(state.cursor[copy])
        terms = horizon, budget, ros_target, _, _, _, _ = (
            own[0],
            own[1],
            own[2],
            own[3],
            own[4],
            own[5],
            own[6],
        )
        place = cursor // TILE, copy, cursor % TILE
        luck = state.luck[place] if needs_luck else 0.0
        action, won, spend, value, visible = resolve_bid(
            state, actions[copy], totals[1], budget, table[row], luck, state.values[place], charges_losers
        )
        bid = state.bids[action]
        totals[0] += 1
        totals[1] += spend
        totals[2] += value
        entries = head(terms, totals[0], totals[1], totals[2], bid, spend, 1.0 * won, value, 1.0 * visible)
        for entry in range(HEAD):
            seen[copy, entry] = max(entries[entry], -LIMIT)
        if not visible:
            seen[copy, HEAD:] = 0
        ended = totals[0] >= horizon
        state.cursor[copy] += not ended
        flags[0, copy], flags[1, copy] = won, ended
        amounts[0, copy], amounts[1, copy], amounts[2, copy] = bid, spend, value
        amounts[3, copy] = ros_cost(ros_target, spend, value)
