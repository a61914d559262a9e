import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from helpers import make, markets
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT, Mechanism, make_mechanism
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream

AUCTIONS = ["second_price", "first_price", "all_pay", "position"]
BIDS = np.array([0, 1.0, 2, 3, 4])


@pytest.mark.parametrize(
    ("auction", "reserve", "ties", "rivals", "allocation", "payment"),
    [
        ("second_price", 0, "win", [2], [0, 0, 1, 1, 1], [0, 0, 2, 2, 2]),
        ("second_price", 0, "lose", [2], [0, 0, 0, 1, 1], [0, 0, 0, 2, 2]),
        ("second_price", 0, "split", [2], [0, 0, 0.5, 1, 1], [0, 0, 1, 2, 2]),
        ("second_price", 2.5, "win", [1], [0, 0, 0, 1, 1], [0, 0, 0, 2.5, 2.5]),
        ("first_price", 0, "win", [1.5], [0, 0, 1, 1, 1], [0, 0, 2, 3, 4]),
        ("all_pay", 0, "win", [3], [0, 0, 0, 1, 1], [0, 1, 2, 3, 4]),
        ("all_pay", 2, "win", [3], [0, 0, 0, 1, 1], [0, 0, 2, 3, 4]),
        # The three slots get 1, 0.6 and 0.3 of the clicks, and each pays the next bid down for them.
        ("position", 0, "win", [4, 2, 1], [0, 0.3, 0.6, 0.6, 1], [0, 0.3, 1.2, 1.2, 4]),
        ("position", 0, "lose", [4, 2, 1], [0, 0, 0.3, 0.6, 0.6], [0, 0, 0.3, 1.2, 1.2]),
        # A bid that ties with two rivals is as likely to get each of the three slots.
        (
            "position",
            0,
            "split",
            [2, 2, 1],
            [0, 0.3 / 2, (1 + 0.6 + 0.3) / 3, 1, 1],
            [0, 0.3 / 2, (1 * 2 + 0.6 * 2 + 0.3 * 1) / 3, 2, 2],
        ),
    ],
)
def test_each_auctions_rules_give_the_curves_worked_by_hand(auction, reserve, ties, rivals, allocation, payment):
    (curves,) = make_mechanism(auction, reserve, ties).table(BIDS, np.array([rivals], float))
    np.testing.assert_allclose(curves[ALLOCATION], allocation)
    np.testing.assert_allclose(curves[PAYMENT], payment)


@pytest.mark.parametrize("auction", AUCTIONS)
@given(data=st.data())
def test_curves_rise_and_never_charge_above_the_bid(auction, data):
    campaign = make("SecondPrice", **data.draw(markets([auction]))).unwrapped.campaign
    mechanism = campaign.auctioneer.mechanism
    bids = campaign.problem.bids
    law = campaign.market.law
    allocation, price = mechanism.curves(bids, law.rivals)
    assert np.diff(allocation).min() >= -1e-12
    assert np.diff(price).min() >= -1e-12
    assert (price <= bids).all()
    if auction != "all_pay":
        assert not price[allocation == 0].any()
    np.testing.assert_allclose(
        mechanism.expected(bids, *law[:3]), Mechanism.expected(mechanism, bids, *law[:3]), atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("auction", AUCTIONS)
@settings(max_examples=5)
@given(data=st.data())
def test_a_long_simulation_agrees_with_the_oracle(auction, data):
    rounds = 4000
    market = data.draw(markets([auction]))
    env = make("SecondPrice", horizon=rounds * market["bids"], **market).unwrapped
    env.reset(seed=1)
    for bid in range(market["bids"]):
        infos = [env.step(bid)[4] for _ in range(rounds)]
        means = [np.mean([info[key] for info in infos]) for key in ("won", "spend", "value")]
        exact = [env.oracle.allocation[bid], env.oracle.payment[bid], env.oracle.bid_value[bid]]
        largest_standard_error = 0.5 / rounds**0.5  # of a mean of numbers from 0 to 1
        np.testing.assert_allclose(means, exact, atol=4.5 * largest_standard_error)


def test_position_oracle_agrees_with_independent_rivals_drawn_by_hand():
    oracle = make("Position").unwrapped.oracle
    rng = np.random.default_rng(0)
    each = np.diff(stats.betabinom(20, 4, 4).cdf(np.arange(21)) ** (1 / 3), prepend=0)
    rivals = -np.sort(-rng.choice(21, (200_000, 3), p=each))
    for bid in (0, 5, 10, 20):
        slot = (rivals > bid).sum(axis=1)
        clicks = np.array([1, 0.6, 0.3, 0])[slot]
        price = rivals[np.arange(len(slot)), slot.clip(max=2)] / 20
        assert oracle.allocation[bid] == pytest.approx(clicks.mean(), abs=3e-3)
        assert oracle.payment[bid] == pytest.approx((clicks * price).mean(), abs=3e-3)


@pytest.mark.parametrize(
    ("competition", "cdf"),
    [
        ("uniform", np.arange(1, 22) / 21),
        ({"name": "beta_binomial", "a": 0.7, "b": 3}, stats.betabinom(20, 0.7, 3).cdf(np.arange(21))),
        ({"name": "highest_of", "n": 4}, (np.arange(1, 22) / 21) ** 4),
        (
            {"name": "log_normal", "median": 0.4, "sigma": 0.7},
            [*stats.lognorm(0.7, scale=0.4).cdf(np.arange(0.025, 1, 0.05)), 1],
        ),
    ],
)
def test_named_competition_follows_its_distribution(competition, cdf):
    oracle = make("SecondPrice", competition=competition).unwrapped.oracle
    np.testing.assert_allclose(oracle.allocation, cdf, atol=1e-12)


def draws(name, **arguments):
    campaign = make(name, horizon=200_000, **arguments).unwrapped.campaign
    kinds, values, _ = AuctionStream(campaign, Streams(0)).next_chunk(100)
    return campaign.market.law.rivals[kinds, 0], values


def test_values_follow_their_distributions():
    assert stats.kstest(draws("Paper")[1], stats.beta(4, 6).cdf).pvalue > 0.01
    assert set(draws("Paper", value_distribution="constant")[1]) == {0.4}
    assert set(draws("Paper", mean_value=0)[1]) == {0}
    assert set(draws("Paper", mean_value=1)[1]) == {1}
    sparse = draws("SparseValue")[1]
    assert set(sparse) == {0, 35}  # one value in 100 is not 0, and the mean is 0.35
    assert (sparse > 0).mean() == pytest.approx(0.01, abs=1e-3)
    assert np.polyfit(*draws("Correlated"), 1) == pytest.approx([0.5, 0.15], abs=0.01)


def test_markets_change_when_they_should():
    early, late = draws("Shock")[0].reshape(2, -1).mean(axis=1)
    assert late > 2 * early
    early, late = draws("Shock", market={"name": "shock", "phases": "dear_then_cheap"})[0].reshape(2, -1).mean(axis=1)
    assert early > 2 * late
    half_days = draws("Drift")[0].reshape(4, 2, -1).mean(axis=2)
    assert (half_days[:, 0] > half_days[:, 1]).all()
    assert (np.diff(half_days.mean(axis=1)) > 0).all()


def test_histogram_market_charges_its_own_prices(tmp_path):
    path = tmp_path / "prices.json"
    path.write_text('{"price_counter_train": [0, 3, 0, 1]}')
    for histogram in (path, [0, 3, 0, 1]):
        oracle = make("SecondPrice", histogram=histogram, histogram_step=10, bids=[0, 15, 30]).unwrapped.oracle
        assert oracle.payment.tolist() == [0, 10 * 3 / 4, 10 * 3 / 4 + 30 / 4]


def test_real_histogram_gives_the_published_mean_price(data):
    oracle = make("SecondPrice", histogram=data / "ipinyou_2997_prices.json", bids=301).unwrapped.oracle
    assert oracle.payment[-1] == pytest.approx(19_689_072 / 312_437)
