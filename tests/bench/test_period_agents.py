"""Agents that bid for a whole period at once."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ucbros_agents import PeriodPolicy
from ucbros_bench import batched, evaluate, leaderboard
from ucbros_bench.play.play import play_agent
from ucbros_bench.play.protocol import Runs
from ucbros_bench.play.scorer import BadActionError

THOMPSON = Path(__file__).parents[2] / "examples/thompson.py"
LENGTH = 25
PERIODS = 8
HORIZON = LENGTH * PERIODS
TOTALS = ["total_value", "total_spend", "wins", "shortfall", "steady_shortfall"]


class Steering:
    """Moves its bid once a period, by all that it has been told, and bids more on a high signal."""

    def reset(self, problem, rng):
        self.problem = problem
        self.level = 10
        self.told = 0.0

    def index(self, signal):
        return self.level + 3 * (signal > 0.111 * self.problem.signal_scale)

    def steer(self):
        self.level = 4 + int(97 * self.told + 0.123) % 12


class ByPeriod(Steering):
    periods = PERIODS

    def bid_period(self, signals):
        signal = signals[:, 0] if self.problem.signal_size else 0
        return self.problem.bids[self.index(signal)]

    def learn_period(self, results):
        prices = results.least_winning_bid
        self.told += results.value.sum() + results.spend.sum() + results.bid.sum() + prices[np.isfinite(prices)].sum()
        self.steer()


class ByRound(Steering):
    rounds = 0

    def act(self, observation):
        return int(self.index(observation[-1] * self.problem.signal_scale if self.problem.signal_size else 0))

    def learn(self, feedback):
        self.told += feedback.value + feedback.spend + feedback.bid
        if feedback.curves is not None and feedback.allocation.any():
            self.told += self.problem.bids[feedback.allocation > 0][0]
        self.rounds += 1
        if self.rounds % LENGTH == 0:
            self.steer()


class Recorder:
    """Bids 0.5 throughout, and keeps all that it is shown."""

    periods = PERIODS

    def reset(self, problem, rng):
        self.signals, self.results = [], []

    def bid_period(self, signals):
        self.signals.append(signals)
        return 0.5

    def learn_period(self, results):
        self.results.append(results)

    def seen(self, field):
        return np.concatenate([getattr(results, field) for results in self.results])


def play(agent, env_name, seed=0, **arguments):
    env = gym.make(f"UCBRoS/{env_name}-v0", **{"horizon": HORIZON, **arguments}).unwrapped
    ((episode,),) = play_agent(agent, Runs(env, [seed]))
    return episode


def made_up_log():
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: rng.uniform(0.05, 1, HORIZON).round(3) for name in ("price", "value", "signal")})


def shown_by(log, **arguments):
    agent = Recorder()
    terms = {"order": "logged", "bids": 21, "max_bid": 1, "max_value": 1, "budget_rate": 0.3}
    play(agent, "Replay", log=log, signal="signal", **terms, **arguments)
    return agent


@pytest.mark.slow
@settings(max_examples=30)
@given(
    env_name=st.sampled_from(["SecondPrice", "FirstPrice", "AllPay", "Position", "Unseen", "Drift"]),
    feedback=st.sampled_from(["full", "censored", "bandit"]),
    value_delay=st.sampled_from([None, 7, 60, "criteo"]),
    hard_budget=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_an_agent_written_both_ways_gives_the_same_totals(env_name, seed, **arguments):
    rows = evaluate([ByPeriod(), ByRound()], env_name, seeds=[seed], horizon=HORIZON, jobs=1, **arguments)
    assert rows["error"].isna().all()
    by_period, by_round = rows[TOTALS].to_numpy(float)
    assert by_period == pytest.approx(by_round, rel=1e-9, abs=1e-12)


def test_a_periods_prices_and_values_reach_the_agent_only_once_it_has_bid():
    log = made_up_log()
    changed = log.copy()
    changed.loc[3 * LENGTH :, ["price", "value"]] = log.loc[3 * LENGTH :, ["value", "price"]].to_numpy()
    before, after = shown_by(log), shown_by(changed)
    np.testing.assert_equal(before.signals[:4], after.signals[:4])
    np.testing.assert_equal(before.results[:3], after.results[:3])
    assert before.results[3].spend.sum() != after.results[3].spend.sum()


@pytest.mark.parametrize("value_delay", [None, 7, 60])
def test_a_lost_value_reaches_nothing(value_delay):
    log = made_up_log()
    changed = log.assign(value=log["value"].where(log["price"] <= 0.5, 0.01))
    before, after = shown_by(log, value_delay=value_delay), shown_by(changed, value_delay=value_delay)
    assert before.seen("value").any()
    np.testing.assert_equal(before.results, after.results)


@pytest.mark.parametrize("value_delay", [None, 60])
def test_both_ways_agree_in_each_of_several_episodes(value_delay):
    arguments = {"horizon": HORIZON, "value_delay": value_delay, "episodes": 3}
    rows = evaluate([ByPeriod(), ByRound()], "SecondPrice", seeds=[0], jobs=1, **arguments)
    by_period, by_round = rows[TOTALS].to_numpy(float).reshape(2, 3, -1)
    assert len(np.unique(by_period, axis=0)) == 3
    assert by_period == pytest.approx(by_round, rel=1e-9, abs=1e-12)


def test_wrappers_are_not_put_on_an_agent_that_bids_only_by_the_period():
    def totals(wrappers):
        return evaluate(ByPeriod(), "SecondPrice", seeds=[0], horizon=HORIZON, wrappers=wrappers)[TOTALS]

    def never_bidding(env):
        return gym.wrappers.TransformAction(env, lambda action: 0, env.action_space)

    pd.testing.assert_frame_equal(totals([never_bidding]), totals([]))


def test_a_late_value_is_shown_in_the_round_when_it_arrives_and_no_sooner():
    lag = 40
    prompt, late = Recorder(), Recorder()
    play(prompt, "SecondPrice")
    play(late, "SecondPrice", value_delay=lag)
    values = prompt.seen("value")
    assert late.seen("value") == pytest.approx([0] * lag + list(values[:-lag]))
    assert sorted(late.seen("arrival_round")) == list(np.flatnonzero(values[:-lag]))
    assert late.seen("arrival_value") == pytest.approx(values[late.seen("arrival_round")])


@pytest.mark.parametrize(("feedback", "on_win", "on_loss"), [("full", 1, 1), ("censored", 1, 0), ("bandit", 0, 0)])
def test_prices_are_shown_only_as_the_feedback_allows(feedback, on_win, on_loss):
    agent = shown_by(made_up_log(), feedback=feedback)
    is_shown = ~np.isnan(agent.seen("least_winning_bid"))
    assert list(is_shown) == list(np.where(agent.seen("won"), on_win, on_loss))


@pytest.mark.parametrize(("periods", "horizon", "lengths"), [(3, 11, [3, 4, 4]), (48, 2, [1, 1]), (1, 5, [5])])
def test_periods_share_out_the_horizon(periods, horizon, lengths):
    agent = Recorder()
    agent.periods = periods
    play(agent, "SecondPrice", horizon=horizon)
    assert [signals.shape for signals in agent.signals] == [(length, 0) for length in lengths]


@pytest.mark.parametrize(
    ("amount", "placed"), [(0.149, 0.1), (0.15, 0.15), (np.float32(0.35), 0.35), (7, 1), (np.inf, 1), (0, 0)]
)
def test_an_amount_is_rounded_down_to_a_bid(amount, placed):
    agent = Recorder()
    agent.bid_period = lambda signals: np.full(len(signals), amount)
    play(agent, "SecondPrice")
    assert agent.seen("bid") == pytest.approx(placed)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32], ids=str)
def test_a_tensor_of_any_precision_is_taken_as_its_numbers(dtype):
    agent = Recorder()
    agent.bid_period = lambda signals: torch.full([len(signals)], 0.75, dtype=dtype, requires_grad=True)
    play(agent, "SecondPrice")
    assert agent.seen("bid") == pytest.approx(0.75)
    assert batched(agent.bid_period).predict(np.zeros((2, 1)))[0].tolist() == [0.75, 0.75]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (np.ones(LENGTH + 1), r"the shape \(26,\) for 25 auctions"),
        (np.ones((LENGTH, 2)), r"the shape \(25, 2\) for 25 auctions"),
        ([0.5] * (LENGTH - 1) + [np.nan], "the bid nan. Each must be a number"),
        ([0.5], r"the shape \(1,\) for 25 auctions"),
        ([[0.5], [0.5, 0.5]], "rows of unequal lengths"),
        (-0.1, "the bid -0.1. Each must be 0 or more"),
        (None, "must return amounts of money, not None"),
        ([torch.ones((), dtype=torch.bfloat16)] * LENGTH, "which numpy cannot read"),
        ([torch.ones((), requires_grad=True)] * LENGTH, "which numpy cannot read"),
    ],
)
def test_bad_bids_are_named(returned, message):
    agent = Recorder()
    agent.bid_period = lambda signals: returned
    with pytest.raises(BadActionError, match=f"In period 1: bid_period .*{message}"):
        play(agent, "SecondPrice")


FORGETFUL = """
class Agent:
    bid = 0.1
    def reset(self, problem, rng): pass
    def bid_period(self, signals): return self.bid
    def learn_period(self, results): self.bid += 0.01
"""


@pytest.mark.slow
def test_check_agent_tests_one(cli, tmp_path):
    assert cli("check-agent", f"{THOMPSON}:Thompson")[0] == 0
    (tmp_path / "forgetful.py").write_text(FORGETFUL)
    status, output, _ = cli("check-agent", "forgetful.py:Agent")
    assert status == 1
    assert "Set all learnt state in reset()" in output


def test_a_missing_method_is_named(refused, tmp_path):
    (tmp_path / "half.py").write_text(FORGETFUL.replace("learn_period", "learn_periods"))
    assert "lacks learn_period" in refused("check-agent", "half.py:Agent")


def test_a_command_that_needs_each_round_refuses_one(refused):
    line = refused("collect", "--env", "SecondPrice", "--agent", f"{THOMPSON}:Thompson", "--out", "data.npz")
    assert "acts once a period" in line


@pytest.mark.slow
def test_the_thompson_example_beats_the_bidders_that_ignore_the_signal():
    assert isinstance(runpy.run_path(THOMPSON)["Thompson"](), PeriodPolicy)
    rows = evaluate(f"thompson={THOMPSON}:Thompson", suite="unseen", seeds=range(3), jobs=1, reference=True)
    scores = leaderboard(rows).set_index("agent")["score"]
    assert scores["thompson"] < 0.75 * min(scores["paced-ros"], scores["dual-pacing"])
