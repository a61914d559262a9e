"""`pid`: its control law against the textbook's, and how well it paces."""

import numpy as np
import pandas as pd
import pytest

import ucbros_agents
from helpers import best_multiple_in_hindsight, make, mean_score, own_loop
from ucbros_bench import evaluate
from ucbros_gym import Feedback, Problem

PERIOD = 10
HORIZON = 1000
BUDGET_RATE = 0.1
BY_PCTR = {"value": "pctr", "signal": "pctr", "order": "logged", "ros_target": 0}


def bids_after_each_period(errors, **gains):
    """Have `pid` spend so that its periods have these errors. Returns the bid that follows each."""
    bids = np.linspace(0, 1, 100_000)
    problem = Problem(bids, HORIZON, budget=BUDGET_RATE * HORIZON, ros_target=0, max_value=1, feedback="bandit")
    agent = ucbros_agents.make("pid", period=PERIOD, **gains)
    agent.reset(problem, ucbros_agents.agent_rng(0))
    budget_left = problem.budget
    next_bids = []
    for period, error in enumerate(errors):
        allowed = budget_left * PERIOD / (HORIZON - period * PERIOD)
        # The error is what was allowed less what was spent, over the larger of the two.
        spend = allowed * (1 - error) if error > 0 else allowed / (1 + error)
        budget_left -= spend
        # It wins every other auction, so that a higher bid might always win more.
        for won in [True, False] * (PERIOD // 2):
            agent.act(None)
            price = spend / (PERIOD // 2) if won else 0.0
            # The top bid is reported as placed, since no price may be above the bid.
            agent.learn(Feedback(action=len(bids) - 1, bid=1.0, won=won, spend=price, value=0.0, curves=None))
        next_bids.append(bids[agent.act(None)])
    return next_bids


@pytest.mark.parametrize(
    ("proportional", "integral", "derivative"),
    [(0.5, 0, 0), (0, 0.8, 0), (0, 0, 0.3), (0.5, 0.8, 0.3)],
    ids=["proportional", "integral", "derivative", "all three"],
)
def test_the_logarithm_of_the_bid_follows_the_textbook_law(proportional, integral, derivative):
    errors = np.array([0.5, 0.2, -0.3, -0.1, 0.4])
    control = proportional * errors + integral * errors.cumsum() + derivative * np.diff(errors, prepend=0)
    bids = bids_after_each_period(errors, proportional=proportional, integral=integral, derivative=derivative)
    # The first bid is the budget rate.
    assert bids == pytest.approx(BUDGET_RATE * np.exp(control), abs=2e-5)


def test_the_integral_gain_starts_high_and_halves_at_each_change_of_sign_down_to_its_own():
    errors = np.array([0.5, 0.2, -0.3, 0.1, -0.4])
    gains = np.array([0.7, 0.7, 0.7 / 2, 0.7 / 4, 0.1])
    bids = bids_after_each_period(errors, integral=0.1)
    assert bids == pytest.approx(BUDGET_RATE * np.exp((gains * errors).cumsum()), abs=2e-5)


@pytest.mark.parametrize("env", ["TightBudget", "FirstPrice", "SecondPrice"])
def test_it_settles_on_the_constraint_that_binds(env):
    assert mean_score("pid", env, 10, horizon=50_000, feedback="bandit") < 0.015
    assert mean_score("pid:integral=0", env, 2, horizon=5000) > 0.05


def test_it_does_not_wind_up_while_the_budget_cannot_be_spent():
    rng = np.random.default_rng(0)
    cheap_then_dear = rng.uniform(0, 100, 10_000) * np.repeat([0.01, 1], 5000)
    log = pd.DataFrame({"price": cheap_then_dear, "pctr": rng.lognormal(-6, 1, 10_000)})
    runs = evaluate("pid", "Replay", 1, log=log, horizon=5000, episodes=2, bids=101, budget=20_000, jobs=1, **BY_PCTR)
    best_when_dear = best_multiple_in_hindsight(log[5000:], 20_000)["pctr"].sum()
    assert runs["total_value"][1] > 0.9 * best_when_dear


def test_it_changes_its_bid_only_between_periods():
    history, _ = own_loop(make("FineGrid", horizon=500), ucbros_agents.make("pid", period=100), 0)
    periods = np.reshape([feedback.action for feedback in history], (5, 100))
    # An amount between two bids is placed as either, so within a period the index may differ by 1.
    assert np.ptp(periods, axis=1).max() <= 1
    assert abs(np.diff(periods.mean(axis=1))).min() > 1
