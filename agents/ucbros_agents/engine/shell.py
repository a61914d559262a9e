"""The thin Python shell around an agent's kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ucbros_agents.engine.loop import AuctionChunk, Trace, book, open_account
from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.problem import CURVES_SHOWN, Feedback, Problem
from ucbros_gym.core.arrays import Floats, Observation, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.campaign import Auctions, Campaign

_RULES = ("auction", "ties", "feedback", "max_bid", "max_value", "signal_size", "signal_scale")


class Kernels(NamedTuple):
    """An agent's arithmetic: one round's choice, one round's update, and the loop over both."""

    act: Callable[..., Any]
    learn: Callable[..., None]
    play: Callable[..., None]


class CompiledAgent(ABC):
    """An agent whose arithmetic the runner can call for a whole chunk of rounds."""

    NAME: ClassVar[str]
    KERNELS: ClassVar[Kernels]

    @abstractmethod
    def reset(self, problem: Any, rng: np.random.Generator) -> None: ...

    @abstractmethod
    def act(self, observation: Observation) -> Any: ...

    @abstractmethod
    def learn(self, feedback: Any) -> None: ...

    @abstractmethod
    def play_chunk(self, setting: Any, draws: Any, /) -> Any:
        """Play many rounds in one compiled call."""

    @property
    def is_compiled(self) -> bool:
        """False for a user's subclass that overrides `act` or `learn`, which the kernels would bypass."""
        return all(getattr(method, "__module__", "").startswith("ucbros_agents.") for method in (self.act, self.learn))


class CompiledBidder(CompiledAgent):
    """A compiled agent for auctions. It uses one uniform draw a round on either path."""

    _state: Any = None

    @abstractmethod
    def _initial_state(self, problem: Problem) -> Any:
        """A named tuple of the arrays that the kernels work on."""

    def _require_full_feedback(self, problem: Problem) -> None:
        if problem.feedback != "full":
            raise UsageError(
                f"{self.NAME} estimates every bid's curves from every auction, and feedback={problem.feedback!r} "
                "hides them. Use feedback='full', or the agent paced-ros."
            )

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        if not isinstance(problem, Problem):
            raise UsageError(f"{self.NAME} bids in auctions; for the linear bandit use lin-ucb-ros.")
        self._problem, self._rng = problem, rng
        self._hidden_curves: Floats = read_only(np.zeros((3, len(problem.bids))))
        self._probability = 1.0
        self._account = open_account(problem)
        self._state = self._initial_state(problem)

    def next_episode(self, problem: Problem) -> None:
        """Start a new budget, and keep what was learnt. Under other rules none of it applies, so this resets."""
        if self._state is None:
            raise UsageError("Call the agent's reset(problem, rng) before next_episode().")
        before = self._problem
        if np.array_equal(problem.bids, before.bids) and all(
            getattr(problem, rule) == getattr(before, rule) for rule in _RULES
        ):
            self._problem, self._account = problem, open_account(problem)
        else:
            self.reset(problem, self._rng)

    def act(self, observation: Observation) -> int:
        if self._state is None:
            raise UsageError("Call the agent's reset(problem, rng) before act().")
        start = layout.HEAD + 2 * len(self._problem.bids)
        signal = np.empty(0, np.float32)
        if self._problem.signal_size:
            signal = np.array(observation[start : start + self._problem.signal_size], np.float32)
        action, self._probability = self.KERNELS.act(self._state, self._account[0], self._rng.random(), signal)
        return int(action)

    def action_probability(self) -> float:
        """The chance with which the last action was chosen."""
        return self._probability

    def learn(self, feedback: Feedback) -> None:
        action, _, won, spend, value, curves = feedback
        account = self._account[0]
        # The same lines as the compiled loop runs, without the cost of returning a tuple from numba.
        outcome = book.py_func(account, action, won, spend, value, curves is not None)  # type: ignore[attr-defined]
        self.KERNELS.learn(self._state, account, outcome, self._hidden_curves if curves is None else curves)

    def play_chunk(self, campaign: Campaign, auctions: Auctions) -> Trace:
        """Bid in all of `auctions` in one compiled call, exactly as `act` and `learn` would."""
        problem, auctioneer, count = campaign.problem, campaign.auctioneer, len(auctions.kinds)
        rows, table = auctioneer.curves(auctions.kinds)
        chunk = AuctionChunk(
            problem.bids,
            problem.hard_budget,
            *CURVES_SHOWN[problem.feedback],
            charges_losers=problem.charges_losers,
            table=table,
            hidden_curves=self._hidden_curves,
            rows=rows,
            values=auctions.values,
            luck=auctions.luck,
            signals=campaign.market.scaled_signals(auctions.kinds),
            uniforms=self._rng.random(count),
        )
        trace = Trace(np.empty(count, np.int64), np.empty(count, np.bool_), np.empty(count), np.empty(count))
        self.KERNELS.play(self._state, self._account[0], chunk, trace)
        return trace
