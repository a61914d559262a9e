"""The named datasets. Any change to what one holds, such as new weights for `ppo`, must raise its `version`."""

from typing import NamedTuple

import numpy as np

from ucbros_agents.policy import STEERED_PERIODS
from ucbros_agents.steering.controller import Controller
from ucbros_bench.offline.datasets import dataset_id_from
from ucbros_bench.offline.periods import Part
from ucbros_bench.plan.entrants import make_entrant

SUITE = "unseen"
EPISODES = 4000
# The constants are spelt out, so that tuning the agent `controller` again cannot change a dataset.
_CONTROLLER = f"controller:gain=0.5,early_gain=3,steepness=0.1,power_gain=1,periods={STEERED_PERIODS}"


class DrawnController(Controller):
    """The controller, with its constants drawn anew for each episode."""

    def __init__(self) -> None:
        super().__init__(periods=STEERED_PERIODS)

    def reset(self, rng: np.random.Generator) -> None:
        self.gain = rng.uniform(0, 2)
        self.early_gain = rng.uniform(0, 6)
        self.steepness = rng.uniform(0, 0.75)
        self.power_gain = rng.uniform(0, 1.5)


class Recipe(NamedTuple):
    """Who logs a named dataset: agents that take turns, each with the standard deviation of its noise."""

    version: int
    loggers: tuple[tuple[str | type, float], ...]

    def parts(self) -> list[Part]:
        """Its agents, ready to play."""
        return [Part(make_entrant(agent, is_ours=True), noise) for agent, noise in self.loggers]


_MEDIUM = (_CONTROLLER, 0.3)
_EXPERT = ("ppo:training_seed=0", 0.1)
RECIPES = {
    "medium": Recipe(0, (_MEDIUM,)),
    "expert": Recipe(0, (_EXPERT,)),
    "mixed": Recipe(0, (_MEDIUM, _EXPERT, (DrawnController, 0.1))),
}


def recipe_id(name: str, episodes: int = EPISODES) -> str:
    """A named dataset's id. With another count of episodes it is not that dataset, and its id says so."""
    size = "" if episodes == EPISODES else f"{episodes} episodes"
    return dataset_id_from(SUITE, name, size, version=RECIPES[name].version)
