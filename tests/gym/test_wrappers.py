import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence

from helpers import make, random_actions
from ucbros_gym import ContinuousAction, DictObservation, EpisodeInfo, LagrangianReward, RunningEstimates, UsageError

WRAPPERS = [
    ContinuousAction,
    DictObservation,
    RunningEstimates,
    LagrangianReward,
    lambda env: LagrangianReward(env, 2, 0, adaptive=False),
    lambda env: DictObservation(RunningEstimates(ContinuousAction(LagrangianReward(env)))),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("feedback", ["full", "bandit"])
def test_rebuilt_from_spec_and_leaves_the_ledger_alone(wrap, feedback):
    env, plain = (EpisodeInfo(each(make("Random", horizon=80, feedback=feedback))) for each in (wrap, lambda env: env))
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert data_equivalence(env.reset(seed=2), rebuilt.reset(seed=2), exact=True)
    plain.reset(seed=2)
    for action in random_actions(env, 80):
        result = env.step(action)
        assert data_equivalence(result, rebuilt.step(action), exact=True)
        assert env.observation_space.contains(result[0])
        assert plain.step(env.unwrapped.last_feedback.action)[4].items() <= result[4].items()


def test_continuous_action_spans_the_bids():
    env = ContinuousAction(make("SecondPrice"))
    env.reset(seed=0)
    assert [env.step(np.array([level]))[4]["bid"] for level in (-7, -1, 0, 0.52, 1, 7)] == [0, 0, 0.5, 0.75, 1, 1]
    with pytest.raises(UsageError, match="NaN"):
        env.step(np.array([np.nan]))


def test_fixed_multipliers():
    env = LagrangianReward(make("FirstPrice", ros_target=1.5), 2, 3, adaptive=False)
    env.reset(seed=0)
    for action in random_actions(env, 30):
        _, reward, _, _, info = env.step(action)
        assert reward == pytest.approx(info["value"] - 2 * (info["spend"] - 0.5) - 3 * info["cost"])


@pytest.mark.parametrize("action", [0, 5, 20])
def test_adaptive_return_is_value_less_the_final_violations(action):
    env = EpisodeInfo(LagrangianReward(make("TightBudget", horizon=200, ros_target=2), cap=7))
    assert env.reset(seed=0)[1]["budget_multiplier"] == pytest.approx(1)
    steps = [env.step(action) for _ in range(200)]
    last = steps[-1][4]
    violations = max(last["budget_violation"], 0) + max(last["ros_violation"], 0)
    assert sum(step[1] for step in steps) == pytest.approx(last["total_value"] - 7 * violations, abs=1e-6)
    assert (steps[150][4]["budget_multiplier"] > 1) == (steps[150][4]["budget_violation"] > 0)


@pytest.mark.parametrize("feedback", ["full", "censored", "bandit"])
def test_estimates_approach_the_truth(feedback):
    env = DictObservation(RunningEstimates(make("Paper", horizon=4000, feedback=feedback)))
    env.reset(seed=0)
    for step in range(4000):
        features = env.step(step % 4)[0]["features"]
    assert features[0] == pytest.approx(0.4, abs=0.02)
    np.testing.assert_allclose(features[4:8], [0.2, 0.7, 0.9, 1], atol=0.05)
    assert not env.reset()[0]["features"][4:8].any()
