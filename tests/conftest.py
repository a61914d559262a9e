import gc
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from ucbros_bench.cli import exit_status
from ucbros_bench.report import plotting, writer

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise each full garbage collection walks all the objects of torch, numba and pandas.
    gc.freeze()


@pytest.fixture(autouse=True)
def skip_rendering(request, monkeypatch):
    """Figures are drawn in every test, but turning them into files is slow, so only tests marked `renders` do."""
    if request.node.get_closest_marker("renders") is None:
        for module in (writer, plotting):
            monkeypatch.setattr(module, "rendered", lambda *arguments, **options: b"")


@pytest.fixture
def data():
    folder = Path(os.environ.get("UCBROS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "ipinyou_2997.txt").exists():
        pytest.skip("the iPinYou logs are not distributed with the project; set UCBROS_DATA to their folder")
    return folder


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs `ucbros ...` in this process, in a scratch folder. Returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        status = exit_status([str(each) for each in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must fail as bad input does, and returns its one line."""

    def run(*arguments):
        status, _, errors = cli(*arguments)
        assert status == 2, errors
        (line,) = errors.splitlines()
        assert line.startswith("ucbros: error: ")
        return line

    return run


@pytest.fixture
def replay(cli, tmp_path, monkeypatch):
    """Runs `ucbros replay` on some columns, with few resamples and no report. Returns its output and its warnings.

    Each run replaces the folder `r`. With `agent=None`, the command's default bidders play.
    """
    monkeypatch.setattr("ucbros_bench.backtest.readings.RESAMPLES", 5)
    monkeypatch.setattr(writer, "write_report", lambda store: "")

    def run(columns, *flags, agent="paced-ros"):
        pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
        shutil.rmtree(tmp_path / "r", ignore_errors=True)
        agents = [] if agent is None else ["--agent", agent]
        status, output, errors = cli("replay", "log.csv", *agents, "--seeds", 1, "--jobs", 1, *flags, "--out", "r")
        assert status == 0, errors
        return output.replace("\n  ", " "), errors.partition("runs ")[0]

    return run
