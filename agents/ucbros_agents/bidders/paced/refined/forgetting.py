"""What `contextual-ros` does when `changes.py` raises an alarm.

A change is at first taken to be for good: old prices are set aside, and old values are moved to the new level. But if
it turns back, it was a passing one, such as a day's cycle. Those average out over a campaign, and chasing them costs
more than it gains. So the agent then restores what it set aside, and heeds only changes that outlast that one.
"""

from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import scale_late
from ucbros_agents.bidders.paced.evidence import EARNED, PAID, WINS, Evidence
from ucbros_agents.bidders.paced.refined.changes import PRICES, Watch, alarm
from ucbros_agents.engine.loop import Records, records
from ucbros_gym.auction.pacing import mean_win_value
from ucbros_gym.compiled import inlined_kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats

# After prices change, all earlier rounds together count as this many times the rounds since.
_OLD_PRICE_WEIGHT = 10.0
# After values change, the earlier ones keep this share of their weight: they still show how value follows the signal.
_OLD_VALUE_WEIGHT = 0.5
# An alarm comes when luck has added to the change, which may also pass. So only this share of its size is believed.
_BELIEVED_SHARE = 0.5
_LARGEST_FACTOR = 5.0
# A change has turned back once an alarm undoes this share of it.
_TURNING_SHARE = 0.3
# Later changes must then last this many times as long as it did.
_PATIENCE = 2.0
# A change that lasted for more than this share of the horizon is too slow to average out, even if it turns back.
_LONGEST_PASSING = 0.25

# The columns of `Past.moves`: the sum of the sizes of the changes that are believed in, and the round in which the
# first of them began.
_SIZE, _START = range(2)


class Past(NamedTuple):
    """The changes that the agent now believes in, and what it needs to undo them."""

    # `rounds` counts all that were played, and `patience` is the rounds that a new change must last. The others are
    # what has been taken out of the evidence: the rounds of prices, and the wins and the value in `Evidence.values`.
    now: Records
    prices_aside: Floats  # the rows of `Evidence.sums` up to PAID
    moves: Floats  # a row each for PRICES and VALUES


def first_past(evidence: Evidence) -> Past:
    now = records(rounds=0.0, patience=0.0, rounds_aside=0.0, wins_aside=0.0, total_aside=0.0)
    return Past(now, np.zeros_like(evidence.sums[:, : PAID + 1]), np.zeros((2, 2)))


@inlined_kernel
def _reweigh_prices(past: Past, watch: Watch, evidence: Evidence, rounds: float, has_turned_back: bool) -> None:
    """Set most prices aside after a change of so many rounds, or restore them all if it has turned back."""
    now = past.now[0]
    rounds_kept = now["rounds"] - now["rounds_aside"]
    kept = 1.0 if has_turned_back else min(_OLD_PRICE_WEIGHT * rounds / rounds_kept, 1.0)
    now["rounds_aside"] = 0.0 if has_turned_back else now["rounds"] - kept * rounds_kept
    sums, aside = evidence.sums, past.prices_aside
    for cell in range(len(evidence.visits)):
        for bid in range(len(evidence.bids)):
            for row in range(PAID + 1):
                moved = -aside[cell, row, bid] if has_turned_back else (1 - kept) * sums[cell, row, bid]
                sums[cell, row, bid] -= moved
                aside[cell, row, bid] += moved
            watch.times[cell, bid] *= kept
            watch.wins[cell, bid] *= kept


@inlined_kernel
def _reweigh_values(past: Past, evidence: Evidence, rounds: float, size: float, has_turned_back: bool) -> None:
    """Move the values to a new level after a change, or to the mean of all rounds if it has turned back."""
    now = past.now[0]
    sums = evidence.values[0]
    all_wins = sums["wins"] + now["wins_aside"]
    all_value = sums["total"] + now["total_aside"]
    if has_turned_back:
        factor = mean_win_value(all_value, all_wins, 1.0) / mean_win_value(sums["total"], sums["wins"], 1.0)
        weight = _OLD_VALUE_WEIGHT
    else:
        factor = min(max(1 + _BELIEVED_SHARE * size, 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)
        # The new level is only as sure as the rounds since. Were it surer, a false alarm could end all bidding.
        weight = min(rounds / sums["rounds"], _OLD_VALUE_WEIGHT)
    sums["rounds"] *= weight
    sums["wins"] *= weight
    sums["total"] *= weight * factor
    # Values may have changed in size or in number. Of the two, this takes the one that leaves them noisier.
    sums["squares"] *= weight * factor * max(factor, 1.0)
    now["wins_aside"] = all_wins - sums["wins"]
    now["total_aside"] = all_value - sums["total"]

    scale_late(evidence.late, _OLD_VALUE_WEIGHT, _OLD_VALUE_WEIGHT * factor)
    for cell in range(len(evidence.visits)):
        for bid in range(len(evidence.bids)):
            evidence.sums[cell, WINS, bid] *= _OLD_VALUE_WEIGHT
            evidence.sums[cell, EARNED, bid] *= _OLD_VALUE_WEIGHT * factor


@occasional_kernel
def follow(past: Past, watch: Watch, evidence: Evidence, watched: int, horizon: float) -> bool:
    """Check PRICES or VALUES, bring the evidence into line with any change, and say whether there was one."""
    now = past.now[0]
    move = past.moves[watched]
    # A change that is already believed in may turn back at any time.
    patience = now["patience"] if move[_SIZE] == 0 else 0.0
    rounds, size = alarm(watch, watched, now["rounds"], patience)
    if rounds == 0:
        return False
    age = now["rounds"] - move[_START]
    if age > _LONGEST_PASSING * horizon:
        move[_SIZE] = 0.0
    has_turned_back = move[_SIZE] != 0 and -size / move[_SIZE] > _TURNING_SHARE
    if move[_SIZE] == 0:
        move[_START] = now["rounds"] - rounds
    move[_SIZE] += size
    if has_turned_back:
        move[_SIZE] = 0.0
        now["patience"] = max(now["patience"], _PATIENCE * age)

    if watched == PRICES:
        _reweigh_prices(past, watch, evidence, rounds, has_turned_back)
    else:
        _reweigh_values(past, evidence, rounds, size, has_turned_back)
    return True
