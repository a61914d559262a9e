"""The innermost wrapper of an env that is scored. It tallies what is really played, whatever wraps it."""

import copy
from typing import Any

import gymnasium as gym

from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.tally import AuctionTally, Episode, LinearTally, Watch
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.campaign import BLOCK_ROUNDS, Rounds
from ucbros_gym.envs.auction.env import AuctionEnv


class BadActionError(UsageError):
    """The env refused an action. The message names the round."""


class Scorer(gym.Wrapper[Any, Any, Any, Any]):
    """Plays on a copy of an unwrapped env, and tallies one episode after another.

    Feedback is tallied in stretches, of `held_rounds` auctions at most.
    """

    env: ScoredEnv

    def __init__(self, env: ScoredEnv, watch: Watch | None = None, held_rounds: int = BLOCK_ROUNDS) -> None:
        # A shallow copy is enough, since a reset replaces all that an episode changes. It shares the market's tables.
        super().__init__(copy.copy(env))
        self._watch = watch
        self._held_rounds = held_rounds
        self._forget()

    def _forget(self) -> None:
        self.last_feedback: Any = None
        self._tally: Any = None
        # The fields of each round's feedback that is not yet tallied, and how many more rounds it is to take. With a
        # tuple for each round in place of one flat list, the garbage collector would take a tenth of the time.
        self._history: list[Any] = []
        self._rounds_to_hold = 0

    def _current_tally(self) -> Any:
        env = self.env
        if self._tally is None:
            if isinstance(env, AuctionEnv):
                self._tally = AuctionTally(env.campaign, self._watch)
            else:
                self._tally = LinearTally(env.instance, self._watch)
        return self._tally

    def _plan_ahead(self) -> None:
        """Decide how many rounds to hold, and note what the tally will need of them besides their feedback."""
        env = self.env
        self._upcoming: tuple[Any, ...] = ()
        if isinstance(env, AuctionEnv):
            # The env knows its auctions only to the end of the chunk that it has drawn.
            kinds = env.upcoming_kinds()[: self._held_rounds]
            values = env.upcoming_values()
            self._upcoming = (kinds, None if values is None else values[: self._held_rounds])
            self._rounds_to_hold = len(kinds)
        else:
            self._rounds_to_hold = min(BLOCK_ROUNDS, env.problem.horizon - self._current_tally().rounds)
        self._stretch_end = self._current_tally().rounds + self._rounds_to_hold

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start a new episode, and drop any that was not finished."""
        self._forget()
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        if not self._rounds_to_hold:
            self._plan_ahead()
        env = self.env
        try:
            stepped = env.step(action)
        except UsageError as error:
            raise BadActionError(f"In round {self._stretch_end - self._rounds_to_hold + 1}: {error}") from error
        self.last_feedback = env.last_feedback
        self._history += self.last_feedback
        self._rounds_to_hold -= 1
        if not self._rounds_to_hold:
            self._tally.add_feedback(*self._upcoming, self._history)
            self._history = []
        return stepped

    def record_rounds(self, rounds: Rounds) -> None:
        """Note the episode's next rounds, which were played without `step`. `Periods` calls this."""
        self._current_tally().add(*rounds)

    def finish(self) -> Episode:
        """Score the episode that has just ended, and get ready for the next."""
        tally: AuctionTally | LinearTally = self._current_tally()
        self._forget()
        if tally.rounds != self.env.problem.horizon:
            raise UsageError("A wrapper ended the episode before its horizon, so it has no score; leave that one out.")
        return tally.result()
