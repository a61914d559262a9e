"""A user's code runs as it does under plain Python."""

import os
import sys

import pytest

from helpers import python
from projects import IMPORTS_FROM_LIB, ORDINARY_BID, ORDINARY_PROJECT, bidding, bids_of, write
from ucbros_bench import RunsFailedError, evaluate
from ucbros_bench.execution import backends

pytestmark = pytest.mark.filterwarnings("ignore:.*(has changed|gets no percentage)")


@pytest.mark.slow
def test_an_agent_with_pools_resources_and_cached_kernels_plays_in_a_worker_and_then_without_us(tmp_path):
    write(tmp_path, ORDINARY_PROJECT)
    assert bids_of(f"{tmp_path}/mine.py:Agent") == [ORDINARY_BID]
    live = "import mine, projects; print(*projects.bids_of(mine.Agent))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert python(live, cwd=tmp_path, env=environment).split() == [str(ORDINARY_BID)]


@pytest.mark.slow
def test_a_file_is_imported_under_its_own_name(tmp_path):
    write(tmp_path, {"seven.py": bidding("7 * (__name__ == 'seven')")})
    assert bids_of(f"{tmp_path}/seven.py:Agent") == [7]
    assert "seven" not in sys.modules


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random", "gymnasium", "my.agent", "my-agent"])
def test_a_file_may_have_any_name(tmp_path, name):
    write(tmp_path, {f"{name}.py": "import random\n" + bidding("random.choice([2])")})
    assert bids_of(f"{tmp_path}/{name}.py:Agent") == [2]


@pytest.mark.slow
def test_an_env_and_an_agent_may_be_in_files_of_one_name(tmp_path):
    env = "import ucbros_gym\nucbros_gym.register_scenario('Mine/Twin-v0', auction='all_pay')"
    write(tmp_path, {"env/main.py": env, "agent/main.py": bidding("4")})
    runs = evaluate(f"{tmp_path}/agent/main.py:Agent", f"{tmp_path}/env/main.py:Mine/Twin-v0", 1, horizon=10)
    assert runs["total_spend"].item() == pytest.approx(10 * 4 / 20)


@pytest.mark.slow
def test_a_file_that_is_left_open_keeps_its_lines(tmp_path):
    trace = f"TRACE = open({str(tmp_path / 'trace.log')!r}, 'a')\n"
    write(tmp_path, {"mine.py": trace + bidding("TRACE.write('reset\\n')")})
    bids_of(f"{tmp_path}/mine.py:Agent", seeds=3)
    assert (tmp_path / "trace.log").read_text() == 3 * "reset\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "target", "level_file"),
    [
        ("project", "real", "Path(__file__).resolve().parent / 'level.txt'"),
        ("project/mine.py", "real/mine.py", "Path(__file__).resolve().parent / 'level.txt'"),
        ("project/level.txt", "real/level.txt", "(HERE / 'level.txt').resolve()"),
        ("project/unrelated", "real", "HERE.parent / 'real' / 'level.txt'"),
    ],
)
def test_a_change_is_noticed_wherever_the_file_is(tmp_path, link, target, level_file):
    agent = bidding(f"({level_file}).read_text()")
    write(tmp_path, {"real/mine.py": agent, "real/level.txt": "3"})
    (tmp_path / link).parent.mkdir(exist_ok=True)
    (tmp_path / link).symlink_to(tmp_path / target)
    if not (tmp_path / "project/mine.py").exists():
        write(tmp_path, {"project/mine.py": agent})
    spec = f"{tmp_path}/project/mine.py:Agent"
    bids_of(spec, out=tmp_path / "r")
    write(tmp_path, {"real/level.txt": "9"})
    assert bids_of(spec, out=tmp_path / "r") == [9]


@pytest.mark.slow
def test_a_link_that_is_pointed_at_newer_weights_is_noticed(tmp_path):
    write(
        tmp_path,
        {
            "p/mine.py": bidding("(HERE / 'models/latest').resolve().read_text()"),
            "p/models/notes": "",
            "v1": "3",
            "v2": "9",
        },
    )
    bids = []
    for version in ("v1", "v2"):
        (tmp_path / "p/models/latest").unlink(missing_ok=True)
        (tmp_path / "p/models/latest").symlink_to(tmp_path / version)
        bids += bids_of(f"{tmp_path}/p/mine.py:Agent", out=tmp_path / "r")
    assert bids == [3, 9]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("imports", "helper"),
    [("import helper", "agent/helper.py"), (IMPORTS_FROM_LIB, "lib/helper.py")],
    ids=["beside it", "in lib"],
)
def test_source_that_is_edited_before_a_worker_imports_it_is_not_scored(tmp_path, monkeypatch, imports, helper):
    def edit_then(*arguments):
        write(tmp_path, {helper: "BID = 9"})
        return in_workers(*arguments)

    in_workers = backends.in_workers
    monkeypatch.setattr(backends, "in_workers", edit_then)
    write(tmp_path, {"agent/mine.py": imports + bidding("helper.BID"), helper: "BID = 3"})
    with pytest.raises(RunsFailedError, match=r"helper\.py was edited while the command ran"):
        bids_of(f"{tmp_path}/agent/mine.py:Agent")


@pytest.mark.slow
def test_a_relative_path_is_read_again_from_another_working_folder(tmp_path, monkeypatch):
    write(tmp_path, {"code/mine.py": bidding("open('bid.txt').read()"), "x/bid.txt": "3", "y/bid.txt": "9"})
    bids = []
    for folder in ("x", "y"):
        monkeypatch.chdir(tmp_path / folder)
        bids += bids_of(f"{tmp_path}/code/mine.py:Agent", out=tmp_path / "r")
    assert bids == [3, 9]


@pytest.mark.slow
def test_data_that_a_market_reads_as_it_is_built_counts_wherever_it_is(tmp_path):
    env = f"""
import numpy as np, ucbros_gym
class Flat(ucbros_gym.Market):
    def __init__(self, arguments):
        self.mean = float(open({str(tmp_path / "mean.txt")!r}).read())
        self.law = ucbros_gym.Law(np.zeros((1, 1)), np.ones(1), np.full(1, self.mean))
    def draw(self, streams, start, count):
        return np.zeros(count, int), np.full(count, self.mean)
ucbros_gym.register_market("outside", Flat)
ucbros_gym.register_scenario("Mine/Outside-v0", market="outside")
"""
    values = []
    for mean in ("0.5", "0.75"):
        write(tmp_path, {"code/env.py": env, "mean.txt": mean})
        runs = evaluate("constant", f"{tmp_path}/code/env.py:Mine/Outside-v0", 1, horizon=40, out=tmp_path / "r")
        values.append(runs["total_value"].item())
    assert values == [40 * 0.5, 40 * 0.75]


@pytest.mark.slow
def test_a_file_that_was_missing_is_noticed_once_it_is_there(tmp_path):
    optional = """
def read_or_zero(path):
    try:
        return path.read_text()
    except FileNotFoundError:
        return 0
"""
    write(tmp_path, {"mine.py": optional + bidding("read_or_zero(HERE / 'level.txt')")})
    assert bids_of(f"{tmp_path}/mine.py:Agent", out=tmp_path / "r") == [0]
    write(tmp_path, {"level.txt": "9"})
    assert bids_of(f"{tmp_path}/mine.py:Agent", out=tmp_path / "r") == [9]


@pytest.mark.slow
def test_a_cached_kernel_is_compiled_again_only_after_an_edit_to_one_that_it_calls(tmp_path):
    inner = "import numba\n@numba.njit(cache=True)\ndef level(): return {}"
    outer = "import numba\nfrom inner import level\n@numba.njit(cache=True)\ndef bid(): return level()"
    write(tmp_path, {"inner.py": inner.format(3), "mine.py": outer + bidding("bid() + 10 * len(bid.stats.cache_hits)")})
    spec = f"{tmp_path}/mine.py:Agent"
    assert bids_of(spec) == [3]
    write(tmp_path, {"inner.py": inner.format(9)})
    assert bids_of(spec) == [9]
    assert bids_of(spec) == [9 + 10]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "line"), [("__init__.py", "from .player import Agent"), ("main.py", "from player import Agent")]
)
def test_only_a_helper_need_import_the_package_that_a_file_is_in(tmp_path, entry, line):
    player = "from their_env.common import BID\n" + bidding("BID")
    write(tmp_path / "their_env", {f"strategy/{entry}": line, "strategy/player.py": player, "common.py": "BID = 6"})
    assert bids_of(f"{tmp_path}/their_env/strategy/{entry}:Agent") == [6]


@pytest.mark.slow
def test_an_env_and_an_agent_may_reach_one_helper_by_two_paths(tmp_path):
    env = "import ucbros_gym\nucbros_gym.register_scenario('Mine/Shared-v0', auction='all_pay')"
    write(tmp_path, {"env/env.py": IMPORTS_FROM_LIB + env, "lib/helper.py": "BID = 4"})
    write(tmp_path, {"agent/mine.py": IMPORTS_FROM_LIB + bidding("helper.BID")})
    runs = evaluate(f"{tmp_path}/agent/mine.py:Agent", f"{tmp_path}/env/env.py:Mine/Shared-v0", 1, horizon=10)
    assert runs["total_spend"].item() == pytest.approx(10 * 4 / 20)
