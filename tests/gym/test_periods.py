"""`Periods` against the same bids placed one at a time, and its vector form against `SyncVectorEnv`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given
from hypothesis import strategies as st

from helpers import make, markets
from ucbros_bench.play.scorer import Scorer
from ucbros_gym import (
    ContinuousAction,
    DictObservation,
    EpisodeInfo,
    LagrangianReward,
    Periods,
    RunningEstimates,
    UsageError,
    VectorEpisodeInfo,
)


def assert_totals_are_those_of_single_bids(name, length, chooser, **arguments):
    periods = EpisodeInfo(Periods(make(name, **arguments), length))
    single = EpisodeInfo(make(name, **arguments))
    periods.reset(seed=3)
    _, last = single.reset(seed=3)
    choose = chooser(single.unwrapped)
    rng = np.random.default_rng(0)
    ended = False
    while not ended:
        action = rng.choice([-1, 1, *rng.uniform(-1, 1, 4)])
        seen, reward, ended, _, info = periods.step(np.array([action]))
        rounds = []
        for _ in range(info["rounds"]):
            single_seen, _, single_ended, _, last = single.step(choose(action, last))
            rounds.append(last)
        assert ended == single_ended
        assert periods.observation_space.contains(seen)
        assert reward == info["value"]
        assert info["wins"] == sum(each["won"] for each in rounds)
        assert info["bid"] == pytest.approx(np.mean([each["bid"] for each in rounds]))
        for key in ("value", "spend", "cost"):
            assert info[key] == pytest.approx(sum(each[key] for each in rounds), abs=1e-9)
        for key in ("total_value", "total_spend", "regret", "shortfall"):
            assert info[key] == pytest.approx(last[key], abs=1e-9)
        # The first five entries, from `time_left` to `ros_target`, are those of a single auction.
        np.testing.assert_allclose(seen[:5], single_seen[:5], atol=1e-6)


def flat_bids(env):
    owed = 0.0

    def choose(action, info):
        nonlocal owed
        level = (action + 1) / 2 * (len(env.problem.bids) - 1)
        index = min(int(owed + level), len(env.problem.bids) - 1)
        owed += level - index
        return index

    return choose


@pytest.mark.slow
@given(markets(), st.sampled_from([1, 7, 64, 500]), st.sampled_from([None, 3, "criteo"]), st.booleans())
def test_totals_equal_those_of_the_same_bids_placed_one_at_a_time(market, length, delay, hard_budget):
    terms = {"horizon": 150, "value_delay": delay, "hard_budget": hard_budget}
    assert_totals_are_those_of_single_bids("SecondPrice", length, flat_bids, **market, **terms)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "arguments"), [("Delayed", {}), ("Random", {}), ("Shock", {"bids": 3000})])
def test_totals_are_right_in_periods_that_cross_chunks(name, arguments):
    assert_totals_are_those_of_single_bids(name, 1000, flat_bids, horizon=9100, **arguments)


def certain_market(length=10, horizon=100, **terms):
    """A market in which the top bid, of 2, wins every auction, for a price of 1 and a value of 3."""
    market = {"bids": [0, 1, 2], "competition": [0, 1, 0], "value_distribution": "constant", "mean_value": 3}
    return Periods(make("SecondPrice", horizon=horizon, max_value=4, **market, **terms), length)


def named(observation):
    return dict(zip(Periods.observation_names, observation.tolist(), strict=True))


def seen_after(env, actions):
    env.reset(seed=0)
    for action in actions:
        seen, *_ = env.step(action)
    return named(seen)


def excess(used, allowed):
    return (used - allowed) / (used + abs(allowed))


@pytest.mark.parametrize(
    ("budget", "action", "expected"),
    [
        pytest.param(40, 1, excess(1, allowed=(40 - 10) / 90), id="too fast"),
        pytest.param(100, 1, 0, id="on pace"),
        pytest.param(280, 1, excess(1, allowed=(280 - 10) / 90), id="too slow"),
        pytest.param(5, 1, 1, id="nothing is left"),
        pytest.param(40, -1, -1, id="nothing was spent"),
    ],
)
def test_budget_excess_is_positive_when_a_period_spends_faster_than_the_budget_left_allows(budget, action, expected):
    seen = seen_after(certain_market(budget=budget), [action])
    assert seen["budget_excess"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("target", [2, 5], ids=["met", "missed"])
def test_ros_excess_sets_a_periods_spend_against_its_wins_and_its_share_of_the_slack(target):
    # Halfway between the two lowest bids, every other auction is won.
    seen = seen_after(certain_market(ros_target=target), [-0.5])
    wins = 5
    mean_value = (3 * wins + 2) / (wins + 1)  # one imagined win is worth half of max_value
    slack = 3 * wins - target * wins
    allowed = mean_value * wins / 10 + slack / 90
    assert seen["ros_excess"] == pytest.approx(excess(target * wins / 10, allowed))


def test_the_observation_holds_the_periods_means_in_units_of_the_largest_bid_and_value():
    seen = seen_after(certain_market(), [1, -0.5])
    # The second period bids 0 and 1 in turn, and so adds 5 wins to the first one's 10.
    expected = {
        "last_bid": 0.5 / 2,
        "last_spend": 0.5 / 2,
        "won": 0.5,
        "value": 0.5 * 3 / 4,
        "last_action": -0.5,
        "mean_value": (15 * 3 + 2) / (15 + 1) / 4,
        "value_due": 0,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected)


def test_before_the_first_period_nothing_has_been_played_and_a_win_is_taken_for_half_the_largest_value():
    seen, info = certain_market().reset(seed=0)
    assert set(info.values()) == {0}
    assert named(seen)["last_action"] == 0
    assert named(seen)["mean_value"] == 0.5


def test_what_is_due_is_the_unripe_wins_at_the_mean_value_of_the_ripe_ones():
    # The lag is uniform from 0 to 40, so a win of age a has ripened by a / 40.
    env = certain_market(value_delay={"name": "table", "rounds": [40], "shares": [1]}, ros_target=2)
    env.reset(seed=0)
    arrived = 0
    for _ in range(3):
        seen, reward, _, _, info = env.step(1)
        arrived += reward
    ripe_wins = sum(age / 40 for age in range(30))
    mean_value = (arrived + 2) / (ripe_wins + 1)
    due = mean_value * (30 - ripe_wins)
    slack = arrived + due - 2 * 30
    assert info["value_due"] == pytest.approx(due)
    assert named(seen)["value_due"] == pytest.approx(due / (100 * 4))
    assert named(seen)["ros_excess"] == pytest.approx(excess(2, allowed=mean_value + slack / 70))


def test_each_periods_wins_ripen_by_their_own_age():
    # After three periods, a lag of 20 has let just the first one's 10 wins report.
    seen = seen_after(certain_market(value_delay=20), [1, 1, 1])
    mean_value = (10 * 3 + 2) / (10 + 1)
    assert seen["value_due"] == pytest.approx(20 * mean_value / (100 * 4))


def test_a_period_may_be_one_auction_and_the_last_auction_is_allowed_all_that_is_left():
    seen = seen_after(certain_market(length=1, budget=102), [1] * 99)
    assert seen["won"] == 1
    assert seen["budget_excess"] == pytest.approx(excess(1, allowed=102 - 99))


def test_a_value_that_is_won_in_one_chunk_arrives_in_the_right_period_of_the_next():
    # Auctions are drawn 4,096 at a time. The lag is one period, so each period is paid for all ten wins of the last.
    env = certain_market(horizon=4200, value_delay=10)
    env.reset(seed=0)
    _first, *rewards, _last = (env.step(1)[1] for _ in range(420))
    assert set(rewards) == {10 * 3}


def test_nothing_is_due_once_the_last_period_has_paid():
    env = certain_market(value_delay=25)
    env.reset(seed=0)
    for _ in range(10):
        _, reward, _, _, info = env.step(1)
    assert reward == 3 * (10 + 25)
    assert info["value_due"] == 0


def test_with_several_signals_the_action_is_a_flat_bid():
    assert_totals_are_those_of_single_bids("Contextual", 20, flat_bids, horizon=100)


def test_with_a_signal_the_action_is_a_multiplier():
    def multiples(env):
        signals = []
        problem = env.problem

        def choose(action, info):
            signals.append(info["signal"])  # only those seen so far may count
            typical = np.exp(np.log([signal for signal in signals if signal > 0]).mean())
            money = 10 ** (2 * action - 1) * problem.max_bid * info["signal"] / typical
            return int(np.sum(problem.bids <= money)) - 1

        return choose

    assert_totals_are_those_of_single_bids("Replay", 100, multiples, signal="pctr", horizon=950)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_form_is_sync_over_the_single_one(mode):
    arguments = {"horizon": 50, "value_delay": "criteo"}
    native = VectorEpisodeInfo(Periods(gym.make_vec("UCBRoS/Random-v0", 3, autoreset_mode=mode, **arguments), 20))
    sync = SyncVectorEnv([lambda: EpisodeInfo(Periods(make("Random", **arguments), 20))] * 3, autoreset_mode=mode)
    np.testing.assert_equal(native.reset(seed=5), sync.reset(seed=5))
    native.action_space.seed(0)
    for _ in range(10):
        actions = native.action_space.sample()
        ours = native.step(actions)
        theirs = sync.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        for key in ("rounds", "spend", "value_due", "shortfall"):
            np.testing.assert_allclose(ours[4][key], theirs[4][key])
        if mode is AutoresetMode.DISABLED and ours[2].any():
            np.testing.assert_equal(*(env.reset(options={"reset_mask": ours[2]})[0] for env in (native, sync)))


def test_what_is_due_is_estimated_from_arrivals_and_leaves_the_return_alone():
    env = LagrangianReward(EpisodeInfo(Periods(make("Delayed", horizon=100_000), 1000)), cap=7)
    at_once = EpisodeInfo(Periods(make("Delayed", horizon=100_000, value_delay=None), 1000))
    env.reset(seed=0)
    at_once.reset(seed=0)
    _, rewards, _, _, infos = zip(*(env.step(0.2) for _ in range(100)), strict=True)
    won = [at_once.step(0.2)[4]["total_value"] for _ in range(100)]
    halfway = infos[50]
    assert halfway["total_value"] < 0.75 * won[50]
    assert halfway["total_value"] + halfway["value_due"] == pytest.approx(won[50], rel=0.03)
    reward_unit = env.unwrapped.problem.max_value
    assert sum(rewards) * reward_unit == pytest.approx(won[-1] - 7 * infos[-1]["ros_violation"])


def test_a_value_that_has_not_arrived_changes_nothing():
    poor = Periods(make("Paper", horizon=100, value_delay=60, mean_value=0.2), 20)
    rich = Periods(make("Paper", horizon=100, value_delay=60, mean_value=0.8), 20)
    assert data_equivalence(poor.reset(seed=0), rich.reset(seed=0), exact=True)
    for _ in range(60 // 20):
        assert data_equivalence(poor.step(0.5), rich.step(0.5), exact=True)
    assert not data_equivalence(poor.step(0.5), rich.step(0.5), exact=True)


def test_the_runner_scores_periods_as_it_does_single_rounds():
    by_period = Scorer(make("Delayed", horizon=5000).unwrapped)
    by_round = Scorer(make("Delayed", horizon=5000).unwrapped)
    periods = Periods(by_period, 300)
    periods.reset(seed=1)
    by_round.reset(seed=1)
    while not periods.step(0.0)[2]:
        pass
    while not by_round.step(10)[2]:
        pass
    assert by_period.finish() == by_round.finish()


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_it_passes_the_checker_and_survives_its_spec_and_pickling():
    env = Periods(make("SecondPrice", horizon=100, render_mode="ansi"), 30)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.step(0.1)
    assert env.render().startswith("round 30 of 100")
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    rebuilt.reset(seed=0)
    rebuilt.step(0.1)
    copied = pickle.loads(pickle.dumps(env))
    expected = env.step(0.3)
    assert all(data_equivalence(expected, other.step(0.3), exact=True) for other in (rebuilt, copied))


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda: Periods(make("Paper"), 0), "length of a period"),
        (lambda: Periods(make("LinearBandit"), 5), "auction env"),
        (lambda: Periods(EpisodeInfo(make("Paper")), 5), "after it"),
        (lambda: Periods(VectorEpisodeInfo(gym.make_vec("UCBRoS/Paper-v0", 2)), 5), "after it"),
        (lambda: RunningEstimates(Periods(make("Paper"), 5)), "leave it out"),
        (lambda: ContinuousAction(Periods(make("Paper"), 5)), "leave it out"),
        (lambda: DictObservation(Periods(make("Paper"), 5)), "leave it out"),
        (lambda: Periods(make("Paper"), 5).step(0), "reset"),
    ],
)
def test_misuse_is_explained(build, advice):
    with pytest.raises(UsageError, match=advice):
        build()


@pytest.mark.parametrize("action", [np.nan, [0, 1], [], "high", None])
def test_a_bad_action_is_refused(action):
    env = Periods(make("Paper"), 5)
    env.reset(seed=0)
    with pytest.raises(UsageError, match="from -1 to 1"):
        env.step(action)
