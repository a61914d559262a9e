"""The suite `shifted`: its markets, what keeps it out of training, and ranking on several suites at once."""

import re
import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import leaderboard_page
import real_prices
from helpers import lp_optimum, make
from ucbros_bench import compare, evaluate, leaderboard, load, reference, show_report, steered
from ucbros_bench.plan.suite import Overrides, Suite, built_in_suites
from ucbros_bench.plan.tuning import are_held_out
from ucbros_gym import UsageError

SUITE_ENV = "ucbros_bench:UCBRoS/Suite-v0"
BOTH = ["unseen", "shifted"]


def write_suite(path, env, name=None):
    path.write_text(
        f'name = "{name or path.stem}"\nagents = ["pid", "constant"]\nseeds = 3\nhorizon = 500\n'
        f'envs = [{{ id = "{env}", name = "Market" }}]'
    )
    return path


@pytest.fixture
def two_suites(tmp_path):
    """Their settings differ, but share a name."""
    return [write_suite(tmp_path / "a.toml", "SecondPrice"), write_suite(tmp_path / "b.toml", "TightBudget")]


def test_round_amounts_move_their_share_of_the_prices_onto_a_few_bids():
    smooth = {"name": "log_normal", "median": 0.2, "sigma": 0.8}

    def chance_of_each_price(competition):
        law = make("SecondPrice", bids=101, competition=competition).unwrapped.campaign.market.law
        return pd.Series(law.chance).groupby(law.rivals[:, 0].round(6)).sum()

    plain = chance_of_each_price(smooth)
    piled = chance_of_each_price({"name": "round_amounts", "each": smooth, "share": 0.3})
    added = piled.sub(0.7 * plain, fill_value=0)
    assert added[[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]].sum() == pytest.approx(0.3)
    assert added.min() > -1e-12
    assert plain[0.26:0.34].sum() < added[0.3] / 0.3 < plain[0.24:0.36].sum()


def test_every_run_of_shifted_is_on_a_market_of_its_own_and_only_blind_agents_refuse():
    rows = reference("shifted")
    assert rows.query("agent == 'pid'")["optimum"].nunique() == 9 * 100
    errors = rows.dropna(subset="error")
    assert errors["error"].str.startswith("Cannot play this setting: ").all()
    assert not any(map(leaderboard_page.uses_signal, errors["agent"]))


def test_the_leaderboard_says_what_each_of_its_rows_is():
    for suite in BOTH:
        assert set(reference(suite)["agent"]) == set(leaderboard_page.ENTRIES)


def test_training_or_tuning_on_shifted_is_warned_of_or_refused():
    with pytest.warns(UserWarning, match="may not be ranked"):
        gym.make(SUITE_ENV, suite="shifted", setting="Floors")
    with pytest.raises(UsageError, match="Nobody tunes on shifted"):
        evaluate("pid", suite="shifted", tuning=True)
    with pytest.raises(UsageError, match="Nobody tunes on shifted"):
        reference("shifted", tuning=True)


def test_a_renamed_copy_of_shifted_is_still_held_out(tmp_path):

    text = built_in_suites()["shifted"].read_text().replace('name = "shifted"', 'name = "mine"')
    (tmp_path / "mine.toml").write_text(text)
    with pytest.warns(UserWarning, match="may not be ranked"):
        gym.make(SUITE_ENV, suite=tmp_path / "mine.toml")
    with pytest.raises(UsageError, match="Nobody tunes on shifted"):
        evaluate("pid", suite=tmp_path / "mine.toml", tuning=True)


@pytest.mark.slow
def test_unseens_markets_are_not_held_out_whatever_their_streams():
    for stream in (11, 12, 17):
        matches = Suite.read("unseen").settings(Overrides(arguments={"stream": stream, "auction": "first_price"}))
        assert not are_held_out([match.setting for match in matches])


@pytest.mark.slow
def test_joined_folders_keep_the_shipped_scores_of_settings_that_share_a_name(tmp_path):
    for suite in ("unseen", "hard"):
        evaluate("pid", suite=suite, seeds=2, reference=True, out=tmp_path / suite, jobs=1)
    both = leaderboard(tmp_path / "unseen", tmp_path / "hard")
    for suite in ("unseen", "hard"):
        together, alone = (
            board.set_index("agent") for board in (both[both["suite"] == suite], leaderboard(tmp_path / suite))
        )
        assert together["score"].to_dict() == pytest.approx(alone["score"].to_dict())


def test_suites_that_share_a_setting_but_not_their_agents_are_refused(tmp_path):
    first, second = (write_suite(tmp_path / name, "Paper") for name in ("a.toml", "b.toml"))
    second.write_text(second.read_text().replace("constant", "random"))
    with pytest.raises(UsageError, match="Play them apart"):
        evaluate(suite=[first, second])


@pytest.mark.slow
def test_a_policy_folder_that_was_trained_on_shifted_is_shown_and_not_ranked(cli, tmp_path):
    flags = ["--period-count", 4, "--horizon", 200, "--steps", 0, "--validation-seeds", 1]
    status, _, errors = cli("train", "--suite", "shifted", *flags, "--out", "p")
    assert status == 0
    assert errors.count("may not be ranked") == 1
    rows = evaluate({"mine": "sb3:p", "pid": "pid"}, "SecondPrice", 3, horizon=500, out="r", jobs=1)
    rows.to_csv("rows.csv", index=False)
    for source in (rows, "r", pd.read_csv("rows.csv")):
        mine = leaderboard(source).set_index("agent").loc["mine"]
        assert pd.isna(mine["rank"])
        assert mine["score"] > 0
        assert "trained on shifted" in mine["note"]


@pytest.mark.slow
def test_each_suite_is_ranked_as_it_would_be_alone(two_suites, tmp_path):
    rows = evaluate(suite=two_suites, out=tmp_path / "r", jobs=1)
    alone = [evaluate(suite=suite, out=tmp_path / suite.stem, jobs=1) for suite in two_suites]
    expected = pd.concat(map(leaderboard, alone), ignore_index=True)
    assert list(expected["suite"]) == ["a", "a", "b", "b"]
    for suite in two_suites:
        evaluate(suite=suite, out=tmp_path / "in turn", jobs=1)
    for source in (
        rows,
        tmp_path / "in turn",
        pd.concat(alone),
        load(tmp_path / "r"),
        tmp_path / "r",
        [tmp_path / "a", tmp_path / "b"],
    ):
        pd.testing.assert_frame_equal(leaderboard(source), expected)
    assert list(compare(rows, "pid", "constant").query("setting == 'all'")["suite"]) == ["a", "b"]


def test_rows_without_a_suite_are_ranked_together(two_suites):
    rows = evaluate(suite=two_suites, jobs=1)
    board = leaderboard(rows.drop(columns=["suite", "suite_version"])).set_index("agent")
    assert board["score"].to_dict() == pytest.approx(rows.groupby("agent")["steady_shortfall"].mean().to_dict())


def test_two_suites_of_one_name_are_refused(tmp_path):
    suites = [write_suite(tmp_path / f"{env}.toml", env, name="same") for env in ("Paper", "FirstPrice")]
    with pytest.raises(UsageError, match="same name"):
        evaluate(suite=suites)


@pytest.mark.slow
def test_no_two_ranked_suites_share_a_setting_or_a_stream():
    settings = [match.setting for suite in BOTH for match in Suite.read(suite).settings(Overrides())]
    assert len({each.label for each in settings}) == len({each.arguments["stream"] for each in settings}) == 17


@pytest.mark.slow
@pytest.mark.renders
def test_one_command_shows_both_scores_side_by_side(cli, tmp_path):
    command = ["run", "--suite", "unseen", "--suite", "shifted", "--agent", "mine=controller:gain=1", "--reference"]
    status, output = cli(*command, "--seeds", 2, "--jobs", 1, "--out", "r")[:2]
    assert status == 0
    assert re.search(r"agent.*unseen.*shifted", output)
    assert (tmp_path / "r/figures/shifted-against-unseen.pdf").is_file()
    latex = (tmp_path / "r/tables/leaderboard.tex").read_text()
    assert re.search(r"unseen.*version 1.*shifted.*version 1", latex)
    assert "feedback=" not in latex
    assert "continued" not in (tmp_path / "r/tables/steady-shortfall-by-setting-shifted.tex").read_text()
    assert "On shifted: Report this score" in output
    pd.testing.assert_frame_equal(leaderboard(load(tmp_path / "r")), leaderboard(tmp_path / "r"))
    if shutil.which("pdflatex"):
        start = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}x "
        (tmp_path / "t.tex").write_text(start + latex + r"\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "t"], check=True, stdin=subprocess.DEVNULL)
        assert "Overfull" not in (tmp_path / "t.log").read_text("latin-1")


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.parametrize(("steepness", "is_told"), [(-1, True), (0, False)])
def test_only_a_policy_that_ignores_the_signal_is_told_so(steepness, is_told, tmp_path):
    policy = steered(lambda seen: (-max(seen[10], seen[15]), steepness))  # the two excesses
    evaluate({"mine": policy}, "Unseen", 6, horizon=4800, out=tmp_path, market={"value_power": 0.9})
    assert ("much the same at every signal" in show_report(tmp_path)._repr_html_()) == is_told


def test_real_prices_get_values_that_follow_the_signal_and_average_the_price(tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(tmp_path / "log.txt", np.c_[np.zeros(5000), rng.integers(1, 300, 5000), rng.lognormal(-6, 1, 5000)])
    log = real_prices.with_true_signal(tmp_path / "log.txt")
    assert log["value"].mean() == pytest.approx(log["price"].mean())
    noise = log["value"] / log["signal"]
    assert noise.std() / noise.mean() == pytest.approx(0.5, abs=0.03)
    assert (log["signal"] == log["signal"].max()).mean() == pytest.approx(0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("label", "seed"), [("Bad signal", 34), ("Bad signal", 52), ("High ceiling", 20)])
def test_the_optimum_is_that_of_linprog_though_the_highest_bids_add_less_than_rounding(label, seed):
    setting = next(each.setting for each in Suite.read("shifted").settings(Overrides()) if each.setting.label == label)
    setting.env.reset(seed=seed)
    problem, oracle = setting.env.problem, setting.env.oracle
    _, cost, value = oracle.context_curves
    assert oracle.value == pytest.approx(lp_optimum(cost, value, problem.budget_rate, problem.ros_target), rel=1e-5)
