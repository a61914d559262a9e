"""The player for a `Policy`: act, step and learn, round by round."""

from collections.abc import Iterator
from typing import Any

from ucbros_agents import agent_rng
from ucbros_bench.plan.adapters import seen_by
from ucbros_bench.play.protocol import Runs
from ucbros_bench.play.scorer import Scorer
from ucbros_bench.play.tally import Episode


def _play_to_the_end(agent: Any, env: Any, scorer: Scorer, observation: Any) -> None:
    """The agent acts on `env`, which may be wrapped, but learns from the bare env inside it."""
    act = agent.act
    step = env.step
    learn = agent.learn
    bare_env: Any = scorer.env
    value_arrived = getattr(agent, "value_arrived", None) if getattr(bare_env, "is_delayed", False) else None
    terminated = truncated = False
    while not (terminated or truncated):
        observation, _, terminated, truncated, _ = step(act(observation))
        learn(scorer.last_feedback)
        if value_arrived is not None:
            for arrival in bare_env.last_arrivals:
                value_arrived(*arrival)


def _episodes(agent: Any, runs: Runs, seed: int) -> Iterator[Episode]:
    scorer = Scorer(runs.env, runs.watch, runs.stretch)
    env = seen_by(agent, scorer, runs.wrappers)
    rng = agent_rng(seed)
    for episode in runs.episodes:
        observation, _ = env.reset(seed=runs.seed_for(episode, seed), options={"episode": episode})
        runs.start(episode, agent, scorer.env.problem, scorer.env.oracle, rng)
        _play_to_the_end(agent, env, scorer, observation)
        yield scorer.finish()


def play_by_rounds(agent: Any, runs: Runs) -> list[list[Episode]]:
    """The `Player` for an agent with `reset`, `act` and `learn`."""
    return [list(_episodes(agent, runs, seed)) for seed in runs.seeds]
