"""What every built-in agent must do."""

import copy
import pickle
from collections import Counter

import cloudpickle
import numpy as np
import pytest

import ucbros_agents
from helpers import make, own_loop
from ucbros_agents.bidders.paced.paced_ros import PacedRoS
from ucbros_agents.bidders.ucb_ros import UCBRoS
from ucbros_bench import evaluate
from ucbros_bench.play.chunks import compiled_chunks
from ucbros_bench.play.play import play_run
from ucbros_bench.play.protocol import start_episode
from ucbros_gym import UsageError
from ucbros_gym.compiled import kernel
from ucbros_gym.core.seeding import Streams

BIDDERS = [name for name in ucbros_agents.names() if not name.startswith("lin")]
ANY_FEEDBACK = [name for name in BIDDERS if name not in ("ucb-ros", "dual-pacing")]
CASES = [
    *((name, "NoSlater", {"horizon": 4300}) for name in BIDDERS),
    *((name, "Position", {"ties": "split", "hard_budget": True, "budget_rate": 0.05}) for name in BIDDERS),
    *((name, "AllPay", {"bids": 2000, "horizon": 300}) for name in BIDDERS),
    *((name, "Contextual", {}) for name in ("contextual-ros", "oracle", "paced-oracle")),
    *((name, "Unseen", {"change": "cycle"}) for name in ("contextual-ros", "pid", "oracle", "paced-oracle")),
    *((name, "Drift", {"score_against": "plan"}) for name in ("oracle", "paced-oracle")),
    *(
        (name, "Replay", {"signal": "pctr", "budget_rate": 0.1})
        for name in ("contextual-ros", "pid", "oracle", "linear")
    ),
    *(
        (name, env, {"feedback": kind})
        for name in ANY_FEEDBACK
        for env, kind in (("FirstPrice", "censored"), ("Random", "bandit"))
    ),
    ("dual-pacing", "SecondPrice", {"feedback": "bandit"}),
    ("paced-ros", "SecondPrice", {"feedback": "bandit"}),
]


@pytest.mark.parametrize(("name", "env_name", "arguments"), CASES)
def test_compiled_path_gives_the_bids_of_a_users_own_loop(name, env_name, arguments):
    env = make(env_name, **{"horizon": 700} | arguments)
    history, info = own_loop(env, ucbros_agents.make(name), 4)
    agent = ucbros_agents.make(name)
    campaign = env.unwrapped.campaign
    start_episode(agent, campaign.problem, campaign.oracle, ucbros_agents.agent_rng(4), 0)
    actions = np.concatenate([trace.actions for _, trace in compiled_chunks(agent, campaign, Streams(4))])
    assert actions.tolist() == [feedback.action for feedback in history]
    scores = play_run(env.unwrapped, agent, 4)[0]["scores"]  # the used agent: reset must forget everything
    for key in ("total_value", "total_spend", "regret", "ros_violation", "shortfall"):
        assert scores[key] == info[key]


class Plain:
    """Hides an agent's kernels from the runner."""

    def __init__(self, agent):
        self.reset = agent.reset
        self.act = agent.act
        self.learn = agent.learn
        self.next_episode = agent.next_episode


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env"), [("paced-ros", "Drift"), ("bernasconi", "Contextual"), ("lin-ucb-ros", "LinearBandit")]
)
def test_both_paths_give_the_same_results_over_several_episodes(name, env):
    env = make(env, horizon=400).unwrapped
    assert play_run(env, ucbros_agents.make(name), 1, 3) == play_run(env, Plain(ucbros_agents.make(name)), 1, 3)


class WithItsOwnState(PacedRoS):
    def __getstate__(self):
        return vars(self).copy()


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda agent: pickle.loads(cloudpickle.dumps(agent))])
def test_a_copy_in_mid_episode_has_a_state_of_its_own(clone):
    env = make("FirstPrice", horizon=300)
    agent = WithItsOwnState()
    expected, _ = own_loop(env, ucbros_agents.make("paced-ros"), 0)
    agent.reset(env.unwrapped.problem, ucbros_agents.agent_rng(0))
    for index, feedback in enumerate(expected):
        if index % 100 == 50:
            original = agent
            agent = clone(agent)
            for _ in range(30):  # what the original goes on to learn must not reach the copy
                original.act(None)
                original.learn(expected[0])
            del original
        assert agent.act(None) == feedback.action
        agent.learn(feedback)


def test_users_kernels_that_share_a_name_are_kept_apart():
    def bidding(index):
        @kernel
        def act(state, account, uniform, signal):
            return index, 1.0

        agent = type("Mine", (UCBRoS,), {"KERNELS": UCBRoS.KERNELS._replace(act=act)})()
        agent.reset(make("Paper").unwrapped.problem, np.random.default_rng(0))
        return agent.act(None)

    assert [bidding(1), bidding(2)] == [1, 2]


def test_a_subclass_that_overrides_act_is_not_bypassed():
    class Timid(UCBRoS):
        def act(self, observation):
            return 0

    assert evaluate(Timid(), "Paper", 1, horizon=50)["total_spend"].item() == 0


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(("env", "mean", "rate"), [("NoSlater", 1 / 3, 0.4), ("FirstPrice", 0.4, 0.1)])
def test_units_do_not_matter(env, mean, rate, scale):
    def shortfall(unit):
        arguments = {"max_bid": unit, "max_value": unit, "mean_value": mean * unit, "budget_rate": rate * unit}
        return evaluate(BIDDERS, env, 8, horizon=3000, jobs=1, **arguments).groupby("agent")["shortfall"]

    plain = shortfall(1)
    scaled = shortfall(scale)
    assert (abs(scaled.mean() - plain.mean()) <= plain.sem() + 1e-9).all()


class FixedDraw:
    """A random generator that always gives one number."""

    def __init__(self, uniform):
        self.uniform = uniform

    def random(self):
        return self.uniform


@pytest.mark.parametrize("name", ["ucb-ros", "castiglioni", "bernasconi", "paced-ros", "oracle", "random"])
def test_action_probability_is_the_real_frequency(name):
    env = make("SecondPrice", bids=5, horizon=3000, budget_rate=0.1)
    agent = ucbros_agents.make(name)
    seen, _ = env.reset(seed=0)
    start_episode(agent, env.unwrapped.problem, env.unwrapped.oracle, ucbros_agents.agent_rng(0), 0)
    for _ in range(1500):
        seen = env.step(agent.act(seen))[0]
        agent.learn(env.unwrapped.last_feedback)
    draws = []
    for uniform in np.arange(0.005, 1, 0.01):
        twin = copy.deepcopy(agent)
        player = getattr(twin, "_player", twin)
        player._rng = FixedDraw(uniform)
        draws.append((twin.act(seen), twin.action_probability()))
    assert len(set(draws)) > 1
    for (_, stated_chance), count in Counter(draws).items():
        assert count / len(draws) == pytest.approx(stated_chance, abs=0.011)


@pytest.mark.parametrize(
    ("name", "env", "arguments", "reason"),
    [
        ("ucb-ros", "Paper", {"feedback": "censored"}, "feedback='full'"),
        ("dual-pacing", "FirstPrice", {"feedback": "bandit"}, "feedback='full'"),
        ("linear", "Paper", {}, "signal"),
        ("paced-ros", "LinearBandit", {}, "lin-ucb-ros"),
        ("lin-ucb-ros", "Paper", {}, "linear bandit"),
    ],
)
def test_an_agent_refuses_what_it_cannot_play(name, env, arguments, reason):
    with pytest.raises(UsageError, match=reason):
        ucbros_agents.make(name).reset(make(env, **arguments).unwrapped.problem, np.random.default_rng(0))


def test_bad_names_and_options_are_explained():
    with pytest.raises(UsageError, match="Did you mean 'ucb-ros'"):
        ucbros_agents.make("ucb_ros")
    with pytest.raises(UsageError, match="Did you mean 'margin'"):
        ucbros_agents.make("paced-ros", margn=1)
    with pytest.raises(UsageError, match="at least 0"):
        ucbros_agents.make("paced-ros", margin=-1)


def test_next_episode_under_other_rules_starts_afresh():
    agent = ucbros_agents.make("dual-pacing")
    env = make("FirstPrice", horizon=200)
    expected, _ = own_loop(env, agent, 0)
    own_loop(make("SecondPrice", horizon=200), agent, 0)
    agent.next_episode(env.unwrapped.problem)
    agent.reset = lambda problem, rng: None
    assert [each.action for each in own_loop(env, agent, 0)[0]] == [each.action for each in expected]
