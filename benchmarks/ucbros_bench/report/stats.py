"""Means, intervals and fitted exponents over seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ucbros_gym.core.arrays import Floats

_RESAMPLES = 2000


class Estimate(NamedTuple):
    """A figure and its 95% interval, which is NaN with only one seed."""

    mean: float
    low: float
    high: float


def per_seed(rows: pd.DataFrame, column: str) -> "pd.Series[float]":
    """Each seed's mean over its episodes, since only seeds are independent."""
    return rows[column].astype(float).groupby(rows["seed"]).mean().dropna()


def paired_gaps(first: "pd.Series[float]", second: "pd.Series[float]") -> "pd.Series[float]":
    """`first` minus `second` on each seed that both have. Both are indexed by seed, as `per_seed` gives them."""
    return (first - second).dropna()


def t_interval(samples: "pd.Series[float] | Floats") -> Estimate:
    values = np.asarray(samples, np.float64)
    if len(values) < 2:
        return Estimate(values.item() if len(values) else np.nan, np.nan, np.nan)
    mean, half = float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
    return Estimate(mean, mean - half, mean + half)


def _resampled_means(samples: Sequence["pd.Series[float]"]) -> Floats:
    """Shape (resamples, series). Seeds are resampled jointly, since settings with one seed share their draws."""
    table = pd.concat(list(samples), axis=1).sort_index().to_numpy(np.float64)
    present, rng = ~np.isnan(table), np.random.default_rng(0)
    filled, means = np.nan_to_num(table), []
    for _ in range(_RESAMPLES // 100):
        counts = rng.multinomial(len(table), np.full(len(table), 1 / len(table)), 100)
        drawn = counts @ present
        means.append(np.divide(counts @ filled, drawn, out=np.tile(np.nanmean(table, 0), (100, 1)), where=drawn > 0))
    return np.concatenate(means)


def _percentiles(estimate: float, resampled: Floats, samples: Sequence["pd.Series[float]"]) -> Estimate:
    if min(map(len, samples)) < 2 or not len(resampled):
        return Estimate(estimate, np.nan, np.nan)
    return Estimate(estimate, *np.percentile(resampled, [2.5, 97.5]).tolist())


def bootstrap(samples: Sequence["pd.Series[float]"]) -> Estimate:
    """The mean of several settings' means, each a series indexed by seed."""
    mean = float(np.mean([each.mean() for each in samples]))
    return _percentiles(mean, _resampled_means(samples).mean(axis=1), samples)


def exponent(sizes: Sequence[float], samples: Sequence["pd.Series[float]"]) -> Estimate | str:
    """The slope of log mean against log size, for samples that are not negative; or why there is none."""
    kept = [index for index, each in enumerate(samples) if each.mean() > 0 and sizes[index] > 0]
    if len(kept) < 3:
        return f"positive at only {len(kept)} of {len(samples)} points" if kept else "never positive"
    logs, samples = np.log([sizes[index] for index in kept]), [samples[index] for index in kept]
    resampled = _resampled_means(samples)
    resampled = resampled[(resampled > 0).all(axis=1)]
    slope = (logs - logs.mean()) / ((logs - logs.mean()) ** 2).sum()
    return _percentiles(float(np.log([each.mean() for each in samples]) @ slope), np.log(resampled) @ slope, samples)
