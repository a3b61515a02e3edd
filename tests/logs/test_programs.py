"""Invented exports of known programs, read as their specifications mean them."""

# ruff: noqa: E501 (a row to a line)

import ciw
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from desalloc_gym.logs import LogError, read_log

NAN = np.nan


def trace(*events):
    """Events are written as `transition minute`, and then perhaps an instance."""
    keys = "lifecycle:transition", "time:timestamp", "concept:instance"
    text = ""
    for transition, minute, *instance in map(str.split, events):
        values = zip(keys, [transition, f"2025-02-03T10:{int(minute):02}:00+02:00", *instance], strict=False)
        text += '<event><string key="concept:name" value="weld"/>' + "".join(f'<string key="{k}" value="{v}"/>' for k, v in values) + "</event>"  # fmt: skip
    return f"<log><trace>{text}</trace></log>"


@pytest.mark.parametrize(
    ("events", "waits", "work"),
    [
        (["schedule 0", "assign 1", "reassign 2", "start 3", "COMPLETE 7"], [3], [4]),
        (["start 0", "suspend 2", "resume 20", "suspend 21", "resume 40", "complete 43"], [0], [6]),
        (["start 0", "suspend 2", "ate_abort 30", "start 40", "ate_abort 41"], [0, 0], [2, 1]),
        (["schedule 0", "withdraw 1", "schedule 2", "manualskip 3", "autoskip 4", "schedule 9", "start 10", "complete 15"], [1], [5]),
        (["start 0 x", "start 1 y", "complete 3 y", "complete 9 x"], [0, 0], [9, 2]),
        (["start 0", "complete 2", "schedule 3", "start 4", "schedule 5", "pi_abort 9"], [0, 1], [2, 5]),
        (["complete 0", "start 1", "complete 3"], [0, 0], [0, 2]),
        (["start 0", "complete 5", "start 6"], [0, 0], [5, NAN]),
        (["start 0 x", "start 50 y", "complete 51 y"], [0], [1]),
    ],
)  # fmt: skip
def test_xes_follows_the_standard_life_cycle(read, events, waits, work):
    log = read(trace(*events))
    assert_array_equal([(log.start - log.arrival) / 60, log.duration / 60], [waits, work])


@pytest.mark.parametrize("headed", [True, False])
def test_asterisks_ringing_is_a_wait_and_only_answered_calls_are_served(read, headed):
    header = "accountcode,src,dst,dcontext,clid,channel,dstchannel,lastapp,lastdata,start,answer,end,duration,billsec,disposition,amaflags\n"
    calls = [(0, 70, 50, "ANSWERED"), (1, 25, 0, "NO ANSWER"), (2, 0, 0, "BUSY"), (3, 1, 0, "CONGESTION"), (4, 0, 0, "FAILED")]  # fmt: skip
    row = '"","21","700","in","""Al"" <21>","SIP/a","SIP/b","Queue","help","2025-02-03 10:0{}:00","","2025-02-03 10:09:00",{},{},"{}","BILLING"\n'
    log = read(header * headed + "".join(row.format(*call) for call in calls))
    assert (log.start[0], log.duration[0], log.rejected.tolist()) == (20, 50, [False, True, True, True, True])
    assert_array_equal(log.gave_up, [NAN, 25, NAN, NAN, NAN])


def test_jmeter_counts_each_request_once(read):
    whole = '"Number of samples in transaction : 2, number of failing samples : 0"'
    samples = [
        (0, 90, "Buy", whole, "a"),  # before its parts, one of which has parts too
        (0, 40, "cart", "OK", "a"),
        (5, 7, "cart-0", "OK", "b"),  # another thread's own request
        (0, 15, "cart-0", "Found", "a"),
        (15, 25, "cart-1", "OK", "a"),
        (40, 50, "pay", "OK", "a"),
        (100, 10, "find", "OK", "c"),
        (900, 20, "find-0", "OK", "c"),  # a later request, whatever its label
        (100, 30, "Browse", whole, "c"),  # after its parts
        (2000, 33, "Alone", whole, "c"),  # whose parts were not saved
    ]
    rows = "".join(f"{1738570000000 + at},{ms},{label},{message},{thread},true\n" for at, ms, label, message, thread in samples)  # fmt: skip
    log = read("timeStamp,elapsed,label,responseMessage,threadName,success\n" + rows)
    assert_allclose(log.duration * 1000, [15, 7, 25, 50, 10, 20, 33])


def test_a_slurm_job_arrives_when_eligible_and_may_be_cancelled_or_under_way(read):
    content = """JobID|Partition|NCPUS|Submit|Eligible|Start|End|Elapsed|State
1|a|4|@00:00|@01:00|@01:30|@02:00|30:00|COMPLETED
1.0||4|@01:30|@01:30|@01:30|@02:00|30:00|COMPLETED
2|a,b|1|@01:10|@01:10|None|@01:15|00:00|CANCELLED by 7
3|b|16|@01:20|@01:20|@01:20|@01:25|05:00|CANCELLED by 7
4|b|1|@01:30|Unknown|Unknown|Unknown|00:00|PENDING
5|b|1|@01:40|@01:40|@01:50|Unknown|10:00|RUNNING
6|b|1|@01:55|@01:55|Unknown|Unknown|00:00|PENDING
""".replace("@", "2025-02-03T")
    log = read(content)
    assert (log.stations, (log.arrival / 60).tolist()) == (("a", "b"), [0, 10, 20, 40, 55])
    assert_array_equal(log.duration / 60, [30, NAN, 5, NAN, NAN])
    assert_array_equal([log.gave_up / 60, log.censored / 60], [[NAN, 5, NAN, NAN, NAN], [NAN, NAN, NAN, 10, 0]])
    assert log.assumptions == ("each job counts as one, though jobs held 4 to 16 processors",)
    assert not read(content.replace("|16|", "|4|")).assumptions


def test_a_slurm_id_that_is_cut_short_is_a_step_of_the_job_above_or_is_asked_about(read):
    head = "JobID                     Submit    Elapsed\n------------ ------------------- ----------\n"
    row = "{:12} 2025-02-03T10:00:00   00:0{}:00\n".format
    assert read(head + row("4100200_17", 5) + row("4100200_17.+", 4) + row("4100200_1700", 3) + row("4100200_170+", 2)).duration.tolist() == [300, 180]  # fmt: skip
    with pytest.raises(LogError, match=r"row 4.*cut short.*--parsable2"):
        read(head + row("4100200_170+", 5) + row("4100200_170+", 4))


def test_swf_is_dated_in_its_zone_and_has_waits(read):
    rows = "".join(f"{job} 8 -1 -1 8 -1 -1 {status} 1 1 -1 1 -1 -1 -1\n" for job, status in [("1 60 7 0", 1), ("2 90 40 -1", 5), ("3 99 0 8", 1), ("3 99 0 5", 2)])  # fmt: skip
    log = read("; UnixStartTime: 1720000000\n; TimeZoneString: Europe/Lisbon\n" + rows)
    assert log.origin.isoformat() == "2024-07-03T10:47:40+01:00"
    assert_array_equal([log.start, log.duration, log.gave_up], [[7, NAN, 39], [0, NAN, 8], [NAN, 40, NAN]])


@pytest.mark.parametrize("cells", ['"a b" x', '"say ""a b"" c" ""', '"a "b', 'a" "', "a b\tc d"])
def test_quotes_in_a_w3c_log_shift_no_column(read, cells):
    line = f"2025-02-03 10:00:00 {cells} 200 44"
    line = f"2025-02-03\t10:00:00\t{cells}\t200\t44" if "\t" in cells else line
    assert read(f"#Fields: date time x-a x-b sc-status time-taken\n{line}\n").duration.tolist() == [0.044]


def test_a_w3c_line_with_too_many_fields_is_a_bad_row(read):
    with pytest.raises(LogError, match="row 2 has 6 fields"):
        read("#Fields: date time x-a sc-status time-taken\n2025-02-03 10:00:00 a b 200 44\n")


def test_simmers_service_is_its_activity_time(read):
    rows = "a0,0,9,5,TRUE,1\na1,1,3,0,FALSE,1\na2,2,2,0,FALSE,1\na3,8,NA,NA,FALSE,1\na4,-1,NA,NA,FALSE,1\na0,0,4,4,TRUE,2\n"
    log = read("name,start_time,end_time,activity_time,finished,replication\n" + rows)
    assert (log.start[0], log.rejected.tolist()) == (4, [False, True, True, False])
    assert_array_equal([log.duration, log.gave_up], [[5, NAN, NAN, NAN], [NAN, 2, NAN, NAN]])
    visits = read("name;start_time;end_time;activity_time;resource\na0;0;2,5;2;in\na0;2,5;6;1;out\n")
    assert (visits.stations, visits.job.tolist(), visits.start.tolist()) == (("in", "out"), [0, 0], [0.5, 5])


def test_ciws_records_read_as_ciw_counts_them():
    ciw.seed(3)
    each = ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions=[each(3), None],
        service_distributions=[each(1), each(2)],
        reneging_time_distributions=[each(1), None],
        routing=[[0.0, 1.0], [0.0, 0.0]],
        number_of_servers=[2, 1],
        queue_capacities=[2, 99],
    )
    (simulation := ciw.Simulation(network)).simulate_until_max_time(60)
    records = pd.DataFrame(simulation.get_all_records(include_incomplete=True))
    log, kinds = read_log(records), records.record_type.value_counts()
    assert (log.stations, len(set(log.job))) == (("1", "2"), records.id_number.nunique())
    assert ((log.gave_up >= 0).sum(), (log.censored >= 0).sum()) == (kinds["renege"], kinds["incomplete"])
    assert log.rejected.sum() == kinds["renege"] + kinds["rejection"]
    assert np.nansum(log.duration) == pytest.approx(records.service_time.sum())


@pytest.mark.parametrize(
    "header",
    [
        "Case ID,Activity,Resource,Start Timestamp,Complete Timestamp",
        "case:concept:name,concept:name,org:resource,start_timestamp,time:timestamp",
        "order,machine,operator,start,end",
    ],
)
def test_an_event_log_with_a_column_of_steps_needs_no_option(read, header):
    log = read(header + "\n7,cut,Bo,0,4\n8,cut,Bo,4,5\n7,sew,Jo,6,9\n")
    assert (log.stations, log.job.tolist(), log.duration.tolist()) == (("cut", "sew"), [0, 1, 0], [4, 1, 3])
