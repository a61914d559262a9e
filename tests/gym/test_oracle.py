import itertools

import numpy as np
import pytest
from hypothesis import given
from scipy import stats
from scipy.optimize import linprog

from helpers import lp_optimum, make, markets
from ucbros_gym.scoring.frontier import Frontier

REFERENCE = {
    "Paper": 0.4,
    "NoSlater": 0.2,
    "SecondPrice": 0.188057,
    "FirstPrice": 0.274625,
    "TightBudget": 0.226403,
    "FineGrid": 0.159025,
}


@pytest.mark.parametrize(("name", "value"), REFERENCE.items())
def test_reference_optima(name, value):
    assert make(name).unwrapped.oracle.value == pytest.approx(value, abs=5e-7)


@pytest.mark.parametrize(
    ("column", "rate", "value"),
    [("pctr", 40, 33.173161), ("pctr", 10, 20.790774), ("click", 40, 19.039525), ("click", 10, 13.345532)],
)
def test_reference_optima_on_a_real_log(data, column, rate, value):
    env = make(
        "Replay",
        log=data / "ipinyou_2997.txt",
        value=column,
        bids=301,
        max_bid=300,
        value_scale=10000,
        budget_rate=rate,
    )
    assert env.unwrapped.oracle.value == pytest.approx(value, abs=5e-7)


def test_table_one_of_the_paper():
    oracle = make("Paper").unwrapped.oracle
    assert oracle.weights.tolist() == [0, 0, 0, 1]
    assert oracle.binding == ("budget", "ros")


@pytest.mark.parametrize("scale", [1e-6, 1, 7, 300, 1e6])
def test_no_slater_keeps_its_optimum_at_any_money_scale(scale):
    oracle = make(
        "NoSlater", max_bid=scale, max_value=scale, mean_value=scale / 3, budget_rate=0.4 * scale
    ).unwrapped.oracle
    assert oracle.value == pytest.approx(0.2 * scale, rel=1e-9)
    assert oracle.slater_slack == 0


def test_solver_equals_linprog_on_thousands_of_instances():
    rng = np.random.default_rng(0)
    for instance in range(3000):
        shape = (rng.choice([1, 1, 1, 3]), rng.integers(2, 14))
        # Steps that are 0 give flat stretches and free bids; whole-number steps give ties and collinear points.
        steps = rng.integers(0, 4, (2, *shape)) / 20 if instance % 2 else rng.random((2, *shape)) / 5
        steps *= rng.random(steps.shape) < 0.75
        steps[0, :, 0] = 0
        cost, value = steps.cumsum(axis=2)
        budget, target = rng.choice([0.05, 0.2, rng.random(), 9]), rng.choice([0, 1, 2, 2 * rng.random()])
        plan = Frontier(cost, value).solve(budget, target)
        assert plan.value == pytest.approx(lp_optimum(cost, value, budget, target), abs=1e-9)
        assert (plan.weights * value).sum() == pytest.approx(plan.value, abs=1e-12)
        assert (plan.weights * cost).sum() <= min(budget, plan.value / (target or 1e-99) + 9 * (target == 0)) + 1e-9
        assert plan.weights.min() >= 0
        np.testing.assert_allclose(plan.weights.sum(axis=1), 1)


def test_equal_optima_go_to_the_cheapest_and_then_the_lowest_bid():
    plan = Frontier(np.array([[0, 0.1, 0.1, 0.2]]), np.array([[0, 0.5, 0.5, 0.5]])).solve(1, 1)
    assert plan.weights.tolist() == [[0, 1, 0, 0]]


@given(markets())
def test_optimum_and_slater_slack_equal_linprog(market):
    oracle = make("SecondPrice", **market).unwrapped.oracle
    rate, target, cost, value = market["budget_rate"], market["ros_target"], oracle.payment, oracle.bid_value
    assert oracle.value == pytest.approx(lp_optimum(cost, value, rate, target), abs=1e-9)
    rows = [[*cost, 1], [*(target * cost - value), 1]][: 2 if target else 1]
    best = linprog([0] * len(cost) + [-1], rows, [rate, 0][: len(rows)], [[1] * len(cost) + [0]], [1])
    assert oracle.slater_slack == pytest.approx(-best.fun, abs=1e-7)


def test_contextual_optimum_is_the_best_policy_for_each_context():
    env, bids = make("Contextual").unwrapped, np.linspace(0, 1, 21)
    costs, values = [], []
    for features in np.array(list(itertools.product([-0.5, 0, 0.5], repeat=3))):
        wins = stats.betabinom(20, 4, 4).cdf(np.arange(21)) ** np.exp(features @ [0, 0.8, 1.6])
        costs.append((np.diff(wins, prepend=0) * bids).cumsum() / 27)
        values.append(wins * min(1, 0.35 * np.exp(features @ [1.6, -0.8, 0])) / 27)
    assert env.oracle.value == pytest.approx(lp_optimum(costs, values, 0.1, 1), abs=1e-9)
    assert env.oracle.value > 1.2 * lp_optimum(np.sum(costs, 0), np.sum(values, 0), 0.1, 1)


def test_changing_market_has_a_fixed_benchmark_and_a_time_varying_plan():
    oracle = make("Shock", market={"name": "shock", "phases": [[1, 0.4, 1], [3, 4, 0.5]]}).unwrapped.oracle
    wins = stats.betabinom(20, 2, 4).cdf(np.arange(21)) ** np.array([[0.4], [4]]) * [[0.25], [0.75]]
    cost, value = wins * np.linspace(0, 1, 21), wins * [[0.5], [0.25]]
    assert oracle.value == pytest.approx(lp_optimum(cost.sum(0), value.sum(0), 0.2, 1), abs=1e-9)
    assert oracle.plan_value == pytest.approx(lp_optimum(cost, value, 0.2, 1), abs=1e-9)
    assert oracle.plan_value > oracle.value


def test_the_largest_bid_grid_is_solved():
    # In the limit, bids are uniform and RoS binds where the mean price paid, b / 2, equals the value.
    assert make("SecondPrice", bids=100_000, competition="uniform").unwrapped.oracle.value == pytest.approx(
        0.245, abs=1e-4
    )
