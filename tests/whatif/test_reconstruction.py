"""Reconstructed paths against fresh runs, and the rules for missing data."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import constant, exponential, one_station, random_network, random_space, scenario

import desalloc_gym as dg
from desalloc_gym.search.separable import best_split
from desalloc_gym.whatif import Estimator
from desalloc_gym.whatif.replay import workspace
from support import shared


def first_record(task, allocation, seed=0, **options):
    env = dg.make_env(task, **options)
    env.reset(seed=seed)
    return env.step(allocation)[4]["record"]


def events(record, station_is_compared, before):
    """Arrivals, starts, ends and routing choices, each in order."""
    compared = station_is_compared[record.layout.stop_station]
    arrivals, services, routes = (
        table[compared[table["stop"]]] for table in (record.arrivals, record.services, record.routes)
    )
    return (
        arrivals[arrivals["time"] < before].tolist(),
        services[["stop", "start"]][services["start"] < before].tolist(),
        services[services["start"] + services["duration"] < before].tolist(),
        routes[routes["time"] < before].tolist(),
    )


@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_a_reconstructed_path_equals_a_fresh_run_event_for_event(seed):
    network, rng = random_network(seed), np.random.default_rng(seed)
    layout = network.layout
    observed = first_record(network, rng.integers(1, 6, len(layout.names)), seed, interval={"time": 60})
    other = rng.integers(0, 6, len(layout.names))
    fresh = first_record(network, other, seed, interval={"time": 60})
    path = Estimator(observed, "marking").path(other)
    for part in range(layout.parts.max() + 1):
        here = layout.parts == part
        # Each part stops when it runs dry, which is no earlier than its last start of a service.
        reached = max(path.services["start"][here[layout.stop_station[path.services["stop"]]]], default=0)
        reached = path.end if layout.parts.max() == 0 else reached
        assert events(path, here, reached) == events(fresh, here, reached)


def test_a_reconstruction_goes_on_until_a_value_is_missing():
    observed = first_record("KanbanLine-v0", [1, 2, 2, 2, 1])
    path = Estimator(observed, "marking").path([1, 0, 0, 4, 3])
    known = np.bincount(observed.services["stop"], np.isfinite(observed.services["duration"]))
    assert (np.bincount(path.services["stop"]) > known).any() or len(path.routes) == len(observed.routes)
    assert path.counts.departed > 450


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_what_if_of_the_allocation_in_force_gives_the_observed_counts(seed):
    env = dg.make_env(random_network(seed, everything=True))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    truncated = False
    while not truncated:
        _, _, _, truncated, info = env.step(env.action_space.sample())
        record, estimate = info["record"], dg.what_if(info["record"], info["allocation"])
        if estimate is np.ma.masked:
            assert record.counts.offered == 0 or record.end == record.start
            continue
        assert estimate == pytest.approx(info["objective"], abs=1e-12)
        path = Estimator(record).path(info["allocation"])
        assert path == record
        assert (path.counts.losses == info["losses"]).all()
        assert (path.counts.departures == info["departures"]).all()


def test_what_if_gives_the_observed_loss_on_the_request_trace():
    env = dg.make_env(shared("scenarios/llm-serving.toml"))
    env.reset(seed=0)
    for _ in range(30):
        info = env.step([20, 44])[4]
        assert dg.what_if(info["record"], [[20, 44]])[0] == pytest.approx(info["objective"])


def test_estimates_on_a_long_interval_are_near_the_exact_values():
    record = first_record("BufferAlloc-v0", [4, 4, 4, 4], interval=50_000)
    for method in ("time-warping", "marking"):
        estimates = dg.what_if(record, [[4, 4, 4, 4], [13, 1, 1, 1]], method=method)
        np.testing.assert_allclose(estimates, [0.090987, 0.026645], atol=4 * 0.0022)  # the deviation over seeds


@pytest.mark.parametrize("task", ["BufferAlloc-v0", "KanbanLine-v0"])
@pytest.mark.parametrize("method", ["time-warping", "marking"])
def test_an_estimate_does_not_depend_on_the_others_or_on_threads(task, method):
    layout = dg.load_scenario(task).layout
    record, allocations = first_record(task, layout.start), layout.space.all()
    together = dg.what_if(record, allocations, method=method, threads=3)
    assert (together == dg.what_if(record, allocations, method=method, threads=1)).all()
    assert together[::40].tolist() == [dg.what_if(record, one, method=method) for one in allocations[::40]]


def test_an_unfinished_service_gets_the_mean_of_those_that_outlasted_its_age():
    changes = [
        {"at": {"time": at}, "stations": {"a": {"service": {"value": v}}}} for at, v in ((3, 4), (7, 6), (13, 50))
    ]
    # Services start at 2, 4, 8 and 14 and last 1.5, 4, 6 and, unseen, 50. At 17 the last is 3 old, so it counts as 5.
    station = one_station(constant(2), constant(1.5), changes=changes, resource="servers", interval={"time": 17})
    record = first_record(station, [1])
    assert record.services["start"].tolist() == [2, 4, 8, 14]
    assert Estimator(record).path([9]).services["duration"][:5].tolist() == [1.5, 4, 6, 5, 1.5]


def test_a_quiet_station_does_not_cut_the_others_short():
    sources = {"busy": {"arrivals": exponential(2), "next": "a"}, "quiet": {"arrivals": constant(1), "next": "b"}}
    stations = {"a": {"service": exponential(2)}, "b": {"service": constant(1000)}}
    path = Estimator(first_record(scenario(sources, stations), [3, 3], interval=100), "marking").path([2, 3])
    assert path.counts.arrivals[0] > 150
    assert path.counts.arrivals[1] == 1


@pytest.mark.parametrize("method", ["time-warping", "marking"])
def test_an_estimate_is_masked_where_there_is_no_data(method):
    env = dg.make_env("OverflowTandem-v0")
    _, info = env.reset(seed=0)
    assert dg.what_if(info["record"], [[10, 10]], method=method).mask.all()
    closed = env.step([10, 0])[4]["record"]
    assert dg.what_if(closed, [[12, 0], [12, 5]], method=method).mask.tolist() == [False, True]
    idle = first_record(one_station(exponential(0), constant(1)), [1])
    assert dg.what_if(idle, [[1]], method=method).mask.all()


@pytest.mark.parametrize("allocations", [[[4, 4]], [[4, 4, 4, 4.5]], [[4, 4, 4, -4]], "4444", [[4, 4, 4, 4], [4]]])
def test_what_if_explains_a_bad_allocation(allocations):
    with pytest.raises(ValueError, match="got "):
        dg.what_if(first_record("BufferAlloc-v0", [4, 4, 4, 4]), allocations)


@given(st.integers(0, 10**6))
def test_best_split_equals_brute_force_and_breaks_ties_toward_the_current_allocation(seed):
    rng = np.random.default_rng(seed)
    space, current = random_space(rng)
    costs = [rng.integers(0, 4, width + 1) for width in space.high - space.low]

    def rank(allocation):
        held = allocation - space.low
        return sum(cost[n] for cost, n in zip(costs, held, strict=True)), np.abs(allocation - current).sum()

    best = best_split(space, costs, current)
    assert best in space
    assert rank(best) == min(map(rank, space.all()))


def test_a_lines_estimates_do_not_depend_on_how_full_it_was_in_earlier_records():
    """The pool of jobs that replays share grows with a full record, and must stay whole for the next."""
    stations = {
        "a": {"service": exponential(5), "slots": 0, "when_full": "block", "next": "b"},
        "b": {"service": exponential(1), "slots": 1, "when_full": "block"},
    }
    control = {"resource": "slots", "stations": ["b"], "maximum": 1000, "objective": "throughput"}
    control |= {"interval": {"time": 1500}, "horizon": {"time": 3000}}
    sources = {"parts": {"arrivals": "saturated", "next": "a"}}
    line = dg.parse_scenario({"format": 1, "control": control, "sources": sources, "stations": stations})
    for slots in (1000, 100, 3):
        env = dg.make_env(line)
        env.reset(seed=0)
        info = [env.step([slots])[4] for _ in range(2)][-1]
        assert dg.what_if(info["record"], [[slots]])[0] == pytest.approx(info["objective"])
        state = workspace(line.layout)
        assert state.run["free"].max() < state.jobs.shape[1]
