"""A training run's folder: its `policy.json`, the best and the last model, and the learning curves."""

import io
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

from ucbros_bench.core import files
from ucbros_bench.plan import saved_policy as saved
from ucbros_bench.plan.predictor import Normaliser
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.tuning import HELD_OUT, are_held_out
from ucbros_bench.report.plotting import percent_scale, save, short_ticks
from ucbros_bench.report.summaries import title_of
from ucbros_bench.rl.job import Job
from ucbros_bench.rl.training_env import training_wrappers
from ucbros_bench.rl.validation import CURVES, RECORDED, Validation, mean_scores
from ucbros_gym.core.checks import UsageError
from ucbros_gym.wrappers.spaces import action_is_multiplier

# SB3 seeds numpy's global generator, which takes only seeds below this.
_GLOBAL_SEED_LIMIT = 2**32
# The flags that give each of a job's stored terms. Its "setting" is an identity, which no flag gives.
_FLAGS = {
    "algo": "--algo",
    "env": "--env/--suite",
    "arguments": "--horizon/--set",
    "seed": "--seed",
    "reward": "--reward",
    "hyper": "--hyper",
    "validation_runs": "--validation-seeds",
    "period": "--period",
    "period_count": "--period-count",
    "steer": "--steer",
}


def _new_description(job: Job, settings: Sequence[Setting], terms: dict[str, Any]) -> dict[str, Any]:
    by_period = job.periods is not None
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
        "wrappers": training_wrappers(by_period, job.reward == "lagrangian", job.recipe.continuous),
        "model": None,
        "normalisation": None,
        "trained_on": HELD_OUT if are_held_out(settings) else None,
        "training": {"job": terms, "history": [], "checkpoint": None, **files.provenance("stable-baselines3", "torch")},
    }


def _check_same_job(folder: Path, stored_terms: Mapping[str, Any], terms: Mapping[str, Any]) -> None:
    changed = [name for name in terms if stored_terms.get(name) != terms[name]]
    flags = [_FLAGS[name] for name in changed if name != "setting"]
    if flags:
        raise UsageError(f"{folder} holds a training run that differs in {', '.join(flags)}; use a new folder.")
    if changed:
        raise UsageError(
            f"{folder} holds a training run on another suite, env code or data, or a package that the env imports "
            "now has another version; use a new folder."
        )


def open_description(folder: Path, job: Job, settings: Sequence[Setting]) -> dict[str, Any]:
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
    _check_same_job(folder, stored_terms, terms)
    return description


def write_description(folder: Path, description: Mapping[str, Any]) -> None:
    files.write_atomically(folder / saved.MARKER, json.dumps(description, indent=1))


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


def resumed_model(job: Job, env: VecNormalize, folder: Path, checkpoint: Mapping[str, Any]) -> Any:
    """The model as it was at the checkpoint. The env's statistics are restored too."""
    for name, moments in checkpoint["statistics"].items():
        for field, value in moments.items():
            setattr(getattr(env, name), field, np.array(value))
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


def _learning_curve(history: pd.DataFrame, metric: str, axes: Axes) -> None:
    axes.plot(history["steps"], history[metric], color="#0072B2", marker="o", markersize=3)
    axes.set(xlabel="training steps", ylabel=title_of(metric))
    short_ticks(axes)
    if metric == "steady_shortfall":
        percent_scale(axes)


def _write_curves(folder: Path, history: list[dict[str, float]]) -> None:
    frame = pd.DataFrame(history).reindex(columns=["steps", *RECORDED])
    files.write_atomically(folder / "learning_curves.csv", frame.to_csv(index=False))
    panels = [partial(_learning_curve, frame, metric) for metric in CURVES]
    save(panels, folder / "learning_curves.png", "Means over the validation seeds")


def _score_to_beat(folder: Path, description: Mapping[str, Any], validations: Sequence[Validation]) -> float:
    """The steady shortfall of the model that is kept. One that 0.1 or 0.2 kept has none, so is scored again."""
    training = description["training"]
    # The history starts with the untrained policy, which any trained one replaces, however it scores.
    if len(training["history"]) <= 1:
        return math.inf
    for checkpoint in training["history"]:
        if checkpoint["steps"] == training["best_steps"] and "steady_shortfall" in checkpoint:
            return float(checkpoint["steady_shortfall"])
    kept = saved.load_policy({role: path.read_bytes() for role, path in saved.policy_files(folder).items()})
    return mean_scores(kept, validations)["steady_shortfall"]


def save_checkpoint(
    folder: Path, description: dict[str, Any], model: Any, env: Any, validations: Sequence[Validation]
) -> None:
    """Score the model on the validation seeds, and bring both `description` and the folder up to date."""
    training = description["training"]
    content = saved.model_bytes(model)
    normalisation = {name: np.asarray(part).tolist() for name, part in Normaliser.of(env)._asdict().items()}
    scores = mean_scores(saved.make_predictor(model, description | {"normalisation": normalisation}), validations)

    if scores["steady_shortfall"] < _score_to_beat(folder, description, validations):
        description["model"] = saved.write_model(folder, "best", content)
        description["normalisation"] = normalisation
        training["best_steps"] = model.num_timesteps
    training["history"].append({"steps": model.num_timesteps, **scores})
    training["checkpoint"] = {"model": saved.write_model(folder, "last", content), "statistics": _statistics(env)}

    # Old models go only once the description has stopped naming them, so an interruption leaves a usable folder.
    write_description(folder, description)
    saved.remove_models(folder, but=[description["model"], training["checkpoint"]["model"]])
    _write_curves(folder, training["history"])
