"""From an env's arguments to the campaign of each episode."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ucbros_gym.auction.bids import bid_grid
from ucbros_gym.auction.mechanisms import Mechanism, make_mechanism
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_BIDS, MAX_HORIZON
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Auctioneer, Campaign, solve_exactly
from ucbros_gym.markets.base import Market
from ucbros_gym.markets.catalogue import make_market
from ucbros_gym.markets.competition import competition_weights, histogram_weights
from ucbros_gym.markets.synthetic import MarketArguments, PhasedMarket
from ucbros_gym.markets.values import make_noise, value_bounds

Arguments = Mapping[str, Any]

# The arguments that every auction env takes, with their defaults. `AuctionEnv` describes them.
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
    "value_delay": None,
}
# The two arguments of a pair say the same thing in different ways, so only one of them may be in force.
_ALTERNATIVES = (("budget", "budget_rate"), ("competition", "histogram"))
# Two sums of money that differ by no more than this share are equal but for rounding.
_ROUNDING = 1e-12


def overridden(*layers: Arguments) -> dict[str, Any]:
    """Combine sets of arguments, each over those before it. One that gives one of two alternatives drops the other."""
    arguments: dict[str, Any] = {}
    for layer in layers:
        for first, second in _ALTERNATIVES:
            gives_first = layer.get(first) is not None
            gives_second = layer.get(second) is not None
            if gives_first and gives_second:
                raise UsageError(f"Both {first} and {second} were given; keep one of them.")
            if gives_first or gives_second:
                arguments.pop(first, None)
                arguments.pop(second, None)
        arguments.update(layer)
    return arguments


def merged(defaults: Arguments, *layers: Arguments) -> dict[str, Any]:
    """Every argument that `defaults` names, as the layers override it. An alternative that was dropped is None.

    Any other name in a layer raises `UsageError`.
    """
    arguments = dict.fromkeys(defaults)
    arguments.update(overridden(defaults, *layers))
    checks.env_arguments(arguments, known=defaults)
    return arguments


class Scenario(ABC):
    """A family of campaigns. A subclass lists every argument that it takes in `DEFAULTS`, and writes `campaign`.

    Args:
        preset: the arguments of the env's id, which override `DEFAULTS`.
        given: the user's arguments, which override both.
    """

    DEFAULTS: ClassVar[Arguments]
    # The options of `reset` that it takes. The runner tells every env the "episode", though only a log needs it.
    RESET_OPTIONS: ClassVar[tuple[str, ...]] = ("episode",)

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        self.arguments = merged(self.DEFAULTS, preset, given)

    @property
    def draws_campaigns(self) -> bool:
        """Whether the seed decides the campaign, and so V, and not only its auctions."""
        return False

    def facts(self) -> dict[str, Any]:
        """Columns that every result on it carries, since a reader needs them to interpret it."""
        return {}

    def about_log(self) -> dict[str, Any] | None:
        """If it replays a log, what a report must say of that."""
        return None

    @property
    def draws_new_markets(self) -> bool:
        """Whether each episode has a market of its own, so that what an agent learnt in one misleads it in the next."""
        return False

    @abstractmethod
    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        """The campaign of an episode that is about to begin.

        Args:
            streams: the episode's random generators.
            options: the options of `reset`.
        """


def snap(prices: Floats, bids: Floats) -> Floats:
    """The prices, with any that miss a bid only by rounding moved onto it, so that ties are ties in any money unit."""
    # Only the first bid that is not clearly below a price can equal it. Past the last bid, that one is tried.
    positions = np.searchsorted(bids, prices * (1 - _ROUNDING))
    candidates = bids[positions.clip(max=len(bids) - 1)]
    is_tie = abs(candidates - prices) <= _ROUNDING * prices
    return np.where(is_tie, candidates, prices)


def mechanism_of(arguments: Arguments, bids: Floats) -> Mechanism:
    """The mechanism that an env's arguments describe.

    A reserve that misses a bid only by rounding is moved onto it.
    """
    reserve = checks.number("reserve", arguments["reserve"], low=0)
    snapped_reserve = snap(np.array([reserve]), bids).item()
    return make_mechanism(arguments["auction"], snapped_reserve, arguments["ties"])


def horizon_of(arguments: Arguments) -> int:
    """The number of auctions in an episode, once it is checked."""
    return checks.integer("horizon", arguments["horizon"], low=1, high=MAX_HORIZON)


def problem_of(
    arguments: Arguments,
    mechanism: Mechanism,
    bids: Floats,
    max_bid: float,
    max_value: float,
    market: Market | None = None,
) -> Problem:
    """What a bidder may know of an episode. `arguments` holds every name in `COMMON`. `market` gives any signals."""
    budget_rate = arguments["budget_rate"]
    for name in ("budget", "budget_rate"):
        if arguments[name] is not None:
            checks.positive(name, arguments[name])  # overspending is scored as a share of it
    if arguments["budget"] is not None:
        budget_rate = None  # a given total overrides a rate that `Random` drew
    elif budget_rate is None:
        budget_rate = max_bid  # no round can cost more, so this budget never binds
    auction = arguments["auction"]  # a name, or a dict of a name and options
    signals = None if market is None else market.signals
    return Problem(
        bids=bids,
        horizon=arguments["horizon"],
        budget=arguments["budget"],
        budget_rate=budget_rate,
        ros_target=arguments["ros_target"],
        max_bid=max_bid,
        max_value=max_value,
        auction=auction["name"] if isinstance(auction, Mapping) else auction,
        charges_losers=bool(mechanism.charges_losers),
        ties=arguments["ties"],
        feedback=arguments["feedback"],
        hard_budget=arguments["hard_budget"],
        signal_size=0 if signals is None else signals.shape[1],
        signal_scale=1.0 if market is None else market.signal_scale,
        value_delay=arguments.get("value_delay"),
    )


def _histogram_of(arguments: Arguments) -> tuple[Floats, Floats]:
    """The prices of the env's histogram, and the chance of each."""
    chances = histogram_weights(arguments["histogram"], arguments["histogram_key"])
    checks.integer("The number of counts in a histogram", len(chances), low=2, high=MAX_BIDS)
    step = checks.positive("histogram_step", arguments["histogram_step"])
    return np.arange(len(chances)) * step, chances


def synthetic_campaign(arguments: Arguments, auctioneer: Auctioneer | None = None) -> Campaign:
    """The campaign that the arguments of a synthetic env describe.

    An `auctioneer` to reuse must come from a campaign with the same mechanism, bids and kinds of auction.
    """
    if arguments["histogram"] is None:
        bids, max_bid = bid_grid(arguments["bids"], arguments["max_bid"])
        prices = bids
        chances = competition_weights(arguments["competition"], bids)
    else:
        prices, chances = _histogram_of(arguments)
        bids, max_bid = bid_grid(arguments["bids"], arguments["max_bid"], default_max=float(prices[-1]))
        prices = snap(prices, bids)
    mean_value, max_value = value_bounds(arguments["mean_value"], arguments["max_value"])
    mechanism = mechanism_of(arguments, bids)
    market_arguments = MarketArguments(
        prices=prices,
        competition=chances,
        slots=mechanism.slots,
        mean_value=mean_value,
        max_value=max_value,
        value_slope=checks.number("value_slope", arguments["value_slope"]),
        noise=make_noise(arguments["value_distribution"]),
        horizon=horizon_of(arguments),
    )
    market = make_market(arguments["market"], market_arguments)
    problem = problem_of(arguments, mechanism, bids, max_bid, max_value, market)
    if auctioneer is None:
        auctioneer = Auctioneer(mechanism, problem, market.law.rivals)
    solve = solve_exactly
    if checks.choice("score_against", arguments.get("score_against", "mixture"), ("mixture", "plan")) == "plan":
        if not isinstance(market, PhasedMarket):
            raise UsageError("score_against='plan' is for the markets 'drift' and 'shock'; leave it out.")
        solve = partial(solve_exactly, phase_ends=market.phase_ends)
    return Campaign(problem, market, auctioneer, solve)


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
        "score_against": "mixture",
    }

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        super().__init__(preset, given)
        self._campaign = synthetic_campaign(self.arguments)

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        return self._campaign


def _uniform(rng: np.random.Generator, low: float, width: float) -> float:
    """A uniform draw from `low` to `low + width`."""
    return low + width * rng.random()


def _log_uniform(rng: np.random.Generator, low: float, ratio: float) -> float:
    """A draw from `low` to `low * ratio`, whose logarithm is uniform."""
    return float(low * ratio ** rng.random())


class Random(Scenario):
    """A new competition, mean value, auction, budget and RoS target in every episode, except those that are given."""

    DEFAULTS: ClassVar[Arguments] = {
        **Synthetic.DEFAULTS,
        # None asks for a draw. It is already the default of "budget_rate".
        "competition": None,
        "mean_value": None,
        "auction": None,
        "ros_target": None,
        "horizon": 1_000,
    }

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        super().__init__(preset, given)
        # The draws are scaled by the bounds on money and value. No draw changes those, so any one campaign gives them.
        _, max_value = value_bounds(0, self.arguments["max_value"])
        example_arguments = self._draw(np.random.default_rng(seed=0), max_bid=1.0, max_value=max_value)
        example = synthetic_campaign(example_arguments).problem
        self._bounds = (example.max_bid, example.max_value)
        self._auctioneers: dict[str, Auctioneer] = {}

    @property
    def draws_campaigns(self) -> bool:
        return True

    @property
    def draws_new_markets(self) -> bool:
        arguments = self.arguments
        draws_prices = arguments["competition"] is None and arguments["histogram"] is None
        return draws_prices or arguments["mean_value"] is None or arguments["auction"] is None

    def _draw(self, rng: np.random.Generator, max_bid: float, max_value: float) -> Arguments:
        """The env's arguments, with a draw for each that was left open. `docs/envs.md` gives the ranges."""
        # All of these are always drawn, so that fixing one argument does not change the others.
        mean_price = _uniform(rng, low=0.2, width=0.4)
        concentration = _uniform(rng, low=4, width=8)
        scaled_mean_value = _uniform(rng, low=0.3, width=0.4)
        auction = "second_price" if rng.random() < 0.5 else "first_price"
        scaled_budget_rate = _log_uniform(rng, low=0.03, ratio=10)
        scaled_target = _log_uniform(rng, low=0.6, ratio=2.5)
        drawn = {
            "competition": {
                "name": "beta_binomial",
                "a": mean_price * concentration,
                "b": (1 - mean_price) * concentration,
            },
            "mean_value": scaled_mean_value * max_value,
            "auction": auction,
            "budget_rate": scaled_budget_rate * max_bid,
            "ros_target": scaled_target * max_value / max_bid,
        }
        arguments = dict(self.arguments)
        for name, draw in drawn.items():
            if arguments[name] is None:
                arguments[name] = draw
        return arguments

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        max_bid, max_value = self._bounds
        arguments = self._draw(streams.scenario, max_bid, max_value)
        # Stationary markets on the same bids have the same kinds of auction, and differ only in their chances. So the
        # episodes of one mechanism can share its table of curves.
        auction = str(arguments["auction"])
        campaign = synthetic_campaign(arguments, self._auctioneers.get(auction))
        if arguments["market"] == "stationary":
            self._auctioneers[auction] = campaign.auctioneer
        return campaign
