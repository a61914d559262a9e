"""`MarketModel` against the oracle of known markets, `linprog`, and the agent whose estimator it is."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import ucbros_agents
from helpers import make, python
from ucbros_agents import MarketModel, PeriodResults
from ucbros_bench.play.play import play_run
from ucbros_gym import Feedback, Problem, UsageError

# No reported score uses these.
SEEDS = range(2_000_000, 2_000_020)


class Explorer:
    """Bids at random, and keeps a model."""

    periods = 20

    def reset(self, problem, rng):
        self.model, self.rng, self.history = MarketModel(problem), rng, []

    def bid_period(self, signals):
        self.signals = signals
        return self.rng.choice(self.model.problem.bids, len(signals))

    def learn_period(self, results):
        self.history.append((self.signals, results))
        self.model.update(self.signals, results)


def explored(name, seed=SEEDS[0], **arguments):
    """The explorer after an episode, that episode's campaign, and its scores."""
    env, explorer = make(name, **arguments).unwrapped, Explorer()
    (episode,) = play_run(env, explorer, seed)
    env.reset(seed=seed)
    return explorer, env.campaign, episode["scores"]


def cells_of_kinds(model, market):
    """The model's cell for each kind of auction in a market's law."""
    return model.cells(np.empty((len(market.law.chance), 0)) if market.signals is None else market.signals)


def by_context(model, campaign, table):
    """A table summed over each of the oracle's contexts, with every kind of auction weighted by its chance."""
    law = campaign.market.law
    contexts = np.zeros(len(law.chance), int) if law.group is None else law.group
    sums = np.zeros(campaign.oracle.context_curves.shape[1:])
    np.add.at(sums, contexts, law.chance[:, None] * table[cells_of_kinds(model, campaign.market)])
    return sums


@pytest.mark.slow
@pytest.mark.parametrize("feedback", ["full", "censored", "bandit"])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("SecondPrice", {"max_bid": 5, "max_value": 30, "mean_value": 9, "ties": "lose", "reserve": 0.8}),
        ("FirstPrice", {"value_delay": 3000}),
        ("AllPay", {}),
        ("Correlated", {}),
        ("Contextual", {}),
        ("Unseen", {"auction": "first_price"}),
        ("Unseen", {"value_delay": "criteo"}),
    ],
)
def test_its_tables_converge_to_the_oracles(name, arguments, feedback):
    errors = []
    for horizon in (4000, 400_000):
        explorer, campaign, _ = explored(name, horizon=horizon, feedback=feedback, **arguments)
        model = explorer.model
        tables = [by_context(model, campaign, table) for table in (model.allocation, model.payment, model.earnings)]
        truth = campaign.oracle.context_curves
        errors.append(max(abs(table - true).sum() / true.sum() for table, true in zip(tables, truth, strict=True)))
    assert errors[1] < 0.03
    assert errors[1] < errors[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Unseen", {"horizon": 960}),
        ("Unseen", {"horizon": 9600, "auction": "first_price", "feedback": "bandit"}),
        ("Unseen", {"horizon": 20_000, "value_distribution": "sparse", "max_value": 35}),
        ("Unseen", {"horizon": 20_000, "value_distribution": "sparse", "max_value": 8, "value_delay": "criteo"}),
        ("Contextual", {"horizon": 5000}),
        ("SparseValue", {"horizon": 5000}),
    ],
)
def test_two_errors_around_the_value_cover_the_truth_and_are_not_idly_wide(name, arguments):
    distances, weights = [], []
    for seed in SEEDS:
        explorer, campaign, _ = explored(name, seed, **arguments)
        model, law = explorer.model, campaign.market.law
        cells = cells_of_kinds(model, campaign.market)
        shares = np.bincount(cells, law.chance)
        (used,) = shares.nonzero()
        truth = np.bincount(cells, law.chance * law.mean_value)[used] / shares[used]
        distances += list(abs(model.value[used] - truth) / model.value_error[used])
        weights += list(shares[used])
    for each_cell_counts in (None, weights):
        assert np.average(np.less(distances, 2), weights=each_cell_counts) >= 0.85
    assert np.average(np.less(distances, 0.2), weights=weights) < 0.5


@pytest.mark.parametrize("name", ["SecondPrice", "FirstPrice"])
@pytest.mark.parametrize("bid", [8, 14])
def test_the_errors_of_the_curves_are_those_of_a_mean_of_so_many_auctions(name, bid):
    explorer, campaign, _ = explored(name, horizon=10_000)
    rivals, money = campaign.market.law.rivals[:, 0], campaign.problem.bids[bid]
    wins = rivals <= money
    payments = wins * (rivals if name == "SecondPrice" else money)
    for errors, amounts in ((explorer.model.allocation_error, wins), (explorer.model.payment_error, payments)):
        variance = np.cov(amounts, aweights=campaign.market.law.chance, ddof=0)
        assert errors[0, bid] == pytest.approx((variance / 10_000) ** 0.5, rel=0.1)


@pytest.mark.parametrize("value_delay", [None, 2000])
def test_its_slack_counts_the_value_that_is_still_due(value_delay):
    explorer, _, scores = explored("SecondPrice", horizon=10_000, ros_target=1.5, value_delay=value_delay)
    model = explorer.model
    assert (model.rounds, model.spend) == (10_000, pytest.approx(scores["total_spend"]))
    tolerance = 1e-9 if value_delay is None else 0.01 * scores["total_value"]
    assert model.slack == pytest.approx(-scores["ros_violation"], abs=tolerance)


@pytest.mark.slow
def test_it_holds_the_very_evidence_of_contextual_ros_after_the_same_auctions():
    explorer, campaign, _ = explored("Unseen", horizon=3000, feedback="bandit", value_delay=100)
    problem = campaign.problem
    agent = ucbros_agents.make("contextual-ros")
    agent.reset(problem, ucbros_agents.agent_rng(0))
    signal_at = problem.observation_layout["signal"].slice
    observation = np.zeros(signal_at.stop, np.float32)
    rounds = 0
    for signals, results in explorer.history:
        for signal, bid, won, spend, value in zip(signals, *results[:4], strict=True):
            observation[signal_at] = signal / problem.signal_scale
            agent.act(observation)
            agent.learn(Feedback(int(problem.bids.searchsorted(bid)), bid, bool(won), spend, value, None))
            if value:
                agent.value_arrived(rounds - 100, value)
            rounds += 1
    ours, theirs = explorer.model._learner.evidence, agent._state.evidence
    np.testing.assert_allclose(ours.sums, theirs.sums)
    np.testing.assert_allclose(ours.late.by_cell[:3], theirs.late.by_cell[:3], atol=1e-9)


def test_it_follows_a_jump_and_seldom_sees_one_that_is_not_there():
    jump = {"name": "jump", "at": 0.5, "price": 0, "value": 0.5}
    explorer, _, _ = explored("SecondPrice", horizon=20_000, mean_value=0.3, change=jump)
    assert explorer.model.value.item() == pytest.approx(0.3 * np.exp(0.5), rel=0.05)
    pasts = [explored("Unseen", seed, horizon=10_000)[0].model._learner.refinements.past for seed in SEEDS]
    assert sum(past.moves.any() or past.now["patience"].item() > 0 for past in pasts) <= 2


def test_prices_between_the_bids_are_not_rounded_up_on_a_loss():
    log = {"price": np.linspace(0.01, 1, 2000), "value": np.ones(2000)}
    explorer, _, _ = explored("Replay", log=log, bids=3, horizon=20_000)
    assert explorer.model.payment[0, -1] == pytest.approx(log["price"].mean(), rel=0.03)


@pytest.fixture(scope="module")
def explorer():
    return explored("Unseen", horizon=2000)[0]


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.1, np.inf]), st.sampled_from([0, 0.02]))
def test_its_plan_for_any_tables_is_linprogs(explorer, seed, budget_rate, slack_rate):
    model = explorer.model
    earnings, payment = np.random.default_rng(seed).random((2, *model.payment.shape)) * model.problem.bids
    plan = model.plan(earnings, payment, budget_rate, slack_rate)
    seen = np.flatnonzero(model.share)
    value, cost = (model.share[seen, None] * table[seen] for table in (earnings, payment))
    limits = [cost.ravel(), (model.problem.ros_target * cost - value).ravel()]
    one_each = np.kron(np.eye(len(seen)), np.ones(cost.shape[1]))
    best = linprog(-value.ravel(), limits, [min(budget_rate, 9), slack_rate], one_each, np.ones(len(seen)))
    low, high = (model.problem.bids.searchsorted(bids[seen]) for bids in plan[:2])
    rows = np.arange(len(seen))
    planned = (1 - plan.share_of_high) * value[rows, low].sum() + plan.share_of_high * value[rows, high].sum()
    assert planned == pytest.approx(-best.fun, rel=1e-6)


def test_its_draws_have_its_estimates_for_their_mean_and_its_errors_for_their_spread(explorer):
    model, rng = explorer.model, np.random.default_rng(0)
    cell, bid = model.share.argmax(), 10
    earnings, payments = np.array([np.array(model.draw(rng))[:, cell, bid] for _ in range(2000)]).T
    assert [earnings.mean(), payments.mean()] == pytest.approx(
        [model.earnings[cell, bid], model.payment[cell, bid]], rel=0.01
    )
    assert 0 < payments.std() < model.problem.bids[bid] * model.allocation_error[cell, bid]
    parts = model.value_error[cell] * model.allocation[cell, bid], model.value[cell] * model.allocation_error[cell, bid]
    assert earnings.std() == pytest.approx(np.hypot(*parts), rel=0.06)


def test_a_cell_that_has_not_been_seen_has_the_rows_of_the_nearest(explorer):
    model = explorer.model
    (unseen,) = model.cells([[0.0]])
    lowest_seen = np.flatnonzero(model.share)[0]
    assert model.share[unseen] == 0
    np.testing.assert_array_equal(model.payment[unseen], model.payment[lowest_seen])
    plan = model.plan(model.earnings, model.payment, 9)
    assert plan.high[unseen] == plan.high[lowest_seen]


@pytest.mark.parametrize("signal_size", [0, 1, 3, 20])
@pytest.mark.parametrize("rules", [{}, {"auction": "first_price", "feedback": "bandit"}, {"ros_target": 0}])
def test_before_any_period_it_has_tables_that_bid(signal_size, rules):
    terms = {"bids": np.linspace(0, 1, 11), "horizon": 100, "budget": 20, "ros_target": 1, "max_value": 1}
    model = MarketModel(Problem(**terms | rules, signal_size=signal_size))
    assert model.share.sum() == pytest.approx(1)
    assert np.isfinite([model.allocation, model.payment, model.earnings]).all()
    cells = model.cells(np.ones((50, signal_size)))
    assert model.plan(model.earnings, model.payment, *model.allowance).bids(cells, np.random.default_rng(0)).any()


@pytest.mark.slow
def test_a_copy_goes_on_alike_and_a_new_episode_keeps_what_was_learnt(explorer):
    models = [copy.deepcopy(explorer.model), pickle.loads(pickle.dumps(explorer.model))]
    for model in models:
        model.next_episode(model.problem)
        assert (model.rounds, model.spend, model.slack) == (0, 0, 0)
        np.testing.assert_array_equal(model.allocation, explorer.model.allocation)
        model.update(*explorer.history[0])
    np.testing.assert_array_equal(models[0].earnings, models[1].earnings)
    model.next_episode(make("FirstPrice").unwrapped.problem)
    assert len(model.share) == 1


@pytest.mark.parametrize(
    ("name", "arguments", "reason"),
    [("Position", {}, "needs one slot"), ("SecondPrice", {"ties": "split"}, "ties"), ("LinearBandit", {}, "auction")],
)
def test_it_refuses_what_a_period_cannot_show(name, arguments, reason):
    with pytest.raises(UsageError, match=reason):
        MarketModel(make(name, **arguments).unwrapped.problem)


@pytest.mark.parametrize(
    ("field", "fault"),
    [
        *itertools.product(PeriodResults._fields, ["short"]),
        *itertools.product(["bid", "spend", "value", "arrival_value"], [-1, np.nan, np.inf]),
    ],
)
def test_bad_results_are_refused_and_change_nothing(explorer, field, fault):
    signals, results = explorer.history[0]
    column = getattr(results, field)
    spoilt = column[1:] if fault == "short" else np.append(column[1:], fault)
    model = MarketModel(explorer.model.problem)
    before = pickle.dumps(model)
    with pytest.raises(UsageError, match=r"results|max_value"):
        model.update(signals, results._replace(**{field: spoilt}))
    assert pickle.dumps(model) == before


def test_likely_slips_are_named(explorer):
    signals, results = explorer.history[0]
    model = MarketModel(explorer.model.problem)
    plan = model.plan(model.earnings, model.payment, 1)
    slips = {
        "pass the horizon": lambda: explorer.model.update(signals, results),
        "and then its PeriodResults": lambda: model.update(results, signals),
        "pass max_value": lambda: model.update(signals, results._replace(value=1000 * results.value)),
        "need their least": lambda: model.update(signals, results._replace(least_winning_bid=np.nan * results.bid)),
        "one number": lambda: model.plan(model.earnings, model.payment, model.allowance),
        "not their signals": lambda: plan.bids(signals, np.random.default_rng(0)),
    }
    for message, slip in slips.items():
        with pytest.raises(UsageError, match=message):
            slip()


def test_bad_signals_and_tables_are_refused(explorer):
    model = explorer.model
    for signals in ([0.5], [[0.5, 0.5]], [[np.nan]]):
        with pytest.raises(UsageError, match=r"\(auctions, 1\)|NaN"):
            model.cells(signals)
    for earnings, rate in ((model.value, 1), (model.earnings * np.nan, 1), (model.earnings, np.nan)):
        with pytest.raises(UsageError, match="plan needs"):
            model.plan(earnings, model.payment, rate)


def test_naming_the_package_loads_no_numba():
    assert python("import sys, ucbros_agents; print('numba' in sys.modules)").strip() == "False"
