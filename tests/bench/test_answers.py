"""What `ucbros replay` tells an advertiser, against what is true."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import check_replay
from check_replay import Market, answer_on, cut
from check_rule import real_log
from helpers import markdown_table
from ucbros_bench import evaluate, load
from ucbros_bench.backtest import readings
from ucbros_bench.backtest.terms import Target, logged_spend, settle
from ucbros_gym import read_log

ROW = np.arange(1000)
WON = ROW % 2
# Unless its signal is named, `export` fails the check for that.
SECOND_PRICE = ["--auction", "second_price"]


def export(rows=4000, **columns):
    whole = Market(rows, 0.1).draw(0)
    won = whole["bid"] >= whole["price"]
    return whole.assign(won=won, price=whole["price"].where(won), value=whole["value"].where(won), **columns)


@pytest.mark.slow
@pytest.mark.renders
def test_output_and_report_open_with_the_answer_and_keep_every_caveat(cli, tmp_path):
    log = export(campaign=["a", "b"] * 2000)
    log.loc[7, "signal"] = -1
    log.to_csv(tmp_path / "log.csv", index=False)
    quick = ["--agent", "paced-ros", "--seeds", 1, "--jobs", 1]
    status, output, _ = cli("replay", "log.csv", *quick, "--signal", "signal", "--skip-bad-rows", "--out", "r")
    assert status == 0
    assert output.startswith("This log cannot tell whether any bidder beats the logged bids")
    assert max(map(len, output.splitlines())) <= 100
    table = markdown_table(tmp_path / "r/tables.md", "delivers").set_index("bidder")
    kept = log.drop(7)
    run = load(tmp_path / "r").iloc[0]
    assert table.loc["as-logged"].tolist()[:2] == [f"{kept['value'].sum():.0f}", f"{kept['price'].sum():,.0f}"]
    assert run["budget"] == pytest.approx(kept["price"].sum())
    assert run["logged_spend"] == pytest.approx(kept["price"].sum())
    gain_with_interval = table.loc["paced-ros"].iloc[3]
    assert float(gain_with_interval.split()[0]) == run["total_value"] - kept["value"].sum()
    assert 0 < run["filled_value"] < run["total_value"]
    assert cli("report", "r")[0] == 0
    page = html.unescape((tmp_path / "r/report.html").read_text())
    first_screen = page.partition("<details>")[0]
    for said in (
        output.splitlines()[0],
        "Next: it may be",
        "Bad rows skipped: 1.",
        "Several campaigns",
        "Rivals do not",
    ):
        assert said in output
        assert said in first_screen
        assert page.count(said) == 1
    for folded in ("Leaderboard", "V, the optimum", "shortfall", "resamples"):
        assert folded not in first_screen + output
    assert "V, the optimum" in page
    assert list(tmp_path.glob("r/figures/*rule*.pdf"))


@pytest.mark.slow
def test_plain_money_cpm_and_micros_give_one_table(replay):
    outputs = []
    for unit, factor in (("each", 1e-3), ("cpm", 1), ("micros", 1e3)):
        log = export()
        log[["price", "bid"]] = (log[["price", "bid"]] * factor).round(8)
        output, warnings = replay(log, "--price-unit", unit, "--target-cpa", 0.01, "--signal", "signal")
        assert "warning" not in warnings
        outputs.append(re.sub(r"The best rule.*", "", output.partition("Read ")[0]))  # that is in the log's own unit
    plain, cpm, micros = outputs
    assert "as-logged" in plain
    assert cpm == plain
    assert micros == plain


@pytest.mark.parametrize(
    ("columns", "flags", "unit"),
    [
        ({"price": 2 + ROW % 3, "click": ROW % 100 == 0}, ["--target-cpa", 0.5], "cpm"),
        ({"price": 2 + ROW % 3, "click": ROW % 100 == 0}, ["--budget", 2], "cpm"),
        ({"price": 2000 + 1000 * (ROW % 3), "revenue": (ROW % 100 == 0) * 1.5}, ["--budget", 2], "micros"),
    ],
)
def test_terms_that_are_far_from_the_logs_figures_get_a_warning_before_the_runs(replay, columns, flags, unit):
    assert f"pass --price-unit {unit}" in replay(columns, *flags)[1]
    assert "--price-unit" not in replay(columns, *flags, "--price-unit", unit)[1]


@pytest.mark.slow
@pytest.mark.parametrize("lost", [{"price": 4 * WON}, {"bid": 5, "price": np.where(WON, 4, np.nan)}])
def test_a_budget_that_buys_every_known_row_ranks_nobody_and_names_one_that_does(replay, tmp_path, lost):
    columns = {"won": WON, "click": ROW % 20 == 1, **lost}
    assert "cannot rank bidders at this budget, which would buy nearly every" in replay(columns)[0]
    # That is half of what the 500 wins cost, at 4 each.
    assert "it can at --budget 1000." in replay(columns)[0]
    output, _ = replay(columns, "--budget", 500)
    assert "cannot" not in output
    assert "no gain over as-logged to state" in output
    assert load(tmp_path / "r")["wins"].item() in (500 / 4 - 1, 500 / 4)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda log: log[log["won"]].drop(columns="won").assign(price=log["bid"]), "it is first price"),
        (lambda log: log.assign(bid=1000 * log["bid"]), "a won auction usually paid"),
        (lambda log: log.assign(signal=log["signal"] * log["won"]), "its signal is 0 on every lost row"),
    ],
)
def test_a_log_that_shows_no_rivals_prices_gets_no_verdict(replay, tmp_path, spoil, reason):
    output, warnings = replay(spoil(export()), "--signal", "signal")
    assert f"cannot tell: {reason}" in warnings
    assert f"cannot tell: {reason}" in output
    assert "paced-ros" not in output
    assert not list(tmp_path.glob("r*/resampled"))


def test_a_guessed_column_that_shows_no_losses_changes_nothing(replay):
    wins = export().dropna().drop(columns="won")
    wins.iloc[0, 0] = 9
    assert "as-logged" not in replay(wins)[0]
    assert "as-logged" not in replay(wins.assign(win=wins["price"]))[0]


def test_a_gain_that_comes_from_a_missed_target_is_not_called_more_outcomes(replay):
    output, _ = replay(export(), "--target-cpa", 4, *SECOND_PRICE)
    sentence = next(line for line in output.splitlines() if "logged bids" in line)
    assert "once violations are charged" in sentence
    assert "missed the target" in sentence


def test_a_daily_budget_is_kept_on_each_day(replay, tmp_path):
    times = pd.date_range("2025-01-01 12:00", periods=4000, freq="min")
    replay(export(date=times)[::-1], "--time", "date", "--daily-budget", 150, *SECOND_PRICE)
    days = load(tmp_path / "r")
    assert days["horizon"].tolist() == [12 * 60, 24 * 60, 24 * 60, 4000 - 60 * 60]  # a row a minute, from noon
    assert (days["total_spend"] <= 150 + 1e-9).all()
    assert days["total_spend"].min() > 140


def test_days_on_which_the_logged_bids_broke_the_daily_budget_are_counted(replay):
    times = pd.date_range("2025-01-01", periods=4000, freq="min")  # two whole days, and a short one
    log = export(date=times)
    output, _ = replay(log, "--time", "date", "--daily-budget", log["price"].sum() / 3, *SECOND_PRICE)
    assert "The logged bids broke the daily budget on 2 of the days" in output


def test_a_summary_is_refused_and_counts_are_no_money(replay, refused, tmp_path):
    assert "so a budget alone" in replay({"price": 1, "clicks": np.where(ROW == 0, 2, ROW % 50 == 0)})[0]
    pd.DataFrame({"day": range(30), "impressions": 50_000, "cost": 100, "clicks": 40}).to_csv(tmp_path / "daily.csv")
    assert "a summary, not a log" in refused("replay", "daily.csv", "--price", "cost", "--out", "d")
    assert "COL=VALUE" in refused("replay", "log.csv", "--where", "shoes", "--out", "d")


@pytest.mark.parametrize("count", ["displays", "Total impressions", "impression_count", "Impr", "# of Imps", "volume"])
def test_a_summary_is_known_by_its_counts_whatever_they_are_called(refused, tmp_path, count):
    pd.DataFrame({count: [50_000] * 30, "price": 100, "clicks": 60}).to_csv(tmp_path / "daily.csv")
    assert "a summary, not a log" in refused("replay", "daily.csv", "--out", "d")


@pytest.mark.parametrize("name", ["impression_id", "auction id", "display_width", "click_time"])
def test_a_number_that_counts_nothing_makes_no_summary(name):
    assert read_log({name: 300 + ROW, "price": 1 + ROW % 3, "value": ROW % 2}).summary is None


def test_money_is_shown_in_the_logs_own_unit(replay, tmp_path):
    output, _ = replay({"win_price_cpm": 16 + ROW % 3, "click": ROW % 5 == 0}, "--price-unit", "cpm")
    assert "price 'win_price_cpm'" in output
    assert "typically cost 17 (CPM)" in output
    assert "from 0 to 18 (CPM)" in (tmp_path / "r/manifest.json").read_text()


def test_advice_on_a_log_with_no_header_can_be_followed(cli, refused, tmp_path):
    (tmp_path / "two.txt").write_text("3,1\n4,0\n")
    assert "--price 1 --value 2" in refused("replay", "two.txt", "--out", "r")
    assert read_log(tmp_path / "two.txt", price=1, value=2).prices.tolist() == [3, 4]


def noise_log():
    rng = np.random.default_rng(0)
    return {"price": rng.integers(1, 30, 8000), "click": rng.random(8000) < 0.0034, "noise": rng.random(8000)}


@pytest.mark.slow
def test_a_useless_signal_inflates_v_but_changes_no_verdict():
    logs = [read_log(noise_log(), signal=signal) for signal in (None, "noise")]
    answers = [answer_on(log, ["paced-ros", "dual-pacing"], order="logged") for log in logs]
    assert answers[0].verdict == answers[1].verdict
    assert answers[0].verdict.startswith("This log cannot tell")
    assert answers[0].table("") == answers[1].table("")
    with_its_user = answer_on(logs[1], ["paced-ros", "contextual-ros"], resamples=10, order="logged")
    assert with_its_user.verdict.startswith("This log cannot tell")
    plain, noisy = (settle(log, "", Target(), {}).setting for log in logs)
    assert noisy.env.oracle.value > 1.1 * plain.env.oracle.value
    assert noisy.about_log["cross_fitted_value"] < 1.1 * plain.env.oracle.value


@pytest.mark.slow
def test_a_log_in_its_own_order_is_shown_as_one_sample(cli, tmp_path):
    log = noise_log()
    terms = {"signal": "noise", "order": "logged", "horizon": 8000, "budget": 3e4, "ros_target": 0}
    evaluate("paced-ros", "Replay", 3, log=log, **terms, out=tmp_path)
    cli("report", tmp_path)
    row = markdown_table(tmp_path / "tables.md", ": means").iloc[0]
    assert row["runs"] == "1 sample"
    assert "±" not in "".join(row)
    page = (tmp_path / "report.html").read_text()
    assert f"resting on {log['click'].sum()} rows" in page
    assert "V is inflated" in page


@pytest.mark.slow
@pytest.mark.parametrize("order", ["logged", "sample"])
def test_an_interval_has_the_width_that_the_logs_clicks_allow(order):
    log = cut(Market(3000, 0.025, is_noise=True).draw(0))
    _, never_bids = answer_on(log, ["constant:share=0"], order=order).lines
    clicks = log.observed.values.sum()
    assert never_bids.gain.mean == -clicks
    # A count's standard error is its root, and a 95% interval reaches about two of those.
    reach = never_bids.gain.high + clicks
    assert 1.5 < reach / clicks**0.5 < (2.6 if order == "logged" else 3.7)
    _, among_many, *_ = answer_on(log, [f"constant:share={share}e-9" for share in range(4)], order=order).lines
    assert among_many.gain.high + clicks > 1.25 * reach


@pytest.mark.slow
def test_the_interval_of_the_gain_covers_the_truth_and_noise_is_no_gain(monkeypatch):
    """A small version of `check_replay.py`, so the shares are pooled."""
    monkeypatch.setattr(readings, "RESAMPLES", 8)
    real, _ = check_replay.coverage(Market(1500, 0.05), logs=12, truth_logs=60)
    noise, called_a_gain = check_replay.coverage(Market(1500, 0.05, is_noise=True), logs=12, truth_logs=60)
    assert np.mean([*real.values(), *noise.values()]) >= 0.9
    assert called_a_gain == 0


@pytest.mark.parametrize(("timid_share", "is_vouched_for"), [(0.3, True), (0.7, False)])
def test_a_bidder_that_mostly_bids_where_the_log_never_did_gets_no_verdict(timid_share, is_vouched_for):
    rng = np.random.default_rng(0)
    is_timid = rng.random(4000) < timid_share
    signal = np.where(is_timid, 0.001, 1.0)
    whole = pd.DataFrame(
        {"price": rng.random(4000), "value": signal, "signal": signal, "bid": np.where(is_timid, 0.1, 2)}
    )
    answer = answer_on(cut(whole), ["constant:share=0.5"], resamples=2, budget=300, bids=11, max_bid=1)
    assert answer.lines[1].untried_share == pytest.approx(timid_share, abs=0.03)
    assert answer.lines[1].is_vouched_for == is_vouched_for
    assert ("cannot tell how" not in answer.verdict) == is_vouched_for


@pytest.mark.slow
def test_the_sample_export_shows_a_real_gain(cli, monkeypatch):
    monkeypatch.setattr(readings, "RESAMPLES", 5)
    status, output, errors = cli("replay", "--agent", "contextual-ros", "--bids", 21, "--seeds", 1, "--out", "r")
    assert status == 0
    assert "warning" not in errors
    assert "contextual-ros would have done better" in output


def with_logging_bidder(path, kind):
    """A whole iPinYou log with pCTR as its value, and bids that win 40% of it: "flat", or pCTR's with "jitter"."""
    return real_log(path, power=0, jitter=0) if kind == "flat" else real_log(path, power=1, jitter=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("campaign", "kind"), [(2997, "jitter"), (1458, "jitter"), (1458, "flat")])
def test_a_cut_of_a_real_log_gives_the_whole_ones_values_or_says_that_it_cannot(data, campaign, kind):
    whole = with_logging_bidder(data / f"ipinyou_{campaign}.txt", kind).head(40_000)
    log = cut(whole)
    budget = logged_spend(log) / 2
    answer = answer_on(log, resamples=2, budget=budget)  # no interval is needed here
    truth = check_replay.values_on_whole(whole, budget, seeds=3)
    assert len(answer.lines) == 3
    for line in answer.lines[1:]:
        is_excused = kind != "jitter" and not line.is_vouched_for and "cannot tell" in answer.verdict
        if not is_excused:
            assert line.outcomes == pytest.approx(truth[line.bidder], rel=0.08)
