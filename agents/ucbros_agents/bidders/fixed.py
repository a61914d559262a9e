"""Bidders that do not learn: a fixed mixture for each context, or a multiple of the signal."""

from typing import Any, NamedTuple

import numpy as np

from ucbros_agents.engine.loop import AuctionChunk, Record, RoundOutcome, play_auctions
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable, bid_at_most, context_of
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.campaign import Rounds
from ucbros_gym.markets.base import Contexts

NO_PHASES = np.empty(0, np.int64)
_STEEPEST_POWER = 10  # far past any useful one, and short of an overflow


class Mixtures(NamedTuple):
    """The state of a `MixtureBidder`, which never changes."""

    chances: Floats  # each bid's chance in each context, of shape (contexts, bids)
    cumulative: Floats  # the running sums along each row of `chances`, scaled to end at exactly 1
    # The weights that reduce a signal to one number. It is empty if there is only one context.
    signal_weights: Floats
    context_edges: Floats  # the values of that number at which one context gives way to the next
    phase_ends: Ints = NO_PHASES  # as in `Oracle`


@kernel
def row_of(mixtures: Mixtures, account: Record, signal: Observation) -> int:
    """The row of the mixtures that applies to the next auction: that of its signal's context, in its phase."""
    context = int(context_of(signal, mixtures.signal_weights, mixtures.context_edges))
    if not len(mixtures.phase_ends):
        return context
    phases_over = int(np.searchsorted(mixtures.phase_ends[:-1], int(account["rounds"]), side="right"))
    first_row = phases_over * (len(mixtures.context_edges) + 1) % len(mixtures.chances)  # the phases may repeat
    return first_row + context


@kernel
def draw_bid(state: Mixtures, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Draw a bid from the mixture of the signal's context. It may be more than the budget left."""
    context = row_of(state, account, signal)
    action = int(np.searchsorted(state.cumulative[context], uniform, side="right"))
    return action, state.chances[context, action]


@kernel
def ignore(state: Any, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    """Do nothing. This is the `learn` kernel of the bidders that do not learn."""


@kernel
def play_mixtures(state: Mixtures, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(draw_bid, ignore, state, account, chunk, played)


class MixtureBidder(CompiledBidder):
    """Draws each bid from a fixed mixture, which may depend on the auction's context.

    `chances` has the shape (rows, bids), and each row sums to 1. `contexts` and `phase_ends` pick the row, as in
    `Oracle`. With neither, the first row is always used.
    """

    NAME = "a fixed mixture"
    KERNELS = Kernels(draw_bid, ignore, play_mixtures)

    def __init__(self, chances: Floats, contexts: Contexts | None = None, phase_ends: Ints | None = None) -> None:
        if contexts is None:
            contexts = Contexts(weights=np.empty(0), edges=np.empty(0))
        signal_weights, context_edges = contexts
        running_sums = np.cumsum(chances, axis=1)
        row_totals = running_sums[:, -1, np.newaxis]
        self._mixtures = Mixtures(
            chances=chances,
            # Each row must end at exactly 1, or rounding could let a draw fall past the last bid.
            cumulative=running_sums / row_totals,
            signal_weights=signal_weights,
            context_edges=context_edges,
            phase_ends=NO_PHASES if phase_ends is None else phase_ends,
        )

    @property
    def mixtures(self) -> Mixtures:
        """What it draws its bids from."""
        return self._mixtures

    def _initial_state(self, problem: Problem) -> Mixtures:
        return self._mixtures


class Multiple(NamedTuple):
    """The state of a `SignalMultiple`, which never changes."""

    bids: Floats  # in the user's units
    money_per_signal: float  # the money offered for a scaled signal of 1, which is the largest
    power: float = 1.0


@kernel
def scale_signal(state: Multiple, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    """Bid in proportion to a power of the signal, as far as the budget left covers that."""
    money = state.money_per_signal * np.float64(signal[0]) ** state.power
    action = bid_at_most(state.bids, money)
    return affordable(state.bids, action, account["spend"], account["budget"]), 1.0


@kernel
def play_multiple(state: Multiple, account: Record, chunk: AuctionChunk, played: Rounds) -> None:
    play_auctions(scale_signal, ignore, state, account, chunk, played)


class SignalMultiple(CompiledBidder):
    """The agent `linear`, which bids `multiple * signal^power`, rounded down to a bid and capped by the budget left.

    It needs an env with exactly one signal. With pCTR as the signal and a cost per click as the multiple, it is the
    strategy known as Mcpc. It also replays the rule that `ucbros replay` fits.

    Args:
        multiple: the money to bid at a signal of 1, in the user's units. With None, the largest possible signal gets
            the top bid.
        power: how steeply the bid rises with the signal. 0 gives a flat bid.
    """

    NAME = "linear"
    KERNELS = Kernels(scale_signal, ignore, play_multiple)
    power = 1.0  # for an agent that was pickled before it had one

    def __init__(self, multiple: float | None = None, power: float = 1.0) -> None:
        self.power = checks.number("power", power, low=0, high=_STEEPEST_POWER)
        self.multiple = None if multiple is None else checks.number("multiple", multiple, low=0)

    def _initial_state(self, problem: Problem) -> Multiple:
        if problem.signal_size != 1:
            raise UsageError("linear bids a multiple of one signal; use Replay-v0 with a `signal` column.")
        top_bid = problem.max_bid if self.multiple is None else self.multiple * problem.signal_scale**self.power
        return Multiple(bids=problem.bids, money_per_signal=top_bid, power=float(self.power))
