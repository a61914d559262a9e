"""The env's argument `change`: phases that are laid over a market, which keeps its signal."""

from collections.abc import Callable

import numpy as np

from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.markets.base import Market
from ucbros_gym.markets.synthetic import (
    HOURS_IN_A_DAY,
    MAX_DAYS,
    MarketArguments,
    PhasedMarket,
    Regime,
    SyntheticMarket,
    checked_effect,
    drift,
    shock,
)


def cycle(
    arguments: MarketArguments,
    days: int = 4,
    price: float = 0.7,
    value: float = 0.25,
    price_peak: float = 0.25,
    value_peak: float = 0.0,
) -> Market:
    """Build a market with a phase for each hour, which every day repeats.

    Args:
        arguments: the competition and the values that it swings around.
        days: how many days the episode spans.
        price: the amplitude of a daily wave in the logarithm of `Regime.dearness`.
        value: the amplitude of a daily wave in the logarithm of `Regime.worth`.
        price_peak: when the first wave peaks, as a share of the day.
        value_peak: when the second does.
    """
    days = checks.integer("days", days, low=1, high=MAX_DAYS)
    middles_of_hours = (np.arange(HOURS_IN_A_DAY) + 0.5) / HOURS_IN_A_DAY
    price_wave = np.cos(2 * np.pi * (middles_of_hours - checks.number("price_peak", price_peak)))
    value_wave = np.cos(2 * np.pi * (middles_of_hours - checks.number("value_peak", value_peak)))
    dearness = np.exp(checked_effect("price", price) * price_wave)
    worth = np.exp(checked_effect("value", value) * value_wave)
    hours = [Regime(1, *hour) for hour in zip(dearness, worth, strict=True)]
    return PhasedMarket(arguments, hours, repeats=days)


def jump(arguments: MarketArguments, at: float = 0.5, price: float = 1.0, value: float = 0.0) -> Market:
    """Build a market that changes once, abruptly.

    Args:
        arguments: the competition and the values before the jump.
        at: when it comes, as a share of the episode.
        price: how much the logarithm of `Regime.dearness` rises.
        value: how much that of `Regime.worth` does.
    """
    at = checks.number("at", at, low=0, high=1)
    after = Regime(1 - at, np.exp(checked_effect("price", price)), np.exp(checked_effect("value", value)))
    return PhasedMarket(arguments, [Regime(share=at, dearness=1, worth=1), after])


CHANGES: dict[str, Callable[..., Market]] = {"cycle": cycle, "jump": jump, "drift": drift, "shock": shock}


def changing(market: Market, change: object, arguments: MarketArguments) -> PhasedMarket:
    """The market, with each of its contexts going through the phases of `change`."""
    if not isinstance(market, SyntheticMarket) or isinstance(market, PhasedMarket):
        raise UsageError("`change` is for the markets 'stationary', 'contextual' and 'heavy_tail'; leave it out.")
    phased = checks.named("change", change, CHANGES, arguments)
    assert isinstance(phased, PhasedMarket)
    return PhasedMarket(arguments, phased.phases, phased.repeats, within=market)
