"""Mechanisms: from competing bids to an auction's curves.

A curve has one entry for each bid b that the bidder could place. There are three:

- the allocation x(b), which is the chance to win;
- the price p(b), which is paid on a win, and in some auctions on a loss too;
- the payment q(b), which is what the bid pays on average.
"""

import difflib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Elementwise, Floats, Ints
from ucbros_gym.core.checks import UsageError

# The rows of one auction's curves, as `Mechanism.table` gives them.
ALLOCATION = 0
PRICE = 1
PAYMENT = 2
CURVE_ROWS = 3
# How alike two names must be, from 0 to 1, for one to count as a misspelling of the other.
_MISSPELLING_LIKENESS = 0.85

# The rows of what `Mechanism.expected` gives: E[x], E[q] and E[v x].
EXPECTED_ALLOCATION = 0
EXPECTED_PAYMENT = 1
EXPECTED_VALUE = 2
_EXPECTED_COUNT = 3

# The chance to win a tie, under each tie rule.
TIE_SHARES = {"win": 1.0, "lose": 0.0, "split": 0.5}
# The most auctions times bids whose curves are computed at once. It keeps a table to a few megabytes.
CHUNK_CELLS = 2**18
# Each slot of a position auction adds a rival, which multiplies the kinds of auction that the oracle sums over.
_MAX_SLOTS = 10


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

    Give the subclass a name with `register_mechanism`. `examples/my_market.py` has a whole one.

    Args:
        reserve: the lowest bid that can win or pay, in the user's money.
        ties: what a bid that equals a rival's does: "win", "lose" or "split".

    Attributes:
        reserve: as given. `curves` must apply it.
        ties: as given. `curves` must apply it.
        slots: how many competing bids matter.
        charges_losers: whether p(b) is paid on a loss too.
        reveals: what a bidder may deduce from these rules; by default, nothing. A subclass may change the rules, so
            it does not inherit this.
    """

    slots = 1
    charges_losers = False
    reveals = Reveals()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "reveals" not in vars(cls):
            cls.reveals = Reveals()

    def __init__(self, reserve: float = 0.0, ties: str = "win") -> None:
        self.reserve = checks.number("reserve", reserve, low=0)
        self.ties = checks.choice("tie rule", ties, TIE_SHARES)

    @abstractmethod
    def curves(self, bids: Floats, rivals: Floats) -> tuple[Floats, Floats]:
        """Work out what every bid would do in each of many auctions.

        Args:
            bids: the bids that the bidder may place, rising from 0.
            rivals: a row for each auction, holding its competing bids from the highest down.

        Returns:
            The chance to win, in [0, 1], and the price, from 0 up to the bid. Each has shape (auctions, bids).
        """

    def table(self, bids: Floats, rivals: Floats) -> Floats:
        """Call `curves`, check what it gives, and add the expected payment.

        Args:
            bids: the bids that the bidder may place, rising from 0.
            rivals: a row for each auction, holding its competing bids from the highest down.

        Returns:
            An array of shape (auctions, 3, bids). `ALLOCATION`, `PRICE` and `PAYMENT` index its middle axis.
        """
        table = np.empty((len(rivals), CURVE_ROWS, len(bids)))
        # These three are views, so writing to them fills the table.
        allocation = table[:, ALLOCATION]
        price = table[:, PRICE]
        payment = table[:, PAYMENT]
        allocation[:], price[:] = self.curves(bids, rivals)
        payment[:] = price if self.charges_losers else allocation * price

        chances_are_valid = allocation.min() >= 0 and allocation.max() <= 1
        prices_are_valid = price.min() >= 0 and (price <= bids).all()
        if not (chances_are_valid and prices_are_valid):
            raise UsageError(
                f"{type(self).__name__}.curves must give chances in [0, 1], and prices from 0 up to the bid."
            )
        return table

    def expected(self, bids: Floats, rivals: Floats, chance: Floats, value: Floats) -> Floats:
        """Sum the curves over many auctions, each weighted by its chance. The oracle is solved from these sums.

        Args:
            bids: the bids that the bidder may place, rising from 0.
            rivals: a row for each auction, holding its competing bids from the highest down.
            chance: each auction's share of the rounds. For a part of a market these sum to less than 1.
            value: each auction's mean value.

        Returns:
            E[x], E[q] and E[v x], as an array of shape (3, bids).
        """
        totals = np.zeros((_EXPECTED_COUNT, len(bids)))
        auctions_at_once = max(1, CHUNK_CELLS // len(bids))
        for start in range(0, len(rivals), auctions_at_once):
            rows = slice(start, start + auctions_at_once)
            table = self.table(bids, rivals[rows])
            totals[EXPECTED_ALLOCATION] += chance[rows] @ table[:, ALLOCATION]
            totals[EXPECTED_PAYMENT] += chance[rows] @ table[:, PAYMENT]
            totals[EXPECTED_VALUE] += (chance[rows] * value[rows]) @ table[:, ALLOCATION]
        return totals

    def _expected_by_group(
        self, bids: Floats, rivals: Floats, chance: Floats, value: Floats, group: Ints, group_count: int
    ) -> Floats:
        """`expected` over the auctions of each group, which may have none. The shape is (3, groups, bids)."""
        in_group_order = np.argsort(group, kind="stable")
        later_group_starts = np.searchsorted(group[in_group_order], np.arange(1, group_count))
        parts = np.split(in_group_order, later_group_starts)
        return np.stack([self.expected(bids, rivals[part], chance[part], value[part]) for part in parts], axis=1)


class SingleSlot(Mechanism):
    """The highest bid at or above the reserve wins. A subclass writes `charge`."""

    @abstractmethod
    def charge(self, bid: Elementwise, rival: Elementwise) -> Elementwise:
        """The price. It must depend on the bid or on the rival, not both, since `expected` sums the two apart.

        `rival` is the highest competing bid.
        """

    def curves(self, bids: Floats, rivals: Floats) -> tuple[Floats, Floats]:
        highest_rival = rivals[:, :1]  # A column, so that comparing it with the bids gives a row for each auction.
        meets_reserve = bids >= self.reserve
        beats_rival = bids > highest_rival
        ties_rival = bids == highest_rival
        allocation = (beats_rival + TIE_SHARES[self.ties] * ties_rival) * meets_reserve
        may_pay = meets_reserve if self.charges_losers else allocation > 0
        price = self.charge(bids, highest_rival) * may_pay
        return allocation, price

    def expected(self, bids: Floats, rivals: Floats, chance: Floats, value: Floats) -> Floats:
        return self._running_sums(bids, rivals, chance, value, np.zeros(len(chance), np.int64), group_count=1)[:, 0]

    def _expected_by_group(
        self, bids: Floats, rivals: Floats, chance: Floats, value: Floats, group: Ints, group_count: int
    ) -> Floats:
        if type(self).expected is not SingleSlot.expected:
            return super()._expected_by_group(bids, rivals, chance, value, group, group_count)
        return self._running_sums(bids, rivals, chance, value, group, group_count)

    def _running_sums(
        self, bids: Floats, rivals: Floats, chance: Floats, value: Floats, group: Ints, group_count: int
    ) -> Floats:
        """A bid wins every auction that a lower bid wins. So no table of auctions times bids is needed."""
        highest_rival = rivals[:, 0]
        tie_share = TIE_SHARES[self.ties]
        meets_reserve = bids >= self.reserve
        bins = len(bids) + 1  # The extra bin of each group is for the auctions that no bid wins.
        first_to_match = group * bins + np.searchsorted(bids, highest_rival, side="left")
        first_to_beat = group * bins + np.searchsorted(bids, highest_rival, side="right")

        def sum_over_wins(amounts: Floats) -> Floats:
            """Given an amount for each auction, the total for each group and bid over the auctions that it wins."""
            first_won = np.zeros(group_count * bins)
            for share, cells in ((tie_share, first_to_match), (1 - tie_share, first_to_beat)):
                if share > 0:
                    first_won += share * np.bincount(cells, weights=amounts, minlength=len(first_won))
            return np.asarray(first_won.reshape(group_count, bins)[:, :-1].cumsum(axis=1) * meets_reserve)

        allocation = sum_over_wins(chance)
        value_won = sum_over_wins(chance * value)

        # The price is split into a part that the bid sets and a part that the rival sets.
        price_from_bid = self.charge(bids, 0.0) - self.charge(0.0, 0.0)
        price_from_rival = self.charge(0.0, highest_rival)
        chance_to_pay = allocation
        if self.charges_losers:
            shares: Any = np.bincount(group, weights=chance, minlength=group_count)
            chance_to_pay = shares[:, np.newaxis] * meets_reserve
        payment = price_from_bid * chance_to_pay + sum_over_wins(chance * price_from_rival)
        return np.array([allocation, payment, value_won])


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
    """Generalised second price: the bids are ranked into slots, a click is a win, and it costs the next bid down.

    Args:
        reserve: the lowest bid that can take a slot, and the least that a click costs.
        ties: whether a bid ranks above equal rivals ("win"), below them ("lose") or at random among them ("split").
        click_rates: the chance of a click in each slot, from the best slot down.
    """

    reveals = Reveals(lower_bids=True)

    def __init__(self, reserve: float = 0.0, ties: str = "win", click_rates: Sequence[float] = (1.0, 0.6, 0.3)) -> None:
        super().__init__(reserve, ties)
        rates = checks.vector("click_rates", click_rates)
        are_chances = rates.min() > 0 and rates.max() <= 1
        ever_rise = (np.diff(rates) > 0).any()
        if len(rates) > _MAX_SLOTS or not are_chances or ever_rise:
            raise UsageError(f"click_rates must be 1 to {_MAX_SLOTS} numbers in (0, 1], from the best slot down.")
        self.click_rates = rates
        self.slots = len(rates)

    def curves(self, bids: Floats, rivals: Floats) -> tuple[Floats, Floats]:
        auction_count, rival_count = rivals.shape
        # A bid's rank is the number of rivals ahead of it, so rank 0 takes the best slot. Where ties are split, each
        # rank from the best that the bid can get to the worst is equally likely.
        rivals_above = (rivals[:, :, np.newaxis] > bids).sum(axis=1)
        rivals_level_or_above = (rivals[:, :, np.newaxis] >= bids).sum(axis=1)
        best_rank = rivals_level_or_above if self.ties == "lose" else rivals_above
        worst_rank = rivals_above if self.ties == "win" else rivals_level_or_above
        meets_reserve = bids >= self.reserve
        chance_of_rank = meets_reserve / (worst_rank - best_rank + 1)

        allocation = np.zeros((auction_count, len(bids)))
        payment = np.zeros((auction_count, len(bids)))
        reachable_rates = self.click_rates[: rival_count + 1]  # At worst, a bid ranks just below the last rival.
        for rank, click_rate in enumerate(reachable_rates):
            can_get_rank = (best_rank <= rank) & (rank <= worst_rank)
            clicks = click_rate * chance_of_rank * can_get_rank
            next_bid_down = rivals[:, rank, np.newaxis] if rank < rival_count else 0.0
            allocation += clicks
            payment += clicks * np.maximum(next_bid_down, self.reserve)
        price = np.divide(payment, allocation, out=np.zeros_like(payment), where=allocation > 0)
        # Rounding can carry a chance just past 1, or a price just past its bid, and `table` would refuse either.
        return np.minimum(allocation, 1.0), np.minimum(price, bids)


MECHANISMS: dict[str, Callable[..., Mechanism]] = {
    "second_price": SecondPrice,
    "first_price": FirstPrice,
    "all_pay": AllPay,
    "position": Position,
}
_BUILT_IN_NAMES = tuple(MECHANISMS)


def register_mechanism(name: str, factory: Callable[..., Mechanism]) -> None:
    """Let envs use a mechanism of your own, as `auction=name` or `auction={"name": name, option: ...}`.

    Args:
        name: any name but that of a built-in auction. Registering a name again replaces the earlier mechanism.
        factory: a subclass of `Mechanism`, or a function that returns an instance of one. It is called as
            `factory(reserve, ties, **options)`.

    Raises:
        UsageError: if the name is built in.
    """
    if is_built_in(name):
        raise UsageError(f"The auction {name!r} is built in; register yours under another name.")
    MECHANISMS[name] = factory


def reveals_of(auction: str) -> Reveals:
    """What a bidder can deduce from the rules of a named auction.

    An unknown name reveals nothing, and neither does a factory that has no `reveals`, such as a plain function.
    """
    factory = MECHANISMS.get(auction)
    reveals = getattr(factory, "reveals", None)
    return reveals if isinstance(reveals, Reveals) else Reveals()


def charges_losers_in(auction: str) -> bool:
    """Whether a named auction charges bids that lose. An unknown one is taken not to."""
    return bool(getattr(MECHANISMS.get(auction), "charges_losers", False))


def is_built_in(auction: str) -> bool:
    return auction in _BUILT_IN_NAMES


def registered_mechanisms() -> dict[str, Callable[..., Mechanism]]:
    """The factories that users have registered so far, by name."""
    return {name: factory for name, factory in MECHANISMS.items() if not is_built_in(name)}


def check_auction_name(auction: object) -> None:
    """Refuse a misspelling of a known auction, and warn of any other unknown one.

    An agent can play an auction whose rules it does not know, but it learns more slowly.
    """
    if isinstance(auction, str) and auction in MECHANISMS:
        return
    error = checks.unknown("auction", auction, MECHANISMS)
    is_misspelt = difflib.get_close_matches(str(auction).casefold(), _BUILT_IN_NAMES, cutoff=_MISSPELLING_LIKENESS)
    if is_misspelt or not isinstance(auction, str):
        raise error
    warnings.warn(f"{error} Agents will assume nothing about its rules.", stacklevel=3)


def make_mechanism(auction: object, reserve: float, ties: str) -> Mechanism:
    """Build a mechanism from a registered name, or from a dict of `name` and the mechanism's own options."""
    return checks.named("auction", auction, MECHANISMS, reserve, ties)
