import warnings

import numpy as np
import pandas as pd
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import ucbros_agents
from helpers import ROOT
from ucbros_bench import evaluate
from ucbros_bench.studies.marketplace import Marketplace, play_marketplace
from ucbros_gym import UsageError
from ucbros_gym.multiagent import parallel_env


def test_pettingzoo_conformance():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "This env ignores the reset option 'options'")  # the test makes that one up
        parallel_api_test(parallel_env(horizon=40), num_cycles=100)
        parallel_seed_test(lambda: parallel_env(4, horizon=40, auction="position"))


@pytest.mark.parametrize("auction", ["second_price", "first_price", "all_pay"])
@pytest.mark.parametrize("reserve", [0, 0.5])
def test_one_winner_and_payments_that_add_up_to_the_revenue(auction, reserve):
    env, rng = parallel_env(4, bids=5, auction=auction, reserve=reserve, horizon=300), np.random.default_rng(0)
    env.reset(seed=0)
    paid = expected = 0
    while env.agents:
        actions = rng.integers(5, size=4)
        seen, rewards, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        *_, second, first = bids = np.sort(actions) / 4
        sold = first >= reserve
        assert [info["bid"] for info in infos.values() if info["won"]] == [first] * int(sold)
        assert all(env.observation_space(name).contains(seen[name]) for name in seen)
        assert all(info["won"] or rewards[name] == info["value"] == 0 for name, info in infos.items())
        paid += sum(info["spend"] for info in infos.values())
        expected += (
            sold
            * {"second_price": max(second, reserve), "first_price": first, "all_pay": bids[bids >= reserve].sum()}[
                auction
            ]
        )
    assert env.revenue == pytest.approx(paid) == pytest.approx(expected)


def test_position_slots_go_to_different_bidders_even_in_a_tie():
    env = parallel_env(4, auction="position")
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, 7))
    assert sorted(env.last_feedback(name).allocation[7] for name in env.agents) == [0, 0.3, 0.6, 1]


@pytest.mark.parametrize(("ties", "single_ties", "rivals"), [("seat", "win", 2), ("random", "split", 1)])
def test_one_learner_against_independent_rivals_matches_the_single_env(ties, single_ties, rivals):
    terms = {"bids": 6, "horizon": 1000, "mean_value": 0.5, "budget_rate": 0.15}
    agents = [ucbros_agents.make(name) for name in ["paced-ros", *["random"] * rivals]]
    market = Marketplace({"bidders": rivals + 1, "ties": ties, **terms})
    many = pd.DataFrame([play_marketplace(market, agents, seed)[0]["scores"] for seed in range(12)])
    one = evaluate(
        "paced-ros", "SecondPrice", 100, ties=single_ties, competition={"name": "highest_of", "n": rivals}, **terms
    )
    for key in ("total_value", "total_spend"):
        assert abs(many[key].mean() - one[key].mean()) <= 3 * np.hypot(many[key].sem(), one[key].sem())


def test_optimal_liquid_welfare_by_hand():
    # The first can pay for a quarter of the rounds, at 0.8; the second takes the rest, at 0.6 / 2.
    bidders = [{"mean_value": 0.8, "budget_rate": 0.2}, {"mean_value": 0.6, "budget_rate": 1, "ros_target": 2}]
    assert parallel_env(bidders, horizon=100).optimal_liquid_welfare() == pytest.approx(20 + 75 * 0.3)


def test_bad_input():
    for arguments in ({"bidders": 1}, {"bidders": [{"bids": 3}, {}]}, {"competition": "uniform"}, {"ros_target": 0}):
        with pytest.raises(UsageError):
            parallel_env(**arguments)


def test_liquid_welfare_caps_each_bidder_at_its_budget_and_at_its_value_over_its_target():
    terms = {"mean_value": 0.5, "value_distribution": "constant", "horizon": 10}
    env = parallel_env([{"budget": 1}, {"budget": 9, "ros_target": 4}], **terms)
    env.reset(seed=0)
    for winner in ["bidder_0"] * 4 + ["bidder_1"] * 6:
        env.step(dict.fromkeys(env.agents, 1) | {winner: 2})
    assert env.liquid_welfare() == pytest.approx(1 + 6 * 0.5 / 4)


@pytest.mark.renders
def test_tournament_command(cli, refused, tmp_path):
    mine = f"{ROOT}/examples/my_agent.py:MyAgent"
    status, output, _ = cli(
        "tournament", "--agent", "paced-ros", "--agent", mine, "--horizon", 200, "--seeds", 2, "--jobs", 1, "--out", "t"
    )
    rows = pd.read_csv(tmp_path / "t/results.csv")
    assert status == 0 and "liquid welfare" in output
    np.testing.assert_allclose(rows.groupby("seed")["total_spend"].sum(), rows.groupby("seed")["revenue"].first())
    affordable = rows["total_value"].clip(upper=0.15 * 200).groupby(rows["seed"]).sum()
    np.testing.assert_allclose(rows.groupby("seed")["liquid_welfare"].first(), affordable)
    assert "new folder" in refused("tournament", "--out", "t")
    assert "new folder" in refused(
        "tournament", "--agent", "paced-ros", "--agent", mine, "--horizon", 200, "--seeds", 1, "--out", "t"
    )
    command = [
        "tournament",
        "--agent",
        "random",
        "--agent",
        "quits.py:agent",
        "--seeds",
        1,
        "--horizon",
        9,
        "--out",
        "u",
    ]
    for body, expected_status in (("return 1", 0), ("raise SystemExit(0)", 1)):
        (tmp_path / "quits.py").write_text(f"def agent(seen): {body}")
        status, _, errors = cli(*command)
        assert status == expected_status
    assert "bidder_1 failed" in errors and not (tmp_path / "u/results.csv").exists()
    assert "No oracle" in refused("tournament", "--agent", "oracle", "--agent", "random", "--out", "u")
