"""Checks of what a user hands to a built-in agent. One NaN in an agent's totals would spoil every later bid."""

import math
import operator
import warnings
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.auction.mechanisms import ALLOCATION, CURVE_ROWS, PAYMENT, PRICE
from ucbros_gym.auction.problem import CURVES_SHOWN, Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError, brief

# A number may pass its bound by this factor, as it can after a trip through single precision.
_ROUNDING = 1 + 1e-6


class CheckedRound(NamedTuple):
    """The fields of a `Feedback` that an agent uses, in the very types that its kernels were compiled for.

    Attributes:
        action: the index of the bid placed.
        won: whether it won.
        spend: what it paid.
        value: the value that it earned.
        curves: the auction's curves, or None.
    """

    action: int
    won: bool
    spend: float
    value: float
    curves: Floats | None


def _refusal(fault: str) -> UsageError:
    return UsageError(f"{fault} The agent has not learnt from this feedback; mend it, and call learn() again.")


def _amount(name: str, given: Any) -> float:
    try:
        amount = float(given)
    except (TypeError, ValueError):
        amount = math.nan
    if not 0 <= amount < math.inf:
        raise _refusal(f"Feedback.{name} is {brief(given)}; give a finite number of 0 or more, and 0 for none.")
    return amount


def _action(given: Any, bid_count: int) -> int:
    try:
        action = operator.index(given)
    except TypeError:
        action = -1
    if not 0 <= action < bid_count:
        raise _refusal(f"Feedback.action is {brief(given)}; give an index into the bids, 0 to {bid_count - 1}.")
    return action


def _won(given: Any) -> bool:
    if not isinstance(given, bool | np.bool_ | int | float | np.number) or given not in (0, 1):
        raise _refusal(f"Feedback.won is {brief(given)}; give True or False.")
    return bool(given)


@kernel
def _curves_are_in_range(curves: Floats, max_price: float) -> bool:
    in_range = True
    for bid in range(curves.shape[1]):
        in_range &= 0 <= curves[ALLOCATION, bid] <= _ROUNDING
        in_range &= 0 <= curves[PRICE, bid] <= max_price
        in_range &= 0 <= curves[PAYMENT, bid] <= max_price
    return in_range


def _curves(given: Any, problem: Problem) -> Floats:
    shape = (CURVE_ROWS, len(problem.bids))
    try:
        curves = np.ascontiguousarray(given, np.float64)
    except (TypeError, ValueError):
        curves = np.empty(0)
    if curves.shape != shape or not _curves_are_in_range(curves, problem.max_bid * _ROUNDING):
        raise _refusal(
            f"Feedback.curves must have shape {shape}: each bid's chance to win, from 0 to 1, and then its price and "
            "its expected payment, from 0 to max_bid."
        )
    return curves


def checked_round(feedback: Any, problem: Problem, reads_curves: bool) -> CheckedRound:
    """Refuse a `Feedback` that is not finite, or that could not come from this problem.

    Args:
        feedback: what the user passed to `learn`.
        problem: the episode that the agent is playing.
        reads_curves: whether the agent uses the curves. If not, they are neither needed nor checked.
    """
    try:
        given_action, given_bid, given_won, given_spend, given_value, given_curves = feedback
    except (TypeError, ValueError):
        raise _refusal(
            f"learn() takes a Feedback, such as env.unwrapped.last_feedback, not {brief(feedback)}."
        ) from None
    action = _action(given_action, len(problem.bids))
    won = _won(given_won)
    spend = _amount("spend", given_spend)
    value = _amount("value", given_value)

    bid = problem.bids.item(action)
    if not math.isclose(_amount("bid", given_bid), bid, rel_tol=_ROUNDING - 1):
        warnings.warn("Feedback.bid is not problem.bids[Feedback.action]; the agent goes by the action.", stacklevel=3)
    if spend > bid * _ROUNDING:
        raise _refusal(f"Feedback.spend is {spend:g}, which is above the bid placed, {bid:g}; check its units.")
    # A late value may come on a loss, and together with others.
    own_value = value if problem.value_delay is None else 0.0
    if own_value > problem.max_value * _ROUNDING:
        raise _refusal(f"Feedback.value is {value:g}, above the problem's max_value of {problem.max_value:g}.")
    if not won and (own_value > 0 or (spend > 0 and not problem.charges_losers)):
        raise _refusal("This feedback has a value or a spend for an auction that was lost; give 0.")

    if not reads_curves:
        return CheckedRound(action, won, spend, value, None)
    if given_curves is not None:
        return CheckedRound(action, won, spend, value, _curves(given_curves, problem))
    shown_on_win, shown_on_loss = CURVES_SHOWN[problem.feedback]
    if shown_on_win if won else shown_on_loss:
        raise _refusal(
            f"Feedback.curves is None, but the problem's feedback={problem.feedback!r} promises them. If you see only "
            "your own outcomes, build the Problem with feedback='bandit'."
        )
    return CheckedRound(action, won, spend, value, None)


def checked_signal(observation: Any, problem: Problem) -> Observation:
    """The scaled signal in an observation, for a problem that has one.

    Args:
        observation: what the user passed to `act`.
        problem: the episode that the agent is playing.
    """
    place = problem.observation_layout["signal"].slice
    try:
        signal = np.array(observation[place], np.float32)
    except (TypeError, ValueError, KeyError, IndexError):
        signal = np.empty(0, np.float32)
    if signal.shape != (problem.signal_size,) or not all(0 <= entry < math.inf for entry in signal.tolist()):
        raise UsageError(
            f"act() needs a flat observation, with a finite signal of 0 or more at [{place.start}:{place.stop}]."
        )
    return signal


def checked_linear_round(feedback: Any, dimension: int, constraints: int) -> tuple[Floats, Floats]:
    """Refuse a `LinearFeedback` that is not finite, or that has the wrong sizes.

    Args:
        feedback: what the user passed to `learn`.
        dimension: the length of an action.
        constraints: the number of costs.

    Returns:
        The action, and the round's responses: its value and then its costs.
    """
    try:
        action = np.array(feedback.action, np.float64)
        responses = np.append(feedback.value, feedback.costs).astype(np.float64)
    except (AttributeError, TypeError, ValueError):
        action = responses = np.empty(0)
    fits = action.shape == (dimension,) and responses.shape == (1 + constraints,)
    if not fits or not abs(action).max() <= _ROUNDING or not np.isfinite(responses).all():
        raise _refusal(
            f"learn() takes a LinearFeedback: an action of {dimension} numbers from -1 to 1, a finite value, and "
            f"{constraints} finite costs."
        )
    return action, responses
