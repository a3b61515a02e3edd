"""From a policy's outputs to an allocation."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.envs.actions import FORMS, decode
from desalloc_gym.jit.decorators import entry
from desalloc_gym.model import Allocation, AllocationSpace, Layout
from desalloc_gym.sim.interface import NONE
from desalloc_gym.util.tables import Floats, Integers


def steered(
    layout: Layout, form: str, outputs: NDArray[np.floating], current: Allocation, step: float, carry: float
) -> Floats:
    """The actions for these outputs. A new policy, whose outputs are near 0, begins by doing what `static` does.

    A relative action is `step` times the output. Shares ask for `step` units per unit of output, added to a base, which
    is the start if `carry` is 0 and the allocation in force if it is 1.
    """
    if form == "relative":
        return step * outputs
    space, start = layout.space, layout.start
    width = space.high - space.low
    above = (start + carry * (current - start) + step * outputs - space.low).clip(0, width)
    whole = width if space.budget is None else above.max(axis=-1, keepdims=True)
    return 2 * above / np.maximum(whole, 1e-9) - 1


def allocation_after(space: AllocationSpace, form: str, action: ArrayLike, current: Allocation) -> Allocation:
    """What an environment with this form of action would make of the action."""
    units, budget = np.array(current, np.int64), NONE if space.budget is None else space.budget
    _decode(FORMS.index(form), np.array(action, np.float64, ndmin=1), np.array([space.low, space.high]), budget, units)
    return units


@entry
def _decode(form: int, action: Floats, bounds: Integers, budget: int, units: Integers) -> None:
    decode(form, action, bounds, budget, units)
