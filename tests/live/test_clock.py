"""`Live` follows the wall clock."""

import math
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from networks import exponential

import desalloc_gym as dg
from desalloc_gym.agents.factories import Factory, Named

CHICAGO = ZoneInfo("America/Chicago")  # in 2024, 02:00 was 03:00 on 10 March, and 01:00 on 3 November
HOUR = timedelta(hours=1)
DESK = dg.parse_scenario(
    {
        "format": 1,
        "calendar": {"start": "Tuesday 00:00"},
        "control": {"resource": "servers", "maximum": 12, "objective": "cost", "interval": "1h", "horizon": "1d"},
        "sources": {
            "calls": {
                "arrivals": exponential(1e-4),
                "next": "desk",
                "timetable": {"every": "12h", "rates": [1e-4, 0.01]},
            }
        },
        "stations": {
            "desk": {"servers": 1, "slots": 0, "service": exponential(1 / 300), "cost": 1e-5, "prices": {"lost": 1}}
        },
    }
)


def afternoon_staff_at(hours, start, written, path):
    """The hours of the day in which the timetable holds the afternoon's staff, with a restart on the way."""
    live, staff = dg.Live("timetable", DESK, start=written(start)), {}
    for hour in range(hours):
        now = (start.astimezone(UTC) + hour * HOUR).astimezone(CHICAGO)
        staff[now.hour] = (live.update([], written(now)) if hour else live.allocation)["desk"]
        if hour == 2:
            live.save(path)
            (live := dg.Live("timetable", DESK)).restore(path)
    return sorted(hour for hour in staff if staff[hour] == max(staff.values()))


@pytest.mark.parametrize("written", [lambda now: now, datetime.isoformat], ids=["in a zone", "with an offset"])
@pytest.mark.parametrize("start", [(2024, 3, 9, 22), (2024, 11, 2, 22)])  # a Saturday, which the task's start is not
def test_a_timetable_keeps_its_hours_from_any_start_and_when_the_clocks_change(start, written, tmp_path):
    start = datetime(*start, tzinfo=CHICAGO)
    assert afternoon_staff_at(26, start, written, tmp_path / "state") == list(range(12, 24))


def test_the_observed_calendar_is_that_of_the_wall():
    start = datetime(2024, 3, 10, 1, tzinfo=CHICAGO)
    live = dg.Live(Factory(Named("static"), {"observe": "state"}), DESK, start=start)
    for hour in (1, 3):  # of Sunday
        angles = 2 * math.pi * hour / 24, 2 * math.pi * (6 * 24 + hour) / 168
        wanted = [(1 + wave(angle)) / 2 for angle in angles for wave in (math.sin, math.cos)]
        assert live.observation[-4:] == pytest.approx(wanted, abs=1e-6)
        live.update([], start.astimezone(UTC) + hour * HOUR)
    assert live.info["time"] == 3 * 3600


def test_calls_in_utc_do_not_move_a_start_that_has_an_offset():
    start = datetime(2024, 1, 5, 10, tzinfo=timezone(HOUR))
    live = dg.Live("timetable", DESK, start=start)
    staff = [live.update([], start.astimezone(UTC) + hour * HOUR)["desk"] for hour in (1, 2)]
    assert staff[0] < staff[1]


@pytest.mark.parametrize("naive", [str, pd.Timestamp, datetime.fromisoformat])
def test_a_time_with_no_zone_is_in_that_of_start(naive):
    live = dg.Live("static", DESK, start=datetime(2024, 1, 8, 10, tzinfo=CHICAGO))
    jobs = [{"arrival": time, "duration": 5} for time in (naive("2024-01-08T10:00:07"), "2024-01-08T16:00:09Z")]
    live.update(jobs, naive("2024-01-08T11:00"))
    assert live.info["record"].arrivals["time"].tolist() == [7, 9] and live.info["time"] == 3600


def test_the_hour_that_the_clocks_repeat_is_lived_twice_and_its_jobs_count_once():
    live, seen = dg.Live("static", DESK, start=datetime(2024, 11, 3, 0, 30, tzinfo=CHICAGO)), []
    long = {"id": 1, "arrival": "2024-11-03 01:10"}
    short = {"id": 2, "arrival": "2024-11-03 01:50", "end": "2024-11-03 01:05"}
    for now, jobs in (("01:30", [long]), ("01:30", [short]), ("02:30", [long | {"end": "2024-11-03 02:10"}])):
        live.update(jobs, f"2024-11-03 {now}")
        services = live.info["record"].services
        seen.append(
            (live.info["time"], live.info["arrivals"][0], services["duration"][services["duration"] > 0].tolist())
        )
    assert seen == [(3600, 1, []), (7200, 1, [900]), (10800, 0, [7200])]


@pytest.mark.parametrize("written", [lambda now: now, datetime.isoformat], ids=["in a zone", "with an offset"])
@pytest.mark.parametrize("day", [(3, 10), (11, 3)])
def test_a_job_with_no_zone_that_is_in_service_as_the_clocks_change_is_one_job(day, written, tmp_path):
    start = datetime(2024, *day, 0, 40, tzinfo=CHICAGO).astimezone(UTC)
    live, arrivals, durations = dg.Live("static", DESK, start=written(start.astimezone(CHICAGO))), 0, []

    def at(minutes):
        return (start + timedelta(minutes=minutes)).astimezone(CHICAGO)

    def job(came, **end):
        return {"id": came, "arrival": at(came).replace(tzinfo=None), **end}

    for minutes in range(30, 151, 30):  # each job takes 40 minutes, and is reported in two calls
        ended = [job(minutes - 45, end=at(minutes - 5).replace(tzinfo=None))] if minutes > 30 else []
        live.update([job(minutes - 15), *ended], written(at(minutes)))
        arrivals, durations = (
            arrivals + live.info["arrivals"][0],
            [*durations, *live.info["record"].services["duration"]],
        )
        live.save(tmp_path / "state")
        (live := dg.Live("static", DESK)).restore(tmp_path / "state")
    assert arrivals == 5 and [each for each in durations if each > 0] == [2400] * 4


def test_a_report_with_no_id_and_no_zone_that_is_repeated_as_its_hour_is_counts_once():
    live = dg.Live("static", DESK, start=datetime(2024, 11, 3, 0, 30, tzinfo=CHICAGO))
    for arrivals in (1, 0):
        live.update([{"arrival": "2024-11-03 01:10", "end": "2024-11-03 01:15"}], "2024-11-03 01:30")
        assert live.info["arrivals"].tolist() == live.info["departures"].tolist() == [arrivals]


def test_jobs_with_no_id_an_hour_apart_are_two_though_the_wall_shows_one_time():
    live = dg.Live("static", DESK, start=datetime(2024, 11, 3, 0, 30, tzinfo=CHICAGO))
    for offset in ("-05:00", "-06:00"):
        live.update([{"arrival": f"2024-11-03 01:10{offset}", "rejected": True}], f"2024-11-03 01:30{offset}")
        assert live.info["losses"].tolist() == [1]


@pytest.mark.parametrize(
    ("start", "now", "message"),
    [
        (datetime(2024, 3, 10, 1, tzinfo=CHICAGO), "2024-03-10 02:30", "clocks of America/Chicago skip"),
        (datetime(2024, 11, 3, 1, 50), "2024-11-03 01:05", "give start a time zone"),
        (datetime(2024, 1, 1), "2024-01-01 01:00Z", "no time zone, as start is"),
        (1.7e9, 1.7e9 + 3600, "Unix time has no zone"),
    ],
)
def test_a_time_that_cannot_be_placed_on_the_wall_is_refused(start, now, message):
    with pytest.raises(ValueError, match=message):
        dg.Live("timetable", DESK, start=start).update([], now)


def test_adaptive_expects_the_morning_rush_by_the_new_clock():
    start = datetime(2024, 3, 7, tzinfo=CHICAGO)
    live, staff, last = dg.Live("adaptive", DESK, start=start), {}, start
    for hour in range(1, 3 * 24 + 9):
        now, count = (start.astimezone(UTC) + hour * HOUR).astimezone(CHICAGO), 60 if last.hour == 8 else 1
        times = pd.date_range(last, now, count + 2)[1:-1]
        staff[now.hour], last = live.update(pd.DataFrame({"arrival": times, "duration": 300}), now)["desk"], now
    assert (now.day, now.hour) == (10, 9) and staff[8] > max(staff[7], 6)
