"""Records that are made only if someone reads them.

Most callers never do, and a step without a record takes half the time. An episode is a function of its seed and its
actions, so it is enough to keep those, and to run the episode again, with records, when one is first read.
"""

import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from desalloc_gym.sim import Record

LONGEST = 2**17  # steps that are kept; after that an episode records as it goes, so that memory stays bounded
_LOCK = threading.RLock()


class History:
    """One episode of one copy. `recorder` makes the `Episodes` that runs it again."""

    def __init__(self, recorder: Callable[[], Any], seed: int) -> None:
        self._recorder, self._seed = recorder, seed
        self._actions: list[bytes | int] = []  # a number is the seed of a fork
        self._promised: dict[int, weakref.ref[Record]] = {}  # by position in those
        self._original: History | None = None  # of a fork
        self._first: weakref.ref[Record] | None = None
        self._rerun: Any = None
        self._steps_rerun = 0
        self.wanted = False  # whether it is time to record as the episode goes

    def __getstate__(self) -> dict[str, Any]:
        """A copy owes nothing for the records that the original promised."""
        return vars(self) | {"_promised": {}, "_first": None, "_original": None}

    def fork(self, seed: int) -> "History":
        """That of a fork that was just made with this seed."""
        fork = History(self._recorder, self._seed)
        fork._actions, fork._original = [*self._actions, seed], self._original or self
        return fork

    def promise_first(self) -> Record:
        """The record that the reset gave, where that ran a lead-in."""
        record = Record.promised(self.catch_up)
        self._first = weakref.ref(record)
        return record

    def promise(self, action: bytes) -> Record:
        """The record of the step that was just taken, with this content of the action buffer."""
        record = Record.promised(self.catch_up)
        self._promised[len(self._actions)] = weakref.ref(record)
        self._actions.append(action)
        self.wanted |= len(self._actions) >= LONGEST
        return record

    def catch_up(self) -> Any:
        """Complete every promised record that is still held. Returns the copy that did so, at the present step."""
        with _LOCK:
            self.wanted = (self._original or self).wanted = True  # or each later fork would run it all again
            rerun, self._rerun = self._rerun, None  # if it is interrupted, the next call begins again
            if rerun is None:
                rerun, self._steps_rerun = self._recorder(), 0
                rerun.reset({0: self._seed})
                _complete(self._first, rerun.records[0])
            for step in range(self._steps_rerun, len(self._actions)):
                if isinstance(action := self._actions[step], int):
                    rerun = rerun.fork(action)
                else:
                    rerun.actions.buffer[0] = np.frombuffer(action)
                    rerun.step()
                    _complete(self._promised.get(step), rerun.records[0])
                self._steps_rerun = step + 1
            self._rerun = rerun
            return rerun


def _complete(promised: weakref.ref[Record] | None, made: Record) -> None:
    if promised and (record := promised()) is not None:
        record.complete(made)
