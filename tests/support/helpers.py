import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy.optimize import linprog

import ucbros_agents
import ucbros_gym
from ucbros_bench import evaluate

ROOT = Path(__file__).parents[2]
IDS = [env_id for env_id in ucbros_gym.env_ids() if env_id.startswith("UCBRoS/")]
UCBROS = [sys.executable, "-m", "ucbros_bench"]


def make(name, **arguments):
    return gym.make(name if "/" in name else f"UCBRoS/{name}-v0", **arguments)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def random_actions(env, count, seed=0):
    env.action_space.seed(seed)
    return [env.action_space.sample() for _ in range(count)]


def own_loop(env, agent, seed):
    """A user's loop, as the docs give it. Returns each round's feedback and the last info."""
    env = ucbros_gym.EpisodeInfo(env)
    seen, _ = env.reset(seed=seed)
    agent.reset(env.unwrapped.problem, ucbros_agents.agent_rng(seed))
    if hasattr(agent, "set_oracle"):
        agent.set_oracle(env.unwrapped.oracle)
    history = []
    ended = False
    while not ended:
        seen, _, ended, _, info = env.step(agent.act(seen))
        agent.learn(env.unwrapped.last_feedback)
        history.append(env.unwrapped.last_feedback)
    return history, info


def mean_score(agent, env, seeds, score="shortfall", **arguments):
    return evaluate(agent, env, seeds, jobs=1, **arguments)[score].mean()


def best_multiple_in_hindsight(log, budget):
    """The rows won by bidding the fixed multiple of pCTR that spends just the budget."""
    by_dearness = log.iloc[np.argsort(log["price"] / log["pctr"])]
    return by_dearness[by_dearness["price"].cumsum() <= budget]


def lp_optimum(cost, value, budget, target):
    """The benchmark LP by `linprog`. With a row for each group, each group has its own mixture."""
    cost, value = np.atleast_2d(cost, value)
    one_each = np.kron(np.eye(len(cost)), np.ones(cost.shape[1]))
    rows = [cost.ravel(), (target * cost - value).ravel()]
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return -linprog(-value.ravel(), rows, [budget, 0], one_each, np.ones(len(cost)), options=options).fun


def written_out_score(rows):
    """Each run's steady shortfall, for auctions with a steady regret. Lambda times the violation is -unused_slack."""
    ros_fine = np.maximum(rows["ros_violation"], -rows["unused_slack"]).clip(lower=0)
    lost = rows["wrong_bids"] + rows["unspent_budget"].clip(lower=0) + rows["unused_slack"].clip(lower=0) + ros_fine
    return lost / (rows["horizon"] * rows["optimum"]) + rows["budget_violation"].clip(lower=0) / rows["budget"]


def steady_shortfalls(rows):
    """The mean of `written_out_score`, with a row for each setting and a column for each agent."""
    return written_out_score(rows).groupby([rows["setting"], rows["agent"]]).mean().unstack()


def markdown_table(path, title):
    """The first table in a Markdown file whose heading contains `title`, with every cell as text."""
    section = next(part for part in path.read_text().split("### ") if title in part.partition("\n")[0])
    lines = [line for line in section.splitlines() if line.startswith("|")]
    headers, _, *rows = [[cell.strip() for cell in line[1:-1].split(" | ")] for line in lines]
    return pd.DataFrame(rows, columns=headers)


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"}


@st.composite
def markets(draw, auctions=("second_price", "first_price", "all_pay", "position")):
    bids = draw(st.integers(2, 9))
    weights = draw(st.lists(st.integers(0, 5), min_size=bids, max_size=bids).filter(any))
    return {
        "bids": bids,
        "competition": weights,
        "auction": draw(st.sampled_from(auctions)),
        "ties": draw(st.sampled_from(["win", "lose", "split"])),
        "reserve": draw(st.sampled_from([0, 0, 0.25, 0.4])),
        "mean_value": draw(st.sampled_from([0.05, 0.3, 0.6, 0.95])),
        "value_slope": draw(st.sampled_from([0, 0.6, -0.6])),
        "value_distribution": draw(st.sampled_from(["beta", "constant", "sparse"])),
        "budget_rate": draw(st.sampled_from([0.003, 0.05, 0.1, 0.3, 2])),
        "ros_target": draw(st.sampled_from([0, 0.5, 1, 3])),
    }
