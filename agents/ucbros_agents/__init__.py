"""The `Policy` interface, and every built-in agent."""

from ucbros_agents.catalogue import make, names
from ucbros_agents.policy import Policy, agent_rng

__all__ = ["Policy", "agent_rng", "make", "names"]
