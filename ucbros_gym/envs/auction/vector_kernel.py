"""One compiled round over the copies of the vector env."""

from typing import NamedTuple

from numpy import uintp  # unsigned indices spare numba its check for negative ones

from ucbros_gym.auction.observation import HEAD, LIMIT, head
from ucbros_gym.auction.rules import resolve_bid, ros_cost
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation

# Each copy's block of auctions is cut into tiles of this many rounds, and the copies' tiles for the same rounds lie
# side by side: auction i of a copy is at [i // TILE, copy, i % TILE]. A step reads one round of every copy, and a
# new block fills every round of one copy. Stored like this, neither touches many pages of memory.
TILE = uintp(16)

# The columns of `Copies.totals`.
TOTAL_COLUMNS = 3
ROUNDS, TOTAL_SPEND, TOTAL_VALUE = range(TOTAL_COLUMNS)
# The rows of the `flags` that `play_round` fills.
FLAG_ROWS = 2
WON, ENDED = range(FLAG_ROWS)
# The rows of the `amounts` that it fills.
AMOUNT_ROWS = 4
BID, SPEND, VALUE, COST = range(AMOUNT_ROWS)


class Copies(NamedTuple):
    """The state of all copies, in a form that numba takes."""

    bids: Floats
    hard_budget: bool
    shown_on_win: bool
    shown_on_loss: bool
    terms: Floats  # a row of `ObservationTerms` for each copy
    totals: Floats  # a row for each copy: its rounds, spend and value so far
    cursor: Ints  # the place of each copy's next auction in its block
    kinds: Ints  # the kinds of the auctions in each copy's block, of shape (tiles, copies, TILE)
    values: Floats  # their values, of the same shape
    luck: Floats  # the draws that settle their fractional chances to win, of the same shape


@kernel
def store_block(tiles: Floats | Ints, copy: int, block: Floats | Ints) -> None:
    """Write one copy's new block over its old one, in the `kinds`, `values` or `luck` of `Copies`."""
    for index in range(uintp(len(block))):
        tiles[index // TILE, uintp(copy), index % TILE] = block[index]


@kernel
def upcoming_kinds(tiles: Ints, cursors: Ints, members: Ints, kinds: Ints) -> None:
    """Write into `kinds` the kind of the auction that each of the copies in `members` will play next."""
    for member in range(len(members)):
        copy = uintp(members[member])
        cursor = uintp(cursors[copy])
        kinds[member] = tiles[cursor // TILE, copy, cursor % TILE]


@kernel
def all_within(indices: Ints, count: int) -> bool:
    """Whether every index is from 0 to `count` - 1."""
    outside = 0
    for position in range(len(indices)):
        # A negative index is huge once it is unsigned, so one comparison checks both ends.
        outside += uintp(indices[position]) >= uintp(count)  # type: ignore[assignment]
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
    """Play one auction in each of the copies that share an auctioneer. Other copies' entries are left alone.

    `rows` has an entry for each member, and `actions` one for each copy. The members' totals and cursors are updated,
    and their columns of `flags` and `amounts` are filled in. `seen` comes with their curves in it: its first `HEAD`
    entries are overwritten, and the curves are erased where the feedback hides them.
    """
    for member in range(len(members)):
        copy = uintp(members[member])
        totals = state.totals[copy]

        # `head` takes the terms as a tuple, which numba can build from an array only entry by entry.
        copy_terms = state.terms[copy]
        horizon = copy_terms[0]
        budget = copy_terms[1]
        ros_target = copy_terms[2]
        max_bid = copy_terms[3]
        max_value = copy_terms[4]
        scaled_rate = copy_terms[5]
        scaled_target = copy_terms[6]
        terms = (horizon, budget, ros_target, max_bid, max_value, scaled_rate, scaled_target)

        # Settle the copy's next auction.
        cursor = uintp(state.cursor[copy])
        place = (cursor // TILE, copy, cursor % TILE)
        curves = table[uintp(rows[member])]
        luck = state.luck[place] if needs_luck else 0.0
        placed, won, spend, earned, sees_curves = resolve_bid(
            state, actions[copy], totals[TOTAL_SPEND], budget, curves, luck, state.values[place], charges_losers
        )
        bid = state.bids[placed]

        rounds = totals[ROUNDS] + 1
        total_spend = totals[TOTAL_SPEND] + spend
        total_value = totals[TOTAL_VALUE] + earned
        totals[ROUNDS] = rounds
        totals[TOTAL_SPEND] = total_spend
        totals[TOTAL_VALUE] = total_value

        # numba can loop over a tuple only if its entries have one type, so the booleans are made floats.
        entries = head(terms, rounds, total_spend, total_value, bid, spend, 1.0 * won, earned, 1.0 * sees_curves)
        for index in range(HEAD):
            seen[copy, index] = max(entries[index], -LIMIT)
        if not sees_curves:
            seen[copy, HEAD:] = 0

        # A copy that has ended stays on its last auction, so that no block is drawn past the horizon.
        ended = rounds >= horizon
        if not ended:
            state.cursor[copy] += 1

        flags[WON, copy] = won
        flags[ENDED, copy] = ended
        amounts[BID, copy] = bid
        amounts[SPEND, copy] = spend
        amounts[VALUE, copy] = earned
        amounts[COST, copy] = ros_cost(ros_target, spend, earned)
