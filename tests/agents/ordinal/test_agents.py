import copy
import pickle
from itertools import pairwise

import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.search.exhaustive import best_by_parts
from desalloc_gym.whatif.resumed import part_space

DESCENTS = ["twa-descent", "ordinal-descent"]
SEARCHES = ["twa-exhaustive", "marking-global", "marking-basic"]
AGENTS = [*DESCENTS, *SEARCHES, "marking-local"]
EAGER = {"ordinal-descent": {"step": 1}}


def exponential(rate):
    return {"law": "exponential", "rate": rate}


def network(stations, sources, resource="slots", objective="loss", **tables):
    budget = sum(station[resource] for station in stations.values())
    control = {"resource": resource, "objective": objective, "budget": budget}
    control |= {"interval": {"time": 100}, "horizon": {"time": 10**5}}
    return dg.parse_scenario({"format": 1, "control": control, "sources": sources, "stations": stations, **tables})


def parallel(shares, units=4, resource="slots"):
    names = [f"q{i}" for i in range(len(shares))]
    routes = {name: share / sum(shares) for name, share in zip(names, shares, strict=True)}
    stations = {name: {resource: units, "service": exponential(1.0)} for name in names}
    return network(stations, {"jobs": {"arrivals": exponential(float(sum(shares))), "next": routes}}, resource)


def line(machines):
    stations = {
        f"m{i}": {"slots": 2, "service": exponential(1 + i % 3), "when_full": "block"}
        | ({"next": f"m{i + 1}"} if i + 1 < machines else {})
        for i in range(machines)
    }
    return network(stations, {"parts": {"arrivals": "saturated", "next": "m0"}}, objective="throughput")


def overflow(count):
    stations = {f"s{i}": {"servers": 2, "service": exponential(1.0)} for i in range(count)}
    classes = {f"c{i}": {"path": [f"s{i}", f"s{(i + 1) % count}"], "visit": "first-free"} for i in range(count)}
    source = {"arrivals": exponential(0.3 * count), "mix": {name: 1 + 9 * (i < 5) for i, name in enumerate(classes)}}
    return network(stations, {"calls": source}, "servers", classes=classes)


def play(name, task, steps, seed=0, env_options=None, **options):
    """The info of the reset and of each step."""
    env = dg.make_env(task, **(env_options or {}))
    agent = dg.make_agent(name, env, **options)
    obs, info = env.reset(seed=seed)
    infos = [info]
    for _ in range(steps):
        obs, _, _, _, info = env.step(agent.act(obs, info))
        infos.append(info)
    return infos


def allocations(infos):
    return np.array([info["allocation"] for info in infos])


def decisions(infos):
    """Each record, with the allocation that was chosen on it."""
    return [(before["record"], after["allocation"]) for before, after in pairwise(infos[1:])]


@pytest.mark.parametrize(
    ("name", "method", "task"),
    [
        ("twa-exhaustive", "time-warping", "BufferAlloc-v0"),
        ("twa-exhaustive", "time-warping", "KanbanLine-v0"),
        ("twa-exhaustive", "time-warping", "TransferService0-v0"),  # which allows far more units than it has jobs
        ("marking-global", "marking", "BufferAlloc-v0"),
        ("marking-global", "marking", "KanbanLine-v0"),
        ("marking-global", "marking", "TransferService0-v0"),
    ],
)
def test_a_search_takes_the_best_estimate_and_of_equals_the_nearest(name, method, task):
    for record, chosen in decisions(play(name, task, 4)):
        space = record.layout.space
        gains = record.layout.objective.sign * dg.what_if(record, space.all(), method=method)
        best = space.all()[gains >= gains.max() - 1e-12]
        assert chosen.tolist() in best.tolist()
        assert space.moved(record.allocation, chosen) == space.moved(record.allocation, best).min()


@pytest.mark.parametrize("task", ["KanbanLine-v0", "BufferAlloc-v0", "LossTandem-v0"])
def test_marking_local_takes_the_best_within_one_move(task):
    infos = play("marking-local", task, 6)
    for record, chosen in decisions(infos):
        near = np.vstack([record.allocation, record.layout.neighbours(record.allocation)])
        best = record.layout.objective.argbest(dg.what_if(record, near, method="marking"))
        assert chosen.tolist() == near[best].tolist()
    assert np.diff(allocations(infos), axis=0).any()


def test_screening_the_neighbours_loses_nothing_where_stations_are_separate():
    task = parallel([1.2, 0.9, 0.8, 0.7, 0.6, 0.5, 0.3], units=2)
    for record, chosen in decisions(play("marking-local", task, 8, neighbours=4)):
        near = np.vstack([record.allocation, record.layout.neighbours(record.allocation)])
        least = dg.what_if(record, near, method="marking").min()
        assert dg.what_if(record, chosen, method="marking") == pytest.approx(least)


@pytest.mark.parametrize("moves", [1, 3])
def test_twa_descent_makes_a_few_moves_that_each_lower_the_estimate(moves):
    made = []
    for record, chosen in decisions(play("twa-descent", "BufferAlloc-v0", 30, moves=moves)):
        made.append(record.layout.space.moved(record.allocation, chosen))
        before, after = dg.what_if(record, [record.allocation, chosen])
        assert after < before if made[-1] else after == before
    assert max(made) == moves and min(made) == 0
    assert chosen[0] >= 9


def test_ordinal_descent_gets_from_the_worst_start_to_the_optimum():
    held = allocations(play("ordinal-descent", "BufferAllocSymmetric-v0", 2000))
    assert held[0].tolist() == [19, 1, 1, 1, 1, 1]
    assert held[-1].tolist() == [4] * 6


@pytest.mark.parametrize(("longest", "ends"), [(10**6, [1, 3, 6, 10]), (6_000, [1, 3, 5, 7, 9])])
def test_ordinal_descent_moves_only_at_the_ends_of_growing_windows(longest, ends):
    held = allocations(play("ordinal-descent", "BufferAllocSymmetric-v0", 11, longest=longest))
    assert np.flatnonzero(np.diff(held, axis=0).any(axis=1)).tolist() == ends


def test_ordinal_descent_decides_the_same_however_its_windows_are_cut():
    coarse = allocations(play("ordinal-descent", "BufferAllocSymmetric-v0", 200))
    fine = play("ordinal-descent", "BufferAllocSymmetric-v0", 800, env_options={"interval": 750})
    assert (allocations(fine)[::4] == coarse).all()


def test_marking_basic_uses_all_the_data_so_far():
    chosen = allocations(play("marking-basic", "KanbanLineSteady-v0", 21))[-1]
    assert chosen.tolist() in ([1, 0, 0, 4, 3], [1, 0, 0, 3, 4])
    # Just after a change the first regime still counts, when the global scheme has already given up on m5.
    basic, fresh = (allocations(play(name, "KanbanLine-v0", 23))[-1] for name in ("marking-basic", "marking-global"))
    assert basic[3] > fresh[3]


def test_marking_basic_starts_afresh_after_a_gap_in_the_records():
    env = dg.make_env("BufferAlloc-v0")
    infos = play("static", "BufferAlloc-v0", 5)
    interrupted, fresh = (dg.make_agent("marking-basic", env) for _ in range(2))
    interrupted.act(None, infos[1])
    assert interrupted.act(None, infos[5]).tolist() == fresh.act(None, infos[5]).tolist()


@pytest.mark.parametrize("seed", range(20))
def test_the_best_by_parts_is_the_best_of_all(seed):
    rng, layout = np.random.default_rng(seed), parallel([1] * 5, units=2).layout
    everything, parts, total = layout.space.all(), [], 0
    for entries in np.split(rng.permutation(5), [2, 3]):
        ways = part_space(layout.space, entries).all()[:, :-1]
        table = rng.random((11,) * len(entries))
        parts.append((entries, ways, table[tuple(ways.T)]))
        total += table[tuple(everything[:, entries].T)]
    assert best_by_parts(layout, parts, layout.space.sample(rng)).tolist() == everything[total.argmin()].tolist()


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("resource", ["slots", "servers"])
def test_a_station_to_which_nothing_came_keeps_its_units(name, resource):
    held = allocations(play(name, parallel([3, 0.1, 0], 3, resource), 12, **EAGER.get(name, {})))
    assert (held[:, 2] == 3).all()
    assert held[-1, 0] > 3


@pytest.mark.parametrize("name", AGENTS)
def test_an_agent_can_be_copied_and_reset(name):
    env = dg.make_env("BufferAlloc-v0", actions="move")
    agent, episodes = dg.make_agent(name, env), []
    for _ in range(2):
        obs, info = env.reset(seed=0)
        agent.reset(seed=0)
        episodes.append([])
        for step in range(20):
            agent = [copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))][step % 2] if episodes[1:] else agent
            obs, _, _, _, info = env.step(agent.act(obs, info))
            episodes[-1].append(info["allocation"].tolist())
    assert episodes[0] == episodes[1]
    assert episodes[0][-1][0] > 4


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("shape", ["parallel", "line", "overflow"])
def test_on_a_large_network_an_agent_moves_or_refuses(name, shape):
    task = {
        "parallel": lambda: parallel([1.1, 0.3] * 32),
        "line": lambda: line(20).with_options(interval=1000),
        "overflow": lambda: overflow(100),
    }
    if name in SEARCHES and shape != "parallel":
        with pytest.raises(dg.NotApplicable, match="limit"):
            play(name, task[shape](), 0)
    else:
        assert np.diff(allocations(play(name, task[shape](), 4, **EAGER.get(name, {}))), axis=0).any()


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("twa-descent", "moves"),
        ("ordinal-descent", "step"),
        ("marking-local", "neighbours"),
        ("marking-basic", "backlog"),
    ],
)
def test_a_bad_option_is_refused_by_name(name, option):
    with pytest.raises(ValueError, match=f"{option} must be a whole number"):
        play(name, "BufferAlloc-v0", 0, **{option: 0})


@pytest.mark.parametrize(
    ("name", "task", "least"),
    [
        ("twa-descent", "BufferAlloc-v0", 0.85),
        ("twa-exhaustive", "BufferAlloc-v0", 0.9),
        ("marking-local", "KanbanLine-v0", 0.7),
    ],
)
def test_an_agent_earns_most_of_the_oracles_gain(name, task, least):
    assert dg.evaluate(name, task, seeds=[0, 1, 2]).score > least
