"""The event queue, and the pool of jobs that it orders.

Every job is a leaf of a tournament tree, whose root is the job that is due first. Changing a due time replays the
matches on one fixed path, so unlike in a heap no jump depends on a comparison.
"""

import numpy as np

from desalloc_gym.jit.decorators import inlined, routine
from desalloc_gym.jit.intrinsics import bits_of, float_of, rarely, select
from desalloc_gym.sim.kernel.state import FREE, NONE, State
from desalloc_gym.util.tables import uint32, uint64

IDLE = 0x7FF0000000000000  # the bits of infinity. A job with no event has this plus its number, so that no two tie


@inlined
def decimal_sum(time: float, length: float) -> float:
    """The sum, or the number of six decimals that it misses only by rounding. So 0.1 + 0.2 is the instant 0.3."""
    total = time + length
    decimal = np.rint(total * 1e6) / 1e6
    return max(decimal, time) if abs(decimal - total) <= 1e-15 * total else total


@inlined
def later(s: State, time: float, length: float) -> float:
    return decimal_sum(time, length) if rarely(s.run.decimal_times) else time + length


@inlined
def set_timer(s: State, job: int, time: float) -> None:
    _replay_matches(s, job, bits_of(time))


@inlined
def clear_timer(s: State, job: int) -> None:
    _replay_matches(s, job, IDLE + job)


@inlined
def due_time(s: State, job: int) -> float:
    return float(float_of(min(s.keys[len(s.jobs) + job], IDLE)))


@inlined
def next_time(s: State) -> float:
    return float(float_of(min(s.keys[1], IDLE)))


@inlined
def new_job(s: State) -> int:
    job = uint32(s.run.free)
    s.run.free = s.jobs[job].link
    s.jobs[job].duration, s.jobs[job].entered, s.jobs[job].missed = -1.0, s.run.now, False
    s.jobs[job].visit = s.jobs[job].source = NONE
    return job


@inlined
def free_job(s: State, job: int) -> None:
    s.jobs[job].activity = FREE
    s.jobs[job].link = s.run.free
    s.run.free = job


@inlined
def remove_job(s: State, job: int) -> None:
    """A job leaves the network, served or not, which makes room in any population that it belongs to."""
    clear_timer(s, job)
    free_job(s, job)
    if s.jobs[job].source >= 0:
        s.sources[s.jobs[job].source].present -= 1
        wake_source(s, s.jobs[job].source)


@routine
def wake_source(s: State, number: int) -> None:
    """Let a saturated source try to send a job, unless one stands in line already."""
    if s.jobs[number].ahead < 0:
        set_timer(s, number, s.run.now)


@inlined
def empty_pool(s: State) -> None:
    """Free every job, and stop every timer."""
    size = len(s.jobs)
    s.run.free = NONE
    for job in range(size - 1, len(s.sources), -1):
        free_job(s, job)
    for job in range(size):
        s.keys[size + job], s.owners[size + job] = IDLE + job, job
    for node in range(size - 1, 0, -1):
        s.keys[node], s.owners[node] = s.keys[2 * node], s.owners[2 * node]


@inlined
def _replay_matches(s: State, job: int, key: int) -> None:
    keys, owners = s.keys, s.owners
    one = uint64(1)
    owner = uint32(job)
    node = uint64(len(s.jobs) + job)
    keys[node] = key
    while node > one:
        rival_key, rival = keys[node ^ one], owners[node ^ one]
        if rival_key == key and s.jobs[rival].order < s.jobs[owner].order:
            owner = rival
        owner = select(rival_key < key, rival, owner)
        key = select(rival_key < key, rival_key, key)
        node >>= one
        keys[node], owners[node] = key, owner
