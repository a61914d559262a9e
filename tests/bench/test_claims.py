"""Each check of the paper tests what the paper says, and can come out either way on its market."""

import itertools
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ucbros_bench.studies import paper, scaling
from ucbros_bench.studies.sweep import PAPER_AGENTS, Sweep, claims_table, field

SEEDS = 3


# Each of these stands for an agent. It gives the share of the rounds in which that agent places each bid.
def best(env):
    return env.oracle.weights


def lowest(env):
    return np.arange(len(env.problem.bids)) == 0


def top(env):
    return lowest(env)[::-1]


def learner(env):
    wasted_share = env.problem.horizon**-0.5
    return wasted_share * lowest(env) + (1 - wasted_share) * best(env)


def expected_runs(env, agent, seeds):
    """What an agent scores in expectation, which is therefore within the market's limits."""
    horizon = env.problem.horizon
    placed = horizon * agent(env)
    totals = {"value": placed @ env.oracle.bid_value, "spend": placed @ env.oracle.payment}
    return pd.DataFrame({"seed": seeds, **env.campaign.ledger.score(horizon, totals)})


def pretend(sweep, ucb_ros, baselines):
    groups = defaultdict(dict)
    for setting, (name, seeds) in itertools.product(sweep.settings, sweep.seeds.items()):
        groups[setting.label][name] = expected_runs(setting.env, ucb_ros if name == "ucb-ros" else baselines, seeds)
    sweep.take(SimpleNamespace(groups=groups))


def experiment(market, longest):
    horizons = [longest // 100, longest // 10, longest]
    arguments = [{"horizon": horizon} for horizon in horizons]
    return Sweep(market, arguments, field(PAPER_AGENTS), dict.fromkeys(PAPER_AGENTS, range(SEEDS))), horizons


@pytest.fixture(scope="module")
def axes():
    """The shortest runs that get a verdict. Longer ones leave more room to break a bound."""
    return scaling._all_axes(field(PAPER_AGENTS), SEEDS, longest=scaling._SHORTEST_FOR_VERDICT)


def bound_claims(axes, ucb_ros, baselines=best):
    for axis in axes.values():
        for sweep in axis.sweeps.values():
            pretend(sweep, ucb_ros, baselines)
    return scaling._bound_claims(axes)


def test_our_markets_are_as_the_paper_states():
    table_1 = experiment("Paper", 1000)[0].settings[-1].env
    oracle = table_1.oracle
    assert oracle.value == pytest.approx(0.4)
    assert oracle.weights == pytest.approx([0, 0, 0, 1])
    assert oracle.binding == ("budget", "ros")
    assert (oracle.payment <= np.minimum(oracle.bid_value, 0.4) + 1e-12).all()
    assert table_1.problem.bids[table_1.campaign.market.law.chance.argmax()] == pytest.approx(0.333, abs=1e-3)

    appendix_f = experiment("NoSlater", 1000)[0].settings[-1].env.oracle
    assert appendix_f.slater_slack == 0
    assert appendix_f.value == pytest.approx(0.6 / 3)


@pytest.mark.parametrize(
    ("market", "claims_of", "source"),
    [("Paper", paper._paper_claims, "Section 4"), ("NoSlater", paper._no_slater_claims, "Appendix F")],
)
def test_each_claim_of_the_experiments_can_hold_and_can_fail(market, claims_of, source):
    sweep, horizons = experiment(market, 200_000)
    verdicts = defaultdict(set)
    for ucb_ros, baselines in [(learner, lowest), (lowest, learner)]:
        pretend(sweep, ucb_ros, baselines)
        for printed_source, claim, _, verdict in claims_table("", claims_of(sweep, horizons), name="").rows:
            assert printed_source == source
            verdicts[claim].add(verdict)
    assert verdicts
    assert all(seen == {"holds", "DOES NOT HOLD"} for seen in verdicts.values())


def test_near_linear_regret_is_not_asked_of_longer_runs_than_the_papers():
    sweep, horizons = experiment("Paper", 2_000_000)
    pretend(sweep, best, learner)
    assert [claim.holds for claim in paper._paper_claims(sweep, horizons) if "linear" in claim.claim] == [None, None]


def test_bernasconi_is_not_expected_to_suffer_without_a_slater_point():
    sweep, horizons = experiment("NoSlater", 200_000)
    pretend(sweep, learner, best)
    assert ["bernasconi" in claim.claim for claim in paper._no_slater_claims(sweep, horizons)] == [False]


@pytest.mark.slow
def test_each_bound_can_hold_and_can_fail(axes):
    kept = bound_claims(axes, learner)
    assert {(claim.source, claim.holds) for claim in kept} == {("Theorem 3.3", True), ("Theorem 3.4", True)}
    for too_low, too_high in zip(bound_claims(axes, lowest), bound_claims(axes, top), strict=True):
        assert False in (too_low.holds, too_high.holds), too_low.claim


@pytest.mark.parametrize("baselines", [best, top])
def test_no_bound_fails_because_a_loss_does_not_grow(axes, baselines):
    assert {claim.holds for claim in bound_claims(axes, best, baselines)} == {True}


@pytest.mark.parametrize(
    ("name", "market", "point"),
    [
        ("horizon", "SecondPrice", -1),
        ("bids", "RoS binds", -1),
        ("value", "few cheap auctions", 0),
        ("slack", "value near the price", 0),
    ],
)
def test_overbidding_at_the_hardest_point_alone_breaks_the_bound(axes, name, market, point):
    sweep = axes[name].sweeps[market]
    pretend(sweep, lambda env: top(env) if env is sweep.settings[point].env else best(env), best)
    assert scaling._mean_claim(axes[name], market).holds is False


def test_the_rates_have_the_theorems_log_factor():
    setting = experiment("NoSlater", 10_000)[0].settings[-1]
    # sqrt(10,000 ln 40,000), and that times sqrt((1/3) / 0.2)
    expected = {"regret": 420.25, "budget_violation": 325.52, "ros_violation": 420.25}
    assert scaling._rates(setting) == pytest.approx(expected, abs=0.01)


def test_every_bid_of_every_grid_has_an_outcome_of_its_own(axes):
    for sweep in axes["bids"].sweeps.values():
        assert [len(set(setting.env.oracle.allocation)) for setting in sweep.settings] == list(axes["bids"].sizes)


@pytest.mark.parametrize("horizon", [100, 1000, 10_000])
def test_a_promised_chance_is_refuted_only_by_too_many_misses(horizon):
    most_plausible = int(stats.binom.ppf(0.975, 2000, 1 / horizon))
    counts = [0, most_plausible, most_plausible + 1]
    assert [scaling._chance_claim("", "", 2000, missed, 1 / horizon).holds for missed in counts] == [True, True, False]
