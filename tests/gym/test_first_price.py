"""First-price logs: which columns show what, and the prices that are filled in."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from awkward import INFERRED
from helpers import make
from ucbros_gym import UsageError, read_log


def auctions(rows=2000, jitter=0.3, bids_swing=0.0, prices_swing=0.0):
    """A week of auctions, with the hidden truth in `rival`."""
    rng = np.random.default_rng(0)
    quality, price_noise, bid_noise = rng.standard_normal((3, rows))
    days = np.linspace(0, 7, rows, endpoint=False)
    cycle = np.sin(2 * np.pi * days)
    rival = np.exp(0.2 * quality + 0.5 * price_noise + prices_swing * cycle).round(4)
    bid = np.exp(0.3 * quality + jitter * bid_noise + bids_swing * cycle).round(4)
    won = bid >= rival
    at = pd.Timestamp("2025-01-06") + pd.to_timedelta(days, "D")
    columns = {"at": at, "s": np.exp(quality), "bid": bid, "won": won, "paid": bid * won, "click": won & (quality > 1)}
    return pd.DataFrame(columns).assign(rival=rival)


LOG = auctions()
WITH_MINIMUM = LOG.rename(columns={"rival": "minimum_bid_to_win"})


@pytest.mark.parametrize(
    "export",
    [
        WITH_MINIMUM,
        WITH_MINIMUM.drop(columns="won"),
        WITH_MINIMUM.drop(columns="paid"),
        WITH_MINIMUM.drop(columns="bid"),
        WITH_MINIMUM.drop(columns=["won", "paid"]),
        WITH_MINIMUM.drop(columns=["won", "bid"]),
        WITH_MINIMUM.assign(paid=LOG["bid"]),
        WITH_MINIMUM.assign(paid=LOG["bid"]).drop(columns="won"),
        WITH_MINIMUM.assign(paid=LOG["paid"].where(LOG["won"])).drop(columns="won"),
    ],
)
def test_the_minimum_bid_is_the_price_and_the_bid_is_the_spend(export):
    log = read_log(export, **INFERRED)
    assert log.auction == "first_price"
    assert log.feedback == "full"
    np.testing.assert_array_equal(log.prices, LOG["rival"])
    np.testing.assert_array_equal(log.observed.spends(), LOG["paid"])


def test_a_second_price_log_stays_one_beside_a_minimum_bid():
    log = read_log(WITH_MINIMUM.assign(paid=LOG["rival"] * LOG["won"]), **INFERRED)
    assert log.auction == "second_price"
    np.testing.assert_array_equal(log.prices, LOG["rival"])
    assert log.observed.spends().sum() == pytest.approx(LOG["rival"][LOG["won"]].sum())


@pytest.mark.parametrize("share", [0.85, 1.15])
def test_a_fee_is_paid_by_every_bidder_alike(share):
    log = read_log(WITH_MINIMUM.assign(paid=share * LOG["paid"]), **INFERRED)
    np.testing.assert_allclose(log.observed.spends(), share * LOG["paid"])
    np.testing.assert_allclose(log.prices, share * LOG["rival"])
    np.testing.assert_allclose(log.as_bid(log.prices), LOG["rival"])


@pytest.mark.parametrize("unknown", ["", "0", "n/a", "-1"])
@pytest.mark.parametrize(
    ("is_shown", "feedback"),
    [(LOG["won"], "censored"), (~LOG["won"], "bandit"), (LOG.index % 5 > 0, "full"), (LOG.index < 0, "bandit")],
)
def test_a_minimum_bid_that_some_rows_lack_is_filled_in(unknown, is_shown, feedback):
    export = WITH_MINIMUM.assign(minimum_bid_to_win=LOG["rival"].astype(str).where(is_shown, unknown))
    log = read_log(export, signal="s", **INFERRED)
    assert log.feedback == feedback
    np.testing.assert_array_equal(log.prices[is_shown], LOG["rival"][is_shown])
    np.testing.assert_array_equal(log.prices <= LOG["bid"], LOG["won"])
    for bid in (0.7, 1, 1.4):
        assert np.mean(log.prices <= bid) == pytest.approx(np.mean(LOG["rival"] <= bid), abs=0.04)


def test_a_misspelt_minimum_bid_is_no_unknown_one():
    export = WITH_MINIMUM.astype({"minimum_bid_to_win": str})
    export.loc[3, "minimum_bid_to_win"] = "1.2.3"
    with pytest.raises(UsageError, match=r"'1\.2\.3' is not a finite number"):
        read_log(export, **INFERRED)


@pytest.mark.parametrize("column", [np.full(len(LOG), 0.1), 1000 * LOG["rival"], LOG["rival"] / 1000])
def test_a_floor_or_another_unit_is_never_taken_for_the_minimum_bid(column):
    export = LOG.assign(min_bid=column)
    with pytest.warns(UserWarning, match="'min_bid' is not taken for the least bid"):
        assert read_log(export, signal="s", **INFERRED).feedback == "bandit"
    with pytest.raises(UsageError, match="is not taken for the least bid"):
        read_log(export, won="won", bid="bid", min_bid="min_bid")


@pytest.mark.parametrize("columns", [[], ["won"], ["bid"]])
def test_a_floor_that_no_lost_bid_can_check_leaves_a_second_price_log_as_it_is(columns):
    wins = LOG[LOG["won"]]
    log = read_log(wins[["click", *columns]].assign(price=wins["rival"], min_bid=0.1), **INFERRED)
    assert log.auction == "second_price"
    np.testing.assert_array_equal(log.prices, wins["rival"])


def test_first_price_is_only_assumed_with_a_warning():
    with pytest.warns(UserWarning, match="taken to have cost its bid"):
        read_log(WITH_MINIMUM.rename(columns={"paid": "outlay"}), **INFERRED)


def test_a_second_price_log_under_first_price_is_a_what_if():
    second_price = LOG.assign(paid=LOG["rival"].where(LOG["won"]))
    columns = {"won": "won", "bid": "bid", "signal": "s"}
    with pytest.warns(UserWarning, match="taken for the rivals'"):
        env = make("Replay", log=second_price, **columns, auction="first_price").unwrapped
    assert env.problem.feedback == "full"
    np.testing.assert_array_equal(env.scenario.log.prices, read_log(second_price, **columns).prices)


def test_a_flag_called_paid_is_no_price_beside_a_real_one():
    assert read_log({"paid": [1, 1], "price_cpm": [3, 4], "click": [0, 1]}, price_unit="each").prices.tolist() == [3, 4]


def test_wins_that_are_joined_to_the_losses_show_no_drift():
    joined = auctions(20_000).sort_values("won", kind="stable").drop(columns="at")
    with pytest.warns(UserWarning, match="wins stand apart from the losses"):
        log = read_log(joined, signal="s", **INFERRED)
    bids = 0.7 * joined["s"] ** 0.3
    assert np.mean(bids >= log.prices) == pytest.approx(np.mean(bids >= joined["rival"]), abs=0.02)


def test_first_price_is_used_only_if_it_is_named():
    with pytest.warns(UserWarning, match="auction='first_price'"):
        assert read_log(LOG, won="won", bid="bid").auction == "second_price"
    problem = make("Replay", log=LOG, won="won", bid="bid", signal="s", auction="first_price").unwrapped.problem
    assert (problem.auction, problem.feedback) == ("first_price", "bandit")
    problem = make("Replay", log=LOG, won="won", bid="bid", min_bid="rival").unwrapped.problem
    assert (problem.auction, problem.feedback) == ("first_price", "full")


def test_a_log_of_bids_and_wins_alone_is_asked_about():
    with pytest.raises(UsageError, match="--auction first_price"):
        read_log(LOG.drop(columns="paid"), **INFERRED)
    log = read_log(LOG.drop(columns="paid"), won="won", bid="bid", signal="s", auction="first_price")
    np.testing.assert_array_equal(log.observed.spends(), LOG["paid"])


def test_a_mix_of_both_auctions_cannot_tell():
    mixed = LOG.assign(paid=np.where(LOG.index % 2, LOG["paid"], LOG["rival"] * LOG["won"]))
    with pytest.warns(UserWarning, match="cannot tell: .* mixes first price with second"):
        read_log(mixed, **INFERRED)


@pytest.mark.slow
@pytest.mark.parametrize(("bids_swing", "prices_swing"), [(0, 0), (0.4, 0.4), (0.4, 0), (-0.4, 0.4)])
def test_filled_prices_show_what_other_bids_would_win_at_any_hour(bids_swing, prices_swing):
    whole = auctions(60_000, bids_swing=bids_swing, prices_swing=prices_swing)
    log = read_log(whole, signal="s", time="at", **INFERRED)
    assert log.unfit is None
    np.testing.assert_array_equal(log.prices <= whole["bid"], whole["won"])
    is_morning = whole["at"].dt.hour < 12
    for factor in (0.75, 1.3):
        bids = factor * whole["s"] ** 0.3 * np.exp(bids_swing * np.sin(2 * np.pi * whole.index * 7 / len(whole)))
        for hours in (is_morning, ~is_morning):
            assert (bids >= log.prices)[hours].mean() == pytest.approx(
                (bids >= whole["rival"])[hours].mean(), abs=0.025
            )


@pytest.mark.parametrize("time", ["at", None])
def test_bids_that_only_follow_the_signal_and_the_hour_are_no_jitter(time):
    whole = auctions(30_000, jitter=0, bids_swing=0.4, prices_swing=0.4)
    with pytest.warns(UserWarning, match=r"vary by only \d%.*varies it by 30%"):
        assert read_log(whole, signal="s", time=time, **INFERRED).unfit


def test_bids_far_below_or_above_the_usual_one_are_untried():
    whole = auctions(20_000)
    log = read_log(whole, signal="s", **INFERRED)
    usual = whole["s"] ** 0.3
    tail = np.exp(0.3 * stats.norm.ppf(0.99))
    assert np.median(log.reach / usual) == pytest.approx(tail, rel=0.03)
    assert np.median(log.floor / usual) == pytest.approx(1 / tail, rel=0.03)


@pytest.mark.parametrize("name", ["cost", "media_cost_usd", "Spend"])
def test_what_was_paid_is_found_beside_a_minimum_bid(name):
    export = WITH_MINIMUM.drop(columns="paid").assign(**{name: LOG["rival"] * LOG["won"]})
    assert read_log(export, **INFERRED).auction == "second_price"


def test_bids_that_follow_another_column_are_no_jitter():
    whole = auctions(5000)
    level = np.where(whole.index % 2, 1.3, 1.0)
    by_section = whole.assign(bid=level * whole["bid"], paid=level * whole["paid"], section=whole.index % 2)
    with pytest.warns(UserWarning, match="its bids follow 'section'"):
        assert read_log(by_section.drop(columns="rival"), signal="s", **INFERRED).unfit
    assert not read_log(by_section, signal="s", where={"section": 1}, **INFERRED).unfit


def test_a_column_that_follows_the_outcome_or_the_price_alone_explains_no_bid():
    whole = auctions(5000)
    others = {"status": np.where(whole["won"], "served", "outbid"), "id": whole.index, "user": whole.index % 1500}
    others["is_dear"] = whole["rival"] > 1
    assert not read_log(whole.drop(columns="rival").assign(**others), signal="s", **INFERRED).unfit


def test_a_signal_that_the_bids_may_follow_is_pointed_out():
    with pytest.warns(UserWarning, match="Pass --signal 'pctr'"):
        read_log(LOG.rename(columns={"s": "pctr"}), **INFERRED)


@given(
    st.lists(st.tuples(st.sampled_from([0, 0.5, 1, 7, 1e6]), st.booleans(), st.sampled_from([0, 1, 3])), max_size=300)
)
def test_any_blind_log_is_filled_in_on_the_side_that_each_row_shows(rows):
    bids, won, signals = np.array([(1, True, 1), *rows]).T
    won = won == 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        table = {"bid": bids, "won": won, "value": won, "s": signals}
        prices = read_log(table, signal="s", won="won", bid="bid", auction="first_price", detect_totals=False).prices
    np.testing.assert_array_equal(prices <= bids, won)
