"""Given jobs, served by cimba: its resources do the queueing, the blocking and the changes of staff."""

from typing import Any

import cimba as cb
import numpy as np

from desalloc_gym.research.studies.truth.formulas import Floats, Ints

Model: Any = cb.Model
NEVER = 1e30  # cimba takes no infinite input
MOST_PRESENT = 3000  # each job has a stack of its own; those who would join a runaway queue are never served


class Stop(Model):
    servers: cb.Resource
    room: cb.Resource  # the servers and the slots, in a line


class Job(Model):
    network: cb.Ref["Network"]
    plan: cb.Array[float]
    first: int = 0

    @cb.process
    def live(self) -> None:
        network, held = self.network, -1
        for step in range(network.steps):
            station, delay = int(self.plan[4 * step]), self.plan[4 * step + 1]
            duration, patience = self.plan[4 * step + 2], self.plan[4 * step + 3]
            if station < 0:
                continue
            if delay > 0:
                cb.hold(delay)
            stop = network.stops[station]
            if network.line:
                stop.room.acquire()
                if held >= 0:
                    network.stops[held].servers.release()
                    network.stops[held].room.release()
                else:
                    network.ready.put(1)
            arrival = cb.now()
            if patience < NEVER:
                cb.this_process().timer_set(patience, 1)
            served = stop.servers.acquire() == 0
            if patience < NEVER:
                cb.this_process().timers_clear()
            network.visits.record(self.first + step)
            network.visits.record(arrival)
            network.visits.record(cb.now())
            network.visits.record(int(served))
            if served:
                cb.hold(duration)
                held = station
                if not network.line:
                    stop.servers.release()
        if network.line:
            network.stops[held].servers.release()
            network.stops[held].room.release()
        network.present -= 1
        cb.release(self)


class Network(Model):
    stops: list[Stop]
    gaps: cb.Input[float]
    plan: cb.Input[float]
    roster: cb.Input[float]
    visits: cb.Dataset
    ready: cb.Container
    steps: int = 1
    line: bool = False
    present: int = 0

    @cb.process
    def arrive(self) -> None:
        for number in range(self.gaps.remaining()):
            cb.hold(self.gaps.next())
            job = cb.spawn(Job, network=self, plan=4 * self.steps, first=number * self.steps)
            for index in range(4 * self.steps):
                job.plan[index] = self.plan.next()
            if self.present < MOST_PRESENT:
                self.present += 1
            else:
                cb.release(job)
            if self.line:
                self.ready.get(1)

    @cb.process
    def staff(self) -> None:
        while self.roster.remaining():
            self.stops[0].servers.set_capacity(int(self.roster.next()))
            cb.hold(self.roster.next())


def serve(
    arrivals: Floats, plan: Floats, roster: Ints, period: float = 0.0, slots: Ints | None = None
) -> tuple[Floats, Floats, Floats]:
    """When each visit joined its queue, when it left the queue, and 1 if that was to be served. NaN if it never did.

    Args:
        arrivals: When each job comes.
        plan: By job and step: the station or -1 for none, the delay before it, the duration and the patience.
        roster: The servers by period and station. Only the first station's change, and the last row holds for ever.
        period: The length of a period.
        slots: For a saturated line that blocks, the slots of each station.
    """
    network = Network()
    network.stops = [Stop() for _ in roster[0]]
    for station, stop in enumerate(network.stops):
        stop.servers = cb.Resource(capacity=int(roster[0, station]))
        stop.room = cb.Resource(capacity=0 if slots is None else int(roster[0, station] + slots[station]))
    network.steps, network.line = plan.shape[1], slots is not None
    network.gaps = cb.inputs.trace(np.diff(arrivals, prepend=0))
    network.plan = cb.inputs.trace(np.minimum(plan, NEVER).ravel())
    network.roster = cb.inputs.trace(np.column_stack([roster[:, 0], np.full(len(roster), period)]).ravel())
    network.ready, network.visits = cb.Container(), cb.Dataset()
    network.visits.capture()
    recorded = cb.Experiment(network).run(workers=1, on_failure="raise")[network].visits.trial(0, 0)[1].reshape(-1, 4)
    visits = np.full((plan.shape[0] * plan.shape[1], 3), np.nan)
    visits[recorded[:, 0].astype(int)] = recorded[:, 1:]
    joined, left, served = visits.T.reshape(3, *plan.shape[:2])
    return joined, left, served
