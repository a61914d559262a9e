import math
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import given

from helpers import IDS, make, markets, random_actions
from ucbros_agents import agent_rng
from ucbros_gym import EpisodeInfo, UsageError
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream


@pytest.mark.parametrize("feedback", ["full", "censored", "bandit"])
@pytest.mark.parametrize("env_id", [each for each in IDS if "Linear" not in each])
def test_a_lost_auctions_value_reaches_nothing(env_id, feedback, monkeypatch):
    def play(changed_rounds):
        def altered(stream):
            auctions = original(stream)
            return auctions._replace(values=np.where(changed_rounds, 0.123, auctions.values))

        monkeypatch.setattr(AuctionStream, "next_block", altered)
        env = EpisodeInfo(make(env_id, horizon=100, feedback=feedback, render_mode="ansi"))
        vector = gym.make_vec(env_id, 1, horizon=100, feedback=feedback)
        starts = env.reset(seed=0), vector.reset(seed=0)
        steps = [
            (env.step(action), tuple(env.unwrapped.last_feedback), env.render(), vector.step(np.array([action])))
            for action in random_actions(env, 100)
        ]
        return starts, steps

    original = AuctionStream.next_block
    plain = play(False)
    won = np.array([step[0][4]["won"] for step in plain[1]])
    assert 0 < won.sum() < 100
    assert data_equivalence(play(~won), plain, exact=True)
    assert not data_equivalence(play(won), plain)


def test_observation_layout_gives_back_the_users_units():
    env = make(
        "FirstPrice",
        bids=[0, 30, 80, 300],
        competition=[1, 1, 1, 1],
        max_value=900,
        mean_value=200,
        budget=5000,
        ros_target=2,
        horizon=50,
    )
    env.reset(seed=1)
    infos = [env.step(2)[4] for _ in range(9)]
    seen, reward, _, _, info = env.step(3)
    spend, value = (sum(each[key] for each in [*infos, info]) for key in ("spend", "value"))
    feedback = env.unwrapped.last_feedback
    expected = {
        "time_left": 40, "budget_left": 5000 - spend, "ros_slack": value - 2 * spend, "budget_rate": 100,
        "ros_target": 2, "last_bid": 300, "last_spend": 300, "won": 1, "value": reward, "curves_seen": 1,
        "allocation": feedback.allocation, "price": feedback.price,
    }  # fmt: skip
    layout = env.unwrapped.problem.observation_layout
    assert list(layout) == list(expected)
    for name, field in layout.items():
        np.testing.assert_allclose(seen[field.slice] * field.scale, expected[name], rtol=1e-6, err_msg=name)
    assert info["cost"] == 600 - reward
    np.testing.assert_array_equal(feedback.payment, feedback.allocation * feedback.price)


@pytest.mark.parametrize(
    "extreme", [{"budget_rate": 1e-9}, {"budget_rate": 1e9}, {"ros_target": 1e6}, {"ros_target": 0}]
)
def test_extreme_terms_stay_inside_the_observation_space(extreme):
    env = make("AllPay", horizon=50, **extreme)
    assert all(
        env.observation_space.contains(each[0]) for each in [env.reset(seed=0), *(env.step(20) for _ in range(50))]
    )


@pytest.mark.parametrize(("feedback", "on_win", "on_loss"), [("full", 1, 1), ("censored", 1, 0), ("bandit", 0, 0)])
def test_feedback_kinds(feedback, on_win, on_loss):
    env = make("SecondPrice", feedback=feedback)
    env.reset(seed=0)
    for _ in range(50):
        seen, _, _, _, info = env.step(10)
        shown = on_win if info["won"] else on_loss
        assert seen[9] == seen[10:].any() == (env.unwrapped.last_feedback.allocation is not None) == shown


@given(markets())
def test_hard_budget_places_the_highest_bid_that_is_covered(market):
    env = make("SecondPrice", **market, hard_budget=True, horizon=60)
    env.reset(seed=0)
    problem, spent = env.unwrapped.problem, 0.0
    for action in random_actions(env, 60):
        info = env.step(action)[4]
        assert info["bid"] == max(bid for bid in problem.bids[: action + 1] if spent + bid <= problem.budget)
        assert info["bid"] == problem.bids[env.unwrapped.last_feedback.action]
        spent += info["spend"]
    assert spent <= problem.budget


def test_auctions_do_not_depend_on_the_bids_or_the_horizon():
    def curves(action, horizon):
        env = make("SecondPrice", horizon=horizon)
        env.reset(seed=5)
        return np.array([env.step(action)[0][10:] for _ in range(200)])

    np.testing.assert_array_equal(curves(0, 200), curves(20, 9000))


def test_no_stream_replays_another():
    streams = Streams(7)
    generators = [
        streams.prices,
        streams.values,
        streams.wins,
        streams.scenario,
        agent_rng(7),
        np.random.default_rng(7),
    ]
    assert len({each.random() for each in generators}) == len(generators)


def test_ledger_by_hand():
    # Every auction costs 0.5 and is worth 0.25. The optimum wins half of them.
    env = EpisodeInfo(
        make(
            "SecondPrice",
            bids=[0, 0.5],
            competition=[0, 1],
            value_distribution="constant",
            mean_value=0.25,
            ros_target=0.5,
            budget_rate=0.25,
        )
    )
    env.reset(seed=0)
    keys = ["total_value", "total_spend", "regret", "budget_violation", "ros_violation", "shortfall"]
    assert [env.step(0)[4][key] for key in keys[:1]] == [0]
    assert [*map(env.step(0)[4].get, keys)] == [0, 0, 0.25, -0.5, 0, 1]
    for _ in range(6):
        info = env.step(1)[4]
    assert [*map(info.get, keys)] == [1.5, 3, -0.5, 1, 0, 0.5]


def test_shortfall_is_finite_where_the_optimum_is_zero():
    env = EpisodeInfo(make("SecondPrice", bids=[0, 1], competition=[0, 1], mean_value=0, max_value=4, budget_rate=1))
    assert env.reset(seed=0)[1]["shortfall"] == 0
    assert env.step(1)[4]["shortfall"] == 1 / 4


def test_random_env_draws_a_new_market_within_its_documented_ranges():
    env = make("Random").unwrapped
    problems, oracles = zip(*((env.reset(seed=seed), env.problem, env.oracle)[1:] for seed in range(60)), strict=True)
    assert {problem.auction for problem in problems} == {"first_price", "second_price"}
    assert all(
        0.03 <= each.budget_rate <= 0.3 and 0.6 <= each.ros_target <= 1.5 and each.horizon == 1000 for each in problems
    )
    assert len({oracle.weights.argmax() for oracle in oracles}) > 8
    fixed = make("Random", budget=77, auction="all_pay").unwrapped
    fixed.reset(seed=3)
    assert (fixed.problem.budget, fixed.problem.auction) == (77, "all_pay")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budgte": 1}, "Did you mean 'budget'"),
        ({"competition": [1, -1, 1, 1]}, "negative weight"),
        ({"competition": [0, 0, 0, 0]}, "sum to 0"),
        ({"competition": [1, math.nan, 1, 1]}, "NaN"),
        ({"competition": [1, 1]}, "2 weights for 4 bids"),
        ({"competition": {"name": "uniform", "a": 1}}, "option 'a'"),
        ({"competition": "normal"}, "log_normal"),
        ({"bids": [0, 2, 1, 3]}, "must increase"),
        ({"bids": [1, 2, 3, 4]}, "start at 0"),
        ({"bids": 10**12}, "100,000"),
        ({"bids": "many"}, "whole number"),
        ({"bids": 1001, "competition": "uniform", "auction": "position"}, "fewer bids"),
        ({"horizon": 0}, "horizon must be a whole number from 1"),
        ({"horizon": 1.5}, "horizon must be a whole number"),
        ({"mean_value": math.nan}, "finite"),
        ({"mean_value": 10**400}, "finite"),
        ({"mean_value": 2}, "raise max_value"),
        ({"budget_rate": -1}, "above 0"),
        ({"budget": 1, "budget_rate": 1}, "keep one"),
        ({"ros_target": -1}, "at least 0"),
        ({"auction": "third_price"}, "first_price"),
        ({"feedback": "none"}, "censored"),
        ({"ties": "coin"}, "split"),
        ({"hard_budget": "no"}, "true or false"),
        ({"histogram": "absent.json"}, "no histogram"),
        ({"market": {"name": "shock", "phases": [[1, 2]]}}, "three numbers"),
    ],
)
def test_bad_arguments_name_the_cause_and_the_fix(arguments, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        make("Paper", **arguments)


@pytest.mark.parametrize("action", [-1, 4, 1.0, "1", None, math.nan, np.array([1, 2])])
def test_a_bad_action_is_refused_and_costs_nothing(action):
    env, twin = make("Paper"), make("Paper")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(UsageError, match="0 to 3"):
        env.step(action)
    assert data_equivalence(env.step(3), twin.step(np.array(3)), exact=True)


def test_a_frame_does_not_depend_on_those_drawn_before():
    def last_frame(renders_each_step):
        env = make("TightBudget", horizon=40, render_mode="rgb_array")
        env.reset(seed=0)
        frames = [(env.step(step % 21), renders_each_step and step > 34 and env.render())[1] for step in range(40)]
        return env.render(), frames[-3]

    (fresh, _), (after_others, earlier) = last_frame(False), last_frame(True)
    np.testing.assert_array_equal(fresh, after_others)
    assert (earlier != fresh).any()
