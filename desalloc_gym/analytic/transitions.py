"""The transitions out of one state of a network's Markov chain. They share no code with the simulator, and so check it.

One event can set off others at the same instant: a freed server takes a waiting job, which lets a blocked job in, which
frees a server upstream. Column 0 of a state says which step is next. Steps that need a random choice are states of
the chain in which no time passes, with the choices' probabilities for rates.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.analytic.tables import Tables
from desalloc_gym.jit.decorators import inlined, macro, routine
from desalloc_gym.model import DEPART

State = NDArray[np.int32]

NEXT = 0  # the column: 1 + a station with a freed server, 1 + len(stations) + a source to draw from, or SETTLED
SETTLED = 0
OFFERED, ADMITTED, REFUSED = range(3)  # what happens at a door
FINISHED, DEPARTED, ABANDONED = range(3)  # and to a kind of job


class Outcomes(NamedTuple):
    states: NDArray[np.int32]  # [transition, column]
    rates: NDArray[np.float64]
    doors: NDArray[np.float64]  # [OFFERED to REFUSED, door]: rates, added up over calls
    kinds: NDArray[np.float64]  # [FINISHED to ABANDONED, kind]


@inlined
def push(net: Tables, state: State, which: int, item: int) -> None:
    items = net.lists[which]
    state[items.length] += 1
    if items.only < 0:
        state[items.length + state[items.length]] = item


@inlined
def peek(net: Tables, state: State, which: int, position: int) -> int:
    items = net.lists[which]
    return state[items.length + 1 + position] if items.only < 0 else items.only


@inlined
def remove(net: Tables, state: State, which: int, position: int) -> None:
    items = net.lists[which]
    if items.only < 0:
        end = items.length + state[items.length]
        for column in range(items.length + 1 + position, end):
            state[column] = state[column + 1]
        state[end] = 0
    state[items.length] -= 1


@inlined
def length(net: Tables, state: State, which: int) -> int:
    return state[net.lists[which].length]


@inlined
def has_room(net: Tables, state: State, door: int) -> bool:
    entrance = net.doors[door]
    station = net.stations[entrance.station]
    return state[station.held] < station.servers or state[entrance.waiting] < entrance.slots


@routine
def admit(net: Tables, state: State, door: int, rate: float, out: Outcomes, requeue: bool) -> None:
    entrance = net.doors[door]
    station, kind = net.stations[entrance.station], net.kinds[entrance.kind]
    out.doors[ADMITTED, door] += rate
    if state[station.held] < station.servers and not requeue:
        state[station.held] += 1
        state[kind.serving] += 1
    else:
        state[kind.waiting] += 1
        push(net, state, kind.line, entrance.kind)


@routine
def try_doors(net: Tables, state: State, door: int, rate: float, out: Outcomes) -> None:
    """A job that cannot wait enters the first stop with room, or is lost."""
    while door >= 0:
        if has_room(net, state, door):
            admit(net, state, door, rate, out, False)
            return
        out.doors[REFUSED, door] += rate
        door = net.doors[door].overflow


@inlined
def block(net: Tables, state: State, origin: int, door: int) -> None:
    push(net, state, net.stations[net.doors[door].station].blocked, origin * len(net.doors) + door)


@routine
def finish(net: Tables, state: State, kind: int, door: int, rate: float, out: Outcomes) -> None:
    job = net.kinds[kind]
    state[job.serving] -= 1
    out.kinds[FINISHED, kind] += rate
    if door == DEPART:
        out.kinds[DEPARTED, kind] += rate
    elif door >= 0:
        target = net.doors[door].station
        if target == job.station:
            admit(net, state, door, rate, out, True)
        elif net.stations[target].blocks and not has_room(net, state, door):
            block(net, state, job.station, door)
            return
        else:
            try_doors(net, state, door, rate, out)
    state[NEXT] = 1 + job.station


@routine
def reuse_server(net: Tables, state: State, station: int, line: int, rate: float, out: Outcomes) -> None:
    """The freed server takes the head of a line, if there is one. Then the first blocked job that fits moves in."""
    if line < 0:
        state[net.stations[station].held] -= 1
    else:
        job = net.kinds[peek(net, state, line, 0)]
        remove(net, state, line, 0)
        state[job.waiting] -= 1
        state[job.serving] += 1
    release(net, state, station, rate, out)


@inlined
def release(net: Tables, state: State, station: int, rate: float, out: Outcomes) -> None:
    state[NEXT] = SETTLED
    blocked = net.stations[station].blocked
    for position in range(length(net, state, blocked)):
        origin, door = divmod(peek(net, state, blocked, position), len(net.doors))
        if has_room(net, state, door):
            remove(net, state, blocked, position)
            admit(net, state, door, rate, out, False)
            state[NEXT] = 1 + origin
            return


@routine
def draw(net: Tables, state: State, origin: int, door: int, rate: float, out: Outcomes) -> None:
    """A saturated source's next job. The source goes on drawing until one is blocked."""
    out.doors[OFFERED, door] += rate
    if has_room(net, state, door):
        admit(net, state, door, rate, out, False)
        return
    block(net, state, origin, door)
    state[NEXT] = SETTLED
    for source in range(origin - len(net.stations) + 1, len(net.sources)):  # at the very start, each has its turn
        if net.sources[source].saturated and not state[net.sources[source].phase]:
            state[net.sources[source].phase] = 1
            state[NEXT] = 1 + len(net.stations) + source
            return


@routine
def settle(net: Tables, state: State, rate: float, out: Outcomes) -> None:
    """Take the steps of this instant, up to the first that needs a random choice."""
    while state[NEXT] != SETTLED:
        origin = state[NEXT] - 1
        if origin < len(net.stations):
            station, chosen = net.stations[origin], -1
            for line in range(station.last - 1, station.first - 1, -1):
                if length(net, state, line):
                    if station.random and chosen >= 0:
                        return
                    chosen = line
            reuse_server(net, state, origin, chosen, rate, out)
        else:
            source = net.sources[origin - len(net.stations)]
            if source.last - source.first > 1:
                return
            draw(net, state, origin, net.branches[source.first].door, rate, out)


@macro
def begin(state: State, rate: float, out: Outcomes, count: int) -> State:
    out.rates[count] = rate
    for column in range(len(state)):
        out.states[count, column] = state[column]
    return out.states[count]


@routine
def expand(net: Tables, state: State, weight: float, out: Outcomes) -> int:
    """Write the transitions out of a state, with rates times `weight`, and return their number."""
    count, origin = 0, state[NEXT] - 1
    if origin >= len(net.stations):
        source = net.sources[origin - len(net.stations)]
        for branch in net.branches[source.first : source.last]:
            rate = weight * branch.chance
            draw(net, begin(state, rate, out, count), origin, branch.door, rate, out)
            count += 1
    elif origin >= 0:
        for line in range(net.stations[origin].first, net.stations[origin].last):
            if length(net, state, line):
                rate = weight * net.lists[line].share  # a state that takes no time may have rates of any scale
                reuse_server(net, begin(state, rate, out, count), origin, line, rate, out)
                count += 1
    else:
        count = timed_events(net, state, weight, out)
    for transition in range(count):
        settle(net, out.states[transition], out.rates[transition], out)
    return count


@routine
def timed_events(net: Tables, state: State, weight: float, out: Outcomes) -> int:
    count = 0
    for source in net.sources:
        now = state[source.phase]
        for phase in range(0 if source.saturated else source.phases):
            speed = weight * net.phase_rates[source.offset + now * source.phases + phase]
            if speed and phase != now:
                begin(state, speed, out, count)[source.phase] = phase
                count += 1
            elif speed:
                for branch in net.branches[source.first : source.last]:
                    rate = speed * branch.chance
                    out.doors[OFFERED, branch.door] += rate
                    try_doors(net, begin(state, rate, out, count), branch.door, rate, out)
                    count += 1
    for kind in range(len(net.kinds)):
        job = net.kinds[kind]
        if state[job.serving]:
            for branch in net.branches[job.first : job.last]:
                rate = weight * state[job.serving] * job.rate * branch.chance
                finish(net, begin(state, rate, out, count), kind, branch.door, rate, out)
                count += 1
    for kind in range(len(net.kinds)):
        job = net.kinds[kind]
        waiting, alike = length(net, state, job.line), net.lists[job.line].only >= 0
        for position in range(0 if job.hazard == 0 else min(waiting, 1) if alike else waiting):
            if peek(net, state, job.line, position) == kind:
                rate = weight * job.hazard * (waiting if alike else 1)
                following = begin(state, rate, out, count)
                remove(net, following, job.line, position)
                following[job.waiting] -= 1
                out.kinds[ABANDONED, kind] += rate
                release(net, following, job.station, rate, out)
                count += 1
    return count
