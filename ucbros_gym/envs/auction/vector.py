"""The native vector env for auctions."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from ucbros_gym.auction import observation
from ucbros_gym.auction.problem import CURVES_SHOWN, Problem, terms_of
from ucbros_gym.core.arrays import Bools, Floats, Ints, Observation
from ucbros_gym.core.checks import UsageError, brief
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import BLOCK_ROUNDS, Auctioneer, AuctionStream
from ucbros_gym.envs.auction.env import AuctionEnv, info_at_reset
from ucbros_gym.envs.auction.vector_kernel import TILE, Copies, all_within, play_round, store_block, upcoming_kinds
from ucbros_gym.envs.base_vector import BenchmarkVectorEnv, Info
from ucbros_gym.envs.render import AuctionHistory
from ucbros_gym.scoring.ledger import Ledger
from ucbros_gym.scoring.oracle import Oracle


class AuctionVectorEnv(BenchmarkVectorEnv):
    """Many copies of an `AuctionEnv`, each with its own seed and its own block of upcoming auctions."""

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        single = AuctionEnv(**arguments)
        self._shared = single.problem  # for what no episode changes: bids, feedback, signal size
        super().__init__(single, num_envs, len(single.problem.bids), autoreset_mode)
        copies = self.num_envs
        self._scenario = single.scenario
        self._campaigns = [self._scenario.campaign(Streams(0), {})] * copies
        self._streams: dict[int, AuctionStream] = {}
        self._members: dict[Auctioneer, Ints] | None = None
        tiles = (min(BLOCK_ROUNDS, self._shared.horizon) // int(TILE) + 1, copies, int(TILE))
        self._block_end = np.zeros(copies, np.int64)
        self._state = Copies(
            self._shared.bids,
            self._shared.hard_budget,
            *CURVES_SHOWN[self._shared.feedback],
            terms=np.ones((copies, len(observation.Terms._fields))),
            totals=np.zeros((copies, 3)),
            cursor=np.zeros(copies, np.int64),
            kinds=np.zeros(tiles, np.int64),
            values=np.zeros(tiles),
            luck=np.zeros(tiles),
        )

    @property
    def problems(self) -> list[Problem]:
        """Each copy's current problem."""
        return [campaign.problem for campaign in self._campaigns]

    @property
    def oracles(self) -> list[Oracle]:
        """Each copy's current benchmark."""
        return [campaign.oracle for campaign in self._campaigns]

    @property
    def ledgers(self) -> list[Ledger]:
        return [campaign.ledger for campaign in self._campaigns]

    def _start(self, copy: int, streams: Streams, options: Mapping[str, Any]) -> tuple[Observation, Info]:
        self._campaigns[copy] = campaign = self._scenario.campaign(streams, options)
        problem, self._members = campaign.problem, None
        self._state.terms[copy] = terms = terms_of(problem)
        self._state.totals[copy] = 0
        self._streams[copy] = AuctionStream(campaign, streams)
        self._load_block(copy)
        if self.render_mode is not None:
            self._histories[copy] = AuctionHistory(problem)
        first, info = observation.blank(terms, len(problem.bids), problem.signal_size), info_at_reset()
        if (signals := campaign.market.signals) is not None:
            observation.show_signals(signals[self._state.kinds[0, copy, 0]], problem.signal_scale, first, info)
        return first, info

    def _load_block(self, copy: int) -> None:
        kinds, values, luck = self._streams[copy].next_block()
        store_block(self._state.kinds, copy, kinds)
        store_block(self._state.values, copy, values)
        if self._campaigns[copy].auctioneer.needs_luck:
            store_block(self._state.luck, copy, luck)
        self._state.cursor[copy], self._block_end[copy] = 0, len(kinds)

    def _upcoming_kinds(self, members: Ints) -> Ints:
        kinds = np.empty_like(members)
        upcoming_kinds(self._state, members, kinds)
        return kinds

    def _upcoming_signals(self) -> Floats:
        upcoming = np.empty((self.num_envs, self._shared.signal_size))
        for members in self._members_by_auctioneer().values():
            signals = self._campaigns[members[0]].market.signals
            assert signals is not None
            upcoming[members] = signals[self._upcoming_kinds(members)]
        return upcoming

    def _checked(self, actions: Any, idle: Bools | None) -> Ints:
        bids, placed = self._shared.bids, np.asarray(actions)
        valid = placed.shape == (self.num_envs,) and placed.dtype.kind in "iu"
        if valid:
            placed = placed.astype(np.int64, copy=False) if idle is None else np.where(idle, 0, placed).astype(np.int64)
            valid = all_within(placed, len(bids))
        if not valid:
            raise UsageError(
                f"The actions {brief(actions)} are out of range: give {self.num_envs} integer indices into the "
                f"bids, 0 to {len(bids) - 1}."
            )
        return np.ascontiguousarray(placed)

    def _members_by_auctioneer(self) -> dict[Auctioneer, Ints]:
        if self._members is None:
            members = defaultdict(list)
            for copy, campaign in enumerate(self._campaigns):
                members[campaign.auctioneer].append(copy)
            self._members = {auctioneer: np.array(copies) for auctioneer, copies in members.items()}
        return self._members

    def _play(self, actions: Any, idle: Bools | None) -> tuple[Observation, Bools, Info]:
        actions, state = self._checked(actions, idle), self._state
        assert self._latest is not None
        seen = np.empty_like(self._latest)
        flags, amounts = np.empty((2, self.num_envs), np.bool_), np.empty((4, self.num_envs))
        for auctioneer, members in self._members_by_auctioneer().items():
            rows, table = auctioneer.curves(self._upcoming_kinds(members))
            if len(members) == self.num_envs:
                auctioneer.observations(table).take(rows, axis=0, out=seen, mode="clip")
            else:
                seen[members] = auctioneer.observations(table)[rows]
            rules = bool(auctioneer.mechanism.charges_losers), auctioneer.needs_luck
            play_round(state, members, actions, rows, table, *rules, seen, flags, amounts)
        ended = flags[1]
        info = {
            "won": flags[0],
            "bid": amounts[0],
            "spend": amounts[1],
            "value": amounts[2],
            "cost": amounts[3],
        }
        for copy in (state.cursor == self._block_end).nonzero()[0].tolist():
            self._load_block(copy)
        if self._shared.signal_size:
            observation.show_signals(self._upcoming_signals() * ~ended[:, None], self._shared.signal_scale, seen, info)
        for copy, history in self._histories.items():
            assert isinstance(history, AuctionHistory)
            rounds, total_spend, total_value = state.totals[copy]
            history.record_auction(int(rounds), info["bid"][copy], total_spend, total_value)
        return seen, ended, info
