"""Recording an agent's episodes as a Minari dataset."""

import contextlib
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ucbros_agents import agent_rng
from ucbros_bench.core import files
from ucbros_bench.core.progress import progress
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import ScoredEnv, Setting
from ucbros_bench.play.play import start_episode
from ucbros_bench.play.rounds import play_rounds
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

FORMAT = 1
MAX_EPISODE_CELLS = 2**28


class _Recorder:
    """Passes calls on to an agent. It notes each action and its chance at once, before learning can change either."""

    def __init__(self, agent: Any) -> None:
        self._agent = agent
        self.learn = agent.learn
        self.actions: list[Any] = []
        self.chances: list[float | None] = []

    def act(self, observation: Any) -> Any:
        action = self._agent.act(observation)
        self.actions.append(np.array(action))
        self.chances.append(self._agent.action_probability() if hasattr(self._agent, "action_probability") else None)
        return action


def _episode(env: ScoredEnv, agent: Any, seed: int, number: int) -> Any:
    """Raw observations, rewards and infos, so nothing that reveals V. Infos have a row for the reset too."""
    from minari.data_collector import EpisodeBuffer

    seen, info = env.reset(seed=seed, options={"episode": number})  # a log in logged order moves on
    start_episode(agent, env.problem, env.oracle, agent_rng(seed), 0)
    recorder = _Recorder(agent)
    observations = [seen]
    infos = [info]
    rewards = []
    for _, (seen, reward, _, _, info), _ in play_rounds(env, recorder, observations[0], env.problem.horizon):
        observations.append(seen)
        infos.append(info)
        rewards.append(reward)
    action_shape = env.action_space.shape or ()
    actions = [np.asarray(action, env.action_space.dtype).reshape(action_shape) for action in recorder.actions]
    columns = {key: np.array([each[key] for each in infos]) for key in info}
    if None not in recorder.chances:
        columns["action_probability"] = np.array([1.0, *recorder.chances])
    ends = np.arange(1, len(rewards) + 1) == len(rewards)
    return EpisodeBuffer(
        id=number,
        seed=seed,
        observations=np.array(observations),
        actions=np.array(actions),
        rewards=rewards,
        terminations=ends.tolist(),
        truncations=[False] * len(rewards),
        infos=columns,
    )


@contextlib.contextmanager
def _minari_root(folder: Path) -> Iterator[None]:
    """Minari takes its root from the environment alone."""
    before = os.environ.get("MINARI_DATASETS_PATH")
    os.environ["MINARI_DATASETS_PATH"] = str(folder.absolute())
    try:
        yield
    finally:
        del os.environ["MINARI_DATASETS_PATH"]
        if before is not None:
            os.environ["MINARI_DATASETS_PATH"] = before


def _write(dataset_id: str, setting: Setting, entrant: Entrant, seeds: Sequence[int]) -> None:
    import minari

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="minari")  # it asks for an author, an email and a link
        dataset = minari.create_dataset_from_buffers(
            dataset_id,
            [],
            env=gym.make(f"ucbros_gym:{setting.env_id}", **setting.arguments),
            algorithm_name=entrant.label,
            description=f"{entrant.label} on {setting.label}",
            data_format="hdf5",
        )
    dataset.storage.update_metadata({"ucbros_format": FORMAT, "ucbros_provenance": files.provenance("minari")})
    with progress("episodes", len(seeds)) as advance:
        for number, seed in enumerate(seeds):
            try:
                episode = _episode(setting.env, entrant.build(), seed, number)
            except Exception as error:
                raise UsageError(f"The agent failed on seed {seed} ({error!r}); try `ucbros check-agent`.") from None
            dataset.update_dataset_from_buffer([episode])
            advance(1)


def collect(setting: Setting, entrant: Entrant, seeds: Sequence[int], dataset_id: str, root: Path | None) -> Path:
    """An episode for each seed, the very ones that the runner would play. The dataset appears whole or not at all."""
    for module in ("minari", "h5py"):
        checks.require_extra(module, "offline")
    from minari.storage import get_dataset_path

    if not re.fullmatch(r"(\w[-\w]+/)*\w[-\w]*-v\d+", dataset_id):
        raise UsageError(f"{dataset_id!r} is no Minari dataset id; write it as in ucbros/paper-v0.")
    if setting.env.problem.horizon * np.prod(setting.env.observation_space.shape or ()) > MAX_EPISODE_CELLS:
        raise UsageError(
            f"An episode's observations may hold {MAX_EPISODE_CELLS:,} numbers at most; lower the horizon."
        )
    setting.env.reset(options={"episode": len(seeds) - 1})  # refuses more episodes than a log holds
    entrant.check_fits(setting.env.problem, agent_rng(0))
    root = root or Path(get_dataset_path())
    if (root / dataset_id).exists():
        raise UsageError(f"{root / dataset_id} already exists; choose another --dataset.")
    root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=root, prefix=".collecting-") as scratch, _minari_root(Path(scratch)):
        _write(dataset_id, setting, entrant, seeds)
        (root / dataset_id).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(Path(scratch) / dataset_id, root / dataset_id)
    return root / dataset_id
