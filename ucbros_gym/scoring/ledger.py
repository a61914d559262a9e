"""The one definition of regret, violations, shortfall and steady shortfall."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Elementwise
from ucbros_gym.scoring.lp import TOLERANCE

# An episode's optimum must be this many times the largest single value to be scored as a percentage.
FEWEST_VALUES_IN_OPTIMUM = 10


Scores = dict[str, Elementwise]


class Constraint(NamedTuple):
    """After t rounds, `usage_weight * total usage - value_weight * total value <= limit * t` should hold."""

    name: str  # its score is reported as `<name>_violation`
    usage: str  # the info key that is summed to give the total usage, such as "spend"
    usage_weight: Elementwise
    value_weight: Elementwise
    limit: Elementwise
    scale: Elementwise  # the violation per round that counts as 100% in the shortfall

    def violation(self, rounds: Elementwise, totals: Mapping[str, Elementwise]) -> Elementwise:
        """By how much the constraint is missed. It is negative where there is room to spare."""
        _, usage, usage_weight, value_weight, limit, _ = self
        return usage_weight * totals[usage] - value_weight * totals["value"] - limit * rounds


class Balance(NamedTuple):
    """How one constraint stands at the end of an episode, and what that is worth in units of value."""

    violation: Elementwise  # negative where there is room to spare
    dual: Elementwise  # the value that one more unit of room would add to the optimum
    least_fine: Elementwise  # for each unit of violation: what the plain shortfall charges

    @property
    def unused(self) -> Elementwise:
        """What the room that was left could have earned."""
        return self.dual * positive_part(-self.violation)

    @property
    def gained(self) -> Elementwise:
        """What breaking the constraint earned."""
        return self.dual * positive_part(self.violation)

    @property
    def fine(self) -> Elementwise:
        """The charge for breaking it, which is never less than room of the same size would cost."""
        return np.maximum(self.dual, self.least_fine) * positive_part(self.violation)


def value_missed(regret: Elementwise, wrong_bids: Elementwise | None, balances: Sequence[Balance]) -> Elementwise:
    """The regret, with no credit for what a breach gained. `wrong_bids` is None for a run with no steady regret."""
    if wrong_bids is None:
        return positive_part(regret + sum(balance.gained for balance in balances))
    return wrong_bids + sum(balance.unused for balance in balances)


class Ledger(NamedTuple):
    """Scores totals against the optimum. Its numbers may be arrays over the copies of a vector env."""

    optimum: Elementwise  # V, the optimal value per round
    value_scale: Elementwise  # the regret per round that counts as 100% in the shortfall
    constraints: tuple[Constraint, ...]

    @property
    def summed(self) -> tuple[str, ...]:
        """The info keys whose totals `score` needs: "value" first, and none twice."""
        usages = [constraint.usage for constraint in self.constraints]
        return tuple(dict.fromkeys(["value", *usages]))

    def regret(self, rounds: Elementwise, total_value: Elementwise) -> Elementwise:
        """How much less value was won than the optimum expects. It is negative if more was won."""
        return rounds * self.optimum - total_value

    def score(self, rounds: Elementwise, totals: Mapping[str, Elementwise]) -> dict[str, Elementwise]:
        """Every metric of an episode so far, from the sum over its rounds of each key in `summed`.

        They are `total_<key>` for each total, the signed `regret`, a signed `<name>_violation` for each constraint, and
        the `shortfall`, which adds up the positive parts of the regret and the violations as shares.
        """
        return self.scorer(totals)(rounds, totals, {})

    def scorer(self, keys: Iterable[str]) -> Callable[[Elementwise, Mapping[str, Elementwise], Scores], Scores]:
        """`score` as a function that is quicker to call again and again. It adds the scores to its third argument.

        `keys` are those of the totals that it will be given.
        """
        _, value_scale, constraints = self
        total_names = [(key, f"total_{key}") for key in keys]
        limits = [(f"{each.name}_violation", each.violation, each.scale) for each in constraints]

        def score(rounds: Elementwise, totals: Mapping[str, Elementwise], scores: Scores) -> Scores:
            for key, name in total_names:
                scores[name] = totals[key]
            scores["regret"] = regret = self.regret(rounds, totals["value"])
            excess = scaled_excess(regret, value_scale)
            for name, violation_of, scale in limits:
                scores[name] = violation = violation_of(rounds, totals)
                excess = excess + scaled_excess(violation, scale)
            # This form of max(rounds, 1) takes an array too. It makes the shortfall 0 before the first round.
            scores["shortfall"] = excess / (rounds + (rounds == 0))
            return scores

        return score

    def steady_shortfall(self, rounds: int, scores: Mapping[str, float]) -> float:
        """The score that agents are ranked by: the value missed and each constraint's fine, as a share of the optimum.

        `scores` has what `score` gave, each constraint's `<name>_dual`, and `wrong_bids` if the run has a steady
        regret. The budget's dual is at most V / rho, so its fine is always the share that was overspent.
        """
        balances = [
            Balance(scores[f"{each.name}_violation"], scores[f"{each.name}_dual"], self.value_scale / each.scale)
            for each in self.constraints
        ]
        missed = value_missed(scores["regret"], scores.get("wrong_bids"), balances)
        fines = sum(balance.fine for balance in balances)
        return float((missed + fines) / (rounds * self.value_scale))


def positive_part(amount: Elementwise) -> Elementwise:
    """max(amount, 0), in a form that takes an array, and leaves a Python float a Python float."""
    return (amount + abs(amount)) * 0.5


def scaled_excess(amount: Elementwise, scale: Elementwise) -> Elementwise:
    """What a regret or a violation adds to the shortfall, before that is divided by the number of rounds.

    Only its positive part counts. `scale` is the amount per round that counts as 100%.
    """
    return positive_part(amount) / scale


def steady_scores(wrong_bids: float, unspent_budget: float, unused_slack: float) -> dict[str, float]:
    """The steady regret and its three parts, by name. It has the same mean as the regret, and often far less noise.

    `wrong_bids` is what the bids placed lose in expectation, with both constraints priced by their duals.
    `unspent_budget` is the budget left over times its dual, and is negative after overspending. `unused_slack` is the
    same for the other constraints.
    """
    parts = {"wrong_bids": wrong_bids, "unspent_budget": unspent_budget, "unused_slack": unused_slack}
    # Adding 0.0 turns -0.0 into 0.0.
    return {"steady_regret": sum(parts.values())} | {name: part + 0.0 for name, part in parts.items()}


def is_broken(violation: Elementwise, scale: Elementwise, rounds: Elementwise) -> Elementwise:
    """Whether a constraint is violated by more than rounding. `scale` is as in `Constraint`."""
    return scaled_excess(violation, scale) / rounds > TOLERANCE


def is_worth_a_share(optimum: Elementwise, rounds: Elementwise, max_value: Elementwise) -> Elementwise:
    """Whether an episode's optimum is large enough for a share of it, such as the shortfall, to mean anything.

    `optimum` is per round. Against a small one, a single lucky round would decide the share.
    """
    return optimum * rounds >= FEWEST_VALUES_IN_OPTIMUM * max_value * (1 - TOLERANCE)


def value_scale(optimum: float, max_value: float) -> float:
    """The value per round that counts as 100% in the shortfall.

    It is the optimum V. Where that is 0, `max_value` takes its place, which keeps the shortfall finite and free of
    units.
    """
    return optimum if optimum > 0 else max_value


def auction_ledger(optimum: float, budget_rate: Elementwise, ros_target: Elementwise, max_value: float) -> Ledger:
    """The ledger of an auction env, whose constraints are named "budget" and "ros"."""
    scale = value_scale(optimum, max_value)
    budget = Constraint(
        name="budget", usage="spend", usage_weight=1.0, value_weight=0.0, limit=budget_rate, scale=budget_rate
    )
    ros = Constraint(name="ros", usage="spend", usage_weight=ros_target, value_weight=1.0, limit=0.0, scale=scale)
    return Ledger(optimum=optimum, value_scale=scale, constraints=(budget, ros))


def _stack_constraint(copies: Sequence[Constraint]) -> Constraint:
    """One constraint whose numbers are arrays over `copies`, which share a name and a usage."""
    return Constraint(
        name=copies[0].name,
        usage=copies[0].usage,
        usage_weight=np.array([copy.usage_weight for copy in copies], np.float64),
        value_weight=np.array([copy.value_weight for copy in copies], np.float64),
        limit=np.array([copy.limit for copy in copies], np.float64),
        scale=np.array([copy.scale for copy in copies], np.float64),
    )


def stack(ledgers: Sequence[Ledger]) -> Ledger:
    """One ledger whose numbers are arrays, so that it scores every copy of a vector env at once.

    All must have the same constraints in the same order, but for their numbers.
    """
    copies_of_each = zip(*(ledger.constraints for ledger in ledgers), strict=True)
    return Ledger(
        optimum=np.array([ledger.optimum for ledger in ledgers], np.float64),
        value_scale=np.array([ledger.value_scale for ledger in ledgers], np.float64),
        constraints=tuple(map(_stack_constraint, copies_of_each)),
    )
