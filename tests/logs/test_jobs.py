import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from desalloc_gym.logs import LogError, LogOptions, read_log


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *(
            ("duration", cell)
            for cell in ("90", "0:01:30", "0 days 00:01:30", "1.5 min", "90000ms", "1m 30s", "PT1M30S")
        ),
        ("Duration (min)", "1,5"),
        ("durationMs", "90000"),
        ("service time in hours", "0.025"),
        ("duration [mm:ss]", "1:30"),
    ],
)
def test_every_spelling_of_a_duration_gives_the_same_seconds(read, header, cell):
    assert read(f"time;{header}\n2024-03-14;{cell}\n").duration.tolist() == [90]


@pytest.mark.parametrize(
    ("content", "option", "value", "duration"),
    [
        ("time,timestamp,duration\n1,2,3\n", "arrival", "TIME", 3),
        ("time,duration,service time\n1,2,3\n", "duration", "service_time", 3),
        ("time,service,end\n1,2.5,9\n", "duration", "service", 2.5),
        ("time,duration (ticks)\n2024-03-14,2\n", "duration_unit", "min", 120),
        ("time,duration (ticks)\n2024-03-14,2\n", "duration_scale", 0.5, 1),
        ("time,duration\n2024-03-14,1:30\n", "duration_unit", "h", 5400),
        ("time (min),duration\n1,2\n", "duration_unit", "min", 120),
        ("time,duration (min)\n1,2\n", "time_unit", "min", 120),
        ('time,duration\n1,"1,234"\n', "decimal", ".", 1234),
        ("time;duration\n1;1.234\n", "decimal", ",", 1234),
        ("time,duration,lost\n1,2,perhaps\n", "rejected_values", "surely", 2),
    ],
)
def test_what_is_ambiguous_is_settled_by_the_option_that_the_message_names(read, content, option, value, duration):
    with pytest.raises(LogError, match="--" + option.replace("_", "-") + r"\b(?!-)"):
        read(content)
    assert read(content, **{option: value}).duration.tolist() == [duration]


@pytest.mark.parametrize(
    "options",
    [{"time_zone": "Mars"}, {"decimal": ";"}, {"duration_unit": "ages"}, {"duration_scale": 0}, {"station": "desk"}],
)
def test_a_wrong_option_is_named(read, options):
    with pytest.raises(LogError, match="--" + next(iter(options)).replace("_", "-")):
        read("time,duration\n1,2\n", **options)


def test_service_runs_from_start_to_end(read):
    log = read("arrival,start,end\n2024-03-14 09:00,2024-03-14 09:02,2024-03-14 09:05\n")
    assert (log.start.tolist(), log.duration.tolist()) == ([120], [180])
    assert not any("waiting" in note for note in log.notes)


def test_an_end_with_no_start_counts_waiting_as_service_and_says_so(read):
    log = read("arrival,departure\n1,6\n")
    assert (log.start, log.duration.tolist()) == (None, [5])
    assert any("waiting is counted as service" in note for note in log.notes)


def test_a_named_end_overrules_a_column_of_durations(read):
    content = "arrival,departure,stay\n1,6,7\n"
    assert read(content).duration.tolist() == [7]
    assert read(content, end="departure").duration.tolist() == [5]


@pytest.mark.parametrize("row", ["5,4,9", "5,7,6", "5,,6"])
def test_a_served_job_arrives_then_starts_then_ends(read, row):
    with pytest.raises(LogError, match="row 3"):
        read(f"arrival,start,end\n1,2,3\n{row}\n")


@pytest.mark.parametrize(
    ("header", "no", "yes"),
    [("rejected", "", "x"), ("Lost", "FALSE", "TRUE"), ("accepted", 1, 0), ("status", 200, 429)],
)
def test_only_rejected_jobs_may_lack_a_duration(read, header, no, yes):
    content = f"time,duration,{header}\n1,2,{no}\n2,,{yes}\n3,0,{yes}\n4,5,{yes}\n"
    log = read(content)
    assert log.rejected.tolist() == [False, True, True, True]
    assert_array_equal(log.duration, [2, np.nan, np.nan, 5])
    with pytest.raises(LogError, match="row 6"):
        read(content + f"5,-1,{no}\n")


def test_a_rejected_job_needs_no_start_or_end(read):
    log = read("arrival,start,end,rejected\n1,2,4,no\n2,,,yes\n")
    assert_array_equal([log.start, log.duration], [[2, np.nan], [2, np.nan]])


def test_an_unknown_status_is_reported(read):
    log = read("time,duration,status\n1,2,ok\n2,2,timeout\n")
    assert any("'timeout'" in note and "--rejected-values" in note for note in log.notes)


def test_a_status_whose_jobs_had_no_service_is_a_loss_and_a_stay_cannot_show_that(read):
    log = read("arrival,start,end,status\n1,1,5,fine\n2,,4,cancelled\n3,,3,full\n4,5,6,fine\n50,50,51,fine\n")
    assert log.rejected.tolist() == [False, True, True, False, False]
    assert_array_equal(log.gave_up[1:3], [2, np.nan])
    with pytest.raises(LogError, match=r"'cancelled'.*--rejected-values"):
        read("arrival,end,status\n1,5,fine\n2,4,cancelled\n")


def test_stations_sort_by_name_and_number_and_ties_keep_the_order_of_rows(read):
    log = read("time,queue,duration\n2,q10,1\n1,q2,2\n1,Q2,3\n1,q2,4\n")
    assert (log.stations, log.station.tolist()) == (("q2", "q10"), [0, 0, 0, 1])
    assert log.duration.tolist() == [2, 3, 4, 1]
    assert any("'Q2'" in note for note in log.notes)


def test_an_empty_name_turns_a_column_off(read):
    assert read("time,queue,duration\n1,a,1\n2,b,1\n", station="").stations == ("all",)


def test_a_skipped_row_leaves_no_station_and_no_origin_behind(read):
    log = read("time,queue,duration\n2024-03-13,gone,-1\n2024-03-14,a,1\n", skip_bad_rows=True)
    assert (log.stations, log.arrival.tolist(), log.origin.day) == (("a",), [0], 14)


def test_a_station_typed_in_other_ways_is_one_station(read):
    log = read("time,queue,duration\n1,chat,1\n2,chat.,1\n3,ｃｈａｔ,1\n4,c++,1\n5,c,1\n")
    assert log.stations == ("c", "c++", "chat")


def test_a_row_of_totals_is_no_job(read):
    assert len(read("id,time,duration\na,1,2\nb,2,3\nTotal,,5\n")) == 2


def test_jobs_with_no_end_were_under_way_if_they_are_recent(read):
    rows = "arrival,start,end\n0,0,6\n90,91,99\n95,96,\n98,NULL,NULL\n"
    log = read(rows + "100,100,103\n")
    assert log.end == 103 and not log.rejected.any()
    assert_array_equal([log.censored, log.duration], [[np.nan, np.nan, 7, 0, np.nan], [6, 8, np.nan, np.nan, 3]])
    with pytest.raises(LogError, match="row 5, column 'start'"):
        read(rows + "900,900,903\n")


def test_a_stray_date_or_an_absurd_stay_does_not_move_the_end_of_a_log_that_was_cut(read):
    rows = "".join(f"{10 * i},{10 * i + 5}\n" for i in range(200))
    log = read(f"arrival,end\n{rows}1992,\n50,2400\n900000,900005\n")
    assert (log.end, np.nanmax(log.censored)) == (1995, 3)


def test_a_column_of_who_served_names_no_stations(read):
    rows = "".join(f"{i},{'Al,4,no' if i % 3 else ',,yes' if i % 2 else 'Bo,4,no'}\n" for i in range(40))
    assert read("time,server,duration,lost\n" + rows).stations == ("all",)


def test_a_job_that_came_before_the_log_began_is_left_out(read):
    assert read("arrival,end\n,3\n0,6\n90,99\n").arrival.tolist() == [0, 90]
    with pytest.raises(LogError, match="row 3"):
        read("arrival,end\n0,6\n,70\n90,99\n")


def test_a_call_that_was_never_answered_gave_up(read):
    log = read("arrival,answered at,end\n9:00:00,9:00:10,9:01:10\n9:00:05,,9:00:20\n")
    assert (log.rejected.tolist(), log.gave_up[1]) == ([False, True], 15)


@pytest.mark.parametrize(("step", "seconds"), [("1us", 0), ("1ms", 0.001), ("1s", 1), ("5min", 300), ("1D", 86_400)])
def test_the_step_to_which_times_are_rounded_is_found_despite_an_odd_row(step, seconds):
    rng = np.random.default_rng(1)
    times = pd.Series(pd.to_datetime(1.74e9 + rng.uniform(0, 1e7, 500), unit="s").floor(step))
    times[9] += pd.Timedelta("7us")
    log = read_log(pd.DataFrame({"end": times, "duration (min)": rng.integers(1, 99, 500)}))
    assert (log.resolution, log.duration_resolution, log.ends_only) == (seconds, 60, True)


def test_the_ends_show_the_unit_of_durations_and_whether_they_include_the_wait(read):
    content = "arrival,start,end,duration\n2024-03-14 09:00,2024-03-14 09:02,2024-03-14 09:05,{}\n"
    assert [read(content.format(cell)).duration[0] for cell in (3, 180, 180_000, 300, 5)] == [180] * 5


@pytest.mark.parametrize(
    ("step", "gap", "name", "value", "why"),
    [
        ("1ms", 60, "duration", 400, "fractions of a second"),
        ("1s", 0.3, "duration", 40, "every second"),
        ("1s", 60, "latency", 400, "often counts milliseconds"),
        ("1s", 60, "duration", 400_000, "outlast"),
        ("1s", 600, "duration", 7.5, "nearly idle"),
        ("1min", 60, "duration", 25, "shorter than a step"),
        ("1s", 60, "stay", 90, "minutes, hours or days"),
        ("1s", 60, "duration", 180, None),
        ("1ms", 60, "duration", 0.25, None),
        ("1s", 0.9, "call duration", 180, None),
    ],
)
def test_durations_with_no_unit_are_seconds_unless_the_log_speaks_against_it(step, gap, name, value, why):
    times = pd.to_datetime(1.74e9 + np.random.default_rng(2).exponential(gap, 400).cumsum(), unit="s").floor(step)
    frame = pd.DataFrame({"time": times, name: value})
    if why:
        with pytest.raises(LogError, match=f"{why}.*duration_unit"):
            read_log(frame)
    assert read_log(frame, LogOptions(duration_unit="s" if why else None)).duration[0] == value


@pytest.mark.parametrize("name", ["Queue Secs", "queue (s)", "Queue time", "wait"])
def test_a_column_of_waits_is_found_and_is_no_station(name, tmp_path):
    rows = [f"2026-02-02 09:{minute:02}:00,{3 * minute},200,Handled" for minute in range(20)]
    lines = [f"arrival,{name},duration (s),outcome", *rows, "2026-02-02 09:30:00,45,0,Caller hung up"]
    (path := tmp_path / "calls.csv").write_text("\n".join(lines))
    log = read_log(path)
    assert len(log.stations) == 1
    assert (log.start - log.arrival)[:-1].tolist() == [3 * minute for minute in range(20)]
    assert log.gave_up[-1] == 45
