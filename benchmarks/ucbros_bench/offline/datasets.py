"""Writing a Minari dataset, so that it appears whole or not at all."""

import contextlib
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.envs.registration import EnvSpec

from ucbros_bench.core import files
from ucbros_bench.core.progress import progress
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

# The version of what a dataset holds, which is stored in its metadata. A step is an auction in 1, and a period in 2.
BY_ROUND, BY_PERIOD = 1, 2
FORMAT = BY_PERIOD
# Any namespaces, then a name and a version, as in ucbros/paper-v0.
_DATASET_ID_PATTERN = r"(\w[-\w]+/)*\w[-\w]*-v\d+"
_ROOT_VARIABLE = "MINARI_DATASETS_PATH"
# Each write opens the file anew, which is slow once it has many episodes.
_STEPS_IN_A_WRITE = 10_000


class Recorded:
    """One episode. The observations and the infos have a row for the reset, and then one for each step."""

    def __init__(self) -> None:
        self.observations: list[Any] = []
        self.actions: list[Any] = []
        self.rewards: list[float] = []
        self.infos: list[dict[str, Any]] = []
        self.metadata: dict[str, Any] = {}

    def see(self, observation: Any, info: dict[str, Any]) -> None:
        """Note what the reset, or a step, showed."""
        self.observations.append(np.array(observation))  # a copy, since an agent may scale its own in place
        self.infos.append(info)

    def add(self, action: Any, observation: Any, reward: Any, info: dict[str, Any]) -> None:
        """Note an action, and what its step gave."""
        self.actions.append(action)
        self.rewards.append(reward)
        self.see(observation, info)

    def info_columns(self) -> dict[str, Any]:
        """An array for each key of the infos that is known at every step."""
        columns = {key: [info.get(key) for info in self.infos] for key in self.infos[-1]}
        return {key: np.array(cells) for key, cells in columns.items() if all(cell is not None for cell in cells)}


class Source(NamedTuple):
    """Where a dataset's episodes come from.

    Attributes:
        spec: builds their env in any process.
        agent, market: the labels of who played, and where.
        metadata: ours, to be stored with Minari's.
        record: plays the episode with a seed and a number.
    """

    spec: EnvSpec
    agent: str
    market: str
    metadata: dict[str, Any]
    record: Callable[[int, int], Recorded]


def require_minari() -> None:
    """Raise `UsageError` unless the extra that datasets need is installed."""
    for module in ("minari", "h5py"):
        checks.require_extra(module, "offline")


def dataset_id_from(*words: str, version: int = 0) -> str:
    """An id that Minari accepts, such as ucbros/paper-paced-ros-v0."""
    name = re.sub(r"\W+", "-", " ".join(words).lower()).strip("-")
    return f"ucbros/{name}-v{version}"


def _buffer(episode: Recorded, seed: int, number: int) -> Any:
    from minari.data_collector import EpisodeBuffer

    steps = len(episode.rewards)
    return EpisodeBuffer(
        id=number,
        seed=seed,
        observations=np.array(episode.observations),
        actions=np.array(episode.actions),
        rewards=episode.rewards,
        terminations=[False] * (steps - 1) + [True],
        truncations=[False] * steps,
        infos=episode.info_columns(),
    )


def _append(dataset: Any, episodes: Sequence[Recorded], seeds: Sequence[int]) -> None:
    """Add a dataset's next episodes. `seeds` are those of the whole dataset."""
    numbered = dict(enumerate(episodes, start=dataset.total_episodes))
    dataset.update_dataset_from_buffer([_buffer(each, seeds[number], number) for number, each in numbered.items()])
    dataset.storage.update_episode_metadata([each.metadata for each in episodes], list(numbered))


@contextlib.contextmanager
def _minari_root(folder: Path) -> Iterator[None]:
    """Make Minari keep its datasets in `folder` for a while. An environment variable is the only way to tell it."""
    previous = os.environ.get(_ROOT_VARIABLE)
    os.environ[_ROOT_VARIABLE] = str(folder.absolute())
    try:
        yield
    finally:
        del os.environ[_ROOT_VARIABLE]
        if previous is not None:
            os.environ[_ROOT_VARIABLE] = previous


def _write_episodes(dataset_id: str, source: Source, seeds: Sequence[int]) -> None:
    """Create the dataset empty, and add the episodes a few at a time so that memory stays small."""
    import minari

    with warnings.catch_warnings():
        # Minari asks for an author, an email address and a link. It also makes the env, which has had its say.
        warnings.simplefilter("ignore")
        dataset = minari.create_dataset_from_buffers(
            dataset_id,
            buffer=[],
            env=source.spec,
            algorithm_name=source.agent,
            description=f"{source.agent} on {source.market}",
            data_format="hdf5",
        )
    dataset.storage.update_metadata(source.metadata | {"ucbros_provenance": files.provenance("minari")})
    waiting: list[Recorded] = []
    steps_waiting = 0
    with progress("episodes", len(seeds)) as advance:
        for number, seed in enumerate(seeds):
            try:
                waiting.append(source.record(seed, number))
            except Exception as error:
                raise UsageError(f"The agent failed on seed {seed} ({error!r}); try `ucbros check-agent`.") from None
            steps_waiting += len(waiting[-1].rewards)
            if number == len(seeds) - 1 or steps_waiting >= _STEPS_IN_A_WRITE:
                _append(dataset, waiting, seeds)
                waiting, steps_waiting = [], 0
            advance(1)


def _move_into_place(dataset_id: str, scratch: Path, root: Path) -> None:
    """Move a finished dataset under the real root, with the file by which Minari knows each new namespace."""
    for namespace in reversed(Path(dataset_id).parents):
        (root / namespace).mkdir(exist_ok=True)
        for file in (scratch / namespace).glob("*.json"):
            if not (root / namespace / file.name).exists():
                shutil.move(file, root / namespace / file.name)
    shutil.move(scratch / dataset_id, root / dataset_id)


class Destination:
    """Where a new dataset is to go: under `root`, or else under Minari's own folder. It must be free."""

    def __init__(self, dataset_id: str, root: Path | None) -> None:
        require_minari()
        from minari.storage import get_dataset_path

        if not re.fullmatch(_DATASET_ID_PATTERN, dataset_id):
            raise UsageError(f"{dataset_id!r} is no Minari dataset id; write it as in ucbros/paper-v0.")
        self.dataset_id = dataset_id
        self._root = root or Path(get_dataset_path())
        self.folder = self._root / dataset_id
        if self.folder.exists():
            raise UsageError(f"{self.folder} already exists, and is left as it is. To make another, give a --dataset.")

    def write(self, source: Source, seeds: Sequence[int]) -> None:
        """Record an episode for each seed."""
        self._root.mkdir(parents=True, exist_ok=True)
        # The scratch folder is on the same disk as the destination, so that the move is a single rename.
        with tempfile.TemporaryDirectory(dir=self._root, prefix=".collecting-") as scratch, _minari_root(Path(scratch)):
            _write_episodes(self.dataset_id, source, seeds)
            _move_into_place(self.dataset_id, Path(scratch), self._root)
