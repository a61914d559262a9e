"""What dual pacing and virtual queues share: a price on each constraint, which moves by what a period broke."""

from abc import abstractmethod

import numpy as np

from ucbros_agents.policy import PeriodResults
from ucbros_agents.rules.base import Rule
from ucbros_gym.core.arrays import Floats, Ints

# A cost's usual size is its root mean square over about the last ten periods. It starts at a third.
_NEWEST_WEIGHT = 0.1
_FIRST_SQUARE = 0.1
_TINY = 1e-30


class LagrangianRule(Rule):
    """Places the bid with the most earnings, less the price of what it takes from each constraint."""

    prices: Floats  # that of RoS, and that of the budget. A subclass sets them. They are pure numbers.

    def start(self) -> None:
        self._mean_squares = np.full(2, _FIRST_SQUARE)

    def _money_worth(self) -> float:
        """The value that the top bid gets for a unit of money, which turns the budget's price into value."""
        model = self.model
        top_payment = model.share @ model.payment[:, -1]
        return float(model.share @ model.earnings[:, -1] / top_payment) if top_payment > 0 else 0.0

    def bids(self, cells: Ints) -> Floats:
        model, problem = self.model, self.model.problem
        ros_price, budget_price = self.prices * [problem.ros_target > 0, 1]
        charge = ros_price * problem.ros_target + budget_price * self._money_worth()
        actions = ((1 + ros_price) * model.earnings - charge * model.payment).argmax(axis=1)[cells]
        is_affordable = model.payment[cells, actions].cumsum() <= problem.budget - model.spend
        return np.where(is_affordable, problem.bids[actions], 0.0)

    def learn_period(self, results: PeriodResults) -> None:
        model, problem = self.model, self.model.problem
        slack_before = model.slack
        super().learn_period(results)
        # Each cost is a share of its own constraint, so that one step size suits a thin budget and a thick one.
        usual_ask = problem.ros_target * len(results.spend) * model.spend / model.rounds
        ros_cost = (slack_before - model.slack) / usual_ask if usual_ask > 0 else -1.0
        budget_cost = results.spend.sum() / len(results.spend) / max(problem.budget_rate, _TINY) - 1
        costs = np.array([ros_cost, budget_cost])
        self._mean_squares += _NEWEST_WEIGHT * (costs**2 - self._mean_squares)
        self.move_prices(costs / np.sqrt(self._mean_squares + _TINY))

    @abstractmethod
    def move_prices(self, costs: Floats) -> None:
        """Take in by how much the last period broke RoS and the budget, each over its usual size. Below 0 is room."""
