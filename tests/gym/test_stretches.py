"""Stretches of any length give what the single env gives, auction by auction."""

import weakref

import numpy as np
import pytest

from helpers import make
from ucbros_gym.envs.auction import campaign
from ucbros_gym.envs.auction.stretches import Stretches

LENGTHS = [1, 4095, 700, 8500, 4]  # one ends with its chunk, and one covers three chunks


def stretches_of(env):
    streams, _ = env.hand_over(seed=5, options=None)
    return Stretches(env.campaign, streams)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [None, "criteo"])
@pytest.mark.parametrize(("name", "arguments"), [("TightBudget", {"hard_budget": True}), ("Position", {})])
def test_stretches_equal_single_steps(name, arguments, delay):
    env, twin = (make(name, horizon=sum(LENGTHS), value_delay=delay, **arguments).unwrapped for _ in range(2))
    env.reset(seed=5)
    stretches = stretches_of(twin)
    rng = np.random.default_rng(0)
    this_round = 0
    for length in LENGTHS:
        actions = rng.integers(len(env.problem.bids), size=length)
        kinds, outcomes, arrivals, reward = [], [], [], 0.0
        for action in actions:
            kinds.append(env.upcoming_kinds()[0])
            reward += env.step(action)[1]
            feedback = env.last_feedback
            outcomes.append((feedback.action, feedback.won, feedback.spend))
            arrived = env.last_arrivals if delay else [(this_round, feedback.value)]
            arrivals += [(this_round, round_won, value) for round_won, value in arrived if value > 0]
            this_round += 1

        assert stretches.upcoming_kinds(length).tolist() == kinds
        totals = stretches.play(actions)
        rounds = stretches.last_rounds()
        assert list(zip(rounds.actions, rounds.won, rounds.spend, strict=True)) == outcomes
        assert list(zip(*stretches.last_arrivals(), strict=True)) == arrivals
        assert totals.value + stretches.final_payout() == pytest.approx(reward)


@pytest.mark.parametrize(("actions", "error"), [([-1], IndexError), ([4], IndexError), ([0] * 11, ValueError)])
def test_actions_that_do_not_fit_are_refused(actions, error):
    with pytest.raises(error):
        stretches_of(make("Paper", horizon=10).unwrapped).play(np.array(actions))


def test_a_long_stretch_keeps_no_curves_but_knows_the_least_winning_bids(monkeypatch):
    monkeypatch.setattr(campaign, "_CACHED_CELLS", 0)
    monkeypatch.setattr(campaign, "CHUNK_CELLS", 1000 * 21)
    env = make("Position", bids=21, horizon=20_000).unwrapped
    tables = []

    def curves(kinds, real_curves=env.campaign.auctioneer.curves):
        rows, table = real_curves(kinds)
        tables.append(weakref.ref(table))
        return rows, table

    monkeypatch.setattr(env.campaign.auctioneer, "curves", curves)
    stretches = stretches_of(env)
    for length in (10, 9000, 10_990):
        stretches.play(np.ones(length, np.int64))
        lowest_rivals = env.campaign.market.law.rivals[stretches.last_rounds().kinds, -1]
        assert stretches.last_least_winning_bids().tolist() == lowest_rivals.tolist()
    assert len(tables) > 20
    assert sum(table() is not None for table in tables) == 1
