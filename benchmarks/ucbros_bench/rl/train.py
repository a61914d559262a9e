"""Training in stages. After each, the policy is scored on validation seeds and the folder is brought up to date."""

import copy
import io
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import ConstantSchedule, set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

from ucbros_bench.core import files
from ucbros_bench.core.progress import progress
from ucbros_bench.plan import saved_policy as saved
from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_bench.play.batches import play_runs
from ucbros_bench.report.plotting import new_figure, percent_axis, save, short_ticks
from ucbros_bench.report.summaries import title_of
from ucbros_bench.rl.recipes import GAMMA, RECIPES
from ucbros_bench.rl.seeds import MAX_TRAINING_SEED, training_seed, validation_seeds
from ucbros_bench.rl.training_env import TrainingEnv
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.sb3 import SB3VecEnv
from ucbros_gym.wrappers.lagrangian import Lagrangian

CURVES = ("total_value", "budget_violation", "ros_violation", "shortfall")
_CLIP = 10.0


@dataclass(frozen=True)
class Job:
    """What decides a training run. A folder resumes only the job that it was started with."""

    algo: str
    env: str
    arguments: Mapping[str, Any]
    seed: int
    reward: str
    hyper: Mapping[str, Any]
    validation_runs: int

    def __post_init__(self) -> None:
        checks.choice("algorithm", self.algo, RECIPES)
        checks.choice("reward", self.reward, ["lagrangian", "raw"])
        checks.integer("--seed", self.seed, 0, MAX_TRAINING_SEED)
        checks.integer("--validation-seeds", self.validation_runs, 1, 4096)


class _Stage(BaseCallback):
    """Reports progress, and keeps DQN's exploration falling across stages."""

    def __init__(self, advance: Callable[[int], None], total: int) -> None:
        super().__init__()
        self._advance, self._total = advance, total

    def _on_training_start(self) -> None:
        self.model._total_timesteps = self._total  # or its schedule would end with each stage

    def _on_step(self) -> bool:
        self._advance(self.training_env.num_envs)
        return True


def make_env(job: Job, setting: Setting, steps_done: int) -> VecNormalize:
    recipe = RECIPES[job.algo]
    native = SB3VecEnv(setting.env_id, recipe.copies, **job.arguments)
    env = TrainingEnv(native, Lagrangian() if job.reward == "lagrangian" else None, recipe.continuous, stagger=True)
    normalised = VecNormalize(env, gamma=job.hyper.get("gamma", GAMMA), clip_obs=_CLIP, epsilon=1e-4)
    normalised.seed(training_seed(job.seed, steps_done))
    return normalised


def new_model(job: Job, env: VecNormalize) -> Any:
    settings = {"gamma": GAMMA, **copy.deepcopy(RECIPES[job.algo].settings), **job.hyper}
    checks.number("learning_rate", settings["learning_rate"], 0)
    algorithm = saved.algorithm(job.algo)
    checks.check_options(job.algo, algorithm, settings, leading=2)
    try:
        # Given to SB3, the seed would also become the env's, and collide with the test seeds.
        set_random_seed(job.seed)
        model = algorithm("MlpPolicy", env, device="cpu", **settings)
    except (AssertionError, TypeError, ValueError) as error:
        raise UsageError(f"{job.algo} refuses these settings ({error}); check --hyper.") from None
    model.action_space.seed(job.seed)
    return model


def _statistics(env: Any) -> dict[str, Any]:
    return {
        name: {"mean": np.asarray(each.mean).tolist(), "var": np.asarray(each.var).tolist(), "count": float(each.count)}
        for name, each in (("obs_rms", env.obs_rms), ("ret_rms", env.ret_rms))
    }


def _resumed_model(job: Job, env: VecNormalize, folder: Path, checkpoint: Mapping[str, Any]) -> Any:
    for name, statistics in checkpoint["statistics"].items():
        vars(getattr(env, name)).update({key: np.array(each) for key, each in statistics.items()})
    try:
        model = saved.algorithm(job.algo).load(
            io.BytesIO((folder / checkpoint["model"]).read_bytes()), env, device="cpu"
        )
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise UsageError(f"The checkpoint in {folder} is damaged ({error}); train in a new folder.") from None
    set_random_seed((job.seed + model.num_timesteps) % 2**32)
    model.action_space.seed(job.seed + model.num_timesteps)
    return model


def _validate(model: Any, description: Mapping[str, Any], setting: Setting, runs: int) -> dict[str, float]:
    """Means of the ledger's figures on raw outcomes, whatever the training reward."""
    played = play_runs(setting.env, saved.make_predictor(model, description), validation_seeds(runs), 1)
    return {key: float(np.mean([run[0]["scores"][key] for run in played])) for key in CURVES}


def _write_curves(folder: Path, history: list[dict[str, float]]) -> None:
    frame = pd.DataFrame(history)
    files.write_atomically(folder / "learning_curves.csv", frame.to_csv(index=False))
    figure, (row,) = new_figure(1, len(CURVES), width=2.9)
    for axes, key in zip(row, CURVES, strict=True):
        axes.plot(frame["steps"], frame[key], color="#0072B2", marker="o", markersize=3)
        axes.set(xlabel="training steps", title=title_of(key))
        short_ticks(axes)
        if key == "shortfall":
            percent_axis(axes)
    figure.suptitle("Means over the validation seeds")
    save(figure, folder / "learning_curves.png")


def _checkpoint(folder: Path, description: dict[str, Any], model: Any, env: Any, setting: Setting, runs: int) -> None:
    training, content = description["training"], saved.model_bytes(model)
    deviation = np.sqrt(env.obs_rms.var + env.epsilon)
    current = {"normalisation": {"mean": env.obs_rms.mean.tolist(), "deviation": deviation.tolist(), "clip": _CLIP}}
    point = {"steps": model.num_timesteps, **_validate(model, description | current, setting, runs)}
    # The untrained policy, which comes first, is kept only until there is a trained one.
    if all(point["shortfall"] < earlier["shortfall"] for earlier in training["history"][1:]):
        description |= current | {"model": saved.write_model(folder, "best", content)}
        training["best_steps"] = model.num_timesteps
    training["history"].append(point)
    training["checkpoint"] = {"model": saved.write_model(folder, "last", content), "statistics": _statistics(env)}
    files.write_atomically(folder / saved.MARKER, json.dumps(description, indent=1))
    for path in [*folder.glob("best-????????.zip"), *folder.glob("last-????????.zip")]:
        if path.name not in (description["model"], training["checkpoint"]["model"]):
            path.unlink()
    _write_curves(folder, training["history"])


def _open_description(folder: Path, job: Job, setting: Setting) -> dict[str, Any]:
    terms = json.loads(json.dumps(asdict(job) | {"env": setting.env_id, "setting": setting.identity}))
    if (folder / saved.MARKER).exists():
        description = saved.read_description((folder / saved.MARKER).read_bytes(), folder / saved.MARKER)
        if differing := [name for name, each in terms.items() if description["training"]["job"].get(name) != each]:
            raise UsageError(f"{folder} holds a training run with another {differing[0]}; use a new folder.")
        return description
    used = {
        "RunningEstimates": True,
        "LagrangianReward": job.reward == "lagrangian",
        "ContinuousAction": RECIPES[job.algo].continuous,
    }
    return {
        "kind": saved.KIND,
        "format": saved.FORMAT,
        "algo": job.algo,
        "wrappers": [name for name, applied in used.items() if applied],
        "model": None,
        "normalisation": None,
        "training": {"job": terms, "history": [], "checkpoint": None, **files.provenance("stable-baselines3", "torch")},
    }


def train(job: Job, steps: int, stages: int, folder: Path) -> dict[str, Any]:
    """Train up to `steps` in all, resuming from `folder`. Returns the saved policy's description."""
    steps, stages = checks.integer("--steps", steps, 0, 10**10), checks.integer("--checkpoints", stages, 1, 1000)
    setting = make_setting(job.env, job.arguments)
    if not isinstance(setting.env, AuctionEnv):
        raise UsageError("`ucbros train` is for auction envs; train on the linear bandit with SB3 directly.")
    torch.set_num_threads(1)  # networks this small run fastest so, and repeat exactly
    files.check_ours(folder, saved.MARKER)
    _open_description(folder, job, setting)
    env = make_env(job, setting, 0)
    model = new_model(job, env)
    with files.locked(folder):
        description = _open_description(folder, job, setting)
        training = description["training"]
        if training["checkpoint"] is None:
            files.write_atomically(folder / saved.MARKER, json.dumps(description, indent=1))
            _checkpoint(folder, description, model, env, setting, job.validation_runs)
        else:
            env = make_env(job, setting, training["history"][-1]["steps"])
            model = _resumed_model(job, env, folder, training["checkpoint"])
        with progress("steps", steps, min(model.num_timesteps, steps)) as advance:
            for stage in range(1, stages + 1):
                if (left := steps * stage // stages - model.num_timesteps) > 0:
                    # Falls to a tenth over the stages. A schedule of SB3's would start again in each.
                    model.lr_schedule = ConstantSchedule(
                        model.learning_rate * (1 - 0.9 * (stage - 1) / max(stages - 1, 1))
                    )
                    model.learn(left, _Stage(advance, steps), reset_num_timesteps=False, log_interval=None)
                    _checkpoint(folder, description, model, env, setting, job.validation_runs)
    return description
