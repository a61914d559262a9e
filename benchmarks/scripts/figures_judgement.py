"""The measurements of what `contextual-ros` gains by its prior, its shared prices and its watch for change."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from figures_shared import Folders
from ucbros_agents.bidders.paced.paced_ros import ContextualRoS
from ucbros_agents.bidders.paced.plan import State
from ucbros_bench import evaluate, reference
from ucbros_bench.core.stats import paired_difference, per_seed
from ucbros_bench.report.tables import Table, percent, plus_minus
from ucbros_gym import Problem

# Unlike `Unseen-v0` in the shape of its prices, its grid, its units and every range. No agent was tuned on it.
_OTHER_FAMILY: dict[str, Any] = {
    "bids": 41,
    "max_bid": 5,
    "competition": {"name": "log_normal", "median": {"uniform": [0.1, 0.4]}, "sigma": {"uniform": [0.3, 0.9]}},
    "market": {
        "name": "heavy_tail",
        "levels": 32,
        "spread": {"uniform": [0.5, 1.3]},
        "value_power": {"uniform": [0.3, 1]},
        "price_power": {"uniform": [-0.2, 0.4]},
        "error": {"uniform": [0.1, 0.5]},
        "instance": {"integer": [0, 999_999]},
    },
    "mean_value": {"log_uniform": [0.5, 4]},
    "max_value": 100,
    "budget_rate": {"log_uniform": [0.1, 1.5]},
    "ros_target": {"log_uniform": [0.5, 3]},
    "min_optimum": 0.3,
}
_JUMP = {
    "name": "jump",
    "at": {"uniform": [0.1, 0.7]},
    "price": {"uniform": [-1.2, 1.2]},
    "value": {"uniform": [-0.7, 0.7]},
}
_OTHER_SETTINGS: dict[str, dict[str, Any]] = {
    "plain": {"horizon": 6000},
    "a fixed lag": {"horizon": 12_000, "value_delay": 2000},
    "an exponential lag": {"horizon": 12_000, "value_delay": {"name": "exponential", "mean": 2000}},
    "first price, bandit": {"horizon": 6000, "auction": "first_price", "feedback": "bandit"},
    "second price, bandit": {"horizon": 6000, "feedback": "bandit"},
    "a jump": {"horizon": 16_000, "change": _JUMP},
}
_MEMORIES = [f"contextual-ros:memory={rounds}" for rounds in (200, 1000, 5000)]


class WithoutJudgement(ContextualRoS):
    """`contextual-ros` on plain estimates alone."""

    def _initial_state(self, problem: Problem) -> State:
        return super()._initial_state(problem)._replace(judgement=None)


def _gap(runs: pd.DataFrame, agent: str) -> str:
    """An agent's score less that of `contextual-ros`, on the same seeds."""
    own, base = (per_seed(runs[runs["agent"] == each], "steady_shortfall") for each in (agent, "contextual-ros"))
    return plus_minus(paired_difference([own], [base]), as_percent=True)


def judgement(folders: Folders) -> Iterator[Table]:
    """The agent with and without those three, on a family of markets that played no part in its design."""
    agents = {"contextual-ros": "contextual-ros", "without": WithoutJudgement, "pid": "pid"}
    rows = []
    for stream, (label, arguments) in enumerate(_OTHER_SETTINGS.items()):
        runs = evaluate(agents, "SecondPrice", 60, stream=stream, **_OTHER_FAMILY, **arguments)
        means = runs.groupby("agent")["steady_shortfall"].mean()
        rows.append([label, *(percent(means[agent]) for agent in agents), _gap(runs, "without")])
    yield Table("Another family", ["setting", *agents, "gain"], rows)


def memories(folders: Folders) -> Iterator[Table]:
    """How much worse the agent does on `unseen` with a fixed memory than with its defaults."""
    runs = pd.concat([reference("unseen"), evaluate(_MEMORIES, suite="unseen", rivals=False)])
    by_setting = runs.groupby("setting", sort=False)
    rows = [[str(setting), *(_gap(own, agent) for agent in _MEMORIES)] for setting, own in by_setting]
    yield Table("The cost of a fixed memory", ["setting", *_MEMORIES], rows)
