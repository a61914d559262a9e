"""Values that arrive late: when they come, what they change before then, and who allows for them."""

import dataclasses
from collections import namedtuple

import gymnasium as gym
import numpy as np
import pytest

import ucbros_agents
from helpers import make, random_actions
from ucbros_agents.bidders.value_bound import value_moments
from ucbros_bench import evaluate, leaderboard, load_curves
from ucbros_gym import EpisodeInfo, Problem, UsageError
from ucbros_gym.auction.delay import make_delay
from ucbros_gym.auction.observation import head_index
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.pending import PendingChunks
from ucbros_gym.multiagent import parallel_env

EXPONENTIAL = {"name": "exponential", "mean": 20}
TABLE = {"name": "table", "rounds": [0, 10, 30, 60], "shares": [0.25, 0.5, 0.5, 1]}
DELAYS = [7, EXPONENTIAL, TABLE, "criteo"]


Step = namedtuple("Step", ["seen", "reward", "info", "feedback", "arrivals"])


def steps(env, actions):
    env.reset(seed=0)
    played = []
    for action in actions:
        seen, reward, _, _, info = env.step(action)
        played.append(Step(seen, reward, info, env.unwrapped.last_feedback, env.unwrapped.last_arrivals))
    return played


def late_and_prompt(delay):
    """The same bids in the same auctions, with the delay and without."""
    late_env = EpisodeInfo(make("SecondPrice", horizon=300, value_delay=delay))
    prompt_env = EpisodeInfo(make("SecondPrice", horizon=300))
    actions = random_actions(late_env, 300)
    return steps(late_env, actions), steps(prompt_env, actions)


@pytest.mark.parametrize("delay", DELAYS)
def test_each_value_arrives_whole_and_once_and_never_before_its_win(delay):
    late, prompt = late_and_prompt(delay)
    reported = set()
    for this_round, step in enumerate(late):
        for round_won, value in step.arrivals:
            assert round_won not in reported
            assert round_won <= this_round
            assert value == prompt[round_won].reward
            reported.add(round_won)


@pytest.mark.parametrize("delay", DELAYS)
def test_a_step_shows_the_value_that_arrives_in_it(delay):
    env = EpisodeInfo(make("SecondPrice", horizon=300, value_delay=delay))
    for step in steps(env, random_actions(env, 300)):
        arrived = sum(value for _, value in step.arrivals)
        assert step.feedback.value == pytest.approx(arrived, rel=1e-12)
        assert arrived == pytest.approx(step.seen[head_index("value")], rel=1e-6)
        assert step.info["cost"] == pytest.approx(step.info["spend"] - step.info["value"])
        assert env.observation_space.contains(step.seen)


@pytest.mark.parametrize("delay", DELAYS)
def test_only_the_last_step_pays_what_is_still_due(delay):
    (*earlier, last), prompt = late_and_prompt(delay)
    assert [step.reward for step in earlier] == [step.feedback.value for step in earlier]
    assert last.reward > last.feedback.value
    for name in ("total_value", "total_spend", "regret", "shortfall"):
        assert last.info[name] == pytest.approx(prompt[-1].info[name])


@pytest.mark.parametrize(
    ("delay", "expected"),
    [
        (7, {6: 0, 7: 1}),
        (EXPONENTIAL, {0: 0, 20: 1 - np.exp(-1)}),
        (TABLE, {0: 0.25, 5: 0.375, 20: 0.5, 45: 0.75, 60: 1}),
        # A day is 7200 / 30 = 240 rounds. These are Criteo's shares after an hour, and 1, 3, 7, 14 and 30 days.
        ("criteo", {10: 0.39, 240: 0.52, 720: 0.63, 1680: 0.74, 3360: 0.85, 7200: 1}),
    ],
)
def test_lags_follow_the_distribution_that_the_problem_gives(delay, expected):
    delay = Problem([0, 1], 7200, 1, ros_target=1, max_value=1, value_delay=delay).value_delay
    lags = delay.lag_at(np.random.default_rng(0).random(100_000))
    assert delay.share_within(list(expected)) == pytest.approx(list(expected.values()))
    assert [np.mean(lags <= lag) for lag in expected] == pytest.approx(list(expected.values()), abs=0.006)


@pytest.mark.parametrize(
    "delay",
    [
        -1,
        1.5,
        "critoe",
        {"name": "exponential"},
        TABLE | {"shares": [0, 1, 0.5, 1]},
        TABLE | {"shares": [-0.1, 0.5, 0.5, 1]},
        TABLE | {"shares": [0, 0.5, 0.5, 0.9]},
        TABLE | {"shares": [0.5, 1]},
        TABLE | {"rounds": [-1, 10, 30, 60]},
        TABLE | {"rounds": [0, 10, 10, 60]},
    ],
)
def test_a_bad_delay_is_refused(delay):
    with pytest.raises(UsageError, match=r"value_delay|needs the option .mean"):
        make("Paper", value_delay=delay)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paced-ros", "contextual-ros", "dual-pacing"])
def test_a_value_changes_nothing_before_it_arrives(name):
    histories = []
    for later_value in (0.0, 2.0):
        values = np.where(np.arange(100) < 50, 1.0, later_value)
        log = {"price": 0.1 + np.arange(100) % 5 / 5, "value": values, "hint": np.arange(100) % 3}
        env = make("Replay", log=log, signal="hint", order="logged", horizon=100, max_value=2, value_delay=30).unwrapped
        agent = ucbros_agents.make(name)
        agent.reset(env.problem, ucbros_agents.agent_rng(0))
        seen = env.reset(seed=0)[0]
        history = []
        for _ in range(100):
            seen, *rest = env.step(agent.act(seen))
            agent.learn(env.last_feedback)
            history.append((seen.tolist(), rest))
        histories.append(history)
    worthless, valuable = histories
    first_arrival = 50 + 30  # the logs differ from row 50 on, and the lag is 30
    assert worthless[:first_arrival] == valuable[:first_arrival]
    assert worthless[first_arrival:] != valuable[first_arrival:]


def test_under_a_fixed_lag_each_value_arrives_just_that_many_rounds_later():
    actions = [20] * 30
    late = steps(make("SecondPrice", horizon=30, value_delay=7), actions)
    prompt = steps(make("SecondPrice", horizon=30), actions)
    values_won = [step.reward for step in prompt]
    assert [step.feedback.value for step in late] == [0] * 7 + values_won[:-7]


@pytest.mark.parametrize("lag", [1, 3, 4, 9])
def test_a_value_that_crosses_into_a_later_chunk_arrives_on_time(lag):
    chunk_length = 4
    values = np.arange(1.0, 17)
    won = values % 3 != 0
    pending = PendingChunks(make_delay(lag, horizon=16), Streams(0))
    arrived = []
    for chunk_values, chunk_won in zip(values.reshape(-1, chunk_length), won.reshape(-1, chunk_length), strict=True):
        timetable = pending.timetable(chunk_values)
        arrived += [timetable.arrived(index, index + 1, chunk_won) for index in range(chunk_length)]
        pending.finish(chunk_won)
    expected = [0] * lag + (values * won).tolist()
    assert arrived == expected[:16]
    assert pending.still_due() == sum(expected[16:])


def test_memory_holds_only_the_conversions_that_are_pending():
    env = make("Delayed", horizon=3000, value_delay=100).unwrapped
    steps(env, [20] * 2999)
    assert 0 < len(env._pending._waiting) < 25


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
@pytest.mark.parametrize("delay", [3, TABLE])
def test_the_native_vector_env_equals_the_sync_one(mode, delay):
    arguments = {"horizon": 40, "value_delay": delay}
    native = gym.make_vec("UCBRoS/Random-v0", 3, autoreset_mode=mode, **arguments)
    sync_mode = {"autoreset_mode": gym.vector.AutoresetMode[mode.upper()]}
    sync = gym.make_vec("UCBRoS/Random-v0", 3, "sync", sync_mode, **arguments)
    native.reset(seed=0)
    sync.reset(seed=0)
    for actions in random_actions(native, 100):
        *own, own_info = native.step(actions)
        *expected, info = sync.step(actions)
        np.testing.assert_equal([*own, own_info["cost"]], [*expected, info["cost"]])


@pytest.mark.parametrize("name", [name for name in ucbros_agents.names() if not name.startswith("lin")])
def test_the_compiled_path_equals_the_plain_one(name):
    class Stepped(type(ucbros_agents.make(name))):
        def act(self, observation):
            return super().act(observation)

    horizon = 17_000 if name == "contextual-ros" else 400  # the longer one crosses from one chunk into the next
    runs = evaluate([name, Stepped()], "Contextual", 1, episodes=2, horizon=horizon, value_delay="criteo")
    compiled, stepped = (own[["total_value", "total_spend", "wins"]].to_numpy() for _, own in runs.groupby("agent"))
    np.testing.assert_array_equal(compiled, stepped)
    assert np.isfinite(compiled).all()


def test_the_runner_credits_the_round_that_won(tmp_path):
    agents = {"compiled": "constant", "stepped": lambda seen: 20}
    for folder, delay in (("late", "criteo"), ("prompt", None)):
        evaluate(agents, "Delayed", 1, horizon=500, value_delay=delay, out=tmp_path / folder)
    assert load_curves(tmp_path / "late")["total_value"].equals(load_curves(tmp_path / "prompt")["total_value"])


class Unaware:
    """A built-in agent that is not told of the delay."""

    def __init__(self, name):
        self.agent = ucbros_agents.make(name)
        self.act = self.agent.act

    def reset(self, problem, rng):
        self.agent.reset(problem, rng)
        self.agent._state = self.agent._initial_state(dataclasses.replace(problem, value_delay=None))

    def learn(self, feedback):
        self.agent.learn(feedback)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paced-ros", "dual-pacing", "pid"])
def test_allowing_for_the_delay_pays(name):
    board = leaderboard(evaluate({"aware": name, "unaware": Unaware(name)}, "Delayed", 3)).set_index("agent")["score"]
    assert board["aware"] < 0.8 * board["unaware"]


def test_contextual_ros_learns_the_contexts_from_late_values():
    runs = evaluate(["contextual-ros", "paced-ros"], "Contextual", 3, horizon=30_000, value_delay="criteo")
    scores = leaderboard(runs).set_index("agent")["score"]
    assert scores.index[0] == "contextual-ros"
    assert scores["contextual-ros"] < 0.02
    assert scores["paced-ros"] > 0.15


@pytest.mark.parametrize("lag", [200, 500])
def test_dual_pacing_recovers_from_a_start_in_which_nothing_arrives(lag):
    assert evaluate(["dual-pacing"], "Delayed", 5, value_delay=lag)["shortfall"].mean() < 0.2


@pytest.mark.parametrize(
    "delay",
    [
        {"name": "exponential", "mean": 400_000},
        {"name": "table", "rounds": [0, 9000, 9001], "shares": [0.015, 0.015, 1]},
    ],
)
def test_the_mean_value_is_found_when_little_arrives_within_the_episode(delay):
    env = make("SecondPrice", horizon=4000, value_delay=delay).unwrapped
    agent = ucbros_agents.make("dual-pacing")
    agent.reset(env.problem, ucbros_agents.agent_rng(0))
    seen, _ = env.reset(seed=0)
    for _ in range(4000):
        seen, *_ = env.step(agent.act(seen))
        agent.learn(env.last_feedback)
    assert value_moments(agent._state.values[0])[0] == pytest.approx(0.35, abs=0.15)


def test_shares_may_miss_one_by_rounding_and_every_share_has_a_lag():
    tenths = {"name": "table", "rounds": list(range(1, 11)), "shares": np.cumsum([0.1] * 10).tolist()}
    assert make("Paper", value_delay=tenths).unwrapped.problem.value_delay.lag_at(1) == 10
    assert make("Paper", value_delay=EXPONENTIAL).unwrapped.problem.value_delay.lag_at(1) > 500


def test_a_lag_of_zero_is_no_delay():
    assert make("Paper", value_delay=0).unwrapped.problem.value_delay is None


def test_a_table_may_start_with_a_stretch_in_which_nothing_arrives():
    delay = make_delay({"name": "table", "rounds": [10, 20], "shares": [0, 1]}, horizon=100)
    assert delay.share_within([10, 15, 20]).tolist() == [0, 0.5, 1]


def test_many_advertisers_refuse_a_delay():
    with pytest.raises(UsageError, match="value_delay"):
        parallel_env(2, value_delay=5)


class BrokenHook:
    def reset(self, problem, rng):
        pass

    def act(self, observation):
        return 20

    def learn(self, feedback):
        pass

    def value_arrived(self, round_won, value):
        raise KeyError("the hook was called")


@pytest.mark.slow
@pytest.mark.parametrize("command", [["check-agent"], ["collect", "--seeds", 1, "--out", "data", "--agent"]])
def test_every_command_that_plays_an_agent_calls_its_hook(cli, command):
    status, output, errors = cli(*command, f"{__file__}:BrokenHook", "--env", "Delayed", "--horizon", 200)
    assert status != 0
    assert "the hook was called" in output + errors
