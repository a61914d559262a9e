"""Estimates of each bid's chance to win and expected payment, under any kind of feedback."""

import math

from ucbros_agents.bidders.paced.evidence import ALL_CURVES, BID_ALWAYS, BID_IF_WON, CHANCE, PAID, TRIALS, Evidence
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats

# Standard errors added to a chance that feedback hides, so that untried bids get tried.
OPTIMISM = 1.0
# A cell's curves start from all cells' together, counted as this many rounds.
POOLED_ROUNDS = 10.0
# With only its own outcomes to learn from, the agent tries at most this many bids.
MAX_ARMS = 32


@kernel
def _known_payment(evidence: Evidence, bid: int, chance: float, learnt: float) -> float:
    if evidence.payment_rule == BID_IF_WON:
        return float(evidence.bids[bid] * chance)
    return float(evidence.bids[bid]) if evidence.payment_rule == BID_ALWAYS else learnt


@kernel
def curves_from_rises(evidence: Evidence, own: Floats, pooled: Floats, chance: Floats, payment: Floats) -> None:
    """Add up the curves' rises, each averaged over just the rounds that could have revealed it.

    Under censoring that is unbiased, since a round's bid is chosen before its prices are drawn.
    """
    bids = len(evidence.bids)
    own_trials = pooled_trials = 0.0
    for bid in range(bids - 1, -1, -1):
        own_trials += own[TRIALS, bid]
        pooled_trials += pooled[TRIALS, bid]
        borrowed = min(1.0, POOLED_ROUNDS / max(pooled_trials, 1.0)) if evidence.features else 0.0
        chance[bid] = borrowed  # both arrays hold working figures until the pass below
        payment[bid] = own_trials + borrowed * pooled_trials
    total_chance = total_paid = variance = bonus = 0.0
    for bid in range(bids):
        borrowed, trials = chance[bid], payment[bid]
        rise = (own[CHANCE, bid] + borrowed * pooled[CHANCE, bid]) / max(trials, 1.0)
        paid = (own[PAID, bid] + borrowed * pooled[PAID, bid]) / max(trials, 1.0)
        if evidence.revealed != ALL_CURVES:
            variance += (rise + 1 / bids) / (trials + 1)
            extra = OPTIMISM * math.sqrt(variance) - bonus
            bonus += extra
            rise, paid = rise + extra, paid + extra * evidence.bids[bid]
            possible = min(1.0, max(1.0 - total_chance, 0.0) / rise)
            rise, paid = rise * possible, paid * possible
        total_chance += max(rise, 0.0)
        total_paid += max(paid, 0.0)
        chance[bid], payment[bid] = total_chance, _known_payment(evidence, bid, total_chance, total_paid)


@kernel
def curves_from_outcomes(evidence: Evidence, own: Floats, chance: Floats, payment: Floats) -> None:
    """Upper bounds on the chances of some evenly spread bids; a bid wins no more than any higher one.

    The bids in between get a chance of 0, which keeps them off the hull.
    """
    bids = len(evidence.bids)
    stride, bound = -(-bids // MAX_ARMS), 1.0
    for bid in range(bids - 1, -1, -1):
        chance[bid] = 0.0
        if bid % stride == 0 or bid == bids - 1:
            trials = own[TRIALS, bid] + 1
            mean = (own[CHANCE, bid] + 1) / trials
            bound = min(bound, mean + 2 * OPTIMISM * (math.sqrt(mean * (1 - mean) / trials) + 1 / trials))
            chance[bid] = bound
    dearest = 0.0
    for bid in range(bids):
        price = own[PAID, bid] / (own[CHANCE, bid] + 1)
        dearest = max(dearest, _known_payment(evidence, bid, chance[bid], chance[bid] * price))
        payment[bid] = dearest
