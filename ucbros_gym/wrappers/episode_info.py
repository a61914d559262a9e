"""Running totals and scores in `info`, for single and vector envs."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from ucbros_gym.core.arrays import Bools
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_env import BenchmarkEnv
from ucbros_gym.envs.base_vector import Info, as_played
from ucbros_gym.scoring import ledger
from ucbros_gym.wrappers.base import EpisodeWrapper, VectorEpisodeWrapper


class EpisodeInfo(EpisodeWrapper, gym.utils.RecordConstructorArgs):
    """Adds the episode's running totals and scores to `info`, at reset and on every step.

    For auctions they are `total_value`, `total_spend`, `regret`, `budget_violation`, `ros_violation` and `shortfall`.
    The linear bandit has a total and a violation for each cost, such as `total_cost_1` and `cost_1_violation`.
    Regret and shortfall reveal the optimal value V, so they are for scoring alone: never feed them to an agent.

    Args:
        env: a single UCBRoS env, which may be wrapped already. For a vector env, use `VectorEpisodeInfo`.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        if not isinstance(getattr(env, "unwrapped", None), BenchmarkEnv):
            raise UsageError("EpisodeInfo wraps a single UCBRoS env; for a vector env use VectorEpisodeInfo.")
        super().__init__(env)

    @cached_property
    def _score(self) -> Any:
        return self._ledger.scorer(self._totals)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_score"}

    def _begin(self, observation: Any, info: Info) -> tuple[Any, Info]:
        assert isinstance(self.unwrapped, BenchmarkEnv)
        self._ledger = self.unwrapped.ledger
        vars(self).pop("_score", None)
        self._rounds = 0.0
        self._totals = dict.fromkeys(self._ledger.summed, 0.0)
        return observation, info | self._ledger.score(self._rounds, self._totals)

    def _add_round(self, observation: Any, reward: Any, info: Info) -> tuple[Any, Any, Info]:
        self._rounds += info.get("rounds", 1.0)  # a step of `Periods` has many
        totals = self._totals
        for key in totals:
            totals[key] += info[key]
        return observation, reward, self._score(self._rounds, totals, info.copy())


class VectorEpisodeInfo(VectorEpisodeWrapper):
    """`EpisodeInfo` for the native vector envs: the same keys, each with an array over the copies.

    In the autoreset mode "same_step", the scores of an episode that has just ended are in `info["final_info"]`.

    Args:
        env: a vector env from `gym.make_vec`, in any autoreset mode. It may be wrapped already.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._rounds = np.zeros(env.num_envs)
        self._totals: Info = {}

    def _restart(self, mask: Bools) -> None:
        self._ledger = ledger.stack(self._native.ledgers)
        self._rounds = np.where(mask, 0, self._rounds)
        totals = {}
        for key in self._ledger.summed:
            so_far = self._totals.get(key, 0.0)  # there are no totals before the first reset
            totals[key] = np.where(mask, 0.0, so_far)
        self._totals = totals

    def _add_round(self, observations: Any, rewards: Any, info: Info) -> Any:
        self._rounds += as_played(info, "rounds", default=1)
        for key in self._totals:
            self._totals[key] += as_played(info, key)
        return rewards

    def _added_info(self) -> Info:
        return self._ledger.score(self._rounds, {key: total.copy() for key, total in self._totals.items()})
