"""Patience, deadlines and prices, against known values, Ciw and cases small enough to follow by hand."""

import json
from functools import reduce

import ciw
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import constant, exponential, markovian_network, random_network, scenario
from scipy import stats

import desalloc_gym as dg
from desalloc_gym.whatif.records import joined
from support import ROOT

PINNED = ROOT / "tests/pinned/scenarios/call-centre.toml"


def desk(objective, rate=100 / 1800, mean=180.0, control=None, **station):
    station = {"servers": 11, "slots": "unlimited", "service": {"law": "exponential", "mean": mean}} | station
    control = {"maximum": 40, "interval": "30min", "horizon": "1d"} | (control or {})
    source = {"calls": {"arrivals": exponential(rate), "next": "desk"}}
    return scenario(source, {"desk": station}, resource="servers", objective=objective, **control)


def two_classes(first, second):
    classes = {name: {"next": "a", "prices": {"waiting": price / 4}} for name, price in (("x", first), ("y", second))}
    station = {"slots": "unlimited", "service": exponential(10), "schedule": "priority"}
    source = {"jobs": {"arrivals": exponential(8), "mix": {"x": 1, "y": 1}}}
    return scenario(source, {"a": station}, classes=classes, resource="servers", objective="cost")


ERLANG_A = {"within": 20, "patience": exponential(1 / 120)}
KNOWN = [
    (desk("service-level", within=20), 14, 0.888350),
    (desk("wait"), 14, 7.83594),
    (desk("loss", **ERLANG_A), 11, 0.0941550),
    (desk("wait", **ERLANG_A), 11, 11.2986),
    (desk("service-level", **ERLANG_A), 11, 0.742209),
    (desk("cost", prices={"late": 18}, **ERLANG_A), 11, 0.209466),
    (desk("cost", prices={"present": 1}, **ERLANG_A), 11, 9.68615),
    (desk("loss", 2.7, 1.0, patience=constant(0.5)), 3, 0.191583),
    (two_classes(1, 0), 1, 0.133333),
    (two_classes(0, 1), 1, 0.666667),
    (desk("service-level", within=20, control={"jobs_per_unit": 7}), 2, 0.888350),
]


def assert_simulates(task, allocation, value, jobs=100_000):
    time = jobs / task.job_rate
    runs = [run.objective for run in dg.simulate(task, allocation, time=time, warmup=time / 50, replications=20).runs]
    assert np.mean(runs) == pytest.approx(value, abs=4.5 * stats.sem(runs) + 1e-9)


@pytest.mark.parametrize(("task", "servers", "value"), KNOWN)
def test_exact_and_simulate_give_the_known_values(task, servers, value):
    assert dg.exact(task, [servers]) == pytest.approx(value, rel=5e-6)
    assert_simulates(task, [servers], value)


@pytest.mark.parametrize("patience", [{}, {"patience": exponential(1)}, {"patience": constant(0.8)}])
@pytest.mark.parametrize(("servers", "slots"), [(3, "unlimited"), (2, 4), (3, 0)])
@pytest.mark.parametrize("objective", ["service-level", "cost"])
def test_the_formulas_agree_with_the_simulator(patience, servers, slots, objective):
    prices = {"lost": 2, "late": 1, "waiting": 0.5, "present": 0.25}
    task = desk(objective, 2.5, 1.0, slots=slots, within=0.4, prices=prices, cost=0.1, **patience)
    if slots == 4 and "value" in patience.get("patience", ()):
        with pytest.raises(dg.NoExactAnswer):
            dg.exact(task, [servers])
    else:
        assert_simulates(task, [servers], dg.exact(task, [servers]), 30_000)


def test_chains_with_patience_and_prices_agree_with_the_simulator():
    solved = 0
    for seed in range(25):
        task = markovian_network(np.random.default_rng(seed), waiting=True)
        try:
            value = dg.exact(task, task.layout.start)
        except dg.NoExactAnswer:
            continue
        solved += 1
        assert_simulates(task, task.layout.start, value, 20_000)
    assert solved >= 10


def test_a_network_with_abandonment_agrees_with_ciw():
    d = ciw.dists
    network = ciw.create_network(
        arrival_distributions=[d.Gamma(2, 0.25), None],
        service_distributions=[d.Triangular(0.2, 0.8, 2.0), d.Uniform(0.2, 1.2)],
        reneging_time_distributions=[d.Weibull(1.0, 2), d.Deterministic(0.75)],
        routing=[[0.0, 0.7], [0.0, 0.0]],
        number_of_servers=[2, 1],
    )
    theirs = []
    for seed in range(10):
        ciw.seed(seed)
        (run := ciw.Simulation(network)).simulate_until_max_time(1000)
        rows = [(r.node, r.record_type == "renege", r.waiting_time) for r in run.get_all_records()]
        node, gone, wait = np.array(rows).T
        means = [column[node == n].mean() for column in (gone, wait) for n in (1, 2)]
        theirs.append([*means, np.percentile(wait[(node == 1) & (gone == 0)], 90)])
    stations = {
        "a": {"servers": 2, "service": {"law": "triangular", "low": 0.2, "mode": 0.8, "high": 2.0}, "next": {"b": 0.7}}
        | {"patience": {"law": "weibull", "shape": 2, "mean": np.sqrt(np.pi) / 2}, "slots": "unlimited"},
        "b": {"service": {"law": "uniform", "low": 0.2, "high": 1.2}, "patience": constant(0.75), "slots": "unlimited"},
    }
    source = {"jobs": {"arrivals": {"law": "gamma", "shape": 2, "mean": 0.5}, "next": "a"}}
    c = dg.simulate(scenario(source, stations, resource="servers"), time=1e6)
    ours = [*(c.abandoned / c.arrivals), *c.wait, c.wait_percentiles([90])[0, 0]]
    assert (np.abs(np.mean(theirs, axis=0) - ours) < 4.5 * stats.sem(theirs)).all()


def test_a_job_is_late_when_its_deadline_passes_and_misses_once():
    """Jobs come at 1, 2, … to a closed station, are late after 2.5 and abandon after 4."""
    station = {"servers": 0, "slots": "unlimited", "service": constant(1), "within": 2.5, "patience": constant(4)}
    source = {"jobs": {"arrivals": constant(1), "next": "a"}}
    task = scenario(source, {"a": station | {"prices": {"lost": 100, "late": 1}}}, resource="servers", objective="cost")
    counts = dg.simulate(task, time=10)
    assert (counts.late[0], counts.abandoned[0], counts.lost, counts.losses[0]) == (7, 6, 6, 6)
    assert (counts.service_level, counts.objective) == pytest.approx((0.3, 60.7))


def test_a_job_that_is_late_at_two_stations_misses_once():
    slow = {"slots": "unlimited", "within": 0}
    stations = {"a": slow | {"service": constant(2), "next": "b"}, "b": slow | {"service": constant(3)}}
    counts = dg.simulate(scenario({"jobs": {"arrivals": constant(1), "next": "a"}}, stations, resource="servers"))
    assert counts.late.tolist() == [99, 48] and counts.service_level == pytest.approx(0.01)


def test_a_service_that_begins_as_patience_ends_is_in_time():
    station = {"slots": 1, "service": constant(2), "within": 1, "patience": constant(1)}
    counts = dg.simulate(scenario({"jobs": {"arrivals": constant(1), "next": "a"}}, {"a": station}), time=3.5)
    assert (counts.late[0], counts.abandoned[0], counts.tallies["started"][0]) == (0, 0, 2)


def test_percentiles_lead_time_and_utilisation_are_those_of_the_single_server_queue():
    figures = dg.simulate(desk("wait", 0.8, 1.0), [1], time=5e5, replications=10)
    report, intervals = figures.report(), figures.intervals()
    wanted = {
        ("stations", "desk", "wait_percentiles", "95"): 5 * np.log(0.8 / 0.05),
        ("stations", "desk", "utilisation"): 0.8,
        ("network", "lead_time_percentiles", "90"): 5 * np.log(10),
        ("network", "lead_time"): 5,
        ("network", "wip"): 4,
    }
    for keys, value in wanted.items():
        mean, (low, high) = (reduce(dict.get, keys, table) for table in (report, intervals))
        assert low < mean < high and mean == pytest.approx(value, abs=high - low)


def test_an_unstable_queue_is_reported_with_its_figures_and_stops_at_the_limit(monkeypatch):
    task = desk("wait", 2.0, 1.0)
    counts = dg.simulate(task, [1], time=2000)
    assert counts.unstable.all() and "unstable" in counts.reason and counts.objective > 100
    assert not dg.simulate(task, [3], time=2000).reason and dg.exact(task, [1]) == np.inf
    monkeypatch.setattr("desalloc_gym.util.limits.WAITING_JOBS", 5000)
    counts = dg.simulate(task, [1], time=1e9)
    assert "limit of 5,000 jobs" in counts.reason and counts.time < 1e4
    env = dg.make_env(task, interval=1e4, horizon=1e6)
    env.reset(seed=0)
    _, reward, _, truncated, info = env.step([1])
    assert truncated and reward < -100 and "limit of 5,000 jobs" in info["reason"]


@pytest.mark.parametrize("objective", ["loss", "service-level"])
def test_what_if_draws_the_patience_that_served_jobs_never_showed(objective):
    task = desk(objective, **ERLANG_A)
    env = dg.make_env(task, interval=2e7, horizon=2e7)
    env.reset(seed=0)
    record = env.step([11])[4]["record"]
    assert dg.what_if(record, [[9], [13]]).tolist() == pytest.approx([dg.exact(task, [n]) for n in (9, 13)], rel=0.05)


def test_a_joined_record_has_the_waits_of_one_long_interval():
    records = []
    for interval in (300, 3000):
        env = dg.make_env(desk("loss", **ERLANG_A), interval=interval)
        env.reset(seed=0)
        records.append(joined([env.step([8])[4]["record"] for _ in range(3000 // interval)]))
    assert records[0] == records[1] and records[0].waits["abandoned"].any()


def test_two_policies_share_each_jobs_patience():
    shown = []
    for servers in (3, 8):
        env = dg.make_env(desk("loss", slots=5, **ERLANG_A), interval=20_000)
        env.reset(seed=0)
        shown.append(env.step([servers])[4]["record"].waits)
    both = shown[0]["abandoned"] & shown[1]["abandoned"]
    assert both.sum() > 50 and shown[0][both].tolist() == shown[1][both].tolist()


@settings(max_examples=60)
@given(st.integers(0, 10**6).map(lambda seed: 2 * seed + 1))
def test_littles_law_holds_for_the_jobs_that_may_abandon(seed):
    env = dg.make_env(random_network(seed, everything=True), interval={"time": 100})
    env.reset(seed=seed)
    record = env.step(dg.layout(env).start)[4]["record"]
    waits, impatient = record.waits, [stop.impatient for stop in record.layout.stops]
    endured = np.where(np.isnan(waits["wait"]), record.end - waits["time"], waits["wait"])
    by_job = np.bincount(waits["stop"], endured, len(impatient))
    assert by_job == pytest.approx(record.counts.tallies["waiting_time"] * impatient)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["wait", "service-level"]))
def test_closing_a_station_never_pays(seed, objective):
    rng = np.random.default_rng(seed)
    names = [f"s{i}" for i in range(rng.integers(1, 4))]
    common = {"slots": "unlimited", "servers": 2}
    stations = {
        name: common | {"service": exponential(rng.uniform(0.3, 2)), "within": rng.uniform(0, 3)} for name in names
    }
    for name, following in zip(names, names[1:] if rng.random() < 0.5 else (), strict=False):
        stations[name]["next"] = following
    entered = names[:1] if "next" in stations["s0"] else names
    source = {"jobs": {"arrivals": exponential(1), "next": dict.fromkeys(entered, 1 / len(entered))}}
    task = scenario(source, stations, resource="servers", objective=objective, horizon={"time": 3000})
    gains = [
        task.layout.objective.sign * dg.simulate(task, 2 - 2 * closed, seed=seed).objective
        for closed in np.eye(len(names) + 1)[:, 1:]
    ]
    assert gains[0] >= max(gains[1:])


def test_timetables_follow_the_calendar():
    env = dg.make_env(PINNED, interval="2h", horizon="8d")
    env.reset(seed=0)
    records = [env.step([10])[4]["record"] for _ in range(96)]
    calls = np.array([(record.arrivals["source"] == 0).sum() for record in records]).reshape(8, 12).sum(axis=0)
    means = np.roll(np.repeat([200, 1200, 900, 400], 3), -4) * 8 / 3  # the day begins at 08:00
    assert (np.abs(calls - means) < 4 * np.sqrt(means)).all()
    assert [record.staffing["servers"][0] for record in records[:12]] == [3] * 4 + [1] * 4 + [0] * 4
    assert dg.layout(env).calendar == (2 * 24 + 8) * 3600


def test_staff_are_paid_while_they_are_there():
    stations = {
        "a": {"service": constant(1)},
        "b": {"service": constant(1), "cost": 1, "timetable": {"every": 25, "servers": [1, 5]}},
    }
    source = {"jobs": {"arrivals": exponential(1), "next": "a"}}
    task = scenario(source, stations, resource="servers", objective="cost", stations=["a"])
    assert (dg.simulate(task).objective, dg.exact(task, [1], regime=1), dg.best_static(task).objective) == (3, 5, 3)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ({"law": "normal", "mean": 1, "sd": 2, "high": 3}, stats.truncnorm(-0.5, 1, 1, 2)),
        ({"law": "triangular", "low": "1s", "mode": "2s", "high": "0.1min"}, stats.triang(0.2, 1, 5)),
    ],
)
def test_the_truncated_normal_and_the_triangular_are_scipys(law, reference):
    task = scenario({"jobs": {"arrivals": "saturated", "next": "a"}}, {"a": {"service": law}})
    env = dg.make_env(task, interval=2e4, horizon=2e4)
    env.reset(seed=0)
    assert stats.kstest(env.step([0])[4]["record"].services["duration"][:-1], reference.cdf).pvalue > 0.001
    assert task.regimes[0].service[0].mean == pytest.approx(reference.mean())


@pytest.mark.parametrize(
    ("objective", "station", "message"),
    [
        ("wait", {"slots": 5}, "desk can turn jobs away"),
        ("loss", {"within": "20 parsecs"}, "within: must be a number, or a time with a unit"),
        ("loss", {"cost": "3 per hour"}, 'rate with a unit such as "100/h"'),
        ("loss", {"prices": {"tardy": 1}}, "prices.tardy: unknown key"),
        ("loss", {"timetable": {"every": 9, "servers": [1, 2]}}, "are the agent's to set"),
        ("loss", {"service": {"law": "normal", "mean": 1, "sd": 1, "low": 9}}, "at least 1%"),
    ],
)
def test_a_mistake_is_named(objective, station, message):
    with pytest.raises(dg.ScenarioError, match=message):
        desk(objective, **station)


@pytest.mark.parametrize("station", [{"slots": "unlimited"}, {"slots": 1, "patience": constant(1)}])
def test_a_saturated_source_cannot_feed_a_queue_without_end(station):
    with pytest.raises(dg.ScenarioError, match="without end"):
        scenario(
            {"jobs": {"arrivals": "saturated", "next": "a"}},
            {"a": station | {"service": constant(1)}},
            resource="servers",
        )


def test_the_command_reports_each_station_and_class_with_intervals(desalloc):
    report = json.loads(
        desalloc("simulate", PINNED, "--time", "12h", "--warmup", "1h", "--replications", 3, "--json")[1]
    )
    gold = report["stations"]["desk"]["classes"]["gold"]
    assert (
        report["time"] == 11 * 3600 and 0 < gold["abandoned"] <= gold["late"] and gold["wait_percentiles"]["99"] <= 60
    )
    assert report["intervals"]["classes"]["gold"]["service_level"][0] < report["classes"]["gold"]["service_level"]
    assert "95% wait up to" in desalloc("simulate", PINNED, "--replications", 2)[1]
