"""Scoring a policy in training, on seeds or rows that it is not trained on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ucbros_bench.plan.predictor import Predictor
from ucbros_bench.plan.settings import Setting
from ucbros_bench.play.play import play_runs
from ucbros_bench.rl.log_split import split_log, with_arguments
from ucbros_bench.rl.seeds import validation_seeds

# The scores of each checkpoint that are shown, and drawn as learning curves.
CURVES = ("total_value", "budget_violation", "ros_violation", "steady_shortfall")
# The plain shortfall is recorded too, since it is all that the histories of 0.1 and 0.2 have.
RECORDED = (*CURVES, "shortfall")


class Validation(NamedTuple):
    """A setting that checkpoints are scored on, and on how many seeds."""

    setting: Setting
    runs: int


def validation_of(setting: Setting, runs: int) -> Validation:
    """The setting itself or, for a log in its own order, the rows that training leaves out."""
    split = split_log(setting)
    return Validation(with_arguments(setting, split.validation), min(runs, split.validation_episodes or runs))


def _validate(predictor: Predictor, setting: Setting, runs: int) -> dict[str, float]:
    """The mean of each of `RECORDED` over the validation seeds, as the runner scores it, whatever the reward."""
    played = play_runs(setting.env, predictor, validation_seeds(runs))
    scores_by_run = [episodes[0]["scores"] for episodes in played]
    return {metric: float(np.mean([scores[metric] for scores in scores_by_run])) for metric in RECORDED}


def mean_scores(predictor: Predictor, validations: Sequence[Validation]) -> dict[str, float]:
    """The mean of each of `RECORDED` over the settings, which count equally."""
    by_setting = [_validate(predictor, *validation) for validation in validations]
    return {metric: float(np.mean([scores[metric] for scores in by_setting])) for metric in by_setting[0]}
