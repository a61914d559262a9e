"""The ways to name an agent, and what happens when one misbehaves."""

import sys

import numpy as np
import pytest

from helpers import ROOT
from ucbros_bench import RunsFailedError, evaluate, load

AGENT = """
import os, random, time

class Agent:
    def __init__(self, bid=3):
        self.bid = bid
    def reset(self, problem, rng):
        self.draw = rng.random()
    def act(self, observation):
        return self.bid
    def learn(self, feedback):
        pass
"""
FAULTY = (
    AGENT
    + """
class Faulty(Agent):
    def __init__(self, fault):
        self.fault = fault
    def act(self, observation):
        if self.draw == DRAW_OF_SEED_ONE:
            return exec(self.fault) or 99
        print("chatter", end="\\r")
        return 3
"""
)


@pytest.mark.slow
def test_every_form_of_an_agent_scores_alike(tmp_path, monkeypatch):
    class Predicts:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return np.array(3), None

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path / "site")])
    for name, text in {
        "mine.py": AGENT,
        "pack/__init__.py": "",
        "pack/base.py": AGENT,
        "pack/bidders.py": "from .base import Agent",
        "site/plug.py": AGENT,
        "site/plug-1.dist-info/METADATA": "Name: plug\nVersion: 1\n",
        "site/plug-1.dist-info/entry_points.txt": "[ucbros.agents]\nplugged = plug:Agent\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_text(text)
    namespace = {}
    exec(AGENT, namespace)
    specs = ["constant", "constant:index=3", "mine.py:Agent", "mine.py:Agent:bid=3", "pack.bidders:Agent", "plugged"]
    live = {
        "class": namespace["Agent"],
        "instance": namespace["Agent"](),
        "function": lambda seen: 3,
        "predictor": Predicts(),
    }
    for agents in (specs, live):
        runs = evaluate(agents, "Paper", 2, horizon=100, jobs=1)
        assert list(runs["agent"].unique()) == list(agents)
        assert runs["total_value"].tolist() == evaluate("constant", "Paper", 2, horizon=100)[
            "total_value"
        ].tolist() * len(agents)
    assert evaluate(live, "Paper", 2, horizon=100, jobs=2).equals(runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "error", "evidence"),
    [
        ("1 / 0", "ZeroDivisionError", "in act"),
        ("pass", "0 to 3", "Traceback"),
        ("raise SystemExit(0)", "SystemExit", "in act"),
        ("os._exit(7)", "died with status 7", "died"),
        ("os.fork() or time.sleep(600); os._exit(7)", "died with status 7", "died"),
        ("while True: pass", "Timed out after 1 s", "in act"),
        ("sum(range(10**15))", "Timed out after 1 s", "in act"),
    ],
)
def test_a_failure_stays_in_its_own_run(cli, tmp_path, fault, error, evidence):
    from ucbros_agents import agent_rng

    (tmp_path / "faulty.py").write_text(f"DRAW_OF_SEED_ONE = {agent_rng(1).random()!r}\n{FAULTY}")
    command = ["run", "--env", "Paper", "--horizon", 5, "--seeds", 3, "--timeout", 1, "--jobs", 1, "--out", "r"]
    status, output, _ = cli(*command, "--agent", f"faulty.py:Faulty:fault={fault}")
    runs = load(tmp_path / "r")
    assert status == 1
    assert runs["shortfall"].isna().tolist() == runs["error"].notna().tolist() == [False, True, False]
    (saved,) = (tmp_path / "r/failures").iterdir()
    assert evidence in saved.read_text()
    assert error in output
    assert error in (tmp_path / "r/report.html").read_text()


def test_evaluate_raises_after_the_other_runs_have_finished():
    with pytest.raises(RunsFailedError, match="ZeroDivisionError") as caught:
        evaluate({"bad": lambda seen: 1 // 0, "good": "constant"}, "Paper", 2, horizon=5)
    assert caught.value.results["shortfall"].notna().tolist() == [False, False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("methods", "advice"),
    [
        ("def act(self, seen): return 0.5", "In round 1: The action 0.5 is out of range"),
        ("def act(self, seen): return random.randrange(21)", "the rng given to reset()"),
        ("def learn(self, feedback): self.bid = 4", "Set all learnt state in reset()"),
        ("def learn(self, feedback): feedback.reward", "AttributeError in learn(), at line"),
    ],
)
def test_check_agent_says_what_to_fix(cli, tmp_path, methods, advice):
    (tmp_path / "mine.py").write_text(f"{AGENT}\nclass Flawed(Agent):\n    {methods}\n")
    status, output, _ = cli("check-agent", "mine.py:Flawed")
    assert status == 1
    assert advice in output


@pytest.mark.parametrize("spec", [f"{ROOT}/examples/my_agent.py:MyAgent", "castiglioni", "oracle"])
def test_check_agent_passes_a_sound_one(cli, spec):
    status, output, _ = cli("check-agent", spec)
    assert (status, output.count("ok ")) == (0, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--env", "UCBRoS/Papr-v0"], "Did you mean 'UCBRoS/Paper-v0'"),
        (["--env", "CartPole-v1"], "Unknown env"),
        (["--agent", "ucbros"], "Did you mean 'ucb-ros'"),
        (["--agent", "absent.py:Agent"], "no file absent.py"),
        (["--agent", "absent.module:Agent"], "Cannot import"),
        (["--agent", "mine.py"], "Name the class"),
        (["--agent", "mine.py:Agnet"], "Did you mean 'Agent'"),
        (["--agent", "mine.py:Agent:bdi=1"], "option 'bdi'"),
        (["--agent", "mine.py:Half"], "lacks reset and learn"),
        (["--agent", "broken.py:Agent"], "SyntaxError"),
        (["--agent", "paced-ros:0.1"], "name=value"),
        (["--agent", "sb3:absent"], "no saved policy"),
        (["--agent", "ucb-ros", "--set", "feedback=bandit"], "feedback='full'"),
        (["--set", "budget_rat=1"], "Did you mean 'budget_rate'"),
        (["--set", "mean_value=NaN"], "finite"),
        (["--set", "competition=[1,-1,0,0]"], "negative"),
        (["--set", "bids"], "name=value"),
        (["--horizon", 0], "horizon must be"),
        (["--horizon", "many"], "not a valid integer"),
        (["--seeds", 0], "seeds must be"),
        (["--seeds", 10**12], "100,000"),
        (["--jobs", 0], "jobs must be"),
        (["--timeout", -1], "above 0"),
        (["--suite", "quick"], "either --env"),
        (["--nonsense"], "No such option"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(refused, tmp_path, arguments, message):
    (tmp_path / "mine.py").write_text(AGENT + "class Half:\n    def act(self, seen): return 0\n")
    (tmp_path / "broken.py").write_text("def (")
    assert message in refused("run", "--env", "Paper", "--agent", "random", "--out", "r", *arguments)
    assert not (tmp_path / "r").exists()


@pytest.mark.slow
def test_agents_in_two_folders_keep_their_own_helpers_and_data(tmp_path, refused):
    lazy = AGENT.replace("return self.bid", "import helper; return helper.BID")
    reading = AGENT.replace("return self.bid", "return int(open(__file__ + '.txt').read())")
    for folder, bid in (("a", 0), ("b", 3)):
        (tmp_path / folder).mkdir()
        for name, text in {
            "lazy.py": lazy,
            "helper.py": f"BID = {bid}",
            "data.py": reading,
            "data.py.txt": str(bid),
        }.items():
            (tmp_path / folder / name).write_text(text)
    specs = [f"{folder}/{name}.py:Agent" for name in ("lazy", "data") for folder in "ab"]
    assert (evaluate(specs, "Paper", 1, horizon=50, jobs=1)["wins"] == 50).tolist() == [False, True, False, True]
    assert "own helper.py" in refused("tournament", "--agent", specs[0], "--agent", specs[1], "--out", "t")


@pytest.mark.slow
def test_a_timeout_leaves_sound_runs_alone():
    assert evaluate("constant:index=1000", "FineGrid", 1, horizon=9, timeout=5)["wins"].item() == 9
