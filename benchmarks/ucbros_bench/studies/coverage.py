"""How often UCB-RoS's confidence sets hold the truth throughout a run."""

from collections.abc import Sequence

import numpy as np

from ucbros_agents import agent_rng
from ucbros_agents.bidders.ucb_ros import UCBRoS, confidence_logs, radius
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.play.play import compiled_chunks
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.env import AuctionEnv

_radius = radius.py_func  # type: ignore[attr-defined]


def _covered(env: AuctionEnv, seed: int, width: float) -> bool:
    campaign, agent = env.campaign, UCBRoS()
    problem, oracle, law = campaign.problem, campaign.oracle, campaign.market.law
    curve_log, value_log = confidence_logs(len(problem.bids), problem.horizon)
    truth = np.array([oracle.allocation, oracle.payment / problem.max_bid])
    agent.reset(problem, agent_rng(seed))
    sums, rounds, values = np.zeros_like(truth), 0, []
    for auctions, trace in compiled_chunks(agent, campaign, Streams(seed)):
        rows, table = campaign.auctioneer.curves(auctions.kinds)
        running = sums + (table[:, [ALLOCATION, PAYMENT]] / [[1], [problem.max_bid]])[rows].cumsum(axis=0)
        counts = rounds + np.arange(1, len(rows) + 1)[:, None, None]
        if (abs(running / counts - truth) > width * _radius(curve_log, counts)).any():
            return False
        sums, rounds = running[-1], rounds + len(rows)
        values.append(trace.value[trace.won])
    won = np.concatenate(values)
    wins = np.arange(1, len(won) + 1)
    errors = abs(won.cumsum() / wins - law.chance @ law.mean_value) / problem.max_value
    return bool((errors <= width * _radius(value_log, wins)).all())


def misses(env_name: str, horizon: int, seeds: Sequence[int], width: float = 1.0) -> int:
    """In how many runs some set, with its radius times `width`, missed at some round."""
    env = make_setting(env_name, {"horizon": horizon}).env
    assert isinstance(env, AuctionEnv)
    return sum(not _covered(env, seed, width) for seed in seeds)
