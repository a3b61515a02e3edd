"""Estimates of the objective under other allocations."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.sim.record import cut_record
from desalloc_gym.sim.recorded_streams import RecordedStreams, recorded_streams
from desalloc_gym.util.tables import Booleans, Floats, Integers
from desalloc_gym.util.threads import thread_count
from desalloc_gym.whatif.recursions import Queues, parallel_queues, replay_line, replay_losses, replay_parallel
from desalloc_gym.whatif.replay import Outcomes, replay, trace_path, workspace

Method = Literal["time-warping", "marking"]
Start = Literal["observed", "empty"]


def what_if(
    record: Record,
    allocations: ArrayLike,
    *,
    method: Method = "time-warping",
    start: Start | None = None,
    threads: int | None = None,
) -> np.ma.MaskedArray:
    """The objective that each allocation would have had in the recorded interval; masked where there is no data.

    Args:
        record: Of the interval, such as `info["record"]`.
        allocations: One to a row, or a single one. They need not meet the budget, and the cost of moving is left out.
        method: `"time-warping"` covers the whole interval, and starts a stream over when it runs dry. `"marking"` stops
            there, as in its paper.
        start: From the `"observed"` contents, or `"empty"`. By default the first for Time Warping, and else the second.
        threads: How many to use at most; by default one for each core.
    """
    return Estimator(record, method, start, threads).values(allocations)


class Estimator:
    """A record, prepared for any number of what-if questions. The arguments are those of `what_if`."""

    tuned = True  # False keeps to the general event loop, to which the tests hold the faster paths

    def __init__(
        self, record: Record, method: Method = "time-warping", start: Start | None = None, threads: int | None = None
    ) -> None:
        if not isinstance(record, Record):
            raise ValueError(f'what-if estimates need a record, such as info["record"], not {record!r:.60}')
        if method not in ("time-warping", "marking"):
            raise ValueError(f'method must be "time-warping" or "marking", not {method!r}')
        if not isinstance(start, str | None) or start not in ("observed", "empty", None):
            raise ValueError(f'start must be "observed" or "empty", not {start!r:.60}')
        self.record, self.layout = record, record.layout
        self._whole = method == "time-warping"
        self._threads = thread_count(threads)
        self._observed = self._whole if start is None else start == "observed"
        # Saturated sources never run dry, so Marking may follow a slower allocation past the end of the interval.
        endless = not self._whole and all(source.saturated for source in self.layout.sources)
        self._until = math.inf if endless else record.end

        layout, tallies = self.layout, record.counts.tallies
        stop_part = layout.parts[layout.stop_station]
        self._offered = np.bincount(stop_part, tallies["offered"])
        self._active = np.bincount(stop_part, tallies["arrivals"] + tallies["departures"] + tallies["losses"]) > 0
        self._base = self._offered.sum() if layout.objective.per_job else record.end - record.start
        self._informative = self._base > 0 and self._active.any()
        self._entry_part = layout.parts[layout.entry_station]

    @property
    def informed(self) -> Booleans:
        """For each entry, whether any job came to its part of the network or left it."""
        return self._active[self._entry_part]

    def values(self, allocations: ArrayLike) -> np.ma.MaskedArray:
        """The objective under other allocations; masked where there is no data.

        Args:
            allocations: One to a row, or a single one, which gives a single estimate.
        """
        allocations = list(allocations) if isinstance(allocations, Iterator) else allocations
        if isinstance(allocations, list | tuple) and not allocations:
            return np.ma.zeros(0)
        units = self.layout.space.numbers(allocations).astype(np.int64)
        found = self.estimates(units.reshape(-1, units.shape[-1]))
        return np.ma.masked_invalid(found, copy=False).reshape(units.shape[:-1])[()]

    def estimates(self, allocations: Allocation) -> Floats:
        """As `values`, for a table of whole numbers that needs no check; NaN without data."""
        return np.asarray(self._amounts(allocations).sum(axis=1) / (self._base or 1.0))

    def curves(self, low: Allocation, high: Allocation) -> list[Floats]:
        """For a separable layout, each entry's term of the objective with `low` to `high` units; NaN without data."""
        terms = self._grid(low, high)[:, self._entry_part] / (self._base or 1.0)
        terms[:, ~self.informed] = np.nan
        return [terms[: width + 1, entry] for entry, width in enumerate((high - low).tolist())]

    def differences(self, allocation: Allocation, entries: Integers | slice = slice(None)) -> tuple[Floats, Floats]:
        """The change of the objective if one of `entries` alone had a unit less, and a unit more; NaN without data."""
        parts = self._entry_part[entries]
        if self.layout.separable:
            rows = np.maximum(allocation + np.array([[0], [-1], [1]]), 0)
            now, less, more = self._replay(rows)[:, parts]
        else:
            steps = np.eye(len(allocation), dtype=np.int64)[entries]
            rows = allocation + np.vstack([0 * allocation, -steps, steps])
            possible = rows.min(axis=1) >= 0
            amounts = np.full((len(rows), len(self._offered)), np.nan)
            amounts[possible] = self._replay(rows[possible])
            now = amounts[0, parts]
            less, more = amounts[1:].reshape(2, len(parts), -1)[:, np.arange(len(parts)), parts]
        now = np.where(self.informed[entries], now, np.nan)
        base = self._base or 1.0
        return np.where(allocation[entries] > 0, less - now, np.nan) / base, (more - now) / base

    def path(self, allocation: ArrayLike) -> Record:
        """The record that this allocation would have left, as far as it can be reconstructed.

        Args:
            allocation: The units of each entry. It need not meet the budget.
        """
        units = self.layout.space.one(allocation).astype(np.int64)
        state, journal, outcomes = trace_path(self.record, self._streams, units, self._until)
        objective = self._scaled(outcomes, units[None]).sum() / (self._base or 1.0)
        record = cut_record(self.layout, state, journal, 0, objective, self.record.staffing)
        return replace(record, contents=self._streams.contents, missed=self._streams.missed)

    @cached_property
    def _streams(self) -> RecordedStreams:
        return recorded_streams(self.record, workspace(self.layout), whole=self._whole, observed=self._observed)

    @cached_property
    def _queues(self) -> Queues | None:
        return parallel_queues(self.record, self._observed) if self.tuned and self._whole else None

    def _amounts(self, allocations: Allocation) -> Floats:
        if not self.layout.separable or len(allocations) < 4:
            return self._replay(allocations)
        low, high = allocations.min(axis=0), allocations.max(axis=0)
        if (high - low).max() >= len(allocations):
            return self._replay(allocations)
        grid = self._grid(low, high)
        rows = np.zeros((len(allocations), grid.shape[1]), np.int64)
        rows[:, self._entry_part] = allocations - low
        return grid[rows, np.arange(grid.shape[1])]

    def _grid(self, low: Allocation, high: Allocation) -> Floats:
        """Parts are independent, so one path can try a different capacity in each."""
        return self._replay(np.minimum(low + np.arange((high - low).max() + 1)[:, None], high))

    def _replay(self, allocations: Allocation) -> Floats:
        """Each part's share of the objective's numerator, for each allocation; NaN without data."""
        if not self._informative:
            return np.full((len(allocations), len(self._offered)), np.nan)
        allocations = np.array(allocations, order="C")
        if self._queues is not None:
            return self._scaled(replay_parallel(self.record, self._queues, allocations), allocations)
        work = (self.record, self._streams, allocations, self._until, self._threads)
        fast = self.tuned and (replay_line(*work) or (self._whole and replay_losses(*work)))
        return self._scaled(fast or replay(*work), allocations)

    def _scaled(self, outcomes: Outcomes, allocations: Allocation) -> Floats:
        """Scale paths that were shorter or longer to the observed interval."""
        amounts, offered, elapsed, dry = outcomes
        length = self.record.end - self.record.start
        if not self._whole:
            elapsed = np.where(dry, elapsed, np.maximum(elapsed, length))  # a path that deadlocks stays idle
        covered, wanted = (offered, self._offered) if self.layout.objective.per_job else (elapsed, length)
        missing = dry if self._whole else dry & (covered == 0) | self._reopened(allocations)
        scale = np.divide(wanted, covered, out=np.ones(covered.shape), where=covered > 0)
        return np.where(missing, np.nan, amounts * scale)

    def _reopened(self, allocations: Allocation) -> Booleans:
        """The parts in which an allocation opens a station whose jobs all found it closed."""
        reopened = np.zeros((len(allocations), len(self._offered)), bool)
        if self.layout.resource == "servers" and not self.record.allocation.all():
            tried = self.record.counts.arrivals[self.layout.entry_station] > 0
            for entry in np.flatnonzero(tried & (self.record.allocation == 0)):
                reopened[:, self._entry_part[entry]] |= allocations[:, entry] > 0
        return reopened
