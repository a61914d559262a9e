"""A column of times is read in order and into the right days, or refused with the cause."""

import json
import re
from datetime import date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import make
from ucbros_gym import UsageError, read_log
from ucbros_gym.logs.times import to_times

NEW_YORK = "America/New_York"


def table(cells):
    """A log whose prices number its rows from 1."""
    return {"at": list(cells), "price": list(range(1, len(cells) + 1)), "value": [1] * len(cells)}


def read(cells, **options):
    return read_log(table(cells), time="at", detect_totals=False, **options)


def order_and_days(cells, **options):
    """The cells' numbers from 1 in playing order, and the first row of each day. They are given in reverse."""
    log = read(cells[::-1], **options)
    return [len(cells) + 1 - int(price) for price in log.prices], log.day_starts.tolist()


def as_json_lines(path, cells):
    path.write_text("\n".join(json.dumps({"at": cell, "price": 1, "value": 1}) for cell in cells))
    return path


# Each list of cells is in order. Then come the options, and the first row of each day.
IN_ORDER = {
    "lower-case pm": (["2025-01-13 12:05 pm", "2025-01-13 01:00 pm", "2025-01-13 09:00 pm"], {}, [0]),
    "12 am": (["1/13/2025 11 p.m.", "1/14/2025 12:05 a.m.", "1/14/2025 1:00 a.m."], {}, [0, 1]),
    "year first": (["25/01/30", "25/01/31", "25/02/01"], {"day_first": False}, [0, 1, 2]),
    "year first, in one month": (["25/01/09", "25/01/30", "25/01/31"], {}, [0, 1, 2]),
    "short year last": (["30/01/25", "31/01/25", "01/02/25"], {}, [0, 1, 2]),
    "time first": (["10:00 11/01/2025", "10:00 12/01/2025", "10:00 13/01/2025"], {"day_first": True}, [0, 1, 2]),
    "readings that agree": (["01/02/2025", "01/03/2025"], {}, [0, 1]),
    "dots": (["02.01.2025", "01.02.2025"], {}, [0, 1]),
    "a month in capitals": (["31-OCT-19 10:00", "01-NOV-19 09:00"], {}, [0, 1]),
    "end of summer time": (["2025-11-02 01:50 EDT", "2025-11-02 01:10 EST"], {}, [0]),
    "CST beside CDT": (["2025-11-02 01:50 CDT", "2025-11-02 01:10 CST"], {}, [0]),
    "an unknown zone's summer": (["2025-10-26 02:50 MESZ", "2025-10-26 02:10 MEZ"], {}, [0]),
    "UTC and PST": (["2025-01-13 18:00 UTC", "2025-01-13 11:00 PST"], {}, [0]),
    "GMT and BST": (["2025-10-26 01:50 BST", "2025-10-26 01:10 GMT"], {}, [0]),
    "IST alone": (["2025-01-13 23:00 IST", "2025-01-14 01:00 IST"], {}, [0, 1]),
    "India's IST": (["2025-01-13 12:00 IST", "2025-01-13 07:00 UTC"], {"timezone": "Asia/Kolkata"}, [0]),
    "Israel's IST": (["2025-01-13 07:00 UTC", "2025-01-13 12:00 IST"], {"timezone": "+02:00"}, [0]),
    "IANA names": (["2025-01-13 14:00 Europe/Paris", "2025-01-13 09:00 America/New_York"], {}, [0]),
    "Apache": (["30/Jan/2025:10:00:00 +0000", "[31/Jan/2025:09:00:00 +0000]"], {}, [0, 1]),
    "Z, then offsets": (["2025-01-13T22:00:00Z", "2025-01-14T00:30:00+01:00"], {}, [0, 1]),
    "more or less exact": (["2025-01-13", "2025-01-13 09:00", "2025-01-13 9:00:01", "2025-01-13 09:00:01,5"], {}, [0]),
    "a date among offsets": (["2025-01-13T23:00-05:00", "2025-01-14", "2025-01-14T00:30-05:00"], {}, [0, 1]),
    "Unix time in two units": ([1736762400_000, 1736762401], {}, [0]),
    "whole spreadsheet days": ([45_689, 45_690], {}, [0, 1]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", IN_ORDER)
def test_cells_are_read_in_order_and_into_their_days(case):
    cells, options, day_starts = IN_ORDER[case]
    assert order_and_days(cells, **options) == (list(range(1, len(cells) + 1)), day_starts)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["25/01/30", "25/01/31", "25/02/01"], r"25 January 2030 \(--day-first\) or 30 January 2025 \(--month-first"),
        (["10:00 01/02/2025", "10:00 02/01/2025"], "--day-first"),
        (["13/01/2025", "01/14/2025"], "day first in some dates .'13/01/2025'., and second in others .'01/14/2025'"),
        (["2025-01-13 12:00 IST", "2025-01-13 07:00 UTC"], "IST stands for several zones.*--timezone"),
        (["2025-01-13 12:00 XYZ", "2025-01-13 07:00 UTC"], "XYZ is no known zone"),
        (["2025-01-13 12:00 +01:00", "2025-01-13 11:30"], "Only some .* name a zone.*--timezone"),
        (["10:00", "11:00"], "'10:00', which show no year, month and day"),
        (["13 janvier 2025", "14 janvier 2025"], "'13 janvier 2025', which show no"),
        (["", ""], "is empty"),
        ([np.nan, np.nan], "show no|is empty"),
    ],
)
def test_a_column_with_no_one_reading_is_refused_with_the_cause(cells, message):
    with pytest.raises(UsageError, match=message) as refusal:
        read(cells)
    assert "skip" not in str(refusal.value)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["2025-01-14 04:00", "2025-01-14 06:00"], {"timezone": NEW_YORK}, "taken for UTC"),
        (["2025-01-13", "2025-01-14"], {"timezone": NEW_YORK}, "--timezone changed nothing"),
        (["01/13/2025", "01/14/2025"], {"day_first": True}, "--day-first is ignored"),
        (["2025-01-13 23:00Z", "2025-01-14 01:00"], {}, "the others are taken to be in UTC"),
        ([f"2025-11-02 01:30 {NEW_YORK}", f"2025-11-03 01:30 {NEW_YORK}"], {}, "showed an hour of 'at' twice"),
        (["13/01/2025", "2025-12-01"], {}, "swapped the day and the month"),
        ([45_000, 45_600], {}, "may be seconds since midnight"),
    ],
)
def test_a_reading_that_rests_on_a_guess_says_so(cells, options, message):
    with pytest.warns(UserWarning, match=message):
        assert order_and_days(cells, **options) == ([1, 2], [0, 1])


def test_seconds_since_midnight_give_an_order_but_no_days():
    with pytest.warns(UserWarning, match="seconds since midnight.*only the order"):
        log = read([64_800, 36_000, 50_400])
    assert log.prices.tolist() == [2, 3, 1]
    assert log.day_starts is None


@pytest.mark.parametrize(
    "cells",
    [
        [1736762400, 0, 1736848800],
        ["2025-01-13 10:00", "1970-01-01 00:00", "2025-01-14 10:00"],
        [20250227, 20250230, 20250301],
        ["13/01/2025 10:00", "13/01/2025 25:00", "14/01/2025 10:00"],
    ],
)
def test_a_cell_that_is_no_real_time_is_named(cells):
    with pytest.raises(UsageError, match=r"row 2, column 'at'.* is not a date"):
        read(cells)
    assert read(cells, skip_bad_rows=True).day_starts.tolist() == [0, 1]


@pytest.mark.parametrize("zone", ["New York", "America", "PST", "+25:00", "", 5])
def test_an_unknown_timezone_is_refused(zone):
    with pytest.raises(UsageError, match=r"Unknown timezone .* America/New_York"):
        read([1736762400], timezone=zone)


@pytest.mark.parametrize("cell", [{"a": 1}, [1], b"\xff", timedelta(1), None, "9999-12-31 23:59 EST", "²/1/2025"])
@pytest.mark.parametrize("zone", [None, NEW_YORK])
def test_an_odd_column_gives_a_time_or_a_usage_error(cell, zone):
    try:
        times = to_times(pa.chunked_array([pa.array([cell])]), "at", None, zone)
    except UsageError as error:
        assert "'at'" in str(error)
    else:
        assert np.isfinite(times.order).all()


def test_every_format_keeps_a_fixed_offset(tmp_path):
    # In UTC, both are on the 14th.
    cells = ["2025-01-13T23:00:00-08:00", "2025-01-14T01:00:00-08:00"]
    typed = pa.table(table([datetime.fromisoformat(cell) for cell in cells]))
    pyarrow.parquet.write_table(typed, tmp_path / "log.parquet")
    for source in (as_json_lines(tmp_path / "log.jsonl", cells), tmp_path / "log.parquet", typed, typed.to_pandas()):
        assert read_log(source, time="at").day_starts.tolist() == [0, 1]


def every_ten_minutes(start, end):
    return pd.date_range(start, end, freq="10min", inclusive="left")


def test_three_new_york_days_in_utc_are_three_budgets_once_the_zone_is_named():
    moments = every_ten_minutes(pd.Timestamp("2025-03-08", tz=NEW_YORK), pd.Timestamp("2025-03-11", tz=NEW_YORK))
    arguments = {"log": table(moments.tz_convert("UTC")), "time": "at", "order": "logged", "daily_budget": 9}
    with pytest.warns(UserWarning, match="starts at 05:00 and its last day ends at 03:50.*whole daily.*--timezone"):
        make("Replay", **arguments)
    env = make("Replay", timezone=NEW_YORK, **arguments).unwrapped
    horizons = []
    for day in range(3):
        env.reset(options={"episode": day})
        horizons.append(env.problem.horizon)
    assert horizons == [6 * 24, 6 * 23, 6 * 24]  # summer time began on the second day
    assert read(moments, timezone=NEW_YORK).partial_days is None


def test_a_partial_day_is_noticed_without_blaming_the_zone():
    notice = read(every_ten_minutes("2025-01-13 12:00", "2025-01-16")).partial_days
    assert notice == "The log's first day starts at 12:00, but it still gets a whole daily budget."
    assert "only 10:00 to 10:50" in read(every_ten_minutes("2025-01-13 10:00", "2025-01-13 11:00")).partial_days


@pytest.mark.parametrize("days", [1, 2, 5])
def test_office_hours_are_whole_days(days):
    moments = every_ten_minutes("2025-01-13", f"2025-01-{13 + days}")
    assert read(moments[(moments.hour >= 9) & (moments.hour < 17)]).partial_days is None


def test_a_few_rows_a_day_show_no_partial_day():
    assert read(["2025-01-13 15:00", "2025-01-14 08:00", "2025-01-14 20:00", "2025-01-15 11:00"]).partial_days is None


# Forms of `strftime`. Those whose day and month could change places have their other reading beside them.
OPEN_FORMS = {
    "%d/%m/%Y %H:%M": "%m/%d/%Y %H:%M",
    "%H:%M %d/%m/%Y": "%H:%M %m/%d/%Y",
    "%m/%d/%y %I:%M %p": "%d/%m/%y %I:%M %p",
    "%y/%m/%d %H:%M": "%d/%m/%y %H:%M",
}
BARE_FORMS = [
    "%Y-%m-%d %H:%M:%S", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%b %d, %Y %I:%M %p", "%d-%b-%Y %H:%M", "%Y%m%d%H%M%S000",
    "%Y年%m月%d日 %H:%M", "%Y%m%d-%H:%M:%S",
]  # fmt: skip
ZONED_FORMS = [
    "%Y-%m-%d %H:%M %Z", "%a, %d %b %Y %H:%M:%S %z", "%d/%b/%Y:%H:%M:%S %z", "%a %b %d %H:%M:%S %Z %Y",
    "%Y%m%dT%H%M%S%z",
]  # fmt: skip
ZONES = [
    "UTC", NEW_YORK, "America/Los_Angeles", "America/Chicago", "Europe/London", "Europe/Berlin", "Asia/Kolkata",
    "Australia/Sydney",
]  # fmt: skip
# The year's end, and the days on which clocks change in those zones.
ANCHORS = [(1, 1), (3, 9), (3, 30), (4, 6), (10, 5), (10, 26), (11, 2)]


def wall(moment):
    return moment.replace(tzinfo=None)


def in_utc(moment):
    return moment.astimezone(timezone.utc)


def writer(form):
    return lambda moment: moment.strftime(form)


# For each form: how a moment is written, and the time that the cell then shows.
FORMS = {form: (writer(form), wall) for form in [*OPEN_FORMS, *BARE_FORMS]}
FORMS |= {form: (writer(form), lambda moment: moment) for form in ZONED_FORMS}
FORMS |= {
    "lower-case pm": (lambda moment: moment.strftime("%Y-%m-%d %I:%M %p").lower(), wall),
    "spreadsheet": (lambda moment: (wall(moment) - datetime(1899, 12, 30)) / timedelta(1), wall),
    "typed": (wall, wall),
    "typed, with a zone": (lambda moment: moment, lambda moment: moment),
    "ISO": (datetime.isoformat, lambda moment: moment),
    "IANA": (lambda moment: f"{moment:%Y-%m-%d %H:%M} {moment.tzinfo}", lambda moment: moment.replace(fold=0)),
    "Z": (lambda moment: f"{in_utc(moment):%Y-%m-%dT%H:%M:%S.%fZ}", in_utc),
    "Unix": (lambda moment: int(moment.timestamp()), in_utc),
    "milliseconds": (lambda moment: 1000 * int(moment.timestamp()), in_utc),
}


@st.composite
def moments(draw):
    """A few moments in one zone, within hours, days or months of each other."""
    anchor = datetime(2025, *draw(st.sampled_from(ANCHORS)), tzinfo=timezone.utc)
    reach = draw(st.sampled_from([12, 3 * 24, 90 * 24])) * 60
    minutes = draw(st.lists(st.integers(-reach, reach), min_size=2, max_size=6, unique=True))
    zone = ZoneInfo(draw(st.sampled_from(ZONES)))
    return [(anchor + timedelta(minutes=each)).astimezone(zone) for each in minutes]


def expected(shown, zone=None):
    """The rows' numbers from 1 in playing order, and the first row of each day, by `datetime` alone."""
    is_zoned = shown[0].tzinfo is not None
    rows = sorted(range(len(shown)), key=lambda row: in_utc(shown[row]) if is_zoned else shown[row])
    if zone:
        shown = [(each if is_zoned else each.replace(tzinfo=timezone.utc)).astimezone(ZoneInfo(zone)) for each in shown]
    days = [shown[row].date() for row in rows]
    return [row + 1 for row in rows], [index for index, day in enumerate(days) if day not in days[:index]]


def reads_otherwise(cells, form, shown, zone):
    """Whether the form's other reading fits every cell too, and changes the order or the days."""
    try:
        other = [datetime.strptime(cell, OPEN_FORMS[form]) for cell in cells]
    except (KeyError, ValueError):
        return False
    return expected(other, zone) != expected(shown, zone)


def saved(path, cells, kind):
    frame = pd.DataFrame(table(cells))
    if kind == "parquet":
        frame.to_parquet(path)
    elif kind == "json" and not isinstance(cells[0], datetime):
        path.write_text("\n".join(map(json.dumps, frame.to_dict("records"))))
    else:
        frame.to_csv(path, index=False)
    return path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ucbros_gym.logs.reader.LogWarning")
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=12)
@given(moments(), st.sampled_from(["csv", "json", "parquet"]), st.none() | st.sampled_from(ZONES))
def test_random_times_are_read_rightly_and_asked_about_only_if_ambiguous(tmp_path_factory, form, moments, kind, zone):
    write, show = FORMS[form]
    cells, shown = [write(moment) for moment in moments], [show(moment) for moment in moments]
    path = saved(tmp_path_factory.mktemp("times") / "log", cells, kind)
    options = {"time": "at", "timezone": zone, "detect_totals": False}

    names = {moment.tzname() for moment in moments}
    if "%Z" in form and names in ({"CST"}, {"IST"}) and zone not in (None, str(moments[0].tzinfo)):
        # Chicago's or China's, India's or Israel's: that decides the days in another zone.
        zone = options["timezone"] = str(moments[0].tzinfo)
    if reads_otherwise(cells, form, shown, zone):
        with pytest.raises(UsageError, match=r"--day-first.*--month-first"):
            read_log(path, **options)
        options["day_first"] = form.index("%d") < form.index("%m")
    log = read_log(path, **options)
    assert (log.prices.tolist(), log.day_starts.tolist()) == expected(shown, zone)


def assert_read_as(cells, moments, day_first=None, zone=None):
    """Each cell gives its moment's very instant, and its day and time of day: as written, or else in `zone`."""
    times = to_times(pa.chunked_array([cells]), "at", day_first, zone)
    np.testing.assert_allclose(times.order, [each.timestamp() for each in moments], 0, 1e-6, err_msg=str(cells))
    assert_shows(times, [each.astimezone(ZoneInfo(zone)) if zone else each for each in moments])


def assert_shows(times, moments):
    assert times.days.tolist() == [(each.date() - date(1970, 1, 1)).days for each in moments]
    clocks = [(wall(each) - datetime(each.year, each.month, each.day)) / timedelta(1) for each in moments]
    np.testing.assert_allclose(times.clock, clocks, 0, 1e-10)


@pytest.mark.parametrize("cell", ["2025-01-05 09:30:00-05", "2025-04-08 09:30:00-04", "2025-04-20 09:30:00-04"])
def test_an_offset_that_equals_the_day_or_the_month_leaves_the_date_whole(cell):
    assert_read_as([cell], [datetime.fromisoformat(f"{cell}:00")])


def offset(moment, form):
    """The moment's offset in a form such as "{sign}{hours:02}{minutes}". `minutes` is empty on the hour."""
    digits = f"{moment:%z}"
    return form.format(sign=digits[0], hours=int(digits[1:3]), minutes=f":{digits[3:]}".replace(":00", ""))


# How a cell names the zone of a moment.
ZONE_SPELLINGS = {
    "-05": lambda moment: offset(moment, "{sign}{hours:02}{minutes}"),
    "-0500": writer("%z"),
    "-05:00": lambda moment: moment.isoformat()[-6:],
    "UTC-5": lambda moment: offset(moment, "UTC{sign}{hours}{minutes}"),
    "utc-5": lambda moment: offset(moment, "utc{sign}{hours}{minutes}"),
    "(UTC-05:00)": lambda moment: f"(UTC{moment.isoformat()[-6:]})",
    "GMT-0500": writer("GMT%z"),
    "EST": writer("%Z"),
    "America/New_York": lambda moment: str(moment.tzinfo),
    # As JavaScript, Go and Java write it.
    "GMT-0500 (Local Time)": writer("GMT%z (Local Time)"),
    "-0500 EST": writer("%z %Z"),
    "-05:00[America/New_York]": lambda moment: f"{moment.isoformat()[-6:]}[{moment.tzinfo}]",
}
# The zone stands at the braces, after a space in some cells and not in others.
FORMS_WITH_A_ZONE = [
    "%Y-%m-%d %H:%M:%S{}", "%Y-%m-%dT%H:%M:%S.%f{}", "%Y-%m-%d %H:%M:%S,%f{}", "%Y-%m-%dT%H:%M{}", "%Y-%m-%d %H {}",
    "%Y%m%dT%H%M%S{}", "%Y%m%d%H%M%S{}", "%Y/%m/%d %H:%M{}", "%y/%m/%d %H:%M{}", "%d/%m/%Y %H:%M{}",
    "%m/%d/%y %I:%M %p {}", "%m-%d-%Y %H:%M{}", "%d.%m.%Y %H.%M.%S{}", "%H:%M %d-%m-%Y {}", "%d-%b-%y %H:%M{}",
    "%B %d, %Y at %I:%M:%S%p {}", "%a, %d %b %Y %H:%M:%S{}", "%d/%b/%Y:%H:%M:%S{}", "%a %b %d %Y %H:%M:%S{}",
]  # fmt: skip
# Their offsets run from -11:00 to +14:00, with halves and quarters. No two use one abbreviation differently.
WORLD = [
    "UTC", NEW_YORK, "America/Los_Angeles", "America/St_Johns", "America/Sao_Paulo", "America/Port-au-Prince",
    "America/Argentina/Buenos_Aires", "Atlantic/Azores", "Europe/London", "Europe/Berlin", "Asia/Colombo",
    "Asia/Kathmandu", "Australia/Adelaide", "Pacific/Guam", "Pacific/Kiritimati", "Pacific/Pago_Pago", "Etc/GMT+5",
    "Singapore", "MST7MDT", "NZ",
]  # fmt: skip
# Hypothesis would favour round numbers, where these tests need every day of every month.
RANDOM = st.randoms(use_true_random=True)


def random_moments(random, form, zones):
    """Moments within a year of each other, and no finer than the form shows. A repeated hour is in its first pass."""
    start = datetime(random.randint(2012, 2035), 1, 1, tzinfo=timezone.utc)
    instants = [start + timedelta(random.uniform(0, 365)) for _ in range(60)]
    fields = {"%M": "minute", "%S": "second", "%f": "microsecond"}
    unshown = {field: 0 for code, field in fields.items() if code not in form}
    return [each.astimezone(ZoneInfo(random.choice(zones))).replace(fold=0, **unshown) for each in instants]


def is_day_first(form):
    return re.search("%[dmbB]", form)[0] == "%d"


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ZONE_SPELLINGS)
@settings(max_examples=2)
@given(RANDOM)
def test_every_spelling_of_a_zone_gives_back_the_very_instant_and_day(spelling, random):
    for form in FORMS_WITH_A_ZONE:
        moments = random_moments(random, form, WORLD)
        zones = [random.choice(["", " "]) + ZONE_SPELLINGS[spelling](moment) for moment in moments]
        cells = [moment.strftime(form).format(zone) for moment, zone in zip(moments, zones, strict=True)]
        assert_read_as(cells, moments, is_day_first(form), random.choice([None, random.choice(WORLD)]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "spelling"),
    [
        *(("%a %b %d %H:%M:%S {} %Y", spelling) for spelling in ["-05", "-05:00", "UTC-5", "EST", NEW_YORK]),
        *(("%H:%M{} %d-%m-%Y", spelling) for spelling in ["-05", "-0500", "GMT-0500", "EST"]),
        *(("%Y-%m-%dT%H{}", spelling) for spelling in ["-0500", "-05:00"]),
    ],
)
@settings(max_examples=3)
@given(RANDOM)
def test_a_zone_may_stand_inside_a_cell_or_straight_after_the_hour(form, spelling, random):
    moments = random_moments(random, form, WORLD)
    cells = [moment.strftime(form).format(ZONE_SPELLINGS[spelling](moment)) for moment in moments]
    assert_read_as(cells, moments, is_day_first(form))


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("kind", [int, float, str])
@settings(max_examples=3)
@given(RANDOM, st.none() | st.sampled_from(WORLD))
def test_unix_time_in_every_unit_gives_back_the_very_instant_and_day(per_second, kind, random, zone):
    moments = random_moments(random, "%M%S", ["UTC"])
    assert_read_as([kind(int(moment.timestamp()) * per_second) for moment in moments], moments, zone=zone)


@pytest.mark.parametrize("form", [*OPEN_FORMS, *BARE_FORMS, "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
@settings(max_examples=3)
@given(RANDOM)
def test_a_time_in_no_zone_gives_back_the_day_and_the_clock_as_written(form, random):
    moments = random_moments(random, form, ["UTC"])
    cells = [moment.strftime(form) for moment in moments]
    assert_shows(to_times(pa.chunked_array([cells]), "at", is_day_first(form)), moments)


@settings(max_examples=10)
@given(RANDOM)
def test_a_spreadsheets_day_number_gives_back_the_day_and_the_clock(random):
    write, _ = FORMS["spreadsheet"]
    moments = random_moments(random, "%M%S", ["UTC"])
    assert_shows(to_times(pa.chunked_array([[write(moment) for moment in moments]]), "at", None), moments)


def test_a_short_year_before_a_months_name_is_asked_about():
    cells = ["25-Jan-30", "25-Jan-31", "25-Feb-01"]
    with pytest.raises(UsageError, match="--month-first"):
        read(cells)
    assert read(cells, day_first=False).prices.tolist() == [1, 2, 3]
    assert read(["30-Jan-25", "31-Jan-25", "01-Feb-25"]).prices.tolist() == [1, 2, 3]


def test_an_ambiguous_abbreviation_cannot_be_moved_to_another_zone():
    with pytest.raises(UsageError, match="CST stands for several zones"):
        read(["2025-01-13 23:00 CST"], timezone=NEW_YORK)
