"""Playing a class that was written for AuctionNet, unchanged, as an agent that bids by the period."""

import inspect
import random
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ucbros_agents import PeriodResults
from ucbros_bench.auctionnet.day import Day
from ucbros_bench.plan.adapters import acts_by_round, bids_by_period
from ucbros_bench.plan.entrants import CodeEntrant, Entrant, make_entrant
from ucbros_bench.play.periods import LogKeeper, money_of
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.core.checks import UsageError

# With less than this left, AuctionNet no longer asks a strategy for bids.
_LEAST_BUDGET = 0.1
_TERM_NAMES = ("budget", "cpa", "category")


class CpaTimesPValue:
    """The plainest strategy: it bids what each auction is worth at the target, and so never misses that."""

    cpa: float

    def bidding(self, tick: int, p_values: Floats, *others: Any) -> Floats:
        """A bid for each auction of a tick."""
        return self.cpa * p_values


class _History(NamedTuple):
    """The last five arguments of `bidding`. Each has an array for each tick so far, with a row for each auction."""

    p_values: list[Any]  # the pValue and its sigma
    bids: list[Any]
    auctions: list[Any]  # whether it was won, the slot (which is the same), and the cost
    impressions: list[Any]  # whether it converted, twice
    prices: list[Any]


def _terms_taken(strategy_class: type) -> list[str]:
    return [name for name in _TERM_NAMES if name in inspect.signature(strategy_class).parameters]


def _seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


class StrategyAdapter(LogKeeper):
    """A `PeriodPolicy` that shows a strategy just what AuctionNet's offline evaluation would, in the same shapes."""

    log: Day

    def __init__(self, strategy_class: type, options: Mapping[str, Any]) -> None:
        self._strategy_class = strategy_class
        self._options = options

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Build a new strategy. Its constructor gets the terms that it names, since it may work from them."""
        terms = {"budget": self.log.budget, "cpa": self.log.terms.cpa, "category": self.log.terms.category}
        taken = {name: terms[name] for name in _terms_taken(self._strategy_class)}
        seed = int(rng.integers(2**31))
        _seed_global_generators(seed)
        self._strategy = self._strategy_class(**self._options, **taken)
        _seed_global_generators(seed + 1)  # the constructor may be what first imports torch
        for name, value in {**terms, "remaining_budget": self.log.budget}.items():
            setattr(self._strategy, name, value)
        if hasattr(self._strategy, "reset"):
            self._strategy.reset()
        self._grid = problem.bids
        self._budget_left = self.log.budget
        self._history = _History([], [], [], [], [])
        self._tick = 0
        self._rows = slice(0, 0)

    def bid_period(self, signals: Floats) -> Floats:
        """For each auction, a bid on the grid that wins just if the strategy's would. The price is the same."""
        self._rows = rows = slice(self._rows.stop, self._rows.stop + len(signals))
        self._bids = np.zeros(len(signals))
        if self._budget_left >= _LEAST_BUDGET:
            p_values, sigmas = self.log.values[rows].copy(), self.log.sigmas[rows].copy()
            returned = self._strategy.bidding(self._tick, p_values, sigmas, *self._history)
            self._bids[:] = money_of(returned, len(signals), f"In tick {self._tick}: bidding").clip(min=0)
        prices = self.log.prices[rows]
        return np.where(self._bids >= prices, self._grid[self._grid.searchsorted(prices)], 0.0)

    def learn_period(self, results: PeriodResults) -> None:
        """Add a tick to the history. As in AuctionNet, a win that the budget did not cover shows as a bid of 0."""
        log, rows, history = self.log, self._rows, self._history
        was_dropped = (self._bids >= log.prices[rows]) & ~results.won
        converted = (log.converts[rows] & results.won).astype(np.int64)
        history.p_values.append(np.column_stack([log.values[rows], log.sigmas[rows]]))
        history.bids.append(np.where(was_dropped, 0.0, self._bids))
        history.auctions.append(np.column_stack([results.won, results.won, results.spend]))
        history.impressions.append(np.column_stack([converted, converted]))
        history.prices.append(log.prices[rows].copy())
        self._budget_left -= results.spend.sum()
        self._strategy.remaining_budget = self._budget_left
        self._tick += 1


@dataclass(frozen=True, kw_only=True)
class StrategyEntrant(CodeEntrant):
    """A class with AuctionNet's `bidding` method, in a user's file or module."""

    def build(self) -> StrategyAdapter:
        return StrategyAdapter(self._given, self._options_here())

    def _build_for_checks(self) -> None:
        if not inspect.isclass(self._given):
            raise UsageError(f"{self.attribute} is an object; name its class, since each advertiser gets a new one.")
        if fixed := [name for name in _TERM_NAMES if name in self.options]:
            raise UsageError(f"Each advertiser has its own {fixed[0]}; remove that option of {self.attribute}.")
        checks.check_options(self.attribute, self._given, {**self.options, **dict.fromkeys(_terms_taken(self._given))})


def entrant_of(spec: str) -> Entrant:
    """The entrant for `--agent`, which may name a strategy or any agent of our own kinds."""
    entrant = make_entrant(spec)
    if isinstance(entrant, CodeEntrant):
        given = entrant.code.attribute(entrant.attribute)
        if hasattr(given, "bidding") and not acts_by_round(given) and not bids_by_period(given):
            return StrategyEntrant(**vars(entrant))
    return entrant
