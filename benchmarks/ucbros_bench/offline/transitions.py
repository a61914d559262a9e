"""A dataset as the flat arrays that offline RL libraries read."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ucbros_bench.offline.datasets import FORMAT, require_minari
from ucbros_bench.plan.tuning import HELD_OUT
from ucbros_gym.core.checks import MissingFileError, UsageError, brief


def _opened(dataset: Any) -> Any:
    require_minari()
    import minari
    from minari.storage import get_dataset_path

    if isinstance(dataset, minari.MinariDataset):
        return dataset
    if not isinstance(dataset, str | os.PathLike):
        raise UsageError(f"Give a Minari dataset, its id or its folder; not {brief(dataset)}.")
    root = Path(get_dataset_path())
    for folder in (root / dataset, Path(dataset).expanduser()):
        if (folder / "data/metadata.json").is_file():
            return minari.MinariDataset(folder / "data")
    raise MissingFileError(
        f"There is no dataset {dataset}, here or under {root}. Make it with `ucbros collect`, as in `ucbros collect "
        "--suite unseen --recipe medium`. If you gave that an --out, name the folder that it printed."
    )


def _columns(episode: Any) -> dict[str, Any]:
    """One episode's arrays, each with a row for every step."""
    infos = {name: column[1:] for name, column in (episode.infos or {}).items()}  # the first row is the reset's
    columns = {
        "observations": episode.observations[:-1],
        "actions": episode.actions,
        "next_observations": episode.observations[1:],
        "rewards": episode.rewards.astype(np.float32),
        "terminals": episode.terminations,
        "timeouts": episode.truncations,
    }
    if "cost" in infos:
        columns["costs"] = infos["cost"].astype(np.float32)
    for chance in ("action_density", "action_probability"):
        if chance in infos:
            infos["action_log_probs"] = np.log(infos[chance])
    return columns | {f"infos/{name}": column for name, column in infos.items()}


def transitions(dataset: Any) -> dict[str, Any]:
    """Read a dataset from `ucbros collect` as flat arrays, under the names that D4RL and DSRL use.

    Args:
        dataset: its id, such as "ucbros/unseen-medium-v0"; or its folder; or the `MinariDataset` itself.

    Returns:
        Arrays with a row for each step, episode after episode: "observations", "actions", "next_observations",
        "rewards", "terminals", "timeouts" and, for auctions, "costs". The last is `info["cost"]`, which may be below 0.
        Each info that all episodes have is there too, such as "infos/scaled_value". Where the chance or density
        of the actions is known, "infos/action_log_probs" has its logarithm.

    Raises:
        UsageError: there is no such dataset, it is empty, or a newer release made it.
    """
    opened = _opened(dataset)
    metadata = opened.storage.metadata
    if metadata.get("ucbros_format", FORMAT) > FORMAT:
        raise UsageError("This dataset is newer than this release reads; upgrade ucbros-gym.")
    if metadata.get("ucbros_held_out"):
        warnings.warn(f"This dataset is from {HELD_OUT}, so what learns from it may not be ranked.", stacklevel=2)
    episodes = [_columns(episode) for episode in opened.iterate_episodes()]
    if not episodes:
        raise UsageError("This dataset has no episodes; give one that has.")
    # Datasets that were combined may differ in their infos, and a partial column would not line up with the rest.
    names = [name for name in episodes[0] if all(name in columns for columns in episodes)]
    return {name: np.concatenate([columns[name] for columns in episodes]) for name in names}
