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
from ucbros_gym.auction.observation import HEAD, head_index
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["full", "censored", "bandit"])
@pytest.mark.parametrize("env_id", [each for each in IDS if "Linear" not in each])
def test_a_lost_auctions_value_reaches_nothing(env_id, feedback, monkeypatch):
    next_block = AuctionStream.next_block

    def play(changed_rounds):
        """All that the single and the vector env show, with other values in some rounds; and which rounds were won."""

        def altered(stream):
            auctions = next_block(stream)
            return auctions._replace(values=np.where(changed_rounds, 0.123, auctions.values))

        monkeypatch.setattr(AuctionStream, "next_block", altered)
        env = EpisodeInfo(make(env_id, horizon=100, feedback=feedback, render_mode="ansi"))
        vector = gym.make_vec(env_id, 1, horizon=100, feedback=feedback)
        shown = [env.reset(seed=0), vector.reset(seed=0)]
        won = []
        for action in random_actions(env, 100):
            shown.append(env.step(action))
            shown.append(tuple(env.unwrapped.last_feedback))
            shown.append(env.render())
            shown.append(vector.step(np.array([action])))
            won.append(env.unwrapped.last_feedback.won)
        return shown, np.array(won)

    plain, won = play(changed_rounds=False)
    with_losses_changed, _ = play(changed_rounds=~won)
    with_wins_changed, _ = play(changed_rounds=won)
    assert 0 < won.sum() < 100
    assert data_equivalence(with_losses_changed, plain, exact=True)
    assert not data_equivalence(with_wins_changed, plain)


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
    infos.append(info)
    spend = sum(each["spend"] for each in infos)
    value = sum(each["value"] for each in infos)
    feedback = env.unwrapped.last_feedback
    expected = {
        "time_left": 50 - 10,
        "budget_left": 5000 - spend,
        "ros_slack": value - 2 * spend,
        "budget_rate": 5000 / 50,
        "ros_target": 2,
        "last_bid": 300,
        "last_spend": 300,
        "won": 1,
        "value": reward,
        "curves_seen": 1,
        "allocation": feedback.allocation,
        "price": feedback.price,
    }
    layout = env.unwrapped.problem.observation_layout
    assert list(layout) == list(expected)
    for name, field in layout.items():
        np.testing.assert_allclose(seen[field.slice] * field.scale, expected[name], rtol=1e-6, err_msg=name)
    assert info["cost"] == 2 * 300 - reward
    np.testing.assert_array_equal(feedback.payment, feedback.allocation * feedback.price)


@pytest.mark.parametrize(
    "extreme", [{"budget_rate": 1e-9}, {"budget_rate": 1e9}, {"ros_target": 1e6}, {"ros_target": 0}]
)
def test_extreme_terms_stay_inside_the_observation_space(extreme):
    env = make("AllPay", horizon=50, **extreme)
    seen, _ = env.reset(seed=0)
    assert env.observation_space.contains(seen)
    for _ in range(50):
        seen, *_ = env.step(20)
        assert env.observation_space.contains(seen)


@pytest.mark.parametrize(
    ("feedback", "on_win", "on_loss"), [("full", True, True), ("censored", True, False), ("bandit", False, False)]
)
def test_the_kind_of_feedback_decides_when_the_curves_are_shown(feedback, on_win, on_loss):
    env = make("SecondPrice", feedback=feedback)
    env.reset(seed=0)
    for _ in range(50):
        seen, _, _, _, info = env.step(10)
        shown = on_win if info["won"] else on_loss
        assert seen[head_index("curves_seen")] == shown
        assert seen[HEAD:].any() == shown
        assert (env.unwrapped.last_feedback.allocation is not None) == shown


@given(markets())
def test_hard_budget_places_the_highest_bid_that_is_covered(market):
    env = make("SecondPrice", **market, hard_budget=True, horizon=60)
    env.reset(seed=0)
    problem = env.unwrapped.problem
    spent = 0.0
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
        return np.array([env.step(action)[0][HEAD:] for _ in range(200)])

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


def test_an_episodes_scores_are_those_worked_by_hand():
    # Every auction costs 0.5 and is worth 0.25. The budget buys half of them, which just meets the target.
    price = 0.5
    value = 0.25
    budget_rate = price / 2
    optimum = value / 2
    market = {"bids": [0, price], "competition": [0, 1], "value_distribution": "constant", "mean_value": value}
    env = EpisodeInfo(make("SecondPrice", **market, ros_target=value / price, budget_rate=budget_rate))
    env.reset(seed=0)
    *_, info = env.step(0)
    assert info["total_value"] == 0

    *_, info = env.step(0)
    after_two_losses = {
        "total_value": 0,
        "total_spend": 0,
        "regret": 2 * optimum,
        "budget_violation": -2 * budget_rate,
        "ros_violation": 0,
        "shortfall": 1,  # all of the optimum is missed
    }
    assert {name: info[name] for name in after_two_losses} == after_two_losses

    for _ in range(6):
        *_, info = env.step(1)
    overspend = 6 * price - 8 * budget_rate
    after_six_wins_more = {
        "total_value": 6 * value,
        "total_spend": 6 * price,
        "regret": 8 * optimum - 6 * value,
        "budget_violation": overspend,
        "ros_violation": 0,
        "shortfall": overspend / (8 * budget_rate),  # the regret is negative, and so adds nothing
    }
    assert {name: info[name] for name in after_six_wins_more} == after_six_wins_more


def test_shortfall_is_finite_where_the_optimum_is_zero():
    env = EpisodeInfo(make("SecondPrice", bids=[0, 1], competition=[0, 1], mean_value=0, max_value=4, budget_rate=1))
    assert env.reset(seed=0)[1]["shortfall"] == 0
    # Paying 1 for nothing misses RoS by 1, which is taken as a share of max_value.
    assert env.step(1)[4]["shortfall"] == 1 / 4


def test_random_env_draws_a_new_market_within_its_documented_ranges():
    env = make("Random").unwrapped
    auctions = set()
    best_bids = set()
    for seed in range(60):
        env.reset(seed=seed)
        assert 0.03 <= env.problem.budget_rate <= 0.3
        assert 0.6 <= env.problem.ros_target <= 1.5
        assert env.problem.horizon == 1000
        auctions.add(env.problem.auction)
        best_bids.add(env.oracle.weights.argmax())
    assert auctions == {"first_price", "second_price"}
    assert len(best_bids) > 8


def test_random_env_keeps_the_terms_that_are_given():
    env = make("Random", budget=77, auction="all_pay").unwrapped
    env.reset(seed=3)
    assert env.problem.budget == 77
    assert env.problem.auction == "all_pay"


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
    env = make("Paper")
    twin = make("Paper")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(UsageError, match="0 to 3"):
        env.step(action)
    assert data_equivalence(env.step(3), twin.step(np.array(3)), exact=True)


def test_a_frame_does_not_depend_on_those_drawn_before():
    def frames(first_step_drawn):
        env = make("TightBudget", horizon=40, render_mode="rgb_array")
        env.reset(seed=0)
        drawn = []
        for step in range(40):
            env.step(step % 21)
            if step >= first_step_drawn:
                drawn.append(env.render())
        return [*drawn, env.render()]

    (fresh,) = frames(first_step_drawn=40)
    *earlier, after_others = frames(first_step_drawn=35)
    np.testing.assert_array_equal(fresh, after_others)
    assert (earlier[-3] != fresh).any()
