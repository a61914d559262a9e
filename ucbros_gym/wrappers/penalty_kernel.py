"""The arithmetic of `penalty.py`, compiled for a batch of episodes."""

from ucbros_gym.compiled import allow_in_kernels, kernel
from ucbros_gym.core.arrays import Floats
from ucbros_gym.wrappers.penalty import charge, penalty_of

allow_in_kernels(penalty_of, charge)


@kernel
def charge_all(accounts: Floats, steps: Floats, rewards: Floats) -> None:
    """Write each episode's `charge` into `rewards`. `steps` has its other four arguments, of shape (4, episodes)."""
    for copy in range(len(accounts)):
        rewards[copy] = charge(accounts[copy], steps[0, copy], steps[1, copy], steps[2, copy], steps[3, copy])
