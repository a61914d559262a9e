"""Behaviour cloning and IQL in one file, from a dataset to a rank on both suites. It needs the extras rl and offline.

ucbros collect --suite unseen --recipe medium
python examples/offline.py                    # both methods, on that dataset
python examples/offline.py --seeds 0 1 2      # three trainings of each, as a published row needs

IQL is from Kostrikov et al., Offline Reinforcement Learning with Implicit Q-Learning, arXiv 2110.06169.
"""

import argparse
import copy
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from ucbros_bench import batched, evaluate, leaderboard, steered, transitions
from ucbros_gym import UsageError

HIDDEN_UNITS = 128
BATCH = 512
UPDATES = 10_000
LEARNING_RATE = 1e-3
# The scaled observation is clipped at so many standard deviations.
OBSERVATION_CLIP = 10.0
EXPECTILE = 0.7
DISCOUNT = 0.9
TARGET_RATE = 0.005
INVERSE_TEMPERATURE = 10.0
LARGEST_WEIGHT = 100.0
# Rewards are in points of the score, and clipped so that a few ruined campaigns do not swamp the rest.
REWARD_CLIP = 10.0
# With no oracle: what a breach of either constraint costs, in units of value.
FINE = 3.0

# The clone; IQL on the steady reward, which uses the oracle; and IQL on what a real log has.
METHODS = ("clone", "iql", "iql-no-oracle")
Data = dict[str, Any]


def network(inputs: int, outputs: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    """A perceptron with two hidden layers."""
    hidden = [nn.Linear(inputs, HIDDEN_UNITS), activation(), nn.Linear(HIDDEN_UNITS, HIDDEN_UNITS), activation()]
    return nn.Sequential(*hidden, nn.Linear(HIDDEN_UNITS, outputs))


class Policy(nn.Module):
    """The action for each observation. Its scaling comes from some `observations`, and is saved with it."""

    mean: torch.Tensor
    deviation: torch.Tensor
    clip: torch.Tensor

    def __init__(self, observations: torch.Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", observations.mean(dim=0))
        self.register_buffer("deviation", observations.std(dim=0) + 1e-3)
        self.register_buffer("clip", torch.tensor(OBSERVATION_CLIP))
        self.actor = network(observations.shape[1], 2, nn.Tanh)

    def scaled(self, observations: Any) -> torch.Tensor:
        """Observations as the networks take them."""
        return ((torch.as_tensor(observations) - self.mean) / self.deviation).clamp(-self.clip, self.clip)

    @torch.no_grad()
    def forward(self, observations: Any) -> Any:
        return self.actor(self.scaled(observations)).clamp(-1, 1)


class Critic:
    """IQL's estimates: Q of the logged actions, and V as an upper expectile of Q. It never asks about other actions."""

    def __init__(self, observation_size: int) -> None:
        self.twins = nn.ModuleList(network(observation_size + 2, 1) for _ in range(2))
        self.slow_twins = copy.deepcopy(self.twins).requires_grad_(False)
        self.value = network(observation_size, 1)
        parameters = [*self.twins.parameters(), *self.value.parameters()]
        self.optimiser = torch.optim.Adam(parameters, LEARNING_RATE, fused=True)

    def learn(
        self, states: torch.Tensor, actions: torch.Tensor, rewards: torch.Tensor, following: torch.Tensor, goes_on: Any
    ) -> Any:
        """Take one step on a batch, and return how much better than usual each of its actions was."""
        pairs = torch.cat([states, actions], dim=1)
        with torch.no_grad():
            action_values = torch.minimum(*(twin(pairs).squeeze(1) for twin in self.slow_twins))
            targets = rewards + DISCOUNT * goes_on * self.value(following).squeeze(1)
        advantages = action_values - self.value(states).squeeze(1)
        loss = (torch.where(advantages > 0, EXPECTILE, 1 - EXPECTILE) * advantages**2).mean()
        for twin in self.twins:
            loss = loss + nn.functional.mse_loss(twin(pairs).squeeze(1), targets)
        descend(self.optimiser, loss)
        for slow, fast in zip(self.slow_twins.parameters(), self.twins.parameters(), strict=True):
            slow.lerp_(fast.detach(), TARGET_RATE)
        return advantages.detach()


def descend(optimiser: torch.optim.Optimizer, loss: Any) -> None:
    """One step of gradient descent."""
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def periods_of(data: Data) -> int:
    """The steps in an episode. Stops unless every episode has as many, as on a suite's dataset."""
    lengths = np.diff(np.flatnonzero(data["terminals"]), prepend=-1)
    if "infos/costs" not in data or np.ptp(lengths) > 0:
        raise SystemExit("Give a dataset from `ucbros collect --suite` whose episodes all have as many periods.")
    return int(lengths[0])


def rewards_without_oracle(data: Data) -> Any:
    """The value won, less a fine as either constraint's running breach rises. The fine is refunded as that falls.

    `train` clips this, which spares a sudden breach much of its fine. On tuning seeds that still beat no clipping.
    """
    costs = data["infos/costs"].reshape(-1, periods_of(data), 2)
    breaches = costs.cumsum(axis=1).clip(min=0).sum(axis=2)
    return data["infos/scaled_value"] - FINE * np.diff(breaches, axis=1, prepend=0).ravel()


def train(data: Data, method: str, seed: int, updates: int = UPDATES) -> Policy:
    """Fit a policy to the logged actions. The clone weighs them all alike, and IQL favours those that did well."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # networks this small run fastest so
    policy = Policy(torch.as_tensor(data["observations"]))
    states, following = policy.scaled(data["observations"]), policy.scaled(data["next_observations"])
    rewards = rewards_without_oracle(data) if method == "iql-no-oracle" else data["rewards"]
    points = torch.as_tensor(100 * rewards, dtype=torch.float32).clamp(-REWARD_CLIP, REWARD_CLIP)
    actions, goes_on = torch.as_tensor(data["actions"]), torch.as_tensor(~data["terminals"])

    critic = Critic(states.shape[1])
    optimiser = torch.optim.Adam(policy.parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for done in range(updates):
        rows = torch.randint(len(states), (BATCH,))
        weights = torch.ones(BATCH)
        if method != "clone":
            advantages = critic.learn(states[rows], actions[rows], points[rows], following[rows], goes_on[rows])
            weights = (INVERSE_TEMPERATURE * advantages).exp().clamp(max=LARGEST_WEIGHT)
        errors = (policy.actor(states[rows]) - actions[rows]).square().sum(dim=1)
        descend(optimiser, (weights * errors).mean())
        schedule.step()
        if done % 2500 == 0:
            print(f"{method}, seed {seed}: update {done + 1:,} of {updates:,}", flush=True)
    return policy


def as_agent(policy: Policy, data: Data) -> Any:
    """A trained policy, in the form that `evaluate` takes."""
    return steered(batched(policy), periods_of(data))


def command_line(description: str, updates: int) -> argparse.ArgumentParser:
    """The flags that this file and decision_transformer.py share."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dataset", default="ucbros/unseen-medium-v0", help="its id, or its folder")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="the training seeds")
    parser.add_argument("--updates", type=int, default=updates, help="batches to learn from")
    parser.add_argument("--tuning", action="store_true", help="rank on unseen's tuning seeds, while you still tune")
    parser.add_argument("--test-seeds", type=int, help="markets of each setting to be scored on; by default all 100")
    parser.add_argument("--out", type=Path, default=Path("results/offline"), help="the folder to save the models in")
    return parser


def read(options: argparse.Namespace) -> Data:
    """The dataset that the flags name. Whatever would fail after the training is checked now."""
    if options.updates < 1 or (options.test_seeds is not None and not 1 <= options.test_seeds <= 100):
        raise SystemExit("Give --updates of 1 or more, and --test-seeds from 1 to 100.")
    if len(set(options.seeds)) < len(options.seeds):
        raise SystemExit("A repeated seed would pass for two trainings that agree; give each once.")
    try:
        data = transitions(options.dataset)
        options.out.mkdir(parents=True, exist_ok=True)
    except (UsageError, OSError) as error:
        raise SystemExit(str(error)) from None
    print(f"Read {options.dataset}: {data['terminals'].sum():,} episodes of {periods_of(data)} periods.")
    return data


def save(model: nn.Module, folder: Path, dataset: str, method: str, seed: int) -> None:
    """Store a model's weights, and say where."""
    path = folder / f"{Path(dataset).name}-{method}-{seed}.pt"
    torch.save(model.state_dict(), path)
    print(f"Saved {path}.", flush=True)


def rank(agents: dict[str, list[Any]], options: argparse.Namespace) -> None:
    """Print the leaderboard, with a row for each list of trainings beside the shipped agents."""
    suites = ["unseen"] if options.tuning else ["unseen", "shifted"]
    rows = evaluate(agents, suite=suites, seeds=options.test_seeds, reference=True, tuning=options.tuning)
    board = leaderboard(rows)[["suite", "rank", "agent", "score", "low", "high", "kept"]]
    print(board.to_string(index=False, float_format="{:.2%}".format))


def main() -> None:
    """Train, save and rank."""
    parser = command_line(__doc__, UPDATES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS[:2], help="default: clone iql")
    options = parser.parse_args()
    data = read(options)
    agents: dict[str, list[Any]] = {f"my {method}": [] for method in options.methods}
    for method, seed in itertools.product(dict.fromkeys(options.methods), options.seeds):
        policy = train(data, method, seed, options.updates)
        save(policy, options.out, options.dataset, method, seed)
        agents[f"my {method}"].append(as_agent(policy, data))
    rank(agents, options)


if __name__ == "__main__":
    main()
