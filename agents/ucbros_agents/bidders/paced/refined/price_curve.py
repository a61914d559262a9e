"""One curve for the chance to win, which all cells share when a round shows only what its own bid did.

It is a logistic regression on the bid and the signal, which a Kalman filter updates after each round. So a bid that is
tried in one cell says something of every bid in every cell. The curve may have the wrong shape, so each bid's record in
all cells corrects it, and then each cell's own.
"""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.paced.evidence import CHANCE, LEAST_SIGNAL, TRIALS, Evidence, mean_signal
from ucbros_agents.bidders.paced.price_model import Curves, is_arm
from ucbros_gym.compiled import inlined_kernel, occasional_kernel
from ucbros_gym.core.arrays import Floats

# The curve counts as this many rounds beside a bid's record in all cells.
CURVE_ROUNDS = 10.0
# Beside one cell's record those two count as at most this many rounds, and as fewer where cells prove to differ.
SHARED_ROUNDS = 200.0
# When prices change, this is added to the variance of the curve's level.
_SHIFT_VARIANCE = 1.0

# The curve's terms are 1, the log of the bid, the bid, and then each signal. At first it expects an even chance at a
# third of the top bid, and is unsure of everything.
_FIRST_EVEN_BID = 1 / 3
_FIRST_WEIGHTS = (0.0, 1.5, 2.0)
_FIRST_SPREADS = (2.0, 1.0, 3.0)
_FIRST_SIGNAL_SPREAD = 0.7
_BID_TERMS = len(_FIRST_WEIGHTS)
# This keeps the logarithm of a bid of 0 finite.
_BID_OFFSET = 0.02
# A signal that is further from the typical one than this many factors of e counts as only so far.
_FURTHEST_PLACE = 3.0
# A chance that is near 0 or 1 is taken to have this much noise, so that one odd round does not look like a misfit.
_LEAST_NOISE = 0.1


class PriceCurve(NamedTuple):
    """The regression, and room to work on it."""

    weights: Floats
    covariance: Floats  # of the weights
    places: Floats  # each cell's signals less their means, of shape (cells, features). A lone signal is in logs.
    corrections: Floats  # for each bid, what its record in all cells adds to the curve's chance
    shared_rounds: Floats  # one number: what the corrected curve counts as, beside a cell's own record
    terms: Floats  # of the point last looked at
    gains: Floats  # the covariance times those terms


def first_curve(evidence: Evidence) -> PriceCurve:
    spreads = np.array(_FIRST_SPREADS + (_FIRST_SIGNAL_SPREAD,) * evidence.features)
    return PriceCurve(
        weights=np.array(_FIRST_WEIGHTS + (0.0,) * evidence.features),
        covariance=np.diag(spreads**2),
        places=np.zeros_like(evidence.signal_sums),
        corrections=np.zeros_like(evidence.bids),
        shared_rounds=np.array([SHARED_ROUNDS]),
        terms=np.zeros_like(spreads),
        gains=np.zeros_like(spreads),
    )


@occasional_kernel
def _chance_at(curve: PriceCurve, cell: int, bid: float) -> float:
    """The curve's chance that a scaled bid wins in a cell. It leaves that point's `terms` in the curve."""
    terms = curve.terms
    terms[0] = 1.0
    terms[1] = math.log((bid + _BID_OFFSET) / (_FIRST_EVEN_BID + _BID_OFFSET))
    terms[2] = bid - _FIRST_EVEN_BID
    log_odds = 0.0
    for term in range(len(terms)):
        if term >= _BID_TERMS:
            terms[term] = curve.places[cell, term - _BID_TERMS]
        log_odds += curve.weights[term] * terms[term]
    return 0.5 + 0.5 * math.tanh(log_odds / 2)  # the logistic function, in a form that cannot overflow


@occasional_kernel
def add_outcome(curve: PriceCurve, cell: int, bid: float, won: bool) -> None:
    """Move the curve towards a round's outcome."""
    chance = _chance_at(curve, cell, bid)
    weights, covariance, terms, gains = curve.weights, curve.covariance, curve.terms, curve.gains
    # A curve that is sure, and wrong, would otherwise leap.
    noise = max(chance * (1 - chance), (won - chance) ** 2 / 8)
    damping = 1.0
    for term in range(len(terms)):
        gains[term] = 0.0
        for other in range(len(terms)):
            gains[term] += covariance[term, other] * terms[other]
        damping += noise * gains[term] * terms[term]
    for term in range(len(terms)):
        weights[term] += gains[term] * (won - chance) / damping
        for other in range(len(terms)):
            covariance[term, other] -= noise * gains[term] * gains[other] / damping


@inlined_kernel
def doubt_level(curve: PriceCurve) -> None:
    """Let the curve's level move quickly again, after prices have changed."""
    curve.covariance[0, 0] += _SHIFT_VARIANCE


@inlined_kernel
def refresh(curve: PriceCurve, evidence: Evidence, all_visits: float, pooled: Floats) -> None:
    """Place each cell among the others, and correct the curve at each bid. `pooled` has the sums of all cells."""
    cells = len(evidence.visits)
    for feature in range(evidence.features):
        centre = 0.0
        for cell in range(cells):
            signal = mean_signal(evidence, cell, feature)
            place = math.log(max(signal, LEAST_SIGNAL)) if evidence.features == 1 else signal
            curve.places[cell, feature] = place
            centre += place * evidence.visits[cell] / max(all_visits, 1.0)
        for cell in range(cells):
            place = curve.places[cell, feature] - centre
            curve.places[cell, feature] = min(max(place, -_FURTHEST_PLACE), _FURTHEST_PLACE)

    # The misfit is how far cells stray from the corrected curve, beyond luck, as a share of one round's noise.
    misfit = 0.0
    misfit_weight = 1.0
    for bid in range(len(evidence.bids)):
        if pooled[TRIALS, bid] == 0:
            continue
        surprise = pooled[CHANCE, bid]
        for cell in range(cells):
            trials = evidence.sums[cell, TRIALS, bid]
            if trials > 0:
                chance = _chance_at(curve, cell, evidence.bids[bid])
                surprise -= trials * chance
                chance += curve.corrections[bid]
                error = evidence.sums[cell, CHANCE, bid] / trials - chance
                weight = trials / (trials + CURVE_ROUNDS)
                misfit += weight * weight * (error * error / max(chance * (1 - chance), _LEAST_NOISE) - 1 / trials)
                misfit_weight += weight * weight
        curve.corrections[bid] = surprise / (pooled[TRIALS, bid] + CURVE_ROUNDS)
    curve.shared_rounds[0] = 1 / min(max(misfit / misfit_weight, 1 / SHARED_ROUNDS), 1.0)


@inlined_kernel
def shared_win_rates(
    curve: PriceCurve, evidence: Evidence, cell: int, pooled: Floats, spacing: int, curves: Curves
) -> None:
    """Write each arm's `chance` to win in a cell. Its `trials` grow as cells that are alike try that bid."""
    own = evidence.sums[cell]
    shared_rounds = curve.shared_rounds[0]
    for bid in range(len(evidence.bids)):
        if is_arm(bid, len(evidence.bids), spacing):
            shared = _chance_at(curve, cell, evidence.bids[bid]) + curve.corrections[bid]
            shared = min(max(shared, 0.0), 1.0)
            rounds = own[TRIALS, bid] + shared_rounds
            curves.chance[bid] = (own[CHANCE, bid] + shared_rounds * shared) / rounds
            curves.trials[bid] = min(rounds, pooled[TRIALS, bid] + CURVE_ROUNDS)
