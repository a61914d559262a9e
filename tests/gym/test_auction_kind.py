"""A log's kind of auction is shown by its payments, or said to be assumed, or the log says why it cannot tell."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from awkward import BLIND, INFERRED, LOGS, MARKET, first_price, second_price
from check_rule import real_log
from helpers import make
from ucbros_gym import UsageError, read_log

pytestmark = pytest.mark.filterwarnings("ignore::ucbros_gym.logs.reader.LogWarning")


def read(export, **options):
    return read_log(export, **{"signal": "pctr", **INFERRED, **options})


@pytest.mark.slow
@given(
    st.sampled_from([np.floor, np.ceil, np.rint]),
    st.sampled_from([0.01, 0.05, 0.1, 0.25]),
    st.sampled_from([0.7, 0.85, 1, 1.2]),
    st.booleans(),
    st.sampled_from([[], ["minimum_bid_to_win"], ["minimum_bid_to_win", "won"]]),
)
def test_any_fee_and_rounding_leave_a_log_first_price(rounded, step, fee, fee_comes_first, dropped):
    bid = MARKET["bid"]
    paid = rounded(fee * bid / step) * step if fee_comes_first else fee * rounded(bid / step) * step
    export = first_price(paid=paid).drop(columns=dropped)
    log = read(export)
    assert (log.auction, log.unfit, log.is_auction_assumed) == ("first_price", None, False)
    np.testing.assert_array_equal(log.observed.spends(), export["paid"])
    # So a replayed bidder is charged what the logged one was.
    assert log.observed.bids[log.observed.won].sum() == pytest.approx(export["paid"].sum(), rel=0.006)


def test_bids_that_were_logged_to_the_cent_still_follow_their_payments():
    assert read(first_price(bid=(MARKET["bid"] / 10).round(2), paid=MARKET["bid"] / 10)[BLIND]).auction == "first_price"


SHADED = LOGS["shaded"][BLIND]
TWO_FEES = LOGS["two_fees"]
_WON = SHADED["won"]
_PAID_OR_RIVAL = SHADED["paid"].where(_WON, MARKET["rival"])
NO_VERDICT = {
    "shaded": (LOGS["shaded"], "cost more than 'minimum_bid_to_win', so it is first price.*as it was sent"),
    "slightly shaded": (first_price(bid=MARKET["bid"] * np.linspace(1, 1.08, len(MARKET))), "as it was sent"),
    "shaded, no minimum": (SHADED, "do not look like second price.*as it was sent"),
    "two fees": (TWO_FEES, "'exchange': 100% at 'gross' and 85% at 'net'.*--where 'exchange=gross'"),
    "two fees, rounded": (TWO_FEES.round({"paid": 1}), "depends on 'exchange'"),
    "two fees, no column": (TWO_FEES.drop(columns="exchange"), "either 85% or 100% of its bid"),
    "shaded, paid as the minimum": (LOGS["shaded"].assign(minimum_bid_to_win=_PAID_OR_RIVAL), "as it was sent"),
    "shaded, bid as the lost price": (SHADED.assign(paid=SHADED["paid"].where(_WON, SHADED["bid"])), "as it was sent"),
    "shaded, with lost prices": (SHADED.assign(paid=_PAID_OR_RIVAL), "as it was sent"),
    "under the minimum": (first_price(paid=MARKET["bid"] * (0.4 + MARKET["shading"] / 5)), "as it was sent"),
    "very coarse": (first_price(paid=MARKET["bid"].round())[BLIND], "very coarse rounding.*remove 'paid'"),
    "a flat fee": (first_price(paid=MARKET["bid"] + 0.3)[BLIND], "by no fixed share"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", NO_VERDICT)
@pytest.mark.parametrize("auction", [INFERRED["auction"], "first_price"])
def test_a_log_that_cannot_tell_says_why_and_still_opens(case, auction):
    export, reason = NO_VERDICT[case]
    with pytest.warns(UserWarning, match=f"This log cannot tell: .*{reason}"):
        assert read(export, auction=auction).unfit
    with pytest.warns(UserWarning, match="This log cannot tell"):
        make("Replay", log=export, won="won", bid="bid", signal="pctr").reset(seed=0)


def test_the_advice_to_those_logs_can_be_followed():
    assert read(TWO_FEES, where={"exchange": "net"}).paid_share == pytest.approx(0.85)
    log = read(NO_VERDICT["very coarse"][0].drop(columns="paid"), auction="first_price")
    assert (log.auction, log.unfit) == ("first_price", None)


def test_a_shaded_log_keeps_its_minimum_and_gets_no_verdict_under_any_name():
    assert read(LOGS["shaded"]).names["min_bid"] == "minimum_bid_to_win"
    assert "as it was sent" in read(LOGS["shaded"], auction="second_price").unfit
    assert "as it was sent" in read(LOGS["shaded"], min_bid="minimum_bid_to_win").unfit


@pytest.mark.parametrize(
    "export",
    [second_price(), second_price()[BLIND], second_price(paid=np.floor(MARKET["rival"] * 10) / 10)[BLIND]],
)
def test_a_second_price_log_is_shown_to_be_one(export):
    log = read(export)
    assert (log.auction, log.unfit, log.is_auction_assumed) == ("second_price", None, False)


@pytest.mark.parametrize("bid", [MARKET["bid"], 4 * MARKET["pctr"] ** 0.3])
def test_a_floor_under_the_name_of_a_minimum_leaves_a_second_price_log_its_verdict(bid):
    with pytest.warns(UserWarning, match="is not taken for the least bid"):
        assert read(second_price(bid=bid, won=bid >= MARKET["rival"], minimum_bid_to_win=0.2)).unfit is None


def test_an_uneven_fee_on_the_minimum_is_not_called_first_price():
    flat_fee = second_price(paid=MARKET["rival"] + 0.15)
    assert "before any fee" in read(flat_fee).unfit
    overruled = read(flat_fee, auction="second_price")
    assert (overruled.unfit, overruled.is_auction_assumed) == (None, True)
    paid = MARKET["rival"] * np.where(MARKET["exchange"] == "net", 1.1, 1)
    log = read(second_price(paid=paid, exchange=MARKET["exchange"]))
    assert log.auction == "second_price"
    assert "100% at 'gross' and 110% at 'net'" in log.unfit


def test_a_fee_on_a_few_levels_of_bid_is_first_price_beside_a_minimum():
    bid = 1 + MARKET.index.to_series() % 5 / 2
    log = read(first_price(bid=bid, paid=0.85 * bid, won=bid >= MARKET["rival"]))
    assert (log.auction, log.unfit, log.paid_share) == ("first_price", None, pytest.approx(0.85))


def test_a_minimum_that_only_repeats_the_payments_shows_nothing_without_bids():
    assert read(first_price(minimum_bid_to_win=_PAID_OR_RIVAL).drop(columns="bid")).is_auction_assumed


@pytest.mark.parametrize(
    "export",
    [
        second_price().drop(columns="won"),
        second_price(minimum_bid_to_win=np.nan).assign(paid=MARKET["rival"]).drop(columns="won"),
    ],
)
def test_a_second_price_log_needs_no_column_of_wins_where_its_amounts_show_them(export):
    log = read(export)
    assert log.unfit is None
    np.testing.assert_array_equal(log.observed.won, _WON)


@given(st.integers(0, 10**4), st.integers(1, 12), st.sampled_from(list(LOGS)), st.booleans(), st.booleans())
def test_a_short_log_opens_or_is_refused_with_a_reason(start, rows, name, is_second_price, has_outcomes):
    export = (second_price()[BLIND] if is_second_price else LOGS[name])[start : start + rows]
    try:
        log = read(export.assign(click=export["click"] * has_outcomes), detect_totals=False)
    except UsageError as error:
        assert re.search("No auction of this log was won|is not taken for the least bid", str(error))
    else:
        assert len(log.prices) == rows


def test_a_short_log_whose_high_bids_all_lost_opens():
    export = {"bid": [1, 1.2, 1.4, 1.6, 1.8, 2], "won": [1, 1, 0, 0, 0, 0], "paid": [0.5, 0.9, 0, 0, 0, 0]}
    assert read(export | {"click": [1, 0, 0, 0, 0, 0]}, signal=None).is_auction_assumed


@pytest.mark.parametrize("fee", [0.85, 1.15])
@pytest.mark.parametrize("columns", [BLIND, [*BLIND, "minimum_bid_to_win"]])
def test_a_fee_at_second_price_is_taken_out_of_the_rivals_bids(columns, fee):
    log = read(second_price(paid=fee * MARKET["rival"])[columns])
    assert (log.auction, log.unfit) == ("second_price", None)
    for bid in (1.2, 1.8, 2.4):
        assert np.mean(log.as_bid(log.prices) <= bid) == pytest.approx(np.mean(MARKET["rival"] <= bid), abs=0.02)


@pytest.mark.parametrize(
    "export",
    [
        second_price(bid=2.0, won=MARKET["rival"] <= 2),
        second_price().query("won"),
        second_price().drop(columns=["bid", "won"]).assign(paid=MARKET["rival"]),
        second_price().head(200),
    ],
)
def test_a_log_that_cannot_be_checked_is_assumed_to_be_second_price_unless_that_is_named(export):
    export = export.drop(columns="minimum_bid_to_win")
    log = read(export)
    assert (log.auction, log.unfit, log.is_auction_assumed) == ("second_price", None, True)
    assert not read(export, auction="second_price").is_auction_assumed


def test_bids_that_follow_an_unnamed_signal_get_a_question_that_either_flag_answers():
    rival = MARKET["rival"] * (20 * MARKET["pctr"]) ** 0.6
    export = second_price(paid=rival, won=MARKET["bid"] >= rival)[BLIND]
    assert "--signal 'pctr'" in read(export, signal=None).unfit
    assert read(export).unfit is None
    with pytest.warns(UserWarning, match="read as second price, as named, though"):
        assert read(export, signal=None, auction="second_price").unfit is None


@given(st.integers(0, 10**6), st.integers(5, 60), st.sampled_from([100, 5000]), st.booleans())
def test_whole_prices_and_their_ties_never_pass_for_first_price(seed, highest, rows, wins_ties):
    prices, bids = np.random.default_rng(seed).integers(1, [[highest], [highest + 12]], (2, rows))
    won = bids >= prices if wins_ties else bids > prices
    log = read_log({"bid": bids, "won": won, "price": prices * won, "value": won}, detect_totals=False, **INFERRED)
    assert (log.auction, log.unfit, log.paid_share) == ("second_price", None, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("campaign", "power", "cycle"), [(2997, 1, None), (2997, 0, -1), (1458, 2.5, 1)])
@pytest.mark.parametrize("jitter", [0, 0.1, 0.3])
def test_a_real_log_passes_at_second_price_and_fails_with_shaded_payments(data, campaign, power, cycle, jitter):
    whole = real_log(data / f"ipinyou_{campaign}.txt", power, jitter, cycle).head(60_000)
    won = whole["bid"] >= whole["price"]
    options = {"signal": "signal", "time": None if cycle is None else "time"}
    log = read(whole.assign(won=won, price=whole["price"] * won), **options)
    assert (log.unfit, log.is_auction_assumed) == (None, jitter == 0)
    before_shading = whole["bid"] / np.random.default_rng(0).uniform(0.55, 0.95, len(whole))
    assert read(whole.assign(won=won, price=whole["bid"] * won, bid=before_shading), **options).unfit


@pytest.mark.parametrize("name", ["empty_minimums", "zero_minimums"])
@pytest.mark.parametrize("repeats_bid_as_price", [False, True])
def test_a_row_with_no_minimum_and_no_outcome_was_lost(name, repeats_bid_as_price):
    export = LOGS[name].assign(price=MARKET["bid"]) if repeats_bid_as_price else LOGS[name]
    with pytest.warns(UserWarning, match="may never have reached an auction"):
        log = read(export)
    np.testing.assert_array_equal(log.observed.won, LOGS["filtered"]["won"])
    np.testing.assert_array_equal(np.isinf(log.if_filtered().prices), MARKET["is_filtered"])
    assert np.isfinite(log.prices).all()


def test_rows_with_no_minimum_that_may_be_wins_get_a_question():
    export = first_price(minimum_bid_to_win=MARKET["rival"].mask(MARKET["is_filtered"]))
    assert "which of them were won" in read(export.drop(columns=["won", "paid"])).unfit
    assert read(export.drop(columns="won")).unfit is None


@pytest.mark.parametrize("name", ["auction_minimum_bid_to_win", "AUCTION_MIN_TO_WIN", "Auction min bid to win (CPM)"])
def test_the_minimum_is_found_under_its_macros_name(name):
    assert read(first_price().rename(columns={"minimum_bid_to_win": name})).names["min_bid"] == name


def test_a_log_that_never_shows_a_lost_price_has_no_second_reading():
    assert read(second_price()[BLIND]).if_filtered() is None
