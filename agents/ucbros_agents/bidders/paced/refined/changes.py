"""Noticing that the market has changed, by Page's CUSUM test.

Wins and values are each compared with what the agent expected. For each of several sizes of change, up and down, a test
sums the log of how much likelier the surprises are under that change, and starts again when the sum falls below 0.
A sum that passes a limit is an alarm, and its stretch of rounds says how large the change is, and how recent.
"""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.engine.loop import RoundOutcome
from ucbros_gym.compiled import inlined_kernel
from ucbros_gym.core.arrays import Floats

# The changes that are looked for, in the log odds of a win and in the log of its value.
_SHIFTS = (-0.8, -0.4, -0.2, 0.2, 0.4, 0.8)
# The tests are brought up to date this often, in rounds.
CHECK_ROUNDS = 16
# Evidence of x arises by luck about once in e^x rounds or more. So the limit is the log of the rounds played and this
# many more, plus a margin.
_FIRST_ROUNDS = 1000
_LIMIT_MARGIN = 2.5

# What is watched.
PRICES, VALUES = range(2)
# The sums over a stretch of rounds: what happened less what was expected, the variance of that, and the rounds.
_SURPRISE, _VARIANCE, _ROUNDS = range(3)
# The first stretch has the rounds since the last check. Each other one belongs to a test.
_LATEST = 0


class Watch(NamedTuple):
    """The tests, and the record from which they expect wins."""

    times: Floats  # how often each bid was placed in each cell, of shape (cells, bids)
    wins: Floats  # how often it won there
    stretches: Floats  # of shape (2, 1 + shifts, 3), for PRICES and for VALUES


def first_watch(cells: int, bid_count: int) -> Watch:
    return Watch(np.zeros((cells, bid_count)), np.zeros((cells, bid_count)), np.zeros((2, 1 + len(_SHIFTS), 3)))


@inlined_kernel
def add_round(watch: Watch, cell: int, outcome: RoundOutcome, expected_value: float, dispersion: float) -> None:
    """Note a round's surprises. In units of its dispersion, value is like a count: its variance is its mean."""
    stretches = watch.stretches
    times = watch.times[cell, outcome.action]
    wins = watch.wins[cell, outcome.action]
    if times >= 1:
        # A rate of exactly 0 or 1 would claim to have no noise.
        rate = (wins + 0.5) / (times + 1)
        stretches[PRICES, _LATEST, _SURPRISE] += outcome.won - wins / times
        stretches[PRICES, _LATEST, _VARIANCE] += rate * (1 - rate) * (1 + 1 / times)
    watch.times[cell, outcome.action] = times + 1
    watch.wins[cell, outcome.action] = wins + outcome.won
    stretches[VALUES, _LATEST, _SURPRISE] += (outcome.value - expected_value) / dispersion
    stretches[VALUES, _LATEST, _VARIANCE] += expected_value / dispersion


@inlined_kernel
def alarm(watch: Watch, watched: int, rounds_played: float, patience: float) -> tuple[float, float]:
    """Bring the tests of PRICES or of VALUES up to date. No change counts until it has lasted `patience` rounds.

    On an alarm it returns the rounds since the change, and its size: the surprise over its variance. Else both are 0.
    """
    stretches = watch.stretches[watched]
    best_evidence = math.log(rounds_played + _FIRST_ROUNDS) + _LIMIT_MARGIN
    rounds = 0.0
    size = 0.0
    for test in range(1, len(stretches)):
        surprise = stretches[test, _SURPRISE] + stretches[_LATEST, _SURPRISE]
        variance = stretches[test, _VARIANCE] + stretches[_LATEST, _VARIANCE]
        length = stretches[test, _ROUNDS] + CHECK_ROUNDS
        shift = _SHIFTS[test - 1]
        # This is Poisson's log likelihood ratio for a rise. For a fall, or for wins, it errs on the safe side.
        evidence = shift * surprise - (math.exp(abs(shift)) - 1 - abs(shift)) * variance
        if evidence > best_evidence and variance > 0 and length > patience:
            best_evidence, rounds, size = evidence, length, surprise / variance
        goes_on = evidence > 0
        stretches[test, _SURPRISE] = goes_on * surprise
        stretches[test, _VARIANCE] = goes_on * variance
        stretches[test, _ROUNDS] = goes_on * length
    stretches_to_clear = len(stretches) if rounds else 1  # an alarm starts every test again
    for stretch in range(stretches_to_clear):
        for column in range(3):
            stretches[stretch, column] = 0.0
    return rounds, size
