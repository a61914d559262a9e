"""A result belongs to the code that really ran, and a reused run equals a fresh one."""

import functools
import importlib
import shutil
import sys

import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from helpers import ROOT
from projects import write
from ucbros_agents.bidders.paced.paced_ros import PacedRoS
from ucbros_agents.bidders.ucb_ros import UCBRoS
from ucbros_bench import evaluate, load
from ucbros_bench.core import identity

pytestmark = pytest.mark.filterwarnings("ignore:.*has changed")


def run_files(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("runs/*.json")}


def test_an_env_plays_its_helper_as_it_is_on_disk_not_as_it_was_imported(tmp_path, monkeypatch):
    env = "import ucbros_gym, stale\nucbros_gym.register_scenario('Mine/Stale-v0', mean_value=stale.MEAN)"
    write(tmp_path, {"env.py": env, "stale.py": "MEAN = 0.6"})
    monkeypatch.syspath_prepend(tmp_path)
    notebooks_copy = importlib.import_module("stale")
    write(tmp_path, {"stale.py": "MEAN = 0.9"})
    try:
        runs = evaluate("constant", f"{tmp_path}/env.py:Mine/Stale-v0", 1, horizon=50, out=tmp_path / "r")
        assert sys.modules["stale"] is notebooks_copy
    finally:
        sys.modules.pop("stale", None)
    assert runs["optimum"].item() == pytest.approx(0.9)


@pytest.mark.slow
def test_equal_env_files_in_two_folders_each_read_their_own_data(tmp_path):
    env = (
        "import pathlib, ucbros_gym\nmean = float(pathlib.Path(__file__).with_name('mean.txt').read_text())\n"
        "class Flat(ucbros_gym.Market):\n"
        "    def __init__(self, arguments):\n"
        "        import numpy as np\n"
        "        self.law = ucbros_gym.Law(np.zeros((1, 1)), np.ones(1), np.full(1, mean))\n"
        "    def draw(self, streams, start, count):\n"
        "        import numpy as np\n"
        "        return np.zeros(count, int), np.full(count, mean)\n"
        "ucbros_gym.register_market('flat', Flat)\nucbros_gym.register_scenario('Mine/Flat-v0', market='flat')"
    )
    values = []
    for folder, mean in (("a", "0.5"), ("b", "0.75")):
        write(tmp_path / folder, {"env.py": env, "mean.txt": mean})
        runs = evaluate("constant", f"{tmp_path}/{folder}/env.py:Mine/Flat-v0", 1, horizon=40, out=tmp_path / "r")
        values.append(runs["total_value"].item())
    assert values == [20, 30]


@pytest.mark.slow
def test_a_moved_project_keeps_its_runs(tmp_path, monkeypatch):
    write(tmp_path / "old", {"mine.py": "def agent(seen): return 2"})
    monkeypatch.chdir(tmp_path / "old")
    for env in ("Paper", "NoSlater"):
        evaluate("mine.py:agent", env, 2, horizon=100, out="r")
    before, files = load("r"), run_files(tmp_path / "old/r")
    monkeypatch.chdir((tmp_path / "old").rename(tmp_path / "new"))
    evaluate("mine.py:agent", "Paper", 2, horizon=100, out="r")
    assert load("r").equals(before)
    assert run_files(tmp_path / "new/r") == files


@pytest.mark.slow
def test_an_edit_to_a_module_elsewhere_on_the_path_is_noticed(tmp_path, monkeypatch):
    write(tmp_path, {"project/mine.py": "import lab.tools\ndef agent(seen): return lab.tools.BID"})
    monkeypatch.syspath_prepend(tmp_path / "library")
    wins = []
    for bid in (3, 0):
        write(tmp_path, {"library/lab/__init__.py": "", "library/lab/tools.py": f"BID = {bid}"})
        importlib.invalidate_caches()
        runs = evaluate(f"{tmp_path}/project/mine.py:agent", "NoSlater", 1, horizon=90, out=tmp_path / "r")
        wins.append(runs["wins"].item())
    assert wins == [90, 0]


@pytest.mark.slow
def test_an_installed_package_counts_by_its_version(tmp_path, monkeypatch):
    write(tmp_path, {"project/mine.py": "import vendor\ndef agent(seen): return vendor.BID"})
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    wins = []
    for version, bid in (("1", "3"), ("2", "0 ")):
        metadata = f"Name: vendor\nVersion: {version}\n"
        write(tmp_path / "site-packages", {"vendor.py": f"BID = {bid}", "vendor-1.dist-info/METADATA": metadata})
        importlib.invalidate_caches()
        runs = evaluate(f"{tmp_path}/project/mine.py:agent", "NoSlater", 1, horizon=90, out=tmp_path / "r")
        wins.append(runs["wins"].item())
    sys.modules.pop("vendor", None)
    assert wins == [90, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lookup", "new_file"),
    [
        ("sorted(HERE.glob('*.txt'))[-1]", "agents/2.txt"),
        ("HERE / 'new.txt' if (HERE / 'new.txt').exists() else HERE / '1.txt'", "agents/new.txt"),
        ("Path(self.weights)", "elsewhere/weights.txt"),
    ],
)
def test_newer_weights_are_noticed_however_the_agent_finds_them(tmp_path, monkeypatch, lookup, new_file):
    agent = f"""
from pathlib import Path
HERE = Path(__file__).parent
class Agent:
    def __init__(self, weights): self.weights = weights
    def reset(self, problem, rng): self.bid = int(({lookup}).read_text())
    def act(self, seen): return self.bid
    def learn(self, feedback): pass
"""

    def wins():
        spec = "agents/mine.py:Agent:weights=elsewhere/weights.txt"
        return evaluate(spec, "NoSlater", 1, horizon=90, out="agents/results/r")["wins"].item()

    monkeypatch.chdir(tmp_path)
    write(tmp_path, {"agents/mine.py": agent, "agents/1.txt": "3", "elsewhere/weights.txt": "3"})
    assert wins() == 90
    files = run_files(tmp_path / "agents/results/r")
    assert wins() == 90
    assert run_files(tmp_path / "agents/results/r") == files
    write(tmp_path, {new_file: "0"})
    assert wins() == 0


def test_a_live_agent_keeps_its_modules_beside_an_env_from_a_file(tmp_path, monkeypatch):
    env = "import ucbros_gym\nucbros_gym.register_scenario('Mine/Beside-v0')"
    write(tmp_path, {"env.py": env, "live_config.py": "BID = 0"})
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("live_config").BID = 20
    runs = evaluate(
        lambda _: importlib.import_module("live_config").BID, f"{tmp_path}/env.py:Mine/Beside-v0", 1, horizon=50
    )
    del sys.modules["live_config"]
    assert runs["wins"].item() == 50


def test_a_changed_default_is_another_agent(tmp_path, monkeypatch):
    evaluate("paced-ros", "SecondPrice", 1, horizon=500, out=tmp_path)
    expected = evaluate("paced-ros:margin=0.2", "SecondPrice", 1, horizon=500)["total_value"].item()
    monkeypatch.setattr(PacedRoS.__init__, "__defaults__", (0.2, *PacedRoS.__init__.__defaults__[1:]))
    assert evaluate("paced-ros", "SecondPrice", 1, horizon=500, out=tmp_path)["total_value"].item() == expected


@pytest.mark.slow
def test_runs_of_an_earlier_revision_stay_marked_until_played_again(cli, tmp_path, monkeypatch):
    def outdated():
        return load(tmp_path).groupby("agent")["outdated"].all().to_dict()

    evaluate(["constant", "random"], "Paper", 2, horizon=50, out=tmp_path)
    monkeypatch.setattr(identity, "RESULTS_REVISION", identity.RESULTS_REVISION + 1)
    evaluate("oracle", "Paper", 2, horizon=50, out=tmp_path)
    assert outdated() == {"constant": True, "random": True, "oracle": False}
    assert "With outdated runs: constant, random." in cli("report", tmp_path)[1]
    evaluate("random", "Paper", 2, horizon=50, out=tmp_path)
    assert outdated() == {"constant": True, "random": False, "oracle": False}
    assert len(load(tmp_path)) == 6


@pytest.mark.parametrize("fixture", ["made_by_4a67a32/results", "results_format_1"])
def test_adding_an_agent_to_a_released_folder_loses_no_row(tmp_path, fixture):
    folder = shutil.copytree(ROOT / "tests/fixtures" / fixture, tmp_path / "r")
    before = load(folder).drop(columns="max_value")  # the release did not store a log's
    evaluate("constant:share=0.3", "Paper", 2, horizon=int(before["horizon"][0]), out=folder)
    after = load(folder)
    kept = after[after["agent"] != "constant:share=0.3"].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept[before.columns], before, check_dtype=False)
    assert len(after) == len(before) + 2
    assert kept["outdated"].all()
    assert after["setting"].nunique() == before["setting"].nunique()


def test_an_override_that_copies_the_originals_name_is_still_played():
    class Abstains(UCBRoS):
        @functools.wraps(UCBRoS.act)
        def act(self, observation):
            super().act(observation)
            return 0

    assert evaluate(Abstains(), "NoSlater", 1, horizon=90)["wins"].item() == 0


AGENT = """
from pathlib import Path
import helper
AT_IMPORT = int(Path(__file__).with_name("early.txt").read_text())

class Agent:
    def __init__(self, option=0):
        self.option = option
    def reset(self, problem, rng):
        import library
        in_mid_run = int(Path(__file__).with_name("late.txt").read_text())
        self.bid = OWN + helper.NUMBER + AT_IMPORT + in_mid_run + library.NUMBER + self.option
    def act(self, observation):
        return self.bid
    def learn(self, feedback):
        pass
"""
PARTS = {
    "mine.py": AGENT + "OWN = {}",
    "helper.py": "NUMBER = {}",
    "early.txt": "{}",
    "late.txt": "{}",
    "../library/library.py": "NUMBER = {}",
}
STEPS = st.tuples(st.sampled_from([*PARTS, "option", "move", "copy", "rerun"]), st.integers(0, 2))


@pytest.mark.slow
@given(st.lists(STEPS, min_size=3, max_size=5))
@settings(max_examples=5, phases=[Phase.generate])
def test_a_reused_run_always_equals_a_fresh_one(tmp_path_factory, steps):
    home = tmp_path_factory.mktemp("history")
    project = home / "project"
    numbers = dict.fromkeys([*PARTS, "option"], 1)
    write(project, {name: text.format(1) for name, text in PARTS.items()})
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(home / "library")
        for index, (step, number) in enumerate([("first", 0), *steps]):
            is_unchanged = step in ("move", "copy", "rerun") or numbers.get(step) == number
            if step in numbers:
                numbers[step] = number
            if step in PARTS:
                write(project, {step: PARTS[step].format(number)})
            elif step in ("move", "copy"):
                project = (shutil.move if step == "move" else shutil.copytree)(project, home / f"project{index}")
            patch.chdir(project)
            files = run_files(project / "r")
            evaluate({"mine": f"mine.py:Agent:option={numbers['option']}"}, "FirstPrice", 1, horizon=99, out="r")
            fresh = evaluate(f"constant:index={sum(numbers.values())}", "FirstPrice", 1, horizon=99)
            assert load("r")["total_spend"].tolist() == fresh["total_spend"].tolist()
            assert not is_unchanged or run_files(project / "r") == files
