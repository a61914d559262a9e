"""`ucbros replay` on awkward exports of a known market: a true verdict, or none with the reason."""

import re

import numpy as np
import pytest

from awkward import BLIND, INFERRED, LOGS, MARKET, first_price, second_price, true_gain
from check_replay import answer_under
from check_rule import printed_rule
from ucbros_bench import load
from ucbros_bench.backtest.terms import Target, settle
from ucbros_gym import read_log

pytestmark = pytest.mark.filterwarnings("ignore::ucbros_gym.logs.reader.LogWarning")
_BY_SIGNAL = 4 * MARKET["pctr"] ** 0.3
NO_JITTER = second_price(bid=_BY_SIGNAL, won=MARKET["rival"] <= _BY_SIGNAL)
FLAGS = ["--signal", "pctr", "--bids", 21]


def rule_and_gain(export):
    """The printed rule, in the export's own unit, and its stated gain."""
    log = read_log(export, signal="pctr", **INFERRED)
    answer = answer_under(settle(log, "log", Target(), {}), [], resamples=8)
    multiple, power, highest = printed_rule(answer)
    return (log.as_bid(multiple), power, log.as_bid(highest)), answer.lines[1].gain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("export", "unit"),
    [
        (LOGS["clean"], 1),
        (LOGS["rounded"], 1),
        (LOGS["rounded_with_minimum"], 1),
        (LOGS["cents"], 10),
        (first_price(paid=np.ceil(0.85 * MARKET["bid"] * 4) / 4)[BLIND], 1),
    ],
)
def test_rounded_payments_get_a_rule_whose_true_gain_lies_in_its_interval(export, unit):
    (multiple, power, highest), gain = rule_and_gain(export)
    assert 0 < gain.low < true_gain(unit * multiple, power, unit * highest) < gain.high


@pytest.mark.slow
def test_a_gain_holds_whether_or_not_the_rows_with_no_minimum_could_be_won():
    rule, gain = rule_and_gain(LOGS["filtered"])
    assert 0 < gain.low < true_gain(*rule, can_win=~MARKET["is_filtered"]) < gain.high
    is_hidden = MARKET["is_filtered"] & (MARKET["bid"] < MARKET["rival"])
    rule, gain = rule_and_gain(first_price(minimum_bid_to_win=MARKET["rival"].mask(is_hidden)))
    assert gain.low < true_gain(*rule) < gain.high


@pytest.mark.slow
def test_the_command_plays_both_readings_and_says_which_it_shows(replay, tmp_path):
    output, _ = replay(LOGS["zero_minimums"], *FLAGS, agent="pid")
    assert "assuming that the auctions were first price" in output.splitlines()[0]
    assert "Each interval also holds if those were only outbid" in output
    as_outbid, as_filtered = (load(tmp_path / folder)["total_value"].item() for folder in ("r", "r/filtered"))
    assert as_filtered < as_outbid
    assert re.search(rf"pid +{as_filtered:.0f} ", output)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--auction", "first_price"], ["--auction", "second_price"]])
def test_bids_from_before_shading_get_no_verdict_under_any_flag(replay, flags):
    output, _ = replay(LOGS["shaded"], *FLAGS, *flags, agent=None)
    assert re.match("This log cannot tell: .* export each bid as it was sent", output)
    assert "rule" not in output.lower()


def test_first_price_may_be_named_for_rounded_payments(replay):
    output, _ = replay(LOGS["rounded"].head(4000), *FLAGS, "--auction", "first_price", agent="pid")
    assert "Auction: first price, and a win costs 97.5% of its bid" in output


def test_first_price_is_refused_with_the_cause_where_the_payments_are_the_rivals(refused, tmp_path):
    second_price().to_csv(tmp_path / "log.csv", index=False)
    assert "'paid' does not follow 'bid'" in refused("replay", "log.csv", "--auction", "first_price", "--out", "r")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("export", "flags", "assumes"),
    [
        (NO_JITTER, [], True),
        (NO_JITTER, ["--auction", "second_price"], False),
        (second_price(), [], False),
    ],
)
def test_the_verdict_itself_says_when_second_price_is_only_assumed(replay, export, flags, assumes):
    output, _ = replay(export[BLIND].head(8000), *FLAGS, *flags, agent="pid")
    assert "logged bids" in output.splitlines()[0]
    assert ("assuming that the auctions were second price" in output.splitlines()[0]) == assumes
