"""Logs as platforms export them: with lost auctions, units, campaigns and times."""

import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.chart import BarChart, Reference
from scipy import stats

from helpers import make
from ucbros_gym import UsageError, read_log

ROW = np.arange(1000)
WON = ROW % 2
CLICK = (ROW % 20 == 1) * 1


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "log").write_text(text, "utf-8")
        return read_log(tmp_path / "log", **options)

    return write_and_read


def wins_at_the_top_bid(**arguments):
    env = make("Replay", order="logged", horizon=1000, **arguments)
    env.reset()
    return sum(env.step(env.action_space.n - 1)[4]["won"] for _ in ROW)


def test_a_loss_at_price_zero_is_no_free_win_once_it_is_named():
    log = {"won": WON, "price": 4 * WON, "click": CLICK}
    with pytest.warns(UserWarning, match="Pass won='won'"):
        assert wins_at_the_top_bid(log=log) == 1000
    with pytest.warns(UserWarning, match="500 lost rows have neither a price nor a bid"):
        assert wins_at_the_top_bid(log=log, won="won") == 500


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ["", "0", "-", "n/a", "3", "-1", "5"])
@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("TRUE", "FALSE"), (" Won", "lost ")])
def test_a_lost_row_is_a_round_whose_price_is_above_its_bid(read, hidden, yes, no):
    text = "bid,won,price,click\n" + f"5,{yes},4,1\n5,{no},{hidden},\n" * 50
    log = read(text, won="won", bid="bid")
    assert log.skipped == 0
    assert (log.prices[::2] == 4).all()
    assert (log.prices[1::2] > 5).all()


def test_a_lost_rows_own_price_counts_but_its_outcome_does_not():
    log = read_log({"won": WON, "price": np.where(WON, 4, 9), "click": CLICK}, won="won")
    assert (log.prices[WON == 0] == 9).all()
    assert log.values[WON == 1].sum() == CLICK.sum()
    # The lost rows show no click, but are as many as the won ones, and so are filled in with as many.
    assert log.values[WON == 0].sum() == CLICK.sum()


def test_a_bid_alone_shows_which_rows_were_lost(read):
    assert read("bid,price,click\n5,4,1\n5,,0\n5,7,0\n", bid="bid").observed.won.tolist() == [True, False, False]


def test_a_bid_alone_does_not_hide_losses_at_price_zero_or_null(read):
    with pytest.warns(UserWarning, match="played as free wins"):
        read("bid,price,click\n5,4,1\n5,0,0\n", bid="bid")
    assert read("bid,price,click\n5,4,1\n5,NULL,0\n", bid="bid").observed.won.tolist() == [True, False]


@pytest.mark.parametrize("time", [{"$date": "2025-01-01"}, "0000-00-00 00:00:00", "9999-12-31 00:00:00 x"])
def test_a_column_that_nobody_named_never_stops_the_reading(read, time):
    rows = [{"timestamp": time, "price": 1, "value": 1}] * 2
    assert len(read("\n".join(map(json.dumps, rows))).prices) == 2
    assert len(read("date,price,value\n0000-00-00 00:00:00,1,1\n9999-12-31 00:00:00,1,1\n").prices) == 2
    with pytest.raises(UsageError, match="'abc' is not a finite number"):
        read("price,value\nabc,def\n1,1\n")


def test_bad_cells_in_the_new_columns_are_named(read):
    for row, message in (
        ("5,maybe,4,1,2025-01-01", "'maybe' says neither won nor lost"),
        ("x,1,4,1,2025-01-01", "column 'bid', 'x' is not"),
        ("5,1,,1,2025-01-01", "column 'price', the cell is empty"),
        ("5,1,4,1,soon", "'soon' is not a date"),
        ("5,1,4,1,13:05", "'13:05' is not a date"),
    ):
        with pytest.raises(UsageError, match=f"line 3.*{message}"):
            read(f"bid,won,price,click,at\n5,1,4,1,2025-01-01\n{row}\n", won="won", bid="bid", time="at")
    with pytest.raises(UsageError, match="if that auction was lost"):
        read("won,price,click\n1,4,1\n0,,0\n")


def test_filled_prices_follow_scipys_survival_curve():
    rng = np.random.default_rng(0)
    prices, bids = rng.integers(1, 30, (2, 40_000))
    won = bids >= prices
    table = {"price": np.where(won, prices, np.nan), "value": 1 + 0 * prices, "won": won, "bid": bids}
    log = read_log(table, won="won", bid="bid")
    curve = stats.ecdf(stats.CensoredData(prices[won], right=bids[~won])).cdf
    levels = np.arange(1, 30)
    np.testing.assert_allclose(stats.ecdf(log.prices).cdf.evaluate(levels), curve.evaluate(levels), atol=0.005)
    assert (log.prices[~won] > bids[~won]).all()
    np.testing.assert_array_equal(read_log(table, won="won", bid="bid").prices, log.prices)


@pytest.mark.parametrize(("ties", "tie_share"), [("win", 1), ("lose", 0), ("split", 0.5)])
def test_a_lost_rows_price_may_equal_its_bid_where_ties_can_lose(ties, tie_share):
    rng = np.random.default_rng(0)
    prices, bids = rng.integers(1, 11, 40_000), rng.integers(1, 12, 40_000)
    won = (bids > prices) | ((bids == prices) & (rng.random(40_000) < tie_share))
    table = {"price": np.where(won, prices, np.nan), "value": np.ones(40_000), "won": won, "bid": bids}
    filled = make("Replay", log=table, won="won", bid="bid", ties=ties).unwrapped.scenario.log.prices
    assert filled[~won].mean() == pytest.approx(prices[~won].mean(), abs=0.05)


def test_each_quantile_of_the_signal_is_filled_with_prices_like_its_own():
    rng = np.random.default_rng(0)
    signal = np.linspace(0.01, 1, 20_000)
    is_dear = signal > np.median(signal)
    prices = np.where(is_dear, rng.integers(11, 21, 20_000), rng.integers(1, 11, 20_000))
    bids = rng.integers(1, 21, 20_000)
    won = bids >= prices
    table = {"price": np.where(won, prices, np.nan), "value": np.ones(20_000), "won": won, "bid": bids, "s": signal}
    filled = read_log(table, won="won", bid="bid", signal="s").prices
    for hidden in (~won & is_dear, ~won & ~is_dear):
        assert filled[hidden].mean() == pytest.approx(prices[hidden].mean(), rel=0.05)


@pytest.mark.parametrize("is_noise", [True, False])
def test_filled_outcomes_follow_a_signal_only_as_far_as_it_is_real(is_noise):
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        signal = rng.uniform(0.01, 0.1, 8000)
        won = np.arange(8000) % 2
        clicks = rng.random(8000) < (0.02 if is_noise else signal)
        log = read_log({"price": 2 - won, "value": clicks, "s": signal, "won": won}, signal="s", won="won")
        ratios.append(log.values[(won == 0) & (signal > 0.055)].sum() / log.values[won == 0].sum())
    # Fitted without any shrinking, a noise signal's upper half would get 0.5 of the outcomes give or take 0.05.
    # A real signal's upper half has a mean of 0.0775, and its lower half one of 0.0325.
    truth = 0.5 if is_noise else 0.0775 / (0.0775 + 0.0325)
    assert np.sqrt(np.mean((np.array(ratios) - truth) ** 2)) < 0.04


@given(st.lists(st.integers(1, 10**8), min_size=1, max_size=2))
def test_every_unit_gives_the_very_same_prices(micros):
    def prices(cells, unit):
        return read_log({"price": cells, "value": [1] * len(cells)}, price_unit=unit).prices.tolist()

    plain = [float(f"{amount}e-6") for amount in micros]
    cpm = [float(f"{amount}e-3") for amount in micros]
    assert prices(micros, "micros") == plain
    assert prices(cpm, "cpm") == plain


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("price_cpm,click\n2,1\n", "cpm"),
        ("price micros,click\n2,1\n", "micros"),
        ("0 70 0.002\n", "cpm"),
        ("price,click\nCPM,count\n2,1\n", "cpm"),
    ],
)
def test_a_likely_unit_is_named_and_never_applied(read, text, unit):
    with pytest.warns(UserWarning, match=f"--price-unit {unit}"):
        as_written = read(text).prices.item()
    assert as_written == read(text, price_unit="each").prices.item()
    assert as_written > 999 * read(text, price_unit=unit).prices.item()


def test_campaigns_are_noticed_and_can_be_picked(read):
    text = "campaign,region,price,revenue\nshoes,7,1,0.2\nloans,7,2,3\nShoes ,8,3,0.2\nbags,7,oops,1\n"
    with pytest.warns(UserWarning, match=r"Several campaigns .* --where 'campaign=shoes'"):
        read(text, skip_bad_rows=True)
    assert read(text, where={"Campaign": "LOANS"}).prices.tolist() == [2]
    with pytest.warns(UserWarning, match="Several campaigns"):
        assert read(text, where={"campaign": "shoes"}).prices.tolist() == [1, 3]
        assert read(text, where={"campaign": ["shoes", "loans"], "region": 7}).prices.tolist() == [1, 2]
    with pytest.raises(UsageError, match=r"No row has 'hats'.*'loans'"):
        read(text, where={"campaign": "hats"})


MOMENTS = pd.to_datetime(["2025-03-14 09:05", "2025-02-03 23:30", "2025-03-02 00:10", "2025-03-14 13:00"])
TIME_FORMS = {
    form: MOMENTS.strftime(form)
    for form in (
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M:%S-08:00", "%Y-%m-%d %H:%M UTC", "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M", "%b %d, %Y %I:%M %p", "%d-%b-%Y %H:%M",
        "%a, %d %b %Y %H:%M:%S +0100", "%Y%m%d%H%M%S000", "%Y年%m月%d日 %H:%M",
    )
}  # fmt: skip
SECONDS = (MOMENTS - pd.Timestamp(0)).total_seconds().astype(int)
TIME_FORMS |= {"unix": SECONDS, "milliseconds": SECONDS * 1000, "excel": SECONDS / 86_400 + 25_569, "typed": MOMENTS}


@pytest.mark.slow
@pytest.mark.parametrize("form", TIME_FORMS)
def test_times_as_people_write_them_give_the_order_and_the_days(tmp_path, form):
    frame = pd.DataFrame({"at": TIME_FORMS[form], "price": [3, 1, 2, 4.5], "value": 1})
    frame.to_csv(tmp_path / "log.csv", index=False)
    frame.to_parquet(tmp_path / "log.parquet")
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    for source in (frame, *tmp_path.iterdir()):
        log = read_log(source, time="at")
        assert log.prices.tolist() == [1, 2, 3, 4.5]
        assert log.day_starts.tolist() == [0, 1, 2]


def test_zones_decide_the_order_and_an_open_date_is_asked_about(read):
    zones = "at,price,value\n2025-01-01T10:00-05:00,2,1\n2025-01-01T12:00+01:00,1,1\n"
    assert read(zones, time="at").prices.tolist() == [1, 2]
    text = "at,price,value\n01/02/2025,1,1\n02/01/2025,2,1\n"
    with pytest.raises(UsageError, match="--day-first"):
        read(text, time="at")
    assert [read(text, time="at", day_first=choice).prices[0] for choice in (True, False)] == [2, 1]


def test_disordered_times_are_noticed_and_each_day_can_be_an_episode():
    log = {
        "timestamp": pd.date_range("2025-01-01", periods=60, freq="h")[::-1],
        "price": 60 - np.arange(60),
        "value": [99] * 60,
    }
    with pytest.warns(UserWarning, match="not the order of 'timestamp'"):
        make("Replay", log=log, order="logged")
    env = make("Replay", log=log, order="logged", time="timestamp", daily_budget=7).unwrapped
    days = []
    for day in range(3):
        env.reset(options={"episode": day})
        days.append((env.problem.horizon, env.problem.budget, env.step(60)[4]["spend"]))
    # Sixty hours are two days and a half, and hour n costs n.
    assert days == [(24, 7, 1), (24, 7, 1 + 24), (12, 7, 1 + 48)]
    with pytest.raises(UsageError, match="needs each row's date"):
        make("Replay", log=log, daily_budget=7)


def test_a_label_that_recurs_is_a_name_unless_it_marks_subtotals():
    rng = np.random.default_rng(0)
    log = {"audience": rng.choice(["All visitors", "Total", "New"], 20_000), "price": rng.lognormal(size=20_000)}
    log["audience"][rng.random(20_000) < 0.7] = "Buyers"
    log["value"] = np.ones(20_000)
    assert len(read_log(log).prices) == 20_000
    log["audience"][999::1000] = "Subtotal"
    log["price"][999::1000] = 1600
    assert read_log(log, skip_bad_rows=True).skipped == 20


def test_ipinyous_raw_form_says_where_its_clicks_are(read):
    text = "\t".join(["id", "20250101000000001", "1", *"x" * 16, "90", "10", "x", "7", "x"]) + "\n"
    for columns in ({}, {"price": 21, "value": 3}):
        with pytest.raises(UsageError, match="clicks are in a second file"):
            read(text * 3, **columns)


def test_unusual_ways_to_save_two_rows_give_the_same_numbers(read, tmp_path):
    rows = [{"price": 1, "value": 0}, {"price": 2, "value": 3}]
    can_write_string_views = int(pa.__version__.split(".")[0]) >= 21
    ids = pa.array(["a", "b"], pa.string_view() if can_write_string_views else pa.string())
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows).append_column("id", ids), tmp_path / "view.parquet")
    book = openpyxl.Workbook()
    for row in (["price", "value"], [1, 0], [2, 3]):
        book.active.append(row)
    chart = BarChart()
    chart.add_data(Reference(book.active, 1, 1, 1, 3))
    book.create_chartsheet().add_chart(chart)
    book.save(tmp_path / "chart.xlsx")
    logs = [
        read_log(tmp_path / "view.parquet"),
        read_log(tmp_path / "chart.xlsx"),
        read(json.dumps(rows, indent=1)),
        read("# exported today\n" + "\n".join(map(json.dumps, rows))),
        read("price,value\nUSD,count\n1,0\n2,3\n"),
        read(f'price,value,note\n1,0,"{"x" * 140_000}"\n\n,,\n2,3,b\n'),
        read_log({"price": np.array([np.float64(1), "2"], object), "value": [0, 3]}),
        read_log(pd.DataFrame({"price": [1, 2], "value": pd.array([pd.NA, "3"], "string")}), empty_as_zero=True),
        read_log({"price": [1, 2], "value": np.array([np.nan, "3"], object)}, empty_as_zero=True),
        read_log({"price": np.ma.array([1, 9, 2], mask=[0, 1, 0]), "value": [0, 1, 3]}, skip_bad_rows=True),
    ]
    for log in logs:
        assert log.prices.tolist() == [1, 2]
        assert log.values.tolist() == [0, 3]


def test_a_workbook_that_cannot_be_read_says_why(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["price", "value"], [1, "=A2*2"]):
        book.active.append(row)
    book.save(tmp_path / "formula.xlsx")
    with pytest.raises(UsageError, match="B2 holds a formula with no saved value"):
        read_log(tmp_path / "formula.xlsx", empty_as_zero=True)
    with (
        zipfile.ZipFile(tmp_path / "formula.xlsx") as whole,
        zipfile.ZipFile(tmp_path / "damaged.xlsx", "w") as damaged,
    ):
        for name in whole.namelist():
            damaged.writestr(name, re.sub(b"</sheetData>.*", b"", whole.read(name)))
    with pytest.raises(UsageError, match="is damaged"):
        read_log(tmp_path / "damaged.xlsx")
    with pytest.raises(UsageError):
        read('"price,value')
