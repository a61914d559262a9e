"""The single auction env."""

import operator
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction import observation
from ucbros_gym.auction.mechanisms import ALLOCATION, PRICE
from ucbros_gym.auction.observation import LIMIT, head
from ucbros_gym.auction.problem import CURVES_SHOWN, Feedback, Problem, terms_of
from ucbros_gym.auction.rules import affordable, curves_shown, ros_cost, settle
from ucbros_gym.core.arrays import Ints, Observation
from ucbros_gym.core.checks import UsageError, brief
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream, Campaign
from ucbros_gym.envs.auction.scenario import Scenario
from ucbros_gym.envs.base_env import BenchmarkEnv, EpisodeOverError, check_render_mode, load_class
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.scoring.ledger import Ledger
from ucbros_gym.scoring.oracle import Oracle

SYNTHETIC = "ucbros_gym.envs.auction.scenario:Synthetic"
_write_head: Any = struct.Struct(f"{observation.HEAD}f").pack_into
_new_tuple = tuple.__new__


def bid_index(action: Any, bids: int) -> int:
    """An action as a plain index into the bids."""
    try:
        index = operator.index(action.item() if isinstance(action, np.ndarray) and action.size == 1 else action)
    except TypeError:
        index = -1
    if not 0 <= index < bids:
        raise UsageError(
            f"The action {brief(action)} is out of range: give an integer index into the bids, 0 to {bids - 1}."
        )
    return index


def info_at_reset() -> dict[str, Any]:
    return {"won": False, "bid": 0.0, "spend": 0.0, "value": 0.0, "cost": 0.0}


class Bidder:
    """One bidder's account over an episode. It settles rounds, and reports what the bidder may see.

    `place` and `play` together repeat the order of `rules.resolve_bid`. This copy stays for speed: uncompiled, that
    function would compute with numpy's scalars, which are several times slower than Python's floats. The tests
    `test_native_equals_sync` and `test_compiled_path_gives_the_bids_of_a_users_own_loop` hold the two equal.
    """

    __slots__ = (
        "_bids", "_blank", "_charges_losers", "_clip_from", "_hard_budget", "_on_loss", "_on_win", "_terms",
        "last", "problem", "rounds", "total_spend", "total_value",
    )  # fmt: skip

    def __init__(self, problem: Problem) -> None:
        self.problem, self._charges_losers = problem, problem.charges_losers
        self._bids: list[float] = problem.bids.tolist()
        terms = terms_of(problem)
        self._terms: Any = tuple(terms)  # a plain tuple unpacks faster
        self._blank = observation.blank(terms, len(problem.bids), problem.signal_size)
        self._on_win, self._on_loss = CURVES_SHOWN[problem.feedback]
        self._hard_budget = problem.hard_budget
        # Until this much is spent, no entry can be below -LIMIT.
        self._clip_from = LIMIT * min(problem.budget, problem.horizon * problem.max_bid / (problem.scaled_target or 1))
        self.rounds = self.total_spend = self.total_value = 0.0
        self.last: tuple[Any, ...] | None = None

    def first_observation(self) -> Observation:
        return self._blank.copy()

    def place(self, action: Any) -> int:
        """The index of the bid that an action really places."""
        if type(action) is not int or not 0 <= action < len(self._bids):
            action = bid_index(action, len(self._bids))
        if self._hard_budget:
            return affordable(self.problem.bids, action, self.total_spend, self.problem.budget)
        return action  # type: ignore[no-any-return]

    def play(
        self, action: int, curves: Any, shown: Observation, luck: float, value: float
    ) -> tuple[Observation, dict[str, Any]]:
        """Settle an auction, given its (3, bids) curves and an observation that holds them."""
        bid, terms = self._bids[action], self._terms
        won, spend, value = settle(
            curves.item(ALLOCATION, action), curves.item(PRICE, action), luck, value, self._charges_losers
        )
        self.rounds = rounds = self.rounds + 1.0
        self.total_spend = total_spend = self.total_spend + spend
        self.total_value = total_value = self.total_value + value
        seen = self._on_loss or curves_shown(won, self._on_win, self._on_loss)
        self.last = (action, bid, won, spend, value, curves if seen else None)
        entries = head(terms, rounds, total_spend, total_value, bid, spend, won, value, seen)
        if total_spend > self._clip_from:
            entries = tuple(max(entry, -LIMIT) for entry in entries)
        seen_by_bidder = (shown if seen else self._blank).copy()
        _write_head(seen_by_bidder, 0, *entries)
        cost = ros_cost(self.problem.ros_target, spend, value)
        return seen_by_bidder, {"won": won, "bid": bid, "spend": spend, "value": value, "cost": cost}


class AuctionEnv(BenchmarkEnv[Any]):
    """Repeated auctions under a budget and a Return-on-Spend target. `docs/envs.md` is its manual."""

    def __init__(
        self,
        *,
        render_mode: str | None = None,
        scenario: str = SYNTHETIC,
        preset: Mapping[str, Any] | None = None,
        **arguments: Any,
    ) -> None:
        self.render_mode = check_render_mode(render_mode)
        self.scenario: Scenario = load_class(scenario)(preset or {}, arguments)
        self._enter(self.scenario.campaign(Streams(0), {}))
        self.action_space = spaces.Discrete(len(self.problem.bids))
        self.observation_space = observation.space(len(self.problem.bids), self.problem.signal_size)

    @property
    def problem(self) -> Problem:
        """What a bidder may know about the current episode."""
        return self.campaign.problem

    @property
    def oracle(self) -> Oracle:
        """The current episode's benchmark."""
        return self.campaign.oracle

    @property
    def ledger(self) -> Ledger:
        return self.campaign.ledger

    @property
    def last_feedback(self) -> Feedback | None:
        """The last round, or None before the first."""
        last = self._bidder.last
        # Skips NamedTuple's Python-level constructor, which would cost a fifth of a step.
        return None if last is None else _new_tuple(Feedback, last)

    def _enter(self, campaign: Campaign) -> None:
        self.campaign = campaign
        self._bidder = Bidder(campaign.problem)
        self._has_signal = campaign.problem.signal_size > 0
        # How many auctions of the current chunk are unplayed: 0 only outside an episode.
        self._left = 0

    def begin(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, dict[str, Any]]:
        self._enter(self.scenario.campaign(streams, options))
        self._stream = AuctionStream(self.campaign, streams)
        self._load_chunk()
        self._history = None if self.render_mode is None else AuctionHistory(self.problem)
        first, info = self._bidder.first_observation(), info_at_reset()
        if self._has_signal:
            self._show_signal(first, info)
        return first, info

    def _load_chunk(self) -> None:
        auctioneer = self.campaign.auctioneer
        kinds, values, luck = self._stream.next_chunk()
        rows, table = auctioneer.curves(kinds)
        self._views, self._kinds, self._left = auctioneer.row_views(table), kinds, len(kinds)
        self._rows, self._values, self._luck = (each[::-1].tolist() for each in (rows, values, luck))

    def upcoming_kinds(self) -> Ints:
        """The kinds of the current chunk's unplayed auctions, for the runner's expected regret."""
        return self._kinds[len(self._kinds) - self._left :]

    def _show_signal(self, seen: Observation, info: dict[str, Any]) -> None:
        """Add the signal of the auction about to be bid on, which is 0 after the last."""
        market, size = self.campaign.market, self.problem.signal_size
        assert market.signals is not None
        signal = market.signals[self._kinds[-self._left]] if self._left else np.zeros(size)
        observation.show_signals(signal, market.signal_scale, seen, info)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if not self._left:
            raise EpisodeOverError
        bidder = self._bidder
        placed = bidder.place(action)
        self._left = left = self._left - 1
        curves, shown = self._views[self._rows[left]]
        seen, info = bidder.play(placed, curves, shown, self._luck[left], self._values[left])
        ended = False
        if not left:
            ended = bidder.rounds == bidder.problem.horizon
            if not ended:
                self._load_chunk()
        if self._has_signal:
            self._show_signal(seen, info)
        if self._history is not None:
            assert isinstance(self._history, AuctionHistory)
            self._history.record_auction(int(bidder.rounds), info["bid"], bidder.total_spend, bidder.total_value)
        return seen, info["value"], ended, False, info
