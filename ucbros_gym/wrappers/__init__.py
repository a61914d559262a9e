"""Wrappers. Each can be rebuilt from its spec, and none changes the ledger's figures."""

from ucbros_gym.wrappers.episode_info import EpisodeInfo, VectorEpisodeInfo
from ucbros_gym.wrappers.estimates import RunningEstimates, VectorRunningEstimates
from ucbros_gym.wrappers.lagrangian import LagrangianReward, VectorLagrangianReward
from ucbros_gym.wrappers.periods.single import Periods
from ucbros_gym.wrappers.spaces import ContinuousAction, DictObservation, VectorContinuousAction

__all__ = [
    "ContinuousAction",
    "DictObservation",
    "EpisodeInfo",
    "LagrangianReward",
    "Periods",
    "RunningEstimates",
    "VectorContinuousAction",
    "VectorEpisodeInfo",
    "VectorLagrangianReward",
    "VectorRunningEstimates",
]
