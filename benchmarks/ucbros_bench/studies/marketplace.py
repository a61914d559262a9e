"""A tournament as a setting and an entrant, so that the runner can play it like any other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ucbros_bench.core.identity import fingerprint
from ucbros_bench.plan.entrants import ORACLES, Entrant
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code.snapshot import UserCode, running
from ucbros_bench.play.seats import Seat
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.multiagent import parallel_env


class Marketplace:
    """The many-bidder env, as `inner`, and the first seat's `problem`, whose horizon and bids are every seat's."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.inner = parallel_env(**arguments)
        self.problem = next(iter(self.inner.problems.values()))


@dataclass(frozen=True, kw_only=True)
class Lineup(Entrant):
    """All the agents of a tournament, entered as one. `members` has the entrant in each seat."""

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

    def check_fits(self, env: Any) -> None:
        market = env.inner
        seats = market.possible_agents
        if len(seats) != len(self.members):
            raise UsageError(
                f"There are {len(seats)} bidders and {len(self.members)} agents; give --agent once for each."
            )
        for member, bidder in zip(self.members, seats, strict=True):
            if member.built_in_name in ORACLES:
                raise UsageError("No oracle exists against rivals who react; seat another agent.")
            with running(member.codes):
                member.check_plays_rounds(Seat(market, bidder))


def marketplace_setting(arguments: Mapping[str, Any]) -> Setting:
    """The many-bidder env as a setting, from the arguments of `parallel_env`."""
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
    )


def make_lineup(entrants: Sequence[Entrant]) -> Lineup:
    """Seat some agents, in order."""
    label = " vs ".join(entrant.label for entrant in entrants)
    identity = fingerprint([entrant.identity for entrant in entrants])
    return Lineup(label=label, identity=identity, members=tuple(entrants))


keep_old_names(__name__)
