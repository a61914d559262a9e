"""From an env's arguments to the campaign of each episode."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ucbros_gym.auction.mechanisms import Mechanism, make_mechanism
from ucbros_gym.auction.problem import CURVES_SHOWN, Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_BIDS, MAX_HORIZON
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Auctioneer, Campaign, solve_exactly
from ucbros_gym.markets.base import Market
from ucbros_gym.markets.catalogue import make_market
from ucbros_gym.markets.competition import competition_weights, histogram_weights
from ucbros_gym.markets.synthetic import MarketArguments
from ucbros_gym.markets.values import make_noise, value_bounds

Arguments = Mapping[str, Any]

COMMON: Arguments = {
    "bids": 21,
    "max_bid": None,
    "max_value": None,
    "auction": "second_price",
    "reserve": 0.0,
    "ties": "win",
    "budget_rate": None,
    "budget": None,
    "ros_target": 1.0,
    "horizon": 10_000,
    "hard_budget": False,
    "feedback": "full",
}
_ALTERNATIVES = (("budget", "budget_rate"), ("competition", "histogram"))


def overridden(*layers: Arguments) -> dict[str, Any]:
    """Each layer over those before it. Giving one of two alternatives drops the other."""
    arguments: dict[str, Any] = {}
    for layer in layers:
        for pair in _ALTERNATIVES:
            named = [name for name in pair if layer.get(name) is not None]
            if len(named) == 2:
                raise UsageError(f"Both {pair[0]} and {pair[1]} were given; keep one of them.")
            if named:
                arguments = {name: each for name, each in arguments.items() if name not in pair}
        arguments.update(layer)
    return arguments


def merged(defaults: Arguments, *layers: Arguments) -> dict[str, Any]:
    """Every argument that `defaults` names, and no other."""
    arguments = dict.fromkeys(defaults) | overridden(defaults, *layers)
    for name in arguments:
        checks.choice("env argument", name, defaults)
    return arguments


class Scenario(ABC):
    """A family of campaigns. `DEFAULTS` lists every argument that it takes."""

    DEFAULTS: ClassVar[Arguments]

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        self.arguments = merged(self.DEFAULTS, preset, given)

    @abstractmethod
    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        """The campaign of an episode that is reset with these streams and options."""


def bid_grid(bids: Any, max_bid: object, default_max: float = 1.0) -> tuple[Floats, float]:
    """The bids, and the bound that money is scaled by."""
    if not isinstance(bids, list | tuple | range | np.ndarray):
        count = checks.integer("bids, unless it is a list,", bids, 2, MAX_BIDS)
        top = default_max if max_bid is None else checks.positive("max_bid", max_bid)
        return read_only(np.append(np.arange(count - 1) * top / (count - 1), top)), top
    checks.integer("The number of bids", len(bids), 2, MAX_BIDS)
    grid = checks.vector("bids", bids)
    if grid[0] != 0:
        raise UsageError(f"bids must start at 0, not {grid[0]:g}; put 0 first, so that the bidder can abstain.")
    if (np.diff(grid) <= 0).any():
        raise UsageError("bids must increase; sort them and remove repeats.")
    return read_only(grid), float(grid[-1]) if max_bid is None else checks.number("max_bid", max_bid, grid[-1])


def snap(prices: Floats, bids: Floats) -> Floats:
    """Move prices that miss a bid only by rounding onto it, so that ties are ties in any money unit."""
    nearest = bids[np.searchsorted(bids, prices * (1 - 1e-12)).clip(max=len(bids) - 1)]
    return np.where(abs(nearest - prices) <= 1e-12 * prices, nearest, prices)


def mechanism_of(arguments: Arguments, bids: Floats) -> Mechanism:
    reserve = snap(np.array([checks.number("reserve", arguments["reserve"], 0)]), bids)
    return make_mechanism(arguments["auction"], float(reserve[0]), arguments["ties"])


def horizon_of(arguments: Arguments) -> int:
    return checks.integer("horizon", arguments["horizon"], 1, MAX_HORIZON)


def problem_of(
    arguments: Arguments,
    mechanism: Mechanism,
    bids: Floats,
    max_bid: float,
    max_value: float,
    market: Market | None = None,
) -> Problem:
    horizon, auction = horizon_of(arguments), arguments["auction"]
    if arguments["budget"] is not None:
        budget = checks.positive("budget", arguments["budget"])
        rate = budget / horizon
        if rate * horizon < budget:  # or spending exactly the budget would count as a violation
            rate = math.nextafter(rate, math.inf)
    else:
        # A rate of max_bid can never bind.
        rate = max_bid if arguments["budget_rate"] is None else checks.positive("budget_rate", arguments["budget_rate"])
        budget = rate * horizon
    return Problem(
        bids=bids,
        horizon=horizon,
        budget=budget,
        budget_rate=rate,
        ros_target=checks.number("ros_target", arguments["ros_target"], 0),
        max_bid=max_bid,
        max_value=max_value,
        auction=auction["name"] if isinstance(auction, Mapping) else auction,
        charges_losers=bool(mechanism.charges_losers),
        ties=arguments["ties"],
        feedback=checks.choice("feedback", arguments["feedback"], CURVES_SHOWN),
        hard_budget=checks.flag("hard_budget", arguments["hard_budget"]),
        signal_size=0 if market is None or market.signals is None else market.signals.shape[1],
        signal_scale=1.0 if market is None else market.signal_scale,
    )


def synthetic_campaign(arguments: Arguments, auctioneer: Auctioneer | None = None) -> Campaign:
    if arguments["histogram"] is None:
        bids, max_bid = bid_grid(arguments["bids"], arguments["max_bid"])
        prices, weights = bids, competition_weights(arguments["competition"], bids)
    else:
        weights = histogram_weights(arguments["histogram"], arguments["histogram_key"])
        checks.integer("The number of counts in a histogram", len(weights), 2, MAX_BIDS)
        prices = np.arange(len(weights)) * checks.positive("histogram_step", arguments["histogram_step"])
        bids, max_bid = bid_grid(arguments["bids"], arguments["max_bid"], float(prices[-1]))
        prices = snap(prices, bids)
    mean_value, max_value = value_bounds(arguments["mean_value"], arguments["max_value"])
    mechanism = mechanism_of(arguments, bids)
    market_arguments = MarketArguments(
        prices=prices,
        competition=weights,
        slots=mechanism.slots,
        mean_value=mean_value,
        max_value=max_value,
        value_slope=checks.number("value_slope", arguments["value_slope"]),
        noise=make_noise(arguments["value_distribution"]),
        horizon=horizon_of(arguments),
    )
    market = make_market(arguments["market"], market_arguments)
    problem = problem_of(arguments, mechanism, bids, max_bid, max_value, market)
    return Campaign(problem, market, auctioneer or Auctioneer(mechanism, problem, market.law.rivals), solve_exactly)


class Synthetic(Scenario):
    """The same synthetic campaign in every episode."""

    DEFAULTS: ClassVar[Arguments] = {
        **COMMON,
        "competition": "uniform",
        "histogram": None,
        "histogram_key": "price_counter_train",
        "histogram_step": 1.0,
        "mean_value": 0.4,
        "value_distribution": "beta",
        "value_slope": 0.0,
        "market": "stationary",
    }

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        super().__init__(preset, given)
        self._campaign = synthetic_campaign(self.arguments)

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        return self._campaign


class Random(Scenario):
    """A new market, budget and target in every episode. An argument that is given is held fixed."""

    DEFAULTS: ClassVar[Arguments] = {
        **Synthetic.DEFAULTS,
        **dict.fromkeys(["competition", "mean_value", "auction", "ros_target"]),
        "horizon": 1_000,
    }

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        super().__init__(preset, given)
        arguments = self.arguments
        example = synthetic_campaign(
            self._draw(np.random.default_rng(0), 1.0, value_bounds(0, arguments["max_value"])[1])
        )
        self._bounds = example.problem.max_bid, example.problem.max_value
        self._auctioneers: dict[str, Auctioneer] = {}

    def _draw(self, rng: np.random.Generator, max_bid: float, max_value: float) -> Arguments:
        price, spread, value, auction, rate, target = rng.random(6).tolist()
        mean_price, concentration = 0.2 + 0.4 * price, 4 + 8 * spread
        shape = {"a": mean_price * concentration, "b": (1 - mean_price) * concentration}
        drawn = {
            "competition": {"name": "beta_binomial", **shape},
            "mean_value": (0.3 + 0.4 * value) * max_value,
            "auction": "second_price" if auction < 0.5 else "first_price",
            "budget_rate": 0.03 * 10**rate * max_bid,
            "ros_target": 0.6 * 2.5**target * max_value / max_bid,
        }
        return {
            **self.arguments,
            **{name: each for name, each in drawn.items() if self.arguments[name] is None},
        }

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        arguments = self._draw(streams.scenario, *self._bounds)
        # Built-in markets on one grid have the same kinds of auction, so they can share a table.
        key = str(arguments["auction"])
        campaign = synthetic_campaign(arguments, self._auctioneers.get(key))
        if arguments["market"] == "stationary":
            self._auctioneers[key] = campaign.auctioneer
        return campaign
