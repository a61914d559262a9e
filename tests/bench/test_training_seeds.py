"""Labels that pool training seeds, the gap between two agents, and several folders as one."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from helpers import ROOT
from ucbros_bench import batched, compare, evaluate, leaderboard, load, load_curves, reference, show_report, steered
from ucbros_bench.core.stats import Estimate, with_training_luck
from ucbros_bench.report.scores import Sample, Score
from ucbros_gym import UsageError

TRAININGS = [f"constant:share={share}" for share in (0.3, 0.4, 0.5)]
ENVS = ["SecondPrice", "FirstPrice"]


def play(agents, **options):
    return evaluate(agents, ENVS, 4, horizon=300, **options)


@pytest.fixture(scope="module")
def rows():
    return play({"mine": TRAININGS, "pid": "pid"})


def half_width(samples):
    return stats.t.ppf(0.975, len(samples) - 1) * stats.sem(samples)


def test_a_list_is_one_row_whose_interval_has_both_kinds_of_luck(rows):
    own = rows.query("agent == 'mine'")
    by_market, by_training = (own.groupby(by)["steady_shortfall"].mean() for by in ("seed", "training_seed"))
    assert by_training.tolist() == pytest.approx([play(spec)["steady_shortfall"].mean() for spec in TRAININGS])
    board = leaderboard(rows).set_index("agent")
    assert board["note"].to_dict() == {"pid": "", "mine": "pools 3 training seeds"}
    assert board["high"]["mine"] == pytest.approx(
        by_training.mean() + np.hypot(half_width(by_market), half_width(by_training))
    )


def test_with_no_luck_in_the_markets_a_gap_has_welchs_interval():
    first, second = np.array([1.0, 2, 4]), np.array([0.0, 0.5, 0.7, 1.1, 3])
    gap = first.mean() - second.mean()
    _, *ends = with_training_luck(Estimate(gap, gap, gap), first, second)
    assert ends == pytest.approx(stats.ttest_ind(first, second, equal_var=False).confidence_interval())


def simulated_score(rng, markets, training_seeds, training_spread):
    """A method whose true score is 1. Every kind of luck is skewed, as real scores are."""
    by_training = training_spread * (rng.gamma(4, 1 / 2, training_seeds) - 2)
    scores = markets[:, np.newaxis] * rng.gamma(4, 1 / 4, (len(markets), training_seeds)) + by_training
    by_training_seed = pd.concat({"steady_shortfall": pd.DataFrame(scores)}, axis=1)
    return Score([Sample(pd.DataFrame({"steady_shortfall": scores.mean(axis=1)}), True, by_training_seed)])


@pytest.mark.slow
@pytest.mark.parametrize("training_spread", [0, 0.1, 1])
@pytest.mark.parametrize("training_seeds", [3, 5])
def test_the_interval_covers_and_a_method_seldom_beats_itself(training_seeds, training_spread):
    rng = np.random.default_rng(0)
    covered, told_apart = [], []
    for _ in range(300):
        markets = rng.gamma(2, 1 / 2, 100)
        first, second = (simulated_score(rng, markets, training_seeds, training_spread) for _ in range(2))
        covered.append(first.estimate().low <= 1 <= first.estimate().high)
        gap = first.minus(second)
        told_apart.append(gap.low > 0 or gap.high < 0)
    assert np.mean(covered) >= 0.9
    assert np.mean(told_apart) <= 0.1


@pytest.mark.slow
def test_a_repeated_label_pools_and_a_later_seed_is_added_to_the_folder(cli, tmp_path):
    command = ["run", "--env", "FirstPrice", "--horizon", 300, "--seeds", 2, "--jobs", 1, "--out", "r"]
    flags = [word for spec in TRAININGS for word in ("--agent", f"mine={spec}")]
    cli(*command, *flags[:2])
    status, output, errors = cli(*command, *flags, *flags[:2])
    assert status == 0
    assert "changed" not in errors
    assert "4 played, 2 reused" in output
    assert "mine pools 3 training seeds: constant:share=0.3" in output
    assert load(tmp_path / "r")["training_seed"].tolist() == [0, 0, 1, 1, 2, 2]
    assert set(load_curves(tmp_path / "r")["training_seed"]) == {0, 1, 2}
    pd.testing.assert_frame_equal(leaderboard(pd.read_csv(tmp_path / "r/results.csv")), leaderboard(tmp_path / "r"))


def test_agents_that_merely_share_a_name_are_not_pooled():
    with pytest.raises(UsageError, match="both called '<lambda>'"):
        play([lambda seen: 1, lambda seen: 2])
    with pytest.raises(UsageError, match="empty"):
        play({"mine": []})


def test_one_policy_is_marked_however_often_it_is_listed():
    policy = steered(lambda seen: (0, 0))
    board = leaderboard(play({"mine": [policy, steered(policy.policy)], "ppo": "ppo", "controller": "controller"}))
    notes = board.set_index("agent")["note"].to_dict()
    assert notes == {"mine": "has one training seed", "ppo": "has one training seed", "controller": ""}


def test_a_market_counts_only_if_every_training_seed_has_played_it(rows):
    lacking = rows[(rows["seed"] != 0) | (rows["training_seed"] != 1)]
    pd.testing.assert_frame_equal(leaderboard(lacking), leaderboard(rows.query("seed != 0")))
    assert "mine" in show_report(rows[~rows["setting"].str.startswith("First") | (rows["training_seed"] != 1)]).html


@pytest.mark.slow
def test_the_shipped_ppo_has_five_training_seeds_and_gives_the_first(tmp_path):
    assert set(reference("unseen").query("agent == 'ppo'")["training_seed"]) == {0}
    everything = reference("unseen", all_training_seeds=True).query("agent == 'ppo'")
    assert everything.groupby("training_seed")["steady_shortfall"].count().to_dict() == dict.fromkeys(range(5), 800)
    rows = evaluate("ppo", suite="unseen", seeds=2, reference=True, out=tmp_path)
    for each in (rows, load(tmp_path)):
        assert not each.duplicated(["setting", "agent", "seed"]).any()
    pooling = evaluate({"mine": TRAININGS[:2]}, suite="unseen", seeds=1, reference=True)
    assert pooling.query("agent == 'ppo'")["training_seed"].nunique() == 5
    notes = leaderboard(tmp_path).set_index("agent")["note"]
    assert notes["ppo"] == "has one training seed"
    assert notes["ppo (shipped)"] == "pools 5 training seeds, and has shipped scores"


def test_compare_gives_the_paired_gap_overall_and_on_each_setting(rows):
    means = rows.pivot_table("steady_shortfall", index="setting", columns="agent", sort=False)
    by_setting = means["mine"] - means["pid"]
    gaps = compare(rows, "mine", "pid").set_index("setting")
    assert gaps["gap"].to_dict() == pytest.approx({"all": by_setting.mean(), **by_setting})
    np.testing.assert_allclose(compare(rows, "pid", "mine")["high"], -gaps["low"])
    # One training is surely behind, but these three differ too much to tell.
    assert compare(rows[~(rows["training_seed"] > 0)], "mine", "pid")["better"][0] == "pid"
    assert gaps["better"]["all"] == ""


@pytest.mark.parametrize(("other", "message"), [("pidd", "pid"), ("mine", "two different agents")])
def test_compare_names_a_bad_label(rows, other, message):
    with pytest.raises(UsageError, match=message):
        compare(rows, "mine", other)


def test_compare_needs_common_runs(rows):
    with pytest.raises(UsageError, match="same seeds"):
        compare(rows[(rows["agent"] == "pid") == (rows["seed"] == 0)], "mine", "pid")


@pytest.mark.slow
def test_several_folders_rank_as_one(rows, cli, refused, tmp_path):
    play({"mine": TRAININGS}, out=tmp_path / "a")
    play("pid", out=tmp_path / "b")
    pd.testing.assert_frame_equal(leaderboard(tmp_path / "a", tmp_path / "b"), leaderboard(rows))
    status, output, _ = cli("report", "a", "b", "--out", "both")
    assert status == 0
    assert "mine pools 3 training seeds: constant:share=0.3" in output
    assert "mine pools 3" in (tmp_path / "both/report.html").read_text()
    assert "mine minus pid" in cli("report", "a", "b", "--compare", "mine", "pid")[1]
    play({"pid": "random"}, out=tmp_path / "c")
    assert "'pid' is not the same" in refused("report", "b", "c")


def test_folders_whose_settings_differ_under_one_name_are_refused(refused, tmp_path):
    for folder, horizon in (("a", 100), ("b", 200)):
        (tmp_path / "s.toml").write_text(f'seeds = 1\n[[envs]]\nid = "Paper"\nname = "Mine"\nhorizon = {horizon}')
        evaluate({folder: "pid"}, suite=tmp_path / "s.toml", out=tmp_path / folder)
    assert "not the same" in refused("report", "a", "b")


@pytest.mark.slow
def test_a_folder_of_the_last_release_joins_a_new_one_though_their_shipped_scores_differ(tmp_path):
    evaluate({"new": "controller"}, suite="unseen", seeds=3, reference=True, out=tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        notes = leaderboard([ROOT / "tests/fixtures/made_by_d51a9d7/results", tmp_path]).set_index("agent")["note"]
    assert notes["new"] == ""
    assert notes["ppo"] == "pools 5 training seeds, and has shipped scores"


@pytest.mark.slow
def test_a_shipped_agent_counts_once_though_one_folder_took_its_label(tmp_path):
    evaluate({"ppo": "constant"}, suite="unseen", seeds=2, reference=True, out=tmp_path / "a")
    evaluate("constant", suite="unseen", seeds=2, reference=True, out=tmp_path / "b")
    agents = leaderboard(tmp_path / "a", tmp_path / "b")["agent"]
    assert sorted(agents[agents.str.startswith("ppo")]) == ["ppo", "ppo (shipped)"]


@pytest.mark.slow
def test_the_built_in_ppo_is_not_taken_for_the_one_that_an_old_folder_ships(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/made_by_d51a9d7/results", tmp_path / "old")
    evaluate("ppo", suite="unseen", seeds=1, rivals=False, out=folder)
    assert {"ppo", "ppo (shipped)"} <= set(load(folder)["agent"])


def test_compare_takes_the_seeds_that_an_oracle_has():
    rows = play(["pid", "paced-oracle"]).query("agent == 'pid' or seed < 3")
    assert set(compare(rows, "pid", "paced-oracle")["seeds"]) == {3}


@pytest.mark.slow
def test_tuning_scores_never_pass_for_the_suites_own():
    tuned, scored = (reference("hard", tuning=tuning).query("agent == 'pid'") for tuning in (True, False))
    assert "on tuning seeds" in leaderboard(tuned)["note"][0]
    assert "tuning" not in leaderboard(scored)["note"][0]
    with pytest.warns(UserWarning, match="Tuning seeds are mixed"):
        leaderboard(pd.concat([tuned, scored]))


def test_a_policy_with_a_memory_cannot_be_batched():
    class Recalling:
        def __call__(self, seen):
            return np.zeros((len(seen), 2))

        def observe(self, value, costs):
            pass

    for agent in (batched(steered(Recalling())), steered(batched(Recalling()))):
        with pytest.raises(UsageError, match="drop batched"):
            play(agent)
