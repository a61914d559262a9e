"""What to train, on which settings, and by which recipe."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from ucbros_bench.plan.settings import Setting, make_setting
from ucbros_bench.plan.suite import Overrides, Suite
from ucbros_bench.rl.recipes import GAMMA, PERIOD_RECIPES, RECIPES, REWARDS, STEERING_RECIPES, Recipe
from ucbros_bench.rl.seeds import MAX_TRAINING_SEED
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.limits import MAX_HORIZON
from ucbros_gym.wrappers.periods.options import PeriodOptions

# A generous limit, which is there to catch a mistyped flag.
_MAX_VALIDATION_RUNS = 4096


@dataclass(frozen=True)
class Job:
    """What decides a training run. A folder resumes only the job that it was started with.

    Attributes:
        env: the env's id or its short name, or several of those, or None for a suite.
        arguments: the arguments of every env.
        seed: decides the network's first weights, its exploration and the training episodes.
        reward: "lagrangian" to charge for the constraints, "raw" for the value alone, or "steady" for the score.
        hyper: arguments of the SB3 algorithm that override its recipe.
        validation_runs: on how many validation seeds of each setting a checkpoint is scored.
        period: the auctions that one action lasts for, under `Periods`. With None, each auction is a step.
        period_count: in place of `period`, the periods in an episode.
        steer: the option of `Periods`.
        suite: a built-in suite's name or a TOML file, whose settings are trained on.
    """

    algo: str
    env: Any
    arguments: Mapping[str, Any]
    seed: int
    reward: str
    hyper: Mapping[str, Any]
    validation_runs: int
    period: int | None = None
    period_count: int | None = None
    steer: bool = False
    suite: str | None = None

    def __post_init__(self) -> None:
        checks.choice("algorithm", self.algo, RECIPES)
        checks.choice("reward", self.reward, REWARDS)
        checks.integer("--seed", self.seed, low=0, high=MAX_TRAINING_SEED)
        checks.integer("--validation-seeds", self.validation_runs, low=1, high=_MAX_VALIDATION_RUNS)
        if bool(self.env) == (self.suite is not None):
            raise UsageError("Give --env or --suite, and not both.")
        if self.period is not None and self.period_count is not None:
            raise UsageError("Give --period or --period-count, and not both.")
        for flag, given in (("--period", self.period), ("--period-count", self.period_count)):
            if given is not None:
                checks.integer(flag, given, low=1, high=MAX_HORIZON)
                if self.algo not in PERIOD_RECIPES:
                    raise UsageError(
                        f"{flag} has a continuous action, which {self.algo} cannot take; use ppo, a2c or sac."
                    )
        if self.periods is None and (self.steer or self.reward == "steady"):
            raise UsageError("--steer and --reward steady act by the period; add --period-count or --period.")

    @property
    def periods(self) -> PeriodOptions | None:
        """The options of the `Periods` that it trains behind, if any."""
        if self.period is None and self.period_count is None:
            return None
        reward = "steady" if self.reward == "steady" else "value"
        return PeriodOptions(self.period, self.period_count, self.steer, reward)

    @property
    def recipe(self) -> Recipe:
        if self.periods is None:
            return RECIPES[self.algo]
        return (STEERING_RECIPES if self.steer else PERIOD_RECIPES)[self.algo]

    @property
    def trains_on_suite_env(self) -> bool:
        """Whether `Suite-v0` gives just what it asks for."""
        return self.suite is not None and self.period_count is not None and self.steer and self.reward == "steady"

    def settings(self) -> list[Setting]:
        if self.suite is not None:
            return [match.setting for match in Suite.read(self.suite).settings(Overrides(arguments=self.arguments))]
        names = [self.env] if isinstance(self.env, str) else self.env or []
        return [make_setting(name, self.arguments) for name in names]

    def algorithm_settings(self) -> dict[str, Any]:
        """The arguments of the SB3 algorithm: those of the recipe, overridden by `hyper`."""
        recipe_settings = deepcopy(self.recipe.settings)  # SB3 writes into `policy_kwargs`.
        return {"gamma": GAMMA, **recipe_settings, **self.hyper}
