"""Gymnasium environments for bidding under a budget and a Return-on-Spend target."""

from ucbros_gym.auction.delay import Delay
from ucbros_gym.auction.mechanisms import Mechanism, register_mechanism
from ucbros_gym.auction.problem import Feedback, Problem
from ucbros_gym.core.checks import UsageError
from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.linear.problem import LinearFeedback, LinearProblem
from ucbros_gym.envs.registry import env_ids, register_built_ins, register_scenario
from ucbros_gym.logs import read_log
from ucbros_gym.markets.base import Law, Market
from ucbros_gym.markets.catalogue import register_market
from ucbros_gym.markets.synthetic import MarketArguments
from ucbros_gym.scoring.oracle import Oracle
from ucbros_gym.wrappers import (
    ContinuousAction,
    DictObservation,
    EpisodeInfo,
    LagrangianReward,
    Periods,
    RunningEstimates,
    VectorContinuousAction,
    VectorEpisodeInfo,
    VectorLagrangianReward,
    VectorRunningEstimates,
)

__version__ = "0.4.0"
__all__ = [
    "ContinuousAction",
    "Delay",
    "DictObservation",
    "EpisodeInfo",
    "Feedback",
    "LagrangianReward",
    "Law",
    "LinearFeedback",
    "LinearProblem",
    "Market",
    "MarketArguments",
    "MarketSetting",
    "Mechanism",
    "Oracle",
    "Periods",
    "Problem",
    "RunningEstimates",
    "Streams",
    "UsageError",
    "VectorContinuousAction",
    "VectorEpisodeInfo",
    "VectorLagrangianReward",
    "VectorRunningEstimates",
    "env_ids",
    "read_log",
    "register_market",
    "register_mechanism",
    "register_scenario",
]

MarketSetting = MarketArguments  # its name in 0.1

register_built_ins()

keep_old_names(__name__)
