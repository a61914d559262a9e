"""A user's own SB3 model is scored as it was trained."""

import importlib
import json
import sys
import zipfile

import cloudpickle
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from helpers import make
from projects import bids_of, write
from ucbros_bench import evaluate
from ucbros_bench.core.identity import file_digest, fingerprint
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.plan.saved_policy import policy_files
from ucbros_bench.plan.user_code.pickles import modules_named
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_gym import ContinuousAction, UsageError


@pytest.fixture(scope="module")
def model():
    env = VecNormalize(DummyVecEnv([lambda: make("SecondPrice", horizon=60)]))
    return PPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=0).learn(256)


def spend_by_hand(model, prepare):
    env = make("SecondPrice", horizon=60)
    seen = env.reset(seed=0)[0]
    spend = 0
    for _ in range(60):
        seen, *_, info = env.step(model.predict(prepare(seen), deterministic=True)[0])
        spend += info["spend"]
    return spend


def spend_by_runner(agent):
    return evaluate(agent, "SecondPrice", 1, horizon=60, jobs=1)["total_spend"].item()


@pytest.mark.slow
def test_a_live_model_sees_normalised_observations(model):
    as_trained = spend_by_hand(model, model.get_vec_normalize_env().normalize_obs)
    assert spend_by_runner(model) == pytest.approx(as_trained)
    assert spend_by_hand(model, np.asarray) != pytest.approx(as_trained)


@pytest.mark.parametrize(
    ("zip_name", "statistics"),
    [
        ("model.zip", "vec_normalize.pkl"),
        ("rl_model_500_steps.zip", "rl_model_vecnormalize_500_steps.pkl"),
        ("SecondPrice-v0.zip", "SecondPrice-v0/vecnormalize.pkl"),
    ],
)
def test_a_zip_takes_the_statistics_beside_it(model, tmp_path, zip_name, statistics):
    (tmp_path / statistics).parent.mkdir(exist_ok=True)
    model.save(tmp_path / zip_name)
    model.get_vec_normalize_env().save(tmp_path / statistics)
    as_trained = spend_by_hand(model, model.get_vec_normalize_env().normalize_obs)
    assert spend_by_runner(f"sb3:{tmp_path / zip_name}") == pytest.approx(as_trained)


def test_statistics_count_even_where_the_last_observation_looks_raw(tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: make("LinearBandit", horizon=20)]))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    model._last_obs[:] = 0
    model.save(tmp_path / "model.zip")
    (tmp_path / "model.pkl").write_text("something else")
    env.save(tmp_path / "model_vecnormalize.pkl")
    runs = evaluate([f"sb3:{tmp_path}/model.zip", model], "LinearBandit", 1, horizon=20, jobs=1)
    assert runs["total_value"].nunique() == 1


def test_a_model_whose_statistics_are_lost_is_refused(model, tmp_path):
    model.save(tmp_path / "model.zip")
    for agent in (f"sb3:{tmp_path}/model.zip", PPO.load(tmp_path / "model.zip")):
        with pytest.raises(UsageError, match="statistics are missing"):
            spend_by_runner(agent)


def test_where_nothing_shows_how_a_model_was_trained_it_says_so(model, tmp_path):
    model.save(tmp_path / "model.zip", exclude=["_last_obs", "_last_original_obs"])
    with pytest.warns(UserWarning, match="Nothing shows whether"):
        spend_by_runner(f"sb3:{tmp_path}/model.zip")


def test_an_unknown_algorithm_is_not_taken_for_a2c(tmp_path):
    A2C("MlpPolicy", make("SecondPrice")).save(tmp_path / "a2c.zip")
    with zipfile.ZipFile(tmp_path / "a2c.zip") as original, zipfile.ZipFile(tmp_path / "other.zip", "w") as other:
        for name in original.namelist():
            content = original.read(name)
            if name == "data":
                content = json.dumps({key: item for key, item in json.loads(content).items() if "advant" not in key})
            other.writestr(name, content)
    with pytest.raises(UsageError, match="algorithm that is not known"):
        spend_by_runner(f"sb3:{tmp_path}/other.zip")


def spend_behind(agent, *wraps, **arguments):
    return evaluate(agent, "SecondPrice", 1, horizon=60, jobs=1, wrappers=wraps, **arguments)["total_spend"].item()


def test_a_model_from_behind_normalize_observation_is_refused_raw_observations():
    env = wrappers.NormalizeObservation(make("SecondPrice", horizon=60))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    env.update_running_mean = False
    with pytest.raises(UsageError, match="other bounds"):
        spend_behind(model)
    with pytest.warns(UserWarning, match="right only if your wrappers"):
        spend = spend_behind(model, lambda bare: wrappers.TransformObservation(bare, env.observation, None))
    assert spend == pytest.approx(spend_by_hand(model, env.observation))


def test_a_model_that_acts_from_0_to_1_is_not_played_from_minus_1():
    def rescaled(env):
        return wrappers.RescaleAction(env, np.float32(0), np.float32(1))

    model = PPO("MlpPolicy", rescaled(ContinuousAction(make("SecondPrice"))), seed=0)
    with pytest.raises(UsageError, match="RescaleAction"):
        spend_behind(model, ContinuousAction)
    # An untrained model acts near 0, which is its lowest bid, and would be the middle one from -1 to 1.
    assert spend_behind(model, ContinuousAction, rescaled) == 0


def test_a_model_from_behind_clip_action_needs_no_clipping():
    model = PPO("MlpPolicy", ContinuousAction(make("SecondPrice")), seed=0)
    spend = spend_behind(model, ContinuousAction)
    model.action_space = wrappers.ClipAction(ContinuousAction(make("SecondPrice"))).action_space
    assert spend_behind(model, ContinuousAction) == spend


def test_a_zip_from_inside_a_trained_folder_points_to_that_folder(tmp_path):
    for name in ("policy.json", "best-0.zip"):
        (tmp_path / name).touch()
    with pytest.warns(UserWarning, match="Name its folder instead"):
        policy_files(tmp_path / "best-0.zip")


def test_a_predictor_still_takes_its_period_as_a_length(model):
    assert Predictor(model, period=1000).period.length == 1000


def test_a_delay_widens_a_bound_but_is_no_reason_to_refuse(model):
    assert spend_behind(model, value_delay=5) > 0


STACKING = [lambda env: wrappers.FrameStackObservation(env, 3, padding_type="zero"), wrappers.FlattenObservation]


@pytest.mark.parametrize("wraps", [[], STACKING])
def test_a_model_that_stacks_normalised_frames_is_refused_with_that_cause(tmp_path, wraps):
    normalised = VecNormalize(DummyVecEnv([lambda: make("SecondPrice", horizon=60)]))
    model = PPO("MlpPolicy", VecFrameStack(normalised, 3), n_steps=64, n_epochs=1).learn(64)
    model.save(tmp_path / "model.zip")
    normalised.save(tmp_path / "vecnormalize.pkl")
    for agent in (model, f"sb3:{tmp_path}/model.zip"):
        with pytest.raises(UsageError, match="such as VecFrameStack"):
            spend_behind(agent, *wraps)


def test_a_model_that_normalises_stacked_frames_is_scored_behind_gymnasiums_stacking():
    env = VecNormalize(VecFrameStack(DummyVecEnv([lambda: make("SecondPrice", horizon=60)]), 3))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    env.training = False
    env.seed(0)
    seen = env.reset()
    spend = 0
    for _ in range(60):
        seen, _, _, (info,) = env.step(model.predict(seen, deterministic=True)[0])
        spend += info["spend"]
    assert spend_behind(model, *STACKING) == pytest.approx(spend)
    with pytest.raises(UsageError, match="FrameStackObservation"):
        spend_behind(model, lambda bare: VecFrameStack(bare, 3))


def test_a_refusal_names_the_setting(model):
    with pytest.raises(UsageError, match="cannot play 'Paper horizon=60': This policy takes observations"):
        evaluate(model, ["SecondPrice", "Paper"], 1, horizon=60, jobs=1)


EXTRACTOR = """
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

class OneHot(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 21)
    def forward(self, seen):
        return torch.eye(21)[[{}] * len(seen)]
"""


@pytest.fixture
def project(tmp_path):
    """A folder with `model.zip`, which bids the index that its extractor in `lib/feat.py` marks."""
    write(tmp_path, {"lib/feat.py": EXTRACTOR.format(3)})
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path / "lib")
        layers = {"features_extractor_class": importlib.import_module("feat").OneHot, "net_arch": []}
        model = A2C("MlpPolicy", make("AllPay"), policy_kwargs=layers)
        model.policy.action_net.weight.data = torch.eye(21)
        model.save(tmp_path / "model.zip")
        del sys.modules["feat"]
    return tmp_path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gets no percentage")
def test_a_model_is_another_agent_after_an_edit_to_its_extractor(project, monkeypatch):
    monkeypatch.syspath_prepend(project / "lib")
    spec = f"sb3:{project}/model.zip"
    first = make_entrant(spec)
    assert make_entrant(spec).identity == first.identity
    write(project, {"lib/feat.py": EXTRACTOR.format(9)})
    assert make_entrant(spec).identity != first.identity
    assert bids_of(spec) == [9]


@pytest.mark.slow
def test_an_extractor_is_found_in_the_working_folder_and_never_served_stale(project, monkeypatch):
    monkeypatch.chdir(project / "lib")
    for index in (3, 9):
        write(project, {"lib/feat.py": EXTRACTOR.format(index)})
        entrant = make_entrant("sb3:../model.zip")
        with running(entrant.codes):
            assert entrant.build().act(make("AllPay").reset(seed=0)[0]) == index


def test_an_extractor_that_is_lost_is_named(project, refused, monkeypatch):
    command = ["run", "--env", "AllPay", "--agent", "sb3:model.zip", "--out", "r"]
    assert "needs the module 'feat'. Put its folder on PYTHONPATH" in refused(*command)
    write(project, {"feat.py": EXTRACTOR.format(3).replace("OneHot", "Renamed")})
    assert "'OneHot'" in refused(*command)


def test_a_model_with_no_code_of_the_users_is_known_by_its_zip_alone(model, tmp_path):
    model.save(tmp_path / "model.zip")
    model.get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")
    entrant = make_entrant(f"sb3:{tmp_path}/model.zip")
    assert entrant.identity == fingerprint("sb3", file_digest(tmp_path / "model.zip", tmp_path / "vecnormalize.pkl"))
    assert not entrant.needs_own_process


def test_a_pickle_names_what_loading_it_imports_and_no_other_text():
    script = {"__name__": "__main__"}
    exec("import json, csv\nfrom projects import write\ndef schedule(): return json, csv, write, 'helpers'", script)
    named = modules_named(cloudpickle.dumps(script["schedule"]))
    assert {name for name in named if not name.startswith("cloudpickle")} == {"json", "csv", "projects"}
