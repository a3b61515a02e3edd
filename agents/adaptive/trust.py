"""Learning which forecasts to trust."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

FADING = 0.999  # of the evidence, with each interval


class Trust:
    """Weights for several forecasts, by online non-negative least squares."""

    def __init__(self, first: Any, prior: float) -> None:
        """The `first` weights count for about `prior` intervals of evidence, divided by the number of forecasts."""
        self._prior = prior
        self.weights = self._first = np.asarray(first, float) / np.sum(first)
        self._gram, self._moment, self._count = np.zeros((len(first), len(first))), np.zeros(len(first)), 0.0

    def learn(self, forecasts: Any, outcome: Any, scale: Any) -> None:
        """`forecasts` is by (forecast, …). Each error is measured against its `scale`."""
        rows, target = (forecasts / scale).reshape(len(forecasts), -1), (outcome / scale).ravel()
        self._gram = FADING * self._gram + rows @ rows.T
        self._moment, self._count = FADING * self._moment + rows @ target, FADING * self._count + 1
        if ridge := self._prior * np.trace(self._gram) / len(rows) ** 2 / self._count:
            root = np.linalg.cholesky(self._gram + ridge * np.eye(len(rows)))
            self.weights = nnls(root.T, np.linalg.solve(root, self._moment + ridge * self._first), maxiter=1000)[0]

    def blend(self, forecasts: Any) -> Any:
        return (self.weights @ forecasts.reshape(len(forecasts), -1)).reshape(forecasts.shape[1:])
