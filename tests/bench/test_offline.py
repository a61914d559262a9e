"""Datasets by the period, `transitions`, and the examples that learn from them."""

import json
import os
import shutil

import minari
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import decision_transformer
import offline
import ucbros_agents
import weights
from helpers import ROOT, python
from ucbros_agents.steering import trained
from ucbros_bench import evaluate, leaderboard, reference, transitions
from ucbros_bench.cli import exit_status
from ucbros_bench.offline import datasets
from ucbros_gym import UsageError

FIXTURES = ROOT / "tests/fixtures"
PERIODS = 48


@pytest.fixture(scope="module")
def mixed_folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("datasets")
    assert exit_status(["collect", "--suite", "unseen", "--recipe", "mixed", "--episodes", "9", f"--out={root}"]) == 0
    return root / "ucbros/unseen-mixed-9-episodes-v0"


@pytest.fixture
def mixed(mixed_folder):
    return minari.MinariDataset(mixed_folder / "data")


@pytest.fixture
def collect(cli, tmp_path):
    def run(*flags, suite="unseen", name="mine"):
        status, _, errors = cli("collect", "--suite", suite, *flags, "--dataset", f"{name}-v0", "--out", "d")
        assert status == 0, errors
        return minari.MinariDataset(tmp_path / f"d/{name}-v0/data")

    return run


@pytest.mark.slow
def test_an_episodes_actions_replay_it_in_the_recovered_env(mixed):
    env = mixed.recover_environment()
    for episode, metadata in zip(mixed, mixed.storage.get_episode_metadata(range(9)), strict=True):
        first, _ = env.reset(seed=metadata["seed"])
        observations, rewards, ended, _, infos = zip(*map(env.step, episode.actions), strict=True)
        np.testing.assert_array_equal([first, *observations], episode.observations)
        np.testing.assert_array_equal(rewards, episode.rewards)
        np.testing.assert_array_equal(ended, episode.terminations)
        for key in ("costs", "cost", "scaled_value"):
            np.testing.assert_array_equal([info[key] for info in infos], episode.infos[key][1:])
        assert metadata["setting"] == env.unwrapped.setting
        assert "reward" not in episode.infos


def test_the_parts_take_turns_and_each_density_is_that_of_the_unclipped_action(mixed):
    loggers = [ucbros_agents.make("controller"), ucbros_agents.make("ppo"), None]
    deviations = []
    for episode in mixed:
        logger, noise = loggers[episode.id % 3], (0.3, 0.1, 0.1)[episode.id % 3]
        intended, unclipped = (episode.infos[f"{name}_action"][1:] for name in ("intended", "unclipped"))
        if logger is not None:
            np.testing.assert_allclose(intended, [logger(seen) for seen in episode.observations[:-1]])
        np.testing.assert_allclose(episode.actions, unclipped.clip(-1, 1), rtol=1e-6)
        densities = stats.norm.pdf(unclipped, intended, noise).prod(axis=1)
        np.testing.assert_allclose(episode.infos["action_density"][1:], densities)
        deviations.append((unclipped - intended) / noise)
    assert stats.kstest(np.ravel(deviations), "norm").pvalue > 0.01
    assert len({episode.infos["intended_action"][1, 1] for episode in mixed if episode.id % 3 == 2}) == 3


def test_the_named_datasets_are_those_of_their_version(mixed):
    """If this fails, the recipes make other data than they did, so their versions must rise."""
    returns = [episode.rewards.sum() for episode in mixed][:3]
    assert returns == pytest.approx([-0.175817, -0.054013, -0.269507], rel=1e-4)
    assert mixed.storage.metadata["ucbros_recipe"] == "mixed-v0"


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "turn"), [("medium", 0), ("expert", 1)])
def test_mixed_is_made_of_the_other_recipes(collect, mixed, recipe, turn, monkeypatch):
    monkeypatch.setattr(datasets, "_STEPS_IN_A_WRITE", 2 * PERIODS)
    pure = collect("--recipe", recipe, "--episodes", 5)
    assert [each["seed"] for each in pure.storage.get_episode_metadata(range(5))] == list(range(5))
    for number in (turn, turn + 3):
        np.testing.assert_array_equal(pure[number].actions, mixed[number].actions)


def test_transitions_line_up_with_the_episodes(mixed, mixed_folder, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(mixed_folder.parents[1]))
    for dataset in (mixed, mixed_folder, "ucbros/unseen-mixed-9-episodes-v0"):
        data = transitions(dataset)
        assert {len(column) for column in data.values()} == {9 * PERIODS}
    episode, row = mixed[2], 2 * PERIODS + 5
    np.testing.assert_array_equal(data["observations"][row], episode.observations[5])
    np.testing.assert_array_equal(data["next_observations"][row], episode.observations[6])
    np.testing.assert_array_equal(data["actions"][row], episode.actions[5])
    assert data["rewards"][row] == pytest.approx(episode.rewards[5])
    assert data["costs"][row] == pytest.approx(episode.infos["cost"][6])
    assert np.exp(data["infos/action_log_probs"][row]) == pytest.approx(episode.infos["action_density"][6])
    assert np.flatnonzero(data["terminals"]).tolist() == list(range(PERIODS - 1, 9 * PERIODS, PERIODS))
    assert not data["timeouts"].any()


@pytest.mark.parametrize("release", ["4a67a32", "d4f7cbd"])
def test_a_released_dataset_gives_transitions(release):
    if minari.__version__ == "0.5.3":
        pytest.skip("this Minari opens no dataset that a later one made")
    folder = FIXTURES / f"made_by_{release}/datasets/ucbros/fixture-v0"
    episodes = list(minari.MinariDataset(folder / "data"))
    data = transitions(folder)
    assert data["rewards"].sum() == pytest.approx(sum(each.rewards.sum() for each in episodes))
    assert data["costs"].sum() == pytest.approx(sum(each.infos["cost"].sum() for each in episodes), abs=1e-4)


def test_transitions_refuses_what_it_cannot_read(mixed_folder, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    with pytest.raises(UsageError, match="ucbros collect"):
        transitions("ucbros/unseen-medium-v0")
    with pytest.raises(UsageError, match="its id or its folder"):
        transitions(3)
    metadata = shutil.copytree(mixed_folder, tmp_path / "newer") / "data/metadata.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"ucbros_format": 3}))
    with pytest.raises(UsageError, match="upgrade"):
        transitions(tmp_path / "newer")


@pytest.mark.slow
def test_a_users_agent_gets_its_hooks_and_its_periods(collect, tmp_path):
    (tmp_path / "lagging.py").write_text("""
from ucbros_bench import steered
class Lagging:
    def reset(self, rng): self.last = 0.25, 0.5
    def observe(self, value, costs): self.last = costs[0], value
    def __call__(self, observation): return self.last
Marked = steered(Lagging, periods=6)
""")
    for episode in collect("--agent", "lagging.py:Marked", "--episodes", 2):
        told = np.column_stack([episode.infos["costs"][1:6, 0], episode.infos["scaled_value"][1:6]])
        np.testing.assert_allclose(episode.actions, np.clip([(0.25, 0.5), *told], -1, 1), rtol=1e-6)
        assert "action_density" not in episode.infos


@pytest.mark.slow
def test_an_agent_that_scales_its_observation_in_place_does_not_change_the_data(collect, tmp_path):
    (tmp_path / "scaling.py").write_text("""
from ucbros_bench import steered
@steered
def policy(observation):
    observation *= 0
    return 0, 0
""")
    (episode,) = collect("--agent", "scaling.py:policy", "--episodes", 1)
    time_left = episode.observations[:, 0]
    np.testing.assert_allclose(time_left, np.linspace(1, 0, PERIODS + 1), atol=1e-6)


@pytest.mark.slow
def test_combined_datasets_give_only_the_columns_that_all_have(collect, tmp_path, monkeypatch):
    plain = collect("--agent", "ppo", "--episodes", 1, name="plain")
    noisy = collect("--agent", "ppo", "--episodes", 1, "--noise", 0.1, name="noisy")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "d"))
    data = transitions(minari.combine_datasets([noisy, plain], "both-v0"))
    assert {len(column) for column in data.values()} == {2 * PERIODS}
    with pytest.raises(UsageError, match="no episodes"):
        transitions(plain.filter_episodes(lambda episode: False))


def test_data_from_shifted_warns_whoever_makes_it_and_whoever_reads_it(cli, tmp_path):
    _, _, errors = cli("collect", "--suite", "shifted", "--agent", "ppo", "--episodes", 1, "--out", "d")
    assert errors.count("may not be ranked") == 1
    with pytest.warns(UserWarning, match="from shifted"):
        transitions(tmp_path / "d/ucbros/shifted-by-ppo-v0")


@pytest.mark.slow
def test_a_trained_folder_is_recorded_with_its_own_scaling(collect):
    folder = FIXTURES / "made_by_d51a9d7/policy"
    (episode,) = collect("--agent", f"sb3:{folder}", "--episodes", 1)
    arrays = weights.arrays_of(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trained, "_networks", lambda name: [arrays])
        expected = [trained.PPO()(seen) for seen in episode.observations[:-1]]
    np.testing.assert_allclose(episode.actions, expected, atol=1e-5)


@pytest.mark.slow
def test_a_dataset_on_a_users_suite_outlives_its_file(collect, tmp_path):
    suite = tmp_path / "mine.toml"
    suite.write_text('envs = ["Unseen"]\nhorizon = 500\nset = { stream = 77 }')
    collect("--agent", "controller", "--episodes", 1, "--set", "ros_target=3", suite="mine.toml")
    suite.unlink()
    code = """
import minari
dataset = minari.load_dataset("mine-v0")
env = dataset.recover_environment()
env.reset(seed=0)
print([env.step(action)[1] for action in dataset[0].actions] == dataset[0].rewards.tolist())
"""
    assert python(code, env=os.environ | {"MINARI_DATASETS_PATH": str(tmp_path / "d")}).strip() == "True"


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--suite unseen --agent pid", "does not steer"),
        ("--suite unseen --agent contextual-dual", "does not steer"),
        (f"--suite unseen --agent {ROOT}/examples/my_agent.py:MyAgent", "does not steer"),
        (f"--suite unseen --agent sb3:{FIXTURES}/made_by_d4f7cbd/policy_with_period", "does not steer"),
        ("--suite unseen --agent ppo --noise -1", "noise must be"),
        ("--suite unseen --agent ppo --noise nan", "noise must be"),
        ("--suite unseen --agent ppo --noise 1e-200", "explores nothing"),
        ("--suite unseen --agent ppo --set periods=3", "its own periods"),
        ("--suite unseen --agent ppo --set reward=value", "both rewards"),
        ("--suite unseen --agent ppo --episodes 0", "from 1"),
        ("--suite unseen --agent ppo --agent iql", "one --agent"),
        ("--suite unseen", "Give --agent"),
        ("--suite hard --recipe medium", "A recipe fixes"),
        ("--suite unseen --recipe medium --noise 0", "A recipe fixes"),
        ("--env Paper --recipe medium", "A recipe fixes"),
        ("--env Paper --agent pid --noise 0.1", "needs --suite"),
        ("--env Paper --suite unseen --agent ppo", "either"),
    ],
)
def test_a_bad_request_is_refused_and_writes_nothing(refused, tmp_path, flags, complaint):
    assert complaint in refused("collect", *flags.split(), "--out", "d")
    assert not (tmp_path / "d").exists()


def two_step_log(episodes=2000):
    """Actions are centred on 0. The first is shown in the next observation, and is paid for only then.

    So only a method that looks ahead can find that the best first action is (0.5, -0.5).
    """
    rng = np.random.default_rng(0)
    first, second = rng.uniform(-1, 1, (2, episodes, 2)).astype(np.float32)
    start = np.zeros((episodes, 3), np.float32)
    middle = np.column_stack([first, np.ones(episodes, np.float32)])
    return {
        "observations": np.concatenate([start, middle]),
        "next_observations": np.concatenate([middle, start]),
        "actions": np.concatenate([first, second]),
        "rewards": np.concatenate([np.zeros(episodes), -0.01 * np.square(first - (0.5, -0.5)).sum(axis=1)]),
        "terminals": np.arange(2 * episodes) >= episodes,
    }


@pytest.mark.slow
@pytest.mark.parametrize(("method", "expected"), [("clone", (0, 0)), ("iql", (0.5, -0.5))])
def test_the_clone_copies_the_log_and_iql_improves_on_it(method, expected, monkeypatch):
    for name, small in {"HIDDEN_UNITS": 32, "BATCH": 256, "LEARNING_RATE": 0.01, "TARGET_RATE": 0.2}.items():
        monkeypatch.setattr(offline, name, small)
    data = two_step_log()
    policy = offline.train(data, method, seed=0, updates=300)
    assert policy(data["observations"][0]).tolist() == pytest.approx(expected, abs=0.15)


def test_the_transformer_plays_with_the_costs_to_go_of_an_episode_that_kept_its_constraints():
    values = torch.tensor([[0.25, 0.5, 0.25]])
    costs = torch.tensor([[[0.25, -0.5], [-0.5, 0.25], [0.125, 0.75]]])  # the budget is kept, and RoS missed by 0.5
    futures = decision_transformer.futures_of(values, costs)[0]
    assert futures.tolist() == [[1, 0, 0.5], [0.75, -0.25, 1], [0.25, 0.25, 0.75]]

    model = decision_transformer.Transformer(torch.randn(2, 3, 25)).eval()
    asked = []
    model.register_forward_pre_hook(lambda _, inputs: asked.append(inputs[0][0, -1, 1:].tolist()))
    player = decision_transformer.Player(model)
    player.reset(np.random.default_rng(0))
    for value, cost in zip(values[0].tolist(), costs[0].numpy(), strict=True):
        player(np.zeros(25, np.float32))
        player.observe(value, cost)
    assert asked == (futures[:, 1:] - torch.tensor([0, 0.5])).tolist()


@pytest.mark.slow
def test_a_default_id_names_the_noise_and_is_never_a_recipes(cli, tmp_path):
    for flags in (["--noise", 0.3], []):
        cli("collect", "--suite", "unseen", "--agent", "medium=controller", "--episodes", 1, "--out", "d", *flags)
    made = {path.name for path in tmp_path.glob("d/ucbros/*-v0")}
    assert made == {"unseen-by-medium-v0", "unseen-by-medium-noise-0-3-v0"}


def test_the_methods_with_no_oracle_never_read_the_steady_reward(mixed):
    data = transitions(mixed)
    del data["rewards"]
    assert offline.train(data, "iql-no-oracle", seed=0, updates=2)(data["observations"]).isfinite().all()
    agent = decision_transformer.as_agent(decision_transformer.train(data, seed=0, updates=2), data)
    assert evaluate(agent, "Unseen", seeds=1, horizon=96)["steady_shortfall"].notna().all()


@given(st.integers(0, 10**6))
def test_the_reward_with_no_oracle_adds_up_to_the_value_less_the_fines(seed):
    rng = np.random.default_rng(seed)
    values, costs = rng.random((3, 5)), rng.normal(size=(3, 5, 2))
    ended = np.arange(15) % 5 == 4
    data = {"infos/scaled_value": values.ravel(), "infos/costs": costs.reshape(-1, 2), "terminals": ended}
    expected = values.sum(axis=1) - offline.FINE * costs.sum(axis=1).clip(min=0).sum(axis=1)
    np.testing.assert_allclose(offline.rewards_without_oracle(data).reshape(3, 5).sum(axis=1), expected)


def test_the_transformer_cannot_see_the_action_that_it_predicts():
    torch.manual_seed(0)
    futures, observations, actions = (torch.randn(1, decision_transformer.CONTEXT, size) for size in (3, 25, 2))
    model = decision_transformer.Transformer(observations).eval()
    changed = actions.clone()
    changed[:, 2] += 1
    moved = (model(futures, observations, actions) - model(futures, observations, changed)).abs().sum(dim=2)[0]
    assert (moved > 1e-6).tolist() == [period > 2 for period in range(decision_transformer.CONTEXT)]


def test_shipped_weights_play_as_the_file_that_the_example_saved(mixed, tmp_path, monkeypatch):
    data = transitions(mixed)
    policy = offline.train(data, "iql", seed=0, updates=5)
    offline.save(policy, tmp_path, "ucbros/log", "iql", seed=0)
    monkeypatch.setattr(trained, "_networks", lambda name: [weights.arrays_of(tmp_path / "log-iql-0.pt")])
    np.testing.assert_allclose(trained.IQL()(data["observations"]), policy(data["observations"]), atol=1e-5)


@pytest.mark.slow
def test_iql_is_on_the_leaderboard_with_three_trainings():
    rows = reference("unseen", all_training_seeds=True).query("agent == 'iql'")
    assert set(rows["training_seed"]) == {0, 1, 2}
    assert leaderboard(rows)["score"].item() <= 0.11
