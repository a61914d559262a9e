"""A saved policy's folder: `policy.json`, and the model file that it names."""

import base64
import hashlib
import importlib.util
import io
import json
import sys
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
from ucbros_bench.plan.user_code.origins import is_ours
from ucbros_bench.plan.user_code.pickles import modules_named
from ucbros_bench.plan.user_code.roots import locate_top
from ucbros_bench.plan.user_code.snapshot import UserCode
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
# What any model's pickles may name. These are no part of its identity.
_SB3_PACKAGES = {"stable_baselines3", "sb3_contrib", "torch", "numpy", "gymnasium", "gym", "cloudpickle", "__main__"}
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


def _saved_attributes(model: bytes) -> Any:
    return json.loads(zipfile.ZipFile(io.BytesIO(model)).read("data"))


def _modules_needed(content: Mapping[str, bytes]) -> set[str]:
    try:
        attributes = [each for each in _saved_attributes(content["model"]).values() if isinstance(each, dict)]
        pickles = [base64.b64decode(each[":serialized:"]) for each in attributes if ":serialized:" in each]
        if "statistics" in content:
            pickles.append(content["statistics"])
        return {name for pickled in pickles for name in modules_named(pickled)}
    except Exception:  # loading it will say what is wrong
        return set()


def policy_codes(content: Mapping[str, bytes]) -> tuple[UserCode, ...]:
    """The code that a policy's files name but do not hold, such as the module of a user's feature extractor."""
    codes = []
    for name in sorted(_modules_needed(content)):
        top_name, _, _ = name.partition(".")
        is_standard = top_name in _SB3_PACKAGES or top_name in sys.stdlib_module_names or is_ours(top_name)
        if not is_standard and locate_top(top_name) is not None:
            codes.append(UserCode.find(name))
    return tuple(codes)


def _algorithm_of(model: bytes) -> Any:
    """The class that saved a zip. An unknown one is refused, since another class might load it and act wrongly."""
    saved_attributes = _saved_attributes(model)
    known = (name for attribute, name in _ALGORITHM_BY_ATTRIBUTE.items() if attribute in saved_attributes)
    package, _, class_name = next(known, "").partition(":")
    policy_module = saved_attributes.get("policy_class", {}).get("__module__", "")
    if policy_module.startswith("sb3_contrib.common.recurrent"):  # it saves no attribute that PPO lacks
        package, class_name = "sb3_contrib", "RecurrentPPO"
    if not package or (policy_module.startswith("sb3_contrib") and package != "sb3_contrib"):
        raise UsageError(
            "This zip was saved by an algorithm that is not known here. Load it yourself, and pass the model to "
            "evaluate(), or name it as FILE.py:model."
        )
    if importlib.util.find_spec(package) is None:
        raise UsageError(f"This zip was saved by {class_name}; install {package} to score it.")
    return getattr(importlib.import_module(package), class_name)


@lru_cache(maxsize=_CACHED_MODELS)
def _load_model(model: bytes, algo: str | None, codes: tuple[UserCode, ...]) -> Any:
    """`codes` is part of the cache's key, so that a model is never served with classes from before an edit."""
    # The replay buffer is not needed to predict, and its default size would take gigabytes.
    # With a seed, loading would reseed the process's global random generators.
    replaced_attributes = {"buffer_size": 1, "seed": None}
    try:
        model_class = _algorithm_of(model) if algo is None else algorithm(algo)
        with warnings.catch_warnings():
            # Otherwise SB3 would put its default network in place of one whose class is gone.
            warnings.filterwarnings("error", "Could not deserialize object policy_")
            return model_class.load(io.BytesIO(model), device="cpu", custom_objects=replaced_attributes)
    except UsageError:
        raise
    except ModuleNotFoundError as error:
        fix = "Put its folder on PYTHONPATH, or install it"
        raise UsageError(f"This model needs the module {error.name!r}. {fix}.") from None
    except Exception as error:  # unpickling can raise anything
        cause = (error.__context__ or error) if isinstance(error, Warning) else error
        fix = "restore the classes that it was saved with" if codes else "give an SB3 .zip"
        raise UsageError(f"The model cannot be loaded ({type(cause).__name__}: {cause}); {fix}.") from None


def load_policy(
    content: Mapping[str, bytes], codes: tuple[UserCode, ...] = (), periods: int | None = None
) -> Predictor:
    """A policy from the bytes of its `policy_files`. Loading a model runs code from it, so it must be trusted.

    Any `policy_codes` must be `running`. `periods` marks a bare model as one that steers so many times.
    """
    if "description" not in content:
        bare_model = _load_model(content["model"], algo=None, codes=codes)
        normaliser = saved_normaliser(bare_model, content.get("statistics"))
        return Predictor(bare_model, normaliser=normaliser, takes_batches=True, steered_periods=periods)
    description = read_description(content["description"])
    model = _load_model(content["model"], algo=description["algo"], codes=codes)
    return make_predictor(model, description)


def make_predictor(model: Any, description: Mapping[str, Any]) -> Predictor:
    """A model from `ucbros train` as a policy, which sees what its `policy.json` says that it saw in training."""
    statistics = description["normalisation"]
    length, count = description["period"], description["period_count"]
    return Predictor(
        model,
        estimates="RunningEstimates" in description["wrappers"],
        normaliser=Normaliser(np.array(statistics["mean"]), np.array(statistics["deviation"]), statistics["clip"]),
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
