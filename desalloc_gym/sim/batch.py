"""Copies of a running network, and the few things that Python does for the kernel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from desalloc_gym.model import Allocation, Regime, Scenario
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.schedule import Phase
from desalloc_gym.sim.arrays import new_journal, new_state, widened, with_pool, with_room
from desalloc_gym.sim.deadlock import can_depart, standstill
from desalloc_gym.sim.driver import change_regime, restart, run_copy, set_servers
from desalloc_gym.sim.fast.departure_times import DepartureTimes
from desalloc_gym.sim.fast.selection import MOST_UNITS, first_pool, new_departure_times, recording_shape_of, shape_of
from desalloc_gym.sim.inputs import Inputs, bringing_durations, bringing_routes
from desalloc_gym.sim.kernel import state as k
from desalloc_gym.sim.kernel.tallies import PAUSE_EVENTS
from desalloc_gym.sim.redraw import Origins
from desalloc_gym.sim.rollouts import Phases
from desalloc_gym.util import limits
from desalloc_gym.util.copies import copied, twin
from desalloc_gym.util.seeds import hashed_seed
from desalloc_gym.util.tables import Floats, Integers, Rows, rows, uint64

GRACE = 100  # intervals, in which an agent may yet undo a standstill


class TrueState(NamedTuple):
    """One copy, as no sensor could show it."""

    seed: int
    regime: Regime
    waiting: Allocation  # per station
    busy: Allocation
    usable: Allocation  # per entry
    orders: Rows[k.Grant]  # units that are starting up, with the time that is left


class Batch:
    """`tuned=False` keeps to the general event loop, to which the tests hold the faster paths.

    One copy that replays no log can be `forkable`.
    """

    def __init__(
        self,
        scenario: Scenario,
        copies: int,
        *,
        recording: bool = False,
        tuned: bool = True,
        threads: int = 1,
        forkable: bool = False,
    ) -> None:
        self.scenario, layout = scenario, scenario.layout
        self._shape = (recording_shape_of if recording else shape_of)(scenario) if tuned else k.GENERAL
        logged, routed = bringing_durations(scenario), bringing_routes(scenario)
        state = new_state(layout, copies, logged=logged, routed=routed, jobs=first_pool(layout, self._shape))
        self._inputs = Inputs(scenario, state)
        odds = self._inputs.tables(scenario.regimes[0]).odds
        self.state = state._replace(odds=rows(k.Branch, (copies, len(odds))), data=self._inputs.data)
        self.state.run["recording"] = self._recording = recording
        self.journal = with_room(new_journal(copies), self.state) if recording else new_journal(copies)
        self.departure_times = self._working_spaces(self.state, threads)
        self._unlimited = [number for number, queue in enumerate(layout.queues) if queue.slots == UNLIMITED]
        self.state.run["longest_queue"] = max(limits.WAITING_JOBS // (len(self._unlimited) or 1), 500)
        self.staffing: list[list[tuple[float, int, int]]] = [[] for _ in range(copies)]  # the changes, if recording
        self._seeds, self._from_the_first = [0] * copies, np.zeros(state.streams.shape[1], np.int64)
        self._phases = [scenario.schedule.phase(0)] * copies
        self._idle = [(-1.0, 0)] * copies  # the horizon's clock, and for how many intervals it has stood there
        self._forkable, self._generation = forkable, 0  # how many forks lie between it and the episode's start
        for copy in range(copies):
            self.restart(copy, 0, layout.start.astype(np.float64))

    def restart(self, copy: int, seed: int, units: Floats) -> None:
        """Empty one copy, and give it these capacities, as floats, at the start of the seed's episode."""
        self._seeds[copy], self._idle[copy] = seed, (-1.0, 0)
        phase = self.scenario.schedule.phase(seed)
        now = self.scenario.window(seed).begins
        positions = self._inputs.positions(now) if now else self._from_the_first
        tables = self._inputs.tables(phase.regime)
        restart(self.state, copy, uint64(seed % 2**64), *tables, units, now, positions)
        if self._forkable:
            self._origins, self._generation = Origins(self.state, phase.number, tables), 0
        if self._shape != k.GENERAL:
            self.state.run["shape"][copy] = k.GENERAL if (units % 1).any() else self._shape
        self._enter(copy, phase)

    def fork(self, seed: int) -> "Batch":
        """The same state, with a future that is independent of all that led to it, also if a seed is used again."""
        seed, schedule = hashed_seed(f"fork {seed} {self._generation}"), self.scenario.schedule
        fork = twin(self, _seeds=[seed], _generation=self._generation + 1, _idle=self._idle.copy(), staffing=[[]])
        fork.state = k.State._make([*map(copied, self.state[:-1]), self.state.data])
        if self._recording:  # each interval begins it anew
            fork.journal = k.Journal._make([np.zeros(table.shape, table.dtype) for table in self.journal])
        fork.departure_times = [self.departure_times[0].another()]
        fork._origins = self._origins.redraw(self.state, fork.state, seed)
        fork._phases = self._phases.copy()
        fork._await_end(0, schedule.resumed(seed, self._phases[0], self.clock(0, schedule.unit)))
        return fork

    def run(self, copy: int, goals: dict[str, float]) -> tuple[float, float, str]:
        """Go on until a clock reaches its goal. Gives both sides of the objective, and why it stopped early."""
        for unit, goal in goals.items():
            self.state.run[f"goal_{unit}"][copy] = goal
        reason, opening = "", True
        while True:
            status, amount, base = run_copy(self.state, self.journal, self.departure_times[0], copy, opening)
            if status == k.DONE:
                return amount, base, reason
            reason, opening = self.attend({copy: status}).get(copy, reason), False

    def overwrite(self, copy: int, source: int) -> None:
        """Put a copy in the state of another, with the same future. Neither may be recording."""
        for table in map(np.asarray, self.state[:-1]):  # the last, the data, is shared
            table[copy] = table[source]
        for by_copy in (self._seeds, self._phases, self._idle):
            by_copy[copy] = by_copy[source]  # type: ignore[assignment]

    def open_staffing(self, copy: int) -> None:
        """Begin a record's staffing, with that in force."""
        now, servers = self.clock(copy, "time"), self.state.stations[copy]["servers"]
        self.staffing[copy] = [(now, station, servers[station]) for station in self.scenario.layout.restaffed]

    def keep_histograms(self) -> Floats:
        """From now on, fill the array that this returns: by (stop or, last, the lead time; bin; count or sum)."""
        size, run, shape = len(self.state.data), self.state.run, (self.state.stops.shape[1] + 1, k.BINS, 2)
        self.state = self.state._replace(data=np.concatenate([self.state.data, np.zeros(math.prod(shape))]))
        usual = max(self.scenario.regimes[0].service_means.max(), 1 / self.scenario.job_rate)
        run["first_bin"] = (np.float64(usual).view(np.int64) >> (52 - k.FINE_BITS)) - k.BINS // 2
        run["histograms"], run["tracks_waits"] = size, True
        self._shape = run["shape"] = k.GENERAL
        return self.state.data[size:].reshape(shape)

    def regime(self, copy: int, ahead: float = 0.0) -> Regime:
        """The regime now, or once the schedule's clock has gone this much further."""
        schedule, phase = self.scenario.schedule, self._phases[copy]
        moment = self.clock(copy, schedule.unit) + ahead
        while phase.end <= moment:
            phase = schedule.phase(self._seeds[copy], phase)
        return phase.regime

    def phases(self, copy: int, until: float) -> Phases:
        """This copy's regimes from now to a time, where the changes go by time."""
        phases = [self._phases[copy]]
        while phases[-1].end <= until:
            phases.append(self.scenario.schedule.phase(self._seeds[copy], phases[-1]))
        return self.phases_of([phase.regime for phase in phases], [phase.end for phase in phases])

    def phases_of(self, regimes: Sequence[Regime], ends: Sequence[float]) -> Phases:
        """These regimes in turn, each up to its end on the schedule's clock."""
        layout, distinct = self.scenario.layout, {id(regime): regime for regime in regimes}
        row, servers = (
            {key: row for row, key in enumerate(distinct)},
            np.full((len(distinct), len(layout.stations)), -1),
        )
        for station in layout.restaffed:
            servers[:, station] = [regime.servers[station] for regime in distinct.values()]
        tables = (np.stack(column) for column in zip(*map(self._inputs.tables, distinct.values()), strict=True))
        return Phases._make([np.array(ends, float), np.array([row[id(each)] for each in regimes]), *tables, servers])

    def contents(self, copies: Integers | list[int]) -> Integers:
        """A row for each of these copies, with the jobs at each station and the draws taken from each stream."""
        stations = self.state.stations
        return np.hstack([stations["waiting"][copies], stations["busy"][copies], self.state.streams["drawn"][copies]])

    def true_state(self, copy: int) -> TrueState:
        state, run = self.state, self.state.run[copy]
        orders = state.orders[copy, : run["orders"]].copy()
        orders["time"] -= run["now"]
        waiting, busy = (state.stations[copy][name].astype(np.int64) for name in ("waiting", "busy"))
        return TrueState(
            self._seeds[copy], self.regime(copy), waiting, busy, state.entries[copy]["usable"].copy(), orders
        )

    def clock(self, copy: int, unit: str) -> float:
        return float(self.state.run["now" if unit == "time" else unit][copy])

    def attend(self, statuses: dict[int, int]) -> dict[int, str]:
        """Do what the kernel asked for these copies. Returns why, for those that can never reach their goal."""
        full = [copy for copy, status in statuses.items() if status == k.OUT_OF_SPACE]
        if full:
            self._enlarge(full[0])  # the copies grow together, and one that needs more will ask again
        reasons = {copy: self._resume(copy, status) for copy, status in statuses.items() if status != k.OUT_OF_SPACE}
        return {copy: reason for copy, reason in reasons.items() if reason}

    def stalled(self, copies: list[int], unit: str) -> dict[int, str]:
        """Call after each interval. Returns why, for the copies whose count of `unit` has long stood still for good."""
        reasons = {}
        for copy in copies:
            clock, (before, intervals) = self.clock(copy, unit), self._idle[copy]
            self._idle[copy] = clock, intervals + 1 if clock == before else 0
            if clock == before and (intervals + 1) % GRACE == 0 and not self._can_depart(copy):
                reasons[copy] = standstill(self.scenario.layout, self.state, copy)
        return reasons

    def _resume(self, copy: int, status: int) -> str:
        """A goal that can never be reached becomes the present moment."""
        run = self.state.run[copy]
        if status == k.CHANGE_DUE:
            self._enter(copy, phase := self.scenario.schedule.phase(self._seeds[copy], self._phases[copy]))
            tables = self._inputs.tables(phase.regime)
            if self._forkable:
                self._origins.change(self.state, phase.number, tables)
            change_regime(self.state, copy, *tables)
        elif status == k.PAUSED:
            run["pause_events"] = run["events"] + PAUSE_EVENTS
            for queue in self._unlimited:
                if self.state.queues[copy, queue]["waiting"] >= run["longest_queue"]:
                    run["goal_time"], name = run["now"], self.scenario.layout.queues[queue].name
                    return f"unstable: the queue of {name} reached the limit of {run['longest_queue']:,} jobs"
        if status != k.STUCK and not self._hopeless(copy):
            return ""
        run["goal_time"] = run["now"]
        return standstill(self.scenario.layout, self.state, copy)

    def _enter(self, copy: int, phase: Phase) -> None:
        for station in self.scenario.layout.restaffed:
            set_servers(self.state, copy, station, servers := phase.regime.servers[station])
            if self.state.run["recording"][copy]:
                self.staffing[copy].append((self.clock(copy, "time"), station, servers))
        self._await_end(copy, phase)

    def _await_end(self, copy: int, phase: Phase) -> None:
        self._phases[copy], unit = phase, self.scenario.schedule.unit
        self.state.run[f"change_{unit}"][copy] = phase.end if unit == "time" else math.ceil(min(phase.end, k.NEVER))

    def _hopeless(self, copy: int) -> bool:
        """Whether only a departure can end the interval, and none will come."""
        run = self.state.run[copy]
        if run["goal_time"] < math.inf or run["goal_events"] < k.NEVER or run["departures"] >= run["goal_departures"]:
            return False
        return not self._can_depart(copy)

    def _can_depart(self, copy: int) -> bool:
        phase = self._phases[copy]
        settled = math.isinf(phase.end) or self.scenario.schedule.unit == "departures"
        return can_depart(self.scenario.layout, self.state, copy, phase.regime if settled else None)

    def _working_spaces(self, state: k.State, threads: int) -> list[DepartureTimes]:
        network = self.scenario.layout, self._shape, state.jobs.shape[1]
        return [new_departure_times(*network, recording=self._recording) for _ in range(threads)]

    def _enlarge(self, copy: int) -> None:
        state, run = self.state, self.state.run[copy]
        if run["arrival_rows"] + run["service_rows"] > limits.RECORDED_EVENTS:
            raise ValueError(
                f"a recorded interval is limited to {limits.RECORDED_EVENTS:,} events; shorten it, or use record=False"
            )
        orders = state.orders
        if run["handover"] == k.AFTER_STARTUP:
            orders = widened(orders, run["orders"] + state.entries.shape[1])
        journal = with_room(self.journal, state) if self._recording else self.journal
        if orders is state.orders and all(new is old for new, old in zip(journal, self.journal, strict=True)):
            if 2 * state.jobs.size > limits.JOB_PLACES:
                raise ValueError(
                    f"a copy of {self.scenario.name} needs room for over {state.jobs.shape[1]:,} jobs, and as much in "
                    f"each of {len(state.run):,} copies passes the limit of {limits.JOB_PLACES:,}; use fewer copies, "
                    "or check that its queues are stable"
                )
            state = with_pool(state, 2 * state.jobs.shape[1])
            if self._shape in (k.FLOW_LINE, k.FEED_FORWARD) and state.jobs.shape[1] > 2 * MOST_UNITS:
                self._shape = state.run["shape"] = k.GENERAL
            self.departure_times = self._working_spaces(state, len(self.departure_times))
        self.state = state._replace(orders=orders)
        self.journal = with_room(journal, state) if self._recording else journal
