"""Logs that might have been: the bootstrap by which `ucbros replay` learns how much a result owes to the log's luck."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Ints
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Auctioneer, Campaign
from ucbros_gym.envs.auction.replay import Replay, logged_play_of
from ucbros_gym.envs.auction.scenario import Arguments
from ucbros_gym.logs.filling import fill
from ucbros_gym.markets.logged import LogMarket


class _Resample(NamedTuple):
    """One seed's log, and by what factor its logged spend differs from the real log's."""

    seed: int
    market: LogMarket
    auctioneer: Auctioneer
    spend_factor: float


class Resampled(Replay):
    """A `Replay` in which each seed has its own log: rows drawn from the real one with replacement, filled in afresh.

    The rows keep their order, and each day keeps its length. The oracle stays the real log's, so only a run's totals
    mean anything. The arguments are those of `Replay`.
    """

    _latest: _Resample | None = None

    def _drawn_rows(self, rng: np.random.Generator) -> Ints:
        parts = self.days() or [range(len(self.log.prices))]
        return np.sort(np.concatenate([rng.integers(part.start, part.stop, len(part)) for part in parts]))

    def _resample(self, seed: int) -> _Resample:
        log = self.log
        rng = Streams(seed).scenario
        rows = self._drawn_rows(rng)
        prices, values = log.prices[rows], log.values[rows]
        logged_play = None
        spend_factor = 1.0
        if log.observed is not None:
            observed = log.observed.take(rows)
            prices, values, reach, floor = fill(observed, rng, log.known_value, row_ids=rows)
            logged_play = logged_play_of(observed, reach, floor)
            spends = observed.spends()[observed.won].sum(), log.observed.spends()[log.observed.won].sum()
            spend_factor = spends[0] / spends[1] if all(spends) else 1.0
        values = (values * self.arguments["value_scale"]).clip(max=self._sampled.problem.max_value)
        market = self._market.with_rows(rows, self._rival_bids(prices), values)
        market.logged_play = logged_play
        auctioneer = Auctioneer(self._auctioneer.mechanism, self._sampled.problem, market.law.rivals)
        return _Resample(seed, market, auctioneer, spend_factor)

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        """The campaign of an episode, on the log of the run's seed: the streams' `position`, less the episode."""
        real = super().campaign(streams, options)
        seed = streams.position - options.get("episode", 0)
        if self._latest is None or self._latest.seed != seed:
            self._latest = self._resample(seed)
        _, market, auctioneer, spend_factor = self._latest
        market.first_row = getattr(real.market, "first_row", None)
        # The budget keeps its ratio to the logged spend, so that a gain is still one at equal spend.
        budgets = {name: getattr(real.problem, name) * spend_factor for name in ("budget", "budget_rate")}
        problem = dataclasses.replace(real.problem, **budgets)
        return Campaign(problem, market, auctioneer, lambda _: self._sampled.oracle)
