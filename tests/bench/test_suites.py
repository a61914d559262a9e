"""What is special to a suite: refusals, shipped scores, definitions, the terminal's summary, and the check."""

import json
import re

import pandas as pd
import pytest

from helpers import markdown_table
from ucbros_bench import RunsFailedError, evaluate, leaderboard, load, load_curves, reference, show_report
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.plan.suite import Suite, built_in_suites
from ucbros_bench.play.check_agent import seconds_for_run
from ucbros_gym import UsageError
from ucbros_gym.core import checks

SUITE = """
name = "small"
seeds = 4
horizon = 300
agents = ["pid", "dual-pacing"]
envs = [
    { id = "SecondPrice", name = "Open", description = "All is shown." },
    { id = "FirstPrice", name = "Blind", set = { feedback = "bandit" } },
]
"""
AGENTS = """
from ucbros_gym import UsageError

class Picky:
    def reset(self, problem, rng):
        if problem.feedback == "bandit":
            raise UsageError("I need the curves.")
    def act(self, observation):
        return 5
    def learn(self, feedback):
        pass

class Moody(Picky):
    def reset(self, problem, rng):
        if rng.random() < 0.5:
            raise UsageError("Not today.")

class Broken(Picky):
    def act(self, observation):
        raise UsageError("Too late to refuse.")
"""
DRAWN = {
    "horizon": {"integer": [300, 900]},
    "max_value": {"uniform": [1, 2]},
    "auction": {"choice": ["first_price", "second_price"]},
}

pytestmark = pytest.mark.filterwarnings("ignore:Runs marked as outdated")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "suite.toml").write_text(SUITE)
    (tmp_path / "mine.py").write_text(AGENTS)


def live(name):
    namespace = {}
    exec(AGENTS, namespace)
    return namespace[name]


# Refusals


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ucb-ros", "mine.py:Picky", live("Picky")], ids=["built in", "worker", "live"])
def test_an_agent_that_refuses_a_setting_scores_everything_there_and_is_ranked(agent):
    rows = evaluate({"mine": agent}, suite="suite.toml", rivals=False, jobs=1)
    on_open = rows.query("setting == 'Open'")["steady_shortfall"].mean()
    (line,) = leaderboard(rows).to_dict("records")
    assert rows.query("setting == 'Blind'")["steady_shortfall"].tolist() == [1] * 4
    assert line["rank"] == 1
    assert line["score"] == pytest.approx((on_open + 1) / 2)
    assert "cannot play Blind" in line["note"]


def test_a_refusal_may_concern_only_some_seeds():
    rows = evaluate(live("Moody"), suite="suite.toml", seeds=10, rivals=False)
    refused = rows.query("setting == 'Open'")["error"].notna().sum()
    (line,) = leaderboard(rows).to_dict("records")
    assert 0 < refused < 10
    assert line["score"] == pytest.approx(rows["steady_shortfall"].mean())
    assert f"{refused} of the seeds of Open" in line["note"]


@pytest.mark.slow
def test_a_command_with_refusals_succeeds_and_its_folder_and_csv_rank_alike(cli, tmp_path):
    status, output, _ = cli("run", "--suite", "suite.toml", "--jobs", 1, "--out", "r")
    assert status == 0
    assert "12 played, 0 reused, 0 failed, 4 refused" in output
    assert "*100.0%" in output
    assert "Failed runs" not in (tmp_path / "r/report.html").read_text()
    pd.testing.assert_frame_equal(leaderboard(pd.read_csv("r/results.csv")), leaderboard("r"))


def test_an_error_after_reset_is_a_failure_and_gets_no_rank():
    with pytest.raises(RunsFailedError) as caught:
        evaluate(live("Broken"), suite="suite.toml")
    assert pd.isna(leaderboard(caught.value.results).set_index("agent")["rank"]["Broken"])


def test_outside_a_suite_a_refusal_is_an_error():
    with pytest.raises(UsageError, match="hides them"):
        evaluate("ucb-ros", "FirstPrice", feedback="bandit")
    with pytest.raises(RunsFailedError) as caught:
        evaluate(live("Picky"), "FirstPrice", 1, feedback="bandit")
    assert caught.value.results["error"].item() == "UsageError: I need the curves."


def test_bad_options_are_no_refusal(refused):
    assert "integral" in refused("run", "--suite", "suite.toml", "--agent", "pid:integral=-1", "--out", "r")


# What was drawn


def test_each_run_records_its_own_draws_even_if_it_fails():
    played = evaluate("random", "SecondPrice", 6, out="r", **DRAWN)
    with pytest.raises(RunsFailedError) as caught:
        evaluate(live("Broken"), "SecondPrice", 6, **DRAWN)
    own = ["horizon", "max_value", "drawn.max_value", "drawn.auction"]
    assert played["max_value"].nunique() == 6
    assert played["max_value"].tolist() == played["drawn.max_value"].tolist()
    pd.testing.assert_frame_equal(caught.value.results[own], played[own])
    pd.testing.assert_frame_equal(pd.read_csv("r/results.csv")[own], played[own])
    assert "first_price or second_price" in show_report(played).html


# Shipped scores


@pytest.mark.slow
def test_one_command_ranks_an_agent_among_shipped_scores_and_the_folder_remembers(cli, tmp_path):
    command = ["run", "--suite", "hard", "--agent", "mine=constant:index=8", "--seeds", 2, "--jobs", 1]
    status, output, _ = cli(*command, "--reference", "--out", "r")
    rows = load("r")
    assert status == 0
    assert "16 played, 0 reused, 0 failed." in output
    assert "Shipped scores, not played here" in output
    assert max(map(len, output.splitlines())) <= 100
    assert set(rows.query("not shipped")["agent"]) == set(load_curves("r")["agent"]) == {"mine"}
    assert set(rows["agent"]) == {"mine", *reference("hard")["agent"]}
    assert "shipped" in leaderboard("r").set_index("agent")["note"]["pid"]
    assert "Shipped scores, not played here" in cli("report", "r")[1]
    assert "Shipped scores, not played here" in (tmp_path / "r/report.html").read_text()


@pytest.mark.slow
def test_a_shipped_agent_gives_way_to_itself_and_is_renamed_for_another():
    agents = {"pid": "constant:index=8", "random": "random"}
    rows = evaluate(agents, suite="hard", seeds=[7], reference=True, jobs=1)
    is_shipped = rows.groupby("agent")["shipped"].all()
    assert is_shipped[["pid", "pid (shipped)", "random"]].tolist() == [False, True, False]
    assert "random (shipped)" not in is_shipped
    assert set(rows["seed"]) == {7}


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--suite", "hard", "--horizon", 999], "is not the setting"),
        (["--suite", "hard", "--set", "ros_target=2"], "is not the setting"),
        (["--suite", "hard", "--episodes", 2], "is not the setting"),
        (["--suite", "hard", "--first-seed", 1], "0 to 99, and not 100"),
        (["--suite", "quick"], "ship only for"),
        (["--env", "Paper"], "ship only for"),
    ],
)
def test_shipped_scores_are_refused_where_they_would_not_compare(refused, tmp_path, flags, reason):
    assert reason in refused("run", *flags, "--agent", "random", "--reference", "--out", "r")
    assert not (tmp_path / "r").exists()


def test_a_damaged_copy_of_the_shipped_scores_is_named(refused, tmp_path):
    evaluate("random", "Paper", 1, horizon=50, out="r")
    (tmp_path / "r/shipped.csv.gz").write_text("junk")
    assert "shipped.csv.gz is damaged" in refused("report", "r")


# What is shown


@pytest.mark.slow
def test_eight_agents_on_eight_settings_make_one_table_within_a_hundred_columns(cli):
    agents = [f"--agent=contextual-ros-{index}=constant:index={index}" for index in range(8)]
    names = ["Plain", "Short", "Rare", "Late", "Long lag", "Blind", "Daily cycle", "Shock"]
    envs = [f'{{ id = "SecondPrice", name = "{name}", horizon = {100 + index} }}' for index, name in enumerate(names)]
    with open("eight.toml", "w") as file:
        file.write(f"seeds = 2\nenvs = [{', '.join(envs)}]")
    _, output, _ = cli("run", "--suite", "eight.toml", *agents, "--out", "r")
    assert max(map(len, output.splitlines())) <= 100
    assert len(re.findall(r"^ contextual-ros-\d( +[\d.]+%){8} *$", output, re.MULTILINE)) == 8
    assert "total value" not in output
    assert "total value" in cli("report", "r", "--verbose")[1]


@pytest.mark.slow
def test_a_single_setting_shows_value_spend_and_violations(cli):
    _, output, _ = cli("run", "--env", "Paper", "--agent", "random", "--horizon", 100, "--seeds", 2, "--out", "r")
    assert re.search("total value +total spend +budget violation +RoS violation", output)


def test_the_table_by_setting_has_intervals_a_mean_and_a_mark_on_the_best(cli, tmp_path):
    cli("run", "--suite", "suite.toml", "--jobs", 1, "--out", "r")
    table = markdown_table(tmp_path / "r/tables.md", "Steady shortfall by setting").set_index("setting")
    means = load("r").groupby("agent")["steady_shortfall"].mean()
    assert list(table.index) == ["Open", "Blind", "mean"]
    assert table.loc["mean", "pid"].startswith(f"**{means['pid']:.2%} ± ")
    assert table.loc["mean", "dual-pacing"].startswith(f"{means['dual-pacing']:.1%} ± ")


@pytest.mark.slow
def test_a_suite_is_defined_by_what_its_settings_share_and_what_each_changes(cli, tmp_path):
    _, listing, _ = cli("list", "suite.toml")
    cli("run", "--suite", "suite.toml", "--jobs", 1, "--out", "r")
    shared = markdown_table(tmp_path / "r/tables.md", "Every setting").set_index("name")["value"]
    own = markdown_table(tmp_path / "r/tables.md", "Each setting").set_index("setting")["what it changes"]
    assert shared[["seeds", "horizon"]].tolist() == ["0 to 3", "300"]
    assert own["Open"].startswith("All is shown.")
    assert "feedback: bandit" in own["Blind"]
    assert "horizon" not in own["Blind"]
    assert "All is shown." in listing
    assert "Never bidding scores 100%" in " ".join(listing.split())
    assert json.loads((tmp_path / "r/manifest.json").read_text())["settings"]["Open"]["description"] == "All is shown."


# check-agent


def test_check_agent_tries_each_setting_and_a_refusal_is_no_fault(cli):
    status, output, _ = cli("check-agent", "mine.py:Picky", "--suite", "suite.toml")
    assert status == 0
    assert re.search(r"ok +Open.*\nrefuses Blind.*I need the curves.\nThe suite will take", output)


def test_check_agent_names_the_setting_on_which_an_agent_fails(cli):
    status, output, _ = cli("check-agent", "mine.py:Broken", "--suite", "suite.toml")
    assert status == 1
    assert re.match("FAILED  Open.*Too late to refuse", output)


@pytest.mark.parametrize("horizon", [100, 100_000])
def test_the_time_of_a_run_counts_each_round_and_one_reset_but_no_compiling(horizon):
    class Slow(live("Picky")):
        now = 0.0
        is_compiled = False

        def reset(self, problem, rng):
            Slow.now += 2

        def act(self, observation):
            Slow.now += 0.001 if Slow.is_compiled else 60
            Slow.is_compiled = True
            return 1

    setting = make_setting("SecondPrice", {"horizon": horizon}, episodes=3)
    seconds = seconds_for_run(make_entrant(Slow), setting, seed=0, clock=lambda: Slow.now)
    assert seconds == pytest.approx(3 * (2 + 0.001 * horizon))


def test_an_agent_cannot_refuse_a_run_of_which_it_has_played_an_episode(tmp_path):
    class Disowns:
        resets = 0

        def reset(self, problem, rng):
            self.resets += 1
            if self.resets > 1:
                raise UsageError("That went badly.")

        def act(self, observation):
            return 20

        def learn(self, feedback):
            pass

    (tmp_path / "suite.toml").write_text('envs = ["TightBudget"]\nhorizon = 500\nepisodes = 2\nseeds = 1')
    with pytest.raises(RunsFailedError, match="went badly"):
        evaluate(Disowns, suite=tmp_path / "suite.toml")


def test_an_agent_that_refuses_every_setting_gets_a_warning_with_the_reason():
    with pytest.warns(UserWarning, match="refuses every setting.*index must be"):
        evaluate("constant:index=99", suite="quick", rivals=False, seeds=1)


@pytest.mark.slow
def test_a_noisy_agent_never_ranks_above_one_with_a_better_score():
    board = leaderboard(reference("unseen").query("seed < 2")).dropna(subset="rank")
    assert board["score"].is_monotonic_increasing
    assert board["rank"].is_monotonic_increasing


def test_only_unseen_is_listed_as_the_suite_to_publish_on():
    to_publish_on = [name for name in built_in_suites() if "publish" in Suite.read(name).about["description"]]
    assert to_publish_on == ["unseen"]


# Deep nesting

DEEP_LIST = "[" * 2000 + "]" * 2000
DEEP_KEY = ".a" * 2000


@pytest.mark.parametrize(
    "line",
    [
        f"set.bids = {DEEP_LIST}",
        f"name{DEEP_KEY} = 1",
        f"set.market{DEEP_KEY} = 1",
        f"[[agents]]\nspec = 'mine.py:Picky'\noptions{DEEP_KEY} = 1",
    ],
    ids=["lists", "name", "env argument", "agent option"],
)
def test_a_suite_that_is_nested_too_deeply_is_refused(refused, tmp_path, line):
    (tmp_path / "deep.toml").write_text(f"envs = ['Paper']\n{line}")
    error = refused("run", "--suite", "deep.toml", "--agent", "pid", "--out", "r")
    assert re.search("nested too deeply|'name' cannot be", error)  # later Pythons can print such a name


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        (f"bids={DEEP_LIST}", "nested too deeply"),
        (f"bids={'[' * 600}{']' * 600}", "nested too deeply"),
        ("histogram=deep.json", "list of"),
    ],
    ids=["too deep to parse", "too deep to copy", "histogram"],
)
def test_an_argument_that_is_nested_too_deeply_is_refused(refused, tmp_path, argument, cause):
    (tmp_path / "deep.json").write_text(DEEP_LIST)
    assert cause in refused("run", "--env", "Paper", "--set", argument, "--agent", "pid", "--out", "r")


def test_endless_recursion_is_not_blamed_on_a_shallow_suite():
    with pytest.raises(RecursionError), checks.nesting("The suite", {"envs": ["Paper"]}):
        raise RecursionError


def test_an_agent_scores_the_same_on_a_campaign_that_another_has_played():
    arguments = {"seeds": 3, "episodes": 2, "horizon": 300, "value_delay": 20, "jobs": 1}
    together = evaluate(["contextual-ros", "pid"], "Unseen", **arguments).query("agent == 'pid'")
    alone = evaluate("pid", "Unseen", **arguments)
    assert together["steady_shortfall"].tolist() == alone["steady_shortfall"].tolist()
    assert alone["optimum"].nunique() == 6
