"""Two of the benchmark's systems in cimba, which compiles a model and runs it on an engine written in C.

They keep counters and schedule events, which spares cimba a process for each job. Each function takes a length of time
and a seed, and returns the number of jobs and the objective.
"""

from typing import Any

import cimba as cb
import numpy as np

Model: Any = cb.Model


class Server(Model):
    present: int = 0

    @cb.event
    def leave(self) -> None:
        self.present -= 1
        if self.present:
            cb.schedule(self.leave, cb.random.exponential(1.0))


class Buffer(Model):
    time: cb.Param[float] = 0.0
    jobs: cb.Output[int]
    lost: cb.Output[int]
    a: Server
    b: Server
    c: Server
    d: Server

    @cb.on_start
    def begin(self) -> None:
        self.jobs = self.lost = 0
        cb.schedule(self.stop, self.time)
        cb.schedule(self.arrive, cb.random.exponential(1 / 1.3))

    @cb.event
    def stop(self) -> None:
        cb.end_trial()

    @cb.event
    def arrive(self) -> None:
        cb.schedule(self.arrive, cb.random.exponential(1 / 1.3))
        self.jobs += 1
        u = cb.random.uniform()
        server = self.a if u < 0.7 else self.b if u < 0.8 else self.c if u < 0.9 else self.d
        if server.present == 5:
            self.lost += 1
            return
        server.present += 1
        if server.present == 1:
            cb.schedule(server.leave, cb.random.exponential(1.0))


class Tandem(Model):
    time: cb.Param[float] = 0.0
    jobs: cb.Output[int]
    paid: cb.Output[int]
    first: int = 0
    second: int = 0

    @cb.on_start
    def begin(self) -> None:
        self.jobs = self.paid = 0
        cb.schedule(self.stop, self.time)
        cb.schedule(self.arrive, cb.random.exponential(1 / 16))

    @cb.event
    def stop(self) -> None:
        cb.end_trial()

    @cb.event
    def arrive(self) -> None:
        cb.schedule(self.arrive, cb.random.exponential(1 / 16))
        self.jobs += 1
        if self.first < 26:
            self.first += 1
            cb.schedule(self.move, cb.random.exponential(1 / 0.8))

    @cb.event
    def move(self) -> None:
        self.first -= 1
        if self.second < 32:
            self.second += 1
            self.paid += 1
            cb.schedule(self.leave, cb.random.exponential(1 / 0.6))

    @cb.event
    def leave(self) -> None:
        self.second -= 1


def cimba_buffer(time: float, seed: int) -> tuple[int, float]:
    model = Buffer()
    model.a, model.b, model.c, model.d = (Server() for _ in range(4))
    jobs, lost = _outputs(model, time, seed, "jobs", "lost")
    return jobs, lost / jobs


def cimba_tandem(time: float, seed: int) -> tuple[int, float]:
    jobs, paid = _outputs(Tandem(), time, seed, "jobs", "paid")
    return jobs, 1.9 * paid / time - 0.2 * 26 - 0.3 * 32


def _outputs(model: Any, time: float, seed: int, *names: str) -> list[int]:
    model.time = float(time)
    results = cb.Experiment(model, seed=seed).run(workers=1)[model]
    return [int(np.ravel(getattr(results, name).values)[0]) for name in names]
