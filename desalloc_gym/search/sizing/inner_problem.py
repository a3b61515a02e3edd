"""The inner problem of the functional form: maximise the objective with exp(−(cτ)²) for each loss fraction.

The solver is compiled because an agent solves up to twenty of these per decision, and SciPy's solvers spend longer on
one. It also keeps to a budget at a cost that is linear in the number of stations.
"""

import math
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import allocating
from desalloc_gym.model import AllocationSpace
from desalloc_gym.search.sizing.paths import Floats, Integers, Paths, revenue

STEPS = 200  # of one ascent
TOLERANCE = 1e-5  # servers
ROUNDS = 2  # of scaling τ and climbing
ECONOMY = 0.75  # the servers for a given loss fraction grow about as this power of the load
BARRIERS = 0.1 ** np.arange(1, 9)  # stopping higher leaves a sliver of a server open, whose τ misleads the next fit


class Form(NamedTuple):
    """The fitted objective."""

    paths: Paths
    rates: Floats  # per stop, of jobs from outside
    tau: Floats  # per stop
    entry: Integers  # per stop, its station's place in the allocation, or -1 if that is not controlled
    fixed: Floats  # per stop, its station's servers if it is not controlled
    costs: Floats  # per entry


class Region(NamedTuple):
    low: Floats
    high: Floats
    budget: float  # negative if there is none

    @classmethod
    def of(cls, space: AllocationSpace) -> "Region":
        return cls(
            space.low.astype(float), space.high.astype(float), float(-1 if space.budget is None else space.budget)
        )


def interior_point(form: Form, region: Region, start: Floats) -> Floats:
    """A local maximum, approached from inside the bounds under a logarithmic barrier that is lowered in stages."""
    width = region.high - region.low
    share = 0.5 if region.budget < 0 else (region.budget - region.low.sum()) / max(width.sum(), 1.0)
    point = 0.99 * start + 0.01 * (region.low + share * width)
    for barrier in BARRIERS * (form.costs.mean() or form.rates.sum() / max(width.sum(), 1.0)):
        point, _ = ascend(form, region, point, barrier)
    return point


@allocating
def evaluate(form: Form, point: Floats) -> tuple[float, Floats]:
    """The fitted objective and its gradient."""
    lost = _loss_fractions(form, point)
    value, slopes, _ = revenue(form.paths, form.rates, lost)
    gradient = np.empty(len(point))
    for entry, cost in enumerate(form.costs):
        value -= cost * point[entry]
        gradient[entry] = -cost
    for stop, entry in enumerate(form.entry):
        if entry >= 0:
            gradient[entry] -= slopes[stop] * lost[stop] * 2.0 * point[entry] * form.tau[stop] ** 2
    return value, gradient


@allocating
def ascend(form: Form, region: Region, start: Floats, barrier: float) -> tuple[Floats, float]:
    """Climb from a feasible point by projected gradient steps of Barzilai and Borwein's length."""
    point, trial = start.copy(), start.copy()
    value, gradient = _with_barrier(form, region, point, barrier)
    length = 1.0 / max(math.sqrt(_dot(gradient, gradient)), 1e-12)
    for _ in range(STEPS):
        step = _feasible_step(region, point, gradient, length, 0.0 if barrier else 0.5)
        while True:
            if _dot(step, step) < TOLERANCE**2:
                return point, value
            for entry in range(len(point)):
                trial[entry] = point[entry] + step[entry]
            reached, slope = _with_barrier(form, region, trial, barrier)
            if reached >= value + 1e-4 * _dot(gradient, step):
                break
            for entry in range(len(point)):
                step[entry] /= 2.0
        curvature = _dot(gradient, step) - _dot(slope, step)
        length = min(_dot(step, step) / curvature if curvature > 0 else 4.0 * length, 1e9)
        point, trial, value, gradient = trial, point, reached, slope
    return point, value


@allocating
def ascend_with_loads(form: Form, loads: Floats, region: Region, start: Floats) -> tuple[Floats, float]:
    """Climb while each τ follows its station's arrival rate. `loads` are the rates at which they were fitted."""
    point, scaled = start, form
    for _ in range(ROUNDS):
        scaled = at_loads(form, loads, _loss_fractions(scaled, point))
        point, _ = ascend(scaled, region, point, 0.0)
    return point, evaluate(at_loads(form, loads, _loss_fractions(scaled, point)), point)[0]


@allocating
def at_loads(form: Form, loads: Floats, lost: Floats) -> Form:
    """The form with each τ scaled to the arrival rate that these loss fractions would send to its station."""
    _, _, flows = revenue(form.paths, form.rates, lost)
    sent = np.zeros(len(form.costs))
    for stop, entry in enumerate(form.entry):
        if entry >= 0:
            sent[entry] += flows[stop]
    tau = form.tau.copy()
    for stop, entry in enumerate(form.entry):
        if entry >= 0:
            tau[stop] = min(tau[stop] * (loads[entry] / max(sent[entry], 1e-12)) ** ECONOMY, max(tau[stop], 2.0))
    return Form(form.paths, form.rates, tau, form.entry, form.fixed, form.costs)


@allocating
def _loss_fractions(form: Form, point: Floats) -> Floats:
    lost = np.empty(len(form.tau))
    for stop, entry in enumerate(form.entry):
        lost[stop] = math.exp(-(((point[entry] if entry >= 0 else form.fixed[stop]) * form.tau[stop]) ** 2))
    return lost


@allocating
def _with_barrier(form: Form, region: Region, point: Floats, barrier: float) -> tuple[float, Floats]:
    value, gradient = evaluate(form, point)
    for entry in range(len(point) if barrier else 0):
        below, above = max(point[entry] - region.low[entry], 1e-12), max(region.high[entry] - point[entry], 1e-12)
        value += barrier * math.log(below * above)
        gradient[entry] += barrier * (1.0 / below - 1.0 / above)
    return value, gradient


@allocating
def _feasible_step(region: Region, point: Floats, gradient: Floats, length: float, slack: float) -> Floats:
    """The step nearest to `length * gradient` that keeps the budget and goes only part of the way to a bound.

    A longer one could leap over a maximum to zero capacity, where the gradient vanishes.
    """
    step, lowest, highest = np.empty(len(point)), np.empty(len(point)), np.empty(len(point))
    for entry in range(len(point)):
        below, above = point[entry] - region.low[entry], region.high[entry] - point[entry]
        lowest[entry], highest[entry] = -min(below, 0.3 * below + slack), min(above, 0.3 * above + slack)
    least = most = 0.0  # brackets the price of the budget
    if region.budget >= 0:
        for slope in gradient:
            least, most = min(least, slope), max(most, slope)
    for _ in range(60 if region.budget >= 0 else 1):
        price, total = (least + most) / 2.0, 0.0
        for entry in range(len(point)):
            step[entry] = min(max(length * (gradient[entry] - price), lowest[entry]), highest[entry])
            total += step[entry]
        if abs(total) < 1e-10:
            break
        least, most = (price, most) if total > 0 else (least, price)
    return step


@allocating
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for position in range(len(a)):
        total += a[position] * b[position]
    return total
