"""Records that are made only if someone reads them.

Most callers never do, and a run without a record can take a fast path. An episode is a function of its seed and its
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
        self._actions: list[bytes] = []
        self._promised: list[weakref.ref[Record] | None] = []
        self._first: weakref.ref[Record] | None = None
        self._rerun: Any = None
        self._steps_rerun = 0
        self.wanted = False  # whether it is time to record as the episode goes

    def __getstate__(self) -> dict[str, Any]:
        """A copy owes nothing for the records that the original promised."""
        return vars(self) | {"_promised": [None] * len(self._promised), "_first": None}

    def promise_first(self) -> Record:
        """The record that the reset gave, where that ran a lead-in."""
        record = Record.promised(self.catch_up)
        self._first = weakref.ref(record)
        return record

    def promise(self, action: bytes) -> Record:
        """The record of the step that was just taken, with this content of the action buffer."""
        record = Record.promised(self.catch_up)
        self._actions.append(action)
        self._promised.append(weakref.ref(record))
        self.wanted |= len(self._actions) >= LONGEST
        return record

    def catch_up(self) -> Any:
        """Complete every promised record that is still held. Returns the copy that did so, at the present step."""
        with _LOCK:
            self.wanted = True
            rerun, self._rerun = self._rerun, None  # if it is interrupted, the next call begins again
            if rerun is None:
                rerun, self._steps_rerun = self._recorder(), 0
                rerun.reset({0: self._seed})
                _complete(self._first, rerun.records[0])
            for step in range(self._steps_rerun, len(self._actions)):
                rerun.actions.buffer[0] = np.frombuffer(self._actions[step])
                rerun.step()
                _complete(self._promised[step], rerun.records[0])
                self._steps_rerun = step + 1
            self._rerun = rerun
            return rerun


def _complete(promised: weakref.ref[Record] | None, made: Record) -> None:
    if promised and (record := promised()) is not None:
        record.complete(made)
