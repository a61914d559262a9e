"""One advertiser's day as a log, with AuctionNet's score and the best that it could be."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ucbros_bench.core.identity import fingerprint
from ucbros_gym.core.arrays import Bools, Elementwise, Floats, read_only
from ucbros_gym.logs.log import ScoredLog

# Each row's pValue is its value, and is also shown before the bid.
_COLUMN_NAMES = {"price": "leastWinningCost", "value": "pValue", "signal": "pValue"}
_MADE_UP_ADVERTISERS = 6
_MADE_UP_AUCTIONS = 20_000
_MADE_UP_TICKS = 48


class Terms(NamedTuple):
    """What stays the same throughout an advertiser's day."""

    day: int | None  # None for the made-up day
    advertiser: int
    category: int
    budget: float
    cpa: float


def auctionnet_score(conversions: Elementwise, spend: Elementwise, cpa: float) -> Elementwise:
    """The conversions, times the square of the target CPA over the real one if that is too high."""
    allowed_spend = cpa * conversions
    return conversions * (allowed_spend / np.maximum(np.maximum(spend, allowed_spend), np.finfo(float).tiny)) ** 2


def best_score(p_values: Floats, prices: Floats, budget: float, cpa: float) -> float:
    """The highest score on expected conversions, for a bidder that knows every price and may buy part of an auction.

    At any spend it buys the cheapest conversions first. Within one auction the score can peak only where the budget
    runs out or the target is just met, so those two points are tried besides the whole auctions.
    """
    p_values, prices = p_values[p_values > 0], prices[p_values > 0]
    cheapest_first = np.argsort(prices / p_values)
    spend = np.append(0.0, prices[cheapest_first].cumsum())
    conversions = np.append(0.0, p_values[cheapest_first].cumsum())
    excess = spend - cpa * conversions  # it falls, and then rises
    turn = excess.argmin()
    spend_at_target = np.interp(0, excess[turn:], spend[turn:])
    tried = np.minimum(np.append(spend, spend_at_target), budget)
    return float(np.max(auctionnet_score(np.interp(tried, spend, conversions), tried, cpa)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Day(ScoredLog):
    """An advertiser's auctions in the order of their ticks. Its `values` are the pValues."""

    terms: Terms
    sigmas: Floats = field(repr=False)
    converts: Bools = field(repr=False)  # whether each auction converts if it is won, whoever wins it
    budget_scale: float = 1.0

    @classmethod
    def of(cls, terms: Terms, rows: Floats) -> "Day":
        """From an array of shape (4, auctions): the ticks in any order, pValues, pValueSigmas and prices."""
        in_order = np.argsort(rows[0], kind="stable")
        ticks = rows[0, in_order]
        p_values, sigmas, prices = (read_only(column[in_order]) for column in rows[1:])
        rng = np.random.default_rng([terms.day or 0, terms.advertiser])
        chances = rng.normal(p_values, sigmas)
        return cls(
            prices=prices,
            values=p_values,
            signals=p_values,
            names=_COLUMN_NAMES,
            skipped=0,
            period_ends=np.append(np.flatnonzero(np.diff(ticks)) + 1, len(ticks)),
            terms=terms,
            sigmas=sigmas,
            converts=rng.random(len(chances)) < chances,
        )

    @property
    def budget(self) -> float:
        """The budget that is played."""
        return self.terms.budget * self.budget_scale

    @property
    def label(self) -> str:
        """Its setting's name."""
        day = "made-up day" if self.terms.day is None else f"day {self.terms.day}"
        scale = "" if self.budget_scale == 1 else f" budget x{self.budget_scale:.12g}"
        return f"{day} advertiser {self.terms.advertiser}{scale}"

    @cached_property
    def digest(self) -> str:
        columns = (self.prices, self.values, self.sigmas, self.converts, self.period_ends)
        digests = [hashlib.sha256(column.tobytes()).hexdigest() for column in columns]
        return fingerprint(digests, self.terms, self.budget_scale)

    def facts(self) -> dict[str, Any]:
        terms = self.terms
        best = best_score(self.values, self.prices, self.budget, terms.cpa)
        names = {"day": terms.day, "advertiser": terms.advertiser, "budget_scale": self.budget_scale}
        return names | {"cpa_target": terms.cpa, "best_auctionnet_score": best}

    def amounts(self) -> dict[str, Any]:
        return {"expected_conversions": self.values, "drawn_conversions": self.converts}

    def scores(self, totals: Mapping[str, float]) -> dict[str, float]:
        spend, cpa = totals["total_spend"], self.terms.cpa
        return {
            "auctionnet_score": float(auctionnet_score(totals["expected_conversions"], spend, cpa)),
            "drawn_auctionnet_score": float(auctionnet_score(totals["drawn_conversions"], spend, cpa)),
        }


def made_up_days() -> list[Day]:
    """A small day to try things on. Its advertisers meet the same prices, which peak at midday."""
    rng = np.random.default_rng(0)
    ticks = rng.integers(_MADE_UP_TICKS, size=_MADE_UP_AUCTIONS)
    prices = rng.lognormal(-0.9, 0.3, len(ticks)) * (1 + 0.4 * np.sin(np.pi * ticks / _MADE_UP_TICKS))
    days = []
    for advertiser in range(_MADE_UP_ADVERTISERS):
        p_values = rng.lognormal(-6, 0.6, len(ticks))
        terms = Terms(None, advertiser, category=0, budget=2000 - 200 * advertiser, cpa=70 + 12 * advertiser)
        days.append(Day.of(terms, np.stack([ticks, p_values, p_values / 10, prices])))
    return days
