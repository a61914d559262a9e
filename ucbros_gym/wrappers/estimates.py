"""Running estimates as observation features, made from past observations alone."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ucbros_gym.auction.problem import Problem
from ucbros_gym.core.arrays import Bools, Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.wrappers.spaces import auction_problem


class Estimator:
    """Extends a batch of observations, one for each copy of an env, with what each copy has seen so far.

    The features all lie in [-1, 1]. In order: the mean value, its uncertainty, the budget's pace and the RoS
    pace (the violation so far over what the rounds left may spend; positive is behind). Then, for each bid, its
    chance to win, and by how much its payment would exceed the budget rate left, and the value it brings.
    """

    def __init__(self, problem: Problem, copies: int) -> None:
        self._at = {name: field.slice for name, field in problem.observation_layout.items()}
        self._bids = problem.bids / problem.max_bid
        self._sees_all, self._charges_losers = problem.feedback == "full", problem.charges_losers
        self._trials, self._won, self._paid = np.zeros((3, copies, len(self._bids)), np.float32)
        self._wins, self._earned = np.zeros((2, copies, 1), np.float32)

    def space(self, inner: spaces.Space[Any]) -> spaces.Box:
        if not isinstance(inner, spaces.Box):
            raise UsageError("RunningEstimates needs the flat observation; apply it before DictObservation.")
        ones = np.ones(4 + 3 * len(self._bids), np.float32)
        return spaces.Box(np.append(inner.low, -ones), np.append(inner.high, ones))

    def restart(self, copies: Bools) -> None:
        for sums in (self._trials, self._won, self._paid, self._wins, self._earned):
            sums[copies] = 0

    def update(self, seen: Observation) -> None:
        at = self._at
        self._wins += seen[:, at["won"]]
        self._earned += seen[:, at["value"]]
        if self._sees_all:
            allocation, price = seen[:, at["allocation"]], seen[:, at["price"]]
            self._trials += 1
            self._won += allocation
            self._paid += price if self._charges_losers else allocation * price
        else:  # curves seen only on wins would be a biased sample, so each bid's own outcomes are used
            placed = self._bids.astype(np.float32) == seen[:, at["last_bid"]]
            self._trials += placed
            self._won += placed * seen[:, at["won"]]
            self._paid += placed * seen[:, at["last_spend"]]

    def extend(self, seen: Observation) -> Observation:
        time_left, budget_left, slack, rate, target = (
            seen[:, self._at[name]] for name in ("time_left", "budget_left", "ros_slack", "budget_rate", "ros_target")
        )
        tiny, per_trial = 1e-9, 1 / np.maximum(self._trials, 1)
        value, chance, payment = (
            (self._earned + 0.5) / (self._wins + 1),
            self._won * per_trial,
            self._paid * per_trial,
        )
        time_left = time_left + tiny
        rate_left = np.maximum(rate * budget_left / time_left, tiny)
        cost, gain = target * payment, value * chance + slack / time_left
        features = [
            value,
            (self._wins + 1) ** -0.5,
            np.tanh(5 * (1 - budget_left / time_left)),
            np.tanh(-5 * slack / (target * rate * time_left + tiny)),
            chance,
            (payment - rate_left) / (payment + rate_left),
            (cost - gain) / (cost + abs(gain) + tiny),
        ]
        return np.concatenate([seen, *features], axis=1, dtype=np.float32)


class RunningEstimates(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Appends 4 + 3 |B| features to the observation; `Estimator` lists them."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._estimator = Estimator(auction_problem(env, self), 1)
        self.observation_space = self._estimator.space(env.observation_space)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        seen, info = self.env.reset(seed=seed, options=options)
        self._estimator = Estimator(auction_problem(self.env, self), 1)
        return self._estimator.extend(seen[None])[0], info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        seen, reward, terminated, truncated, info = self.env.step(action)
        self._estimator.update(seen[None])
        return self._estimator.extend(seen[None])[0], reward, terminated, truncated, info
