"""What `paced-ros` has seen, by signal cell and by bid."""

import math
from typing import NamedTuple

import numpy as np

from ucbros_agents.bidders.value_bound import add_value, value_sums
from ucbros_agents.engine.loop import Record, Records, RoundOutcome
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Observation

# What a round reveals: all of the curves; the curves up to the bid, on a win; the rival's bid, on a win in
# second price; or just the outcome of the bid placed.
ALL_CURVES, CURVES_ON_WIN, PRICE_ON_WIN, OWN_OUTCOME = range(4)
# How the payment follows from the chance to win, where the auction's rules say so.
LEARNT, BID_IF_WON, BID_ALWAYS = range(3)
# The rows of `Evidence.sums`.
TRIALS, CHANCE, PAID, WINS, EARNED = range(5)

_MAX_CELLS = 256
_MAX_CELL_BIDS = 2**21
_OCTAVES = 32
_MAX_FEATURES = 8


class Evidence(NamedTuple):
    """Sums over past rounds, with money and value scaled to [0, 1].

    `sums[cell, TRIALS, b]` counts rounds that revealed the curves up to bid b. CHANCE and PAID sum the rise of x
    and q at b. WINS and EARNED put each win and its value at the lowest bid that would have got it. Under
    OWN_OUTCOME all of them are instead plain sums over the rounds in which b was placed.
    """

    bids: Floats
    revealed: int
    payment_rule: int
    wins_ties: bool
    features: int
    levels: int
    visits: Floats
    signal_sums: Floats
    sums: Floats
    values: Records


def _revealed(problem: Problem) -> int:
    if problem.feedback == "full":
        return ALL_CURVES
    if problem.feedback == "censored" and problem.reveals.lower_bids:
        return CURVES_ON_WIN
    return PRICE_ON_WIN if problem.reveals.rival_bid else OWN_OUTCOME


def _payment_rule(problem: Problem) -> int:
    if problem.feedback == "full" or not problem.reveals.own_price:
        return LEARNT
    return BID_ALWAYS if problem.charges_losers else BID_IF_WON


def no_evidence(problem: Problem, use_signal: bool) -> Evidence:
    most_cells = min(_MAX_CELLS, _MAX_CELL_BIDS // len(problem.bids))
    features = min(problem.signal_size, _MAX_FEATURES, most_cells.bit_length() - 1) if use_signal else 0
    levels = int(most_cells ** (1 / features) + 1e-9) if features else 1
    cells = levels**features
    return Evidence(
        bids=problem.bids / problem.max_bid,
        revealed=_revealed(problem),
        payment_rule=_payment_rule(problem),
        wins_ties=problem.ties != "lose",
        features=features,
        levels=levels,
        visits=np.zeros(cells),
        signal_sums=np.zeros((cells, features)),
        sums=np.zeros((cells, 5, len(problem.bids))),
        values=value_sums(),
    )


@kernel
def visit(evidence: Evidence, signal: Observation) -> int:
    """Count a round in its signal's cell, and return the cell.

    One signal is cut on a log scale, as suits predicted rates. Several are each cut evenly.
    """
    cell, levels = 0, evidence.levels
    for feature in range(evidence.features):
        place = float(signal[feature])
        if evidence.features == 1:
            place = 1 + math.log2(max(place, 2.0**-_OCTAVES)) / _OCTAVES
        cell = cell * levels + min(max(int(place * levels), 0), levels - 1)
    evidence.visits[cell] += 1
    for feature in range(evidence.features):
        evidence.signal_sums[cell, feature] += signal[feature]
    return cell


@kernel
def record(evidence: Evidence, cell: int, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    sums, action, revealed = evidence.sums[cell], outcome.action, evidence.revealed
    add_value(evidence.values[0], outcome)
    top = len(evidence.bids) - 1 if revealed == ALL_CURVES else action
    sums[TRIALS, top] += 1
    if revealed in (OWN_OUTCOME, PRICE_ON_WIN):
        level = action
        if revealed == PRICE_ON_WIN and outcome.won:
            least = outcome.spend if evidence.wins_ties else np.nextafter(outcome.spend, 2.0)
            level = min(action, int(np.searchsorted(evidence.bids, least)))
        sums[CHANCE, level] += outcome.won
        sums[PAID, level] += outcome.spend
        sums[WINS, level] += outcome.won
        sums[EARNED, level] += outcome.value
    elif outcome.curves_seen:
        # Curves seen only on a win stand in for the rounds that this bid would have lost by luck.
        per_win = 1 / curves[ALLOCATION, action] if outcome.won else 0.0
        weight = 1.0 if revealed == ALL_CURVES else per_win
        weight_per_money = weight / account["max_bid"]
        chance_below = paid_below = 0.0
        for bid in range(top + 1):
            rise = curves[ALLOCATION, bid] - chance_below
            sums[CHANCE, bid] += weight * rise
            sums[PAID, bid] += weight_per_money * (curves[PAYMENT, bid] - paid_below)
            chance_below, paid_below = curves[ALLOCATION, bid], curves[PAYMENT, bid]
            if rise > 0 and bid <= action:
                sums[WINS, bid] += per_win * rise
                sums[EARNED, bid] += per_win * rise * outcome.value


@kernel
def fade(evidence: Evidence, kept: float) -> None:
    """Scale down the weight of everything seen so far."""
    for cell in range(len(evidence.visits)):
        if evidence.visits[cell] > 0:
            evidence.visits[cell] *= kept
            for feature in range(evidence.features):
                evidence.signal_sums[cell, feature] *= kept
            for row in range(evidence.sums.shape[1]):
                for bid in range(len(evidence.bids)):
                    evidence.sums[cell, row, bid] *= kept
    values = evidence.values[0]
    values["rounds"] *= kept
    values["wins"] *= kept
    values["total"] *= kept
    values["squares"] *= kept
