"""Event logs from a SimPy model that shares no code with the package, and call logs from one in plain Python."""

import heapq

import numpy as np
import pandas as pd
import simpy

MONDAY = pd.Timestamp("2025-03-03")
# Each machine's mean time, mean working time between failures, and mean repair.
MACHINES = [(50, 3000, 300), (56, 2400, 240), (48, 6000, 600), (54, 3000, 240)]


def line_log(slots, parts, seed=0, machines=MACHINES):
    """A saturated line that blocks after service. `left` is when a part got off its machine."""
    env, rng, rows = simpy.Environment(), np.random.default_rng(seed), []
    places = [simpy.Resource(env, 1 + count) for count in (0, *slots)]
    servers = [simpy.Resource(env) for _ in machines]
    times = []
    for mean, uptime, repair in machines:
        work = mean * rng.lognormal(-np.log(1.01) / 2, np.sqrt(np.log(1.01)), parts)
        times.append(work + rng.gamma(rng.poisson(work / uptime), repair))

    def part(number, place):
        for station, server in enumerate(servers):
            with server.request() as turn:
                yield turn
                start = env.now
                yield env.timeout(times[station][number])
                end, here = env.now, place
                if station + 1 < len(servers):
                    yield (place := places[station + 1].request())
                places[station].release(here)
                rows.append((number, f"m{station + 1}", start, end, env.now))

    def feed():
        for number in range(parts):
            yield (place := places[0].request())
            env.process(part(number, place))

    env.process(feed())
    env.run()
    return pd.DataFrame(rows, columns=["part", "machine", "start", "end", "left"])


def call_log(rates, weeks, staff, seed=0, service=180.0, patience=240.0):
    """Erlang A, with calls and agents by half hours of the week. Each agent's next free moment is kept in a heap."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(np.tile(rates, weeks))
    times = np.sort(np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum())) * 1800
    draws, busy, free, rows = rng.exponential([service, patience], (len(times), 2)).tolist(), [], 0.0, []
    for time, (work, limit) in zip(times.tolist(), draws, strict=True):
        free = max(free, time)
        while True:
            while busy and busy[0] <= free:
                heapq.heappop(busy)
            if len(busy) < staff[int(free // 1800) % len(staff)]:
                break
            free = min(busy[0] if busy else np.inf, (free // 1800 + 1) * 1800)
        if free <= time + limit:
            heapq.heappush(busy, free + work)
        rows.append(
            (time, free, free + work, "answered") if free <= time + limit else (time, None, time + limit, "abandoned")
        )
    return pd.DataFrame(rows, columns=["arrival", "start", "end", "status"])


def dated(frame, *columns):
    return frame.assign(**{name: MONDAY + pd.to_timedelta(frame[name], unit="s") for name in columns})


def in_time(calls, within=20):
    return float((calls["start"] - calls["arrival"] <= within).mean())


def week_of_calls(peak=90):
    """Open from 8 to 20, with a morning and an afternoon peak, and a quiet weekend."""
    hours = np.arange(48) / 2 + 0.25
    day = (np.exp(-(((hours - 10.5) / 2.2) ** 2)) + 0.8 * np.exp(-(((hours - 15.5) / 2.5) ** 2))) * (
        abs(hours - 14) < 6
    )
    return np.outer([1.2, 1, 1, 0.95, 0.9, 0.4, 0], peak * day).ravel()


def poisson_log(stretches, length, *, seed=0, mean=1.0):
    """Poisson arrivals with exponential durations. Each stretch of `length` has a rate for each station."""
    rng, frames = np.random.default_rng(seed), []
    for number, rates in enumerate(stretches):
        for station, rate in enumerate(rates):
            jobs = rng.poisson(rate * length)
            arrival, duration = length * (number + rng.random(jobs)), rng.exponential(mean, jobs)
            frames.append(pd.DataFrame({"arrival": arrival, "station": f"q{station + 1}", "duration (s)": duration}))
    return pd.concat(frames).sort_values("arrival", ignore_index=True)


def starts(arrival, duration, servers, slots=np.inf):
    """When each job's service begins, by the plainest recursion; NaN if it is turned away."""
    free, began = [-np.inf] * servers, []
    for time, work in zip(arrival, duration, strict=True):
        busy = servers and free[0] > time and slots < np.inf
        full = not servers or (busy and (not slots or sum(start > time for start in began) >= slots))
        began.append(np.nan if full else max(time, free[0]))
        if not full:
            heapq.heapreplace(free, began[-1] + work)
    return np.array(began)


def served(log, servers, slots=np.inf):
    """One station's log, with each job's `start` and `end`."""
    start = starts(log["arrival"], log["duration (s)"], servers, slots)
    return log.assign(start=start, end=start + log["duration (s)"])


def erlang_b(load, servers):
    loss = 1.0
    for count in range(1, servers + 1):
        loss = load * loss / (count + load * loss)
    return loss


def erlang_c_in_time(load, servers, within):
    """The share that waits no longer than `within` mean durations."""
    waits = erlang_b(load, servers) / (1 - load / servers * (1 - erlang_b(load, servers)))
    return 1 - waits * np.exp((load - servers) * within) if servers > load else 0.0


def fewest(enough):
    return next(servers for servers in range(1, 10**6) if enough(servers))


def office_log(jobs, servers, means, delays, rate, seed=0):
    """An event log of queues in turn, with no limit on them and a fixed delay before each."""
    rng, frames = np.random.default_rng(seed), []
    frame = pd.DataFrame({"case": range(jobs), "end": rng.exponential(1 / rate, jobs).cumsum()})
    for step, (count, mean, delay) in enumerate(zip(servers, means, delays, strict=True)):
        frame = frame.assign(arrival=frame["end"] + delay).sort_values("arrival")
        frame = served(frame.assign(**{"duration (s)": rng.exponential(mean, jobs)}), count)
        frames.append(frame.assign(step=f"s{step + 1}"))
    return pd.concat(frames, ignore_index=True)[["case", "step", "arrival", "start", "end"]]
