"""The choice of a path of allocations on curves of cost, by dynamic programming."""

import numpy as np

from desalloc_gym.agents.adaptive.traffic import Traffic
from desalloc_gym.jit.decorators import allocating
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.search.separable import best_split
from desalloc_gym.util.tables import Floats

REACH = np.array([1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 56, 80, 128, 256, 1024])  # of the capacities that are costed


def levels_around(space: AllocationSpace, current: Allocation) -> Allocation:
    """By (entry, level), ascending, with `current` in the middle."""
    reach = REACH[: np.searchsorted(REACH, (space.high - space.low).max()) + 1]
    steps = np.concatenate([-reach[::-1], [0], reach])
    return np.clip(current[:, None] + steps, space.low[:, None], space.high[:, None])


def filled_in(levels: Allocation, curves: Floats, units: Allocation) -> Floats:
    """By entry, the curves at these `units`, from their values at the `levels`."""
    apart = (levels.max() + 1) * np.arange(len(levels))[:, None]
    return np.interp(units.clip(levels[:, :1], levels[:, -1:]) + apart, (levels + apart).ravel(), curves.ravel())


def unit_prices(traffic: Traffic, levels: Allocation, curves: Floats) -> Floats:
    """By (interval, entry), the rent of a unit and, under a budget, what the first one past it would save."""
    prices, budget = np.tile(traffic.rents, (len(curves), 1)), traffic.layout.budget
    if budget is not None:
        widths = np.diff(levels)
        for own, curve in zip(prices, curves, strict=True):
            savings = (-np.diff(curve) / np.maximum(widths, 1) - own[:, None]).ravel()
            order = np.argsort(-savings)
            own += savings[order][widths.ravel()[order].cumsum() > budget - levels[:, 0].sum()].max(initial=0.0)
    return prices


def first_step(
    traffic: Traffic, levels: Allocation, curves: Floats, weights: Floats, least: Floats | None = None
) -> Allocation:
    """The allocation with which the cheapest path begins.

    Args:
        traffic: Has the layout, with its budget, rents, start-up time and price of a move.
        levels: From `levels_around`.
        curves: By (interval, entry, level), the cost with that many units from now on.
        weights: How much each interval counts.
        least: The units that each entry should keep if it can.
    """
    space, move = traffic.layout.space, traffic.layout.move_cost / (1 if traffic.layout.budget is None else 2)
    if traffic.without == "paths":
        curves, weights = np.average(curves, 0, weights)[None], weights.sum(keepdims=True)
    values = _cheapest(levels, curves, unit_prices(traffic, levels, curves), weights, traffic.lead, move)
    low, current, high = levels[:, [0, levels.shape[1] // 2, -1]].T
    costs = filled_in(levels, values, units := low[:, None] + np.arange((high - low).max() + 1))
    if least is not None:
        costs += np.ptp(costs) * np.maximum(least[:, None] - units, 0)
    near = AllocationSpace(space.names, tuple(low.tolist()), tuple(high.tolist()), space.budget)
    return best_split(near, [row[: width + 1] for row, width in zip(costs, high - low, strict=True)], current)


@allocating
def _cheapest(levels: Allocation, curves: Floats, prices: Floats, weights: Floats, lead: float, move: float) -> Floats:
    """By (entry, level), the cost of the best path that begins there. A unit pays its price while it starts."""
    values, held = np.zeros(levels.shape), np.empty(levels.shape[1])
    for entry, own in enumerate(levels):
        current = own[len(own) // 2]
        for interval in range(len(weights) - 1, -1, -1):
            weight, price = weights[interval], prices[interval, entry]
            for level, units in enumerate(own):
                held[level] = values[entry, level] + weight * (curves[interval, entry, level] + price * units)
            early = interval <= lead + 0.5  # no later order can have come yet, and one that is made now is kept
            for level, units in enumerate(own):
                values[entry, level] = held[level] + (interval == 0) * move * abs(units - current)
                for after in range(len(own) if not early else level if interval and units <= current else 0):
                    added = own[after] - units  # a move's price is not discounted, or it would be put off for ever
                    step = move * abs(added) + min(weight, 1.0) * lead * price * max(added, 0)
                    values[entry, level] = min(values[entry, level], step + held[after])
    return values
