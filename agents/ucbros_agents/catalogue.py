"""The built-in agents by name. Each is imported when first made, since importing one loads numba."""

import inspect
import pkgutil
from typing import Any

from ucbros_gym.core import checks

# Each agent's "module:class", relative to this package.
_CLASSES = {
    "ucb-ros": "bidders.ucb_ros:UCBRoS",
    "castiglioni": "bidders.primal_dual.castiglioni:Castiglioni",
    "bernasconi": "bidders.primal_dual.bernasconi:Bernasconi",
    "paced-ros": "bidders.paced.paced_ros:PacedRoS",
    "dual-pacing": "bidders.dual_pacing:DualPacing",
    "pid": "bidders.pid:PID",
    "contextual-ros": "bidders.paced.paced_ros:ContextualRoS",
    "linear": "bidders.fixed:SignalMultiple",
    "lin-ucb-ros": "linear_bandit.lin_ucb_ros:LinUCBRoS",
    "lin-primal-dual": "linear_bandit.lin_primal_dual:LinPrimalDual",
    "oracle": "reference:OraclePlayer",
    "paced-oracle": "reference:PacedOracle",
    "constant": "reference:Constant",
    "random": "reference:Uniform",
}
_PERIOD_CLASSES = {
    "contextual-ucb-ros": "rules.ucb_ros:ContextualUCBRoS",
    "contextual-dual": "rules.dual:ContextualDual",
    "contextual-queues": "rules.queues:ContextualQueues",
    "contextual-thompson": "rules.thompson:ContextualThompson",
    "controller": "steering.controller:Controller",
    "ppo": "steering.trained:PPO",
    "iql": "steering.trained:IQL",
}
# These were built in before plug-ins could keep their names, so a plug-in of one of these names has never been played.
# Never add to this.
OUTRANK_PLUGINS = frozenset({
    "ucb-ros", "castiglioni", "bernasconi", "paced-ros", "dual-pacing", "pid", "contextual-ros", "linear",
    "lin-ucb-ros", "lin-primal-dual", "oracle", "paced-oracle", "constant", "random",
})  # fmt: skip


def names(all: bool = False) -> list[str]:
    """List the built-in agents.

    Args:
        all: whether to include those that bid or steer by the period, and so have no `act`.

    Returns:
        Names that `make` takes, such as "paced-ros".
    """
    return [*_CLASSES, *_PERIOD_CLASSES] if all else list(_CLASSES)


def _agent_class(name: str) -> Any:
    classes = _CLASSES | _PERIOD_CLASSES
    return pkgutil.resolve_name(f"ucbros_agents.{classes[checks.choice('agent', name, classes)]}")


def default_options(name: str) -> dict[str, Any]:
    """The value that each option of a built-in agent has unless it is given."""
    parameters = inspect.signature(_agent_class(name)).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def make(name: str, **options: Any) -> Any:
    """Build a built-in agent, as in `make("paced-ros", margin=0.005)`.

    Args:
        name: one of `names(all=True)`.
        **options: the arguments of that agent's class. `help()` on the agent lists them.

    Returns:
        A new `Policy` or `PeriodPolicy`, whose `reset` must be called before it plays. One that steers is a function of
        the observation of `UCBRoS/Suite-v0`.

    Raises:
        UsageError: if the name or an option is unknown, or an option is out of range.
    """
    return checks.call(name, _agent_class(name), options)
