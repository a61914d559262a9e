"""What a bidder may know: the problem before the first round, and the feedback after each."""

import math
import numbers
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gymnasium import spaces

from ucbros_gym.auction import observation
from ucbros_gym.auction.bids import bid_grid
from ucbros_gym.auction.delay import Delay, make_delay
from ucbros_gym.auction.mechanisms import (
    ALLOCATION,
    PAYMENT,
    PRICE,
    TIE_SHARES,
    Reveals,
    charges_losers_in,
    check_auction_name,
    is_built_in,
    reveals_of,
)
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_GROUP_CELLS, MAX_HORIZON

# Whether each kind of feedback shows the curves on a win, and on a loss.
CURVES_SHOWN = {"full": (True, True), "censored": (True, False), "bandit": (False, False)}


def _required(name: str, given: object) -> object:
    if given is None:
        raise UsageError(
            f"Problem needs {name}. Write, for example: "
            "Problem(bids=[0, 0.5, 1], horizon=1000, budget=100, ros_target=1, max_value=2)."
        )
    return given


def _money(name: str, given: object) -> float:
    """A budget may be all spent, or infinite."""
    is_infinite = isinstance(given, numbers.Real) and float(given) == math.inf
    return math.inf if is_infinite else checks.number(name, given, low=0)


def _budget_and_rate(budget: object, budget_rate: object, horizon: int) -> tuple[float, float]:
    """The whole episode's budget and the budget per round, from either or both."""
    if budget is None:
        rate = _money("budget_rate", _required("budget", budget_rate))
        return rate * horizon, rate
    total = _money("budget", budget)
    if budget_rate is None:
        rate = total / horizon
        # Scoring compares the spend with rate * horizon. If that rounds down, spending the budget would break it.
        if rate * horizon < total:
            rate = math.nextafter(rate, math.inf)
        return total, rate
    rate = _money("budget_rate", budget_rate)
    if not math.isclose(rate * horizon, total, rel_tol=1e-6):
        warnings.warn(
            f"budget is {total:g}, but budget_rate times horizon is {rate * horizon:g}. Some agents pace by one and "
            "some by the other; give only one of them.",
            stacklevel=3,
        )
    return total, rate


def _charges_losers(auction: str, given: object) -> bool:
    """Whether losers pay. A built-in auction decides that; for any other the user may say."""
    by_the_rules = charges_losers_in(auction)
    if given is None:
        return by_the_rules
    charges_losers = checks.flag("charges_losers", given)
    if is_built_in(auction) and charges_losers != by_the_rules:
        raise UsageError(f"charges_losers is {by_the_rules} in the auction {auction!r}; leave it out.")
    return charges_losers


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """What a bidder may know before an episode's first round, in the user's units.

    An env holds it as `env.unwrapped.problem`. The bidder wants the most value, with total spend at most `budget`
    and `ros_target` times total spend at most total value.

    To drive an agent with no env, build one yourself. Only five arguments are needed, and all are checked::

        Problem(bids=[0, 0.5, 1], horizon=1000, budget=100, ros_target=1, max_value=2)

    `budget_rate` may stand in for `budget`. By default the auction is second price, with ties won, full feedback, no
    hard budget and no signal, and `max_bid` is the top bid.

    Attributes:
        bids: the bids that may be placed, rising from 0. An action is an index into this read-only array.
        horizon: T, the number of rounds.
        budget: the most that should be spent over the whole episode.
        budget_rate: rho, the budget per round.
        ros_target: the value that each unit of spend must bring. 0 means that there is only a budget.
        max_bid: no bid is above this. Observations give money in units of it.
        max_value: no impression is worth more than this. Observations give value in units of it.
        auction: the name of the mechanism, such as "second_price".
        charges_losers: whether a bid that loses is paid too.
        ties: what a bid that equals a rival's does: "win", "lose" or "split".
        feedback: when an auction's curves are shown: always ("full"), on a win ("censored") or never ("bandit").
        hard_budget: whether a bid is lowered to the highest that the budget left covers. If not, the bidder can
            overspend, and that counts against it.
        signal_size: how many numbers the bidder is shown about an auction before it bids.
        signal_scale: the largest that any of those numbers can be.
        value_delay: the `Delay` with which a win's value arrives, or None if it does so at once. It may be given in
            any form that the env takes.
    """

    bids: Floats
    horizon: int
    budget: float
    budget_rate: float
    ros_target: float
    max_bid: float
    max_value: float
    auction: str
    charges_losers: bool
    ties: str
    feedback: str
    hard_budget: bool
    signal_size: int = 0
    signal_scale: float = 1.0
    value_delay: Delay | None = None

    def __init__(
        self,
        bids: Any,
        horizon: int,
        budget: float | None = None,
        budget_rate: float | None = None,
        ros_target: float | None = None,
        max_bid: float | None = None,
        max_value: float | None = None,
        auction: str = "second_price",
        charges_losers: bool | None = None,
        ties: str = "win",
        feedback: str = "full",
        hard_budget: bool = False,
        signal_size: int = 0,
        signal_scale: float = 1.0,
        value_delay: Any = None,
    ) -> None:
        grid, money_bound = bid_grid(bids, max_bid, needs_zero=False)
        rounds = checks.integer("horizon", horizon, low=1, high=MAX_HORIZON)
        total_budget, rate = _budget_and_rate(budget, budget_rate, rounds)
        check_auction_name(auction)
        # The class is frozen, so its fields cannot be assigned in the usual way.
        vars(self).update(
            bids=grid,
            horizon=rounds,
            budget=total_budget,
            budget_rate=rate,
            ros_target=checks.number("ros_target", _required("ros_target", ros_target), low=0),
            max_bid=money_bound,
            max_value=checks.positive("max_value", _required("max_value", max_value)),
            auction=auction,
            charges_losers=_charges_losers(auction, charges_losers),
            ties=checks.choice("tie rule", ties, TIE_SHARES),
            feedback=checks.choice("feedback", feedback, CURVES_SHOWN),
            hard_budget=checks.flag("hard_budget", hard_budget),
            signal_size=checks.integer("signal_size", signal_size, low=0, high=MAX_GROUP_CELLS),
            signal_scale=checks.positive("signal_scale", signal_scale),
            value_delay=make_delay(value_delay, rounds),
        )

    @property
    def scaled_budget_rate(self) -> float:
        """The budget per round (rho), with money in units of `max_bid`."""
        return self.budget_rate / self.max_bid

    @property
    def scaled_target(self) -> float:
        """The RoS target (tau), with money in units of `max_bid` and value in units of `max_value`."""
        return self.ros_target * self.max_bid / self.max_value

    @cached_property
    def reveals(self) -> Reveals:
        """What a bidder can deduce from the rules of this auction."""
        return reveals_of(self.auction)

    def __getstate__(self) -> dict[str, object]:
        # The process that unpickles this may not have registered the auction, so `reveals` is looked up first.
        return vars(self) | {"reveals": self.reveals}

    @cached_property
    def action_space(self) -> spaces.Space[object]:
        """The env's action space, with one action for each bid."""
        return spaces.Discrete(len(self.bids))

    @cached_property
    def observation_layout(self) -> dict[str, observation.Field]:
        """The observation's parts by name. `observation[field.slice] * field.scale` is in the user's units."""
        return observation.layout(
            terms_of(self), bids=len(self.bids), signals=self.signal_size, signal_scale=self.signal_scale
        )


def terms_of(problem: Problem) -> observation.ObservationTerms:
    """Pick out the numbers that scale an episode's observations."""
    return observation.ObservationTerms(
        horizon=float(problem.horizon),
        budget=problem.budget,
        ros_target=problem.ros_target,
        max_bid=problem.max_bid,
        max_value=problem.max_value,
        scaled_rate=min(problem.scaled_budget_rate, observation.LIMIT),
        scaled_target=min(problem.scaled_target, observation.LIMIT),
    )


class Feedback(NamedTuple):
    """One round as the bidder saw it, in the user's units and full precision.

    An env holds the latest as `env.unwrapped.last_feedback`, and an agent's `learn` takes it.

    Attributes:
        action: the index of the bid really placed, which a hard budget may have lowered.
        bid: that bid, in money.
        won: whether it won the impression.
        spend: what it paid. This is 0 on a loss, unless the auction charges losers.
        value: the impression's value if won, else 0. Under a delay it is what arrived in this round, from any win.
        curves: what every bid would have done in this auction, of shape (3, bids), or None where the kind of
            feedback hides it. `allocation`, `price` and `payment` give its rows.
    """

    action: int
    bid: float
    won: bool
    spend: float
    value: float
    curves: Floats | None

    @property
    def allocation(self) -> Floats | None:
        """Each bid's chance to win this auction, x_t(b), or None if the curves are hidden."""
        return None if self.curves is None else self.curves[ALLOCATION]

    @property
    def price(self) -> Floats | None:
        """What each bid would have paid on a win, p_t(b), or None if the curves are hidden."""
        return None if self.curves is None else self.curves[PRICE]

    @property
    def payment(self) -> Floats | None:
        """What each bid would have paid on average, q_t(b), or None if the curves are hidden."""
        return None if self.curves is None else self.curves[PAYMENT]
