"""The fitted rule as one more bidder: what it delivers on a log and on its resamples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ucbros_bench.backtest.rule import Budgets, Fit, Rows, fit, held_out_bids
from ucbros_bench.backtest.terms import Terms
from ucbros_bench.core.progress import progress
from ucbros_bench.plan.match import Match
from ucbros_bench.plan.settings import Setting
from ucbros_gym import Problem
from ucbros_gym.core.arrays import Floats
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.logs.log import FIRST_PRICE, SECOND_PRICE
from ucbros_gym.markets.logged import LogMarket

_RULE = "rule"


class RuleRuns(NamedTuple):
    """The rule, and its episodes as `Results.frame` would give them."""

    fit: Fit  # on all the rows
    label: str
    real: pd.DataFrame
    resampled: pd.DataFrame


def _delivery(rows: Rows, bids: Floats, part: slice, budget: float, problem: Problem) -> dict[str, float]:
    """The expected totals of one episode, in which the bids stop once the budget is spent."""
    bids = bids[part]
    chances, spends = rows.settle(bids, problem, part)
    is_affordable = spends.cumsum() <= budget
    values = rows.values[part] * chances * is_affordable
    totals = {"total_value": values.sum(), "total_spend": spends[is_affordable].sum(), "horizon": len(bids)}
    if rows.logged is not None:
        amounts = rows.logged.compared(part, bids * is_affordable, rows.prices(part), rows.values[part], values)
        totals |= {name: amount.sum() for name, amount in amounts.items()}
    return totals


class _Run(NamedTuple):
    """One seed's log, as a rule plays it."""

    rows: Rows
    budgets: Budgets
    problem: Problem
    times_played: float  # rows that are drawn at random deliver, on average, so many times what the whole log does

    @classmethod
    def of(cls, setting: Setting, seed: int) -> "_Run":
        assert isinstance(setting.env, AuctionEnv)
        scenario = setting.env.scenario
        episodes = range(setting.episodes)
        campaigns = [scenario.campaign(Streams(seed + number), {"episode": number}) for number in episodes]
        market = campaigns[0].market
        assert isinstance(market, LogMarket)
        lengths = [campaign.problem.horizon for campaign in campaigns]
        budgets = [campaign.problem.budget for campaign in campaigns]
        times_played = 1.0
        if market.first_row is None:
            times_played = sum(lengths) / len(market.law.chance)
            lengths, budgets = [len(market.law.chance)], [sum(budgets) / times_played]
        rows = Rows.of(market, sum(lengths), reserve=scenario.arguments["reserve"])
        return cls(rows, Budgets(np.array(lengths), np.array(budgets)), campaigns[0].problem, times_played)

    def play(self, fits: list[Fit], seed: int) -> list[dict[str, Any]]:
        """The totals of each episode, in which each row is played by the fit that has not seen it."""
        bids = held_out_bids(fits, self.rows)
        lengths, budgets = self.budgets
        episodes = []
        for end, length, budget in zip(lengths.cumsum(), lengths, budgets, strict=True):
            totals = _delivery(self.rows, bids, slice(end - length, end), budget, self.problem) | {"budget": budget}
            scaled = {name: self.times_played * total for name, total in totals.items()}
            episodes.append(scaled | {"seed": seed, "budget_violation": scaled["total_spend"] - scaled["budget"]})
        return episodes


def fit_rule(terms: Terms) -> list[Fit] | None:
    """The rule's fits to a log. None without a signal, or under another auction."""
    if terms.log.signals is None or terms.problem.auction not in (FIRST_PRICE, SECOND_PRICE):
        return None
    real_log = _Run.of(terms.setting, seed=0)
    return fit(real_log.rows, real_log.budgets, real_log.problem)


def run_rule(fits: list[Fit], terms: Terms, resamples: Match, names: Sequence[str], shows_progress: bool) -> RuleRuns:
    """Play the rule beside the bidders of these `short_names`."""
    label = f"fitted {_RULE}" if _RULE in names else _RULE
    real = _Run.of(terms.setting, seed=0).play(fits, seed=0)
    # Each resample stands for a market that may have made the log. The fits are not made again, so where its prices
    # differ from the log's they leave money unspent or run out early, as the printed rule would.
    resampled = []
    with progress("rule", len(resamples.seeds), shown=shows_progress) as advance:
        for seed in resamples.seeds:
            resampled += _Run.of(resamples.setting, seed).play(fits, seed)
            advance(1)
    real_rows, resampled_rows = (pd.DataFrame(episodes).assign(agent=label) for episodes in (real, resampled))
    return RuleRuns(fits[-1], label, real_rows, resampled_rows)
