"""The single auction env."""

import operator
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import load_env_creator

from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.mechanisms import ALLOCATION, PRICE
from ucbros_gym.auction.observation import LIMIT, head
from ucbros_gym.auction.problem import CURVES_SHOWN, Feedback, Problem, terms_of
from ucbros_gym.auction.rules import affordable, curves_shown, decide_auction, ros_cost
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.checks import UsageError, brief
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import AuctionStream, Campaign
from ucbros_gym.envs.auction.pending import Arrival, Pending
from ucbros_gym.envs.auction.scenario import Scenario
from ucbros_gym.envs.base_env import BenchmarkEnv, EpisodeOverError, check_render_mode
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.scoring.ledger import Ledger
from ucbros_gym.scoring.oracle import Oracle

SYNTHETIC = "ucbros_gym.envs.auction.scenario:Synthetic"

# `_write_head(observation, 0, *entries)` does what `observation[:HEAD] = entries` does, only faster.
_write_head: Any = struct.Struct(f"{layout.HEAD}f").pack_into
# `_new_tuple(Feedback, fields)` equals `Feedback(*fields)`. It skips that constructor, which costs a fifth of a step.
_new_tuple = tuple.__new__


def bid_index(action: Any, bids: int) -> int:
    """An integer, or an array of one, as a plain index into the bids. Anything else raises `UsageError`."""
    is_array_of_one = isinstance(action, np.ndarray) and action.size == 1
    scalar = action.item() if is_array_of_one else action
    try:
        index = operator.index(scalar)
    except TypeError:
        index = -1  # fails the check of its range
    if not 0 <= index < bids:
        raise UsageError(
            f"The action {brief(action)} is out of range: give an integer index into the bids, 0 to {bids - 1}."
        )
    return index


def info_at_reset() -> dict[str, Any]:
    """A new info for the start of an episode. It has a step's keys, with nothing bid, spent or won."""
    return {"won": False, "bid": 0.0, "spend": 0.0, "value": 0.0, "cost": 0.0}


class Bidder:
    """One bidder's account over an episode. It settles rounds, and reports what the bidder may see.

    `place` and `play` together repeat the order of `rules.resolve_bid`. This copy stays for speed: uncompiled, that
    function would compute with numpy's scalars, which are several times slower than Python's floats. The tests
    `test_native_equals_sync` and `test_compiled_path_gives_the_bids_of_a_users_own_loop` hold the two equal.

    Its totals are in the user's units. `last` has the fields of the last round's `Feedback`, as a plain tuple.
    """

    __slots__ = (
        "_bids",
        "_blank",
        "_charges_losers",
        "_clip_from",
        "_hard_budget",
        "_on_loss",
        "_on_win",
        "_terms",
        "last",
        "problem",
        "rounds",
        "total_spend",
        "total_value",
    )

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._charges_losers = problem.charges_losers
        self._hard_budget = problem.hard_budget
        self._bids: list[float] = problem.bids.tolist()
        # Whether the bidder is shown an auction's curves when it wins, and when it loses.
        self._on_win, self._on_loss = CURVES_SHOWN[problem.feedback]

        terms = terms_of(problem)
        self._terms: Any = tuple(terms)  # a plain tuple unpacks faster than a named one
        self._blank = layout.blank(terms, len(problem.bids), problem.signal_size)

        # The observation is clipped at -LIMIT, which only its budget left and its RoS slack can pass. Spending
        # `budget` lowers the first by 1, and spending `spend_per_slack` lowers the second by 1 at most. So `play`
        # can skip the clipping until LIMIT times the smaller of the two has been spent.
        spend_per_slack = problem.horizon * problem.max_bid / (problem.scaled_target or 1)
        self._clip_from = LIMIT * min(problem.budget, spend_per_slack)

        self.rounds = 0.0
        self.total_spend = 0.0
        self.total_value = 0.0
        self.last: tuple[Any, ...] | None = None

    def first_observation(self) -> Observation:
        """A new array that holds the observation before the first round. Any signal is left for the caller to add."""
        return self._blank.copy()

    def place(self, action: Any) -> int:
        """The index of the bid that an action really places, which a hard budget may have lowered."""
        # The usual action is a plain int within range, and is spared the full check.
        if type(action) is not int or not 0 <= action < len(self._bids):
            action = bid_index(action, len(self._bids))
        if self._hard_budget:
            return affordable(self.problem.bids, action, self.total_spend, self.problem.budget)
        return action  # type: ignore[no-any-return]

    def play(
        self, action: int, curves: Any, shown: Observation, luck: float, value: float, pending: Pending | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Settle an auction for a bid from `place`, and return the observation and info, with no signal yet.

        `shown` is an observation with these curves filled in, which is copied if the bidder may see them. With
        `pending`, the bidder is told only of the value that arrives.
        """
        bid = self._bids[action]
        allocation = curves.item(ALLOCATION, action)
        price = curves.item(PRICE, action)
        won, spend, earned = decide_auction(allocation, price, luck, value, self._charges_losers)
        if pending is not None:
            earned = pending.pass_round(int(self.rounds), earned)
        # Feedback that shows the curves on a loss always shows them, so the call can be skipped.
        sees_curves = self._on_loss or curves_shown(won, self._on_win, self._on_loss)

        rounds = self.rounds + 1.0
        total_spend = self.total_spend + spend
        total_value = self.total_value + earned
        self.rounds = rounds
        self.total_spend = total_spend
        self.total_value = total_value
        self.last = (action, bid, won, spend, earned, curves if sees_curves else None)

        entries = head(self._terms, rounds, total_spend, total_value, bid, spend, won, earned, sees_curves)
        if total_spend > self._clip_from:
            entries = tuple(max(entry, -LIMIT) for entry in entries)
        observation = shown.copy() if sees_curves else self._blank.copy()
        _write_head(observation, 0, *entries)
        if pending is not None:
            observation[layout.VALUE] = min(observation[layout.VALUE], LIMIT)

        cost = ros_cost(self.problem.ros_target, spend, earned)
        return observation, {"won": won, "bid": bid, "spend": spend, "value": earned, "cost": cost}


class AuctionEnv(BenchmarkEnv[Any]):
    """Repeated auctions under a budget and a Return-on-Spend (RoS) target.

    An action is an index into the bids, and the reward is the impression's value if the bid wins. Build the env with
    `gym.make`. Each id sets its own defaults in place of those below. `docs/envs.md` is the manual.

    Any number or name among a synthetic env's arguments may be a range, which each reset draws from:
    `{"uniform": [low, high]}`, `{"log_uniform": [low, high]}`, `{"integer": [low, high]}` or `{"choice": [...]}`.

    Args:
        render_mode: "ansi", "rgb_array" or None.
        scenario: the `Scenario` class that turns the arguments into episodes, as "module:name". The id sets it.
        preset: the id's own defaults for the arguments.
        **arguments: any of those below. `Replay-v0` takes those of `Replay` in place of `competition` and the rest
            that follow it.

    Keyword Args:
        bids: a count, evenly spaced on [0, `max_bid`], or an increasing list from 0; default 21.
        max_bid: the bound on money; by default 1, or the top of a list of bids or of a histogram.
        max_value: the bound on an impression's value; default 1.
        auction: "second_price" (default), "first_price", "all_pay", "position", or a registered mechanism.
        reserve: lower bids neither win nor pay; default 0.
        ties: "win" (default), "lose" or "split".
        budget_rate: the budget per round. With neither this nor `budget`, the budget never binds.
        budget: the whole episode's budget, in place of `budget_rate`.
        ros_target: the value must be at least this many times the spend; default 1. With 0 there is a budget alone.
        horizon: the number of auctions in an episode; default 10,000.
        hard_budget: whether a bid is lowered to the highest that the budget left covers; default false.
        feedback: when the auction's curves are shown: "full" (always, the default), "censored" (on a win) or
            "bandit" (never).
        value_delay: how late a win's value arrives: None (at once, the default), a number of rounds, "criteo",
            `{"name": "exponential", "mean": ...}` or `{"name": "table", "rounds": [...], "shares": [...]}`.
        competition: the highest competing bid, as weights over the bids or a named distribution; default "uniform".
        histogram: in place of `competition`, counts at evenly spaced prices from 0: a list, or a JSON file.
        histogram_step: the gap between those prices; default 1.
        histogram_key: the key of the counts in that file; default "price_counter_train".
        mean_value: the mean of an impression's value; default 0.4.
        value_distribution: "beta" (default), "constant" or "sparse".
        value_slope: how steeply the mean value rises with the highest competing bid; default 0.
        market: "stationary" (default), "contextual", "heavy_tail", "drift", "shock", or a registered market.
        score_against: in a market that changes, whether V is that of the best fixed "mixture" (default), or of the
            best time-varying "plan".
        change: phases to lay over the market, which keeps its signal: "cycle", "jump", "drift" or "shock". V is then
            that of the best plan by phase and context.
        stream: envs that differ in this draw other markets from their ranges on the same seed; default 0.
        min_optimum: the ranges are drawn from again until V is at least this; default 0.

    Attributes:
        scenario: what gives each episode its campaign.
        campaign: the current episode's problem, market and mechanism. Keep it from agents.
    """

    _pending: Pending | None = None

    def __init__(
        self,
        *,
        render_mode: str | None = None,
        scenario: str = SYNTHETIC,
        preset: Mapping[str, Any] | None = None,
        **arguments: Any,
    ) -> None:
        self.render_mode = check_render_mode(render_mode)
        scenario_class: Any = load_env_creator(scenario)  # it comes as text, since an env's spec must survive JSON
        self.scenario: Scenario = scenario_class(preset or {}, arguments)
        # The spaces and `problem` are needed before the first reset, so the campaign of seed 0 stands in until then.
        self._enter(self.scenario.campaign(Streams(seed=0), {}))
        self.action_space = spaces.Discrete(len(self.problem.bids))
        has_room_for_delay = self.is_delayed or self.scenario.makes_room_for_delay
        self.observation_space = layout.space(len(self.problem.bids), self.problem.signal_size, has_room_for_delay)

    @property
    def problem(self) -> Problem:
        """What a bidder may know about the current episode. A reset may change it."""
        return self.campaign.problem

    @property
    def oracle(self) -> Oracle:
        """The best policy for the current episode, and its value V. It is for scoring, so keep it from agents."""
        return self.campaign.oracle

    @property
    def ledger(self) -> Ledger:
        return self.campaign.ledger

    @property
    def known_reset_options(self) -> tuple[str, ...]:
        return self.scenario.RESET_OPTIONS

    @property
    def last_feedback(self) -> Feedback | None:
        """The last round in the user's units and full precision, or None before the first."""
        fields = self._bidder.last
        return None if fields is None else _new_tuple(Feedback, fields)

    @property
    def is_delayed(self) -> bool:
        """Whether values arrive late."""
        return self.problem.value_delay is not None

    @property
    def last_arrivals(self) -> list[Arrival]:
        """Under a delay, each value that arrived in the last round, with the round that won it. Otherwise none."""
        return [] if self._pending is None else self._pending.arrivals

    def _enter(self, campaign: Campaign) -> None:
        """Make `campaign` the current one, with a new account and no auctions drawn."""
        self.campaign = campaign
        self._bidder = Bidder(campaign.problem)
        self._has_signal = campaign.problem.signal_size > 0
        # How many auctions of the current chunk are unplayed: 0 only outside an episode.
        self._left = 0

    def begin(self, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, dict[str, Any]]:
        self._enter(self.scenario.campaign(streams, options))
        self._stream = AuctionStream(self.campaign, streams)
        delay = self.problem.value_delay
        self._pending = None if delay is None else Pending(delay, streams)
        self._load_chunk()
        self._history = None if self.render_mode is None else AuctionHistory(self.problem)
        observation = self._bidder.first_observation()
        info = info_at_reset()
        if self._has_signal:
            self._show_signal(observation, info)
        return observation, info

    def hand_over(self, seed: int | None, options: Mapping[str, Any] | None) -> tuple[Streams, AuctionHistory | None]:
        """Begin an episode that the caller will play without `step`, as `Periods` does.

        It returns the episode's random generators, with no auction drawn, and the record that `render` draws, if any.
        """
        checks.reset_options(options or {}, self.known_reset_options)
        streams = self.episode_streams(seed)
        self._enter(self.scenario.campaign(streams, options or {}))
        self._history = history = None if self.render_mode is None else AuctionHistory(self.problem)
        return streams, history

    def _load_chunk(self) -> None:
        """Draw the next auctions, and lay them out so that `step` has only to index lists."""
        auctioneer = self.campaign.auctioneer
        kinds, values, luck = self._stream.next_chunk()
        rows, table = auctioneer.curves(kinds)
        self._views = auctioneer.row_views(table)
        self._kinds = kinds
        self._left = len(kinds)
        # These run backwards, so that `_left`, which counts down, also serves as the index into them.
        self._rows = rows[::-1].tolist()
        self._values = values[::-1].tolist()
        self._luck = luck[::-1].tolist()

    def upcoming_kinds(self) -> Ints:
        """The kinds (rows of the market's law) of the chunk's unplayed auctions, for the runner's expected regret."""
        played = len(self._kinds) - self._left
        return self._kinds[played:]

    def upcoming_values(self) -> Floats | None:
        """Under a delay, what those auctions are worth, so that the runner can credit the round that wins each."""
        return None if self._pending is None else np.array(self._values[: self._left], np.float64)[::-1]

    def _show_signal(self, observation: Observation, info: dict[str, Any]) -> None:
        """Add the signal of the auction about to be bid on, which is 0 after the last."""
        market = self.campaign.market
        assert market.signals is not None
        if self._left:
            next_kind = self._kinds[-self._left]
            signal = market.signals[next_kind]
        else:
            signal = np.zeros(self.problem.signal_size)
        layout.show_signals(signal, market.signal_scale, observation, info)

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Bid in one auction.

        Args:
            action: an integer index into `problem.bids`.

        Returns:
            The observation, laid out as `problem.observation_layout` says; the reward, which is the value won;
            `terminated`, true at the horizon and not when the budget runs out; `truncated`, never true; and an info
            with "won", "bid", "spend", "value" and "cost", which is `ros_target * spend - value`. An env with one
            signal adds the next auction's as "signal". Under `value_delay` the value is what arrives in this round,
            and on the last step the reward and the info also hold all that is still due.
        """
        if not self._left:
            raise EpisodeOverError
        bidder = self._bidder
        placed = bidder.place(action)

        left = self._left - 1
        self._left = left
        row = self._rows[left]
        curves, shown = self._views[row]
        observation, info = bidder.play(placed, curves, shown, self._luck[left], self._values[left], self._pending)

        # An episode can end only where a chunk does.
        terminated = False
        if not left:
            terminated = bidder.rounds == bidder.problem.horizon
            if not terminated:
                self._load_chunk()
            elif self._pending is not None:
                payout = self._pending.still_due()
                info["value"] += payout
                info["cost"] -= payout
        if self._has_signal:
            self._show_signal(observation, info)
        if self._history is not None:
            assert isinstance(self._history, AuctionHistory)
            self._history.record_auction(int(bidder.rounds), info["bid"], bidder.total_spend, bidder.total_value)
        truncated = False
        return observation, info["value"], terminated, truncated, info
