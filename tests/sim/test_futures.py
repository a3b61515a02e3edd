import numpy as np
import pytest
from networks import constant, one_station, scenario

import desalloc_gym as dg
from desalloc_gym.sim.futures import CHOICES, Arrivals, Futures, Rollouts, jobs_present


def begun(task, length, allocation, arrivals, duration, due):
    env, ways = dg.make_env(task, interval=length), np.arange(len(allocation))
    env.reset(seed=0)
    record, rollouts = env.step(allocation)[4]["record"], Rollouts(task.layout)
    tables = np.full((1, 10**4), duration / length), np.ones((len(ways), 1)), np.full((2 * len(ways), CHOICES), -1)
    present = *jobs_present(record, length), np.array(due), task.layout.startup / length
    rollouts.begin(record, Futures(arrivals, ways, ways, 0 * ways, *tables, *present, 0), length)
    return rollouts


def test_a_future_goes_on_from_the_queue_and_the_units_on_their_way():
    """Seven jobs wait, the one in service ends at 13, and two servers come then."""
    task = one_station(constant(1), constant(4), slots="unlimited", resource="servers", objective="wait", startup=13.0)
    nothing = Arrivals(np.zeros((1, 1, 1), np.int64), np.zeros(0))
    rollouts = begun(task, 10.5, [3], nothing, 4.0, [[0.0, 2.5 / 10.5, 2.5 / 10.5]])
    waits = rollouts.costs(np.array([[3], [1]]), np.full((2, 1), 99), np.arange(1))[:, 0]
    assert waits == pytest.approx([7 * 2.5 + 4 * 4 + 1 * 4, 7 * 2.5 + 6 * 4 + 5 * 4])


def test_by_the_feedback_rule_a_full_queue_borrows_vacant_slots_down_to_its_gap():
    """Station `a` is full, and gets a job in each of four intervals. Station `b` has four vacant slots."""
    sources = {"x": {"arrivals": constant(0.4), "next": "a"}, "y": {"arrivals": constant(99), "next": "b"}}
    stations = {"a": {"slots": 1, "service": constant(50)}, "b": {"slots": 4, "service": constant(50)}}
    arrivals = Arrivals(np.tile([[[1, 0]]], (4, 1, 1)), np.full(4, 0.5))
    rollouts = begun(scenario(sources, stations, budget=5), 1.0, [1, 4], arrivals, 50.0, np.zeros((2, 0)))
    gaps = np.array([[99, 99], [4, 4], [3, 3], [1, 1]])
    assert rollouts.costs(np.tile([1, 4], (4, 1)), gaps, np.arange(1))[:, 0].tolist() == [4, 3, 2, 1]
    assert [rollouts.by_rule(np.array([1, 4]), own).tolist() for own in gaps[:2]] == [[1, 4], [2, 3]]
