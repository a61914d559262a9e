"""What `contextual-ros` adds to plain estimates: a prior on value, a shared curve of prices, and a watch for change.

`paced-ros` has None for its `Refinements`. numba then drops the rest of each function here, and so never compiles it.
"""

from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.late import unripe_worth
from ucbros_agents.bidders.paced.evidence import OWN_OUTCOME, Evidence
from ucbros_agents.bidders.paced.price_model import Curves, own_win_rates
from ucbros_agents.bidders.paced.refined.changes import CHECK_ROUNDS, PRICES, Watch, add_round, first_watch
from ucbros_agents.bidders.paced.refined.forgetting import Past, first_past, follow
from ucbros_agents.bidders.paced.refined.price_curve import (
    PriceCurve,
    add_outcome,
    doubt_level,
    first_curve,
    refresh,
    shared_win_rates,
)
from ucbros_agents.bidders.paced.refined.prior import empty_wins, news_share
from ucbros_agents.bidders.value_bound import value_moments
from ucbros_agents.engine.loop import Records, RoundOutcome, records
from ucbros_gym.compiled import kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats


class Refinements(NamedTuple):
    """The shared curve, the watch for change, and what the latest estimates took to be true."""

    watches: bool  # it does not if the user has said how fast to forget
    curve: PriceCurve
    watch: Watch
    past: Past
    win_values: Floats  # the mean scaled value of a win with each bid in each cell
    # `empty_wins` and `news_share` are from `prior.py`. `mean` is the mean scaled value of a win, and `dispersion` its
    # variance over that mean.
    now: Records


def _first_beliefs() -> Records:
    return records(empty_wins=0.0, mean=1.0, dispersion=1.0, news_share=1.0)


def first_refinements(evidence: Evidence, watches: bool) -> Refinements:
    shape = len(evidence.visits), len(evidence.bids)
    curve, watch, past = first_curve(evidence), first_watch(*shape), first_past(evidence)
    return Refinements(watches, curve, watch, past, np.zeros(shape), _first_beliefs())


def upgraded(refinements: Refinements | None, evidence: Evidence) -> Refinements | None:
    """Unpickled refinements in today's form. Version 0.3 had other names, and kept the prior's wins in the evidence."""
    layout = _first_beliefs().dtype
    if refinements is None or refinements.now.dtype == layout:
        return refinements
    evidence.values["wins"] -= refinements.now["empty_wins"]
    return refinements._replace(now=refinements.now.view(layout))


@occasional_kernel
def refresh_refinements(
    refinements: Refinements | None, evidence: Evidence, all_visits: float, pooled: Floats, target: float
) -> None:
    """Bring the prior and the shared curve up to date. `pooled` has the sums of all cells, and `target` is scaled."""
    if refinements is None:
        return
    now = refinements.now[0]
    now["news_share"] = news_share(evidence)
    now["empty_wins"] = empty_wins(evidence, pooled, target, now["news_share"])
    mean, variance = value_moments(evidence.values[0], now["empty_wins"])
    now["mean"] = mean
    now["dispersion"] = variance / mean
    if evidence.revealed == OWN_OUTCOME:
        refresh(refinements.curve, evidence, all_visits, pooled)


@kernel
def prior_wins(refinements: Refinements | None) -> float:
    """The imagined wins of no value that the prior adds to the real ones."""
    if refinements is None:
        return 0.0
    return float(refinements.now[0]["empty_wins"])


@kernel
def share_of_news(refinements: Refinements | None) -> float:
    """The latest `news_share`. Without refinements the agent takes no account of it."""
    if refinements is None:
        return 1.0
    return float(refinements.now[0]["news_share"])


@kernel
def rounds_set_aside(refinements: Refinements | None) -> float:
    """The rounds whose prices no longer count."""
    if refinements is None:
        return 0.0
    return float(refinements.past.now[0]["rounds_aside"])


@occasional_kernel
def win_rates(
    refinements: Refinements | None, evidence: Evidence, cell: int, pooled: Floats, spacing: int, curves: Curves
) -> None:
    """Write each arm's `chance` to win in a cell, and its `trials`, where a round shows only what its own bid did."""
    if refinements is None:
        own_win_rates(evidence.sums[cell], curves)
    else:
        shared_win_rates(refinements.curve, evidence, cell, pooled, spacing, curves)


@kernel
def note_win_values(refinements: Refinements | None, cell: int, mean: float, curves: Curves) -> None:
    """Note what a cell's wins are expected to be worth, from its mean value and its curves, for `notice_change`."""
    if refinements is None:
        return
    for bid in range(len(curves.chance)):
        chance = curves.chance[bid]
        refinements.win_values[cell, bid] = curves.value[bid] / chance if chance > 0 else mean


@kernel
def notice_change(
    refinements: Refinements | None,
    evidence: Evidence,
    cell: int,
    outcome: RoundOutcome,
    unripe_before: float,
    horizon: float,
) -> bool:
    """Learn from a round that has just been added to the evidence, and say whether the market has changed.

    `unripe_before` is the `unripe_worth` from before it was added.
    """
    if refinements is None:
        return False
    if evidence.revealed == OWN_OUTCOME:
        add_outcome(refinements.curve, cell, evidence.bids[outcome.action], outcome.won)
    if not refinements.watches:
        return False
    now = refinements.now[0]
    value_won = outcome.won * refinements.win_values[cell, outcome.action]
    value_deferred = now["mean"] * (unripe_worth(evidence.late) - unripe_before)
    add_round(refinements.watch, cell, outcome, value_won - value_deferred, now["dispersion"])

    past = refinements.past
    past.now[0]["rounds"] += 1
    if past.now[0]["rounds"] % CHECK_ROUNDS:
        return False
    has_changed = False
    for watched in range(2):  # PRICES and VALUES
        if follow(past, refinements.watch, evidence, watched, horizon):
            has_changed = True
            if watched == PRICES:
                doubt_level(refinements.curve)
    return has_changed
