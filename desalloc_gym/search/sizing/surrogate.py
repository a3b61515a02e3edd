"""Surrogate optimisation with cubic radial basis functions (after Regis and Shoemaker 2007)."""

import numpy as np
from scipy.interpolate import RBFInterpolator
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
            self.smoothing = min(SMOOTHINGS, key=lambda smoothing: _held_out_error(points, values, smoothing))
            self.retune_at = self.told + max(10, len(values) // 2)
        self.model = _Spline(points, values, self.smoothing)
        return self.model(points)

    def merit(self, candidates: Points, points: Points) -> Values:
        weight = WEIGHTS[self.told % len(WEIGHTS)]
        remoteness = cdist(candidates, points).min(axis=1)
        return weight * _stretched(self.model(candidates)) + (1 - weight) * _stretched(remoteness)


class _Spline:
    """A smoothing spline with a linear tail, in the subspace that the points span. A budget makes that a proper one."""

    def __init__(self, points: Points, values: Values, smoothing: float) -> None:
        self.centre, self.level = points.mean(axis=0), values.mean()
        _, extents, axes = np.linalg.svd(points - self.centre, full_matrices=False)
        self.axes = axes[extents > 1e-9].T
        spanned = (points - self.centre) @ self.axes
        self.spline = RBFInterpolator(spanned, values, kernel="cubic", smoothing=smoothing) if spanned.size else None

    def __call__(self, points: Points) -> Values:
        if self.spline is None:
            return np.full(len(points), self.level)
        return self.spline((points - self.centre) @ self.axes)


def _held_out_error(points: Points, values: Values, smoothing: float) -> float:
    """The error of cross-validation on the better half of the points, where the model has to be right."""
    errors = np.empty(len(values))
    for fold in range(FOLDS):
        held = np.arange(len(values)) % FOLDS == fold
        errors[held] = _Spline(points[~held], values[~held], smoothing)(points[held]) - values[held]
    return float(np.abs(errors[values >= np.median(values)]).mean())


def _stretched(numbers: Values) -> Values:
    return (numbers - numbers.min()) / (np.ptp(numbers) or 1.0)
