"""The benchmark's systems in SimPy and Ciw, written as lean as their idioms allow, and the way to those in cimba.

Each takes a length of time and a seed, and returns the number of jobs and the objective.
"""

import functools
import random
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

import ciw
import simpy

from desalloc_gym.research import cimba_process

Process = Generator[simpy.Event, Any, None]


def in_cimba(system: str) -> Callable[[float, int], tuple[int, float]]:
    return functools.partial(cimba_process.call, "speed.cimba_peers", f"cimba_{system}")


def simpy_buffer(time: float, seed: int) -> tuple[int, float]:
    """One process per server and none per job, which is about twice as quick as a `Resource`."""
    env, rng = simpy.Environment(), random.Random(seed)
    stores = [simpy.Store(env) for _ in range(4)]
    jobs = lost = 0

    def source() -> Process:
        nonlocal jobs, lost
        while True:
            yield env.timeout(rng.expovariate(1.3))
            jobs += 1
            u = rng.random()
            store = stores[0 if u < 0.7 else 1 if u < 0.8 else 2 if u < 0.9 else 3]
            if len(store.items) < 4:
                store.put(None)
            else:
                lost += 1

    def server(store: simpy.Store) -> Process:
        while True:
            yield store.get()
            yield env.timeout(rng.expovariate(1.0))

    for process in (source(), *map(server, stores)):
        env.process(process)
    env.run(time)
    return jobs, lost / jobs


def ciw_buffer(time: float, seed: int) -> tuple[int, float]:
    """Four Poisson streams, which spares Ciw a node that only routes."""
    ciw.seed(seed)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(1.3 * share) for share in (0.7, 0.1, 0.1, 0.1)],
            service_distributions=[ciw.dists.Exponential(1.0) for _ in range(4)],
            routing=ciw.routing.NetworkRouting(routers=[ciw.routing.Leave() for _ in range(4)]),
            number_of_servers=[1] * 4,
            queue_capacities=[4] * 4,
        )
    )
    simulation.simulate_until_max_time(time)
    source = simulation.nodes[0]
    return (source.number_of_individuals, 1 - source.number_accepted_individuals / source.number_of_individuals)


def simpy_kanban(time: float, seed: int) -> tuple[int, float]:
    """A `Store` of limited capacity makes the machine before it wait, which is blocking after service."""
    env, rng = simpy.Environment(), random.Random(seed)
    m2, m3, m4, m5, m6 = (simpy.Store(env, slots) for slots in (1, 2, 2, 2, 1))
    departures = 0

    def first() -> Process:
        while True:
            yield env.timeout(rng.expovariate(2.0))
            yield m2.put(None)

    def splitter() -> Process:
        while True:
            yield m2.get()
            yield env.timeout(rng.expovariate(1.0))
            u = rng.random()
            yield (m5 if u < 0.9 else m3 if u < 0.95 else m4).put(None)

    def branch(store: simpy.Store, rate: float) -> Process:
        while True:
            yield store.get()
            yield env.timeout(rng.expovariate(rate))
            yield m6.put(None)

    def last() -> Process:
        nonlocal departures
        while True:
            yield m6.get()
            yield env.timeout(rng.expovariate(1.0))
            departures += 1

    for process in (first(), splitter(), branch(m3, 1 / 3), branch(m4, 1 / 2), branch(m5, 1.0), last()):
        env.process(process)
    env.run(time)
    return departures, departures / time


def simpy_tandem(time: float, seed: int) -> tuple[int, float]:
    """No call waits, so plain counters stand in for resources."""
    env, rng = simpy.Environment(), random.Random(seed)
    jobs = paid = first = second = 0

    def call() -> Process:
        nonlocal paid, first, second
        yield env.timeout(rng.expovariate(0.8))
        first -= 1
        if second < 32:
            second, paid = second + 1, paid + 1
            yield env.timeout(rng.expovariate(0.6))
            second -= 1

    def source() -> Process:
        nonlocal jobs, first
        while True:
            yield env.timeout(rng.expovariate(16.0))
            jobs += 1
            if first < 26:
                first += 1
                env.process(call())

    env.process(source())
    env.run(time)
    return jobs, 1.9 * paid / time - 0.2 * 26 - 0.3 * 32


def simpy_call_centre(time: float, seed: int) -> tuple[int, float]:
    """Erlang A. A caller is an entry in a deque, and is seen to have hung up only on reaching its head."""
    env, rng = simpy.Environment(), random.Random(seed)
    queue: deque[float] = deque()  # when each waiting caller hangs up
    jobs = lost = busy = 0

    def agent() -> Process:
        nonlocal lost, busy
        while True:
            yield env.timeout(rng.expovariate(1 / 180))
            while queue and queue[0] < env.now:
                queue.popleft()
                lost += 1
            if not queue:
                busy -= 1
                return
            queue.popleft()

    def source() -> Process:
        nonlocal jobs, busy
        while True:
            yield env.timeout(rng.expovariate(100 / 1800))
            jobs += 1
            if busy < 11:
                busy += 1
                env.process(agent())
            else:
                queue.append(env.now + rng.expovariate(1 / 120))

    env.process(source())
    env.run(time)
    return jobs, lost / jobs
