import itertools

import numpy as np
import pytest
from hypothesis import given
from scipy import stats
from scipy.optimize import linprog

from helpers import lp_optimum, make, markets
from ucbros_gym.scoring.frontier import Frontier

# V, the optimal value per round, to six decimals.
REFERENCE = {
    "Paper": 0.4,
    "NoSlater": 0.2,
    "SecondPrice": 0.188057,
    "FirstPrice": 0.274625,
    "TightBudget": 0.226403,
    "FineGrid": 0.159025,
}


@pytest.mark.parametrize(("name", "value"), REFERENCE.items())
def test_each_scenario_has_its_reference_optimum(name, value):
    assert make(name).unwrapped.oracle.value == pytest.approx(value, abs=5e-7)


@pytest.mark.parametrize(
    ("column", "rate", "value"),
    [("pctr", 40, 33.173161), ("pctr", 10, 20.790774), ("click", 40, 19.039525), ("click", 10, 13.345532)],
)
def test_a_real_log_has_its_reference_optima(data, column, rate, value):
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


def test_in_the_papers_market_the_top_bid_is_optimal_and_both_constraints_bind():
    oracle = make("Paper").unwrapped.oracle
    assert oracle.weights.tolist() == [0, 0, 0, 1]
    assert oracle.binding == ("budget", "ros")


@pytest.mark.parametrize("scale", [1e-6, 1, 7, 300, 1e6])
def test_no_slater_keeps_its_optimum_at_any_money_scale(scale):
    env = make("NoSlater", max_bid=scale, max_value=scale, mean_value=scale / 3, budget_rate=0.4 * scale)
    oracle = env.unwrapped.oracle
    assert oracle.value == pytest.approx(REFERENCE["NoSlater"] * scale, rel=1e-9)
    assert oracle.slater_slack == 0


@pytest.mark.slow
def test_solver_equals_linprog_on_thousands_of_instances():
    rng = np.random.default_rng(0)
    for instance in range(3000):
        shape = (rng.choice([1, 1, 1, 3]), rng.integers(2, 14))
        # Steps that are 0 give flat stretches and free bids; whole-number steps give ties and collinear points.
        steps = rng.integers(0, 4, (2, *shape)) / 20 if instance % 2 else rng.random((2, *shape)) / 5
        steps *= rng.random(steps.shape) < 0.75
        steps[0, :, 0] = 0
        cost, value = steps.cumsum(axis=2)
        budget = rng.choice([0.05, 0.2, rng.random(), 9])
        target = rng.choice([0, 1, 2, 2 * rng.random()])
        plan = Frontier(cost, value).solve(budget, target)
        assert plan.value == pytest.approx(lp_optimum(cost, value, budget, target), abs=1e-9)
        assert (plan.weights * value).sum() == pytest.approx(plan.value, abs=1e-12)
        spend = (plan.weights * cost).sum()
        assert spend == pytest.approx(plan.spend, abs=1e-12)
        assert spend <= budget + 1e-9
        if target > 0:
            assert spend <= plan.value / target + 1e-9
        assert plan.weights.min() >= 0
        np.testing.assert_allclose(plan.weights.sum(axis=1), 1)


def test_the_frontier_drops_a_run_of_bids_that_a_later_one_makes_wasteful():
    # The bids that cost 2 and 3 fall under the line from the one that costs 1 to the one that costs 4.
    cost = np.array([[0, 1, 2, 3, 4.0]])
    value = np.array([[0, 10, 13, 15, 22.0]])
    frontier = Frontier(cost, value)
    assert frontier.cost.tolist() == [0, 1, 4]
    assert frontier.value.tolist() == [0, 10, 22]


def test_each_group_moves_up_its_bids_in_the_order_of_value_for_money():
    # The first group's steps buy 4 and then 1 for each unit of spend, and the second's buy 3 and then 2.
    frontier = Frontier(cost=np.array([[0, 1, 2.0], [0, 1, 2]]), value=np.array([[0, 4, 5.0], [0, 3, 5]]))
    bids, stops = frontier.stops()
    assert bids.tolist() == [[0, 1, 2], [0, 1, 2]]
    assert stops.tolist() == [[0, 1, 4], [0, 2, 3]]

    plan = frontier.solve(budget=2.5, target=0)
    assert plan.spend == 2.5
    assert plan.value == 4 + 3 + 2 / 2
    assert plan.marginal_value == 2


def one_price(**terms):
    """The oracle where every auction costs 10 and is worth 30."""
    market = {"bids": [0, 10], "competition": [0, 1], "value_distribution": "constant", "mean_value": 30}
    return make("SecondPrice", **market, max_value=40, **terms).unwrapped.oracle


def test_the_slater_slack_counts_money_in_the_largest_bid_and_value_in_the_largest_value():
    # Winning a share w leaves (6 - 10 w) / 10 of the budget and (30 - 10) w / 40 of RoS. They are equal at w = 0.4.
    assert one_price(budget_rate=6, ros_target=1).slater_slack == pytest.approx(0.2)


def test_with_no_target_ros_never_binds_even_where_nothing_is_worth_buying():
    assert make("SecondPrice", mean_value=0, ros_target=0).unwrapped.oracle.binding == ()


def test_equal_optima_go_to_the_cheapest_and_then_the_lowest_bid():
    plan = Frontier(np.array([[0, 0.1, 0.1, 0.2]]), np.array([[0, 0.5, 0.5, 0.5]])).solve(1, 1)
    assert plan.weights.tolist() == [[0, 1, 0, 0]]


@given(markets())
def test_optimum_and_slater_slack_equal_linprog(market):
    oracle = make("SecondPrice", **market).unwrapped.oracle
    rate = market["budget_rate"]
    target = market["ros_target"]
    cost = oracle.payment
    value = oracle.bid_value
    assert oracle.value == pytest.approx(lp_optimum(cost, value, rate, target), abs=1e-9)

    # The variables are each bid's weight and then the slack, which every constraint must leave.
    rows = [[*cost, 1]]
    limits = [rate]
    if target > 0:
        rows.append([*(target * cost - value), 1])
        limits.append(0)
    slack_alone = np.append(np.zeros(len(cost)), 1)
    best = linprog(-slack_alone, rows, limits, A_eq=[1 - slack_alone], b_eq=[1])
    assert oracle.slater_slack == pytest.approx(-best.fun, abs=1e-7)


def test_contextual_optimum_is_the_best_policy_for_each_context():
    env = make("Contextual").unwrapped
    bids = np.linspace(0, 1, 21)
    costs = []
    values = []
    for features in np.array(list(itertools.product([-0.5, 0, 0.5], repeat=3))):
        wins = stats.betabinom(20, 4, 4).cdf(np.arange(21)) ** np.exp(features @ [0, 0.8, 1.6])
        costs.append((np.diff(wins, prepend=0) * bids).cumsum() / 27)
        values.append(wins * min(1, 0.35 * np.exp(features @ [1.6, -0.8, 0])) / 27)
    assert env.oracle.value == pytest.approx(lp_optimum(costs, values, 0.1, 1), abs=1e-9)
    assert env.oracle.value > 1.2 * lp_optimum(np.sum(costs, 0), np.sum(values, 0), 0.1, 1)


def test_changing_market_has_a_fixed_benchmark_and_a_time_varying_plan():
    oracle = make("Shock", market={"name": "shock", "phases": [[1, 0.4, 1], [3, 4, 0.5]]}).unwrapped.oracle
    # The phases last a quarter and three quarters of the episode. The second has half the first one's mean value.
    wins = stats.betabinom(20, 2, 4).cdf(np.arange(21)) ** np.array([[0.4], [4]]) * [[0.25], [0.75]]
    cost = wins * np.linspace(0, 1, 21)
    value = wins * [[0.5], [0.25]]
    assert oracle.value == pytest.approx(lp_optimum(cost.sum(0), value.sum(0), 0.2, 1), abs=1e-9)
    assert oracle.plan_value == pytest.approx(lp_optimum(cost, value, 0.2, 1), abs=1e-9)
    assert oracle.plan_value > oracle.value


def test_against_a_fixed_mixture_the_optimal_bids_lose_nothing_over_all_phases_together():
    oracle = make("Shock", budget_rate=0.05).unwrapped.oracle
    loss_by_phase = oracle.group_bid_loss @ oracle.weights
    assert oracle.budget_dual > 0
    assert loss_by_phase.mean() == pytest.approx(0, abs=1e-9)  # the two phases are equally long


def test_the_largest_bid_grid_is_solved():
    # In the limit, bids are uniform and RoS binds where the mean price paid, b / 2, equals the value.
    mean_value = 0.35
    chance_to_win = 2 * mean_value
    oracle = make("SecondPrice", bids=100_000, competition="uniform").unwrapped.oracle
    assert oracle.value == pytest.approx(chance_to_win * mean_value, abs=1e-4)
