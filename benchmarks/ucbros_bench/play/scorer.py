"""The innermost wrapper of an env that is scored. It tallies what is really played, whatever wraps it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from ucbros_bench.play.tally import AuctionTally, Episode
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv

if TYPE_CHECKING:
    from ucbros_gym.wrappers.periods.bidding import Rounds

# Takes an env, and returns it wrapped.
Wrap = Callable[[Any], Any]

# A whole batch of envs may hold feedback at once, so each tallies it after no more rounds than this.
_MAX_HELD_ROUNDS = 1024


class Scorer(gym.Wrapper[Any, Any, Any, Any]):
    """Tallies one episode after another.

    Args:
        env: an unwrapped auction env.
    """

    env: AuctionEnv

    def __init__(self, env: AuctionEnv) -> None:
        super().__init__(env)
        self._tally: AuctionTally | None = None
        # The fields of each round's feedback that is not yet tallied, and how many more rounds it is to take.
        self._history: list[Any] = []
        self._rounds_to_hold = 0

    def _current_tally(self) -> AuctionTally:
        if self._tally is None:
            self._tally = AuctionTally(self.env.campaign)
        return self._tally

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Play one round, and note it.

        Args:
            action: passed to the env.
        """
        env = self.env
        if not self._rounds_to_hold:
            # The tally needs each auction's kind, and the env knows those only to the end of the chunk that it drew.
            values = env.upcoming_values()
            self._kinds = env.upcoming_kinds()[:_MAX_HELD_ROUNDS]
            self._values = None if values is None else values[:_MAX_HELD_ROUNDS]
            self._rounds_to_hold = len(self._kinds)
        stepped = env.step(action)
        self._history += env.last_feedback  # type: ignore[arg-type]
        self._rounds_to_hold -= 1
        if not self._rounds_to_hold:
            self._current_tally().add_feedback(self._kinds, self._values, self._history)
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
        tally = self._current_tally()
        self._tally = None
        if tally.rounds != self.env.problem.horizon:
            raise UsageError("A wrapper ended the episode before its horizon, so it has no score; leave that one out.")
        return tally.result()


def wrapped(env: Any, wrappers: Sequence[Wrap]) -> Any:
    """An env behind some wrappers.

    Args:
        env: the env.
        wrappers: the innermost first.
    """
    for wrap in wrappers:
        env = wrap(env)
    return env
