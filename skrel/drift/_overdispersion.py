"""The likelihood of a cell's count: negative binomial, with rare outliers.

The variance is (1 + overdispersion) times the mean. That is a Poisson number of clusters of
failures, so that a batch logged on one day counts as a few events and not as hundreds.
"""

import numpy as np
from scipy.special import digamma, expit, gammaln, softmax

from skrel._typing import Floats

#: The posterior of the overdispersion is held on these nodes. Its prior is lognormal.
_NODES = np.geomspace(0.002, 60, 32)
_LOG_PRIOR = -0.5 * (np.log(_NODES / 0.05) / 2) ** 2
#: One cell in a thousand has clusters so large that their size says nothing of the rate.
_OUTLIER_PROBABILITY = 1e-3
_OUTLIER_OVERDISPERSION = 200.0


def _log_mass(observed: Floats, mean: Floats, overdispersion: Floats | float) -> Floats:
    """The negative binomial log probability, but for log(observed!)."""
    shape = mean / overdispersion
    powers = observed * np.log(overdispersion / (1 + overdispersion))
    powers = powers - shape * np.log1p(overdispersion)
    return np.asarray(gammaln(observed + shape) - gammaln(shape) + powers)


def _log_outlier(observed: Floats, mean: Floats) -> Floats:
    log_mass = np.log(_OUTLIER_PROBABILITY) + _log_mass(observed, mean, _OUTLIER_OVERDISPERSION)
    return np.where(observed > mean + 1, log_mass, -np.inf)


def _derivatives(observed: Floats, mean: Floats, overdispersion: float) -> Floats:
    """The score of :func:`_log_mass` in the log of the mean, and about its Fisher information.

    The score is the clusters expected given the count, less those expected beforehand. The
    information goes from the latter, at small means, to mean / (1 + overdispersion) at large ones.
    """
    shape = mean / overdispersion
    inflation = 1 + overdispersion
    prior_rate = np.log1p(overdispersion) / overdispersion
    # A fraction of a failure is in no cluster.
    whole = np.maximum(observed, 1.0)
    posterior_rate = shape * (digamma(whole + shape) - digamma(shape)) / whole
    information = mean * (mean / inflation + prior_rate * inflation) / (mean + inflation)
    return np.array([posterior_rate * observed - prior_rate * mean, information])


class Overdispersion:
    """Its posterior, and ``value``, the geometric mean under that."""

    def __init__(self) -> None:
        self.value = 0.3
        self._weights = softmax(_LOG_PRIOR)

    def update(self, observed: Floats, mean: Floats) -> None:
        """Learn it afresh from the cells' counts, given their means."""
        empty = observed <= 0
        counts = observed[~empty, None], mean[~empty, None]
        log_weight = np.logaddexp(_log_mass(*counts, _NODES), _log_outlier(*counts)).sum(axis=0)
        log_weight += _LOG_PRIOR - mean[empty].sum() * np.log1p(_NODES) / _NODES
        self._weights = softmax(log_weight)
        self.value = float(np.exp(self._weights @ np.log(_NODES)))

    def derivatives(self, observed: Floats, mean: Floats) -> Floats:
        """Each cell's score and information, averaged over whether it is an outlier."""
        is_outlier = expit(_log_outlier(observed, mean) - _log_mass(observed, mean, self.value))
        usual = _derivatives(observed, mean, self.value)
        outlying = _derivatives(observed, mean, _OUTLIER_OVERDISPERSION)
        return np.asarray(usual + is_outlier * (outlying - usual))

    @property
    def clusters_per_failure(self) -> float:
        """The clusters expected for each failure expected."""
        return float(np.log1p(self.value) / self.value)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws from the posterior, spread evenly about the nodes."""
        nodes = rng.choice(_NODES, size, p=self._weights)
        return np.asarray(nodes * (_NODES[1] / _NODES[0]) ** rng.uniform(-0.5, 0.5, size))
