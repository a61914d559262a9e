"""What Gymnasium's wrappers, TorchRL, SB3 and debuggers expect of an env."""

import json
import os
from importlib import metadata

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

import ucbros_gym
from helpers import IDS, make, python
from ucbros_bench import evaluate

LOG = {"price": np.arange(1.0, 8), "value": np.ones(7)}
IN_ORDER = {"log": LOG, "order": "logged", "horizon": 2}


@pytest.mark.parametrize("env_id", IDS)
def test_an_unknown_argument_is_the_type_error_that_torchrl_looks_for(env_id):
    for name in ("frameskip", "from_pixels"):
        with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'") as caught:
            gym.make(env_id, **{name: 1})
        assert isinstance(caught.value, ucbros_gym.UsageError)


@pytest.mark.parametrize(
    ("name", "arguments", "option", "message"),
    [
        ("Paper", {}, "budget", "ignores the reset option 'budget'"),
        ("LinearBandit", {}, "budget", "ignores the reset option 'budget'"),
        ("Replay", IN_ORDER, "strat", "Did you mean 'start'"),
    ],
)
def test_an_unknown_reset_option_warns_and_goes_on(name, arguments, option, message):
    for env in (make(name, **arguments), gym.make_vec(f"UCBRoS/{name}-v0", 2, **arguments)):
        with pytest.warns(UserWarning, match=message):
            seen, _ = env.reset(seed=0, options={option: 2})
        np.testing.assert_array_equal(seen, env.reset(seed=0)[0])


@pytest.mark.parametrize("wrapper", [ucbros_gym.EpisodeInfo, ucbros_gym.LagrangianReward, ucbros_gym.RunningEstimates])
def test_a_wrapper_outside_autoreset_starts_each_episode_afresh(wrapper):
    outside = wrapper(gym.wrappers.Autoreset(make("Random", horizon=4)))
    inside = gym.wrappers.Autoreset(wrapper(make("Random", horizon=4)))
    outside.reset(seed=0)
    inside.reset(seed=0)
    for _ in range(14):
        np.testing.assert_equal(outside.step(15), inside.step(15))


def prices_paid(env, steps):
    return np.array([env.step(np.full(env.num_envs, 7))[4]["spend"] for _ in range(steps)]).T.tolist()


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_log_advances_at_each_reset_only_if_asked(mode):
    staying = gym.make_vec("UCBRoS/Replay-v0", 2, mode, **IN_ORDER)
    advancing = gym.make_vec("UCBRoS/Replay-v0", 2, mode, **IN_ORDER, advance=True)
    staying.reset(seed=0)
    advancing.reset(seed=0)
    # Row n costs n, and an episode has two rows. The step after it is a reset, which pays 0.
    assert prices_paid(staying, 8) == [[1, 2, 0, 1, 2, 0, 1, 2]] * 2
    assert prices_paid(advancing, 8) == [[1, 2, 0, 3, 4, 0, 5, 6], [3, 4, 0, 5, 6, 0, 1, 2]]


def test_running_estimates_count_past_sixteen_million():
    env = ucbros_gym.RunningEstimates(make("Paper"))
    env.reset(seed=0)
    env._estimator._trials += 2**24
    env.step(0)
    assert env._estimator._trials.min().item() == 2**24 + 1


def test_each_seat_is_told_its_own_tie_rule():
    from ucbros_gym.multiagent import parallel_env

    assert [problem.ties for problem in parallel_env(3, ties="seat").problems.values()] == ["win", "split", "lose"]


def both_vector_envs(name, **arguments):
    return [gym.make_vec(f"UCBRoS/{name}-v0", 3, mode, **arguments) for mode in ("vector_entry_point", "sync")]


def test_the_native_vector_env_takes_a_column_of_actions():
    results = []
    for envs in both_vector_envs("Paper"):
        envs.reset(seed=0)
        results.append(envs.step(np.array([[3], [1], [2]]))[:4])
    np.testing.assert_equal(*results)


def test_the_native_vector_env_shows_its_copies_seeds():
    for envs in both_vector_envs("Paper"):
        envs.reset(seed=5)
        assert envs.np_random_seed == (5, 6, 7)
    assert isinstance(both_vector_envs("Paper")[0].np_random, np.random.Generator)


@pytest.mark.parametrize("name", ["Random", "LinearBandit"])
@pytest.mark.parametrize("limit", [3, 5, 9])
def test_a_time_limit_truncates_as_gymnasiums_does(name, limit):
    native, sync = both_vector_envs(name, horizon=5, max_episode_steps=limit)
    native.reset(seed=0)
    sync.reset(seed=0)
    native.action_space.seed(0)
    for _ in range(15):
        actions = native.action_space.sample()
        np.testing.assert_equal(native.step(actions)[:4], sync.step(actions)[:4])


def test_a_vector_spec_with_an_autoreset_mode_is_json():
    text = gym.make_vec("UCBRoS/Paper-v0", 2, autoreset_mode=AutoresetMode.SAME_STEP).spec.to_json()
    assert gym.make_vec(EnvSpec.from_json(text)).metadata["autoreset_mode"] is AutoresetMode.SAME_STEP


@pytest.mark.slow
def test_sb3_is_told_each_episodes_return():
    from stable_baselines3 import PPO

    from ucbros_gym.sb3 import SB3VecEnv

    model = PPO("MlpPolicy", SB3VecEnv("Paper", 2, horizon=8), n_steps=16, batch_size=32).learn(32)
    assert [episode["l"] for episode in model.ep_info_buffer] == [8] * 4
    env = SB3VecEnv("Paper", 1, horizon=3)
    env.reset()
    rewards = []
    for _ in range(6):
        _, (reward,), _, (info,) = env.step(np.array([3]))
        rewards.append(reward)
    second_episode = rewards[3:]
    assert info["episode"]["r"] == pytest.approx(sum(second_episode))


def test_the_package_can_be_reloaded():
    code = "import importlib, ucbros_gym as u; importlib.reload(u); print(len(u.env_ids()))"
    assert int(python(code)) == len(IDS)


@pytest.mark.slow
def test_kernels_run_uncompiled_for_a_debugger():
    agents = ["paced-ros", "ucb-ros", "dual-pacing"]
    code = f"""
import sys, gymnasium as gym, ucbros_agents, ucbros_bench, helpers
gym.make_vec("UCBRoS/Paper-v0", 2).reset(seed=0)
helpers.own_loop(helpers.make("Paper", horizon=5), ucbros_agents.make("paced-ros"), 0)
print(ucbros_bench.evaluate({agents}, "SecondPrice", 1, horizon=60)["total_value"].tolist())
"""
    paths = os.pathsep.join([os.environ.get("PYTHONPATH", ""), os.path.dirname(make.__code__.co_filename)])
    printed = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": paths})
    assert json.loads(printed) == pytest.approx(evaluate(agents, "SecondPrice", 1, horizon=60)["total_value"].tolist())


def test_numba_is_bounded_since_a_private_flag_of_its_is_used():
    (requirement,) = (line for line in metadata.requires("ucbros-gym") if line.startswith("numba"))
    assert "<" in requirement
