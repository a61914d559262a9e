"""`controller`: three lines on the steering observation. It shows what a policy gets from the spaces alone."""

import numpy as np

from ucbros_agents.policy import Steers
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.wrappers.periods.options import STEEPEST, Entries


class Controller(Steers):
    """The agent `controller`. It lowers the bid level while either constraint is being overdrawn, and else raises it.

    Args:
        gain: the move for each unit of the larger excess.
        early_gain: what is added to that at the start. It fades with the entry `novelty`.
        steepness: the power of the signal in the bid, where value does not follow the signal.
        power_gain: what is added to that for each unit of the entry `value_power`.
        periods: how many times in an episode it acts.
    """

    def __init__(
        self,
        gain: float = 0.5,
        early_gain: float = 3.0,
        steepness: float = 0.1,
        power_gain: float = 1.0,
        periods: int = 36,
    ) -> None:
        self.gain = checks.number("gain", gain, low=0)
        self.early_gain = checks.number("early_gain", early_gain, low=0)
        self.steepness = checks.number("steepness", steepness)
        self.power_gain = checks.number("power_gain", power_gain)
        self.steered_periods = checks.integer("periods", periods, low=1, high=MAX_HORIZON)

    def __call__(self, observation: Observation) -> Floats:
        seen = Entries(*observation.tolist())
        move = -(self.gain + self.early_gain * seen.novelty) * max(seen.budget_excess, seen.ros_excess)
        steepness = self.steepness + self.power_gain * seen.value_power
        return np.array([move, 2 * steepness / STEEPEST - 1]).clip(-1, 1)
