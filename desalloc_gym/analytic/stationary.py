"""The stationary distribution of an irreducible Markov chain."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres, splu

from desalloc_gym.jit.decorators import allocating
from desalloc_gym.util.errors import NoExactAnswer

Vector = NDArray[np.float64]

# Elimination costs about the cube of the bandwidth. Iteration is slow where the chain is long and thin.
NARROW = 100
WIDEST = 5_000
TOLERANCE = 1e-12  # of the flow that is out of balance, as a share of all flow


def stationary(rates: csr_array) -> Vector:
    """From the rates [from, to], with an empty diagonal and the states in breadth-first order."""
    if rates.shape[0] == 1:
        return np.ones(1)
    leaving = rates.sum(axis=1)
    jumps = (diags_array(1 / leaving) @ rates).T.tocsr()  # [to, from]; visits have a better scale than times
    bandwidth = (np.repeat(np.arange(len(leaving)), np.diff(jumps.indptr)) - jumps.indices).max()
    visits = _iterate(jumps, 300 if bandwidth <= WIDEST else 3_000) if bandwidth > NARROW else None
    if visits is None and bandwidth <= WIDEST:
        visits = _eliminate(jumps)
    if visits is None:
        raise NoExactAnswer("the Markov chain mixes too slowly to be solved accurately; use simulate instead")
    times = np.maximum(visits, 0) / leaving
    return times / times.sum()


def _eliminate(jumps: csr_array) -> Vector | None:
    """Inverse iteration. Fixing one state's probability instead fails where that state is very rare."""
    count = jumps.shape[0]
    shifted = (eye_array(count) * (1 + 1e-13) - jumps).tocsc()
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    visits = np.full(count, 1 / count)
    for _ in range(30):
        before, visits = visits, factors.solve(visits)
        visits /= visits.sum()
        if np.abs(visits - before).sum() < TOLERANCE:
            return visits
    return None


def _iterate(jumps: csr_array, rounds: int) -> Vector | None:
    """A Krylov search for the vector of sum 1 that Gauss-Seidel sweeps leave as it is."""
    count = jumps.shape[0]

    def swept(visits: Vector) -> Vector:
        return _sweep(jumps.indptr, jumps.indices, jumps.data, visits.copy())

    guess = np.ones(count)
    for _ in range(5):
        guess = swept(guess)
    guess /= guess.sum()
    system = LinearOperator(jumps.shape, lambda visits: visits - swept(visits) + guess * visits.sum(), dtype=float)
    for solve, most in ((bicgstab, rounds), (lgmres, rounds // 30)):
        visits = solve(system, guess, x0=guess, rtol=TOLERANCE / 20, maxiter=most)[0]
        if np.abs(jumps @ visits - visits).sum() < TOLERANCE * visits.sum():
            return visits
    return None


@allocating
def _sweep(starts: NDArray[np.int32], origins: NDArray[np.int32], chances: Vector, visits: Vector) -> Vector:
    """Balance each state in turn, forward and then backward."""
    count = len(visits)
    for turn in range(2 * count):
        state = turn if turn < count else 2 * count - 1 - turn
        inflow = 0.0
        for link in range(starts[state], starts[state + 1]):
            inflow += chances[link] * visits[origins[link]]
        visits[state] = inflow
    return visits
