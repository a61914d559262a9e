"""Estimates of each bid's chance to win and expected payment, under any kind of feedback."""

import math

from ucbros_agents.bidders.paced.evidence import ALL_CURVES, BID_ALWAYS, BID_IF_WON, CHANCE, PAID, TRIALS, Evidence
from ucbros_gym.compiled import kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats

# Where feedback hides a bid's chance to win, this many standard errors are added, so that untried bids get tried.
OPTIMISM = 1.0
# A cell with few rounds of its own leans on the rounds of all cells together, which count as at most this many.
POOLED_ROUNDS = 10.0
# With only its own outcomes to learn from, the agent tries at most this many evenly spread bids, and the top one.
MAX_ARMS = 32


@kernel
def _known_payment(rule: int, bid: float, chance: float, learnt: float) -> float:
    """Give a bid's expected payment by the auction's rules, or the `learnt` estimate if they do not settle it."""
    if rule == BID_IF_WON:
        return bid * chance
    if rule == BID_ALWAYS:
        return bid
    return learnt


@occasional_kernel
def curves_from_rises(
    evidence: Evidence, own: Floats, pooled: Floats, chance: Floats, payment: Floats, work: Floats
) -> None:
    """Estimate a cell's curves by adding up their rises, from the lowest bid to the highest.

    Each rise is averaged over just the rounds that could have shown it. That is unbiased even when feedback is
    censored, because a round's bid is chosen before its prices are drawn.

    `own` has the cell's sums, of shape (5, bids), and `pooled` those of all cells. `chance` and the scaled `payment`
    receive the result. `work` is room for two rows.
    """
    bids = evidence.bids
    bid_count = len(bids)

    # Count the rounds that could have shown each rise. A round that shows one bid shows all lower ones too, so the
    # counts build up from the top bid down.
    pooled_weights = work[0]  # What a pooled round counts for, when the cell's own count for 1.
    weighted_trials = work[1]  # The cell's own rounds, plus the pooled ones at that weight.
    own_trials = 0.0
    pooled_trials = 0.0
    for bid in range(bid_count - 1, -1, -1):
        own_trials += own[TRIALS, bid]
        pooled_trials += pooled[TRIALS, bid]
        if evidence.features:
            pooled_weights[bid] = min(1.0, POOLED_ROUNDS / max(pooled_trials, 1.0))
        else:
            # There is only one cell, so the pooled rounds are its own and would be counted twice.
            pooled_weights[bid] = 0.0
        weighted_trials[bid] = own_trials + pooled_weights[bid] * pooled_trials

    # Average each rise, and add it to the curves so far.
    total_chance = 0.0
    total_payment = 0.0
    chance_variance = 0.0
    total_bonus = 0.0
    for bid in range(bid_count):
        pooled_weight = pooled_weights[bid]
        trials = weighted_trials[bid]
        chance_rise = (own[CHANCE, bid] + pooled_weight * pooled[CHANCE, bid]) / max(trials, 1.0)
        payment_rise = (own[PAID, bid] + pooled_weight * pooled[PAID, bid]) / max(trials, 1.0)

        if evidence.revealed != ALL_CURVES:
            # Lift the chance by its standard error. One imagined win, spread over all the bids, keeps that error
            # above 0 where no win has been seen.
            chance_variance += (chance_rise + 1 / bid_count) / (trials + 1)
            # The lower bids' rises already hold part of the lift, so this one adds only the rest.
            bonus_rise = OPTIMISM * math.sqrt(chance_variance) - total_bonus
            total_bonus += bonus_rise
            chance_rise += bonus_rise
            # The extra wins would be ones that only just need this bid, so they are priced at the bid.
            payment_rise += bonus_rise * bids[bid]

            # A chance cannot pass 1, so keep only the share of both rises that fits below it.
            headroom = max(1.0 - total_chance, 0.0)
            share_that_fits = min(1.0, headroom / chance_rise)
            chance_rise *= share_that_fits
            payment_rise *= share_that_fits

        # The hull needs curves that never fall.
        total_chance += max(chance_rise, 0.0)
        total_payment += max(payment_rise, 0.0)
        chance[bid] = total_chance
        payment[bid] = _known_payment(evidence.payment_rule, evidence.bids[bid], total_chance, total_payment)


@kernel
def is_arm(bid: int, bid_count: int) -> bool:
    """Whether a bid is one of the evenly spread *arms*, which alone are tried under OWN_OUTCOME."""
    arm_spacing = (bid_count + MAX_ARMS - 1) // MAX_ARMS  # The quotient, rounded up.
    return bid % arm_spacing == 0 or bid == bid_count - 1


@kernel
def with_optimism(win_rate: float, trials: float) -> float:
    """An upper bound on an arm's chance to win."""
    standard_error = math.sqrt(max(win_rate * (1 - win_rate), 0.0) / trials)
    # The term 1 / trials keeps the bound open when the win rate is so near 0 that its error is tiny.
    return win_rate + 2 * OPTIMISM * (standard_error + 1 / trials)


@occasional_kernel
def chances_from_outcomes(own: Floats, chance: Floats) -> None:
    """Write an upper bound on each arm's chance to win, from a cell's own sums. Other bids get 0."""
    for bid in range(len(chance)):
        # One imagined win makes an untried arm look certain to win.
        trials = own[TRIALS, bid] + 1
        win_rate = (own[CHANCE, bid] + 1) / trials
        chance[bid] = with_optimism(win_rate, trials) if is_arm(bid, len(chance)) else 0.0


@occasional_kernel
def curves_from_chances(evidence: Evidence, own: Floats, chance: Floats, payment: Floats) -> None:
    """Finish a cell's curves from each arm's `chance`. The other bids keep a chance of 0, and so stay off the hull."""
    bid_count = len(evidence.bids)
    # A bid wins no more often than a higher one, so going down from the top lets each bound cap all those below it.
    tightest_bound = 1.0
    for bid in range(bid_count - 1, -1, -1):
        if is_arm(bid, bid_count):
            tightest_bound = min(tightest_bound, chance[bid])
            chance[bid] = tightest_bound

    # The hull needs payments that never fall, so each is at least the one before.
    highest_payment = 0.0
    for bid in range(bid_count):
        # The imagined win was free, so an untried arm also looks cheap.
        price_per_win = own[PAID, bid] / (own[CHANCE, bid] + 1)
        learnt_payment = chance[bid] * price_per_win
        expected_payment = _known_payment(evidence.payment_rule, evidence.bids[bid], chance[bid], learnt_payment)
        highest_payment = max(highest_payment, expected_payment)
        payment[bid] = highest_payment
