"""What a policy sees: scaled features for each station or, where its classes have slots of their own, each queue."""

import math

import numpy as np
from gymnasium import spaces

from desalloc_gym.envs.scales import Scales
from desalloc_gym.jit.decorators import entry, inlined, separate
from desalloc_gym.model import Layout
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.sim import Record
from desalloc_gym.sim.interface import BLOCKED, SERVING, WAITING, State, ratio
from desalloc_gym.util.tables import Floats, Integers, Singles
from desalloc_gym.whatif import Estimator

KINDS = ("traffic", "what-if", "state")
FEATURES = ("units", "arrivals", "losses", "serving", "waiting", "blocked")
PRESENT = ("queued", "busy", "age", "starting", "vacant")  # these and the next are those that "state" adds
CLOCK = ("day.sin", "day.cos", "week.sin", "week.cos")
WIDTH, PRESENT_WIDTH = len(FEATURES), len(PRESENT)
LARGEST = 4.0  # of a feature on the logarithmic scale, which a count of 9 million reaches
DAY = 86_400.0


def observation_names(layout: Layout, kind: str) -> tuple[str, ...]:
    names = [f"{queue.name}.{feature}" for queue in layout.queues for feature in FEATURES]
    if kind == "what-if":
        names += [f"{name}.{feature}" for name in layout.names for feature in ("gain", "loss")]
    if kind == "state":
        names += [f"{queue.name}.{feature}" for queue in layout.queues for feature in PRESENT]
        names += CLOCK if layout.calendar is not None else ()
    return tuple(names)


def observation_space(layout: Layout, kind: str) -> spaces.Box:
    if kind not in KINDS:
        raise ValueError(f"observe must be one of {', '.join(KINDS)}, not {kind!r}")
    low = np.zeros(len(observation_names(layout, kind)), np.float32)
    high, traffic = np.ones_like(low), WIDTH * len(layout.queues)
    if kind == "what-if":
        low[traffic:] = -1
    if kind == "state":
        high[FEATURES.index("arrivals") : traffic : WIDTH] = LARGEST
        high[traffic : traffic + PRESENT_WIDTH * len(layout.queues)] = LARGEST
    return spaces.Box(low, high, dtype=np.float32)


def kind_of(space: spaces.Box) -> str:
    """The kind of observation that has these bounds, however often it is repeated."""
    if (space.high.min(), space.high.max()) == (1, LARGEST):
        return "state"
    return "what-if" if (space.low.min(), space.low.max()) == (-1, 0) else "traffic"


def queue_columns(layout: Layout, kind: str) -> Integers:
    """By (queue, feature), the position in an observation; -1 for the estimates of a queue that is not controlled."""
    queues = len(layout.queues)
    blocks = [np.arange(WIDTH * queues).reshape(queues, WIDTH)]
    others = np.arange(WIDTH * queues, len(observation_names(layout, kind)))
    if kind == "what-if":
        blocks.append(np.full((queues, 2), -1))
        blocks[1][layout.entry_queue] = others.reshape(-1, 2)
    if kind == "state":
        present, clock = np.split(others, [PRESENT_WIDTH * queues])
        blocks += [present.reshape(queues, -1), np.tile(clock, (queues, 1))]
    return np.hstack(blocks)


@inlined
def observe(s: State, high: Integers, rate: float, out: Singles) -> None:
    """Write the features of the interval just closed. `rate` is the task's usual rate of jobs, or NaN to use none."""
    elapsed = s.run.now - s.run.opened
    usual = rate * elapsed / len(s.queues)
    for number in range(len(s.stations)):
        station, queue = s.stations[number], -1
        for first in range(station.first_stop, station.end_stop):
            if s.stops[first].queue <= queue:  # queues are numbered in the order of their first stops
                continue
            queue = s.stops[first].queue
            arrivals = losses = serving = waiting = blocked = 0.0
            for stop in range(first, station.end_stop):
                if s.stops[stop].queue == queue:
                    tally = s.tallies[stop]
                    arrivals, losses = arrivals + tally.arrivals, losses + tally.losses
                    serving, blocked = serving + tally.serving_time, blocked + tally.blocked_time
                    waiting += tally.waiting_time
            totals = (arrivals, losses, serving, waiting, blocked)
            _describe(totals, station.servers, s.queues[queue].slots, elapsed, usual, out[WIDTH * queue :])
    for number in range(len(s.entries)):
        out[WIDTH * s.entries[number].queue] = ratio(s.entries[number].units, high[number])


@separate
def observe_present(s: State, calendar: float, out: Singles) -> None:
    """Write the features that "state" adds."""
    present, elapsed = out[WIDTH * len(s.queues) :], s.run.now - s.run.opened
    for column in range(PRESENT_WIDTH * len(s.queues)):
        present[column] = 0.0
    for number in range(len(s.jobs)):
        job = s.jobs[number]
        if job.activity in (WAITING, SERVING, BLOCKED):
            row = present[PRESENT_WIDTH * s.stops[job.stop].queue :]
            row[0 if job.activity == WAITING else 1] += 1.0
            if job.activity == SERVING:
                row[2] = max(row[2], ratio(s.run.now - job.since, elapsed))
    for number in range(len(s.entries)):
        holder = s.entries[number]
        present[PRESENT_WIDTH * holder.queue + 3] = holder.units - holder.usable
    for number in range(len(s.stops)):
        station, queue = s.stations[s.stops[number].station], s.queues[s.stops[number].queue]
        room = (queue.slots if queue.slots < UNLIMITED else 0) + station.servers - queue.waiting - station.busy
        present[PRESENT_WIDTH * s.stops[number].queue + 4] = max(room, 0)
    _scale_present(present, len(s.queues), calendar + s.run.now)


@inlined
def _scale_present(present: Singles, queues: int, moment: float) -> None:
    """Scale the counts, and add the clock if there is room for it. `moment` is in seconds from a Monday's start."""
    size = PRESENT_WIDTH * queues
    for column in range(size):
        present[column] = _logarithmic(present[column])
    for column in range(len(present) - size):
        angle = 2 * math.pi * moment / (DAY if column < 2 else 7 * DAY)
        present[size + column] = (1 + (math.cos(angle) if column % 2 else math.sin(angle))) / 2


@inlined
def _logarithmic(count: float) -> float:
    return min(math.log1p(float(count)) / 4, LARGEST)


@inlined
def _describe(
    totals: Floats | tuple[float, ...], servers: int, slots: int, elapsed: float, usual: float, out: Singles
) -> None:
    """One queue's features, but for its units. `usual` is the arrivals of an average queue in the `elapsed` time."""
    arrivals, losses, serving, waiting, blocked = totals[0], totals[1], totals[2], totals[3], totals[4]
    out[0] = 0.0
    out[1] = _logarithmic(arrivals) if math.isnan(usual) else ratio(arrivals, arrivals + usual)
    out[2] = ratio(losses, max(arrivals, losses))  # a job may abandon in a later interval than it came
    out[3] = min(ratio(serving, max(servers, 1) * elapsed), 1.0)
    out[4] = min(
        ratio(waiting, max(slots, 1) * elapsed if slots < UNLIMITED else waiting + max(servers, 1) * elapsed), 1.0
    )
    out[5] = min(ratio(blocked, max(servers, 1) * elapsed), 1.0)


@entry
def _describe_all(
    totals: Floats, servers: Integers, slots: Integers, elapsed: float, usual: float, out: Singles
) -> None:
    for queue in range(len(slots)):
        _describe(totals[queue], servers[queue], slots[queue], elapsed, usual, out[WIDTH * queue :])


@entry
def _scale_all(present: Singles, queues: int, moment: float) -> None:
    _scale_present(present, queues, moment)


def observation_of(record: Record, kind: str, scales: Scales, time: float | None = None) -> Singles:
    """What an environment shows after the interval of any record. The calendar is read at `time`, or at its end."""
    layout, elapsed = record.layout, record.end - record.start
    out = np.zeros(len(observation_names(layout, kind)), np.float32)
    queues = layout.stop_queue
    tallies = ("arrivals", "losses", "serving_time", "waiting_time", "blocked_time")
    totals = np.column_stack([np.bincount(queues, record.counts.tallies[name]) for name in tallies]).astype(np.float64)
    servers, slots = _usable(record)
    usual = math.nan if kind == "state" else scales.rate * elapsed / len(slots)
    _describe_all(totals, servers[[queue.station for queue in layout.queues]], slots, elapsed, usual, out)
    out[WIDTH * layout.entry_queue] = record.allocation / np.maximum(layout.space.high, 1)
    if kind == "what-if" and not record.empty:
        out[WIDTH * len(slots) :] = what_if_features(record, scales.objective(layout))
    if kind == "state":
        present = out[WIDTH * len(slots) :]
        present[: PRESENT_WIDTH * len(slots)] = _present(record).ravel()
        _scale_all(present, len(slots), (layout.calendar or 0.0) + (record.end if time is None else time))
    return out


def _usable(record: Record) -> tuple[Integers, Integers]:
    """Each station's servers and each queue's slots, as the interval ends."""
    servers, slots = record.layout.capacities(record.allocation - record.starting)
    servers[record.staffing["station"]] = record.staffing["servers"]
    return servers, slots


def _present(record: Record) -> Floats:
    layout, elapsed = record.layout, record.end - record.start
    table, queues = np.zeros((len(layout.queues), PRESENT_WIDTH)), layout.stop_queue
    table[:, 0], table[:, 1] = np.bincount(queues, record.queued), np.bincount(queues, record.busy)
    under_way = record.services[np.isnan(record.services["duration"])]
    np.maximum.at(table[:, 2], queues[under_way["stop"]], (record.end - under_way["start"]) / (elapsed or np.inf))
    table[layout.entry_queue, 3] = record.starting
    servers, slots = _usable(record)
    idle = (servers - np.bincount(layout.stop_station, record.busy))[[queue.station for queue in layout.queues]]
    table[:, 4] = np.maximum(slots * (slots < UNLIMITED) + idle - table[:, 0], 0)
    return table


def rescaled(observation: Singles, layout: Layout, arrivals: float, objective: float) -> Singles:
    """The observation of a task whose usual rate of jobs, and usual objective, were smaller by these factors."""
    if arrivals == objective == 1:
        return observation
    factors, traffic = np.full(len(observation), objective), WIDTH * len(layout.queues)
    factors[:traffic] = np.tile([arrivals if name == "arrivals" else 1.0 for name in FEATURES], len(layout.queues))
    return (observation * factors / (1 + np.abs(observation) * (factors - 1))).astype(np.float32)


def what_if_features(record: Record, scale: float) -> Floats:
    """Each entry's gain from one unit more and loss from one less, as x / (1 + |x|); 0 without data.

    `scale` is the objective's usual size. A change of 4% of that, shared among the entries, has x = 1.
    """
    less, more = Estimator(record, threads=1).differences(record.allocation)
    x = np.column_stack([more, -less]).ravel() * (record.layout.objective.sign * len(less) / (0.04 * scale))
    return np.where(np.isnan(x), 0.0, x / (1 + np.abs(x)))
