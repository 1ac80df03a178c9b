"""A Poisson regression with a free rate in each stratum, and a Gaussian prior.

With d failures and the exposure e in a cell, D failures in its stratum, and
eta = offset + saturated(signals' design . coef) + covariates . coef,

    log L = sum over cells of d eta  -  sum over strata of D log(sum over its cells of e exp(eta)).

This is Cox's partial likelihood with the strata as risk sets (Holford 1980).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._newton import maximize
from skrel._typing import Floats, Ints


def saturation(total: Floats, bend: float) -> tuple[Floats, Floats]:
    """f(t) / t and the slope f'(t) of f(t) = asinh(bend t) / bend, which is t without a bend.

    Signals often tell of the same fault, so the second adds less than it would have said alone.
    """
    bent = bend * total
    share = np.divide(np.arcsinh(bent), bent, out=np.ones(len(bent)), where=bent != 0)
    return share, 1 / np.hypot(1.0, bent)


class Laplace(NamedTuple):
    """The posterior of z, where coef = root z and z is standard normal under the prior."""

    mode: Floats
    information: Floats
    log_evidence: float

    def errors(self, size: int, rng: np.random.Generator) -> Floats:
        """Antithetic draws of z less its mode, shaped (z, draw)."""
        half = rng.normal(size=(len(self.mode), size // 2))
        return np.linalg.solve(np.linalg.cholesky(self.information).T, np.hstack([half, -half]))


class Regression(NamedTuple):
    """Cells, of which every ``stratum`` has a failure. The ``covariates`` have the last coef."""

    design: sparse.csr_array
    covariates: Floats
    offset: Floats
    stratum: Ints
    exposure: Floats
    failures: Floats
    bend: float = 0.0

    def _rates(self, coef: Floats) -> tuple[Floats, Floats, Floats]:
        of_signals, of_covariates = np.split(coef, [self.design.shape[1]])
        total = self.design @ of_signals
        eta = (
            self.offset + total * saturation(total, self.bend)[0] + self.covariates @ of_covariates
        )
        rate = self.exposure * np.exp(eta)
        return eta, rate, np.bincount(self.stratum, rate)[self.stratum]

    def log_likelihood(self, coef: Floats) -> float:
        """That of the module's docstring."""
        eta, _, of_stratum = self._rates(coef)
        return float(self.failures @ (eta - np.log(of_stratum)))

    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]:
        """The score and the information."""
        _, rate, of_stratum = self._rates(coef)
        slope = saturation(self.design @ coef[: self.design.shape[1]], self.bend)[1]
        columns = [self.design.multiply(slope[:, None]), sparse.csr_array(self.covariates)]
        jacobian = sparse.hstack(columns, format="csr")
        totals = np.bincount(self.stratum, self.failures)
        share = rate / of_stratum
        expected = totals[self.stratum] * share
        means = sparse.csr_array((share, (self.stratum, np.arange(len(share))))) @ jacobian
        squares = jacobian.T @ jacobian.multiply(expected[:, None]).tocsr()
        of_means = means.T @ means.multiply(totals[:, None]).tocsr()
        return jacobian.T @ (self.failures - expected), (squares - of_means).toarray()

    def posterior(self, root: Floats, start: Floats | None = None) -> Laplace:
        """The Laplace approximation, under the prior covariance root root'."""
        size = root.shape[1]
        if not size or not len(self.stratum):
            value = self.log_likelihood(np.zeros(len(root))) if len(self.stratum) else 0.0
            return Laplace(np.zeros(size), np.eye(size), value)

        def log_posterior(points: Floats) -> Floats:
            return np.array([self.log_likelihood(root @ z) - z @ z / 2 for z in points])

        def derivatives(z: Floats) -> tuple[Floats, Floats]:
            score, information = self.derivatives(root @ z)
            return root.T @ score - z, root.T @ information @ root + np.eye(size)

        start = np.zeros(size) if start is None else start
        best = maximize(log_posterior, derivatives, start, tolerance=0.01, longest_step=5)
        log_evidence = best.value - np.linalg.slogdet(best.information)[1] / 2
        return Laplace(best.point, best.information, float(log_evidence))
