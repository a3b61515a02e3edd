"""A first plan for an episode in which a budget of units is moved at a price, by a linear programme.

It takes the costs to be convex, and separate for each entry and interval. The problem is then a minimum-cost flow of
units through time, so its solution is whole.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression, linprog

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.references.held_costs import held_costs


def by_flow(scenario: Scenario, seed: int) -> Allocation:
    layout, space = scenario.layout, scenario.layout.space
    costs = held_costs(scenario.with_options(lead_in=False), seed, scenario.interval.amount)
    steps, cells = len(costs), len(costs) * len(space)
    owners, slopes, widths = [], [], []  # of the straight pieces of each cell's curve
    for cell, curve in enumerate(costs.reshape(cells, -1)):
        marginal = np.diff(curve[space.low[cell % len(space)] : space.high[cell % len(space)] + 1])
        slope, width = np.unique(isotonic_regression(marginal).x.round(9) if len(marginal) else [], return_counts=True)
        owners.append(np.full(len(slope), cell))
        slopes.append(slope)
        widths.append(width)
    owner = np.concatenate(owners)
    held = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), (cells, len(owner)))
    same, spare = sparse.eye_array(cells), layout.start - space.low
    change = (same - sparse.eye_array(cells, k=-len(space))) @ held
    total = sparse.kron(sparse.eye_array(steps), np.ones((1, len(space)))) @ held
    found = linprog(  # the variables are the pieces, and then the units that come to each cell and that leave it
        np.concatenate([*slopes, np.full(2 * cells, layout.move_cost / 2)]),
        A_eq=sparse.block_array([[change, -same, same], [total, None, None]]),
        b_eq=np.concatenate([spare, np.zeros(cells - len(space)), np.full(steps, spare.sum())]),
        bounds=[(0, most) for most in [*np.concatenate(widths).tolist(), *[None] * (2 * cells)]],
    )
    return np.array([space.nearest(space.low + row) for row in (held @ found.x[: len(owner)]).reshape(steps, -1)])
