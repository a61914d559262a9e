"""Means, intervals and fitted exponents over seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ucbros_gym.core.arrays import Floats

# A 95% interval leaves out 2.5% at each end.
_UPPER_QUANTILE = 0.975
_END_PERCENTILES = (2.5, 97.5)
_RESAMPLES = 2000
# Resamples are drawn a batch at a time, to bound the memory that many seeds would take.
_RESAMPLES_PER_BATCH = 100
# A line passes through any two points, so two would say nothing of whether growth follows a power.
_FEWEST_POINTS_TO_FIT = 3


class Estimate(NamedTuple):
    """A figure and its 95% interval.

    Attributes:
        mean: the figure itself.
        low: the interval's lower end, or NaN with only one seed.
        high: its upper end, or NaN likewise.
    """

    mean: float
    low: float
    high: float


def per_seed(rows: pd.DataFrame, column: str) -> "pd.Series[float]":
    """Each seed's mean over its episodes, since only seeds are independent.

    Args:
        rows: one agent's rows of `Results.frame` on one setting.
        column: the score to average.

    Returns:
        A series indexed by seed. Seeds that lack the score are left out.
    """
    scores = rows[column].astype(float)
    return scores.groupby(rows["seed"]).mean().dropna()


def paired_gaps(first: "pd.Series[float]", second: "pd.Series[float]") -> "pd.Series[float]":
    """`first` minus `second` on each seed that both have.

    Args:
        first: one agent's scores, indexed by seed, as `per_seed` gives them.
        second: another agent's, in the same form.
    """
    return (first - second).dropna()


def t_interval(samples: "pd.Series[float] | Floats") -> Estimate:
    """The mean, with its 95% interval from Student's t distribution.

    Args:
        samples: independent values, usually one for each seed. With none, the mean is NaN.
    """
    values = np.asarray(samples, np.float64)
    count = len(values)
    if count == 0:
        return Estimate(np.nan, np.nan, np.nan)
    if count == 1:
        return Estimate(values.item(), np.nan, np.nan)
    mean = float(values.mean())
    t_quantile = stdtrit(count - 1, _UPPER_QUANTILE)
    half_width = float(t_quantile * values.std(ddof=1) / count**0.5)
    return Estimate(mean, mean - half_width, mean + half_width)


def _resampled_means(samples: Sequence["pd.Series[float]"]) -> Floats:
    """Each series' mean in each bootstrap resample of the seeds, of shape (resamples, series).

    One resample serves all the series, since settings played with the same seed share their random draws.
    """
    # A row for each seed and a column for each series, with NaN where a series lacks that seed.
    table = pd.concat(list(samples), axis=1).sort_index().to_numpy(np.float64)
    has_seed = ~np.isnan(table)
    values_or_zero = np.nan_to_num(table)
    plain_means = np.nanmean(table, axis=0)
    seed_count = len(table)
    equal_chances = np.full(seed_count, 1 / seed_count)

    rng = np.random.default_rng(0)  # The same runs must always give the same interval.
    batches = []
    for _ in range(_RESAMPLES // _RESAMPLES_PER_BATCH):
        times_drawn = rng.multinomial(seed_count, equal_chances, size=_RESAMPLES_PER_BATCH)
        sums = times_drawn @ values_or_zero
        counts = times_drawn @ has_seed
        # A series keeps its plain mean in a resample that drew none of its seeds.
        means = np.tile(plain_means, (_RESAMPLES_PER_BATCH, 1))
        np.divide(sums, counts, out=means, where=counts > 0)
        batches.append(means)
    return np.concatenate(batches)


def _with_percentiles(estimate: float, resampled: Floats, samples: Sequence["pd.Series[float]"]) -> Estimate:
    """`estimate`, with the middle 95% of its resampled values as the interval."""
    fewest_seeds = min(len(series) for series in samples)
    if fewest_seeds < 2 or len(resampled) == 0:
        return Estimate(estimate, np.nan, np.nan)
    low, high = np.percentile(resampled, _END_PERCENTILES).tolist()
    return Estimate(estimate, low, high)


def bootstrap(samples: Sequence["pd.Series[float]"]) -> Estimate:
    """The mean of several settings' means, with a 95% interval from resampling the seeds.

    Args:
        samples: for each setting, a score indexed by seed. Settings count equally, however many seeds they have.
    """
    mean = float(np.mean([series.mean() for series in samples]))
    resampled = _resampled_means(samples).mean(axis=1)
    return _with_percentiles(mean, resampled, samples)


def exponent(sizes: Sequence[float], samples: Sequence["pd.Series[float]"]) -> Estimate | str:
    """Fit the power of the size with which a mean grows: the slope of log mean against log size.

    A point whose size or mean is 0 has no logarithm, and is left out.

    Args:
        sizes: the quantity that varies, such as the horizon, at each point.
        samples: at each point, a score indexed by seed. It must not be negative.

    Returns:
        The slope with its 95% bootstrap interval or, where too few points are left, a phrase that says so.
    """
    kept_sizes = []
    kept_samples = []
    for index, series in enumerate(samples):
        if series.mean() > 0 and sizes[index] > 0:
            kept_sizes.append(sizes[index])
            kept_samples.append(series)
    if not kept_samples:
        return "never positive"
    if len(kept_samples) < _FEWEST_POINTS_TO_FIT:
        return f"positive at only {len(kept_samples)} of {len(samples)} points"

    # A least-squares slope is a weighted sum of the log means, and its weights depend on the sizes alone.
    log_sizes = np.log(kept_sizes)
    centred = log_sizes - log_sizes.mean()
    weights = centred / (centred**2).sum()
    log_means = np.log([series.mean() for series in kept_samples])
    slope = float(log_means @ weights)

    resampled_means = _resampled_means(kept_samples)
    all_positive = (resampled_means > 0).all(axis=1)
    resampled_slopes = np.log(resampled_means[all_positive]) @ weights
    return _with_percentiles(slope, resampled_slopes, kept_samples)
