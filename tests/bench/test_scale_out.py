"""One job, two jobs and a real Dask cluster, on the loopback address only."""

import contextlib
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
from projects import IMPORTS_FROM_LIB, ORDINARY_BID, ORDINARY_PROJECT, bidding, bids_of, write
from ucbros_agents import agent_rng
from ucbros_bench import evaluate
from ucbros_bench.core import identity
from ucbros_bench.execution import cluster as cluster_backend
from ucbros_gym import UsageError

pytestmark = pytest.mark.filterwarnings("ignore:.*gets no percentage")


@contextlib.contextmanager
def started_cluster(folder):
    """The scheduler's address and two workers, started with the documented commands in a folder of their own."""
    (folder / "temporary").mkdir(parents=True)
    environment = os.environ | {"TMPDIR": str(folder / "temporary")}
    on_loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *on_loopback]
        process = subprocess.Popen(
            command, cwd=folder, env=environment, start_new_session=True, stderr=subprocess.DEVNULL
        )
        processes.append(process)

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


@pytest.fixture
def cluster(tmp_path):
    """A cluster that the test may harm."""
    with started_cluster(tmp_path / "cluster") as address_and_workers:
        yield address_and_workers


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    """Its address, and the folder of its workers' temporary files."""
    folder = tmp_path_factory.mktemp("cluster")
    with started_cluster(folder) as (address, _):
        yield address, folder / "temporary"


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The user's working folder. It vanishes once a command turns to the cluster, which so shares no disk with it."""

    def hide_the_files_then(*arguments):
        home.rename(tmp_path / "hidden")
        return on_cluster(*arguments)

    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.chdir(home)
    on_cluster = cluster_backend.on_cluster
    monkeypatch.setattr(cluster_backend, "on_cluster", hide_the_files_then)
    return home


@pytest.mark.slow
def test_an_agent_with_pools_resources_and_weights_plays_from_a_copy_which_is_then_deleted(shared_cluster, home):
    address, temporary = shared_cluster
    write(home, ORDINARY_PROJECT)
    assert bids_of("mine.py:Agent", scheduler=address) == [ORDINARY_BID]
    assert list(temporary.glob("ucbros-*")) == []


IF_IT_EXISTS = "Path({0}).read_text() if Path({0}).exists() else 0"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bid", "options"),
    [
        (IF_IT_EXISTS.format("'models/weights.txt'"), ""),
        (IF_IT_EXISTS.format("HERE.parent / 'models/weights.txt'"), ""),
        (IF_IT_EXISTS.format("self.path"), ":path={home}/models/weights.txt"),
        ("sum(int(path.read_text()) for path in Path('models').glob('*'))", ""),
    ],
    ids=["from the working folder", "from its own file", "from an option", "by listing"],
)
def test_weights_outside_the_agents_folder_reach_the_cluster(shared_cluster, home, bid, options):
    write(home, {"agents/mine.py": bidding(bid), "models/weights.txt": "7"})
    assert bids_of("agents/mine.py:Agent" + options.format(home=home), scheduler=shared_cluster[0]) == [7]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["append(", "insert(0, "])
def test_a_helper_that_is_found_through_the_parent_folder_reaches_the_cluster(shared_cluster, home, way):
    agent = IMPORTS_FROM_LIB.replace("append(", way) + bidding("helper.BID")
    write(home, {"agents/mine.py": agent, "lib/helper.py": "BID = 7"})
    assert bids_of("agents/mine.py:Agent", scheduler=shared_cluster[0]) == [7]


@pytest.mark.slow
def test_a_file_that_only_some_seeds_read_reaches_the_cluster(shared_cluster, home):
    write(home, {"mine.py": bidding("(HERE / f'{rng.integers(2)}.txt').read_text()"), "0.txt": "4", "1.txt": "5"})
    expected = [4 + agent_rng(seed).integers(2) for seed in range(6)]
    assert set(expected) == {4, 5}
    assert bids_of("mine.py:Agent", seeds=6, scheduler=shared_cluster[0]) == expected


@pytest.mark.slow
def test_weights_in_a_hidden_folder_reach_the_cluster(shared_cluster, home):
    write(home, {"mine.py": bidding(IF_IT_EXISTS.format("HERE / '.cache/w.txt'")), ".cache/w.txt": "7"})
    assert bids_of("mine.py:Agent", scheduler=shared_cluster[0]) == [7]


@pytest.mark.slow
def test_a_copy_keeps_its_files_times_and_modes(shared_cluster, home):
    agent = "import os, subprocess\n" + bidding("subprocess.check_output(max(HERE.glob('*.sh'), key=os.path.getmtime))")
    write(home, {"mine.py": agent, "new.sh": "#!/bin/sh\necho 9", "old.sh": "#!/bin/sh\necho 03"})
    (home / "new.sh").chmod(0o755)
    os.utime(home / "old.sh", (0, 0))
    assert bids_of("mine.py:Agent", scheduler=shared_cluster[0]) == [9]


@pytest.mark.slow
def test_each_settings_own_weights_reach_the_cluster(shared_cluster, home):
    agent = bidding(IF_IT_EXISTS.format("f'weights/{problem.auction}'"))
    write(home, {"agents/mine.py": agent, "weights/all_pay": "20", "weights/first_price": "19"})
    runs = evaluate("agents/mine.py:Agent", ["AllPay", "FirstPrice"], 1, horizon=10, scheduler=shared_cluster[0])
    assert runs["total_spend"].tolist() == pytest.approx([10 * 20 / 20, 10 * 19 / 20])


@pytest.mark.slow
def test_a_worker_on_a_shared_disk_uses_the_files_there_however_large(shared_cluster, tmp_path, monkeypatch):
    def write_to_a_log_then(*arguments):
        write(tmp_path, {"nohup.out": "one line, and another"})
        return on_cluster(*arguments)

    on_cluster = cluster_backend.on_cluster
    monkeypatch.setattr(cluster_backend, "on_cluster", write_to_a_log_then)
    monkeypatch.setattr("ucbros_bench.execution.shipping.MAX_MEGABYTES", 1)
    agent = bidding("len((HERE / 'weights.txt').read_text()) / 10**6")
    write(tmp_path, {"mine.py": agent, "weights.txt": "x" * 10**7, "nohup.out": "one line"})
    assert bids_of(f"{tmp_path}/mine.py:Agent", scheduler=shared_cluster[0]) == [10]


@pytest.mark.slow
def test_a_cluster_that_would_play_without_the_weights_is_refused(shared_cluster, home):
    weights = home / "weights.txt"
    write(home, {"mine.py": bidding(IF_IT_EXISTS.format(repr(str(weights)))), "weights.txt": "7"})
    with pytest.raises(UsageError, match=r"reads .*weights\.txt here, but does not get it on the cluster"):
        bids_of("mine.py:Agent", scheduler=shared_cluster[0])


@pytest.mark.slow
def test_weights_that_are_too_large_to_send_are_refused(shared_cluster, home, monkeypatch):
    monkeypatch.setattr("ucbros_bench.execution.shipping.MAX_MEGABYTES", 1)
    write(home, {"mine.py": bidding("len((HERE / 'weights.txt').read_text()) % 7"), "weights.txt": "x" * 10**7})
    with pytest.raises(UsageError, match=r"weights\.txt.* MB of files are sent"):
        bids_of("mine.py:Agent", scheduler=shared_cluster[0])


@pytest.mark.slow
def test_a_large_file_that_is_not_read_does_no_harm(shared_cluster, home, monkeypatch):
    monkeypatch.setattr("ucbros_bench.execution.shipping.MAX_MEGABYTES", 1)
    write(home, {"mine.py": bidding("3 * (HERE / 'old.txt').is_file()"), "old.txt": "x" * 10**7})
    assert bids_of("mine.py:Agent", scheduler=shared_cluster[0]) == [3]


@pytest.mark.slow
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


@pytest.mark.slow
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
