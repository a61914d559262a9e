"""The innermost wrapper of an env that is scored. It tallies what is really played, whatever wraps it."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.tally import AuctionTally, Episode, LinearTally
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.campaign import BLOCK_ROUNDS
from ucbros_gym.envs.auction.env import AuctionEnv

if TYPE_CHECKING:
    from ucbros_gym.wrappers.periods.bidding import Rounds

# A whole batch of auction envs may hold feedback at once, so each tallies it after no more rounds than this.
_MAX_HELD_ROUNDS = 1024


class Scorer(gym.Wrapper[Any, Any, Any, Any]):
    """Tallies one episode after another.

    Args:
        env: an unwrapped env.
    """

    env: ScoredEnv

    def __init__(self, env: ScoredEnv) -> None:
        super().__init__(env)
        self._forget()

    def _forget(self) -> None:
        self._tally: Any = None
        # The fields of each round's feedback that is not yet tallied, and how many more rounds it is to take.
        self._history: list[Any] = []
        self._rounds_to_hold = 0

    def _current_tally(self) -> Any:
        env = self.env
        if self._tally is None:
            self._tally = AuctionTally(env.campaign) if isinstance(env, AuctionEnv) else LinearTally(env.instance)
        return self._tally

    def _plan_ahead(self) -> None:
        """Decide how many rounds to hold, and note what the tally will need of them besides their feedback."""
        env = self.env
        self._upcoming: tuple[Any, ...] = ()
        if isinstance(env, AuctionEnv):
            # The env knows its auctions only to the end of the chunk that it has drawn.
            kinds = env.upcoming_kinds()[:_MAX_HELD_ROUNDS]
            values = env.upcoming_values()
            self._upcoming = (kinds, None if values is None else values[:_MAX_HELD_ROUNDS])
            self._rounds_to_hold = len(kinds)
        else:
            self._rounds_to_hold = min(BLOCK_ROUNDS, env.problem.horizon - self._current_tally().rounds)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start a new episode, and drop any that was not finished.

        Args:
            seed: passed to the env.
            options: passed to the env.
        """
        self._forget()
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        """Play one round, and note it.

        Args:
            action: passed to the env.
        """
        if not self._rounds_to_hold:
            self._plan_ahead()
        stepped = self.env.step(action)
        self._history += self.env.last_feedback  # type: ignore[arg-type]
        self._rounds_to_hold -= 1
        if not self._rounds_to_hold:
            self._current_tally().add_feedback(*self._upcoming, self._history)
            self._history = []
        return stepped

    def record_rounds(self, rounds: "Rounds") -> None:
        """Note rounds that were played without `step`. `Periods` calls this.

        Args:
            rounds: the episode's next rounds.
        """
        self._current_tally().add(*rounds)

    def finish(self) -> Episode:
        """Score the episode that has just ended, and get ready for the next."""
        tally: AuctionTally | LinearTally = self._current_tally()
        self._forget()
        if tally.rounds != self.env.problem.horizon:
            raise UsageError("A wrapper ended the episode before its horizon, so it has no score; leave that one out.")
        return tally.result()
