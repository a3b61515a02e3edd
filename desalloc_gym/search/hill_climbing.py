"""Hill climbing over allocations, on an approximation that is cheap in batches and has no noise."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desalloc_gym.model import Allocation, AllocationSpace

Gains = Callable[[Allocation], Any]  # one value per row, where more is better
FEW = 6  # entries, up to which every swap is tried
MOST_ENTRIES = 30  # for leaps, which grow with their square
CLIMBS = 4  # from the best leaps of a round


def climb(space: AllocationSpace, gains: Gains, starts: Sequence[Allocation], rounds: int = 100) -> Allocation:
    """The best allocation reached from any of the starts. The first wins a tie."""
    peaks = []
    for start in starts:
        for _ in range(rounds):
            rows = np.vstack([start, _contenders(space, gains, start)])
            values = gains(rows)
            if values.max() <= values[0] + 1e-9 * abs(values[0]):
                break
            start = rows[values.argmax()]
        peaks.append((start, values.max()))
    return max(peaks, key=lambda peak: peak[1])[0]


def _contenders(space: AllocationSpace, gains: Gains, current: Allocation) -> Allocation:
    """Moves of the entries with the best marginal gains: of one or several of them, by one unit or several."""
    if space.budget is not None and len(space) <= FEW:
        return np.vstack([space.neighbours(current), space.neighbours(current, 3)])
    steps = np.eye(len(space), dtype=np.int64)
    values = gains(np.vstack([current, current + steps, np.maximum(current - steps, 0)]))
    up = np.where(current < space.high, values[1 : len(space) + 1] - values[0], -np.inf)
    down = np.where(current > space.low, values[len(space) + 1 :] - values[0], -np.inf)
    if space.budget is None:
        best = np.maximum(up, down)
        moves = [steps[i] * (1 if up[i] >= down[i] else -1) for i in np.argsort(-best) if best[i] > 0]
    else:
        takers, givers = np.argsort(-up, kind="stable"), np.argsort(-down, kind="stable")
        moves = [steps[i] - steps[j] for i, j in zip(takers, givers, strict=True) if up[i] + down[j] > 0]
        if (takers[0] == givers[0] or not moves) and len(space) > 1:  # marginal gains do not quite add up
            moves.insert(0, steps[takers[0]] - steps[givers[int(takers[0] == givers[0])]])
    together = np.cumsum(moves, axis=0).reshape(-1, len(space)).astype(np.int64)
    sizes = sorted({max(len(moves) >> halvings, 1) for halvings in (0, 1, 2, 4, 20)}) if moves else []
    rows = [current + units * together[size - 1] for size in sizes for units in (1, 2, 4)]
    feasible = [row for row in rows if (space.low <= row).all() and (row <= space.high).all()]
    return np.array(feasible, np.int64).reshape(-1, len(space))


def leap_and_climb(space: AllocationSpace, gains: Gains, starts: Sequence[Allocation]) -> Allocation:
    """Climb, then close a station, open one, or both, and climb again, while that gains.

    In an overflow network, each choice of the stations to open has a local optimum of its own.
    """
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
