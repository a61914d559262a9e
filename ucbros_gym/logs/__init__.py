"""Readers of users' auction logs."""

from ucbros_gym.core.old_imports import keep_old_names
from ucbros_gym.logs.log import Log
from ucbros_gym.logs.reader import read_log

__all__ = ["Log", "read_log"]

keep_old_names(__name__)
