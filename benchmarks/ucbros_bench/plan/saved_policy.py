"""A saved policy's folder: `policy.json`, and the model file that it names."""

import hashlib
import importlib.util
import io
import json
import warnings
import zipfile
from collections.abc import Collection, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ucbros_bench.core import files
from ucbros_bench.plan.normalisation import saved_normaliser, statistics_file
from ucbros_bench.plan.predictor import Normaliser, Predictor
from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError
from ucbros_gym.wrappers.periods.options import PeriodOptions

# Format 2 adds "period" and "sets_multiplier". Format 3 adds "period_count" and "steer", and its job may have several
# settings. A policy is written in the oldest format that holds it, so that earlier releases read what they can play.
FORMAT = 3
_ADDED_KEYS = {"period": None, "sets_multiplier": False, "period_count": None, "steer": False}
_ADDED_JOB_KEYS = {"period": None, "period_count": None, "steer": False}
MARKER = "policy.json"
KIND = "ucbros policy"
_REMEDY = "restore it from a copy, or train again"
_REQUIRED_KEYS = {"algo", "wrappers", "normalisation", "model", "training"}
# An SB3 zip does not name its algorithm, but each saves some attribute that gives it away. The first match counts,
# since the algorithms of sb3-contrib also have the attributes of those that they extend.
_ALGORITHM_BY_ATTRIBUTE = {
    "cg_max_steps": "sb3_contrib:TRPO",
    "top_quantiles_to_drop_per_net": "sb3_contrib:TQC",
    "n_quantiles": "sb3_contrib:QRDQN",
    "clip_range": "stable_baselines3:PPO",
    "target_entropy": "stable_baselines3:SAC",
    "exploration_fraction": "stable_baselines3:DQN",
    "policy_delay": "stable_baselines3:TD3",
    "normalize_advantage": "stable_baselines3:A2C",
}
# Loading is slow and every run asks for its model, so the last few are kept.
_CACHED_MODELS = 4
# How much of a model's hash goes in its file's name.
_HASH_DIGITS = 8


def read_description(content: bytes, name: object = MARKER) -> dict[str, Any]:
    """Parse a `policy.json`, with defaults for what its format lacks. Refuse one that is damaged or too new."""
    description = files.parse_versioned(content, name, kind=KIND, newest=FORMAT, remedy=_REMEDY)
    if not _REQUIRED_KEYS.issubset(description):
        raise UsageError(f"{name} is damaged; {_REMEDY}.")
    training = description["training"]
    if isinstance(training, dict) and isinstance(training.get("job"), dict):
        training["job"] = _ADDED_JOB_KEYS | training["job"]
    return description | {key: description.get(key, default) for key, default in _ADDED_KEYS.items()}


def _files_in_folder(folder: Path) -> dict[str, Path]:
    description_path = folder / MARKER
    description = read_description(files.read_marker(folder, MARKER), description_path)
    # Only the last part of the name is used, so that a description cannot point outside its folder.
    model_name = Path(str(description["model"])).name
    model_path = folder / model_name
    if not model_path.is_file():
        raise MissingFileError(f"{folder} holds no model yet; finish `ucbros train`, or {_REMEDY}.")
    return {"model": model_path, "description": description_path}


def policy_files(path: Path) -> dict[str, Path]:
    """The files of a folder from `ucbros train`, or of a bare model's zip, whose `.zip` may be left off.

    They are given by role: "model", for a folder "description", and for a zip any "statistics" beside it.
    """
    checks.require_extra("stable_baselines3", extra="rl")
    if path.is_dir():
        return _files_in_folder(path)
    for candidate in (path, path.with_name(path.name + ".zip")):
        if candidate.is_file():
            if candidate.name.startswith(("best-", "last-")) and candidate.with_name(MARKER).is_file():
                warnings.warn(
                    f"{candidate.name} alone lacks the wrappers and the normalisation that it was trained with, so its "
                    f"score will be wrong. Name its folder instead: sb3:{candidate.parent}",
                    stacklevel=2,
                )
            statistics = statistics_file(candidate)
            return {"model": candidate} if statistics is None else {"model": candidate, "statistics": statistics}
    raise MissingFileError(f"There is no saved policy at {path}; give a folder from `ucbros train`, or a model's .zip.")


def algorithm(name: str) -> Any:
    """SB3's class for an algorithm. Calling this imports torch."""
    import stable_baselines3

    return getattr(stable_baselines3, name.upper())


def _algorithm_of(model: bytes) -> Any:
    """The class that saved a zip. An unknown one is refused, since another class might load it and act wrongly."""
    saved_attributes = json.loads(zipfile.ZipFile(io.BytesIO(model)).read("data"))
    known = (name for attribute, name in _ALGORITHM_BY_ATTRIBUTE.items() if attribute in saved_attributes)
    package, _, class_name = next(known, "").partition(":")
    policy_module = saved_attributes.get("policy_class", {}).get("__module__", "")
    if not package or (policy_module.startswith("sb3_contrib") and package != "sb3_contrib"):
        raise UsageError(
            "This zip was saved by an algorithm that is not known here. Load it yourself, and pass the model to "
            "evaluate(), or name it as FILE.py:model."
        )
    if importlib.util.find_spec(package) is None:
        raise UsageError(f"This zip was saved by {class_name}; install {package} to score it.")
    return getattr(importlib.import_module(package), class_name)


@lru_cache(maxsize=_CACHED_MODELS)
def _load_model(model: bytes, algo: str | None) -> Any:
    # The replay buffer is not needed to predict, and its default size would take gigabytes.
    # With a seed, loading would reseed the process's global random generators.
    replaced_attributes = {"buffer_size": 1, "seed": None}
    try:
        model_class = _algorithm_of(model) if algo is None else algorithm(algo)
        return model_class.load(io.BytesIO(model), device="cpu", custom_objects=replaced_attributes)
    except UsageError:
        raise
    except Exception as error:  # unpickling can raise anything
        raise UsageError(f"The model cannot be loaded ({type(error).__name__}: {error}); give an SB3 .zip.") from None


def load_policy(content: Mapping[str, bytes]) -> Predictor:
    """A policy from the bytes of its `policy_files`. Loading a model runs code from it, so it must be trusted."""
    if "description" not in content:
        bare_model = _load_model(content["model"], algo=None)
        normaliser = saved_normaliser(bare_model, content.get("statistics"))
        return Predictor(bare_model, normaliser=normaliser, takes_batches=True)
    description = read_description(content["description"])
    model = _load_model(content["model"], algo=description["algo"])
    return make_predictor(model, description)


def make_predictor(model: Any, description: Mapping[str, Any]) -> Predictor:
    """A model from `ucbros train` as a policy, which sees what its `policy.json` says that it saw in training."""
    statistics = description["normalisation"]
    normaliser = Normaliser(
        mean=np.array(statistics["mean"]),
        deviation=np.array(statistics["deviation"]),
        clip=statistics["clip"],
    )
    uses_estimates = "RunningEstimates" in description["wrappers"]
    length, count = description["period"], description["period_count"]
    return Predictor(
        model,
        estimates=uses_estimates,
        normaliser=normaliser,
        period=None if length is None and count is None else PeriodOptions(length, count, description["steer"]),
        sets_multiplier=description["sets_multiplier"],
        takes_batches=True,
    )


def model_bytes(model: Any) -> bytes:
    """The content of a model's zip file, without the observations that it last saw in training."""
    buffer = io.BytesIO()
    model.save(buffer, exclude=["_last_obs", "_last_original_obs"])
    return buffer.getvalue()


def write_model(folder: Path, stem: str, content: bytes) -> str:
    """Write a model under a name made from its content, so that it never overwrites another. Returns that name.

    The model that `policy.json` names thus stays whole until `policy.json` is changed to name this one.
    """
    short_hash = hashlib.sha256(content).hexdigest()[:_HASH_DIGITS]
    name = f"{stem}-{short_hash}.zip"
    files.write_atomically(folder / name, content)
    return name


def remove_models(folder: Path, but: Collection[str]) -> None:
    """Delete the best and last models that `write_model` has left in a folder, but for those of these names."""
    any_hash = "?" * _HASH_DIGITS
    for path in [*folder.glob(f"best-{any_hash}.zip"), *folder.glob(f"last-{any_hash}.zip")]:
        if path.name not in but:
            path.unlink()
