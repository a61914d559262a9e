"""The env to train on, and training and saving Stable-Baselines3 policies."""

from ucbros_gym.core.old_imports import keep_old_names

SUITE_ENV = "UCBRoS/Suite-v0"

keep_old_names(__name__)
