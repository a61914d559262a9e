"""One policy for several settings, and the formats that it is stored in."""

import json
import re
import runpy
import shlex
import sys
from functools import partial

import pytest
import torch

from helpers import ROOT
from ucbros_bench import batched, evaluate, load
from ucbros_bench.plan import saved_policy
from ucbros_bench.rl import training_env
from ucbros_bench.rl.seeds import validation_seeds
from ucbros_gym import Periods

TINY = ["--horizon", 48, "--validation-seeds", 1, "--checkpoints", 1, "--hyper", "n_steps=4"]
SUITE = """
seeds = 2
envs = [
    { id = "TightBudget", horizon = 480 },
    { id = "HeavyTail", horizon = 960, set = { value_delay = 50, value_distribution = "beta", max_value = 4 } },
]
"""


def description_in(folder):
    return json.loads((folder / "policy.json").read_text())


@pytest.mark.slow
def test_one_policy_learns_a_suite_and_is_scored_as_it_was_validated(cli, tmp_path):
    (tmp_path / "suite.toml").write_text(SUITE)
    flags = ["--period-count", 12, "--steps", 10_000, "--checkpoints", 1, "--validation-seeds", 4]
    assert cli("train", "--suite", "suite.toml", *flags, "--hyper", "n_steps=8", "--out", "p")[0] == 0
    untrained, trained = description_in(tmp_path / "p")["training"]["history"]
    assert trained["steady_shortfall"] < untrained["steady_shortfall"] / 2
    runs = evaluate("sb3:p", suite="suite.toml", seeds=list(validation_seeds(4)), jobs=1)
    assert runs["steady_shortfall"].mean() == pytest.approx(trained["steady_shortfall"])


@pytest.mark.slow
def test_a_policy_for_hard_plays_all_its_settings_and_resumes(cli, refused, tmp_path):
    command = ["train", "--suite", "hard", "--period-count", 4, *TINY, "--out", "p"]
    assert cli(*command, "--steps", 256)[0] == 0
    assert cli(*command, "--steps", 512)[0] == 0
    description = description_in(tmp_path / "p")
    assert description["format"] == 3
    assert [point["steps"] for point in description["training"]["history"]] == [0, 256, 512]
    runs = evaluate("sb3:p", suite="hard", seeds=1, rivals=False, horizon=48, jobs=1)
    assert runs["error"].isna().tolist() == [True] * 8
    assert "differs in --period-count;" in refused(*command, "--period-count", 6)
    assert "once a period" in refused("collect", "--env", "Paper", "--agent", "sb3:p", "--out", "d")


def test_a_repeated_env_trains_on_them_all_with_seeds_of_their_own(cli, tmp_path, monkeypatch):
    def copies_of(job, setting, count, first_seed):
        seeds_by_env[setting.env_id] = set(range(first_seed, first_seed + count))
        return real_copies_of(job, setting, count, first_seed)

    seeds_by_env = {}
    real_copies_of = training_env._copies_of
    monkeypatch.setattr(training_env, "_copies_of", copies_of)
    assert cli("train", "--env", "TightBudget", "--env", "Delayed", *TINY, "--steps", 1, "--out", "p")[0] == 0
    assert list(seeds_by_env) == ["UCBRoS/TightBudget-v0", "UCBRoS/Delayed-v0"]
    assert set.union(*seeds_by_env.values()) == set(range(2**60, 2**60 + 256))


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["--env", "Paper", "--env", "FirstPrice"], "'FirstPrice horizon=48', where the observation"),
        (["--env", "Paper", "--env", "HeavyTail", "--period", 5], "'HeavyTail horizon=48', where the action is a mult"),
        (["--env", "Paper", "--env", "LinearBandit"], "'LinearBandit horizon=48' is not one"),
        (["--env", "Paper", "--suite", "hard"], "not both"),
        (["--period", 5, "--period-count", 5], "not both"),
        (["--period-count", 0], "--period-count"),
        (["--reward", "steady"], "add --period-count"),
    ],
)
def test_what_one_policy_cannot_be_trained_on_is_refused_by_name(refused, tmp_path, flags, advice):
    assert advice in " ".join(refused("train", *TINY, *flags, "--out", "p").split())
    assert not (tmp_path / "p").exists()


@pytest.mark.parametrize(
    ("folder", "has_period"), [("made_by_4a67a32/policy", False), ("made_by_d4f7cbd/policy_with_period", True)]
)
def test_an_older_format_is_read_with_the_later_fields_at_their_defaults(folder, has_period):
    description = saved_policy.read_description((ROOT / "tests/fixtures" / folder / "policy.json").read_bytes())
    for fields in (description, description["training"]["job"]):
        assert (fields["period"] is not None) == has_period
        assert fields["period_count"] is None
        assert fields["steer"] is False


@pytest.mark.slow
def test_the_example_learns_a_suite_and_saves_its_model(tmp_path, monkeypatch, capsys):
    def score(agent):
        policy = batched(lambda seen: agent(torch.as_tensor(seen))[0].mode)
        wrappers = [partial(Periods, count=48, steer=True)]
        return evaluate(policy, suite="suite.toml", wrappers=wrappers)["steady_shortfall"].mean()

    monkeypatch.chdir(tmp_path)
    (tmp_path / "suite.toml").write_text(SUITE)
    monkeypatch.setattr(sys, "argv", ["example", "--suite", "suite.toml", "--steps", "20000"])
    example = runpy.run_path(ROOT / "examples/ppo_lagrangian.py", run_name="__main__")
    saved_score = score(example["load"]("ppo_lagrangian.pt"))
    assert f"{saved_score:.2%}" in capsys.readouterr().out
    assert saved_score < score(example["Agent"](sample=torch.rand(9, 25))) / 2


@pytest.fixture
def log_suite(cli, tmp_path):
    """Trains on a suite with a log of 250 rows, in the given order, and returns the output."""

    def train_on(order):
        rows = [f"{row % 5 + 1},{row}" for row in range(250)]
        (tmp_path / "log.csv").write_text("\n".join(["price,value", *rows]))
        env = f'{{ id = "Replay", name = "May", set = {{ log = "log.csv", order = "{order}", bids = 21 }} }}'
        (tmp_path / "suite.toml").write_text(f'envs = ["TightBudget", {env}]')
        status, output, errors = cli("train", "--suite", "suite.toml", *TINY, "--steps", 0, "--out", "p")
        assert status == 0, errors
        return " ".join(output.split())

    return train_on


def test_training_on_a_suite_says_which_rows_of_a_log_it_did_not_train_on(log_suite):
    output = log_suite("logged")
    assert "May horizon=48: the policy trained on rows 0 to 191" in output  # four of five episodes of 48
    assert "set.rows = [192, 250] and episodes = 1" in output
    assert "TightBudget" not in output


def test_training_on_a_sampled_log_says_that_no_row_is_left_to_score(log_suite):
    assert "May horizon=48: the policy trained on all the rows" in log_suite("sample")


def test_the_flags_that_training_suggests_score_only_the_rows_left_out(cli, tmp_path):
    rows = [f"0,{int(row >= 384)}" for row in range(480)]  # every bid wins, and only the last fifth has value
    (tmp_path / "log.csv").write_text("\n".join(["price,value", *rows]))
    env = ["--env", "Replay", "--set", "log=log.csv", "--set", "order=logged", "--horizon", 48]
    _, output, _ = cli("train", *env, *TINY, "--steps", 0, "--out", "p")
    flags = shlex.split(re.search(r"--set '.*' --episodes \d+", " ".join(output.split()))[0])
    assert cli("run", *env, *flags, "--agent", "sb3:p", "--seeds", 1, "--jobs", 1, "--out", "r")[0] == 0
    assert load("r")["total_value"].tolist() == [48, 48]
