"""What `contextual-ros` adds to `paced-ros`: its prior, its shared curve of prices, and its watch for change."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import ucbros_agents
from helpers import make
from ucbros_agents.bidders.paced.evidence import TRIALS
from ucbros_agents.bidders.paced.plan import sort_by_cost
from ucbros_bench import evaluate
from ucbros_bench.play.play import play_run
from ucbros_gym import Feedback, Problem

# No reported score uses these.
SEEDS = range(2_000_000, 2_000_020)


def after_playing(env_name, seed=0, **arguments):
    """The agent's state at the end of an episode."""
    agent = ucbros_agents.make("contextual-ros")
    play_run(make(env_name, **arguments).unwrapped, agent, seed)
    return agent._state


def raised_an_alarm(state):
    """An alarm leaves a change that is believed in or, if that has turned back, some patience."""
    past = state.refinements.past
    return past.moves.any() or past.now["patience"].item() > 0


def mean_scores(agents, env_name, **arguments):
    return evaluate(agents, env_name, SEEDS, jobs=1, **arguments).groupby("agent")["steady_shortfall"].mean()


@given(st.lists(st.sampled_from([0, 0.5, 1, 7, np.inf]) | st.floats(0, 1), max_size=200))
def test_steps_are_sorted_as_numpy_sorts_them(costs):
    order = np.zeros(len(costs), np.int64)
    sort_by_cost(np.array(costs, float), order)
    assert list(order) == list(np.argsort(costs, kind="stable"))


@pytest.mark.slow
def test_while_no_value_arrives_it_guesses_half_the_target_times_the_mean_price():
    # Rivals bid 0.5 on average, and the lag outlasts the episode.
    state = after_playing("SecondPrice", competition="uniform", ros_target=1.6, max_value=4, value_delay=10**6)
    assert 4 * state.refinements.now["mean"] == pytest.approx(0.5 * 1.6 * 0.5, rel=0.03)


@pytest.mark.parametrize("ros_target", [0, 1e-6, 1e-3, 1])
def test_values_outweigh_the_guess_however_loose_the_target(ros_target):
    state = after_playing("SecondPrice", mean_value=0.4, ros_target=ros_target, horizon=2000)
    assert state.refinements.now["mean"] == pytest.approx(0.4, abs=0.03)


def test_a_long_lag_costs_less_than_waiting_it_out():
    assert mean_scores("contextual-ros", "Unseen", horizon=10_000, value_delay=1000).item() < 1000 / 10_000


def test_with_a_signal_and_little_feedback_it_is_far_ahead_of_pid():
    scores = mean_scores(["contextual-ros", "pid"], "Unseen", horizon=4000, auction="first_price", feedback="bandit")
    assert scores["contextual-ros"] < 0.7 * scores["pid"]


def test_the_shared_curve_finds_a_true_logistic_law():
    bids = np.linspace(0, 1, 11)
    rules = {"auction": "first_price", "feedback": "bandit", "signal_size": 1}
    problem = Problem(bids=bids, horizon=20_000, budget=10**5, ros_target=1, max_value=1, **rules)
    agent = ucbros_agents.make("contextual-ros")
    agent.reset(problem, ucbros_agents.agent_rng(0))
    rng = np.random.default_rng(0)
    for _ in range(problem.horizon):
        signal = rng.choice([0.1, 0.2, 0.4])
        agent.act(np.full(33, signal, np.float32))  # it reads only the observation's last entry, the signal
        action = int(rng.integers(len(bids)))
        won = bool(rng.random() < expit(6 * (bids[action] - 1 / 3) - np.log(signal / 0.2)))
        agent.learn(Feedback(action, bids[action], won, won * bids[action], 0.5 * won, curves=None))
    assert agent._state.refinements.curve.weights == pytest.approx([0, 0, 6, -1], abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_name", "arguments"),
    [
        ("Unseen", {}),
        ("Unseen", {"auction": "first_price", "feedback": "bandit"}),
        ("Unseen", {"value_distribution": "sparse", "max_value": 8, "value_delay": "criteo"}),
        ("Correlated", {}),
    ],
)
def test_a_steady_market_seldom_raises_an_alarm(env_name, arguments):
    states = [after_playing(env_name, seed, horizon=10_000, **arguments) for seed in SEEDS]
    assert sum(map(raised_an_alarm, states)) <= 2


def test_after_prices_jump_the_earlier_ones_are_set_aside():
    jump = {"name": "jump", "at": 0.5, "price": 1, "value": 0}
    state = after_playing("SecondPrice", horizon=20_000, change=jump)
    assert state.evidence.sums[:, TRIALS].sum() == pytest.approx(10_000, rel=0.1)


@pytest.mark.parametrize("value_delay", [None, 200])
def test_after_values_jump_it_knows_their_new_level(value_delay):
    jump = {"name": "jump", "at": 0.8, "price": 0, "value": 0.5}
    state = after_playing("SecondPrice", horizon=20_000, mean_value=0.3, change=jump, value_delay=value_delay)
    assert state.refinements.now["mean"] == pytest.approx(0.3 * np.exp(0.5), rel=0.1)


def test_a_cycle_is_recognised_and_no_price_stays_forgotten():
    cycle = {"name": "cycle", "days": 5, "price": 1, "value": 0}
    state = after_playing("SecondPrice", horizon=20_000, change=cycle)
    assert state.refinements.past.now["patience"] > 0
    assert state.evidence.sums[:, TRIALS].sum() == pytest.approx(20_000)


def play_by_hand(rate_in, price=0.4, horizon=20_000):
    """Bid 0 or 1 for clicks, whose chance depends on the round. Returns the agent's state and its wins."""
    agent = ucbros_agents.make("contextual-ros")
    problem = Problem(bids=[0, 1], horizon=horizon, budget=horizon, ros_target=1, max_value=1)
    agent.reset(problem, ucbros_agents.agent_rng(0))
    rng = np.random.default_rng(0)
    wins = []
    for round_number in range(horizon):
        won = agent.act(None) == 1
        click = won and rng.random() < rate_in(round_number)
        curves = np.array([[0, 1], [0, price], [0, price]])
        agent.learn(Feedback(int(won), float(won), won, price * won, float(click), curves))
        wins.append(won)
    return agent._state, wins


@pytest.mark.parametrize(("low_rate", "length"), [(0.2, 300), (0, 300), (0, 2000)])
def test_after_a_passing_fall_in_value_it_bids_again_and_knows_the_mean(low_rate, length):
    state, wins = play_by_hand(lambda round_number: low_rate if 0 <= round_number - 5000 < length else 0.5)
    assert raised_an_alarm(state)
    assert np.mean(wins[-3000:]) > 0.9
    assert state.refinements.now["mean"] == pytest.approx(0.5, abs=0.05)


def test_a_slow_change_that_turns_back_does_not_hide_the_next():
    rates = [0.7] * 2000 + [0.45] * 8000 + [0.65] * 5000 + [0.1] * 5000
    state, _ = play_by_hand(rates.__getitem__)
    assert state.refinements.now["mean"] == pytest.approx(0.1, abs=0.03)


def test_a_cell_whose_prices_are_off_the_curve_finds_its_own_bid():
    bids = np.linspace(0, 1, 11)
    rules = {"auction": "first_price", "feedback": "bandit", "signal_size": 1}
    agent = ucbros_agents.make("contextual-ros")
    problem = Problem(bids=bids, horizon=15_000, budget=10**5, ros_target=1, max_value=1, **rules)
    agent.reset(problem, ucbros_agents.agent_rng(0))
    rng = np.random.default_rng(0)
    price_by_signal = {0.1: 0.75, 0.2: 0.15, 0.4: 0.75}
    value = 0.0
    for signal in rng.choice(list(price_by_signal), problem.horizon):
        action = agent.act(np.full(33, signal, np.float32))
        won = bool(bids[action] >= price_by_signal[signal])
        agent.learn(Feedback(action, bids[action], won, won * bids[action], 0.4 * won, curves=None))
        value += 0.4 * won
    # Each cheap win, at 0.2, leaves 0.2 of slack. That pays for half of a dear one, at 0.8.
    best = 0.4 * 1.5 * problem.horizon / 3
    assert value > 0.85 * best


def test_it_needs_no_hand_set_memory_after_a_shock():
    agents = ["contextual-ros", "paced-ros", "contextual-ros:memory=1000"]
    scores = mean_scores(agents, "Shock", horizon=20_000, score_against="plan")
    assert scores["contextual-ros"] < 0.5 * scores["paced-ros"]
    assert scores["contextual-ros"] < scores["contextual-ros:memory=1000"]
