"""Surrogate optimisation with cubic radial basis functions (after Regis and Shoemaker 2007)."""

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.spatial.distance import cdist

from desalloc_gym.search.sizing.model_based import ModelBased, Points, Values

WEIGHTS = (0.5, 0.8, 0.95, 1.0)  # in turn, of the predicted value against the distance from earlier trials
SMOOTHINGS = 10.0 ** np.arange(-7, 1)
FOLDS = 4


class Surrogate(ModelBased):
    """Try the candidate that best combines a high predicted value with distance from what has been tried."""

    smoothing = 0.0
    retune_at = 0

    @property
    def evaluations(self) -> int:
        return max(80, 25 * len(self.space))

    def fit(self, points: Points, values: Values) -> Values:
        if self.told >= self.retune_at:
            self.smoothing = SMOOTHINGS[_held_out_errors(points, values).argmin()]
            self.retune_at = self.told + max(10, len(values) // 2)
        self.basis = _Basis(points)
        self.weights = self.basis.weights(values, self.smoothing)
        return self.basis.own @ self.weights

    def merit(self, candidates: Points, points: Points) -> Values:
        weight = WEIGHTS[self.told % len(WEIGHTS)]
        remoteness = cdist(candidates, points).min(axis=1)
        return weight * _stretched(self.basis.at(candidates) @ self.weights) + (1 - weight) * _stretched(remoteness)


class _Basis:
    """Of smoothing splines with a linear tail, in the subspace that the points span. A budget makes that a proper one.

    SciPy's `RBFInterpolator` gives the same values, but would build this again for each smoothing that is tried.
    """

    def __init__(self, points: Points) -> None:
        self._centre = points.mean(axis=0)
        _, extents, axes = np.linalg.svd(points - self._centre, full_matrices=False)
        self._axes = axes[extents > 1e-9].T
        self._knots = (points - self._centre) @ self._axes
        least, most = self._knots.min(axis=0), self._knots.max(axis=0)
        self._middle, self._radius = (most + least) / 2, (most - least) / 2
        self.own = self.at(points)

    def at(self, points: Points) -> Values:
        """A row for each point: its cubed distance from each knot, then 1, and then its coordinates."""
        spanned = (points - self._centre) @ self._axes
        distances, tail = cdist(spanned, self._knots), (spanned - self._middle) / self._radius
        return np.concatenate([distances * distances * distances, np.ones((len(points), 1)), tail], axis=1)

    def weights(self, values: Values, smoothing: float) -> Values:
        """Of the basis functions, in the spline through these values at the knots."""
        knots, size = self.own.shape
        system, right = np.zeros((size, size), order="F"), np.zeros(size)
        system[:knots], system[knots:, :knots], right[:knots] = self.own, self.own[:, knots:].T, values
        system.flat[: knots * (size + 1) : size + 1] = smoothing
        return np.asarray(dgesv(system, right, overwrite_a=True)[2])


def _held_out_errors(points: Points, values: Values) -> Values:
    """For each smoothing, the error of cross-validation on the better half of the points, where it has to be right."""
    errors = np.empty((len(SMOOTHINGS), len(values)))
    for fold in range(FOLDS):
        held = np.arange(len(values)) % FOLDS == fold
        basis, known = _Basis(points[~held]), values[~held]
        asked = basis.at(points[held])
        errors[:, held] = [asked @ basis.weights(known, smoothing) for smoothing in SMOOTHINGS]
    better = values >= np.median(values)
    return np.array([np.abs(row[better] - values[better]).mean() for row in errors])


def _stretched(numbers: Values) -> Values:
    return (numbers - numbers.min()) / (np.ptp(numbers) or 1.0)
