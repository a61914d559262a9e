"""Cutting a column's times into days, and noticing the days that a log holds only a part of."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from ucbros_gym.core.arrays import Floats, Ints
from ucbros_gym.logs.times.zones import offsets_at

DAY = 86_400  # seconds, as are all times in this package
# A day is partial if its hours hold less than this share of the other days' auctions, by more than chance.
_WHOLE_SHARE = 0.85
_CHANCE = 0.01
_SHORTEST_LONE_DAY = 6 / 24  # with no other day to go by, allow for office hours
# A log's ends meet if under this share of its auctions fall between their times of day.
_MEETING_SHARE = 0.05


class Times(NamedTuple):
    """When each auction took place. Each array is NaN for a cell that holds no time."""

    order: Floats  # a number that rises with time
    days: Floats | None  # a number for each calendar day, or None if the cells are only counters
    clock: Floats | None = None  # the share of that day that has passed, or None if the cells do not show it
    warnings: tuple[str, ...] = ()  # how the cells were read, where that may call for another argument


def in_days(written: Floats, offsets: Floats | float | None, zone: tzinfo | None) -> Times:
    """Times as written, in seconds since 1970, that are `offsets` ahead of UTC. None means that they name no zone.

    A day ends at the midnight of `zone`, and without one at midnight as written. Times of day that name no zone are
    then taken for UTC's, since a `zone` would otherwise be of no use to them.
    """
    if offsets is None and zone is not None and (written % DAY > 0).any():
        taken = f"The times name no zone, so they are taken for UTC. If they are in {zone} already, drop --timezone."
        return in_days(written, 0, zone)._replace(warnings=(taken,))
    instants = written if offsets is None else written - offsets
    local = written if offsets is None or zone is None else instants + offsets_at(instants, zone)
    days = np.floor(local / DAY)
    clock = (local - days * DAY) / DAY
    has_clock = bool((clock > 0).any())
    return Times(instants, days, clock if has_clock else None, about_unused_zone(zone) if offsets is None else ())


def about_unused_zone(zone: tzinfo | None) -> tuple[str, ...]:
    """The warning for times that cannot be moved to a zone, if one was given."""
    if zone is None:
        return ()
    return (f"--timezone changed nothing: the times name no known zone, so they are taken to be in {zone} already.",)


def about_partial_days(times: Times, rows: Ints | slice, timezone: str | None) -> str | None:
    """A notice if the first or the last day of these rows, which are in playing order, is only part of one."""
    if times.days is None or times.clock is None:
        return None
    days, clock = times.days[rows], times.clock[rows]
    start, end = clock[0], clock[-1]
    if days[0] == days[-1]:
        if end - start >= _SHORTEST_LONE_DAY:
            return None
        return f"The log covers only {_hour(start)} to {_hour(end)} of one day, but still gets a whole daily budget."

    rows_a_day = len(days) / len(np.unique(days))

    def is_partial(covered_share: float) -> bool:
        return bool(covered_share < _WHOLE_SHARE and covered_share**rows_a_day < _CHANCE)

    faults = []
    if is_partial(np.mean(clock[days != days[0]] >= start)):
        faults.append(f"first day starts at {_hour(start)}")
    if is_partial(np.mean(clock[days != days[-1]] <= end)):
        faults.append(f"last day ends at {_hour(end)}")
    if not faults:
        return None
    subject = "each" if len(faults) > 1 else "it"
    notice = f"The log's {' and its '.join(faults)}, but {subject} still gets a whole daily budget"
    # Ends that add up to one day are what whole days look like when they are cut at another zone's midnight.
    if timezone is None and np.mean((clock > min(start, end)) & (clock < max(start, end))) < _MEETING_SHARE:
        return f"{notice}; if your days end at another zone's midnight, name it with --timezone."
    return f"{notice}."


def _hour(clock: float) -> str:
    hours, minutes = divmod(round(clock * DAY) // 60, 60)
    return f"{hours:02}:{minutes:02}"
