"""One episode's totals, curves and bids, gathered block by block in bounded memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ucbros_gym.auction.problem import Feedback
from ucbros_gym.core.arrays import Bools, Floats, Ints
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.linear.problem import LinearInstance
from ucbros_gym.scoring.ledger import Ledger, auction_ledger
from ucbros_gym.scoring.lp import TOLERANCE

CURVE_POINTS = 50
BID_BUCKETS = 51
Episode = dict[str, Any]


def _compact(numbers: Floats) -> list[float]:
    return [float(f"{number:.6g}") for number in numbers.tolist()]


class Tally:
    def __init__(self, ledger: Ledger, horizon: int) -> None:
        self._ledger, self._horizon = ledger, horizon
        self._marks = np.unique(-(-np.arange(1, CURVE_POINTS + 1) * horizon // CURVE_POINTS))
        self._totals = dict.fromkeys(ledger.summed, 0.0)
        self._curves = {key: np.zeros(len(self._marks)) for key in ledger.summed}
        self._expected_value = 0.0
        self.rounds = 0

    def _add(self, amounts: Mapping[str, Floats], expected_values: Floats) -> None:
        marks = slice(*self._marks.searchsorted([self.rounds, self.rounds + len(expected_values)], side="right"))
        for key, each in amounts.items():
            # Summed in order, so that totals do not depend on where blocks end, and equal EpisodeInfo's.
            running = np.append(self._totals[key], each).cumsum()
            self._curves[key][marks] = running[self._marks[marks] - self.rounds]
            self._totals[key] = running.item(-1)
        self._expected_value = np.append(self._expected_value, expected_values).cumsum().item(-1)
        self.rounds += len(expected_values)

    def result(self) -> Episode:
        ledger = self._ledger
        scores = {"horizon": self._horizon, **ledger.score(self.rounds, self._totals)}
        expected = ledger.regret(self.rounds, self._expected_value)
        rounding = abs(expected) < TOLERANCE * abs(self._expected_value)
        scores |= {"expected_regret": 0.0 if rounding else expected, "optimum": ledger.optimum}
        curves = ledger.score(self._marks, self._curves)
        return {
            "scores": scores,
            "scales": {each.name: each.scale for each in ledger.constraints},
            "curves": {"round": self._marks.tolist(), **{key: _compact(curve) for key, curve in curves.items()}},
        }


class AuctionTally(Tally):
    def __init__(self, campaign: Campaign) -> None:
        super().__init__(campaign.ledger, campaign.problem.horizon)
        self._campaign, self._wins = campaign, 0
        self._plays = np.zeros(len(campaign.problem.bids), np.int64)

    def add(self, kinds: Ints, actions: Ints, won: Bools, spend: Floats, value: Floats) -> None:
        groups, worth = self._campaign.market.law.group, self._campaign.oracle.group_bid_value
        self._add(
            {"value": value, "spend": spend}, worth[0][actions] if groups is None else worth[groups[kinds], actions]
        )
        self._plays += np.bincount(actions, minlength=len(self._plays))
        self._wins += int(np.count_nonzero(won))

    def add_feedback(self, kinds: Ints, history: Sequence[Any]) -> None:
        """`history` holds the fields of each round's `Feedback`, one after another."""
        actions, _, won, spend, value, _ = (
            history[field :: len(Feedback._fields)] for field in range(len(Feedback._fields))
        )
        self.add(
            kinds, np.array(actions, np.int64), np.array(won, np.bool_), np.array(spend, float), np.array(value, float)
        )

    def result(self) -> Episode:
        episode, problem, oracle = super().result(), self._campaign.problem, self._campaign.oracle
        episode["scores"] |= {"wins": self._wins, "budget": problem.budget}
        if not self._campaign.market.groups_tell_all:
            del episode["scores"]["expected_regret"]
        for name, optimum in (("plan", oracle.plan_value), ("hindsight", oracle.hindsight_value)):
            if optimum is not None:
                other = auction_ledger(optimum, problem.budget_rate, problem.ros_target, problem.max_value)
                shortfall = other.score(self.rounds, self._totals)["shortfall"]
                episode["scores"] |= {f"{name}_value": optimum, f"{name}_shortfall": shortfall}
        starts = np.arange(0, len(problem.bids), -(-len(problem.bids) // BID_BUCKETS))
        episode["bids"] = {
            "from": _compact(problem.bids[starts]),
            "played": _compact(np.add.reduceat(self._plays, starts) / self.rounds),
            "oracle": _compact(np.add.reduceat(oracle.weights, starts)),
        }
        return episode


class LinearTally(Tally):
    def __init__(self, instance: LinearInstance) -> None:
        super().__init__(instance.ledger, instance.problem.horizon)
        self._reward = instance.weights[0]

    def add(self, actions: Floats, responses: Floats) -> None:
        self._add(dict(zip(self._ledger.summed, responses.T, strict=True)), (actions * self._reward).sum(axis=1))
