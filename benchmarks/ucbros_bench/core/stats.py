"""Means, intervals and fitted exponents over seeds."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ucbros_gym.core.arrays import Bools, Floats

# A 95% interval leaves out 2.5% at each end.
_UPPER_QUANTILE = 0.975
# A line passes through any two points, so two would say nothing of whether growth follows a power.
_FEWEST_POINTS_TO_FIT = 3
_FEWEST_SEEDS_FOR_SKEW = 3


class Estimate(NamedTuple):
    """A figure and its 95% interval, whose ends are NaN with only one seed."""

    mean: float
    low: float
    high: float


NO_ESTIMATE = Estimate(np.nan, np.nan, np.nan)


def per_seed(rows: pd.DataFrame, column: str) -> "pd.Series[float]":
    """Each seed's mean over one agent's episodes on one setting, since only seeds are independent.

    Seeds that lack the score are left out.
    """
    scores = rows[column].astype(float)
    if rows["seed"].is_unique and rows["seed"].is_monotonic_increasing:  # the usual case, and far quicker
        return scores.set_axis(rows["seed"]).dropna()
    return scores.groupby(rows["seed"]).mean().dropna()


def _degrees_of_freedom(contributions: Floats, has_seed: Bools) -> float:
    """Welch's rule, over the groups of settings that have the same seeds. With one group it gives seeds - 1."""
    seed_sets, group_of_setting = np.unique(has_seed, axis=1, return_inverse=True)
    variances = []
    for group in range(seed_sets.shape[1]):
        by_seed = contributions[:, group_of_setting.ravel() == group].sum(axis=1)
        variances.append(by_seed @ by_seed)
    freedom_by_group = seed_sets.sum(axis=0) - 1
    if not any(variances):
        return float(freedom_by_group.min())
    shares = np.divide(variances, sum(variances))
    return float(min(1 / (shares**2 / freedom_by_group).sum(), len(has_seed) - 1))


def _skew_allowance(deviations: Floats, quantile: float) -> float:
    """By how many standard errors skewed data moves the ends of a t interval (Johnson, JASA 1978).

    `deviations` has each seed's contribution to the error of the mean.
    """
    count = len(deviations)
    if count < _FEWEST_SEEDS_FOR_SKEW or not deviations.any():
        return 0.0
    skew_of_mean = ((deviations / np.linalg.norm(deviations)) ** 3).sum()
    small_sample_factor = np.sqrt(count * (count - 1)) / (count - 2)
    return float(skew_of_mean * small_sample_factor * (1 + 2 * quantile**2) / 6)


def mean_interval(
    *samples: "pd.Series[float] | Floats", weights: Sequence[float] | None = None, allow_for_skew: bool = False
) -> Estimate:
    """A mean over seeds, or the mean of several settings' means, with its 95% interval from Student's t.

    Settings are pooled seed by seed, since two settings that are played with one seed share their random draws.

    Each sample is a setting's scores by seed; plain arrays must line up, with NaN for any gaps. Without `weights`, the
    settings count equally, however many seeds they have. `allow_for_skew` lengthens the interval on the side of the
    data's longer tail.
    """
    if len(samples) == 1 or all(isinstance(sample, np.ndarray) for sample in samples):
        table = np.column_stack(samples).astype(np.float64)
    else:
        table = pd.concat([pd.Series(sample) for sample in samples], axis=1).to_numpy(np.float64)
    # The table has a row for each seed and a column for each setting, with NaN where a setting lacks that seed.
    has_seed = ~np.isnan(table)
    counts = has_seed.sum(axis=0)
    if counts.min() == 0:
        return NO_ESTIMATE
    setting_weights = np.full(len(samples), 1 / len(samples)) if weights is None else np.asarray(weights)
    means = np.nansum(table, axis=0) / counts
    mean = float(means @ setting_weights)
    if counts.min() == 1:
        return Estimate(mean, np.nan, np.nan)

    # These are scaled so that the squares of each seed's total add up to the variance of `mean`.
    contributions = np.nan_to_num(table - means) * setting_weights / np.sqrt(counts * (counts - 1))
    deviations = contributions.sum(axis=1)
    standard_error = float(np.linalg.norm(deviations))
    freedom = counts[0] - 1 if len(samples) == 1 else _degrees_of_freedom(contributions, has_seed)
    quantile = float(stdtrit(freedom, _UPPER_QUANTILE))
    allowance = _skew_allowance(deviations[has_seed.any(axis=1)], quantile) if allow_for_skew else 0.0
    below = (quantile + max(-allowance, 0)) * standard_error
    above = (quantile + max(allowance, 0)) * standard_error
    return Estimate(mean, mean - below, mean + above)


def with_training_luck(estimate: Estimate, *methods: Floats) -> Estimate:
    """Widen the interval of a score, or of a gap between two, that allows only for the luck of the markets.

    Each of `methods` has the mean score of each of a method's training seeds; one with a single seed adds nothing.
    Their part is Welch's t interval. It is joined to the markets' part as independent errors are, each with its own t,
    so that many markets cannot make up for few training seeds.
    """
    variances = np.array([means.var(ddof=1) / len(means) for means in methods if len(means) > 1])
    if not variances.any():
        return estimate
    freedoms = np.array([len(means) - 1 for means in methods if len(means) > 1])
    freedom = 1 / ((variances / variances.sum()) ** 2 / freedoms).sum()
    luck = stdtrit(freedom, _UPPER_QUANTILE) * np.sqrt(variances.sum())
    mean, low, high = estimate
    return Estimate(mean, mean - float(np.hypot(mean - low, luck)), mean + float(np.hypot(high - mean, luck)))


def column_intervals(table: Floats) -> list[Estimate]:
    """`mean_interval` of each column at once, in a table with a row for each seed and no gaps."""
    count = len(table)
    means = table.mean(axis=0)
    half_widths = np.full_like(means, np.nan)
    if count > 1:
        half_widths = stdtrit(count - 1, _UPPER_QUANTILE) * table.std(axis=0, ddof=1) / np.sqrt(count)
    return list(map(Estimate, means, means - half_widths, means + half_widths))


def paired_difference(
    first: Iterable["pd.Series[float] | Floats"], second: Iterable["pd.Series[float] | Floats"]
) -> Estimate:
    """By how much one agent's mean score exceeds another's on the seeds that both have, with its 95% interval.

    Each agent has a sample for each setting, as `per_seed` gives it. Real gaps are skewed, so that with 3 seeds a plain
    t interval can miss one time in eight. This allows for that.
    """
    return mean_interval(*(own - other for own, other in zip(first, second, strict=True)), allow_for_skew=True)


def _spread_above(errors: "pd.Series[float]") -> float:
    """The standard deviation that some errors would have, if those below 0 mirrored those above."""
    return float(np.sqrt(2 * (errors.clip(lower=0) ** 2).mean()))


def resampled_interval(
    figure: float, resampled: "pd.Series[float]", comparisons: int = 1, is_lopsided: bool = False
) -> Estimate:
    """A figure from one log, with a 95% interval from its spread over resamples of that log.

    Where the reader picks among several `comparisons`, all their intervals hold together, by Bonferroni.
    If `is_lopsided`, it reaches further on a side where the resamples do. That is measured from the figure, and not
    from their mean, since resamples that mostly fall to one side show that the figure was lucky or unlucky.
    """
    level = 1 - (1 - _UPPER_QUANTILE) / max(comparisons, 1)
    deviations = float(stdtrit(len(resampled) - 1, level))
    below = above = float(resampled.std())
    if is_lopsided:
        below = max(below, _spread_above(figure - resampled))
        above = max(above, _spread_above(resampled - figure))
    return Estimate(figure, figure - deviations * below, figure + deviations * above)


def _weighted_log_means(samples: Sequence["pd.Series[float]"], weights: Floats) -> Estimate:
    """A weighted sum of the logarithms of positive means. A small error e in a mean m moves its logarithm by e / m."""
    means = np.array([sample.mean() for sample in samples])
    total = float(np.log(means) @ weights)
    linear = mean_interval(*samples, weights=(weights / means).tolist())
    half_width = linear.high - linear.mean
    return Estimate(total, total - half_width, total + half_width)


def exponent(sizes: Sequence[float], samples: Sequence["pd.Series[float]"]) -> Estimate | str:
    """The slope of log mean against log size, with its 95% interval; or a phrase that says why there is none.

    Each sample is a score indexed by seed, and must not be negative. A point whose size or mean is 0 has no logarithm,
    and is left out.
    """
    points = [(size, sample) for size, sample in zip(sizes, samples, strict=True) if size > 0 and sample.mean() > 0]
    if not points:
        return "never positive"
    if len(points) < _FEWEST_POINTS_TO_FIT:
        return f"positive at only {len(points)} of {len(samples)} points"

    # A least-squares slope is a weighted sum of the log means, and its weights depend on the sizes alone.
    kept_sizes, kept_samples = zip(*points, strict=True)
    log_sizes = np.log(kept_sizes)
    centred = log_sizes - log_sizes.mean()
    return _weighted_log_means(kept_samples, weights=centred / (centred**2).sum())
