"""How true the rule of `ucbros replay` is: `python benchmarks/scripts/check_rule.py [--data DIR]`."""

import math
import re
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd
from scipy import optimize, stats

from check_replay import BLIND, FIRST, KINDS, SECOND, WIN_RATE, answer_under, cut
from ucbros_bench.backtest.terms import Target, Terms, logged_spend, settle
from ucbros_bench.backtest.verdict import RESAMPLES
from ucbros_bench.core.progress import progress
from ucbros_bench.report.answer import Answer
from ucbros_bench.report.tables import Table
from ucbros_gym import read_log
from ucbros_gym.core.arrays import Floats

# A signal brings the command's bidders to this many, and its intervals hold for all of them together.
_DEFAULT_BIDDERS = 6
_TRUTH_ROWS = 200_000
_DAYS = 7
_CYCLE = 0.4  # the prices' swing through the day, as a logarithm


class Truth(NamedTuple):
    """What bids really deliver on a whole log. It shares no code with the command."""

    whole: pd.DataFrame
    kind: str
    target: float = 0

    def delivery(self, bids: Any) -> tuple[float, float]:
        """The value and the spend of some bids."""
        prices = self.whole["price"].to_numpy()
        won = np.asarray(bids >= prices)
        return float(self.whole["value"].to_numpy() @ won), float(
            np.asarray(prices if self.kind == SECOND else bids) @ won
        )

    @property
    def logged(self) -> tuple[float, float]:
        """The delivery of the logged bids, whose spend is the budget."""
        return self.delivery(self.whole["bid"].to_numpy())

    def of_rule(self, multiple: float, power: float) -> tuple[float, float]:
        """The delivery of a rule that stops when the budget is spent."""
        value, spend = self.delivery(multiple * self.whole["signal"].to_numpy() ** power)
        share_played = min(1, self.logged[1] / spend) if spend else 1
        return share_played * value, share_played * spend

    def best_at(self, power: float) -> float:
        """The most value that a rule of this power wins within the budget and the target."""
        shapes = self.whole["signal"].to_numpy() ** power
        budget = self.logged[1]

        def excess(log_multiple: float) -> float:
            value, spend = self.delivery(np.exp(log_multiple) * shapes)
            return max(spend - budget, self.target * spend - value) if spend else -1

        middle = np.log(np.median(self.whole["bid"]) / np.median(shapes))
        return self.delivery(np.exp(optimize.brentq(excess, middle - 12, middle + 6, xtol=1e-4)) * shapes)[0]

    def best(self) -> float:
        """The most value that any rule wins."""
        return -float(optimize.minimize_scalar(lambda power: -self.best_at(power), bounds=(0, 2)).fun)

    def net(self, value: float, spend: float, ros_dual: float) -> float:
        """The value, less the score's charge for missing the target."""
        return value - (ros_dual + max(ros_dual, 1)) * max(self.target * spend - value, 0)


def printed_rule(answer: Answer) -> tuple[float, float] | None:
    """The multiple and the power that an answer gives, if it vouches for any."""
    found = re.search(r"multiple=(\S+),power=(\S+)", " ".join(answer.steps))
    return None if found is None else (float(found[1]), float(found[2]))


def _logging_bids(whole: pd.DataFrame, power: float, jitter: float, seed: int, swing: Floats | float = 1) -> Floats:
    """Bids that follow a power of the signal, and win 40% of the auctions."""
    noise = np.random.default_rng([seed, 1]).lognormal(0, jitter, len(whole))
    shapes: Floats = whole["signal"].to_numpy() ** power * noise * swing
    return shapes * np.quantile(whole["price"][shapes > 0] / shapes[shapes > 0], WIN_RATE)


def real_log(path: Path, power: float, jitter: float, bids_cycle: float | None = None) -> pd.DataFrame:
    """A whole iPinYou log with pCTR as its value, and a logging bidder's bids.

    With `bids_cycle`, the log is spread over a week whose prices swing through each day, and the bids swing that many
    times as far.
    """
    log = read_log(path, value="pctr", price_unit="each")
    whole = pd.DataFrame({"price": log.prices, "value": log.values, "signal": log.values})
    if bids_cycle is None:
        return whole.assign(bid=_logging_bids(whole, power, jitter, seed=0))
    days = np.linspace(0, _DAYS, len(whole), endpoint=False)
    swing = np.exp(_CYCLE * np.sin(2 * np.pi * days))
    whole = whole.assign(price=whole["price"] * swing, time=pd.Timestamp("2025-01-06") + pd.to_timedelta(days, "D"))
    return whole.assign(bid=_logging_bids(whole, power, jitter, seed=0, swing=swing**bids_cycle))


def error_of_rule(whole: pd.DataFrame, kind: str) -> tuple[float, float]:
    """How far the rule's stated value is from its true one, and its true gain, as shares. NaN if there is no rule."""
    terms = settle(cut(whole, kind), "log", Target(roas=0), {})
    truth = Truth(whole, kind)
    assert math.isclose(logged_spend(terms.log), truth.logged[1], rel_tol=1e-12)
    answer = answer_under(terms, [], resamples=2)  # no interval is needed here
    rule = printed_rule(answer)
    if rule is None:
        return math.nan, math.nan
    value, _ = truth.of_rule(*rule)
    return answer.lines[1].outcomes / value - 1, value / truth.logged[0] - 1


def _real_log_rows(data: Path) -> Iterator[list[str]]:
    cases = [(FIRST, 0.3, None), (BLIND, 0.3, None), (BLIND, 0.1, None), (BLIND, 0, None)]
    cases += [(BLIND, 0.3, 1), (BLIND, 0.1, 1), (BLIND, 0, 1), (BLIND, 0.3, -1)]
    for campaign in (2997, 1458):
        for power in (0.5, 0, 1.5):
            cells = []
            for kind, jitter, bids_cycle in cases:
                whole = real_log(data / f"ipinyou_{campaign}.txt", power, jitter, bids_cycle)
                error, gain = error_of_rule(whole, kind)
                cells.append("cannot tell" if math.isnan(error) else f"{error:+.1%} ({gain:+.0%})")
            truth = Truth(real_log(data / f"ipinyou_{campaign}.txt", power, 0.3), FIRST)
            yield [f"{campaign}, {power:g}", f"{truth.best() / truth.logged[0] - 1:+.0%}", *cells]


def real_logs_table(data: Path) -> Table:
    """The error in the rule's stated value, and its true gain, for each logging bidder on each iPinYou log."""
    headers = ["log, logged power", "best gain", "minimum bid", "30% jitter", "10%", "none"]
    headers += ["cycle, 30%", "cycle, 10%", "cycle, none", "against the cycle, 30%"]
    return Table("Errors of the rule on cut first-price logs (and its true gain)", headers, list(_real_log_rows(data)))


class Market(NamedTuple):
    """A known market and its logging bidder. An impression's quality raises its price and its chance of an outcome."""

    kind: str
    outcomes: int  # about how many a log holds
    case: str  # "gain": the best rule gains 10%; "none": next to nothing; "target": the logged bids miss the target

    def draw(self, seed: int, rows: int | None = None) -> pd.DataFrame:
        """A whole log. Given `rows`, each value is its mean, so that the log stands for the market."""
        rng = np.random.default_rng(seed)
        usual_rows = 1000 * round(self.outcomes**0.5 / 2)
        quality, price_noise = rng.standard_normal((2, rows or usual_rows))
        rate = 0.8 * self.outcomes / (WIN_RATE * usual_rows)
        signal = (rate * np.exp(0.6 * quality - 0.6**2 / 2)).clip(max=1)
        value = signal if rows else 1.0 * (rng.random(len(signal)) < signal)
        whole = pd.DataFrame({"price": np.exp(0.1 * quality + 0.5 * price_noise), "value": value, "signal": signal})
        power, jitter = _LOGGING_BIDDERS[self.kind == SECOND, self.case == "none"]
        return whole.assign(bid=_logging_bids(whole, power, jitter, seed))


# The power and the jitter, by whether the auction is second price and whether there is nothing to gain.
_LOGGING_BIDDERS = {
    (True, False): (0.54, 0.3),
    (False, False): (0.53, 0.3),
    (True, True): (1, 0),
    (False, True): (0.65, 0.1),
}


@cache
def _truth(market: Market) -> tuple[Truth, float, float]:
    """A market's truth, the value of its best rule, and the price of its target for that rule."""
    truth = Truth(market.draw(10**6, _TRUTH_ROWS), market.kind)
    if market.case != "target":
        return truth, truth.best(), 0.0
    truth = truth._replace(target=1.2 * truth.logged[0] / truth.logged[1])
    best = truth.best()
    # A target that is 1% looser gives a room of 1% of the value. The dual is what the best rule makes of that.
    return truth, best, (truth._replace(target=truth.target / 1.01).best() - best) / (0.01 * best)


class Trial(NamedTuple):
    """One log's answer against the truth. A figure is NaN where the answer gives none."""

    covers: float
    has_wrong_sign: bool
    declares_gain: bool
    share_of_best: float
    true_gain: float  # of the best rule, as a share
    advised_times: float  # how many times the log it says would tell


def _terms(market: Market, whole: pd.DataFrame) -> Terms:
    return settle(cut(whole, market.kind), "log", Target(roas=_truth(market)[0].target), {})


def trial(market: Market, whole: pd.DataFrame, resamples: int = RESAMPLES) -> Trial:
    """Replay one log of a market, with the interval that the rule would have among the command's default bidders."""
    truth, best, best_dual = _truth(market)
    terms = _terms(market, whole)
    answer = answer_under(terms, [], resamples)
    best_gain = best / truth.logged[0] - 1
    rule = printed_rule(answer)
    if rule is None:
        return Trial(math.nan, False, False, math.nan, best_gain, math.nan)
    gain = answer.lines[1].gain
    alone, among_others = stats.t.ppf([1 - 0.025, 1 - 0.025 / _DEFAULT_BIDDERS], resamples - 1)
    half_width = gain.high - gain.mean
    oracle: Any = terms.setting.env.oracle
    true_gain = truth.net(*truth.of_rule(*rule), oracle.ros_dual) - truth.net(*truth.logged, oracle.ros_dual)
    true_gain *= len(whole) / _TRUTH_ROWS
    advised = re.search(r"about ([\d,]+) times", " ".join(answer.steps))
    return Trial(
        covers=abs(gain.mean - true_gain) <= half_width,
        has_wrong_sign=abs(gain.mean) > half_width and gain.mean * true_gain < 0,
        declares_gain=gain.mean > half_width * among_others / alone,
        share_of_best=truth.net(*truth.of_rule(*rule), best_dual) / best,
        true_gain=best_gain,
        advised_times=math.nan if advised is None else float(advised[1].replace(",", "")),
    )


def known_markets_table(logs: int, first_seed: int = 0) -> Table:
    """For each kind of log and each size, the trials of its three cases, which take turns."""
    cases = ("gain", "none", "gain", "target")
    rows = []
    with progress("logs", len(KINDS) * 2 * logs) as advance:
        for kind in KINDS:
            for outcomes in (300, 3000):
                markets = [Market(kind, outcomes, cases[number % len(cases)]) for number in range(logs)]
                trials = []
                for seed, market in enumerate(markets, first_seed):
                    trials.append(trial(market, market.draw(seed))._asdict() | {"case": market.case})
                    advance(1)
                table = pd.DataFrame(trials)
                with_gain = table[table["case"] == "gain"]
                with_target = table[table["case"] == "target"]
                shares = [table["covers"].notna().mean(), table["covers"].mean(), table["has_wrong_sign"].mean()]
                shares += [with_gain["declares_gain"].mean()]
                means = [
                    with_gain["true_gain"].mean(),
                    table["share_of_best"].mean(),
                    with_target["share_of_best"].mean(),
                ]
                cells = [*(f"{share:.0%}" for share in shares), *(f"{mean:.1%}" for mean in means)]
                rows.append([f"{kind}, {outcomes:,}", *cells])
    headers = ["log, outcomes", "gives a rule", "covers", "wrong sign", "gain declared", "true gain"]
    return Table(f"{logs} logs each", [*headers, "share of the best rule", "the same, under a target"], rows)


@click.command(help=__doc__)
@click.option("--data", type=click.Path(path_type=Path), help="The folder of the iPinYou logs.")
@click.option("--logs", default=100, help="Logs of each kind and size from known markets.")
def main(data: Path | None, logs: int) -> None:
    warnings.simplefilter("ignore")
    if data is not None:
        print(real_logs_table(data).markdown())
    if logs:
        print(known_markets_table(logs).markdown())


if __name__ == "__main__":
    main()
