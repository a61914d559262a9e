"""Filling in what a bidder's own log hides: the price and the outcome of each auction that it lost.

`docs/logs.md` describes the method, and what it assumes.
"""

from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Bools, Floats, Ints

# Prices are estimated apart for each quantile of the signal, since both they and the logged bids vary with it.
_MOST_GROUPS = 10
_ROWS_PER_GROUP = 1000
# A group's chance of each price leans on that of all groups, as if this many more of its own rows had shown it.
_BORROWED_ROWS = 20
_ALMOST_CERTAIN = 1 - 1e-15
# A price above all that the log shows is one of these multiples of that limit. They are only a guess, but let an agent
# show that it would bid beyond the log.
_BEYOND_THE_LOG = (1.1, 1.25, 1.5, 2, 3)
_FOLDS = 5
_BINS = 1000
_NEWTON_STEPS = 30
_SLOPE_PRECISION = 1e-5
# No outcome is taken to grow faster than this power of what predicts it.
_STEEPEST = 2.0
# With a value on this share of the won rows, it is an amount that every row has, and no rare event.
_DENSE_FROM = 0.9


class Observed(NamedTuple):
    """What a log with lost auctions shows. Each array has an entry for each row."""

    won: Bools
    bids: Floats  # NaN where not known
    prices: Floats  # NaN where not known
    values: Floats  # the outcome, which means nothing on a lost row
    signals: Floats | None  # what was known before the bid

    def take(self, rows: Ints) -> "Observed":
        """Some of the rows, which may repeat."""
        signals = None if self.signals is None else self.signals[rows]
        return Observed(self.won[rows], self.bids[rows], self.prices[rows], self.values[rows], signals)


class Filled(NamedTuple):
    """A log with nothing hidden. Each array has an entry for each row."""

    prices: Floats  # infinite on a row with neither a price nor a bid, so that no bid wins it
    values: Floats
    # The highest bid or price among rows with a like signal: what a higher bid would win is a guess. It is infinite
    # where no such row hides its price.
    reach: Floats


def _signal_groups(observed: Observed) -> Ints:
    row_count = len(observed.won)
    group_count = min(_MOST_GROUPS, row_count // _ROWS_PER_GROUP)
    if observed.signals is None or group_count < 2:
        return np.zeros(row_count, np.int64)
    edges = np.quantile(observed.signals, np.arange(1, group_count) / group_count)
    return edges.searchsorted(observed.signals)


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


def _fill_prices(observed: Observed, groups: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw each hidden price above its bid, from Kaplan and Meier's survival curve. Also returns `Filled.reach`.

    The levels are the distinct known prices. A level's hazard is the share of the rows that had it, among those known
    to have had at least it. A lost row is bounded by its bid, so it counts among the latter up to there.
    """
    is_known = ~np.isnan(observed.prices)
    is_bounded = ~is_known & ~np.isnan(observed.bids)
    if not is_known.any():  # as in a resample that has missed every win
        return np.full(len(is_known), np.inf), np.zeros(len(is_known))
    known_prices = observed.prices[is_known]
    levels = np.unique(known_prices)
    seen = levels.searchsorted(known_prices)
    # For each bounded row, how many of the levels its price is known to be above.
    cleared = levels.searchsorted(observed.bids[is_bounded], side="right")
    all_events, all_exposure = _events_and_exposure(seen, cleared, len(levels))
    pooled_hazard = all_events / all_exposure

    known_groups = groups[is_known]
    bounded_groups = groups[is_bounded]
    has_hidden_prices = np.bincount(groups[~is_known], minlength=_MOST_GROUPS) > 0
    highest_seen = np.fmax(observed.bids, observed.prices)
    drawn_levels = np.empty(len(cleared), np.int64)
    reach = np.full(_MOST_GROUPS, np.inf)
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
    guesses = limit * rng.choice(_BEYOND_THE_LOG, len(cleared))
    prices[is_bounded] = np.where(drawn_levels < len(levels), levels.take(drawn_levels, mode="clip"), guesses)
    return prices, reach[groups]


def _tilt(predictor: Floats, slope: float) -> Floats:
    exponents = slope * predictor
    return np.asarray(np.exp(exponents - exponents.max()))


def _poisson_slope(predictor: Floats, counts: Floats, totals: Floats) -> float:
    """The b for which c * exp(b * predictor) fits best, by Newton's method. Each entry stands for `counts` rows."""
    if not totals.any():
        return 0.0
    target = (predictor * totals).sum() / totals.sum()
    slope = 0.0
    for _ in range(_NEWTON_STEPS):
        weights = counts * _tilt(predictor, slope)
        weights /= weights.sum()
        mean = (weights * predictor).sum()
        variance = (weights * (predictor - mean) ** 2).sum()
        if variance < _SLOPE_PRECISION**2:
            break
        step = min(max((target - mean) / variance, -1), 1)
        earlier = slope
        slope = float(min(max(slope + step, -_STEEPEST), _STEEPEST))
        if abs(slope - earlier) < _SLOPE_PRECISION:
            break
    return slope


def _binned(column: Floats) -> Ints:
    """Each entry's place among `_BINS` equal parts of the column's range."""
    width = np.ptp(column) or 1.0
    return np.asarray((column - column.min()) * ((_BINS - 1) / width)).astype(np.int64)


def _cross_fitted_slope(predictor: Floats, values: Floats, folds: Ints) -> float:
    """The fitted slope, times the share of it that holds up on rows that it was not fitted to."""
    # Rows of one fold with nearly the same predictor are fitted as one, so that a long log is gone through only once.
    cells = folds * _BINS + _binned(predictor)
    all_counts = np.bincount(cells)
    (used,) = all_counts.nonzero()
    counts = all_counts[used].astype(np.float64)
    totals = np.bincount(cells, values)[used].astype(np.float64)
    centred = np.bincount(cells, predictor)[used] / counts - predictor.mean()
    cell_folds = used // _BINS
    slopes = np.zeros(_FOLDS)
    for fold in range(_FOLDS):
        others = cell_folds != fold
        slopes[fold] = _poisson_slope(centred[others], counts[others], totals[others])
    trust = _poisson_slope(slopes[cell_folds] * centred, counts, totals)
    return float(slopes.mean() * np.clip(trust, 0, 1))


def _logarithm(column: Floats) -> Floats:
    """With 0 taken as the least positive entry, and NaN as the mean."""
    positive = column[column > 0]
    if len(positive) == 0:
        return np.zeros(len(column))
    return np.asarray(np.log(np.nan_to_num(column, nan=float(positive.mean())).clip(min=positive.min())))


def _mean_outcomes(observed: Observed, row_ids: Ints) -> Floats:
    """Each row's mean outcome: a power of the signal or of the logged bid, whichever foretells the won rows' better."""
    won = observed.won
    values = observed.values[won]
    candidates = [np.full(len(won), values.mean())]
    for column in (observed.signals, observed.bids):
        if column is not None:
            predictor = _logarithm(column)
            tilt = _tilt(predictor, _cross_fitted_slope(predictor[won], values, row_ids[won] % _FOLDS))
            candidates.append(tilt * values.mean() / tilt[won].mean())
    # Every candidate has the won rows' mean, so this sum orders them as their Poisson likelihoods would.
    return max(candidates, key=lambda means: (values * np.log(means[won])).sum())


def _fill_values(observed: Observed, prices: Floats, groups: Ints, row_ids: Ints, rng: np.random.Generator) -> Floats:
    won_values = observed.values[observed.won]
    values = np.where(observed.won, observed.values, 0.0)
    lost = np.flatnonzero(~observed.won & np.isfinite(prices))
    if not won_values.any() or len(lost) == 0:
        return values
    means = _mean_outcomes(observed, row_ids)
    positive = won_values[won_values > 0]
    if len(positive) >= _DENSE_FROM * len(won_values):
        ratios = won_values / means[observed.won]
        values[lost] = means[lost] * rng.choice(ratios / ratios.mean(), len(lost))
        return values
    # Independent draws would cluster by chance, and so make a useless signal or price look telling. These are spread
    # evenly instead: a row gets an outcome whenever the chances so far pass a whole number.
    places = groups[lost] * _BINS + _binned(_logarithm(prices[lost]))
    lost = lost[np.argsort(places.astype(np.uint16), kind="stable")]  # numpy sorts so small a type in linear time
    chances = (means[lost] / positive.mean()).clip(max=1)
    has_outcome = np.diff(np.floor(rng.random() + chances.cumsum()), prepend=0) > 0
    values[lost[has_outcome]] = rng.choice(positive, np.count_nonzero(has_outcome))
    return values


def fill(observed: Observed, rng: np.random.Generator, known_value: bool, row_ids: Ints | None = None) -> Filled:
    """Give every lost row a price and an outcome.

    `known_value` says that the signal is the value itself, so that no outcome is hidden. For a resampled log, `row_ids`
    has each row's index in the real one, since copies of a row must not vouch for each other.
    """
    groups = _signal_groups(observed)
    prices, reach = _fill_prices(observed, groups, rng)
    if known_value and observed.signals is not None:
        return Filled(prices, observed.signals, reach)
    values = _fill_values(observed, prices, groups, np.arange(len(prices)) if row_ids is None else row_ids, rng)
    return Filled(prices, values, reach)
