"""Training in stages. After each, the policy is scored on validation seeds and the folder is brought up to date."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import ConstantSchedule, set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

from ucbros_bench.core import files
from ucbros_bench.core.progress import progress
from ucbros_bench.plan import saved_policy as saved
from ucbros_bench.plan.predictor import warn_if_one_period
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.tuning import warn_if_held_out
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.rl.checkpoints import open_description, resumed_model, save_checkpoint, write_description
from ucbros_bench.rl.job import Job as Job  # programs for 0.1 and 0.2 import it from here
from ucbros_bench.rl.training_env import make_env as make_env
from ucbros_bench.rl.validation import validation_of
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv

# The share of the learning rate that is gone by the last stage.
_LEARNING_RATE_FALL = 0.9
# Generous limits, which are there to catch a mistyped flag.
_MAX_STEPS = 10**10
_MAX_STAGES = 1000


class _StageCallback(BaseCallback):
    """Reports progress, keeps DQN's exploration falling across stages, and lets an empty replay buffer fill."""

    def __init__(self, advance: Callable[[int], None], total_steps: int) -> None:
        super().__init__()
        self._advance = advance
        self._total_steps = total_steps

    def _on_training_start(self) -> None:
        # SB3 takes the end of each call to `learn` for the end of training, and would run its schedules down by then.
        self.model._total_timesteps = self._total_steps
        self._gradient_steps = getattr(self.model, "gradient_steps", None)

    def _on_rollout_end(self) -> None:
        # SB3 waits for `learning_starts` steps in all. A resumed model has taken those, but its buffer is new.
        model = self.model
        if isinstance(model, OffPolicyAlgorithm) and model.replay_buffer is not None:
            buffer = model.replay_buffer
            is_filling = not buffer.full and buffer.size() * model.n_envs < model.learning_starts
            model.gradient_steps = 0 if is_filling else self._gradient_steps or 0

    def _on_training_end(self) -> None:
        if isinstance(self.model, OffPolicyAlgorithm):
            self.model.gradient_steps = self._gradient_steps or 0

    def _on_step(self) -> bool:
        self._advance(self.training_env.num_envs)
        return True  # False would stop the training.


def new_model(job: Job, env: VecNormalize) -> Any:
    """An untrained SB3 model. Making it also seeds the global generators of Python, numpy and torch."""
    settings = job.algorithm_settings()
    checks.number("learning_rate", settings["learning_rate"], low=0)
    algorithm = saved.algorithm(job.algo)
    checks.check_options(job.algo, algorithm, settings, leading=2)  # The policy and the env are not options.
    try:
        # SB3's own `seed` argument would seed the env too, and so train on the test seeds.
        set_random_seed(job.seed)
        model = algorithm("MlpPolicy", env, device="cpu", **settings)
    except (AssertionError, TypeError, ValueError) as error:
        raise UsageError(f"{job.algo} refuses these settings ({error}); check --hyper.") from None
    model.action_space.seed(job.seed)
    return model


def _learning_rate(initial: float, stage: int, stages: int) -> float:
    """The rate in a stage, counted from 1. It falls evenly from `initial` in the first to a tenth in the last."""
    share_lost = _LEARNING_RATE_FALL * (stage - 1) / max(stages - 1, 1)
    return initial * (1 - share_lost)


def train(job: Job, steps: int, stages: int, folder: Path, settings: Sequence[Setting] = ()) -> dict[str, Any]:
    """Train a policy, or resume training it, and keep the checkpoint with the least steady shortfall in validation.

    `steps` is summed over the copies, and counts any that the folder has already taken. A checkpoint follows each of
    the `stages`. `settings` are the job's, if they are already built. Returns the content of `policy.json`.
    """
    steps = checks.integer("--steps", steps, low=0, high=_MAX_STEPS)
    stages = checks.integer("--checkpoints", stages, low=1, high=_MAX_STAGES)
    settings = settings or job.settings()
    for setting in settings:
        if not isinstance(setting.env, AuctionEnv):
            raise UsageError(
                f"`ucbros train` is for auction envs, and {setting.label!r} is not one; train on the linear bandit "
                "with SB3 directly."
            )
        warn_if_one_period(setting.env.problem.horizon, job.period)
    if not job.trains_on_suite_env:  # which gives this warning itself
        warn_if_held_out(settings)
    torch.set_num_threads(1)  # Networks this small run fastest on one thread, and then repeat exactly.
    with running([code for setting in settings for code in setting.codes]):
        return _train(job, steps, stages, folder, settings)


def _train(job: Job, steps: int, stages: int, folder: Path, settings: Sequence[Setting]) -> dict[str, Any]:
    validations = [validation_of(setting, job.validation_runs) for setting in settings]
    # Taking the lock writes to the folder, so a wrong folder or wrong settings are refused before that.
    files.check_ours(folder, saved.MARKER)
    open_description(folder, job, settings)
    env = make_env(job, settings, steps_done=0)
    model = new_model(job, env)

    with files.locked(folder):
        # It is read again, since another command may have trained here while this one waited for the lock.
        description = open_description(folder, job, settings)
        training = description["training"]
        if training["checkpoint"] is None:
            write_description(folder, description)  # This marks the folder as ours before any model is in it.
            save_checkpoint(folder, description, model, env, validations)
        else:
            env = make_env(job, settings, steps_done=training["history"][-1]["steps"])
            model = resumed_model(job, env, folder, training["checkpoint"])

        if not model.verbose and model.tensorboard_log is None:
            model.set_logger(Logger(folder=None, output_formats=[]))  # SB3's own makes a temporary folder each stage
        with progress("steps", total=steps, done=min(model.num_timesteps, steps)) as advance:
            for stage in range(1, stages + 1):
                stage_end = steps * stage // stages
                steps_left = stage_end - model.num_timesteps
                if steps_left <= 0:
                    continue
                # The rate is set for each stage, since a schedule of SB3's would start again in each.
                model.lr_schedule = ConstantSchedule(_learning_rate(model.learning_rate, stage, stages))
                callback = _StageCallback(advance, total_steps=steps)
                model.learn(steps_left, callback, reset_num_timesteps=False, log_interval=None)
                save_checkpoint(folder, description, model, env, validations)
    return description
