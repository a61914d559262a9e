"""Policies from `Suite-v0` as ordinary agents, and what keeps the oracle and the scored seeds from them."""

import json
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

import ucbros_agents
from helpers import make
from ucbros_bench import batched, evaluate, leaderboard, load, reference, steered
from ucbros_gym import EpisodeInfo, Periods, UsageError

MARKET = {"horizon": 960, "value_delay": 50}


def rule(seen):
    return np.stack([-seen[..., 10], seen[..., 21]], axis=-1)


def by_hand(act, seed, periods=48):
    """The infos of an episode in a plain Gymnasium loop."""
    env = EpisodeInfo(Periods(make("Unseen", **MARKET), count=periods, steer=True, costs=True))
    seen, _ = env.reset(seed=seed)
    infos = []
    for _ in range(periods):
        seen, _, _, _, info = env.step(act(seen))
        infos.append(info)
    return infos


def values(agent, **options):
    return evaluate(agent, "Unseen", 2, **MARKET, **options)["total_value"].tolist()


def values_by_hand(act, periods=48):
    return pytest.approx([by_hand(act, seed, periods)[-1]["total_value"] for seed in (0, 1)])


class Rule:
    def __call__(self, seen):
        return rule(seen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent", [steered(rule), steered(batched(rule)), batched(steered(rule)), steered(Rule()), steered(Rule)]
)
def test_every_form_scores_as_a_plain_loop_does(agent):
    assert values(agent) == values_by_hand(rule)


@pytest.mark.slow
def test_the_count_of_periods_is_kept_in_another_process():
    policy = steered(lambda seen: (-seen[10], seen[21]), periods=6)  # a worker cannot import this file's `rule`
    assert values(policy, jobs=2) == values_by_hand(rule, periods=6)


def test_wrappers_go_around_the_steering():
    def halved(env):
        return gym.wrappers.TransformObservation(env, lambda seen: seen / 2, None)

    assert values(steered(rule), wrappers=[halved]) == values_by_hand(lambda seen: rule(seen / 2))


def test_a_memory_is_reset_and_told_of_each_period():
    class Listener(Rule):
        def reset(self, rng):
            self.draw, self.heard = rng.random(), []

        def observe(self, value, costs):
            self.heard.append([value, *costs])

    listener = Listener()
    values(steered(listener))
    assert listener.draw == ucbros_agents.agent_rng(1).random()
    assert listener.heard == [[info["scaled_value"], *info["costs"]] for info in by_hand(rule, seed=1)]


@pytest.mark.slow
def test_a_file_names_one_and_it_passes_the_checks(cli, refused, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from ucbros_bench import steered\n\n@steered\nclass Mine:\n"
        "    def __init__(self, move=0): self.move = move\n"
        "    def __call__(self, seen): return self.move, 0\n"
    )
    assert values(f"{tmp_path}/mine.py:Mine:move=0.1") == values_by_hand(lambda seen: (0.1, 0))
    assert cli("check-agent", "mine.py:Mine")[0] == 0
    for agent in ("mine.py:Mine", "controller"):
        assert "once a period" in refused("collect", "--env", "Paper", "--agent", agent, "--out", "d")


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, RecurrentPPO])
def test_a_zip_with_those_spaces_needs_no_mark(algorithm, tmp_path):
    env = gym.make("ucbros_bench:UCBRoS/Suite-v0", setting="Short")
    model = algorithm("MlpPolicy" if algorithm is PPO else "MlpLstmPolicy", env, seed=0)
    model.policy.action_net.weight.data *= 30  # so that what it sees and remembers matters
    model.save(tmp_path / "model.zip")

    def played(periods):
        state = None

        def act(seen):
            nonlocal state
            action, state = model.predict(seen, state, deterministic=True)
            return action

        return pytest.approx(by_hand(act, 0, periods)[-1]["total_value"])

    assert values(f"sb3:{tmp_path}/model.zip", jobs=1)[0] == played(48)
    assert values(f"sb3:{tmp_path}/model.zip:periods=6", jobs=1)[0] == played(6)
    assert values(steered(model))[0] == played(48)


def test_what_cannot_steer_is_refused():
    with pytest.raises(UsageError, match="takes a function"):
        steered("model.zip")
    with pytest.raises(UsageError, match="give it __call__"):
        evaluate(steered(type("Empty", (), {})))
    with pytest.raises(UsageError, match="on an auction env"):
        evaluate("controller", "LinearBandit")


def test_the_controller_is_its_three_lines():
    def written_out(seen):
        entry = dict(zip(Periods(make("Paper"), 1, steer=True).observation_names, seen.tolist(), strict=True))
        move = -(0.4 + 2 * entry["novelty"]) * max(entry["budget_excess"], entry["ros_excess"])
        return move, (0.2 + 0.7 * entry["value_power"]) / 0.75 - 1

    spec = "controller:gain=0.4,early_gain=2,steepness=0.2,power_gain=0.7,periods=12"
    assert values(spec) == values_by_hand(written_out, periods=12)


@pytest.mark.slow
def test_an_agent_that_refuses_every_setting_is_shown_and_not_ranked(cli, tmp_path):
    PPO("MlpPolicy", "CartPole-v1").save(tmp_path / "pole.zip")
    _, output, errors = cli(
        "run", "--suite", "unseen", "--agent", "sb3:pole.zip", "--tuning", "--seeds", 1, "--out", "r"
    )
    assert "steered()" in errors
    assert "sb3:pole.zip is not ranked" in output
    with pytest.warns(UserWarning, match="needs mending.*wrappers|One seed"):
        board = leaderboard(tmp_path / "r").set_index("agent")
    assert board["rank"].isna()[["sb3:pole.zip", "dual-pacing"]].tolist() == [True, False]


def test_a_scored_policy_is_paid_the_value_and_the_folder_names_its_wrappers(tmp_path):
    paid = []

    class Peeking(gym.Wrapper):
        def step(self, action):
            stepped = self.env.step(action)
            paid.append((stepped[1], stepped[4]["reward"]))
            return stepped

    wrappers = [lambda env: Periods(env, count=8, steer=True, reward="steady"), Peeking]
    rows = evaluate({"mine": rule, "pid": "pid"}, "Unseen", 1, wrappers=wrappers, out=tmp_path, **MARKET)
    assert np.sum(paid, axis=0) == pytest.approx([rows["total_value"][0]] * 2)
    agents = json.loads((tmp_path / "manifest.json").read_text())["agents"]
    assert agents["mine"]["wrappers"] == ["Periods(count=8, steer=True, reward='steady')", "Peeking"]
    assert agents["pid"]["wrappers"] == []


@pytest.mark.slow
def test_tuning_plays_other_seeds_against_shipped_scores_for_them(cli, tmp_path):
    command = ["run", "--suite", "unseen", "--agent", "mine=pid", "--seeds", 1, "--jobs", 1]
    assert "use --tuning instead" in cli(*command, "--reference", "--out", "scored")[2]
    assert "--tuning" not in cli(*command, "--tuning", "--out", "tuning")[2]
    rows = load(tmp_path / "tuning")
    assert set(rows["seed"]) == {1_000_000}
    assert set(rows["agent"][rows["shipped"]]) == set(reference("unseen")["agent"])
    values = rows.pivot_table("total_value", index="setting", columns="agent")
    np.testing.assert_allclose(values["mine"], values["pid"])


def test_tuning_on_a_suite_with_no_shipped_scores_plays_its_rivals(refused, tmp_path):
    (tmp_path / "s.toml").write_text('envs = ["Paper"]\nagents = ["pid"]\nseeds = [4, 9]\nhorizon = 100')
    rows = evaluate(suite=tmp_path / "s.toml", tuning=True)
    assert rows["seed"].tolist() == [1_000_000, 1_000_001]
    assert evaluate(suite=tmp_path / "s.toml", tuning=True, seeds=[1_000_007])["seed"].tolist() == [1_000_007]
    with pytest.raises(UsageError, match="tuning seeds are"):
        evaluate(suite=tmp_path / "s.toml", tuning=True, seeds=[7])
    assert "name a suite" in refused("run", "--env", "Paper", "--agent", "pid", "--tuning", "--out", "r")


@pytest.mark.parametrize(("stream", "first_seed", "is_scored"), [(2, 0, True), (2, 100, False), (0, 0, False)])
def test_collect_warns_of_scored_markets(cli, stream, first_seed, is_scored):
    flags = ["--set", f"stream={stream}", "--first-seed", first_seed, "--seeds", 1, "--horizon", 10, "--out", "d"]
    status, _, errors = cli("collect", "--env", "Unseen", "--agent", "pid", *flags)
    assert status == 0
    assert ("unseen is scored on" in errors) == is_scored


def test_a_users_label_wins_over_a_suites_agent(tmp_path):
    (tmp_path / "s.toml").write_text('envs = ["Paper"]\nagents = ["ppo", "pid"]\nseeds = 1\nhorizon = 100')
    rows = evaluate({"ppo": "random", "pid": "pid"}, suite=tmp_path / "s.toml")
    assert dict(rows[["agent", "built_in"]].to_numpy()) == {"ppo (the suite's)": "ppo", "pid": "pid", "ppo": "random"}


def test_a_live_model_that_was_trained_with_other_periods_is_warned_of():
    model = PPO("MlpPolicy", gym.make("ucbros_bench:UCBRoS/Suite-v0", periods=12))
    with pytest.warns(UserWarning, match=r"steered\(model, periods=12\)"):
        evaluate(steered(model), "Unseen", 1, horizon=2400)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This model was trained with")
        policies = (model, partial(model.predict, deterministic=True))
        rows = [evaluate(steered(each, 12), "Unseen", 1, horizon=2400) for each in policies]
    assert rows[0]["total_spend"][0] == pytest.approx(rows[1]["total_spend"][0])


@pytest.mark.slow
@pytest.mark.parametrize("order", [("tuning", "reference"), ("reference", "tuning")])
def test_one_folder_never_takes_both_tuning_and_scored_runs(order, tmp_path):
    first, second = ({"suite": "hard", "seeds": 1, "jobs": 1, "out": tmp_path, flag: True} for flag in order)
    rows = evaluate("constant", **first)
    with pytest.raises(UsageError, match="folder of its own"):
        evaluate("constant", **second)
    assert len(evaluate("constant", **first)) == len(rows)
