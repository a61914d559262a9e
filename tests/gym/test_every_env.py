"""What must hold for every registered id."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from helpers import IDS, make, python, random_actions
from ucbros_gym import EpisodeInfo, UsageError

every_id = pytest.mark.parametrize("env_id", IDS)


def episode(env, actions, seed=None):
    return [env.reset(seed=seed), *map(env.step, actions)]


def types_in(info):
    return [(key, type(entry)) for key, entry in info.items()]


@pytest.mark.slow
@every_id
def test_both_checkers_are_silent(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(env_id).unwrapped)
        sb3_check_env(make(env_id))


@pytest.mark.slow
@every_id
def test_whole_episodes_keep_their_shape(env_id):
    env = EpisodeInfo(make(env_id, horizon=300))
    start, *steps = episode(env, random_actions(env, 300), seed=0)
    first_info = start[1]
    for seen, *_, info in [start, *steps]:
        assert env.observation_space.contains(seen)
        assert types_in(info) == types_in(first_info)
    assert {kind for _, kind in types_in(first_info)} <= {bool, float}
    _, _, terminated, truncated, _ = zip(*steps, strict=True)
    assert terminated == (False,) * 299 + (True,)
    assert truncated == (False,) * 300
    with pytest.raises(UsageError, match="reset"):
        env.step(env.action_space.sample())


@every_id
def test_a_seed_repeats_and_another_differs(env_id):
    env = make(env_id, horizon=60)
    actions = random_actions(env, 60)
    first = episode(env, actions, 3)
    second = episode(env, actions)
    assert data_equivalence(first, episode(env, actions, np.int64(3)), exact=True)
    assert data_equivalence(second, episode(env, actions), exact=True)
    assert not data_equivalence(first, second)
    assert not data_equivalence(first, episode(env, actions, 4))


@pytest.mark.slow
@every_id
def test_copies_continue_identically(env_id):
    env = make(env_id, horizon=4200)
    actions = random_actions(env, 4200)
    episode(env, actions[:4050], seed=0)  # the copies then cross into a new block of draws
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    endings = [[*map(twin.step, actions[4050:]), *episode(twin, actions[:5])] for twin in twins]
    assert data_equivalence(endings[0], endings[2], exact=True)
    assert data_equivalence(endings[1], endings[2], exact=True)


@every_id
def test_spec_survives_json(env_id):
    env = EpisodeInfo(make(env_id, horizon=20))
    text = env.spec.to_json()
    json.loads(text, parse_constant=pytest.fail)
    actions = random_actions(env, 20)
    rebuilt = gym.make(EnvSpec.from_json(text))
    assert data_equivalence(episode(rebuilt, actions, 0), episode(env, actions, 0), exact=True)


@pytest.mark.slow
@every_id
def test_text_and_picture_show_the_episode_so_far(env_id):
    text = make(env_id, horizon=50, render_mode="ansi")
    picture = make(env_id, horizon=50, render_mode="rgb_array")
    picture.reset(seed=0)
    empty = picture.render()
    for env in (text, picture):
        episode(env, random_actions(env, 20), 0)
    assert text.render().startswith("round 20 of 50")
    assert picture.render().shape == (480, 640, 3)
    assert picture.render().dtype == np.uint8
    assert (picture.render() != empty).any()


@pytest.mark.slow
def test_every_id_steps_under_subproc_vec_env_in_a_fresh_interpreter():
    code = f"""
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
import multiprocessing
multiprocessing.set_forkserver_preload(["stable_baselines3"])
for env_id in {IDS}:
    env = make_vec_env("ucbros_gym:" + env_id, 1, vec_env_cls=SubprocVecEnv, env_kwargs={{"horizon": 3}})
    env.reset()
    print([bool(env.step(np.array([env.action_space.sample()]))[2][0]) for _ in range(4)])
    env.close()
"""
    assert python(code).splitlines() == ["[False, False, True, False]"] * len(IDS)


def test_imports_stay_light():
    code = """
import sys, ucbros_gym, gymnasium
gymnasium.make("UCBRoS/Paper-v0").unwrapped.oracle
print([name for name in ("torch", "numba", "matplotlib", "scipy.stats", "ucbros_agents") if name in sys.modules])
from ucbros_bench.cli import exit_status
exit_status(["--help"])
print([name for name in ("torch", "numba", "matplotlib", "pandas") if name in sys.modules])
"""
    loaded_by_an_env, *_, loaded_by_help = python(code).splitlines()
    assert loaded_by_an_env == "[]"
    assert loaded_by_help == "[]"
