"""What users wrote or stored with a release keeps working. The fixtures must never be made again."""

import gzip
import html
import importlib
import json
import pickle
import pkgutil
import re
import shutil
from pathlib import Path
from unittest import mock

import gymnasium as gym
import minari
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec

import ucbros_gym
from helpers import ROOT, python, written_out_score
from ucbros_bench import evaluate, leaderboard, load, load_curves
from ucbros_bench.rl.seeds import validation_seeds
from ucbros_gym.core.moved_names import MOVED

FIRST = "4a67a32"
SECOND = "d4f7cbd"
THIRD = "d51a9d7"
RELEASES = [FIRST, SECOND, THIRD]
# The runner's own import hooks, which no documented call took, returned or stored.
WITHOUT_SUCCESSOR = {"ucbros_bench.plan.user_code.importer": ["Importer", "LastResort"]}
MOVED_NAMES = {old: new for old, new in MOVED.items() if ":" in old}
MOVED_MODULES = {old: new for old, new in MOVED.items() if ":" not in old}


def made_by(release):
    return ROOT / f"tests/fixtures/made_by_{release}"


def read_json(path):
    return json.loads(Path(path).read_text())


def unpickled(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


def cases_in(file, releases=RELEASES):
    """A case of (release, key, value) for each entry in the releases' JSON files of that name."""
    return [
        pytest.param(release, key, value, id=f"{release}-{key}")
        for release in releases
        for key, value in read_json(made_by(release) / file).items()
    ]


def imported_from(module, name):
    """What a real import statement gives."""
    found = {}
    exec(f"from {module} import {name}", found)
    return found[name]


def assert_has_rows(rows, stored):
    """The rows may have gained columns, but must agree in each one that was stored. Empty cells are all alike."""
    compared = rows[stored.columns].replace({None: np.nan, "": np.nan})
    pd.testing.assert_frame_equal(compared, stored, check_dtype=False)


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Works in a copy of all that a release stored, as a user who has moved their project would."""

    def enter_copy(release):
        shutil.copytree(made_by(release), tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)

    return enter_copy


@pytest.fixture
def succeeds(cli):
    """Runs a command that must succeed, and returns its output."""

    def run(*arguments):
        status, output, errors = cli(*arguments)
        assert status == 0, errors
        return output

    return run


# Programs


@pytest.mark.slow
@pytest.mark.parametrize(("release", "module", "names"), cases_in("names.json"))
def test_every_released_module_imports_and_has_its_classes(release, module, names):
    imported = importlib.import_module(module)
    missing = [name for name in names if not hasattr(imported, name)]
    assert missing == [name for name in WITHOUT_SUCCESSOR.get(module, []) if name in names]


@pytest.mark.parametrize(("old", "new"), MOVED_NAMES.items())
def test_a_moved_name_gives_the_very_object_of_its_new_path(old, new):
    old_module, old_name = old.split(":")
    assert imported_from(old_module, old_name) is pkgutil.resolve_name(new)


@pytest.mark.parametrize(("old", "new"), MOVED_MODULES.items())
def test_a_moved_module_gives_the_very_objects_of_its_new_path(old, new):
    home = vars(importlib.import_module(new))
    public_names = [name for name in home if not name.startswith("_")]
    moved_along = [name for name in public_names if f"{old}:{name}" not in MOVED_NAMES]
    different = [name for name in moved_along if imported_from(old, name) is not home[name]]
    assert different == []


@pytest.mark.slow
def test_a_program_written_for_the_release_runs_in_a_new_interpreter():
    code = """
from ucbros_agents.ucb_ros import *
import gymnasium as gym, ucbros_bench, ucbros_gym

class Timid(UCBRoS):
    def act(self, observation):
        return min(super().act(observation), 1)

gym.register("Mine/Old-v0", "ucbros_gym.env:AuctionEnv", kwargs={"scenario": "ucbros_gym.scenario:Synthetic"})
runs = ucbros_bench.evaluate(Timid(), "Mine/Old-v0", 1, horizon=100, progress=False)
print(runs["total_spend"].item(), ucbros_gym.problem.Problem is ucbros_gym.Problem)
"""
    spend, is_same_class = python(code).split()
    assert 0 < float(spend) <= 100 * 0.05  # 100 rounds at no more than the second bid
    assert is_same_class == "True"


@pytest.mark.slow
def test_an_agent_can_be_named_by_its_released_path():
    runs = evaluate(["ucbros_agents.ucb_ros:UCBRoS", "ucb-ros"], "Paper", 1, horizon=100)
    assert runs["total_value"].nunique() == 1


def test_patching_an_old_path_reaches_the_code():
    with mock.patch("ucbros_gym.base_vector.MAX_ENVS", 2), pytest.raises(ucbros_gym.UsageError, match="1 to 2"):
        gym.make_vec("UCBRoS/Paper-v0", 3)


def test_undoing_a_patch_of_an_old_path_reaches_the_code():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ucbros_gym.base_vector.MAX_ENVS", 2)
    assert gym.make_vec("UCBRoS/Paper-v0", 3).num_envs == 3


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("ucbros_gym.nonsense")
    with pytest.raises(ImportError):
        from ucbros_gym.env import Nonsense  # noqa: F401
    assert not hasattr(ucbros_gym, "nonsense")


# Env specs and pickles


@pytest.mark.parametrize(("release", "name", "expected"), cases_in("env_specs/expected.json", [FIRST, SECOND]))
def test_a_stored_spec_builds_the_same_env(release, name, expected):
    spec = EnvSpec.from_json((made_by(release) / f"env_specs/{name}.json").read_text())
    env = gym.make(spec)
    env.reset(seed=1)
    env.action_space.seed(1)
    total_reward = 0
    for _ in range(30):
        _, reward, _, _, info = env.step(env.action_space.sample())
        total_reward += reward
    assert total_reward == pytest.approx(expected["return"])
    assert info["shortfall"] == pytest.approx(expected["shortfall"])


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name", "expected"), cases_in("pickles/expected.json"))
def test_an_env_and_agent_pickled_in_mid_episode_play_on(release, name, expected):
    env, agent, observation = unpickled(made_by(release) / f"pickles/{name}.pickle.gz")
    terminated = False
    while not terminated:
        observation, _, terminated, _, info = env.step(agent.act(observation))
        agent.learn(env.unwrapped.last_feedback)
        if hasattr(agent, "value_arrived"):
            for round_won, value in env.unwrapped.last_arrivals:
                agent.value_arrived(round_won, value)
    scores = {key: info[key] for key in expected}
    assert scores == pytest.approx(expected)


@pytest.mark.parametrize(("release", "name", "expected"), cases_in("pickled_periods/expected.json", [SECOND, THIRD]))
def test_periods_pickled_in_mid_episode_play_on(release, name, expected):
    env = unpickled(made_by(release) / f"pickled_periods/{name}.pickle.gz")
    terminated = False
    while not terminated:
        observation, _, terminated, _, info = env.step(expected.get("action", 0.3))
    scores = {key: info[key] for key in expected["scores"]}
    assert scores == pytest.approx(expected["scores"])
    np.testing.assert_allclose(observation, expected["observation"], atol=1e-6)


@pytest.mark.parametrize(("release", "name", "expected"), cases_in("pickled_vectors/expected.json", [SECOND]))
def test_a_vector_env_pickled_in_mid_episode_plays_on_into_the_next(release, name, expected):
    env = unpickled(made_by(release) / f"pickled_vectors/{name}.pickle.gz")
    observation_sums = [env.step([2, 3])[0].sum() for _ in expected]
    assert observation_sums == pytest.approx(expected)


# Results and replays


@pytest.mark.parametrize(
    ("release", "folder"),
    [(FIRST, "results"), (SECOND, "results"), (SECOND, "replay"), (SECOND, "replay/resampled")],
)
def test_a_results_folder_gives_back_every_row_and_label(enter, release, folder):
    enter(release)
    stored = pd.read_csv(f"{folder}/results.csv")
    rows = load(folder)
    assert_has_rows(rows, stored.drop(columns="outdated", errors="ignore"))
    assert rows["outdated"].all()


def test_the_second_releases_auction_runs_get_the_score_that_follows_from_their_rows(enter):
    enter(SECOND)
    stored = pd.read_csv("results/results.csv").dropna(subset=["steady_regret", "budget"])
    assert len(stored) > 0
    np.testing.assert_allclose(load("results")["steady_shortfall"][stored.index], written_out_score(stored))


def test_the_second_releases_runs_are_ranked_by_the_steady_shortfall(enter):
    enter(SECOND)
    rows = load("results").query("error.isna()")
    first_setting = rows[rows["setting"] == rows["setting"].iloc[0]]
    with pytest.warns(UserWarning, match="earlier revision"):
        best = leaderboard(first_setting).iloc[0]
    assert best["rank"] == 1
    assert best["score"] == pytest.approx(written_out_score(first_setting).groupby(rows["agent"]).mean().min())


def test_the_first_release_gives_back_a_curve_for_every_row(enter):
    enter(FIRST)
    stored = pd.read_csv("results/results.csv")
    points_per_curve = 12
    assert len(load_curves("results")) == points_per_curve * len(stored)


@pytest.mark.parametrize("folder", ["results", "replay"])
def test_a_results_folder_gives_back_every_point_of_its_curves(enter, folder):
    enter(SECOND)
    stored = pd.read_csv(f"expected/{folder}_curves.csv.gz")
    assert_has_rows(load_curves(folder), stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "texts"),
    [
        (FIRST, ["paced-ros", "random"]),
        (SECOND, ["paced-ros", "pid", "cautious", "lin-ucb-ros", "Steady", "RuntimeError: no bid today"]),
    ],
)
def test_a_report_shows_every_stored_setting_agent_and_failure(enter, succeeds, release, texts):
    enter(release)
    settings = list(read_json("results/manifest.json")["settings"])
    shutil.rmtree("mine", ignore_errors=True)  # a report must need none of the user's files
    succeeds("report", "results")
    page = html.unescape(Path("results/report.html").read_text())
    missing = [text for text in settings + texts if text not in page]
    assert missing == []


@pytest.mark.slow
def test_a_stored_command_gives_the_same_rows_again_with_the_users_files(enter, cli):
    enter(SECOND)
    stored = pd.read_csv("results/results.csv")
    for earlier in read_json("results/manifest.json")["history"]:
        cli(*earlier["command"][1:], "--out", "again")
    assert_has_rows(load("again"), stored.drop(columns="setting_id"))


@pytest.mark.slow
def test_stored_runs_of_an_earlier_revision_are_played_again(enter, succeeds):
    enter(SECOND)
    setting = ["--env", "SecondPrice", "--set", "value_delay=5", "--set", "bids=6", "--horizon", 60]
    output = succeeds("run", *setting, "--agent", "pid", "--seeds", 3, "--jobs", 1, "--out", "results")
    assert "3 played, 0 reused" in output


def test_a_suites_results_give_back_every_row_and_curve_with_refusals_and_shipped_scores(enter):
    enter(THIRD)
    stored = pd.read_csv("results/results.csv")
    assert stored["shipped"].any()
    assert stored["error"].notna().any()
    assert_has_rows(load("results"), stored.drop(columns="outdated"))
    curves = load_curves("results").query("seed == 0").reset_index(drop=True)
    assert_has_rows(curves, pd.read_csv("expected/curves_of_seed_0.csv.gz"))


def assert_ranks_as(rows, stored):
    """Notes are left out, since they may be reworded."""
    board = leaderboard(rows).astype({"rank": float})
    assert_has_rows(board, stored.drop(columns=["note", "setting"], errors="ignore").reset_index(drop=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*earlier revision")
def test_a_suites_results_have_the_ranks_scores_and_intervals_that_they_had(enter):
    enter(THIRD)
    assert_ranks_as("results", pd.read_csv("expected/leaderboard.csv"))
    rows = load("results")
    for setting, stored in pd.read_csv("expected/leaderboard_by_setting.csv").groupby("setting"):
        assert_ranks_as(rows[rows["setting"] == setting], stored)


def table_rows(output):
    """The cells of each printed row that has a percentage. Only a table sets two spaces between words."""
    rows = [re.split(r" {2,}", line.strip()) for line in output.splitlines() if "%" in line]
    return [row for row in rows if len(row) > 1]


@pytest.mark.slow
def test_a_report_on_a_suites_results_prints_the_rows_that_the_release_did(enter, succeeds, monkeypatch):
    enter(THIRD)
    monkeypatch.setattr("ucbros_bench.report.writer.write_report", lambda *arguments: "")  # its figures are slow
    stored = table_rows(Path("expected/printed.txt").read_text())
    assert len(stored) == 10 + 1 + 10  # the agents by setting, then the leaderboard's headings and agents
    assert table_rows(succeeds("report", "results")) == stored


def stored_answer():
    (setting,) = read_json("replay/manifest.json")["settings"].values()
    return setting["answer"]


def test_a_report_on_a_replay_shows_its_stored_answer(enter, succeeds):
    enter(SECOND)
    answer = stored_answer()
    shutil.rmtree("mine")  # a report must not need the log
    succeeds("report", "replay")
    page = html.unescape(Path("replay/report.html").read_text())
    bidders = [line["bidder"] for line in answer["lines"]]
    missing = [text for text in [answer["verdict"], *bidders, *answer["notes"]] if text not in page]
    assert missing == []


@pytest.mark.slow
def test_a_replay_reaches_its_verdict_again_and_keeps_the_stored_runs(enter, succeeds):
    enter(SECOND)
    verdict = stored_answer()["verdict"]
    stored_resamples = sorted(Path("replay/resampled/runs").iterdir())
    (earlier,) = read_json("replay/manifest.json")["history"]
    output = succeeds(*earlier["command"][1:])
    assert verdict in " ".join(output.split())
    assert set(Path("replay/resampled/runs").iterdir()) >= set(stored_resamples)


# Tournaments


@pytest.mark.slow
@pytest.mark.parametrize("release", [FIRST, SECOND])
def test_a_tournament_takes_more_seeds_and_keeps_its_rows(enter, succeeds, release):
    enter(release)
    stored = pd.read_csv("tournament/results.csv")
    command = read_json("tournament/tournament.json")["command"]
    succeeds(*command[1:], "--seeds", 3, "--out", "tournament")
    rows = pd.read_csv("tournament/results.csv")
    assert list(rows["seed"]) == [0, 0, 1, 1, 2, 2]  # a row for each of the two seats
    assert_has_rows(rows[rows["seed"] < 2], stored)


# Policies


def test_a_policy_of_the_first_release_scores_as_it_did_in_validation(enter):
    enter(FIRST)
    last_checkpoint = read_json("policy/policy.json")["training"]["history"][-1]
    runs = evaluate("sb3:policy", "TightBudget", validation_seeds(10), horizon=100, bids=6, jobs=1)
    assert runs["shortfall"].mean() == pytest.approx(last_checkpoint["shortfall"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "folder", "expected"), cases_in("expected/policies.json", [SECOND, THIRD]))
def test_a_policy_scores_as_it_did(enter, release, folder, expected):
    enter(release)
    runs = evaluate(f"sb3:{folder}", expected["env"], seeds=3, jobs=1, **expected["arguments"])
    assert list(runs["total_value"]) == pytest.approx(expected["total_value"])
    assert list(runs["total_spend"]) == pytest.approx(expected["total_spend"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "folder"),
    [(FIRST, "policy"), (SECOND, "policy_with_period"), (SECOND, "policy_on_own_env"), (THIRD, "policy")],
)
def test_a_policy_trains_on_from_where_it_stopped(enter, succeeds, monkeypatch, release, folder):
    enter(release)
    stored = read_json(f"{folder}/policy.json")["training"]
    # A user's env counts as another once a package that it imports has another version, and this one imports numpy.
    monkeypatch.setattr("ucbros_bench.plan.user_code.scan.package_version", stored["versions"].get)
    more_steps = stored["history"][-1]["steps"] + 1000
    succeeds(*stored["command"][1:], "--steps", more_steps, "--out", folder)
    *earlier_checkpoints, new_checkpoint = read_json(f"{folder}/policy.json")["training"]["history"]
    assert earlier_checkpoints == stored["history"]
    assert new_checkpoint["steps"] >= more_steps


# Datasets

REPEAT_EPISODES = """
import json
import minari

dataset = minari.load_dataset("ucbros/fixture-v0")
env = dataset.recover_environment()
episodes = []
for seed, episode in enumerate(dataset.iterate_episodes()):
    first_observation, _ = env.reset(seed=seed)
    steps = [env.step(action) for action in episode.actions]
    observations = [first_observation.tolist()] + [step[0].tolist() for step in steps]
    episodes.append({"observations": observations, "rewards": [float(step[1]) for step in steps]})
print(json.dumps(episodes))
"""


@pytest.mark.slow
@pytest.mark.parametrize("release", [FIRST, SECOND])
def test_a_datasets_env_repeats_its_episodes_without_the_users_files(monkeypatch, tmp_path, release):
    pytest.importorskip("minari", minversion="0.5.4")  # it made these, and Python 3.10 has only older ones
    datasets = shutil.copytree(made_by(release) / "datasets", tmp_path / "datasets")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(datasets))
    dataset = minari.load_dataset("ucbros/fixture-v0")
    assert dataset.total_episodes == 2
    assert dataset.total_steps == 2 * 20  # the horizon is 20

    # A new interpreter, since another test may have registered the user's env in this one.
    repeats = json.loads(python(REPEAT_EPISODES, cwd=tmp_path))
    for stored, repeated in zip(dataset.iterate_episodes(), repeats, strict=True):
        np.testing.assert_allclose(repeated["observations"], stored.observations, rtol=1e-6)
        np.testing.assert_allclose(repeated["rewards"], stored.rewards, rtol=1e-6)
