"""Bidders that do not learn: a fixed mixture for each context, or a multiple of the signal."""

from typing import Any, NamedTuple

import numpy as np

from ucbros_agents.engine.loop import AuctionChunk, Record, RoundOutcome, Trace, play_auctions
from ucbros_agents.engine.shell import CompiledBidder, Kernels
from ucbros_gym.auction.problem import Problem
from ucbros_gym.auction.rules import affordable, bid_at_most, context_of
from ucbros_gym.compiled import kernel
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.markets.base import Contexts


class Mixtures(NamedTuple):
    chances: Floats
    cumulative: Floats
    signal_weights: Floats
    context_edges: Floats


@kernel
def draw_bid(state: Mixtures, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    context = context_of(signal, state.signal_weights, state.context_edges)
    action = int(np.searchsorted(state.cumulative[context], uniform, side="right"))
    return action, state.chances[context, action]


@kernel
def ignore(state: Any, account: Record, outcome: RoundOutcome, curves: Floats) -> None:
    pass


@kernel
def play_mixtures(state: Mixtures, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    play_auctions(draw_bid, ignore, state, account, chunk, trace)


class MixtureBidder(CompiledBidder):
    """Draws its bid from the row of `chances` that belongs to the auction's context."""

    NAME = "a fixed mixture"
    KERNELS = Kernels(draw_bid, ignore, play_mixtures)

    def __init__(self, chances: Floats, contexts: Contexts | None = None) -> None:
        cumulative = np.cumsum(chances, axis=1)
        self._mixtures = Mixtures(chances, cumulative / cumulative[:, -1:], *(contexts or (np.empty(0), np.empty(0))))

    def _initial_state(self, problem: Problem) -> Mixtures:
        return self._mixtures


class Multiple(NamedTuple):
    bids: Floats
    money_per_signal: float


@kernel
def scale_signal(state: Multiple, account: Record, uniform: float, signal: Observation) -> tuple[int, float]:
    action = bid_at_most(state.bids, state.money_per_signal * np.float64(signal[0]))
    return affordable(state.bids, action, account["spend"], account["budget"]), 1.0


@kernel
def play_multiple(state: Multiple, account: Record, chunk: AuctionChunk, trace: Trace) -> None:
    play_auctions(scale_signal, ignore, state, account, chunk, trace)


class SignalMultiple(CompiledBidder):
    """Bids `multiple` times the signal, rounded down to a bid and capped by the budget left.

    With pCTR as the signal and a cost per click as the multiple, this is Mcpc. By default the largest signal
    gets the top bid.
    """

    NAME = "linear"
    KERNELS = Kernels(scale_signal, ignore, play_multiple)

    def __init__(self, multiple: float | None = None) -> None:
        self.multiple = None if multiple is None else checks.number("multiple", multiple, 0)

    def _initial_state(self, problem: Problem) -> Multiple:
        if problem.signal_size != 1:
            raise UsageError("linear bids a multiple of one signal; use Replay-v0 with a `signal` column.")
        return Multiple(
            problem.bids, problem.max_bid if self.multiple is None else self.multiple * problem.signal_scale
        )
