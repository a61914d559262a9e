"""The act, step, learn loop. Everything that plays an agent round by round in Python goes through it."""

from collections.abc import Iterator
from typing import Any

# The action that the agent chose, all that `env.step` returned, and the feedback that the agent learnt from.
Round = tuple[Any, tuple[Any, ...], Any]


def play_rounds(env: Any, agent: Any, observation: Any, count: int) -> Iterator[Round]:
    """Play some rounds, and yield each once the agent has learnt from it.

    Several agents are played by passing an object that stands for all of them.

    Args:
        env: anything with `step(action)` and `last_feedback`, as an unwrapped env has.
        agent: anything with `act(observation)` and `learn(feedback)`, and perhaps `value_arrived`.
        observation: what the env last showed.
        count: how many rounds to play.
    """
    act = agent.act
    step = env.step
    learn = agent.learn
    value_arrived = getattr(agent, "value_arrived", None) if getattr(env, "is_delayed", False) else None
    for _ in range(count):
        action = act(observation)
        stepped = step(action)
        feedback = env.last_feedback
        learn(feedback)
        if value_arrived is not None:
            for arrival in env.last_arrivals:
                value_arrived(*arrival)
        observation = stepped[0]
        yield action, stepped, feedback
