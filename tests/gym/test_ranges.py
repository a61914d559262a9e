"""Ranges among an env's arguments, and markets that have both a signal and phases."""

from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog

from helpers import make, random_actions
from ucbros_bench import batched, evaluate
from ucbros_gym import UsageError, VectorRunningEstimates
from ucbros_gym.envs.auction import scenario


def campaigns(name, seeds, **arguments):
    env = make(name, **arguments).unwrapped
    for seed in range(seeds):
        env.reset(seed=seed)
        yield env.campaign


@pytest.mark.parametrize(
    ("kind", "distribution"), [("uniform", stats.uniform(0.1, 0.7)), ("log_uniform", stats.loguniform(0.1, 0.8))]
)
def test_a_range_follows_its_distribution(kind, distribution):
    drawn = campaigns("Paper", 300, horizon=1, budget_rate={kind: [0.1, 0.8]})
    rates = [campaign.problem.budget_rate for campaign in drawn]
    assert stats.kstest(rates, distribution.cdf).pvalue > 0.01


def test_whole_numbers_include_both_ends_and_a_choice_may_hold_ranges():
    horizon = {"choice": [{"integer": [1, 2]}, {"integer": [8, 9]}]}
    assert {campaign.problem.horizon for campaign in campaigns("Paper", 60, horizon=horizon)} == {1, 2, 8, 9}


def test_the_record_of_a_draw_rebuilds_its_market():
    phases = [[1, 1, 1], [{"uniform": [1, 3]}, 2, 1]]
    competition = {"name": "beta_binomial", "mean": {"uniform": [0.2, 0.6]}, "size": 6}
    (drawn,) = campaigns("Shock", 1, market={"name": "shock", "phases": phases}, competition=competition)
    mean = drawn.drawn["competition.mean"]
    (fixed,) = campaigns(
        "Shock",
        1,
        market={"name": "shock", "phases": [[1, 1, 1], [drawn.drawn["market.phases.1.0"], 2, 1]]},
        competition={"name": "beta_binomial", "a": 6 * mean, "b": 6 * (1 - mean)},
    )
    assert drawn.oracle.value == fixed.oracle.value


def test_a_draw_depends_on_the_stream_but_not_on_the_other_ranges():
    def spread(**arguments):
        (campaign,) = campaigns("Unseen", 1, min_optimum=0, **arguments)
        return campaign.drawn["market.spread"]

    assert spread() == spread(mean_value=0.3, reserve={"uniform": [0, 0.1]})
    assert spread() != spread(stream=1)


def test_a_stream_changes_what_random_draws_too():
    targets = {campaign.problem.ros_target for stream in (0, 1) for campaign in campaigns("Random", 1, stream=stream)}
    assert len(targets) == 2


def test_markets_are_drawn_again_until_they_reach_the_least_optimum():
    def least_optimum(min_optimum):
        return min(campaign.oracle.value for campaign in campaigns("Unseen", 20, min_optimum=min_optimum))

    assert least_optimum(0) < 0.15 <= least_optimum(0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bids": {"integer": [5, 9]}}, "would change the number of bids"),
        ({"market": {"choice": ["stationary", "heavy_tail"]}}, "would change the size of the signal"),
        ({"value_delay": {"integer": [0, 50]}}, "would change whether values arrive late"),
        ({"mean_value": {"uniform": [0.1, 0.2]}, "min_optimum": 0.5}, "does not reach min_optimum"),
        ({"min_optimum": 0.5}, "does not reach min_optimum"),
        ({"mean_value": {"uniform": [0.1, 1.001]}}, r"With mean_value at 1\.001.*raise max_value"),
        ({"mean_value": {"uniform": [0.1, 0.9]}, "max_value": {"uniform": [0.8, 3]}}, "above max_value"),
        ({"auction": {"choice": ["first_price", "frist_price"]}}, "Did you mean 'first_price'"),
        ({"ros_target": {"uniform": [2, 1]}}, "swap its ends"),
        ({"ros_target": {"uniform": 2}}, r"must be \[low, high\]"),
        ({"ros_target": {"log_uniform": [0, 1]}}, "above 0"),
        ({"horizon": {"integer": [1.5, 9]}}, "whole number"),
        ({"auction": {"choice": []}}, "must be a list"),
        ({"competition": {"name": "beta_binomial", "a": 2, "mean": 0.3}}, "keep one pair"),
        ({"market": "drift", "change": "jump"}, "`change` is for"),
        ({"change": "jump", "score_against": "mixture"}, "always that of the best plan"),
    ],
)
def test_a_bad_range_or_change_is_refused_when_the_env_is_made(arguments, message):
    with pytest.raises(UsageError, match=message):
        make("SecondPrice", **arguments)


EVERY_RULE_DRAWN = {
    "auction": {"choice": ["first_price", "all_pay", "position"]},
    "bids": 6,
    "max_bid": {"uniform": [1, 2]},
    "max_value": {"uniform": [2, 4]},
    "horizon": {"integer": [3, 40]},
    "feedback": {"choice": ["full", "censored", "bandit"]},
    "hard_budget": {"choice": [True, False]},
    "value_delay": {"integer": [1, 9]},
    "change": "jump",
    "min_optimum": 0,
}


def test_the_native_vector_env_plays_each_copy_by_its_own_rules():
    native = gym.make_vec("UCBRoS/Unseen-v0", 5, **EVERY_RULE_DRAWN)
    sync = gym.make_vec("UCBRoS/Unseen-v0", 5, "sync", **EVERY_RULE_DRAWN)
    np.testing.assert_array_equal(native.reset(seed=0)[0], sync.reset(seed=0)[0])
    for actions in random_actions(native, 90):
        for ours, theirs in zip(native.step(actions)[:3], sync.step(actions)[:3], strict=True):
            np.testing.assert_array_equal(ours, theirs)


def test_vector_estimates_refuse_copies_whose_feedback_differs():
    env = VectorRunningEstimates(gym.make_vec("UCBRoS/Unseen-v0", 9, feedback={"choice": ["full", "bandit"]}))
    with pytest.raises(UsageError, match="SyncVectorEnv"):
        env.reset(seed=0)


def test_a_batch_plays_each_seed_on_its_own_problem():
    agents = {"batch": batched(lambda seen: [3] * len(seen)), "single": "constant:index=3"}
    rows = evaluate(agents, "Unseen", 6, **EVERY_RULE_DRAWN).set_index("agent")
    columns = ["horizon", "budget", "total_spend", "total_value", "max_value"]
    assert rows.loc["batch", columns].to_numpy().tolist() == rows.loc["single", columns].to_numpy().tolist()
    assert rows["max_value"].nunique() == 6


def test_an_agent_is_not_told_what_was_drawn():
    env = make("Unseen")
    _, info = env.reset(seed=0)
    assert set(info) == {"won", "bid", "spend", "value", "cost", "signal"}


def expected_by_hand(campaign):
    """Each group's spend and value for each bid, from every kind of auction, one at a time."""
    law, problem = campaign.market.law, campaign.problem
    cost, value = np.zeros((2, law.group.max() + 1, len(problem.bids)))
    for rival, chance, mean_value, group in zip(law.rivals[:, 0], law.chance, law.mean_value, law.group, strict=True):
        wins = problem.bids >= rival
        cost[group] += chance * wins * (problem.bids if problem.auction == "first_price" else rival)
        value[group] += chance * wins * mean_value
    return cost, value


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    change=st.sampled_from([{"name": "cycle", "days": 3}, {"name": "jump", "at": 0.3, "value": -0.4}, "shock"]),
    auction=st.sampled_from(["first_price", "second_price"]),
)
def test_the_optimum_and_duals_by_phase_and_context_are_those_of_linprog(seed, change, auction):
    market = {"name": "heavy_tail", "levels": 9, "spread": {"uniform": [0.2, 1]}}
    env = make("Unseen", market=market, change=change, auction=auction, horizon=1000).unwrapped
    env.reset(seed=seed)
    cost, value = expected_by_hand(env.campaign)
    rows = [cost.ravel(), (env.problem.ros_target * cost - value).ravel()]
    one_bid_each = np.kron(np.eye(len(cost)), np.ones(cost.shape[1]))
    # Rare groups have tiny amounts, which the solver would take for 0 in plain units.
    scale = 1e4
    limits = [scale * env.problem.budget_rate, 0]
    solved = linprog(-scale * value.ravel(), scale * np.array(rows), limits, one_bid_each, np.ones(len(cost)))
    assert env.oracle.value == pytest.approx(-solved.fun / scale, rel=1e-6)
    assert [env.oracle.budget_dual, env.oracle.ros_dual] == pytest.approx(-solved.ineqlin.marginals, rel=1e-5, abs=1e-8)


def test_each_day_meets_the_law_of_each_hour_and_context():
    hours, days, levels, rounds_an_hour = 24, 3, 4, 2000
    market = {"name": "heavy_tail", "levels": levels}
    change = {"name": "cycle", "days": days}
    env = make("SecondPrice", market=market, change=change, horizon=hours * days * rounds_an_hour).unwrapped
    law = env.campaign.market.law
    kinds, _ = env.campaign.market.draw(env.episode_streams(0), 0, env.problem.horizon)
    hour_of_round = np.arange(env.problem.horizon) // rounds_an_hour % hours
    assert (law.group[kinds] // levels).tolist() == hour_of_round.tolist()
    expected = law.chance * len(kinds)
    counts = np.bincount(kinds, minlength=len(expected))
    is_common = expected > 20
    squared_errors = (counts - expected)[is_common] ** 2 / expected[is_common]
    assert squared_errors.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["pid", "oracle", "paced-oracle"])
def test_steady_regret_has_the_mean_of_regret_with_phases_and_contexts(agent):
    rows = evaluate(agent, "Unseen", 120, horizon=1200, change={"name": "cycle", "days": 2}, jobs=1)
    assert stats.ttest_rel(rows["steady_regret"], rows["regret"]).pvalue > 0.01


def test_the_oracle_places_no_wrong_bid_in_any_phase_or_context():
    rows = evaluate("oracle", "Unseen", 5, horizon=2400, change={"name": "cycle", "days": 2})
    assert rows["wrong_bids"].tolist() == pytest.approx([0] * 5, abs=1e-6)


def test_options_with_no_name_keep_the_other_ranges():
    env = gym.make("UCBRoS/Unseen-v0", market={"spread": 0.5}).unwrapped
    whole = gym.make("UCBRoS/Unseen-v0", min_optimum=0).unwrapped
    env.reset(seed=0)
    whole.reset(seed=0)
    assert set(whole.campaign.drawn) - set(env.campaign.drawn) == {"market.spread"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"change": {"days": 3}}, r"^The change .* lacks a name"),
        ({"change": {"name": "cycle", "dayz": 3}}, r"^Unknown cycle option 'dayz'"),
        ({"budget_rate": [0.1, 0.3]}, r"^budget_rate must be .* takes a range, as \{'uniform'"),
        ({"horizon": {"uniform": [100, 200]}}, r"use the range \{'integer'"),
    ],
)
def test_an_error_blames_the_argument_at_fault(arguments, message):
    with pytest.raises(UsageError, match=message):
        gym.make("UCBRoS/Unseen-v0", **arguments)


@pytest.mark.parametrize("name", ["Paper", "Unseen"])
@pytest.mark.parametrize(
    ("horizon", "draws_fractions"),
    [
        ({"integer": [100, 10**12]}, False),
        ({"integer": [10**11, 10**12]}, False),
        (100.5, False),
        ({"uniform": [100, 200]}, True),
        ({"uniform": [100, 10**12]}, True),
        ({"choice": [100, {"log_uniform": [100, 200]}]}, True),
    ],
)
def test_only_a_range_that_draws_fractions_is_told_to_be_of_integers(name, horizon, draws_fractions):
    with pytest.raises(UsageError, match=r"^(With horizon at .*)?horizon must be a whole number") as refusal:
        make(name, horizon=horizon)
    assert ("use the range {'integer'" in str(refusal.value)) == draws_fractions


def calls_to(monkeypatch, name):
    """A list that grows at each call of one of the scenario's functions."""
    calls, function = [], getattr(scenario, name)
    monkeypatch.setattr(scenario, name, lambda *given, **named: calls.append(given) or function(*given, **named))
    return calls


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bids": 101, "change": {"name": "drift", "days": 26}}, "^This market has 1,008,384 kinds"),
        ({"feedback": "ful"}, "^Unknown feedback"),
    ],
)
def test_a_fault_of_every_draw_is_refused_after_two(monkeypatch, arguments, message):
    built = calls_to(monkeypatch, "synthetic_campaign")
    with pytest.raises(UsageError, match=message):
        make("Unseen", **arguments)
    assert len(built) == 2


def test_too_many_line_ups_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.delattr("itertools.combinations_with_replacement")
    with pytest.raises(UsageError, match="9,180,800 kinds"):
        make("Unseen", auction="position", bids=150)


@pytest.mark.parametrize("cause", [{"mean_value": 0.1}, {"budget_rate": 1e-6}, {"ros_target": 1e5}])
def test_a_large_market_far_below_the_least_optimum_is_never_solved(monkeypatch, cause):
    solved = calls_to(monkeypatch, "solve_exactly")
    with pytest.raises(UsageError, match="does not reach min_optimum"):
        make(
            "Unseen",
            bids=31,
            change="cycle",
            competition="uniform",
            market={"price_power": 0},
            min_optimum=0.3,
            **cause,
        )
    assert not solved


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    auction=st.sampled_from(["second_price", "first_price", "all_pay", "position"]),
    ros_target=st.sampled_from([0, 0.5, 3]),
    value_slope=st.sampled_from([-0.2, 0, 0.2]),
)
def test_no_market_that_reaches_the_least_optimum_is_thrown_away(seed, auction, ros_target, value_slope):
    arguments = {"auction": auction, "ros_target": ros_target, "value_slope": value_slope}
    env = make("Unseen", bids=6, budget_rate={"log_uniform": [0.001, 1]}, min_optimum=0, **arguments).unwrapped
    env.reset(seed=seed)
    optimum = env.oracle.value
    assume(optimum > 0)
    with mock.patch("ucbros_gym.envs.auction.campaign._MOST_KINDS_SOLVED_AT_ONCE", 0):
        assert env.campaign.optimum_or_bound_below(optimum) == optimum
        assert optimum - 1e-9 <= env.campaign.optimum_or_bound_below(optimum + 0.1) < optimum + 0.1
