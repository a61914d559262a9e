"""Regret, violations and shortfall, worked by hand."""

import numpy as np
import pytest

from ucbros_gym.scoring.ledger import auction_ledger, is_broken, is_worth_a_share, stack, steady_scores

TERMS = {"optimum": 0.4, "budget_rate": 0.25, "ros_target": 2, "max_value": 3}
# Over 10 rounds, a ledger on those terms expects this much value and allows this much spend.
OPTIMUM = 4
BUDGET = 2.5


@pytest.mark.parametrize(
    ("value", "spend", "shortfall"),
    [
        pytest.param(5, 2, 0, id="nothing is missed"),
        pytest.param(3, 1, (OPTIMUM - 3) / OPTIMUM, id="too little value"),
        pytest.param(7, 3, (3 - BUDGET) / BUDGET, id="over budget"),
        pytest.param(4, 2.25, (2 * 2.25 - 4) / OPTIMUM, id="short of RoS"),
        pytest.param(1, 5, (OPTIMUM - 1) / OPTIMUM + (5 - BUDGET) / BUDGET + (2 * 5 - 1) / OPTIMUM, id="all three"),
    ],
)
def test_the_shortfall_adds_up_what_is_missed_as_shares_and_gives_nothing_for_room_to_spare(value, spend, shortfall):
    assert auction_ledger(**TERMS).score(10, {"value": value, "spend": spend}) == pytest.approx(
        {
            "total_value": value,
            "total_spend": spend,
            "regret": OPTIMUM - value,
            "budget_violation": spend - BUDGET,
            "ros_violation": 2 * spend - value,
            "shortfall": shortfall,
        }
    )


def test_stacked_ledgers_score_each_copy_as_its_own_would():
    ledgers = [auction_ledger(**TERMS), auction_ledger(optimum=0.9, budget_rate=0.1, ros_target=3, max_value=1)]
    together = stack(ledgers).score(np.array([10, 10]), {"value": np.array([1, 1]), "spend": np.array([5, 5])})
    for copy, ledger in enumerate(ledgers):
        own = {name: scores[copy] for name, scores in together.items()}
        assert own == pytest.approx(ledger.score(10, {"value": 1, "spend": 5}))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("share_missed", "expected"), [(-1, False), (1e-10, False), (1e-8, True)])
def test_a_constraint_is_broken_from_a_billionth_at_any_money_scale(scale, share_missed, expected):
    rounds = 1000
    assert is_broken(share_missed * scale * rounds, scale, rounds) == expected


@pytest.mark.parametrize(("rounds", "expected"), [(99, False), (100, True)])
def test_an_optimum_gets_a_percentage_from_ten_times_the_largest_value(rounds, expected):
    assert is_worth_a_share(optimum=0.3, rounds=rounds, max_value=3) == expected


def test_the_steady_regret_is_the_sum_of_its_parts():
    parts = {"wrong_bids": 5.0, "unspent_budget": -2.0, "unused_slack": 0.5}
    assert steady_scores(**parts) == parts | {"steady_regret": 5 - 2 + 0.5}


@pytest.mark.parametrize(
    ("spend", "value", "budget_dual", "ros_dual", "charged"),
    [
        pytest.param(2, 4, 1.5, 0, 1.5 * 0.5 / OPTIMUM, id="unspent budget costs its dual"),
        pytest.param(3, 6, 1.5, 0, 0.5 / BUDGET, id="overspending is fined its share, and earns nothing"),
        pytest.param(1, 3, 0, 3, 3 * 1 / OPTIMUM, id="RoS slack costs its dual"),
        pytest.param(2, 3, 0, 3, 3 * 1 / OPTIMUM, id="a breach costs as much as slack of that size"),
        pytest.param(2, 3, 0, 0.2, 1 * 1 / OPTIMUM, id="a breach is fined at a rate of 1 at least"),
    ],
)
def test_the_steady_shortfall_charges_for_room_and_for_breaches(spend, value, budget_dual, ros_dual, charged):
    ledger = auction_ledger(**TERMS)
    scores = ledger.score(10, {"value": value, "spend": spend})
    scores |= {"wrong_bids": 0.2, "budget_dual": budget_dual, "ros_dual": ros_dual}
    assert ledger.steady_shortfall(10, scores) == pytest.approx(0.2 / OPTIMUM + charged)


@pytest.mark.parametrize(("value", "missed"), [(4.5, -0.5 + 3 * 0.5), (4.9, 0)])
def test_with_no_steady_regret_what_a_breach_gained_is_added_back_to_the_regret(value, missed):
    ledger = auction_ledger(**TERMS)
    scores = ledger.score(10, {"value": value, "spend": BUDGET}) | {"budget_dual": 0, "ros_dual": 3}
    fine = 3 * (2 * BUDGET - value)
    assert ledger.steady_shortfall(10, scores) == pytest.approx((missed + fine) / OPTIMUM)
