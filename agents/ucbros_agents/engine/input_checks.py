"""Checks of what a user hands to a built-in agent. One NaN in an agent's totals would spoil every later bid."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np

from ucbros_gym.auction.mechanisms import ALLOCATION, CURVE_ROWS, PAYMENT, PRICE
from ucbros_gym.auction.problem import CURVES_SHOWN, Feedback, Problem
from ucbros_gym.compiled import kernel
from ucbros_gym.core.arrays import Floats, Observation, read_only
from ucbros_gym.core.checks import UsageError, brief
from ucbros_gym.core.limits import MAX_BIDS

# A number may pass its bound by this factor, as it can after a trip through single precision.
_ROUNDING = 1 + 1e-6


_FLOAT = np.dtype(np.float64)
# What `fault_in` can find.
SOUND, BAD_ACTION, BAD_AMOUNT, SPEND_ABOVE_BID, VALUE_ABOVE_MAX, LOST_YET_COUNTED, BAD_CURVES, NO_CURVES, OTHER_BID = (
    range(9)
)


class FeedbackRules(NamedTuple):
    """What a round's feedback must keep to, in a form that a kernel takes."""

    bids: Floats
    max_bid: float
    max_value: float
    charges_losers: bool
    is_delayed: bool
    needs_curves_on_win: bool  # whether the agent reads the curves, and the problem promises them after a win
    needs_curves_on_loss: bool  # the same after a loss


def feedback_rules(problem: Problem, reads_curves: bool) -> FeedbackRules:
    on_win, on_loss = [reads_curves and shown for shown in CURVES_SHOWN[problem.feedback]]
    is_delayed = problem.value_delay is not None
    return FeedbackRules(
        problem.bids, problem.max_bid, problem.max_value, problem.charges_losers, is_delayed, on_win, on_loss
    )


def _refusal(fault: str) -> UsageError:
    return UsageError(f"{fault} The agent has not learnt from this feedback; mend it, and call learn() again.")


@kernel
def _curves_are_in_range(curves: Floats, max_price: float) -> bool:
    in_range = True
    for bid in range(curves.shape[1]):
        in_range &= 0 <= curves[ALLOCATION, bid] <= _ROUNDING
        in_range &= 0 <= curves[PRICE, bid] <= max_price
        in_range &= 0 <= curves[PAYMENT, bid] <= max_price
    return in_range


@kernel
def fault_in(
    rules: FeedbackRules,
    action: int,
    bid: float,
    won: bool,
    spend: float,
    value: float,
    curves: Floats,
    has_curves: bool,
) -> int:
    """The first reason why a round's feedback is not finite or could not come from this problem, or else SOUND.

    The arguments are the fields of `Feedback`. The curves are read only if `has_curves`.
    """
    if not 0 <= action < len(rules.bids):
        return BAD_ACTION
    if not (0 <= spend < math.inf and 0 <= value < math.inf and 0 <= bid < math.inf):
        return BAD_AMOUNT
    placed = rules.bids[action]
    if spend > placed * _ROUNDING:
        return SPEND_ABOVE_BID
    own_value = 0.0 if rules.is_delayed else value  # a late value may come on a loss, and together with others
    if own_value > rules.max_value * _ROUNDING:
        return VALUE_ABOVE_MAX
    if not won and (own_value > 0 or (spend > 0 and not rules.charges_losers)):
        return LOST_YET_COUNTED
    if has_curves:
        has_shape = curves.shape[0] == CURVE_ROWS and curves.shape[1] == len(rules.bids)
        if not (has_shape and _curves_are_in_range(curves, rules.max_bid * _ROUNDING)):
            return BAD_CURVES
    elif rules.needs_curves_on_win if won else rules.needs_curves_on_loss:
        return NO_CURVES
    return SOUND if abs(bid - placed) <= (_ROUNDING - 1) * max(bid, placed) else OTHER_BID


def _as_float(given: Any) -> float:
    try:
        return float(given)
    except (TypeError, ValueError):
        return math.nan


def _as_index(given: Any) -> int:
    try:
        return min(max(operator.index(given), -1), MAX_BIDS)
    except TypeError:
        return -1


def _as_curves(given: Any) -> Floats:
    try:
        curves = np.array(given, np.float64, order="C")
    except (TypeError, ValueError):
        curves = np.empty(0)
    return read_only(curves if curves.ndim == 2 else np.empty((0, 0)))


def has_kernel_types(feedback: Any) -> bool:
    """Whether feedback has the very types that an env gives, so that it needs no converting."""
    if type(feedback) is not Feedback:
        return False
    action, bid, won, spend, value, curves = feedback
    if not (type(action) is int and type(won) is bool and type(bid) is type(spend) is type(value) is float):
        return False
    if not 0 <= action < MAX_BIDS:  # a huge one would not fit a kernel's integer
        return False
    if curves is None:
        return True
    if type(curves) is not np.ndarray:
        return False
    flags = curves.flags
    return curves.dtype is _FLOAT and curves.ndim == 2 and flags.c_contiguous and not flags.writeable


def in_kernel_types(feedback: Any) -> Feedback:
    """A user's feedback in the very types that an env gives. What cannot be converted is left for `fault_in`."""
    try:
        action, bid, won, spend, value, curves = feedback
    except (TypeError, ValueError):
        raise _refusal(
            f"learn() takes a Feedback, such as env.unwrapped.last_feedback, not {brief(feedback)}."
        ) from None
    if not isinstance(won, bool | np.bool_ | int | float | np.number) or won not in (0, 1):
        raise _refusal(f"Feedback.won is {brief(won)}; give True or False.")
    curves = None if curves is None else _as_curves(curves)
    return Feedback(_as_index(action), _as_float(bid), bool(won), _as_float(spend), _as_float(value), curves)


def refusal_for(fault: int, feedback: Any, problem: Problem) -> UsageError:
    """The error that explains a fault from `fault_in`, other than SOUND and OTHER_BID."""
    given = Feedback._make(feedback)
    bid_count = len(problem.bids)
    if fault == BAD_ACTION:
        return _refusal(f"Feedback.action is {brief(given.action)}; give an index into the bids, 0 to {bid_count - 1}.")
    if fault == BAD_AMOUNT:
        name = next(name for name in ("spend", "value", "bid") if not 0 <= _as_float(getattr(given, name)) < math.inf)
        amount = brief(getattr(given, name))
        return _refusal(f"Feedback.{name} is {amount}; give a finite number of 0 or more, and 0 for none.")
    action, _, _, spend, value, _ = in_kernel_types(given)
    placed = problem.bids[action]
    explanations = {
        SPEND_ABOVE_BID: f"Feedback.spend is {spend:g}, which is above the bid placed, {placed:g}; check its units.",
        VALUE_ABOVE_MAX: f"Feedback.value is {value:g}, above the problem's max_value of {problem.max_value:g}.",
        LOST_YET_COUNTED: "This feedback has a value or a spend for an auction that was lost; give 0.",
        BAD_CURVES: (
            f"Feedback.curves must have shape {(CURVE_ROWS, bid_count)}: each bid's chance to win, from 0 to 1, and "
            "then its price and its expected payment, from 0 to max_bid."
        ),
        NO_CURVES: (
            f"Feedback.curves is None, but the problem's feedback={problem.feedback!r} promises them. If you see only "
            "your own outcomes, build the Problem with feedback='bandit'."
        ),
    }
    return _refusal(explanations[fault])


def checked_signal(observation: Any, problem: Problem) -> Observation:
    """The scaled signal in an observation, for a problem that has one."""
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
    """A `LinearFeedback`'s action and responses. One that is not finite, or has the wrong sizes, is refused."""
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
