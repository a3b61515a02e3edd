"""The forms of action, and how each becomes an allocation."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from desalloc_gym.jit.decorators import entry, inlined, separate
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.sim.interface import NONE
from desalloc_gym.util import limits
from desalloc_gym.util.tables import Booleans, Floats, Integers

FORMS = ("allocation", "move", "shares", "relative")
ALLOCATION, MOVE, SHARES, RELATIVE = range(4)
CONTINUOUS = ("shares", "relative")


class RelativeBox(spaces.Box):
    """The space of `actions="relative"`. A model that is saved with its spaces is told by it from one of shares."""


def form_of(space: spaces.Space[Any]) -> str:
    """The form of action that has this space."""
    if isinstance(space, spaces.Box):
        return "relative" if isinstance(space, RelativeBox) else "shares"
    return "move" if isinstance(space, spaces.Discrete) else "allocation"


def move_count(space: AllocationSpace) -> int:
    """Action 0 stays. Then come (donor, receiver) in order or, without a budget, add and remove for each entry."""
    return 1 + (2 * len(space) if space.budget is None else len(space) * (len(space) - 1))


def action_space(space: AllocationSpace, form: str) -> spaces.Space[Any]:
    if form not in FORMS:
        raise ValueError(f"actions must be one of {', '.join(FORMS)}, not {form!r}")
    if form == "allocation":
        return spaces.MultiDiscrete(np.array(space.maximum) + 1)
    if form in CONTINUOUS:
        return (RelativeBox if form == "relative" else spaces.Box)(-1.0, 1.0, (len(space),), np.float32)
    if move_count(space) > limits.MOVES:
        raise ValueError(f'actions="move" is limited to {limits.MOVES:,} moves; use "shares", as ppo does')
    return spaces.Discrete(move_count(space))


class ActionReader:
    """Checks the actions of some copies, and holds them in `buffer` for the compiled step."""

    def __init__(self, space: AllocationSpace, form: str, copies: int = 1) -> None:
        self.space, self.form = action_space(space, form), form
        self._largest = np.array([move_count(space) - 1] if form == "move" else space.maximum)
        self.buffer = np.zeros((copies, len(self._largest)))

    def read(self, actions: Any, shape: tuple[int, ...], ignored: Booleans | None = None) -> None:
        """Take the actions for the next step, but for those of the `ignored` copies, or raise `ValueError`."""
        try:
            array = np.asarray(actions)
        except (ValueError, TypeError):
            array = np.array(None)
        if array.shape == shape and array.dtype.kind in "iuf":
            self.buffer[:] = array[..., None] if self.form == "move" else array
            if ignored is not None:
                self.buffer[ignored] = 0
            row = first_invalid(self.buffer, self._largest, self.form not in CONTINUOUS)
            if row < 0:
                return
            actions = array[row] if len(shape) > len(self.space.shape or ()) else actions
        raise ValueError(f"expected shape {shape}, each action in {self.space}; got {actions!r:.200}")


def move_names(space: AllocationSpace) -> tuple[str, ...]:
    if space.budget is None:
        return ("stay", *(f"{sign}{name}" for name in space.names for sign in "+-"))
    return ("stay", *(f"{a} → {b}" for i, a in enumerate(space.names) for j, b in enumerate(space.names) if i != j))


def move_masks(space: AllocationSpace, allocations: Allocation) -> Booleans:
    """For each row of allocations, which moves stay within the bounds."""
    gives, takes = allocations > space.low, allocations < space.high
    if space.budget is None:
        moves = np.stack([takes, gives], axis=2).reshape(len(allocations), -1)
    else:
        moves = (gives[:, :, None] & takes[:, None, :])[:, ~np.eye(len(space), dtype=bool)]
    return np.concatenate([np.ones((len(allocations), 1), bool), moves], axis=1)


def encode(space: AllocationSpace, form: str, allocation: Allocation, current: Allocation) -> Any:
    """The action that gives a feasible allocation. A move or a relative action may only go toward it."""
    if form == "allocation":
        return allocation
    if form == "shares":
        above = allocation - space.low
        whole = space.high - space.low if space.budget is None else above.max()
        return (2 * above / np.maximum(whole, 1) - 1).astype(np.float32)
    change = allocation - current
    if form == "relative":
        steps = change / np.sqrt(current + 1)
        return (steps / max(np.abs(steps).max(), 1.0)).astype(np.float32)
    if not change.any():
        return 0
    if space.budget is None:
        changed = int(np.abs(change).argmax())
        return 1 + 2 * changed + int(change[changed] < 0)
    donor, receiver = int(change.argmin()), int(change.argmax())
    return 1 + donor * (len(space) - 1) + receiver - (receiver > donor)


@entry
def first_invalid(actions: Floats, largest: Floats, whole: bool) -> int:
    """The first row that is not in the action space, or NONE. A `Box` is clipped, so only NaN is wrong there."""
    for row in range(len(actions)):
        for column in range(len(largest)):
            value = actions[row, column]
            if math.isnan(value) or (whole and not (0 <= value <= largest[column] and value == int(value))):
                return row
    return NONE


@inlined
def decode(form: int, action: Floats, bounds: Integers, budget: int, units: Integers) -> None:
    """Replace `units`, the allocation in force, with the one that `action` asks for. The action is used up."""
    low, high = bounds[0], bounds[1]
    if form != ALLOCATION:
        _decode_other(form, action, low, high, budget, units)
        return
    feasible, total = True, 0
    for i in range(len(units)):
        units[i] = min(max(int(action[i]), low[i]), high[i])
        feasible &= units[i] == action[i]
        total += units[i]
    if budget != NONE and not (feasible and total == budget):
        _share_out(action, low, high, budget, units)


@separate
def _decode_other(form: int, action: Floats, low: Integers, high: Integers, budget: int, units: Integers) -> None:
    if form == MOVE:
        _move(int(action[0]) - 1, low, high, budget, units)
    elif form == RELATIVE:
        for i in range(len(units)):
            action[i] = units[i] + min(max(action[i], -1.0), 1.0) * math.sqrt(units[i] + 1)
        _nearest(action, low, high, budget, units)
    else:
        for i in range(len(units)):
            action[i] = (min(max(action[i], -1.0), 1.0) + 1.0) / 2.0
            units[i] = low[i] + int(action[i] * (high[i] - low[i]) + 0.5)
        if budget != NONE:
            _share_out(action, low, high, budget, units)


@inlined
def _move(move: int, low: Integers, high: Integers, budget: int, units: Integers) -> None:
    """A move that would cross a bound stays."""
    if move < 0:
        return
    if budget == NONE:
        changed = move // 2
        units[changed] = min(max(units[changed] + 1 - 2 * (move % 2), low[changed]), high[changed])
        return
    donor, receiver = divmod(move, len(units) - 1)
    receiver += receiver >= donor
    if units[donor] > low[donor] and units[receiver] < high[receiver]:
        units[donor] -= 1
        units[receiver] += 1


@inlined
def _nearest(point: Floats, low: Integers, high: Integers, budget: int, units: Integers) -> None:
    """The feasible allocation nearest a real point: shift it toward the budget, round, and settle the last units."""
    below, above = -2.0 * limits.UNITS, 2.0 * limits.UNITS
    shift, excess = 0.0, 0
    for _ in range(60):
        excess = -budget
        for i in range(len(units)):
            units[i] = min(max(math.floor(point[i] + shift + 0.5), low[i]), high[i])
            excess += units[i]
        if budget == NONE:
            return
        if abs(excess) <= 8:
            break
        below, above = (below, shift) if excess > 0 else (shift, above)
        shift = (below + above) / 2
    step = -1 if excess > 0 else 1
    for _ in range(abs(excess)):
        best = NONE
        for i in range(len(units)):
            room = low[i] <= units[i] + step <= high[i]
            if room and (best == NONE or step * (point[i] - units[i]) > step * (point[best] - units[best])):
                best = i
        units[best] += step


@separate
def _share_out(weights: Floats, low: Integers, high: Integers, budget: int, units: Integers) -> None:
    """Give each its minimum, and share the rest in proportion by largest remainder. A full entry's weight is -1."""
    for i in range(len(units)):
        units[i] = low[i]
    settled = False
    while not settled:
        spare, total, open_entries = budget, 0.0, 0
        for i in range(len(units)):
            spare -= units[i]
            total += max(weights[i], 0.0)
            open_entries += weights[i] >= 0.0
        if total == 0.0:
            total = float(open_entries)
            for i in range(len(units)):
                weights[i] += weights[i] >= 0.0
        settled = True
        for i in range(len(units)):
            if weights[i] >= 0.0 and spare * weights[i] >= (high[i] - low[i]) * total:
                units[i], weights[i], settled = high[i], -1.0, False
    left = spare
    for i in range(len(units)):
        if weights[i] >= 0.0:
            whole = min(int(spare * weights[i] / total), high[i] - low[i] - 1)
            units[i] += whole
            left -= whole
            weights[i] = max(spare * weights[i] - whole * total, 0.0)
    for _ in range(left):
        largest = 0
        for i in range(len(units)):
            if weights[i] > weights[largest]:
                largest = i
        units[largest] += 1
        weights[largest] = -1.0
