"""The duals, the steady regret that they give, and the score that is ranked by."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

from helpers import IDS, make, markets, own_loop
from ucbros_agents import make as make_agent
from ucbros_bench import evaluate, leaderboard

STEADY = ["steady_regret", "wrong_bids", "unspent_budget", "unused_slack"]


def least_duals(payment, value, budget, target):
    """The dual LP by `linprog`: of its optimal solutions, the least lambda and then the least mu. Also their ranges."""
    rows = np.column_stack([-payment, value - target * payment, -np.ones(len(value))])
    objective = [budget, 0, 1]
    bounds = [(0, None), (0, None), (None, None)]
    best = linprog(objective, rows, -value, bounds=bounds).fun

    def extreme(weights):
        found = linprog(weights, [*rows, objective], [*-value, best + 1e-12], bounds=bounds)
        return np.inf if found.x is None else np.dot(found.x, np.abs(weights))

    ros_dual = extreme([0, 1, 0])
    is_unique = extreme([0, -1, 0]) - ros_dual < 1e-6 and extreme([-1, 0, 0]) - extreme([1, 0, 0]) < 1e-6
    bounds[1] = (0, ros_dual + 1e-12)
    return extreme([1, 0, 0]), ros_dual, is_unique


@given(markets())
@settings(max_examples=150)
def test_the_duals_are_linprogs(market):
    oracle = make("SecondPrice", **market).unwrapped.oracle
    payment = oracle.payment
    value = oracle.bid_value
    budget = market["budget_rate"]
    target = market["ros_target"]
    *expected, is_unique = least_duals(payment, value, budget, target)
    duals = [oracle.budget_dual, oracle.ros_dual]
    assert duals == pytest.approx(expected, rel=1e-4, abs=1e-5)
    if is_unique:
        primal = linprog(-value, [payment, target * payment - value], [budget, 0], [np.ones(len(value))], [1])
        assert duals == pytest.approx(-primal.ineqlin.marginals, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("arguments", [{}, {"instance": 3, "constraints": 3, "dimension": 6}, {"slater": False}])
def test_the_linear_bandits_duals_are_optimal_and_least(arguments):
    instance = make("LinearBandit", **arguments).unwrapped.instance
    reward, *costs = instance.weights
    assert abs(reward - instance.duals @ costs).sum() == pytest.approx(instance.oracle.value)
    marginals = -linprog(-reward, costs, np.zeros(len(costs)), bounds=(-1, 1)).ineqlin.marginals
    assert instance.duals.min() >= 0
    assert instance.duals.sum() <= marginals.sum() + 1e-7


# From an independent implementation, at T = 10,000: mu, lambda, and two agents' scores in % with standard errors.
REFERENCE = {
    "Paper": (0, 0, (0.396, 0.017), (0.451, 0.016)),
    "NoSlater": (0, 1, (0.422, 0.018), (0.595, 0.017)),
    "SecondPrice": (0, 2.3333, (0.400, 0.013), (1.223, 0.015)),
    "FirstPrice": (0, 0.7259, (0.219, 0.005), (0.638, 0.007)),
    "TightBudget": (2.4, 0, (0.045, 0.001), (1.577, 0.007)),
    "Position": (0, 0.6508, (0.040, 0.001), (0.363, 0.002)),
    "Correlated": (0, 5, (1.637, 0.051), (1.127, 0.036)),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_scores_match_an_independent_implementation(name):
    budget_dual, ros_dual, *scores = REFERENCE[name]
    oracle = make(name).unwrapped.oracle
    assert (oracle.budget_dual, oracle.ros_dual) == pytest.approx((budget_dual, ros_dual), abs=1e-4)
    board = 100 * leaderboard(evaluate(["paced-ros", "dual-pacing"], name, 40)).set_index("agent")[["score", "high"]]
    for agent, (expected, error) in zip(["paced-ros", "dual-pacing"], scores, strict=True):
        score, high = board.loc[agent]
        if (name, agent) == ("Correlated", "paced-ros"):  # the reference is of a worse model of value by price
            assert high < expected
        else:
            own_error = (high - score) / 2
            assert abs(score - expected) < 3 * np.hypot(own_error, error)


@pytest.mark.parametrize("env_id", IDS)
def test_steady_regret_has_the_mean_of_regret(env_id):
    is_linear = "Linear" in env_id
    # One paces, two do not, and one of those spends all that it can.
    agents = ["lin-primal-dual", "oracle", "random"] if is_linear else ["paced-ros", "oracle", "constant"]
    runs = evaluate(agents, env_id, 60, horizon=960, jobs=1)
    np.testing.assert_allclose(runs["steady_regret"], runs[STEADY[1:]].sum(axis=1), atol=1e-9)
    gaps = (runs["steady_regret"] - runs["regret"]).groupby(runs["agent"])
    assert (gaps.mean().abs() <= 3.5 * gaps.sem() + 1e-6).all()
    if "Drift" not in env_id and "Shock" not in env_id:
        assert runs["wrong_bids"].min() >= 0
        assert (runs.query("agent == 'oracle'")["wrong_bids"] == 0).all()


def test_the_parts_are_those_of_a_plain_loop():
    env = make("FirstPrice", horizon=300, hard_budget=True, budget_rate=0.05)
    history, info = own_loop(env, make_agent("random"), seed=0)
    oracle = env.unwrapped.oracle
    lagrangian = (1 + oracle.ros_dual) * oracle.bid_value - (oracle.budget_dual + oracle.ros_dual) * oracle.payment
    wrong_bids = sum(lagrangian.max() - lagrangian[feedback.action] for feedback in history)
    expected = [wrong_bids, -oracle.budget_dual * info["budget_violation"], -oracle.ros_dual * info["ros_violation"]]
    row = evaluate("random", "FirstPrice", 1, horizon=300, hard_budget=True, budget_rate=0.05).iloc[0]
    assert row[STEADY[1:]].tolist() == pytest.approx(expected)


def made_up_rows(agent, steady_regret, violation=0.0, setting="made up"):
    """Rows with T V = 100, so that each number is a percentage."""
    columns = {"env": "UCBRoS/Paper-v0", "setting": setting, "agent": agent, "episode": 0, "horizon": 200}
    columns |= {"optimum": 0.5, "total_value": 99.0, "regret": 1.0, "shortfall": 0.01 + violation / 100}
    seeds = range(len(steady_regret))
    return pd.DataFrame({"seed": seeds, "steady_regret": steady_regret, "outdated": False, **columns})


def test_the_positive_part_is_taken_after_the_mean():
    noisy = made_up_rows("noisy", [-9, 11] * 5)
    ahead = made_up_rows("ahead", [-5, -6] * 5, violation=2)
    scores = leaderboard(pd.concat([noisy, ahead])).set_index("agent")["score"]
    # The first has a mean regret of 1%. The second one's is negative, which leaves only its violation of 2%.
    assert scores.to_dict() == pytest.approx({"noisy": 0.01, "ahead": 0.02})


@pytest.mark.parametrize("true_regret", [-1, -0.2, 0, 0.2, 1])
def test_the_interval_covers_the_truth_where_the_sign_is_in_doubt(true_regret):
    from ucbros_bench.report.scores import Sample, Score

    rng = np.random.default_rng(0)
    covered = []
    for _ in range(200):
        shares = pd.DataFrame({"steady_regret": rng.normal(true_regret, 1, 10), "violations": rng.normal(2, 0.3, 10)})
        _, low, high = Score([Sample(shares, is_steady=True)]).estimate()
        covered.append(low <= max(true_regret, 0) + 2 <= high)
    assert np.mean(covered) >= 0.92


def test_a_rank_counts_only_the_agents_that_are_surely_better():
    luck = np.array([0, 9, 3, 7, 1, 5])
    agents = {"best": 1 + luck, "close": 1.1 + luck + [1, -1] * 3, "behind": 1.2 + luck, "last": 9 + luck}
    board = leaderboard(pd.concat([made_up_rows(agent, regret) for agent, regret in agents.items()]))
    assert dict(zip(board["agent"], board["rank"], strict=True)) == {"best": 1, "close": 1, "behind": 2, "last": 4}


def test_a_setting_falls_back_to_plain_shortfall_if_any_ranked_run_lacks_the_steady_one():
    rows = [made_up_rows(agent, [5, 5], setting="new") for agent in "ab"]
    rows += [made_up_rows("a", [7, 7], 1, "old"), made_up_rows("b", [np.nan, np.nan], 1, "old")]
    with pytest.warns(UserWarning, match="plain shortfall where some runs have no steady regret: old"):
        board = leaderboard(pd.concat(rows))
    steady_on_new = 0.05
    plain_on_old = 0.01 + 0.01  # the regret and the violation
    assert board["score"].tolist() == pytest.approx([(steady_on_new + plain_on_old) / 2] * 2)
    assert board["steady_shortfall"].isna().all()


def test_the_causes_add_up_to_the_score():
    from ucbros_bench.report.ranking import Ranking
    from ucbros_bench.report.summaries import Summary
    from ucbros_bench.storage.rows import results_of

    agents = ["constant", "constant:share=0", "constant:share=0.3", "ucb-ros"]
    rows = evaluate(agents, ["TightBudget", "SecondPrice"], 3, horizon=500)
    causes = Ranking(Summary(results_of(rows))).causes()
    assert causes.sum(axis=1).tolist() == pytest.approx(leaderboard(rows)["score"].tolist())
    assert causes.min(axis=None) >= 0
    assert causes.loc["constant"].idxmax() == "over_budget"
