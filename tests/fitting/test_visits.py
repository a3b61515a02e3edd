"""Event logs from SimPy and from a plain recursion."""

import numpy as np
import pandas as pd
import pytest
from advice.plants import MACHINES, dated, line_log, office_log

import desalloc_gym as dg

SLOTS, PARTS = (6, 1, 2), 2000
COLUMNS = ["part", "machine", "start", "end"]


@pytest.fixture(scope="module")
def log():
    return line_log(SLOTS, PARTS)


@pytest.fixture(scope="module")
def advice(log):
    return advise(log[COLUMNS].sample(frac=1, random_state=0))


def advise(frame, **options):
    return dg.advise(frame, "slots", job="part", saturated=True, **options)


def rate(frame):
    ends = np.sort(frame["end"][frame["machine"] == "m4"])[PARTS // 100 : -(PARTS // 100)]
    return (len(ends) - 1) / np.ptp(ends)


def test_the_log_shows_its_route_buffers_stoppages_and_blocking(log, advice):
    assert advice.current.allocation == {"m2": 6, "m3": 1, "m4": 2} and not advice.assumptions
    assert [facts.next for facts in advice.stations.values()] == [{"m2": 1}, {"m3": 1}, {"m4": 1}, {}]
    blocked = (log["left"] - log["end"]).groupby(log["machine"]).sum() / log["end"].max()
    assert [facts.blocked for facts in advice.stations.values()] == pytest.approx(blocked.tolist(), abs=0.01)
    for facts, (mean, uptime, _) in zip(advice.stations.values(), MACHINES, strict=True):
        assert facts.stoppages == pytest.approx(mean / uptime, abs=4 * np.sqrt(mean / uptime / PARTS))


def test_the_advice_gives_what_simpy_gives_for_the_same_parts_and_beats_today(log, advice):
    assert advice.throughput == pytest.approx(rate(line_log(advice.allocation.values(), PARTS)), rel=0.005)
    assert advice.throughput > 1.01 * rate(log) and advice.budget == sum(SLOTS)


def test_ends_that_include_blocking_are_recognised_and_corrected(log):
    advice = advise(log[["part", "machine", "start"]].assign(end=log["left"]), budget=18)
    assert "includes the time it was blocked" in advice.assumptions[0]
    # Left as they are, such durations would hold every allocation to the log's own throughput, which is 9% lower.
    assert advice.throughput == pytest.approx(rate(line_log(advice.allocation.values(), PARTS)), rel=0.02)


def damaged(log, kind):
    log = log[COLUMNS].copy()
    if kind == "nights":
        log[["start", "end"]] += log[["start", "end"]] // 28_800 * 57_600 + 6 * 3600
    elif kind == "overlap":
        log.loc[(log["part"] == 700) & (log["machine"] == "m2"), "end"] += 2
    elif kind == "absurd":
        log.loc[(log["part"] == 700) & (log["machine"] == "m3"), "end"] += 500_000
    elif kind == "stray":
        log.loc[(log["part"] == 700) & (log["machine"] == "m1"), ["start", "end"]] -= 3e7
    return dated(log[log["start"].between(1000, 139_000)] if kind == "cut" else log, "start", "end")


@pytest.mark.parametrize("kind", ["nights", "overlap", "absurd", "stray", "cut"])
def test_what_an_export_does_to_a_line_changes_neither_today_nor_the_gain(log, advice, kind):
    found = advise(damaged(log, kind))
    assert found.current.allocation == advice.current.allocation
    assert [facts.servers for facts in found.stations.values()] == [1] * 4
    assert found.throughput == pytest.approx(advice.throughput, rel=0.01)


def test_a_set_up_between_jobs_holds_the_machine(log, advice):
    found = advise(log[COLUMNS].assign(start=log["start"] + 9 * (log["machine"] == "m2")))
    assert "set-up" in found.assumptions[0] and found.throughput == pytest.approx(advice.throughput, rel=0.03)


def test_a_line_that_waited_for_work_is_not_taken_for_saturated():
    log = office_log(600, (1, 1, 1), (30, 35, 30), (0, 0, 0), 1 / 80).rename(columns={"case": "part"})
    with pytest.raises(dg.NoAnswer, match="Leave out saturated"):
        advise(log)
    advice = dg.advise(log, "slots", job="part")
    assert advice.current.loss == 0 and advice.current.throughput == pytest.approx(600 / log["end"].max(), rel=0.02)
    assert list(advice.allocation) == ["s2", "s3"]


def test_a_lead_time_is_not_met_by_dropping_jobs():
    log = office_log(1500, (6, 5), (100, 60), (0, 0), 1 / 40)
    advice = dg.advise(log, "servers", job="case", targets="lead-time<=215")
    fresh = office_log(30_000, advice.allocation.values(), (100, 60), (0, 0), 1 / 40, seed=1).groupby("case")
    assert advice.loss == 0 and advice.budget in (7, 8) and (fresh["end"].max() - fresh["arrival"].min()).mean() <= 215


@pytest.mark.parametrize("columns", [["start", "end"], ["arrival", "start", "end"]])
def test_a_delay_between_steps_stays_and_is_why_a_lead_time_is_out_of_reach(columns):
    log = dated(office_log(800, (8, 3), (600, 600), (0, 7200), 1 / 300), "arrival", "start", "end")[
        ["case", "step", *columns]
    ]
    with pytest.raises(dg.NoAnswer, match=r"(1\.99|2) h is delay between steps"):
        dg.advise(log, "servers", job="case", targets="lead-time<=1h")
    advice = dg.advise(log, "servers", job="case", targets="lead-time<=2.5h")
    assert list(advice.allocation) == ["s1", "s2"] and advice.budget in (6, 7, 8)


def test_an_allocation_that_deadlocks_is_not_advised():
    rng, rows = np.random.default_rng(0), []
    for job, time in enumerate(np.arange(0, 3000, 30.0).repeat(2) + np.tile([0, 0.5], 100)):
        first, second = ("a", "b")[:: 1 - 2 * (job % 2)]  # two jobs that cross, each into the station of the other
        rows += [(job, first, time, time + 2), (job, second, time + 2.5 - job % 2 / 2, time + 4 + rng.random())]
    log = pd.DataFrame(rows, columns=["job", "station", "start", "end"])
    advice = dg.advise(log, "servers", job="job", slots=0, targets="lead-time<=10")
    assert advice.budget > 2 and advice.throughput == pytest.approx(200 / 3000, rel=0.03)


def test_the_cards_of_a_closed_line_are_found_and_are_those_that_the_product_form_asks_for(tmp_path):
    rng, free, left, rows = np.random.default_rng(0), [0.0] * 3, [0.0] * 4, []
    for part in range(4000):
        time = left[-4]
        for machine in range(3):
            start = max(time, free[machine])
            time = free[machine] = start + rng.exponential(10)
            rows.append((part, f"m{machine}", start, time))
        left.append(time)
    advice = dg.advise(pd.DataFrame(rows, columns=COLUMNS), "population", job="part", targets="throughput>=0.072")
    # With n cards, three machines that are alike give n / (n + 2) of what one could.
    assert (advice.current.allocation, advice.allocation) == ({"cards": 4}, {"cards": 6})
    assert advice.throughput == pytest.approx(0.075, rel=0.03) and not advice.assumptions
    answered, *_, fitted = advice.write_scenario(tmp_path / "line.toml")
    assert dg.optimize(answered).allocation.tolist() == [6] == dg.load_scenario(fitted).layout.start.tolist()
    advice.write_html(tmp_path / "line.html")


@pytest.mark.parametrize("jobs", [25, 200])
def test_jobs_that_take_far_longer_than_they_take_to_come_keep_their_lead_time(jobs):
    log = office_log(jobs, (9, 9), (20, 20), (0, 50_000), 1 / 10)
    advice = dg.advise(log, "servers", job="case", targets="lead-time<=50200")
    assert advice.current.lead_time == pytest.approx(50_040, rel=0.02) and advice.budget < advice.current.budget
