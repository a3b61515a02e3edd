"""The arrays that hold a running network.

Indices that are never negative are unsigned, which spares the compiled code a test at each use. NONE ends a list.
"""

from typing import NamedTuple

from desalloc_gym.model.layout import Weights
from desalloc_gym.util.tables import Floats, Row, Rows, int16, int32, int64, uint8, uint32, uint64

NONE = -1
NEVER = 2**62  # a count that is not reached
BLOCK = 32  # draws made at a time
SERIAL_BITS = 44  # of a job's `order`; its station's rank fills the rest
FINE_BITS = 7  # a histogram has 2 ** FINE_BITS bins for each doubling of time
BINS = 44 << FINE_BITS

# Why `advance` returned. DRY: a replay needs values that its recording lacks, in every part of the network.
DONE, CHANGE_DUE, PAUSED, OUT_OF_SPACE, STUCK, DRY = range(6)
# What a job is doing. A timer is an entry of the pool of jobs that stands for a source, or for units on their way.
FREE, WAITING, SERVING, BLOCKED, TIMER = range(5)
# The order in which a station takes waiting jobs.
BY_ARRIVAL, BY_PRIORITY, AT_RANDOM = range(3)
# When a station can use the units that it gains.
AT_ONCE, WHEN_VACANT, AFTER_STARTUP = range(3)
# What an allocation hands out.
SLOTS, SERVERS, POPULATION = range(3)
# Shapes of network. All but the first have a recursion that is faster than the event loop.
GENERAL, PARALLEL, FLOW_LINE, SERVER_POOLS, FEED_FORWARD = range(5)
# What a stream draws from. Kinds from SCALED on are the distributions that have a `unit` method.
EXPONENTIAL, GAMMA, EMPIRICAL, MODULATED, CHOICE, UNIFORM, RECORDED, CYCLED, MOMENTS, TRIANGULAR, NORMAL, SCALED = (
    range(12)
)


class RunRow(Row):
    now: float
    events: int64  # arrivals from outside and completions
    departures: int64
    serial: int64  # the last number given to a job
    opened: float  # when the counting began
    # `advance` returns when any of the three clocks reaches its goal, or the moment of the next change.
    goal_time: float
    goal_events: int64
    goal_departures: int64
    change_time: float
    change_events: int64
    change_departures: int64
    pause_events: int64
    free: int64  # list of unused jobs
    unsettled: int64  # list of stations where a job may be able to start or to enter
    owed: int64  # units allocated but not yet usable
    moved: int64  # moves made since the counting began
    orders: int64  # rows in use of each of these seven tables
    content_rows: int64
    arrival_rows: int64
    service_rows: int64
    route_rows: int64
    grant_rows: int64
    wait_rows: int64
    rows_wanted: int64  # in the journal, for a fast path's next round
    dry_parts: int64
    parts: int64
    handover: int64
    shape: int64
    budget: int64  # NONE without one
    jobs_per_unit: int64
    longest_queue: int64  # at which the run pauses, for Python to end it
    histograms: int64  # their place in `data`, or NONE
    first_bin: int64
    startup: float
    move_cost: float
    sign: float  # these four are the objective's
    spend_weight: float
    per_job: bool
    per_station: bool
    resource: uint8
    recording: bool
    decimal_times: bool
    tracks_waits: bool  # for patience, deadlines, unlimited queues, changes of staffing or histograms


class StationRow(Row):
    servers: int32
    busy: int32  # servers that hold a job, in service or blocked
    waiting: int32
    first_blocked: int32  # list of the jobs upstream that wait to enter
    last_blocked: int32
    next_unsettled: int32
    first_stop: uint32
    end_stop: uint32
    part: uint32  # the first station of its part
    scheduling: int32  # stream
    rank: int64  # in a tie, the lowest moves first; shifted past SERIAL_BITS
    weight: float
    dry_at: float  # at the first station of a part: when a replay ran out of data there
    restaffed_at: float
    extra_servers: int32  # since then, over those of the layout
    schedule: uint8
    blocks: bool
    one_queue: bool
    is_unsettled: bool


class QueueRow(Row):
    slots: int32
    waiting: int32
    gate: uint32  # stream
    fraction: float  # the chance of admitting a job to the last place; 0 for a whole capacity
    spend: float  # the cost of its units per unit of time


class StopRow(Row):
    station: uint32
    queue: uint32
    line: uint32  # the stop whose list holds this one's waiting jobs
    first_waiting: int32
    last_waiting: int32
    durations: uint32  # stream
    routing: int32  # stream; NONE if every job goes to `target`
    target: int32
    overflow: int32
    priority: int32
    held: int32  # for a fast path: the job on its one server or, with several, the departures in a round
    patience: int32  # stream, or NONE
    within: float


class Tally(Row):  # of a stop, since the counting began
    offered: int64  # from outside
    arrivals: int64
    losses: int64  # turned away, whether or not they overflow, or abandoned
    started: int64
    departures: int64
    exits: int64  # departures from the network
    wait: float  # summed over the jobs that started
    waiting_time: float  # these three are summed over jobs, and count only time within the interval
    serving_time: float
    blocked_time: float
    abandoned: int64
    late: int64
    late_abandoned: int64  # both, on this visit
    repeats: int64  # the lost and the late that had been late before, here or upstream
    extra_servers: float  # at a station's first stop: those over the layout's, summed over time
    overtime: float  # there too: the busy servers over those on duty, summed over time


class SourceRow(Row):
    arrivals: int32  # stream; NONE if it is saturated
    routing: int32  # stream; NONE if every job goes to `target`
    durations: int32  # stream; NONE unless its jobs bring their own
    routes: int32  # stream of where each job's later visits begin in `data`; NONE unless they bring their own
    target: int32
    population: int32  # the most of its jobs that may be in the network, or NONE
    present: int32  # with a population: those in the network, and one that stands in line to enter


class EntryRow(Row):
    units: int64  # allocated
    usable: int64
    promised: int64  # usable or on order
    station: uint32
    queue: uint32
    source: uint32  # where populations are allocated
    cost: float
    fixed_spend: float  # the part of its queue's `spend` that no allocation changes


class Job(Row):  # 64 bytes, which is one line of the processor's cache
    stop: uint32
    link: int32  # the next job in its list
    ahead: int32  # the stop that a blocked job waits to enter, or the job that a waiting one stands behind
    row: int32  # of its wait or its service in the journal
    visit: int32  # with a route of its own: where `data` has its next stop, and then its duration there; or NONE
    activity: uint8
    missed: bool  # whether it has been late
    source: int16  # the one whose population it belongs to, or NONE
    order: int64  # rank and serial, taken when the activity began
    since: float
    duration: float  # negative until it is known
    patience: float
    entered: float  # the network


class Stream(Row):
    name: uint64
    key: uint64
    drawn: int64
    ready: int64
    phase: int64


class DistributionRow(Row):
    kind: int64
    mean: float
    form: float
    first: int64  # its numbers, in `data` or for a choice in `odds`
    count: int64
    uptime: float  # 0 without breakdowns
    repair: float


class Branch(Row):  # of a random choice. A uniform draw gives the first outcome whose bound exceeds it
    bound: float
    outcome: float


class Content(Row):
    activity: int32
    stop: int32
    target: int32
    source: int32
    since: float


class Present(Row):  # the job behind a row of contents
    job: uint32
    missed: bool


class Arrival(Row):
    time: float
    source: int32
    stop: int32


class Service(Row):
    stop: int64
    start: float
    duration: float


class Route(Row):
    time: float
    stop: int32
    target: int32


class Grant(Row):
    time: float
    entry: int32
    units: int32


class Wait(Row):
    time: float
    stop: int32
    abandoned: bool
    wait: float


class Staffing(Row):
    time: float
    station: int32
    servers: int32


class State(NamedTuple):
    """Copies of one network. Every array but `data` has a leading axis of copies, which `copy_at` removes."""

    run: RunRow
    stations: Rows[StationRow]
    queues: Rows[QueueRow]
    stops: Rows[StopRow]
    tallies: Rows[Tally]  # per stop
    weights: Rows[Weights]  # per stop
    sources: Rows[SourceRow]
    entries: Rows[EntryRow]
    jobs: Rows[Job]  # a timer per source, one for units, then the pool. Its length is a power of 2
    keys: Rows[int64]  # (2 × jobs): the event queue's tree of due times
    owners: Rows[uint32]  # (2 × jobs): whose each of those is
    streams: Rows[Stream]
    distributions: Rows[DistributionRow]  # per stream
    blocks: Floats  # (streams × BLOCK): draws made ahead
    odds: Rows[Branch]
    orders: Rows[Grant]  # units that are starting up, oldest first
    data: Floats  # logs, recorded draws, the numbers of distributions, and any histograms


class Journal(NamedTuple):
    """What sensors would log, with the same leading axis."""

    arrivals: Rows[Arrival]
    services: Rows[Service]
    routes: Rows[Route]
    grants: Rows[Grant]
    waits: Rows[Wait]
    contents: Rows[Content]
    present: Rows[Present]
