"""Sampled futures of a network from where a record ends, in which plans can be tried."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry
from desalloc_gym.model import Layout
from desalloc_gym.model.features import ANY_OBJECTIVE, MOVES, ROUTING, SOURCES, UNITS, WAITING, Supports
from desalloc_gym.sim.arrays import new_journal, new_state, widened, with_pool
from desalloc_gym.sim.driver import copy_at, journal_at
from desalloc_gym.sim.kernel import state as k
from desalloc_gym.sim.kernel.state import NONE, Journal, State
from desalloc_gym.sim.playback import restore
from desalloc_gym.sim.record import NO_STAFFING, Content, Record
from desalloc_gym.sim.recorded_streams import RecordedStreams
from desalloc_gym.sim.rollouts import NO_PHASES, Phases, Words, as_words, clone, play
from desalloc_gym.util.tables import Floats, Integers, Rows, rows

SUPPORTS = Supports(
    *(UNITS, SOURCES, ROUTING, MOVES, WAITING, ANY_OBJECTIVE),
    "classes that share a station, class queues, priorities, decimal times",
)


class Belief(NamedTuple):
    """What the futures are drawn from. Each list has values to resample, and none is empty."""

    arrivals: Integers  # by (future, interval, way in); the ways in are each source's targets in turn
    durations: list[Floats]  # per stop, sorted
    choices: list[Floats]  # of targets: per source, and then per stop
    abandonment: Floats  # per stop, its rate for each waiting job


class Futures:
    def __init__(self, layout: Layout, most: int) -> None:
        self.layout = layout
        self._state, self._journal = new_state(layout, most + 1), new_journal(1)  # the last copy is for trials
        self._ways = np.array([(i, target) for i, source in enumerate(layout.sources) for target in source.targets])

    def draw(
        self, record: Record, due: Sequence[tuple[float, int, int]], belief: Belief, rng: np.random.Generator
    ) -> None:
        """Begin at the record's end. `due` has a row (time, entry, units) for each order on its way, oldest first."""
        self._start, self._length, self.count = record.end, record.end - record.start, len(belief.arrivals)
        contents, carried, patience = self._present(record, belief, rng)
        distributions, data = self._streams(belief, rng)
        state = with_pool(self._state, len(contents) + len(self.layout.sources) + 16)
        orders = widened(state.orders, len(due) + (1 + belief.arrivals.shape[1]) * len(self.layout.entries))
        self._state = state = state._replace(orders=orders, data=data)
        state.streams["key"] = rng.integers(2**63, size=state.streams.shape)
        missed = contents["since"] + state.stops[0]["within"][contents["stop"]] <= record.end
        missed &= contents["activity"] == k.WAITING
        units, grants = np.array(record.allocation), np.array([tuple(row) for row in due], k.Grant.dtype)
        start = [record.end, distributions[0], data, contents, carried[0], units, units - record.starting, grants]
        _place(
            state, RecordedStreams._make([*start, missed, patience[0], NO_STAFFING]), distributions, carried, patience
        )
        self._words = as_words(state)

    def costs(self, plans: Integers) -> Floats:
        """By (plan, future), the objective as a cost, summed over the intervals."""
        ends, costs = self._start + self._length * np.arange(1, plans.shape[1] + 1), np.zeros((len(plans), self.count))
        while not _try_plans(self._state, self._words, self._journal, NO_PHASES, plans, ends, costs):
            self._state = with_pool(self._state, 2 * self._state.jobs.shape[1])
            self._words = as_words(self._state)
        return costs

    def _present(
        self, record: Record, belief: Belief, rng: np.random.Generator
    ) -> tuple[Rows[Content], Floats, Floats]:
        """The jobs present, and by future the durations of those in service and the patience of those waiting."""
        layout, now, stops = self.layout, record.end, np.arange(len(self.layout.stops))
        serving, queued = record.services[np.isnan(record.services["duration"])], record.queued
        waiting = np.repeat(stops, queued)
        blocked = np.repeat(stops, record.busy - np.bincount(serving["stop"], minlength=len(stops)))
        # By Little's law, jobs that came at the last interval's pace have waited this long.
        behind = np.repeat(queued.cumsum(), queued) - np.arange(len(waiting)) - 0.5
        waited = behind * self._length / np.maximum(record.counts.stop_arrivals, 1)[waiting]
        waiting, waited = waiting[np.argsort(-waited)], np.sort(waited)[::-1]
        contents = rows(
            Content,
            len(serving) + len(waiting) + len(blocked),
            activity=np.repeat([k.SERVING, k.WAITING, k.BLOCKED], [len(serving), len(waiting), len(blocked)]),
            stop=np.concatenate([serving["stop"], waiting, blocked]),
            since=np.concatenate([serving["start"], np.maximum(now - waited, 0.0), np.full(len(blocked), now)]),
            source=NONE,
        )
        contents["target"][len(contents) - len(blocked) :] = [_blocker(record, stop) for stop in blocked.tolist()]
        carried = np.zeros((self.count, len(serving)))
        for stop in np.unique(serving["stop"]).tolist():
            own, known = serving["stop"] == stop, belief.durations[stop]
            ages = now - serving["start"][own]
            longer = rng.integers(np.searchsorted(known, ages, "right"), len(known) + 1, (self.count, len(ages)))
            unheard_of = np.maximum(ages, known[-1]) * (1 + rng.exponential(size=longer.shape))
            carried[:, own] = np.where(longer < len(known), known[np.minimum(longer, len(known) - 1)], unheard_of)
        impatient = np.array([stop.impatient for stop in layout.stops])[waiting]
        left = rng.exponential(size=(self.count, impatient.sum())) / belief.abandonment[waiting[impatient]]
        return contents, carried, waited[impatient] + left

    def _streams(self, belief: Belief, rng: np.random.Generator) -> tuple[Rows[Rows[k.DistributionRow]], Floats]:
        """By (future, stream) its distribution, and the numbers that these refer to."""
        sources, stops = self._state.sources[0], self._state.stops[0]
        table = rows(k.DistributionRow, (self.count, self._state.streams.shape[1] + 1))  # NONE is the last column

        def put(streams: Integers, kind: int, first: Integers, count: Integers) -> None:
            table["kind"][:, streams], table["first"][:, streams], table["count"][:, streams] = kind, first, count

        pools = [*belief.durations, *belief.choices]
        sizes = np.array([len(pool) for pool in pools])
        put(
            np.concatenate([stops["durations"], sources["routing"], stops["routing"]]),
            k.EMPIRICAL,
            sizes.cumsum() - sizes,
            sizes,
        )
        table["mean"][:, stops["patience"]] = 1 / belief.abandonment
        future, interval, way = (
            np.repeat(each.ravel(), belief.arrivals.ravel()) for each in np.indices(belief.arrivals.shape)
        )
        times, owners = (
            self._start + self._length * (interval + rng.random(len(way))),
            future * len(sources) + self._ways[way, 0],
        )
        order = np.lexsort((times, owners))
        counts = np.bincount(owners, minlength=self.count * len(sources))
        first, counts = (
            (sizes.sum() + counts.cumsum() - counts).reshape(self.count, -1),
            counts.reshape(self.count, -1),
        )
        put(sources["arrivals"], k.MOMENTS, first, counts)
        put(np.where(sources["arrivals"] < 0, NONE, sources["routing"]), k.RECORDED, first + len(times), counts)
        return table[:, :-1].copy(), np.concatenate([*pools, times[order], self._ways[way[order], 1]])


def _blocker(record: Record, stop: int) -> int:
    """The target for which a job that is blocked at this stop most likely waits."""
    layout = record.layout
    targets = [t for t in layout.stops[stop].targets if t >= 0 and layout.stations[layout.stops[t].station].blocks]
    chosen = record.routes["target"][record.routes["stop"] == stop].tolist()
    return next(
        (target for target in reversed(chosen) if target in targets), max(targets, key=record.queued.__getitem__)
    )


@entry
def _place(
    batch: State, r: RecordedStreams, distributions: Rows[Rows[k.DistributionRow]], carried: Floats, patience: Floats
) -> None:
    for i in range(len(distributions)):
        own = RecordedStreams(
            r.start, distributions[i], r.data, r.contents, carried[i], r.allocation, r.usable, r.grants, r.missed,
            patience[i], r.staffing,
        )  # fmt: skip
        restore(copy_at(batch, i), by_reference(own), r.allocation)


@entry
def _try_plans(
    batch: State,
    words: Words,
    journal: Journal,
    phases: Phases,
    plans: Integers,
    ends: Floats,
    costs: Floats,
) -> bool:
    """False if the arrays need more room."""
    scratch = len(batch.run) - 1
    s, notes = copy_at(batch, scratch), journal_at(journal, 0)
    for future in range(costs.shape[1]):
        for plan in range(len(plans)):
            clone(words, future, scratch)
            total = 0.0
            for interval in range(len(ends)):
                total += play(s, notes, by_reference(phases), plans[plan, interval], ends[interval])
                if np.isnan(total):
                    return False
            costs[plan, future] = total
    return True
