"""Thompson sampling with a linear program (LP), for an agent that bids a whole period at a time. Rank it with:

ucbros run --suite unseen --agent examples/thompson.py:Thompson --reference --out results/thompson
"""

import numpy as np

from ucbros_agents import PeriodResults
from ucbros_gym import Problem, UsageError

CELLS = 24  # auctions are grouped by their signal, with two cells for each doubling
POOLED_AUCTIONS = 10  # a cell's prices start from those of all cells, which count as this many auctions
POWERS = np.linspace(0, 1.5, 7)[:, None]  # value may follow any of these powers of the signal
CELL_SHAPE = 16  # a cell's value strays from that curve by 1 / sqrt(this)
MULTIPLIERS = np.geomspace(0.01, 100, 120)[:, None, None]  # the LP's dual: money for each unit of value, in RoS terms


class Thompson:
    """In each period, draws one market from its posterior, and bids as would be best in that market."""

    periods = 48

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything, and start a new campaign."""
        if not isinstance(problem, Problem) or problem.auction not in ("first_price", "second_price"):
            raise UsageError("Thompson knows only first and second price.")
        self.problem, self.rng = problem, rng
        self.cell_of_round = np.zeros(problem.horizon, int)
        self.rounds, self.spend, self.squares = 0, 0.0, 0.0
        # For each cell and bid: auctions known to have that price, and others that it won or lost. A last column
        # stands for prices above every bid.
        self.priced, self.won, self.lost = np.zeros((3, CELLS, len(problem.bids) + 1))
        self.visits, self.earned = np.zeros((2, CELLS))
        self.wins_by_period: list[tuple[float, np.ndarray]] = []
        self.prices = np.full_like(self.priced, 1 / self.priced.shape[1])

    def draw_prices(self) -> np.ndarray:
        """Each cell's chance of each price. A hidden price is shared among those that fit its win or its loss."""
        for _ in range(3):
            at_most = self.prices.cumsum(axis=1)
            from_wins = (self.won / at_most)[:, ::-1].cumsum(axis=1)[:, ::-1]
            per_loss = self.lost / np.maximum(1 - at_most, 1e-12)
            counts = self.priced + self.prices * (from_wins + per_loss.cumsum(axis=1) - per_loss)
            pooled = counts.sum(axis=0) + 1
            counts += POOLED_AUCTIONS * pooled / pooled.sum()
            self.prices = counts / counts.sum(axis=1, keepdims=True)
        draws = self.rng.gamma(counts) + 1e-12
        return np.asarray(draws / draws.sum(axis=1, keepdims=True))[:, :-1]

    def draw_values(self, ripe_wins: np.ndarray) -> np.ndarray:
        """Each cell's mean value. Values count as lumps, such as conversions, so that each posterior is a gamma."""
        problem = self.problem
        lump = (self.squares + (problem.max_value / 4) ** 2) / (self.earned.sum() + problem.max_value / 4)
        curves = 2.0 ** (POWERS * np.arange(CELLS) / 2)
        curves /= (curves @ self.visits)[:, None] / self.visits.sum()
        # The prior is one lump, at a rate that would just meet the target at a low price.
        first_guess = max(problem.ros_target, 1) * problem.max_bid / 4
        lumps, exposure = 1 + self.earned.sum() / lump, 1 / first_guess + curves @ ripe_wins / lump
        log_chances = np.log(curves) @ self.earned / lump - lumps * np.log(exposure)
        power = np.argmax(log_chances + self.rng.gumbel(size=len(POWERS)))  # a draw with those chances
        curve = curves[power] * self.rng.gamma(lumps) / exposure[power]
        return np.asarray(self.rng.gamma(CELL_SHAPE + self.earned / lump) / (CELL_SHAPE / curve + ripe_wins / lump))

    def bid_period(self, signals: np.ndarray) -> np.ndarray:
        """The money to bid in each auction, given a row of signals for each."""
        problem, bids = self.problem, self.problem.bids
        signal = signals[:, 0] / problem.signal_scale if problem.signal_size else np.ones(len(signals))
        self.cells = np.clip(CELLS - 1 + np.rint(2 * np.log2(signal + 1e-12)), 0, CELLS - 1).astype(int)
        self.visits += np.bincount(self.cells, minlength=CELLS)

        # Under a delay, a win counts only as the share of its value that should have arrived.
        times, wins = map(np.array, zip((0.0, np.zeros(CELLS)), *self.wins_by_period, strict=True))
        delay = problem.value_delay
        ripe_wins = wins.sum(axis=0) if delay is None else delay.share_within(self.rounds - times) @ wins
        prices, values = self.draw_prices(), self.draw_values(ripe_wins)
        shares = (self.visits / self.visits.sum())[:, None]
        value = shares * values[:, None] * prices.cumsum(axis=1)
        is_first_price = problem.auction == "first_price"
        cost = shares * (bids * prices.cumsum(axis=1) if is_first_price else (bids * prices).cumsum(axis=1))

        # Each multiplier gives a plan: the best bid in each cell. The LP's optimum mixes two neighbouring plans.
        plans = (MULTIPLIERS * value / max(problem.ros_target, 1) - cost).argmax(axis=2)
        plan_value, plan_cost = (amount[np.arange(CELLS), plans].sum(axis=1) for amount in (value, cost))
        rounds_left = problem.horizon - self.rounds
        slack = self.earned.sum() + values @ (wins.sum(axis=0) - ripe_wins) - problem.ros_target * self.spend
        ros_room = plan_value - problem.ros_target * plan_cost + slack / rounds_left
        ros_room[: ros_room.argmax() + 1] = max(ros_room.max(), 0)  # a plan that pays for itself is never refused
        rooms = (ros_room, (problem.budget - self.spend) / rounds_left - plan_cost)
        place = min(np.interp(0, -room, np.arange(len(plans))) for room in rooms)
        chosen = (place + self.rng.random(len(signals))).astype(int)
        return np.asarray(bids[plans[chosen, self.cells]])

    def learn_period(self, results: PeriodResults) -> None:
        """Add a period's auctions to the counts."""
        bids, cells, start = self.problem.bids, self.cells, self.rounds
        self.rounds += len(cells)
        self.cell_of_round[start : self.rounds] = cells
        self.spend += float(results.spend.sum())
        self.wins_by_period.append(((start + self.rounds) / 2, np.bincount(cells, results.won, CELLS)))
        self.earned += np.bincount(self.cell_of_round[results.arrival_round], results.arrival_value, CELLS)
        self.squares += float(results.arrival_value @ results.arrival_value)

        is_shown = ~np.isnan(results.least_winning_bid)
        columns = bids.searchsorted(np.where(is_shown, results.least_winning_bid, results.bid))
        np.add.at(self.priced, (cells, columns), is_shown)
        np.add.at(self.won, (cells, columns), ~is_shown & results.won)
        np.add.at(self.lost, (cells, columns), ~is_shown & ~results.won)
