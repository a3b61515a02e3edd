import json
import shlex

import numpy as np
import pandas as pd
import pytest
from advice.plants import MACHINES, dated, line_log
from hypothesis import given, settings, strategies as st

import desalloc_gym as dg
from desalloc_gym.sim.fast.own_routes import Routes, replay_routes

SLOTS, PARTS = (6, 1, 2), 4000
COLUMNS = ["part", "machine", "start", "end"]


@pytest.fixture(scope="module")
def log():
    return line_log(SLOTS, PARTS)


def advise(frame, **options):
    return dg.advise(frame, "slots", job="part", saturated=True, **options)


def rate(frame):
    ends = np.sort(frame["end"][frame["machine"] == "m4"])[PARTS // 100 : -(PARTS // 100)]
    return (len(ends) - 1) / np.ptp(ends)


def test_the_log_shows_its_route_buffers_stoppages_and_blocking(log):
    advice = advise(log[COLUMNS].sample(frac=1, random_state=0))
    assert advice.current.allocation == {"m2": 6, "m3": 1, "m4": 2} and not advice.warnings
    assert [facts.next for facts in advice.stations.values()] == [{"m2": 1}, {"m3": 1}, {"m4": 1}, {}]
    assert advice.check.replayed == pytest.approx(advice.check.logged, rel=1e-9)
    blocked = (log["left"] - log["end"]).groupby(log["machine"]).sum() / log["end"].max()
    assert [facts.blocked for facts in advice.stations.values()] == pytest.approx(blocked.tolist())
    for facts, (mean, uptime, _) in zip(advice.stations.values(), MACHINES, strict=True):
        assert facts.stoppages == pytest.approx(mean / uptime, abs=4 * np.sqrt(mean / uptime / PARTS))


def test_each_budgets_throughput_is_what_simpy_gives_for_the_same_parts(log):
    advice = advise(log[COLUMNS], frontier=True)
    assert [row.budget for row in advice.frontier] == list(range(19))
    for row in advice.frontier[::9]:
        assert row.throughput == pytest.approx(rate(line_log(row.allocation.values(), PARTS)), rel=1e-9)
    assert (np.diff([row.throughput for row in advice.frontier]) > 0).all()


def test_the_split_and_the_least_work_in_process_are_those_of_an_exhaustive_search(log):
    advice, grid = advise(log[COLUMNS]), np.indices((10, 10, 10)).reshape(3, -1).T
    table = [advice.plant.measure(advice.replayed.routes, row) for row in grid]
    throughput, wip = (np.array([row[name] for row in table]) for name in ("throughput", "wip"))
    assert advice.throughput == throughput[grid.sum(axis=1) == 9].max() > advice.current.throughput
    goal = advice.current.throughput
    fewest, leanest = (advise(log[COLUMNS], targets=f"throughput>={goal}", minimise=m) for m in ("units", "wip"))
    assert fewest.budget == grid.sum(axis=1)[throughput >= goal].min() < 9
    assert leanest.throughput >= goal and leanest.wip == pytest.approx(wip[throughput >= goal].min(), rel=0.01)


def test_ends_that_include_blocking_are_recognised_and_corrected(log):
    advice = advise(log[["part", "machine", "start"]].assign(end=log["left"]), frontier=True)
    assert "include the time it was blocked" in " ".join(advice.notes)
    ample = advice.frontier[-1]
    # Left as they are, such durations would hold every allocation to the log's own throughput, which is 9% lower.
    assert ample.throughput == pytest.approx(rate(line_log(ample.allocation.values(), PARTS)), rel=0.02)


def test_nights_and_cut_routes_are_left_out_and_a_wrong_picture_of_today_is_warned_of(log):
    cut = log[COLUMNS][log["start"].between(5000, 200_000)]
    two_days = pd.concat([log[COLUMNS], log[COLUMNS].assign(**{c: log[c] + 10**6 for c in ("part", "start", "end")})])
    for frame, note in ((cut, "mid-route"), (two_days, "closed time")):
        advice = advise(frame)
        assert note in " ".join(advice.notes) and not advice.warnings and list(advice.allocation) == ["m2", "m3", "m4"]
    assert "does not match the log in its throughput" in advise(log[COLUMNS], current=0).warnings[0]


def test_the_fitted_line_gives_the_replays_throughput(log, tmp_path):
    advice = advise(log[COLUMNS])
    (path,) = advice.write_scenario(tmp_path / "line.toml")
    runs = [dg.simulate(path, seed=seed).objective for seed in range(20)]
    assert dg.load_scenario(path).layout.start.tolist() == list(SLOTS)
    assert np.mean(runs) == pytest.approx(advice.current.throughput, abs=3 * np.std(runs))


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_on_any_routes_no_job_is_lost_or_hurried_and_ample_room_is_plain_queueing(seed):
    rng = np.random.default_rng(seed)
    firsts = np.cumsum([0, *rng.integers(1, 6, 40)])
    stations, durations = rng.integers(0, 4, firsts[-1]), rng.exponential(size=firsts[-1])
    work, servers = np.add.reduceat(durations, firsts[:-1]), rng.integers(1, 3, 4)
    tight = replay_routes(
        Routes(firsts, stations, durations, np.full(40, -np.inf)), servers, rng.integers(0, 2, 4), True
    )
    assert (tight.left - tight.entered >= work - 1e-9).all() and (np.diff(tight.entered) >= 0).all()
    release = np.sort(rng.uniform(0, 30, 40))
    ample = replay_routes(Routes(firsts, stations, durations, release), np.full(4, 40), np.zeros(4), False)
    assert ample.left == pytest.approx(release + work) and not ample.blocked.any()


def test_a_line_that_loses_jobs_loses_those_that_the_event_loop_does(replaying):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"arrival": rng.exponential(1, 500).cumsum(), "station": "a", "duration": rng.exponential(1.5, 500)}
    )
    onward = {"servers": 1, "slots": 1, "service": {"law": "deterministic", "value": 1.25}}
    counts = dg.simulate(
        replaying(frame, "slots", {"a": {"servers": 2, "slots": 2, "next": "b"}, "b": onward}, maximum=9)
    )
    durations = np.column_stack([frame["duration"], np.full(500, 1.25)]).ravel()
    routes = Routes(2 * np.arange(501), np.tile([0, 1], 500), durations, frame["arrival"].to_numpy())
    replayed = replay_routes(routes, [2, 1], [2, 1], False)
    assert (np.isnan(replayed.entered).sum(), np.isnan(replayed.left).sum()) == (counts.losses[0], counts.lost)


def test_the_command_reads_csv_and_xes_alike(log, desalloc, tmp_path):
    frame = dated(log[log["part"] < 300], "start", "end")[COLUMNS]
    frame.to_csv(tmp_path / "line.csv", index=False)
    event = '<event><string key="concept:name" value="{}"/><date key="start_timestamp" value="{}"/><date key="time:timestamp" value="{}"/></event>'  # noqa: E501
    traces = (
        "<trace>" + "".join(event.format(m, a.isoformat(), b.isoformat()) for _, m, a, b in own.to_numpy()) + "</trace>"
        for _, own in frame.groupby("part")
    )
    (tmp_path / "line.xes").write_text(f"<log>{''.join(traces)}</log>")
    options = ("--resource", "slots", "--saturated", "--when-full", "block", "--budget", 6, "--frontier", "--json")
    first = json.loads(
        desalloc("advise", tmp_path / "line.csv", "--job", "part", *options, "--html", tmp_path / "a.html")[1]
    )
    second = json.loads(desalloc("advise", tmp_path / "line.xes", *options)[1])
    assert first["allocation"] == second["allocation"] and first["throughput"] == pytest.approx(second["throughput"])
    assert 0.013 < first["throughput"] < 1 / 50 and len(first["frontier"]) == 13
    assert (tmp_path / "a.html").read_text().count("<img") == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--saturated --target throughput>=50", "write 50/h"),
        ("--target speed>=1", "cannot be set on 'speed'"),
        ("--target throughput", "a figure, >= or <="),
        ("--minimise wip", "--minimise needs --target"),
        ("--max-wait 3", "does not go with an event log"),
        ("--when-full wait", "block or lose"),
        ("--saturated --current 1,2", "has 2 numbers"),
        ("--job ''  --saturated --budget 3", "name its ids with --job"),
    ],
)
def test_a_mistake_gets_one_message(line, message, log, desalloc, tmp_path):
    log[COLUMNS][:400].to_csv(tmp_path / "line.csv", index=False)
    status, _, error = desalloc(
        "advise", tmp_path / "line.csv", "--resource", "slots", "--job", "part", *shlex.split(line)
    )
    assert status == 2 and message in error and error.count("\n") == 1


def test_a_scenario_refuses_to_replay_an_event_log(log, tmp_path):
    log[COLUMNS][:400].to_csv(tmp_path / "line.csv", index=False)
    control = {"resource": "slots", "objective": "loss", "interval": {"time": 100}}
    tables = {
        "control": control,
        "sources": {"log": {"log": {"file": "line.csv", "job": "part"}}},
        "stations": {"m1": {}},
    }
    with pytest.raises(dg.ScenarioError, match="event log"):
        dg.parse_scenario({"format": 1, **tables}, folder=tmp_path)
