"""The rule that `ucbros replay` fits, and its answer on first-price logs."""

import re

import numpy as np
import pandas as pd
import pytest

import check_rule
from check_replay import BLIND, FIRST, KINDS, SECOND, answer_under, cut, exported
from check_rule import Market, Truth, printed_rule
from ucbros_bench import evaluate, load
from ucbros_bench.backtest import rule
from ucbros_bench.backtest.lines import with_gains
from ucbros_bench.backtest.rule_runs import RuleRuns, run_rule
from ucbros_bench.backtest.terms import Target, settle
from ucbros_bench.core.stats import NO_ESTIMATE, resampled_interval
from ucbros_bench.plan.match import Match
from ucbros_bench.report.answer import Line
from ucbros_gym import Problem
from ucbros_gym.logs import read_log

NORMAL = np.random.default_rng(0).standard_normal(100_000)


def rows_of(whole):
    columns = (whole[name].to_numpy() for name in ("signal", "price", "value"))
    return rule.Rows(*columns, folds=np.arange(len(whole)) % rule.FOLDS, logged=None)


def one_episode(budget):
    return rule.Budgets(lengths=np.array([1]), amounts=np.array([budget]))


def problem_of(whole, kind, ros_target=0):
    highest = whole["price"].max()
    auction = "second_price" if kind == SECOND else "first_price"
    return Problem([0, highest], 1, budget=1, ros_target=ros_target, max_bid=highest, max_value=1, auction=auction)


@pytest.mark.parametrize("kind", [SECOND, FIRST])
@pytest.mark.parametrize("has_target", [False, True])
def test_the_fit_finds_what_a_plain_search_finds(kind, has_target):
    whole = Market(kind, 300, "gain").draw(0, rows=20_000)
    value, budget = Truth(whole, kind).logged
    truth = Truth(whole, kind, target=1.3 * value / budget * has_target)
    fitted = rule.fit(rows_of(whole), one_episode(budget), problem_of(whole, kind, truth.target))[-1].rule
    value, spend = truth.delivery(fitted.bids(whole["signal"].to_numpy()))
    assert value == pytest.approx(truth.best(), rel=0.01)
    assert spend <= 1.001 * budget
    assert value >= 0.999 * truth.target * spend


@pytest.mark.parametrize("auction", ["second_price", "first_price"])
@pytest.mark.parametrize(
    ("ties", "reserve", "share_won"),
    [("win", 0, 0.75), ("split", 0, 0.5), ("lose", 0, 0.25), ("lose", 2, 0.25), ("win", 2.5, 0)],
)
def test_a_rule_wins_a_tie_as_often_as_the_env_lets_any_bidder(auction, ties, reserve, share_won):
    table = pd.DataFrame({"price": [1.0, 2.0, 2.0, 3.0] * 500, "value": 1.0, "signal": np.linspace(0.1, 0.9, 2000)})
    given = {"auction": auction, "ties": ties, "reserve": reserve, "budget": 1e6, "order": "logged", "bids": 4}
    terms = settle(read_log(table, signal="signal"), "log", Target(roas=0), given)
    always_two = [rule.Fit(rule.Rule(multiple=2, power=0, highest=3), is_held_back=False)] * (rule.FOLDS + 1)
    played = run_rule(always_two, terms, Match(terms.setting, [], [0]), names=[], shows_progress=False).real
    by_env = evaluate("constant:index=2", "Replay", 1, **terms.setting.arguments)
    assert played["total_value"].item() == share_won * 2000
    for total in ("total_value", "total_spend"):
        assert played[total].item() == pytest.approx(by_env[total].item(), rel=0.05)


def test_the_fit_counts_a_tie_at_its_highest_bid_by_its_chance():
    whole = pd.DataFrame({"price": [1.0, 2.0] * 500, "value": 1.0, "signal": 1.0})
    problem = Problem([0, 2], 1, budget=1, ros_target=0, max_bid=2, max_value=1, ties="split")
    # The cheap rows cost 500, and half of the dear ones 500 more. All of those would not fit the budget.
    fitted = rule.fit(rows_of(whole), one_episode(1001), problem)[-1].rule
    assert fitted.bids(np.ones(1)) == 2


@pytest.mark.parametrize("ties", ["lose", "split"])
def test_rounding_does_not_turn_a_price_that_the_fit_beat_into_a_tie(ties):
    whole = pd.DataFrame({"price": ([3.0] * 5 + [10.0] * 3 + [40.0]) * 200, "value": 1.0, "signal": 1.0})
    problem = Problem([0, 50], 1, budget=1, ros_target=0, max_bid=50, max_value=1, ties=ties)
    budget = 1.05 * whole.query("price <= 10")["price"].sum()
    fitted = rule.fit(rows_of(whole), one_episode(budget), problem)[-1].rule
    assert 10 < fitted.bids(np.ones(1)) < 40


def test_a_short_days_budget_is_not_lent_to_the_whole_days():
    whole = Market(FIRST, 300, "gain").draw(0, rows=20_000)
    with_a_stub = rule.Budgets(lengths=np.array([9900, 9900, 200]), amounts=np.full(3, 2000))
    fitted = rule.fit(rows_of(whole), with_a_stub, problem_of(whole, FIRST))[-1].rule
    _, spend = Truth(whole, FIRST).delivery(fitted.bids(whole["signal"].to_numpy()))
    assert spend == pytest.approx(2000 * 20_000 / 9900, rel=0.02)


@pytest.mark.slow
def test_a_rule_that_only_meets_the_target_is_not_said_to_win_more():
    whole = Market(SECOND, 3000, "gain").draw(0)
    value, spend = Truth(whole, SECOND).logged
    terms = settle(cut(whole), "log", Target(roas=1.6 * value / spend), {})
    answer = answer_under(terms, [], resamples=4)
    assert answer.lines[1].outcomes < value
    assert f"the logged bids missed the target with {value:,.0f}" in answer.steps[0]


def test_a_folds_bids_owe_nothing_to_its_own_outcomes():
    whole = Market(FIRST, 300, "gain").draw(0)
    rows = rows_of(whole)
    in_fold = rows.folds == 2
    flipped = rows._replace(values=np.where(in_fold, 5.0 * (rows.signals < np.median(rows.signals)), rows.values))
    problem = problem_of(whole, FIRST, ros_target=0.12)
    bids, other_bids = (
        rule.held_out_bids(rule.fit(each, one_episode(2000), problem), each) for each in (rows, flipped)
    )
    np.testing.assert_array_equal(bids[in_fold], other_bids[in_fold])
    assert (bids[~in_fold] != other_bids[~in_fold]).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_true_gain_is_declared_within_its_interval_by_a_rule_near_the_best(kind):
    market = Market(kind, 3000, "gain")
    trial = check_rule.trial(market, market.draw(0), resamples=8)
    assert trial.covers
    assert trial.declares_gain
    assert trial.share_of_best > 0.97


@pytest.mark.slow
def test_a_log_whose_prices_are_guessed_too_low_gets_an_interval_that_reaches_down_to_the_truth():
    market = Market(BLIND, 3000, "gain")
    terms = settle(cut(market.draw(13), BLIND), "log", Target(roas=0), {})
    answer = answer_under(terms, [])
    truth = Truth(market.draw(10**6, rows=10**6), BLIND)
    true_gain = (truth.of_rule(*printed_rule(answer))[0] - truth.logged[0]) * terms.rounds / 10**6
    gain = answer.lines[1].gain
    assert gain.low < true_gain < 0.85 * gain.mean
    assert gain.mean - gain.low > gain.high - gain.mean


@pytest.mark.parametrize("errors", [NORMAL, abs(NORMAL), NORMAL.clip(min=0), NORMAL + 1])
@pytest.mark.parametrize("side", [1, -1])
def test_a_lopsided_interval_holds_errors_that_lean_to_one_side(errors, side):
    gains = pd.Series(100 + side * errors)
    gain = resampled_interval(100, gains, is_lopsided=True)
    assert max((gains < gain.low).mean(), (gains > gain.high).mean()) < 0.027
    assert gain.high - gain.low < 6


def test_a_lead_over_the_rule_allows_for_the_rules_luck_as_its_own_gain_does():
    ours, other = (Line(name, net, 1, 0, NO_ESTIMATE) for name, net in (("rule", 110), ("pid", 100)))
    nets = pd.DataFrame({"rule": 110 - 8 * abs(NORMAL[:30]), "pid": 100.0})
    runs = RuleRuns(fit=None, label="rule", real=None, resampled=None)
    _, behind = with_gains([ours, other], ours, nets, runs)
    ahead, _ = with_gains([ours, other], other, nets, runs)
    assert behind.gain.high == pytest.approx(-ahead.gain.low)
    assert behind.gain.high > 0  # though the rule leads by over twice the resamples' standard deviation


def test_a_rule_that_ignores_the_signal_is_called_a_flat_bid():
    whole = Market(SECOND, 3000, "gain").draw(0)
    backwards = whole.assign(signal=whole["signal"].min() / whole["signal"])
    answer = answer_under(settle(cut(backwards), "log", Target(roas=0), {}), [], resamples=2)
    assert printed_rule(answer)[1] == 0
    assert "That is a flat bid" in " ".join(answer.steps)


@pytest.mark.parametrize(("tighter_by", "is_missed"), [(1.02, False), (1.3, True)])
def test_a_rule_that_misses_the_target_is_said_to(tighter_by, is_missed):
    whole = Market(SECOND, 300, "gain").draw(0)
    value, spend = Truth(whole, SECOND).logged
    target = tighter_by * value / spend
    answer = answer_under(settle(cut(whole), "log", Target(roas=target), {}), [], resamples=2)
    line = answer.lines[1]
    assert (line.outcomes < target * line.spend) == is_missed
    assert ("falls short of the target too" in answer.steps[0]) == is_missed


def test_a_rule_keeps_to_the_bids_that_a_blind_log_has_tried():
    whole = Market(BLIND, 3000, "gain").draw(0)
    whole["bid"] = np.random.default_rng(1).lognormal(-0.1, 0.1, len(whole))
    answer = answer_under(settle(cut(whole, BLIND), "log", Target(roas=0), {}), [], resamples=2)
    assert printed_rule(answer)[1] < 0.4  # the best power is near 1
    assert "the log has not tried such bids" in " ".join(answer.steps)


@pytest.mark.slow
def test_the_rule_is_printed_in_the_logs_unit_and_replays_as_the_agent_linear(replay, tmp_path):
    market = Market(FIRST, 3000, "gain")
    whole = market.draw(0)
    output, _ = replay(exported(whole, FIRST), "--signal", "signal", "--price-unit", "cpm")
    assert "Auction: first price, so a win costs its bid. 'min_bid' is taken for" in output
    multiple, power = map(float, re.search(r"Rule to act on: bid = (\S+) \* signal\^([\d.]+\d)", output).groups())
    next_week = market.draw(1)
    terms = {"signal": "signal", "price_unit": "cpm", "order": "logged", "horizon": len(whole), "ros_target": 0}
    agent = re.search(r"--agent (\S+)", output)[1]
    run = evaluate(agent, "Replay", 1, log=next_week.drop(columns="bid"), auction="first_price", bids=4001, **terms)
    value, spend = Truth(next_week, FIRST).delivery(multiple * next_week["signal"] ** power)
    assert run["total_value"].item() == pytest.approx(value, rel=0.01)
    assert run["total_spend"].item() == pytest.approx(spend / 1000, rel=0.01)


@pytest.mark.parametrize("flags", [[], ["--price", "min_bid_to_win", "--set", "auction=first_price"]])
def test_a_flat_first_price_bidder_is_charged_its_bids_and_not_the_minimum(replay, tmp_path, flags):
    rng = np.random.default_rng(0)
    minimum = rng.uniform(0.05, 2, 4000)
    won = minimum <= 1
    log = pd.DataFrame(
        {"bid": 1, "min_bid_to_win": minimum, "paid": 1.0 * won, "click": won & (rng.random(4000) < 0.1)}
    )
    output, _ = replay(log, *flags)
    run = load(tmp_path / "r").iloc[0]
    assert run["budget"] == pytest.approx(won.sum())
    assert run["logged_spend"] == won.sum()
    # With no signal, that flat bid is as good as any.
    assert output.startswith("This log cannot tell whether any bidder beats the logged bids")


@pytest.mark.slow
def test_bidders_on_a_blind_log_see_no_prices(replay, tmp_path):
    log = exported(Market(BLIND, 300, "gain").draw(0), BLIND)
    assert "Prices are estimated from which bids won" in replay(log)[0]
    assert '"bandit"' in (tmp_path / "r/manifest.json").read_text()


def test_a_log_without_jitter_is_not_played(replay, tmp_path):
    whole = Market(BLIND, 300, "gain").draw(0)
    output, _ = replay(exported(whole.assign(bid=3 * whole["signal"] ** 0.5), BLIND), "--signal", "signal", agent=None)
    assert output.startswith("This log cannot tell: it is first price, and at any one signal and time its bids vary")
    assert "Runs: 0 played" in output


def test_first_price_without_bids_is_refused(refused, tmp_path):
    (tmp_path / "log.csv").write_text("price,click\n1,0\n2,1\n")
    assert "needs its bids" in refused("replay", "log.csv", "--auction", "first_price", "--out", "r")


def test_an_agent_may_still_be_called_rule():
    terms = settle(cut(Market(SECOND, 300, "gain").draw(0)), "log", Target(roas=0), {})
    answer = answer_under(terms, ["rule=constant"], resamples=2)
    assert {line.bidder for line in answer.lines} == {"as-logged", "rule", "fitted rule"}


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"order": "sample"}, {"horizon": 2000}, {"daily_budget": 200}])
def test_the_rule_keeps_the_budget_on_any_terms(given):
    whole = Market(FIRST, 300, "gain").draw(0)
    whole["time"] = pd.date_range("2025-01-01", periods=len(whole), freq="48s")
    terms = settle(cut(whole, FIRST), "log", Target(roas=0), given)
    _, line = answer_under(terms, [], resamples=2).lines
    assert 0.95 * terms.budget < line.spend <= terms.budget


@pytest.mark.slow
@pytest.mark.parametrize(("campaign", "power"), [(2997, 0.5), (2997, 2.5), (1458, 1)])
def test_the_rules_value_on_a_blind_cut_of_a_real_log_is_within_three_percent(data, campaign, power):
    error, gain, _ = check_rule.error_of_rule(check_rule.real_log(data / f"ipinyou_{campaign}.txt", power, 0.3), BLIND)
    assert abs(error) < 0.03
    assert gain > 0
