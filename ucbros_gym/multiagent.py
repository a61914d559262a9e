"""Many advertisers in one auction, as a PettingZoo parallel env. It needs the extra `multiagent`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction import observation as layout
from ucbros_gym.auction.bids import bid_grid
from ucbros_gym.auction.problem import Feedback, Problem
from ucbros_gym.core import checks, seeding
from ucbros_gym.core.arrays import Floats, Observation, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_BIDDERS
from ucbros_gym.envs.auction.env import Bidder, info_at_reset
from ucbros_gym.envs.auction.scenario import COMMON, Arguments, mechanism_of, merged, problem_of
from ucbros_gym.envs.base_env import EpisodeOverError
from ucbros_gym.markets.values import make_noise, value_bounds
from ucbros_gym.scoring.welfare import liquid_welfare, optimal_liquid_welfare

checks.require_extra("pettingzoo", extra="multiagent")

from pettingzoo import ParallelEnv  # noqa: E402

__all__ = ["parallel_env"]

# The arguments that describe the auction itself, and so cannot differ between bidders.
_SHARED = ("bids", "max_bid", "auction", "reserve", "ties", "horizon")
_DEFAULTS = {**COMMON, "ties": "random", "budget_rate": 0.15, "mean_value": 0.5, "value_distribution": "beta"}
del _DEFAULTS["value_delay"]  # values arrive at once here, so it must be refused


def _checked_bidder_count(count: object) -> int:
    return checks.integer("The number of bidders", count, low=2, high=MAX_BIDDERS)


def _arguments_by_seat(bidders: int | Sequence[Arguments], for_all: Arguments) -> list[dict[str, Any]]:
    """Each bidder's full arguments: its own, over those given for all, over the defaults."""
    own_arguments: Sequence[Arguments]
    if isinstance(bidders, list | tuple):
        _checked_bidder_count(len(bidders))
        own_arguments = bidders
    else:
        own_arguments = [{}] * _checked_bidder_count(bidders)
    for own in own_arguments:
        if not isinstance(own, Mapping) or any(name in _SHARED for name in own):
            raise UsageError(f"Each bidder must be a dict of its own arguments; {', '.join(_SHARED)} are shared.")
    return [merged(_DEFAULTS, for_all, own) for own in own_arguments]


class MarketplaceEnv(ParallelEnv):  # type: ignore[misc]
    """Each bidder meets the others' bids, and sees what it would see in the single env.

    A bidder's *seat* is its place in the list, counted from 0. The bidder in seat 0 is named "bidder_0", and so on.

    Args:
        bidders: a count of alike bidders, or a list of each one's own arguments.
        **arguments: those for all bidders. `parallel_env` lists them.

    Attributes:
        problems: each bidder's `Problem`, by name.
        revenue: what the seller has been paid in this episode.
        possible_agents: the bidders' names, in the order of their seats.
        agents: the same names during an episode, and an empty list outside one.
    """

    metadata = {"name": "ucbros_marketplace_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(self, bidders: int | Sequence[Mapping[str, Any]] = 3, **arguments: Any) -> None:
        arguments_by_seat = _arguments_by_seat(bidders, arguments)
        shared = arguments_by_seat[0]  # every seat has the same shared arguments
        tie_rule = checks.choice("tie rule", shared["ties"], ["random", "seat"])
        self._random_ties = tie_rule == "random"
        self._bids, self._max_bid = bid_grid(shared["bids"], shared["max_bid"])
        # A bidder loses every tie that the mechanism meets, since `_rivals` removes the ties that it should win.
        self._mechanism = mechanism_of({**shared, "ties": "lose"}, self._bids)

        self.possible_agents = [f"bidder_{seat}" for seat in range(len(arguments_by_seat))]
        self.agents: list[str] = []
        self.problems: dict[str, Problem] = {}
        self._mean_values: list[float] = []
        for seat, seat_arguments in enumerate(arguments_by_seat):
            self._add_bidder(seat, seat_arguments)
        self._noises = [make_noise(seat_arguments["value_distribution"]) for seat_arguments in arguments_by_seat]

        bid_count = len(self._bids)
        self.action_spaces = {name: spaces.Discrete(bid_count) for name in self.possible_agents}
        self.observation_spaces = {name: layout.space(bid_count, signals=0) for name in self.possible_agents}
        # The source of seeds for the episodes that are given none.
        self._seeder = np.random.default_rng()
        self._open_accounts()

    def _add_bidder(self, seat: int, arguments: Arguments) -> None:
        # Liquid welfare divides by the target, so the 0 that the single env allows is refused.
        checks.positive("Each bidder's ros_target", arguments["ros_target"])
        mean_value, max_value = value_bounds(arguments["mean_value"], arguments["max_value"])
        # A `Problem` knows only the single env's tie rules, so the bidder is told one of those.
        ties_by_seat = {0: "win", len(self.possible_agents) - 1: "lose"}
        ties = "split" if self._random_ties else ties_by_seat.get(seat, "split")
        problem = problem_of({**arguments, "ties": ties}, self._mechanism, self._bids, self._max_bid, max_value)
        name = self.possible_agents[seat]
        self.problems[name] = problem
        self._mean_values.append(mean_value)

    def _open_accounts(self) -> None:
        self._bidders = {name: Bidder(problem) for name, problem in self.problems.items()}
        self.revenue = 0.0

    def observation_space(self, agent: str) -> spaces.Box:
        """A bidder's observation space, which is that of a single env with no signal.

        Args:
            agent: the bidder's name.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """A bidder's action space: the indices into the bids.

        Args:
            agent: the bidder's name.
        """
        return self.action_spaces[agent]

    def last_feedback(self, agent: str) -> Feedback | None:
        """A bidder's last round in the user's units and full precision, or None before the first.

        Args:
            agent: the bidder's name.
        """
        fields = self._bidders[agent].last
        return None if fields is None else Feedback(*fields)

    def liquid_welfare(self) -> float:
        """The sum over bidders of min(budget, value so far / RoS target)."""
        problems = list(self.problems.values())
        total_values = [bidder.total_value for bidder in self._bidders.values()]
        return liquid_welfare(problems, total_values)

    def optimal_liquid_welfare(self) -> float:
        """The most that a whole episode's liquid welfare can be, from expected values. A lucky one can exceed it."""
        problems = list(self.problems.values())
        return optimal_liquid_welfare(problems, self._mean_values, self._mechanism)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Observation], dict[str, Any]]:
        """Start a new episode.

        Args:
            seed: decides this episode's values and ties, and those of every later one that is reset without a seed.
            options: none are used, so any gets a warning.

        Returns:
            The first observations and the infos, each by bidder's name.
        """
        checks.reset_options(options or {}, known=())
        if seed is None:
            episode_seed = seeding.next_seed(self._seeder)
        else:
            self._seeder = np.random.default_rng(seeding.check_seed(seed))
            episode_seed = seed
        self._streams = seeding.Streams(episode_seed)
        self._open_accounts()
        self.agents = list(self.possible_agents)
        observations = {name: bidder.first_observation() for name, bidder in self._bidders.items()}
        infos = {name: info_at_reset() for name in self.agents}
        return observations, infos

    def _rivals(self, bids: Floats) -> Floats:
        """For each bidder, the others' bids from the highest down, of shape (bidders, bidders - 1)."""
        count = len(bids)
        # The lower rank wins a tie.
        rank = self._streams.prices.permutation(count) if self._random_ties else np.arange(count)
        # Row i is the auction as bidder i meets it. A rival that would lose a tie to i seems to bid slightly less.
        rival_loses_tie = rank > rank[:, np.newaxis]
        just_below_bids = np.nextafter(bids, -np.inf)
        rivals = np.where(rival_loses_tie, just_below_bids, bids)
        # A bidder is not its own rival, so its own bid is sorted to the end and cut off.
        np.fill_diagonal(rivals, -np.inf)
        highest_first = np.sort(rivals)[:, ::-1]
        return highest_first[:, :-1]

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        """Hold one auction among all the bidders.

        Args:
            actions: every bidder's index into the bids, by name.

        Returns:
            The observations, rewards, terminations, truncations and infos, each by bidder's name, and each as in
            `AuctionEnv.step`. All bidders terminate together, at the horizon.
        """
        if not self.agents:
            raise EpisodeOverError
        if set(actions) != set(self.agents):
            raise UsageError(f"Give one action for each of {', '.join(self.agents)}, by name.")

        # Each of these has an entry for every seat.
        placed = [bidder.place(actions[name]) for name, bidder in self._bidders.items()]
        rivals = self._rivals(self._bids[placed])
        curves = read_only(self._mechanism.table(self._bids, rivals))
        shown = layout.with_curves(curves, self._max_bid, signals=0)
        luck = self._streams.wins.random(len(placed))

        observations = {}
        rewards = {}
        infos = {}
        for seat, (name, bidder) in enumerate(self._bidders.items()):
            # A value distribution draws from 0 to 1, in units of the bidder's largest value.
            max_value = bidder.problem.max_value
            scaled_mean = self._mean_values[seat] / max_value
            scaled_value = self._noises[seat].draw(self._streams.values, scaled_mean, count=1).item()
            value = max_value * scaled_value
            observation, info = bidder.play(placed[seat], curves[seat], shown[seat], luck.item(seat), value)
            observations[name] = observation
            rewards[name] = info["value"]
            infos[name] = info
            self.revenue += info["spend"]

        first_bidder = self._bidders[self.possible_agents[0]]  # all bidders share one horizon
        ended = first_bidder.rounds == first_bidder.problem.horizon
        if ended:
            self.agents = []
        terminations = dict.fromkeys(observations, ended)
        truncations = dict.fromkeys(observations, False)
        return observations, rewards, terminations, truncations, infos


def parallel_env(bidders: int | Sequence[Mapping[str, Any]] = 3, **arguments: Any) -> MarketplaceEnv:
    """Make a PettingZoo parallel env in which advertisers bid against each other.

    The bidders are named "bidder_0", "bidder_1" and so on. Each has the action, observation, reward and info of the
    single `AuctionEnv`. `docs/other-envs.md` has an example.

    Args:
        bidders: a count from 2 to 100, or a list with a dict of each bidder's own arguments.
        **arguments: any of those below, for all bidders. A bidder's own dict may override `mean_value` and the rest
            that follow it.

    Keyword Args:
        bids: a count, evenly spaced on [0, `max_bid`], or an increasing list from 0; default 21.
        max_bid: the bound on money; by default 1, or the top of a list of bids.
        auction: "second_price" (default), "first_price", "all_pay", "position", or a registered mechanism.
        reserve: lower bids neither win nor pay; default 0.
        ties: "random" (default), or "seat", by which the bidder with the lower number wins.
        horizon: the number of auctions in an episode; default 10,000.
        mean_value: the mean of an impression's value; default 0.5.
        max_value: the bound on an impression's value; default 1.
        value_distribution: "beta" (default), "constant" or "sparse".
        budget_rate: the budget per round; default 0.15.
        budget: the whole episode's budget, in place of `budget_rate`.
        ros_target: the value must be at least this many times the spend. It must be above 0; default 1.
        hard_budget: whether a bid is lowered to the highest that the budget left covers; default false.
        feedback: when the auction's curves are shown: "full" (always, the default), "censored" (on a win) or
            "bandit" (never).
    """
    return MarketplaceEnv(bidders, **arguments)
