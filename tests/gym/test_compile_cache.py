"""The cache of compiled kernels never serves the wrong code, and a damaged one is rebuilt.

Each test has tiny kernels in a package of its own, and each call of `run` is a new process.
"""

import os
import time

import pytest

from helpers import python

PREAMBLE = """
import os
from pathlib import Path
from numba.core import event

def edit(file, old, new):
    Path(file).write_text(Path(file).read_text().replace(old, new))

def compiles(function):
    with event.install_recorder("numba:compile") as recorder:
        function()
    return bool(recorder.buffer)
"""
ANSWER = "from pack.outer import answer; print(answer())"
DAY = 24 * 3600


class Project:
    """`pack.outer.answer` calls a kernel in another module, which returns a constant from a third: 1."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "pack").mkdir()
        (folder / "pack/__init__.py").touch()
        self.write("pack/constants.py", "LEVEL = 1")
        self.write("pack/inner.py", "from pack.constants import LEVEL\n@kernel\ndef level(): return LEVEL")
        self.write("pack/outer.py", "from pack.inner import level\n@kernel\ndef answer(): return level()")

    def write(self, file, code):
        (self.folder / file).write_text(f"from ucbros_gym.compiled import kernel\n{code}\n")

    def run(self, code):
        # Python's own cache would miss an edit that keeps a file's size, within the same second.
        settings = {"NUMBA_CACHE_DIR": str(self.folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        return python(PREAMBLE + code, cwd=self.folder, env=os.environ | settings).strip()

    def cached_files(self):
        return sorted(path for path in (self.folder / "cache").rglob("*") if path.is_file())


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.mark.slow
def test_a_file_edited_between_its_import_and_the_first_call_is_seen_by_the_next_process(project):
    project.run("from pack.outer import answer; edit('pack/constants.py', '= 1', '= 2'); answer()")
    assert project.run(ANSWER) == "2"


@pytest.mark.slow
def test_a_file_edited_between_two_imports_is_seen_by_the_next_process(project):
    project.run(f"import pack.constants; edit('pack/constants.py', '= 1', '= 2'); {ANSWER}")
    assert project.run(ANSWER) == "2"


@pytest.mark.slow
def test_a_patched_constant_does_not_outlive_its_process(project):
    # `answer` is compiled after the patch is undone, but with the `level` that was compiled under it.
    project.write("pack/other.py", "from pack.inner import level\n@kernel\ndef first(): return level()")
    project.run(f"from pack import inner, other; inner.LEVEL = 2; other.first(); inner.LEVEL = 1; {ANSWER}")
    assert project.run(ANSWER) == "1"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("elsewhere", "expression"),
    [
        ("LEVEL = 1", "elsewhere.LEVEL"),
        ("import numpy; LEVELS = numpy.array([1])", "elsewhere.LEVELS[0]"),
        ("import numba; level = numba.njit(lambda: 1)", "elsewhere.level()"),
    ],
    ids=["constant", "array", "plain numba function"],
)
def test_an_edit_outside_a_kernels_package_is_seen(project, elsewhere, expression):
    project.write("elsewhere.py", elsewhere)
    project.write("pack/outer.py", f"import elsewhere\n@kernel\ndef answer(): return {expression}")
    project.run(ANSWER)
    project.write("elsewhere.py", elsewhere.replace("1", "2"))
    assert project.run(ANSWER) == "2"


@pytest.mark.slow
def test_a_named_tuple_whose_fields_change_places_is_another_type(project):
    project.write("pack/outer.py", "@kernel\ndef low_of(pair): return pair.low")
    project.write("pairs.py", "from collections import namedtuple\nPair = namedtuple('Pair', 'low high')")
    code = "from pack.outer import low_of; from pairs import Pair; print(low_of(Pair(low=1, high=2)))"
    project.run(f"{code}; edit('pairs.py', 'low high', 'high low')")
    assert project.run(code) == "1"


@pytest.mark.slow
def test_two_processes_that_save_two_signatures_at_once_each_keep_their_own(project):
    project.write("pack/outer.py", "@kernel\ndef double(number): return 2 * number")
    # Another process compiles and saves for floats, just as this one is about to put its first file in place.
    project.run("""
import subprocess, sys
from pack.outer import double

def replace_after_the_other(*paths):
    os.replace = replace
    subprocess.run([sys.executable, "-c", "from pack.outer import double; double(1.5)"], check=True)
    replace(*paths)

replace, os.replace = os.replace, replace_after_the_other
double(1)
""")
    code = "from pack.outer import double; print(compiles(lambda: (double(1.5), double(1))), double(1.5), double(1))"
    assert project.run(code) == "False 3.0 2"


@pytest.mark.slow
@pytest.mark.parametrize(
    "damaged",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: b"garbage",
        lambda content: content.replace(b"\x7fELF", b"\0\0\0\0"),
    ],
    ids=["empty", "truncated", "garbage", "bad machine code"],
)
def test_a_damaged_cache_is_rebuilt(project, damaged):
    project.run(ANSWER)
    for path in project.cached_files():
        path.write_bytes(damaged(path.read_bytes()))
    assert project.run(ANSWER) == "1"
    assert project.run("from pack.outer import answer; print(compiles(answer))") == "False"


@pytest.mark.slow
def test_a_full_disk_does_not_stop_a_kernel_and_is_left_clean(project):
    resource = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"  # bytes in any one file
    assert project.run(f"import pack.outer; {resource}; {ANSWER}") == "1"
    assert project.cached_files() == []


@pytest.mark.slow
def test_files_that_have_long_gone_unused_are_deleted(project):
    project.run(ANSWER)
    stale_files = project.cached_files()
    two_months_ago = time.time() - 60 * DAY
    for path in stale_files:
        os.utime(path, (two_months_ago, two_months_ago))
    project.write("pack/constants.py", "LEVEL = 2")
    project.run(ANSWER)
    assert len(stale_files) == 2  # one for each kernel
    assert set(stale_files).isdisjoint(project.cached_files())


@pytest.mark.slow
def test_a_built_in_agent_is_not_compiled_again_by_a_second_process():
    code = """
import ucbros_agents, ucbros_gym
agent = ucbros_agents.make("random")
problem = ucbros_gym.Problem(bids=[0, 1], horizon=10, budget=1, ros_target=1, max_value=1)
agent.reset(problem, ucbros_agents.agent_rng(0))
print(compiles(lambda: agent.act(None)))
"""
    python(PREAMBLE + code)
    assert python(PREAMBLE + code).strip() == "False"
