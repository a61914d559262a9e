"""UCB-RoS and the two baselines, against slow transcriptions of their definitions and published figures."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import ucbros_agents
from helpers import lp_optimum, make, own_loop
from ucbros_agents.bidders.primal_dual.castiglioni import first_epoch
from ucbros_agents.bidders.primal_dual.projection import project
from ucbros_bench import evaluate

# Means of regret, budget violation and RoS violation from an independent implementation.
REFERENCE = {
    "Paper": ([29, -63, -34], [38, -54, -16]),
    "NoSlater": ([-793, -382, 825], [-4729, -30484, 4787]),
    "SecondPrice": ([-1080, -1215, 825], [-8023, -49454, 4912]),
    "FirstPrice": ([-533, -797, 924], [-3608, -36216, 5251]),
    "TightBudget": ([-930, 460, -2234], [-5659, 2468, -38471]),
    "FineGrid": ([-1335, -1216, 860], [-10520, -52488, 5187]),
}
METRICS = ["regret", "budget_violation", "ros_violation"]


@pytest.mark.parametrize("name", REFERENCE)
def test_ucb_ros_matches_the_reference_table(name):
    fine = name == "FineGrid"
    for expected, horizon, seeds, reference_error in zip(
        REFERENCE[name], (10_000, 200_000), (60, 6 if fine else 20), (3, 65 if fine else 30), strict=True
    ):
        runs = evaluate("ucb-ros", name, seeds, horizon=horizon, jobs=1)[METRICS]
        assert (abs(runs.mean() - expected) <= 3 * np.hypot(runs.sem(), reference_error)).all(), runs.mean()


@pytest.mark.parametrize("name", ["NoSlater", "FirstPrice", "TightBudget"])
def test_ucb_ros_plays_an_optimum_of_algorithm_one(name):
    horizon = 1500
    env, agent = make(name, horizon=horizon), ucbros_agents.make("ucb-ros")
    history, _ = own_loop(env, agent, 0)
    problem = env.unwrapped.problem
    assert history[0].action == len(problem.bids) - 1
    for t in (1, 5, 40, 300, 900, 1499):
        width = math.sqrt(math.log(2 * len(problem.bids) * horizon) / (2 * t))
        values = [each.value for each in history[:t] if each.won]
        bound = min(1, np.mean(values) + math.sqrt(math.log(2 * horizon) / (2 * len(values))))
        value = bound * np.minimum(1, np.mean([each.allocation for each in history[:t]], 0) + width)
        cost = np.maximum(0, np.mean([each.payment for each in history[:t]], 0) - width)
        agent.reset(problem, np.random.default_rng(0))
        for feedback in history[:t]:
            agent.learn(feedback)
        chances = dict(
            agent.KERNELS.act(agent._state, agent._account[0], u, np.empty(0, np.float32)) for u in (0.0, 1 - 1e-16)
        )
        played = sum(chance * value[bid] for bid, chance in chances.items())
        assert played == pytest.approx(lp_optimum(cost, value, problem.budget_rate, 1), abs=1e-9)
        assert history[t].action in chances


def slow_castiglioni(history, rate, horizon, threshold):
    """The chance given to each bid that was played. The dual follows DS-OMD's own recursion."""
    arms, slack, delta = 4, horizon**-0.25, 0.05 / 3
    violation, recovering, fresh = np.zeros(2), False, True
    for t, feedback in enumerate(history, 1):
        if not recovering and violation.max() > (horizon - t) * slack + threshold - 1:
            recovering = fresh = True
        if fresh:
            epoch, left, age, dual, fresh = 0, 0, 1, np.ones(2 if recovering else 3), False
        if left == 0:
            epoch += 1
            left = length = 2**epoch
            alpha = 2 * math.sqrt(math.log(arms * length * (epoch + 1) * (epoch + 2) / delta))
            gamma, weights = min(0.6, 2 * math.sqrt(0.6 * arms * math.log(arms) / length)), np.ones(arms)
        chances = (1 - gamma) * weights / weights.sum() + gamma / arms
        yield chances[feedback.action], recovering
        costs, dual = np.array([feedback.spend - rate, feedback.spend - feedback.value]), dual / dual.sum()
        if recovering:
            reward = (1 - dual @ costs) / 2
        else:
            reward = (feedback.value - dual[:2] @ costs / slack + 1 / slack) / (1 + 2 / slack)
        estimate = np.eye(arms)[feedback.action] * reward / chances
        weights = weights * np.exp(gamma / (3 * arms) * (estimate + alpha / (chances * math.sqrt(arms * length))))
        losses, step = np.append((1 - costs) / 2, 0.5)[: len(dual)], 2 * math.sqrt(math.log(len(dual)) / age)
        dual = softmax(math.sqrt(age / (age + 1)) * (np.log(dual) - step * losses))
        violation, left, age = violation + costs, left - 1, age + 1


def with_chances(env, agent):
    chances, act = [], agent.act
    agent.act = lambda seen: (action := act(seen), chances.append(agent.action_probability()), action)[2]
    return own_loop(env, agent, 0)[0], chances


@pytest.mark.parametrize("threshold", [None, 5.0])
def test_castiglioni_follows_its_definition(threshold):
    assert first_epoch(4, 0.05 / 3) == 1
    history, chances = with_chances(
        make("Paper", horizon=600, budget_rate=0.1), ucbros_agents.make("castiglioni", threshold=threshold)
    )
    expected, recovering = zip(*slow_castiglioni(history, 0.1, 600, threshold or math.inf), strict=True)
    np.testing.assert_allclose(chances, expected, rtol=1e-9)
    assert any(recovering) == (threshold is not None)


def slow_projection(logs, costs):
    def dual(multipliers):
        return logsumexp(logs - multipliers @ costs), -costs @ softmax(logs - multipliers @ costs)

    best = minimize(
        dual, [0, 0], jac=True, bounds=[(0, None)] * 2, method="L-BFGS-B", options={"gtol": 1e-12, "ftol": 0}
    )
    return softmax(logs - best.x @ costs)


@given(st.integers(0, 10**6), st.sampled_from([1, 10, 300]))
def test_projection_equals_a_general_optimiser(seed, spread):
    rng = np.random.default_rng(seed)
    logs, costs = spread * rng.standard_normal(6), rng.uniform(-0.5, 1, (2, 6))
    costs[:, 0] = -rng.uniform(0.05, 0.5, 2)
    expected, chances = slow_projection(logs, costs), np.empty(6)
    project(logs, costs, np.empty(6), chances)
    assert (costs @ chances).max() <= 1e-8
    np.testing.assert_allclose(chances, expected, atol=1e-5)


@pytest.mark.parametrize("allowance", [21, 0.1])
def test_bernasconi_follows_its_definition(allowance):
    horizon, arms = 750, 4  # replaying amplifies the two solvers' rounding tenfold every hundred rounds
    history, chances = with_chances(
        make("Paper", horizon=horizon, budget_rate=0.02, auction="first_price"),
        ucbros_agents.make("bernasconi", allowance=allowance),
    )
    failure, beta = 0.05 / (28 * arms * horizon**2), math.sqrt(math.log(arms / 0.025) / (arms * horizon))
    logs, plays, means, violation, projected = np.zeros(arms), np.zeros(arms), np.zeros((2, arms)), np.zeros(2), 0
    for t, (feedback, chance) in enumerate(zip(history, chances, strict=True), 1):
        costs, arm = means - np.sqrt(2 * math.log(2 / failure) / np.maximum(plays, 1)), feedback.action
        outside = (costs @ softmax(logs)).max() > 0
        mixture, projected = slow_projection(logs, costs) if outside else softmax(logs), projected + outside
        assert chance == pytest.approx(mixture[arm], abs=1e-5)
        logs = np.log(mixture) - np.eye(arms)[arm] * beta * (1 - feedback.value) / (mixture[arm] + beta / 2)
        plays[arm] += 1
        seen, bound = (
            np.array([feedback.spend - 0.02, feedback.spend - feedback.value]),
            allowance * math.sqrt(-arms * t * math.log(failure)),
        )
        means[:, arm] += np.minimum(1, (1 + np.clip(violation - bound, 0, bound)) / plays[arm]) * (seen - means[:, arm])
        violation += seen
    assert projected > 15


@pytest.mark.parametrize(
    ("name", "rate", "expected"),
    [
        ("castiglioni", 0.4, [2333, -3603, -1270]),
        ("castiglioni", 0.2, [637, 20, -1343]),
        ("bernasconi", 0.4, [399, -728, -329]),
        ("bernasconi", 0.2, [-1144, 2468, -676]),
    ],
)
def test_baselines_match_an_independent_single_run(name, rate, expected):
    runs = evaluate(name, "Paper", 20, horizon=20_000, budget_rate=rate, jobs=1)[METRICS]
    assert (abs(runs.mean() - expected) <= 3.5 * runs.std()).all(), runs.mean()
