"""`Live` on networks: it shows an agent what the environment shows on the same events."""

import json

import numpy as np
import pins
import pytest
import simpy
from hypothesis import assume, given, settings, strategies as st
from live.sensors import Sensors
from networks import constant, exponential, random_network, scenario

import desalloc_gym as dg
from desalloc_gym.agents.factories import Factory, Named
from desalloc_gym.model.features import OF_LAYOUT

EXAMPLES, CLOSED_EXAMPLES = range(50), range(8)


def closed_network(seed):
    """Two populations and an open stream, which share their stations and a pure delay."""
    rng = np.random.default_rng(seed)
    path = ["a", *rng.choice(["a", "b", "delay"], 3).tolist(), "a"]
    stations = {name: {"service": exponential(rng.uniform(2, 4)), "slots": "unlimited"} for name in "ab"}
    stations["a"] |= {"next": {"delay": 0.6, "scrap": 0.1}, "patience": exponential(0.2)}
    stations["delay"] = {"servers": "unlimited", "service": exponential(1), "next": {"b": 0.7}}
    sources = {
        "cards": {"arrivals": "saturated", "population": 3, "mix": {"part": 1}, "cost": 0.1},
        "carts": {"arrivals": "saturated", "population": 3, "next": "b"},
        "calls": {"arrivals": exponential(0.3), "next": "a"},
    }
    stations["b"]["next"] = {"a": 0.5}
    control = [{"resource": "servers", "maximum": 3}, {"maximum": 6}, {"maximum": 6, "startup": 2.5}]
    control = {"resource": "population", "minimum": 1} | [*control, {"budget": 6, "shrink": "wait"}][seed // 2 % 4]
    return scenario(sources, stations, classes={"part": {"path": path}}, objective="cost", **control)


def untied(network):
    return not any(each.name in ("deterministic", "empirical") for each in network.regimes[0].service)


def canonical(table, *ignored):
    """Events of one instant at different stations may come in any order."""
    names = [name for name in table.dtype.names if name not in ignored]
    return np.array(sorted(np.nan_to_num(table[names].tolist(), nan=-1).round(9).tolist()))


def assert_same(shown, record):
    layout = record.layout
    # Where a saturated source chooses among stations, no sensor sees where its next job is bound.
    hidden = any(source.saturated and len(source.targets) > 1 for source in layout.sources)
    for name in ("contents", "arrivals", "services", "routes", "waits"):
        ignored = {"contents": ["target"], "arrivals": ["stop"]}.get(name, []) * hidden
        assert canonical(getattr(shown, name), *ignored) == pytest.approx(canonical(getattr(record, name), *ignored)), (
            name
        )
    for name in record.counts.tallies.dtype.names:
        assert shown.counts.tallies[name] == pytest.approx(record.counts.tallies[name], abs=1e-9), name
    granted = [np.repeat(r.grants[["time", "entry"]], r.grants["units"]) for r in (shown, record)]
    assert canonical(granted[0]) == pytest.approx(canonical(granted[1]))
    assert (shown.usable.tolist(), shown.missed.sum()) == (record.usable.tolist(), record.missed.sum())
    assert shown.staffing.tolist() == record.staffing.tolist()


def check(network, seed, observe="state", save=None):
    env, rng, sensors = dg.make_env(network, observe=observe), np.random.default_rng(seed), Sensors(network, seed)
    live, names = dg.Live(Factory(Named("static"), {"observe": observe}), network), network.layout.stations
    env.reset(seed=seed)
    for step in range(4):
        allocation = network.layout.space.sample(rng)
        obs, reward, _, ended, info = env.step(allocation)
        record = info["record"]
        if info["reason"] and ended:
            return
        changes = record.staffing[len(network.layout.restaffed) :].tolist()
        staffing = [{"time": time, "station": names[station].name, "servers": n} for time, station, n in changes]
        live.update(sensors.rows(record), info["time"], allocation=allocation, staffing=staffing)
        assert_same(live.info["record"], record)
        assert live.observation == pytest.approx(obs, abs=1e-5) and live.reward == pytest.approx(reward, abs=1e-9)
        assert list(live.info) == list(info) and live.info["objective"] == pytest.approx(info["objective"], abs=1e-9)
        if save and step == 1:
            live.save(save)
            live = dg.Live(Factory(Named("static"), {"observe": observe}), network)
            live.restore(save)
        if ended:
            return


@pytest.mark.parametrize("seed", [seed for seed in EXAMPLES if untied(random_network(seed, everything=True))])
def test_record_observation_and_reward_are_the_environments_also_after_a_restart(seed, tmp_path):
    check(random_network(seed, everything=True), seed, save=tmp_path / "state.npz")


def test_those_networks_have_every_feature_but_decimal_times_and_move_costs():
    networks = [n for seed in EXAMPLES if untied(n := random_network(seed, everything=True))]
    networks += map(closed_network, CLOSED_EXAMPLES)
    assert set(OF_LAYOUT) - set().union(*(n.features for n in networks)) <= {"decimal times", "move costs"}


@pytest.mark.parametrize("seed", CLOSED_EXAMPLES)
def test_so_are_they_with_populations_and_paths_that_come_back(seed, tmp_path):
    check(closed_network(seed), seed, ("state", "what-if")[seed % 2], save=tmp_path / "state.npz")


@settings(max_examples=10)
@given(
    st.sampled_from(["slots", "servers"]),
    st.sampled_from(["loss", "loss-sum", "throughput"]),
    st.sampled_from([{"time": 30}, {"events": 300}, {"departures": 100}]),
    st.sampled_from([{"time": 4}, {"events": 40}]),
    st.sampled_from([0, 0.5]),
    st.sampled_from([exponential(1), constant(0.731)]),
)
def test_so_are_what_if_estimates_and_rewards_by_any_clock(resource, objective, horizon, interval, cost, service):
    assume(resource == "slots" or service["law"] == "exponential")  # servers that start together would end together
    stations = {name: {"servers": 1, "slots": 2, "service": service, "when_full": "block"} for name in "ab"}
    stations["a"] |= {"next": {"b": 0.8}, "service": exponential(1.5)}
    control = {"resource": resource, "budget": 4, "minimum": 1, "maximum": 3, "objective": objective, "move_cost": cost}
    control["budget"] -= 2 * (resource == "servers")
    sources = {"jobs": {"arrivals": exponential(1.2), "next": "a"}}
    check(scenario(sources, stations, horizon=horizon, interval=interval, **control), 1, observe="what-if")


class SimpyLine:
    """`KanbanLine-v0` in SimPy, which blocks after service. It takes its durations and routes from `inputs`."""

    def __init__(self, inputs, slots):
        self.env, self.inputs, self.slots, self.news = simpy.Environment(), inputs, slots, {}
        self.queues = {name: simpy.Store(self.env) for name in ("m1", *slots)}
        self.present, self.blocked = dict.fromkeys(self.queues, 0), {name: [] for name in self.queues}
        self.env.process(self.feed())
        for name in self.queues:
            self.env.process(self.machine(name))

    def tell(self, visit, **news):
        visit.update(news)
        self.news[visit["id"], visit["station"]] = visit

    def enter(self, part, name):
        self.blocked[name].append((part, admitted := self.env.event()))
        self.admit(name)
        return admitted

    def admit(self, name):
        while self.blocked[name] and self.present[name] < self.slots.get(name, 0) + 1:
            part, admitted = self.blocked[name].pop(0)
            self.present[name] += 1
            self.tell(visit := {"id": part, "station": name}, arrival=self.env.now)
            self.queues[name].put(visit)
            admitted.succeed()

    def feed(self):
        for part in range(10**9):
            yield self.enter(part, "m1")

    def machine(self, name):
        while True:
            visit = yield self.queues[name].get()
            self.tell(visit, start=self.env.now)
            yield self.env.timeout(self.inputs[name].pop(0) if self.inputs[name] else 1e9)
            onward = self.inputs["routes"].pop(0) if name == "m2" else {"m1": "m2", "m6": None}.get(name, "m6")
            self.tell(visit, end=self.env.now, next=onward)
            if onward:
                yield self.enter(visit["id"], onward)
            self.present[name] -= 1
            self.admit(name)

    def run(self, slots, until):
        self.slots = slots
        for name in slots:
            self.admit(name)
        while self.env.peek() <= until:
            self.env.step()
        rows, self.news = [dict(visit) for visit in self.news.values()], {}
        return rows


def test_marking_local_decides_beside_a_simpy_line_as_it_does_in_the_environment():
    env = dg.make_env("KanbanLine-v0", interval=150, horizon=3000)
    agent, (obs, info), steps, ended = dg.make_agent("marking-local", env), env.reset(seed=4), [], False
    agent.reset(seed=0)
    names = [station.name for station in dg.layout(env).stations]
    inputs = {name: [] for name in (*names, "routes")}
    while not ended:
        obs, _, _, ended, info = env.step(agent.act(obs, info))
        steps.append((info["allocation"].tolist(), info["time"]))
        for stop, _, duration in info["record"].services[np.isfinite(info["record"].services["duration"])].tolist():
            inputs[names[stop]].append(duration)
        inputs["routes"] += [names[target] for target in info["record"].routes["target"]]

    live = dg.Live("marking-local", "KanbanLine-v0")
    line = SimpyLine(inputs, live.allocation)
    for allocation, time in steps:
        assert list(live.allocation.values()) == allocation
        live.update(line.run(live.allocation, time), time)
    assert len({tuple(allocation) for allocation, _ in steps}) > 5


VISITS = [
    {"id": 1, "station": "m1", "arrival": 0, "start": 0, "end": 1},
    {"id": 1, "station": "m2", "arrival": 1, "start": 1, "end": 2},
]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"next": "m6"}, "no such link"),
        ({"next": "m3", "left": 1.5}, "in that order"),
        ({"next": "m3", "source": "parts"}, "does not feed"),
        ({"start": None, "end": None, "abandoned": 2}, "no patience"),
        ({"id": None}, "needs an id"),
        ({"class": "red"}, "no class"),
    ],
)
def test_a_report_that_does_not_fit_the_network_is_refused_and_changes_nothing(change, message):
    live = dg.Live("static", "KanbanLine-v0")
    with pytest.raises(ValueError, match=message):
        live.update([VISITS[0], VISITS[1] | change], 3)
    with pytest.raises(ValueError, match="never changes"):
        live.update([], 3, staffing=[{"time": 1, "station": "m1", "servers": 2}])
    live.update([VISITS[0], VISITS[1] | {"next": "m3"}], 3)
    assert live.info["record"].counts.tallies["blocked_time"].tolist() == [0, 1, 0, 0, 0, 0]


def test_a_stored_live_line_still_knows_the_part_that_was_blocked():
    path, live = pins.PINNED / "format-2" / "live.npz", dg.Live("marking-local", "KanbanLine-v0")
    live.restore(path)
    live.update([{"id": 1, "station": "m3", "arrival": 5, "start": 5}], 6)
    assert json.loads(np.load(path)["about"].item())["format"] == 2
    assert live.info["record"].counts.tallies["blocked_time"].tolist() == [0, 2, 0, 0, 0, 0]
    assert live.info["departures"].tolist() == [0, 1, 0, 0, 0, 0]


def test_a_stored_live_pool_knows_a_repeated_report_and_its_time_zone():
    path, live = pins.PINNED / "format-3" / "live.npz", dg.Live("kpa", "ServerPool-v0")
    live.restore(path)
    station = next(iter(live.allocation))
    ended = {"id": 1, "station": station, "arrival": "2024-03-31 01:59:55", "start": "2024-03-31 01:59:55"}
    going = {"id": 2, "station": station, "arrival": "2024-03-31 01:59:57", "start": "2024-03-31 01:59:57"}
    live.update([ended | {"duration": 1}, going | {"end": "2024-03-31 03:00:01"}], "2024-03-31 03:00:02")
    assert json.loads(np.load(path)["about"].item())["format"] == 3
    assert (live.info["time"], live.info["arrivals"].sum(), live.info["departures"].sum()) == (8, 0, 1)
    assert live.info["record"].services["duration"].tolist() == [4]
