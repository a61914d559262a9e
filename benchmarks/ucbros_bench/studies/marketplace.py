"""One episode in which agents bid against each other, in the form of a run that any worker can play."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ucbros_agents import agent_rng
from ucbros_bench.core.identity import fingerprint
from ucbros_bench.plan.entrants import ORACLES, Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code.snapshot import UserCode, running
from ucbros_bench.play.rounds import play_rounds
from ucbros_bench.play.tally import Episode
from ucbros_gym.auction.problem import Feedback, Problem
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import bid_index
from ucbros_gym.multiagent import parallel_env
from ucbros_gym.scoring.ledger import auction_ledger

# The columns of `results.csv` that describe one bidder, and those that describe the market and repeat in every seat.
BIDDER_COLUMNS = ("total_value", "total_spend", "budget_violation", "ros_violation")
MARKET_COLUMNS = ("revenue", "liquid_welfare", "optimal_liquid_welfare")


class BidderError(Exception):
    """One seat's agent raised an error, exited or gave a bad action. The message names the seat."""


@dataclass(frozen=True, kw_only=True)
class Lineup(Entrant):
    """All the agents of a tournament, entered as one.

    Attributes:
        members: the entrant in each seat, in order.
    """

    members: tuple[Entrant, ...]

    @property
    def codes(self) -> tuple[UserCode, ...]:
        return tuple(code for member in self.members for code in member.codes)

    @property
    def needs_own_process(self) -> bool:
        """Always, since playing round by round is slow enough for every core to pay."""
        return True

    def build(self) -> list[Any]:
        return [member.build() for member in self.members]

    def check_fits(self, problem: Any, rng: np.random.Generator) -> None:
        """Do nothing. Each seat has its own problem, which `make_lineup` has checked its agent against."""


class _Seats:
    """All the agents as one, whose observations, actions and feedback are dicts by bidder.

    Args:
        problems: each bidder's problem, in the order of the seats.

    Attributes:
        at_turn: the bidder that was called last, and so the one to blame for an error.
    """

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        self._problems = problems
        self._agents: dict[str, Any] = {}
        self.at_turn = ""

    def reset(self, agents: Sequence[Any], rng: np.random.Generator) -> None:
        """Seat the agents, and start their episode.

        Args:
            agents: one for each seat, in order.
            rng: the generator from which each agent's own is spawned.
        """
        own_rngs = rng.spawn(len(agents))
        for bidder, agent, own_rng in zip(self._problems, agents, own_rngs, strict=True):
            self.at_turn = bidder
            self._agents[bidder] = agent
            agent.reset(self._problems[bidder], own_rng)

    def act(self, observations: Mapping[str, Observation]) -> dict[str, int]:
        """Each bidder's bid index. It is checked here, so that a bad one is blamed on the right bidder.

        Args:
            observations: what each bidder sees.
        """
        actions = {}
        for bidder, agent in self._agents.items():
            self.at_turn = bidder
            action = agent.act(observations[bidder])
            actions[bidder] = bid_index(action, len(self._problems[bidder].bids))
        return actions

    def learn(self, feedbacks: Mapping[str, Feedback]) -> None:
        """Let each agent learn from the round.

        Args:
            feedbacks: what each bidder is told of it.
        """
        for bidder, agent in self._agents.items():
            self.at_turn = bidder
            agent.learn(feedbacks[bidder])


class Marketplace:
    """The many-bidder env, with the attributes that the runner and `play_rounds` expect of an env.

    Args:
        arguments: those of `parallel_env`.

    Attributes:
        inner: the env itself.
        problem: the first seat's problem. Its horizon and bids are every seat's.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.inner = parallel_env(**arguments)
        self.problem = next(iter(self.inner.problems.values()))
        self.step = self.inner.step

    @property
    def last_feedback(self) -> dict[str, Feedback | None]:
        """What each bidder is told of the round just played."""
        return {bidder: self.inner.last_feedback(bidder) for bidder in self.inner.possible_agents}


def _totals(market: Marketplace, agents: Sequence[Any], seed: int) -> dict[str, dict[str, float]]:
    """Play one episode, and return each bidder's total value and spend."""
    observations, _ = market.inner.reset(seed=seed)
    totals = {bidder: {"value": 0.0, "spend": 0.0} for bidder in market.inner.possible_agents}
    seats = _Seats(market.inner.problems)
    try:
        seats.reset(agents, agent_rng(seed))
        for _, _, feedbacks in play_rounds(market, seats, observations, market.problem.horizon):
            for bidder, feedback in feedbacks.items():
                totals[bidder]["value"] += feedback.value
                totals[bidder]["spend"] += feedback.spend
    except (Exception, SystemExit) as error:
        raise BidderError(f"{seats.at_turn} failed with {type(error).__name__}: {error}") from error
    return totals


def _bidder_scores(problem: Problem, totals: Mapping[str, float]) -> dict[str, float]:
    """A bidder's totals and violations. Against rivals who react there is no V, and so no regret or shortfall."""
    ledger = auction_ledger(
        optimum=0.0, budget_rate=problem.budget_rate, ros_target=problem.ros_target, max_value=problem.max_value
    )
    scores = ledger.score(problem.horizon, totals)
    return {column: scores[column] for column in BIDDER_COLUMNS}


def play_marketplace(market: Marketplace, agents: Sequence[Any], seed: int) -> list[Episode]:
    """Play one episode in which agents bid against each other.

    Args:
        market: the env.
        agents: the agent in each seat, in order.
        seed: seeds both the env and the agents.

    Returns:
        Each seat's episode. Its "scores" are that bidder's totals and violations, and the market's revenue and welfare.
    """
    totals = _totals(market, agents, seed)
    env = market.inner
    market_scores = {
        "revenue": env.revenue,
        "liquid_welfare": env.liquid_welfare(),
        "optimal_liquid_welfare": env.optimal_liquid_welfare(),
    }
    return [{"scores": _bidder_scores(env.problems[bidder], totals[bidder]) | market_scores} for bidder in totals]


def marketplace_setting(arguments: Mapping[str, Any]) -> Setting:
    """The many-bidder env as a setting.

    Args:
        arguments: those of `parallel_env`.
    """
    market: Any = Marketplace(arguments)
    return Setting(
        label="marketplace",
        identity=fingerprint("marketplace", dict(arguments)),
        env_id=market.inner.metadata["name"],
        arguments=dict(arguments),
        env=market,
        episodes=1,
        facts={},
        code=None,
        play=play_marketplace,
    )


def make_lineup(entrants: Sequence[Entrant], problems: Mapping[str, Problem]) -> Lineup:
    """Seat some agents, and refuse any that cannot take its seat.

    Args:
        entrants: one for each seat, in order.
        problems: each bidder's problem, in the same order.
    """
    if len(problems) != len(entrants):
        raise UsageError(f"There are {len(problems)} bidders and {len(entrants)} agents; give --agent once for each.")
    for entrant, problem in zip(entrants, problems.values(), strict=True):
        if entrant.built_in_name in ORACLES:
            raise UsageError("No oracle exists against rivals who react; seat another agent.")
        with running(entrant.codes):
            entrant.check_plays_rounds(problem, agent_rng(0))
    label = " vs ".join(entrant.label for entrant in entrants)
    return Lineup(
        label=label, identity=fingerprint([entrant.identity for entrant in entrants]), members=tuple(entrants)
    )
