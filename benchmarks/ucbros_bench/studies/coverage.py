"""How often UCB-RoS's confidence sets hold the truth throughout a run."""

from collections.abc import Sequence

import numpy as np

from ucbros_agents import agent_rng
from ucbros_agents.bidders.ucb_ros import UCBRoS, confidence_logs, radius
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.play.chunks import compiled_chunks
from ucbros_gym.auction.mechanisms import ALLOCATION, PAYMENT
from ucbros_gym.compiled import uncompiled
from ucbros_gym.core.arrays import Floats
from ucbros_gym.core.seeding import Streams
from ucbros_gym.envs.auction.campaign import Campaign
from ucbros_gym.envs.auction.env import AuctionEnv

# UCB-RoS's own formula, taken as plain Python so that numba need not compile it again for arrays.
_radius = uncompiled(radius)


def _value_covered(campaign: Campaign, values_won: Floats, value_log: float, width: float) -> bool:
    """Whether, after every win, the mean of the values so far was within its radius of the true mean."""
    law = campaign.market.law
    true_mean = law.chance @ law.mean_value
    wins = np.arange(1, len(values_won) + 1)
    running_means = values_won.cumsum() / wins
    errors = abs(running_means - true_mean) / campaign.problem.max_value
    return bool((errors <= width * _radius(value_log, wins)).all())


def _covered(env: AuctionEnv, seed: int, width: float) -> bool:
    """Play UCB-RoS on one seed, and say whether all its confidence sets held the truth after every round."""
    campaign = env.campaign
    problem = campaign.problem
    curve_log, value_log = confidence_logs(len(problem.bids), problem.horizon)
    agent = UCBRoS()
    agent.reset(problem, agent_rng(seed))

    # The agent estimates two curves over the bids: the chance to win, and the payment as a share of the top bid.
    curve_scales = np.array([[1], [problem.max_bid]])
    true_curves = np.array([campaign.oracle.allocation, campaign.oracle.payment]) / curve_scales
    sums_before = np.zeros_like(true_curves)
    rounds_before = 0
    values_won = []
    for auctions, trace in compiled_chunks(agent, campaign, Streams(seed)):
        row_of_auction, table = campaign.auctioneer.curves(auctions.kinds)
        chunk_rounds = len(row_of_auction)
        scaled_table = table[:, [ALLOCATION, PAYMENT]] / curve_scales
        # The sums and errors after each round of the chunk have the shape (rounds, 2 curves, bids).
        running_sums = sums_before + scaled_table[row_of_auction].cumsum(axis=0)
        rounds_so_far = rounds_before + np.arange(1, chunk_rounds + 1)[:, None, None]
        errors = abs(running_sums / rounds_so_far - true_curves)
        if (errors > width * _radius(curve_log, rounds_so_far)).any():
            return False
        sums_before = running_sums[-1]
        rounds_before += chunk_rounds
        values_won.append(trace.value[trace.won])
    return _value_covered(campaign, np.concatenate(values_won), value_log, width)


def misses(env_name: str, horizon: int, seeds: Sequence[int], width: float = 1.0) -> int:
    """Count the runs on a fixed market in which any of UCB-RoS's confidence sets missed the truth at any round.

    `width` multiplies every radius in the check, though not in the agent's play. At 1 they are the paper's.
    """
    env = make_setting(env_name, {"horizon": horizon}).env
    assert isinstance(env, AuctionEnv)
    return sum(not _covered(env, seed, width) for seed in seeds)
