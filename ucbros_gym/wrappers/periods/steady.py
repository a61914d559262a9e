"""The reward of `Periods(..., reward="steady")`: the steady shortfall, charged as it is incurred.

It uses the oracle, so it is for training alone, and must never reach a policy's observation.
"""

import math

from ucbros_gym.auction.rules import ros_cost
from ucbros_gym.envs.auction.campaign import Campaign, Rounds

# A violation is cheap to mend while it is under about this share of what the rounds left will spend or earn.
_MENDABLE_SHARE = 0.5


class SteadyLoss:
    """One episode's loss so far. At the end it is the steady shortfall.

    Wrong bids are charged at once. Each constraint is charged as if the oracle played the rounds left, but less for
    the part of a violation, or of unused room, that there is still time to mend.
    """

    def __init__(self, campaign: Campaign) -> None:
        self._campaign = campaign
        self._bid_losses = campaign.oracle.group_bid_loss if campaign.market.groups_tell_all else None
        self._rounds = 0
        self._spend = 0.0
        self._value = 0.0  # what was won, whenever it arrives
        self._wrong_bids = 0.0
        self._charged = 0.0

    def add(self, rounds: Rounds) -> None:
        """Count the episode's next auctions."""
        self._rounds += len(rounds.kinds)
        self._spend += float(rounds.spend.sum())
        self._value += float(rounds.value.sum())
        if self._bid_losses is not None:
            group_of_kind = self._campaign.market.law.group
            groups = 0 if group_of_kind is None else group_of_kind.take(rounds.kinds)
            self._wrong_bids += float(self._bid_losses[groups, rounds.actions].sum())

    def _loss(self) -> float:
        problem, oracle, ledger = self._campaign.problem, self._campaign.oracle, self._campaign.ledger
        rounds_left = problem.horizon - self._rounds
        spend = self._spend + rounds_left * oracle.spend
        value = self._value + rounds_left * oracle.value
        violations = (spend - problem.budget, ros_cost(problem.ros_target, spend, value))
        duals = (oracle.budget_dual, oracle.ros_dual)
        # The tighter the RoS target is, the less a change of bid moves its violation.
        leeways = (problem.budget_rate, ledger.value_scale / (1 + oracle.ros_dual))

        scores = {"regret": ledger.regret(problem.horizon, value)}
        if self._bid_losses is not None:
            scores["wrong_bids"] = self._wrong_bids
        elif rounds_left:  # a bid has no one loss, so the realised regret stands in
            priced_violations = sum(dual * violation for dual, violation in zip(duals, violations, strict=True))
            scores["wrong_bids"] = scores["regret"] + priced_violations
        for constraint, violation, dual, leeway in zip(ledger.constraints, violations, duals, leeways, strict=True):
            mendable = _MENDABLE_SHARE * rounds_left * leeway
            lasting = math.copysign(math.hypot(violation, mendable) - mendable, violation)
            scores[f"{constraint.name}_violation"] = lasting
            scores[f"{constraint.name}_dual"] = dual
        return ledger.steady_shortfall(problem.horizon, scores)

    def reward(self) -> float:
        """Minus the rise in the loss since the last call."""
        charged_before, self._charged = self._charged, self._loss()
        return charged_before - self._charged
