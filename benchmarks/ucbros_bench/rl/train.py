"""Training in stages. After each, the policy is scored on validation seeds and the folder is brought up to date."""

import io
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import ConstantSchedule, set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

from ucbros_bench.core import files
from ucbros_bench.core.progress import progress
from ucbros_bench.plan import saved_policy as saved
from ucbros_bench.plan.predictor import Predictor, warn_if_one_period
from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_bench.plan.user_code.snapshot import running
from ucbros_bench.play.play import play_runs
from ucbros_bench.report.plotting import percent_scale, save, short_ticks
from ucbros_bench.report.summaries import title_of
from ucbros_bench.rl.job import Job as Job  # released programs import it from here
from ucbros_bench.rl.log_split import split_log
from ucbros_bench.rl.seeds import training_seed, validation_seeds
from ucbros_bench.rl.training_env import JoinedEnvs, TrainingEnv
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.sb3 import SB3VecEnv
from ucbros_gym.wrappers import Periods
from ucbros_gym.wrappers.lagrangian import Lagrangian
from ucbros_gym.wrappers.spaces import action_is_multiplier

# The scores of each checkpoint that are shown, and drawn as learning curves.
CURVES = ("total_value", "budget_violation", "ros_violation", "steady_shortfall")
# The plain shortfall is recorded too, since it is all that the histories of earlier releases have.
_RECORDED = (*CURVES, "shortfall")
# A normalised observation is clipped at this many standard deviations from the mean.
_OBSERVATION_CLIP = 10.0
# Added to each variance, so that a feature which hardly varies is not magnified into noise.
_VARIANCE_EPSILON = 1e-4
# The share of the learning rate that is gone by the last stage.
_LEARNING_RATE_FALL = 0.9
# SB3 seeds numpy's global generator, which takes only seeds below this.
_GLOBAL_SEED_LIMIT = 2**32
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


def _copies_of(job: Job, setting: Setting, count: int, first_seed: int) -> TrainingEnv:
    """So many seeded, staggered copies of one setting."""
    split = split_log(setting)
    periods = [] if job.periods is None else [partial(Periods, **job.periods.given())]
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
    count = math.ceil(job.recipe.copies / len(settings))
    first_seed = training_seed(job.seed, steps_done)
    parts = [_copies_of(job, setting, count, first_seed + index * count) for index, setting in enumerate(settings)]
    _check_one_policy_fits(job, settings, parts)
    env = parts[0] if len(parts) == 1 else JoinedEnvs(parts)
    gamma = job.algorithm_settings()["gamma"]
    return VecNormalize(env, gamma=gamma, clip_obs=_OBSERVATION_CLIP, epsilon=_VARIANCE_EPSILON)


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


def _statistics(env: Any) -> dict[str, Any]:
    """The running moments by which `VecNormalize` scales observations and rewards, in a form that JSON can hold."""
    statistics = {}
    for name in ("obs_rms", "ret_rms"):
        moments = getattr(env, name)
        statistics[name] = {
            "mean": np.asarray(moments.mean).tolist(),
            "var": np.asarray(moments.var).tolist(),
            "count": float(moments.count),
        }
    return statistics


def _restore_statistics(env: VecNormalize, statistics: Mapping[str, Any]) -> None:
    """Put back into `env` what `_statistics` took from it."""
    for name, stored in statistics.items():
        moments = getattr(env, name)
        for field, value in stored.items():
            setattr(moments, field, np.array(value))


def _resumed_model(job: Job, env: VecNormalize, folder: Path, checkpoint: Mapping[str, Any]) -> Any:
    """The model as it was at the checkpoint. The env's statistics are restored too."""
    _restore_statistics(env, checkpoint["statistics"])
    try:
        content = (folder / checkpoint["model"]).read_bytes()
        model = saved.algorithm(job.algo).load(io.BytesIO(content), env, device="cpu")
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise UsageError(f"The checkpoint in {folder} is damaged ({error}); train in a new folder.") from None
    # The job's seed alone would repeat the random draws with which training began.
    resumed_seed = job.seed + model.num_timesteps
    set_random_seed(resumed_seed % _GLOBAL_SEED_LIMIT)
    model.action_space.seed(resumed_seed)
    return model


def _normalisation(env: Any) -> dict[str, Any]:
    """What a saved policy needs in order to scale observations as `env` does at this moment."""
    deviation = np.sqrt(env.obs_rms.var + env.epsilon)
    return {"mean": env.obs_rms.mean.tolist(), "deviation": deviation.tolist(), "clip": _OBSERVATION_CLIP}


class _Validation(NamedTuple):
    """A setting that checkpoints are scored on, and on how many seeds."""

    setting: Setting
    runs: int


def _validation_of(setting: Setting, runs: int) -> _Validation:
    split = split_log(setting)
    if split.validation:
        held_out = make_setting(setting.env_id, {**setting.arguments, **split.validation})
        setting = replace(held_out, code=setting.code)
    return _Validation(setting, min(runs, split.validation_episodes or runs))


def _mean_scores(predictor: Predictor, validations: Sequence[_Validation]) -> dict[str, float]:
    """The mean over the settings of what `_validate` gives."""
    by_setting = [_validate(predictor, *validation) for validation in validations]
    return {metric: float(np.mean([scores[metric] for scores in by_setting])) for metric in by_setting[0]}


def _validate(predictor: Predictor, setting: Setting, runs: int) -> dict[str, float]:
    """The mean of each of `_RECORDED` over the validation seeds, as the runner scores it, whatever the reward."""
    played = play_runs(setting.env, predictor, validation_seeds(runs), episodes=1)
    scores_by_run = [episodes[0]["scores"] for episodes in played]
    means = {}
    for metric in _RECORDED:
        means[metric] = float(np.mean([scores[metric] for scores in scores_by_run]))
    return means


def _learning_curve(history: pd.DataFrame, metric: str, axes: Axes) -> None:
    axes.plot(history["steps"], history[metric], color="#0072B2", marker="o", markersize=3)
    axes.set(xlabel="training steps", ylabel=title_of(metric))
    short_ticks(axes)
    if metric == "steady_shortfall":
        percent_scale(axes)


def _write_curves(folder: Path, history: list[dict[str, float]]) -> None:
    frame = pd.DataFrame(history).reindex(columns=["steps", *_RECORDED])
    files.write_atomically(folder / "learning_curves.csv", frame.to_csv(index=False))
    panels = [partial(_learning_curve, frame, metric) for metric in CURVES]
    save(panels, folder / "learning_curves.png", "Means over the validation seeds")


def _write_description(folder: Path, description: Mapping[str, Any]) -> None:
    files.write_atomically(folder / saved.MARKER, json.dumps(description, indent=1))


def _remove_unused_models(folder: Path, description: Mapping[str, Any]) -> None:
    in_use = (description["model"], description["training"]["checkpoint"]["model"])
    models = [*folder.glob("best-????????.zip"), *folder.glob("last-????????.zip")]
    for path in models:
        if path.name not in in_use:
            path.unlink()


def _score_to_beat(folder: Path, description: Mapping[str, Any], validations: Sequence[_Validation]) -> float:
    """The steady shortfall of the model that is kept. One that an earlier release kept has none, so is scored again."""
    training = description["training"]
    # The history starts with the untrained policy, which any trained one replaces, however it scores.
    if len(training["history"]) <= 1:
        return math.inf
    for checkpoint in training["history"]:
        if checkpoint["steps"] == training["best_steps"] and "steady_shortfall" in checkpoint:
            return float(checkpoint["steady_shortfall"])
    kept = saved.load_policy({role: path.read_bytes() for role, path in saved.policy_files(folder).items()})
    return _mean_scores(kept, validations)["steady_shortfall"]


def _checkpoint(
    folder: Path, description: dict[str, Any], model: Any, env: Any, validations: Sequence[_Validation]
) -> None:
    """Score the model on the validation seeds, and bring both `description` and the folder up to date."""
    training = description["training"]
    content = saved.model_bytes(model)
    normalisation = _normalisation(env)
    scores = _mean_scores(saved.make_predictor(model, description | {"normalisation": normalisation}), validations)

    if scores["steady_shortfall"] < _score_to_beat(folder, description, validations):
        description["model"] = saved.write_model(folder, "best", content)
        description["normalisation"] = normalisation
        training["best_steps"] = model.num_timesteps
    training["history"].append({"steps": model.num_timesteps, **scores})
    training["checkpoint"] = {"model": saved.write_model(folder, "last", content), "statistics": _statistics(env)}

    # Old models go only once the description has stopped naming them, so an interruption leaves a usable folder.
    _write_description(folder, description)
    _remove_unused_models(folder, description)
    _write_curves(folder, training["history"])


def _new_description(job: Job, settings: Sequence[Setting], terms: dict[str, Any]) -> dict[str, Any]:
    """The description of a policy that has no checkpoint yet."""
    by_period = job.periods is not None
    wrappers = ["Periods" if by_period else "RunningEstimates"]
    if job.reward == "lagrangian":
        wrappers.append("LagrangianReward")
    if job.recipe.continuous and not by_period:
        wrappers.append("ContinuousAction")
    oldest_format = 2 if by_period else 1
    if job.period_count is not None or job.steer or job.reward == "steady" or len(settings) > 1:
        oldest_format = 3
    return {
        "kind": saved.KIND,
        "format": oldest_format,
        "period": job.period,
        "period_count": job.period_count,
        "steer": job.steer,
        "sets_multiplier": by_period and not job.steer and action_is_multiplier(settings[0].env.problem),
        "algo": job.algo,
        "wrappers": wrappers,
        "model": None,
        "normalisation": None,
        "training": {"job": terms, "history": [], "checkpoint": None, **files.provenance("stable-baselines3", "torch")},
    }


def _open_description(folder: Path, job: Job, settings: Sequence[Setting]) -> dict[str, Any]:
    """The content of the folder's `policy.json`, or a new description if it has none. Another job's is refused."""
    setting, *others = settings
    job_fields = asdict(job) | {"env": setting.env_id, "setting": setting.identity}
    del job_fields["suite"]  # its settings count, whatever its file is called
    if others:
        job_fields |= {"env": [each.env_id for each in settings], "setting": [each.identity for each in settings]}
    # Passing through JSON turns tuples into lists, so that these terms can be compared with stored ones.
    terms = json.loads(json.dumps(job_fields))
    path = folder / saved.MARKER
    if not path.exists():
        return _new_description(job, settings, terms)
    description = saved.read_description(path.read_bytes(), path)
    stored_terms = description["training"]["job"]
    if not others and stored_terms.get("setting") in setting.released_identities:
        stored_terms["setting"] = setting.identity
    for name, value in terms.items():
        if stored_terms.get(name) != value:
            raise UsageError(f"{folder} holds a training run with another {name}; use a new folder.")
    return description


def _learning_rate(initial: float, stage: int, stages: int) -> float:
    """The rate in a stage, counted from 1. It falls evenly from `initial` in the first to a tenth in the last."""
    share_lost = _LEARNING_RATE_FALL * (stage - 1) / max(stages - 1, 1)
    return initial * (1 - share_lost)


def train(job: Job, steps: int, stages: int, folder: Path) -> dict[str, Any]:
    """Train a policy, or resume training it, and keep the checkpoint with the least steady shortfall in validation.

    `steps` is summed over the copies, and counts any that the folder has already taken. A checkpoint follows each of
    the `stages`. Returns the content of `policy.json`.
    """
    steps = checks.integer("--steps", steps, low=0, high=_MAX_STEPS)
    stages = checks.integer("--checkpoints", stages, low=1, high=_MAX_STAGES)
    settings = job.settings()
    for setting in settings:
        if not isinstance(setting.env, AuctionEnv):
            raise UsageError(
                f"`ucbros train` is for auction envs, and {setting.label!r} is not one; train on the linear bandit "
                "with SB3 directly."
            )
        warn_if_one_period(setting.env.problem.horizon, job.period)
    torch.set_num_threads(1)  # Networks this small run fastest on one thread, and then repeat exactly.
    with running([code for setting in settings for code in setting.codes]):
        return _train(job, steps, stages, folder, settings)


def _train(job: Job, steps: int, stages: int, folder: Path, settings: Sequence[Setting]) -> dict[str, Any]:
    validations = [_validation_of(setting, job.validation_runs) for setting in settings]
    # Taking the lock writes to the folder, so a wrong folder or wrong settings are refused before that.
    files.check_ours(folder, saved.MARKER)
    _open_description(folder, job, settings)
    env = make_env(job, settings, steps_done=0)
    model = new_model(job, env)

    with files.locked(folder):
        # It is read again, since another command may have trained here while this one waited for the lock.
        description = _open_description(folder, job, settings)
        training = description["training"]
        if training["checkpoint"] is None:
            _write_description(folder, description)  # This marks the folder as ours before any model is in it.
            _checkpoint(folder, description, model, env, validations)
        else:
            env = make_env(job, settings, steps_done=training["history"][-1]["steps"])
            model = _resumed_model(job, env, folder, training["checkpoint"])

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
                _checkpoint(folder, description, model, env, validations)
    return description
