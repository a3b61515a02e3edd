"""Beam search over the plan of an episode whose random inputs are known.

It suits units that work at once, since no move then needs to be made before the interval in which it pays.
"""

import math

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.sim.batch import Batch
from desalloc_gym.sim.interface import OUT_OF_SPACE, Journal, Phases, State, as_words, clone, copy_at, journal_at, play
from desalloc_gym.util.tables import Floats, Integers

WIDTH = 4000  # plans that are kept, where an allocation has 4 entries. With more it is less, as there are more moves
MOVES = 4  # in one interval


def by_beam(scenario: Scenario, seed: int, ends: Floats, effort: float) -> tuple[Allocation, float]:
    """A plan for the intervals with these ends, and its cost. `effort` scales the width."""
    layout, space = scenario.layout, scenario.layout.space
    width = math.ceil(effort * WIDTH * min(16 / len(space) ** 2, 1))
    batch = Batch(scenario, 2 * width + 1, tuned=False)  # one half for each step in turn, and a copy for trials
    batch.restart(0, seed, layout.start.astype(np.float64))
    phases, unit = batch.phases(0, ends[-1]), np.eye(len(space), dtype=np.int64)
    moves = (unit[:, None] - unit)[unit == 0]

    def run(sources: Integers, target: Integers | int, units: Allocation, until: float) -> Floats:
        costs, targets = np.zeros(len(units)), np.array(np.broadcast_to(target, len(units)))
        while (
            full := _run(
                batch.state, as_words(batch.state), batch.journal, phases, sources, targets, units, until, costs
            )
        ) >= 0:
            batch.attend({full: OUT_OF_SPACE})
        return costs

    copies, held, totals, history = np.zeros(1, np.int64), layout.start[None], np.zeros(1), []
    for step, until in enumerate(ends.tolist()):
        found = [(np.arange(len(copies)), held, run(copies, 2 * width, held, until))]  # parents, units and costs
        for _ in range(MOVES):
            parents, units, costs = (np.repeat(column[found[-1][2] != 0], len(moves), axis=0) for column in found[-1])
            units = units + np.tile(moves, (len(units) // max(len(moves), 1), 1))
            new = _distinct(np.column_stack([parents, units]))
            new = new[((space.low <= units[new]) & (units[new] <= space.high)).all(axis=1)]
            tried = run(copies[parents[new]], 2 * width, units[new], until)
            pays = tried < costs[new]
            found.append((parents[new[pays]], units[new[pays]], tried[pays]))
        parents, units, costs = map(np.concatenate, zip(*found, strict=True))
        best = np.argsort(totals[parents] + costs, kind="stable")[:width]
        children = np.arange(len(best)) + (step + 1) % 2 * width
        run(copies[parents[best]], children, units[best], until)
        kept = _distinct(np.column_stack([units[best], batch.contents(children)]))
        copies, best = children[kept], best[kept]
        held, totals = units[best], totals[parents[best]] + costs[best]
        history.append((parents[best], held))
    plan, row = [], 0
    for parents, units in reversed(history):
        plan.append(units[row])
        row = parents[row]
    return np.array(plan[::-1]), float(totals[0])


def _distinct(table: Integers) -> Integers:
    """The position of the first of each set of equal rows, in order. Rows are compared by a hash."""
    return np.sort(np.unique(table @ 1_000_003 ** np.arange(table.shape[1]), return_index=True)[1])


@entry
def _run(
    batch: State, words: tuple[NDArray[np.uint32], ...], journal: Journal, phases: Phases, sources: Integers,
    targets: Integers, units: Integers, until: float, costs: Floats,
) -> int:  # fmt: skip
    """Run an interval from each source in its target. Gives a copy that needs more room, or -1."""
    for row in range(len(costs)):
        clone(words, sources[row], targets[row])
        costs[row] = play(copy_at(batch, targets[row]), journal_at(journal, 0), by_reference(phases), units[row], until)
        if math.isnan(costs[row]):
            return int(targets[row])
    return -1
