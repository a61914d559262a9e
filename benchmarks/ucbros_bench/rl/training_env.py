"""The env that a job trains on: native vector envs behind the training wrappers, in SB3's form."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ucbros_bench.plan.settings import SUITE_ENV, Setting
from ucbros_bench.rl.job import Job
from ucbros_bench.rl.log_split import split_log
from ucbros_bench.rl.seeds import training_seed
from ucbros_gym import wrappers
from ucbros_gym.core.checks import UsageError
from ucbros_gym.sb3 import SB3VecEnv
from ucbros_gym.wrappers.lagrangian import Lagrangian
from ucbros_gym.wrappers.periods.vector import VectorPeriods
from ucbros_gym.wrappers.spaces import action_is_multiplier

# A normalised observation is clipped at this many standard deviations from the mean.
_OBSERVATION_CLIP = 10.0
# Added to each variance, so that a feature which hardly varies is not magnified into noise.
_VARIANCE_EPSILON = 1e-4


def training_wrappers(by_period: bool, lagrangian: bool, continuous: bool) -> list[str]:
    """The names of the wrappers that a policy trains behind, the innermost first.

    `policy.json` records them, and the policy is scored by that record.
    """
    names = ["Periods" if by_period else "RunningEstimates"]
    if lagrangian:
        names.append("LagrangianReward")
    if continuous and not by_period:  # `Periods` has a continuous action, and estimates, of its own
        names.append("ContinuousAction")
    return names


class TrainingEnv(VecEnvWrapper):
    """Applies the vector form of each of `training_wrappers`. Any `Periods` must be on `env` already.

    With no `lagrangian`, the reward is the steady one of `Periods`, or else the value over `max_value`.

    `stagger` cuts each copy's first episode short at a different round. Without that, all copies are always at the same
    round, so each update sees only that part of an episode and the policy forgets the rest.
    """

    def __init__(self, env: SB3VecEnv, lagrangian: Lagrangian | None, continuous: bool, stagger: bool = False) -> None:
        problem = env.native.problems[0]
        wrapped = env.wrapped
        steps = problem.horizon
        is_steady = False
        if isinstance(env.native, VectorPeriods):
            steps = env.native.options.periods_in(problem.horizon)
            is_steady = env.native.options.reward == "steady"
        for name in training_wrappers(isinstance(env.native, VectorPeriods), lagrangian is not None, continuous):
            if name != "Periods":
                wrapped = getattr(wrappers, f"Vector{name}")(wrapped)
            if lagrangian is not None and isinstance(wrapped, wrappers.VectorLagrangianReward):
                wrapped.lagrangian = lagrangian
        self._copies = env
        self._wrapped = wrapped
        self._reward_unit = problem.max_value if lagrangian is None and not is_steady else 1.0

        # The step at which each copy is cut short. Steps count from 1, so 0 means never.
        self._cut_at = np.zeros(env.num_envs, np.int64)
        if stagger:
            self._cut_at = np.arange(env.num_envs) * steps // env.num_envs
        super().__init__(env, wrapped.single_observation_space, wrapped.single_action_space)

    def reset(self) -> Any:
        self._steps = 0
        return self._copies.reset_through(self._wrapped)

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play one step in every copy. A copy whose episode ends starts its next one at once, as SB3 expects.

        An info is empty unless the episode ended, when it holds the last observation and whether it was cut short.
        """
        # This skips `SB3VecEnv`, since filling an info dict for each copy would cost more than the step itself.
        observations, rewards, ended, _, info = self._wrapped.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for copy in np.flatnonzero(ended):
            infos[copy] = {"terminal_observation": info["final_obs"][copy], "TimeLimit.truncated": False}

        self._steps += 1
        cut_short = (self._cut_at == self._steps) & ~ended
        if cut_short.any():
            for copy in np.flatnonzero(cut_short):
                infos[copy] = {"terminal_observation": observations[copy], "TimeLimit.truncated": True}
            observations, _ = self._wrapped.reset(options={"reset_mask": cut_short})
        return observations, (rewards / self._reward_unit).astype(np.float32), ended | cut_short, infos


class JoinedEnvs(VecEnvWrapper):
    """The copies of several settings, side by side. Their actions must be alike, and their observations of one size."""

    def __init__(self, parts: Sequence[VecEnv]) -> None:
        self._parts = parts
        self._ends = np.cumsum([part.num_envs for part in parts])
        boxes: list[Any] = [part.observation_space for part in parts]
        # A delay widens the bounds.
        space = spaces.Box(np.min([box.low for box in boxes], axis=0), np.max([box.high for box in boxes], axis=0))
        super().__init__(parts[0], space)
        self.num_envs = int(self._ends[-1])

    def reset(self) -> Any:
        return np.concatenate([part.reset() for part in self._parts])

    def step_async(self, actions: Any) -> None:
        for part, own_actions in zip(self._parts, np.split(actions, self._ends[:-1]), strict=True):
            part.step_async(own_actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = zip(*[part.step_wait() for part in self._parts], strict=True)
        all_infos = [info for own_infos in infos for info in own_infos]
        return np.concatenate(observations), np.concatenate(rewards), np.concatenate(ended), all_infos


def _copies_of(job: Job, setting: Setting, count: int, first_seed: int) -> TrainingEnv:
    """So many seeded, staggered copies of one setting."""
    split = split_log(setting)
    periods = [] if job.periods is None else [partial(wrappers.Periods, **job.periods.given())]
    copies = SB3VecEnv(setting.env_id, count, wrappers=periods, **{**setting.arguments, **split.training})
    # In a log, a copy's seed decides where it starts, so the seeds are spaced to spread the copies over it.
    spacing = max(1, (split.training_episodes or 1) // count)
    copies._seeds = [first_seed + copy * spacing for copy in range(count)]
    lagrangian = Lagrangian() if job.reward == "lagrangian" else None
    return TrainingEnv(copies, lagrangian, continuous=job.recipe.continuous, stagger=True)


def _check_one_policy_fits(job: Job, settings: Sequence[Setting], parts: Sequence[TrainingEnv]) -> None:
    def in_words(setting: Setting, part: TrainingEnv) -> str:
        if job.periods is not None and not job.steer:
            sets_multiplier = action_is_multiplier(setting.env.problem)
            return "the action is a multiplier on the signal" if sets_multiplier else "the action is a bid level"
        return f"the observation has the shape {part.observation_space.shape}, and the action is {part.action_space}"

    first, *others = map(in_words, settings, parts)
    for setting, other in zip(settings[1:], others, strict=True):
        if other != first:
            raise UsageError(
                f"One policy cannot play both {settings[0].label!r}, where {first}, and {setting.label!r}, where "
                f"{other}. Train with --period-count 48 --steer, whose spaces are the same in every auction env."
            )


def make_env(job: Job, settings: Setting | Sequence[Setting], steps_done: int) -> VecNormalize:
    """The copies that a job trains on, shared evenly among its settings, with observations and rewards normalised.

    A resumed run gives its `steps_done`, so that it meets new episodes.
    """
    settings = [settings] if isinstance(settings, Setting) else settings
    first_seed = training_seed(job.seed, steps_done)
    env: VecEnv
    if job.trains_on_suite_env:
        arguments = {**job.arguments, "suite": job.suite, "periods": job.period_count}
        copies = SB3VecEnv(SUITE_ENV, job.recipe.copies, **arguments)
        copies.seed(first_seed)
        env = TrainingEnv(copies, lagrangian=None, continuous=True, stagger=True)
    else:  # each setting needs wrappers or multipliers of its own
        count = math.ceil(job.recipe.copies / len(settings))
        parts = [_copies_of(job, setting, count, first_seed + index * count) for index, setting in enumerate(settings)]
        _check_one_policy_fits(job, settings, parts)
        env = parts[0] if len(parts) == 1 else JoinedEnvs(parts)
    gamma = job.algorithm_settings()["gamma"]
    return VecNormalize(env, gamma=gamma, clip_obs=_OBSERVATION_CLIP, epsilon=_VARIANCE_EPSILON)
