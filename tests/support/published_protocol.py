"""The protocol by which Cai et al. (WSDM 2017) scored bidders on iPinYou's campaign 2997."""

import gymnasium as gym

import ucbros_agents
import ucbros_gym

# Campaign 2997's cost per click in its training days. The Mcpc bidder bids this times the chance of a click.
MCPC = 19_689_072 / 1386

# The episodes of Cai et al. (2017).
_EPISODE_ROUNDS = 1000
_EPISODE_BUDGET = 1969
# iPinYou's prices are whole numbers up to 300, so this grid has a bid for each.
_IPINYOU_GRID = {"bids": 301, "max_bid": 300}


def episodic_totals(log, agent):
    """Play the protocol of Cai et al. (2017): the log in order, in episodes of 1,000 with a hard budget of 1,969.

    The agent sees and earns `pctr`, and never sees the clicks.
    """
    clicks = ucbros_gym.read_log(log, value="click").values
    terms = {
        **_IPINYOU_GRID,
        "budget": _EPISODE_BUDGET,
        "horizon": _EPISODE_ROUNDS,
        "hard_budget": True,
        "ros_target": 0,
    }
    env = gym.make("UCBRoS/Replay-v0", log=log, value="pctr", signal="pctr", order="logged", **terms).unwrapped
    totals = dict.fromkeys(["wins", "clicks", "spend", "pctr"], 0.0)
    agent.reset(env.problem, ucbros_agents.agent_rng(0))
    for first_row in range(0, len(clicks), _EPISODE_ROUNDS):
        observation, _ = env.reset(seed=0, options={"start": first_row})
        agent.next_episode(env.problem)
        for row in range(first_row, first_row + env.problem.horizon):
            observation, *_ = env.step(agent.act(observation))
            feedback = env.last_feedback
            agent.learn(feedback)
            totals["wins"] += feedback.won
            totals["clicks"] += feedback.won * clicks[row]
            totals["spend"] += feedback.spend
            totals["pctr"] += feedback.value
    return totals
