# ruff: noqa: E501 (a log to a line)

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from desalloc_gym.logs import Counts, Log, LogError, read_log
from support import shared

COUNTS = [12, 30, 0, 7]


def report(header, row, counts=COUNTS):
    """Half hours from 08:00 on Monday 3 March 2025. In `row`, t and u are a bin's start and end, and n its count."""
    bins = pd.date_range("2025-03-03 08:00", periods=len(counts) + 1, freq="30min").to_pydatetime()
    rows = [
        row.format(t=t, u=u, n=n, half=n / 2, rate=n / 1800) for t, u, n in zip(bins, bins[1:], counts, strict=False)
    ]
    return "\n".join([header, *rows]) + "\n"


FORMS = {
    "a value": report("timestamp,value,label", "{t},{n},0"),
    "any name": report("_time,frontend", "{t},{n}"),
    "arrivals": report("Interval Start,Arrivals,temperature", "{t},{n},21"),
    "a date and a range": report("Date;Interval;Calls Offered", "{t:%d.%m.%Y};{t:%H:%M}-{u:%H:%M};{n}"),
    "a range in words": report("Day,Date,Period,Volume", "Mon,{t:%Y-%m-%d},{t:%I:%M %p} - {u:%I:%M %p},{n}"),
    "times like 830": report("date,interval,calls", "{t:%Y%m%d},{t.hour}{t:%M},{n}"),
    "the date in parts": report("year,month,day,time,visits", "2025,3,3,{t:%H:%M},{n}"),
    "starts and ends": report("start,end,requests", "{t},{u},{n}"),
    "ends": report("Interval End,Offered", "{u},{n}"),
    "a dated range": report("Interval,calls", "{t:%Y-%m-%d %H:%M} - {u:%H:%M},{n}"),
    "a rate": report("time,requests/s", "{t},{rate}"),
    "answered and abandoned": report("time,answered,abandoned", "{t},{half},{half}"),
    "a title and a total": "Queue report\n\n" + report("Time,Calls,Forecast calls,SL %", "{t},{n},9,80") + "Total,49,36,80\n",
    "reasons that add up": report("time,code,count", "{t},200,{half}\n{t},404,{half}"),
    "teams with no names": report("Interval Start,Offered,AHT", "{t},{half},90\n{t},{half},90"),
    "times of day in columns": "Date,08:00,08:30,09:00,09:30,Total\n2025-03-03,12,30,0,7,49\n2025-03-04,,,,,\n2025-03-05,,,,,\n",
}  # fmt: skip


@pytest.mark.parametrize("name", FORMS)
def test_a_log_of_counts_is_known_with_no_option(read, name):
    log = read(FORMS[name], **({"count": "count"} if name == "reasons that add up" else {}))
    assert (log.origin, log.width, log.start.tolist()) == (datetime(2025, 3, 3, 8), 1800, [0, 1800, 3600, 5400])
    assert log.count == pytest.approx(COUNTS)


@pytest.mark.parametrize(
    ("header", "cells"),
    [("AHT", "200"), ("AHT", "3:20"), ("Avg Handle Time", "00:03:20"), ("mean duration (ms)", "200000"), ("Avg ACD Time,Avg ACW", "2:50,:30")],
)  # fmt: skip
def test_an_interval_report_gives_its_figures(read, header, cells):
    log = read(
        report(f"Time,Offered,Answered,Agents,ASA (s),Abandon rate,{header}", "{t},{n},{half},5,11,0.5," + cells)
    )
    assert (log.count.tolist(), log.abandoned.tolist()) == (COUNTS, [6, 15, 0, 3.5])
    assert_array_equal([log.duration, log.wait, log.agents], [[200] * 4, [11] * 4, [5] * 4])


@pytest.mark.parametrize(
    "content",
    [
        report("time,queue,calls,AHT", "{t},North,{n},60\n{t},South,2,90"),
        report("time,desk,calls,AHT", "{t},South,2,90\n{t},North,{n},60"),
        report("time,North calls,North AHT,South calls,South AHT,Total calls", "{t},{n},60,2,90,99"),
    ],
)
def test_stations_stand_in_rows_or_in_columns(read, content):
    log = read(content)
    assert log.stations == ("North", "South")
    assert (log.count[log.station == 0].tolist(), log.count[log.station == 1].tolist()) == (COUNTS, [2] * 4)
    assert_array_equal(log.duration, np.where(log.station, 90, 60))


@pytest.mark.parametrize("cell", ["1,254", "1.254", "1 254"])
def test_a_mark_in_a_count_parts_its_thousands(read, cell):
    assert read(f"time\tcalls\tAHT\n8:00\t987\t90\n8:30\t{cell}\t90\n9:00\t0\t#DIV/0!\n").count.tolist() == [
        987,
        1254,
        0,
    ]


def test_a_blank_has_no_row_and_a_zero_has_one(read):
    log = read("date,hour,east,west\n2025-03-03,8,4,\n2025-03-03,9,0,closed\n2025-03-03,10,,6\n")
    assert (log.start.tolist(), log.station.tolist(), log.count.tolist()) == ([0, 3600, 7200], [0, 0, 1], [4, 0, 6])


def test_a_total_of_durations_is_shared_among_the_jobs_that_were_served(read):
    log = read("time,offered,answered,total handle time (min)\n8:00,12,10,30\n8:30,0,0,0\n9:00,5,5,5\n")
    assert_array_equal(log.duration, [180, np.nan, 60])


def test_numbered_bins_take_their_unit_from_their_name_and_a_ward_is_no_unit(read):
    log = read("minute,Ward C,Ward D\n0,5,1\n1,6,1\n2,7,1\n")
    assert (log.width, log.stations) == (60, ("Ward C", "Ward D"))


@pytest.mark.parametrize("others", ["requests,avg latency (ms),duration (s)", "items count,avg response (s),end"])
def test_jobs_that_each_sum_up_their_parts_are_jobs(read, others):
    rows = "".join(f"{time},3,4,{time + 9}\n" for time in np.random.default_rng(0).uniform(0, 999, 30))
    assert isinstance(read(f"arrival,{others}\n{rows}"), Log)


def test_a_usual_week_lies_on_the_wall_clock(read):
    log = read(
        "weekday,time,calls\n" + "".join(f"{day},{hour}:00,5\n" for day in ("Tue", "Fri") for hour in (8, 9, 10))
    )
    assert (log.wall_clock(log.start) / 3600).tolist() == [32, 33, 34, 104, 105, 106]


def test_a_report_may_list_an_hour_that_the_clocks_skipped(read):
    log = read("time,calls\n" + "".join(f"2025-03-30 0{h}:00,{n}\n" for h, n in enumerate([1, 2, 0, 3, 4])), time_zone="Europe/Oslo")  # fmt: skip
    assert (log.count.tolist(), (log.wall_clock(log.start) % 86_400 / 3600).tolist()) == ([1, 2, 3, 4], [0, 1, 3, 4])


def test_a_counter_that_only_grows_gives_its_rises(read):
    content = report("time,http_requests_total", "{t},{n}", [100 + 7 * i for i in range(20)])
    assert read(content).count.tolist() == [7] * 19
    with pytest.raises(LogError, match=r"running total.*--rate-unit"):
        read(content.replace("_total", ""))


def test_a_billion_requests_stay_a_few_rows(read):
    log = read(report("time,requests", "{t},{n}", [250_000_000] * 4))
    assert (len(log), log.total) == (4, 1e9)
    with pytest.raises(LogError, match="add up to 1,000,000,000"):
        log.jobs()


@pytest.mark.parametrize("step", ["1ms", "1s", "1min", "1h"])
@pytest.mark.parametrize("name", ["count", "requests", "passengers", "value"])
@pytest.mark.parametrize("gap", [20, 900])
def test_jobs_that_each_have_a_count_of_something_are_jobs(step, name, gap):
    rng = np.random.default_rng(0)
    times = pd.to_datetime(1.74e9 + rng.exponential(gap, 300).cumsum(), unit="s").floor(step)
    frame = pd.DataFrame({"time": times, name: rng.integers(1, 5, 300), "duration (s)": rng.exponential(60, 300)})
    assert isinstance(read_log(frame), Log)


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (report("time,passengers,duration (s)", "{t},{n},60"), "count", "passengers"),
        (report("time,calls,requests", "{t},{n},1"), "count", "calls"),
        (report("time,orders,search", "{t},{n},{n}"), "count", "search"),
        (report("time,team,language,calls", "{t},a,x,{n}\n{t},a,y,0\n{t},b,y,0"), "station", "team"),
        ("interval,calls\n1,40\n2,9\n3,0\n", "bin", "15min"),
        (report("time,value", "{t},{rate}"), "rate_unit", "s"),
        (report("time,calls,AHT", "{t},{n},3.5"), "duration_unit", "min"),
        (report("time,requests,avg latency", "{t},{n},240"), "duration_unit", "ms"),
        ("time,calls,AHT\n2025-03-03 08:00,49,200\n", "bin", "2h"),
    ],
)
def test_what_is_ambiguous_in_counts_is_settled_by_the_option_that_the_message_names(read, content, option, value):
    with pytest.raises(LogError, match="--" + option.replace("_", "-")):
        read(content)
    assert read(content, **{option: value}).total == pytest.approx(49)


def test_each_row_gives_its_count_of_jobs_at_uniform_moments_of_its_bin(read):
    log = read("time,pool,n\n2025-03-03 00:02,b,2\n2025-03-03 00:00,a,500\n2025-03-03 00:01,a,0", count="n").jobs()
    assert np.bincount((log.arrival // 60).astype(int)).tolist() == [500, 0, 2]
    assert [log.stations[number] for number in log.station[-3:]] == ["a", "b", "b"]
    assert stats.kstest(log.arrival[:500] / 60, "uniform").pvalue > 0.01
    assert np.isnan(log.duration).all()


def test_a_later_row_moves_no_earlier_job(read):
    first, longer = (read("time,n\n0,3\n10,4\n" + more, count="n").jobs().arrival for more in ("", "20,9"))
    assert longer[:7].tolist() == first.tolist()


@pytest.mark.parametrize(
    ("rows", "message"),
    [("0,3\n10,-1", "zero or more"), ("0,3\n10,2.5", "whole number"), ("0,0\n10,0", "add up to 0"), ("0,3", "--bin")],
)
def test_wrong_counts_are_refused(read, rows, message):
    with pytest.raises(LogError, match=message):
        read("time,n\n" + rows, count="n")


def test_the_checkpoints_of_an_airport_are_read_as_they_are():
    log = read_log(path := shared("data/real/TsaThroughput.LAX.csv"))
    totals = pd.read_csv(path).iloc[:, 2:].sum()
    assert isinstance(log, Counts) and log.width == 3600
    assert dict(zip(log.stations, np.bincount(log.station, log.count), strict=True)) == totals.to_dict()
