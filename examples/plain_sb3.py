"""PPO with nothing of ours but the env: `python examples/plain_sb3.py [STEPS]`."""

import sys
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO


class Penalised(gym.Wrapper[Any, Any, Any, Any]):
    """The raw reward teaches overspending, so charge for money at a fixed rate."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, info["value"] - 2.5 * info["spend"], terminated, truncated, info


env = Penalised(gym.make("ucbros_gym:UCBRoS/TightBudget-v0", horizon=1000))
model = PPO("MlpPolicy", env, gamma=0.0, seed=1_000_000).learn(int(sys.argv[1]) if sys.argv[1:] else 50_000)
model.save("plain_ppo.zip")
print("ucbros run --env TightBudget --horizon 1000 --agent sb3:plain_ppo.zip --out results/plain")
