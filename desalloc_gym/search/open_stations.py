"""Choosing the stations of an overflow network to open. Each choice has a local optimum of its own."""

from collections.abc import Sequence

import numpy as np

from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.search.hill_climbing import Gains, climb

MOST_ENTRIES = 30  # the leaps grow with their square
CLIMBS = 4  # from the best leaps of a round


def leap_and_climb(space: AllocationSpace, gains: Gains, starts: Sequence[Allocation]) -> Allocation:
    """Climb, then close a station, open one, or both, and climb again, while that gains."""
    if len(space) <= MOST_ENTRIES and space.budget is None:  # also from the best station alone
        alone = _leaps(space, space.low).reshape(-1, len(space))
        starts = [*starts, alone[gains(alone).argmax()]]
    best = climb(space, gains, starts)
    for _ in range(2 * len(space) if len(space) <= MOST_ENTRIES else 0):
        leaps = _leaps(space, best)
        values = gains(leaps.reshape(-1, len(space))).reshape(leaps.shape[:2])
        sized = leaps[np.arange(len(leaps)), values.argmax(axis=1)]
        other = np.flatnonzero(((sized > 0) != (best > 0)).any(axis=1))
        found = climb(space, gains, [best, *sized[other[np.argsort(-values.max(axis=1)[other])[:CLIMBS]]]])
        if ((found > 0) == (best > 0)).all():
            break
        best = found
    return best


def _leaps(space: AllocationSpace, current: Allocation) -> Allocation:
    """By (leap, size, entry): one entry takes each of several sizes, while another or none is closed."""
    sizes = np.rint(np.geomspace(2, max(int(space.high.max()), 2), 12))
    pairs = [(i, j) for i in (None, *np.flatnonzero(current > space.low)) for j in range(len(space)) if i != j]
    rows = np.tile(current, (len(pairs), len(sizes), 1))
    for leap, (closed, sized) in zip(rows, pairs, strict=True):
        leap[:, sized] = np.clip(sizes, space.low[sized], space.high[sized])
        if closed is not None:
            leap[:, closed] = space.low[closed]
    if space.budget is not None:  # the open stations share the budget in proportion
        above = (rows - space.low).reshape(-1, len(space))
        shares = above * (space.budget - space.low.sum()) / np.maximum(above.sum(axis=1, keepdims=True), 1)
        return np.array([space.nearest(space.low + row) for row in shares[::3]]).reshape(len(pairs), -1, len(space))
    return rows
