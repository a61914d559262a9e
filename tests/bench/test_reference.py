"""The shipped reference results, and what the suites `unseen` and `hard` promise."""

import gzip
import re

import click
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Discrete

import pages
import reference as script
import ucbros_agents
import weights
from helpers import ROOT, lp_optimum, make, steady_shortfalls
from ucbros_agents.steering import trained
from ucbros_bench import evaluate, leaderboard, reference, show_report
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.suite import Overrides, Suite
from ucbros_bench.play.play import play_run
from ucbros_bench.report.tables import Table
from ucbros_bench.storage.reference import decode, encode
from ucbros_gym import UsageError

TOTALS = ["total_value", "total_spend", "steady_regret", "shortfall"]


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["unseen", "shifted", "standard", "hard"])
def test_a_sample_of_the_reference_replays(suite):
    rows = reference(suite, all_training_seeds=True)
    assert not rows["outdated"].any(), "Run: python benchmarks/scripts/reference.py"
    matches = {match.setting.label: match for match in Suite.read(suite).matches(Overrides())}
    bidders = {name for name in ucbros_agents.names(all=True) if not name.startswith("lin-")}
    if suite in ("unseen", "shifted"):
        bidders -= {"linear", "oracle", "constant", "random"}
    for label, own in rows.groupby("setting"):
        assert set(own["setting_id"]) == {matches[label].setting.identity}
        assert bidders <= set(own["agent"])
    played = rows[rows["error"].isna()]
    assert set(played["setting"]) == set(matches)
    assert set(played.groupby(["setting", "agent"])["seed"].unique().map(tuple)) == {tuple(matches[label].seeds)}

    # Every built-in agent is in the sample, and so is every setting.
    slow = played["setting"].str.startswith("FineGrid") & (played["agent"] != "pid")
    replayable = played[~slow & (played["built_in"].fillna("") != "")]  # others' agents are not shipped
    sample = pd.concat(replayable.groupby(by).sample(1, random_state=0) for by in ("agent", "setting"))
    for row in sample.to_dict("records"):
        options = {"training_seed": int(row["training_seed"])} if row["training_seed"] > 0 else {}
        agent = make_entrant(row["agent"], options).build()
        (episode,) = play_run(matches[row["setting"]].setting.env, agent, row["seed"])
        assert [episode["scores"][key] for key in TOTALS] == pytest.approx([row[key] for key in TOTALS], rel=1e-6)


@pytest.mark.parametrize("suite", ["unseen", "standard", "hard"])
def test_the_tuning_scores_are_current_and_cover_the_suites_agents(suite):
    rows = reference(suite, tuning=True)
    match = Suite.read(suite).matches(Overrides())[0]
    assert not rows["outdated"].any()
    assert set(rows["seed"]) == {1_000_000 + seed for seed in match.seeds}
    assert set(rows["agent"]) >= {entrant.label for entrant in match.entrants}


def test_the_shipped_weights_play_as_the_folder_that_they_were_made_from(monkeypatch):
    folder = ROOT / "tests/fixtures/made_by_d51a9d7/policy"
    monkeypatch.setattr(trained, "_networks", lambda name: [weights.arrays_of(folder)])
    original = make_entrant(f"sb3:{folder}").build()
    for observation in np.random.default_rng(0).normal(size=(20, 25)).astype(np.float32):
        assert trained.PPO()(observation) == pytest.approx(original.act(observation), abs=1e-5)


@pytest.mark.slow
def test_the_tables_in_the_docs_are_those_of_the_reference():
    manual = "".join(page.read_text() for page in pages.PAGES)
    for table in script.tables():
        assert pages.block(table) in manual


def test_no_table_of_results_is_typed_in():
    page = (ROOT / "docs/results.md").read_text()
    assert "\n|" not in re.sub(r"<!-- table: .*?<!-- end -->", "", page, flags=re.DOTALL)


def test_a_script_rewrites_its_own_table_and_no_other(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("<!-- table: a --> old <!-- end --> text <!-- table: b --> kept <!-- end -->")
    monkeypatch.setattr(pages, "PAGES", [page])
    table = Table("", ["x"], [["1"]], name="a")
    pages.publish(table)
    assert page.read_text() == f"{pages.block(table)} text <!-- table: b --> kept <!-- end -->"
    with pytest.raises(LookupError):
        pages.publish(table._replace(name="c"))


@pytest.fixture(scope="module")
def unseen():
    return reference("unseen")


def test_one_policy_fits_all_of_unseen_and_a_seed_is_short():
    envs = [match.setting.env for match in Suite.read("unseen").settings(Overrides())]
    assert [env.observation_space for env in envs] == [envs[0].observation_space] * 8
    assert [env.action_space for env in envs] == [Discrete(21)] * 8
    assert {env.problem.signal_size for env in envs} == {1}
    assert sum(env.problem.horizon for env in envs) <= 160_000


def test_every_run_of_unseen_is_on_a_market_of_its_own(unseen):
    assert unseen.query("agent == 'pid'")["optimum"].nunique() == 8 * 100


def test_on_each_setting_of_unseen_either_constraint_may_bind(unseen):
    runs = unseen.query("agent == 'pid'")
    shares = (runs[["ros_dual", "budget_dual"]] > 0).groupby(runs["setting"]).mean()
    assert shares["ros_dual"].between(0.4, 0.9).all()
    assert shares["budget_dual"].min() >= 0.1


def test_on_each_setting_of_unseen_most_of_the_best_score_is_not_luck(unseen):
    scores = unseen.pivot_table("steady_shortfall", index="setting", columns="agent")
    best_learner = scores.drop(columns="paced-oracle").min(axis=1)
    assert (scores["paced-oracle"] <= best_learner / 2).all()


@pytest.mark.slow
def test_the_best_score_on_unseen_is_known_to_within_15_percent(unseen):
    best = leaderboard(unseen).iloc[0]
    assert 0.85 * best["score"] <= best["low"]
    assert best["high"] <= 1.15 * best["score"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*refuses every setting")
def test_a_trained_policy_is_shipped_by_its_label_and_outlives_a_rebuild(unseen, monkeypatch):
    policy = f"sb3:{ROOT}/tests/fixtures/made_by_d4f7cbd/policy_with_period"
    monkeypatch.setattr(script, "reference", lambda suite, **_: unseen.query("agent == 'pid' and seed == 0"))

    def briefly(agents, suite, **_):
        return evaluate(agents if len(agents) == 1 else "pid", suite=suite, seeds=1, rivals=False, jobs=1)

    monkeypatch.setattr(script, "evaluate", briefly)
    with pytest.raises(click.UsageError, match="Label"):
        script.play("unseen", only=[policy])
    content = encode(script.play("unseen", only=[f"mine={policy}"]))
    assert b"fixtures" not in gzip.decompress(content)
    monkeypatch.setattr(script, "reference", lambda suite, **_: decode(content))
    assert script.play("unseen", only=[])["agent"].value_counts().to_dict() == {"mine": 8, "pid": 8}


def test_every_hard_setting_has_room():
    scores = steady_shortfalls(reference("hard").query("error.isna()"))
    best = scores.drop(columns=["oracle", "paced-oracle"]).min(axis=1)
    assert len(best) == 8
    assert (scores["paced-oracle"] < best).all()
    # In these two, over half of the best score is luck.
    assert (scores["paced-oracle"] <= best / 2).drop(["Rare and late", "Short campaign"]).all()


@pytest.mark.slow
def test_an_agent_is_ranked_against_the_reference_without_playing_it():
    mine = evaluate({"mine": "pid:integral=0.01"}, suite="hard", seeds=2, rivals=False, jobs=1)
    assert set(mine["agent"]) == {"mine"}
    board = leaderboard(pd.concat([reference("hard").query("seed < 2"), mine])).set_index("agent")
    assert board["score"]["mine"] == pytest.approx(steady_shortfalls(mine)["mine"].mean())
    assert "cannot play Blind first price" in board["note"]["dual-pacing"]
    blind_runs = reference("hard").query("seed < 2 and setting == 'Blind first price'")
    assert "Failed runs" not in show_report(blind_runs)._repr_html_()
    assert board["rank"][["dual-pacing", "paced-oracle"]].isna().tolist() == [False, True]
    with pytest.raises(UsageError, match="standard"):
        reference("quick")


@pytest.mark.parametrize("name", ["Drift", "Shock"])
def test_a_changing_market_can_be_scored_against_its_best_plan(name):
    env = make(name, horizon=20_000, score_against="plan").unwrapped
    plain = make(name, horizon=20_000).unwrapped
    _, cost, value = env.oracle.context_curves
    assert env.oracle.value == plain.oracle.plan_value
    assert plain.oracle.plan_value > plain.oracle.value
    assert env.oracle.value == pytest.approx(lp_optimum(cost, value, 0.2, 1))
    rows = evaluate(["oracle", "paced-oracle", "random"], name, 8, horizon=20_000, score_against="plan", jobs=1)
    wrong_bids = rows.groupby("agent")["wrong_bids"].max()
    assert wrong_bids["oracle"] == 0
    assert wrong_bids["paced-oracle"] < 0.002 * 20_000 * env.oracle.value
    luck = (rows["regret"] - rows["steady_regret"]).groupby(rows["agent"])
    assert (luck.mean().abs() < 4 * luck.sem()).all()
    with pytest.raises(UsageError, match="'drift' and 'shock'"):
        make("Paper", score_against="plan")


def test_in_the_heavy_tailed_market_value_is_in_proportion_to_a_signal_that_can_be_huge():
    env = make("HeavyTail", market={"name": "heavy_tail", "value_power": 1, "error": 0}, max_value=1000).unwrapped
    market = env.campaign.market
    law = market.law
    signals = market.signals[:, 0]
    assert law.chance @ law.mean_value == pytest.approx(0.35)
    np.testing.assert_allclose(law.mean_value / signals, 0.35 / (law.chance @ signals))
    assert signals.max() > 100 * (law.chance @ signals)
    np.testing.assert_array_equal(market.contexts.of(market.scaled_signals(np.arange(len(signals)))), law.group)


def test_the_trained_policy_has_a_shipped_score_on_every_run_of_unseen():
    assert reference("unseen").query("agent == 'ppo'")["steady_shortfall"].count() == 8 * 100
