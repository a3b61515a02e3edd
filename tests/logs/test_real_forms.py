"""Invented logs in the forms that real ones take."""

# ruff: noqa: E501 (a log to a line)

import io
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pandas as pd
import pytest

import desalloc_gym as dg
from desalloc_gym.logs import LogError, read_log

SWF = "1 0 0 90 1 -1 -1 1 -1 -1 1 1 1 -1 1 -1 -1 -1\n"
SACCT = """JobID|Partition|Submit|Start|End|Elapsed|State
7|gpu|2024-01-08T10:00:00|2024-01-08T10:00:00|2024-01-09T12:00:00|1-02:00:00|COMPLETED
7.batch||2024-01-08T10:00:00|2024-01-08T10:00:00|2024-01-09T12:00:00|1-02:00:00|COMPLETED
8_1|gpu|2024-01-08T10:01:00|2024-01-08T10:05:00|2024-01-08T10:50:00|00:45:00|FAILED
"""
COLUMNS = """JobID         Partition              Submit    Elapsed
------------ ---------- ------------------- ----------
7                   gpu 2024-01-08T10:00:00   00:01:00
7.0                     2024-01-08T10:00:00   00:01:00
"""
W3C = """#Version: 1.0
#Fields: date time sc-status time-taken
2024-01-08 10:00:00 200 500
#Fields: date time cs-method time-taken sc-status
2024-01-08 10:00:03 GET 1500 200
"""


def event(activity, minute, transition="complete"):
    keys = {
        "concept:name": activity,
        "lifecycle:transition": transition,
        "time:timestamp": f"2024-01-08T10:{minute}:00Z",
    }
    return "<event>" + "".join(f'<string key="{key}" value="{value}"/>' for key, value in keys.items()) + "</event>"


def xes(*traces):
    return '<?xml version="1.0"?><log>' + "".join(f"<trace>{trace}</trace>" for trace in traces) + "</log>"


VISIT = event("check", 10, "start") + event("check", 12)
CLOCKS = "came,began,left\n2024-01-08,9:00:00,9:00:10,9:01:10,{}\n2024-01-09,9:00:00,9:00:05,9:02:05,{}\n"
NAMED = {"date": "date", "arrival": "came", "start": "began", "end": "left"}
HEADLESS = '"17","2024-01-08 10:00:00",30,"ANSWERED"\n"18","2024-01-08 10:01:00",45,"ANSWERED"\n'
READ = {  # the content, the options, and the arrivals and durations
    "jmeter": ("timeStamp,elapsed,label,Latency\n1715000000000,250,a,9\n1715000000500,40,b,9\n", {}, [0, 0.5], [0.25, 0.04]),
    "sacct": (SACCT, {}, [0, 60], [93_600, 2_700]),
    "sacct in columns": (COLUMNS, {}, [0], [60]),
    "w3c": (W3C, {}, [0, 2], [0.5, 1.5]),
    "w3c in seconds": (W3C.replace("500", ".5").replace(" .5", " 0.5"), {}, [0, 2], [0.5, 1.5]),
    "swf": ("; Version: 2\n" + SWF + SWF.replace("1 0 0 90", "2 5 0 -1") + SWF.replace("1 0 0", "3 40 0"), {}, [0, 40], [90, 90]),
    "xes": (xes(VISIT, event("check", 11, "start") + event("check", 16)), {}, [0, 60], [120, 300]),
    "no header": (HEADLESS, {"arrival": "2", "duration": "3"}, [0, 60], [30, 45]),
    "positions under a header": ("a,b\n1,2\n", {"arrival": "1", "duration": "2"}, [1], [2]),
    "dates under any name": ("Logged on,time,duration\n2024-01-08,9:00,5\n2024-01-09,9:00,5\n", {}, [0, 86_400], [5, 5]),
    "dates as yymmdd": ("date,time,duration\n991231,9:00,5\n000101,9:00,5\n", {}, [0, 86_400], [5, 5]),
    "a named date": ("date," + CLOCKS.format(0, 0).replace("left", "left,startdate"), NAMED, [0, 86_400], [60, 120]),
    "another date": ("date," + CLOCKS.format(*["2020-01-01"] * 2).replace("left", "left,startdate"), NAMED, [0, 86_400], [60, 120]),
    "compact dates": ("arrival,duration\n20240108095900,5\n20240108100100,5\n", {}, [0, 120], [5, 5]),
    "compact minutes": ("arrival,duration\n20240108T0959Z,5\n20240108T1001Z,5\n", {}, [0, 120], [5, 5]),
    "stray quotes": ('time\tduration\tnote\n1\t2\t"a\n2\t3\tb\n3\t4\tc"\n4\t5\t"d" e\n', {}, [1, 2, 3, 4], [2, 3, 4, 5]),
    "spaces for a tab": ("time\tduration\tqueue\n1\t2\ta\n2    3\ta\n", {}, [1, 2], [2, 3]),
    "dates as R counts them": ("date,time,duration\n20000.0,9:00,5\n20001.0,9:00,5\n", {}, [0, 86_400], [5, 5]),
    "a break in the header": ('Time,"Duration\n(min)"\n2024-01-08,7\n', {}, [0], [420]),
    "a long cell": (f'time,duration,note\n1,2,"a\n{"b" * 140_000}"\n', {}, [1], [2]),
    "year 2170": ("arrival,end\n2170-06-01 08:00,2170-06-01 09:00\n2170-06-02 08:00,2170-06-02 08:01\n", {}, [0, 86_400], [3600, 60]),
    "year 15": ("arrival,end\n0015-03-02 08:00,0015-03-02 09:00\n", {"time_zone": "Europe/Rome"}, [0], [3600]),
    "ends and durations": ('{"ts":1715000010,"duration":10}\n{"ts":1715000004,"duration":1}\n', {"end": "ts"}, [0, 3], [10, 1]),
    "epoch and text": ('{"ts":1715000000.0,"duration":1}\n{"ts":1715000005.0,"duration":1}\n{"ts":"2024-05-06T12:53:30Z","duration":1}', {}, [0, 5, 10], [1] * 3),
    "iso durations": ("time;duration\n1;PT1.5H\n2;PT0,5S\n3;P1DT1H0.5M\n4;P1W\n", {"time_unit": "s"}, [1, 2, 3, 4], [5400, 0.5, 90_030, 604_800]),
    "the repeated hour": ("time,duration\n2024-10-27 01:30 GMT,1\n2024-10-27 01:30 BST,2\n", {"time_zone": "Europe/London"}, [0, 3600], [2, 1]),
    "letters of the named zone": ("time,duration\n2024-01-08 09:00 PST,1\n2024-01-08 01:01 UTC,2\n", {"time_zone": "Asia/Manila"}, [0, 60], [1, 2]),
    "milliseconds": ("timestamp,tokens\n0,9\n500,9\n", {"duration": "tokens", "duration_scale": 0.5, "time_unit": "ms"}, [0, 0.5], [4.5, 4.5]),
    "customers who come back": ("customer_id,time,duration\n1,0,1\n1,1,1\n", {}, [0, 1], [1, 1]),
    "calls counted by the day": ("call_id,time,duration\n1,0,1\n1,86400,1\n", {}, [0, 86_400], [1, 1]),
    "ids that start over": ("ticket,time,duration\n1,0,1\n1,1,1\n", {"job": ""}, [0, 1], [1, 1]),
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_a_log_is_read_as_it_was_meant(read, name):
    content, options, arrivals, durations = READ[name]
    log = read(content, **options)
    assert (log.arrival.tolist(), log.duration.tolist()) == (arrivals, durations)


def test_a_shifted_year_is_kept_and_slurm_has_partitions_for_stations(read):
    assert read(READ["year 2170"][0]).origin == datetime(2170, 6, 1, 8)
    assert read(SACCT).stations == ("gpu",)


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, "time,duration\n1,2\n")
    return file.getvalue()


VISITS = "".join(f"{i},{10 * i + 3 * k},2\n" for i in range(50) for k in range(3))
OFFSETS = "timestamp,tokens\n" + "".join(f"{500 * i},200\n" for i in range(9))
REFUSED = [
    ("part_id,station,start,end\n1,m1,0,5\n2,m1,5,9\n1,m2,5,8\n", {}, "event log.*'part_id' has '1' in rows 2 and 4.*--job"),
    ("patient,time,duration\n" + VISITS, {}, "event log"),
    (xes(event("check", 10)), {}, "no duration is known"),
    ('<?xml version="1.0"?><!DOCTYPE log [<!ENTITY a "b">]><log>&a;</log>', {}, "declares an entity"),
    (xes(VISIT)[:-9], {}, "not well-formed"),
    (OFFSETS, {"duration": "tokens", "duration_scale": 0.01}, "--time-unit"),
    ("time,duration\n2024-01-08,P1M\n", {}, "'P1M' is not a duration"),
    ("a,b,time,duration\n2024-01-08,2024-01-09,9:00,5\n", {}, "'a', 'b'.*--date"),
    ("time,duration,fine\n1,5,yes\n2,0,no\n", {"rejected": "fine"}, "opposite.*--rejected-values"),
    (HEADLESS, {}, "--arrival.*'1', '2', '3'"),
    (zipped("jobs.csv"), {}, "zip archive, which is not read"),
    (b"SQLite format 3\0", {}, "SQLite database, which is not read"),
    ('<?xml version="1.0"?><testResults/>', {}, "XML other than XES"),
    ('10.0.0.1 - - [08/Jan/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 5\n', {}, "access log"),
]  # fmt: skip


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_cannot_be_known_or_read_is_named(read, content, options, message):
    with pytest.raises(LogError, match=message):
        read(content, **options)


def test_an_event_log_is_read_once_its_ids_are_named_or_its_format_has_them(read):
    assert read("tag,time,duration\nx,0,1\ny,1,1\nx,2,1\n,3,1\n,4,1\n", job="tag").job.tolist() == [0, 1, 0, 5, 6]
    assert read(xes(VISIT + VISIT.replace("check", "pay"))).job.tolist() == [0, 0]
    assert read("tag,time,duration\nx,0,1\ny,1,1\n", job="tag").job is None


@pytest.mark.parametrize(
    ("content", "options", "waits"),
    [
        ("arrival,start,end,status\n0,2,9,answered\n1,,4,abandoned\n2,,3,busy\n", {}, [-1, 3, -1]),
        ("arrival,start,end,talk,status\n0,2,9,7,ok\n1,,4,,hang up\n", {"duration": "talk", "end": "end"}, [-1, 3]),
        ("arrival,queued for,duration,status\n0,2,7,ok\n1,5,,hang\n2,0,,hang\n", {"wait": "queued for"}, [-1, 5, 0]),
        ("arrival,duration,answered\n0,7,yes\n1,,no\n", {}, [-1, 0]),
    ],
)
def test_a_job_that_gave_up_is_told_from_one_that_was_turned_away(read, content, options, waits):
    assert [-1 if wait != wait else wait for wait in read(content, **options).gave_up.tolist()] == waits


def test_xml_has_a_limit(read, monkeypatch):
    monkeypatch.setattr("desalloc_gym.util.limits.XML_BYTES", 100)
    with pytest.raises(LogError, match="XML is limited"):
        read(xes(VISIT))


@pytest.mark.parametrize("name", ["answered", "success", "ok", "completed", "was_answered"])
@pytest.mark.parametrize("named", [False, True])
def test_a_column_that_says_served_is_read_that_way_round(read, name, named):
    log = read(f"time,{name},duration\n1,Y,240\n2,N,0\n", rejected=name if named else None)
    assert log.rejected.tolist() == [False, True]


@pytest.mark.parametrize("first", ["arrival", "start"])
def test_callers_who_hang_up_were_not_served(read, first):
    rows = "9:00:00,9:00:10,9:01:10,answered\n9:00:05,,9:00:20,Hung up\n9:00:06,,9:00:20,abandoned\n"
    log = read(f"{first},answered_at,end,status\n{rows}")
    assert (log.rejected.tolist(), log.start[0], log.duration[0]) == ([False, True, True], 10, 60)
    assert pd.isna(read(f"{first},x,end,status\n{rows}").duration[1:]).all()


@pytest.mark.parametrize(
    ("bad", "suggested"), [(["soon", "?"], True), (["7x", "8x", "9x"], False), ([*"abcdefgh"], False)]
)
def test_skipping_is_suggested_only_for_a_few_unlike_rows(read, bad, suggested):
    with pytest.raises(LogError) as caught:
        read("time,duration\n" + "".join(f"1,{cell}\n" for cell in ["2"] * 80 + bad))
    assert ("--skip-bad-rows" in str(caught.value)) == suggested


def test_periods_and_an_index_of_times_are_moments(read):
    frame = pd.DataFrame({"time": pd.period_range("2024-01-08", periods=2, freq="min"), "duration": 1})
    indexed = frame.set_index("time").rename_axis(None)
    logs = read_log(frame), read_log(indexed), read(frame.to_parquet()), read(indexed.to_timestamp().to_parquet())
    assert [log.arrival.tolist() for log in logs] == [[0, 60]] * 4


def workbook(rows, change=lambda sheet: None, **formats):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, form in formats.items():
        for cell in book.active[column][1:]:
            cell.number_format = form
    change(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_workbooks_hours_may_pass_24(read):
    rows = [["time", "duration"], [timedelta(hours=23), 0.5], [timedelta(hours=125), 1.25]]
    log = read(workbook(rows, A="[h]:mm:ss", B="h:mm"))
    assert (log.arrival.tolist(), log.duration.tolist()) == ([0, 102 * 3600], [12 * 3600, 30 * 3600])


def test_a_merged_cell_counts_in_each_row_and_a_formula_needs_its_value(read):
    rows = [["time", "duration", "rejected"], [1, 2, "yes"], [2, 2], [3, 2]]
    assert read(workbook(rows, lambda sheet: sheet.merge_cells("C2:C3"))).rejected.tolist() == [True, True, False]
    with pytest.raises(LogError, match=r"row 5.*'rejected' is a formula with no stored value"):
        read(workbook([*rows, [4, 2, "=A5>1"]]))


def test_the_empty_rows_before_a_far_cell_are_not_visited(read, monkeypatch):
    content = workbook([["time", "duration"], [1, 2]], lambda sheet: setattr(sheet["XFD1048576"], "number_format", "0"))
    seen = []
    monkeypatch.setattr("desalloc_gym.logs.table.Reading.check_size", lambda self, rows: seen.append(rows))
    assert len(read(content)) == 1 and seen == [1]


def test_a_scenarios_log_may_turn_its_stations_off(tmp_path):
    (tmp_path / "jobs.csv").write_text("time,queue,duration\n1,a,1\n2,b,1\n")
    control = {"resource": "slots", "maximum": 1, "objective": "loss", "interval": {"time": 5}}
    source = {"log": {"file": "jobs.csv", "station": ""}, "next": "desk"}
    tables = {"format": 1, "control": control, "sources": {"log": source}, "stations": {"desk": {}}}
    assert dg.simulate(dg.parse_scenario(tables, folder=tmp_path)).arrivals.tolist() == [2]


def test_an_overloaded_current_allocation_shows_in_its_wait():
    frame = pd.DataFrame({"time": range(0, 400, 10), "duration": 25})
    assert dg.advise(frame, "servers", max_wait=1, current=2).current.wait > 25
