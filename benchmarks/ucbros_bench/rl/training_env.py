"""The native vector env behind the training wrappers, applied to all copies at once."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ucbros_gym.sb3 import SB3VecEnv
from ucbros_gym.wrappers.estimates import Estimator
from ucbros_gym.wrappers.lagrangian import Lagrangian
from ucbros_gym.wrappers.spaces import continuous_space, nearest_index


class TrainingEnv(VecEnvWrapper):
    """`RunningEstimates`, and optionally `LagrangianReward` and `ContinuousAction`, by their own classes.

    With `stagger`, each copy's first episode is cut short at a different round. In lockstep, every update would see
    one moment of the episode only, and the policy would forget the others.
    """

    def __init__(self, env: SB3VecEnv, lagrangian: Lagrangian | None, continuous: bool, stagger: bool = False) -> None:
        self._native, self._lagrangian, self._continuous = env.native, lagrangian, continuous
        self._problem = env.native.problems[0]
        self._estimator = Estimator(self._problem, env.num_envs)
        self._cut_at = np.arange(env.num_envs) * self._problem.horizon // env.num_envs * stagger
        super().__init__(env, self._estimator.space(env.observation_space), continuous_space() if continuous else None)

    def _restart(self, copies: Any) -> None:
        self._estimator.restart(copies)
        if self._lagrangian is not None:
            self._lagrangian.restart(self._native.problems, copies)

    def reset(self) -> Any:
        seen: Any = self.venv.reset()
        self._steps = 0
        self._restart(np.ones(self.num_envs, np.bool_))
        return self._estimator.extend(seen)

    def step_async(self, actions: Any) -> None:
        self._actions = nearest_index(actions, len(self._problem.bids)) if self._continuous else actions

    def step_wait(self) -> VecEnvStepReturn:
        # Straight to the native env: an info dict for each copy would cost more than the step itself.
        seen, value, ended, _, info = self._native.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        spend, last_seen = info["spend"], seen
        if "final_info" in info:
            spend, last_seen = np.where(ended, info["final_info"]["spend"], spend), seen.copy()
            last_seen[ended] = np.stack(info["final_obs"][ended])
        reward = value / self._problem.max_value if self._lagrangian is None else self._lagrangian.reward(value, spend)
        self._estimator.update(last_seen)
        extended = self._estimator.extend(last_seen)
        self._steps += 1
        cut = self._cut_at == self._steps
        if cut.any():
            seen, ended = self._native.reset(options={"reset_mask": cut})[0], ended | cut
        if ended.any():
            for copy in np.flatnonzero(ended):
                infos[copy] = {"terminal_observation": extended[copy], "TimeLimit.truncated": bool(cut[copy])}
            self._restart(ended)
            extended = self._estimator.extend(seen)
        return extended, reward.astype(np.float32), ended, infos
