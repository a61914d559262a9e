"""The thin Python shell around an agent's kernels."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ucbros_agents.engine.input_checks import (
    OTHER_BID,
    SOUND,
    checked_signal,
    feedback_rules,
    has_kernel_types,
    in_kernel_types,
    refusal_for,
)
from ucbros_agents.engine.loop import AuctionChunk, Records, open_account
from ucbros_agents.engine.pinned import Pinned
from ucbros_gym.auction.mechanisms import CURVE_ROWS
from ucbros_gym.auction.problem import CURVES_SHOWN, Feedback, Problem
from ucbros_gym.core.arrays import Floats, Observation, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.campaign import Auctions, Campaign, Rounds
from ucbros_gym.envs.auction.pending import EMPTY_TIMETABLE, Timetable

# The fields of `Problem` that, with the bids, must stay the same for what was learnt to apply to the next episode.
_RULES = ("auction", "ties", "feedback", "max_bid", "max_value", "signal_size", "signal_scale")


class Kernels(NamedTuple):
    """An agent's arithmetic, as compiled functions. `loop.py` and `linear_shell.py` describe their arguments."""

    act: Callable[..., Any]
    learn: Callable[..., None]
    play: Callable[..., None]


def have_same_rules(one: Problem, other: Problem) -> bool:
    """Whether what was learnt in one episode applies to another."""
    if not np.array_equal(one.bids, other.bids) or (one.value_delay is None) != (other.value_delay is None):
        return False
    return all(getattr(one, rule) == getattr(other, rule) for rule in _RULES)


def _is_our_own(method: Any, agent: object) -> bool:
    """Whether `method` is this agent's, and its code is in this package.

    `functools.wraps` copies a function's `__module__`, but not the globals that its code runs in.
    """
    if getattr(method, "__self__", None) is not agent:
        return False
    home = getattr(method.__func__, "__globals__", {}).get("__name__", "")
    return bool(home.startswith("ucbros_agents."))


class CompiledAgent(ABC):
    """A `Policy` that can also play a whole chunk of rounds in one compiled call, which is far faster.

    `NAME` is what error messages call it. `KERNELS` do the work, whether it plays a round or a chunk at a time.
    """

    NAME: ClassVar[str]
    KERNELS: ClassVar[Kernels]
    # What the kernels work on. It is None until the first `reset`.
    _state: Any = None

    def _require_reset(self, method: str) -> None:
        if self._state is None:
            raise UsageError(f"Call the agent's reset(problem, rng) before {method}().")

    @abstractmethod
    def reset(self, problem: Any, rng: np.random.Generator) -> None:
        """As in `Policy`."""

    @abstractmethod
    def act(self, observation: Observation) -> Any:
        """As in `Policy`."""

    @abstractmethod
    def learn(self, feedback: Any) -> None:
        """As in `Policy`."""

    @abstractmethod
    def play_chunk(self, truth: Any, draws: Any, /) -> Any:
        """Play many rounds in one compiled call, exactly as `act` and `learn` would.

        For auctions it takes the `Campaign` and the `Auctions`, and returns `Rounds`. For the linear bandit it takes
        the hidden vectors and the noise, and returns a `LinearChunk`.
        """

    @property
    def is_compiled(self) -> bool:
        """Whether the runner may call `play_chunk`. It may not if a user has written a method of a round.

        `play_chunk` calls the kernels directly, so it would bypass the user's code.
        """
        return all(
            _is_our_own(method, self) for method in (self.act, self.learn, getattr(self, "value_arrived", self.act))
        )


class CompiledBidder(CompiledAgent):
    """A compiled agent for auctions. A subclass sets `NAME` and `KERNELS`, and writes `_initial_state`.

    `act` and `play_chunk` both take one uniform draw a round, needed or not, so that they place the same bids.
    """

    _account: Records
    _hidden_curves: Floats
    # Whether its `learn` kernel uses an auction's curves.
    _reads_curves = False
    # The state, pinned for `act` and `learn`. It is made at the first of them in each episode.
    _pinned: Pinned | None = None

    @abstractmethod
    def _initial_state(self, problem: Problem) -> Any:
        """Build the named tuple of constants and arrays that the kernels work on."""

    def _pin(self, caller: str) -> Pinned:
        self._require_reset(caller)
        self._signal = np.zeros(self._problem.signal_size, np.float32)
        self._hidden_curves = read_only(self._hidden_curves)  # unpickling makes it writable
        self._takes_curves = self._reads_curves  # that may be a property, which is slow to read in every round
        rules = feedback_rules(self._problem, self._reads_curves)
        self._pinned = Pinned(self.KERNELS.act, self.KERNELS.learn, (self._state, self._account, rules, self._signal))
        return self._pinned

    def _carry_over(self, problem: Problem) -> None:
        """Ready the state for another episode. By default it stays as it is."""

    def _require_full_feedback(self, problem: Problem) -> None:
        if problem.feedback != "full":
            raise UsageError(
                f"{self.NAME} estimates every bid's curves from every auction, and feedback={problem.feedback!r} "
                "hides them. Use feedback='full', or the agent paced-ros."
            )

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything, and get ready for the first auction of an episode.

        Args:
            problem: the episode's bids, horizon, budget, RoS target and rules, which is `env.unwrapped.problem`.
            rng: the generator from which bids are drawn. `agent_rng(seed)` makes the one that the runner would give.

        Raises:
            UsageError: if the problem is not an auction, or lacks feedback or a signal that this agent needs.
        """
        if not isinstance(problem, Problem):
            raise UsageError(f"{self.NAME} bids in auctions; for the linear bandit use lin-ucb-ros.")
        self._problem: Problem = problem
        self._rng = rng
        self._hidden_curves = read_only(np.zeros((CURVE_ROWS, len(problem.bids))))
        self._probability = 1.0
        self._account = open_account(problem)
        self._pinned = None
        self._state = self._initial_state(problem)

    def next_episode(self, problem: Problem) -> None:
        """Start a new budget, and keep what was learnt.

        If the bids or the auction's rules have changed, what was learnt does not apply, and the agent is reset.

        Args:
            problem: the new episode's public terms. Its horizon, budget and RoS target may differ freely.

        Raises:
            UsageError: if `reset` has never been called.
        """
        self._require_reset("next_episode")
        if have_same_rules(problem, self._problem):
            self._account = open_account(problem)
            self._problem = problem
            self._pinned = None
            self._carry_over(problem)
        else:
            self.reset(problem, self._rng)

    def act(self, observation: Observation) -> int:
        """Choose a bid for the next auction.

        Args:
            observation: the vector from the env's last `reset` or `step`. Only its signal is read, if it has one.
                The agent gets all else from `learn`, in full precision.

        Returns:
            An index into `problem.bids`, to pass to `env.step`.

        Raises:
            UsageError: if `reset` has never been called, or a signal is missing or not finite.
        """
        pinned = self._pinned
        if pinned is None or pinned.state is not self._state:
            pinned = self._pin("act")
        if self._problem.signal_size:
            self._signal[:] = checked_signal(observation, self._problem)
        action, self._probability = pinned.act(pinned.address, self._rng.random())
        return int(action)

    def action_probability(self) -> float:
        """Give the chance with which `act` chose its last bid.

        Returns:
            A number above 0 and at most 1. It is 1 if the choice was not random.
        """
        return self._probability

    def learn(self, feedback: Feedback) -> None:
        """Take in the result of the last auction. Call this once after each `act`, whether the bid won or lost.

        Args:
            feedback: `env.unwrapped.last_feedback`: the bid really placed, whether it won, its spend and value in the
                user's units, and the auction's curves if they were shown.

        Raises:
            UsageError: if the feedback is not finite, or could not come from this problem. The agent is then as it
                was before the call.
        """
        pinned = self._pinned
        if pinned is None or pinned.state is not self._state:
            pinned = self._pin("learn")
        action, bid, won, spend, value, curves = feedback if has_kernel_types(feedback) else in_kernel_types(feedback)
        has_curves = curves is not None and self._takes_curves
        visible_curves = curves if has_curves else self._hidden_curves
        fault = pinned.learn(pinned.address, action, bid, won, spend, value, visible_curves, has_curves)
        if fault == SOUND:
            return
        if fault != OTHER_BID:
            raise refusal_for(fault, feedback, self._problem)
        warnings.warn("Feedback.bid is not problem.bids[Feedback.action]; the agent goes by the action.", stacklevel=2)
        pinned.learn(
            pinned.address, action, self._problem.bids.item(action), won, spend, value, visible_curves, has_curves
        )

    def play_chunk(self, campaign: Campaign, auctions: Auctions, timetable: Timetable | None = None) -> Rounds:
        """Bid in the episode's next auctions in one compiled call, exactly as `act` and `learn` would."""
        problem = campaign.problem
        rounds = len(auctions.kinds)
        rows, table = campaign.auctioneer.curves(auctions.kinds)
        shown_on_win, shown_on_loss = CURVES_SHOWN[problem.feedback]
        chunk = AuctionChunk(
            bids=problem.bids,
            hard_budget=problem.hard_budget,
            shown_on_win=shown_on_win,
            shown_on_loss=shown_on_loss,
            charges_losers=problem.charges_losers,
            table=table,
            hidden_curves=self._hidden_curves,
            rows=rows,
            values=auctions.values,
            luck=auctions.luck,
            signals=campaign.market.scaled_signals(auctions.kinds),
            uniforms=self._rng.random(rounds),
            is_delayed=timetable is not None,
            timetable=EMPTY_TIMETABLE if timetable is None else timetable,
        )
        played = Rounds.unplayed(auctions.kinds)
        self.KERNELS.play(self._state, self._account[0], chunk, played)
        return played
