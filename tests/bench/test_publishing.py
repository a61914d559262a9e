"""Names, notebooks, and the files that go into a paper."""

import re
import shutil
import subprocess
from importlib import metadata

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import ucbros_agents
import ucbros_bench
import ucbros_gym
from helpers import ROOT, markdown_table
from ucbros_bench import evaluate, leaderboard, load, show_report
from ucbros_bench.report.latex import latex_table
from ucbros_bench.report.plotting import styles
from ucbros_bench.report.tables import Table
from ucbros_bench.storage.labels import short_names

MINE = f"{ROOT}/examples/my_agent.py:MyAgent"
COLUMN_INCHES = 3.33  # one column of a two-column page


@pytest.mark.slow
def test_an_agent_can_be_named_and_a_path_may_still_hold_an_equals_sign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lr=0.1").mkdir()
    (tmp_path / "lr=0.1/a.py").write_text("def agent(seen): return 1")
    specs = ["low (k=1)=constant:index=1", "constant:share=0.5", "lr=0.1/a.py:agent"]
    rows = evaluate(specs, "Paper", 1, horizon=50)
    assert rows["agent"].tolist() == ["low (k=1)", *specs[1:]]
    assert rows["total_value"].nunique() == 1


def test_a_label_is_shortened_only_where_that_is_unique():
    labels = ["a/x.py:Net", "b/x.py:Net", "x.py:Mine:lr=1", "lab.agents:Other", "sb3:Run", "ppo:v2", "x.py:oracle"]
    names = short_names([*labels, "oracle"])
    assert {label: name for label, name in names.items() if name != label} == {
        "x.py:Mine:lr=1": "Mine:lr=1",
        "lab.agents:Other": "Other",
    }


def test_agents_that_meet_can_be_told_apart_without_colour():
    auction_agents = [name for name in ucbros_agents.names(all=True) if not name.startswith("lin-")]
    chosen = styles([*auction_agents, *"abcde"]).values()
    assert len({style.marker for style in chosen}) == len(chosen)
    assert len({style.color for style in chosen}) == len(chosen)


def page_width(pdf):
    return float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf.read_bytes())[1]) / 72


@pytest.mark.slow
@pytest.mark.renders
def test_a_run_writes_each_figure_and_table_for_a_paper(cli, tmp_path):
    command = ["run", "--env", "Paper", "--agent", MINE, "--agent", "top=constant", "--seeds", 2, "--horizon", 99]
    assert cli(*command, "--out", "r")[0] == 0
    assert set(load(tmp_path / "r")["agent"]) == {MINE, "top"}
    assert markdown_table(tmp_path / "r/tables.md", "Leaderboard")["agent"].tolist() == ["top", "MyAgent"]
    page = (tmp_path / "r/report.html").read_text()
    pdfs = list(tmp_path.glob("r/figures/*.pdf"))
    assert len(pdfs) == 3 + 1 + 6  # the overview, my agent's loss by stage, and the setting's own
    assert page.count("<figure>") == len(pdfs)
    assert page.partition("<details>")[0].count("<figure>") == 3 + 1
    for pdf in pdfs:
        assert page_width(pdf) == pytest.approx(COLUMN_INCHES)
        assert b"/Subtype /Image" not in pdf.read_bytes()
        assert b"/Type3" not in pdf.read_bytes()
    tables = list(tmp_path.glob("r/tables/*.tex"))
    assert len(tables) == page.count("<table>")
    assert all(rf"\label{{tab:{table.stem}}}" in table.read_text() for table in tables)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_awkward_tables_fit_the_page(tmp_path):
    names = ["W" * 60, "价格 λ é ą", "runs/2025-01-01/best_model.zip & 100% $x$", "-1"]
    wide = Table("Wide", ["agent", *names * 4], [[name, *["-1,234.5% ± 99.9%"] * 16] for name in names * 20])
    board = [[str(rank), name, "209.7%", "199.9% to 219.5%", "209.7%"] for rank, name in enumerate(names)]
    narrow = Table("Narrow", ["rank", "agent", "steady shortfall", "95% interval", "plain"], board, 2, names)
    for options, table in (("", wide), ("twocolumn", narrow)):
        start = rf"\documentclass[{options}]{{article}}\usepackage{{booktabs}}\begin{{document}}x "
        (tmp_path / "t.tex").write_text(start + latex_table(table, "t") + r"\end{document}", "utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "t"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
        assert not re.search("Overfull|too large", (tmp_path / "t.log").read_text("latin-1"))


@pytest.mark.slow
@pytest.mark.renders
def test_scaling_fits_your_agent_and_gives_no_verdict_on_short_runs(cli, tmp_path):
    command = ["scaling", "--seeds", 2, "--horizon", 1000, "--jobs", 1, "--agent", "mine=constant:share=0"]
    assert cli(*command, "--out", "r")[0] == 0
    exponents = markdown_table(tmp_path / "r/claims.md", "Exponents in T").set_index(["market", "agent"])
    assert exponents.loc[("SecondPrice", "mine"), "their sum"].startswith("1.00")  # never bidding loses V a round
    claims = markdown_table(tmp_path / "r/claims.md", "claims")
    assert set(claims[~claims["claim"].str.contains("confidence sets")]["verdict"]) == {"undecided: T is too short"}
    assert [page_width(pdf) for pdf in tmp_path.glob("r/*.pdf")] == pytest.approx([COLUMN_INCHES] * 4)
    assert len(list(tmp_path.glob("r/tables/*.tex"))) == 6


def test_an_added_agent_cannot_take_the_name_of_one_of_the_papers(refused):
    assert "both called 'ucb-ros'" in refused("paper", "--agent", "ucb-ros=constant", "--out", "r")


def test_evaluate_takes_a_suite_or_a_list_of_envs():
    by_suite = evaluate("constant", suite="quick", seeds=1, horizon=200)
    assert by_suite.groupby("setting")["agent"].nunique().tolist() == [5] * 5
    by_list = evaluate("constant", ["Paper", "NoSlater"], 1, horizon=200)
    assert by_list["total_value"].tolist() == by_suite.query("agent == 'constant'")["total_value"].tolist()[:2]
    with pytest.raises(ucbros_gym.UsageError, match="either env_id or suite"):
        evaluate("constant", "Paper", suite="quick")


@pytest.mark.slow
def test_rows_a_folder_and_its_csv_give_one_leaderboard(tmp_path):
    agents = {"best": "oracle", "top": "constant", "any": "random"}
    rows = evaluate(agents, ["Paper", "TightBudget"], 3, horizon=200, out=tmp_path)
    board = leaderboard(tmp_path)
    assert board["rank"].isna().tolist() == [False, False, True]
    renamed = rows[rows["setting"].str.startswith("Paper")].assign(setting="again")
    for source in (rows, pd.concat([rows, rows]), pd.read_csv(tmp_path / "results.csv")):
        pd.testing.assert_frame_equal(leaderboard(source), board)
    with pytest.warns(UserWarning, match="again is left out"):
        pd.testing.assert_frame_equal(leaderboard(pd.concat([rows, renamed])), board)
    with pytest.raises(ucbros_gym.UsageError, match="two different results"):
        leaderboard(pd.concat([rows, rows.assign(regret=0)]))
    with pytest.raises(ucbros_gym.UsageError, match="lack seed"):
        leaderboard(rows.drop(columns="seed"))


@pytest.mark.slow
def test_a_report_shows_inline_and_can_be_saved(tmp_path):
    report = show_report(evaluate({'"><script>': "constant"}, "Paper", 2, horizon=50))
    assert report._repr_html_().count("<") == 2
    assert "Leaderboard" in report._repr_html_()
    assert report.save(tmp_path / "page.html").read_text() == report.html
    assert (report.save(tmp_path / "all").with_name("figures") / "leaderboard.pdf").exists()
    show_report(evaluate("constant", "NoSlater", 2, horizon=60)).save(tmp_path / "all")
    assert not list(tmp_path.glob("all/*/paper*"))
    assert list(tmp_path.glob("all/*/noslater*"))
    with pytest.raises(ucbros_gym.UsageError, match="holds other files"):
        report.save(tmp_path)


def test_settings_that_happen_to_give_equal_numbers_both_count():
    rows = pd.concat([evaluate("random", "SecondPrice", 2, horizon=99, budget_rate=rate) for rate in (0.8, 0.9, 0.1)])
    assert leaderboard(rows.set_index("agent"))["shortfall"].item() == pytest.approx(rows["shortfall"].mean())


@pytest.mark.slow
def test_the_example_notebook_runs_without_a_warning(tmp_path):
    notebook = nbformat.read(ROOT / "examples/leaderboard.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not re.search("Warning|ipywidgets", "".join(output.get("text", "") for output in outputs))
    pages = [output["data"]["text/html"] for output in outputs if "data" in output]
    assert "Thermostat" in pages[0]
    assert pages[1].startswith("<iframe")


def test_there_is_one_version():
    cited = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)[1]
    versions = {package.__version__ for package in (ucbros_gym, ucbros_agents, ucbros_bench)}
    assert versions == {cited}
    assert metadata.version("ucbros-gym") == cited
