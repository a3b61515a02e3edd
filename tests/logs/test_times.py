from datetime import UTC, datetime

import pandas as pd
import pytest

from desalloc_gym.logs import LogError, read_log


def arrivals(*times, header="time"):
    return f"{header}\tduration\n" + "".join(f"{time}\t1\n" for time in times)


@pytest.mark.parametrize(
    "times",
    [
        ("2024-03-14T09:00:00", "2024-03-14T13:00:00.25"),
        ("2024-03-14T09:00:00Z", "2024-03-14T18:30:00.25+05:30"),
        ("2024-03-14 10:00 CET", "2024-03-14 08:00:00,25 -0500"),
        ("14.03.2024 09:00", "14.03.2024 13:00:00,25"),
        ("3/14/24 9:00 AM", "3/14/24 1:00:00.25\u202fPM"),
        ("14/Mar/2024:09:00:00 +0000", "Thu, 14 Mar 2024 13:00:00.25 GMT"),
        ("March 14, 2024 9:00 am", "14-Mar-24 13:00:00.250"),
        ("20240314T090000Z", "20240314T130000.25Z"),
        ("1710406800", "1710421200.25"),
        ("1710406800000", "1.71042120025e12"),
        ("1710406800000000000", "1710421200250000000"),
    ],
)
def test_every_spelling_of_a_time_gives_the_same_seconds(read, times):
    log = read(arrivals(*times))
    assert log.arrival.tolist() == [0, 14400.25]
    assert log.origin.replace(tzinfo=log.origin.tzinfo or UTC) == datetime(2024, 3, 14, 9, tzinfo=UTC)


@pytest.mark.parametrize(
    "form", ["2024-03-14 09:00:00.00000000{}", "14.3.2024 9:00:00,00000000{}", "1710406800.00000000{}"]
)
def test_nanoseconds_survive(read, form):
    assert read(arrivals(form.format(1), form.format(4))).arrival.tolist() == [0, 3e-9]


def test_plain_numbers_keep_their_zero_and_take_the_unit_of_their_header(read):
    assert read(arrivals(7.5, 3)).arrival.tolist() == [3, 7.5]
    assert read(arrivals(7.5, 3, header="time [min]"), duration_unit="s").arrival.tolist() == [180, 450]


def test_day_or_month_first_is_asked_unless_some_row_shows_it(read):
    content = arrivals("01/02/2024 00:00", "02/02/2024 00:00")
    with pytest.raises(LogError, match=r"row 2.*01/02/2024.*--day-first"):
        read(content)
    assert read(content, day_first=True).arrival[1] == 86400
    assert read(content, day_first=False).arrival[1] == 31 * 86400
    assert read(content + "13/02/2024 00:00\t1\n").arrival[1] == 86400
    with pytest.raises(LogError, match=r"row 2.*day first.*row 3.*month"):
        read(arrivals("13/02/2024", "02/13/2024"))


def test_spreadsheet_serial_dates_are_asked_about(read):
    content = arrivals(45365.375, 45365.3750810185)
    with pytest.raises(LogError, match="--time-unit"):
        read(content)
    log = read(content, time_unit="d", duration_unit="s")
    assert (log.arrival.tolist(), log.origin) == ([0, 7], datetime(2024, 3, 14, 9))


@pytest.mark.parametrize("time", ["2023-02-29 10:00", "2024-03-14 25:00", "0001-01-01", "9999-12-31", "10:00", "17"])
def test_an_impossible_time_is_a_bad_row(read, time):
    with pytest.raises(LogError, match="row 3, column 'time'"):
        read(arrivals("2024-03-14 09:00", time, "2024-03-14 10:00"))


def test_the_hour_that_clocks_skip_is_not_counted(read):
    content = arrivals("2024-03-31 01:59", "2024-03-31 03:01")
    assert read(content, time_zone="Europe/Zurich").arrival[1] == 120
    assert any("--time-zone" in note for note in read(content).notes)
    with pytest.raises(LogError, match=r"row 2.*went forward"):
        read(arrivals("2024-03-31 02:30"), time_zone="Europe/Zurich")


def test_the_order_of_rows_settles_the_hour_that_comes_twice(read):
    content = arrivals(*(f"2024-10-27 {clock}" for clock in ("01:50", "02:50", "02:10", "03:00")))
    assert read(content, time_zone="Europe/Zurich").arrival.tolist() == [0, 3600, 4800, 7800]
    with pytest.raises(LogError, match=r"row 2.*came twice"):
        read(arrivals("2024-10-27 02:30"), time_zone="Europe/Zurich")


def test_a_stay_across_the_change_of_clocks_has_its_true_length(read):
    content = "arrival,end\n2024-10-27 01:30,2024-10-27 03:30\n"
    assert read(content, time_zone="Europe/Zurich").duration.tolist() == [3 * 3600]


def test_times_with_and_without_a_zone_need_the_zone(read):
    content = arrivals("2024-03-14 09:00Z", "2024-03-14 11:00")
    with pytest.raises(LogError, match=r"row 3.*--time-zone"):
        read(content)
    assert read(content, time_zone="Europe/Zurich").arrival[1] == 3600


@pytest.mark.parametrize(
    "content",
    [
        "date,arrival,end\n14.3.2024,23:50,0:05\n15.3.2024,8:00,8:01\n",
        "date,arrival,end\n45365,23:50,0:05\n45366,8:00,8:01\n",
        "Start Date,Start Time,End Date,End Time\n2024-03-14,23:50,2024-03-15,0:05\n2024-03-15,8:00,2024-03-15,8:01\n",
    ],
)
def test_dates_and_times_in_two_columns_are_joined(read, content):
    log = read(content)
    assert (log.arrival.tolist(), log.duration.tolist()) == ([0, 29400], [900, 60])


def test_times_of_day_that_pass_midnight_need_dates(read):
    assert read(arrivals("09:00:30", "09:00")).arrival.tolist() == [0, 30]
    with pytest.raises(LogError, match=r"row 3.*past midnight.*--date"):
        read(arrivals("23:59", "00:01"))
    with pytest.raises(LogError, match=r"row 14.*past midnight"):
        read(arrivals(*[f"{hour}:{minute}" for hour in range(9, 15) for minute in (10, 40)] * 2))


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu"])
def test_the_wall_clock_follows_offsets_and_summer_time(read, zone):
    moments = pd.date_range("2025-01-08 12:07", periods=3000, freq="173min", tz=zone)
    wall = (moments.tz_localize(None) - pd.Timestamp("2025-01-06")).total_seconds().tolist()
    logs = [
        read(arrivals(*moments[::-1]), duration_unit="s"),
        read(arrivals(*moments.tz_convert(UTC)), time_zone=zone, duration_unit="s"),
        read_log(pd.DataFrame({"time": moments, "duration (s)": 1})),
    ]
    assert [log.wall_clock(log.arrival).tolist() for log in logs] == [wall] * 3


def test_times_of_day_alone_lie_on_the_wall_clock(read):
    log = read(arrivals("09:00", "09:30"))
    assert log.wall_clock(log.arrival).tolist() == [32_400, 34_200]
