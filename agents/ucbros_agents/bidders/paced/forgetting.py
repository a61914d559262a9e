"""What `contextual-ros` does when `changes.py` raises an alarm.

A change is at first taken to be for good: old prices are set aside, and old values are moved to the new level. But if
it turns back, it was a passing one, such as a day's cycle. Those average out over a campaign, and chasing them costs
more than it gains. So the agent then restores what it set aside, and heeds only changes that outlast that one.
"""

from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import scale_late
from ucbros_agents.bidders.paced.changes import PRICES, Watch, alarm
from ucbros_agents.bidders.paced.evidence import EARNED, PAID, WINS, Evidence
from ucbros_agents.engine.loop import Records, records
from ucbros_gym.compiled import inlined_kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats

# After prices change, all earlier rounds together count as this many times the rounds since.
_OLD_PRICE_WEIGHT = 2.0
# After values change, the earlier ones keep this share of their weight: they still show how value follows the signal.
_OLD_VALUE_WEIGHT = 0.5
# An alarm comes when luck has added to the change, so only this share of its size is believed.
_BELIEVED_SHARE = 0.7
_LARGEST_FACTOR = 5.0
# A change has turned back once an alarm undoes this share of it.
_TURNING_SHARE = 0.3
# Later changes must then last this many times as long as it did.
_PATIENCE = 2.0


class Past(NamedTuple):
    """The changes that the agent now believes in, and what it needs to undo them."""

    # `rounds` counts all that were played, and `rounds_aside` the weight of those that are set aside. `value_factor` is
    # what old values have been multiplied by, and `patience` how many rounds a change must last.
    now: Records
    prices_aside: Floats  # the rows of `Evidence.sums` up to PAID
    moves: Floats  # for PRICES and VALUES, the sum of the sizes of their changes
    starts: Floats  # and the round in which the first of those began


def first_past(evidence: Evidence) -> Past:
    """The state before any round."""
    now = records(rounds=0.0, rounds_aside=0.0, value_factor=1.0, patience=0.0)
    return Past(now, np.zeros_like(evidence.sums[:, : PAID + 1]), np.zeros(2), np.zeros(2))


@inlined_kernel
def _reweigh(
    past: Past, watch: Watch, evidence: Evidence, kept: float, restored: float, factor: float, rounds: float
) -> None:
    """Keep a share of the prices, restore a share of those set aside, and multiply the values by a factor.

    `rounds` is how long the change has lasted.
    """
    value_weight = 1.0 if factor == 1 else _OLD_VALUE_WEIGHT
    for cell in range(len(evidence.visits)):
        for bid in range(len(evidence.bids) if evidence.visits[cell] > 0 else 0):
            for row in range(PAID + 1):
                moved = (1 - kept) * evidence.sums[cell, row, bid] - restored * past.prices_aside[cell, row, bid]
                evidence.sums[cell, row, bid] -= moved
                past.prices_aside[cell, row, bid] += moved
            watch.times[cell, bid] *= kept
            watch.wins[cell, bid] *= kept
            evidence.sums[cell, WINS, bid] *= value_weight
            evidence.sums[cell, EARNED, bid] *= value_weight * factor
    now = past.now[0]
    now["rounds_aside"] = now["rounds"] - kept * (now["rounds"] - now["rounds_aside"]) - restored * now["rounds_aside"]
    now["value_factor"] *= factor

    scale_late(evidence.late, value_weight, value_weight * factor)
    sums = evidence.values[0]
    # The new level is only as sure as the rounds since the change. Were it surer, a false alarm could end all bidding.
    level_weight = 1.0 if factor == 1 else min(rounds / sums["rounds"], _OLD_VALUE_WEIGHT)
    sums["rounds"] *= level_weight
    sums["wins"] *= level_weight
    sums["total"] *= level_weight * factor
    # Values may have changed in size or in number. Of the two, this takes the one that leaves them noisier.
    sums["squares"] *= level_weight * factor * max(factor, 1.0)


@occasional_kernel
def follow(past: Past, watch: Watch, evidence: Evidence, watched: int) -> bool:
    """Check PRICES or VALUES, bring the evidence into line with any change, and say whether there was one."""
    now = past.now[0]
    rounds, size = alarm(watch, watched, now["rounds"], now["patience"])
    if rounds == 0:
        return False
    move = past.moves[watched]
    if move == 0:
        past.starts[watched] = now["rounds"] - rounds
    past.moves[watched] += size

    kept, restored, factor = 1.0, 0.0, 1.0
    has_turned_back = move != 0 and -size / move > _TURNING_SHARE
    if has_turned_back:
        now["patience"] = _PATIENCE * (now["rounds"] - past.starts[watched])
        past.moves[0] = past.moves[1] = 0.0
        restored, factor, rounds = 1.0, 1 / now["value_factor"], now["rounds"]
    elif watched == PRICES:
        kept = min(_OLD_PRICE_WEIGHT * rounds / (now["rounds"] - now["rounds_aside"]), 1.0)
    else:
        factor = min(max(1 + _BELIEVED_SHARE * size, 1 / _LARGEST_FACTOR), _LARGEST_FACTOR)
    _reweigh(past, watch, evidence, kept, restored, factor, rounds)
    if has_turned_back:
        now["value_factor"] = 1.0  # exactly, whatever the rounding
    return True
