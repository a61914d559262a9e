"""Liquid welfare: the most that the advertisers could pay for what they got, within budget and target."""

from collections.abc import Sequence

import numpy as np

from ucbros_gym.auction.mechanisms import Mechanism, Position
from ucbros_gym.auction.problem import Problem


def liquid_welfare(problems: Sequence[Problem], total_values: Sequence[float]) -> float:
    return sum(min(each.budget, value / each.ros_target) for each, value in zip(problems, total_values, strict=True))


def optimal_liquid_welfare(problems: Sequence[Problem], mean_values: Sequence[float], mechanism: Mechanism) -> float:
    """The best of any allocation that, like the bidders, cannot see a value beforehand."""
    from scipy.optimize import linprog

    rates = mechanism.click_rates if isinstance(mechanism, Position) else np.ones(mechanism.slots)
    bidders, slots, money = len(problems), len(rates), problems[0].max_bid
    worth = np.array([mean / each.ros_target / money for each, mean in zip(problems, mean_values, strict=True)])
    # The variables are the shares of the rounds in which each bidder holds each slot, as far as it can pay.
    gain = np.kron(np.diag(worth), rates)
    usage = np.vstack([gain, np.kron(np.eye(bidders), np.ones(slots)), np.kron(np.ones(bidders), np.eye(slots))])
    limits = np.append([each.budget_rate / money for each in problems], np.ones(bidders + slots))
    return float(-(linprog(-gain.sum(axis=0), usage, limits).fun or 0.0) * money * problems[0].horizon)
