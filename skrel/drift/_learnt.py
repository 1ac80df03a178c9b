"""The prior of the terms that a fit has only if the history shows them: a season, and spans."""

import numpy as np

from skrel._typing import Floats

#: The deviation of the logarithm of each standard deviation: a factor of 7 either way, at 95%.
_SPREAD = 1.0
#: The share of a step of Fisher scoring that is taken, and the longest step.
_DAMPING, _LONGEST_STEP = 0.7, 0.7


class LearntTerms:
    """Gaussian terms whose standard deviations are lognormal, and are held at their mode.

    Each term has a matrix of loadings L, which turns innovations into ``size`` coefficients.
    """

    def __init__(self, loadings: list[Floats], medians: list[float], size: int) -> None:
        self._loadings = loadings
        self._medians = np.array(medians)
        self._size = size
        #: The logarithm of each standard deviation over its prior median.
        self._gaps = np.zeros(len(medians))
        self._precisions = np.full(len(medians), _SPREAD**-2)

    @property
    def _scaled(self) -> list[Floats]:
        sds = self._medians * np.exp(self._gaps)
        return [sd * loading for sd, loading in zip(sds, self._loadings, strict=True)]

    @property
    def covariance(self) -> Floats:
        """The sum of sd^2 L L'."""
        return sum((root @ root.T for root in self._scaled), np.zeros((self._size, self._size)))

    @property
    def log_occam_factor(self) -> float:
        """What integrating over the standard deviations adds to the log evidence, by Laplace."""
        gaps = self._gaps / _SPREAD
        return float(-(gaps @ gaps + np.log(self._precisions * _SPREAD**2).sum()) / 2)

    def update(self, a: Floats, w: Floats) -> None:
        """Take a step in each log sd, given (a, W) from :meth:`Posterior.sensitivities`.

        With R = sd L, the score is |R' a|^2 - tr(R' W R), and the information 2 |R' W R|^2.
        """
        for term, root in enumerate(self._scaled):
            explained = root.T @ w @ root
            score = np.square(a @ root).sum() - np.trace(explained, axis1=1, axis2=2).sum()
            self._precisions[term] = 2 * np.square(explained).sum() + _SPREAD**-2
            step = (score - self._gaps[term] / _SPREAD**2) / self._precisions[term]
            self._gaps[term] += np.clip(_DAMPING * step, -_LONGEST_STEP, _LONGEST_STEP)
