"""Mechanisms: from competing bids to the curves x(.), p(.) and q(.)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Elementwise, Floats
from ucbros_gym.core.checks import UsageError

ALLOCATION, PRICE, PAYMENT = range(3)
TIE_SHARES = {"win": 1.0, "lose": 0.0, "split": 0.5}
CHUNK_CELLS = 2**18


class Reveals(NamedTuple):
    """What a bidder can deduce from an auction's rules. Agents use it to learn more from little feedback.

    Attributes:
        rival_bid: a winner pays the highest competing bid. So its price shows what every other bid would have done,
            and it is best to bid what the impression is worth.
        own_price: the price is the bid itself, so it need not be learnt.
        lower_bids: a bid wins whenever a lower one would have. So the curves seen on its wins are a fair sample for
            all lower bids.
    """

    rival_bid: bool = False
    own_price: bool = False
    lower_bids: bool = False


class Mechanism(ABC):
    """An auction's rules. A subclass writes `curves`; the envs, the oracle and the runner follow from it.

    Attributes:
        slots: how many competing bids matter.
        charges_losers: whether p(b) is paid on a loss too.
        reveals: what a bidder may deduce from these rules; by default, nothing. A subclass may change the rules, so
            it does not inherit this.
    """

    slots = 1
    charges_losers = False
    reveals = Reveals()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.reveals = vars(cls).get("reveals", Reveals())

    def __init__(self, reserve: float = 0.0, ties: str = "win") -> None:
        self.reserve = checks.number("reserve", reserve, 0)
        self.ties = checks.choice("tie rule", ties, TIE_SHARES)

    @abstractmethod
    def curves(self, bids: Floats, rivals: Floats) -> tuple[Floats, Floats]:
        """The chance to win and the price, each of shape (auctions, bids).

        `rivals` has a row for each auction, holding its competing bids from the highest down.
        """

    def table(self, bids: Floats, rivals: Floats) -> Floats:
        """x, p and q together, of shape (auctions, 3, bids)."""
        table = np.empty((len(rivals), 3, len(bids)))
        allocation, price, payment = table.swapaxes(0, 1)
        allocation[:], price[:] = self.curves(bids, rivals)
        payment[:] = price if self.charges_losers else allocation * price
        if not (allocation.min() >= 0 and allocation.max() <= 1 and price.min() >= 0 and (price <= bids).all()):
            raise UsageError(
                f"{type(self).__name__}.curves must give chances in [0, 1], and prices from 0 up to the bid."
            )
        return table

    def expected(self, bids: Floats, rivals: Floats, chance: Floats, value: Floats) -> Floats:
        """E[x], E[q] and E[v x], of shape (3, bids), over auctions with these chances and mean values."""
        totals = np.zeros((3, len(bids)))
        step = max(1, CHUNK_CELLS // len(bids))
        for start in range(0, len(rivals), step):
            rows = slice(start, start + step)
            table = self.table(bids, rivals[rows])
            totals[0] += chance[rows] @ table[:, ALLOCATION]
            totals[1] += chance[rows] @ table[:, PAYMENT]
            totals[2] += (chance[rows] * value[rows]) @ table[:, ALLOCATION]
        return totals


class SingleSlot(Mechanism):
    """The highest bid at or above the reserve wins."""

    @abstractmethod
    def charge(self, bid: Elementwise, rival: Elementwise) -> Elementwise:
        """The price. It depends on the bid or on the rival, not both, which lets `expected` use sums."""

    def curves(self, bids: Floats, rivals: Floats) -> tuple[Floats, Floats]:
        highest = rivals[:, :1]
        admitted = bids >= self.reserve
        allocation = ((bids > highest) + TIE_SHARES[self.ties] * (bids == highest)) * admitted
        return allocation, self.charge(bids, highest) * (admitted if self.charges_losers else allocation > 0)

    def expected(self, bids: Floats, rivals: Floats, chance: Floats, value: Floats) -> Floats:
        highest, share, admitted = rivals[:, 0], TIE_SHARES[self.ties], bids >= self.reserve
        first_level, first_above = (np.searchsorted(bids, highest, side=side) for side in ("left", "right"))

        def over_wins(amount: Floats) -> Floats:
            mass = share * np.bincount(first_level, amount, len(bids) + 1)
            mass += (1 - share) * np.bincount(first_above, amount, len(bids) + 1)
            return np.asarray(np.cumsum(mass[:-1]) * admitted)

        allocation = over_wins(chance)
        own_part = self.charge(bids, 0.0) - self.charge(0.0, 0.0)
        payment = own_part * (chance.sum() * admitted if self.charges_losers else allocation)
        payment += over_wins(chance * self.charge(0.0, highest))
        return np.array([allocation, payment, over_wins(chance * value)])


class SecondPrice(SingleSlot):
    """The winner pays the highest competing bid, or the reserve if that is more."""

    reveals = Reveals(rival_bid=True, lower_bids=True)

    def charge(self, bid: Elementwise, rival: Elementwise) -> Elementwise:
        return np.maximum(rival, self.reserve)


class FirstPrice(SingleSlot):
    """The winner pays its bid."""

    reveals = Reveals(own_price=True, lower_bids=True)

    def charge(self, bid: Elementwise, rival: Elementwise) -> Elementwise:
        return bid


class AllPay(FirstPrice):
    """Every bid at or above the reserve is paid, won or lost."""

    charges_losers = True
    reveals = Reveals(own_price=True, lower_bids=True)


class Position(Mechanism):
    """Generalised second price: slot k is clicked at `click_rates[k]`, and a click costs the next bid down."""

    reveals = Reveals(lower_bids=True)

    def __init__(self, reserve: float = 0.0, ties: str = "win", click_rates: Sequence[float] = (1.0, 0.6, 0.3)) -> None:
        super().__init__(reserve, ties)
        self.click_rates = rates = checks.vector("click_rates", click_rates)
        if len(rates) > 10 or rates[0] > 1 or rates[-1] <= 0 or (np.diff(rates) > 0).any():
            raise UsageError("click_rates must be 1 to 10 numbers in (0, 1], from the best slot down.")
        self.slots = len(rates)

    def curves(self, bids: Floats, rivals: Floats) -> tuple[Floats, Floats]:
        above = (rivals[:, :, None] > bids).sum(axis=1)
        level_or_above = (rivals[:, :, None] >= bids).sum(axis=1)
        best = level_or_above if self.ties == "lose" else above
        worst = above if self.ties == "win" else level_or_above
        chance_of_rank = (bids >= self.reserve) / (worst - best + 1)
        allocation, payment = np.zeros((2, len(rivals), len(bids)))
        for rank, rate in enumerate(self.click_rates[: rivals.shape[1] + 1]):
            clicks = rate * chance_of_rank * ((best <= rank) & (rank <= worst))
            next_bid = rivals[:, rank, None] if rank < rivals.shape[1] else 0.0
            allocation += clicks
            payment += clicks * np.maximum(next_bid, self.reserve)
        price = np.divide(payment, allocation, out=np.zeros_like(payment), where=allocation > 0)
        # The minima only remove rounding.
        return np.minimum(allocation, 1.0), np.minimum(price, bids)


_MECHANISMS: dict[str, Callable[..., Mechanism]] = {
    "second_price": SecondPrice,
    "first_price": FirstPrice,
    "all_pay": AllPay,
    "position": Position,
}


def register_mechanism(name: str, factory: Callable[..., Mechanism]) -> None:
    """Make `auction=name` build `factory(reserve, ties, **options)`."""
    if name in _MECHANISMS and _MECHANISMS[name].__module__ == __name__:
        raise UsageError(f"The auction {name!r} is built in; register yours under another name.")
    _MECHANISMS[name] = factory


def reveals_of(auction: str) -> Reveals:
    """What the mechanism that is registered under the name `auction` reveals."""
    return getattr(_MECHANISMS.get(auction), "reveals", Reveals())


def is_built_in(mechanism: Mechanism) -> bool:
    return type(mechanism).__module__ == __name__


def make_mechanism(auction: object, reserve: float, ties: str) -> Mechanism:
    return checks.named("auction", auction, _MECHANISMS, reserve, ties)
