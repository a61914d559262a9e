"""A match: agents that meet the same auctions, on one setting and one list of seeds."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import Setting, free_label
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_gym.core import checks
from ucbros_gym.core.seeding import Streams, check_seed
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.scoring.ledger import FEWEST_VALUES_IN_OPTIMUM, is_worth_a_share

MAX_SEEDS = 100_000
# Where each seed has a market of its own, so many are looked at before the runs.
_SEEDS_LOOKED_AT = 100


class Match(NamedTuple):
    """Agents that meet the same auctions. Each of them plays one run on each seed."""

    setting: Setting
    entrants: Sequence[Entrant]
    seeds: Sequence[int]


def seed_list(seeds: int | Iterable[int], first: int = 0) -> list[int]:
    """Seeds as a checked list with none repeated, from the seeds themselves or a count that starts at `first`."""
    given: Iterable[int]
    if isinstance(seeds, Iterable) and not isinstance(seeds, str):
        # Reading one more than the limit is enough to refuse too many, even from an endless iterator.
        given = itertools.islice(seeds, MAX_SEEDS + 1)
    else:
        check_seed(first)
        count = checks.integer("seeds", seeds, low=1, high=MAX_SEEDS)
        given = range(first, first + count)
    unique = list(dict.fromkeys(check_seed(seed) for seed in given))
    checks.integer("The number of seeds", len(unique), low=1, high=MAX_SEEDS)
    return unique


def too_small_reason(optimum: float, horizon: float, max_value: float) -> str:
    """Why a setting whose V is `optimum` gets no percentage, and what to do about it."""
    if optimum == 0:
        return "V = 0, since no bid wins any value within this target. Check the target and the value's units."
    return (
        f"its optimum over {horizon:,.0f} rounds, {optimum * horizon:.3g}, is under {FEWEST_VALUES_IN_OPTIMUM} times "
        f"the largest single value, {max_value:.3g}, so luck would decide it. Use more rounds, or a looser target."
    )


def drawn_by(campaign: Campaign) -> dict[str, Any]:
    """What a campaign drew from its env's ranges, as JSON data by each argument's path."""
    drawn = campaign.drawn or {}
    return {path: value.item() if isinstance(value, np.generic) else value for path, value in drawn.items()}


def own_campaign(env: Any, seed: int) -> Campaign | None:
    """The campaign of a seed's first episode, or None if the seed does not change it."""
    if isinstance(env, AuctionEnv) and env.scenario.draws_campaigns:
        return env.scenario.campaign(Streams(seed), {})
    return None


def _optima(setting: Setting, seeds: Sequence[int]) -> Iterator[tuple[float, int, float]]:
    """V, the horizon and `max_value` of each seed's first episode. One stands for all where they cannot differ."""
    for seed in seeds[:_SEEDS_LOOKED_AT]:
        campaign = own_campaign(setting.env, seed)
        if campaign is None:
            yield setting.env.oracle.value, setting.env.problem.horizon, setting.max_value
            return
        yield campaign.oracle.value, campaign.problem.horizon, campaign.problem.max_value


def warn_of_unranked_settings(matches: Sequence[Match]) -> None:
    """Say, before any run is played, which settings will have no part in a ranking, and why."""
    label_by_identity: dict[tuple[str, str | None, str | None], str] = {}
    for setting, _, seeds in matches:
        folder = None if setting.code is None else setting.code.folder
        first_label = label_by_identity.setdefault((setting.identity, folder, setting.suite), setting.label)
        if first_label != setting.label:
            warnings.warn(f"{setting.label!r} is the same setting as {first_label!r}, so it counts once.", stacklevel=3)
            continue
        with running(setting.codes):
            if any(is_worth_a_share(*optimum) for optimum in _optima(setting, seeds)):
                continue
            reason = too_small_reason(*next(_optima(setting, seeds)))
        warnings.warn(f"{setting.label!r} gets no percentage and no rank: {reason}", stacklevel=3)


def with_free_labels(matches: Sequence[Match], suite_of_label: Mapping[str, str | None]) -> list[Match]:
    """The matches, with a suite's name added to any label that another suite has, here or in `suite_of_label`."""
    owners = {label: suite for label, suite in suite_of_label.items() if suite is not None}
    relabelled = []
    for setting, entrants, seeds in matches:
        label = free_label(setting.label, setting.suite, owners)
        relabelled.append(Match(dataclasses.replace(setting, label=label), entrants, seeds))
    return relabelled
