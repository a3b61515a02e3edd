"""A pool of servers that obeys `Live`, and the ways in which its reports can be delivered."""

import heapq
from collections import deque

import numpy as np
from networks import exponential, scenario

import desalloc_gym as dg

INTERVAL = 60.0


def pool(load, duration, start=1.5):
    """Its task begins with `start` times the load."""
    station = {"servers": round(start * load), "slots": "unlimited", "service": exponential(1 / duration)}
    station |= {"within": duration / 4, "cost": 1 / duration, "prices": {"late": 5}}
    control = {"resource": "servers", "minimum": 1, "maximum": 5 * load, "objective": "cost"}
    sources = {"jobs": {"arrivals": exponential(load / duration), "next": "a"}}
    return scenario(sources, {"a": station}, interval={"time": INTERVAL}, horizon={"time": 6000}, **control)


def traffic(load, duration, steps, seed, swing=0.0, spread=None):
    """Arrival times, at a rate that swings twice, and durations: exponential, or lognormal with a `spread`."""
    rng, length = np.random.default_rng(seed), steps * INTERVAL
    times = np.sort(rng.uniform(0, length, rng.poisson((1 + swing) * load / duration * length)))
    times = times[rng.random(len(times)) * (1 + swing) < 1 + swing * np.sin(4 * np.pi * times / length)]
    units = rng.lognormal(-(spread**2) / 2, spread, len(times)) if spread else rng.exponential(1, len(times))
    return times, duration * units


def prompt(time, report):
    return [time]


def at_the_end(time, report):
    return [time] if "end" in report else []


def control(agent, task, times, durations, steps, deliver=prompt):
    """The units held in each interval, and each job's wait. `deliver` says when a report of this time comes."""
    live, coming = dg.Live(agent, task), deque(enumerate(times.tolist()))
    waiting, serving, mail, held, waits = deque(), [], [], [], []

    def tell(time, report):
        for due in deliver(time, report):
            heapq.heappush(mail, (due, id(report), report))

    for step in range(steps):
        now, end = step * INTERVAL, (step + 1) * INTERVAL
        held.append(live.allocation["a"])
        while True:
            while waiting and len(serving) < held[-1]:
                tell(now, job := waiting.popleft() | {"start": now})
                heapq.heappush(serving, (now + durations[job["id"]], job["id"], job))
                waits.append(now - job["arrival"])
            ends, arrives = serving[0][0] if serving else np.inf, coming[0][1] if coming else np.inf
            if (now := min(ends, arrives)) > end:
                break
            if ends <= arrives:
                tell(now, heapq.heappop(serving)[2] | {"end": now})
            else:
                waiting.append({"id": coming.popleft()[0], "arrival": now})
                tell(now, waiting[-1])
        batch = []
        while mail and mail[0][0] <= end:
            batch.append(heapq.heappop(mail)[2])
        live.update(batch, end)
    return np.array(held), np.array(waits)
