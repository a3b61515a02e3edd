"""Running episodes in child processes, so that an agent that crashes takes nothing else with it."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, cast

from desalloc_gym.bench.runner import shared_logs
from desalloc_gym.bench.runner.agent_specs import BadAgent
from desalloc_gym.bench.runner.episode_requests import EpisodeRequest, Failure, OtherVersions, Result, perform
from desalloc_gym.registry import TASKS, add_tasks, load_plugins

Outcomes = Generator[tuple[EpisodeRequest, Result | Failure], None, None]


class Worker:
    """A child process that makes one call at a time. If it dies, the next call starts another."""

    _process: multiprocessing.process.BaseProcess | None = None

    def begin(self, function: Callable[..., Any], *arguments: Any) -> None:
        if self._process is None:
            context = multiprocessing.get_context("spawn")  # threads do not survive a fork
            self.pipe, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, TASKS), daemon=True)
            process.start()
            theirs.close()
            self._process, self._has = process, set[str]()  # the logs that it was sent
        call, logs = shared_logs.dumps((function, arguments))
        with contextlib.suppress(OSError):  # a death shows when the outcome is awaited
            self.pipe.send((call, {name: log for name, log in logs.items() if name not in self._has}))
        self._has.update(logs)

    def outcome(self, where: str) -> Any:
        """What the call returned, or a `Failure` that says `where` the process died."""
        try:
            outcome = self.pipe.recv()
        except (EOFError, OSError):
            return Failure("failed", f"its process died with status {self.stop()} ({where})")
        if isinstance(outcome, ValueError):
            raise outcome
        return outcome

    def stop(self) -> int | None:
        """The process's exit status, if there was one."""
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        process.join()
        self.pipe.close()
        return process.exitcode


def on_cores(requests: Iterable[EpisodeRequest], count: int) -> Outcomes:
    """Unlike a pool, this shows which episode killed a process, and only that episode fails."""
    count = min(count, 61) if sys.platform == "win32" else count  # which cannot wait for more pipes
    waiting, workers = iter(requests), [Worker() for _ in range(count)]
    idle, busy = workers, {}
    try:
        while True:
            for worker, request in zip(idle, waiting, strict=False):
                worker.begin(perform, request)
                busy[worker.pipe] = worker, request
            if not busy:
                return
            done = [busy.pop(cast(Connection, pipe)) for pipe in wait(list(busy))]
            idle = [worker for worker, _ in done]
            for worker, request in done:
                yield request, worker.outcome(f"seed {request.seed}")
    finally:
        for worker in workers:
            worker.stop()


def _serve(pipe: Connection, tasks: dict[str, Path]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers
    os.dup2(2, 1)  # standard output is the parent's
    multiprocessing.current_process().daemon = False  # so that an agent may start processes of its own
    threading.Thread(target=_end_with_parent, daemon=True).start()
    load_plugins()
    add_tasks(tasks)
    logs: dict[str, Any] = {}
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            try:
                call, new = pipe.recv()
                logs |= new
                function, arguments = shared_logs.loads(call, logs)
                pipe.send(function(*arguments))
            except (OtherVersions, BadAgent) as error:
                pipe.send(error)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
