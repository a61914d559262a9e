"""The trained policies that ship with the package. Playing one takes numpy alone.

A file of weights is an `.npz` with the `format`, and for each training seed `i` the observation's `i/mean`,
`i/deviation` and `i/clip`, and `i/weight0`, `i/bias0` and so on for each layer. `scripts/weights.py` writes it.
"""

from functools import cache
from importlib import resources

import numpy as np

from ucbros_agents.policy import Steers
from ucbros_gym.core import checks
from ucbros_gym.core.arrays import Floats, Observation

FORMAT = 1
TRAINED = ("ppo", "iql")


@cache
def _networks(name: str) -> list[dict[str, Floats]]:
    """Each training seed's arrays. They are in double precision, so that processors agree on nearly every bid."""
    networks: dict[str, dict[str, Floats]] = {}
    with (resources.files("ucbros_agents.steering") / f"{name}.npz").open("rb") as file, np.load(file) as stored:
        for path in stored.files:
            seed, _, array = path.rpartition("/")
            if seed:
                networks.setdefault(seed, {})[array] = stored[path].astype(np.float64)
    return list(networks.values())


def training_count(name: str) -> int:
    """How many training seeds of a policy ship."""
    return len(_networks(name))


class _Perceptron(Steers):
    """One training of a shipped policy, whose weights are in the file that a subclass names."""

    weights_name: str

    def __init__(self, training_seed: int = 0) -> None:
        networks = _networks(self.weights_name)
        self._arrays = networks[checks.integer("training_seed", training_seed, low=0, high=len(networks) - 1)]
        layer_count = sum(name.startswith("weight") for name in self._arrays)
        self._layers = [(self._arrays[f"weight{layer}"], self._arrays[f"bias{layer}"]) for layer in range(layer_count)]

    def __call__(self, observation: Observation) -> Floats:
        arrays = self._arrays
        signal = ((observation - arrays["mean"]) / arrays["deviation"]).clip(-arrays["clip"], arrays["clip"])
        *hidden, (last_weight, last_bias) = self._layers
        for weight, bias in hidden:
            signal = np.tanh(signal @ weight.T + bias)
        action: Floats = (signal @ last_weight.T + last_bias).clip(-1, 1)
        return action


class PPO(_Perceptron):
    """The agent `ppo`, which `ucbros train --suite unseen` trained on that suite's kinds of market.

    Args:
        training_seed: which of its five trainings to play, from 0 to 4.
    """

    weights_name = "ppo"


class IQL(_Perceptron):
    """The agent `iql`, which `examples/offline.py` trained on the dataset `medium`, with the steady reward.

    Args:
        training_seed: which of its three trainings to play, from 0 to 2.
    """

    weights_name = "iql"
