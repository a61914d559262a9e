"""The interface that every agent implements."""

from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from ucbros_gym.core import seeding
from ucbros_gym.core.arrays import Observation

Action = TypeVar("Action", covariant=True)


@runtime_checkable
class Policy(Protocol[Action]):
    """An agent: any object with the methods `reset`, `act` and `learn`. It need not inherit from this class.

    The runner calls `reset` first, and then `act` and `learn` in turn, once each a round. `Action` is the type that
    `act` returns: an index into the bids, or a vector in the linear bandit.

    An agent may also have any of these methods:

    - `next_episode(problem)` starts a new budget and keeps what was learnt. Without it, every episode begins with
      `reset`.
    - `action_probability()` returns the chance with which the last action was chosen, for `ucbros collect` to record.
    - `value_arrived(round_won, value)` is called after `learn`, under a delay, for each value that has just arrived.
    - `set_oracle(oracle)` is called for the two oracle baselines alone.
    """

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        """Forget everything, and get ready for the first round of an episode.

        Args:
            problem: what the agent may know in advance. For auctions it is a `Problem`, with the bids, horizon,
                budget and RoS target in the user's units. For the linear bandit it is a `LinearProblem`.
            rng: the generator from which to draw all randomness, so that a seed always gives the same run.
        """

    def act(self, observation: Observation) -> Action:
        """Choose this round's action.

        Args:
            observation: the float32 vector from the env's last `reset` or `step`. `problem.observation_layout` names
                its parts and gives their scales.

        Returns:
            An index into `problem.bids`. In the linear bandit, a vector of `problem.dimension` numbers from -1 to 1.
        """

    def learn(self, feedback: Any) -> None:
        """Take in the result of the round that was just played.

        Args:
            feedback: for auctions, a `Feedback` in the user's units: the bid really placed, whether it won, its spend
                and value, and the auction's curves if they were shown. For the linear bandit, a `LinearFeedback`: the
                action, with its noisy reward and costs.
        """


def agent_rng(seed: int) -> np.random.Generator:
    """Make the generator that the runner gives an agent, so that a loop of your own can repeat a run.

    Args:
        seed: the run's seed, which is the one given to `env.reset`.

    Returns:
        A new generator to pass to the agent's `reset`. It shares no draws with the market.
    """
    return seeding.stream(seeding.check_seed(seed), seeding.AGENT)
