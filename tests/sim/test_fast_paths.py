"""Each faster path gives the results of the general event loop."""

from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import constant, exponential, random_distribution, random_shares, scenario

import desalloc_gym as dg
from desalloc_gym.model import Objective, Span, Trace
from desalloc_gym.model.features import FEATURES, MOVES, Supports, objectives
from desalloc_gym.model.figures import TALLIES
from desalloc_gym.model.schedule import Schedule
from desalloc_gym.sim import Simulator, batch
from desalloc_gym.sim.fast.selection import GENERAL, SERVER_POOLS, new_departure_times, shape_of
from desalloc_gym.whatif import Estimator, estimates

UNWEIGHED = " ".join(set(TALLIES).difference(*(objective.above for objective in Objective)))
ANY_NEW_OBJECTIVE = set(objectives(UNWEIGHED, "").split(", "))  # no scenario can have these yet


def parallel(seed, add=None):
    rng = np.random.default_rng(seed)
    names, ties = [f"q{i}" for i in range(rng.integers(1, 7))], rng.random() < 0.4
    times = partial(random_distribution, rng, ties=ties)
    stations = {name: {"slots": 2, "weight": 2, "service": times(rng.uniform(0.3, 3))} for name in names}

    def traffic():
        return {"jobs": {"arrivals": times(rng.uniform(0.2, 1)), "next": random_shares(rng, names)}}

    changes = [
        {"at": {"time": at}, "sources": traffic(), "stations": {"q0": {"service": times(1)}}} for at in (20, 33.5)
    ]
    control = {
        "objective": str(rng.choice(["loss", "loss-sum"])),
        "maximum": 12,
        "stations": names[: rng.integers(1, 9)],
    }
    return built(traffic(), stations, changes, control, add)


def flow(seed, add=None):
    rng = np.random.default_rng(seed)
    front, back = ([f"{side}{i}" for i in range(rng.integers(1, 4))] for side in "fz")
    bank = [f"b{i}" for i in range(rng.choice([0, 2, 3]))]
    ties = rng.random() < 0.4

    def service():
        return (
            {"law": "empirical", "values": [0.5, 1.0, 2.0]}
            if ties
            else random_distribution(rng, rng.uniform(0.5, 2), ties=False)
        )

    def split():
        return dict(zip(bank, rng.dirichlet(np.ones(len(bank))).tolist(), strict=True)) if bank else back[0]

    onward = dict(pairwise(front)) | {front[-1]: split()} | dict.fromkeys(bank, back[0]) | dict(pairwise(back))
    names = rng.permutation(front + bank + back).tolist()
    stations = {name: {"service": service(), "next": onward.get(name, {}), "when_full": "block"} for name in names}
    moments = [{"time": 20}, {"time": 33.5}] if seed % 2 else [{"departures": 7}, {"departures": 30}]
    changes = [{"at": at, "stations": {front[-1]: {"next": split(), "service": service()}}} for at in moments]
    spans = {
        "interval": [{"time": 30}, {"departures": 20}, {"departures": 1}][rng.integers(3)],
        "horizon": {"time": 1e4},
    }
    source = {"parts": {"arrivals": "saturated", "next": "f0"}}
    return built(source, stations, changes, {"objective": "throughput", "maximum": 4, **spans}, add)


def pools(seed, add=None, slots=(0, 0, 1, 5)):
    """Classes that take paths through stations of several servers, or try them in turn."""
    rng = np.random.default_rng(seed)
    names, ties = [f"s{i}" for i in rng.permutation(rng.integers(1, 6))], rng.random() < 0.4
    visit = {"visit": "first-free"} if seed % 2 else {}

    def times(mean):
        ticks = {"law": "empirical", "values": [mean, 2 * mean, 3 * mean] + [0.0] * bool(visit)}
        return ticks if ties else random_distribution(rng, mean, ties=False)

    def station():
        sizes = {"servers": int(rng.integers(1, 12)), "slots": int(rng.choice(slots))}
        return sizes | {"service": times(rng.choice([0.5, 1, 2])), "schedule": str(rng.choice(["arrival", "priority"]))}

    def path():
        return [names[i] for i in sorted(rng.permutation(len(names))[: rng.integers(1, 4)])]

    paths = [*(path() for _ in range(rng.integers(4))), names]
    classes = {f"k{i}": {"path": path, **visit} for i, path in enumerate(paths)}
    shares = dict(zip(classes, rng.dirichlet(np.ones(len(classes))).tolist(), strict=True))
    sources = {"jobs": {"arrivals": times(0.25), "mix": shares}}
    changes = [{"at": {"time": at}, "stations": {names[0]: {"service": times(1)}}} for at in (20, 33.5)]
    control = {"resource": "servers", "minimum": 0, "maximum": 12, "objective": "loss", "classes": classes}
    return built(sources, {name: station() for name in sorted(names)}, changes, control, add)


def losses(seed, add=None):
    return pools(seed, add, slots=[0])


def waits(seed):
    """Pools whose jobs have deadlines and may abandon. Those that try them in turn come last to an unlimited queue."""
    rng = np.random.default_rng(seed)
    names, ties = [f"s{i}" for i in range(rng.integers(1, 4))], rng.random() < 0.5
    tick = rng.choice([0.5, 0.1])

    def times(mean):
        ticks = {"law": "empirical", "values": [tick * mean * n for n in range(5)]}
        return ticks if ties else random_distribution(rng, 2 * tick * mean, ties=False)

    def station():
        if rng.random() < 0.3:
            queue = {"slots": int(rng.integers(4))}
        else:
            queue = {"slots": "unlimited", "patience": times(rng.choice([1, 4]))}
        deadline = {"within": float(tick * rng.integers(4))} if rng.random() < 0.7 else {}
        return queue | deadline | {"service": times(2), "schedule": str(rng.choice(["arrival", "priority"]))}

    stations = {name: station() for name in names}
    finite = [name for name in names if "patience" not in stations[name]]
    paths = [[name] for name in names] + [[*finite, name] for name in names if name not in finite]
    classes = {f"k{i}": {"path": path, "visit": "first-free"} for i, path in enumerate(paths)}
    sources = {"jobs": {"arrivals": times(0.5), "mix": dict.fromkeys(classes, 1 / len(classes))}}
    changes = [{"at": {"time": at}, "stations": {names[0]: {"service": times(1)}}} for at in (200, 3_333.5)]
    control = {"resource": "servers", "minimum": 0, "maximum": 4, "objective": "service-level", "classes": classes}
    return scenario(sources, stations, changes=changes, interval={"time": 1_100}, horizon={"time": 2e4}, **control)


def built(sources, stations, changes, control, feature):
    """The network, changed so that it has one more feature."""
    source, (first, *_, last) = next(iter(sources.values())), [*sorted(stations)] * 2
    own = {"c": {"next": {first: 1}, "reward": 1}}
    tables = {
        "sources": sources,
        "control": control,
        "source": source,
        "first": stations[first],
        "last": stations[last],
    }
    extra = {"x": {"arrivals": exponential(0.5), "mix": {"c": 1}}}
    with_class = {"sources": extra, "control": {"classes": own}}
    edits = {
        "allocated servers": {"control": {"resource": "servers", "minimum": 1}},
        "several servers": {"first": {"servers": 2}},
        "outside arrivals": {"source": {"arrivals": exponential(1)}},
        "saturated sources": {"sources": {"x": {"arrivals": "saturated", "next": last}}},
        "several sources": {"sources": {"x": {"arrivals": exponential(0.5), "next": last}}},
        "onward routing": {"last": {"next": {last: 0.3}}},
        "scrap": {"last": {"next": {"scrap": 0.3}}},
        "overflow": {"sources": extra, "control": {"classes": {"c": {"path": [first, last], "visit": "first-free"}}}},
        "classes that share a station": with_class,
        "class queues": with_class | {"first": {"classes": {"c": {"slots": 1}}}},
        "priorities": {"first": {"schedule": "priority"}},
        "random scheduling": {"first": {"schedule": "random"}},
        "start-up times": {"control": {"startup": 3.0}},
        "move costs": {"control": {"move_cost": 0.5}},
        "decimal times": {"last": {"service": constant(0.1)}},
        "modulated arrivals": {"source": {"arrivals": {"law": "mmpp", "rates": [0.2, 3.0], "switch_rate": 0.5}}},
        "instant service": {"last": {"service": {"law": "empirical", "values": [0.0, 1.0]}}},
        "breakdowns": {"last": {"breakdowns": {"uptime": 3.0, "repair": 1.0}}},
        "an objective in spend": with_class | {"control": {"classes": own, "objective": "profit"}},
        "patience": {"last": {"patience": exponential(1), "slots": 2}},
        "deadlines": {"last": {"within": 0.5, "slots": 2}},
        "unlimited queues": {"last": {"slots": "unlimited"}, "control": {"stations": [first]}},
        "unlimited servers": {"last": {"servers": "unlimited"}, "control": {"stations": [first]}},
        "populations": {"source": {"arrivals": "saturated", "population": 2}},
        "re-entrant paths": {"sources": extra, "control": {"classes": {"c": {"path": [first, first]}}}},
        "several jobs per unit": {"control": {"jobs_per_unit": 2}},
        "an objective in offered": {"control": {"objective": "service-level"}},
        "an objective in waiting_time": {"control": {"objective": "cost"}, "last": {"prices": {"present": 1}}},
        "an objective in exits": {"control": {"objective": "throughput"}},
        "an objective in lost": {"control": {"objective": "loss"}},
    }
    edits["an objective in entered"] = edits["an objective in spend"]
    edits["an objective in repeats"] = edits["an objective in offered"]
    for tally in ("late", "serving_time", "blocked_time"):
        edits[f"an objective in {tally}"] = edits["an objective in waiting_time"]
    for change in changes if feature in ("populations", "allocated populations") else ():
        change.pop("sources", None)
    edits["allocated populations"] = edits["populations"] | {
        "control": {"resource": "population", "stations": None, "minimum": 1}
    }
    if feature in ("own routes", "saturated logs") and len(changes[0].get("sources", ())) == 0:
        visits = np.arange(400)
        del source["next"]
        source["log"] = Trace.of_visits(visits // 2, visits % len(stations), visits % 3 + 0.5, visits)
    if feature in ("unlimited queues", "unlimited servers", "patience") and first == last:
        feature = None
    if feature == "staffing changes" and changes[0]["at"].keys() == {"time"}:
        changes[0]["stations"][last] = {"servers": 2}
    for station in stations.values() if feature == "blocking" else ():
        station["when_full"] = "block"
    for table, edit in edits.get(feature, {}).items():
        tables[table].update(edit)
    network = scenario(sources, stations, changes=changes, **control)
    if feature == "units that move once vacant":
        budget = int(network.layout.start.sum())
        return scenario(sources, stations, changes=changes, **control, shrink="wait", budget=budget)
    if feature == "logs" and not network.layout.sources[0].saturated:
        log = Trace(np.arange(1.0, 200), np.tile([0.5, 3.0, 1.5], 67)[:199], None)
        return replace(network, schedule=Schedule((replace(network.regimes[0], arrivals=(log,)),)))
    return network


def assert_same_runs(network, seed):
    """Returns whether a fast path ran."""
    spaces = []

    def kept(*arguments, **options):
        spaces.append(new_departure_times(*arguments, **options))
        return spaces[-1]

    with patch.object(batch, "new_departure_times", kept):
        compare_runs(network, seed)
    return any(times.leaves.any() for times in spaces)  # which only a fast path writes


def compare_runs(network, seed):
    allocation = network.layout.space.sample(np.random.default_rng(seed))
    tuned, general = Simulator(network), Simulator(network, tuned=False)
    tuned.reset(seed, allocation)
    general.reset(seed, allocation)
    for span in ({"time": 20}, {"events": 7}, {"time": 0.01}, {"time": 3_000}, {"departures": 1_500}):
        ours, theirs = (simulator.run(Span.parse(span)).tallies for simulator in (tuned, general))
        rounded = ["serving_time"] * (shape_of(network) >= SERVER_POOLS)
        rounded += ["waiting_time"] * ("patience" in network.features)
        exact = [name for name in ours.dtype.names if name not in rounded]
        assert ours[exact].tolist() == theirs[exact].tolist()
        for name in rounded:
            assert ours[name] == pytest.approx(theirs[name], rel=1e-12)
        assert tuned.clock("events") == general.clock("events")


def assert_same_estimates(network, seed):
    """Returns whether the whole-interval estimates did without the event loop."""
    env, rng = dg.make_env(network), np.random.default_rng(seed)
    env.reset(seed=seed)
    space, fast = dg.layout(env).space, []
    for _ in range(3):
        record = env.step(space.sample(rng))[4]["record"]
        allocations = rng.integers(0, space.high + 1, (rng.integers(4, 40), len(space)))
        for method, start in product(("marking", "time-warping"), ("empty", "observed")):
            tuned, general = Estimator(record, method, start), Estimator(record, method, start)
            general.tuned = False
            with patch.object(estimates, "replay", wraps=estimates.replay) as event_loop:
                values = tuned.values(allocations)
            assert values.tolist() == general.values(allocations).tolist()
        fast.append(not event_loop.called)
    return all(fast)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from([parallel, flow, pools, waits]))
def test_the_recursions_simulate_as_the_event_loop_does(seed, shape):
    assert assert_same_runs(shape(seed), seed)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from([parallel, flow, pools, waits]))
def test_a_step_is_the_same_with_and_without_a_record(seed, shape):
    plain, recorded = (dg.make_env(shape(seed), record=record, observe="state") for record in (False, True))
    plain.reset(seed=seed)
    recorded.reset(seed=seed)
    plain.action_space.seed(seed)
    for _ in range(10):
        action = plain.action_space.sample()
        (*ours, info), (*theirs, full) = plain.step(action), recorded.step(action)
        assert full["record"].end == info["time"]  # once one is read, every step records
        assert all(map(np.array_equal, [*ours, *info.values()], [*theirs, *(full[key] for key in info)]))


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from([parallel, flow]), st.sampled_from([None, "breakdowns"]))
def test_the_recursions_write_the_records_of_the_event_loop(seed, shape, feature):
    with patch(f"{__name__}.random_distribution", lambda rng, mean, ties: exponential(1 / mean)):
        network = shape(seed, feature).with_options(interval=[None, {"time": 0.3}, {"time": 2_500}][seed % 3])
    tuned = gym.make_vec("Allocation-v0", 1, scenario=network, record=True)
    with patch.object(batch, "recording_shape_of", lambda scenario: GENERAL):
        general = gym.make_vec("Allocation-v0", 1, scenario=network, record=True)
    tuned.reset(seed=seed)
    general.reset(seed=seed)
    tuned.action_space.seed(seed)
    for _ in range(12):
        action = tuned.action_space.sample()
        ours, theirs = (envs.step(action)[4]["record"][0] for envs in (tuned, general))
        assert ours == theirs and ours.counts.tallies.tolist() == theirs.counts.tallies.tolist()
    assert tuned._episodes.batch.departure_times[0].leaves.any() == ("general service" not in network.features)


def test_a_queue_that_outgrows_the_recursion_goes_on_in_the_event_loop():
    desk = {"servers": 1, "slots": "unlimited", "within": 5.0, "service": exponential(1)}
    sources = {"jobs": {"arrivals": exponential(3), "next": "desk"}}
    network = scenario(sources, {"desk": desk}, resource="servers", minimum=1, maximum=1, objective="service-level")
    assert assert_same_runs(network, 0)  # in which it grows to 6,000


@pytest.mark.parametrize("seed", [1, 3, 5, 7])
def test_a_log_with_ties_runs_through_pools_of_servers_as_in_the_event_loop(seed):
    network, rng = pools(seed), np.random.default_rng(seed)
    log = Trace(np.sort(rng.integers(0, 8_000, 9_000) / 4), rng.integers(0, 30, 9_000) / 10, None)
    regime = replace(network.regimes[0], arrivals=(log,))
    layout = replace(network.layout, decimal_times=seed > 4)
    assert assert_same_runs(replace(network, layout=layout, schedule=Schedule((regime,))), seed)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from([parallel, flow, losses]))
def test_tuned_replays_estimate_as_the_event_loop_does(seed, shape):
    assert assert_same_estimates(shape(seed), seed)


@pytest.mark.parametrize("feature", sorted(FEATURES - ANY_NEW_OBJECTIVE))
def test_with_any_feature_a_fast_path_declines_or_agrees(feature):
    networks = [(shape(seed, feature), seed) for seed in range(6) for shape in (parallel, flow)]
    networks = [(network, seed) for network, seed in networks if feature in network.features]
    assert networks
    for network, seed in networks:
        took = assert_same_runs(network, seed)
        assert took == (shape_of(network) != GENERAL) or feature == "modulated arrivals"  # declined once it is met
        assert_same_estimates(network, seed)


OF_LOSSES = Supports(
    MOVES,
    "blocking, random scheduling, several sources, saturated sources, several jobs per unit, patience, deadlines",
    "logs, decimal times, instant service, an objective in serving_time, an objective in repeats",
)


@pytest.mark.parametrize("feature", sorted(OF_LOSSES.features))
def test_with_another_feature_the_replay_of_losses_declines_or_agrees(feature):
    for seed in range(4):
        network = losses(seed, feature)
        assert feature in network.features
        assert_same_estimates(network, seed)
