"""Where an agent loses, and what it is told to change, for agents whose fault is known."""

import numpy as np
import pytest

from helpers import make, own_loop
from ucbros_agents import make as make_agent
from ucbros_bench import evaluate
from ucbros_bench.play.play import play_run
from ucbros_bench.report.explain.advice import what_to_change
from ucbros_bench.report.explain.losses import Losses
from ucbros_bench.report.ranking import Ranking
from ucbros_bench.report.summaries import Summary
from ucbros_bench.storage.store import read_store
from ucbros_gym.core.seeding import Streams

HORIZON = 2000


class Faulty:
    """Draws the bid that is best in `env` for each auction's signal, and then lets `fault` change it."""

    def __init__(self, env, fault):
        self._oracle = make(env, horizon=HORIZON).unwrapped.oracle
        self._fault = fault

    def reset(self, problem, rng):
        self._rng = rng
        self._round = 0
        self._top = len(problem.bids) - 1

    def act(self, observation):
        contexts = self._oracle.contexts
        context = 0 if contexts is None else contexts.of(observation[np.newaxis, -1:]).item()
        best = self._oracle.context_weights[context].cumsum().searchsorted(self._rng.random())
        self._round += 1
        return int(np.clip(self._fault(best, self._round), 0, self._top))

    def learn(self, feedback):
        pass


def advice_for(agent, env, folder, seeds=3, **arguments):
    evaluate({"mine": agent}, env, seeds, horizon=HORIZON, out=folder, jobs=1, **arguments)
    summary = Summary(read_store(folder).results)
    return what_to_change(Losses(summary, Ranking(summary), "mine"))


@pytest.mark.slow
@pytest.mark.parametrize("env", ["SecondPrice", "FirstPrice", "TightBudget", "HeavyTail"])
@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        pytest.param(lambda best, _: best + 3, "bid less", id="always too high"),
        pytest.param(lambda best, _: best - 3, "bid more", id="always too low"),
        pytest.param(lambda best, now: best * (now > HORIZON / 6), "learn faster", id="slow to start"),
    ],
)
def test_a_known_fault_gets_its_own_advice(tmp_path, env, fault, expected):
    assert expected in advice_for(Faulty(env, fault), env, tmp_path)


def test_an_agent_that_is_blind_to_the_signal_is_told_so(tmp_path):
    assert "let the signal move the bid more" in advice_for("paced-ros", "HeavyTail", tmp_path)


def test_bids_that_miss_on_both_sides_are_not_told_to_move_one_way(tmp_path):
    erratic = Faulty("SecondPrice", lambda best, now: best + (3 if now % 2 else -5))
    assert "will not do" in advice_for(erratic, "SecondPrice", tmp_path)


def test_one_bid_for_all_markets_is_not_told_to_move_one_way(tmp_path):
    assert "each campaign's own" in advice_for("constant:index=6", "Random", tmp_path, seeds=30)


def test_an_early_loss_in_a_changing_market_is_not_put_down_to_slow_learning(tmp_path):
    late = Faulty("Drift", lambda best, now: best * (now > HORIZON / 6))
    assert "learn faster" not in str(advice_for(late, "Drift", tmp_path, score_against="plan"))


def test_an_agent_with_little_to_gain_gets_no_advice(tmp_path):
    assert advice_for("paced-ros", "TightBudget", tmp_path) is None


@pytest.mark.parametrize("arguments", [{}, {"change": "shock"}], ids=["contexts", "contexts and phases"])
def test_the_stored_losses_are_those_of_a_plain_loop(arguments):
    env = make("HeavyTail", horizon=1000, **arguments)
    history, _ = own_loop(env, make_agent("random"), seed=0)
    campaign = env.unwrapped.campaign
    kinds, _ = campaign.market.draw(Streams(0), 0, 1000)
    losses_by_bid = campaign.oracle.group_bid_loss[campaign.market.law.group[kinds]]
    actions = np.array([feedback.action for feedback in history])
    losses = losses_by_bid[np.arange(1000), actions]
    is_too_high = actions > [np.flatnonzero(row == 0).mean() for row in losses_by_bid]
    by_side = np.array([losses * is_too_high, losses * ~is_too_high])
    # Auctions with equal signals share their loss equally, since a level may end among them.
    signals = campaign.market.signals[kinds, 0]
    evened = np.array([by_side[:, signals == signal].mean(axis=1) for signal in np.sort(signals)]).T

    (episode,) = play_run(env.unwrapped, make_agent("random"), seed=0)
    assert [episode["scores"][side] for side in ("bids_too_high", "bids_too_low")] == pytest.approx(by_side.sum(axis=1))
    np.testing.assert_allclose(episode["losses"]["by_stage"], by_side.reshape(2, 10, -1).sum(axis=2), rtol=1e-3)
    np.testing.assert_allclose(episode["losses"]["by_signal"], evened.reshape(2, 5, -1).sum(axis=2), rtol=1e-3)
    assert episode["losses"]["has_phases"] == bool(arguments)
