"""Dates and times as people write them. A column gets one reading, which must fit all its cells."""

from ucbros_gym.logs.times.days import Times as Times
from ucbros_gym.logs.times.days import about_partial_days as about_partial_days
from ucbros_gym.logs.times.reading import to_times as to_times
