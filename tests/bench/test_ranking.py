"""What a leaderboard and an interval claim, against what is true."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from helpers import markdown_table, steady_shortfalls
from ucbros_bench import evaluate, leaderboard, load
from ucbros_bench.core.stats import exponent
from ucbros_bench.report.summaries import Summary
from ucbros_bench.storage.store import read_store


def board(cli, folder):
    status, _, errors = cli("report", folder)
    assert status == 0, errors
    return markdown_table(folder / "tables.md", "Leaderboard").set_index("agent")


@pytest.mark.slow
def test_an_agent_with_more_seeds_is_ranked_on_the_common_ones(cli, tmp_path):
    evaluate(["paced-ros", "dual-pacing", "ucb-ros"], "SecondPrice", 4, horizon=5000, out=tmp_path)
    evaluate("constant", "SecondPrice", 20, horizon=5000, out=tmp_path)
    means = load(tmp_path).query("seed < 4").groupby("agent")["shortfall"].mean().sort_values()
    shown = board(cli, tmp_path)
    scores = steady_shortfalls(load(tmp_path).query("seed < 4")).iloc[0]
    assert list(shown.index) == list(scores.sort_values().index)
    assert shown["rank"].iloc[[0, -1]].tolist() == ["1", "4"]
    assert shown["plain shortfall"]["constant"] == f"{means['constant']:.1%}"


COMMANDS = st.tuples(
    st.lists(st.sampled_from(["constant", "random", "constant:share=0.5"]), min_size=1, unique=True),
    st.lists(st.sampled_from(["Paper", "TightBudget"]), min_size=1, unique=True),
    st.sets(st.integers(0, 4), min_size=1),
)


@pytest.mark.slow
@given(st.lists(COMMANDS, min_size=1, max_size=4))
@settings(max_examples=30)
def test_any_folder_is_ranked_on_the_seeds_common_to_all(tmp_path_factory, commands):
    folder = tmp_path_factory.mktemp("mix")
    for agents, envs, seeds in commands:
        for env in envs:
            evaluate(agents, env, sorted(seeds), horizon=100, out=folder, progress=False)
    rows = load(folder)
    common = rows[rows.groupby(["setting", "seed"])["agent"].transform("size") == rows["agent"].nunique()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shown = leaderboard(folder).set_index("agent")
    assert set(shown.index) == set(rows["agent"])
    if common.empty:
        assert shown["rank"].isna().all()
        assert "No agent is ranked" in str(caught[0].message)
        return
    scores = steady_shortfalls(common).mean()
    plain = common.groupby(["setting", "agent"])["shortfall"].mean().unstack().mean()
    assert shown["score"].to_dict() == pytest.approx(scores.to_dict())
    assert shown["shortfall"].to_dict() == pytest.approx(plain.to_dict())
    assert shown["rank"][scores.idxmin()] == 1
    assert shown["rank"].notna().all()
    assert shown["rank"].is_monotonic_increasing


@pytest.fixture(scope="module")
def shortfalls():
    """Many real runs, as a table for each setting with a row for each seed."""
    tables = {}
    for env in ("SecondPrice", "FirstPrice", "TightBudget"):
        runs = evaluate(["paced-ros", "dual-pacing", "oracle"], env, 600, horizon=500, jobs=1, progress=False)
        tables[env] = runs.pivot(index="seed", columns="agent", values="shortfall")
    return tables


@pytest.mark.slow
@pytest.mark.parametrize("seed_count", [3, 5, 20])
def test_an_interval_on_real_paired_gaps_covers_the_truth(shortfalls, seed_count):
    from ucbros_bench.core.stats import paired_difference

    rng = np.random.default_rng(seed_count)
    alone = [[table] for table in shortfalls.values()]
    for tables, rival in itertools.product([*alone, list(shortfalls.values())], ["dual-pacing", "oracle"]):
        truth = np.mean([(table["paced-ros"] - table[rival]).mean() for table in tables])
        columns = [(table["paced-ros"].to_numpy(), table[rival].to_numpy()) for table in tables]
        covered = []
        for seeds in rng.integers(600, size=(1000, seed_count)):
            gap = paired_difference([own[seeds] for own, _ in columns], [other[seeds] for _, other in columns])
            covered.append(gap.low <= truth <= gap.high)
        assert 0.90 <= np.mean(covered) <= 0.98


def test_the_reports_paired_interval_is_students_lengthened_for_skew(cli, tmp_path):
    runs = evaluate(["constant", "random"], "Paper", 3, horizon=200, out=tmp_path)
    by_agent = runs.pivot(index="seed", columns="agent", values="steady_shortfall")
    gaps = by_agent["random"] - by_agent["constant"]
    low, high = stats.ttest_1samp(gaps, 0).confidence_interval()
    shift = gaps.sem() * gaps.skew() * (1 + 2 * stats.t.ppf(0.975, 2) ** 2) / (6 * 3**0.5)
    expected = [min(low, low + shift), max(high, high + shift)]
    cli("report", tmp_path)
    cell = markdown_table(tmp_path / "tables.md", "paired differences").iloc[1, 1]
    _, *ends = (float(number) / 100 for number in re.findall(r"-?[\d.]+", cell))
    assert ends == pytest.approx(expected, abs=6e-4)


def test_a_band_takes_a_runs_episodes_together(tmp_path):
    from ucbros_bench.report.figures import curve_estimates

    runs = evaluate("paced-ros", "SecondPrice", 3, episodes=5, horizon=100, out=tmp_path)
    summary = Summary(read_store(tmp_path).results)
    (pair,) = summary.episodes
    _, estimates = curve_estimates(summary.groups[pair[0]][pair[1]], summary.episodes[pair], "regret")
    by_seed = runs.groupby("seed")["regret"].mean()
    assert estimates[-1][1:] == pytest.approx(stats.t.interval(0.95, 2, by_seed.mean(), by_seed.sem()), rel=1e-4)


def test_an_exponents_interval_covers_the_truth_with_few_seeds():
    sizes = [10, 100, 1000]
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(300):
        samples = [pd.Series(size**0.5 * rng.gamma(9, size=3)) for size in sizes]
        fit = exponent(sizes, samples)
        covered.append(fit.low < 0.5 < fit.high)
    assert np.mean(covered) > 0.9


def test_a_target_that_no_bid_meets_gives_no_percentage_and_no_rank(cli, tmp_path):
    row = np.arange(1000)
    log = {"price": np.where(row == 0, 5000, 100 + row % 50), "revenue": np.where(row == 0, 4000, 50)}
    pd.DataFrame(log).to_csv(tmp_path / "unreachable.csv", index=False)
    status, output, errors = cli("replay", "unreachable.csv", "--agent", "paced-ros", "--seeds", 2, "--out", "r")
    assert status == 0
    assert "This log cannot tell: no bid wins any" in errors
    assert not re.search(r"\d\.\d+%", output)
    with pytest.warns(UserWarning, match="No agent is ranked|is left out"):
        assert leaderboard(load(tmp_path / "r"))[["rank", "score"]].isna().all(axis=None)
    assert load(tmp_path / "r")["shortfall"].notna().all()


def test_a_tiny_optimum_is_named_before_any_run_and_cannot_swamp_the_rest(cli, tmp_path):
    def agent(observation):
        warnings_by_then.append(len(caught))
        return 20

    warnings_by_then = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        evaluate(agent, "SecondPrice", 1, horizon=100, ros_target=20)
    assert warnings_by_then[0] == 1
    assert "no percentage and no rank" in str(caught[0].message)
    sound = evaluate("random", "SecondPrice", 2, horizon=100, out=tmp_path)
    with pytest.warns(UserWarning, match="under 10 times"):
        evaluate("random", "SecondPrice", 2, horizon=100, ros_target=20, out=tmp_path)
    assert board(cli, tmp_path)["plain shortfall"]["random"] == f"{sound['shortfall'].mean():.1%}"


def test_the_terminal_says_how_many_drawn_markets_were_too_poor_to_count(cli, tmp_path):
    poor_or_rich = 'mean_value={"choice": [0.001, 0.4]}'
    flags = ["--agent", "pid", "--horizon", "300", "--seeds", "8", "--set", poor_or_rich, "--out", tmp_path]
    _, output, _ = cli("run", "--env", "SecondPrice", *flags)
    poor = (load(tmp_path)["drawn.mean_value"] == 0.001).sum()
    assert 0 < poor < 8
    assert f"count for no agent: {poor} of them" in " ".join(output.split())


@pytest.mark.slow
def test_one_setting_under_two_names_counts_once(cli, tmp_path):
    envs = '[{ id = "Paper", name = "one" }, { id = "Paper", name = "two" }, "TightBudget"]'
    (tmp_path / "suite.toml").write_text(f'agents = ["random"]\nseeds = 2\nhorizon = 100\nenvs = {envs}')
    _, _, errors = cli("run", "--suite", "suite.toml", "--out", "r")
    means = load(tmp_path / "r").groupby("env")["shortfall"].mean()
    assert markdown_table(tmp_path / "r/tables.md", "Leaderboard")["plain shortfall"].item() == f"{means.mean():.1%}"
    assert "counts once" in errors


@pytest.mark.parametrize(("env", "resets"), [("Random", 3), ("SecondPrice", 1)])
def test_a_new_market_calls_reset(env, resets):
    class Counting:
        def reset(self, problem, rng):
            calls.append("reset")

        def next_episode(self, problem):
            calls.append("next_episode")

        def act(self, observation):
            return 0

        def learn(self, feedback):
            pass

    calls = []
    evaluate(Counting(), env, 1, episodes=3, horizon=200)
    assert calls.count("reset") == resets
    assert len(calls) == 3
