import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Protocol

import pytest

import ucbros_agents
import ucbros_bench
import ucbros_gym
from helpers import ROOT, python


@pytest.mark.slow
def test_the_wheel_runs_beside_a_users_modules_with_no_cache_folder(tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "results")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    site = tmp_path / "site"
    home = tmp_path / "home"
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        names = set(wheel.namelist())
        wheel.extractall(site)
    top_level = {name.split("/")[0] for name in names if ".dist-info" not in name}
    assert top_level == {"ucbros_gym", "ucbros_agents", "ucbros_bench"}
    for parent, package in (("", "ucbros_gym"), ("agents", "ucbros_agents"), ("benchmarks", "ucbros_bench")):
        folder = source / parent
        files = {path.relative_to(folder).as_posix() for path in (folder / package).rglob("*.*")}
        assert files <= names
    assert {f"ucbros_bench/examples/{path.name}" for path in source.glob("examples/*.*")} <= names
    # Files where numba would make its cache folders; permissions would not stop root.
    home.mkdir()
    for blocked in [*(path.parent / "__pycache__" for path in site.rglob("__init__.py")), home / "cache"]:
        blocked.touch()
    for name in ("agents.py", "benchmarks.py"):
        (home / name).write_text("raise SystemExit('a module of the user was imported')")
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "XDG_CACHE_HOME": str(home / "cache"),
        "NUMBA_CACHE_DIR": str(home / "cache"),
    }
    command = ["paper", "--seeds", "2", "--horizon", "1000", "--out", "r"]
    code = f"from ucbros_bench import cli; print(cli.__file__); raise SystemExit(cli.exit_status({command}))"
    assert python(code, cwd=home, env=environment | {"MPLCONFIGDIR": str(tmp_path)}).startswith(str(site))
    assert (home / "r/paper_results.png").exists()
    assert not list(tmp_path.rglob("*.ucbros-kernel"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner"),
    [("outer", "inner"), ("pack.outer", "pack.deep.inner"), ("pack.deep.outer", "pack.other.inner")],
)
def test_an_edit_to_a_shared_kernel_is_never_served_stale(tmp_path, outer, inner):
    def write(module, code):
        path = tmp_path.joinpath(*module.split(".")).with_suffix(".py")
        path.write_text(f"from ucbros_gym.compiled import kernel\n{code}")

    for package in ("pack", "pack/deep", "pack/other"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").touch()
    write(outer, f"from {inner} import inner\n@kernel\ndef outer(): return inner()")
    for answer in ("1", "22"):
        write(inner, f"@kernel\ndef inner(): return {answer}")
        assert python(f"from {outer} import outer; print(outer())", cwd=tmp_path).strip() == answer


@pytest.mark.parametrize("package", [ucbros_gym, ucbros_agents, ucbros_bench])
def test_every_public_name_is_in_the_manual(package):
    """As code, alone or after its own package: neither the word "load" nor `gym.make` documents a name of ours."""
    manual = "".join(path.read_text() for path in ROOT.glob("docs/*.md") if path.name != "architecture.md")
    named = set(re.findall(rf"(?:`|{package.__name__}\.)(\w+)[`(]", manual))
    assert set(package.__all__) - named == set()


@pytest.mark.parametrize("package", [ucbros_gym, ucbros_agents, ucbros_bench])
def test_help_describes_every_argument_of_every_public_name(package):
    public = [getattr(package, name) for name in package.__all__]
    for owner in filter(inspect.isclass, list(public)):
        public += [method for name, method in vars(owner).items() if inspect.isfunction(method) and name[0] != "_"]
    undescribed = []
    for thing in public:
        assert inspect.getdoc(thing), thing
        if inspect.isclass(thing) and (issubclass(thing, Exception) or Protocol in thing.__bases__):
            continue
        # A Gymnasium method that we override has Gymnasium's own description.
        if thing.__doc__ is not None:
            arguments = set(inspect.signature(thing).parameters) - {"self"}
            described = set(re.findall(r"\w+", " ".join(re.findall(r"^ *([\w*, ]+):", thing.__doc__, re.MULTILINE))))
            undescribed += [f"{thing.__qualname__}({name})" for name in arguments - described]
    assert undescribed == []


@pytest.mark.parametrize("package", [ucbros_gym, ucbros_agents, ucbros_bench])
def test_no_folder_grows_into_a_heap(package):
    top = Path(package.__file__).parent
    assert len(list(top.glob("*.py"))) <= 10
    for marker in top.rglob("__init__.py"):
        assert len(list(marker.parent.glob("*.py"))) <= 12, marker.parent
        assert ast.get_docstring(ast.parse(marker.read_bytes())), marker
