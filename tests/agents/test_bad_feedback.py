"""Driving an agent with no env: what it refuses, and that a refusal does it no harm."""

import math

import numpy as np
import pandas as pd
import pytest

import ucbros_agents
from helpers import make, own_loop
from ucbros_gym import Feedback, Problem, UsageError

TERMS = {"bids": [0, 0.5, 1], "horizon": 100, "budget": 18, "ros_target": 1, "max_value": 2}
LEARNERS = ["paced-ros", "contextual-ros", "dual-pacing", "pid", "ucb-ros", "castiglioni", "bernasconi"]
FAULTS = [
    {"spend": math.nan},
    {"spend": pd.NA},
    {"spend": None},
    {"spend": -1},
    {"spend": 1000.0},
    {"value": math.nan},
    {"value": math.inf},
    {"value": 7.0, "won": True},
    {"value": 0.5, "won": False},
    {"won": math.nan},
    {"action": -1},
    {"action": 21},
    {"action": 1.5},
]
CURVE_FAULTS = [{"curves": None}, {"curves": np.zeros((3, 2))}, {"curves": np.full((3, 21), math.nan)}]


@pytest.mark.parametrize("name", LEARNERS)
def test_bad_feedback_is_refused_and_leaves_no_trace(name):
    expected, _ = own_loop(make("FirstPrice", horizon=80), ucbros_agents.make(name), seed=0)
    faults = FAULTS if name in ("pid", "castiglioni", "bernasconi") else FAULTS + CURVE_FAULTS
    env = make("FirstPrice", horizon=80).unwrapped
    agent = ucbros_agents.make(name)
    seen, _ = env.reset(seed=0)
    agent.reset(env.problem, ucbros_agents.agent_rng(0))
    for index, feedback in enumerate(expected):
        seen, *_ = env.step(agent.act(seen))
        assert env.last_feedback.action == feedback.action
        with pytest.raises(UsageError, match="has not learnt"):
            agent.learn(env.last_feedback._replace(**faults[index % len(faults)]))
        agent.learn(env.last_feedback)


@pytest.mark.parametrize("name", ["lin-ucb-ros", "lin-primal-dual"])
@pytest.mark.parametrize("fault", [{"value": math.nan}, {"costs": [0.0]}, {"action": np.zeros(9)}])
def test_a_linear_agent_refuses_bad_feedback(name, fault):
    agent = ucbros_agents.make(name)
    history, _ = own_loop(make("LinearBandit", horizon=3), agent, seed=0)
    with pytest.raises(UsageError, match="has not learnt"):
        agent.learn(history[0]._replace(**fault))


def test_a_signal_that_is_not_finite_is_refused():
    env = make("Contextual").unwrapped
    agent = ucbros_agents.make("contextual-ros")
    seen, _ = env.reset(seed=0)
    agent.reset(env.problem, ucbros_agents.agent_rng(0))
    seen[-1] = math.nan
    with pytest.raises(UsageError, match="finite signal"):
        agent.act(seen)


def test_five_arguments_make_the_problem_that_an_env_would():
    short = Problem(**TERMS)
    full = make("SecondPrice", **TERMS, competition="uniform").unwrapped.problem
    assert short.bids.tolist() == full.bids.tolist()
    fields = set(Problem.__dataclass_fields__) - {"bids"}
    assert {name: getattr(short, name) for name in fields} == {name: getattr(full, name) for name in fields}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"auction": "second-price"}, "Did you mean 'second_price'"),
        ({"max_value": np.float32("inf")}, "finite"),
        ({"bids": [0, math.nan]}, "finite"),
        ({"horizon": 0}, "horizon"),
        ({"budget": math.nan}, "budget"),
        ({"budget": None}, "needs budget"),
        ({"ros_target": -1}, "ros_target"),
        ({"max_value": 0}, "max_value"),
        ({"feedback": "none"}, "feedback"),
        ({"ties": "coin"}, "tie rule"),
        ({"auction": "all_pay", "charges_losers": False}, "charges_losers"),
    ],
)
def test_a_problem_is_checked(fault, message):
    with pytest.raises(UsageError, match=message):
        Problem(**TERMS | fault)


@pytest.mark.parametrize(("budget", "bids_at_all"), [(math.inf, True), (0, False)])
def test_a_budget_may_be_endless_or_all_spent(budget, bids_at_all):
    agent = ucbros_agents.make("paced-ros")
    agent.reset(Problem(**TERMS | {"budget": budget}, feedback="bandit"), ucbros_agents.agent_rng(0))
    assert (agent.act(None) > 0) == bids_at_all


def test_bids_that_cannot_abstain_get_a_warning():
    with pytest.warns(UserWarning, match="start at 0"):
        assert Problem(**TERMS | {"bids": [0.5, 1]}).bids.tolist() == [0.5, 1]


@pytest.mark.parametrize(("lag", "overspends"), [(1, False), (50, True)])
def test_the_budget_holds_only_if_each_outcome_is_reported_before_the_next_bid(lag, overspends):
    problem = Problem(**TERMS, feedback="bandit")
    agent = ucbros_agents.make("paced-ros")
    agent.reset(problem, ucbros_agents.agent_rng(0))
    spend = 0
    for _ in range(problem.horizon // lag):
        for action in [agent.act(None) for _ in range(lag)]:
            won = action > 0
            agent.learn(Feedback(action, problem.bids[action], won, 0.5 * won, 2.0 * won, None))
            spend += 0.5 * won
    assert spend > 0.9 * problem.budget
    assert (spend > problem.budget) == overspends
