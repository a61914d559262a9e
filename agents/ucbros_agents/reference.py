"""The reference points, which do not learn: `oracle`, `paced-oracle`, `constant` and `random`."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ucbros_agents.bidders.fixed import MixtureBidder
from ucbros_agents.bidders.told import ToldBidder
from ucbros_agents.engine.shell import CompiledAgent, CompiledBidder
from ucbros_agents.linear_bandit.linear_fixed import FixedAction
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import bid_at_most
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.linear.problem import LinearOracle, LinearProblem
from ucbros_gym.scoring.oracle import Oracle


class Reference(CompiledAgent):
    """An agent that does not learn, and hands every call to a *player* that suits the problem.

    The player is a compiled bidder for auctions and a `FixedAction` for the linear bandit. A subclass chooses it in
    `_player_for`.
    """

    _player: Any = None

    @abstractmethod
    def _player_for(self, problem: Problem | LinearProblem) -> CompiledBidder | FixedAction | None:
        """Build the player for `problem`, or return None if something that it needs has not been given yet."""

    def _ready_player(self) -> Any:
        if self._player is None:
            raise UsageError("Call reset(problem, rng), and for the oracle baseline set_oracle(oracle), before act().")
        return self._player

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        """Choose how to play this problem, and get ready for its first round.

        Args:
            problem: the episode's public terms, as a `Problem` or a `LinearProblem`.
            rng: the generator from which actions are drawn.
        """
        self._player = self._player_for(problem)
        self._problem = problem
        self._rng = rng
        if self._player is not None:
            self._player.reset(problem, rng)

    def next_episode(self, problem: Any) -> None:
        """Start another episode. Nothing was learnt, so this is `reset` with the same generator.

        Args:
            problem: the new episode's public terms, as a `Problem` or a `LinearProblem`.
        """
        if not hasattr(self, "_rng"):
            raise UsageError("Call the agent's reset(problem, rng) before next_episode().")
        self.reset(problem, self._rng)

    def act(self, observation: Observation) -> Any:
        """Draw this round's action.

        Args:
            observation: the env's latest observation. Only its signal is read, if it has one.

        Returns:
            An index into `problem.bids`. In the linear bandit, a vector of numbers from -1 to 1.

        Raises:
            UsageError: if `reset` has not been called, or the oracle baseline has no oracle that fits the problem.
        """
        return self._ready_player().act(observation)

    def learn(self, feedback: Any) -> None:
        """Take in the result of the last round. It has no effect on later actions.

        Args:
            feedback: the env's `last_feedback`, which is a `Feedback` or a `LinearFeedback`.
        """
        self._ready_player().learn(feedback)

    def action_probability(self) -> float | None:
        """Give the chance with which `act` chose its last action.

        Returns:
            That chance, or None in the linear bandit, whose actions are continuous.
        """
        if isinstance(self._player, CompiledBidder):
            return self._player.action_probability()
        return None

    def play_chunk(self, truth: Any, draws: Any, *timetable: Any) -> Any:
        return self._ready_player().play_chunk(truth, draws, *timetable)


class Constant(Reference):
    """The agent `constant`, which plays the same action in every round.

    Args:
        share: from 0 to 1. The agent places the highest bid that is at most this share of `max_bid`. In the linear
            bandit, every coordinate is this share of the way from -1 to 1.
        index: if given, the agent places the bid with this index instead. The linear bandit ignores it.
    """

    def __init__(self, share: float = 1.0, index: int | None = None) -> None:
        self.share = checks.number("share", share, low=0, high=1)
        self.index = index

    def _player_for(self, problem: Problem | LinearProblem) -> MixtureBidder | FixedAction:
        if isinstance(problem, LinearProblem):
            return FixedAction(centre=2 * self.share - 1)
        bid_count = len(problem.bids)
        index = bid_at_most(problem.bids, self.share * problem.max_bid) if self.index is None else self.index
        action = checks.integer("index", index, low=0, high=bid_count - 1)
        chances = np.zeros((1, bid_count))
        chances[0, action] = 1.0
        return MixtureBidder(chances)


class Uniform(Reference):
    """The agent `random`, which plays every action with equal chance."""

    def _player_for(self, problem: Problem | LinearProblem) -> MixtureBidder | FixedAction:
        if isinstance(problem, LinearProblem):
            return FixedAction(centre=0.0, spread=1.0)
        bid_count = len(problem.bids)
        return MixtureBidder(np.full((1, bid_count), 1 / bid_count))


class OraclePlayer(Reference):
    """The agent `oracle`, which plays the benchmark's own policy. It cannot act until `set_oracle` is called.

    In a stationary market its shortfall is pure sampling noise.
    """

    _oracle: Oracle | LinearOracle | None = None

    def set_oracle(self, oracle: Oracle | LinearOracle) -> None:
        """Give the agent the policy to play, either before or after `reset`.

        Args:
            oracle: the episode's oracle, which is `env.unwrapped.oracle`.
        """
        self._oracle = oracle
        was_reset = hasattr(self, "_problem")
        if was_reset:
            self.reset(self._problem, self._rng)

    def _player_for(self, problem: Problem | LinearProblem) -> CompiledBidder | FixedAction | None:
        # The oracle may be left over from an episode of another shape. Then there is no player until `set_oracle`.
        oracle = self._oracle
        if isinstance(oracle, LinearOracle) and isinstance(problem, LinearProblem):
            same_dimension = len(oracle.action) == problem.dimension
            return FixedAction(centre=oracle.action) if same_dimension else None
        if isinstance(oracle, Oracle) and isinstance(problem, Problem):
            same_bid_count = len(oracle.weights) == len(problem.bids)
            signal_fits = oracle.contexts is None or len(oracle.contexts.weights) == problem.signal_size
            if same_bid_count and signal_fits:
                return self._bidder(oracle)
        return None

    def _bidder(self, oracle: Oracle) -> CompiledBidder:
        return MixtureBidder(oracle.context_weights, oracle.contexts, oracle.phase_ends)


class PacedOracle(OraclePlayer):
    """The agent `paced-oracle`, which is told the true market and paces as `paced-ros` does.

    Its shortfall is what luck costs a good bidder, so whatever a learner loses beyond that is the cost of not knowing.
    """

    def _player_for(self, problem: Problem | LinearProblem) -> CompiledBidder | FixedAction | None:
        if not isinstance(problem, Problem):
            raise UsageError("paced-oracle bids in auctions; for the linear bandit use oracle.")
        return super()._player_for(problem)

    def _bidder(self, oracle: Oracle) -> CompiledBidder:
        return ToldBidder(oracle)
