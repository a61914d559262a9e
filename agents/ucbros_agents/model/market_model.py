"""The public face of the estimator: tables in the user's units, their errors and draws, and the LP's plan for them."""

import math
from numbers import Real
from typing import Any

import numpy as np

from ucbros_agents.bidders.late import no_wins_yet, value_due
from ucbros_agents.bidders.paced.refinements import prior_wins
from ucbros_agents.bidders.value_bound import settling_rounds
from ucbros_agents.engine.loop import open_account
from ucbros_agents.engine.shell import have_same_rules
from ucbros_agents.model.learning import learn_period, write_cells
from ucbros_agents.model.planning import Plan, solve
from ucbros_agents.model.tables import blank_tables, new_learner
from ucbros_agents.policy import PeriodResults
from ucbros_gym.auction.observation import scale_signals
from ucbros_gym.auction.pacing import allowance
from ucbros_gym.auction.problem import Problem
from ucbros_gym.compiled import uncompiled
from ucbros_gym.core.arrays import Floats, Ints, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.scoring.lp import TOLERANCE

_RESULT_TYPES = (np.float64, np.bool_, np.float64, np.float64, np.float64, np.int64, np.float64)


def _check_shows_curves(problem: object) -> None:
    """Raise `UsageError` unless one bid, the least that would have won, tells what every bid would have done."""
    if not isinstance(problem, Problem):
        raise UsageError("MarketModel needs the Problem of an auction, such as env.unwrapped.problem.")
    if not (problem.reveals.rival_bid or problem.reveals.own_price):
        raise UsageError(
            f"MarketModel needs one slot. In the auction {problem.auction!r}, a period's results do not show what "
            "other bids would have won and paid. Use contextual-ros."
        )
    if problem.ties == "split" and (problem.feedback != "bandit" or problem.reveals.rival_bid):
        raise UsageError("A period's results do not show which ties chance would settle. Use contextual-ros.")


class MarketModel:
    """Estimates of a market's values and prices, learnt from periods. It is the estimator of `contextual-ros`.

    Auctions are grouped into *cells* by their signal. Every table has a row for each cell, and is made anew by
    `update`. A cell that has not been seen has the row of the nearest one that has. All are plain estimates, in the
    user's units, with no optimism in them. `docs/built-in-agents.md` says how they are made.

    Args:
        problem: the episode's terms. Any feedback, delay and number of signals will do.

    Attributes:
        share: each cell's share of the auctions so far.
        value: the mean value of a win in each cell.
        value_error: its standard error.
        allocation: the chance to win, of shape (cells, bids).
        allocation_error: its standard error, by the auctions that could have shown each entry.
        payment: the expected payment for one auction, of the same shape.
        payment_error: its standard error.
        earnings: the expected value from one auction, of the same shape. It is `value` times `allocation`, unless value
            is seen to depend on price.
        spend: what the episode has spent.
        slack: the value that it has won, with what is still due, less the RoS target times its spend.
        rounds: the auctions that it has played.

    Raises:
        UsageError: if a period's results cannot show what other bids would have done, as with several slots.
    """

    def __init__(self, problem: Problem) -> None:
        _check_shows_curves(problem)
        self._learner = new_learner(problem)
        self._open_account(problem)

    def _open_account(self, problem: Problem) -> None:
        self.problem = problem
        self._account = open_account(problem)
        self.update(np.empty((0, problem.signal_size)), PeriodResults._make(np.empty((len(_RESULT_TYPES), 0))))

    def next_episode(self, problem: Problem) -> None:
        """Start a new budget, and keep what was learnt, unless the bids or the auction's rules have changed.

        Args:
            problem: the new episode's terms.
        """
        _check_shows_curves(problem)
        if have_same_rules(problem, self.problem):
            evidence = self._learner.evidence
            late = no_wins_yet(problem, len(evidence.visits), earlier=evidence.late)
            self._learner = self._learner._replace(evidence=evidence._replace(late=late))
        else:
            self._learner = new_learner(problem)
        self._open_account(problem)

    def _scaled(self, signals: Any) -> Observation:
        signals = np.ascontiguousarray(signals, np.float64)
        if signals.shape[1:] != (self.problem.signal_size,):
            raise UsageError(
                f"The signals must have the shape (auctions, {self.problem.signal_size}), as bid_period is given them. "
                f"These have the shape {signals.shape}."
            )
        if not math.isfinite(signals.sum()):
            raise UsageError("The signals must be finite, and these hold a NaN or an infinity.")
        return scale_signals(signals, self.problem.signal_scale)

    def _check_fits(self, results: PeriodResults, count: int) -> None:
        """Raise `UsageError` for results that are not those of the episode's next `count` auctions."""
        problem = self.problem
        # The kernels check no index, so the lengths must be right.
        shapes = [(count,)] * 5 + [(results.arrival_value.size,)] * 2
        if [column.shape for column in results] != shapes:
            raise UsageError(f"These results are not those of the {count:,} signals. Pass one period's of both.")
        if self._account[0]["rounds"] + count > problem.horizon:
            raise UsageError(
                "These auctions pass the horizon. Call update once for each period, or next_episode first."
            )
        if problem.value_delay is None and results.value.max(initial=0) > problem.max_value * (1 + TOLERANCE):
            raise UsageError("With no delay, no value can pass max_value. Check its unit.")
        is_shown = problem.feedback == "full" or (problem.feedback == "censored" and results.won)
        if (np.isnan(results.least_winning_bid) & is_shown).any():
            raise UsageError(f"With feedback={problem.feedback!r}, these results need their least_winning_bid.")

    def cells(self, signals: Floats) -> Ints:
        """Find each auction's cell, which is its row in the tables. This changes nothing.

        Args:
            signals: as `bid_period` is given them.
        """
        scaled = self._scaled(signals)
        cells = np.empty(len(scaled), np.int64)
        write_cells(self._learner.evidence, scaled, cells)
        return cells

    def update(self, signals: Floats, results: PeriodResults) -> None:
        """Learn from a period. Call it once for each, in order.

        Args:
            signals: as `bid_period` was given them.
            results: as `learn_period` was given them.

        Raises:
            UsageError: if they do not fit each other or the problem. The model is then unchanged.
        """
        problem, learner, account = self.problem, self._learner, self._account[0]
        if not isinstance(results, tuple) or len(results) != len(_RESULT_TYPES):
            raise UsageError("update takes the period's signals, and then its PeriodResults.")
        scaled = self._scaled(signals)
        results = PeriodResults._make(map(np.ascontiguousarray, results, _RESULT_TYPES))
        self._check_fits(results, len(scaled))
        tables = blank_tables(learner)
        if not learn_period(learner, account, problem.bids, scaled, results, tables):
            raise UsageError(
                "Each amount in the results must be finite and 0 or more. No spend can pass its bid, no bid max_bid, "
                "and no value max_value. Check their units."
            )
        self.allocation, self.allocation_error, self.payment, self.payment_error, self.earnings = tables.by_bid
        self.share, self.value, self._common_error, self._own_error = tables.by_cell
        self.value_error = self.value * np.hypot(self._common_error, self._own_error)

        due = 0.0
        if problem.value_delay is not None:
            empty_wins = uncompiled(prior_wins)(learner.refinements)
            due = problem.max_value * value_due(learner.evidence.late, learner.evidence.values[0], empty_wins)
        self._value_won = float(account["value"] + due)
        self.rounds = int(account["rounds"])
        self.spend = float(account["spend"])
        self.slack = self._value_won - problem.ros_target * self.spend

    @property
    def allowance(self) -> tuple[float, float]:
        """What each auction left may use: its share of the budget left, and of the `slack`, which may be a debt.

        The slack is also spread over the time that 20 typical values take to come, so that none swings the last bids.
        """
        problem = self.problem
        settling = settling_rounds(self._learner.evidence.values[0])
        budget_left, rounds_left = problem.budget - self.spend, problem.horizon - self.rounds
        return allowance(budget_left, problem.ros_target, self.spend, self._value_won, rounds_left, settling)

    def draw(self, rng: np.random.Generator, spread: float = 1.0) -> tuple[Floats, Floats]:
        """Draw a market that the evidence allows. Within a cell, all bids stray by the same number of errors.

        Args:
            rng: the agent's generator.
            spread: a factor on every error.

        Returns:
            Its `earnings` and its `payment`.
        """
        own_luck, price_luck = spread * rng.standard_normal((2, len(self.value), 1))
        log_factor = spread * rng.standard_normal() * self._common_error + own_luck[:, 0] * self._own_error
        factor = np.exp(log_factor - (spread * self.value_error / self.value) ** 2 / 2)  # whose mean is 1
        allocation = np.minimum(np.maximum(self.allocation + price_luck * self.allocation_error, 0), 1)
        extra_wins = np.maximum.accumulate(allocation, axis=1) - self.allocation
        earnings = factor[:, np.newaxis] * (self.earnings + self.value[:, np.newaxis] * extra_wins)
        extra_payment = extra_wins * (0 if self.problem.charges_losers else self.problem.bids)
        if self.problem.reveals.rival_bid:  # a win that a lower bid gets too costs only that one
            extra_payment[:, 1:] -= (extra_wins[:, :-1] * np.diff(self.problem.bids)).cumsum(axis=1)
        return np.maximum(earnings, 0), np.maximum(self.payment + extra_payment, 0)

    def plan(self, earnings: Floats, payment: Floats, budget_rate: float, slack_rate: float = 0.0) -> Plan:
        """Solve the bidding LP for some tables: the most earnings within the budget and the problem's RoS target.

        Cells are weighted by their `share`. One that has not been seen bids as the nearest one that has.

        Args:
            earnings: the model's own, or any table of that shape, such as an upper bound.
            payment: likewise.
            budget_rate: the most to spend for each auction.
            slack_rate: by how much the value for each auction may fall short of the target. Below 0, it must beat it.

        Raises:
            UsageError: if a table has another shape, or is not finite.
        """
        earnings, payment = (np.ascontiguousarray(table, np.float64) for table in (earnings, payment))
        shape = self.payment.shape
        if earnings.shape != shape or payment.shape != shape:
            raise UsageError(f"plan needs tables of the shape {shape}, and not {earnings.shape} and {payment.shape}.")
        if not (isinstance(budget_rate, Real) and isinstance(slack_rate, Real)):
            raise UsageError("plan takes each rate as one number, as in plan(earnings, payment, *model.allowance).")
        nearest = self._learner.nearest
        shares = np.bincount(nearest, self.share).astype(np.float64, copy=False)
        points = np.count_nonzero(shares) * shape[1] + 1
        actions = np.empty((2, len(nearest)), np.int64)
        terms = (float(budget_rate), self.problem.ros_target, float(slack_rate))
        room = np.empty((9, points)), np.empty((5, points), np.int64)
        share_of_high = solve(earnings, payment, shares, terms, actions, *room)
        if any(map(math.isnan, (share_of_high, *terms))):
            raise UsageError("plan needs finite tables, and rates that are numbers.")
        low, high = self.problem.bids.take(actions.take(nearest, axis=1))
        return Plan(low, high, share_of_high)
