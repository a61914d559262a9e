"""PPO with nothing of ours but the env: `python examples/plain_sb3.py [STEPS]`."""

import sys
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO

DEFAULT_STEPS = 50_000
SPEND_PENALTY = 2.5  # the value that each unit of money must earn to be worth spending
TRAINING_SEED = 1_000_000  # far from the seeds that `ucbros run` tests on, which count up from 0


class Penalised(gym.Wrapper[Any, Any, Any, Any]):
    """The raw reward teaches overspending, so charge for money at a fixed rate.

    Args:
        env: an auction env, whose info holds each round's value and spend.
    """

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one auction.

        Args:
            action: an index into the bids.

        Returns:
            What the env returns, but with the value less the charge as the reward.
        """
        observation, _, terminated, truncated, info = self.env.step(action)
        reward = info["value"] - SPEND_PENALTY * info["spend"]
        return observation, reward, terminated, truncated, info


steps = int(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_STEPS
env = Penalised(gym.make("ucbros_gym:UCBRoS/TightBudget-v0", horizon=1000))
# Each bid is charged at once, so the policy need not look ahead, and the discount can be 0.
model = PPO("MlpPolicy", env, gamma=0.0, seed=TRAINING_SEED)
model.learn(total_timesteps=steps)
model.save("plain_ppo.zip")
print("ucbros run --env TightBudget --horizon 1000 --agent sb3:plain_ppo.zip --out results/plain")
