"""From an env's arguments to the campaign of each episode."""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ucbros_gym.auction.bids import bid_grid
from ucbros_gym.auction.mechanisms import Mechanism, make_mechanism
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_BIDS, MAX_HORIZON, MAX_SEED
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.core.seeding import Streams, next_seed
from ucbros_gym.envs import ranges
from ucbros_gym.envs.auction.campaign import Auctioneer, Campaign, shared_auctioneer, solve_exactly
from ucbros_gym.markets.base import Market
from ucbros_gym.markets.catalogue import make_market
from ucbros_gym.markets.changes import changing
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
# What an agent has learnt of a market still holds when only these differ.
_CAMPAIGN_TERMS = {"budget", "budget_rate", "ros_target", "horizon"}
# An env is refused unless `min_optimum` is reached within the first number of draws. A reset may take the second.
_TRIAL_DRAWS = 100
_MOST_DRAWS = 10_000


def _over(earlier: Any, given: Any) -> Any:
    """An argument that replaces another. Options with no name change just those options of what was named before."""
    is_options = isinstance(given, dict) and "name" not in given and not ranges.is_range(given)
    return {**earlier, **given} if is_options and isinstance(earlier, dict) and "name" in earlier else given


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
        arguments.update({name: _over(arguments.get(name), given) for name, given in layer.items()})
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

    The `preset` of the env's id overrides `DEFAULTS`, and the arguments `given` by the user override both.
    """

    DEFAULTS: ClassVar[Arguments]
    # The options of `reset` that it takes. The runner tells every env the "episode", though only a log needs it.
    RESET_OPTIONS: ClassVar[tuple[str, ...]] = ("episode",)
    # Whether the observation space has the wider bounds of a delay even without one.
    makes_room_for_delay: ClassVar[bool] = False

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        self.arguments = merged(self.DEFAULTS, preset, given)

    @property
    def draws_campaigns(self) -> bool:
        """Whether the seed decides the campaign, and so V, and not only its auctions."""
        return False

    @property
    def draws_new_markets(self) -> bool:
        """Whether each episode has a market of its own, so that what an agent learnt in one misleads it in the next."""
        return False

    def facts(self) -> dict[str, Any]:
        """Columns that every result on it carries, since a reader needs them to interpret it."""
        return {}

    def about_log(self) -> dict[str, Any] | None:
        """If it replays a log, what a report must say of that."""
        return None

    @abstractmethod
    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        """The campaign of an episode that is about to begin. `options` are those of `reset`."""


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


def auction_name(auction: Any) -> Any:
    """The name in an env's `auction`, which is a name or a dict of a name and options."""
    return auction.get("name") if isinstance(auction, Mapping) else auction


def horizon_of(arguments: Arguments) -> int:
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
    signals = None if market is None else market.signals
    return Problem(
        bids=bids,
        horizon=arguments["horizon"],
        budget=arguments["budget"],
        budget_rate=budget_rate,
        ros_target=arguments["ros_target"],
        max_bid=max_bid,
        max_value=max_value,
        auction=auction_name(arguments["auction"]),
        charges_losers=bool(mechanism.charges_losers),
        ties=arguments["ties"],
        feedback=arguments["feedback"],
        hard_budget=arguments["hard_budget"],
        signal_size=0 if signals is None else signals.shape[1],
        signal_scale=1.0 if market is None else market.signal_scale,
        value_delay=arguments.get("value_delay"),
    )


class Grid(NamedTuple):
    """A synthetic env's bids. With a histogram, it also has the prices that rivals bid, and the chance of each."""

    bids: Floats
    max_bid: float
    prices: Floats
    chances: Floats | None


def grid_of(arguments: Arguments) -> Grid:
    """The bids and the prices that a synthetic env's arguments describe."""
    if arguments["histogram"] is None:
        bids, max_bid = bid_grid(arguments["bids"], arguments["max_bid"])
        return Grid(bids, max_bid, prices=bids, chances=None)
    chances = histogram_weights(arguments["histogram"], arguments["histogram_key"])
    checks.integer("The number of counts in a histogram", len(chances), low=2, high=MAX_BIDS)
    prices = np.arange(len(chances)) * checks.positive("histogram_step", arguments["histogram_step"])
    bids, max_bid = bid_grid(arguments["bids"], arguments["max_bid"], default_max=float(prices[-1]))
    return Grid(bids, max_bid, snap(prices, bids), chances)


def _market_of(arguments: Arguments, grid: Grid, mechanism: Mechanism) -> tuple[Market, float]:
    """The market, and the bound on its values."""
    chances = competition_weights(arguments["competition"], grid.bids) if grid.chances is None else grid.chances
    mean_value, max_value = value_bounds(arguments["mean_value"], arguments["max_value"])
    market_arguments = MarketArguments(
        prices=grid.prices,
        competition=chances,
        slots=mechanism.slots,
        mean_value=mean_value,
        max_value=max_value,
        value_slope=checks.number("value_slope", arguments["value_slope"]),
        noise=make_noise(arguments["value_distribution"]),
        horizon=horizon_of(arguments),
    )
    market = make_market(arguments["market"], market_arguments)
    if arguments.get("change") is not None:
        market = changing(market, arguments["change"], market_arguments)
    return market, max_value


def synthetic_campaign(arguments: Arguments, auctioneers: dict[Any, Auctioneer]) -> Campaign:
    """The campaign that arguments with no ranges describe. `auctioneers` keeps a few for later campaigns to share."""
    grid = grid_of(arguments)
    mechanism = mechanism_of(arguments, grid.bids)
    market, max_value = _market_of(arguments, grid, mechanism)
    problem = problem_of(arguments, mechanism, grid.bids, grid.max_bid, max_value, market)
    rules = repr([arguments[name] for name in ("auction", "reserve", "ties")])
    auctioneer = shared_auctioneer(rules, mechanism, problem, market.law.rivals, auctioneers)
    score_against = checks.choice("score_against", arguments.get("score_against", "mixture"), ("mixture", "plan"))
    if score_against == "mixture" and arguments.get("change") is None:
        return Campaign(problem, market, auctioneer, solve_exactly)
    if not isinstance(market, PhasedMarket):
        raise UsageError("score_against='plan' is for the markets 'drift' and 'shock'; leave it out.")
    return Campaign(problem, market, auctioneer, partial(solve_exactly, phase_ends=market.phase_ends))


def _shape_of(problem: Problem) -> dict[str, object]:
    """What all the episodes of one env must have in common, since its spaces follow from it."""
    return {
        "the number of bids": len(problem.bids),
        "the size of the signal": problem.signal_size,
        "whether values arrive late": problem.value_delay is not None,
    }


class Synthetic(Scenario):
    """A synthetic campaign: the same in every episode or, if any argument holds a range, one drawn for each."""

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
        "change": None,
        "score_against": "mixture",
        "stream": 0,
        "min_optimum": 0.0,
    }

    # These defaults also serve scenarios that 0.1 and 0.2 pickled.
    _campaign: Campaign | None = None
    _ranged: tuple[str, ...] = ()
    _stream = 0
    _min_optimum = 0.0

    def __init__(self, preset: Arguments, given: Arguments) -> None:
        super().__init__(preset, given)
        arguments = self.arguments
        if given.get("score_against") == "mixture" and arguments.get("change") is not None:
            raise UsageError("With `change`, V is always that of the best plan; leave out score_against.")
        self._stream = checks.integer("stream", arguments.get("stream", 0), low=0, high=MAX_SEED)
        self._min_optimum = checks.number("min_optimum", arguments.get("min_optimum", 0), low=0)
        self._ranged = tuple(name for name in arguments if ranges.holds_range(arguments[name]))
        self._auctioneers: dict[Any, Auctioneer] = {}
        if self._ranged:
            self._check_ranges()
        first = self._first_good_campaign(Streams(seed=0), _TRIAL_DRAWS if self.draws_campaigns else 1)
        if not self.draws_campaigns:
            self._campaign = first
            self._auctioneers.clear()

    @property
    def draws_campaigns(self) -> bool:
        return bool(self._ranged)

    @property
    def draws_new_markets(self) -> bool:
        return not _CAMPAIGN_TERMS.issuperset(self._ranged)

    def left_open(self) -> list[str]:
        """The arguments that it draws by rules of its own, and not from ranges."""
        return []

    def _draw(self, arguments: Arguments, streams: Streams) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments with a draw in place of each range, and those draws by their paths."""
        arguments = dict(arguments)
        drawn: dict[str, Any] = {}
        if self._ranged:
            share_at = partial(ranges.share_for, next_seed(streams.ranges), self._stream)
            for name in self._ranged:
                arguments[name] = ranges.draw(arguments[name], name, share_at, drawn)
        return arguments, drawn

    def _any_campaign(self, arguments: Arguments, streams: Streams) -> Campaign:
        arguments, drawn = self._draw(arguments, streams)
        return dataclasses.replace(synthetic_campaign(arguments, self._auctioneers), drawn=drawn or None)

    def _check_ranges(self) -> None:
        """Try each end of each range, so that a bad one is refused now and not in the middle of a run."""
        if {"mean_value", "max_value"}.issubset(self._ranged):
            means, bounds = [ranges.ends(self.arguments[name], name) for name in ("mean_value", "max_value")]
            for mean_value, max_value in itertools.product(means, bounds):
                value_bounds(mean_value, max_value)
        # The other ranges keep their draws of seed 0, so an end is to blame only for a fault that this seed lacks.
        fault = self._fault_on(seed=0)
        if fault is not None and fault == self._fault_on(seed=1):
            raise UsageError(fault)  # no draw is to blame
        ranges.refuse_fraction(fault)
        for name in self._ranged:
            self._check_ends(name, known_fault=fault)

    def _fault_on(self, seed: int) -> str | None:
        """What is wrong with a seed's first draw, if anything."""
        try:
            self._any_campaign(self.arguments, Streams(seed))
        except UsageError as error:
            return str(error)
        return None

    def _check_ends(self, name: str, known_fault: str | None) -> None:
        shapes = []
        for path, member, fixed in ranges.extremes(self.arguments[name], name):
            try:
                problem = self._any_campaign({**self.arguments, name: fixed}, Streams(seed=0)).problem
            except UsageError as error:
                if str(error) == known_fault:
                    continue
                ranges.refuse_fraction(str(error))
                raise UsageError(f"With {path} at {ranges.in_words(member)}, from its range: {error}") from None
            shapes.append(_shape_of(problem))
            changed = [aspect for aspect in shapes[0] if shapes[-1][aspect] != shapes[0][aspect]]
            if changed:
                raise UsageError(f"The range of {path} would change {changed[0]}, and so the env's spaces; fix it.")

    def _first_good_campaign(self, streams: Streams, most_draws: int) -> Campaign:
        best = 0.0
        for _ in range(most_draws):
            campaign = self._any_campaign(self.arguments, streams)
            if self._min_optimum == 0:
                return campaign
            best = max(best, campaign.optimum_or_bound_below(self._min_optimum))
            if best >= self._min_optimum:
                return campaign
        raise UsageError(
            f"V does not reach min_optimum ({self._min_optimum:g}): it was at most {best:.3g} in {most_draws:,} "
            "draws. Lower min_optimum, or allow more value, a larger budget or a looser target."
        )

    def campaign(self, streams: Streams, options: Arguments) -> Campaign:
        return self._campaign or self._first_good_campaign(streams, _MOST_DRAWS)


keep_old_names(__name__)
