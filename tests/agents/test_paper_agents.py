"""UCB-RoS and the two baselines, against slow transcriptions of their definitions and published figures."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import softmax

import ucbros_agents
from helpers import lp_optimum, make, own_loop
from ucbros_agents.bidders.primal_dual.castiglioni import first_epoch
from ucbros_agents.bidders.primal_dual.projection import project
from ucbros_bench import evaluate

# Means of regret, budget violation and RoS violation from an independent implementation, at each of `HORIZONS`.
REFERENCE = {
    "Paper": ([29, -63, -34], [38, -54, -16]),
    "NoSlater": ([-793, -382, 825], [-4729, -30484, 4787]),
    "SecondPrice": ([-1080, -1215, 825], [-8023, -49454, 4912]),
    "FirstPrice": ([-533, -797, 924], [-3608, -36216, 5251]),
    "TightBudget": ([-930, 460, -2234], [-5659, 2468, -38471]),
    "FineGrid": ([-1335, -1216, 860], [-10520, -52488, 5187]),
}
HORIZONS = (10_000, 200_000)
METRICS = ["regret", "budget_violation", "ros_violation"]


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_ucb_ros_matches_the_reference_table(name):
    seed_counts = (60, 6) if name == "FineGrid" else (60, 20)
    reference_errors = (3, 65) if name == "FineGrid" else (3, 30)
    for expected, horizon, seeds, error in zip(REFERENCE[name], HORIZONS, seed_counts, reference_errors, strict=True):
        runs = evaluate("ucb-ros", name, seeds, horizon=horizon, jobs=1)[METRICS]
        standard_error = np.hypot(runs.sem(), error)
        assert (abs(runs.mean() - expected) <= 3 * standard_error).all(), runs.mean()


@pytest.mark.parametrize("name", ["NoSlater", "FirstPrice", "TightBudget"])
def test_ucb_ros_plays_an_optimum_of_algorithm_one(name):
    horizon = 1500
    env = make(name, horizon=horizon)
    agent = ucbros_agents.make("ucb-ros")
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
    arms = 4
    slack = horizon**-0.25
    delta = 0.05 / 3
    violation = np.zeros(2)
    recovering = False
    fresh = True
    for t, feedback in enumerate(history, 1):
        if not recovering and violation.max() > (horizon - t) * slack + threshold - 1:
            recovering = fresh = True
        if fresh:
            epoch = 0
            left = 0
            age = 1
            dual = np.ones(2 if recovering else 3)
            fresh = False
        if left == 0:
            epoch += 1
            left = length = 2**epoch
            alpha = 2 * math.sqrt(math.log(arms * length * (epoch + 1) * (epoch + 2) / delta))
            gamma = min(0.6, 2 * math.sqrt(0.6 * arms * math.log(arms) / length))
            weights = np.ones(arms)
        chances = (1 - gamma) * weights / weights.sum() + gamma / arms
        yield chances[feedback.action], recovering
        costs = np.array([feedback.spend - rate, feedback.spend - feedback.value])
        dual = dual / dual.sum()
        if recovering:
            reward = (1 - dual @ costs) / 2
        else:
            reward = (feedback.value - dual[:2] @ costs / slack + 1 / slack) / (1 + 2 / slack)
        estimate = np.eye(arms)[feedback.action] * reward / chances
        weights = weights * np.exp(gamma / (3 * arms) * (estimate + alpha / (chances * math.sqrt(arms * length))))
        losses = np.append((1 - costs) / 2, 0.5)[: len(dual)]
        step = 2 * math.sqrt(math.log(len(dual)) / age)
        dual = softmax(math.sqrt(age / (age + 1)) * (np.log(dual) - step * losses))
        violation = violation + costs
        left -= 1
        age += 1


def with_chances(env, agent):
    """Play an episode. Returns each round's feedback, and the chance that the agent gave the bid that it placed."""
    chances = []
    act = agent.act

    def act_and_note_the_chance(seen):
        action = act(seen)
        chances.append(agent.action_probability())
        return action

    agent.act = act_and_note_the_chance
    history, _ = own_loop(env, agent, 0)
    return history, chances


@pytest.mark.parametrize("threshold", [None, 5.0])
def test_castiglioni_follows_its_definition(threshold):
    assert first_epoch(4, 0.05 / 3) == 1
    history, chances = with_chances(
        make("Paper", horizon=600, budget_rate=0.1), ucbros_agents.make("castiglioni", threshold=threshold)
    )
    expected, recovering = zip(*slow_castiglioni(history, 0.1, 600, threshold or math.inf), strict=True)
    np.testing.assert_allclose(chances, expected, rtol=1e-9)
    assert any(recovering) == (threshold is not None)


def least_multiplier(cost_at):
    """The least multiplier, from 0 up, that brings a falling cost down to 0."""
    if cost_at(0) <= 0:
        return 0
    high = 1
    while cost_at(high) > 0:
        high *= 2
    return brentq(cost_at, 0, high, xtol=1e-14)


def slow_projection(logs, costs):
    """Finds one multiplier inside the search for the other. A gradient method stalls where the logs are far apart."""

    def tilted(first, second):
        return softmax(logs - first * costs[0] - second * costs[1])

    def meeting_the_second(first):
        second = least_multiplier(lambda second: costs[1] @ tilted(first, second))
        return tilted(first, second)

    first = least_multiplier(lambda first: costs[0] @ meeting_the_second(first))
    return meeting_the_second(first)


@given(st.integers(0, 10**6), st.sampled_from([1, 10, 300]))
def test_projection_equals_a_slow_search_for_its_multipliers(seed, spread):
    rng = np.random.default_rng(seed)
    logs = spread * rng.standard_normal(6)
    costs = rng.uniform(-0.5, 1, (2, 6))
    costs[:, 0] = -rng.uniform(0.05, 0.5, 2)
    expected = slow_projection(logs, costs)
    chances = np.empty(6)
    project(logs, costs, np.empty(6), chances)
    assert (costs @ chances).max() <= 1e-8
    np.testing.assert_allclose(chances, expected, atol=1e-5)


@pytest.mark.parametrize("allowance", [21, 0.1])
def test_bernasconi_follows_its_definition(allowance):
    horizon = 750
    arms = 4  # replaying amplifies the two solvers' rounding tenfold every hundred rounds
    history, chances = with_chances(
        make("Paper", horizon=horizon, budget_rate=0.02, auction="first_price"),
        ucbros_agents.make("bernasconi", allowance=allowance),
    )
    failure = 0.05 / (28 * arms * horizon**2)
    beta = math.sqrt(math.log(arms / 0.025) / (arms * horizon))
    logs = np.zeros(arms)
    plays = np.zeros(arms)
    means = np.zeros((2, arms))
    violation = np.zeros(2)
    projected = 0
    for t, (feedback, chance) in enumerate(zip(history, chances, strict=True), 1):
        costs = means - np.sqrt(2 * math.log(2 / failure) / np.maximum(plays, 1))
        arm = feedback.action
        outside = (costs @ softmax(logs)).max() > 0
        mixture = slow_projection(logs, costs) if outside else softmax(logs)
        projected += outside
        assert chance == pytest.approx(mixture[arm], abs=1e-5)
        logs = np.log(mixture) - np.eye(arms)[arm] * beta * (1 - feedback.value) / (mixture[arm] + beta / 2)
        plays[arm] += 1
        seen = np.array([feedback.spend - 0.02, feedback.spend - feedback.value])
        bound = allowance * math.sqrt(-arms * t * math.log(failure))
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
