"""The env to train on, and training and saving Stable-Baselines3 policies."""

from ucbros_bench.plan.settings import SUITE_ENV as SUITE_ENV
from ucbros_gym.core.old_imports import keep_old_names

keep_old_names(__name__)
