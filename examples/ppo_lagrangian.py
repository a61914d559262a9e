"""PPO with a Lagrangian reward, in one file, from the vector env to the leaderboard. It needs torch.

python examples/ppo_lagrangian.py
"""

import argparse
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from ucbros_bench import batched, evaluate, leaderboard
from ucbros_gym import RunningEstimates, VectorLagrangianReward, VectorRunningEstimates

ENV_ID = "UCBRoS/Random-v0"
COPIES = 256
ROLLOUT_STEPS = 32
# The reward charges each bid at once for what it does to the constraints, so the policy need not look far ahead.
GAMMA = 0.5
GAE_LAMBDA = 0.5
LEARNING_RATE = 1e-3
EPOCHS = 4
MINIBATCH = 1024
CLIP = 0.2
ENTROPY_WEIGHT = 0.003
CRITIC_WEIGHT = 0.5
MAX_GRADIENT_NORM = 0.5
HIDDEN_UNITS = 64
# Scoring uses the seeds from 0 up, so training stays far from them.
FIRST_TRAINING_SEED = 2**60


def network(inputs: int, outputs: int) -> nn.Sequential:
    """A small perceptron whose outputs start near 0.

    Args:
        inputs: the length of an observation.
        outputs: how many numbers it gives.
    """
    last = nn.Linear(HIDDEN_UNITS, outputs)
    nn.init.orthogonal_(last.weight, gain=0.01)
    nn.init.zeros_(last.bias)
    hidden = [nn.Linear(inputs, HIDDEN_UNITS), nn.Tanh(), nn.Linear(HIDDEN_UNITS, HIDDEN_UNITS), nn.Tanh()]
    return nn.Sequential(*hidden, last)


class Agent(nn.Module):
    """An actor and a critic. The scaling of observations is part of it, so that it is scored as it was trained.

    Args:
        sample: some observations, which set that scaling.
        bids: the number of bids.
    """

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, sample: torch.Tensor, bids: int) -> None:
        super().__init__()
        self.register_buffer("mean", sample.mean(dim=0))
        self.register_buffer("deviation", sample.std(dim=0) + 0.1)
        self.actor = network(sample.shape[1], bids)
        self.critic = network(sample.shape[1], 1)

    def forward(self, observations: torch.Tensor) -> tuple[Any, torch.Tensor]:
        """The distribution of the bid, and the critic's estimate, for each observation.

        Args:
            observations: a row for each.
        """
        scaled = ((observations - self.mean) / self.deviation).clamp(-10, 10)
        return Categorical(logits=self.actor(scaled), validate_args=False), self.critic(scaled).squeeze(1)


class Batch(NamedTuple):
    """Experience to learn from.

    Attributes:
        observations: what the agent saw at each step.
        actions: what it bid.
        log_chances: the logarithm of that bid's chance at the time.
        advantages: how much better than expected it turned out.
        returns: what the critic should have said.
    """

    observations: torch.Tensor
    actions: torch.Tensor
    log_chances: torch.Tensor
    advantages: torch.Tensor
    returns: torch.Tensor


def staggered_start(envs: Any, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Bid low and at random, and restart one copy after another, so that every update sees all stages of an episode.

    Args:
        envs: the vector env.
        seed: the training seed.

    Returns:
        The latest observations, and a sample of those on the way.
    """
    rng = np.random.default_rng(seed)
    envs.reset(seed=FIRST_TRAINING_SEED + seed * COPIES)
    rounds_apart = max(envs.unwrapped.problems[0].horizon // COPIES, 1)
    sample = []
    for copy in range(COPIES):
        for _ in range(rounds_apart):
            envs.step(rng.integers(envs.single_action_space.n // 2, size=COPIES))
        observations, _ = envs.reset(options={"reset_mask": np.arange(COPIES) == copy})
        sample.append(torch.as_tensor(observations))
    return sample[-1], torch.cat(sample)


@torch.no_grad()
def collect(envs: Any, agent: Agent, observations: torch.Tensor) -> tuple[Batch, torch.Tensor]:
    """Play a rollout, and return it with the observations that follow it.

    Args:
        envs: the vector env.
        agent: the policy.
        observations: where the last rollout stopped.
    """
    steps = []
    for _ in range(ROLLOUT_STEPS):
        distribution, values = agent(observations)
        actions = distribution.sample()
        following, rewards, terminated, _, _ = envs.step(actions.numpy())
        outcome = (torch.as_tensor(rewards, dtype=torch.float32), torch.as_tensor(~terminated))
        steps.append((observations, actions, distribution.log_prob(actions), values, *outcome))
        observations = torch.as_tensor(following)
    seen, actions, log_chances, values, rewards, goes_on = map(torch.stack, zip(*steps, strict=True))

    # Generalised advantage estimation, from the last step back to the first.
    advantages = torch.zeros_like(rewards)
    _, next_values = agent(observations)
    next_advantages = torch.zeros(COPIES)
    for step in reversed(range(ROLLOUT_STEPS)):
        future = next_values + GAE_LAMBDA * next_advantages
        advantages[step] = rewards[step] + GAMMA * goes_on[step] * future - values[step]
        next_values, next_advantages = values[step], advantages[step]
    columns = (seen, actions, log_chances, advantages, advantages + values)
    return Batch(*[column.flatten(end_dim=1) for column in columns]), observations


def update(agent: Agent, optimiser: torch.optim.Optimizer, batch: Batch) -> None:
    """Improve the agent by PPO's clipped objective.

    Args:
        agent: the policy, which is changed.
        optimiser: what changes it.
        batch: the last rollout.
    """
    for _ in range(EPOCHS):
        for chosen in torch.split(torch.randperm(len(batch.actions)), MINIBATCH):
            observations, actions, old_log_chances, advantages, returns = [column[chosen] for column in batch]
            distribution, values = agent(observations)
            ratios = (distribution.log_prob(actions) - old_log_chances).exp()
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            gain = torch.min(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
            critic_loss = nn.functional.smooth_l1_loss(values, returns)
            loss = CRITIC_WEIGHT * critic_loss - gain - ENTROPY_WEIGHT * distribution.entropy().mean()
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(agent.parameters(), MAX_GRADIENT_NORM)
            optimiser.step()


def train(steps: int, horizon: int, seed: int) -> Agent:
    """Train an agent, and return it.

    Args:
        steps: how many auctions to learn from.
        horizon: the auctions in an episode.
        seed: decides the first weights, the exploration and the markets.
    """
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # networks this small run fastest so
    envs: Any = gym.make_vec(ENV_ID, COPIES, autoreset_mode="same_step", horizon=horizon)
    envs = VectorLagrangianReward(VectorRunningEstimates(envs))
    observations, sample = staggered_start(envs, seed)
    agent = Agent(sample, bids=int(envs.single_action_space.n))
    optimiser = torch.optim.Adam(agent.parameters(), LEARNING_RATE, eps=1e-5)
    updates = max(steps // (COPIES * ROLLOUT_STEPS), 1)
    for done in range(updates):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / updates)
        batch, observations = collect(envs, agent, observations)
        update(agent, optimiser, batch)
        if done % 25 == 0:
            print(f"update {done + 1} of {updates}", flush=True)
    return agent


def main() -> None:
    """Train, and then rank the policy among some built-in agents, on markets that it has never seen."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=4_000_000, help="auctions to learn from")
    parser.add_argument("--horizon", type=int, default=1000, help="auctions in an episode")
    parser.add_argument("--seed", type=int, default=0, help="the training seed")
    parser.add_argument("--test-seeds", type=int, default=200, help="markets to be scored on")
    options = parser.parse_args()
    agent = train(options.steps, options.horizon, options.seed)

    @batched
    @torch.no_grad()
    def ppo(observations: np.ndarray) -> Any:
        distribution, _ = agent(torch.as_tensor(observations))
        return distribution.mode

    # Only wrappers that change what the policy sees or does are needed here. Scores never use the reward.
    agents = [ppo, "paced-ros", "pid", "dual-pacing"]
    rows = evaluate(agents, ENV_ID, options.test_seeds, wrappers=[RunningEstimates], horizon=options.horizon)
    board = leaderboard(rows)[["rank", "agent", "score", "low", "high", "kept"]]
    print(board.to_string(index=False, float_format="{:.2%}".format))


if __name__ == "__main__":
    main()
