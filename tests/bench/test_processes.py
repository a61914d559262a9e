"""Workers, time limits, pipes and encodings."""

import os
import signal
import subprocess
import time

import pandas as pd
import pytest

from helpers import UCBROS
from ucbros_agents import agent_rng
from ucbros_bench import evaluate

HOLDS_THE_GIL = """
import os, pathlib
def agent(seen):
    pathlib.Path("pid.txt").write_text(f"{os.getpid()}\\n")
    sum(range(10**15))
"""
MISBEHAVES_ONCE = """
import os, time
class Agent:
    def reset(self, problem, rng):
        self.is_chosen = rng.random() == DRAW
        with open("starts.txt", "a") as file:
            file.write("x")
    def act(self, seen):
        if self.is_chosen and "MENDED" not in os.environ:
            FAULT
        return 5
    def learn(self, feedback):
        pass
"""


@pytest.mark.slow
def test_a_worker_that_holds_the_gil_ends_with_its_parent(tmp_path):
    (tmp_path / "stuck.py").write_text(HOLDS_THE_GIL)
    command = [*UCBROS, "run", "--env", "Paper", "--agent", "stuck.py:agent", "--seeds", "1", "--out", "r"]
    parent = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE)
    pid_file = tmp_path / "pid.txt"
    while not pid_file.exists() or not pid_file.read_text().endswith("\n"):
        assert parent.poll() is None
        time.sleep(0.02)
    parent.terminate()
    try:
        parent.communicate(timeout=20)  # returns once the worker, which shares the pipe, has gone too
    except subprocess.TimeoutExpired:
        os.kill(int(pid_file.read_text()), signal.SIGKILL)
        raise


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "error"), [("os._exit(7)", "died with status 7"), ("time.sleep(600)", "Timed out")])
def test_a_tournament_outlives_a_bad_seed_and_resumes(tmp_path, fault, error):
    draw = agent_rng(1).spawn(2)[0].random()
    (tmp_path / "mine.py").write_text(MISBEHAVES_ONCE.replace("DRAW", repr(draw)).replace("FAULT", fault))
    command = [*UCBROS, "tournament", "--agent", "mine.py:Agent", "--agent", "mine.py:Agent", "--out", "t"]
    command += ["--seeds", "3", "--horizon", "20", "--jobs", "1", "--timeout", "2"]
    first = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert first.returncode == 1
    assert error in first.stderr
    assert "Traceback" not in first.stderr
    assert pd.read_csv(tmp_path / "t/results.csv")["seed"].tolist() == [0, 0, 2, 2]
    (tmp_path / "starts.txt").unlink()
    subprocess.run(command, cwd=tmp_path, check=True, env=os.environ | {"MENDED": "1"})
    assert (tmp_path / "starts.txt").read_text() == "xx"
    assert len(pd.read_csv(tmp_path / "t/results.csv")) == 6


@pytest.mark.slow
def test_a_time_limit_does_not_count_the_constructor(tmp_path):
    slow = MISBEHAVES_ONCE.replace("DRAW", "2").replace("starts.txt", os.devnull)
    (tmp_path / "slow.py").write_text(f"{slow}    def __init__(self):\n        time.sleep(1.5)")
    assert evaluate(f"{tmp_path}/slow.py:Agent", "SecondPrice", 1, horizon=60, timeout=1)["error"].isna().all()


@pytest.mark.slow
def test_a_closed_pipe_and_a_narrow_encoding_do_not_stop_the_report(tmp_path):
    (tmp_path / "log.csv").write_text("价格,value\n" + "1,2\n3,1\n" * 30, "utf-8")
    command = [*UCBROS, "replay", "log.csv", "--price", "1", "--agent", "constant", "--seeds", "1", "--out", "r"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    process = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert any(rb"\u4ef7" in line for line in iter(process.stdout.readline, b""))
    process.stdout.close()
    errors = process.stderr.read()
    assert (process.wait(), (tmp_path / "r/report.html").exists()) == (0, True), errors
