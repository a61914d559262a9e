"""Each algorithm's settings, chosen on validation seeds."""

from typing import Any, NamedTuple

# The discount. The Lagrangian reward charges each round at once for what it does to the final violations, so little
# is lost by looking only a few rounds ahead. Doing so spares the critic the noise of a thousand later auctions.
GAMMA = 0.5
# What a policy can be trained on. `Job` describes each.
REWARDS = ("lagrangian", "raw", "steady")


class Recipe(NamedTuple):
    """How one algorithm is trained."""

    copies: int  # how many copies of the env are stepped together
    continuous: bool  # whether the algorithm needs a continuous action in place of a bid's index
    settings: dict[str, Any]  # keyword arguments for its SB3 class, which `--hyper` overrides


_NETWORK = {"net_arch": [64, 64]}
_OFF_POLICY = {
    "buffer_size": 200_000,
    "learning_starts": 5_000,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 1,
}
RECIPES = {
    "ppo": Recipe(
        copies=256,
        continuous=False,
        settings={
            "n_steps": 32,
            "batch_size": 1024,
            "n_epochs": 4,
            "learning_rate": 1e-3,
            "gae_lambda": 0.5,
            "ent_coef": 0.003,
            "policy_kwargs": _NETWORK,
        },
    ),
    "a2c": Recipe(
        copies=256,
        continuous=False,
        settings={
            "n_steps": 4,
            "learning_rate": 2e-3,
            "gae_lambda": 0.5,
            "ent_coef": 0.003,
            "normalize_advantage": True,
            "policy_kwargs": _NETWORK,
        },
    ),
    "dqn": Recipe(
        copies=64,
        continuous=False,
        settings={
            **_OFF_POLICY,
            "learning_rate": 5e-4,
            "target_update_interval": 10_000,
            "exploration_fraction": 0.3,
            "policy_kwargs": _NETWORK,
        },
    ),
    "sac": Recipe(
        copies=64,
        continuous=True,
        settings={**_OFF_POLICY, "learning_rate": 1e-3, "ent_coef": 0.01, "policy_kwargs": _NETWORK},
    ),
}

# Under `Periods` a step is dear and an episode has few, so there are fewer copies, and more is learnt from each step.
# A period's bid also shapes the next periods', so the discount looks further ahead.
_PERIOD_GAMMA = 0.8
_GAUSSIAN_NETWORK = {**_NETWORK, "log_std_init": -2.0}
PERIOD_RECIPES = {
    "ppo": Recipe(
        copies=64,
        continuous=True,
        settings={
            "gamma": _PERIOD_GAMMA,
            "n_steps": 32,
            "batch_size": 512,
            "n_epochs": 5,
            "learning_rate": 1e-3,
            "gae_lambda": 0.8,
            "policy_kwargs": _GAUSSIAN_NETWORK,
        },
    ),
    "a2c": Recipe(
        copies=64,
        continuous=True,
        settings={
            "gamma": _PERIOD_GAMMA,
            "n_steps": 4,
            "learning_rate": 1e-3,
            "gae_lambda": 0.8,
            "normalize_advantage": True,
            "policy_kwargs": _GAUSSIAN_NETWORK,
        },
    ),
    "sac": Recipe(copies=32, continuous=True, settings={**RECIPES["sac"].settings, "gamma": _PERIOD_GAMMA}),
}


# A policy that steers only nudges its level, so it can afford to explore more widely.
_STEERING_NETWORK = {**_NETWORK, "log_std_init": -1.5}
STEERING_RECIPES = {
    "ppo": Recipe(
        copies=64,
        continuous=True,
        settings={
            **PERIOD_RECIPES["ppo"].settings,
            "batch_size": 256,
            "gae_lambda": 0.7,
            "policy_kwargs": _STEERING_NETWORK,
        },
    ),
    "a2c": Recipe(
        copies=64,
        continuous=True,
        settings={**PERIOD_RECIPES["a2c"].settings, "policy_kwargs": _STEERING_NETWORK},
    ),
    "sac": PERIOD_RECIPES["sac"],
}
