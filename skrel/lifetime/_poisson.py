"""Poisson regression with normal priors, for the screens that look for what a curve misses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._newton import Maximum, maximize
from skrel._typing import Floats


class PoissonRegression(NamedTuple):
    """log E[observed] = log expected + design @ coefs, where each coef is Normal(0, sd^2)."""

    design: sparse.csr_array
    observed: Floats
    expected: Floats
    sd: Floats

    def _log_posterior(self, points: Floats) -> Floats:
        log_factor = self.design @ points.T
        log_likelihood = self.observed @ log_factor - self.expected @ np.exp(log_factor)
        return np.asarray(log_likelihood - np.square(points / self.sd).sum(axis=1) / 2)

    def _derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(point)
        score = self.design.T @ (self.observed - mean) - point / self.sd**2
        information = (self.design.T @ (self.design * mean[:, None])).toarray()
        return score, information + np.diag(self.sd**-2.0)

    def mean(self, coefs: Floats) -> Floats:
        """Each cell's expected count under some coefficients."""
        return np.asarray(self.expected * np.exp(self.design @ coefs))

    def fit(self) -> Maximum:
        """The posterior's mode, with the log density and the information there."""
        start = np.zeros(len(self.sd))
        return maximize(self._log_posterior, self._derivatives, start, tolerance=1e-9)
