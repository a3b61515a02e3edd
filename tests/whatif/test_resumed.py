import copy
import pickle

import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.whatif.records import joined
from desalloc_gym.whatif.resumed import ResumedPaths, path_count


def exponential(rate):
    return {"law": "exponential", "rate": rate}


def scenario(resource, objective, budget, sources, stations, **tables):
    control = {"resource": resource, "objective": objective, "interval": {"time": 20}, "horizon": {"time": 10**5}}
    control |= {"maximum": 4} if budget is None else {"budget": budget}
    return dg.parse_scenario({"format": 1, "control": control, "sources": sources, "stations": stations, **tables})


TWO_LINES = scenario(
    "slots",
    "throughput",
    6,
    {
        "shared": {"arrivals": exponential(1.5), "next": {"a": 0.6, "c": 0.4}},
        "own": {"arrivals": exponential(0.3), "next": "c"},
    },
    {
        "a": {"slots": 2, "service": exponential(1.0), "when_full": "lose", "next": {"b": 0.8}},
        "c": {"slots": 1, "servers": 3, "service": exponential(0.1), "when_full": "lose", "next": "d"},
        "b": {"slots": 1, "service": exponential(1.0), "when_full": "block", "next": {"a": 0.1}},
        "d": {"slots": 2, "service": exponential(0.5), "when_full": "lose"},
    },
)
POOLS = scenario(
    "servers",
    "profit",
    None,
    {"calls": {"arrivals": exponential(2.0), "mix": {"near": 1, "far": 1}}},
    {name: {"servers": 2, "cost": 0.1, "service": exponential(0.3)} for name in "abc"},
    classes={
        "near": {"path": ["a", "b"], "visit": "first-free", "reward": [2, 1]},
        "far": {"path": ["c"], "reward": 3},
    },
)
CLOCKWORK = scenario(
    "slots",
    "loss-sum",
    3,
    {"jobs": {"arrivals": {"law": "deterministic", "value": 1.0}, "next": {"a": 0.5, "b": 0.5}}},
    {
        "a": {"slots": 2, "service": {"law": "deterministic", "value": 2.0}},
        "b": {"slots": 1, "service": {"law": "deterministic", "value": 3.0}},
    },
)
FLOODED = scenario(  # queues outgrow the first pool of jobs
    "slots",
    "loss",
    60,
    {"jobs": {"arrivals": exponential(4.0), "next": {"a": 0.5, "b": 0.5}}},
    {name: {"slots": 30, "service": exponential(1.0)} for name in "ab"},
)
TASKS = {
    "parallel": dg.load_scenario("BufferAlloc-v0"),
    "kanban": dg.load_scenario("KanbanLineSteady-v0").with_options(interval=60),
    "two lines": TWO_LINES,
    "pools": POOLS,
    "ties": CLOCKWORK,
    "flooded": FLOODED,
}


def records(task, intervals, seed=0, allocations=None, **options):
    env = dg.make_env(task, **options)
    held = env.reset(seed=seed)[1]["allocation"]
    return [env.step(held if allocations is None else allocations[i])[4]["record"] for i in range(intervals)]


def resumed(history, **options):
    paths = ResumedPaths(history[0].layout, **options)
    for record in history:
        paths.extend(record)
    return paths


def values(paths, allocations):
    total = np.zeros(len(allocations))
    for part, terms in zip(paths.parts, paths.terms(), strict=True):
        by_way = dict(zip(map(tuple, part.allocations), terms, strict=True))
        total += [by_way[tuple(allocation[part.entries])] for allocation in allocations]
    return total


@pytest.mark.parametrize("name", TASKS)
def test_joined_records_equal_the_record_of_one_long_interval(name):
    task = TASKS[name]
    together = joined(records(task, 6)[1:])
    whole = joined(records(task, 6))
    (long,) = records(task, 1, interval=6 * task.interval.amount)
    assert whole == long
    assert (whole.counts.losses == long.counts.losses).all()
    assert together.events == long.events - records(task, 1)[0].events


def test_records_with_a_gap_between_them_are_refused():
    first, _, third = records("BufferAlloc-v0", 3)
    with pytest.raises(ValueError, match="consecutive"):
        joined([first, third])
    with pytest.raises(ValueError, match="cannot go on from 500"):
        resumed([first, third])


@pytest.mark.parametrize("name", TASKS)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_resumed_path_equals_one_made_from_all_the_data_at_once(name, seed):
    task = TASKS[name]
    everything, paths = task.layout.space.all(), ResumedPaths(task.layout)
    for intervals, record in enumerate(records(task, 8, seed), 1):
        paths.extend(record)
        (long,) = records(task, 1, seed, interval=intervals * task.interval.amount)
        at_once = dg.what_if(long, everything, method="marking").filled(np.nan)
        np.testing.assert_allclose(values(paths, everything), at_once, rtol=1e-12, atol=1e-12)
    assert np.isfinite(at_once).all() and len(set(at_once)) > 1


def test_paths_follow_the_streams_whichever_allocations_were_in_force():
    task = TASKS["kanban"]
    everything = task.layout.space.all()
    changing = everything[np.random.default_rng(0).integers(len(everything), size=10)]
    estimates = values(resumed(records(task, 10, 3, changing)), everything)
    for allocation, estimate in list(zip(everything, estimates, strict=True))[::60]:
        departures = np.arange(1, 621)
        env = dg.make_env(task, interval={"events": 1})
        env.reset(seed=3)
        means = [env.step(allocation)[4]["episode_objective"] for _ in range(4 * len(departures))]
        assert np.isclose(means, estimate, rtol=1e-12, atol=0).any()  # a fresh run passes through it


def test_separate_parts_need_a_sum_of_paths_and_not_a_product():
    assert path_count(TASKS["parallel"].layout) == 4 * 13
    assert path_count(TWO_LINES.layout) == 2 * 28


def test_the_backlog_is_bounded_and_the_estimates_stay_right():
    # Held at one slot, the busy queue shows too few services for the larger allocations, which fall ever behind.
    task = dg.load_scenario("BufferAlloc-v0").held(0)
    history = records(task, 400, allocations=[[1, 5, 5, 5]] * 400)
    bounded, unbounded = resumed(history, backlog=500), resumed(history, backlog=10**6)
    assert bounded.parts[0].held <= 500 + len(history[-1].arrivals)
    assert unbounded.parts[0].held > 20_000
    allocations = np.array([[1, 5, 5, 5], [4, 4, 4, 4], [13, 1, 1, 1]])
    exact = [dg.exact(task, allocation) for allocation in allocations]
    assert values(bounded, allocations) == pytest.approx(exact, abs=0.006)  # 4 standard errors


def test_the_time_that_a_path_passes_over_does_not_count():
    task = dg.load_scenario("BufferAlloc-v0").held(0).with_options(objective="throughput")
    paths = resumed(records(task, 400, allocations=[[1, 5, 5, 5]] * 400), backlog=500)
    best = np.array([[13, 1, 1, 1]])
    assert values(paths, best)[0] == pytest.approx(dg.exact(task, best[0]), abs=0.016)  # 4 standard errors


def test_a_station_that_was_never_open_has_no_estimate_for_opening_it():
    paths = resumed(records(POOLS, 3, allocations=[[2, 2, 0]] * 3))
    closed, opened = values(paths, np.array([[2, 2, 0], [2, 2, 1]]))
    assert np.isfinite(closed) and np.isnan(opened)


def test_copies_of_the_paths_go_on_identically():
    *history, last = records(TWO_LINES, 5)
    paths = resumed(history)
    copies = [copy.deepcopy(paths), pickle.loads(pickle.dumps(paths))]
    for each in (paths, *copies):
        each.extend(last)
    for each in copies:
        np.testing.assert_array_equal(np.concatenate(each.terms()), np.concatenate(paths.terms()))
