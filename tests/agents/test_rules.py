"""The built-in rules on `MarketModel`."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ucbros_agents
from helpers import ROOT, make, markets
from ucbros_bench import evaluate
from ucbros_bench.plan import entrants
from ucbros_bench.plan.suite import Overrides, Suite
from ucbros_bench.play.play import play_run
from ucbros_gym import UsageError

RULES = ["contextual-ucb-ros", "contextual-dual", "contextual-queues", "contextual-thompson"]
# No reported score uses these.
SEEDS = range(2_000_000, 2_000_004)


def test_only_agents_that_act_are_listed_unless_all_are_asked_for():
    assert all(hasattr(ucbros_agents.make(name), "act") for name in set(ucbros_agents.names()) - {"linear"})
    assert set(RULES) <= set(ucbros_agents.names(all=True)) - set(ucbros_agents.names())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "keeps_its_name"), [("contextual-dual", True), ("pid", False)])
def test_a_plugin_keeps_its_name_over_a_newer_built_in(monkeypatch, name, keeps_its_name):
    plugin = SimpleNamespace(name=name, value=f"{ROOT}/examples/thompson.py:Thompson")
    monkeypatch.setattr(entrants, "entry_points", lambda group: [plugin])
    assert (type(entrants.make_entrant(name).build()).__name__ == "Thompson") == keeps_its_name
    (match, *_) = Suite.read("unseen").matches(Overrides(agents=[name]))
    labels = {entrant.label for entrant in match.entrants if entrant.built_in_name == name}
    assert labels == {f"{name} (the suite's)" if keeps_its_name else name}


@pytest.mark.slow
def test_the_thompson_example_still_plays_split_ties():
    rows = evaluate(f"{ROOT}/examples/thompson.py:Thompson", "SecondPrice", 2, ties="split")
    assert rows["steady_shortfall"].max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
@settings(max_examples=15)
@given(
    markets(auctions=("second_price", "first_price", "all_pay")),
    st.sampled_from(["full", "censored", "bandit"]),
    st.sampled_from(["stationary", "contextual"]),
    st.sampled_from([1, 30, 500]),
)
def test_each_plays_any_market_with_one_slot(name, market, feedback, kind, horizon):
    market["ties"] = market["ties"].replace("split", "win")
    env = make("SecondPrice", **market, market=kind, feedback=feedback, horizon=horizon).unwrapped
    with np.errstate(all="raise", under="ignore"):
        episodes = play_run(env, ucbros_agents.make(name, periods=12), 0, episodes=2)
    assert all(np.isfinite(episode["scores"]["regret"]) for episode in episodes)


@pytest.mark.parametrize("name", RULES)
def test_units_do_not_matter(name):
    def shortfall(money, value):
        units = {"max_bid": money, "budget_rate": 0.1 * money, "max_value": value, "mean_value": 0.4 * value}
        return evaluate(name, "SecondPrice", 1, horizon=3000, ros_target=value / money, **units)["shortfall"].item()

    assert shortfall(2**-10, 2**7) == pytest.approx(shortfall(1, 1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(
    "arguments",
    [{"budget_rate": 0.005, "min_optimum": 0.005, "ros_target": 0.5}, {"budget_rate": 0.05, "ros_target": 0}],
)
def test_each_keeps_near_a_thin_budget(name, arguments):
    runs = evaluate(name, "Unseen", SEEDS, horizon=20_000, jobs=1, **arguments)
    assert runs["steady_shortfall"].mean() < 0.3
    assert (runs["total_spend"] / runs["budget"]).between(0.7, 1.25).all()


@pytest.mark.slow
def test_a_wider_ucb_breaks_more():
    agents = [f"contextual-ucb-ros:width={width}" for width in (0, 0.5, 2)]
    runs = evaluate(agents, "Unseen", SEEDS, horizon=5000, jobs=1)
    assert runs.groupby("agent")["total_spend"].mean()[agents].is_monotonic_increasing


def test_a_command_that_needs_each_round_refuses_a_rule(refused):
    assert "acts once a period" in refused("collect", "--env", "Paper", "--agent", "contextual-dual", "--out", "d.npz")


@pytest.mark.parametrize(
    "spec", ["contextual-dual:ros_step=-1", "contextual-queues:ros_weight=0", "contextual-thompson:periods=0"]
)
def test_a_bad_option_is_named(spec):
    with pytest.raises(UsageError, match=spec.partition(":")[2].partition("=")[0]):
        evaluate(spec, seeds=1)


@pytest.mark.parametrize("name", [*RULES, "constant", "oracle", "paced-ros"])
def test_an_agent_that_was_never_reset_cannot_go_on_to_the_next_episode(name):
    with pytest.raises(UsageError, match=r"reset\(problem, rng\) before next_episode"):
        ucbros_agents.make(name).next_episode(make("Paper").unwrapped.problem)


def test_a_rule_that_was_never_reset_cannot_bid():
    with pytest.raises(UsageError, match=r"reset\(problem, rng\) before bid_period"):
        ucbros_agents.make("contextual-dual").bid_period(np.empty((10, 0)))
