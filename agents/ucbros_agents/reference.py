"""The reference points `oracle`, `constant` and `random`, which play both auctions and the linear bandit."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ucbros_agents.bidders.fixed import MixtureBidder
from ucbros_agents.engine.shell import CompiledAgent
from ucbros_agents.linear_bandit.linear_fixed import FixedAction
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import bid_at_most
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.linear.problem import LinearOracle, LinearProblem
from ucbros_gym.scoring.oracle import Oracle


class Reference(CompiledAgent):
    """Hands every call to the fixed player that suits the problem."""

    _player: Any = None

    @abstractmethod
    def _player_for(self, problem: Problem | LinearProblem) -> MixtureBidder | FixedAction | None: ...

    def _ready_player(self) -> Any:
        if self._player is None:
            raise UsageError("Call reset(problem, rng), and for the oracle baseline set_oracle(oracle), before act().")
        return self._player

    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        self._problem, self._rng, self._player = problem, rng, self._player_for(problem)
        if self._player is not None:
            self._player.reset(problem, rng)

    def next_episode(self, problem: Any) -> None:
        self.reset(problem, self._rng)

    def act(self, observation: Observation) -> Any:
        return self._ready_player().act(observation)

    def learn(self, feedback: Any) -> None:
        self._ready_player().learn(feedback)

    def action_probability(self) -> float | None:
        """None in the linear bandit, whose actions are continuous."""
        return self._player.action_probability() if isinstance(self._player, MixtureBidder) else None

    def play_chunk(self, setting: Any, draws: Any) -> Any:
        return self._ready_player().play_chunk(setting, draws)


class Constant(Reference):
    """Always the highest bid that is at most `share` of `max_bid`, or the bid with this `index`.

    In the linear bandit, every coordinate is `share` of the way from -1 to 1.
    """

    def __init__(self, share: float = 1.0, index: int | None = None) -> None:
        self.share, self.index = checks.number("share", share, 0, 1), index

    def _player_for(self, problem: Problem | LinearProblem) -> MixtureBidder | FixedAction:
        if isinstance(problem, LinearProblem):
            return FixedAction(2 * self.share - 1)
        count = len(problem.bids)
        index = bid_at_most(problem.bids, self.share * problem.max_bid) if self.index is None else self.index
        return MixtureBidder(np.eye(1, count, checks.integer("index", index, 0, count - 1)))


class Uniform(Reference):
    """Every action with equal chance."""

    def _player_for(self, problem: Problem | LinearProblem) -> MixtureBidder | FixedAction:
        if isinstance(problem, LinearProblem):
            return FixedAction(0.0, 1.0)
        return MixtureBidder(np.full((1, len(problem.bids)), 1 / len(problem.bids)))


class OraclePlayer(Reference):
    """Plays the benchmark's own policy. In a stationary market its shortfall is pure sampling noise."""

    _oracle: Oracle | LinearOracle | None = None

    def set_oracle(self, oracle: Oracle | LinearOracle) -> None:
        """Give the episode's oracle, before or after `reset`."""
        self._oracle = oracle
        if hasattr(self, "_problem"):
            self.reset(self._problem, self._rng)

    def _player_for(self, problem: Problem | LinearProblem) -> MixtureBidder | FixedAction | None:
        oracle = self._oracle
        if isinstance(oracle, LinearOracle) and isinstance(problem, LinearProblem):
            return FixedAction(oracle.action) if len(oracle.action) == problem.dimension else None
        if isinstance(oracle, Oracle) and isinstance(problem, Problem) and len(oracle.weights) == len(problem.bids):
            fits = problem.signal_size == (0 if oracle.contexts is None else len(oracle.contexts.weights))
            return MixtureBidder(oracle.context_weights, oracle.contexts) if fits or oracle.contexts is None else None
        return None
