"""Scoring a policy as it was trained: behind wrappers, and in batches."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from helpers import make
from ucbros_agents.reference import Constant
from ucbros_bench import RunsFailedError, batched, evaluate, load
from ucbros_gym import (
    ContinuousAction,
    DictObservation,
    EpisodeInfo,
    LagrangianReward,
    Periods,
    RunningEstimates,
    UsageError,
    VectorContinuousAction,
    VectorLagrangianReward,
    VectorRunningEstimates,
)

TOTALS = ["total_value", "total_spend", "shortfall"]


def by_hand(policy, wrappers, name, seed, **arguments):
    env = make(name, **arguments)
    for wrap in wrappers:
        env = wrap(env)
    env = EpisodeInfo(env)
    seen, ended = env.reset(seed=seed)[0], False
    while not ended:
        seen, _, ended, _, info = env.step(policy(seen))
    return [info[key] for key in TOTALS if key in info]


class TwiceInARow(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


CASES = {
    "estimates": ([RunningEstimates, LagrangianReward, ContinuousAction], lambda seen: -seen[..., 54:55], "Random"),
    "dict": ([DictObservation], lambda seen: (seen["time_left"][..., 0] * 15).astype(int), "Delayed"),
    "periods": ([partial(Periods, length=30)], lambda seen: seen[..., 9:10] - seen[..., 12:13] / 9, "Drift"),
    "linear": ([DictObservation], lambda seen: seen["last_action"] / 2 + 0.2, "LinearBandit"),
}


@pytest.mark.slow
@pytest.mark.parametrize("in_batches", [False, True])
@pytest.mark.parametrize(("wrappers", "policy", "name"), CASES.values(), ids=CASES)
def test_the_score_is_that_of_a_loop_over_the_wrapped_env(wrappers, policy, name, in_batches):
    rows = evaluate(batched(policy) if in_batches else policy, name, 3, wrappers=wrappers, horizon=1100)
    expected = [by_hand(policy, wrappers, name, seed, horizon=1100) for seed in range(3)]
    np.testing.assert_allclose(rows[TOTALS].dropna(axis=1).to_numpy(float), expected)


def test_every_round_counts_and_built_in_agents_are_left_bare():
    agents = {"mine": lambda seen: 9, "constant": "constant:index=9", "paced": "paced-ros"}
    plain, wrapped = (evaluate(agents, "Delayed", 2, episodes=2, horizon=600, wrappers=w) for w in ([], [TwiceInARow]))
    assert plain.equals(wrapped)


def test_an_iterator_of_wrappers_reaches_every_agent_but_a_built_in_object():
    agents = {"a": lambda seen: 0, "b": lambda seen: 0, "name": "constant:index=10", "object": Constant(index=10)}
    rows = evaluate(agents, "SecondPrice", 1, horizon=100, wrappers=iter([ContinuousAction]))
    assert rows["total_spend"].nunique() == 1


@pytest.mark.parametrize(
    ("wrappers", "action", "warning"),
    [
        ([ContinuousAction], 9, "index of a bid"),
        ([gym.wrappers.NormalizeObservation], 0, "starts afresh"),
        ([lambda env: RunningEstimates(gym.wrappers.NormalizeObservation(env))], 0, "RunningEstimates first"),
        ([partial(Periods, length=100)], 0, "acts once"),
    ],
)
def test_likely_mistakes_get_a_warning(wrappers, action, warning):
    with pytest.warns(UserWarning, match=warning):
        evaluate(lambda seen: action, "Paper", 1, wrappers=wrappers, horizon=50)


def test_a_batch_is_one_call_and_vector_wrappers_stand_for_their_single_forms():
    torch.manual_seed(0)
    network, shapes = torch.nn.Linear(119, 1), set()

    def policy(seen):
        shapes.add(seen.shape)
        return network(torch.as_tensor(seen))

    vector = [VectorRunningEstimates, partial(VectorLagrangianReward, cap=5), VectorContinuousAction]
    rows = evaluate(batched(policy), "Random", 5, wrappers=vector, horizon=100)
    assert shapes == {(5, 119)}
    assert set(rows["agent"]) == {"policy"}
    assert rows["total_spend"].min() > 0
    assert rows.equals(
        evaluate(batched(policy), "Random", 5, wrappers=[RunningEstimates, ContinuousAction], horizon=100)
    )
    with pytest.raises(RunsFailedError, match=r"(?s)shapes cannot be multiplied.*trained behind wrappers"):
        evaluate(batched(policy), "Random", 2, horizon=100)
    with pytest.raises(RunsFailedError, match=r"(?s)out of range.*trained behind wrappers"):
        evaluate(batched(policy), "Random", 2, wrappers=[RunningEstimates], horizon=100)


def test_an_sb3_model_behind_wrappers(tmp_path):
    model = PPO("MlpPolicy", RunningEstimates(make("Paper")), seed=0)
    model.save(tmp_path / "m.zip")
    expected = by_hand(
        lambda seen: model.predict(seen, deterministic=True)[0], [RunningEstimates], "Paper", 0, horizon=60
    )
    for agent in (model, f"sb3:{tmp_path}/m.zip"):
        rows = evaluate(agent, "Paper", 1, wrappers=[RunningEstimates], horizon=60, jobs=1)
        assert rows[TOTALS].iloc[0].tolist() == pytest.approx(expected)
        with pytest.raises(UsageError, match=r"\(34,\).*wrappers="):
            evaluate(agent, "Paper", 1)


@pytest.mark.slow
def test_a_batched_function_in_a_file_and_its_stored_runs(tmp_path):
    (tmp_path / "p.py").write_text(
        "import ucbros_bench\npolicy = ucbros_bench.batched(lambda seen: [len(seen)] * len(seen))"
    )
    agent, terms = {"p": f"{tmp_path}/p.py:policy"}, {"horizon": 50, "out": tmp_path / "r", "jobs": 1}
    bare = evaluate(agent, "SecondPrice", 9, **terms)
    assert (
        bare["total_spend"].tolist()
        == evaluate("constant:index=9", "SecondPrice", 9, horizon=50)["total_spend"].tolist()
    )
    evaluate(agent, "SecondPrice", 9, wrappers=[lambda env: ContinuousAction(env)], **terms)
    assert (load(tmp_path / "r")["total_spend"] > bare["total_spend"]).all()


@pytest.mark.parametrize(
    ("wrappers", "advice"),
    [
        ([Periods], "lambda env"),
        (["RunningEstimates"], "must be a class"),
        ([lambda env: make("Paper")], "must return the env"),
        ([gym.wrappers.vector.NormalizeObservation], "trained statistics"),
        ([partial(gym.wrappers.TimeLimit, max_episode_steps=5)], "before its horizon"),
    ],
)
def test_bad_wrappers_are_explained(wrappers, advice):
    with pytest.raises(UsageError, match=advice):
        evaluate(lambda seen: 0, "Paper", 1, wrappers=wrappers, horizon=50)
