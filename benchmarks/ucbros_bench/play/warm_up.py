"""Compiling a built-in agent's kernels ahead of a run, so that a time limit counts only play."""

from functools import cache
from typing import Any

from ucbros_agents import agent_rng
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.play import play_run, start_episode, step_through
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.linear.env import LinearBanditEnv

# Enough rounds for an agent both to act and to learn.
_ROUNDS = 2


@cache
def _compile(agent_class: Any, is_delayed: bool) -> None:
    """Play a built-in class, with its default options, on both paths and on each kind of env that it takes."""
    # The packaged log has a signal, which some agents cannot play without.
    log = AuctionEnv(
        scenario="ucbros_gym.envs.auction.replay:Replay", signal="pctr", horizon=_ROUNDS, value_delay=int(is_delayed)
    )
    tiny_envs: list[ScoredEnv] = [log, LinearBanditEnv(horizon=_ROUNDS)]
    for env in tiny_envs:
        try:
            agent = agent_class()
            play_run(env, agent, seed=0)
        except (TypeError, ValueError):  # the class needs options, or plays only the other kind
            continue
        observation, _ = env.reset(seed=0)
        start_episode(agent, env.problem, env.oracle, agent_rng(0), carries_on=False)
        step_through(env, agent, observation, _ROUNDS)


def warm_up(agent: Any, is_delayed: bool = False) -> None:
    """Compile whatever kernels of ours an agent uses. None of a user's own code is run.

    Args:
        agent: a policy, which may be built in or a subclass of one; or a list of policies.
        is_delayed: whether its values will arrive late, which takes other kernels.
    """
    for policy in agent if isinstance(agent, list) else [agent]:
        our_classes = [base for base in type(policy).__mro__ if base.__module__.startswith("ucbros_agents.")]
        if our_classes and hasattr(our_classes[0], "play_chunk"):
            _compile(our_classes[0], is_delayed)
