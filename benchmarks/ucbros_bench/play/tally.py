"""One episode's totals, curves and bids, gathered chunk by chunk in bounded memory."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ucbros_bench.plan.match import drawn_by
from ucbros_bench.play.bid_counts import BidCounts
from ucbros_gym.auction.problem import Feedback
from ucbros_gym.core.arrays import Bools, Elementwise, Floats, Ints
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.linear.problem import LinearFeedback, LinearInstance
from ucbros_gym.markets.logged import LogMarket
from ucbros_gym.scoring.ledger import Ledger, auction_ledger, steady_scores
from ucbros_gym.scoring.lp import TOLERANCE

# A stored run stays small whatever the horizon and the bids: these cap its curves' points and its histogram's bars.
CURVE_POINTS = 50
BID_BUCKETS = 51
# The linear bandit's actions may be in single precision, so a loss below this share is only rounding.
_ACTION_ROUNDING = 1e-7

# One episode's result, as JSON data. `Tally.result` lists its keys.
Episode = dict[str, Any]
# Is shown an array with the actions of each stretch of rounds, once that has been played.
Watch = Callable[[Any], None]


def _compact(numbers: Floats) -> list[float]:
    """The numbers to six significant digits, which is enough to plot and keeps the stored files small."""
    return [float(f"{number:.6g}") for number in numbers.tolist()]


def _divide_rounding_up(numerator: Any, denominator: int) -> Any:
    """For whole numbers, or an array of them. No float is involved, so it is exact."""
    return (numerator + denominator - 1) // denominator


def _running_totals(total_so_far: float, amounts: Floats) -> Floats:
    """Element i is the total after i of the amounts.

    They are added one at a time, as the env adds them. So a total equals `EpisodeInfo`'s to the last bit, wherever
    the chunks end. `sum` would add them in another order.
    """
    return np.append(total_so_far, amounts).cumsum()


def feedback_field(history: Sequence[Any], fields: Sequence[str], name: str) -> Sequence[Any]:
    """One field's value in every round, from the fields of each round's feedback, one round after another."""
    return history[fields.index(name) :: len(fields)]


class Tally:
    """Sums an episode's rounds, and scores them. Each kind of env has a subclass with an `add` of its own."""

    def __init__(self, ledger: Ledger, horizon: int, watch: Watch | None = None) -> None:
        self._watch = watch
        self._ledger = ledger
        self._horizon = horizon
        # The curves have a point after each of these rounds. A short horizon would repeat some, hence `unique`.
        point_numbers = np.arange(1, CURVE_POINTS + 1)
        self._curve_rounds = np.unique(_divide_rounding_up(point_numbers * horizon, CURVE_POINTS))
        self._totals = dict.fromkeys(ledger.summed, 0.0)
        self._curves = {key: np.zeros(len(self._curve_rounds)) for key in ledger.summed}
        self._expected_value = 0.0
        self.rounds = 0

    def _add(self, actions: Any, amounts: Mapping[str, Floats], expected_values: Floats) -> None:
        """Add a chunk: each summed amount in each of its rounds, and the mean value of each action played."""
        rounds_before = self.rounds
        rounds_after = rounds_before + len(expected_values)

        # The curves' points that fall in this chunk, and how many rounds into it each of them is.
        first_point, end_point = self._curve_rounds.searchsorted([rounds_before, rounds_after], side="right")
        points = slice(first_point, end_point)
        rounds_into_chunk = self._curve_rounds[points] - rounds_before

        for key, per_round in amounts.items():
            running = _running_totals(self._totals[key], per_round)
            self._curves[key][points] = running[rounds_into_chunk]
            self._totals[key] = running.item(-1)
        self._expected_value = _running_totals(self._expected_value, expected_values).item(-1)
        self.rounds = rounds_after
        if self._watch is not None:
            self._watch(actions)

    def _expected_regret(self) -> Elementwise:
        """The regret with each action's mean value in place of the value drawn. Mere rounding error counts as 0."""
        regret = self._ledger.regret(self.rounds, self._expected_value)
        is_rounding_error = abs(regret) < TOLERANCE * abs(self._expected_value)
        return 0.0 if is_rounding_error else regret

    def result(self) -> Episode:
        """Score the episode, once all its rounds have been added.

        Returns:
            A dict of three dicts. "scores" has the final figures, which become columns of `results.csv`. "scales"
            has each constraint's scale. "curves" has a list of rounds under "round", and a list for each total and
            score as it stood after those rounds.
        """
        ledger = self._ledger
        scores = {
            "horizon": self._horizon,
            **ledger.score(self.rounds, self._totals),
            "expected_regret": self._expected_regret(),
            "optimum": ledger.optimum,
        }
        scales = {constraint.name: constraint.scale for constraint in ledger.constraints}
        curves = {"round": self._curve_rounds.tolist()}
        for name, curve in ledger.score(self._curve_rounds, self._curves).items():
            curves[name] = _compact(curve)
        return {"scores": scores, "scales": scales, "curves": curves}


class AuctionTally(Tally):
    """The tally of an episode of auctions. It also counts the wins, and how often each bid was placed."""

    def __init__(self, campaign: Campaign, watch: Watch | None = None) -> None:
        super().__init__(campaign.ledger, campaign.problem.horizon, watch)
        self._campaign = campaign
        self._wins = 0
        self._log_totals: dict[str, float] = {}
        self._own_scoring = campaign.market.own_scoring if isinstance(campaign.market, LogMarket) else None
        self._bid_counts = BidCounts(campaign)

    def _note_bids(self, kinds: Ints, actions: Ints) -> Floats:
        """Count the bids placed, and return their mean values, given each auction's context or phase."""
        group_of_kind = self._campaign.market.law.group
        cells = actions
        if group_of_kind is not None:
            cells = group_of_kind.take(kinds) * len(self._campaign.problem.bids) + actions
        self._bid_counts.add(cells)
        return self._campaign.oracle.group_bid_value.take(cells)

    def add(self, kinds: Ints, actions: Ints, won: Bools, spend: Floats, value: Floats) -> None:
        """Add the next chunk of rounds. `kinds` are rows of the market's law, and money is in the user's units."""
        self._add(actions, {"value": value, "spend": spend}, self._note_bids(kinds, actions))
        self._wins += int(np.count_nonzero(won))
        market = self._campaign.market
        if isinstance(market, LogMarket) and market.logged_play is not None:
            bids = self._campaign.problem.bids[actions]
            prices, values = market.law.rivals[kinds, 0], market.law.mean_value[kinds]
            self._add_log_totals(market.logged_play.compared(kinds, bids, prices, values, earned=value))
        if self._own_scoring is not None:
            self._add_log_totals({name: by_row[kinds] * won for name, by_row in self._own_scoring.amounts.items()})

    def _add_log_totals(self, amounts: Mapping[str, Floats]) -> None:
        for name, per_round in amounts.items():
            self._log_totals[name] = _running_totals(self._log_totals.get(name, 0.0), per_round).item(-1)

    def add_feedback(self, kinds: Ints, values: Floats | None, history: Sequence[Any]) -> None:
        """Add the next chunk of rounds, from the fields of each round's `Feedback`, one round after another.

        Under a delay, `values` has what each auction was worth. A value is credited to the round that won it, whereas
        the feedback has it in the round in which it arrived.
        """

        def column(name: str, dtype: type) -> Any:
            # Told the length and the type, numpy converts a list twice as fast as `np.array` does.
            return np.fromiter(feedback_field(history, Feedback._fields, name), dtype, count=len(kinds))

        won = column("won", np.bool_)
        value = column("value", float) if values is None else values * won
        self.add(kinds, actions=column("action", np.int64), won=won, spend=column("spend", float), value=value)

    def _steady_scores(self, scores: Mapping[str, float]) -> dict[str, float]:
        sides = self._bid_counts.wrong_bids()
        if not sides:
            return {}
        unspent_budget = -scores["budget_dual"] * scores["budget_violation"]
        unused_slack = -scores["ros_dual"] * scores["ros_violation"]
        return steady_scores(sum(sides.values()), unspent_budget, unused_slack) | sides

    def _scores_against_other_optima(self) -> dict[str, Any]:
        """The shortfall from the best time-varying plan, and from the best in hindsight, where those exist."""
        problem = self._campaign.problem
        oracle = self._campaign.oracle
        is_against_plan = oracle.phase_ends is not None  # then the plain scores are already the plan's
        optima = {"plan": None if is_against_plan else oracle.plan_value, "hindsight": oracle.hindsight_value}
        scores: dict[str, Any] = {}
        for name, optimum in optima.items():
            if optimum is not None:
                ledger = auction_ledger(optimum, problem.budget_rate, problem.ros_target, problem.max_value)
                scores[f"{name}_value"] = optimum
                scores[f"{name}_shortfall"] = ledger.score(self.rounds, self._totals)["shortfall"]
        return scores

    def _bid_histogram(self) -> dict[str, list[float]]:
        bids = self._campaign.problem.bids
        bids_per_bucket = _divide_rounding_up(len(bids), BID_BUCKETS)
        bucket_starts = np.arange(0, len(bids), bids_per_bucket)
        # `add.reduceat` sums the elements from each start up to the next.
        played_counts = np.add.reduceat(self._bid_counts.by_bid, bucket_starts)
        oracle_shares = np.add.reduceat(self._campaign.oracle.weights, bucket_starts)
        return {
            "from": _compact(bids[bucket_starts]),
            "played": _compact(played_counts / self.rounds),
            "oracle": _compact(oracle_shares),
        }

    def result(self) -> Episode:
        """What `Tally.result` gives, with more scores, and a histogram under "bids".

        That has each bucket's lowest bid ("from"), and the share of the agent's bids ("played") and of the oracle's
        ("oracle") that fall in it. Where they exist, "losses" is from `BidCounts`, and "drawn" has what the episode
        drew.
        """
        episode = super().result()
        scores = episode["scores"]
        scores["wins"] = self._wins
        scores["budget"] = self._campaign.problem.budget
        scores["max_value"] = self._campaign.problem.max_value
        scores["budget_dual"] = self._campaign.oracle.budget_dual
        scores["ros_dual"] = self._campaign.oracle.ros_dual
        if self._campaign.market.groups_tell_all:
            scores.update(self._steady_scores(scores))
        else:
            # The agent may know more of an auction than its group, so a bid has no one mean value.
            del scores["expected_regret"]
        scores["steady_shortfall"] = self._ledger.steady_shortfall(self.rounds, scores)
        scores.update(self._scores_against_other_optima())
        scores.update(self._log_totals)
        if self._own_scoring is not None:
            scores.update(self._own_scoring.scores(scores))
        episode["bids"] = self._bid_histogram()
        details = {"losses": self._bid_counts.losses(), "drawn": drawn_by(self._campaign)}
        return episode | {name: detail for name, detail in details.items() if detail}


class LinearTally(Tally):
    """The tally of an episode of the linear bandit."""

    def __init__(self, instance: LinearInstance, watch: Watch | None = None) -> None:
        super().__init__(instance.ledger, instance.problem.horizon, watch)
        self._reward_weights = instance.weights[0]  # the other rows are the costs' weights
        self._duals = instance.duals
        self._lagrangian_weights = instance.weights[0] - instance.duals @ instance.weights[1:]
        self._lagrangian = 0.0

    def add(self, actions: Floats, responses: Floats) -> None:
        """Add the next chunk of rounds. A row of `responses` has the noisy value, and then each constraint's cost."""
        # The ledger names its totals in the order of those columns.
        amounts = dict(zip(self._ledger.summed, responses.T, strict=True))
        expected_values = (actions * self._reward_weights).sum(axis=1)
        self._add(actions, amounts, expected_values)
        # Every path adds whole blocks here, so a plain sum is the same on all of them.
        self._lagrangian += float((actions @ self._lagrangian_weights).sum())

    def add_feedback(self, history: Sequence[Any]) -> None:
        """Add the next chunk of rounds, from the fields of each round's `LinearFeedback`, one after another."""
        actions, values, costs = [
            feedback_field(history, LinearFeedback._fields, name) for name in ("action", "value", "costs")
        ]
        self.add(np.array(actions), responses=np.column_stack([values, costs]))

    def result(self) -> Episode:
        """Score the episode, once all its rounds have been added. This adds the steady scores to `Tally.result`."""
        episode = super().result()
        scores = episode["scores"]
        best = self.rounds * float(abs(self._lagrangian_weights).sum())  # at the best corner of the box
        wrong_bids = best - self._lagrangian
        if wrong_bids < _ACTION_ROUNDING * best:
            wrong_bids = 0.0
        violations = [scores[f"{constraint.name}_violation"] for constraint in self._ledger.constraints]
        scores.update(steady_scores(wrong_bids, unspent_budget=0.0, unused_slack=-float(self._duals @ violations)))
        for constraint, dual in zip(self._ledger.constraints, self._duals.tolist(), strict=True):
            scores[f"{constraint.name}_dual"] = dual
        scores["steady_shortfall"] = self._ledger.steady_shortfall(self.rounds, scores)
        return episode
