"""A first guess for stations that cannot affect each other: one run tries a number of units at all of them."""

from dataclasses import replace

import numpy as np

from desalloc_gym.model import Allocation, Span
from desalloc_gym.search.regime_mixture import Mixture
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim import Simulator


def best_by_curves(mixture: Mixture, events: float) -> Allocation:
    """The best split of each entry's simulated curve, up to four times the mean start, from about this many events."""
    layout, space, shares = mixture.layout, mixture.layout.space, mixture.fixed_shares
    widths = np.minimum(space.high - space.low, 4 * int(layout.start.mean()) + 8) + 1
    widths = np.maximum(widths, layout.start - space.low + 1)
    levels = np.minimum(space.low + np.arange(widths.max())[:, None], space.high)
    costs = levels * layout.costs * (-layout.objective.sign * layout.objective.spend)
    for regime, share in shares.items():
        held = mixture.scenario.held(mixture.regimes[regime].regime)
        simulator, time = Simulator(held), held.duration(Span("events", events / len(levels) / len(shares)))
        for row, allocation in zip(costs, levels, strict=True):
            simulator.reset(0, allocation)
            counts = simulator.run(Span("time", time))
            amounts = np.bincount(layout.parts, counts.amounts)[layout.parts[layout.entry_station]]
            row -= share * layout.objective.sign * amounts / (counts.time or time)
    near = replace(space, maximum=tuple((space.low + widths - 1).tolist()))
    return best_split(near, [costs[:width, entry] for entry, width in enumerate(widths.tolist())], layout.start)
