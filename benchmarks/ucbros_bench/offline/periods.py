"""Recording agents that steer, period by period, on the training markets of `Suite-v0`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ucbros_agents.policy import Steers, agent_rng
from ucbros_bench.offline.datasets import BY_PERIOD, Destination, Recorded, Source
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.predictor import Predictor, as_array
from ucbros_bench.plan.tuning import are_held_out
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.rl import SUITE_ENV
from ucbros_bench.rl.recover import recoverable_suite_spec
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.wrappers.spaces import continuous_levels

# Outside these, a density would not fit a float, or the noise would leave nothing of the agent.
_LEAST_NOISE, _MOST_NOISE = 1e-6, 10.0


class Part(NamedTuple):
    """An agent that logs some of a dataset's episodes, and the standard deviation of the noise on its actions."""

    entrant: Entrant
    noise: float


class Explorer(Steers):
    """An agent that steers, with independent normal noise on both numbers of its action.

    Attributes:
        choice: how the last action came about, as entries for its step's info.
    """

    def __init__(self, part: Part) -> None:
        self._noise = checks.number("noise", part.noise, low=0, high=_MOST_NOISE)
        if 0 < self._noise < _LEAST_NOISE:
            raise UsageError(f"A noise of {self._noise:g} explores nothing; give 0, or {_LEAST_NOISE:g} or more.")
        self._agent = _steering_agent(part.entrant)
        self.steered_periods = self._agent.periods_on_suite_env or 0
        self.choice: dict[str, Any] = {}

    def reset(self, rng: np.random.Generator) -> None:
        # A child generator gives a seed the same noise, however much the agent itself draws.
        (self._rng,) = rng.spawn(1)
        self._agent.begin_episode(rng)

    def observe(self, value: float, costs: Floats) -> None:
        self._agent.observe(value, costs)

    def __call__(self, observation: Observation) -> Any:
        intended = continuous_levels(as_array(self._agent.act(observation)), 1, 2)
        if not self._noise:
            return intended.astype(np.float32)
        deviations = self._rng.standard_normal(2)
        unclipped = intended + self._noise * deviations
        density = math.exp(-deviations @ deviations / 2) / (2 * math.pi * self._noise**2)
        self.choice = {"intended_action": intended, "unclipped_action": unclipped, "action_density": density}
        return unclipped.clip(-1, 1).astype(np.float32)


def _steering_agent(entrant: Entrant) -> Predictor:
    try:
        entrant.check_shape()
        agent = entrant.build()
    except UsageError:
        raise
    except Exception as error:  # a user's constructor can raise anything
        raise UsageError(f"{entrant.label} could not be built ({error!r}); try `ucbros check-agent`.") from None
    if not isinstance(agent, Predictor) or agent.periods_on_suite_env is None:
        raise UsageError(
            f"{entrant.label} does not steer a fixed number of periods, so it cannot play Suite-v0. Give controller, "
            "ppo, iql, or a policy that is marked with steered(). To record an agent auction by auction, give --env."
        )
    return agent


def _record(env: Any, explorer: Explorer, seed: int, part_number: int) -> Recorded:
    episode = Recorded()
    observation, info = env.reset(seed=seed)
    explorer.reset(agent_rng(seed))
    episode.see(observation, info)
    has_ended = False
    while not has_ended:
        action = explorer(observation)
        observation, reward, has_ended, _, info = env.step(action)
        explorer.observe(info["scaled_value"], info["costs"].copy())
        del info["reward"]  # so that the rewards alone come from the oracle
        episode.add(action, observation, reward, info | explorer.choice)
    # Zeros fill the reset's row, which has no action.
    episode.infos[0] |= {name: np.zeros_like(entry) for name, entry in explorer.choice.items()}
    episode.metadata = {"setting": env.setting, "part": part_number}
    return episode


def collect_periods(
    suite: str,
    arguments: Mapping[str, Any],
    parts: Sequence[Part],
    seeds: Sequence[int],
    destination: Destination,
    recipe: str | None = None,
) -> None:
    """Write a dataset with an episode for each seed, and a step for each period. The parts take turns to play.

    `arguments` are for `Suite-v0`. The parts must all act as often, and all have noise or none.
    """
    with running([code for part in parts for code in part.entrant.codes]):
        explorers = [Explorer(part) for part in parts]
        periods = explorers[0].steered_periods
        if arguments.get("periods", periods) != periods or {"suite", "reward"} & set(arguments):
            raise UsageError(
                f"--set cannot change the suite, the reward or the agent's {periods} periods. A dataset has both "
                "rewards, and an agent takes its own periods, as in controller:periods=24."
            )
        env: Any = gym.make(SUITE_ENV, suite=suite, **{**arguments, "periods": periods})

        def record(seed: int, number: int) -> Recorded:
            turn = number % len(parts)
            return _record(env.unwrapped, explorers[turn], seed, turn)

        labels = [part.entrant.label for part in parts]
        metadata = {
            "ucbros_format": BY_PERIOD,
            "ucbros_recipe": recipe,
            "ucbros_held_out": are_held_out(env.unwrapped.settings),
            "ucbros_parts": [{"agent": part.entrant.label, "noise": part.noise} for part in parts],
        }
        source = Source(recoverable_suite_spec(env.spec), " and ".join(labels), suite, metadata, record)
        destination.write(source, seeds)
