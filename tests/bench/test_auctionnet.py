"""`ucbros auctionnet`, on files and strategies made here, against a plain loop over the auctions."""

import gzip
import io
import itertools
import pickle
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import make, markdown_table
from ucbros_bench import load, show_report
from ucbros_bench.auctionnet import playing, reader
from ucbros_bench.auctionnet.day import Day, Terms, best_score
from ucbros_bench.plan.user_code.snapshot import UserCode
from ucbros_gym import UsageError
from ucbros_gym.core.seeding import Streams

RULE = "ucbros_bench.auctionnet.strategy:CpaTimesPValue"
# It works from its constructor's budget and from its history, and keeps what it was last shown.
PACER = """
import pickle
import numpy as np

class Pacer:
    def __init__(self, budget=1, cpa=1, diary=None):
        self.per_tick, self.diary = budget / 3, diary

    def reset(self):
        self.multiple = self.cpa

    def bidding(self, tick, p, sigma, p_values, bids, auctions, impressions, prices):
        if self.diary:
            shown = (tick, p, sigma, p_values, bids, auctions, impressions, prices)
            with open(self.diary, "wb") as file:
                pickle.dump((self.remaining_budget, self.category, shown), file)
        if tick:
            self.multiple *= 1.5 if auctions[-1][:, 2].sum() < self.per_tick else 0.9
        return self.multiple * p
"""


def period_rows(auctions=200, budget=12.0, day=7):
    """Three advertisers' rows, shuffled together. Ticks 2 and 4 have no auctions."""
    rng = np.random.default_rng(day)
    advertiser = rng.permutation(np.repeat([0, 1, 5], auctions))
    count = len(advertiser)
    columns = {
        "deliveryPeriodIndex": day,
        "advertiserNumber": advertiser,
        "advertiserCategoryIndex": advertiser % 2 + 3,
        "budget": budget * (1 + advertiser),
        "CPAConstraint": 4 + advertiser,
        "timeStepIndex": rng.choice([0, 1, 3, 5, 6], count),
        "pValue": rng.uniform(0, 0.2, count),
        "pValueSigma": rng.uniform(0, 0.01, count),
        "bid": np.nan,
        "leastWinningCost": rng.uniform(0.1, 1.5, count),
    }
    return pd.DataFrame(columns, dtype=float)


def written(rows, name="period.csv"):
    rows.to_csv(name, index=False)
    return name


def written_out_score(conversions, spend, cpa):
    return conversions if spend <= cpa * conversions else conversions * (cpa * conversions / spend) ** 2


def plain_loop(strategy_class, rows, scale=1):
    """One advertiser's expected conversions and spend. A win that the budget left does not cover is lost."""
    budget, cpa = scale * rows["budget"].iloc[0], rows["CPAConstraint"].iloc[0]
    strategy = strategy_class(budget=budget, cpa=cpa)
    strategy.cpa = cpa
    strategy.reset()
    conversions, spend, auctions = 0, 0, []
    for tick, (_, part) in enumerate(rows.groupby("timeStepIndex")):
        bids = strategy.bidding(tick, part["pValue"].to_numpy(), None, None, None, auctions, None, None)
        results = []
        for bid, p_value, price in zip(bids, part["pValue"], part["leastWinningCost"], strict=True):
            won = bid >= price and spend + price <= budget
            conversions += won * p_value
            spend += won * price
            results.append([won, won, won * price])
        auctions.append(np.array(results))
    return conversions, spend


@pytest.fixture
def pacer(tmp_path):
    (tmp_path / "pacer.py").write_text(PACER)
    return runpy.run_path(tmp_path / "pacer.py")["Pacer"]


@pytest.fixture
def play(cli):
    """Runs the command into the folder `r`, and returns its output."""

    def run(*arguments):
        status, output, errors = cli("auctionnet", *arguments, "--jobs", 1, "--out", "r")
        assert status == 0, output + errors
        return output

    return run


# With 2,000 prices the bid grid lacks most of them. With 200 it has all, so even the budget's last win is exact.
@pytest.mark.slow
@pytest.mark.parametrize(("auctions", "budget"), [(2000, 1e6), (200, 12)], ids=["between bids", "budget runs out"])
def test_a_strategy_scores_as_in_a_plain_loop(play, pacer, auctions, budget):
    rows = period_rows(auctions, budget)
    play(written(rows), "--agent", "pacer.py:Pacer", "--budget-scale", 0.5, "--budget-scale", 1)
    results = pd.read_csv("r/results.csv")
    assert len(results) == 3 * 2
    for run in results.itertuples():
        conversions, spend = plain_loop(pacer, rows[rows["advertiserNumber"] == run.advertiser], run.budget_scale)
        assert run.expected_conversions == pytest.approx(conversions)
        assert run.total_spend == pytest.approx(spend)
        assert run.auctionnet_score == pytest.approx(written_out_score(conversions, spend, cpa=4 + run.advertiser))
        assert run.auctionnet_score <= run.best_auctionnet_score


@pytest.mark.slow
def test_a_strategy_is_shown_the_past_in_auctionnets_shapes(play, pacer):
    rows = period_rows(budget=1000)
    play(written(rows), "--agent", "pacer.py:Pacer:diary=diary.pickle", "--advertiser", 1)
    budget_left, category, shown = pickle.loads(Path("diary.pickle").read_bytes())
    tick, p, sigma, *history = shown
    *past, last = [part for _, part in rows[rows["advertiserNumber"] == 1].groupby("timeStepIndex")]
    assert tick == 4  # of five that have auctions
    assert category == 4
    assert p == pytest.approx(last["pValue"].to_numpy())
    assert sigma == pytest.approx(last["pValueSigma"].to_numpy())
    spend = 0
    for part, p_values, bids, auctions, impressions, prices in zip(past, *history, strict=True):
        won = bids >= prices
        assert p_values == pytest.approx(part[["pValue", "pValueSigma"]].to_numpy())
        assert prices == pytest.approx(part["leastWinningCost"].to_numpy())
        assert auctions == pytest.approx(np.column_stack([won, won, won * prices]))
        assert impressions.shape == (len(part), 2)
        assert not impressions[~won].any()
        spend += prices @ won
    assert budget_left == pytest.approx(2000 - spend)


@pytest.mark.slow
def test_a_strategy_is_shown_the_conversions_of_its_wins(play, pacer):
    rows = period_rows(budget=1000).assign(pValueSigma=0)
    rows["pValue"] = 1.0 * (rows["pValue"] > 0.1)  # so that the draws are certain
    rows["leastWinningCost"] *= 8  # so that some which would convert are lost
    play(written(rows), "--agent", "pacer.py:Pacer:diary=diary.pickle", "--advertiser", 1)
    *_, p_values, _, auctions, impressions, _ = pickle.loads(Path("diary.pickle").read_bytes())[-1]
    converted = np.vstack(p_values)[:, 0] * np.vstack(auctions)[:, 0]
    assert 0 < converted.sum() < np.vstack(p_values)[:, 0].sum()
    assert np.vstack(impressions) == pytest.approx(np.column_stack([converted, converted]))


@pytest.mark.slow
def test_a_negative_bid_counts_as_0(play, pacer):
    Path("pacer.py").write_text(PACER.replace("return self.multiple * p", "return -np.ones(len(p))"))
    play(written(period_rows()), "--agent", "pacer.py:Pacer:diary=diary.pickle", "--advertiser", 0)
    *_, bids, _, _, _ = pickle.loads(Path("diary.pickle").read_bytes())[-1]
    assert set(np.concatenate(bids)) == {0}
    assert load("r")["wins"].item() == 0


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "last_tick"), [(1.09, 0), (1.11, 4)])
def test_a_strategy_is_asked_until_under_a_tenth_is_left(play, pacer, budget, last_tick):
    rows = period_rows(budget=budget).assign(leastWinningCost=1, pValue=0.5)  # it wins once, in the first tick
    play(written(rows), "--agent", "pacer.py:Pacer:diary=diary.pickle", "--advertiser", 0)
    tick, *_ = pickle.loads(Path("diary.pickle").read_bytes())[-1]
    assert tick == last_tick


@pytest.mark.slow
def test_all_agents_share_the_conversions_drawn(play):
    rows = period_rows(auctions=2000, budget=1e6)
    Path("all_in.py").write_text("class AllIn:\n    def bidding(self, *shown): return 99")
    play(written(rows), "--agent", "all_in.py:AllIn", "--agent", "constant:share=1", "--advertiser", 0)
    strategy, compiled = load("r").itertuples()
    expected = rows[rows["advertiserNumber"] == 0]["pValue"].sum()
    assert strategy.drawn_conversions == compiled.drawn_conversions
    assert compiled.expected_conversions == pytest.approx(expected)
    assert abs(compiled.drawn_conversions - expected) < 4 * expected**0.5
    drawn_score = written_out_score(compiled.drawn_conversions, compiled.total_spend, cpa=4)
    assert compiled.drawn_auctionnet_score == pytest.approx(drawn_score)


@given(
    auctions=st.lists(
        st.tuples(st.sampled_from([0, 0.1, 0.3, 1]), st.floats(0, 3).map(lambda x: round(x, 2))), max_size=6
    ),
    budget=st.floats(0.1, 8),
    cpa=st.floats(0.5, 6),
)
def test_the_best_score_is_that_of_a_search_over_every_choice(auctions, budget, cpa):
    """The search buys any set of auctions, and a part of one more."""
    p_values, prices = np.reshape(auctions, (-1, 2)).T
    parts = np.linspace(0, 1, 2001)[:, None]
    found = 0
    for bought in map(np.array, itertools.product([0.0, 1.0], repeat=len(auctions))):
        conversions = bought @ p_values + parts * p_values * (1 - bought)
        spend = bought @ prices + parts * prices * (1 - bought)
        scores = conversions * np.minimum(1, cpa * conversions / np.maximum(spend, 1e-12)) ** 2
        found = max(found, scores[spend <= budget].max(initial=0))
    assert found - 1e-9 <= best_score(p_values, prices, budget, cpa) <= found + 1e-3


@pytest.mark.slow
def test_a_strategy_imports_from_its_repositorys_root_and_repeats_its_draws(play, cli, tmp_path):
    package = tmp_path / "repository/their_env/strategy"
    package.mkdir(parents=True)
    (package / "base.py").write_text("MULTIPLE = 5")
    (package / "noisy.py").write_text(
        "import random\nimport numpy as np\nfrom their_env.strategy.base import MULTIPLE\n"
        "class Noisy:\n"
        "    def bidding(self, tick, p, *shown): return MULTIPLE * p * np.random.rand(len(p)) + random.random()"
    )
    arguments = ["--agent", f"{package}/noisy.py:Noisy", "--advertiser", 0]
    play(*arguments)
    cli("auctionnet", *arguments, "--out", "again")
    assert load("r")["total_spend"].item() == load("again")["total_spend"].item() > 0


@pytest.mark.slow
def test_a_file_above_a_strategy_hides_no_standard_module(play):
    Path("project/helper").mkdir(parents=True)
    Path("project/wave.py").write_text("raise RuntimeError('unrelated')")
    Path("project/helper/base.py").write_text("BID = 99")
    body = "class Mine:\n    def bidding(self, *shown): return BID"
    Path("project/helper/a.py").write_text(f"import wave\nfrom helper.base import BID\n{body}")
    play("--agent", "project/helper/a.py:Mine", "--advertiser", 0)
    assert load("r")["wins"].item() > 0


def test_a_module_beside_a_file_is_not_taken_for_the_folder_that_it_is_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("project/helper").mkdir(parents=True)
    Path("project/wave.py").write_text("raise RuntimeError('unrelated')")
    Path("project/helper/helper.py").write_text("BID = 99")
    Path("project/helper/a.py").write_text("import wave\nimport helper")
    code = UserCode.find("project/helper/a.py")
    assert code.attribute("helper").BID == 99
    assert code.project_roots == []


LOADERS = {
    "on import": """
from torch import jit, ones
MODEL = jit.load("weights.pth")
class Learnt:
    def bidding(self, tick, p, *shown): return MODEL(ones(1)).item() * p
""",
    "in play, by an agent that only then imports torch": """
class Learnt:
    def reset(self, problem, rng): pass
    def learn_period(self, results): pass
    def bid_period(self, signals):
        import torch
        return torch.jit.load("weights.pth")(torch.ones(1)).item()
""",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("loader", LOADERS)
def test_new_torchscript_weights_are_played_again(play, loader):
    def save_weights(multiple):
        model = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
        model.weight.fill_(multiple)
        torch.jit.trace(model, torch.ones(1)).save("weights.pth")

    Path("learnt").mkdir()
    Path("learnt/learnt.py").write_text(LOADERS[loader])
    arguments = ["--agent", "learnt/learnt.py:Learnt", "--advertiser", 0]
    save_weights(100)
    play(*arguments)
    assert "1 reused" in play(*arguments)
    save_weights(0)
    play(*arguments)
    assert load("r")["total_spend"].item() == 0


@pytest.mark.slow
def test_batches_and_files_add_up_and_resume(play, monkeypatch):
    files = [written(period_rows(day=day), f"period-{day}.csv") for day in (7, 8)]
    assert "2 played" in play(*files, "--agent", "pid", "--advertiser", 5)
    monkeypatch.setattr(playing, "_BATCH_ROWS", 300)
    monkeypatch.setattr(reader, "_BLOCK_BYTES", 1000)
    output = play(*files, "--agent", "pid")
    assert "4 played, 2 reused" in output
    assert "3 advertisers on day 7, day 8" in output


@pytest.mark.slow
def test_the_table_has_shares_and_paired_gaps_and_the_report_gives_it_again(play, cli):
    output = play("--agent", "pid", "--agent", RULE)
    runs = load("r").pivot(index="advertiser", columns="agent")
    first, second = runs["auctionnet_score"]["pid"], runs["auctionnet_score"][RULE]
    best = runs["best_auctionnet_score"]["pid"]
    gap = (second - first).sum() / best.sum()
    half_width = 2.5706 * (second - first - gap * best).sem() / best.mean()  # Student's t for six advertisers
    table = markdown_table(Path("r/tables.md"), "AuctionNet").set_index("strategy")
    assert table.loc["pid", "share of the best"].startswith(f"{first.sum() / best.sum():.3f} ± ")
    assert table.loc["CpaTimesPValue", "gap to the first"] == f"{gap:.3f} ± {half_width:.3f}"
    assert table.loc["CpaTimesPValue", "CPA kept"] == "6 of 6"  # it never pays more than an auction is worth
    assert max(map(len, output.splitlines())) <= 100
    page = Path("r/report.html").read_text()
    assert page.count("<figure>") == 1
    assert "shortfall" not in page
    assert cli("report", "r")[1].split("Report:")[0] == output.split("Runs:")[0]
    assert Path("r/report.html").read_text() == page


@pytest.mark.slow
def test_a_report_from_rows_has_the_made_up_day_and_its_failures(cli):
    Path("bad.py").write_text("class Bad:\n    def bidding(self, *shown): return [][0]")
    _, output, _ = cli("auctionnet", "--agent", "bad.py:Bad", "--agent", "pid", "--jobs", 1, "--out", "r")
    assert "out of range. See r" in output
    assert "And 1 more; the report lists them all." in output  # five of the six are listed
    rows = load("r")
    report = show_report(rows)
    assert "6 advertisers on a made-up day" in report.html
    assert "report on 6 settings" in repr(report)
    assert "6 advertisers on a made-up day" in show_report(rows[rows["error"].notna()]).html


@pytest.mark.slow
def test_the_made_up_day_has_its_own_table(play, cli):
    play("--agent", "pid")
    output = play(written(period_rows()), "--agent", "pid")
    assert "made-up day advertiser 4 and 1 more." in " ".join(output.split())
    output = cli("report", "r")[1]
    assert "3 advertisers on day 7\n" in output
    assert "6 advertisers on a made-up day\n" in output


@pytest.mark.slow
def test_the_headline_ranks_on_the_runs_that_all_have(play):
    Path("idle.py").write_text("class Idle:\n    def bidding(self, *shown): return 0")
    file = written(period_rows())
    play(file, "--agent", "idle.py:Idle")
    play(file, "--agent", f"rule={RULE}", "--advertiser", 5)
    (run,) = load("r").query("agent == 'rule'").itertuples()
    share = run.auctionnet_score / run.best_auctionnet_score
    headline = f"rule gets {share:.1%} of the best possible score, on the runs that all the strategies have (1 each)."
    assert headline in Path("r/report.html").read_text()


def test_a_bad_later_file_leaves_the_earlier_runs_to_report(cli):
    files = [written(period_rows()), written(period_rows(day=8).assign(pValue=2), "bad.csv")]
    status, _, errors = cli("auctionnet", *files, "--agent", "pid", "--jobs", 1, "--out", "r")
    assert status == 2
    assert "runs are stored, and `ucbros report r`" in errors
    assert "3 advertisers on day 7" in cli("report", "r")[1]


@pytest.mark.slow
def test_a_report_opens_when_no_run_has_finished(cli):
    Path("bad.py").write_text("class Bad:\n    def bidding(self, *shown): raise KeyError('no weights')")
    assert cli("auctionnet", "--agent", "bad.py:Bad", "--advertiser", 0, "--out", "r")[0] == 1
    assert "no weights" in Path("r/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("returned", "cause"), [("p * float('nan')", "the bid nan"), ("p[1:]", "the shape")])
def test_bad_bids_fail_their_runs_alone(cli, returned, cause):
    Path("bad.py").write_text(f"class Bad:\n    def bidding(self, tick, p, *shown): return {returned}")
    status, output, _ = cli("auctionnet", "--agent", "bad.py:Bad", "--agent", "pid", "--advertiser", 0, "--out", "r")
    assert status == 1
    assert f"In tick 0: bidding returned {cause}" in output
    assert "1 played, 0 reused, 1 failed" in output
    assert cause in Path("r/report.html").read_text()


def with_cell(column, cell):
    """The text of a file whose row 12, counting the header, has this cell."""
    rows = period_rows().astype(object)
    rows.loc[10, column] = cell
    return rows.to_csv(index=False)


GOOD = period_rows().to_csv(index=False)
BAD_FILES = {
    "row 12 has 'high' for pValue": with_cell("pValue", "high"),
    "Row 12 of period.csv has nothing for leastWinningCost": with_cell("leastWinningCost", ""),
    "has inf for leastWinningCost": with_cell("leastWinningCost", "inf"),
    "has 1.5 for pValue": with_cell("pValue", 1.5),
    "has 2.5 for timeStepIndex": with_cell("timeStepIndex", 2.5),
    "for budget on day 7": with_cell("budget", 1),
    "lacks pValueSigma": GOOD.replace("pValueSigma", "sigma"),
    "two columns called pValue": GOOD.replace("bid", "pvalue"),
    "row 602 has 2 cells under 10 headings": GOOD + "7,0",
    "no rows": GOOD.splitlines(keepends=True)[0],
    "lacks deliveryPeriodIndex": "",
    "not a table of text": "\0\1\2\3 and so on",
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_names_its_cause(refused, cause):
    Path("period.csv").write_text(BAD_FILES[cause])
    assert cause in refused("auctionnet", "period.csv", "--agent", "pid", "--out", "r")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["auctionnet", "absent.csv"], "no file absent.csv"),
        (["auctionnet", "."], "is a folder"),
        (["auctionnet", "period.csv", "--advertiser", 2], "which has 0, 1, 5"),
        (["auctionnet", "--budget-scale", 0], "--budget-scale"),
        (["auctionnet", "--agent", "pacer.py:Pacer:budget=5"], "its own budget"),
        (["run", "--env", "Paper", "--agent", "pacer.py:Pacer"], "`ucbros auctionnet`"),
    ],
)
def test_a_bad_command_names_its_cause(refused, pacer, arguments, cause):
    written(period_rows())
    assert cause in refused(*arguments, "--out", "r")


def test_two_files_with_one_day_are_refused(cli):
    files = [written(period_rows(), name) for name in ("a.csv", "b.csv")]
    status, _, errors = cli("auctionnet", *files, "--agent", "pid", "--out", "r")
    assert status == 2
    assert "Both a.csv and b.csv have day 7 advertiser 0" in errors


def zipped(contents_by_name):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents_by_name.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def zipped_with_byte(offset, byte):
    """A zip file with one byte changed in the entry that its directory has for its one member."""
    content = bytearray(zipped({"a.csv": GOOD}))
    content[content.rindex(b"PK\1\2") + offset] = byte
    return bytes(content)


SAVED_ANOTHER_WAY = {
    "gzip": gzip.compress(GOOD.encode()),
    "utf-16": GOOD.encode("utf-16"),
    "semicolons": GOOD.replace(",", ";").encode("utf-8-sig"),
    "zip": zipped({"days/": "", "days/a.CSV": GOOD, "__MACOSX/days/._a.csv": "\0\5", "README.txt": "One day."}),
    "parquet": period_rows().to_parquet(row_group_size=100),
    "parquet of other types": period_rows()
    .astype({"advertiserNumber": "int8", "budget": "float32", "pValue": str})
    .astype({"budget": "category"})
    .rename(columns=str.lower)
    .iloc[:, ::-1]
    .to_parquet(),
}


@pytest.mark.parametrize("way", SAVED_ANOTHER_WAY)
def test_a_file_saved_another_way_reads_the_same(tmp_path, way):
    def digests(content):
        (tmp_path / "period").write_bytes(content)
        (file,) = reader.open_period_files(tmp_path / "period")
        return [day.digest for day in reader.read_days(file, [])]

    assert digests(SAVED_ANOTHER_WAY[way]) == digests(GOOD.encode())


def test_each_day_in_a_zip_file_is_played(play):
    days = {f"period-{day}.csv": period_rows(day=day).to_csv(index=False) for day in (7, 8)}
    Path("7-8.zip").write_bytes(zipped(days))
    assert "1 advertiser on day 7, day 8" in play("7-8.zip", "--agent", "pid", "--advertiser", 5)


BAD_ARCHIVES = {
    "Row 12 of days/a.csv has 1.5 for pValue": zipped({"a.csv": with_cell("pValue", 1.5)}),
    "days/b.csv lacks deliveryPeriodIndex": zipped({"a.csv": GOOD, "b.csv": "notes"}),
    "holds no CSV file": zipped({"a.parquet": SAVED_ANOTHER_WAY["parquet"]}),
    "not a zip file. Fetch the file again": zipped({"a.csv": GOOD})[:1000],
    "Bad CRC": zipped_with_byte(16, 0),
    "password": zipped_with_byte(8, 1),
    "compression method": zipped_with_byte(10, 9),  # Deflate64, which Windows uses for large files
    "Row 601 of days has nothing for pValue": pd.concat(
        [period_rows(), period_rows()[:1].assign(pValue=np.nan)]
    ).to_parquet(),
    "'high'": period_rows().assign(pValue="high").to_parquet(),
    "lacks pValueSigma": period_rows().drop(columns="pValueSigma").to_parquet(),
    "no rows": period_rows()[:0].to_parquet(),
    "Fetch the file again": SAVED_ANOTHER_WAY["parquet"][:1000],
}


@pytest.mark.parametrize("cause", BAD_ARCHIVES)
def test_a_bad_zip_or_parquet_file_names_its_cause(refused, cause):
    Path("days").write_bytes(BAD_ARCHIVES[cause])
    assert cause in refused("auctionnet", "days", "--agent", "pid", "--out", "r")


@pytest.mark.parametrize("way", ["zip", "parquet"])
def test_too_many_rows_are_refused_before_any_is_read(tmp_path, monkeypatch, way):
    monkeypatch.setattr("ucbros_gym.logs.formats.files.MAX_LOG_ROWS", 100)
    (tmp_path / "period").write_bytes(SAVED_ANOTHER_WAY[way])
    with pytest.raises(UsageError, match="limit of 100 rows"):
        reader.open_period_files(tmp_path / "period")


def test_an_episode_in_part_of_a_log_has_that_parts_periods():
    ticks = np.repeat([0, 1, 2], [4, 3, 5])
    day = Day.of(Terms(0, 0, 0, budget=1, cpa=1), np.stack([ticks, *np.full((3, 12), 0.5)]))
    scenario = make("Replay", log=day, order="logged", horizon=6).unwrapped.scenario
    assert scenario.campaign(Streams(0), {"start": 4}).period_ends.tolist() == [3, 6]
