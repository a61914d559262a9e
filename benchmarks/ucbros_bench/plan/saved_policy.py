"""A saved policy's folder: `policy.json`, and the model file that it names."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ucbros_bench.core import files
from ucbros_bench.plan.predictor import Normaliser, Predictor
from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError

FORMAT = 1
MARKER, KIND = "policy.json", "ucbros policy"
_REMEDY = "restore it from a copy, or train again"


def read_description(content: bytes, name: object = MARKER) -> dict[str, Any]:
    description = files.parse_versioned(content, name, KIND, FORMAT, _REMEDY)
    if not {"algo", "wrappers", "normalisation", "model", "training"} <= set(description):
        raise UsageError(f"{name} is damaged; {_REMEDY}.")
    return description


def policy_files(path: Path) -> dict[str, Path]:
    """The files, by role, of a folder from `ucbros train`, or of a bare model's zip."""
    checks.require_extra("stable_baselines3", "rl")
    if path.is_dir():
        description = read_description(files.read_marker(path, MARKER), path / MARKER)
        model = path / Path(str(description["model"])).name
        if not model.is_file():
            raise MissingFileError(f"{path} holds no model yet; finish `ucbros train`, or {_REMEDY}.")
        return {"model": model, "description": path / MARKER}
    for candidate in (path, path.with_name(path.name + ".zip")):
        if candidate.is_file():
            return {"model": candidate}
    raise MissingFileError(f"There is no saved policy at {path}; give a folder from `ucbros train`, or a model's .zip.")


def algorithm(name: str) -> Any:
    import stable_baselines3

    return getattr(stable_baselines3, name.upper())


def _guess_algorithm(model: bytes) -> str:
    data = json.loads(zipfile.ZipFile(io.BytesIO(model)).read("data"))
    marks = {"clip_range": "ppo", "target_entropy": "sac", "exploration_fraction": "dqn", "policy_delay": "td3"}
    return next((name for key, name in marks.items() if key in data), "a2c")


@lru_cache(maxsize=4)
def _load_model(model: bytes, algo: str | None) -> Any:
    try:
        # The replay buffer is not needed to predict, and its default size would take gigabytes.
        return algorithm(algo or _guess_algorithm(model)).load(
            io.BytesIO(model), device="cpu", custom_objects={"buffer_size": 1, "seed": None}
        )
    except Exception as error:  # unpickling can raise anything
        raise UsageError(f"The model cannot be loaded ({type(error).__name__}: {error}); give an SB3 .zip.") from None


def load_policy(content: Mapping[str, bytes]) -> Predictor:
    """From the contents of `policy_files`. Loading a model runs code from it."""
    if "description" not in content:
        return Predictor(_load_model(content["model"], None))
    description = read_description(content["description"])
    return make_predictor(_load_model(content["model"], description["algo"]), description)


def make_predictor(model: Any, description: Mapping[str, Any]) -> Predictor:
    statistics = description["normalisation"]
    normaliser = Normaliser(np.array(statistics["mean"]), np.array(statistics["deviation"]), statistics["clip"])
    return Predictor(model, "RunningEstimates" in description["wrappers"], normaliser)


def model_bytes(model: Any) -> bytes:
    buffer = io.BytesIO()
    model.save(buffer, exclude=["_last_obs", "_last_original_obs"])
    return buffer.getvalue()


def write_model(folder: Path, stem: str, content: bytes) -> str:
    """Under a name of its own, so that `policy.json` moves from one whole model to the next in one step."""
    name = f"{stem}-{hashlib.sha256(content).hexdigest()[:8]}.zip"
    files.write_atomically(folder / name, content)
    return name
