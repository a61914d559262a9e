"""The native vector env behind the training wrappers, applied to all copies at once."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ucbros_gym.envs.base_vector import as_played
from ucbros_gym.sb3 import SB3VecEnv
from ucbros_gym.wrappers.estimates import Estimator
from ucbros_gym.wrappers.lagrangian import Lagrangian
from ucbros_gym.wrappers.spaces import continuous_space, nearest_index


class TrainingEnv(VecEnvWrapper):
    """Does to every copy what `RunningEstimates`, and optionally `LagrangianReward` and `ContinuousAction`, do to one.

    It shares those wrappers' code, so a policy trained here can play a single env through them.

    Args:
        env: the copies of an auction env.
        lagrangian: what charges the reward for the constraints. With None, the reward is the value over `max_value`.
        continuous: whether an action is a continuous number in place of a bid's index.
        stagger: whether to cut each copy's first episode short at a different round. Without that, all copies are
            always at the same round, so each update sees only that part of an episode and the policy forgets the rest.
    """

    def __init__(self, env: SB3VecEnv, lagrangian: Lagrangian | None, continuous: bool, stagger: bool = False) -> None:
        self._native = env.native
        self._lagrangian = lagrangian
        # `Periods` has a continuous action and estimates of its own.
        period = getattr(env.native, "length", None)
        self._continuous = continuous and period is None
        self._problem = env.native.problems[0]
        self._estimator = Estimator(self._problem, env.num_envs) if period is None else None
        # The step at which each copy is cut short. Steps count from 1, so 0 means never.
        self._cut_at = np.zeros(env.num_envs, np.int64)
        if stagger:
            self._cut_at = np.arange(env.num_envs) * self._problem.horizon // (env.num_envs * (period or 1))
        observation_space = (
            env.observation_space if self._estimator is None else self._estimator.space(env.observation_space)
        )
        action_space = continuous_space() if continuous else env.action_space
        super().__init__(env, observation_space, action_space)

    def _restart(self, copies: Any) -> None:
        """Forget the last episode of each copy for which the mask `copies` is true."""
        if self._estimator is not None:
            self._estimator.restart(copies)
        if self._lagrangian is not None:
            self._lagrangian.restart(self._native.problems, copies)

    def _extend(self, observations: Any) -> Any:
        return observations if self._estimator is None else self._estimator.extend(observations)

    def reset(self) -> Any:
        """Start a new episode in every copy.

        Returns:
            The first observations, a row for each copy, with the running estimates appended.
        """
        observations: Any = self.venv.reset()
        self._steps = 0
        every_copy = np.ones(self.num_envs, np.bool_)
        self._restart(every_copy)
        return self._extend(observations)

    def step_async(self, actions: Any) -> None:
        """Note the actions that `step_wait` is to play.

        Args:
            actions: one for each copy. A continuous one is rounded to the nearest bid.
        """
        self._actions = nearest_index(actions, len(self._problem.bids)) if self._continuous else actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play one round in every copy. A copy whose episode ends starts its next one at once, as SB3 expects.

        Returns:
            For each copy: its next observation, its reward, whether its episode ended, and its info. An info is
            empty unless the episode ended, when it holds the last observation and whether it was cut short.
        """
        # This skips `SB3VecEnv`, since filling an info dict for each copy would cost more than the step itself.
        next_observations, value, ended, _, info = self._native.step(self._actions)

        # A copy that ended has already been reset, so what this round did to it is in the info's "final" entries.
        round_observations = next_observations
        if "final_info" in info:
            round_observations = next_observations.copy()
            round_observations[ended] = np.stack(info["final_obs"][ended])

        reward = value / self._problem.max_value
        if self._lagrangian is not None:
            spend = as_played(info, "spend")
            reward = self._lagrangian.reward(
                value, spend, as_played(info, "rounds", 1), as_played(info, "value_due", 0)
            )
        if self._estimator is not None:
            self._estimator.update(round_observations)
        extended = self._extend(round_observations)

        self._steps += 1
        cut_short = self._cut_at == self._steps
        if cut_short.any():
            next_observations, _ = self._native.reset(options={"reset_mask": cut_short})
            ended = ended | cut_short

        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended.any():
            for copy in np.flatnonzero(ended):
                infos[copy] = {"terminal_observation": extended[copy], "TimeLimit.truncated": bool(cut_short[copy])}
            self._restart(ended)
            extended = self._extend(next_observations)
        return extended, reward.astype(np.float32), ended, infos
