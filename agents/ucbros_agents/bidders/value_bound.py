"""The running estimate of an impression's value, and its upper confidence bound."""

import math

from ucbros_agents.engine.loop import Record, Records, RoundOutcome, records
from ucbros_gym.compiled import kernel

# The bound fails with a chance near rounds ** -CONFIDENCE. It widens while nothing is won, so that a bidder
# whose bound fell too low tries again.
CONFIDENCE = 1.0


def value_sums() -> Records:
    return records(rounds=0.0, wins=0.0, total=0.0, squares=0.0)


@kernel
def add_value(sums: Record, outcome: RoundOutcome) -> None:
    sums["rounds"] += 1
    sums["wins"] += outcome.won
    sums["total"] += outcome.value
    sums["squares"] += outcome.value**2


@kernel
def value_moments(sums: Record) -> tuple[float, float]:
    """Mean and variance, counting one imagined win that is as likely worth everything as nothing.

    That keeps the mean above 0 before the first rare conversion.
    """
    wins = sums["wins"] + 1
    mean = (sums["total"] + 0.5) / wins
    return mean, max((sums["squares"] + 0.5) / wins - mean**2, 1e-18)


@kernel
def value_upper_bound(sums: Record) -> float:
    """Empirical Bernstein."""
    (mean, variance), wins = value_moments(sums), sums["wins"] + 1
    doubt = CONFIDENCE * math.log(sums["rounds"] + 2) / wins
    return float(min(1.0, mean + math.sqrt(2 * variance * doubt) + doubt))


@kernel
def rounds_per_value(sums: Record) -> float:
    """The mean time between values, if all were of one size and as noisy in sum: for clicks, between clicks."""
    return float((sums["squares"] + 0.5) * (sums["rounds"] + 1) / (sums["total"] + 0.5) ** 2)
