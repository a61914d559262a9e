"""Every `python` and `bash` block of the manual runs, in order and at a small size."""

import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import pytest
import torch

from helpers import ROOT
from ucbros_bench import batched, evaluate
from ucbros_bench.report import writer
from ucbros_gym import RunningEstimates
from ucbros_gym.logs.reader import SAMPLE_EXPORT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RUNS = ["--seeds", 2, "--horizon", 200, "--jobs", 1]
RUNS_BESIDE_SHIPPED = ["--seeds", 1, "--jobs", 1]  # another horizon would be refused
OFFLINE = ["--dataset", "ucbros/unseen-medium-2-episodes-v0", "--updates", "2", "--test-seeds", "1"]
SMALL = {
    "run": RUNS,
    "replay": RUNS,
    "tournament": RUNS,
    "collect": ["--episodes", 2],
    "auctionnet": ["--advertiser", 0, "--jobs", 1],
    "paper": ["--seeds", 2, "--horizon", 1000, "--jobs", 1],
    "scaling": ["--seeds", 2, "--horizon", 1000, "--jobs", 1],
    "ppo_lagrangian.py": ["--steps", "1", "--horizon", "20", "--test-seeds", "2"],
    "offline.py": OFFLINE,
    "decision_transformer.py": OFFLINE,
    "train": ["--steps", 1, "--horizon", 20, "--validation-seeds", 2, "--checkpoints", 1],
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    if page.name != "tutorial.md":  # that fetches the examples itself
        shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(SAMPLE_EXPORT, tmp_path / "my_export.csv.gz")
    monkeypatch.setattr(os, "environ", os.environ | {"MINARI_DATASETS_PATH": str(tmp_path / "minari")})
    for language, code in re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        file_name = re.match(r"# (\w+\.py)\n", code)
        if file_name:
            (tmp_path / file_name[1]).write_text(code)
            continue
        if language == "python":
            code = re.sub(r"[.]learn[(]\d+_000[)]", ".learn(1)", code)
            code = code.replace("tuning=True", "tuning=True, seeds=2")
            code = code.replace("unseen-medium-v0", "unseen-medium-2-episodes-v0")
            exec(compile(code, str(page), "exec"), {})
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "python":
                monkeypatch.setattr(sys, "argv", [*arguments, *SMALL[Path(arguments[0]).name]])
                runpy.run_path(arguments[0], run_name="__main__")
            else:
                is_beside_shipped = bool({"--reference", "--tuning"} & set(arguments))
                small = RUNS_BESIDE_SHIPPED if is_beside_shipped else SMALL.get(arguments[0], [])
                with monkeypatch.context() as patch:
                    if is_beside_shipped:  # so large a report is slow, and test_shifted.py checks one
                        patch.setattr(writer, "write_report", lambda *arguments: "")
                    status, _, errors = cli(*arguments, *small)
                assert program == "ucbros", f"{line}\n{errors}"
                assert status == 0, f"{line}\n{errors}"


@pytest.mark.parametrize(
    ("env", "sections"),
    [
        ("Paper", [("envs", "## Arguments")]),
        ("Replay", [("envs", "## Arguments"), ("log-formats", "## The env"), ("log-formats", "## Formats")]),
    ],
)
def test_every_env_argument_is_documented(env, sections):
    documented = set()
    for page, heading in sections:
        section = (ROOT / f"docs/{page}.md").read_text().split(f"\n{heading}\n")[1].split("\n#")[0]
        # In a table, an argument needs a row of its own, and not just a mention in another's.
        for line in section.splitlines():
            described = line.split("|")[1] if line.startswith("|") else line
            documented.update(re.findall(r"`(\w+)[`=]", described))
    assert set(gym.make(f"UCBRoS/{env}-v0").unwrapped.scenario.arguments) - documented == set()


def test_the_manual_stays_short():
    pages = [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
    assert sum(len(page.read_text().split()) for page in pages) <= 26_500


def test_every_page_that_the_source_names_exists():
    sources = [path for folder in ("ucbros_gym", "agents", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    named = {page for path in sources for page in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert named
    assert {page for page in named if not (ROOT / page).exists()} == set()


@pytest.mark.slow
def test_the_example_ppo_learns():
    example = runpy.run_path(ROOT / "examples/ppo_lagrangian.py")

    def shortfall(agent):
        policy = batched(lambda seen: agent(torch.as_tensor(seen))[0].mode)
        return evaluate(policy, "Random", 30, wrappers=[RunningEstimates], horizon=100)["shortfall"].mean()

    trained = example["train"](steps=120_000, horizon=100, seed=0)
    untrained = example["Agent"](sample=torch.rand(9, 119), bids=21)
    assert shortfall(trained) < 0.2
    assert shortfall(untrained) > 0.6


def test_examples_are_copied_and_never_overwritten(cli, refused, tmp_path):
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples/my_agent.py").write_text("mine")
    assert cli("examples")[0] == 0
    assert (tmp_path / "examples/my_agent.py").read_text() == "mine"
    assert (tmp_path / "examples/my_suite.toml").read_bytes() == (ROOT / "examples/my_suite.toml").read_bytes()
    assert "is a file" in refused("examples", "examples/my_agent.py")


@pytest.mark.slow
def test_the_example_market_has_the_optimum_worked_by_hand(cli):
    # Bidding 0.2 earns 0.21 for 0.14. Bidding 0.7 earns 0.36 for 0.525. RoS allows 0.07 / 0.235 of the latter.
    command = ["--agent", "oracle", "--seeds", 2, "--jobs", 2, "--out", "r"]
    _, output, _ = cli("run", "--env", f"{ROOT}/examples/my_market.py:Mine/Duopoly-v0", *command)
    assert f"{0.21 + 0.15 * 0.07 / 0.235:.6g}" in output
    assert "2 played" in output
