"""Giving moments to jobs of which a log knows only the bin, such as the minute."""

import numpy as np

from desalloc_gym.util.tables import Floats


def spread(starts: Floats, width: float) -> Floats:
    """A moment inside each job's bin, uniform and always the same. `starts` are in order of time.

    A job's place comes from a hash of its row number (SplitMix64), so no later row can move it.
    """
    bits = np.arange(1, len(starts) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(starts + width * (((bits >> np.uint64(44)) + 0.5) / 2**20))
