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
    periods, single = EpisodeInfo(Periods(make(name, **arguments), length)), EpisodeInfo(make(name, **arguments))
    periods.reset(seed=3)
    _, last = single.reset(seed=3)
    choose, rng, ended = chooser(single.unwrapped), np.random.default_rng(0), False
    while not ended:
        action = rng.choice([-1, 1, *rng.uniform(-1, 1, 4)])
        seen, reward, ended, _, info = periods.step(np.array([action]))
        rounds = []
        for _ in range(info["rounds"]):
            single_seen, _, single_ended, _, last = single.step(choose(action, last))
            rounds.append(last)
        assert ended == single_ended and periods.observation_space.contains(seen)
        assert (reward, info["wins"]) == (info["value"], sum(each["won"] for each in rounds))
        assert info["bid"] == pytest.approx(np.mean([each["bid"] for each in rounds]))
        for key in ("value", "spend", "cost"):
            assert info[key] == pytest.approx(sum(each[key] for each in rounds), abs=1e-9)
        for key in ("total_value", "total_spend", "regret", "shortfall"):
            assert info[key] == pytest.approx(last[key], abs=1e-9)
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


@given(markets(), st.sampled_from([1, 7, 64, 500]), st.sampled_from([None, 3, "criteo"]), st.booleans())
def test_totals_equal_those_of_the_same_bids_placed_one_at_a_time(market, length, delay, hard_budget):
    terms = {"horizon": 150, "value_delay": delay, "hard_budget": hard_budget}
    assert_totals_are_those_of_single_bids("SecondPrice", length, flat_bids, **market, **terms)


@pytest.mark.parametrize(("name", "arguments"), [("Delayed", {}), ("Random", {}), ("Shock", {"bids": 3000})])
def test_periods_that_cross_chunks(name, arguments):
    assert_totals_are_those_of_single_bids(name, 1000, flat_bids, horizon=9100, **arguments)


def test_with_a_signal_the_action_is_a_multiplier():
    def multiples(env):
        signals, problem = [], env.problem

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
        ours, theirs = native.step(actions), sync.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        for key in ("rounds", "spend", "value_due", "shortfall"):
            np.testing.assert_allclose(ours[4][key], theirs[4][key])
        if mode is AutoresetMode.DISABLED and ours[2].any():
            np.testing.assert_equal(*(env.reset(options={"reset_mask": ours[2]})[0] for env in (native, sync)))


def test_what_is_due_is_estimated_from_arrivals_and_leaves_the_return_alone():
    env = LagrangianReward(EpisodeInfo(Periods(make("Delayed", horizon=100_000), 1000)), cap=7)
    at_once = EpisodeInfo(Periods(make("Delayed", horizon=100_000, value_delay=None), 1000))
    env.reset(seed=0), at_once.reset(seed=0)
    steps = [env.step(0.2) for _ in range(100)]
    won = [at_once.step(0.2)[4]["total_value"] for _ in range(100)]
    halfway, last = steps[50][4], steps[-1][4]
    assert halfway["total_value"] < 0.75 * won[50]
    assert halfway["total_value"] + halfway["value_due"] == pytest.approx(won[50], rel=0.03)
    assert sum(step[1] for step in steps) * 3.5 == pytest.approx(won[-1] - 7 * last["ros_violation"])


def test_a_value_that_has_not_arrived_changes_nothing():
    envs = [Periods(make("Paper", horizon=100, value_delay=60, mean_value=mean), 20) for mean in (0.2, 0.8)]
    steps = [[env.reset(seed=0), *(env.step(0.5) for _ in range(4))] for env in envs]
    assert [data_equivalence(*pair, exact=True) for pair in zip(*steps, strict=True)] == [True] * 4 + [False]


def test_the_runner_scores_periods_as_it_does_single_rounds():
    by_period, by_round = (Scorer(make("Delayed", horizon=5000).unwrapped) for _ in range(2))
    periods = Periods(by_period, 300)
    periods.reset(seed=1), by_round.reset(seed=1)
    while not periods.step(0.0)[2]:
        pass
    while not by_round.step(10)[2]:
        pass
    assert by_period.finish() == by_round.finish()


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_it_is_a_proper_env():
    env = Periods(make("SecondPrice", horizon=100, render_mode="ansi"), 30)
    check_env(env, skip_render_check=True)
    env.reset(seed=0), env.step(0.1)
    assert env.render().startswith("round 30 of 100")
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    rebuilt.reset(seed=0), rebuilt.step(0.1)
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
        (lambda: Periods(gym.make_vec("UCBRoS/Paper-v0", 2, max_episode_steps=3), 5), "max_episode_steps"),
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
