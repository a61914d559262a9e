"""The interfaces of an agent, and every built-in agent."""

from ucbros_agents.catalogue import make, names
from ucbros_agents.policy import PeriodPolicy, PeriodResults, Policy, agent_rng
from ucbros_gym import __version__ as __version__
from ucbros_gym.core.old_imports import keep_old_names

__all__ = ["PeriodPolicy", "PeriodResults", "Policy", "agent_rng", "make", "names"]

keep_old_names(__name__)
