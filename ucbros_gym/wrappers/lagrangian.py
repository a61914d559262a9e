"""A reward that charges for the constraints."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Bools, Elementwise, Floats
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.base_vector import Info, as_played
from ucbros_gym.wrappers import penalty
from ucbros_gym.wrappers.base import EpisodeWrapper, VectorEpisodeWrapper
from ucbros_gym.wrappers.spaces import auction_problem, auction_problems

# The defaults of `cap` and `sharpness`.
CAP = 10.0
SHARPNESS = 5.0


class Lagrangian:
    """Turns raw outcomes into rewards, for a batch of episodes. Money and value are scaled by their bounds.

    With fixed multipliers, the reward is the value less each multiplier times the round's violation.

    An adaptive multiplier follows a logistic curve. It rises from its first value towards `cap` as the violation so
    far grows against what the rounds left may spend, and falls towards 0 with slack. The *penalty* is that curve's
    integral over the violation, and each round is charged the rise in it. So an episode's return is, up to a constant,
    its value less `cap` times each final violation's positive part, while the charge falls on the rounds that caused
    it. The optimal value V is never used.

    `LagrangianReward` describes the arguments, which `options` holds once checked. Call `restart` before anything else.
    """

    def __init__(
        self,
        budget: float = 1.0,
        ros: float = 1.0,
        adaptive: bool = True,
        cap: float = CAP,
        sharpness: float = SHARPNESS,
    ) -> None:
        budget_multiplier = checks.number("budget_multiplier", budget, low=0)
        ros_multiplier = checks.number("ros_multiplier", ros, low=0)
        self.options = penalty.Options(
            first_budget=budget_multiplier,
            first_ros=ros_multiplier,
            adaptive=float(checks.flag("adaptive", adaptive)),
            cap=checks.positive("cap", cap),
            sharpness=checks.positive("sharpness", sharpness),
        )
        if adaptive and not (0 < budget_multiplier < cap and 0 < ros_multiplier < cap):
            raise UsageError(f"Adaptive multipliers must start above 0 and below the cap, {cap:g}.")
        self._accounts = np.empty((0, penalty.ENTRIES))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_accounts" in state:
            vars(self).update(state)
        else:
            self._restore_from_0_1(state)

    def _restore_from_0_1(self, old: dict[str, Any]) -> None:
        """Version 0.1 had no accounts, but an array over the copies for each term and for each scaled total."""
        first_budget, first_ros = old["_first"].ravel().tolist()
        self.options = penalty.Options(first_budget, first_ros, float(old["_adaptive"]), old["_cap"], old["_sharpness"])
        was_restarted = "_terms" in old
        if not was_restarted:
            self._accounts = np.empty((0, penalty.ENTRIES))
            return
        terms_by_copy = old["_terms"].T.tolist()
        self._accounts = np.array([penalty.account_with(self.options, terms) for terms in terms_by_copy])
        # The penalty and the multipliers depend on the totals alone, so charging those as one step restores them.
        self.reward(old["_value"] * old["_max_value"], old["_spend"] * old["_max_bid"], old["_rounds"])

    def restart(self, problems: Sequence[Problem], restarted: Elementwise = True) -> None:
        """Take the problems of the copies that have begun a new episode, and clear their totals.

        `problems` has every copy's, and `restarted` a boolean for each or one for all. The first call must restart all.
        """
        if len(self._accounts) != len(problems):
            self._accounts = np.zeros((len(problems), penalty.ENTRIES))
        for copy in np.flatnonzero(np.broadcast_to(restarted, len(problems))).tolist():
            self._accounts[copy] = penalty.new_account(self.options, problems[copy])

    @property
    def multipliers(self) -> Floats:
        """The budget's multiplier and the RoS constraint's as they stand, in a new array of shape (2, copies)."""
        return self._accounts.T[[penalty.BUDGET_MULTIPLIER, penalty.ROS_MULTIPLIER]]

    def reward(self, value: Elementwise, spend: Elementwise, rounds: Elementwise = 1, due: Elementwise = 0.0) -> Floats:
        """`penalty.charge` for each copy. `rounds` is how many auctions the step had, if it was a whole period."""
        from ucbros_gym.wrappers.penalty_kernel import charge_all  # importing the package must not load numba

        steps = np.empty((4, len(self._accounts)))
        steps[0], steps[1], steps[2], steps[3] = value, spend, rounds, due
        rewards = np.empty(len(self._accounts))
        charge_all(self._accounts, steps, rewards)
        return rewards


class LagrangianReward(EpisodeWrapper, gym.utils.RecordConstructorArgs):
    """Charges the reward for the budget and the RoS constraint, so that a learner has reason to keep them.

    The reward is the value less each multiplier times the round's violation, with money in units of `max_bid` and
    value in units of `max_value`. `docs/wrappers.md` says how adaptive multipliers move. The info gains
    "budget_multiplier" and "ros_multiplier", and its "value" is still the value won.

    Args:
        env: a single UCBRoS auction env, which may be wrapped already.
        budget_multiplier: the charge for a unit of spend above the budget rate, or its first value in each episode.
        ros_multiplier: the same for a unit of RoS cost.
        adaptive: whether each multiplier rises with its violation so far, and falls with slack. If so, both must
            start between 0 and `cap`.
        cap: the most that an adaptive multiplier can be.
        sharpness: how steeply an adaptive multiplier moves with the violation.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        budget_multiplier: float = 1.0,
        ros_multiplier: float = 1.0,
        adaptive: bool = True,
        cap: float = CAP,
        sharpness: float = SHARPNESS,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            budget_multiplier=budget_multiplier,
            ros_multiplier=ros_multiplier,
            adaptive=adaptive,
            cap=cap,
            sharpness=sharpness,
        )
        problem = auction_problem(env, wrapper=self)
        super().__init__(env)
        self._options = Lagrangian(budget_multiplier, ros_multiplier, adaptive, cap, sharpness).options
        self._account = penalty.new_account(self._options, problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_lagrangian" in state:  # 0.1 kept its account there
            old = vars(self).pop("_lagrangian")
            self._options = old.options
            self._account = old._accounts[0].tolist()

    def _with_multipliers(self, info: Info) -> Info:
        budget_multiplier = self._account[penalty.BUDGET_MULTIPLIER]
        ros_multiplier = self._account[penalty.ROS_MULTIPLIER]
        return {**info, "budget_multiplier": budget_multiplier, "ros_multiplier": ros_multiplier}

    def _begin(self, observation: Any, info: Info) -> tuple[Any, Info]:
        self._account = penalty.new_account(self._options, auction_problem(self.env, wrapper=self))
        return observation, self._with_multipliers(info)

    def _add_round(self, observation: Any, reward: Any, info: Info) -> tuple[Any, Any, Info]:
        rounds, due = info.get("rounds", 1), info.get("value_due", 0.0)  # only `Periods` gives these
        charged_reward = penalty.charge(self._account, info["value"], info["spend"], rounds, due)
        return observation, charged_reward, self._with_multipliers(info)


class VectorLagrangianReward(VectorEpisodeWrapper):
    """`LagrangianReward` for the native vector envs.

    Args:
        env: an auction env from `gym.make_vec`, in any autoreset mode. It may be wrapped already.
        budget_multiplier: as for `LagrangianReward`.
        ros_multiplier: likewise.
        adaptive: likewise.
        cap: likewise.
        sharpness: likewise.

    Attributes:
        lagrangian: does the arithmetic. It may be replaced before the first reset.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        budget_multiplier: float = 1.0,
        ros_multiplier: float = 1.0,
        adaptive: bool = True,
        cap: float = CAP,
        sharpness: float = SHARPNESS,
    ) -> None:
        super().__init__(env)
        self.lagrangian = Lagrangian(budget_multiplier, ros_multiplier, adaptive, cap, sharpness)
        self.lagrangian.restart(auction_problems(env, wrapper=self))

    def _restart(self, mask: Bools) -> None:
        self.lagrangian.restart(self._native.problems, mask)

    def _add_round(self, observations: Any, rewards: Any, info: Info) -> Any:
        keys = ("value", "spend", "rounds", "value_due")  # only `Periods` gives the last two
        return self.lagrangian.reward(*[as_played(info, key) for key in keys if key in info])

    def _added_info(self) -> Info:
        budget_multipliers, ros_multipliers = self.lagrangian.multipliers
        return {"budget_multiplier": budget_multipliers, "ros_multiplier": ros_multipliers}
