import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from helpers import IDS, random_actions
from ucbros_gym import EpisodeInfo, Law, Market, UsageError, VectorEpisodeInfo, register_market
from ucbros_gym.sb3 import SB3VecEnv

OTHER_ARGUMENTS = [
    ("Position", {"ties": "split", "reserve": 0.2, "feedback": "censored"}),
    ("AllPay", {"hard_budget": True, "budget": 1.5, "feedback": "bandit"}),
    ("Paper", {"budget_rate": 1e-5, "ros_target": 5000}),
    ("SecondPrice", {"bids": 3000, "max_bid": 40, "max_value": 30, "mean_value": 12, "ties": "split"}),
    ("Replay", {"signal": "pctr", "order": "logged"}),
    ("Replay", {"signal": "pctr", "bids": 7}),
    ("Random", {"market": "contextual"}),
    ("LinearBandit", {"dimension": 5, "constraints": 3, "slater": False}),
]


def assert_same(ours, theirs):
    if isinstance(ours, dict):
        assert set(ours) == set(theirs)
        for key in ours:
            assert_same(ours[key], theirs[key])
    elif isinstance(ours, tuple) or (ours is not None and ours.dtype == object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def pair(env_id, mode, copies=3, **arguments):
    native = VectorEpisodeInfo(gym.make_vec(env_id, copies, autoreset_mode=mode, **arguments))
    return native, gym.make_vec(env_id, copies, "sync", {"autoreset_mode": mode}, [EpisodeInfo], **arguments)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [(each, {}) for each in IDS] + [(f"UCBRoS/{name}-v0", each) for name, each in OTHER_ARGUMENTS],
)
def test_native_equals_sync(env_id, arguments, mode):
    native, sync = pair(env_id, mode, horizon=11, **arguments)
    assert native.metadata["autoreset_mode"] is mode
    assert native.observation_space == sync.observation_space
    assert native.action_space == sync.action_space
    assert_same(native.reset(seed=5), sync.reset(seed=5))
    for step, actions in enumerate(random_actions(native, 40)):
        ours = native.step(actions)
        assert_same(ours, sync.step(actions))
        # One early reset puts the copies out of step with each other.
        mask = np.array([False, True, False]) if step == 3 else ours[2] & (mode is AutoresetMode.DISABLED)
        if mask.any():
            assert_same(*(env.reset(options={"reset_mask": mask.copy()}) for env in (native, sync)))


class ShowsItsValues(Market):
    """Its signal is the value, so its scale is that of the episode's own `max_value`."""

    def __init__(self, arguments):
        values = arguments.max_value * np.array([0.25, 0.5])
        self.law = Law(rivals=np.array([[0.2], [0.7]]), chance=np.full(2, 0.5), mean_value=values)
        self.signals = values[:, np.newaxis]
        self.signal_scale = arguments.max_value

    def draw(self, streams, start, count):
        kinds = streams.prices.integers(2, size=count)
        return kinds, self.law.mean_value[kinds]


def test_each_copys_signal_has_the_scale_of_its_own_episode(monkeypatch):
    monkeypatch.setattr("ucbros_gym.markets.catalogue._REGISTERED", {})
    register_market("shows_its_values", ShowsItsValues)
    arguments = {"market": "shows_its_values", "max_value": {"uniform": [1, 10]}, "horizon": 5}
    native = gym.make_vec("UCBRoS/SecondPrice-v0", 3, **arguments)
    native.reset(seed=1)
    signals = [native.step(actions)[0][:, -1] for actions in random_actions(native, 20)]
    assert set(np.ravel(signals)) == {0, 0.25, 0.5}  # an episode's last step has no signal


@pytest.mark.parametrize("name", ["Position", "Contextual", "Drift", "LinearBandit"])
def test_native_equals_sync_across_blocks(name):
    native = gym.make_vec(f"UCBRoS/{name}-v0", 2, horizon=4150)
    sync = gym.make_vec(f"UCBRoS/{name}-v0", 2, "sync", horizon=4150)
    native.reset(seed=[9, 2])
    sync.reset(seed=[9, 2])
    ours = []
    theirs = []
    for step, actions in enumerate(random_actions(native, 100) * 42):
        if step == 4000:
            native = copy.deepcopy(native)
        ours.append(native.step(actions)[0])
        theirs.append(sync.step(actions)[0])
    assert_same(np.array(ours), np.array(theirs))


def test_rendering_equals_sync():
    envs = [gym.make_vec("UCBRoS/Paper-v0", 2, mode, render_mode="ansi") for mode in (None, "sync")]
    for env in envs:
        env.reset(seed=0)
        env.step(np.array([3, 1]))
    assert envs[0].render() == envs[1].render()


def test_too_many_copies_are_refused():
    with pytest.raises(UsageError, match="use fewer"):
        gym.make_vec("UCBRoS/SecondPrice-v0", 10_000, bids=50_000)
    with pytest.raises(UsageError, match="16,384"):
        gym.make_vec("UCBRoS/Paper-v0", 10**9)


def test_a_step_is_refused_outside_an_episode_or_with_bad_actions():
    env = gym.make_vec("UCBRoS/Paper-v0", 2, autoreset_mode="disabled", horizon=1)
    with pytest.raises(UsageError, match="reset"):
        env.step(np.array([0, 0]))
    env.reset(seed=0)
    for actions in ([0, 4], [-1, 0], [0], [0.0, 1.0]):
        with pytest.raises(UsageError, match="0 to 3"):
            env.step(np.array(actions))
    env.step([0, 0])
    with pytest.raises(UsageError, match="reset"):
        env.step([0, 0])


@pytest.mark.parametrize("env_id", IDS)
def test_sb3_adapter_gives_whole_episodes_like_dummy_vec_env(env_id):
    ours = VecMonitor(SB3VecEnv(env_id, 2, horizon=5, episode_info=True))
    theirs = DummyVecEnv([lambda: EpisodeInfo(gym.make(env_id, horizon=5))] * 2)
    ours.seed(3)
    theirs.seed(3)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    lengths = []
    for actions in np.reshape(random_actions(ours, 30), (15, 2, *ours.action_space.shape)):
        *arrays, infos = ours.step(actions)
        *expected, expected_infos = theirs.step(actions)
        assert_same(tuple(arrays), tuple(expected))
        assert [each["shortfall"] for each in infos] == [each["shortfall"] for each in expected_infos]
        if "episode" in infos[0]:
            lengths.append(infos[0]["episode"]["l"])
            assert_same(infos[1]["terminal_observation"], expected_infos[1]["terminal_observation"])
    assert lengths == [5, 5, 5]


def test_sb3_adapter_takes_each_copys_own_options():
    env = SB3VecEnv("Replay", 2, order="logged")
    env.set_options([{"start": 0}, {"start": 9_990}])
    env.reset()
    assert [problem.horizon for problem in env.get_attr("problem")] == [10_000, 10_000 - 9_990]
