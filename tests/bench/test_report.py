"""Suites, statistics, and the report made from them."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from helpers import steady_shortfalls
from ucbros_bench import evaluate, load
from ucbros_bench.core.stats import exponent, mean_interval
from ucbros_bench.plan.suite import Overrides, Suite, built_in_suites
from ucbros_bench.report.plotting import styles
from ucbros_bench.report.ranking import Ranking
from ucbros_bench.report.setting_tables import comparisons
from ucbros_bench.report.summaries import Summary
from ucbros_bench.storage.store import read_store

SUITE = """\
name = "<script>alert(1)</script>"
seeds = 3
horizon = 100
agents = [
    { spec = "constant", name = "=1+1" },
    { spec = "constant:share=0", name = "<script>" },
    { spec = "random", name = '[a_b] | 50% & $x^2$ \\\\input{f}' },
]
envs = [{ id = "Paper", name = "@SUM(A1)" }, { id = "TightBudget", set = { budget_rate = 0.1 }, agents = ["oracle"] }]
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data.strip())


@pytest.mark.slow
@pytest.mark.renders
def test_names_stay_text_and_the_report_is_one_offline_file(cli, tmp_path):
    (tmp_path / "suite.toml").write_text(SUITE)
    assert cli("run", "--suite", "suite.toml", "--out", "r")[0] == 0
    page = Page((tmp_path / "r/report.html").read_text())
    assert "script" not in page.tags
    assert {"<script>", "=1+1", "@SUM(A1)"} <= set(page.text)
    assert len(page.links) > 3 + 2 * 6
    assert all(link.startswith("data:") for link in page.links)
    table = pd.read_csv(tmp_path / "r/results.csv")
    assert table["agent"][0] == "'=1+1"
    assert table["setting"][0] == "'@SUM(A1)"
    assert load(tmp_path / "r")["agent"][0] == "=1+1"
    latex = (tmp_path / "r/tables.tex").read_text()
    markdown = (tmp_path / "r/tables.md").read_text()
    assert r"\textless{}script\textgreater{}" in latex
    assert r"\input" not in latex
    assert r"{[}a\_b{]} \textbar{} 50\% \& \$x\textasciicircum{}2\$" in latex
    assert "&lt;script&gt;" in markdown
    assert r"\[a\_b\] \| 50%" in markdown


@pytest.mark.slow
def test_tables_agree_with_the_rows(cli, tmp_path):
    envs = ["--env", "Paper", "--env", "TightBudget"]
    agents = ["--agent", "constant", "--agent", "random", "--agent", "oracle"]
    cli("run", *envs, *agents, "--horizon", 200, "--seeds", 8, "--out", "r")
    rows = load(tmp_path / "r")
    summary = Summary(read_store(tmp_path / "r").results)

    means = rows.groupby("agent")["shortfall"].mean()
    board = Ranking(summary).table().rows
    assert [row[:2] for row in board] == [["1", "random"], ["2", "constant"], ["", "oracle"]]
    plain_shortfall = board[0][5]
    assert plain_shortfall.startswith(f"{100 * means['random']:.1f}%")

    paper = rows[rows["setting"] == "Paper horizon=200"].set_index(["agent", "seed"])
    best, second, _ = comparisons(summary, "Paper horizon=200").rows
    scores = steady_shortfalls(paper.reset_index()).iloc[0]
    gap_to_best = second[1]
    assert gap_to_best.startswith(f"{scores['random'] - scores['constant']:.1%}")
    percent_over_budget = float(best[3].removesuffix("%"))
    assert percent_over_budget == 100 * (paper["budget_violation"]["constant"] > 1e-9).mean()


@pytest.mark.slow
def test_expected_regret_is_regret_without_the_noise(cli, tmp_path):
    envs = ["--env", "Contextual", "--env", "Drift"]
    agents = ["--agent", "constant:share=0.4", "--agent", "oracle"]
    cli("run", *envs, *agents, "--seeds", 30, "--out", "r")
    for _, runs in load(tmp_path / "r").groupby(["setting", "agent"]):
        assert abs(runs["regret"].mean() - runs["expected_regret"].mean()) < 3.5 * runs["regret"].sem()
        assert runs["expected_regret"].std() < runs["regret"].std()


def test_intervals_agree_with_scipy():
    sample = pd.Series(np.random.default_rng(0).exponential(size=60))
    assert mean_interval(sample)[1:] == pytest.approx(stats.t.interval(0.95, 59, sample.mean(), sample.sem()))
    assert mean_interval(sample, sample) == pytest.approx(mean_interval(sample))  # shared seeds add no evidence


def test_a_fitted_exponent_is_close_to_the_truth_or_says_why_there_is_none():
    sizes = [10, 100, 1000]
    noise = np.random.default_rng(0).uniform(0.8, 1.2, (3, 50))
    fit = exponent(sizes, [pd.Series(size**0.7 * each) for size, each in zip(sizes, noise, strict=True)])
    assert fit.low < 0.7 < fit.high
    assert fit.high < fit.low + 0.03
    assert exponent(sizes, [pd.Series([0.0, 0.0])] * 3) == "never positive"


def test_colours_are_fixed_for_each_agent():
    few = styles(["ucb-ros", "mine"])
    many = styles(["yours", "mine", "paced-ros", "ucb-ros"])
    assert few.items() <= many.items()
    assert len(set(styles(map(str, range(14))).values())) == 14


def identities(path):
    matches = Suite.read(str(path)).matches(Overrides())
    return [(match.setting.identity, [each.label for each in match.entrants], match.seeds) for match in matches]


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\n"), ("utf-8", "\r\n"), ("utf-16", "\r\n")])
def test_a_suite_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "clean.toml").write_text(SUITE)
    (tmp_path / "saved.toml").write_text(SUITE, encoding, newline=line_end)
    assert identities(tmp_path / "saved.toml") == identities(tmp_path / "clean.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds =", "seds =", "suite key 'seds'. Did you mean 'seeds'"),
        ('{ id = "Paper"', '{ idd = "Paper"', "Did you mean 'id'"),
        ("budget_rate", "budget_rat", "Did you mean 'budget_rate'"),
        ('spec = "random"', 'spek = "random"', "Did you mean 'spec'"),
        ("seeds = 3", 'seeds = "three"', "'seeds' cannot be 'three'"),
        ("seeds = 3", "seeds = ", "line 2"),
        ("seeds = 3", "format = 2", "upgrade"),
    ],
)
def test_a_faulty_suite_is_explained(refused, tmp_path, old, new, message):
    (tmp_path / "suite.toml").write_text(SUITE.replace(old, new))
    assert message in refused("run", "--suite", "suite.toml", "--out", "r")


@pytest.mark.parametrize("name", built_in_suites())
def test_shipped_suites_are_versioned_and_valid(name):
    suite = Suite.read(name)
    assert suite.about["name"] == name
    assert suite.about["version"] >= 1
    assert all(match.entrants[-1].label == "random" for match in suite.matches(Overrides(["random"])))


@pytest.mark.slow
def test_paper_reports_claims_that_fail_too(cli, tmp_path):
    status, output, _ = cli("paper", "--seeds", 4, "--horizon", 20_000, "--jobs", 1, "--agent", "random", "--out", "r")
    assert status == 0
    assert re.search(r"castiglioni's regret is near-linear.*holds", output)
    assert re.search(r"bernasconi's regret is near-linear.*DOES NOT HOLD", output)
    assert len(list(tmp_path.glob("r/*.png"))) == 4
    assert len(list(tmp_path.glob("r/*.pdf"))) == 4
    assert re.search(r"Paper +random +(1\.0|0\.9)", output)  # its regret is linear
    assert load(tmp_path / "r")["horizon"].nunique() == 8


def test_coverage_count_can_fail():
    from ucbros_bench.studies.coverage import misses

    assert misses("Paper", 1000, range(40)) <= 1
    assert misses("Paper", 1000, range(40), width=0.3) > 30


def test_flags_override_a_suite():
    suite = Suite({"envs": ["Paper"], "seeds": [4, 9], "set": {"budget_rate": 0.1}})
    (match,) = suite.matches(Overrides(["random"], {"budget": 7}, first_seed=50))
    assert match.setting.env.problem.budget == 7
    assert match.seeds == [50, 51]


@pytest.mark.parametrize(
    ("arguments", "given"), [({}, True), ({"signal": "pctr"}, False), ({"order": "logged"}, False)]
)
def test_expected_regret_is_left_out_where_it_would_be_biased(arguments, given):
    assert evaluate("random", "Replay", 1, horizon=9, **arguments)["expected_regret"].notna().item() == given
