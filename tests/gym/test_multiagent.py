import warnings

import numpy as np
import pandas as pd
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import ucbros_agents
from helpers import ROOT
from ucbros_bench import evaluate
from ucbros_bench.play.play import play_run
from ucbros_bench.studies.marketplace import Marketplace
from ucbros_gym import UsageError
from ucbros_gym.multiagent import parallel_env


def test_pettingzoos_own_checks_pass_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "This env ignores the reset option 'options'")  # the test makes that one up
        parallel_api_test(parallel_env(horizon=40), num_cycles=100)
        parallel_seed_test(lambda: parallel_env(4, horizon=40, auction="position"))


@pytest.mark.parametrize("auction", ["second_price", "first_price", "all_pay"])
@pytest.mark.parametrize("reserve", [0, 0.5])
def test_one_winner_and_payments_that_add_up_to_the_revenue(auction, reserve):
    env = parallel_env(4, bids=5, auction=auction, reserve=reserve, horizon=300)
    rng = np.random.default_rng(0)
    env.reset(seed=0)
    paid = 0
    expected = 0
    while env.agents:
        actions = rng.integers(5, size=4)
        seen, rewards, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        bids = np.sort(actions) / 4
        *_, second, first = bids
        is_sold = first >= reserve
        winning_bids = [info["bid"] for info in infos.values() if info["won"]]
        assert winning_bids == ([first] if is_sold else [])
        for name, info in infos.items():
            assert env.observation_space(name).contains(seen[name])
            if not info["won"]:
                assert rewards[name] == 0
                assert info["value"] == 0
            paid += info["spend"]
        revenues = {"second_price": max(second, reserve), "first_price": first, "all_pay": bids[bids >= reserve].sum()}
        if is_sold:
            expected += revenues[auction]
    assert env.revenue == pytest.approx(paid)
    assert paid == pytest.approx(expected)


def test_position_slots_go_to_different_bidders_even_in_a_tie():
    env = parallel_env(4, auction="position")
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, 7))
    assert sorted(env.last_feedback(name).allocation[7] for name in env.agents) == [0, 0.3, 0.6, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("ties", "single_ties", "rivals"), [("seat", "win", 2), ("random", "split", 1)])
def test_one_learner_against_independent_rivals_matches_the_single_env(ties, single_ties, rivals):
    terms = {"bids": 6, "horizon": 1000, "mean_value": 0.5, "budget_rate": 0.15}
    agents = [ucbros_agents.make(name) for name in ["paced-ros", *["random"] * rivals]]
    market = Marketplace({"bidders": rivals + 1, "ties": ties, **terms})
    many = pd.DataFrame([play_run(market, agents, seed)[0]["scores"] for seed in range(12)])
    one = evaluate(
        "paced-ros", "SecondPrice", 100, ties=single_ties, competition={"name": "highest_of", "n": rivals}, **terms
    )
    for key in ("total_value", "total_spend"):
        assert abs(many[key].mean() - one[key].mean()) <= 3 * np.hypot(many[key].sem(), one[key].sem())


def test_the_optimal_liquid_welfare_is_that_worked_by_hand():
    # The first can pay for a quarter of the rounds, at 0.8; the second takes the rest, at 0.6 / 2.
    bidders = [{"mean_value": 0.8, "budget_rate": 0.2}, {"mean_value": 0.6, "budget_rate": 1, "ros_target": 2}]
    assert parallel_env(bidders, horizon=100).optimal_liquid_welfare() == pytest.approx(25 * 0.8 + 75 * 0.6 / 2)


@pytest.mark.parametrize(
    "arguments", [{"bidders": 1}, {"bidders": [{"bids": 3}, {}]}, {"competition": "uniform"}, {"ros_target": 0}]
)
def test_terms_that_many_bidders_cannot_play_are_refused(arguments):
    with pytest.raises(UsageError):
        parallel_env(**arguments)


def test_liquid_welfare_caps_each_bidder_at_its_budget_and_at_its_value_over_its_target():
    terms = {"mean_value": 0.5, "value_distribution": "constant", "horizon": 10}
    env = parallel_env([{"budget": 1}, {"budget": 9, "ros_target": 4}], **terms)
    env.reset(seed=0)
    for winner in ["bidder_0"] * 4 + ["bidder_1"] * 6:
        env.step(dict.fromkeys(env.agents, 1) | {winner: 2})
    assert env.liquid_welfare() == pytest.approx(1 + 6 * 0.5 / 4)


@pytest.mark.slow
@pytest.mark.renders
def test_a_tournament_stores_totals_that_add_up_and_keeps_its_folder_to_itself(cli, refused, tmp_path):
    mine = f"{ROOT}/examples/my_agent.py:MyAgent"
    command = ["tournament", "--agent", "paced-ros", "--agent", mine, "--horizon", 200, "--out", "t"]
    status, output, _ = cli(*command, "--seeds", 2, "--jobs", 1)
    assert status == 0
    assert "liquid welfare" in output

    rows = pd.read_csv(tmp_path / "t/results.csv")
    by_seed = rows.groupby("seed")
    np.testing.assert_allclose(by_seed["total_spend"].sum(), by_seed["revenue"].first())
    budget = 0.15 * 200
    affordable = rows["total_value"].clip(upper=budget).groupby(rows["seed"]).sum()
    np.testing.assert_allclose(by_seed["liquid_welfare"].first(), affordable)

    assert "new folder" in refused("tournament", "--out", "t")
    assert "new folder" in refused(*command, "--seeds", 1)


@pytest.mark.slow
@pytest.mark.renders
def test_a_bidder_that_quits_fails_the_tournament_and_leaves_no_old_results(cli, tmp_path):
    command = ["tournament", "--agent", "random", "--agent", "quits.py:agent", "--seeds", 1, "--horizon", 9]
    (tmp_path / "quits.py").write_text("def agent(seen): return 1")
    assert cli(*command, "--out", "u")[0] == 0

    (tmp_path / "quits.py").write_text("def agent(seen): raise SystemExit(0)")
    status, _, errors = cli(*command, "--out", "u")
    assert status == 1
    assert "bidder_1 failed" in errors
    assert not (tmp_path / "u/results.csv").exists()


def test_a_tournament_refuses_the_oracle(refused):
    assert "No oracle" in refused("tournament", "--agent", "oracle", "--agent", "random", "--out", "u")
