"""Readers of users' auction logs."""

from ucbros_gym.logs.reader import Log, read_log

__all__ = ["Log", "read_log"]
