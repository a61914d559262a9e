"""What `contextual-ros` adds to plain estimates: a prior on value, a shared curve of prices, and a watch for change.

`paced-ros` has None for its `Judgement`. numba then drops the rest of each function here, and so never compiles it.
"""

from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import unripe_worth
from ucbros_agents.bidders.paced.changes import CHECK_ROUNDS, PRICES, Watch, add_round, first_watch
from ucbros_agents.bidders.paced.evidence import OWN_OUTCOME, Evidence, record
from ucbros_agents.bidders.paced.forgetting import Past, first_past, follow
from ucbros_agents.bidders.paced.price_curve import (
    PriceCurve,
    add_outcome,
    doubt_level,
    first_curve,
    refresh,
    shared_chances,
)
from ucbros_agents.bidders.paced.price_model import chances_from_outcomes
from ucbros_agents.bidders.paced.prior import empty_wins, hearing
from ucbros_agents.bidders.value_bound import value_moments
from ucbros_agents.engine.loop import Record, Records, RoundOutcome, records
from ucbros_gym.compiled import inlined_kernel, kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats


class Judgement(NamedTuple):
    """The shared curve, the watch for change, and what the latest plan took to be true."""

    watches: bool  # it does not if the user has said how fast to forget
    curve: PriceCurve
    watch: Watch
    past: Past
    win_values: Floats  # the mean scaled value of a win with each bid in each cell
    # `empty_wins` is how many of the wins in `Evidence.values` are imagined. `mean` is the mean scaled value of a win,
    # `lump` its variance over that mean, and `hearing` is from `prior.py`.
    now: Records


def first_judgement(evidence: Evidence, watches: bool) -> Judgement:
    """The state before any round."""
    shape = len(evidence.visits), len(evidence.bids)
    now = records(empty_wins=0.0, mean=1.0, lump=1.0, hearing=1.0)
    return Judgement(watches, first_curve(evidence), first_watch(*shape), first_past(evidence), np.zeros(shape), now)


@kernel
def _add_prior(now: Record, evidence: Evidence, imagined_wins: float) -> None:
    """Put imagined wins into the evidence, which must have none. `now` is the record of `Judgement.now`."""
    evidence.values[0]["wins"] += imagined_wins
    now["empty_wins"] = imagined_wins


@kernel
def drop_prior(judgement: Judgement | None, evidence: Evidence) -> None:
    """Take the imagined wins out of the evidence, so that it can be reweighed."""
    if judgement is None:
        return
    now = judgement.now[0]
    evidence.values[0]["wins"] -= now["empty_wins"]
    now["empty_wins"] = 0.0


@occasional_kernel
def prepare(judgement: Judgement | None, evidence: Evidence, all_visits: float, pooled: Floats, target: float) -> None:
    """Get ready for a new plan, after `drop_prior`. `pooled` has the sums of all cells, and `target` is scaled."""
    if judgement is None:
        return
    now = judgement.now[0]
    now["hearing"] = hearing(evidence)
    _add_prior(now, evidence, empty_wins(evidence, pooled, target, now["hearing"]))
    mean, variance = value_moments(evidence.values[0])
    now["mean"] = mean
    now["lump"] = variance / mean
    if evidence.revealed == OWN_OUTCOME:
        refresh(judgement.curve, evidence, all_visits, pooled)


@occasional_kernel
def arm_chances(judgement: Judgement | None, evidence: Evidence, cell: int, pooled: Floats, chance: Floats) -> None:
    """Write an upper bound on each arm's chance to win in a cell, where a round shows only what its own bid did."""
    if judgement is None:
        chances_from_outcomes(evidence.sums[cell], chance)
    else:
        shared_chances(judgement.curve, evidence, cell, pooled, chance)


@kernel
def expect(judgement: Judgement | None, cell: int, mean: float, chance: Floats, value: Floats) -> None:
    """Note what the plan takes a cell's wins to be worth, from its mean value and its curves."""
    if judgement is None:
        return
    for bid in range(len(chance)):
        judgement.win_values[cell, bid] = value[bid] / chance[bid] if chance[bid] > 0 else mean


@kernel
def tempered(judgement: Judgement | None, optimism: float) -> float:
    """Lessen the factor by which value may pass its estimate. There is no need to buy news that is on its way."""
    if judgement is None:
        return optimism
    return float(1 + (optimism - 1) * judgement.now[0]["hearing"])


@kernel
def rounds_set_aside(judgement: Judgement | None) -> float:
    """The rounds whose prices no longer count."""
    if judgement is None:
        return 0.0
    return float(judgement.past.now[0]["rounds_aside"])


@kernel
def _has_changed(
    judgement: Judgement | None,
    evidence: Evidence,
    cell: int,
    outcome: RoundOutcome,
    unripe_before: float,
    horizon: float,
) -> bool:
    """Learn from a round that has been recorded, and say whether the market has changed."""
    if judgement is None:
        return False
    if evidence.revealed == OWN_OUTCOME:
        add_outcome(judgement.curve, cell, evidence.bids[outcome.action], outcome.won)
    if not judgement.watches:
        return False
    now = judgement.now[0]
    value_won = outcome.won * judgement.win_values[cell, outcome.action]
    value_deferred = now["mean"] * (unripe_worth(evidence.late) - unripe_before)
    add_round(judgement.watch, cell, outcome, value_won - value_deferred, now["lump"])

    past = judgement.past
    past.now[0]["rounds"] += 1
    if past.now[0]["rounds"] % CHECK_ROUNDS:
        return False
    imagined_wins = now["empty_wins"]
    drop_prior(judgement, evidence)
    has_changed = False
    for watched in range(2):  # PRICES and VALUES
        if follow(past, judgement.watch, evidence, watched, horizon):
            has_changed = True
            if watched == PRICES:
                doubt_level(judgement.curve)
    _add_prior(now, evidence, imagined_wins)
    return has_changed


@inlined_kernel
def take_in(
    judgement: Judgement | None, evidence: Evidence, cell: int, account: Record, outcome: RoundOutcome, curves: Floats
) -> bool:
    """Add a round to the evidence, and say whether the market has changed."""
    unripe_before = unripe_worth(evidence.late)
    record(evidence, cell, account, outcome, curves)
    return _has_changed(judgement, evidence, cell, outcome, unripe_before, account["horizon"])
