"""`Live` on feeds whose reports come late, twice, out of order, or only when a job ends."""

import functools
import itertools
import math

import numpy as np
import pytest
from live.feeds import at_the_end, control, pool, prompt, traffic
from live.sensors import Sensors
from networks import exponential, one_station, random_network, scenario

import desalloc_gym as dg
from desalloc_gym.agents.base import Controller
from desalloc_gym.sim import Record

STEPS = 8
WAYS = ("late", "twice", "shuffled", "at the end", "in batches", "no next", "restarted")


def untied(network):
    return not any(each.name in ("deterministic", "empirical") for each in network.regimes[0].service)


@functools.cache
def world(seed):
    """The network, what it did in each interval, each visit as it stood at the end, and the changes of staff."""
    station = one_station(exponential(2), exponential(1), servers=2, slots=2, interval={"time": 3})
    network = random_network(seed, everything=True) if seed >= 0 else station
    env = dg.make_env(network, interval={"time": 3}, horizon={"time": 3 * STEPS})
    rng, sensors, infos, visits, changes = np.random.default_rng(0), Sensors(network, abs(seed)), [], {}, []
    env.reset(seed=abs(seed))
    while len(infos) < STEPS and not (infos and infos[-1]["reason"]):
        infos.append(env.step(network.layout.space.sample(rng))[4])
        record = infos[-1]["record"]
        visits |= {(row["id"], row["station"], row["arrival"]): row for row in sensors.rows(record)}
        for time, at, servers in record.staffing[len(network.layout.restaffed) :].tolist():
            changes.append({"time": time, "station": network.layout.stations[at].name, "servers": servers})
    return env.unwrapped.scenario, infos, list(visits.values()), changes


def messages(visit):
    """One for each event, with all that was known then."""
    known = {key: visit[key] for key in ("id", "station", "class", "source", "arrival", "start")} | {"start": None}
    if "rejected" not in visit:
        yield visit["arrival"], known
    if visit["start"] is not None:
        yield visit["start"], known | {"start": visit["start"]}
    if "duration" in visit:
        yield visit["start"] + visit["duration"], visit
    if "rejected" in visit or "abandoned" in visit:
        yield visit.get("abandoned", visit["arrival"]), visit


def delivered(visits, changes, ways, rng, last):
    """Each report with the time at which it comes. All are in by the `last`."""
    mail = [(change["time"], change) for change in changes]
    for visit in visits:
        own = list(messages(visit))
        if "no next" in ways and any(v["id"] == visit["id"] and v["arrival"] > visit["arrival"] for v in visits):
            own = [(time, {key: row[key] for key in row if key not in ("next", "source")}) for time, row in own]
        over = {"duration", "rejected", "abandoned"} & set(visit)
        mail += [(own[-1][0] if over else last, own[-1][1])] if "at the end" in ways else own
    if "late" in ways:
        mail = [(time + rng.exponential(4), row) for time, row in mail]
    if "twice" in ways:
        mail += [(time + rng.choice([0, 1, 12]), row) for time, row in mail if rng.random() < 0.4]
    if "in batches" in ways:
        mail = [(10 * math.ceil(time / 10), row) for time, row in mail]
    mail = [mail[i] for i in rng.permutation(len(mail))] if "shuffled" in ways else sorted(mail, key=lambda m: m[0])
    return [(min(time, last), row) for time, row in mail]


class Inspector(Controller):
    """Whatever the feed, its records are those of a system that could exist."""

    def decide(self, current, record: Record):
        ends = (record.services["start"] + record.services["duration"])[np.isfinite(record.services["duration"])]
        for times in (record.arrivals["time"], ends, record.routes["time"]):
            assert ((record.start - 1e-6 <= times) & (times <= record.end + 1e-6)).all()
        assert (np.diff(record.arrivals["time"]) >= 0).all() and (record.contents["since"] <= record.start).all()
        tallies = record.counts.tallies
        assert all((tallies[name] >= 0).all() for name in set(tallies.dtype.names) - {"extra_servers"})
        assert (record.queued >= 0).all() and (record.busy >= 0).all()
        return current


def check_totals(seed, ways, path, agent=Inspector):
    task, infos, visits, changes = world(seed)
    mail = delivered(visits, changes, ways, np.random.default_rng(abs(seed)), infos[-1]["time"])
    live, booked, before = dg.Live(agent, task, keep=2), [], -1
    for step, info in enumerate(infos):
        until = info["time"] if info is not infos[-1] else math.inf  # what a decision sets off is told in the next call
        batch, before = [row for time, row in mail if before <= time < until], until
        jobs, staffing = ([row for row in batch if ("servers" in row) == kind] for kind in (False, True))
        live.update(jobs, info["time"], allocation=info["allocation"], staffing=staffing)
        booked.append(live.info["record"].counts.tallies)
        if "restarted" in ways and step % 3 == 1:
            live.save(path)
            (live := dg.Live(agent, task, keep=2)).restore(path)
    truth, record = [info["record"].counts.tallies for info in infos], infos[-1]["record"]
    for name in set(truth[0].dtype.names):
        assert sum(each[name] for each in booked) == pytest.approx(sum(each[name] for each in truth), abs=1e-6), name
    assert live.info["record"].queued.tolist() == record.queued.tolist()
    assert live.info["record"].busy.tolist() == record.busy.tolist()
    assert live.info["episode_objective"] == pytest.approx(infos[-1]["episode_objective"])


NETWORKS = [seed for seed in range(16) if untied(random_network(seed, everything=True))]


@pytest.mark.parametrize("seed", [-1, NETWORKS[0]])
@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_delivering_reports_gives_the_true_totals(way, seed, tmp_path):
    check_totals(seed, [way], tmp_path / "state")


@pytest.mark.parametrize("seed", [-1, *NETWORKS[1:], 146, 203])  # overtime of a blocked job, and loss-sum with patience
def test_so_does_a_random_mixture_of_them(seed, tmp_path):
    check_totals(
        seed,
        [way for way in WAYS if np.random.default_rng([seed + 9, WAYS.index(way)]).random() < 0.7],
        tmp_path / "state",
    )


@pytest.mark.parametrize(
    ("agent", "duration"),
    [
        ("square-root", 20),
        ("adaptive", 20),
        *((name, 180) for name in ("square-root", "proportional", "hpa", "kpa", "adaptive")),
    ],
)
def test_reports_at_the_end_give_about_the_units_that_prompt_ones_do(agent, duration):
    task, jobs = pool(10, duration), traffic(10, duration, steps := 14 + duration // 6, seed=1)
    usual, held = (control(agent, task, *jobs, steps, deliver)[0].mean() for deliver in (prompt, at_the_end))
    assert held == pytest.approx(usual, rel=0.15)


@functools.cache
def units_of_kpa(deliver):
    return control("kpa", pool(10, 60), *traffic(10, 60, 70, seed=2), 70, deliver)[0][40:].mean()


@pytest.mark.parametrize(
    "deliver",
    [
        pytest.param(lambda time, report: [time + 180 * ("end" in report)], id="ends three minutes late"),
        pytest.param(lambda time, report: [300 * math.ceil(time / 300)], id="a batch every five minutes"),
        pytest.param(lambda time, report: [1500 if 900 < time < 1500 else time], id="ten minutes down"),
    ],
)
def test_a_slow_feed_is_not_taken_for_a_burst(deliver):
    assert units_of_kpa(deliver) == pytest.approx(units_of_kpa(prompt), rel=0.15)


def test_the_decision_stands_while_the_feed_is_down_but_not_for_ever():
    task, jobs = pool(20, 60), traffic(20, 60, 25, seed=2)
    held = control("square-root", task, *jobs, 25, lambda time, report: [1000 if 600 < time < 1000 else time])[0]
    assert len(set(held[10:17])) == 1 and held[5:].min() >= 20
    held = control("square-root", task, *jobs, 35, lambda time, report: at_the_end(time, report) if time < 600 else [])[
        0
    ]
    assert held[20] >= 20 and held[-1] == 1


def test_a_job_leaves_at_its_end_and_its_route_is_recorded_when_its_next_visit_is_reported():
    stations = {name: {"slots": 5, "service": exponential(1)} for name in "abc"}
    stations["a"]["next"] = {"b": 0.5, "c": 0.5}
    live = dg.Live("static", scenario({"jobs": {"arrivals": exponential(1), "next": "a"}}, stations))
    live.update([{"id": 1, "station": "a", "arrival": 1, "start": 1, "end": 2}], 10)
    assert live.info["departures"].tolist() == [1, 0, 0] and not len(live.info["record"].routes)
    live.update([{"id": 1, "station": "c", "arrival": 2, "start": 2, "end": 12}], 20)
    assert live.info["departures"].tolist() == [0, 0, 1] and live.info["record"].routes.tolist() == [(10, 0, 2)]


def test_a_repeated_report_changes_no_decision():
    task, jobs = pool(10, 60), traffic(10, 60, 20, seed=3)
    once, twice = (control("kpa", task, *jobs, 20, each)[0] for each in (prompt, lambda time, _: [time, time + 200]))
    assert once.tolist() == twice.tolist()


def test_memory_is_bounded_and_a_report_from_before_it_is_refused(tmp_path):
    task = pool(10, 60).with_options(interval=1200)
    live, held = dg.Live("static", task, keep=2), []

    def jobs(step):
        return [
            {"id": f"{step}.{i}", "arrival": 1200 * step + i, "start": 1200 * step + i, "duration": 9}
            for i in range(20)
        ]

    for step in range(30):
        live.update(jobs(step) + jobs(max(step - 2, 0)), 1200 * (step + 1))
        assert live.info["arrivals"].tolist() == [20]
        live.save(tmp_path / "state")
        held.append(sum(np.load(tmp_path / "state")[name].size for name in ("jobs", "entries")))
    assert max(held[10:]) <= max(held[:10])
    (live := dg.Live("static", task)).restore(tmp_path / "state")
    with pytest.raises(ValueError, match="position 20 is older than all that is remembered"):
        live.update(jobs(30) + jobs(5), 1200 * 31)
    live.update(jobs(30), 1200 * 31)
    assert live.info["arrivals"].tolist() == [20]


def test_jobs_with_no_id_that_came_in_one_second_are_told_apart_by_their_times():
    live, totals = dg.Live("static", pool(10, 60)), np.zeros(2)
    first, second = ({"arrival": 5, "start": 5, "end": end} for end in (70, 130))
    for step, jobs in enumerate([[{"arrival": 5, "start": 5}] * 2, [first], [first, second], [second]], 1):
        live.update(jobs, 60 * step)
        totals += live.info["arrivals"][0], live.info["departures"][0]
    assert totals.tolist() == [2, 2]


def test_without_ids_fine_times_tell_jobs_apart_within_one_call_too():
    times, durations = traffic(10, 60, 5, seed=5)
    rows = [
        row
        for time, duration in zip(times, durations, strict=True)
        for row in ({"arrival": time}, *[{"arrival": time, "start": time, "duration": duration}] * 2)
    ]
    live = dg.Live("static", pool(10, 60))
    live.update([rows[i] for i in np.random.default_rng(0).permutation(len(rows))], 2000)
    assert live.info["arrivals"][0] == live.info["departures"][0] == len(times)
    live.update([{"arrival": 2000 + 1 / 60, "start": 2001, "end": 2002}] * 2, 2060)  # as whole minutes are, in hours
    assert live.info["arrivals"].tolist() == [2]


def test_an_id_that_is_used_again_before_its_end_is_reported_is_another_job():
    live = dg.Live("static", pool(10, 60))
    live.update([{"id": 7, "arrival": 1, "start": 1}, {"id": 7, "arrival": 30, "start": 30}], 60)
    live.update([{"id": 7, "arrival": 1, "start": 1, "end": 20}], 120)
    assert live.info["record"].busy.tolist() == [1]
    with pytest.raises(ValueError, match="contradicts an earlier report"):
        live.update([{"id": 7, "arrival": 1, "rejected": True}], 180)


def test_two_programs_that_round_an_arrival_differently_report_one_job():
    live, totals = dg.Live("static", pool(10, 60)), np.zeros(2)
    began = [{"id": "a", "arrival": 5.12345, "start": 5.12345}, {"id": "b", "arrival": 7, "start": 7, "end": 7.0002}]
    ended = [
        {"id": "a", "arrival": 5.123, "start": 5.123, "end": 70},
        {"id": "b", "arrival": 7.0005, "start": 8, "end": 9},
    ]
    for step, jobs in enumerate([began, ended, ended + began], 1):
        live.update(jobs, 60 * step)
        totals += live.info["arrivals"][0], live.info["departures"][0]
    assert totals.tolist() == [3, 3] and not live.info["record"].busy.any()


def test_calls_that_were_missed_leave_the_agent_where_it_would_have_been():
    times, durations = traffic(10, 60, 12, seed=4)
    jobs = [
        {"id": i, "arrival": t, "start": t, "duration": d}
        for i, (t, d) in enumerate(zip(times, durations, strict=True))
    ]
    shown = []
    for calls in (range(0, 721, 60), (0, 60, 720)):
        live = dg.Live("proportional", pool(10, 60))
        for last, now in itertools.pairwise(calls):
            live.update([job for job in jobs if last < job["arrival"] <= now], now, allocation=[15])
        shown.append([*live.observation, live.allocation["a"]])
    assert shown[1] == pytest.approx(shown[0])
