"""The practical agents: quality on fewer seeds than docs/results.md uses, and the budget guarantee."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ucbros_agents
from figures_logs import MCPC, episodic_totals
from helpers import make, markets, own_loop
from ucbros_bench import evaluate, leaderboard
from ucbros_bench.play.play import play_run


def shortfall(agent, env, seeds, score="shortfall", **arguments):
    return evaluate(agent, env, seeds, jobs=1, **arguments)[score].mean()


@settings(max_examples=150)
@given(
    markets(),
    st.sampled_from(["paced-ros", "contextual-ros", "pid"]),
    st.sampled_from(["full", "censored", "bandit"]),
    st.sampled_from(["stationary", "shock", "contextual"]),
    st.sampled_from([1, 2, 30, 2000]),
    st.sampled_from([1e-6, 1, 7]),
)
def test_it_never_spends_over_budget(market, name, feedback, kind, horizon, unit):
    market |= {"max_bid": unit, "reserve": market["reserve"] * unit, "budget_rate": market["budget_rate"] * unit}
    env = make("SecondPrice", **market, market=kind, feedback=feedback, horizon=horizon, hard_budget=False).unwrapped
    for episode in play_run(env, ucbros_agents.make(name), 0, episodes=2):
        assert episode["scores"]["total_spend"] <= env.problem.budget
        assert episode["scores"]["budget_violation"] <= 0


@pytest.mark.parametrize("env", ["Paper", "NoSlater", "SecondPrice", "FirstPrice", "TightBudget", "FineGrid"])
def test_the_six_scenarios(env):
    assert shortfall("paced-ros", env, 40, horizon=10_000) <= 0.02
    assert shortfall("dual-pacing", env, 40, horizon=10_000) <= 0.03


def test_early_debt_never_stops_the_learning():
    assert evaluate("paced-ros", "NoSlater", 400, horizon=5000, jobs=1)["shortfall"].max() < 0.1


@pytest.mark.parametrize("env", ["AllPay", "Position", "Correlated"])
def test_other_auctions(env):
    assert shortfall("paced-ros", env, 10, horizon=200_000) <= 0.01


@pytest.mark.parametrize("feedback", ["censored", "bandit"])
@pytest.mark.parametrize("env", ["SecondPrice", "FirstPrice", "AllPay", "Position"])
def test_little_feedback(env, feedback):
    means = (
        evaluate(["paced-ros", "castiglioni", "bernasconi"], env, 3, horizon=200_000, feedback=feedback, jobs=1)
        .groupby("agent")["shortfall"]
        .mean()
    )
    assert means["paced-ros"] <= 0.03
    assert means.idxmin() == "paced-ros"


def test_a_margin_trades_value_for_safety():
    plain, careful = (evaluate(spec, "SecondPrice", 40, jobs=1) for spec in ("paced-ros", "paced-ros:margin=0.01"))
    assert (plain["ros_violation"] > 0).mean() > 0.2
    assert (careful["ros_violation"] <= 0).all()
    assert 0.9 < careful["total_value"].mean() / plain["total_value"].mean() < 1


def test_forgetting_helps_after_a_shock():
    scores = [
        shortfall(spec, "Shock", 5, "plan_shortfall", horizon=50_000) for spec in ("paced-ros:memory=500", "paced-ros")
    ]
    assert scores[0] < 0.7 * scores[1]


def test_context_is_used():
    contextual, blind = (shortfall(name, "Contextual", 3, horizon=200_000) for name in ("contextual-ros", "paced-ros"))
    assert contextual <= min(0.03, blind / 3)


def test_noise_is_not_taken_for_a_trend_and_a_trend_is_not_overdrawn():
    # Fitting a trend to noise cost 0.07% on the first, and a trend in price rank 0.10% on the second.
    for env, most in (("AllPay", 0.0004), ("Correlated", 0.0007)):
        assert leaderboard(evaluate("paced-ros", env, 24, horizon=200_000, jobs=1))["score"].item() < most


def heavy_tailed_log(seed):
    """Clicks as rare as real ones, and 25 rows whose prediction is far too high."""
    rng = np.random.default_rng(seed)
    pctr = np.exp(rng.normal(-8.6, 1, 80_000))
    pctr[:25] = 0.9
    clicks = 1.0 * (rng.random(len(pctr)) < np.minimum(pctr, 0.02))
    return pd.DataFrame({"price": rng.integers(1, 300, len(pctr)), "click": clicks, "pctr": pctr})


def clicks_won(log, seeds, **terms):
    terms |= {"log": log, "value": "click", "signal": "pctr", "ros_target": 0, "bids": 101, "max_bid": 300}
    return evaluate(["contextual-ros", "pid", "paced-ros"], "Replay", seeds, jobs=1, **terms).groupby("agent")


def test_a_few_huge_signals_do_not_hide_the_rest():
    runs = [clicks_won(heavy_tailed_log(seed), 2, horizon=80_000, budget_rate=37) for seed in range(4)]
    clicks = sum(run["total_value"].sum() for run in runs)
    assert clicks["contextual-ros"] >= 0.95 * clicks["pid"] > 1.1 * clicks["paced-ros"]


def test_a_real_signal_is_used(data):
    clicks = clicks_won(data / "ipinyou_1458.txt", 6, horizon=220_000, budget_rate=17)["total_value"].sum()
    assert clicks["contextual-ros"] >= 0.95 * clicks["pid"] > 1.4 * clicks["paced-ros"]


@pytest.mark.parametrize("slope", [0, -1])
def test_a_signal_that_is_useless_or_backwards_is_not_trusted(slope):
    rng = np.random.default_rng(0)
    signal = rng.random(50_000)
    rate = 0.02 * (1 + slope * signal)
    log = pd.DataFrame({"price": rng.integers(1, 300, 50_000), "click": rng.binomial(1, rate), "pctr": signal})
    clicks = clicks_won(log, 3, horizon=50_000, budget_rate=37)["total_value"].sum()
    assert clicks["contextual-ros"] > (1.05 if slope else 0.96) * clicks["paced-ros"] > clicks["pid"]


@pytest.mark.parametrize("env", ["TightBudget", "FirstPrice", "SecondPrice"])
def test_pid_settles_on_the_constraint_that_binds(env):
    assert shortfall("pid", env, 10, horizon=50_000, feedback="bandit") < 0.015
    assert shortfall("pid:integral=0", env, 2, horizon=5000) > 0.05


def best_multiple_in_hindsight(log, budget):
    """The rows won by bidding the fixed multiple of pCTR that spends just the budget."""
    by_dearness = log.iloc[np.argsort(log["price"] / log["pctr"])]
    return by_dearness[by_dearness["price"].cumsum() <= budget]


@pytest.mark.parametrize("share_of_cost", [1 / 4, 1 / 64])
def test_on_a_log_both_come_near_the_best_multiple_in_hindsight(share_of_cost):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"price": rng.lognormal(3, 0.7, 40_000).round(), "pctr": rng.lognormal(-6, 1, 40_000)})
    budget = share_of_cost * log["price"].sum()
    terms = {"value": "pctr", "signal": "pctr", "order": "logged", "ros_target": 0, "bids": 301, "horizon": len(log)}
    runs = evaluate(["pid", "contextual-ros"], "Replay", 1, log=log, budget=budget, jobs=1, **terms)
    assert runs["total_value"].min() > 0.96 * best_multiple_in_hindsight(log, budget)["pctr"].sum()


def test_pid_does_not_wind_up_while_the_budget_cannot_be_spent():
    rng = np.random.default_rng(0)
    prices = rng.uniform(0, 100, 10_000) * np.repeat([0.01, 1], 5000)
    log = pd.DataFrame({"price": prices, "pctr": rng.lognormal(-6, 1, 10_000)})
    terms = {"value": "pctr", "signal": "pctr", "order": "logged", "ros_target": 0, "bids": 101, "budget": 20_000}
    runs = evaluate("pid", "Replay", 1, log=log, horizon=5000, episodes=2, jobs=1, **terms)
    assert runs["total_value"][1] > 0.9 * best_multiple_in_hindsight(log[5000:], 20_000)["pctr"].sum()


def test_pid_changes_its_bid_only_between_periods():
    history, _ = own_loop(make("FineGrid", horizon=500), ucbros_agents.make("pid", period=100), 0)
    periods = np.reshape([feedback.action for feedback in history], (5, 100))
    assert np.ptp(periods, axis=1).max() <= 1 < abs(np.diff(periods.mean(axis=1))).min()


def test_next_episode_keeps_what_was_learnt():
    runs = evaluate("paced-ros", "FirstPrice", 30, episodes=8, horizon=300, feedback="bandit", jobs=1)
    by_episode = runs.groupby("episode")["shortfall"].mean()
    assert by_episode[7] < 0.7 * by_episode[0]


def test_a_real_log(data):
    log = {"log": data / "ipinyou_2997.txt", "bids": 301, "max_bid": 300, "value_scale": 10000, "budget_rate": 40}
    assert shortfall("paced-ros", "Replay", 8, value="pctr", horizon=100_000, **log) <= 0.005


def test_mcpc_gives_the_published_totals(data):
    totals = episodic_totals(data / "ipinyou_2997.txt", ucbros_agents.make("linear", multiple=MCPC))
    assert (totals["wins"], totals["clicks"], totals["spend"]) == (14_752, 48, 307_751)


def test_contextual_ros_in_the_published_protocol(data):
    terms = {"bids": 301, "max_bid": 300, "budget": 1969, "horizon": 1000, "hard_budget": True, "ros_target": 0}
    runs = evaluate(
        "contextual-ros",
        "Replay",
        1,
        episodes=157,
        jobs=1,
        log=data / "ipinyou_2997.txt",
        value="pctr",
        signal="pctr",
        order="logged",
        **terms,
    )
    assert (runs["horizon"].iloc[-1], runs["budget"].iloc[-1]) == (63, 1969)
    assert runs["total_value"].sum() >= 158
    assert runs["known_value"].all()


def test_rare_values_do_not_run_up_a_large_debt():
    # Only the cheapest auctions pay, but for most of the run the value's upper bound says that dearer ones do too.
    market = {"ros_target": 1.2, "max_value": 100, "competition": [0] * 5 + [10] + [2] * 15}
    runs = evaluate("paced-ros", "SparseValue", 40, horizon=100_000, jobs=1, **market)
    assert (runs["ros_violation"].clip(lower=0) / (runs["optimum"] * runs["horizon"])).mean() < 0.08
