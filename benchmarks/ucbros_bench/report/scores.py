"""The score that agents are ranked by: the steady shortfall or, where runs lack that, the plain one.

    steady shortfall = (mean of steady regret, as a share)+  +  mean of each violation+, as a share

The first positive part is taken after the mean over seeds. Taken run by run, it would count noise as loss.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ucbros_bench.core.stats import Estimate, mean_interval, paired_difference
from ucbros_bench.storage.results import STEADY_COLUMNS
from ucbros_gym.core.arrays import Floats

NO_ESTIMATE = Estimate(math.nan, math.nan, math.nan)
_STEADY_PARTS = STEADY_COLUMNS[1:]
# What a score is split into. Plain regret stands in for the first three where there is no steady regret.
CAUSES = (*_STEADY_PARTS, "plain_regret", "over_budget", "other_violations")


def episode_shares(runs: pd.DataFrame) -> pd.DataFrame:
    """Each episode's losses, as the shares that make up a shortfall. A row with no shortfall gives NaN throughout."""
    shortfall = runs["shortfall"].astype(float)
    best_total = (runs["optimum"] * runs["horizon"]).astype(float).where(shortfall.notna())
    shares = runs[STEADY_COLUMNS].astype(float).div(best_total, axis=0)
    shares["shortfall"] = shortfall
    shares["plain_regret"] = runs["regret"].astype(float).clip(lower=0) / best_total
    shares["violations"] = (shortfall - shares["plain_regret"]).clip(lower=0)
    overspend = (runs["budget_violation"].astype(float) / runs["budget"].astype(float)).fillna(0)
    shares["over_budget"] = overspend.clip(lower=0).where(shortfall.notna())
    shares["other_violations"] = (shares["violations"] - shares["over_budget"]).clip(lower=0)
    return shares


class Sample(NamedTuple):
    """One agent's runs on one setting."""

    shares: pd.DataFrame  # the mean of `episode_shares` for each seed
    is_steady: bool  # whether to score them by steady regret

    @property
    def regret(self) -> "pd.Series[float]":
        """Each seed's regret, as a share. Only the steady one can be negative."""
        return self.shares["steady_regret" if self.is_steady else "plain_regret"]

    def causes(self) -> "pd.Series[float]":
        """The score, split into parts that are not negative.

        An agent that breaks a constraint gains by it. That gain is taken off the other parts of its steady regret, in
        proportion to their size.
        """
        means = self.shares.mean().reindex(list(CAUSES)).fillna(0).clip(lower=0)
        gross = means[_STEADY_PARTS].sum()
        if self.is_steady:
            means["plain_regret"] = 0.0
        means[_STEADY_PARTS] *= max(self.regret.mean(), 0) / gross if self.is_steady and gross > 0 else 0.0
        return means


def _covering(estimates: Sequence[Estimate]) -> Estimate:
    """The first estimate's figure, with an interval that covers them all."""
    _, lows, highs = np.transpose(estimates)
    return Estimate(estimates[0].mean, float(lows.min()), float(highs.max()))


class Score:
    """One agent's score on one or more settings, which count equally. No sample may have gaps.

    Once it is known whether a setting's mean regret is positive, the score is a mean of one number for each seed. Where
    that is in doubt, intervals cover both cases.
    """

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._samples = samples
        # Both tables have a row for each setting and a column for each seed.
        regrets = pd.concat([sample.regret for sample in samples], axis=1).sort_index().to_numpy().T
        violations = pd.concat([sample.shares["violations"] for sample in samples], axis=1).sort_index().to_numpy().T
        means, lows, highs = np.transpose([mean_interval(regret) for regret in regrets])
        is_steady = np.array([sample.is_steady for sample in samples])
        is_in_doubt = is_steady & (lows < 0) & (highs > 0)
        is_positive = means > 0
        counted = [is_positive]
        if is_in_doubt.any():
            counted += [is_positive | is_in_doubt, is_positive & ~is_in_doubt]
        self._cases: list[Floats] = [violations + regrets * counts[:, np.newaxis] for counts in counted]

    @property
    def by_seed(self) -> Floats:
        """For each setting, the number on each seed whose mean is the score."""
        return self._cases[0]

    def estimate(self) -> Estimate:
        """The score and its 95% interval."""
        return _covering([mean_interval(*case) for case in self._cases])

    def minus(self, other: "Score") -> Estimate:
        """By how much this score is worse than another on the very same settings and seeds, with a paired interval."""
        return _covering([paired_difference(*pair) for pair in itertools.product(self._cases, other._cases)])

    def plain(self) -> float:
        """The mean of the plain shortfall on the same runs."""
        return float(np.mean([sample.shares["shortfall"].mean() for sample in self._samples]))

    def causes(self) -> "pd.Series[float]":
        """How much of the score each of `CAUSES` accounts for."""
        return pd.concat([sample.causes() for sample in self._samples], axis=1).mean(axis=1)
