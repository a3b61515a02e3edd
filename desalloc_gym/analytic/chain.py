"""Building and solving the Markov chain of one part of a network."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from desalloc_gym.analytic.lumping import Lumped, too_large
from desalloc_gym.analytic.stationary import stationary
from desalloc_gym.analytic.tables import Tables, tabulate
from desalloc_gym.analytic.transitions import NEXT, SETTLED, Outcomes, State, expand
from desalloc_gym.jit.decorators import allocating, inlined
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import Table, Totals, ratio
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NoExactAnswer
from desalloc_gym.util.tables import Floats, Integers, rows

FIRST_CUT = 32  # slots at which an unlimited queue is cut off at first
NEGLIGIBLE = 1e-10  # the chance that it is then full


def chain_rates(lumped: Lumped) -> Table:
    """By stop, the tallies per unit of time. An unlimited queue is cut off, further and further out."""
    before: dict[int, float] = {}
    while lumped.entry:
        rates, full = _solve(lumped)
        slots = lumped.all_slots.copy()
        for queue, chance in full.items():
            if chance > NEGLIGIBLE:
                if slots[queue] >= 256 and chance > 0.4 * before.get(queue, 1.0):
                    name = lumped.layout.queues[queue].name
                    raise NoExactAnswer(f"the queue of {name} is unstable, or nearly so; use simulate instead")
                slots[queue], before[queue] = 2 * slots[queue], chance
        if (slots == lumped.all_slots).all():
            return rates
        lumped = Lumped(lumped.layout, lumped.regime, lumped.part, lumped.servers, slots, lumped.whole)
    return rows(Totals, len(lumped.layout.stops))


def _solve(lumped: Lumped) -> tuple[Table, dict[int, float]]:
    """Also the chance that each unlimited queue is at its cut."""
    net = tabulate(lumped)
    limit = 2 * limits.EXACT_STATES  # the estimate leaves out the states in which no time passes
    states, starts, targets, rates = explore(net, _empty(net), _outcomes(net), limit)
    if len(states) > limit:
        raise too_large()
    matrix = csr_array((rates, targets, starts), shape=(len(states), len(states)))
    matrix.sum_duplicates()

    classes, member = connected_components(matrix, connection="strong")
    if classes > 1:
        origin, target = (member[ends] for ends in matrix.tocoo().coords)
        closed = np.setdiff1d(member, origin[origin != target])
        for number in np.unique(member, return_index=True)[1][closed]:
            _refuse_deadlock(lumped, net, states[number])
        if len(closed) > 1:
            raise NoExactAnswer(
                "jobs are blocked for good by a station with no server, so the long run is up to chance"
            )
        recurrent = np.flatnonzero(member == closed[0])
        states, matrix = states[recurrent], matrix[recurrent][:, recurrent]

    weights = stationary(matrix)
    out = _outcomes(net)
    settled = states[:, NEXT] == SETTLED
    weights /= weights[settled].sum()
    tally(net, states, weights, out)
    layout, states, weights = lumped.layout, states[settled], weights[settled]
    endless = [
        (column, queue) for column, queue in enumerate(lumped.slots, 1) if layout.queues[queue].slots == UNLIMITED
    ]
    full = {queue: weights[states[:, column] >= lumped.slots[queue]].sum() for column, queue in endless}
    return _by_stop(lumped, net, out, *_present(net, states, weights)), full


def _present(net: Tables, states: State, chances: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean numbers of jobs that wait and are served, by kind, and of those that are blocked, by station."""
    mean, waiting = chances @ states, np.zeros(len(net.kinds))
    for number, (column, only, _) in enumerate(net.lists[net.kinds["line"]].tolist()):
        waiting[number] = mean[column]
        if only < 0:
            places = np.arange(states[:, column].max())
            own = (states[:, column + 1 + places] == number) & (places < states[:, [column]])
            waiting[number] = chances @ own.sum(axis=1)
    serving = mean[net.kinds["serving"]]
    blocked = mean[net.stations["held"]] - np.bincount(net.kinds["station"], serving, len(net.stations))
    return waiting, serving, np.where(blocked > 1e-12, blocked, 0.0)


def _by_stop(lumped: Lumped, net: Tables, out: Outcomes, waiting: Floats, serving: Floats, blocked: Floats) -> Table:
    """What befalls a kind is shared among its doors as they let jobs in, and stands at the stop that names each."""
    layout, (offered, admitted, refused) = lumped.layout, out.doors
    stops, kind, station = sorted(set(lumped.door.values())), net.doors["kind"], net.doors["station"]

    def share(values: Floats, group: Integers) -> Floats:
        return ratio(values, np.bincount(group, values)[group])

    by_kind = np.pad(np.vstack([out.kinds, waiting, serving]), ((0, 0), (1, 0)))  # a door with no server has no kind
    finished, departed, abandoned, waiting, serving = by_kind[:, kind + 1] * share(admitted, kind + 1)
    arrivals, blocked, queues = (
        admitted + refused,
        blocked[station] * share(admitted, station),
        layout.stop_queue[stops],
    )
    waiting += (kind < 0) * lumped.all_slots[queues] * share(arrivals, queues)  # those who filled its slots for good
    present, table = waiting + serving + blocked, rows(Totals, len(layout.stops))
    table[stops] = rows(
        Totals, len(stops), offered=offered, arrivals=arrivals, losses=refused + abandoned, abandoned=abandoned,
        departures=finished, exits=departed, waiting_time=waiting, serving_time=serving, blocked_time=blocked,
        loss_shares=ratio(refused + abandoned, np.bincount(station, arrivals)[station]),
        lead_time=np.nan if layout.drops_jobs else present,  # by Little's law
    )  # fmt: skip
    return table


def _empty(net: Tables) -> State:
    """The first state. A saturated source uses its phase to note that it has begun."""
    state = np.zeros(net.width, np.int32)
    for source in np.flatnonzero(net.sources["saturated"])[:1]:
        state[NEXT], state[net.sources[source]["phase"]] = 1 + len(net.stations) + source, 1
    return state


def _outcomes(net: Tables) -> Outcomes:
    most = len(net.branches) + len(net.lists) + int(net.sources["phases"].sum()) + len(net.kinds) + net.width
    rates = np.zeros((3, len(net.doors))), np.zeros((3, len(net.kinds)))
    return Outcomes(np.zeros((most, net.width), np.int32), np.zeros(most), *rates)


def _refuse_deadlock(lumped: Lumped, net: Tables, state: State) -> None:
    """Raise if there are stations whose every server holds a job that is blocked by one of them."""
    count = len(net.stations)
    waits = np.zeros((count + len(net.sources), count), np.int64)  # [origin, target]
    for target, (column, only, _) in enumerate(net.lists[net.stations["blocked"]].tolist()):
        items = state[column + 1 :][: state[column]] if only < 0 else np.full(state[column], only)
        np.add.at(waits[:, target], items // len(net.doors), 1)
    stuck = net.stations["servers"] > 0
    for _ in range(count):
        stuck &= waits[:count] @ stuck == net.stations["servers"]
    if stuck.any():
        names = ", ".join(lumped.layout.stations[s].name for s, held in zip(lumped.queues, stuck, strict=True) if held)
        raise NoExactAnswer(f'the network can deadlock, with {names} all blocked; let a station in the loop "lose"')


@allocating
def explore(net: Tables, start: State, out: Outcomes, limit: int) -> tuple[State, State, State, NDArray[np.float64]]:
    """The states in breadth-first order, and their rates as compressed rows. It stops past `limit` states."""
    states, found = np.empty((256, net.width), np.int32), 1
    states[0] = start
    table = index_states(states, found)
    starts, targets, rates = [0], np.empty(1024, np.int32), np.empty(1024)
    while len(starts) <= found <= limit:
        here, end = len(starts) - 1, starts[-1]
        count = expand(net, states[here], 1.0, out)
        while found + count > len(states):
            states = np.concatenate((states, states))
            table = index_states(states, found)
        while end + count > len(rates):
            targets, rates = np.concatenate((targets, targets)), np.concatenate((rates, rates))
        for transition in range(count):
            slot = locate(table, states, out.states[transition])
            if table[slot] < 0:
                for column in range(net.width):
                    states[found, column] = out.states[transition, column]
                table[slot] = found
                found += 1
            if table[slot] != here:
                targets[end], rates[end] = table[slot], out.rates[transition]
                end += 1
        starts.append(end)
    return states[:found], np.array(starts, np.int32), targets[: starts[-1]], rates[: starts[-1]]


@allocating
def index_states(states: State, found: int) -> NDArray[np.int32]:
    table = np.full(2 * len(states), -1, np.int32)
    for number in range(found):
        table[locate(table, states, states[number])] = number
    return table


@inlined
def locate(table: NDArray[np.int32], states: State, state: State) -> int:
    """The slot of a state in an open hash table, or the empty slot where it belongs."""
    code = 0
    for value in state:
        code = (code + value) * 0x2545F4914F6CDD1D
    slot = (code >> 32) & (len(table) - 1)
    while table[slot] >= 0:
        differences = 0
        for column in range(len(state)):
            differences |= states[table[slot], column] ^ state[column]
        if not differences:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@allocating
def tally(net: Tables, states: State, weights: NDArray[np.float64], out: Outcomes) -> None:
    for number in range(len(states)):
        expand(net, states[number], weights[number], out)
