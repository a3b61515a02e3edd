"""The work that is timed within one process."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from desalloc_gym.model import Allocation, Scenario, Span, Task, load_scenario, parse_scenario
from desalloc_gym.research.speed import peers
from desalloc_gym.research.speed.timing import Measurement, Work, compare
from desalloc_gym.sim import Record, Simulator, simulate
from desalloc_gym.whatif import what_if

CALL_CENTRE = parse_scenario(
    {
        "format": 1,
        "control": {"resource": "servers", "maximum": 40, "objective": "loss", "interval": "30min", "horizon": "1d"},
        "sources": {"calls": {"arrivals": {"law": "exponential", "rate": "100/30min"}, "next": "desk"}},
        "defaults": {"service": {"law": "exponential", "mean": 180}, "patience": {"law": "exponential", "mean": 120}},
        "stations": {"desk": {"slots": "unlimited", "within": 20}},
    }
)
SYSTEMS: tuple[
    tuple[str, Task, list[int], Callable[[float, int], tuple[int, float]], float, float], ...
] = (  # name, task, allocation, peer, its time, target
    ("buffer system, against SimPy", "BufferAlloc-v0", [4, 4, 4, 4], peers.simpy_buffer, 20_000, 670),
    ("buffer system, against cimba", "BufferAlloc-v0", [4, 4, 4, 4], peers.in_cimba("buffer"), 600_000, 18),
    ("buffer system, against Ciw", "BufferAlloc-v0", [4, 4, 4, 4], peers.ciw_buffer, 5_000, 1000),
    ("kanban line, against SimPy", "KanbanLine-v0", [1, 2, 2, 2, 1], peers.simpy_kanban, 12_000, 200),
    ("loss tandem, against SimPy", "LossTandem-v0", [26, 32], peers.simpy_tandem, 1_500, 170),
    ("loss tandem, against cimba", "LossTandem-v0", [26, 32], peers.in_cimba("tandem"), 40_000, 8),
    ("Erlang A, against SimPy", CALL_CENTRE, [11], peers.simpy_call_centre, 400_000, 100),
)


def simulation(rounds: int) -> Iterator[Measurement]:
    """Each side runs for about a tenth of a second, set-up included."""
    for name, task, allocation, peer, time, target in SYSTEMS:
        ours, theirs = _simulation(task, allocation, time * target), _peer(peer, time)
        yield compare(f"simulate, {name}", ours, theirs, "job", rounds, faster=target)


def stepping(rounds: int) -> Iterator[Measurement]:
    cartpole = _steps(gym.make("CartPole-v1"), [0, 1], 8_000)
    actions = [np.array([5, 4, 4, 3]), np.array([4, 4, 4, 4])]
    single = _steps(gym.make("BufferAlloc-v0"), actions, 3_200)
    yield compare("step of BufferAlloc-v0, against CartPole-v1", single, cartpole, "step", rounds, within=3)
    for task, count in (("BufferAlloc-v0", 1_600), ("KanbanLine-v0", 600), ("LossNetwork-v0", 300)):
        start = [load_scenario(task).layout.start] * 2
        read, plain = (_steps(gym.make(task), start, count, reading) for reading in (True, False))
        yield compare(
            f"step of {task} whose record is read, against a plain one", read, plain, "step", rounds, within=2
        )
    one, two = (_vector_steps(gym.make_vec("BufferAlloc-v0", 256, threads=threads), actions[1]) for threads in (1, 2))
    yield compare("256 copies on 2 threads, against one CartPole-v1", two, cartpole, "step", rounds, faster=2)
    yield compare("256 copies on 2 threads, against 1 thread", two, one, "step", rounds, faster=1.7)
    yield from _mixed_batches(20, rounds)


def what_ifs(rounds: int) -> Iterator[Measurement]:
    """The baseline is the quickest way to simulate an interval: a `step` with no record."""
    for name, task, interval, threads, calls, target in (
        ("what_if, 495 kanban allocations on 2 threads", "KanbanLine-v0", 500, 2, 20, 100),
        ("what_if, 455 buffer allocations on a long interval", "BufferAlloc-v0", 50_000, 1, 20, 5),
    ):
        scenario = load_scenario(task).held(0).with_options(interval=interval)
        start, every = scenario.layout.start, scenario.layout.space.all()
        env = gym.make("Allocation-v0", scenario=scenario.with_options(horizon=calls * interval))
        env.reset(seed=0)
        records = [env.step(start)[4]["record"] for _ in range(calls)]
        intervals = _steps(gym.make("Allocation-v0", scenario=scenario, record=False), [start, start], calls * target)
        estimates = _what_ifs(records, every, threads)
        yield compare(f"{name}, against simulating it", estimates, intervals, "interval", rounds, within=target)


def scaling(rounds: int) -> Iterator[Measurement]:
    for task, horizon in (("BufferAlloc-v0", 200_000), ("LossNetwork-v0", 2_000)):
        long, short = (_episode(task, scale * horizon) for scale in (10, 1))
        yield compare(f"10 times the horizon, {task}", long, short, "episode", rounds, within=11)
    for name, network, stations in (("parallel", _parallel, 20), ("line", _line, 20), ("loss ring", _ring, 100)):
        large, small = (_events(network(count)) for count in (10 * stations, stations))
        yield compare(f"{10 * stations:,} stations against {stations}, {name}", large, small, "event", rounds, within=2)


def _simulation(task: Task, allocation: list[int], time: float) -> Work:
    return lambda: simulate(task, allocation, time=time, regime=0).offered


def _peer(model: Callable[[float, int], tuple[int, float]], time: float) -> Work:
    return lambda: model(time, 0)[0]


def _steps(env: gym.Env[Any, Any], actions: list[Any], count: int, reading: bool = False) -> Work:
    """Resets are part of the work, for CartPole as for ours."""
    env.reset(seed=0)

    def work() -> float:
        for step in range(count):
            _, _, terminated, truncated, info = env.step(actions[step & 1])
            if reading:
                len(info["record"].services)  # to read one field makes them all
            if terminated or truncated:
                env.reset()
        return count

    return work


def _vector_steps(envs: gym.vector.VectorEnv[Any, Any, Any], action: Allocation) -> Work:
    """A quarter of an episode each time, so every round has a change of regime and every fourth a reset."""
    envs.reset(seed=0)
    actions = np.tile(action, (envs.num_envs, 1))

    def work() -> float:
        for _ in range(200):
            envs.step(actions)
        return 200 * envs.num_envs

    return work


def _mixed_batches(copies: int, rounds: int) -> Iterator[Measurement]:
    """Each round has new networks, the same for both sides, and runs one episode of each."""

    def episodes(batches: Iterator[list[Any]], seed: Iterator[int] | None = None) -> Work:
        def work() -> float:
            events = 0.0
            for envs in next(batches):
                if seed:
                    envs.reset(seed=next(seed))
                stay = np.zeros(envs.action_space.shape, np.float32)
                while not envs.step(stay)[3].any():
                    pass
                events += sum(own.batch.clock(row, "events") for own, row in envs._episodes.places())
            return events

        return work

    def started(task: str, seed: int, **options: Any) -> Any:
        envs = gym.make_vec(task, copies, **options)
        envs.reset(seed=seed)
        return envs

    seeds, options = range(0, (rounds + 1) * copies, copies), {"actions": "relative", "observe": "state", "threads": 1}
    for name, drawing in (("steps", False), ("steps and drawing the networks", True)):
        mixed = [started("AllocationFamily-v0", seed) for seed in seeds]
        unmixed = [[started("Allocation-v0", 0, scenario=s, **options) for s in envs.scenarios] for envs in mixed]
        ours = episodes(iter([envs] for envs in mixed), iter(seeds) if drawing else None)
        title = f"a mixed batch of {copies} networks, {name}, against a batch of each"
        yield compare(title, ours, episodes(iter(unmixed)), "event", rounds, within=2)


def _what_ifs(records: list[Record], allocations: Allocation, threads: int) -> Work:
    return lambda: len([what_if(record, allocations, threads=threads) for record in records])


def _episode(task: str, horizon: float) -> Work:
    env, start = gym.make(task, horizon=horizon, record=False), load_scenario(task).layout.start

    def work() -> float:
        env.reset(seed=0)
        while not env.step(start)[3]:
            pass
        return 1

    return work


def _events(scenario: Scenario) -> Work:
    simulator = Simulator(scenario)
    simulator.run(scenario.interval)

    def work() -> float:
        before = simulator.clock("events")
        simulator.run(scenario.interval)
        return simulator.clock("events") - before

    return work


def _network(resource: str, time: float, source: dict[str, Any], stations: dict[str, Any], **defaults: Any) -> Scenario:
    control = {"resource": resource, "maximum": 100, "objective": "throughput"}
    spans = {"interval": Span("time", time), "horizon": Span("time", time)}
    defaults["service"] = {"law": "exponential", "rate": 1}
    tables = {"control": control | spans, "defaults": defaults, "sources": {"jobs": source}, "stations": stations}
    return parse_scenario({"format": 1, **tables})


def _even_source(count: int, rate: float) -> dict[str, Any]:
    return {
        "arrivals": {"law": "exponential", "rate": rate * count},
        "next": {f"s{i}": 1 / count for i in range(count)},
    }


def _parallel(count: int) -> Scenario:
    return _network("slots", 2e6 / count, _even_source(count, 0.8), {f"s{i}": {} for i in range(count)}, slots=4)


def _line(count: int) -> Scenario:
    stations = {f"s{i}": {"next": f"s{i + 1}"} if i + 1 < count else {} for i in range(count)}
    return _network("slots", 6e6 / count, {"arrivals": "saturated", "next": "s0"}, stations, slots=2, when_full="block")


def _ring(count: int) -> Scenario:
    """About 18 busy servers at each station."""
    stations = {f"s{i}": {"next": {f"s{(i + 1) % count}": 0.5}} for i in range(count)}
    return _network("servers", 3e4 / count, _even_source(count, 10), stations, servers=24)
