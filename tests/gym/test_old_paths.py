"""A module or a name that has moved still works under its old path."""

import importlib

import cloudpickle
import pytest

from helpers import python
from ucbros_gym.core.moved_names import MOVED

OLD_MODULES = [path for path in MOVED if ":" not in path]

AGENT_THAT_USES_AN_OLD_PATH = """
import ucbros_gym.rules as rules
from ucbros_bench import evaluate

class HalfBid:
    def reset(self, problem, rng):
        self.bids = problem.bids

    def act(self, observation):
        return rules.bid_at_most(self.bids, 0.5)

    def learn(self, feedback):
        pass

for timeout in (None, 60):
    runs = evaluate(HalfBid(), "SecondPrice", 1, horizon=100, jobs=1, timeout=timeout, progress=False)
    print(runs["total_spend"].item())
"""


@pytest.mark.parametrize("path", OLD_MODULES)
def test_an_old_module_is_pickled_by_its_name(path):
    module = importlib.import_module(path)
    assert cloudpickle.loads(cloudpickle.dumps(module)) is module


@pytest.mark.slow
def test_a_live_agent_that_uses_an_old_path_plays_the_same_under_a_timeout():
    in_process, in_worker = map(float, python(AGENT_THAT_USES_AN_OLD_PATH).split())
    assert in_process > 0
    assert in_worker == in_process
