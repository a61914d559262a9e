"""The outcomes of lost auctions."""

import numpy as np

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.logs.filling.observed import Observed, logarithm

_FOLDS = 5
_BINS = 1000
_NEWTON_STEPS = 30
_SLOPE_PRECISION = 1e-5
# No outcome is taken to grow faster than this power of what predicts it.
_STEEPEST = 2.0
# With a value on this share of the won rows, it is an amount that every row has, and no rare event.
_DENSE_FROM = 0.9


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


def _mean_outcomes(observed: Observed, row_ids: Ints) -> Floats:
    """Each row's mean outcome: a power of the signal or of the logged bid, whichever foretells the won rows' better."""
    won = observed.won
    values = observed.values[won]
    candidates = [np.full(len(won), values.mean())]
    for column in (observed.signals, observed.bids):
        if column is not None:
            predictor = logarithm(column)
            tilt = _tilt(predictor, _cross_fitted_slope(predictor[won], values, row_ids[won] % _FOLDS))
            candidates.append(tilt * values.mean() / tilt[won].mean())
    # Every candidate has the won rows' mean, so this sum orders them as their Poisson likelihoods would.
    return max(candidates, key=lambda means: (values * np.log(means[won])).sum())


def fill_values(observed: Observed, prices: Floats, groups: Ints, row_ids: Ints, rng: np.random.Generator) -> Floats:
    """Every row's outcome: a won row's own, and for a lost one a draw that follows the won rows like it."""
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
    places = groups[lost] * _BINS + _binned(logarithm(prices[lost]))
    lost = lost[np.argsort(places.astype(np.uint16), kind="stable")]  # numpy sorts so small a type in linear time
    chances = (means[lost] / positive.mean()).clip(max=1)
    has_outcome = np.diff(np.floor(rng.random() + chances.cumsum()), prepend=0) > 0
    values[lost[has_outcome]] = rng.choice(positive, np.count_nonzero(has_outcome))
    return values
