"""The rule bid = multiple * signal^power: fitting it to a log, and judging it on rows that it was not fitted to."""

import decimal
from typing import NamedTuple

import numpy as np

from ucbros_bench.backtest.terms import MOST_UNTRIED_BIDS, MOST_UNTRIED_VALUE
from ucbros_gym import Problem
from ucbros_gym.auction.mechanisms import make_mechanism
from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.logs.log import FIRST_PRICE
from ucbros_gym.markets.logged import LoggedPlay, LogMarket

FOLDS = 5
_POWER_STEP = 0.05
_POWERS = (np.arange(41) * _POWER_STEP).round(2)  # from a flat bid to the signal's square
# Luck moves the value of each power a little, so each counts with its neighbours within about this distance.
_POWER_SMOOTHING = 0.1
# The multiples that are tried lie 0.2% apart, within a factor of 400 of the one that wins half of the rows.
_MULTIPLE_STEP = 0.002
_MULTIPLE_COUNT = 6000
DIGITS = 4  # of a rule's amounts, so that the rule as printed is the one that was fitted
# A rule is kept well inside the limits past which the log cannot judge it.
_MOST_GUESSED_WINS = MOST_UNTRIED_VALUE / 2
_MOST_BIDS_BEYOND = 0.8 * MOST_UNTRIED_BIDS
_SAMPLE_ROWS = 10_000


class Rule(NamedTuple):
    """A bid for each signal, in plain money."""

    multiple: float
    power: float
    highest: float

    def bids(self, signals: Floats) -> Floats:
        return np.minimum(self.multiple * signals**self.power, self.highest)


class Rows(NamedTuple):
    """The auctions that a rule is fitted to and judged on. Each array has an entry for each."""

    signals: Floats
    rivals: Floats  # the highest competing bid
    values: Floats  # in money
    folds: Ints
    logged: LoggedPlay | None
    reserve: float = 0.0  # the same in all

    @classmethod
    def of(cls, market: LogMarket, count: int, reserve: float) -> "Rows":
        """The first rows of a log that has a signal. In a resample, all copies of a row fall in one fold."""
        assert market.signals is not None
        in_log = np.arange(count) if market.source_rows is None else market.source_rows[:count]
        signals, rivals, values = market.signals[:count, 0], market.law.rivals[:count, 0], market.law.mean_value[:count]
        return cls(signals, rivals, values, in_log % FOLDS, market.logged_play, reserve)

    def prices(self, part: Ints | slice = slice(None)) -> Floats:
        """The least bid that can win each of some rows."""
        return np.maximum(self.rivals[part], self.reserve)

    def settle(self, bids: Floats, problem: Problem, part: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """For a bid on each of some rows, its chance to win and its expected payment, by the env's own mechanism."""
        mechanism = make_mechanism(problem.auction, self.reserve, problem.ties)
        # With the bids as a column, each meets only its own row's rival.
        chances, prices = mechanism.curves(bids[:, np.newaxis], self.rivals[part, np.newaxis])
        return chances[:, 0], (chances * prices)[:, 0]

    def shares_kept(self) -> Floats:
        """A column with the share of the rows that each fit sees: one for each fold left out, and then 1."""
        left_out = np.append(np.bincount(self.folds, minlength=FOLDS), 0)
        return np.asarray(1 - left_out[:, np.newaxis] / len(self.folds))


class Budgets(NamedTuple):
    """The episodes that the rows are played in, one after another."""

    lengths: Ints
    amounts: Floats

    def share_played(self, spends: Floats) -> Floats:
        """The share of the rows that is played by bids that would spend so much. It is 0 if no budget lasts."""
        weights = self.lengths / self.lengths.sum()
        limits = np.sort(self.amounts / weights)  # the spends at which each episode's budget runs out
        paid = np.minimum(np.outer(limits, weights), self.amounts).sum(axis=1)
        return np.where(spends <= limits[0], 1.0, np.interp(spends, limits, paid, right=0) / spends)


class Fit(NamedTuple):
    """The best rule for some rows."""

    rule: Rule
    is_held_back: bool  # whether another seemed better, but bids where the log shows too little


class _Multiples:
    """The multiples that are tried with one power, and sums over the rows that each of them wins."""

    def __init__(self, least_winning: Floats, folds: Ints) -> None:
        usable = least_winning[(least_winning > 0) & (least_winning < np.inf)]
        middle = np.median(usable[:: len(usable) // _SAMPLE_ROWS + 1]) if len(usable) else 1.0
        self.tried = middle * np.exp(_MULTIPLE_STEP * (np.arange(_MULTIPLE_COUNT) - _MULTIPLE_COUNT // 2))
        self._folds = folds

    def cells(self, least: Floats) -> Ints:
        """For `sums`: a number for each row's fold and the first multiple above its `least` one."""
        steps = np.log(least / self.tried[0]) / _MULTIPLE_STEP + 1
        # One more place in each fold holds the rows that no multiple reaches.
        places: Ints = np.fmax(steps, 0).clip(max=_MULTIPLE_COUNT).astype(np.int64)
        return self._folds * (_MULTIPLE_COUNT + 1) + places

    def sums(self, cells: Ints, amounts: Floats) -> Floats:
        """An amount over the rows that each multiple reaches. Row f leaves out fold f, and the last leaves out none."""
        by_fold = np.bincount(cells, amounts, minlength=FOLDS * (_MULTIPLE_COUNT + 1)).reshape(FOLDS, -1)
        reached = by_fold[:, :-1].cumsum(axis=1)
        in_all = reached.sum(axis=0)
        return np.vstack([in_all - reached, in_all])


def _rounded(amount: float) -> float:
    return float(f"{amount:.{DIGITS}g}")


def _rounded_multiple(multiple: float, problem: Problem) -> float:
    """The fit took it to be above some price. Where a tie may lose, it must not be rounded down onto that."""
    if problem.ties == "win":
        return _rounded(multiple)
    return float(decimal.Context(prec=DIGITS).next_plus(decimal.Decimal(multiple)))


def _highest_bid(rows: Rows, problem: Problem) -> float:
    """The env's highest bid, or the highest that the log has tried. It keeps a freak signal from taking the budget."""
    tried = np.inf if rows.logged is None else rows.logged.reach.max()
    return _rounded(min(problem.bids[-1], tried or np.inf))


def _best_multiples(
    rows: Rows, power: float, highest: float, chances: Floats, budgets: Budgets, problem: Problem
) -> tuple[Floats, Floats]:
    """For each way to leave out a fold: the multiple that wins most within the budget and the target, and its value.

    `chances` are those of the `highest` bid. A row that it only ties with counts by the chance to win that tie.
    """
    shapes = rows.signals**power
    prices = rows.prices()
    is_winnable = chances > 0
    least_winning = np.where(is_winnable, prices / shapes, np.inf)
    multiples = _Multiples(least_winning, rows.folds)
    won = multiples.cells(least_winning)
    value = multiples.sums(won, chances * rows.values)
    if problem.auction == FIRST_PRICE:
        capped = multiples.cells(np.where(is_winnable, highest / shapes, np.inf))
        uncapped_shapes = multiples.sums(won, chances * shapes) - multiples.sums(capped, chances * shapes)
        spend = multiples.tried * uncapped_shapes + highest * multiples.sums(capped, chances)
    else:
        spend = multiples.sums(won, chances * prices)
    allowed_value = value * budgets.share_played(spend / rows.shares_kept()) * (value >= problem.ros_target * spend)
    return multiples.tried[allowed_value.argmax(axis=1)], allowed_value.max(axis=1)


def _stays_near_the_log(rule: Rule, rows: Rows, sample: Ints, problem: Problem) -> bool:
    if rows.logged is None:
        return True
    signals = rows.signals[sample]
    bids = rule.bids(signals)
    is_untried, is_guessed = rows.logged.untried(sample, bids, rows.prices(sample))
    chances, _ = rows.settle(bids, problem, sample)
    # A sample holds few outcomes, so a win's signal stands in for its value.
    worth = signals * chances
    return bool(is_untried.mean() <= _MOST_BIDS_BEYOND and worth @ is_guessed <= _MOST_GUESSED_WINS * worth.sum())


def fit(rows: Rows, budgets: Budgets, problem: Problem) -> list[Fit]:
    """For each fold, the best rule on the other rows and their share of the budget; and last, the best on all."""
    from scipy.ndimage import gaussian_filter1d

    highest = _highest_bid(rows, problem)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # a signal or a price may be 0
        chances, _ = rows.settle(np.full(len(rows.folds), highest), problem)
        by_power = [_best_multiples(rows, power, highest, chances, budgets, problem) for power in _POWERS]
    multiples, values = np.transpose(by_power, (1, 2, 0))
    values = gaussian_filter1d(values, _POWER_SMOOTHING / _POWER_STEP, mode="nearest")

    # Whether a rule stays near the log is judged on a sample, for speed.
    sample = np.random.default_rng(0).choice(len(rows.folds), min(_SAMPLE_ROWS, len(rows.folds)), replace=False)
    fits = []
    for fold in range(FOLDS + 1):
        best_first = np.argsort(-values[fold], kind="stable")
        rounded = [_rounded_multiple(multiple, problem) for multiple in multiples[fold]]
        rules = [Rule(rounded[index], float(_POWERS[index]), highest) for index in best_first]
        seen = sample[rows.folds[sample] != fold]
        near_the_log = (rule for rule in rules if len(seen) and _stays_near_the_log(rule, rows, seen, problem))
        chosen = next(near_the_log, rules[0])
        fits.append(Fit(chosen, is_held_back=chosen != rules[0]))
    return fits


def held_out_bids(fits: list[Fit], rows: Rows) -> Floats:
    """Each row's bid, by the rule that was fitted without its fold."""
    bids = np.empty(len(rows.folds))
    for fold in range(FOLDS):
        in_fold = rows.folds == fold
        bids[in_fold] = fits[fold].rule.bids(rows.signals[in_fold])
    return bids
