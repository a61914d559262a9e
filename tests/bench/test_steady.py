"""The duals, the steady regret that they give, and the score that is ranked by."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

from helpers import IDS, make, markets, own_loop, written_out_score
from ucbros_agents import make as make_agent
from ucbros_bench import evaluate, leaderboard, show_report
from ucbros_bench.play.play import play_run
from ucbros_bench.report.latex import latex_table
from ucbros_bench.report.ranking import Ranking
from ucbros_bench.report.summaries import Summary
from ucbros_bench.storage.rows import results_of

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


@pytest.mark.slow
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


# From an independent implementation, at T = 10,000: mu, lambda, and for two agents the mean steady regret, if
# positive, plus both violations, in % with standard errors.
REFERENCE = {
    "Paper": (0, 0, (0.396, 0.017), (0.451, 0.016)),
    "NoSlater": (0, 1, (0.422, 0.018), (0.595, 0.017)),
    "SecondPrice": (0, 2.3333, (0.400, 0.013), (1.223, 0.015)),
    "FirstPrice": (0, 0.7259, (0.219, 0.005), (0.638, 0.007)),
    "TightBudget": (2.4, 0, (0.045, 0.001), (1.577, 0.007)),
    "Position": (0, 0.6508, (0.040, 0.001), (0.363, 0.002)),
    "Correlated": (0, 5, (1.637, 0.051), (1.127, 0.036)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_scores_match_an_independent_implementation(name):
    budget_dual, ros_dual, *scores = REFERENCE[name]
    oracle = make(name).unwrapped.oracle
    assert (oracle.budget_dual, oracle.ros_dual) == pytest.approx((budget_dual, ros_dual), abs=1e-4)
    runs = evaluate(["paced-ros", "dual-pacing"], name, 40)
    best = runs["horizon"] * runs["optimum"]
    violations = runs["ros_violation"].clip(lower=0) / best + runs["budget_violation"].clip(lower=0) / runs["budget"]
    regret = runs["steady_regret"] / best
    counts = regret.groupby(runs["agent"]).transform("mean") > 0
    losses = (100 * (regret * counts + violations)).groupby(runs["agent"])
    for agent, (expected, error) in zip(["paced-ros", "dual-pacing"], scores, strict=True):
        score, own_error = losses.mean()[agent], losses.sem()[agent]
        if (name, agent) == ("Correlated", "paced-ros"):  # the reference is of a worse model of value by price
            assert score + 2 * own_error < expected
        else:
            assert abs(score - expected) < 3 * np.hypot(own_error, error)


@pytest.mark.slow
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


def test_the_score_is_the_formula_written_out():
    envs = ["SecondPrice", "FirstPrice", "TightBudget", "Contextual", "Shock", "Unseen"]
    runs = evaluate(["paced-ros", "constant", "constant:share=0.2", "oracle"], envs, 4, horizon=500, jobs=1)
    np.testing.assert_allclose(runs["steady_shortfall"], written_out_score(runs), atol=1e-12)
    np.testing.assert_allclose(runs["unused_slack"], -runs["ros_dual"] * runs["ros_violation"])
    np.testing.assert_allclose(runs["unspent_budget"], -runs["budget_dual"] * runs["budget_violation"])
    np.testing.assert_allclose(runs["bids_too_high"] + runs["bids_too_low"], runs["wrong_bids"])


def test_aiming_under_the_target_no_longer_pays():
    def score_when_told(share_of_target):
        agent = make_agent("paced-ros")
        reset = agent.reset
        agent.reset = lambda problem, rng: reset(dataclasses.replace(problem, ros_target=share_of_target), rng)
        return np.mean([play_run(env, agent, seed)[0]["scores"]["steady_shortfall"] for seed in range(30)])

    env = make("SecondPrice").unwrapped
    # These are from a separate prototype of the score, on the same seeds.
    assert score_when_told(1) == pytest.approx(0.0048, abs=5e-5)
    assert score_when_told(0.998) == pytest.approx(0.0089, abs=5e-5)


def test_a_log_in_its_own_order_is_scored_by_its_regret_with_no_credit_for_a_breach():
    runs = evaluate(["constant", "random", "pid"], "Replay", 1, order="logged", horizon=2000, budget_rate=0.05)
    over, missed = runs["budget_violation"].clip(lower=0), runs["ros_violation"].clip(lower=0)
    regret = (runs["regret"] + runs["budget_dual"] * over + runs["ros_dual"] * missed).clip(lower=0)
    lost = regret + runs["ros_dual"].clip(lower=1) * missed
    assert runs["steady_regret"].isna().all()
    assert (runs["budget_dual"] * over + runs["ros_dual"] * missed).max() > 0
    np.testing.assert_allclose(runs["steady_shortfall"], lost / (2000 * runs["optimum"]) + over / runs["budget"])


def test_the_linear_bandit_clips_and_fines_each_constraint_separately():
    arguments = {"instance": 3, "constraints": 3, "dimension": 6, "horizon": 300}
    instance = make("LinearBandit", **arguments).unwrapped.instance
    reward, *costs = instance.weights
    runs = evaluate(["random", "lin-primal-dual"], "LinearBandit", 5, **arguments)
    violations = runs.filter(regex="cost_._violation").to_numpy()
    rates = np.maximum(instance.duals, [np.linalg.norm(reward) / np.linalg.norm(cost) for cost in costs])
    lost = runs["wrong_bids"] + (-violations).clip(0) @ instance.duals + violations.clip(0) @ rates
    np.testing.assert_allclose(runs["steady_shortfall"], lost / (300 * runs["optimum"]))


def test_rows_of_the_second_release_give_the_same_score():
    runs = evaluate(["pid", "constant", "constant:share=0"], ["SecondPrice", "TightBudget"], 3, horizon=500)
    new_columns = ["steady_shortfall", "budget_dual", "ros_dual", "bids_too_high", "bids_too_low", "shipped"]
    pd.testing.assert_frame_equal(leaderboard(runs.drop(columns=new_columns)), leaderboard(runs))


def test_kept_is_the_share_of_runs_within_one_percent_of_both_constraints():
    runs = evaluate("oracle", ["SecondPrice", "TightBudget"], 30, horizon=2000)
    keeps_budget = runs["budget_violation"] <= 0.01 * runs["budget"]
    keeps_target = runs["ros_violation"] <= 0.01 * 2000 * runs["optimum"]
    assert not keeps_budget.all()
    assert not keeps_target.all()
    assert leaderboard(runs)["kept"].item() == pytest.approx((keeps_budget & keeps_target).mean())


def made_up_rows(agent, scores, violation=0.0, setting="made up"):
    """Rows with T V = 100, so that each number is a percentage."""
    columns = {"env": "UCBRoS/Paper-v0", "setting": setting, "agent": agent, "episode": 0, "horizon": 200}
    columns |= {"optimum": 0.5, "total_value": 99.0, "regret": 1.0, "shortfall": 0.01 + violation / 100}
    seeds = range(len(scores))
    return pd.DataFrame({"seed": seeds, "steady_shortfall": np.divide(scores, 100), "outdated": False, **columns})


def test_a_run_below_zero_counts_as_it_is_and_the_report_says_so():
    rows = made_up_rows("ahead", [-5, -6, 2])
    assert leaderboard(rows)["score"].item() == pytest.approx((-0.05 - 0.06 + 0.02) / 3)
    assert "Some runs score below 0" in show_report(rows).html


def test_two_agents_with_identical_runs_differ_by_nothing():
    rows = evaluate({"one": "oracle", "two": "oracle"}, "SecondPrice", 3, horizon=200).assign(built_in=None)
    assert "0.00% (0.00% to 0.00%)" in show_report(rows).html


def test_a_rank_counts_only_the_agents_that_are_surely_better():
    luck = np.array([0, 9, 3, 7, 1, 5])
    agents = {"best": 1 + luck, "close": 1.1 + luck + [1, -1] * 3, "behind": 1.2 + luck, "last": 9 + luck}
    board = leaderboard(pd.concat([made_up_rows(agent, regret) for agent, regret in agents.items()]))
    assert dict(zip(board["agent"], board["rank"], strict=True)) == {"best": 1, "close": 1, "behind": 2, "last": 4}


def test_a_setting_falls_back_to_plain_shortfall_if_any_ranked_run_lacks_the_steady_one():
    rows = [made_up_rows(agent, [5, 5], setting="new") for agent in "ab"]
    rows += [made_up_rows("a", [7, 7], 1, "old"), made_up_rows("b", [np.nan, np.nan], 1, "old")]
    with pytest.warns(UserWarning, match="plain shortfall where older runs lack the steady one: old"):
        board = leaderboard(pd.concat(rows))
    steady_on_new = 0.05
    plain_on_old = 0.01 + 0.01  # the regret and the violation
    assert board["score"].tolist() == pytest.approx([(steady_on_new + plain_on_old) / 2] * 2)
    assert board["steady_shortfall"].isna().all()


def test_a_wide_table_keeps_its_marks_when_it_is_turned_on_its_side_for_a_paper():
    rows = pd.concat([made_up_rows(agent, [score, score + 1]) for score, agent in enumerate("abcdef")])
    rows = rows.assign(outdated=rows["agent"] == "b")
    table, _ = Ranking(Summary(results_of(rows))).setting_tables()
    assert table.for_paper.rows[:3] == [["a", "0.50"], ["b", "1.50 (outdated)"], ["c", "2.50"]]
    source = latex_table(table, "wide")
    assert "1.50 (outdated)" in source
    assert re.findall(r"textbf{(.*?)}", source) == ["0.50"]


@pytest.mark.slow
def test_the_causes_add_up_to_the_score():
    agents = ["constant", "constant:share=0", "constant:share=0.3", "ucb-ros"]
    rows = evaluate(agents, ["TightBudget", "SecondPrice"], 3, horizon=500)
    rows = pd.concat([rows, evaluate(agents, "Replay", 3, horizon=500, signal="pctr")])
    causes = Ranking(Summary(results_of(rows))).causes()
    assert causes.sum(axis=1).tolist() == pytest.approx(leaderboard(rows)["score"].tolist())
    assert causes.min(axis=None) >= 0
    assert causes.loc["constant"].idxmax() == "over_budget"
    assert causes.loc["constant:share=0", ["bids_too_high", "over_budget"]].sum() == 0
