"""The native vector env for auctions."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.problem import CURVES_SHOWN, Problem, terms_of
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation
from ucbros_gym.core.checks import UsageError, brief
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import BLOCK_ROUNDS, Auctioneer, AuctionStream
from ucbros_gym.envs.auction.env import AuctionEnv, info_at_reset
from ucbros_gym.envs.auction.pending import Pending
from ucbros_gym.envs.auction.vector_base import CampaignVectorEnv
from ucbros_gym.envs.auction.vector_delay import LateValues
from ucbros_gym.envs.auction.vector_kernel import (
    AMOUNT_ROWS,
    BID,
    COST,
    ENDED,
    FLAG_ROWS,
    SPEND,
    TILE,
    TOTAL_COLUMNS,
    VALUE,
    WON,
    Copies,
    all_within,
    play_round,
    store_block,
    upcoming_kinds,
)
from ucbros_gym.envs.base_vector import Info
from ucbros_gym.envs.ranges import holds_range
from ucbros_gym.envs.render import AuctionHistory

# numpy's codes for the signed and the unsigned integer types.
_INTEGER_DTYPE_KINDS = "iu"


def _rules_of(problem: Problem) -> dict[str, Any]:
    """The fields of `Copies` that all the copies in one call of the kernel share."""
    shown_on_win, shown_on_loss = CURVES_SHOWN[problem.feedback]
    return {
        "bids": problem.bids,
        "hard_budget": problem.hard_budget,
        "shown_on_win": shown_on_win,
        "shown_on_loss": shown_on_loss,
    }


class _Group(NamedTuple):
    """Copies with one table of curves and the same rules, so that one call of the kernel plays them."""

    auctioneer: Auctioneer
    state: Copies  # that of all copies, with this group's rules
    members: Ints


def _unstarted_copies(problem: Problem, count: int, longest_block: int) -> Copies:
    """The state of `count` copies of an env with this problem, before any has begun an episode."""
    tile_count = longest_block // int(TILE) + 1
    tiled_shape = (tile_count, count, int(TILE))
    return Copies(
        **_rules_of(problem),
        terms=np.ones((count, len(layout.ObservationTerms._fields))),
        totals=np.zeros((count, TOTAL_COLUMNS)),
        cursor=np.zeros(count, np.int64),
        kinds=np.zeros(tiled_shape, np.int64),
        values=np.zeros(tiled_shape),
        luck=np.zeros(tiled_shape),
    )


class AuctionVectorEnv(CampaignVectorEnv):
    """Many copies of an `AuctionEnv`, each with its own seed and its own auctions. `gym.make_vec` builds it.

    Args:
        num_envs: the number of copies.
        autoreset_mode: when a copy whose episode has ended starts another: "next_step", "same_step", "disabled", or
            an `AutoresetMode`.
        max_episode_steps: truncate each episode after this many rounds; by default, never.
        **arguments: any that `AuctionEnv` lists, for every copy: `bids`, `auction`, `competition`, `budget_rate`,
            `ros_target`, `horizon`, `feedback`, `render_mode` and so on.

    Attributes:
        single: one env of the kind that is copied. It is never played.
    """

    _late: LateValues | None = None
    # None whenever they must be worked out again.
    _groups: list[_Group] | None = None
    _scales: Floats | None = None
    # Where each episode may have signals of its own, those of each copy's block.
    _signal_blocks: Floats | None = None

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        self.single = single = AuctionEnv(**arguments)
        # One episode's problem, read only for what all episodes share, such as the bids and the size of a signal.
        self._shared = single.problem
        super().__init__(
            single,
            num_envs,
            width=len(single.problem.bids),
            autoreset_mode=autoreset_mode,
            max_episode_steps=max_episode_steps,
        )
        self._scenario = single.scenario
        # As in the single env, the campaign of seed 0 stands in until the first reset.
        self._campaigns = [single.campaign] * self.num_envs
        self._streams: dict[int, AuctionStream] = {}
        # The length of each copy's block. A copy whose cursor reaches it needs the next block.
        self._block_end = np.zeros(self.num_envs, np.int64)
        has_one_horizon = not holds_range(self._scenario.arguments.get("horizon"))
        longest_block = min(BLOCK_ROUNDS, self._shared.horizon) if has_one_horizon else BLOCK_ROUNDS
        self._state = _unstarted_copies(self._shared, self.num_envs, longest_block)
        if self._shared.signal_size and self._scenario.draws_campaigns:
            self._signal_blocks = np.zeros((self.num_envs, longest_block, self._shared.signal_size))
        self._late = LateValues(self.num_envs) if single.is_delayed else None

    def _start(self, copy: int, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        campaign = self._scenario.campaign(streams, options)
        problem = campaign.problem
        if (problem.value_delay is None) != (self._late is None):
            raise UsageError("A scenario must have a value_delay in all of its episodes, or in none.")
        terms = terms_of(problem)
        self._campaigns[copy] = campaign
        self._groups = None  # the new campaign may have another auctioneer
        self._scales = None
        self._state.terms[copy] = terms
        self._state.totals[copy] = 0
        self._streams[copy] = AuctionStream(campaign, streams)
        if self._late is not None and problem.value_delay is not None:
            self._late.start(copy, Pending(problem.value_delay, streams))
        self._load_block(copy)
        if self.render_mode is not None:
            self._histories[copy] = AuctionHistory(problem)

        observation = layout.blank(terms, len(problem.bids), problem.signal_size)
        info = info_at_reset()
        signals = campaign.market.signals
        if signals is not None:
            first_kind = self._state.kinds[0, copy, 0]  # the first round of the first tile
            layout.show_signals(signals[first_kind], problem.signal_scale, observation, info)
        return observation, info

    def _load_block(self, copy: int) -> None:
        kinds, values, luck = self._streams[copy].next_block()
        store_block(self._state.kinds, copy, kinds)
        store_block(self._state.values, copy, values)
        if self._campaigns[copy].auctioneer.needs_luck:
            store_block(self._state.luck, copy, luck)
        signals = self._campaigns[copy].market.signals
        if self._signal_blocks is not None and signals is not None:
            self._signal_blocks[copy, : len(kinds)] = signals[kinds]
        self._state.cursor[copy] = 0
        self._block_end[copy] = len(kinds)

    def _upcoming_kinds(self, members: Ints) -> Ints:
        kinds = np.empty_like(members)
        upcoming_kinds(self._state.kinds, self._state.cursor, members, kinds)
        return kinds

    def _upcoming_signals(self) -> Floats:
        """The signal of every copy's next auction, of shape (copies, signal size)."""
        if self._signal_blocks is not None:
            return np.asarray(self._signal_blocks[np.arange(self.num_envs), self._state.cursor])
        upcoming = np.empty((self.num_envs, self._shared.signal_size))
        for _, _, members in self._grouped():
            # Copies with one auctioneer have the same kinds of auction, so the first one's signals serve them all.
            signals = self._campaigns[members[0]].market.signals
            assert signals is not None
            upcoming[members] = signals[self._upcoming_kinds(members)]
        return upcoming

    def _signal_scales(self) -> Floats:
        """A column with the `signal_scale` of each copy's episode."""
        if self._scales is None:
            self._scales = np.array([[campaign.problem.signal_scale] for campaign in self._campaigns])
        return self._scales

    def _checked(self, actions: Any, idle: Bools | None) -> Ints:
        """The actions as the kernel needs them. It checks no bounds itself, so any bad index is refused here."""
        bid_count = len(self._shared.bids)
        indices = np.asarray(actions)
        if indices.ndim == 2 and indices.shape[1] == 1:  # a network often gives a column
            indices = indices[:, 0]
        if indices.shape == (self.num_envs,) and indices.dtype.kind in _INTEGER_DTYPE_KINDS:
            if idle is not None:
                indices = np.where(idle, 0, indices)  # an idle copy's action is ignored, so it may be any integer
            indices = indices.astype(np.int64, copy=False)
            if all_within(indices, bid_count):
                return np.ascontiguousarray(indices)
        raise UsageError(
            f"The actions {brief(actions)} are out of range: give {self.num_envs} integer indices into the "
            f"bids, 0 to {bid_count - 1}."
        )

    def _grouped(self) -> list[_Group]:
        if self._groups is None:
            copies_by_key = defaultdict(list)
            for copy, campaign in enumerate(self._campaigns):
                copies_by_key[campaign.auctioneer, campaign.problem.hard_budget, campaign.problem.feedback].append(copy)
            self._groups = []
            for copies in copies_by_key.values():
                first = self._campaigns[copies[0]]
                state = self._state._replace(**_rules_of(first.problem))
                self._groups.append(_Group(first.auctioneer, state, np.array(copies)))
        return self._groups

    def _play(self, actions: Any, idle: Bools | None) -> tuple[Observation, Bools, Info]:
        actions = self._checked(actions, idle)
        state = self._state
        assert self._latest is not None
        observations = np.empty_like(self._latest)
        flags = np.empty((FLAG_ROWS, self.num_envs), np.bool_)
        amounts = np.empty((AMOUNT_ROWS, self.num_envs))

        for auctioneer, shared, members in self._grouped():
            rows, table = auctioneer.curves(self._upcoming_kinds(members))
            shown = auctioneer.observations(table)
            if len(members) == self.num_envs:
                # The same as the other branch, without a temporary array. In its default mode `take` would make one.
                shown.take(rows, axis=0, out=observations, mode="clip")
            else:
                observations[members] = shown[rows]
            charges_losers = bool(auctioneer.mechanism.charges_losers)
            needs_luck = auctioneer.needs_luck
            play_round(shared, members, actions, rows, table, charges_losers, needs_luck, observations, flags, amounts)

        ended = flags[ENDED]
        if self._late is not None:
            self._late.apply(state, ended, observations, amounts)
        info = {
            "won": flags[WON],
            "bid": amounts[BID],
            "spend": amounts[SPEND],
            "value": amounts[VALUE],
            "cost": amounts[COST],
        }
        (out_of_auctions,) = (state.cursor == self._block_end).nonzero()
        for copy in out_of_auctions.tolist():
            self._load_block(copy)
        if self._shared.signal_size:
            # A copy that has ended has no next auction, so its signal is 0.
            playing_on = ~ended[:, np.newaxis]
            signals = self._upcoming_signals() * playing_on
            layout.show_signals(signals, self._signal_scales(), observations, info)
        for copy, history in self._histories.items():
            assert isinstance(history, AuctionHistory)
            rounds, total_spend, total_won = state.totals[copy]
            total_value = total_won if self._late is None else self._late.arrived[copy]
            history.record_auction(int(rounds), info["bid"][copy], total_spend, total_value)
        return observations, ended, info
