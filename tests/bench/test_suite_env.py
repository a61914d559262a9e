"""`UCBRoS/Suite-v0`: its markets, its costs, and the libraries that train on it."""

import pickle
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common import env_checker

import ucbros_agents
import ucbros_bench
import ucbros_gym
from helpers import ROOT, make, python
from ucbros_bench import evaluate, reference, steered
from ucbros_bench.plan.tuning import TUNING_SEEDS
from ucbros_bench.rl.seeds import training_streams
from ucbros_gym import EpisodeInfo, Periods, UsageError
from ucbros_gym.core.seeding import Streams
from ucbros_gym.sb3 import SB3VecEnv

ID = "ucbros_bench:UCBRoS/Suite-v0"
SETTINGS = ["Plain", "Short", "Rare", "Late", "Long lag", "Blind", "Daily", "Shock"]


def episode(env, seed):
    """The rewards and the infos of an episode of random actions."""
    rng = np.random.default_rng(seed)
    env.reset(seed=seed)
    rewards, infos, ended = [], [], False
    while not ended:
        _, reward, ended, _, info = env.step(rng.uniform(-1, 1, 2))
        rewards.append(reward)
        infos.append(info)
    return rewards, infos


def total(infos, key):
    return sum(info[key] for info in infos)


@pytest.fixture(scope="module")
def env():
    return gym.make(ID)


@pytest.mark.slow
def test_it_passes_both_checkers_with_no_warning():
    env = gym.make(ID, setting="Short")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)
        env_checker.check_env(env)


def test_it_is_rebuilt_from_its_spec_and_pickles_in_mid_episode():
    env = gym.make(ID, setting="Late", periods=6, reward="value", horizon=600)
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert episode(rebuilt, seed=3)[0] == episode(env, seed=3)[0]
    env.reset(seed=1)
    env.step([0.5, 0])
    np.testing.assert_equal(pickle.loads(pickle.dumps(env)).step([0, 1]), env.step([0, 1]))


@pytest.mark.slow
def test_making_it_loads_no_heavy_library_and_it_works_in_subprocesses():
    python(
        f"""
import sys, gymnasium as gym
env = gym.make({ID!r}, setting="Short")
first, _ = env.reset(seed=1)
assert not {{"torch", "pandas", "matplotlib"}} & set(sys.modules)
envs = gym.make_vec({ID!r}, 2, "async", vector_kwargs={{"context": "spawn"}}, setting="Short")
assert (envs.reset(seed=0)[0][1] == first).all()
assert envs.step(envs.action_space.sample())[4]["costs"].shape == (2, 2)
envs.close()
"""
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_env_plays_as_single_envs_do(mode):
    arguments = {"periods": 3, "horizon": 300}
    native = gym.make_vec(ID, 2, autoreset_mode=mode, **arguments)
    singles = gym.make_vec(ID, 2, "sync", vector_kwargs={"autoreset_mode": mode}, **arguments)
    np.testing.assert_equal(native.reset(seed=5), singles.reset(seed=5))
    for actions in np.random.default_rng(0).uniform(-1, 1, (9, 2, 2)):
        *ours, info = native.step(actions)
        *theirs, their_info = singles.step(actions)
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal(info["costs"], their_info["costs"])
        np.testing.assert_equal(info.get("final_info"), their_info.get("final_info"))


def test_sb3s_vector_env_takes_the_id_with_its_module():
    envs = SB3VecEnv(ID, 2, setting="Short", periods=1)
    envs.reset()
    budget = envs.get_attr("problem")[1].budget
    *_, infos = envs.step(np.zeros((2, 2)))
    assert infos[1]["costs"][0] == pytest.approx(infos[1]["spend"] / budget - 1)
    with pytest.raises(UsageError, match="needs the module 'nonsense'"):
        SB3VecEnv("nonsense:UCBRoS/Suite-v0")


@pytest.mark.slow
def test_no_seed_gives_a_scored_market_or_a_tuning_one(env):
    shipped = [reference("unseen", tuning=tuning).query("agent == 'pid'") for tuning in (False, True)]
    known = {round(optimum, 12) for rows in shipped for optimum in rows["optimum"]}
    met = {}
    for seed in [*range(100), *TUNING_SEEDS, *[None] * 100]:
        env.reset(seed=seed)
        met[round(env.unwrapped.ledger.optimum, 12)] = env.unwrapped.setting
    assert len(known) == 1600
    assert len(met) == 300
    assert known.isdisjoint(met)
    assert set(met.values()) == set(SETTINGS)


@given(st.integers(0, 2**63 - 1))
def test_every_seed_becomes_a_training_seed(seed):
    assert 2**60 <= training_streams(Streams(seed)).position < 2**61


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_costs_add_up_to_the_ledgers_violations(setting):
    env = EpisodeInfo(gym.make(ID, setting=setting, reward="value"))
    rewards, infos = episode(env, seed=0)
    problem, scores = env.unwrapped.problem, infos[-1]
    units = np.array([problem.budget, problem.budget * problem.ros_target])
    costs = total(infos, "costs")
    np.testing.assert_allclose(costs * units, [scores["budget_violation"], scores["ros_violation"]])
    assert total(infos, "cost") == pytest.approx(costs.max())
    assert sum(rewards) * units[1] == pytest.approx(scores["total_value"])


def test_late_value_is_credited_as_it_is_won_and_not_in_the_last_period():
    env = Periods(make("SecondPrice", horizon=48_000, value_delay=4800), count=48, steer=True, costs=True)
    env.reset(seed=0)
    infos = [env.step([0, 0])[4] for _ in range(48)]
    assert infos[-1]["value"] > 5 * infos[-2]["value"]
    assert infos[-1]["scaled_value"] == pytest.approx(infos[-2]["scaled_value"], rel=0.3)


def test_with_no_target_and_no_budget_the_units_are_the_most_that_could_be_spent_and_won():
    bare = make("Unseen", horizon=480, ros_target=0, budget_rate=None, max_bid=2)
    rewards, infos = episode(Periods(bare, count=48, steer=True, costs=True), seed=0)
    assert total(infos, "costs") == pytest.approx([total(infos, "spend") / (480 * 2) - 1, 0])
    assert sum(rewards) == pytest.approx(total(infos, "value") / (480 * 4))


def test_a_fixed_market_gets_a_warning_and_other_auctions_than_are_scored(tmp_path):
    (tmp_path / "mine.toml").write_text('horizon = 480\nenvs = ["Paper", "Unseen"]')
    with pytest.warns(UserWarning, match="scored in Paper horizon=480[.]"):
        env = gym.make(ID, suite=tmp_path / "mine.toml", setting="Paper")
    scored = Periods(make("Paper", horizon=480), count=48, steer=True)
    assert total(episode(env, 0)[1], "value") != total(episode(scored, 0)[1], "value")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"setting": "Plane"}, "Plain"),
        ({"suite": "unsen"}, "unseen"),
        ({"suite": ["unseen"]}, "name or a TOML"),
        ({"periods": 0}, "count of periods"),
        ({"reward": "cost"}, "steady"),
        ({"period": 48}, "period"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(UsageError, match=message):
        gym.make(ID, **arguments)


@pytest.mark.slow
def test_torchrl_trains_on_it_with_no_adapter():
    from tensordict.nn import NormalParamExtractor, TensorDictModule
    from torchrl.envs import ExplorationType, GymEnv, set_exploration_type
    from torchrl.modules import ProbabilisticActor, TanhNormal, ValueOperator
    from torchrl.objectives import ClipPPOLoss
    from torchrl.objectives.value import GAE

    torch.manual_seed(0)
    env = GymEnv(ID, setting="Short", periods=12)
    env.set_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(25, 4), NormalParamExtractor())
    network[0].weight.data *= 0
    network[0].bias.data = torch.tensor([0.3, 0, -1, -1])  # it starts by raising its bids without end
    module = TensorDictModule(network, ["observation"], ["loc", "scale"])
    actor = ProbabilisticActor(module, ["loc", "scale"], distribution_class=TanhNormal, return_log_prob=True)
    critic = ValueOperator(torch.nn.Linear(25, 1), ["observation"])
    loss = ClipPPOLoss(actor, critic, normalize_advantage=True)
    advantage = GAE(gamma=0.8, lmbda=0.7, value_network=critic)
    optimiser = torch.optim.Adam(loss.parameters(), lr=0.02)

    def score():
        policy = steered(lambda seen: network(torch.as_tensor(seen))[0].tanh(), periods=12)
        return evaluate(policy, "Unseen", 10, horizon=960, auction="first_price")["steady_shortfall"].mean()

    untrained = score()
    for _ in range(10):
        with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
            batch = advantage(env.rollout(240, actor, break_when_any_done=False))
        for _ in range(5):
            parts = loss(batch)
            optimiser.zero_grad()
            (parts["loss_objective"] + parts["loss_critic"]).backward()
            optimiser.step()
    assert score() < untrained / 2


def test_no_example_imports_an_internal_name():
    public = {module.__name__: set(module.__all__) for module in (ucbros_agents, ucbros_bench, ucbros_gym)}
    for path in ROOT.glob("examples/*.*"):
        for module, names in re.findall(r"from (ucbros\S+) import ([\w, ]+)", path.read_text()):
            assert set(names.split(", ")) <= public.get(module, set()), path
