"""What keeps the test out of training: tuning seeds, and a suite that is held out whatever the seed."""

import warnings
from collections.abc import Sequence
from functools import cache

from ucbros_bench.plan.match import Match
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.suite import ListedEnv, Overrides, Suite, built_in_suites
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv

TUNING_SEEDS = range(1_000_000, 1_000_100)
HELD_OUT = "shifted"
_NOBODY_TUNES = f"Nobody tunes on {HELD_OUT}, on any seed. Tune on unseen, and play {HELD_OUT} at the end."
_NOBODY_TRAINS = (
    f"The suite {HELD_OUT} tests a policy on kinds of market that it has never met. One that learns from them, on any "
    "seed, may not be ranked, and only a folder from `ucbros train` records that it did. Train on unseen, or on "
    "markets of your own."
)


@cache
def _built_in_envs() -> dict[str, list[ListedEnv]]:
    return {name: Suite.read(name).listed_envs() for name in built_in_suites()}


def _copies(setting: Setting, original: ListedEnv) -> bool:
    """Whether a setting has another's kind of market: all its ranges, or its stream and most of them."""
    is_same = {name: setting.arguments.get(name) == given for name, given in original.arguments.items()}
    is_same.pop("horizon")
    has_its_stream = is_same.pop("stream")
    share = sum(is_same.values()) / len(is_same)
    return setting.env_id == original.env_id and (share > 0.5 if has_its_stream else share == 1)


def are_held_out(settings: Sequence[Setting]) -> bool:
    """Whether any of these is a setting of the suite that nobody may learn from, or a copy of one."""
    originals = _built_in_envs()[HELD_OUT]
    return any(_copies(setting, original) for setting in settings for original in originals)


def warn_if_held_out(settings: Sequence[Setting]) -> None:
    """Warn someone who is about to train on these settings."""
    if are_held_out(settings):
        warnings.warn(_NOBODY_TRAINS, stacklevel=2)


def refuse_if_held_out(matches: Sequence[Match]) -> None:
    """Stop someone who is about to tune on these matches."""
    if are_held_out([match.setting for match in matches]):
        raise UsageError(_NOBODY_TUNES)


def on_tuning_seeds(overrides: Overrides, suite: str | None) -> Overrides:
    """The overrides, with the seeds counted from the first tuning seed. A list of seeds must be of tuning ones."""
    if suite is None:
        raise UsageError("Tuning plays a suite's tuning seeds; name a suite, such as unseen.")
    listed = overrides.seeds if isinstance(overrides.seeds, list) else []
    if overrides.first_seed or not set(listed).issubset(TUNING_SEEDS):
        raise UsageError(
            f"The tuning seeds are {TUNING_SEEDS[0]:,} to {TUNING_SEEDS[-1]:,}. Give only a count of seeds, or drop "
            "tuning."
        )
    return overrides if listed else overrides._replace(first_seed=TUNING_SEEDS[0])


def _scoring_suite(setting: Setting, seeds: Sequence[int]) -> str | None:
    """The built-in suite that scores any of the markets which these seeds draw, if there is one."""
    if isinstance(setting.env, AuctionEnv) and setting.env.scenario.draws_new_markets:
        for name, listed_envs in _built_in_envs().items():
            for listed in listed_envs:
                has_same_stream = listed.arguments.get("stream", 0) == setting.arguments.get("stream", 0)
                if has_same_stream and listed.env_id == setting.env_id and not set(seeds).isdisjoint(listed.seeds):
                    return name
    return None


def advice_on_tuning(matches: Sequence[Match], flag: str) -> str | None:
    """A line for a run on the seeds that `unseen` is published on, or on other seeds of `shifted` than its own."""
    if any(setting.suite == HELD_OUT and not _scoring_suite(setting, seeds) for setting, _, seeds in matches):
        return _NOBODY_TUNES
    if any(setting.suite == "unseen" and _scoring_suite(setting, seeds) for setting, _, seeds in matches):
        return f"These are the seeds that unseen is scored on. While you still tune, use {flag} instead."
    return None


def warn_of_scored_markets(setting: Setting, seeds: Sequence[int]) -> None:
    """Warn that data from these seeds would teach a policy the test."""
    if are_held_out([setting]):
        warnings.warn(_NOBODY_TRAINS, stacklevel=2)
    elif suite := _scoring_suite(setting, seeds):
        warnings.warn(
            f"These seeds draw markets that the suite {suite} is scored on, so do not train on this data. Give "
            f"--first-seed {2 * TUNING_SEEDS[0]}, say.",
            stacklevel=2,
        )
