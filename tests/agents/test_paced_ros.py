"""The practical agents: quality on fewer seeds than docs/results.md uses, and the budget guarantee."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ucbros_agents
from helpers import best_multiple_in_hindsight, make, markets, mean_score
from published_protocol import MCPC, episodic_totals
from ucbros_agents.bidders.paced.evidence import EARNED, WINS, no_evidence, visit
from ucbros_agents.bidders.paced.signal_model import CELL_SPREAD, cell_values
from ucbros_bench import evaluate, leaderboard
from ucbros_bench.play.play import play_run


@pytest.mark.slow
@settings(max_examples=150)
@given(
    markets(),
    st.sampled_from(["paced-ros", "contextual-ros", "pid"]),
    st.sampled_from(["full", "censored", "bandit"]),
    st.sampled_from(["stationary", "shock", "contextual"]),
    st.sampled_from([1, 2, 30, 2000]),
    st.sampled_from([1e-6, 1, 7]),
)
def test_no_pacing_agent_ever_spends_over_budget(market, name, feedback, kind, horizon, unit):
    market |= {"max_bid": unit, "reserve": market["reserve"] * unit, "budget_rate": market["budget_rate"] * unit}
    env = make("SecondPrice", **market, market=kind, feedback=feedback, horizon=horizon, hard_budget=False).unwrapped
    for episode in play_run(env, ucbros_agents.make(name), 0, episodes=2):
        assert episode["scores"]["total_spend"] <= env.problem.budget
        assert episode["scores"]["budget_violation"] <= 0


@pytest.mark.slow
@pytest.mark.parametrize("env", ["Paper", "NoSlater", "SecondPrice", "FirstPrice", "TightBudget", "FineGrid"])
def test_both_pacers_come_near_the_optimum_in_the_six_scenarios(env):
    assert mean_score("paced-ros", env, 40, horizon=10_000) <= 0.02
    assert mean_score("dual-pacing", env, 40, horizon=10_000) <= 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paced-ros", "contextual-ros"])
def test_early_debt_never_stops_the_learning(name):
    assert evaluate(name, "NoSlater", 400, horizon=5000, jobs=1)["shortfall"].max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("env", ["AllPay", "Position", "Correlated"])
def test_it_comes_within_one_percent_in_other_auctions(env):
    assert mean_score("paced-ros", env, 10, horizon=200_000) <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["censored", "bandit"])
@pytest.mark.parametrize("env", ["SecondPrice", "FirstPrice", "AllPay", "Position"])
def test_with_little_feedback_it_beats_the_papers_baselines(env, feedback):
    runs = evaluate(["paced-ros", "castiglioni", "bernasconi"], env, 3, horizon=200_000, feedback=feedback, jobs=1)
    means = runs.groupby("agent")["shortfall"].mean()
    assert means["paced-ros"] <= 0.03
    assert means.idxmin() == "paced-ros"


def test_a_margin_trades_value_for_safety():
    plain = evaluate("paced-ros", "SecondPrice", 40, jobs=1)
    careful = evaluate("paced-ros:margin=0.01", "SecondPrice", 40, jobs=1)
    assert (plain["ros_violation"] > 0).mean() > 0.2
    assert (careful["ros_violation"] <= 0).all()
    assert 0.9 < careful["total_value"].mean() / plain["total_value"].mean() < 1


def test_forgetting_helps_after_a_shock():
    forgetting = mean_score("paced-ros:memory=500", "Shock", 5, "plan_shortfall", horizon=50_000)
    remembering = mean_score("paced-ros", "Shock", 5, "plan_shortfall", horizon=50_000)
    assert forgetting < 0.7 * remembering


def test_context_is_used():
    contextual = mean_score("contextual-ros", "Contextual", 3, horizon=200_000)
    blind = mean_score("paced-ros", "Contextual", 3, horizon=200_000)
    assert contextual <= 0.03
    assert contextual <= blind / 3


@pytest.mark.parametrize("wins", [10, 100, 100_000])
def test_a_cells_value_moves_from_the_curve_to_its_own_mean_as_its_wins_grow(wins):
    # Value is the same at the least and the largest signal. So the curve is flat, and misses the cell between them.
    evidence = no_evidence(make("Replay", signal="pctr").unwrapped.problem, use_signal=True)
    usual_rate = 0.1
    own_rate = 0.3
    cells = {}
    for signal, count, rate in [(0.25, 10**9, usual_rate), (0.5, wins, own_rate), (0.75, 10**9, usual_rate)]:
        cells[signal] = visit(evidence, np.array([signal], np.float32))
        evidence.sums[cells[signal], [WINS, EARNED], 0] = count, count * rate
        evidence.values["wins"] += count
        evidence.values["total"] += count * rate
        evidence.values["squares"] += count * rate  # each value is 0 or 1

    # This is the mean of a normal posterior, which weighs the two by their precisions.
    curve_precision = 1 / (CELL_SPREAD * usual_rate) ** 2
    own_precision = wins / (usual_rate * (1 - usual_rate))
    expected = np.average([usual_rate, own_rate], weights=[curve_precision, own_precision])
    assert cell_values(evidence)[cells[0.5]] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_few_huge_signals_do_not_hide_the_rest():
    runs = [clicks_won(heavy_tailed_log(seed), 2, horizon=80_000, budget_rate=37) for seed in range(4)]
    clicks = sum(run["total_value"].sum() for run in runs)
    assert clicks["contextual-ros"] >= 0.95 * clicks["pid"]
    assert 0.95 * clicks["pid"] > 1.1 * clicks["paced-ros"]


@pytest.mark.slow
def test_a_real_signal_is_used(data):
    clicks = clicks_won(data / "ipinyou_1458.txt", 6, horizon=220_000, budget_rate=17)["total_value"].sum()
    assert clicks["contextual-ros"] >= 0.95 * clicks["pid"]
    assert 0.95 * clicks["pid"] > 1.4 * clicks["paced-ros"]


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, -1])
def test_a_signal_that_is_useless_or_backwards_is_not_trusted(slope):
    rng = np.random.default_rng(0)
    signal = rng.random(50_000)
    rate = 0.02 * (1 + slope * signal)
    log = pd.DataFrame({"price": rng.integers(1, 300, 50_000), "click": rng.binomial(1, rate), "pctr": signal})
    clicks = clicks_won(log, 3, horizon=50_000, budget_rate=37)["total_value"].sum()
    # A backwards signal can be turned to account. A useless one should cost little.
    bar = (1.05 if slope else 0.96) * clicks["paced-ros"]
    assert clicks["contextual-ros"] > bar
    assert clicks["pid"] < bar


@pytest.mark.slow
@pytest.mark.parametrize("share_of_cost", [1 / 4, 1 / 64])
def test_agents_that_use_the_signal_come_near_the_best_multiple_in_hindsight(share_of_cost):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"price": rng.lognormal(3, 0.7, 40_000).round(), "pctr": rng.lognormal(-6, 1, 40_000)})
    budget = share_of_cost * log["price"].sum()
    terms = {"value": "pctr", "signal": "pctr", "order": "logged", "ros_target": 0, "bids": 301, "horizon": len(log)}
    runs = evaluate(["pid", "contextual-ros"], "Replay", 1, log=log, budget=budget, jobs=1, **terms)
    assert runs["total_value"].min() > 0.96 * best_multiple_in_hindsight(log, budget)["pctr"].sum()


def test_next_episode_keeps_what_was_learnt():
    runs = evaluate("paced-ros", "FirstPrice", 30, episodes=8, horizon=300, feedback="bandit", jobs=1)
    by_episode = runs.groupby("episode")["shortfall"].mean()
    assert by_episode[7] < 0.7 * by_episode[0]


def test_it_comes_within_half_a_percent_on_a_real_log(data):
    log = {"log": data / "ipinyou_2997.txt", "bids": 301, "max_bid": 300, "value_scale": 10000, "budget_rate": 40}
    assert mean_score("paced-ros", "Replay", 8, value="pctr", horizon=100_000, **log) <= 0.005


@pytest.mark.slow
def test_mcpc_gives_the_published_totals(data):
    totals = episodic_totals(data / "ipinyou_2997.txt", ucbros_agents.make("linear", multiple=MCPC))
    assert totals["wins"] == 14_752
    assert totals["clicks"] == 48
    assert totals["spend"] == 307_751


@pytest.mark.slow
def test_contextual_ros_does_well_in_the_published_protocol(data):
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
    assert runs["horizon"].iloc[-1] == 63
    assert runs["budget"].iloc[-1] == 1969
    assert runs["total_value"].sum() >= 158
    assert runs["known_value"].all()


def test_rare_values_do_not_run_up_a_large_debt():
    # Only the cheapest auctions pay, but for most of the run the value's upper bound says that dearer ones do too.
    market = {"ros_target": 1.2, "max_value": 100, "competition": [0] * 5 + [10] + [2] * 15}
    runs = evaluate("paced-ros", "SparseValue", 40, horizon=100_000, jobs=1, **market)
    assert (runs["ros_violation"].clip(lower=0) / (runs["optimum"] * runs["horizon"])).mean() < 0.08
