"""The built-in agents by name. Each is imported when first made, since importing one loads numba."""

from typing import Any

from ucbros_agents.policy import Policy
from ucbros_gym.core import checks
from ucbros_gym.envs.base_env import load_class

_CLASSES = {
    "ucb-ros": "bidders.ucb_ros:UCBRoS",
    "castiglioni": "bidders.primal_dual.castiglioni:Castiglioni",
    "bernasconi": "bidders.primal_dual.bernasconi:Bernasconi",
    "paced-ros": "bidders.paced.paced_ros:PacedRoS",
    "dual-pacing": "bidders.dual_pacing:DualPacing",
    "contextual-ros": "bidders.paced.paced_ros:ContextualRoS",
    "linear": "bidders.fixed:SignalMultiple",
    "lin-ucb-ros": "linear_bandit.lin_ucb_ros:LinUCBRoS",
    "lin-primal-dual": "linear_bandit.lin_primal_dual:LinPrimalDual",
    "oracle": "reference:OraclePlayer",
    "constant": "reference:Constant",
    "random": "reference:Uniform",
}


def names() -> list[str]:
    """The names that `make` takes."""
    return list(_CLASSES)


def make(name: str, **options: Any) -> Policy[Any]:
    """A new built-in agent. `docs/agents.md` lists each one's options."""
    factory = load_class(f"ucbros_agents.{_CLASSES[checks.choice('agent', name, _CLASSES)]}")
    agent: Policy[Any] = checks.call(name, factory, options)
    return agent
