"""Results survive interruptions, edits, rivals for the folder, and later releases."""

import errno
import json
import os
import shutil
import signal
import subprocess
import time
import warnings

import numpy as np
import pandas as pd
import pytest

from helpers import ROOT, UCBROS, snapshot
from ucbros_bench import evaluate, load, load_curves
from ucbros_gym import UsageError

COUNTING = """
import time
from helper import BID

class Counting:
    def reset(self, problem, rng):
        self.rng = rng
        with open("starts.txt", "a") as file:
            print(rng.random(), file=file)
        time.sleep(0.02)
    def act(self, observation):
        return int(self.rng.integers(BID))
    def learn(self, feedback):
        pass
"""
RUN = ["run", "--env", "Paper", "--agent", "counting.py:Counting", "--horizon", "50"]


@pytest.fixture
def starts(tmp_path):
    """Writes an agent that logs each run that it starts. Returns a function that takes the log."""
    (tmp_path / "counting.py").write_text(COUNTING)
    (tmp_path / "helper.py").write_text("BID = 4")

    def take():
        (tmp_path / "starts.txt").touch()
        lines = (tmp_path / "starts.txt").read_text().split()
        (tmp_path / "starts.txt").unlink()
        return lines

    return take


def saved_runs(folder):
    return len(list(folder.glob("runs/*.json")))


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "after"),
    [(signal.SIGKILL, -1), (signal.SIGKILL, 0), (signal.SIGKILL, 9), (signal.SIGKILL, 40), (signal.SIGINT, 5)],
)
def test_a_killed_command_resumes_to_the_same_result(cli, starts, tmp_path, stop, after):
    command = [*RUN, "--seeds", "40", "--jobs", "2", "--out", "r"]
    folder = tmp_path / "r"
    process = subprocess.Popen(
        [*UCBROS, *command],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    if after < 0:
        wait_for(folder.exists, process)
    else:
        wait_for(lambda: (folder / "manifest.json").exists() and saved_runs(folder) >= after, process)
    process.send_signal(stop)
    errors = process.communicate()[1]  # returns once the workers, which share the pipe, have gone too
    if stop == signal.SIGINT:
        assert process.returncode == 128 + signal.SIGINT
        assert "Traceback" not in errors
    finished = saved_runs(folder)
    starts()
    assert cli(*command)[0] == 0
    assert len(starts()) == 40 - finished
    assert load(folder).equals(evaluate("counting.py:Counting", "Paper", 40, horizon=50))
    assert len(pd.read_csv(folder / "results.csv")) == 40


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def fill_up(descriptor):
        if saved_runs(tmp_path) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(UsageError, match="No space left"):
            evaluate("random", "Paper", 8, horizon=50, out=tmp_path)
    kept = {path: path.stat().st_ino for path in tmp_path.glob("runs/*")}
    assert len(kept) == 3
    assert len(load(tmp_path)) == 3
    assert evaluate("random", "Paper", 8, horizon=50, out=tmp_path).equals(evaluate("random", "Paper", 8, horizon=50))
    assert all(path.stat().st_ino == inode for path, inode in kept.items())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has changed")
def test_only_new_or_changed_runs_are_played(starts, tmp_path, monkeypatch):
    def played(agents="counting.py:Counting", seeds=3, **arguments):
        evaluate(agents, "Replay", seeds, out="r", jobs=1, log="log.csv", horizon=20, bids=4, **arguments)
        return len(starts())

    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("price,value\n1,2\n3,1\n")
    assert played() == 3
    assert played() == 0
    assert played(seeds=5) == 5 - 3
    assert played(["random", "counting.py:Counting"]) == 0
    assert played(ros_target=1) == 0  # that is the default
    assert played(ros_target=2) == 3
    for name, text in (
        ("counting.py", COUNTING + "# edited"),
        ("helper.py", "BID = 1"),
        ("log.csv", "price,value\n1,2\n3,2\n"),
    ):
        (tmp_path / name).write_text(text)
        assert played() == 3
    runs = load("r")
    assert (runs[runs["agent"] != "random"]["total_spend"] == 0).all()  # none from before the helper's edit
    assert [len(evaluate(spec, "Paper", 1, out="s", horizon=5)) for spec in ("constant", "constant:share=0")] == [1, 1]
    assert saved_runs(tmp_path / "s") == 2


@pytest.mark.slow
def test_two_commands_on_one_folder_play_each_seed_once(starts, tmp_path):
    commands = [
        [*UCBROS, *RUN, "--seeds", "30", "--first-seed", first, "--jobs", "1", "--out", "r"] for first in ("0", "20")
    ]
    processes = [subprocess.Popen(command, cwd=tmp_path) for command in commands]
    assert [process.wait() for process in processes] == [0, 0]
    assert len(starts()) == 20 + 30  # seeds 20 to 29 are asked for twice
    assert pd.read_csv(tmp_path / "r/results.csv")["seed"].tolist() == list(range(50))


def newer(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format": 4}))


def altered(folder):
    path = next(folder.glob("runs/*"))
    path.write_text(path.read_text().replace('"regret": ', '"regret": 1', 1).replace('"regret": 1-', '"regret": '))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (newer, "upgrade ucbros-gym"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "damaged"),
        (lambda folder: (folder / "manifest.json").write_text('{"name": "some web app"}'), "is no ucbros results"),
        (lambda folder: next(folder.glob("runs/*")).write_text(""), "delete it"),
        (altered, "delete it"),
        (lambda folder: (folder / "manifest.json").unlink(), "no manifest.json"),
    ],
)
def test_a_foreign_or_damaged_folder_is_left_untouched(refused, tmp_path, harm, message):
    folder = shutil.copytree(ROOT / "tests/fixtures/results_format_1", tmp_path / "r")
    harm(folder)
    before = snapshot(folder)
    assert message in refused("run", "--env", "Paper", "--agent", "random", "--out", "r")
    assert message in refused("report", "r")
    assert snapshot(folder) == before


@pytest.mark.slow
def test_results_of_format_one_open_whole(cli, tmp_path):
    """Never regenerate this fixture: every later release must read it."""
    folder = shutil.copytree(ROOT / "tests/fixtures/results_format_1", tmp_path / "r")
    stored = pd.read_csv(folder / "results.csv")
    pd.testing.assert_frame_equal(
        load(folder)[stored.columns].convert_dtypes(), stored.convert_dtypes(), check_dtype=False
    )
    ends = load_curves(folder).groupby(["setting", "agent", "seed"], sort=False).last()
    assert ends["shortfall"].tolist() == pytest.approx(stored["shortfall"].dropna().tolist(), rel=1e-5)
    assert cli("report", "r")[0] == 0


def test_curves_are_bounded_and_the_manifest_says_how_they_were_made(tmp_path):
    evaluate("random", "Paper", 1, horizon=300_001, out=tmp_path)
    curve = load_curves(tmp_path)
    assert len(curve) == 50
    assert curve["round"].iloc[-1] == 300_001
    value_per_round = 0.4 * np.mean([0.2, 0.7, 0.9, 1])  # the mean value, times the four bids' chances to win
    assert curve["total_value"].tolist() == pytest.approx((value_per_round * curve["round"]).tolist(), rel=0.03)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest["format"] == 3
    assert manifest["history"][0]["command"]
    assert {"ucbros-gym", "numpy", "numba"} <= set(manifest["history"][0]["versions"])


def test_a_live_object_is_never_taken_for_an_earlier_one(tmp_path):
    def agent(observation):
        return bid

    for bid in (0, 3):  # noqa: B007
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            evaluate(agent, "Paper", 1, horizon=50, out=tmp_path)
    assert load(tmp_path)["wins"].tolist() == [50]
    assert "'agent' has changed" in str(caught[0].message)


@pytest.mark.slow
def test_reverting_an_env_file_reverts_the_env(tmp_path):
    optima = []
    for mean in (0.6, 0.9, 0.6):
        (tmp_path / "env.py").write_text(
            f"import ucbros_gym\nucbros_gym.register_scenario('Mine/Edited-v0', mean_value={mean})"
        )
        optima.append(evaluate("oracle", f"{tmp_path}/env.py:Mine/Edited-v0", 1, horizon=5)["optimum"].item())
    assert optima == pytest.approx([0.6, 0.9, 0.6])


def test_one_setting_under_two_labels_counts_once(tmp_path):
    for arguments in ({}, {"horizon": 10_000}):
        evaluate("random", "Paper", 2, out=tmp_path, **arguments)
    assert len(load(tmp_path)) == 2
