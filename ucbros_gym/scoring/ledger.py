"""The one definition of regret, violations and shortfall."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Elementwise
from ucbros_gym.scoring.lp import TOLERANCE


class Constraint(NamedTuple):
    """`usage_weight * total usage - value_weight * total value <= limit * t`.

    `usage` is the info key that is summed. In the shortfall, a violation is divided by `scale * t`.
    """

    name: str
    usage: str
    usage_weight: Elementwise
    value_weight: Elementwise
    limit: Elementwise
    scale: Elementwise

    def violation(self, rounds: Elementwise, totals: Mapping[str, Elementwise]) -> Elementwise:
        return self.usage_weight * totals[self.usage] - self.value_weight * totals["value"] - self.limit * rounds


class Ledger(NamedTuple):
    """Scores totals against the optimum V. Its numbers may be arrays over the copies of a vector env."""

    optimum: Elementwise
    value_scale: Elementwise
    constraints: tuple[Constraint, ...]

    @property
    def summed(self) -> tuple[str, ...]:
        """The info keys whose totals `score` needs."""
        return tuple(dict.fromkeys(["value", *(constraint.usage for constraint in self.constraints)]))

    def regret(self, rounds: Elementwise, total_value: Elementwise) -> Elementwise:
        return rounds * self.optimum - total_value

    def score(self, rounds: Elementwise, totals: Mapping[str, Elementwise]) -> dict[str, Elementwise]:
        """The totals, the signed regret and violations, and the shortfall after `rounds` rounds."""
        scores = {f"total_{key}": total for key, total in totals.items()}
        scores["regret"] = regret = self.regret(rounds, totals["value"])
        shortfall = scaled_excess(regret, self.value_scale)
        for constraint in self.constraints:
            scores[f"{constraint.name}_violation"] = violation = constraint.violation(rounds, totals)
            shortfall = shortfall + scaled_excess(violation, constraint.scale)
        scores["shortfall"] = shortfall / (rounds + (rounds == 0))
        return scores


def scaled_excess(amount: Elementwise, scale: Elementwise) -> Elementwise:
    """What a regret or a violation adds to the shortfall, before that is divided by the number of rounds.

    Args:
        amount: the signed regret or violation. Only its positive part counts.
        scale: the amount per round that counts as 100%.
    """
    # This form of max(amount, 0) takes an array, and leaves a Python float a Python float.
    return (amount + abs(amount)) / 2 / scale


def is_broken(violation: Elementwise, scale: Elementwise, rounds: Elementwise) -> Elementwise:
    """Whether a constraint is violated by more than rounding.

    Args:
        violation: its signed violation.
        scale: its scale, as in `Constraint`.
        rounds: the number of rounds that the violation is over.
    """
    return scaled_excess(violation, scale) / rounds > TOLERANCE


def value_scale(optimum: float, max_value: float) -> float:
    """V, or where V is 0 the largest value, which keeps the shortfall finite and free of units."""
    return optimum if optimum > 0 else max_value


def auction_ledger(optimum: float, budget_rate: Elementwise, ros_target: Elementwise, max_value: float) -> Ledger:
    scale = value_scale(optimum, max_value)
    budget = Constraint("budget", "spend", 1.0, 0.0, budget_rate, budget_rate)
    return Ledger(optimum, scale, (budget, Constraint("ros", "spend", ros_target, 1.0, 0.0, scale)))


def stack(ledgers: Sequence[Ledger]) -> Ledger:
    """One ledger whose numbers are arrays over `ledgers`."""
    constraints = tuple(
        Constraint(copies[0].name, copies[0].usage, *np.array([copy[2:] for copy in copies]).T)
        for copies in zip(*(ledger.constraints for ledger in ledgers), strict=True)
    )
    optimum, scale = np.array([ledger[:2] for ledger in ledgers]).T
    return Ledger(optimum, scale, constraints)
