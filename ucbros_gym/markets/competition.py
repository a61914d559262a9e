"""Distributions of the competing bids, as weights over the bid grid."""

import itertools
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.core.checks import MissingFileError, UsageError
from ucbros_gym.core.limits import MAX_AUCTION_KINDS


def uniform(bids: Floats) -> Floats:
    return np.ones(len(bids))


def beta_binomial(bids: Floats, a: float = 4.0, b: float = 4.0) -> Floats:
    """BB(a, b) on the bids' indices."""
    a, b = checks.positive("a", a), checks.positive("b", b)
    top = len(bids) - 1
    index = np.arange(top)
    ratios = np.log((top - index) * (index + a)) - np.log((index + 1) * (top - index - 1 + b))
    logs = np.append(0.0, np.cumsum(ratios))
    return np.asarray(np.exp(logs - logs.max()))


def log_normal(bids: Floats, median: float = 0.3, sigma: float = 0.5) -> Floats:
    """Log-normal, rounded to the nearest bid. `median` is a share of the top bid."""
    median, sigma = checks.positive("median", median), checks.positive("sigma", sigma)
    scores = np.log((bids[:-1] + bids[1:]) / (2 * median * bids[-1])) / sigma
    return np.diff([0.0, *(math.erfc(-score / math.sqrt(2)) / 2 for score in scores), 1.0])


def highest_of(bids: Floats, n: int = 3, each: object = "uniform") -> Floats:
    """The highest of `n` independent rivals, who each bid by the distribution `each`."""
    return tilt(competition_weights(each, bids), checks.integer("n", n, 1, 10_000))


def tilt(weights: Floats, power: float) -> Floats:
    """The distribution whose CDF is that of `weights` to this power. Powers above 1 are dearer."""
    return np.diff(np.cumsum(weights) ** power, prepend=0.0)


_NAMED: dict[str, Callable[..., Floats]] = {
    "uniform": uniform,
    "beta_binomial": beta_binomial,
    "log_normal": log_normal,
    "highest_of": highest_of,
}


def competition_weights(given: object, bids: Floats) -> Floats:
    if isinstance(given, str | Mapping):
        given = checks.named("competition", given, _NAMED, bids)
    weights = checks.weights("competition", given)
    if len(weights) != len(bids):
        raise UsageError(
            f"competition has {len(weights)} weights for {len(bids)} bids. Give one weight for each bid, "
            f"or name a distribution: {', '.join(_NAMED)}."
        )
    return weights


def histogram_weights(given: object, key: str) -> Floats:
    """Weights from a list of counts, or from a JSON file that holds one, bare or under `key`."""
    if isinstance(given, str | Path):
        path = Path(given)
        if not path.is_file():
            raise MissingFileError(f"There is no histogram at {path}; check the path.")
        try:
            given = json.loads(path.read_bytes())
        except ValueError as error:
            raise UsageError(f"{path} is not JSON ({error}); give a list of counts.") from None
        if isinstance(given, dict):
            given = given[checks.choice("histogram key", key, given)]
    return checks.weights("The price histogram", given)


def check_kinds(count: int) -> None:
    if count > MAX_AUCTION_KINDS:
        raise UsageError(
            f"This market has {count:,} kinds of auction, and the exact oracle takes at most "
            f"{MAX_AUCTION_KINDS:,}. Use fewer bids, slots, contexts or phases."
        )


def line_ups(levels: int, slots: int) -> Ints:
    """Every way that `slots` rivals can stand on `levels` prices, each from the highest down."""
    if slots == 1:
        return np.arange(levels)[:, None]
    check_kinds(math.comb(levels + slots - 1, slots))
    return np.array(list(itertools.combinations_with_replacement(range(levels), slots)))[:, ::-1]


def line_up_chances(highest: Floats, rivals: Ints) -> Floats:
    """The chance of each line-up, for independent and alike rivals whose highest bid follows `highest`."""
    slots = rivals.shape[1]
    if slots == 1:
        return highest
    each = tilt(highest, 1 / slots)
    chance, repeats = each[rivals[:, 0]], np.ones(len(rivals))
    for slot in range(1, slots):
        repeats = np.where(rivals[:, slot] == rivals[:, slot - 1], repeats + 1, 1)
        chance = chance * each[rivals[:, slot]] * (slot + 1) / repeats
    return chance
