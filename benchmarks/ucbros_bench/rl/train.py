"""Training in stages. After each, the policy is scored on validation seeds and the folder is brought up to date."""

import io
import json
import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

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
from ucbros_bench.rl.log_split import split_log
from ucbros_bench.rl.recipes import GAMMA, PERIOD_RECIPES, RECIPES, Recipe
from ucbros_bench.rl.seeds import MAX_TRAINING_SEED, training_seed, validation_seeds
from ucbros_bench.rl.training_env import TrainingEnv
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON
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
_MAX_VALIDATION_RUNS = 4096
_MAX_STEPS = 10**10
_MAX_STAGES = 1000


@dataclass(frozen=True)
class Job:
    """What decides a training run. A folder resumes only the job that it was started with.

    Attributes:
        algo: the algorithm, a key of `RECIPES`.
        env: the env's id, or its short name.
        arguments: the env's arguments.
        seed: decides the network's first weights, its exploration and the training episodes.
        reward: "lagrangian" to charge for the constraints, or "raw" for the value alone.
        hyper: arguments of the SB3 algorithm that override its recipe.
        validation_runs: on how many validation seeds each checkpoint is scored.
        period: the auctions that one action lasts for, under `Periods`. With None, each auction is a step.
    """

    algo: str
    env: str
    arguments: Mapping[str, Any]
    seed: int
    reward: str
    hyper: Mapping[str, Any]
    validation_runs: int
    period: int | None = None

    def __post_init__(self) -> None:
        checks.choice("algorithm", self.algo, RECIPES)
        checks.choice("reward", self.reward, ["lagrangian", "raw"])
        checks.integer("--seed", self.seed, low=0, high=MAX_TRAINING_SEED)
        checks.integer("--validation-seeds", self.validation_runs, low=1, high=_MAX_VALIDATION_RUNS)
        if self.period is not None:
            checks.integer("--period", self.period, low=1, high=MAX_HORIZON)
            if self.algo not in PERIOD_RECIPES:
                raise UsageError(
                    f"--period has a continuous action, which {self.algo} cannot take; use ppo, a2c or sac."
                )

    @property
    def recipe(self) -> Recipe:
        """How its algorithm is trained."""
        return (RECIPES if self.period is None else PERIOD_RECIPES)[self.algo]

    def algorithm_settings(self) -> dict[str, Any]:
        """The arguments of the SB3 algorithm: those of the recipe, overridden by `hyper`."""
        recipe_settings = deepcopy(self.recipe.settings)  # SB3 writes into `policy_kwargs`.
        return {"gamma": GAMMA, **recipe_settings, **self.hyper}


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


def make_env(job: Job, setting: Setting, steps_done: int) -> VecNormalize:
    """The seeded, staggered copies of the env that a job trains on, with observations and rewards normalised.

    A resumed run gives its `steps_done`, so that it meets new episodes.
    """
    recipe = job.recipe
    split = split_log(setting)
    periods = [] if job.period is None else [partial(Periods, length=job.period)]
    copies = SB3VecEnv(setting.env_id, recipe.copies, wrappers=periods, **{**job.arguments, **split.training})
    lagrangian = Lagrangian() if job.reward == "lagrangian" else None
    env = TrainingEnv(copies, lagrangian, continuous=recipe.continuous, stagger=True)
    gamma = job.algorithm_settings()["gamma"]
    normalised = VecNormalize(env, gamma=gamma, clip_obs=_OBSERVATION_CLIP, epsilon=_VARIANCE_EPSILON)
    first_seed = training_seed(job.seed, steps_done)
    normalised.seed(first_seed)
    if split.training_episodes is not None:
        # A copy's seed decides where in the log it starts, so the seeds are spaced to spread the copies over it.
        spacing = max(1, split.training_episodes // recipe.copies)
        copies._seeds = [first_seed + copy * spacing for copy in range(recipe.copies)]
    return normalised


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


def _score_to_beat(folder: Path, description: Mapping[str, Any], setting: Setting, runs: int) -> float:
    """The steady shortfall of the model that is kept. One that an earlier release kept has none, so is scored again."""
    training = description["training"]
    # The history starts with the untrained policy, which any trained one replaces, however it scores.
    if len(training["history"]) <= 1:
        return math.inf
    for checkpoint in training["history"]:
        if checkpoint["steps"] == training["best_steps"] and "steady_shortfall" in checkpoint:
            return float(checkpoint["steady_shortfall"])
    kept = saved.load_policy({role: path.read_bytes() for role, path in saved.policy_files(folder).items()})
    return _validate(kept, setting, runs)["steady_shortfall"]


def _checkpoint(folder: Path, description: dict[str, Any], model: Any, env: Any, setting: Setting, runs: int) -> None:
    """Score the model on `runs` validation seeds, and bring both `description` and the folder up to date."""
    training = description["training"]
    content = saved.model_bytes(model)
    normalisation = _normalisation(env)
    scores = _validate(saved.make_predictor(model, description | {"normalisation": normalisation}), setting, runs)

    if scores["steady_shortfall"] < _score_to_beat(folder, description, setting, runs):
        description["model"] = saved.write_model(folder, "best", content)
        description["normalisation"] = normalisation
        training["best_steps"] = model.num_timesteps
    training["history"].append({"steps": model.num_timesteps, **scores})
    training["checkpoint"] = {"model": saved.write_model(folder, "last", content), "statistics": _statistics(env)}

    # Old models go only once the description has stopped naming them, so an interruption leaves a usable folder.
    _write_description(folder, description)
    _remove_unused_models(folder, description)
    _write_curves(folder, training["history"])


def _new_description(job: Job, setting: Setting, terms: dict[str, Any]) -> dict[str, Any]:
    """The description of a policy that has no checkpoint yet."""
    wrappers = ["RunningEstimates" if job.period is None else "Periods"]
    if job.reward == "lagrangian":
        wrappers.append("LagrangianReward")
    if job.recipe.continuous and job.period is None:
        wrappers.append("ContinuousAction")
    return {
        "kind": saved.KIND,
        "format": saved.FORMAT_WITHOUT_PERIOD if job.period is None else saved.FORMAT,
        "period": job.period,
        "sets_multiplier": job.period is not None and action_is_multiplier(setting.env.problem),
        "algo": job.algo,
        "wrappers": wrappers,
        "model": None,
        "normalisation": None,
        "training": {"job": terms, "history": [], "checkpoint": None, **files.provenance("stable-baselines3", "torch")},
    }


def _open_description(folder: Path, job: Job, setting: Setting) -> dict[str, Any]:
    """The content of the folder's `policy.json`, or a new description if it has none. Another job's is refused."""
    job_fields = asdict(job) | {"env": setting.env_id, "setting": setting.identity}
    # Passing through JSON turns tuples into lists, so that these terms can be compared with stored ones.
    terms = json.loads(json.dumps(job_fields))
    path = folder / saved.MARKER
    if not path.exists():
        return _new_description(job, setting, terms)
    description = saved.read_description(path.read_bytes(), path)
    stored_terms = description["training"]["job"]
    if stored_terms.get("setting") in setting.released_identities:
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
    setting = make_setting(job.env, job.arguments)
    if not isinstance(setting.env, AuctionEnv):
        raise UsageError("`ucbros train` is for auction envs; train on the linear bandit with SB3 directly.")
    if job.period is not None:
        warn_if_one_period(setting.env.problem.horizon, job.period)
    torch.set_num_threads(1)  # Networks this small run fastest on one thread, and then repeat exactly.
    split = split_log(setting)
    validation = make_setting(job.env, {**job.arguments, **split.validation}) if split.validation else setting
    validation_runs = min(job.validation_runs, split.validation_episodes or job.validation_runs)
    with running(validation.codes):
        return _train(job, steps, stages, folder, setting, validation, validation_runs)


def _train(
    job: Job, steps: int, stages: int, folder: Path, setting: Setting, validation: Setting, validation_runs: int
) -> dict[str, Any]:
    # Taking the lock writes to the folder, so a wrong folder or wrong settings are refused before that.
    files.check_ours(folder, saved.MARKER)
    _open_description(folder, job, setting)
    env = make_env(job, setting, steps_done=0)
    model = new_model(job, env)

    with files.locked(folder):
        # It is read again, since another command may have trained here while this one waited for the lock.
        description = _open_description(folder, job, setting)
        training = description["training"]
        if training["checkpoint"] is None:
            _write_description(folder, description)  # This marks the folder as ours before any model is in it.
            _checkpoint(folder, description, model, env, validation, validation_runs)
        else:
            env = make_env(job, setting, steps_done=training["history"][-1]["steps"])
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
                _checkpoint(folder, description, model, env, validation, validation_runs)
    return description
