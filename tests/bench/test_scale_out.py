"""One job, two jobs and a real Dask cluster, on the loopback address only."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings

import pytest
from distributed import Client

from helpers import ROOT
from ucbros_bench import evaluate
from ucbros_bench.core import identity
from ucbros_bench.execution import cluster as cluster_backend
from ucbros_gym import UsageError


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address and two workers, started with the documented commands in a folder of their own."""
    folder = tmp_path / "cluster"
    folder.mkdir()

    def start(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        processes.append(subprocess.Popen(command, cwd=folder, start_new_session=True, stderr=subprocess.DEVNULL))

    processes = []
    try:
        start("scheduler", "--port", "0", "--scheduler-file", "address.json")
        while not (folder / "address.json").exists() or not (folder / "address.json").read_text().endswith("}"):
            assert processes[0].poll() is None
            time.sleep(0.05)
        address = json.loads((folder / "address.json").read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1")
        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:]
    finally:
        for process in processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def test_results_are_identical_everywhere(cluster, tmp_path, monkeypatch):
    address, workers = cluster
    home = tmp_path / "home"
    home.mkdir()
    shutil.copy(ROOT / "examples/my_agent.py", home / "base.py")
    (home / "mine.py").write_text("from base import MyAgent")
    (home / "log.csv").write_text("price,value\n1,2\n3,1\n2,5\n")

    def table(name, **resources):
        evaluate(
            ["ucb-ros", f"{home}/mine.py:MyAgent"],
            "Replay",
            40,
            out=tmp_path / name,
            log=home / "log.csv",
            horizon=4000,
            **resources,
        )
        return (tmp_path / name / "results.csv").read_bytes()

    def hide_the_files_then(tasks, *arguments):
        home.rename(tmp_path / "hidden")  # so the workers share no disk with us
        return on_cluster(tasks, *arguments)

    def kill_a_worker_midway():
        while len(list(tmp_path.glob("cluster-run/runs/*.json"))) < 10 and time.monotonic() < deadline:
            time.sleep(0.002)
        os.killpg(workers[0].pid, signal.SIGKILL)
        saved_by_then.append(len(list(tmp_path.glob("cluster-run/runs/*.json"))))

    expected = table("one", jobs=1)
    assert table("two", jobs=2) == expected
    on_cluster, saved_by_then, deadline = cluster_backend.on_cluster, [], time.monotonic() + 120
    monkeypatch.setattr(cluster_backend, "on_cluster", hide_the_files_then)
    killer = threading.Thread(target=kill_a_worker_midway)
    killer.start()
    assert table("cluster-run", scheduler=address) == expected
    killer.join()
    assert 10 <= saved_by_then[0] < 80


def test_a_cluster_starts_each_command_clean_and_says_what_is_wrong(cluster, tmp_path, monkeypatch):
    address, workers = cluster
    (tmp_path / "project").mkdir()
    agent = f"BID = int(open({str(tmp_path / 'weights.txt')!r}).read())\ndef agent(seen): return BID"
    (tmp_path / "project/mine.py").write_text(agent)
    for bid, wins in ((3, 90), (0, 0)):
        (tmp_path / "weights.txt").write_text(str(bid))
        runs = evaluate(f"{tmp_path}/project/mine.py:agent", "NoSlater", 4, horizon=90, scheduler=address)
        assert runs["wins"].tolist() == [wins] * 4

    with monkeypatch.context() as patch, pytest.raises(UsageError, match="Install the same one"):
        patch.setattr(identity, "RESULTS_REVISION", 0)
        evaluate("constant", "Paper", 1, scheduler=address)

    def stop_waiting(message, *_):
        said.append(str(message))
        with Client(address) as client:
            client.shutdown()

    said = []
    for worker in workers:
        os.killpg(worker.pid, signal.SIGKILL)
    monkeypatch.setattr(cluster_backend, "_WATCH_SECONDS", 0.2)
    with warnings.catch_warnings(), pytest.raises(UsageError, match="was lost"):
        warnings.showwarning = stop_waiting
        evaluate("constant", "Paper", 1, scheduler=address)
    assert "has no worker" in said[0]


def test_a_bad_address_is_named():
    with pytest.raises(UsageError, match="No Dask scheduler answers at nonsense://"):
        evaluate("random", "Paper", 1, scheduler="nonsense://127.0.0.1")
