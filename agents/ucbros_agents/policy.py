"""The interface that every agent implements."""

from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from ucbros_gym.core import seeding
from ucbros_gym.core.arrays import Observation

Action = TypeVar("Action", covariant=True)


@runtime_checkable
class Policy(Protocol[Action]):
    """An agent. `Action` is an index into the bids, or a vector in the linear bandit.

    `problem` and `feedback` are a `Problem` and a `Feedback`, or their `Linear...` forms. Optional hooks:

    - `next_episode(problem)` starts a new budget and keeps what was learnt.
    - `action_probability()` gives the chance with which the last action was chosen.
    - `set_oracle(oracle)` is called for the oracle baseline alone.
    """

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        """Forget everything. Draw all randomness from `rng`."""

    def act(self, observation: Observation) -> Action: ...

    def learn(self, feedback: Any) -> None: ...


def agent_rng(seed: int) -> np.random.Generator:
    """The generator that the runner gives an agent for `seed`. It shares no draws with the market."""
    return seeding.stream(seeding.check_seed(seed), seeding.AGENT)
