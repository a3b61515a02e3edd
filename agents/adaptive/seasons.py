"""Noticing that the traffic repeats, and recalling what came next."""

from collections import deque
from typing import Any

import numpy as np

LONGEST_PERIOD = 400  # intervals
MEMORY = 1200


class Seasons:
    def __init__(self) -> None:
        self._evidence: deque[Any] = deque(maxlen=MEMORY)
        self._profiles: Any = None  # the latest first
        self._distances, self._pairs = np.zeros((2, LONGEST_PERIOD))  # by lag, from 1

    def observe(self, evidence: Any, arrivals: Any) -> None:
        profile = np.sqrt(arrivals)[None]  # the root gives every Poisson count the same noise
        earlier = profile[:0] if self._profiles is None else self._profiles
        self._distances[: len(earlier)] += np.square(earlier - profile).sum(axis=1)
        self._pairs[: len(earlier)] += 1
        self._profiles = np.concatenate([profile, earlier[: LONGEST_PERIOD - 1]])
        self._evidence.append(evidence)

    def period(self) -> int:
        """The shortest lag at which intervals look alike again, after looking different; 0 if there is none."""
        tested = self._pairs >= np.maximum(np.arange(LONGEST_PERIOD) / 4, 8)
        distances = self._distances[tested] / self._pairs[tested]
        dips = np.flatnonzero(distances < 0.4 * np.maximum.accumulate(distances))
        if not len(dips):
            return 0
        first = dips[dips < 1.4 * dips[0]]
        lag = first[distances[first].argmin()]
        return int(lag) + 1 if lag + 1 < len(distances) else 0

    def recall(self, period: int, ahead: int) -> Any:
        """The evidence of the intervals that lie whole periods before the one `ahead` of the last."""
        latest = len(self._evidence) - 1
        return sum(self._evidence[i] for i in range((latest + ahead) % period, latest + min(ahead, 1), period))
