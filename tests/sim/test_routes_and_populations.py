"""Jobs with their own routes, closed networks, re-entrant paths and overtime, against independent answers."""

import re

import ciw
import gymnasium as gym
import numpy as np
import pandas as pd
import pins
import pytest
from networks import constant, exponential, scenario
from scipy import stats

import desalloc_gym as dg
from desalloc_gym.model import ScenarioError, Span, Trace
from desalloc_gym.sim import Simulator
from desalloc_gym.whatif import Estimator


def assert_near(estimates, value):
    error = stats.sem(estimates, axis=0)
    assert (abs(np.mean(estimates, axis=0) - value) <= 4.5 * error + 1e-9).all()
    assert (error < 0.02 * np.abs(value) + 0.002).all(), "too noisy to show anything"


def runs(task, allocation=None, time=10_000):
    return dg.simulate(task, allocation, time=time, warmup=time / 50, replications=16).runs


def event_log(rows):
    """From (job, arrival, station, duration)."""
    job, arrival, station, duration = zip(*rows, strict=True)
    return Trace.of_visits(job, station, duration, arrival)


# Job 7 holds a from 0 to 1, b to 5 and a again. Job 3 waits for a until 1, and is done there at 3.
TWO_JOBS = event_log([(7, 0.0, 0, 1.0), (3, 0.5, 0, 2.0), (7, 1.0, 1, 4.0), (3, 3.0, 1, 1.0), (7, 5.0, 0, 0.5)])


@pytest.mark.parametrize(
    ("b", "departed", "blocked", "waited", "lost"),
    [
        ({"slots": 1}, 2, 0.0, 2.0, 0),
        ({"slots": 0}, 1, 0.0, 0.0, 1),
        ({"slots": 0, "when_full": "block"}, 2, 2.0, 0.0, 0),
        ({"slots": 1, "patience": constant(1.5)}, 1, 0.0, 1.5, 1),
        ({"servers": "unlimited"}, 2, 0.0, 0.0, 0),
    ],
)
def test_jobs_with_their_own_routes_wait_block_and_abandon_as_worked_out_by_hand(b, departed, blocked, waited, lost):
    stations = {"a": {"slots": 1, "when_full": "lose"}, "b": {"when_full": "lose"} | b}
    counts = dg.simulate(scenario({"jobs": {"log": TWO_JOBS}}, stations))
    assert (counts.departed, counts.lost) == (departed, lost)
    assert counts.tallies["blocked_time"].tolist() == [blocked, 0.0]
    assert counts.tallies["waiting_time"].tolist() == [0.5, waited]
    assert counts.tallies["serving_time"].tolist() == [3.5, 5.0 - lost]


def test_a_saturated_log_starts_again_from_its_first_job():
    log = event_log([(0, 0.0, 0, 1.0), (1, 9.0, 0, 2.0), (1, 9.0, 1, 0.25), (2, 50.0, 0, 3.0)])
    network = scenario({"jobs": {"log": log, "arrivals": "saturated"}}, {"a": {}, "b": {}}, horizon=None)
    assert network.horizon == Span("departures", 3)
    assert dg.simulate(network).time == 6.0
    counts = dg.simulate(network, time=600)
    assert (counts.departed, counts.tallies["serving_time"].tolist()) == (300, [600.0, 25.0])


@pytest.mark.parametrize("seed", range(6))
def test_a_random_event_log_is_replayed_as_ciw_replays_it(seed):
    """Ciw runs a network by chance, and its log then gives each job's route and durations."""
    rng = np.random.default_rng(seed)
    servers, slots = rng.integers(1, 3, 4).tolist(), [10_000, *rng.integers(0, 3, 3).tolist()]
    routing = np.triu(rng.uniform(0.1, 0.3, (4, 4)), 1)
    if seed % 2:  # with loops, which must not block
        routing, slots = rng.uniform(0.05, 0.2, (4, 4)) * (1 - np.eye(4)), [10_000] * 4
    ciw.seed(seed)
    run = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Sequential([*rng.exponential(1.5, 200), np.inf]), None, None, None],
            service_distributions=[ciw.dists.Exponential(rate) for rate in (1.5, 0.3, 0.3, 0.4)],
            number_of_servers=servers,
            queue_capacities=slots,
            routing=routing.tolist(),
        )
    )
    run.simulate_until_max_time(1e5)
    rows = pd.DataFrame(run.get_all_records()).sort_values("arrival_date")
    log = Trace.of_visits(rows.id_number, rows.node - 1, rows.service_time, rows.arrival_date)
    stations = {f"s{i}": {"servers": servers[i], "slots": slots[i], "when_full": "block"} for i in range(4)}
    counts = dg.simulate(scenario({"jobs": {"log": log}}, stations, maximum=10_000), time=1e5)
    theirs = rows.groupby("node")[["waiting_time", "time_blocked"]].sum()
    assert counts.departed == 200
    assert seed % 2 or theirs.time_blocked.sum() > 1
    assert counts.tallies["waiting_time"] == pytest.approx(theirs.waiting_time, abs=1e-6)
    assert counts.tallies["blocked_time"] == pytest.approx(theirs.time_blocked, abs=1e-6)


def test_an_event_log_gives_the_same_run_from_a_file_a_frame_and_arrays(tmp_path):
    frame = pd.DataFrame(
        {"job": list("xyxyx"), "arrival": [0, 0.5, 0, 0.5, 0], "station": list("aabba"), "duration": [1, 2, 4, 1, 0.5]}
    )
    frame.to_csv(tmp_path / "log.csv", index=False)
    keys = {"job": "job", "time_unit": "s", "duration_unit": "s"}
    logs = TWO_JOBS, *({"file": file} | keys for file in (frame, str(tmp_path / "log.csv")))
    networks = [scenario({"jobs": {"log": log}}, {"a": {"slots": 1}, "b": {"slots": 1}}) for log in logs]
    assert networks[0] == networks[1] == networks[2]
    assert networks[0].layout.links == ((0, 1), (1, 0))
    assert networks[0].deterministic


def test_jobs_that_are_taken_from_a_log_keep_their_routes():
    network = scenario({"jobs": {"log": TWO_JOBS}}, {"a": {"slots": 1}, "b": {"slots": 1}})
    again = network.with_trace(network.traces[0].take(np.array([1, 1, 0]), np.array([0.0, 10.0, 20.0])))
    assert dg.simulate(again).tallies["serving_time"].tolist() == [5.5, 6.0]


def test_logged_jobs_keep_their_routes_beside_jobs_that_the_file_routes():
    sources = {"jobs": {"log": TWO_JOBS}, "extra": {"arrivals": constant(30), "next": "a"}}
    counts = dg.simulate(scenario(sources, {"a": {"slots": 1, "service": constant(2)}, "b": {"slots": 1}}))
    assert counts.arrivals.tolist() == [6, 2]
    assert counts.tallies["serving_time"].tolist() == [9.5, 5.0]


def mean_value_analysis(demands, delay, population):
    """The throughput and each station's contents, by Reiser and Lavenberg's recursion. `delay` marks ample servers."""
    contents = np.zeros(len(demands))
    for jobs in range(1, population + 1):
        times = demands * np.where(delay, 1, 1 + contents)
        throughput = jobs / times.sum()
        contents = throughput * times
    return throughput, contents


def two_in_a_circle(**control):
    stations = {
        "a": {"service": exponential(0.2), "slots": "unlimited", "next": "b", "cost": 0.5},
        "b": {"service": exponential(0.4), "slots": "unlimited"},
    }
    sources = {"cards": {"arrivals": "saturated", "population": 3, "next": "a", "cost": 2}}
    return scenario(sources, stations, **{"resource": "servers", "objective": "throughput"} | control)


def test_three_jobs_that_circle_two_servers_have_the_product_forms_throughput():
    results = runs(two_in_a_circle(), time=50_000)
    assert_near([run.objective for run in results], 0.186667)
    assert [run.wip for run in results] == pytest.approx([3] * 16)


@pytest.mark.parametrize("seed", range(5))
def test_a_random_closed_network_has_its_product_form(seed):
    rng = np.random.default_rng(seed)
    count, population = int(rng.integers(2, 6)), int(rng.integers(1, 9))
    means, delay = rng.uniform(0.3, 1.5, count), np.append(False, rng.random(count - 1) < 0.3)
    routing = 0.7 * rng.dirichlet(np.ones(count), count) * (1 - np.eye(count))
    stations = {
        f"s{i}": {"service": exponential(1 / means[i]), "slots": "unlimited", "servers": "unlimited" if delay[i] else 1}
        | {"next": {f"s{j}": routing[i, j] for j in range(count)} | {"scrap": 0.1}}
        for i in range(count)
    }
    sources = {"cards": {"arrivals": "saturated", "population": 1, "next": "s0"}}
    network = scenario(sources, stations, resource="population", objective="throughput")
    visits = np.linalg.solve(np.eye(count) - routing.T, np.eye(count)[0])
    throughput, contents = mean_value_analysis(visits * means, delay, population)
    results = runs(network, [population])
    assert_near([run.offered / run.time for run in results], throughput)
    assert_near([run.contents for run in results], contents)


def test_each_source_keeps_its_own_population_though_jobs_are_lost_and_abandon():
    sources = {
        name: {"arrivals": "saturated", "population": jobs, "mix": {name: 1}} for name, jobs in (("x", 2), ("y", 5))
    }
    stations = {
        "a": {"service": exponential(1), "slots": "unlimited", "patience": exponential(0.3)},
        "b": {"service": exponential(0.5)},
    }
    classes = {"x": {"path": ["a", "b", "a"]}, "y": {"path": ["a", "b"]}}
    network = scenario(sources, stations, classes=classes, resource="servers")
    counts = dg.simulate(network, time=500)
    held = counts.tallies["waiting_time"] + counts.tallies["serving_time"]
    assert np.bincount([stop.job_class for stop in network.layout.stops], held) == pytest.approx([1000, 2500])
    assert counts.abandoned[0] > 100 and counts.losses[1] > 100


def test_a_large_population_that_fills_an_unlimited_queue_is_not_unstable():
    counts = dg.simulate(two_in_a_circle(resource="population"), [5_000], time=100)
    assert (counts.wip, counts.reason) == (pytest.approx(5_000), "")


def test_a_population_can_be_made_the_allocation_without_changing_runs_or_costs():
    network = two_in_a_circle(objective="cost")
    varied = network.allocating_population()
    assert (varied.layout.names, varied.layout.start.tolist()) == (("cards",), [3])
    assert dg.simulate(varied).tallies.tolist() == dg.simulate(network).tallies.tolist()
    assert dg.simulate(varied).objective == dg.simulate(network).objective == network.layout.spend([1, 1]) == 6.5
    assert dg.simulate(varied, [5]).objective == varied.layout.spend([5]) == 10.5


def test_a_larger_population_enters_at_once_and_a_smaller_one_drains():
    env = dg.make_env(two_in_a_circle(resource="population", horizon={"time": 1000}, interval={"time": 100}))
    env.reset(seed=0)
    grown, shrunk, empty, again = (env.step(np.array([n]))[4]["record"] for n in (8, 2, 0, 1))
    assert grown.counts.wip == pytest.approx(8)
    assert shrunk.counts.wip > 2 and (shrunk.queued + shrunk.busy).sum() == 2
    assert (empty.counts.offered, empty.counts.departed) == (0, 2)
    assert again.counts.wip == pytest.approx(1)


def test_what_if_reproduces_a_closed_network_and_estimates_other_populations():
    env = dg.make_env(two_in_a_circle(resource="population", horizon={"time": 1e6}, interval={"time": 1e5}))
    env.reset(seed=0)
    record = [env.step(np.array([3]))[4]["record"] for _ in range(2)][-1]
    assert Estimator(record).path([3]).counts.tallies.tolist() == record.counts.tallies.tolist()
    exact = [mean_value_analysis(np.array([5, 2.5]), False, jobs)[0] for jobs in (1, 2, 6)]
    for method in ("time-warping", "marking"):  # 18,000 jobs give an error of under 1%
        assert dg.what_if(record, [[1], [2], [6]], method=method).tolist() == pytest.approx(exact, rel=0.03)


def re_entrant(path, stations, rate):
    sources = {"parts": {"arrivals": exponential(rate), "mix": {"part": 1}}}
    return scenario(sources, stations, classes={"part": {"path": path}}, resource="servers", objective="wait")


def test_a_part_that_returns_to_the_oven_has_kellys_product_form():
    stations = {name: {"service": exponential(1), "slots": "unlimited"} for name in ("oven", "bench")}
    results = runs(re_entrant(["oven", "bench", "oven"], stations, 0.2), time=50_000)
    assert_near([run.wip for run in results], 0.916667)
    assert_near([run.lead_time for run in results], 4.58333)


@pytest.mark.parametrize("seed", range(5))
def test_a_random_re_entrant_path_has_its_product_form(seed):
    """The visits to the pure delay each have their own time, which leaves the product form as it is."""
    rng = np.random.default_rng(seed)
    path, means = rng.permutation([0, 1, 2, 2, *rng.integers(0, 3, 4)]), rng.uniform(0.5, 1.5, 2)
    delays, work = rng.uniform(0.2, 5, (path == 2).sum()), np.bincount(path)[:2] * means
    stations = {f"s{i}": {"service": exponential(1 / means[i]), "slots": "unlimited"} for i in range(2)}
    stations["s2"] = {"servers": "unlimited", "classes": {"part": {"service": [*map(constant, delays.tolist())]}}}
    rate = 0.6 / work.max()
    results = runs(re_entrant([f"s{i}" for i in path], stations, rate), time=100_000)
    assert_near([run.contents for run in results], [*(rate * work / (1 - rate * work)), rate * delays.sum()])
    assert_near([run.tallies["serving_time"][-len(delays) :] / run.time for run in results], rate * delays)


def test_a_job_that_comes_straight_back_does_not_block_itself():
    stations = {"a": {"when_full": "block", "classes": {"part": {"service": [constant(1), constant(3)]}}}}
    classes = {"part": {"path": ["a", "a"], "reward": 1}}
    sources = {"parts": {"arrivals": "saturated", "mix": {"part": 1}}}
    assert dg.simulate(scenario(sources, stations, classes=classes, objective="profit")).objective == 0.25


def test_servers_that_finish_a_job_after_their_shift_work_overtime():
    """Jobs of length 3 begin at 0 and 3 in each cycle of 8, and the shift ends at 4."""
    stations = {"a": {"service": constant(3), "timetable": {"every": 4, "servers": [1, 0]}}}
    network = scenario({"jobs": {"arrivals": "saturated", "next": "a"}}, stations)
    simulator = Simulator(network)
    stretches = [simulator.run(Span("time", length)).tallies["overtime"][0] for length in (5, 3, 80)]
    assert stretches == [1.0, 1.0, 20.0]


@pytest.mark.parametrize("record", [True, False])
def test_servers_that_the_allocation_gives_up_work_overtime_until_their_jobs_end(record):
    log = Trace(np.array([1.0, 2.0, 3.0]), np.array([11.0, 15.0, 30.0]), np.zeros(3, int))
    env = dg.make_env(scenario({"jobs": {"log": log}}, {"a": {"servers": 3}}, resource="servers"), record=record)
    env.reset(seed=0)
    overtime = []
    for servers in (3, 1, 0, 1):
        env.step(np.array([servers]))
        overtime.append(env.unwrapped._episodes.batch.state.tallies["overtime"][0, 0])
    assert overtime == [0.0, 9.0, 10.0, 0.0]


SATURATED = {"arrivals": "saturated", "next": "a"}


@pytest.mark.parametrize(
    ("source", "station", "control", "message"),
    [
        ({"arrivals": exponential(1), "next": "a", "population": 2}, {}, {}, 'needs arrivals = "saturated"'),
        (SATURATED | {"cost": 1}, {}, {}, "population, and it has none"),
        (SATURATED, {}, {"resource": "population"}, "no source has one"),
        (SATURATED | {"population": 200}, {}, {"resource": "population"}, "sources.jobs.population: starts at 200"),
        (SATURATED, {"servers": "unlimited"}, {}, "without end"),
        (SATURATED, {"service": [constant(1)]}, {}, "goes under a class"),
        ({"log": TWO_JOBS}, {"servers": "unlimited", "cost": 1}, {}, "no cost"),
        ({"log": TWO_JOBS, "next": "a"}, {}, {}, "either stops of its own"),
        ({"log": event_log([(0, 0.0, 2, 1.0)])}, {}, {}, "positions of stations"),
        ({"log": event_log([(0, 0.0, 0, np.nan)])}, {}, {}, "not a number"),
        ({"log": event_log([(0, 0.0, 0, 0.0)]), "arrivals": "saturated"}, {}, {}, "clock would stand still"),
    ],
)
def test_a_mistake_in_a_population_or_a_trace_is_named(source, station, control, message):
    with pytest.raises(ScenarioError, match=message):
        scenario({"jobs": source}, {"a": {"service": constant(1)} | station, "b": {}}, **control)


def test_a_closed_line_is_drawn_and_each_of_its_copies_is_the_single_environment():
    network = dg.load_scenario(pins.SCENARIOS / "closed.toml")
    copies, single = gym.make_vec("Allocation-v0", 2, scenario=network), dg.make_env(network, render_mode="ansi")
    copies.reset(seed=0)
    single.reset(seed=1)
    assert copies.step(np.array([[2], [7]]))[1][1] == single.step(np.array([7]))[1]
    assert re.search(r"7 cards.*drying +delay", single.render(), re.DOTALL)


def test_adaptive_finds_the_cheapest_population_that_the_rules_decline():
    """Each job that departs pays 100, and a card costs 2: by the product form, 2 cards gain 13.1, and 8 gain 4.0."""
    sources = {"cards": {"arrivals": "saturated", "population": 8, "mix": {"part": 1}, "cost": 2}}
    stations = {"a": {"service": exponential(0.2), "next": "b"}, "b": {"service": exponential(0.4)}}
    network = scenario(
        sources,
        {name: table | {"slots": "unlimited"} for name, table in stations.items()},
        classes={"part": {"next": "a", "reward": 100}},
        **{"resource": "population", "objective": "profit", "interval": {"time": 500}, "horizon": {"time": 20_000}},
    )
    assert dg.evaluate("adaptive", network, seeds=1, reference=None).objective > 12
    with pytest.raises(dg.NotApplicable, match="population"):
        dg.make_agent("hpa", dg.make_env(network))
