"""Marking where classes share a server, each with a queue of its own (Martinelli et al. 2000, Algorithm 2)."""

import math
from collections import deque

import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.sim.kernel.state import SERVING, WAITING
from desalloc_gym.whatif import Estimator

SCHEDULES = ["priority", "random"]
ALLOCATIONS = [[2, 2, 2], [6, 0, 0], [0, 1, 5], [1, 4, 1], [9, 9, 9]]


def cell(schedule):
    own = {
        name: {"slots": 2, "service": {"law": "exponential", "rate": rate}}
        | ({"priority": 3 - rate} if schedule == "priority" else {"share": rate})
        for name, rate in zip("abc", (1, 2, 3), strict=True)
    }
    return dg.parse_scenario(
        {
            "format": 1,
            "control": {
                "resource": "slots",
                "budget": 6,
                "objective": "loss",
                "interval": {"time": 100},
                "horizon": {"time": 10**5},
            },
            "sources": {"parts": {"arrivals": {"law": "exponential", "rate": 2.0}, "mix": dict.fromkeys(own, 1)}},
            "classes": {name: {"path": ["cell"]} for name in own},
            "stations": {"cell": {"schedule": schedule, "classes": own}},
        }
    )


def record_of(schedule, seed, interval=0, allocation=(2, 2, 2)):
    env = dg.make_env(cell(schedule))
    env.reset(seed=seed)
    return [env.step(allocation)[4]["record"] for _ in range(interval + 1)][-1]


def algorithm_2(record, slots, schedule, observed):
    """The services begun, as (class, start), the moment of stopping, and how often the recorded class had no job."""
    busy = record.contents[record.contents["activity"] == SERVING]
    begun = record.services[len(busy) :]
    durations = [deque([*begun["duration"][begun["stop"] == c], math.nan]) for c in range(3)]  # NaN is the mark
    choices, arrivals = deque(begun["stop"].tolist()), deque(record.arrivals[["time", "stop"]].tolist())
    waiting, due, services, substitutes = [], math.inf, [], 0  # `waiting` holds classes, oldest first
    if observed:
        waiting = record.contents["stop"][record.contents["activity"] == WAITING].tolist()
        due = record.services["start"][0] + record.services["duration"][0] if len(busy) else math.inf
    while (now := min(due, arrivals[0][0] if arrivals else math.inf)) <= record.end:
        if now == due:
            due = math.inf
        elif waiting.count(arriving := arrivals.popleft()[1]) < slots[arriving] + (due == math.inf):
            waiting.append(arriving)
        if due < math.inf or not waiting:
            continue
        marked = {c for c in waiting if math.isnan(durations[c][0])}  # the paper's set F
        if schedule == "priority":
            chosen = max(waiting)
        elif not choices:
            assert marked  # so the paper, too, stops when the choices run out
            return services, now, substitutes
        elif (chosen := choices.popleft()) not in waiting:
            chosen, substitutes = waiting[0], substitutes + 1
        if chosen in marked:
            return services, now, substitutes
        waiting.remove(chosen)
        services.append((chosen, now))
        due = now + durations[chosen].popleft()
    return services, record.end, substitutes


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("start", ["empty", "observed"])
def test_paths_and_where_they_stop_follow_the_papers_algorithm(schedule, start):
    stopped_early = substitutes = 0
    for seed in range(8):
        record = record_of(schedule, seed, interval=1)
        for slots in ALLOCATIONS:
            services, end, substituted = algorithm_2(record, slots, schedule, start == "observed")
            path = Estimator(record, "marking", start).path(slots)
            starts = path.services["start"]
            assert path.services[(record.start < starts) & (starts < end)][["stop", "start"]].tolist() == services
            assert path.end == end
            stopped_early, substitutes = stopped_early + (end < record.end - 5), substitutes + substituted
    assert stopped_early >= 8
    assert (substitutes > 0) == (schedule == "random")


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_allocation_in_force_retraces_the_observed_path_from_the_observed_state(schedule):
    record = record_of(schedule, 1, interval=2)
    assert len(record.contents) > 1
    path = Estimator(record, "marking", "observed").path(record.allocation)
    assert path.services.tobytes() == record.services.tobytes()
    assert (
        Estimator(record, "marking", "empty").path(record.allocation).services[:5].tolist()
        != path.services[:5].tolist()
    )


@pytest.mark.parametrize("slots", ALLOCATIONS[1:4])
def test_under_priority_a_path_is_the_start_of_a_fresh_run(slots):
    path, fresh = Estimator(record_of("priority", 2), "marking").path(slots), record_of("priority", 2, allocation=slots)
    done = len(path.services) - 1
    assert done > 50
    assert path.services[:done].tolist() == fresh.services[:done].tolist()


@pytest.mark.parametrize(("schedule", "error"), [("priority", 0.012), ("random", 0.04)])
def test_estimates_rank_the_allocations_as_fresh_runs_do(schedule, error):
    """0.012 is 4 standard errors. Recorded choices depend on who was waiting, which adds a bias of up to 0.03."""
    task = cell(schedule).with_options(interval=50_000)
    env = dg.make_env(task)
    env.reset(seed=0)
    everything = task.layout.space.all()
    estimates = dg.what_if(env.step([2, 2, 2])[4]["record"], everything, method="marking")
    fresh = np.array([dg.simulate(task, slots, time=100_000, seed=1).objective for slots in everything])
    assert np.abs(estimates - fresh).max() < error
    assert estimates.argmin() == fresh.argmin()


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("start", ["empty", "observed"])
def test_estimates_do_not_depend_on_the_number_of_threads(schedule, start):
    record = record_of(schedule, 3, interval=1)
    allocations = np.random.default_rng(0).integers(12, size=(400, 3))  # enough work to wake every thread
    one, *others = (dg.what_if(record, allocations, method="marking", start=start, threads=n) for n in (1, 2, 5))
    assert len(set(one.tolist())) > 100
    assert all(other.tolist() == one.tolist() for other in others)
