import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import ucbros_agents
from helpers import make, own_loop
from ucbros_agents.linear_bandit.box_lp import new_box_lp, solve
from ucbros_agents.linear_bandit.ridge import add_round, new_ridge, refit
from ucbros_bench import evaluate
from ucbros_gym import UsageError


def box_optimum(rows):
    return -linprog(-rows[0], rows[1:], np.zeros(len(rows) - 1), bounds=(-1, 1)).fun


@pytest.mark.slow
def test_box_lp_equals_linprog():
    rng = np.random.default_rng(0)
    for instance in range(1000):
        dimension = rng.integers(1, 8)
        constraints = rng.integers(1, 6)
        rows = rng.standard_normal((constraints + 1, dimension))
        if instance % 2:  # degenerate: ties, zeros and opposite rows
            rows = rows.round()
            rows[-1] = -rows[1]
        lp = new_box_lp(dimension, constraints)
        lp.rows[:] = rows
        optimum = solve(lp, -np.inf)
        point = lp.point[:dimension]
        expected = pytest.approx(box_optimum(rows), abs=1e-7)
        assert optimum == expected
        assert rows[0] @ point == expected
        assert (rows[1:] @ point).max() <= 1e-8
        assert abs(point).max() - 1 <= 1e-8


def test_the_oracle_and_the_scores_are_those_worked_by_hand():
    # Maximise 2x + y, with x + y <= 0 and each from -1 to 1.
    env = make("LinearBandit", weights=[[2, 1], [1, 1]], noise=0, horizon=10)
    assert env.unwrapped.oracle.value == pytest.approx(2 - 1)
    np.testing.assert_allclose(env.unwrapped.oracle.action, [1, -1])

    # `constant` plays (1, 1), which earns 3 and costs 2 in each round.
    _, info = own_loop(env, ucbros_agents.make("constant"), 0)
    assert info["regret"] == pytest.approx(10 * (1 - 3))
    assert info["cost_1_violation"] == pytest.approx(10 * 2)
    # A cost is scaled by V, times the length of its weights over that of the reward's.
    assert info["shortfall"] == pytest.approx(2 / (np.hypot(1, 1) / np.hypot(2, 1)))


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "constraints", "rounds"), [(2, 1, 7), (3, 1, 60), (3, 2, 400), (2, 3, 90)])
def test_the_optimistic_step_equals_a_search_over_all_corners(dimension, constraints, rounds):
    env = make("LinearBandit", dimension=dimension, constraints=constraints, horizon=rounds, instance=5)
    agent = ucbros_agents.make("lin-ucb-ros")
    history, _ = own_loop(env, agent, 11)
    actions = np.array([each.action for each in history])
    responses = np.array([[each.value, *each.costs] for each in history])
    gram = np.eye(dimension) + actions.T @ actions
    estimates = np.linalg.solve(gram, actions.T @ responses).T
    radius = 0.5 / 3**0.5 * np.sqrt(2 * np.log((constraints + 1) * rounds) + np.linalg.slogdet(gram)[1]) + 1
    axes = dimension**0.5 * radius * np.linalg.inv(np.linalg.cholesky(gram))
    corners = np.vstack([axes, -axes])
    best = max(
        box_optimum(estimates + np.array(choice)) for choice in itertools.product(corners, repeat=constraints + 1)
    )
    action = agent.act(None)
    bonus = (corners @ action).max()
    assert estimates[0] @ action + bonus == pytest.approx(best, abs=1e-7)
    assert (estimates[1:] @ action - bonus).max() <= 1e-8


def test_confidence_sets_cover_at_the_stated_rate():
    def covered(seed, width):
        env.reset(seed=seed)
        agent.reset(env.problem, np.random.default_rng(seed))
        fit = new_ridge(env.problem, 0.01, 0.1)
        for _ in range(env.problem.horizon):
            env.step(agent.act(None))
            feedback = env.last_feedback
            agent.learn(feedback)
            add_round(fit, feedback.action, np.append(feedback.value, feedback.costs))
            radius = refit(fit)
            errors = fit.estimates - env.instance.weights
            if np.einsum("ij,jk,ik->i", errors, fit.gram, errors).max() > (width * radius) ** 2:
                return False
        return True

    env = make("LinearBandit", dimension=3, constraints=2, horizon=80, noise=2).unwrapped
    agent = ucbros_agents.make("lin-ucb-ros", ridge=0.01, delta=0.1)
    assert np.mean([covered(seed, 1) for seed in range(70)]) >= 0.9
    assert np.mean([covered(seed, 0.5) for seed in range(70)]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("slater", [True, False])
def test_total_shortfall_grows_like_a_square_root(slater):
    arguments = {"dimension": 5, "constraints": 3, "slater": slater, "instance": 2}
    assert (make("LinearBandit", **arguments).unwrapped.oracle.slater_slack > 0) == slater
    agents = ["lin-ucb-ros", "lin-primal-dual"]
    times_longer = 20
    short = evaluate(agents, "LinearBandit", 2, horizon=10_000, jobs=1, **arguments)
    long = evaluate(agents, "LinearBandit", 2, horizon=10_000 * times_longer, jobs=1, **arguments)
    growth = times_longer * long.groupby("agent")["shortfall"].mean() / short.groupby("agent")["shortfall"].mean()
    exponent = np.log(growth["lin-ucb-ros"]) / np.log(times_longer)
    assert exponent <= 0.65
    assert long.groupby("agent")["shortfall"].mean()["lin-primal-dual"] < 0.05
    assert long[["total_spend", "budget_violation", "ros_violation"]].isna().all().all()
    assert long["cost_3_violation"].notna().all()


@pytest.mark.parametrize("name", ["lin-ucb-ros", "lin-primal-dual", "oracle", "constant", "random"])
def test_the_runner_scores_as_a_users_own_loop_does(name):
    arguments = {"dimension": 6, "constraints": 4, "horizon": 300}
    _, info = own_loop(make("LinearBandit", **arguments), ucbros_agents.make(name), 7)
    row = evaluate(name, "LinearBandit", [7], **arguments).iloc[0]
    for key in ("total_value", "cost_4_violation", "shortfall"):
        assert row[key] == info[key]


@pytest.mark.parametrize("action", [[2, 0, 0, 0], [0, 0], [np.nan] * 4, "up"])
def test_a_bad_action_is_refused(action):
    env = make("LinearBandit")
    env.reset(seed=0)
    with pytest.raises(UsageError, match="out of range"):
        env.step(action)


@pytest.mark.parametrize(
    "arguments", [{"dimension": 10**6}, {"weights": [[1, 0], [1, 0]]}, {"weights": [[1]]}, {"bids": 3}]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(UsageError):
        make("LinearBandit", **arguments)
