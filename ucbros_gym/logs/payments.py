"""Whether one column of amounts follows another, as what was paid follows the bid at first price."""

import numpy as np

from ucbros_gym.core.arrays import Bools, Floats
from ucbros_gym.logs.columns import spread_rows

# Rounding and fees may put a few rows on the wrong side of their bid. A pattern needs more than this share.
STRAY_SHARE = 0.02
# Two amounts that differ by no more than this share are equal.
ROUNDING = 1e-6
# A fixed share of the bid shows only among enough different bids, and is blurred by rounding to whole cents.
_FEWEST_BIDS_FOR_FEE = 10
_LEAST_BID_SPREAD = 0.1
FEE_ROUNDING = 0.02
_FEE_STRAY_SHARE = 0.1
# No fee changes a bid by more than this factor.
LARGEST_FEE = 2


def sampled_shares(amounts: Floats, bases: Floats, rows: Bools) -> tuple[Floats, Floats]:
    """For a sample of the rows that have both: the base, and the amount as a share of it."""
    (usable,) = np.nonzero(rows & (bases > 0) & (amounts >= 0))
    sample = usable[spread_rows(len(usable))]
    return bases[sample], amounts[sample] / bases[sample]


def are_varied(bids: Floats) -> bool:
    """Whether some bids differ enough for a pattern in what they paid to be no accident."""
    return bool(len(np.unique(bids)) >= _FEWEST_BIDS_FOR_FEE and bids.std() > _LEAST_BID_SPREAD * bids.mean())


def follow(amounts: Floats, bases: Floats, rows: Bools, is_expected: bool = False) -> bool:
    """Whether in these rows the amounts equal the bases, or are one fixed share of them, as after a fee.

    Unless that `is_expected`, a fixed share counts only if the bases vary.
    """
    sampled_bases, shares = sampled_shares(amounts, bases, rows)
    if len(shares) == 0:
        return False
    if np.mean(abs(shares - 1) > ROUNDING) < STRAY_SHARE:
        return True
    usual_share = np.median(shares)
    is_fixed = np.mean(abs(shares - usual_share) < FEE_ROUNDING * usual_share) > 1 - _FEE_STRAY_SHARE
    return bool(is_fixed and (is_expected or are_varied(sampled_bases)))
