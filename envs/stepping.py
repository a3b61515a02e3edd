"""One step of an environment, compiled: from the action to the observation, the reward and `info`."""

import math
from typing import NamedTuple

import numpy as np

from desalloc_gym.envs.actions import decode
from desalloc_gym.envs.observations import observe, observe_present
from desalloc_gym.envs.rewards import Account, Payment, pay
from desalloc_gym.envs.station_rewards import Claim, Share, share_out
from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.jit.intrinsics import peek, rewind, take_ticket
from desalloc_gym.sim.interface import (
    DONE,
    NEVER,
    OUT_OF_SPACE,
    DepartureTimes,
    Journal,
    State,
    advance,
    allocate,
    can_allocate,
    close_interval,
    copy_at,
    decimal_sum,
    journal_at,
    open_interval,
    open_journal,
    ratio,
)
from desalloc_gym.util.tables import Floats, Integers, Row, Rows, Singles, int64

TIME, EVENTS, DEPARTURES = range(3)
READY = -1  # a status besides the kernel's

WATCHING = 1  # a column of the work queue
SPINS = 200_000  # looks at the work queue before a thread goes back to sleep: a fraction of a millisecond


class Rules(Row):
    form: int64
    interval_clock: int64
    interval: float
    horizon_clock: int64
    horizon: float
    rate: float  # NaN where the observation is the state, which has no such scale
    calendar: float


class Episode(Account):
    begins: float  # these three place it on a log's clock, and are 0 without windows
    lead_in: int64
    scored_from: float
    steps: int64
    status: int64  # READY to begin a step, DONE with it, or why it was interrupted
    begun: bool
    truncated: bool


class StepBuffers(NamedTuple):
    """What passes between Python and the compiled step. Arrays after `bounds` have a leading axis of copies."""

    rules: Rows[Rules]  # one row
    payment: Rows[Payment]  # one row
    claims: Rows[Claim]  # per stop
    bounds: Integers  # (2, entries): the least and the most
    actions: Floats
    episodes: Rows[Episode]
    observations: Singles
    allocations: Integers  # (copies, entries)
    counts: Integers  # (3, copies, stations): arrivals, losses and departures
    waits: Floats  # (copies, stations)
    station_rewards: Floats  # these two are (copies, entries)
    shares: Rows[Rows[Share]]


@entry
def step_copies(
    batch: State, journal: Journal, times: DepartureTimes, shared: StepBuffers, work_queue: Integers, thread: int
) -> int:
    """Thread 0 opens a round, in which every copy that is not DONE steps, and returns how many need Python's attention.

    Each thread takes copies from its own share, which stays in its cache, and then from the others'. Any other then
    watches for the next round for a while, because waking it would take a tenth of one.
    """
    buffers, threads, copies = by_reference(shared), len(work_queue) - 1, len(batch.run)
    size, stride = -(-copies // threads), max(1, min(4, copies // (16 * threads)))
    tickets, finished, attention = -(-size // stride), work_queue[threads, :1], work_queue[threads, 1:]
    if thread == 0:
        finished[0] = attention[0] = 0
        for share in range(threads - 1, -1, -1):  # its own last, or a thread that is watching would begin on that
            rewind(work_queue[share])
    idle = 0
    while idle < SPINS:
        share, ticket = _next_ticket(work_queue, thread, tickets)
        if ticket < tickets:
            first, idle = share * size + ticket * stride, 0
            for copy in range(first, min(first + stride, (share + 1) * size, copies)):
                episode = buffers.episodes[copy]
                if episode.status != DONE:
                    episode.status = _step(
                        copy_at(batch, copy), journal_at(journal, copy), by_reference(times), buffers, copy
                    )
                    if episode.status != DONE:
                        take_ticket(attention)
            take_ticket(finished)
        elif thread == 0 and peek(finished) == threads * tickets:
            return int(attention[0])
        idle += threads if thread else 0
    rewind(work_queue[thread, WATCHING:])
    return 0


def new_work_queue(threads: int) -> Integers:
    """A cache line for each thread, with its share's next ticket and whether it is watching; and one for the round."""
    work_queue = np.zeros((threads + 1, 16), np.int64)
    work_queue[:threads, 0] = NEVER
    return work_queue


@inlined
def _next_ticket(work_queue: Integers, thread: int, tickets: int) -> tuple[int, int]:
    """A share and a ticket of it, which is `tickets` if none is left. The thread's own share always comes first."""
    threads = len(work_queue) - 1
    for turn in range(threads):
        share = (thread + turn) % threads
        if peek(work_queue[share]) < tickets:
            ticket = take_ticket(work_queue[share])
            if ticket < tickets:
                return share, ticket
    return thread, tickets


@inlined
def _step(s: State, journal: Journal, times: DepartureTimes, buffers: StepBuffers, copy: int) -> int:
    rules, episode, run = buffers.rules[0], buffers.episodes[copy], s.run
    if not episode.begun:
        if not can_allocate(s):
            return OUT_OF_SPACE
        if episode.steps >= episode.lead_in:
            decode(rules.form, buffers.actions[copy], buffers.bounds, run.budget, buffers.allocations[copy])
        if run.recording:
            open_journal(s, journal)
        open_interval(s)
        allocate(s, buffers.allocations[copy])
        episode.steps += 1
        episode.begun = True
        _set_goal(s, rules, episode)
    status = advance(s, journal, times)
    if status != DONE:
        return status

    amount, base = close_interval(s)
    clock = (run.now, float(run.events), float(run.departures))[rules.horizon_clock]
    episode.begun, episode.time, episode.truncated = False, run.now, clock >= episode.scored_from + rules.horizon
    if episode.steps > episode.lead_in:
        progress = min((clock - episode.scored_from) / rules.horizon, 1.0)
        rates, elapsed, out = buffers.payment[0], run.now - run.opened, buffers.station_rewards[copy]
        pay(rates, episode, amount, base, elapsed, progress)
        shares, allocation = buffers.shares[copy], buffers.allocations[copy]
        share_out(rates, episode, buffers.claims, shares, s.tallies, s.weights, allocation, elapsed, progress, out)
    else:
        episode.objective = ratio(amount, base)
    observe(s, buffers.bounds[1], rules.rate, buffers.observations[copy])
    if math.isnan(rules.rate):
        observe_present(s, rules.calendar, buffers.observations[copy])
    _report(s, buffers, copy)
    return DONE


@inlined
def _set_goal(s: State, rules: Rules, episode: Episode) -> None:
    run, end = s.run, episode.scored_from + rules.horizon
    time, events, departures = math.inf, NEVER, NEVER
    if rules.interval_clock == TIME:
        time = episode.begins + episode.steps * rules.interval  # a product, so that rounding does not build up
        time = decimal_sum(0.0, time) if run.decimal_times else time
    elif rules.interval_clock == EVENTS:
        events = run.events + int(rules.interval)
    else:
        departures = run.departures + int(rules.interval)
    if rules.horizon_clock == TIME:
        time = time if time < end * (1 - 1e-14) else end
    elif rules.horizon_clock == EVENTS:
        events = min(events, int(rules.horizon))
    else:
        departures = min(departures, int(rules.horizon))
    run.goal_time, run.goal_events, run.goal_departures = time, events, departures


@inlined
def _report(s: State, buffers: StepBuffers, copy: int) -> None:
    for number in range(len(s.stations)):
        station = s.stations[number]
        arrivals = losses = departures = started = 0
        wait = 0.0
        for stop in range(station.first_stop, station.end_stop):
            tally = s.tallies[stop]
            arrivals, losses = arrivals + tally.arrivals, losses + tally.losses
            departures += tally.departures
            started, wait = started + tally.started, wait + tally.wait
        buffers.counts[0, copy, number], buffers.counts[1, copy, number] = arrivals, losses
        buffers.counts[2, copy, number], buffers.waits[copy, number] = departures, ratio(wait, started)
