import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import ucbros_gym
from helpers import make, random_actions
from ucbros_gym import ContinuousAction, DictObservation, EpisodeInfo, LagrangianReward, RunningEstimates, UsageError

WRAPPERS = [
    ContinuousAction,
    DictObservation,
    RunningEstimates,
    LagrangianReward,
    lambda env: LagrangianReward(env, 2, 0, adaptive=False),
    lambda env: DictObservation(RunningEstimates(ContinuousAction(LagrangianReward(env)))),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_a_wrapper_is_rebuilt_from_its_spec_and_leaves_the_ledger_alone(wrap, feedback):
    env = EpisodeInfo(wrap(make("Random", horizon=80, feedback=feedback)))
    plain = EpisodeInfo(make("Random", horizon=80, feedback=feedback))
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert data_equivalence(env.reset(seed=2), rebuilt.reset(seed=2), exact=True)
    plain.reset(seed=2)
    for action in random_actions(env, 80):
        result = env.step(action)
        assert data_equivalence(result, rebuilt.step(action), exact=True)
        assert env.observation_space.contains(result[0])
        assert plain.step(env.unwrapped.last_feedback.action)[4].items() <= result[4].items()


def test_continuous_action_spans_the_bids():
    env = ContinuousAction(make("SecondPrice"))
    env.reset(seed=0)
    # The range from -1 to 1 is laid over the bids from 0 to 1, which are 0.05 apart. So 0.52 asks for 0.76.
    for level, bid in {-7: 0, -1: 0, 0: 0.5, 0.52: 0.75, 1: 1, 7: 1}.items():
        *_, info = env.step(np.array([level]))
        assert info["bid"] == bid
    with pytest.raises(UsageError, match="NaN"):
        env.step(np.array([np.nan]))


def test_fixed_multipliers_charge_for_spend_over_the_budget_rate_and_for_ros():
    env = LagrangianReward(make("FirstPrice", ros_target=1.5), 2, 3, adaptive=False)
    budget_rate = 0.5
    env.reset(seed=0)
    for action in random_actions(env, 30):
        _, reward, _, _, info = env.step(action)
        assert reward == pytest.approx(info["value"] - 2 * (info["spend"] - budget_rate) - 3 * info["cost"])


@pytest.mark.parametrize("action", [0, 5, 20])
def test_adaptive_return_is_value_less_the_final_violations(action):
    env = EpisodeInfo(LagrangianReward(make("TightBudget", horizon=200, ros_target=2), cap=7))
    assert env.reset(seed=0)[1]["budget_multiplier"] == pytest.approx(1)
    _, rewards, _, _, infos = zip(*(env.step(action) for _ in range(200)), strict=True)
    last = infos[-1]
    violations = max(last["budget_violation"], 0) + max(last["ros_violation"], 0)
    assert sum(rewards) == pytest.approx(last["total_value"] - 7 * violations, abs=1e-6)
    assert (infos[150]["budget_multiplier"] > 1) == (infos[150]["budget_violation"] > 0)


@pytest.mark.parametrize("feedback", ["full", "censored", "bandit"])
def test_estimates_approach_the_truth(feedback):
    env = DictObservation(RunningEstimates(make("Paper", horizon=4000, feedback=feedback)))
    env.reset(seed=0)
    for step in range(4000):
        features = env.step(step % 4)[0]["features"]
    mean_value = 0
    win_rates = slice(4, 8)
    # In the paper's market the mean value is 0.4, and the rival places the four bids with these chances.
    rival_chances = [0.2, 0.5, 0.2, 0.1]
    assert features[mean_value] == pytest.approx(0.4, abs=0.02)
    np.testing.assert_allclose(features[win_rates], np.cumsum(rival_chances), atol=0.05)
    assert not env.reset()[0]["features"][win_rates].any()


def stacked(env, names, prefix=""):
    for name in names:
        env = getattr(ucbros_gym, prefix + name)(env)
    return env


def assert_same_info(native, sync):
    for key in sync.keys() - {"final_obs", "final_info"}:
        np.testing.assert_allclose(native[key], sync[key], atol=1e-9, err_msg=key)
    assert ("final_obs" in native) == ("final_obs" in sync)
    if "final_obs" in sync:
        np.testing.assert_equal(list(native["final_obs"]), list(sync["final_obs"]))
        assert_same_info(native["final_info"], sync["final_info"])


ALL = ["ContinuousAction", "RunningEstimates", "LagrangianReward", "EpisodeInfo"]


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("names", "arguments"),
    [
        *(([name], {}) for name in ALL),
        (ALL, {"feedback": "bandit", "value_delay": 2}),
        (ALL[::-1], {"max_episode_steps": 4, "market": "contextual"}),
    ],
)
def test_a_vector_wrapper_is_sync_over_its_single_form(names, arguments, mode):
    native = stacked(gym.make_vec("UCBRoS/Random-v0", 3, autoreset_mode=mode, horizon=6, **arguments), names, "Vector")
    sync = SyncVectorEnv([lambda: stacked(make("Random", horizon=6, **arguments), names)] * 3, autoreset_mode=mode)
    assert native.observation_space == sync.observation_space
    assert native.action_space == sync.action_space
    np.testing.assert_equal(native.reset(seed=1)[0], sync.reset(seed=1)[0])
    for step, actions in enumerate(random_actions(native, 30)):
        ours = native.step(actions)
        theirs = sync.step(actions)
        for own, expected in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(own, expected, atol=1e-9)
        assert_same_info(ours[4], theirs[4])
        # One copy is also reset early, so that the copies end at different times.
        mask = (ours[2] | ours[3]) & (mode is AutoresetMode.DISABLED) | np.array([step == 2, False, False])
        if not mask.any():
            np.testing.assert_equal(native.reset(options={"reset_mask": mask}), (ours[0], {}))
        else:
            ours = native.reset(options={"reset_mask": mask})
            theirs = sync.reset(options={"reset_mask": mask})
            np.testing.assert_equal(ours[0], theirs[0])
            assert_same_info(ours[1], theirs[1])


@pytest.mark.parametrize("name", ALL)
def test_the_wrong_form_names_the_right_one(name):
    with pytest.raises(UsageError, match=f"use {name}"):
        stacked(make("Paper"), [name], "Vector")
    with pytest.raises(UsageError, match=f"use Vector{name}"):
        stacked(gym.make_vec("UCBRoS/Paper-v0", 2), [name])
