"""Bayesian optimisation: a Gaussian process with a Matérn 5/2 kernel, and expected improvement."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from desalloc_gym.search.sizing.model_based import ModelBased, Points, Values


class Bayesian(ModelBased):
    """Try the candidate with the greatest expected improvement on the answer's posterior mean."""

    kernel: Any = None
    retune_at = 0

    @property
    def evaluations(self) -> int:
        return max(50, 12 * len(self.space))

    def fit(self, points: Points, values: Values) -> Values:
        level, spread = values.mean(), values.std() or 1.0
        standard = (values - level) / spread
        if self.told >= self.retune_at:  # the likelihood's maximum moves slowly, and finding it is most of the cost
            self.kernel = _likeliest_kernel(points, standard)
            self.retune_at = self.told + max(10, len(values) // 2)
        signal, noise = self.kernel.k1, self.kernel.k2.noise_level
        self.process = GaussianProcessRegressor(signal, alpha=noise, optimizer=None).fit(points, standard)
        posterior = standard - noise * self.process.alpha_  # its mean at the data
        self.incumbent = posterior.max()
        return level + spread * posterior

    def merit(self, candidates: Points, points: Points) -> Values:
        mean, deviation = self.process.predict(candidates, return_std=True)
        z = (mean - self.incumbent) / np.maximum(deviation, 1e-9)
        return deviation * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def _likeliest_kernel(points: Points, values: Values) -> Any:
    """The amplitude, a length for each entry, and the noise, by maximum likelihood."""

    def search(cost: Callable[..., Any], start: Values, bounds: Values) -> tuple[Values, float]:
        found = minimize(cost, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"maxiter": 20, "ftol": 1e-4})
        return found.x, found.fun

    extent = float(np.ptp(points, axis=0).max()) or 1.0
    shape = Matern(np.full(points.shape[1], extent), (extent / 30, extent * 30), nu=2.5)
    kernel = ConstantKernel(1.0, (1e-2, 1e2)) * shape + WhiteKernel(1e-2, (1e-6, 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a length at its bound means that an entry matters little
        return GaussianProcessRegressor(kernel, optimizer=search).fit(points, values).kernel_
