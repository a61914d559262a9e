"""Many advertisers in one auction, as a PettingZoo parallel env. It needs the extra `multiagent`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from ucbros_gym.auction import observation
from ucbros_gym.auction.problem import Feedback
from ucbros_gym.core import checks, seeding
from ucbros_gym.core.arrays import Floats, Observation, read_only
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_BIDDERS
from ucbros_gym.envs.auction.env import Bidder, info_at_reset
from ucbros_gym.envs.auction.scenario import COMMON, bid_grid, mechanism_of, merged, problem_of
from ucbros_gym.envs.base_env import EpisodeOverError
from ucbros_gym.markets.values import make_noise, value_bounds
from ucbros_gym.scoring.welfare import liquid_welfare, optimal_liquid_welfare

checks.require_extra("pettingzoo", "multiagent")

from pettingzoo import ParallelEnv  # noqa: E402

__all__ = ["parallel_env"]

_SHARED = ("bids", "max_bid", "auction", "reserve", "ties", "horizon")
_DEFAULTS = {**COMMON, "ties": "random", "budget_rate": 0.15, "mean_value": 0.5, "value_distribution": "beta"}


class MarketplaceEnv(ParallelEnv):  # type: ignore[misc]
    """Each bidder meets the others' bids, and sees what it would see in the single env.

    Attributes:
        problems: each bidder's `Problem`, by name.
        revenue: what the seller has been paid in this episode.
    """

    metadata = {"name": "ucbros_marketplace_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(self, bidders: int | Sequence[Mapping[str, Any]] = 3, **arguments: Any) -> None:
        listed = isinstance(bidders, list | tuple)
        count = checks.integer("The number of bidders", len(bidders) if listed else bidders, 2, MAX_BIDDERS)  # type: ignore[arg-type]
        own: Any = bidders if listed else [{}] * count
        for each in own:
            if not isinstance(each, Mapping) or set(each) & set(_SHARED):
                raise UsageError(f"Each bidder must be a dict of its own arguments; {', '.join(_SHARED)} are shared.")
        seats = [merged(_DEFAULTS, arguments, each) for each in own]
        self._random_ties = checks.choice("tie rule", seats[0]["ties"], ["random", "seat"]) == "random"
        self._bids, self._max_bid = bid_grid(seats[0]["bids"], seats[0]["max_bid"])
        self._mechanism = mechanism_of({**seats[0], "ties": "lose"}, self._bids)
        self.possible_agents = [f"bidder_{seat}" for seat in range(count)]
        self.agents: list[str] = []
        self.problems, self._mean_values = {}, []
        for name, seat in zip(self.possible_agents, seats, strict=True):
            checks.positive("Each bidder's ros_target", seat["ros_target"])
            mean_value, max_value = value_bounds(seat["mean_value"], seat["max_value"])
            ties = "win" if not self._random_ties and name == self.possible_agents[0] else "split"
            self.problems[name] = problem_of(
                {**seat, "ties": ties}, self._mechanism, self._bids, self._max_bid, max_value
            )
            self._mean_values.append(mean_value)
        self._noises = [make_noise(seat["value_distribution"]) for seat in seats]
        self.action_spaces = {name: spaces.Discrete(len(self._bids)) for name in self.possible_agents}
        self.observation_spaces = {name: observation.space(len(self._bids), 0) for name in self.possible_agents}
        self._seeder = np.random.default_rng()
        self._open_accounts()

    def _open_accounts(self) -> None:
        self._bidders = {name: Bidder(each) for name, each in self.problems.items()}
        self.revenue = 0.0

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def last_feedback(self, agent: str) -> Feedback | None:
        last = self._bidders[agent].last
        return None if last is None else Feedback(*last)

    def liquid_welfare(self) -> float:
        """The sum over bidders of min(budget, value so far / RoS target)."""
        return liquid_welfare([*self.problems.values()], [bidder.total_value for bidder in self._bidders.values()])

    def optimal_liquid_welfare(self) -> float:
        """The most that a whole episode's liquid welfare can be, from expected values."""
        return optimal_liquid_welfare([*self.problems.values()], self._mean_values, self._mechanism)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Observation], dict[str, Any]]:
        if seed is not None:
            self._seeder = np.random.default_rng(seeding.check_seed(seed))
        self._streams = seeding.Streams(seeding.next_seed(self._seeder) if seed is None else seed)
        self._open_accounts()
        self.agents = list(self.possible_agents)
        first = {name: bidder.first_observation() for name, bidder in self._bidders.items()}
        return first, {name: info_at_reset() for name in self.agents}

    def _rivals(self, bids: Floats) -> Floats:
        """The others' bids, for each bidder. One that would lose a tie to it is lowered by the least amount."""
        count = len(bids)
        rank = self._streams.prices.permutation(count) if self._random_ties else np.arange(count)
        rivals = np.where(rank > rank[:, None], np.nextafter(bids, -1), bids)
        np.fill_diagonal(rivals, -np.inf)
        return np.sort(rivals)[:, :0:-1]

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise EpisodeOverError
        if set(actions) != set(self.agents):
            raise UsageError(f"Give one action for each of {', '.join(self.agents)}, by name.")
        placed = [bidder.place(actions[name]) for name, bidder in self._bidders.items()]
        table = read_only(self._mechanism.table(self._bids, self._rivals(self._bids[placed])))
        shown, luck = observation.with_curves(table, self._max_bid, 0), self._streams.wins.random(len(placed))
        seen, infos = {}, {}
        for seat, (name, bidder) in enumerate(self._bidders.items()):
            top = bidder.problem.max_value
            value = top * self._noises[seat].draw(self._streams.values, self._mean_values[seat] / top, 1).item()
            seen[name], infos[name] = bidder.play(placed[seat], table[seat], shown[seat], luck.item(seat), value)
            self.revenue += infos[name]["spend"]
        ended = bidder.rounds == bidder.problem.horizon
        if ended:
            self.agents = []
        rewards = {name: info["value"] for name, info in infos.items()}
        return seen, rewards, dict.fromkeys(seen, ended), dict.fromkeys(seen, False), infos


def parallel_env(bidders: int | Sequence[Mapping[str, Any]] = 3, **arguments: Any) -> MarketplaceEnv:
    """A count of alike bidders, or a list of each one's own arguments. `docs/envs.md` lists the arguments."""
    return MarketplaceEnv(bidders, **arguments)
