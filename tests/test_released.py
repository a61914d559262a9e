"""What users wrote or stored with a release keeps working. The fixtures must never be made again."""

import gzip
import importlib
import json
import pickle
import shutil
from unittest import mock

import gymnasium as gym
import minari
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec

import ucbros_gym
from helpers import ROOT, python
from ucbros_bench import evaluate, load, load_curves
from ucbros_bench.rl.seeds import validation_seeds
from ucbros_gym.core.moved_names import MOVED

RELEASED = ROOT / "tests/fixtures/made_by_4a67a32"
NAMES = json.loads((RELEASED / "names.json").read_text())
SPEC_RESULTS = json.loads((RELEASED / "env_specs/expected.json").read_text())
PICKLE_RESULTS = json.loads((RELEASED / "pickles/expected.json").read_text())


@pytest.mark.parametrize("module", NAMES)
def test_every_released_module_imports_and_has_its_classes(module):
    imported = importlib.import_module(module)
    assert [name for name in NAMES[module] if not hasattr(imported, name)] == []


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_gives_the_very_object_of_the_new_one(old, new):
    old_module, _, old_name = old.partition(":")
    new_module, _, new_name = new.partition(":")
    home = vars(importlib.import_module(new_module))
    expected = {old_name: home[new_name]} if old_name else {name: home[name] for name in home if name[0] != "_"}
    found = {}
    exec(f"from {old_module} import {', '.join(expected)}", found)
    assert all(found[name] is expected[name] for name in expected if f"{old_module}:{name}" not in MOVED or old_name)


def test_a_program_written_for_the_release_runs_in_a_new_interpreter():
    code = """
from ucbros_agents.ucb_ros import *
import gymnasium as gym, ucbros_bench, ucbros_gym

class Timid(UCBRoS):
    def act(self, observation):
        return min(super().act(observation), 1)

gym.register("Mine/Old-v0", "ucbros_gym.env:AuctionEnv", kwargs={"scenario": "ucbros_gym.scenario:Synthetic"})
runs = ucbros_bench.evaluate(Timid(), "Mine/Old-v0", 1, horizon=100, progress=False)
print(0 < runs["total_spend"].item() <= 100 * 0.05, ucbros_gym.problem.Problem is ucbros_gym.Problem)
"""
    assert python(code).split() == ["True", "True"]


def test_an_agent_can_be_named_by_its_released_path():
    runs = evaluate(["ucbros_agents.ucb_ros:UCBRoS", "ucb-ros"], "Paper", 1, horizon=100)
    assert runs["total_value"].nunique() == 1


def test_patching_an_old_path_reaches_the_code():
    with mock.patch("ucbros_gym.base_vector.MAX_ENVS", 2), pytest.raises(ucbros_gym.UsageError, match="1 to 2"):
        gym.make_vec("UCBRoS/Paper-v0", 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ucbros_gym.base_vector.MAX_ENVS", 2)
    assert gym.make_vec("UCBRoS/Paper-v0", 3).num_envs == 3


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("ucbros_gym.nonsense")
    with pytest.raises(ImportError):
        from ucbros_gym.env import Nonsense  # noqa: F401
    assert not hasattr(ucbros_gym, "nonsense")


@pytest.mark.parametrize("name", SPEC_RESULTS)
def test_a_stored_spec_builds_the_same_env(name):
    env = gym.make(EnvSpec.from_json((RELEASED / f"env_specs/{name}.json").read_text()))
    env.reset(seed=1)
    env.action_space.seed(1)
    steps = [env.step(env.action_space.sample()) for _ in range(30)]
    played = {"return": sum(step[1] for step in steps), "shortfall": steps[-1][4]["shortfall"]}
    assert played == pytest.approx(SPEC_RESULTS[name])


@pytest.mark.parametrize("name", PICKLE_RESULTS)
def test_an_env_and_agent_pickled_in_mid_episode_play_on(name):
    env, agent, observation = pickle.loads(gzip.decompress((RELEASED / f"pickles/{name}.pickle.gz").read_bytes()))
    for _ in range(20):
        observation, _, terminated, _, info = env.step(agent.act(observation))
        agent.learn(env.unwrapped.last_feedback)
    assert terminated
    assert {key: info[key] for key in PICKLE_RESULTS[name]} == pytest.approx(PICKLE_RESULTS[name])


def test_a_results_folder_opens_whole(cli, tmp_path):
    folder = shutil.copytree(RELEASED / "results", tmp_path / "r")
    stored = pd.read_csv(folder / "results.csv").drop(columns="error")
    pd.testing.assert_frame_equal(load(folder)[stored.columns], stored, check_dtype=False)
    assert len(load_curves(folder)) == 12 * len(stored)
    status, output, _ = cli("report", "r")
    assert status == 0 and "paced-ros" in output


def test_a_policy_scores_as_it_did_and_trains_on(cli, tmp_path):
    folder = shutil.copytree(RELEASED / "policy", tmp_path / "p")
    history = json.loads((folder / "policy.json").read_text())["training"]["history"]
    runs = evaluate(f"sb3:{folder}", "TightBudget", validation_seeds(10), horizon=100, bids=6, jobs=1)
    assert runs["shortfall"].mean() == pytest.approx(history[-1]["shortfall"], abs=0.01)
    command = json.loads((folder / "policy.json").read_text())["training"]["command"]
    assert cli(*command[1:], "--steps", 22_000, "--out", "p")[0] == 0
    resumed = json.loads((folder / "policy.json").read_text())["training"]["history"]
    assert resumed[:-1] == history


def test_a_dataset_opens_and_its_env_repeats_its_episodes(monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(shutil.copytree(RELEASED / "datasets", tmp_path / "d")))
    dataset = minari.load_dataset("ucbros/fixture-v0")
    env = dataset.recover_environment()
    assert (dataset.total_episodes, dataset.total_steps) == (2, 40)
    for seed, episode in enumerate(dataset.iterate_episodes()):
        observations = [env.reset(seed=seed)[0], *(env.step(action)[0] for action in episode.actions)]
        np.testing.assert_allclose(observations, episode.observations, rtol=1e-6)


def test_a_tournament_takes_more_seeds_and_keeps_its_rows(cli, tmp_path):
    folder = shutil.copytree(RELEASED / "tournament", tmp_path / "t")
    stored = pd.read_csv(folder / "results.csv")
    command = json.loads((folder / "tournament.json").read_text())["command"]
    assert cli(*command[1:], "--seeds", 3, "--out", "t")[0] == 0
    rows = pd.read_csv(folder / "results.csv")
    assert len(rows) == 6
    pd.testing.assert_frame_equal(rows[stored.columns][:4], stored)
