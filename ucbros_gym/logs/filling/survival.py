"""Hidden prices, where wins show theirs: at second price, or with a column of minimum bids."""

import numpy as np

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.logs.filling.observed import BEYOND_THE_LOG, MOST_GROUPS, Observed, Prices

# A group's chance of each price leans on that of all groups, as if this many more of its own rows had shown it.
_BORROWED_ROWS = 20
_ALMOST_CERTAIN = 1 - 1e-15
_TIE_ROUNDS = 8


def _events_and_exposure(seen: Ints, cleared: Ints, level_count: int) -> tuple[Ints, Ints]:
    """For each level of price, how many rows had it, and how many are known to have had at least it."""
    events = np.bincount(seen, minlength=level_count)
    # A row that has cleared n levels is last heard of at level n - 1. One that has cleared none tells nothing.
    last_heard_of = events + np.bincount(cleared, minlength=level_count + 1)[1:]
    exposure = last_heard_of[::-1].cumsum()[::-1]  # the sum over each level and all above it
    return events, exposure


def _draw_levels(hazard: Floats, cleared: Ints, rng: np.random.Generator) -> Ints:
    """For each row, draw a level of price above the lowest `cleared` ones. `len(hazard)` stands for above them all.

    Think of a price as climbing the levels from the lowest. `hazard` is its chance to stop at a level that it reaches.
    """
    # The chance to pass many levels is a product that may round to 0, so we add up minus its logarithm, the "risk".
    # A hazard of exactly 1 would make that infinite.
    risk_of_level = -np.log1p(-hazard.clip(max=_ALMOST_CERTAIN))
    risk_below = np.append(0, risk_of_level.cumsum())  # entry i is that of the lowest i levels together
    # An exponential draw exceeds r with the chance exp(-r), which is just the chance to pass levels of total risk r.
    # So each price climbs on from the levels that it has cleared, until it has used up such a draw.
    risk_at_stop = risk_below[cleared] + rng.exponential(size=len(cleared))
    first_level_not_reached: Ints = risk_below.searchsorted(risk_at_stop)
    return first_level_not_reached - 1


def _with_every_wins_price(observed: Observed, groups: Ints, rng: np.random.Generator) -> Observed:
    """A win that lacks its minimum bid is taken to have overpaid by the same share as a win with a like bid."""
    won = np.flatnonzero(observed.won)
    if np.isnan(observed.prices[won]).sum() in (0, len(won)):
        return observed
    won = won[np.lexsort((rng.random(len(won)), observed.bids[won], groups[won]))]
    is_hidden = np.isnan(observed.prices[won])
    (shown,) = np.nonzero(~is_hidden)
    neighbours = won[shown.take(shown.searchsorted(np.flatnonzero(is_hidden)), mode="clip")]
    prices = observed.prices.copy()
    prices[won[is_hidden]] = observed.bids[won[is_hidden]] * prices[neighbours] / observed.bids[neighbours]
    return observed._replace(prices=prices)


def _levels_cleared(levels: Floats, seen: Ints, lost_bids: Floats, tie_share: float, rng: np.random.Generator) -> Ints:
    """For each lost bid, how many of the levels its price is taken to be above. It may have lost a tie."""
    cleared = not_above = levels.searchsorted(lost_bids, side="right")
    below = levels.searchsorted(lost_bids)
    # Where luck settles ties, a loss is the likelier to have had bad luck, the likelier a tie is. Each is estimated
    # from the other in turn.
    for _ in range(_TIE_ROUNDS if tie_share < 1 else 0):
        events, exposure = _events_and_exposure(seen, cleared, len(levels))
        tie_chances = (events / exposure).take(below, mode="clip")
        had_bad_luck = rng.random(len(lost_bids)) * (1 - tie_share * tie_chances) < 1 - tie_share
        cleared = np.where(had_bad_luck, below, not_above)
    return cleared


def prices_from_survival(observed: Observed, groups: Ints, rng: np.random.Generator) -> Prices:
    """Draw each lost row's hidden price above its bid, from Kaplan and Meier's survival curve.

    The levels are the distinct known prices. A level's hazard is the share of the rows that had it, among those known
    to have had at least it. A lost row is bounded by its bid, so it counts among the latter up to there.
    """
    observed = _with_every_wins_price(observed, groups, rng)
    is_known = ~np.isnan(observed.prices)
    is_bounded = ~is_known & ~np.isnan(observed.bids)
    if not is_known.any():  # as in a resample that has missed every win
        return Prices(np.full(len(is_known), np.inf), reach=np.zeros(len(is_known)))
    known_prices = observed.prices[is_known]
    levels = np.unique(known_prices)
    seen = levels.searchsorted(known_prices)
    cleared = _levels_cleared(levels, seen, observed.bids[is_bounded], observed.tie_share, rng)
    all_events, all_exposure = _events_and_exposure(seen, cleared, len(levels))
    pooled_hazard = all_events / all_exposure

    known_groups = groups[is_known]
    bounded_groups = groups[is_bounded]
    has_hidden_prices = np.bincount(groups[~is_known], minlength=MOST_GROUPS) > 0
    highest_seen = np.fmax(observed.bids, observed.prices)
    drawn_levels = np.empty(len(cleared), np.int64)
    reach = np.full(MOST_GROUPS, np.inf)
    for group in np.flatnonzero(has_hidden_prices):
        own_seen = seen[known_groups == group]
        own_bounded = bounded_groups == group
        own_cleared = cleared[own_bounded]
        events, exposure = _events_and_exposure(own_seen, own_cleared, len(levels))
        hazard = (events + _BORROWED_ROWS * pooled_hazard) / (exposure + _BORROWED_ROWS)
        drawn_levels[own_bounded] = _draw_levels(hazard, own_cleared, rng)
        reach[group] = np.fmax.reduce(highest_seen[groups == group], initial=0)

    prices = np.where(is_known, observed.prices, np.inf)
    limit = observed.bids[is_bounded].max(initial=levels[-1])
    guesses = limit * rng.choice(BEYOND_THE_LOG, len(cleared))
    prices[is_bounded] = np.where(drawn_levels < len(levels), levels.take(drawn_levels, mode="clip"), guesses)
    return Prices(prices, reach[groups])
