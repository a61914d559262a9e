"""Finding the `VecNormalize` statistics that a user's SB3 model was trained behind.

A model that is shown raw observations in place of normalised ones still acts, but badly, and nothing fails.
"""

import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ucbros_bench.plan.predictor import Normaliser, is_stacked
from ucbros_gym.core.checks import UsageError

# Statistics from a little later in training reproduce the model's last observation to within this many deviations.
_SAME_TRAINING_GAP = 0.5
# Of this many entries that are never negative, normalising nearly always makes one so.
_TELLING_ENTRIES = 10


def statistics_file(model_path: Path) -> Path | None:
    """The file of `VecNormalize` statistics beside a saved model, if there is one."""
    folder = model_path.parent
    stem = model_path.stem
    candidates = [
        # SB3's CheckpointCallback: rl_model_1000_steps.zip has rl_model_vecnormalize_1000_steps.pkl.
        folder / re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", stem, count=1),
        folder / f"{stem}_vecnormalize.pkl",
        folder / f"{stem}_vec_normalize.pkl",
        # RL Zoo: a folder named after the env, beside both its final model and best_model.zip.
        folder / stem / "vecnormalize.pkl",
        folder / "vecnormalize.pkl",
        folder / "vec_normalize.pkl",
    ]
    zoo_files = [config.with_name("vecnormalize.pkl") for config in folder.glob("*/config.yml")]
    if len(zoo_files) == 1:
        candidates += zoo_files
    return next((path for path in candidates if path.is_file()), None)


def _was_normalised(model: Any) -> bool | None:
    """Whether the last observation that a model saw in training was normalised, or None if that cannot be told.

    Normalising tends to take entries outside the observation space.
    """
    last_observations = getattr(model, "_last_obs", None)
    if not isinstance(last_observations, np.ndarray):
        return None
    if getattr(model, "_last_original_obs", None) is None:  # SB3 always keeps this behind a VecNormalize
        return False
    space = model.observation_space
    is_outside = (last_observations < space.low) | (last_observations > space.high)
    if is_outside.any():
        return True
    return False if np.count_nonzero(space.low >= 0) >= _TELLING_ENTRIES else None


def _normaliser(vec_normalize: Any) -> Normaliser | None:
    if not vec_normalize.norm_obs:
        return None
    if isinstance(vec_normalize.obs_rms, dict):
        raise UsageError("This model takes a dict observation, and only the flat one can be scored.")
    return Normaliser.of(vec_normalize)


def _without_statistics(model: Any, remedy: str) -> None:
    """Refuse a model that needs statistics, and warn of one that may."""
    was_normalised = _was_normalised(model)
    if was_normalised:
        raise UsageError(f"This model was trained behind VecNormalize, and its statistics are missing. {remedy}")
    if was_normalised is None and getattr(model, "num_timesteps", 1) > 0:
        warnings.warn(
            f"Nothing shows whether this model was trained behind VecNormalize, so it gets raw observations. If it "
            f"was, its score is wrong. {remedy}",
            stacklevel=2,
        )


def live_normaliser(model: Any) -> Normaliser | None:
    """How a live model's observations were scaled in training, or None if they were not."""
    vec_normalize = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    if vec_normalize is not None:
        return _normaliser(vec_normalize)
    if getattr(model, "env", None) is None or _was_normalised(model):
        _without_statistics(model, "Load it with env=VecNormalize.load(...), or name its zip as sb3:PATH.")
    return None


def saved_normaliser(model: Any, statistics: bytes | None) -> Normaliser | None:
    """How a saved model's observations were scaled, if they were, given the content of its `statistics_file`."""
    if statistics is None:
        _without_statistics(model, "Save them beside the zip, as NAME_vecnormalize.pkl, with VecNormalize.save().")
        return None
    was_normalised = _was_normalised(model)
    if was_normalised is False:  # the file is another model's
        return None
    try:
        normaliser = _normaliser(pickle.loads(statistics))
    except Exception as error:  # unpickling can raise anything
        raise UsageError(f"The VecNormalize file beside this model cannot be read ({error}); save it again.") from None
    if normaliser is not None and is_stacked(normaliser, model.observation_space):
        return normaliser  # `Predictor` refuses it, as it does such a live model
    if normaliser is not None and normaliser.mean.shape != model.observation_space.shape:
        raise UsageError("The VecNormalize file beside this model is for observations of another shape; replace it.")
    # Only an off-policy model keeps its last raw observation up to date, so only its file can be checked.
    if was_normalised and hasattr(model, "replay_buffer") and not _reproduces_last_observation(normaliser, model):
        warnings.warn(
            "The VecNormalize file beside this model does not give the last observation that it saw in training. "
            "If the file is another model's, the score is wrong.",
            stacklevel=2,
        )
    return normaliser


def _reproduces_last_observation(normaliser: Normaliser | None, model: Any) -> bool:
    if normaliser is None:
        return False
    gaps = abs(normaliser(model._last_original_obs) - model._last_obs)
    return bool(gaps.max() <= _SAME_TRAINING_GAP)
