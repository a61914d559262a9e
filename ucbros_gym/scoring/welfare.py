"""Liquid welfare: the most that the advertisers could pay for what they got, within budget and target."""

from collections.abc import Sequence

import numpy as np

from ucbros_gym.auction.mechanisms import Mechanism, Position
from ucbros_gym.auction.problem import Problem


def liquid_welfare(problems: Sequence[Problem], total_values: Sequence[float]) -> float:
    """The sum over bidders of min(budget, value / RoS target), in money. Every target must be above 0."""
    could_pay = []
    for problem, total_value in zip(problems, total_values, strict=True):
        could_pay.append(min(problem.budget, total_value / problem.ros_target))
    return sum(could_pay)


def optimal_liquid_welfare(problems: Sequence[Problem], mean_values: Sequence[float], mechanism: Mechanism) -> float:
    """A whole episode's liquid welfare under the best allocation that, like the bidders, sees no value beforehand.

    The problems share `max_bid` and the horizon, and every RoS target is above 0.
    """
    from scipy.optimize import linprog

    click_rates = mechanism.click_rates if isinstance(mechanism, Position) else np.ones(mechanism.slots)
    bidders = len(problems)
    slots = len(click_rates)
    horizon = problems[0].horizon
    # The solver's tolerances are absolute, so it is given money in units of the highest bid.
    money_unit = problems[0].max_bid
    worth_of_click = []
    budget_rates = []
    for problem, mean_value in zip(problems, mean_values, strict=True):
        worth_of_click.append(mean_value / problem.ros_target / money_unit)
        budget_rates.append(problem.budget_rate / money_unit)

    # There is a variable for each bidder and slot, bidder by bidder: the share of the rounds in which that bidder
    # holds that slot. Each of these matrices sums the variables into a row for each bidder, or for each slot.
    welfare_of_bidder = np.kron(np.diag(worth_of_click), click_rates)
    rounds_of_bidder = np.kron(np.eye(bidders), np.ones(slots))
    rounds_of_slot = np.kron(np.ones(bidders), np.eye(slots))
    # A bidder's welfare stops at its budget, a bidder holds one slot at a time, and a slot holds one bidder.
    usage = np.vstack([welfare_of_bidder, rounds_of_bidder, rounds_of_slot])
    limits = np.concatenate([budget_rates, np.ones(bidders), np.ones(slots)])

    # linprog minimises, so the welfare goes in and comes out negated.
    solution = linprog(-welfare_of_bidder.sum(axis=0), A_ub=usage, b_ub=limits)
    welfare_per_round = -(solution.fun or 0.0)
    return float(welfare_per_round * money_unit * horizon)
