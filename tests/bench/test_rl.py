import json
import os
import shutil
import subprocess
import sys
import tempfile

import gymnasium as gym
import minari
import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO, SAC

from helpers import ROOT, UCBROS, make, python, random_actions, snapshot
from ucbros_bench import evaluate, load
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.play.play import play_run, play_runs
from ucbros_bench.rl import checkpoints, seeds, train, validation
from ucbros_bench.rl.training_env import TrainingEnv
from ucbros_gym import ContinuousAction, LagrangianReward, RunningEstimates, UsageError
from ucbros_gym.sb3 import SB3VecEnv
from ucbros_gym.wrappers.lagrangian import Lagrangian

SMALL = ["--env", "TightBudget", "--horizon", 100, "--validation-seeds", 10]


QUICK = {"n_steps": 8, "batch_size": 512, "learning_rate": 3e-3, "gamma": 0}


def trained(folder, steps=40_000, stages=2, **hyper):
    job = train.Job("ppo", "Random", {"horizon": 100}, 0, "lagrangian", QUICK | hyper, 10)
    return train.train(job, steps, stages, folder)


def score(agent, seeds=20):
    return evaluate(agent, "Random", seeds, jobs=1, horizon=100)


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("policy")
    trained(folder)
    return folder


@pytest.mark.slow
def test_ppo_learns_and_would_not_without_a_learning_rate(policy, tmp_path):
    trained(tmp_path, learning_rate=0)
    assert score(f"sb3:{policy}")["shortfall"].mean() < 0.45
    assert score(f"sb3:{tmp_path}")["shortfall"].mean() > 0.9


def test_the_raw_reward_charges_nothing():
    vector = TrainingEnv(SB3VecEnv("TightBudget", 1), None, continuous=False)
    single = make("TightBudget")
    vector.seed(0)
    vector.reset()
    single.reset(seed=0)
    for _ in range(9):
        _, (reward,), *_ = vector.step(np.array([20]))
        _, value, *_ = single.step(20)
        assert reward == pytest.approx(value)


@pytest.mark.slow
def test_a_new_process_gives_the_same_actions_and_score(policy, tmp_path):
    command = ["run", "--env", "Random", "--horizon", "100", "--agent", f"sb3:{policy}", "--jobs", "1"]
    subprocess.run([*UCBROS, *command, "--out", tmp_path], check=True)
    assert load(tmp_path).equals(score(f"sb3:{policy}"))


@pytest.mark.slow
def test_the_saved_policy_is_the_checkpoint_that_validated_best(policy):
    _untrained, *checkpoints = json.loads((policy / "policy.json").read_text())["training"]["history"]
    best = min(point["steady_shortfall"] for point in checkpoints)
    validation = score(f"sb3:{policy}", seeds.validation_seeds(10))
    assert validation["steady_shortfall"].mean() == pytest.approx(best, abs=1e-12)


def test_a_model_kept_by_an_earlier_release_is_scored_again_before_it_is_replaced(policy):
    description = json.loads((policy / "policy.json").read_text())
    history = description["training"]["history"]
    _untrained, *scores = [point.pop("steady_shortfall") for point in history]
    job = description["training"]["job"]
    setting = make_setting(job["env"], job["arguments"])
    assert checkpoints._score_to_beat(policy, description, [(setting, 10)]) == pytest.approx(min(scores))


def test_a_model_refuses_a_setting_of_a_suite_that_its_spaces_do_not_fit(policy, tmp_path):
    (tmp_path / "suite.toml").write_text('envs = ["Random", "Paper"]\nhorizon = 200\nseeds = 2')
    runs = evaluate(f"sb3:{policy}", suite=tmp_path / "suite.toml", jobs=1)
    assert runs["error"].notna().tolist() == [False, False, True, True]
    assert runs["steady_shortfall"].tolist()[2:] == [1, 1]


def test_a_batch_plays_as_single_runs_do(policy):
    env = make("Random", horizon=60).unwrapped
    predictor = make_entrant(f"sb3:{policy}").build()
    assert play_runs(env, predictor, [3, 4, 5], 2) == [play_run(env, predictor, seed, 2) for seed in (3, 4, 5)]


@pytest.mark.slow
def test_the_learning_rate_falls_across_stages(tmp_path, monkeypatch):
    rates = []
    monkeypatch.setattr(PPO, "train", lambda model: rates.append(model.lr_schedule(model._current_progress_remaining)))
    trained(tmp_path, 6 * 2048, 3, learning_rate=1)
    # It falls in a straight line to a tenth, over three stages of two updates each.
    assert rates == pytest.approx(np.linspace(1, 0.1, 3).repeat(2))


@pytest.mark.slow
def test_training_resumes_after_an_interruption(tmp_path, monkeypatch):
    def interrupt_the_third(folder, description, *rest):
        if len(description["training"]["history"]) == 2:
            raise KeyboardInterrupt
        checkpoint(folder, description, *rest)

    checkpoint = train.save_checkpoint
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(train, "save_checkpoint", interrupt_the_third)
        trained(tmp_path, 3 * 2048, 3)
    before = json.loads((tmp_path / "policy.json").read_text())["training"]["history"]
    after = trained(tmp_path, 3 * 2048, 3)["training"]
    assert after["history"][:2] == before
    assert [point["steps"] for point in after["history"]] == [0, 2048, 4096, 6144]
    assert after["checkpoint"]["statistics"]["obs_rms"]["count"] > 6144


OFF_POLICY = ["learning_starts=2000", "batch_size=128", "learning_rate=0.003"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "steps", "hyper"),
    [("a2c", 30_000, ["n_steps=1", "learning_rate=0.005"]), ("dqn", 20_000, OFF_POLICY), ("sac", 14_000, OFF_POLICY)],
)
def test_every_algorithm_learns(cli, tmp_path, algo, steps, hyper):
    flags = [part for pair in ["gamma=0", *hyper] for part in ("--hyper", pair)]
    flags += ["--steps", steps, "--checkpoints", 1, "--validation-seeds", 10, "--horizon", 50]
    assert cli("train", "--algo", algo, *flags, "--out", "p")[0] == 0
    assert (tmp_path / "p/learning_curves.png").exists()
    # With a learning rate of 0, all three stay above 1.
    assert evaluate(f"sb3:{tmp_path / 'p'}", "Random", 30, horizon=50, jobs=1)["shortfall"].mean() < 0.6


@pytest.mark.slow
def test_a_policy_that_acts_by_the_period_learns_and_is_scored_like_any_other(cli, refused, tmp_path):
    flags = ["--period", 25, "--horizon", 500, "--env", "TightBudget", "--validation-seeds", 4, "--checkpoints", 1]
    assert cli("train", *flags, "--steps", 8000, "--hyper", "n_steps=8", "--out", "p")[0] == 0
    untrained, trained = json.loads((tmp_path / "p/policy.json").read_text())["training"]["history"]
    assert trained["shortfall"] < untrained["shortfall"] / 4
    rows = evaluate(["sb3:p", "pid"], "TightBudget", seeds.validation_seeds(4), horizon=500, jobs=1)
    assert rows["shortfall"][:4].mean() == pytest.approx(trained["shortfall"])
    assert rows["setting_id"].nunique() == 1
    assert rows["steady_regret"].notna().all()
    assert "differs in --period;" in refused("train", *flags, "--hyper", "n_steps=8", "--period", 50, "--out", "p")
    assert "use ppo" in refused("train", *flags, "--algo", "dqn", "--out", "q")
    assert "a bid level" in refused("run", "--env", "HeavyTail", "--agent", "sb3:p", "--out", "r")
    with pytest.warns(UserWarning, match="acts once"):
        evaluate("sb3:p", "Paper", 1, horizon=25, jobs=1)
    assert "once a period" in refused("collect", "--env", "Paper", "--agent", "sb3:p", "--out", "d")


@pytest.mark.slow
@pytest.mark.parametrize("steer", [False, True])
def test_a_policy_trained_on_one_signal_sets_a_multiplier_unless_it_steers(tmp_path, steer):
    job = train.Job("a2c", "HeavyTail", {"horizon": 20}, 0, "raw", {"n_steps": 1}, 1, period=10, steer=steer)
    train.train(job, 1, 1, tmp_path)
    assert json.loads((tmp_path / "policy.json").read_text())["sets_multiplier"] == (not steer)
    assert evaluate(f"sb3:{tmp_path}", "HeavyTail", 1, horizon=20, jobs=1)["error"].isna().all()
    if not steer:
        with pytest.raises(UsageError, match="learnt to set a multiplier"):
            evaluate(f"sb3:{tmp_path}", "Paper", 1, horizon=20, jobs=1)


def test_training_env_is_the_single_wrappers_on_every_copy():
    vector = TrainingEnv(SB3VecEnv("Random", 2, horizon=6), Lagrangian(), continuous=True)
    single = ContinuousAction(RunningEstimates(LagrangianReward(make("Random", horizon=6))))
    vector.seed(7)
    np.testing.assert_array_equal(vector.reset()[1], single.reset(seed=8)[0])
    for action in random_actions(single, 20):
        seen, rewards, ended, infos = vector.step(np.array([-action, action]))
        expected, reward, terminated, _, _ = single.step(action)
        assert rewards[1] == pytest.approx(reward, abs=1e-5)
        assert ended[1] == terminated
        if terminated:
            np.testing.assert_array_equal(infos[1]["terminal_observation"], expected)
            expected = single.reset()[0]
        np.testing.assert_array_equal(seen[1], expected)


def test_staggered_copies_end_at_different_times():
    env = TrainingEnv(SB3VecEnv("Paper", 4, horizon=8), Lagrangian(), continuous=False, stagger=True)
    env.reset()
    ends = np.array([env.step(np.zeros(4, int))[2] for _ in range(16)])
    last_steps = [(column.nonzero()[0] + 1).tolist() for column in ends.T]
    # Four copies share out a horizon of 8, so they end 2 steps apart.
    assert last_steps == [[8, 16], [2, 10], [4, 12], [6, 14]]


@pytest.mark.slow
def test_training_validation_and_test_seeds_are_apart(tmp_path, monkeypatch):
    from ucbros_gym.core import seeding

    def stream(seed, purpose):
        if purpose == seeding.PRICES:
            used[stage].add(seed)
        return real_stream(seed, purpose)

    def validate(*arguments):
        nonlocal stage
        stage = "validation"
        scores = real_validate(*arguments)
        stage = "training"
        return scores

    real_stream = seeding.stream
    real_validate = validation._validate
    monkeypatch.setattr(seeding, "stream", stream)
    monkeypatch.setattr(validation, "_validate", validate)
    used = {"training": set(), "validation": set(), "test": set()}
    stage = "training"
    trained(tmp_path, 2048, 1)
    stage = "test"
    score("random", 300)
    assert [len(used[stage]) for stage in ("validation", "test")] == [10, 300]
    assert len(used["training"]) >= 256
    assert len(set().union(*used.values())) == sum(map(len, used.values()))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, A2C, DQN, SAC])
def test_a_users_own_model_loads_from_its_zip(tmp_path, algorithm):
    env = make("Paper", horizon=50)
    env = ContinuousAction(env) if algorithm is SAC else env
    options = {PPO: {"n_steps": 64}, A2C: {}}.get(algorithm, {"buffer_size": 200})
    model = algorithm("MlpPolicy", env, seed=0, **options).learn(128)
    model.save(tmp_path / "model.zip")
    seen = env.reset(seed=0)[0]
    value = 0
    for _ in range(50):
        seen, reward, *_ = env.step(model.predict(seen, deterministic=True)[0])
        value += reward
    runs = evaluate([f"sb3:{tmp_path}/model.zip", model], "Paper", 1, horizon=50)
    assert runs["total_value"].tolist() == [value, value]


def test_policy_of_format_one_still_scores_as_it_did():
    """Never regenerate this fixture: every later release must read it."""
    folder = ROOT / "tests/fixtures/policy_format_1"
    best = min(point["shortfall"] for point in json.loads((folder / "policy.json").read_text())["training"]["history"])
    runs = evaluate(f"sb3:{folder}", "TightBudget", seeds.validation_seeds(10), horizon=100, bids=6, jobs=1)
    assert runs["shortfall"].mean() == pytest.approx(best, abs=0.01)


def test_bad_policies_and_options_are_explained_and_change_no_folder(refused, policy, tmp_path, monkeypatch):
    folder = shutil.copytree(policy, tmp_path / "p")
    before = snapshot(folder)
    assert "as many bids" in refused("run", "--env", "Paper", "--agent", "sb3:p", "--out", "r")
    assert "differs in --algo" in refused("train", *SMALL, "--algo", "a2c", "--out", "p")
    assert "Did you mean 'gamma'" in refused("train", *SMALL, "--hyper", "gama=1", "--out", "q")
    assert snapshot(folder) == before
    assert not (tmp_path / "q").exists()
    (tmp_path / "junk.zip").write_text("junk")
    assert "cannot be loaded" in refused("run", "--env", "Paper", "--agent", "sb3:junk.zip", "--out", "r")
    (folder / "policy.json").write_text('{"kind": "ucbros policy", "format": 4}')
    assert "upgrade" in refused("run", "--env", "Paper", "--agent", "sb3:p", "--out", "r")
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert "pip install '.[rl]'" in refused("train", "--out", "q")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "agent", "gives_chances"),
    [
        ("Random", "paced-ros", True),
        ("Paper", f"{ROOT}/examples/my_agent.py:MyAgent", False),
        ("LinearBandit", "random", False),
    ],
)
def test_a_collected_dataset_opens_and_matches_the_ledger(
    cli, refused, tmp_path, monkeypatch, env, agent, gives_chances
):
    runs_wanted = ["--env", env, "--agent", agent, "--seeds", 3, "--horizon", 80]
    command = ["collect", *runs_wanted, "--dataset", "mine/test-v0", "--out", "d"]
    assert cli(*command)[0] == 0
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "d"))
    dataset = minari.load_dataset("mine/test-v0")
    runs = evaluate(agent, env, 3, horizon=80)
    episodes = list(dataset.iterate_episodes())
    np.testing.assert_allclose([each.rewards.sum() for each in episodes], runs["total_value"])
    key, total = ("cost_1", "cost_1_violation") if env == "LinearBandit" else ("cost", "ros_violation")
    np.testing.assert_allclose([each.infos[key].sum() for each in episodes], runs[total])
    assert not {"regret", "shortfall"} & set(episodes[0].infos)
    assert ("action_probability" in episodes[0].infos) == gives_chances
    assert episodes[0].terminations.nonzero()[0].tolist() == [79]
    assert len(episodes[0].observations) == 81
    assert isinstance(dataset.recover_environment(), gym.Env)
    assert "already exists" in refused(*command)


@pytest.mark.slow
def test_training_on_a_log_in_order_validates_on_rows_that_it_never_trains_on(tmp_path, monkeypatch):
    from ucbros_gym.envs.auction.replay import Replay

    def campaign_from(replay, first_row):
        first_rows[stage].add(first_row)
        return real_campaign_from(replay, first_row)

    def validate(*arguments):
        nonlocal stage
        stage = "validation"
        scores = real_validate(*arguments)
        stage = "training"
        return scores

    real_campaign_from = Replay._campaign_from
    real_validate = validation._validate
    monkeypatch.setattr(Replay, "_campaign_from", campaign_from)
    monkeypatch.setattr(validation, "_validate", validate)
    first_rows = {"set-up": set(), "training": set(), "validation": set()}
    stage = "set-up"
    job = train.Job("ppo", "Replay", {"order": "logged", "horizon": 10, "bids": 4}, 0, "lagrangian", QUICK, 10)
    train.train(job, 4 * 2048, 1, tmp_path)
    assert len(first_rows["training"]) > 400
    assert len(first_rows["validation"]) == 10
    assert max(first_rows["training"]) < min(first_rows["validation"])


def test_a_resumed_dqn_refills_its_buffer_before_it_trains_and_leaves_no_litter(tmp_path, monkeypatch):
    def note_buffer(model, **_):
        buffered.append(model.replay_buffer.size() * model.n_envs)

    buffered = []
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(DQN, "train", note_buffer)
    job = train.Job("dqn", "Paper", {"horizon": 30}, 0, "lagrangian", {"learning_starts": 2000}, 2)
    train.train(job, 3000, 1, tmp_path / "p")
    buffered.clear()
    train.train(job, 6000, 1, tmp_path / "p")
    assert buffered
    assert min(buffered) >= 2000
    assert not list((tmp_path / "temporary").glob("SB3-*"))


@pytest.mark.slow
def test_a_dataset_on_a_users_market_opens_anywhere(cli, tmp_path):
    shutil.copy(ROOT / "examples/my_market.py", tmp_path)
    arguments = ["--agent", "constant", "--seeds", 1, "--horizon", 9, "--dataset", "lab/team/test-v0", "--out", "d"]
    assert cli("collect", "--env", "my_market.py:Mine/Duopoly-v0", *arguments)[0] == 0
    (tmp_path / "my_market.py").unlink()
    code = """
import minari
dataset = minari.load_dataset("lab/team/test-v0")
env = dataset.recover_environment()
env.reset(seed=0)
print([env.step(action)[1] for action in dataset[0].actions] == dataset[0].rewards.tolist())
print(*minari.namespace.list_local_namespaces())
"""
    printed = python(code, env=os.environ | {"MINARI_DATASETS_PATH": str(tmp_path / "d")})
    assert printed.split() == ["True", "lab", "lab/team"]
